"""The audit's table of nodes: its columns, which the page shares, its text for a terminal, and its JSON."""

import json
import textwrap
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from robustagg.audit.comparison import Comparison
from robustagg.audit.history import Series
from robustagg.audit.performance import format_metric
from robustagg.audit.summary import Summary
from robustagg.audit.verdicts import VERDICTS, Finding
from robustagg.errors import list_some
from robustagg.text import align, counted, display_name, printable

JSON_FORMAT = 1

# These keep the text short, however large the federation is.
_MAX_ROWS = 30
_MAX_SECTION_LINES = 8
_MAX_NAME_LENGTH = 40
_MAX_CELL_LENGTH = 140
_MAX_LINE_LENGTH = 700
_MAX_COMPARED_METRICS = 6


@dataclass(frozen=True)
class Column:
    """A column of figures in the table of nodes.

    Attributes:
        name: Its heading, in lower case, and its key in the JSON.
        value: Gives a node's figure, or None if that is not known.
        values: Picks from a node's series the numbers for the page's chart, which shows them in percent. For a count of
            rounds, mark each round that counts with 1, and the others with 0.
        limits: The percentages at the bottom and the top of the chart, unless some value lies beyond.
        dashed_line: The percentage at which to draw a dashed line, if any.
        is_fraction: Whether the figure is shown in percent. Otherwise it is shown as it is, such as a count.
        needs_enforcing: Whether in a watched run it only says what would have been.
    """

    name: str
    value: Callable[[Finding], float | None]
    values: Callable[[Series], np.ndarray]
    limits: tuple[int, int]
    dashed_line: int | None = None
    is_fraction: bool = True
    needs_enforcing: bool = False

    def text(self, finding: Finding) -> str:
        """Return a node's figure as the terminal and the page show it."""
        return _format_figure(self.value(finding), "{:z.0%}".format if self.is_fraction else "{:,g}".format)

    def heading(self, summary: Summary) -> str:
        if self.needs_enforcing and summary.history.is_watching:
            return f"{self.name} if enforced"
        return self.name


# A column that is added here appears in the terminal, in the JSON and on the page. If its heading needs explaining, do
# that in `_format_legend` below, and in assets/page.html.
COLUMNS = (
    Column(
        "influence",
        lambda finding: finding.influence,
        lambda series: series.influence,
        (0, 200),
        dashed_line=100,
        needs_enforcing=True,
    ),
    Column("trust", lambda finding: finding.trust, lambda series: series.trust, (0, 100), needs_enforcing=True),
    Column(
        "progress",
        lambda finding: finding.progress,
        lambda series: series.progress,
        (-120, 160),
        dashed_line=100,
    ),
)


def verdict_label(finding: Finding, summary: Summary) -> str:
    """Return a node's verdict as the table and the page word it."""
    return VERDICTS[finding.verdict].for_run(summary.history.is_watching).label


# For a terminal


def format_summary(summary: Summary, comparison: Comparison | None = None) -> str:
    """Return the headline, the table of nodes, notes, decisions and a legend. A comparison takes the table's place."""
    heading = [f"{summary.headline()}.", f"{summary.subtitle()}.", *summary.alerts()]
    paragraphs = ["\n".join(heading)]
    if comparison:
        paragraphs.append(_format_comparison(comparison))
        paragraphs.append("\n".join(comparison.description() + comparison.caveats()))
        return "\n\n".join(paragraphs)

    paragraphs.append(_format_table(summary))
    remarks = [f"{_short_name(finding.node.name)}: {finding.remark}" for finding in summary.findings if finding.remark]
    sections = {"From the nodes' own metrics": remarks, "Notes": summary.notes, **summary.decisions_by_heading()}
    for title, lines in sections.items():
        if lines:
            paragraphs.append(_format_section(title, lines))
    paragraphs.append(_format_legend(summary))
    return "\n\n".join(paragraphs)


def _format_table(summary: Summary) -> str:
    metrics = summary.metrics[:1]
    headings = [column.heading(summary) for column in COLUMNS]
    rows = [["node", "verdict", "flagged", *headings, *map(printable, metrics), "why"]]
    for finding in summary.findings[:_MAX_ROWS]:
        row = [_short_name(finding.node.name), verdict_label(finding, summary)]
        row.append(f"{finding.rounds_flagged}/{finding.rounds_answered}")
        row += [column.text(finding) for column in COLUMNS]
        row += [_format_figure(finding.node.latest(metric), format_metric) for metric in metrics]
        row.append(textwrap.shorten(printable(_explanation(finding)), _MAX_CELL_LENGTH, placeholder=" ..."))
        rows.append(row)
    table = align(rows)

    left_out = summary.findings[_MAX_ROWS:]
    if left_out:
        more_nodes = counted(len(left_out), "more node")
        needing_attention = sum(finding.needs_attention for finding in left_out)
        table += f"\n... and {more_nodes} ({needing_attention:,} needing attention). The page has them all."
    return table


