"""The geometric median on an emulated peer graph: each node sees its own point and its neighbours' estimates.

The constraint is A^½ x = 0 with A = I − W. Keeping ν = A^½ λ in place of λ makes a step one exchange, where the
paper's Ax = 0 takes two and squares the condition number.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from robustagg.solver.central import ACCURACY, Median
from robustagg.solver.cloud import Cloud, move_towards, row_norms, weighted_median
from robustagg.solver.homotopy import Problem, Stage, Step, run_homotopy

# Found by search on the paper's networks, among the values at which every linearised mode is stable.
_SMOOTHING = 0.2
_LEAST_USUAL_SMOOTHING = 0.8
_OVERSTEP = 1.3
_STAGE_MOMENTUM = 0.5
_STEP_MOMENTUM = 2.0

_FASTEST_SHRINK = 2
_WINDOW = 15
_MAX_STEPS = 30_000
_TIE = 1e-12
_FINEST = 1e-13
"""Lengths below this share of the distance from the origin are rounding, as when most peers hold one point."""


class Network:
    """The problem on one graph. Everything here is local, given the scalars that a stage is made from."""

    def __init__(self, cloud: Cloud, laplacian: Tensor) -> None:
        # Smoothing each node in proportion to its degree evens out hubs and leaves.
        degrees = laplacian.diagonal() if len(laplacian) > 1 else laplacian.new_ones(1)
        metric = (degrees / degrees.mean())[:, None]
        spectrum = torch.linalg.eigvalsh(laplacian / (metric * metric.T).sqrt()).tolist()
        largest, second = (spectrum[-1], spectrum[1]) if len(spectrum) > 1 else (1.0, 1.0)
        self.condition = largest / second
        exchange, strength = laplacian / metric, cloud.weights[:, None] * len(metric) / metric
        self.problem = Problem(
            prox=lambda start, time: move_towards(start, cloud.points, strength * time),
            violation=lambda estimates: exchange @ estimates,
            adjoint=lambda multiplier: multiplier,
            lipschitz=largest / _OVERSTEP,
        )

    def first_stage(self, origin: Tensor, smoothing: float, length: int) -> Stage:
        return Stage(self.problem, origin, origin.new_zeros(()), smoothing, length)

    def next_stage(self, stage: Stage, step: Step, smoothing: float, length: int) -> Stage:
        """Anchor at the last iterate, and carry the multiplier's motion across the restart."""
        multiplier = torch.lerp(step.multiplier, stage.multiplier, -_STAGE_MOMENTUM)
        multiplier.add_(step.violation, alpha=_STEP_MOMENTUM * stage.smoothing / self.problem.lipschitz)
        return Stage(self.problem, step.x, multiplier, smoothing, length)


class Schedule:
    """The scalars that the peers agree on between stages: a typical distance, and the smoothing in its units."""

    def __init__(self, cloud: Cloud, network: Network, origin: Tensor) -> None:
        self.cloud, self.network = cloud, network
        self.first_radius = self.radius = cloud.spread(cloud.pull(origin))
        self.usual = self.relative = max(_LEAST_USUAL_SMOOTHING, _SMOOTHING * math.sqrt(network.condition))
        self.window = round(_WINDOW * self.usual)
        self.stages = 0
        self.drift = self.discord = 0.0
        self.unrest = math.inf

    def scalars(self) -> tuple[float, int]:
        return self.relative / self.radius, max(2, round(1.5 * math.sqrt(self.usual / self.relative)))

    def update(self, stage: Stage, step: Step) -> None:
        discord = row_norms(step.violation)
        # Nodes that land on their own points would otherwise drive the radius to zero and stall the run.
        typical = weighted_median(row_norms(self.cloud.points - step.x) + discord, self.cloud.weights)
        self.radius = max(min(typical, self.radius), self.radius / _FASTEST_SHRINK, self.first_radius * _FINEST)
        self.drift += float(row_norms(step.x - stage.anchor).mean())
        self.discord += float(discord.mean())
        self.stages += 1
        if self.stages % self.window == 0:
            self._rebalance()

    def _rebalance(self) -> None:
        """If progress is slow: smooth less while the peers drift along together, and more while they disagree."""
        unrest = self.drift + self.discord
        if unrest > self.unrest / 2:
            if self.drift > 10 * self.discord:
                self.relative = max(self.relative / 2, 1e-7)
            elif self.discord > self.drift:
                self.relative = min(self.relative * 2, 1e4)
        self.unrest, self.drift, self.discord = unrest, 0.0, 0.0


def peer_steps(cloud: Cloud, laplacian: Tensor, origin: Tensor) -> Iterator[Step]:
    """One step per exchange, without end. Peers start from `origin`, since a faulty node's own point may be far."""
    network = Network(cloud, laplacian)
    schedule = Schedule(cloud, network, origin)

    def next_stage(stage: Stage, step: Step) -> Stage:
        schedule.update(stage, step)
        return network.next_stage(stage, step, *schedule.scalars())

    return run_homotopy(network.first_stage(origin, *schedule.scalars()), next_stage)


def solve_on_graph(cloud: Cloud, laplacian: Tensor, origin: Tensor, tol: float | None, max_steps: int | None) -> Median:
    """The peers' mean estimate, as it is, once they agree and its residual is small."""
    first_radius = cloud.spread(cloud.pull(origin))
    if first_radius == 0:
        return _assess(cloud, origin, 0.0, 0, tol, 0.0)
    floor = first_radius * _FINEST / ACCURACY
    for step in peer_steps(cloud, laplacian, origin):
        estimate = step.x.mean(0)
        disagreement = float(row_norms(step.x - estimate).max())
        scale = max(weighted_median(row_norms(cloud.points - estimate), cloud.weights), floor)
        allowed = scale * (ACCURACY / 2 if tol is None else tol)
        last = step.number == (max_steps or _MAX_STEPS)
        if disagreement <= allowed or last:
            median = _assess(cloud, estimate, disagreement, step.number, tol, allowed)
            if median.converged or last:
                break
    return median


def _assess(
    cloud: Cloud, estimate: Tensor, disagreement: float, steps: int, tol: float | None, radius: float
) -> Median:
    # A mean of estimates never lies exactly on a point, so those within the accuracy asked for count as reached.
    pull = cloud.pull(estimate, radius)
    curvature = cloud.curvature(pull) if pull.residual <= ACCURACY else 1.0
    if tol is None:
        tol = ACCURACY / 2 * curvature if curvature > _TIE else 1e-9
    converged = pull.residual <= tol and disagreement <= radius
    coefficients = cloud.coefficients(pull)
    return Median(
        estimate, coefficients, pull.distances, pull.residual, steps, converged, curvature, None, disagreement
    )
