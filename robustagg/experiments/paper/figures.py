"""The reproduction's figures."""

from collections.abc import Mapping
from pathlib import Path

import networkx as nx
from matplotlib.figure import Figure

from robustagg.experiments.paper.instance import Curve

_ROWS = {"average": "error of the running average", "last": "error of the last iterate"}


def draw_errors(panels: Mapping[str, Mapping[str, Mapping[str, Curve]]], path: Path) -> None:
    """A column per instance: above, the averages that the paper plots; below, the last iterates that it does not."""
    figure = Figure(figsize=(3.4 * len(panels) + 0.6, 6.4), layout="constrained")
    axes = figure.subplots(2, len(panels), sharex=True, sharey=True)
    for row, (kind, label) in zip(axes, _ROWS.items(), strict=True):
        row[0].set(ylabel=label, ylim=(1e-10, 10))
        for panel, methods in zip(row, panels.values(), strict=True):
            for method, curves in methods.items():
                panel.loglog(*zip(*curves[kind].samples, strict=True), label=method)
            panel.grid(alpha=0.3)
    for top, bottom, title in zip(axes[0], axes[1], panels, strict=True):
        top.set_title(title)
        bottom.set_xlabel("iteration")
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    figure.savefig(path, dpi=90)


def draw_graph(graph: nx.Graph, path: Path) -> None:
    figure = Figure(figsize=(4.5, 3.8), layout="constrained")
    panel = figure.add_subplot(title=f"{len(graph)} nodes, {graph.number_of_edges()} edges")
    nx.draw_networkx(
        graph, nx.spring_layout(graph, iterations=500, seed=0), ax=panel, node_color="#9ecae1", font_size=8
    )
    panel.set_axis_off()
    figure.savefig(path, dpi=90)