def _format_comparison(comparison: Comparison) -> str:
    before = comparison.before
    after = comparison.after
    metrics = comparison.metrics[:_MAX_COMPARED_METRICS]
    headings = [printable(metric) for metric in metrics]
    if metrics:
        headings.insert(1, "mean change")  # It follows the main metric, which it is about.
    rows = [["node", *headings, "verdict"]]
    for row in comparison.rows:
        changes = ["{} -> {} ({})".format(*row.cells(metric)) for metric in metrics]
        if metrics:
            changes.insert(1, row.mean_change(metrics[0]))
        verdict_before = verdict_label(row.before, before.summary) if row.before else "absent"
        verdict_after = verdict_label(row.after, after.summary) if row.after else "absent"
        rows.append([_short_name(row.name), *changes, f"{verdict_before} -> {verdict_after}"])
    return f"Each node's latest metrics, as {before.label} -> {after.label} (change):\n{align(rows)}"


def _format_figure(value: float | None, format_value: Callable[[float], str]) -> str:
    if value is None:
        return "-"
    return format_value(value)


def _format_section(heading: str, lines: Sequence[str]) -> str:
    safe_lines = [printable(line, _MAX_LINE_LENGTH) for line in lines]
    body = list_some(safe_lines, _MAX_SECTION_LINES, separator="\n  ")
    return f"{heading}:\n  {body}"


def _format_legend(summary: Summary) -> str:
    verdicts = {finding.verdict for finding in summary.findings}
    lines = [
        "Flagged: the rounds in which it was a suspect or was rejected, of those that it answered.",
        "Influence: the mean of its last ten rounds; 100% is its fair share.",
    ]
    if any(finding.progress is not None for finding in summary.findings):
        lines.append("Progress: the fall in its loss that its updates imply; 100% is typical, and below 0% it rose.")
    if "held-back" in verdicts:
        lines.append("A node that is held back is in doubt: a fault, an attack or unusual data can each cause that.")
    if "differs" in verdicts:
        lines.append("A node that differs may have unusual data, but wrong labels or a backdoor can look the same.")
    if summary.history.reputation and any(finding.needs_attention for finding in summary.findings):
        lines.append(f"To decide: {summary.command()} --ban NAME (or --vouch, or --pardon)")
    return "\n".join(lines)


def _explanation(finding: Finding) -> str:
    if finding.verdict == "silent":
        return finding.evidence
    if finding.verdict == "poor-metrics":
        return finding.remark
    if finding.reason or finding.verdict in ("fine", "vouched", "banned"):
        return finding.reason
    return finding.remark or finding.evidence


def _short_name(name: str) -> str:
    return printable(display_name(name), _MAX_NAME_LENGTH)


# For a program


def format_json(summary: Summary, comparison: Comparison | None, messages: Sequence[str]) -> str:
    """Return the table as JSON in ASCII, with every node. Names are as in the trail, and percentages are fractions."""
    history = summary.history
    content: dict[str, Any] = {
        "format": JSON_FORMAT,
        "headline": summary.headline(),
        "round": history.rounds[-1],
        "time": history.time,
        "enforced": not history.is_watching,
        "nodes": [_node_json(finding) for finding in summary.findings],
        "notes": summary.alerts() + summary.notes,
        "messages": list(messages),
    }
    if comparison:
        content["comparison"] = _comparison_json(comparison)
    return json.dumps(content, indent=2, allow_nan=False)


def _node_json(finding: Finding) -> dict[str, Any]:
    node = finding.node
    figures = {}
    for column in COLUMNS:
        value = column.value(finding)
        figures[column.name] = None if value is None else round(value, 4)
    return {
        "name": node.name,
        "id": node.id,
        "verdict": VERDICTS[finding.verdict].label,
        "flagged": finding.rounds_flagged,
        "answered": finding.rounds_answered,
        **figures,
        "metrics": {name: node.latest(name) for name in node.metrics},
        "why": _explanation(finding),
        "remark": finding.remark,
    }


def _comparison_json(comparison: Comparison) -> dict[str, Any]:
    runs = {}
    for key, run in (("before", comparison.before), ("after", comparison.after)):
        runs[key] = {"folder": str(run.summary.folder), "enforced": not run.summary.history.is_watching}
    nodes = []
    for name, before, after in comparison.rows:
        nodes.append({"name": name, "before": before and _node_json(before), "after": after and _node_json(after)})
    return {**runs, "nodes": nodes, "notes": comparison.caveats()}
