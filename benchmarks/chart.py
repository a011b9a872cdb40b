"""The picture in docs/performance.md."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.measuring import Verdict


def draw_strategies(verdicts: Sequence[Verdict], path: Path) -> None:
    """Save a chart with a bar for each verdict of the benchmark "strategies": a time as a share of FedAvg's."""
    labels = [_short_label(verdict) for verdict in verdicts]
    ratios = [verdict.measured for verdict in verdicts]

    figure = Figure(figsize=(8, 3.2), layout="constrained")
    axes = figure.subplots()
    bars = axes.barh(labels, ratios)
    axes.bar_label(bars, fmt="%.2f", padding=3)
    axes.axvline(1, color="black", linestyle=":", label="FedAvg")
    axes.set(title="Aggregating a round of ResNet-18", xlabel="time, as a share of FedAvg's")
    _, right_edge = axes.get_xlim()
    axes.set_xlim(0, max(right_edge, 1.2))
    axes.invert_yaxis()
    axes.legend(loc="upper right")
    figure.savefig(path, dpi=110)


def _short_label(verdict: Verdict) -> str:
    """Return "10 clients" for "aggregate_train, 10 clients: time over FedAvg's"."""
    case, _, _ = verdict.description.partition(":")
    return case.removeprefix("aggregate_train, ")
