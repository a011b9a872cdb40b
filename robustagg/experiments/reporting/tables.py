"""An experiment's results as figures per rule, as terminal text, and as CSV."""

import csv
import statistics
from collections.abc import Callable, Hashable, Iterable, Sequence
from operator import attrgetter
from pathlib import Path
from typing import NamedTuple, TypeVar

from robustagg.experiments.grid.definition import Cell
from robustagg.experiments.reporting.results import Run
from robustagg.experiments.settings import NO_ATTACK
from robustagg.text import align

K = TypeVar("K", bound=Hashable)


class Score(NamedTuple):
    """A mean over seeds, with their sample standard deviation."""

    mean: float
    deviation: float | None

    def __str__(self) -> str:
        return f"{100 * self.mean:.1f}" + ("" if self.deviation is None else f" ± {100 * self.deviation:.1f}")


class Summary(NamedTuple):
    """One rule's final results on one split, with one number of faulty clients."""

    accuracy: dict[str, Score]
    """By attack."""
    worst_attack: str
    backdoor_success: dict[str, Score]
    diverged: dict[str, int]

    @property
    def worst(self) -> Score:
        return self.accuracy[self.worst_attack]


def group(runs: Iterable[Run], key: Callable[[Run], K]) -> dict[K, list[Run]]:
    groups: dict[K, list[Run]] = {}
    for run in runs:
        groups.setdefault(key(run), []).append(run)
    return groups


def by_setting(runs: Iterable[Run]) -> dict[str, list[Run]]:
    return group(runs, lambda run: f"{run.split}, {run.faulty} faulty")


def summarise(runs: Iterable[Run]) -> dict[str, Summary]:
    """By rule, for the runs of one setting."""
    summaries = {}
    for rule, own in group(runs, lambda run: run.rule).items():
        attacks = group(own, lambda run: run.attack)
        accuracy = {attack: _score([run.final_accuracy for run in seeds]) for attack, seeds in attacks.items()}
        triggered = group((run for run in own if run.backdoor_success and not run.diverged_at), lambda run: run.attack)
        summaries[rule] = Summary(
            accuracy,
            worst_attack=min(accuracy, key=lambda attack: accuracy[attack].mean),
            backdoor_success={a: _score([run.backdoor_success[-1] for run in seeds]) for a, seeds in triggered.items()},
            diverged={attack: sum(bool(run.diverged_at) for run in seeds) for attack, seeds in attacks.items()},
        )
    return summaries


def terminal_table(runs: Iterable[Run]) -> str:
    blocks = []
    for setting, members in by_setting(runs).items():
        rows = [["rule", "no attack", "worst case", "worst attack", "backdoor success", "diverged runs"]]
        for rule, summary in summarise(members).items():
            backdoor = max(summary.backdoor_success.values(), key=lambda score: score.mean, default="-")
            clean, diverged = summary.accuracy.get(NO_ATTACK, "-"), sum(summary.diverged.values())
            rows.append([str(cell) for cell in (rule, clean, summary.worst, summary.worst_attack, backdoor, diverged)])
        blocks.append(f"{setting}: final test accuracy in %\n{align(rows)}")
    return "\n\n".join(blocks)


def write_csv_files(runs: Sequence[Run], folder: Path) -> None:
    cell_of = attrgetter(*Cell._fields)

    def backdoor_at(run: Run, point: int) -> float | None:
        return run.backdoor_success[point] if run.backdoor_success else None

    finals = [
        [*cell_of(run), run.final_accuracy, None if run.diverged_at else backdoor_at(run, -1), run.diverged_at]
        for run in runs
    ]
    curves = [
        [*cell_of(run), number, run.accuracy[point], backdoor_at(run, point)]
        for run in runs
        for point, number in enumerate(run.rounds)
    ]
    write_csv(folder / "results.csv", [*Cell._fields, "final_accuracy", "backdoor_success", "diverged_at"], finals)
    write_csv(folder / "curves.csv", [*Cell._fields, "round", "accuracy", "backdoor_success"], curves)


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    with path.open("w", newline="", encoding="utf-8") as file:
        csv.writer(file).writerows([header, *([_as_text(cell) for cell in row] for row in rows)])


def _as_text(cell: object) -> object:
    """A spreadsheet would run a label that starts like a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@")) else cell


def _score(values: list[float]) -> Score:
    return Score(statistics.fmean(values), statistics.stdev(values) if len(values) > 1 else None)
