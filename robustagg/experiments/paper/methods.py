"""The six methods that the reproduction compares, each with the paper's settings or with our defaults."""

from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from robustagg.experiments.paper import baselines
from robustagg.experiments.paper.instance import Instance, Recorder
from robustagg.options import Options
from robustagg.solver.general import PaperSchedule, solve
from robustagg.solver.graphs import graph_laplacian
from robustagg.solver.objective import row_norms
from robustagg.solver.peers import peer_steps

_MOST_ITERATIONS_FOR_OURS = 300
"""Our solver has converged by then, so it stops early."""
_HOMOTOPY_EPSILON = 1e-3
_FIXED_SMOOTHING = 1e-5
"""The smoothing parameter μ of the method that never lowers it."""
_MOST_NODES_IN_SMALL_NETWORK = 20
_P_EXTRA_STEP_IN_SMALL_NETWORK = 5.0
_P_EXTRA_STEP_IN_LARGE_NETWORK = 20.0


class Method(NamedTuple):
    """A decentralised method for the geometric median, with its cost in communication."""

    run: Callable[[Instance, Recorder], None]
    """Solves an instance, and gives every iterate to the recorder."""
    exchanges_per_iteration: int
    """How often the nodes exchange vectors with their neighbours. Applying both A and Aᵀ takes two exchanges."""


def _run_ours(instance: Instance, recorder: Recorder) -> None:
    """Run our decentralised solver with its default mixing weights, starting from zero."""
    laplacian = graph_laplacian(instance.graph, instance.n, Options().mixing)
    start = instance.points.new_zeros(instance.d)
    steps = peer_steps(instance.weighted_points, laplacian, start)
    iterations = min(recorder.iterations, _MOST_ITERATIONS_FOR_OURS)
    for step in islice(steps, iterations):
        recorder.record(step.number, step.x, step.average)


def _run_homotopy(instance: Instance, recorder: Recorder) -> None:
    """Run the paper's method, which halves the smoothing from each stage to the next."""
    schedule = PaperSchedule(instance.diameter, epsilon=_HOMOTOPY_EPSILON)
    _run_schedule(instance, recorder, schedule)


def _run_fixed_smoothing(instance: Instance, recorder: Recorder) -> None:
    """Run the paper's method for one long stage, so that the smoothing never changes."""
    # A schedule with ε = ε₀ has one stage, whose smoothing is μ = ε₀ / 2D². This solves that for ε₀.
    gap = 2 * _FIXED_SMOOTHING * instance.diameter**2
    schedule = PaperSchedule(instance.diameter, epsilon=gap, initial_gap=gap, stage_steps=recorder.iterations)
    _run_schedule(instance, recorder, schedule)


def _run_schedule(instance: Instance, recorder: Recorder, schedule: PaperSchedule) -> None:
    """Minimise Σ ‖xᵢ − pointᵢ‖ subject to Ax = 0, which says that all nodes agree."""
    points = instance.points

    def prox(start: Tensor, step_size: float) -> Tensor:
        """Apply the proximal map of the paper's Lemma 4.1, which keeps each row within D of its point."""
        offsets = start - points
        distances = row_norms(offsets, keepdim=True)
        new_distances = (distances - step_size).clamp_(0, schedule.diameter)
        scales = (new_distances / distances).nan_to_num_()  # A row that sits on its point gives 0 / 0.
        return torch.addcmul(points, offsets, scales)

    solve(
        prox,
        instance.laplacian,
        torch.zeros_like(points),
        start=points,
        schedule=schedule,
        max_steps=recorder.iterations,
        callback=lambda step: recorder.record(step.number, step.x, step.average),
    )


def _run_p_extra(instance: Instance, recorder: Recorder) -> None:
    if instance.n <= _MOST_NODES_IN_SMALL_NETWORK:
        step = _P_EXTRA_STEP_IN_SMALL_NETWORK
    else:
        step = _P_EXTRA_STEP_IN_LARGE_NETWORK
    iterates = baselines.p_extra(instance.points, instance.laplacian, step)
    _record_with_average(iterates, instance, recorder)


def _run_jacobi_admm(instance: Instance, recorder: Recorder) -> None:
    iterates = baselines.jacobi_admm(instance.points, instance.laplacian)
    _record_with_average(iterates, instance, recorder)


def _run_subgradient(instance: Instance, recorder: Recorder) -> None:
    iterates = baselines.subgradient(instance.points, instance.laplacian)
    _record_with_average(iterates, instance, recorder)


def _record_with_average(iterates: Iterator[Tensor], instance: Instance, recorder: Recorder) -> None:
    """Record a baseline's iterates with their running average, which the baselines do not keep themselves."""
    average = torch.zeros_like(instance.points)
    for iteration, iterate in enumerate(islice(iterates, recorder.iterations), start=1):
        average.lerp_(iterate, 1 / iteration)
        recorder.record(iteration, iterate, average)


METHODS = {
    "Ours, defaults": Method(_run_ours, exchanges_per_iteration=1),
    "Homotopy, paper's settings": Method(_run_homotopy, exchanges_per_iteration=2),
    "Fixed smoothing": Method(_run_fixed_smoothing, exchanges_per_iteration=2),
    "P-EXTRA": Method(_run_p_extra, exchanges_per_iteration=1),
    "Jacobi-proximal ADMM": Method(_run_jacobi_admm, exchanges_per_iteration=2),
    "DSM": Method(_run_subgradient, exchanges_per_iteration=1),
}
