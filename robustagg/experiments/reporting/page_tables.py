"""Build the tables of report.html as plain data. The templates turn them into HTML."""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

from robustagg.errors import list_some
from robustagg.experiments.reporting.plots import score_colour
from robustagg.experiments.reporting.summaries import (
    RuleSummary,
    Score,
    Summaries,
    baseline_rule,
    format_percent,
    unique_names,
)


class TableCell(NamedTuple):
    """What one cell of a table shows."""

    text: str
    notes: tuple[str, ...] = ()
    """Lines of small print under the text. Empty ones are not shown."""
    colour: str | None = None
    """The background colour. Only a score has one."""


class Table(NamedTuple):
    """A table in which every column and every row has a title."""

    columns: list[str]
    rows: dict[str, list[TableCell | None]]
    """Each row's cells, in the order of `columns`, with None where there is no figure."""


_Column = Mapping[str, TableCell | None]
"""A column's cells, by the title of their row."""


def overview_table(summaries: Summaries) -> Table:
    """Return the main table, which has one row for each rule and starts with the best worst case."""
    baseline_accuracy = None
    baseline = baseline_rule(summaries)
    if baseline is not None:
        baseline_summary = summaries[baseline]
        baseline_accuracy = baseline_summary.accuracy[baseline_summary.no_attack]

    ranked_rules = sorted(summaries, key=lambda rule: -summaries[rule].worst_case.mean)
    columns: dict[str, dict[str, TableCell | None]] = defaultdict(dict)
    for rule in ranked_rules:
        for title, cell in _overview_row(summaries[rule], baseline_accuracy).items():
            columns[title][rule] = cell
    return _table_from_columns(columns)


def _overview_row(summary: RuleSummary, baseline_accuracy: Score | None) -> dict[str, TableCell | None]:
    clean_accuracy = summary.accuracy.get(summary.no_attack)
    detection = summary.detection_rates()
    return {
        "No attacker": _score_cell(clean_accuracy),
        "Worst site, no attacker": _worst_site_cell(summary, summary.no_attack),
        "Cost with no attacker": _cost_cell(clean_accuracy, baseline_accuracy),
        "Worst case": _score_cell(summary.worst_case, _divergence_note(summary, summary.worst_attack)),
        "Worst site, worst case": _worst_site_cell(summary, summary.worst_site_attack, name_attack=True),
        "Worst attack": _worst_attack_cell(summary),
        "Worst class's recall, no attacker": _score_cell(summary.worst_recall.get(summary.no_attack)),
        "Worst class's recall, worst attack": _score_cell(summary.worst_recall.get(summary.worst_attack)),
        "Backdoor success, at most": _score_cell(summary.highest_backdoor_success, low_is_good=True),
        "Attackers named (hits)": _rate_cell(detection.hits),
        "Honest named (false alarms)": _rate_cell(detection.false_alarms),
        "Time per round, ms": _milliseconds_cell(summary.rule_seconds),
    }


def site_tables(summaries: Summaries, sites: list[str]) -> dict[str, Table]:
    """Return, by title, the tables of each site's accuracy under each rule. A table with no figures is left out."""
    clean_columns = {}
    worst_case_columns = {}
    for rule, summary in summaries.items():
        clean_columns[rule] = {site: _score_cell(summary.site_accuracy(site).get(summary.no_attack)) for site in sites}
        worst_case_columns[rule] = {site: _score_cell(summary.site_worst_case(site)) for site in sites}
    tables = {
        "With no attacker": _table_from_columns(clean_columns),
        "Each site's worst case": _table_from_columns(worst_case_columns),
    }
    return {title: table for title, table in tables.items() if table.columns}


def accuracy_table(summaries: Summaries) -> Table:
    """Return the table of each rule's final accuracy under each attack."""
    columns = {}
    for rule, summary in summaries.items():
        columns[rule] = {attack: _accuracy_cell(summary, attack) for attack in summary.accuracy}
    return _table_from_columns(columns)


def backdoor_table(summaries: Summaries) -> Table:
    """Return the table of each backdoor's success against each rule. It has no columns if there was no backdoor."""
    columns = {}
    for rule, summary in summaries.items():
        columns[rule] = {attack: _backdoor_cell(summary, attack) for attack in summary.backdoor_success}
    return _table_from_columns(columns)


