"""The six methods of the reproduction, each with the paper's settings or with our defaults."""

import math
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from robustagg.experiments.paper import baselines
from robustagg.experiments.paper.instance import Instance, Recorder
from robustagg.options import Options
from robustagg.solver.cloud import row_norms
from robustagg.solver.general import PaperSchedule, solve
from robustagg.solver.graphs import graph_laplacian
from robustagg.solver.peers import peer_steps

_FIXED_SMOOTHING = 1e-5
_ENOUGH_FOR_OURS = 300


class Method(NamedTuple):
    run: Callable[[Instance, Recorder], None]
    exchanges: int
    """With neighbours, per iteration. Applying both A and Aᵀ takes two."""


def _homotopy(instance: Instance, record: Recorder) -> None:
    _solve(instance, record, PaperSchedule(diameter=10 * math.sqrt(instance.d), epsilon=1e-3))


def _fixed_smoothing(instance: Instance, record: Recorder) -> None:
    """A schedule of one stage, whose μ is ε₀ / 2D²."""
    diameter = 10 * math.sqrt(instance.d)
    gap = 2 * _FIXED_SMOOTHING * diameter**2
    _solve(instance, record, PaperSchedule(diameter, epsilon=gap, initial_gap=gap, stage_steps=record.iterations))


def _solve(instance: Instance, record: Recorder, schedule: PaperSchedule) -> None:
    points = instance.points

    def prox(start: Tensor, time: float) -> Tensor:
        """Lemma 4.1, with its ball of radius D around each point."""
        offsets = start - points
        distances = row_norms(offsets, keepdim=True)
        return torch.addcmul(
            points, offsets, ((distances - time).clamp_(0, schedule.diameter) / distances).nan_to_num_()
        )

    solve(
        prox,
        instance.laplacian,
        torch.zeros_like(points),
        start=points,
        schedule=schedule,
        max_steps=record.iterations,
        callback=lambda step: record(step.number, step.x, step.average),
    )


def _ours(instance: Instance, record: Recorder) -> None:
    laplacian = graph_laplacian(instance.graph, instance.n, Options().mixing)
    steps = peer_steps(instance.cloud, laplacian, instance.points.new_zeros(instance.d))
    for step in islice(steps, min(record.iterations, _ENOUGH_FOR_OURS)):
        record(step.number, step.x, step.average)


def _averaged(iterates: Callable[[Instance], Iterator[Tensor]]) -> Callable[[Instance, Recorder], None]:
    def run(instance: Instance, record: Recorder) -> None:
        average = torch.zeros_like(instance.points)
        for iteration, x in enumerate(islice(iterates(instance), record.iterations), 1):
            record(iteration, x, average.lerp_(x, 1 / iteration))

    return run


METHODS = {
    "Ours, defaults": Method(_ours, 1),
    "Homotopy, paper's settings": Method(_homotopy, 2),
    "Fixed smoothing": Method(_fixed_smoothing, 2),
    "P-EXTRA": Method(_averaged(lambda i: baselines.p_extra(i.points, i.laplacian, 5.0 if i.n <= 20 else 20.0)), 1),
    "Jacobi-proximal ADMM": Method(_averaged(lambda i: baselines.jacobi_admm(i.points, i.laplacian)), 2),
    "DSM": Method(_averaged(lambda i: baselines.subgradient(i.points, i.laplacian)), 1),
}
