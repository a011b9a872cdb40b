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
    "figure1": [Instance(20, 0.15), Instance(50, 0.13), Instance(100, 0.1)],
    "figure4": [Instance(100, 0.1, d) for d in (20, 50, 150, 200)],
    "figure5": [Instance(150, ratio) for ratio in (0.05, 0.15, 0.3)],
}
_ITERATIONS = {"figure1": 80_000, "figure4": 20_000, "figure5": 20_000}
_QUICK_ITERATIONS = {"figure1": 2_000, "figure4": 300, "figure5": 300}


class Trial(NamedTuple):
    figure: str
    instance: Instance
    method: str
    iterations: int


Results = dict[Trial, dict[str, Curve]]


def reproduce(out: Path, quick: bool, jobs: int) -> None:
    require("matplotlib")
    from robustagg.experiments.paper.figures import draw_errors, draw_graph

    out.mkdir(parents=True, exist_ok=True)
    lengths = _QUICK_ITERATIONS if quick else _ITERATIONS
    trials = [
        Trial(f, i, method, lengths[f]) for f, instances in FIGURES.items() for i in instances for method in METHODS
    ]
    results: Results = {trial: {} for trial in trials}
    progress = Progress(len(trials))
    with closing(run_tasks(run_trial, trials, jobs)) as finished:
        for trial, curves in finished:
            results[trial] = curves
            progress.advance(f"{trial.instance}: {trial.method}")

    for figure, instances in FIGURES.items():
        panels = {str(i): {t.method: c for t, c in results.items() if t.instance == i} for i in instances}
        draw_errors(panels, out / f"{figure}.png")
    draw_graph(Instance(20, 0.13).graph, out / "figure3.png")
    _write_data(results, out)
    header = ["network", "method", "average: 1e-3", "1e-6", "growth", "last: 1e-3", "1e-6"]
    print("Exchanges to a relative error, and their growth as a power of 1/ε ('-': not reached)")
    print(align([header, *(_table_row(trial, c) for trial, c in results.items() if trial.figure == "figure1")]))
    print(f"Wrote the figures, curves.csv and exchanges.csv to {out}")


def run_trial(trial: Trial) -> dict[str, Curve]:
    recorder = Recorder(trial.instance, trial.iterations)
    with torch.inference_mode():
        METHODS[trial.method].run(trial.instance, recorder)
    return recorder.curves


def growth_exponent(curve: Curve) -> float | None:
    """p in iterations ∝ (1/ε)^p, by least squares over the decades reached from 1e-2 on."""
    reached = {target: iteration for target, iteration in curve.reached.items() if target < 0.05}
    if len(reached) < 2:
        return None
    return statistics.linear_regression([-math.log(e) for e in reached], [math.log(t) for t in reached.values()]).slope


def _table_row(trial: Trial, curves: dict[str, Curve]) -> list[str]:
    def exchanges(kind: str) -> list[str]:
        found = [curves[kind].reached.get(target) for target in (1e-3, 1e-6)]
        return [f"{iteration * METHODS[trial.method].exchanges:,}" if iteration else "-" for iteration in found]

    growth = growth_exponent(curves["average"])
    cells = [*exchanges("average"), "-" if growth is None else f"{growth:.2f}", *exchanges("last")]
    return [f"n = {trial.instance.n}", trial.method, *cells]


def _write_data(results: Results, out: Path) -> None:
    header = ["figure", "n", "ratio", "d", "method", "iterate", "iteration", "exchanges", "error"]
    sampled, reached = [], []
    for (figure, instance, method, _), curves in results.items():
        for kind, curve in curves.items():
            names, each = [figure, instance.n, instance.ratio, instance.d, method, kind], METHODS[method].exchanges
            sampled += [[*names, iteration, iteration * each, error] for iteration, error in curve.samples]
            reached += [[*names, iteration, iteration * each, error] for error, iteration in curve.reached.items()]
    write_csv(out / "curves.csv", header, sampled)
    write_csv(out / "exchanges.csv", header, reached)
