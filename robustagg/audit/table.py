"""The audit's table of nodes: its columns, which the page shares, and its text for a terminal."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from robustagg.audit.groups import Group
from robustagg.audit.history import Series
from robustagg.audit.summary import Summary
from robustagg.audit.verdicts import VERDICTS, Finding
from robustagg.errors import list_some
from robustagg.text import align, counted, display_name, printable

# These keep the text short, however large the federation is.
_MAX_ROWS = 30
_MAX_SECTION_LINES = 8
_MAX_NAME_LENGTH = 40
_MAX_CELL_LENGTH = 140
_MAX_LINE_LENGTH = 700


@dataclass(frozen=True)
class Chart:
    """A small chart over the rounds, which the page draws beside a column's value.

    Attributes:
        values: Picks the numbers to draw from a node's series. They are fractions, and are shown in percent.
        top: The percentage at the top of the chart, unless some value is higher.
        dashed_line: The percentage at which to draw a dashed line, if any.
    """

    values: Callable[[Series], np.ndarray]
    top: int = 100
    dashed_line: int | None = None


@dataclass(frozen=True)
class Column:
    """A column of the table of nodes.

    Attributes:
        heading: Its name, in lower case. The page capitalises it.
        value: Gives a node's cell. Text is shown as it is, a number as a percentage (0.5 as 50%), and None as a dash.
        chart: What the page draws beside the value, if anything.
        on_page: False for what the page shows in a way of its own.
    """

    heading: str
    value: Callable[[Finding], str | float | None]
    chart: Chart | None = None
    on_page: bool = True


# A column that is added here appears in the terminal and on the page. `finding.node.series()` has the node's numbers
# for every round. If the heading needs explaining, do that in `_format_legend` below, and in assets/page.html.
COLUMNS = (
    Column("node", lambda finding: _short_name(finding.node.name), on_page=False),
    Column("verdict", lambda finding: VERDICTS[finding.verdict].in_table, on_page=False),
    Column("flagged", lambda finding: f"{finding.rounds_flagged}/{finding.rounds_answered}", on_page=False),
    Column(
        "influence",
        lambda finding: finding.influence,
        chart=Chart(lambda series: series.influence, top=200, dashed_line=100),
    ),
    Column("trust", lambda finding: finding.trust, chart=Chart(lambda series: series.trust)),
    Column("why", lambda finding: _explanation(finding), on_page=False),
)


def format_summary(summary: Summary) -> str:
    """Return the text for a terminal: the headline, the table of nodes, the groups, notes, decisions and a legend."""
    sections = {
        "Moving together (a hint, and no ground for exclusion)": [_list_members(group) for group in summary.groups],
        "Notes": summary.notes,
        **summary.decisions_by_heading(),
    }
    paragraphs = [f"{summary.headline()}.\n{summary.subtitle()}.", _format_table(summary.findings)]
    for heading, lines in sections.items():
        if lines:
            paragraphs.append(_format_section(heading, lines))
    paragraphs.append(_format_legend(summary))
    return "\n\n".join(paragraphs)


def _format_table(findings: Sequence[Finding]) -> str:
    rows = [[column.heading for column in COLUMNS]]
    for finding in findings[:_MAX_ROWS]:
        rows.append([_format_cell(column.value(finding)) for column in COLUMNS])
    table = align(rows)

    left_out = findings[_MAX_ROWS:]
    if left_out:
        more_nodes = counted(len(left_out), "more node")
        needing_attention = sum(finding.needs_attention for finding in left_out)
        table += f"\n... and {more_nodes} ({needing_attention:,} needing attention). The page has them all."
    return table


def _format_cell(value: str | float | None) -> str:
    if value is None:
        return "-"
    if isinstance(value, str):
        return printable(value, _MAX_CELL_LENGTH)
    return f"{value:.0%}"


def _format_section(heading: str, lines: Sequence[str]) -> str:
    safe_lines = [printable(line, _MAX_LINE_LENGTH) for line in lines]
    body = list_some(safe_lines, _MAX_SECTION_LINES, separator="\n  ")
    return f"{heading}:\n  {body}"


def _format_legend(summary: Summary) -> str:
    lines = ["Flagged: rounds as suspect or rejected, of those it answered. Influence: lately; 100% is its fair share."]
    if any(finding.verdict == "differs" for finding in summary.findings):
        lines.append("A node that differs is probably honest, with unusual data, though a backdoor can look the same.")
    if summary.history.reputation and any(finding.needs_attention for finding in summary.findings):
        lines.append(f"To decide: {summary.command()} --ban NAME (or --vouch, or --pardon)")
    return "\n".join(lines)


def _explanation(finding: Finding) -> str:
    if finding.verdict == "silent":
        return finding.evidence
    return finding.reason


def _list_members(group: Group) -> str:
    return list_some([_short_name(node.name) for node in group.members])


def _short_name(name: str) -> str:
    return printable(display_name(name), _MAX_NAME_LENGTH)
