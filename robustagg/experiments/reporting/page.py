"""An experiment's report as one self-contained HTML page."""

import base64
import io
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from robustagg.experiments.reporting.results import Run
from robustagg.experiments.reporting.tables import Score, Summary, by_setting, group, summarise
from robustagg.experiments.settings import NO_ATTACK

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 1250px; margin: 2em auto; padding: 0 1em; color: #222 }
table { border-collapse: collapse; font-size: 13px; font-variant-numeric: tabular-nums }
th, td { padding: 4px 7px; border: 1px solid #fff; text-align: center }
tbody th { text-align: left }
img { max-width: 100% } summary { cursor: pointer } div { overflow-x: auto }
"""
_PANELS_PER_ROW = 4


def write_page(runs: Sequence[Run], settings: Mapping[str, object], path: Path) -> None:
    grouped = by_setting(runs)
    summaries = {setting: summarise(members) for setting, members in grouped.items()}
    rules = list(group(runs, lambda run: run.rule))
    seeds = len({run.seed for run in runs})
    parts = [
        "<h1>Robustness experiment</h1>",
        _paragraph("; ".join(f"{name}: {value}" for name, value in settings.items())),
        "<h2>Worst-case final accuracy</h2>",
        _paragraph(f"In %: the lowest over all attacks of the mean over {seeds} seed(s), ± their standard deviation."),
        _table(summaries, {r: [_cell(s[r].worst, s[r].worst_attack) for s in summaries.values()] for r in rules}),
        *_backdoor_section(summaries, rules),
    ]
    # Labels are the user's text, so a $ in them must not start a formula.
    with matplotlib.rc_context({"text.parse_math": False, "font.size": 9}):
        for setting, members in grouped.items():
            parts += _setting_section(setting, members, summaries[setting])
    head = f'<meta charset="utf-8"><title>Robustness experiment</title><style>{_STYLE}</style>'
    body = "\n".join(parts)
    path.write_text(f'<!DOCTYPE html>\n<html lang="en"><head>{head}</head><body>\n{body}\n</body></html>\n', "utf-8")


def _backdoor_section(summaries: Mapping[str, Mapping[str, Summary]], rules: Sequence[str]) -> list[str]:
    columns = {
        f"{setting}: {attack}": (by_rule, attack)
        for setting, by_rule in summaries.items()
        for summary in by_rule.values()
        for attack in summary.backdoor_success
    }
    rows = {
        rule: [
            _cell(by_rule[rule].backdoor_success.get(attack), low_is_good=True) for by_rule, attack in columns.values()
        ]
        for rule in rules
    }
    text = "The share of other classes' test inputs, in %, that the trigger turns to the target. Lower is better."
    table = _table(columns, rows) if columns else _paragraph("No backdoor run finished in this grid.")
    return ["<h2>Backdoor success rate</h2>", _paragraph(text), table]


def _setting_section(setting: str, runs: Sequence[Run], summaries: Mapping[str, Summary]) -> list[str]:
    attacks = group(runs, lambda run: run.attack)
    rows = {
        rule: [_cell(Score(s.accuracy[a].mean, None), "diverged" if s.diverged[a] else "") for a in attacks]
        for rule, s in summaries.items()
    }
    parts = [
        f"<h2>{escape(setting)}</h2><h3>Final accuracy by attack</h3>",
        _paragraph("A run that diverged counts as 0."),
        _table(attacks, rows),
        "<h3>Accuracy curves</h3>",
        _image(_curves(attacks, list(summaries)), f"Accuracy by round, {setting}"),
        "<h3>Each client's influence over time</h3>",
        _paragraph(
            "For the first seed. Faulty clients come last. Rules without one coefficient per client are left out."
        ),
    ]
    weighed = group((run for run in runs if run.influence and run.seed == runs[0].seed), lambda run: run.rule)
    for rule, members in weighed.items():
        image = _image(_influence(members), f"Influence under {rule}")
        shown = " open" if rule == list(weighed)[-1] else ""
        parts.append(f"<details{shown}><summary>{escape(rule)}</summary>{image}</details>")
    return parts


def _curves(attacks: Mapping[str, list[Run]], rules: list[str]) -> Figure:
    figure, panels = _panels(attacks, "test accuracy")
    lines = {}
    for panel, runs in zip(panels, attacks.values(), strict=True):
        for rule, seeds in group(runs, lambda run: run.rule).items():
            rounds = max((run.rounds for run in seeds), key=len)
            mean = np.mean([np.pad(run.accuracy, (0, len(rounds) - len(run.accuracy))) for run in seeds], axis=0)
            position = rules.index(rule)
            style = ("-", "--", ":")[position // 10 % 3]
            (lines[rule],) = panel.plot(rounds, mean, style, color=f"C{position % 10}", marker="." * (len(rounds) < 3))
        panel.set_ylim(0, 1)
        panel.grid(alpha=0.3)
    figure.legend(list(lines.values()), list(lines), loc="outside upper center", ncols=min(len(panels), 3))
    return figure


def _influence(runs: Sequence[Run]) -> Figure:
    figure, panels = _panels([run.attack for run in runs], "client")
    for panel, run in zip(panels, runs, strict=True):
        clients = len(run.influence[0])
        extent = (0, run.rounds[-1], clients - 0.5, -0.5)
        image = panel.imshow(np.transpose(run.influence), aspect="auto", vmin=0, vmax=3 / clients, extent=extent)
        panel.yaxis.set_major_locator(MaxNLocator(integer=True))
        if run.faulty and run.attack != NO_ATTACK:
            panel.axhline(clients - run.faulty - 0.5, color="red")
    figure.colorbar(image, ax=panels, label="influence", extend="max", aspect=12 * -(-len(runs) // _PANELS_PER_ROW))
    return figure


def _panels(titles: Iterable[str], quantity: str) -> tuple[Figure, list[Axes]]:
    titles = list(titles)
    columns, rows = min(len(titles), _PANELS_PER_ROW), -(-len(titles) // _PANELS_PER_ROW)
    figure = Figure(figsize=(2.6 * columns + 2, 2.1 * rows + 1), layout="constrained")
    figure.supxlabel("round")
    figure.supylabel(quantity)
    return figure, [figure.add_subplot(rows, columns, place, title=title) for place, title in enumerate(titles, 1)]


def _image(figure: Figure, description: str) -> str:
    stream = io.BytesIO()
    figure.savefig(stream, format="png", dpi=100)
    return (
        f'<img alt="{escape(description)}" src="data:image/png;base64,{base64.b64encode(stream.getvalue()).decode()}">'
    )


def _table(columns: Iterable[str], rows: Mapping[str, list[str]]) -> str:
    head = "".join(f"<th>{escape(column)}</th>" for column in columns)
    body = "".join(f"<tr><th>{escape(label)}</th>{''.join(cells)}</tr>" for label, cells in rows.items())
    return f"<div><table><thead><tr><th></th>{head}</tr></thead><tbody>{body}</tbody></table></div>"


def _cell(score: Score | None, note: str = "", low_is_good: bool = False) -> str:
    if score is None:
        return "<td>diverged</td>"
    goodness = 1 - score.mean if low_is_good else score.mean
    colour = matplotlib.colors.to_hex(matplotlib.colormaps["RdYlBu"](0.15 + 0.7 * goodness**2))
    return f'<td style="background:{colour}">{score}' + (f"<br><small>{escape(note)}</small>" if note else "") + "</td>"


def _paragraph(text: str) -> str:
    return f"<p>{escape(text)}</p>"
