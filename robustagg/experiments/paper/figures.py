"""Draw the reproduction's figures. This is the only module of the reproduction that needs matplotlib."""

from collections.abc import Mapping
from pathlib import Path

import networkx as nx
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from robustagg.experiments.paper.instance import Curve

CurvesByMethod = Mapping[str, Mapping[str, Curve]]
"""The errors on one instance, by the method's name and then by the kind of iterate: "average" or "last"."""
_ROW_LABELS = {"average": "error of the running average", "last": "error of the last iterate"}
_ERROR_RANGE = (1e-10, 10)
_DPI = 90

# The layout of a figure of errors, in inches.
_COLUMN_WIDTH = 3.4
_AXIS_LABEL_WIDTH = 0.6
_FIGURE_HEIGHT = 6.4


def draw_errors(columns: Mapping[str, CurvesByMethod], path: Path) -> None:
    """Plot each method's error by iteration, and save the figure.

    `columns` holds each instance's curves under its title. The top row shows the running averages, which the paper
    plots. The bottom row shows the last iterates, which it does not.
    """
    width = _COLUMN_WIDTH * len(columns) + _AXIS_LABEL_WIDTH
    figure = Figure(figsize=(width, _FIGURE_HEIGHT), layout="constrained")
    grid = figure.subplots(len(_ROW_LABELS), len(columns), sharex=True, sharey=True)
    for row, (iterate_kind, label) in zip(grid, _ROW_LABELS.items(), strict=True):
        row[0].set(ylabel=label, ylim=_ERROR_RANGE)
        for axes, curves_by_method in zip(row, columns.values(), strict=True):
            _draw_panel(axes, curves_by_method, iterate_kind)

    top_row, bottom_row = grid
    for top, bottom, title in zip(top_row, bottom_row, columns, strict=True):
        top.set_title(title)
        bottom.set_xlabel("iteration")
    handles, labels = top_row[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=3)
    figure.savefig(path, dpi=_DPI)


def _draw_panel(axes: Axes, curves_by_method: CurvesByMethod, iterate_kind: str) -> None:
    for method, curves in curves_by_method.items():
        iterations, errors = zip(*curves[iterate_kind].samples, strict=True)
        axes.loglog(iterations, errors, label=method)
    axes.grid(alpha=0.3)


def draw_graph(graph: nx.Graph, path: Path) -> None:
    """Draw a network's nodes and edges, and save the figure."""
    figure = Figure(figsize=(4.5, 3.8), layout="constrained")
    axes = figure.add_subplot(title=f"{len(graph)} nodes, {graph.number_of_edges()} edges")
    positions = nx.spring_layout(graph, iterations=500, seed=0)
    nx.draw_networkx(graph, positions, ax=axes, node_color="#9ecae1", font_size=8)
    axes.set_axis_off()
    figure.savefig(path, dpi=_DPI)
