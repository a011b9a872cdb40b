"""Write an experiment's results as CSV files."""

import csv
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from robustagg.experiments.grid.definition import RunSpec
from robustagg.experiments.reporting.results import Run
from robustagg.experiments.reporting.summaries import final_backdoor_success

_LABEL_COLUMNS = RunSpec._fields
"""The columns that say which run a row belongs to. Every file starts with them."""
_SUSPECT_COLUMNS = ("hits", "attacker_rounds", "false_alarms", "honest_rounds")
"""The four counts of `Run.suspects`."""
_RESULT_COLUMNS = (
    *_LABEL_COLUMNS,
    "final_accuracy",
    "backdoor_success",
    "diverged_at",
    "worst_recall",
    *_SUSPECT_COLUMNS,
    "worst_site",
)
_CURVE_COLUMNS = (*_LABEL_COLUMNS, "round", "accuracy", "backdoor_success")
_SITE_COLUMNS = (*_LABEL_COLUMNS, "site", "final_accuracy")
_FORMULA_PREFIXES = ("=", "+", "-", "@")


def write_csv_files(runs: Sequence[Run], folder: Path) -> None:
    """Write results.csv (a row for each run), curves.csv (for each evaluation) and sites.csv (for each site)."""
    write_csv(folder / "results.csv", _RESULT_COLUMNS, _result_rows(runs))
    write_csv(folder / "curves.csv", _CURVE_COLUMNS, _curve_rows(runs))
    write_csv(folder / "sites.csv", _SITE_COLUMNS, _site_rows(runs))


def write_csv(path: Path, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Write a CSV file that is safe to open in a spreadsheet. None becomes an empty cell."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file)
        writer.writerow(header)
        for row in rows:
            writer.writerow([_escape_formula(value) for value in row])


def _result_rows(runs: Iterable[Run]) -> Iterator[list[object]]:
    for run in runs:
        suspect_counts: Sequence[int | None] = run.suspects
        if not suspect_counts:
            suspect_counts = [None] * len(_SUSPECT_COLUMNS)
        yield [
            *_labels(run),
            run.final_accuracy,
            final_backdoor_success(run),
            run.diverged_at,
            run.worst_recall,
            *suspect_counts,
            run.worst_site,
        ]


def _curve_rows(runs: Iterable[Run]) -> Iterator[list[object]]:
    for run in runs:
        for index, round_number in enumerate(run.rounds):
            backdoor_success = None
            if run.backdoor_success:
                backdoor_success = run.backdoor_success[index]
            yield [*_labels(run), round_number, run.accuracy[index], backdoor_success]


def _site_rows(runs: Iterable[Run]) -> Iterator[list[object]]:
    for run in runs:
        for site, accuracy in run.sites.items():
            if run.diverged_at:
                accuracy = 0.0
            yield [*_labels(run), site, accuracy]


def _labels(run: Run) -> list[object]:
    return [getattr(run, column) for column in _LABEL_COLUMNS]


def _escape_formula(value: object) -> object:
    """Put an apostrophe before text that starts like a formula, which a spreadsheet would otherwise run."""
    if isinstance(value, str) and value.lstrip().startswith(_FORMULA_PREFIXES):
        return f"'{value}"
    return value