def suspects_table(summaries: Summaries) -> Table:
    """Return the table of hit and false alarm rates under each attack. It has no columns if no rule names suspects."""
    columns = {}
    for rule, summary in summaries.items():
        names_suspects = summary.detection_rates().false_alarms is not None
        if not names_suspects:
            continue
        rates = {attack: summary.detection_rates(attack) for attack in summary.runs}
        columns[f"{rule}: hits"] = {attack: _rate_cell(rates[attack].hits) for attack in rates}
        columns[f"{rule}: false alarms"] = {attack: _rate_cell(rates[attack].false_alarms) for attack in rates}
    return _table_from_columns(columns)


def _table_from_columns(columns: Mapping[str, _Column]) -> Table:
    """Arrange columns, given by title, into rows. A column without any figure is left out."""
    shown_columns = {}
    for title, column in columns.items():
        if any(cell is not None for cell in column.values()):
            shown_columns[title] = column

    rows = {}
    for row_title in unique_names(shown_columns.values()):
        rows[row_title] = [column.get(row_title) for column in shown_columns.values()]
    return Table(list(shown_columns), rows)


def _score_cell(
    score: Score | None, note: str = "", *, low_is_good: bool = False, narrow: bool = False
) -> TableCell | None:
    """Return a cell that is coloured by how good the score is. A narrow one has its deviation on a second line."""
    if score is None:
        return None
    goodness = score.mean
    if low_is_good:
        goodness = 1 - score.mean
    colour = score_colour(goodness)
    if narrow and score.deviation is not None:
        deviation = f"± {format_percent(score.deviation)}"
        return TableCell(format_percent(score.mean), (deviation, note), colour)
    return TableCell(str(score), (note,), colour)


def _accuracy_cell(summary: RuleSummary, attack: str) -> TableCell | None:
    return _score_cell(summary.accuracy[attack], _divergence_note(summary, attack), narrow=True)


def _backdoor_cell(summary: RuleSummary, attack: str) -> TableCell | None:
    note = ""
    clean_success = summary.clean_backdoor_success(attack)
    if clean_success is not None:
        note = f"clean model: {format_percent(clean_success.mean)}"
    return _score_cell(summary.backdoor_success[attack], note, low_is_good=True, narrow=True)


def _worst_site_cell(summary: RuleSummary, attack: str, *, name_attack: bool = False) -> TableCell | None:
    """Return the worst-served site's accuracy under an attack, with the site's name.

    With `name_attack`, the note also names the attack, unless it is the one that the row shows as the worst anyway.
    """
    if attack not in summary.worst_site:
        return None
    notes = []
    site_names = summary.name_worst_sites(attack)
    if site_names:
        notes.append(site_names)
    if name_attack and attack != summary.worst_attack:
        notes.append(f"under {attack}")
    return _score_cell(summary.worst_site[attack], ", ".join(notes))


def _worst_attack_cell(summary: RuleSummary) -> TableCell:
    tied = summary.tied_attacks
    if not tied:
        return TableCell(summary.worst_attack)
    # The note has room for two names, or for one name and a count of the rest.
    most_named = 2
    if len(tied) > most_named:
        most_named = 1
    names = list_some(tied, most_named)
    return TableCell(summary.worst_attack, notes=(f"tied with {names}",))


def _cost_cell(accuracy: Score | None, baseline_accuracy: Score | None) -> TableCell | None:
    if accuracy is None or baseline_accuracy is None:
        return None
    return TableCell(format_percent(baseline_accuracy.mean - accuracy.mean))


def _rate_cell(rate: float | None) -> TableCell | None:
    if rate is None:
        return None
    return TableCell(f"{rate:.1%}")


def _milliseconds_cell(seconds: float | None) -> TableCell | None:
    if seconds is None:
        return None
    return TableCell(f"{1e3 * seconds:.1f}")


def _divergence_note(summary: RuleSummary, attack: str) -> str:
    count = summary.diverged[attack]
    if count == 0:
        return ""
    return f"{count} diverged"
