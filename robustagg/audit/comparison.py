"""`robustagg audit --compare`: what each node reported in two runs. Nodes are matched by name."""

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

from robustagg.audit.performance import format_metric, metric_names
from robustagg.audit.summary import Summary
from robustagg.audit.verdicts import Finding
from robustagg.text import printable

_AVERAGED_REPORTS = 5


class Run(NamedTuple):
    """One of the two runs, with the word that stands for it, such as "watched"."""

    label: str
    summary: Summary


class Row(NamedTuple):
    """One node, with what the audit concludes about it in each run that has it."""

    name: str
    before: Finding | None
    after: Finding | None

    def latest(self, metric: str) -> tuple[float | None, float | None]:
        """Return the last value that it reported in each run."""
        return _latest(self.before, metric), _latest(self.after, metric)

    def cells(self, metric: str) -> tuple[str, str, str]:
        """Return those two values as text, and then the change from the first to the second. A dash is unknown."""
        before, after = self.latest(metric)
        return _format(before), _format(after), _format_change(before, after)

    def mean_change(self, metric: str) -> str:
        """Return, as text, the change in the mean of its last few reports. One report alone can be far off."""
        before = _recent_mean(self.before, metric)
        after = _recent_mean(self.after, metric)
        return _format_change(before, after)


@dataclass(frozen=True)
class Comparison:
    """Two runs, node by node.

    Attributes:
        before: The run that changes are measured from. If only one of the two was watched, it is that one.
        after: The other run.
        rows: One for each name in either run.
        metrics: The names of the metrics in either run, the most telling first.
        other_folder: The folder that `--compare` named.
    """

    before: Run
    after: Run
    rows: list[Row]
    metrics: list[str]
    other_folder: Path

    def description(self) -> list[str]:
        """Return a line for each run, that says what its label stands for, and one on the mean change."""
        lines = []
        for label, summary in (self.before, self.after):
            lines.append(f"The {label} run is in {printable(str(summary.folder))} ({summary.subtitle()}).")
        if self.metrics:
            lines.append(
                f"The mean change compares the means of a node's last {_AVERAGED_REPORTS} reports in each run."
            )
        return lines

    def caveats(self) -> list[str]:
        """Return a sentence for each thing that makes the comparison say less than it seems to."""
        caveats = []
        if not any(row.before and row.after for row in self.rows):
            caveats.append("No name occurs in both runs. Node ids change between runs, so give both runs names=.")
        for label, summary in (self.before, self.after):
            history = summary.history
            if not summary.metrics:
                caveats.append(f"The {label} run has no metrics: its nodes reported none, or its trail is too old.")
            if 0 < len(history.watched_rounds) < len(history.rounds):
                caveats.append(f"The {label} run was watched in some rounds, and enforced in others.")
        if self.before.summary.history.rounds[-1] != self.after.summary.history.rounds[-1]:
            caveats.append("The runs differ in length, which alone can change the metrics.")
        caveats.append("These are the nodes' own claims, and any two runs also differ by chance.")
        return caveats


def compare(this: Summary, other: Summary) -> Comparison:
    """Match the nodes of the audited run with those of another. The audited run's nodes come first, in its order."""
    if this.history.is_watching == other.history.is_watching:
        before = Run("other", other)
        after = Run("audited", this)
    elif this.history.is_watching:
        before = Run("watched", this)
        after = Run("enforced", other)
    else:
        before = Run("watched", other)
        after = Run("enforced", this)

    findings_before = {finding.node.name: finding for finding in before.summary.findings}
    findings_after = {finding.node.name: finding for finding in after.summary.findings}
    nodes = [finding.node for finding in [*this.findings, *other.findings]]
    names = dict.fromkeys(node.name for node in nodes)
    rows = [Row(name, findings_before.get(name), findings_after.get(name)) for name in names]
    return Comparison(before, after, rows, metric_names(nodes), other.folder)


def _latest(finding: Finding | None, metric: str) -> float | None:
    if finding is None:
        return None
    return finding.node.latest(metric)


def _recent_mean(finding: Finding | None, metric: str) -> float | None:
    if finding is None or metric not in finding.node.metrics:
        return None
    return float(finding.node.curve(metric).values[-_AVERAGED_REPORTS:].mean())


def _format_change(before: float | None, after: float | None) -> str:
    if before is None or after is None:
        return "-"
    return f"{after - before:+.3g}"


def _format(value: float | None) -> str:
    if value is None:
        return "-"
    return format_metric(value)
