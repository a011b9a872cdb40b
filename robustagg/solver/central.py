"""The geometric median in one place: the problem that the homotopy runs on, and its schedule."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from robustagg.solver.cloud import FLAT, Cloud, Pull, move_towards, upper_median
from robustagg.solver.homotopy import Problem, Stage, Step, run_homotopy
from robustagg.solver.valley import lowest_along

ACCURACY = 1e-6
"""The error aimed for by default, as a share of the spread."""
_ROUNDING = 1e-14
_FIRST_SMOOTHING = 1 / 8
_LEAST_SMOOTHING = 1 / 32
_GOOD_STAGE = 0.25
_REWEIGHTINGS = 5
_MAX_STEPS = 2000


class Median(NamedTuple):
    """A solved cloud."""

    estimate: Tensor
    coefficients: Tensor
    distances: Tensor
    residual: float
    steps: int
    converged: bool
    curvature: float
    margin: float | None = None
    """If the estimate is one of the points: the weight there less the others' pull."""
    disagreement: float | None = None


def target_residual(curvature: float, tol: float | None) -> float:
    """The residual to stop at: the caller's, or one that leaves an error of about ACCURACY."""
    if tol is not None:
        return tol
    # The valley search settles the flat direction, so the residual need only settle the others.
    reach = curvature if curvature >= FLAT else FLAT * math.sqrt(curvature)
    return max(ACCURACY / 2 * reach, _ROUNDING)


def solve_central(
    cloud: Cloud, tol: float | None = None, max_steps: int | None = None, start: Tensor | None = None
) -> Median:
    """Find the median of a cloud whose coordinates are centred on an ordinary point."""
    schedule = _Schedule(cloud, tol, _MAX_STEPS if max_steps is None else max_steps, start)
    steps = sum(1 for _ in run_homotopy(schedule.first_stage(), schedule.next_stage))
    pull = schedule.pull
    curvature = schedule.cloud.curvature(pull) if schedule.curvature is None else schedule.curvature
    converged = schedule.settled if tol is None else pull.residual <= tol
    margin = pull.held - pull.strength if pull.held else None
    estimate, coefficients = pull.estimate + schedule.shift, cloud.coefficients(pull)
    return Median(estimate, coefficients, pull.distances, pull.residual, steps, converged, curvature, margin)


