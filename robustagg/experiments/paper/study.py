"""Run every method on every instance, and write the figures and their data."""

import math
import statistics
from contextlib import closing
from pathlib import Path
from typing import NamedTuple

import torch

from robustagg.experiments.extras import require
from robustagg.experiments.paper.instance import Curve, Instance, Recorder
from robustagg.experiments.paper.methods import METHODS
from robustagg.experiments.reporting.spreadsheets import write_csv
from robustagg.experiments.running.workers import Progress, run_tasks
from robustagg.text import align

FIGURES = {
    "figure1": [Instance(n=20, ratio=0.15), Instance(n=50, ratio=0.13), Instance(n=100, ratio=0.1)],
    "figure4": [Instance(n=100, ratio=0.1, d=d) for d in (20, 50, 150, 200)],
    "figure5": [Instance(n=150, ratio=ratio) for ratio in (0.05, 0.15, 0.3)],
}
"""The instances in each figure of errors. The figures are numbered as in the paper."""
_FIGURE_3_INSTANCE = Instance(n=20, ratio=0.13)
"""Figure 3 shows no errors, but only this instance's network."""
_ITERATIONS = {"figure1": 80_000, "figure4": 20_000, "figure5": 20_000}
_QUICK_ITERATIONS = {"figure1": 2_000, "figure4": 300, "figure5": 300}

_TABLE_HEADER = ["network", "method", "average: 1e-3", "1e-6", "growth", "last: 1e-3", "1e-6"]
_TABLE_ERRORS = (1e-3, 1e-6)
_NOT_REACHED = "-"
_CSV_HEADER = ["figure", "n", "ratio", "d", "method", "iterate", "iteration", "exchanges", "error"]
_FIT_ERRORS_BELOW = 0.05
"""This lies between the first two target errors, so that the growth exponent is fitted from 1e-2 on."""


class Trial(NamedTuple):
    """One method's run on one instance."""

    figure: str
    instance: Instance
    method: str
    """A key of `METHODS`."""
    iterations: int


Results = dict[Trial, dict[str, Curve]]
"""Each trial's errors, by the kind of iterate: "average" or "last"."""


def reproduce(out: Path, quick: bool, jobs: int) -> None:
    """Run the paper's experiments, write their figures and CSV files, and print a table of figure 1's results.

    Args:
        out: The folder to write to. It is created if it is missing.
        quick: Whether to stop each method early.
        jobs: The number of processes to run the trials in.

    Raises:
        MissingExtra: If matplotlib is not installed.
    """
    require("matplotlib")
    # This imports matplotlib, so it must wait for the check above.
    from robustagg.experiments.paper.figures import draw_errors, draw_graph

    out.mkdir(parents=True, exist_ok=True)
    trials = _plan_trials(quick)
    results = _run_trials(trials, jobs)

    for figure, instances in FIGURES.items():
        columns = {str(instance): _curves_by_method(results, instance) for instance in instances}
        draw_errors(columns, out / f"{figure}.png")
    draw_graph(_FIGURE_3_INSTANCE.graph, out / "figure3.png")
    _write_csv_files(results, out)
    _print_table(results)
    print(f"Wrote the figures, curves.csv and exchanges.csv to {out}")


def run_trial(trial: Trial) -> dict[str, Curve]:
    """Run one trial, and return the errors of its running average ("average") and of its last iterate ("last")."""
    recorder = Recorder(trial.instance, trial.iterations)
    with torch.inference_mode():
        METHODS[trial.method].run(trial.instance, recorder)
    return recorder.curves


def growth_exponent(curve: Curve) -> float | None:
    """Estimate p in iterations ∝ (1/ε)^p, where ε is the error to reach.

    This is a least-squares fit on log scales, over the target errors that the curve reached from 1e-2 on. It is None
    if there are fewer than two of those.
    """
    targets = [target for target in curve.reached if target < _FIT_ERRORS_BELOW]
    if len(targets) < 2:
        return None
    log_inverse_errors = [-math.log(target) for target in targets]
    log_iterations = [math.log(curve.reached[target]) for target in targets]
    return statistics.linear_regression(log_inverse_errors, log_iterations).slope


def _plan_trials(quick: bool) -> list[Trial]:
    iterations = _QUICK_ITERATIONS if quick else _ITERATIONS
    trials = []
    for figure, instances in FIGURES.items():
        for instance in instances:
            for method in METHODS:
                trials.append(Trial(figure, instance, method, iterations[figure]))
    return trials


def _run_trials(trials: list[Trial], jobs: int) -> Results:
    # The keys are entered first, so that the results keep the trials' order whichever finishes first.
    results: Results = {trial: {} for trial in trials}
    progress = Progress(len(trials))
    with closing(run_tasks(run_trial, trials, jobs)) as finished:
        for trial, curves in finished:
            results[trial] = curves
            progress.advance(f"{trial.instance}: {trial.method}")
    return results


def _curves_by_method(results: Results, instance: Instance) -> dict[str, dict[str, Curve]]:
    return {trial.method: curves for trial, curves in results.items() if trial.instance == instance}


def _count_exchanges(trial: Trial, iterations: int) -> int:
    return iterations * METHODS[trial.method].exchanges_per_iteration


def _write_csv_files(results: Results, out: Path) -> None:
    """Write the curves' samples to curves.csv, and the cost of reaching each target error to exchanges.csv."""
    sample_rows = []
    target_rows = []
    for trial, curves in results.items():
        instance = trial.instance
        for iterate_kind, curve in curves.items():
            labels = [trial.figure, instance.n, instance.ratio, instance.d, trial.method, iterate_kind]
            for iteration, error in curve.samples:
                sample_rows.append([*labels, iteration, _count_exchanges(trial, iteration), error])
            for target, iteration in curve.reached.items():
                target_rows.append([*labels, iteration, _count_exchanges(trial, iteration), target])
    write_csv(out / "curves.csv", _CSV_HEADER, sample_rows)
    write_csv(out / "exchanges.csv", _CSV_HEADER, target_rows)


def _print_table(results: Results) -> None:
    rows = [_TABLE_HEADER]
    for trial, curves in results.items():
        if trial.figure == "figure1":
            rows.append(_table_row(trial, curves))
    print("Exchanges to a relative error, and their growth as a power of 1/ε ('-': not reached)")
    print(align(rows))


def _table_row(trial: Trial, curves: dict[str, Curve]) -> list[str]:
    return [
        f"n = {trial.instance.n}",
        trial.method,
        *_exchange_cells(trial, curves["average"]),
        _growth_cell(curves["average"]),
        *_exchange_cells(trial, curves["last"]),
    ]


def _exchange_cells(trial: Trial, curve: Curve) -> list[str]:
    cells = []
    for target in _TABLE_ERRORS:
        if target in curve.reached:
            exchanges = _count_exchanges(trial, curve.reached[target])
            cells.append(f"{exchanges:,}")
        else:
            cells.append(_NOT_REACHED)
    return cells


def _growth_cell(curve: Curve) -> str:
    exponent = growth_exponent(curve)
    if exponent is None:
        return _NOT_REACHED
    return f"{exponent:.2f}"
