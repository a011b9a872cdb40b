"""Format an experiment's results as tables for the terminal."""

from collections.abc import Iterable

from robustagg.errors import quote
from robustagg.experiments.grid.definition import Baselines
from robustagg.experiments.reporting.results import Run
from robustagg.experiments.reporting.summaries import (
    USUAL_BASELINES,
    RuleSummary,
    Score,
    Summaries,
    summarise_by_setting,
    verdicts,
)
from robustagg.text import align

_MISSING = "-"


def terminal_table(runs: Iterable[Run], baselines: Baselines = USUAL_BASELINES) -> str:
    """Return, for each setting, a table with one row for each rule, and sentences that say which rules do best."""
    blocks = []
    for setting, summaries in summarise_by_setting(runs, baselines).items():
        lines = [f"{setting}: final test accuracy in %", _format_table(summaries), *verdicts(summaries)]
        blocks.append("\n".join(lines))
    return "\n\n".join(blocks)


def _format_table(summaries: Summaries) -> str:
    has_sites = any(summary.sites for summary in summaries.values())
    rows = [_header(has_sites)]
    for rule, summary in summaries.items():
        rows.append(_row(rule, summary, has_sites))
    return align(rows)


def _header(has_sites: bool) -> list[str]:
    accuracies = ["no attack", "worst case"]
    if has_sites:
        accuracies = ["no attack", "worst site", "worst case", "worst site"]
    return ["rule", *accuracies, "worst attack", "backdoor success", "diverged runs"]


def _row(rule: str, summary: RuleSummary, has_sites: bool) -> list[str]:
    cells = [str(rule), _score_text(summary.accuracy.get(summary.no_attack))]
    if has_sites:
        cells.append(_worst_site_text(summary, summary.no_attack))
    cells.append(_score_text(summary.worst_case))
    if has_sites:
        cells.append(_worst_site_text(summary, summary.worst_site_attack))
    cells.append(_worst_attack_text(summary))
    cells.append(_score_text(summary.highest_backdoor_success))
    cells.append(str(sum(summary.diverged.values())))
    return cells


def _score_text(score: Score | None) -> str:
    if score is None:
        return _MISSING
    return str(score)


def _worst_attack_text(summary: RuleSummary) -> str:
    if summary.tied_attacks:
        return f"{summary.worst_attack} (+{len(summary.tied_attacks)} tied)"
    return summary.worst_attack


def _worst_site_text(summary: RuleSummary, attack: str) -> str:
    if attack not in summary.worst_site:
        return _MISSING
    score = summary.worst_site[attack]
    names = summary.name_worst_sites(attack)
    if not names:
        return str(score)
    if not names.isprintable():
        # A site's name comes from a data file, so it may hold escape sequences that would control the terminal.
        names = quote(names)
    return f"{score} ({names})"