class _Schedule:
    """Short stages, each anchored at the last one's average, with the smoothing halved while progress is slow."""

    def __init__(self, cloud: Cloud, tol: float | None, max_steps: int, start: Tensor | None) -> None:
        self.cloud, self.tol, self.max_steps = cloud, tol, max_steps
        self.shift: Tensor | float = 0.0
        self.curvature: float | None = None
        self.settled = self.at_midpoint = False
        self.visited: list[int] = []
        self.smoothing = _FIRST_SMOOTHING
        self.pull = cloud.pull(_starting_guess(cloud) if start is None else start)

    def first_stage(self) -> Stage | None:
        """A guess that is merely close still goes through a stage."""
        if self.pull.residual > _ROUNDING and not self.pull.held and self.max_steps:
            return self._stage(steps=0)
        return self._stage_unless_settled(steps=0, slow=False)

    def next_stage(self, _: Stage, step: Step) -> Stage | None:
        before, self.at_midpoint = self.pull, False
        move = self.cloud.flatten(before.stiffness @ step.average)
        self.pull = self.cloud.pull(before.estimate.add(move, alpha=1 / float(before.stiffness.sum())))
        return self._stage_unless_settled(step.number, slow=self.pull.residual > _GOOD_STAGE * before.residual)

    def _stage_unless_settled(self, steps: int, slow: bool) -> Stage | None:
        self.settled = self._settle(slow)
        if self.settled or steps >= self.max_steps:
            return None
        if slow:
            self.smoothing = max(self.smoothing / 2, _LEAST_SMOOTHING)
        return self._stage(steps)

    def _stage(self, steps: int) -> Stage:
        length = min(round(1.5 / math.sqrt(self.smoothing)), self.max_steps - steps)
        return _central_stage(self.cloud, self.pull, self.smoothing, length)

    def _settle(self, slow: bool) -> bool:
        """Say whether the estimate is the answer, first moving it if plain stages cannot finish the job."""
        self.curvature = None
        if not slow and not self.pull.held:
            if self.pull.residual > target_residual(1.0, self.tol):
                return False
            self.curvature = self.cloud.curvature(self.pull)
            if self.curvature >= FLAT:
                return self.pull.residual <= target_residual(self.curvature, self.tol)
        if self._nearest_point_is_median():
            self.curvature = None
            return True
        still = self._rests_in_valley()
        self.curvature = self.cloud.curvature(self.pull)
        return (still or self.curvature >= FLAT) and self.pull.residual <= target_residual(self.curvature, self.tol)

    def _nearest_point_is_median(self) -> bool:
        index = int(self.pull.distances.where(self.cloud.weights > 0, torch.inf).argmin())
        if self.visited[-1:] == [index]:
            return False
        self.visited.append(index)
        # The coordinates' zero moves there, so that a tight cluster around it keeps its digits.
        nearest = self.cloud.flatten(self.cloud.points[index].clone())
        self.shift = self.shift + nearest
        self.cloud = replace(self.cloud, points=self.cloud.points - nearest)
        at_point = self.cloud.pull(nearest * 0)
        if not at_point.held or at_point.residual > _ROUNDING or self.visited.count(index) > 1:
            self.pull = self.cloud.pull(self.pull.estimate - nearest)
            return False
        self.pull = at_point
        # Without a margin it may be one end of a tie, whose midpoint is the answer.
        if _is_pinned(at_point) or self._descend_valley():
            self.pull = at_point
            return True
        return False

    def _rests_in_valley(self) -> bool:
        """Search the valley, and say whether another search would be futile."""
        # Barely collinear points may not look so from their midpoint, and the search would go to and fro.
        if self.at_midpoint or self._descend_valley() or _is_pinned(self.pull):
            return True
        # From a point that just balances the others, search again: a stage would leap to them and be led back.
        return (bool(self.pull.held) and self._descend_valley()) or self.at_midpoint

    def _descend_valley(self) -> bool:
        """Move to the bottom of the flattest direction, and say whether the estimate was as good as there."""
        pull = self.pull
        direction = pull.force / pull.strength if pull.held and pull.strength else self.cloud.flattest_direction(pull)
        distance, collinear = lowest_along(pull.offsets, self.cloud.weights, self.cloud.flatten(direction))
        self.pull = self.cloud.pull(pull.estimate.add(direction, alpha=distance))
        self.at_midpoint = collinear and not self.pull.held and self.pull.residual <= _ROUNDING
        return abs(distance) <= max(self.tol or 0, ACCURACY / 10) * self.cloud.spread(self.pull)


def _is_pinned(pull: Pull) -> bool:
    """Whether the estimate is on a point that outweighs the others' pull."""
    return pull.strength < pull.held - _ROUNDING


def _starting_guess(cloud: Cloud) -> Tensor:
    """A mean in which far points count for little, reweighted a few times. NumPy's small calls cost less."""
    points, weights = cloud.points.numpy(), cloud.weights.numpy()
    guess, floor, free = np.zeros(points.shape[1]), 0.0, slice(-1 if cloud.raised else None)
    for _ in range(1 + _REWEIGHTINGS):
        offsets = points - guess
        distances = np.sqrt(np.einsum("ij,ij->i", offsets, offsets))
        shares = weights / np.maximum(distances, floor or upper_median(distances, weights) or 1e-300)
        guess[free], floor = (shares / shares.sum() @ points)[free], 1e-300
    return torch.from_numpy(guess)


def _central_stage(cloud: Cloud, pull: Pull, smoothing: float, length: int) -> Stage:
    """Give each point its own copy x_i of the median, measured from the estimate, and require them to agree.

    Copy i is smoothed in proportion to its stiffness. In that metric A is the projection off the weighted mean, so
    it is its own adjoint and has norm 1, and far and near points are equally easy.
    """
    total_stiffness = float(pull.stiffness.sum())
    shares = pull.stiffness / total_stiffness
    reach = pull.distances[:, None] / smoothing
    problem = Problem(
        prox=lambda start, _: move_towards(start, pull.offsets, reach),
        violation=lambda copies: copies - cloud.flatten(shares @ copies),
        adjoint=lambda multiplier: multiplier,
        lipschitz=1.0,
    )
    # Each point's own pull, less its share of the imbalance, is the exact multiplier at the median.
    multiplier = pull.offsets.add(pull.force, alpha=-1 / total_stiffness)
    return Stage(problem, pull.estimate.new_zeros(()), multiplier, smoothing, length)
