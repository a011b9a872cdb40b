"""The picture in docs/performance.md."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure

from benchmarks.measuring import Verdict


def draw_strategies(verdicts: Sequence[Verdict], path: Path) -> None:
    """One bar for each of these times over FedAvg's."""
    labels = [each.work.removeprefix("aggregate_train, ").split(":")[0] for each in verdicts]
    figure = Figure(figsize=(8, 3.2), layout="constrained")
    axes = figure.subplots()
    axes.bar_label(axes.barh(labels, [each.measured for each in verdicts]), fmt="%.2f", padding=3)
    axes.axvline(1, color="black", linestyle=":", label="FedAvg")
    axes.set(title="Aggregating a round of ResNet-18", xlabel="time, as a share of FedAvg's")
    axes.set_xlim(0, max(axes.get_xlim()[1], 1.2))
    axes.invert_yaxis()
    axes.legend(loc="upper right")
    figure.savefig(path, dpi=110)
