"""Write an experiment's report as one self-contained HTML page, with the main results first and the details last.

This module gathers what the page shows, as plain data. All HTML is in `templates/`, where Jinja2 escapes every value,
so that a user's text (such as a label or a site's name) stays text. Never mark a value as safe.
"""

import base64
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import jinja2

from robustagg import __version__
from robustagg.experiments.grid.definition import Baselines
from robustagg.experiments.reporting.background import Background
from robustagg.experiments.reporting.page_tables import (
    Table,
    accuracy_table,
    backdoor_table,
    overview_table,
    site_tables,
    suspects_table,
)
from robustagg.experiments.reporting.plots import (
    LineStyle,
    draw_accuracy_curves,
    draw_influence_map,
    line_style,
    score_colour,
)
from robustagg.experiments.reporting.results import Run
from robustagg.experiments.reporting.summaries import (
    TIE_DEFINITION,
    USUAL_BASELINES,
    Summaries,
    baseline_rule,
    summarise_by_setting,
    unique_names,
    verdicts,
)

_NO_ATTACKER_STYLE = LineStyle("#777777", "solid")
_WORST_ATTACK_STYLE = LineStyle("#d62728", "solid")
_MOST_SITES_UNFOLDED = 12
"""With more sites than this, their tables start folded."""
_FIGURE_DEFINITIONS = {
    "Worst case": "The lowest accuracy under any of the attacks.",
    "Worst site": "The accuracy of the honest site or group that is served worst, on its own test data. Its worst "
    "case may come from another attack than the overall one.",
    "Worst class's recall": "The accuracy on the test examples of the class that fares worst.",
    "Tie": TIE_DEFINITION,
}


@dataclass(frozen=True)
class _Plot:
    """A picture of accuracy curves, with the style of each curve by its name."""

    png: bytes
    legend: dict[str, LineStyle]


@dataclass(frozen=True)
class _SettingReport:
    """All that the page shows of one setting, which is one split with one number of faulty clients."""

    title: str
    conclusions: list[str]
    overview: Table
    has_sites: bool
    unfold_sites: bool
    site_tables: dict[str, Table]
    accuracy: Table
    backdoors: Table
    suspects: Table
    curves_by_rule: _Plot
    curves_by_attack: _Plot
    influence_maps: dict[str, dict[str, bytes]]
    """PNG pictures, by rule and then by attack."""


def write_page(
    runs: Sequence[Run],
    settings: Mapping[str, object],
    path: Path,
    background: Background | None = None,
    baselines: Baselines = USUAL_BASELINES,
) -> None:
    """Write the HTML report of these runs.

    Args:
        runs: The finished runs.
        settings: The options that all runs share, such as the model and the number of rounds, by name.
        path: The file to write.
        background: Explanations to show below the main results, as `describe_experiment` returns them.
        baselines: The labels of the mean and of the runs without an attack.
    """
    reports = []
    for title, summaries in summarise_by_setting(runs, baselines).items():
        reports.append(_report_setting(title, summaries))

    explanations = {"The figures": _FIGURE_DEFINITIONS}
    if background is not None:
        explanations.update(background)

    template = _template_environment().get_template("report.html.jinja")
    page = template.render(
        reports=reports,
        seed_count=len({run.seed for run in runs}),
        colour_key={percent: score_colour(percent / 100) for percent in range(0, 101, 10)},
        explanations=explanations,
        shared_options=[f"{name}: {value}" for name, value in settings.items()],
        training_versions=sorted({run.version or "an earlier release" for run in runs}),
        report_version=__version__,
    )
    path.write_text(page, "utf-8")


def _report_setting(title: str, summaries: Summaries) -> _SettingReport:
    sites = unique_names(summary.sites for summary in summaries.values())
    return _SettingReport(
        title=title,
        conclusions=verdicts(summaries) + _describe_baseline(summaries),
        overview=overview_table(summaries),
        has_sites=bool(sites),
        unfold_sites=len(sites) <= _MOST_SITES_UNFOLDED,
        site_tables=site_tables(summaries, sites),
        accuracy=accuracy_table(summaries),
        backdoors=backdoor_table(summaries),
        suspects=suspects_table(summaries),
        curves_by_rule=_plot_by_rule(summaries),
        curves_by_attack=_plot_by_attack(summaries),
        influence_maps=_influence_maps(summaries),
    )


def _describe_baseline(summaries: Summaries) -> list[str]:
    """Return sentences about the rule that costs are measured from, if there is one."""
    baseline = baseline_rule(summaries)
    if baseline is None:
        return []
    sentences = [f"Cost is in points below {baseline} with no attacker."]
    summary = summaries[baseline]
    honest_only = summary.accuracy.get(summary.absent)
    if honest_only is not None:
        sentences.append(f"On the honest clients alone, {baseline} reaches {honest_only}.")
    return sentences


def _plot_by_rule(summaries: Summaries) -> _Plot:
    """Draw a panel for each rule, with its curves under no attack and under its worst attack."""
    panels = {}
    for rule, summary in summaries.items():
        panel = []
        if summary.no_attack:
            panel.append((_NO_ATTACKER_STYLE, summary.runs[summary.no_attack]))
        panel.append((_WORST_ATTACK_STYLE, summary.runs[summary.worst_attack]))
        panels[f"{rule}\nworst: {summary.worst_attack}"] = panel
    legend = {"no attacker": _NO_ATTACKER_STYLE, "worst attack": _WORST_ATTACK_STYLE}
    return _Plot(draw_accuracy_curves(panels), legend)


def _plot_by_attack(summaries: Summaries) -> _Plot:
    """Draw a panel for each attack, with a curve for each rule."""
    legend = {rule: line_style(index) for index, rule in enumerate(summaries)}
    panels: dict[str, list[tuple[LineStyle, list[Run]]]] = {}
    for rule, summary in summaries.items():
        for attack, runs in summary.runs.items():
            panel = panels.setdefault(attack, [])
            panel.append((legend[rule], runs))
    return _Plot(draw_accuracy_curves(panels), legend)


def _influence_maps(summaries: Summaries) -> dict[str, dict[str, bytes]]:
    """Draw the first seed's influence maps, by rule and then by attack. A rule without coefficients has none."""
    maps: dict[str, dict[str, bytes]] = {}
    for rule, summary in summaries.items():
        for attack, runs in summary.runs.items():
            first_run = runs[0]
            if first_run.influence:
                rule_maps = maps.setdefault(rule, {})
                rule_maps[attack] = draw_influence_map(first_run)
    return maps


def _template_environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("robustagg.experiments.reporting", "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )
    environment.filters["base64"] = _encode_base64
    environment.filters["split_at_backticks"] = _split_at_backticks
    environment.filters["split_for_wrapping"] = _split_for_wrapping
    return environment


def _encode_base64(data: bytes) -> str:
    return base64.b64encode(data).decode()


def _split_at_backticks(text: str) -> list[str]:
    """Split text into pieces that are in turn outside and inside backticks. The first is outside, and may be empty."""
    return re.split("`(.+?)`", text)


def _split_for_wrapping(label: object) -> list[str]:
    """Split a label such as "krum(f=2)" after each "(", "=" and "+", where a line may break."""
    return re.split("(?<=[(=+])", str(label))
