"""The geometric median, solved with all the points in one place.

`_consensus_stage` poses the median as a constrained problem for the homotopy, and `_Schedule` chooses the stages.
First-order steps crawl in two cases, which the schedule handles between stages. If the median is one of the points,
a direct test finds it. If the objective is nearly flat in one direction, a line search descends that valley.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from robustagg.solver.homotopy import Problem, Stage, Step, run_homotopy
from robustagg.solver.medians import upper_median
from robustagg.solver.objective import FLAT_CURVATURE, Subgradient, WeightedPoints, move_towards
from robustagg.solver.valley import line_search

ACCURACY = 1e-6
"""The error aimed for by default, as a share of the spread, which is the points' median distance from the answer."""
_ROUNDING = 1e-14
"""A residual this small is rounding error."""
_FIRST_SMOOTHING = 1 / 8
_LEAST_SMOOTHING = 1 / 32
_STAGE_LENGTH_FACTOR = 1.5
"""A stage takes this many steps, divided by the square root of its smoothing."""
_SLOW_PROGRESS = 0.25
"""A stage is slow if it leaves more than this share of the residual."""
_WEISZFELD_STEPS = 5
_LEAST_DISTANCE = 1e-300
"""A floor for distances that are divided by."""
_DEFAULT_MAX_STEPS = 2000


class Median(NamedTuple):
    """The geometric median of n weighted points in d dimensions, and how well it was solved.

    Attributes:
        estimate: (d,). The median.
        coefficients: (n,). The convex combination of the points that gives the median.
        distances: (n,). Each point's distance from the median.
        residual: The norm of the smallest subgradient at the estimate.
        steps: The number of homotopy steps taken.
        converged: Whether the accuracy that was asked for was reached.
        curvature: The objective's relative curvature at the estimate. See `WeightedPoints.curvature`.
        margin: If the central solver's estimate is one of the points, the weight there minus the norm of the other
            points' gradient. Otherwise None.
        disagreement: On a peer graph, the largest distance of a node's estimate from their mean. Otherwise None.
    """

    estimate: Tensor
    coefficients: Tensor
    distances: Tensor
    residual: float
    steps: int
    converged: bool
    curvature: float
    margin: float | None = None
    disagreement: float | None = None


def target_residual(curvature: float, tol: float | None) -> float:
    """Return the residual to stop at: `tol` if it is given, or else one that leaves an error of about ACCURACY."""
    if tol is not None:
        return tol
    effective_curvature = curvature
    if curvature < FLAT_CURVATURE:
        # The line search settles the flat direction, so the residual need only settle the others.
        effective_curvature = FLAT_CURVATURE * math.sqrt(curvature)
    return max(ACCURACY / 2 * effective_curvature, _ROUNDING)


def solve_central(
    weighted_points: WeightedPoints, tol: float | None = None, max_steps: int | None = None, start: Tensor | None = None
) -> Median:
    """Find the geometric median of weighted points.

    Args:
        weighted_points: The points. The zero of their coordinates must be an ordinary point and not an outlier.
        tol: The residual to stop at. By default it follows from ACCURACY and the curvature.
        max_steps: The most homotopy steps to take. It may be 0.
        start: The first estimate. By default it is a reweighted mean.
    """
    if max_steps is None:
        max_steps = _DEFAULT_MAX_STEPS
    if start is None:
        start = _starting_guess(weighted_points)

    schedule = _Schedule(weighted_points, tol, max_steps, start)
    steps = 0
    for step in run_homotopy(schedule.first_stage(), schedule.next_stage):
        steps = step.number

    final = schedule.subgradient
    curvature = schedule.curvature
    if curvature is None:
        curvature = schedule.weighted_points.curvature(final)
    converged = schedule.settled
    if tol is not None:
        converged = final.residual <= tol
    margin = None
    if final.coincident_weight:
        margin = final.coincident_weight - final.gradient_norm

    return Median(
        estimate=final.estimate + schedule.shift,
        coefficients=weighted_points.coefficients(final),
        distances=final.distances,
        residual=final.residual,
        steps=steps,
        converged=converged,
        curvature=curvature,
        margin=margin,
    )


class _Schedule:
    """Chooses short stages, each anchored at the last one's average, and halves the smoothing while progress is slow.

    Attributes:
        weighted_points: The caller's points minus `shift`.
        shift: How far the zero of the coordinates has been moved.
        subgradient: The current estimate, in the shifted coordinates, and the subgradient there.
        curvature: The curvature at the current estimate, or None if it has not been computed.
        settled: Whether the current estimate is the answer.
        at_midpoint: Whether a line search has put the estimate midway between collinear points that tie.
        tested_points: The indices of the points that have been tested for being the median, in order.
    """

    def __init__(self, weighted_points: WeightedPoints, tol: float | None, max_steps: int, start: Tensor) -> None:
        self.weighted_points = weighted_points
        self.tol = tol
        self.max_steps = max_steps
        self.smoothing = _FIRST_SMOOTHING
        self.shift: Tensor | float = 0.0
        self.subgradient = weighted_points.subgradient(start)
        self.curvature: float | None = None
        self.settled = False
        self.at_midpoint = False
        self.tested_points: list[int] = []

    def first_stage(self) -> Stage | None:
        """Return the first stage, or None if none is needed or allowed."""
        start = self.subgradient
        # A start that is close to the answer, but not exact, still goes through a stage.
        if start.residual > _ROUNDING and not start.coincident_weight and self.max_steps:
            return self._stage(steps_taken=0)
        return self._stage_unless_settled(steps_taken=0, slow=False)

    def next_stage(self, finished: Stage, step: Step) -> Stage | None:
        """Move the estimate to the weighted mean of the copies' averages, and return the next stage or None."""
        before = self.subgradient
        self.at_midpoint = False

        weighted_sum = self.weighted_points.project_(before.weiszfeld_weights @ step.average)
        total_weight = float(before.weiszfeld_weights.sum())
        estimate = before.estimate.add(weighted_sum, alpha=1 / total_weight)
        self.subgradient = self.weighted_points.subgradient(estimate)

        slow = self.subgradient.residual > _SLOW_PROGRESS * before.residual
        return self._stage_unless_settled(step.number, slow)

    def _stage_unless_settled(self, steps_taken: int, slow: bool) -> Stage | None:
        self.settled = self._try_to_settle(slow)
        if self.settled or steps_taken >= self.max_steps:
            return None
        if slow:
            self.smoothing = max(self.smoothing / 2, _LEAST_SMOOTHING)
        return self._stage(steps_taken)

    def _stage(self, steps_taken: int) -> Stage:
        full_length = round(_STAGE_LENGTH_FACTOR / math.sqrt(self.smoothing))
        length = min(full_length, self.max_steps - steps_taken)
        return _consensus_stage(self.weighted_points, self.subgradient, self.smoothing, length)

    def _try_to_settle(self, slow: bool) -> bool:
        """Return whether the estimate is the answer, after moving it if stages alone cannot finish the job."""
        self.curvature = None
        if not slow and not self.subgradient.coincident_weight:
            # No curvature exceeds 1, so a residual that misses this target misses the true one too.
            if self.subgradient.residual > target_residual(1.0, self.tol):
                return False
            self.curvature = self.weighted_points.curvature(self.subgradient)
            if self.curvature >= FLAT_CURVATURE:
                return self.subgradient.residual <= target_residual(self.curvature, self.tol)

        # Progress is slow, or the estimate is on a point, or the objective is flat.
        if self._try_nearest_point():
            self.curvature = None
            return True

        at_valley_bottom = self._search_valley()
        self.curvature = self.weighted_points.curvature(self.subgradient)
        if at_valley_bottom or self.curvature >= FLAT_CURVATURE:
            return self.subgradient.residual <= target_residual(self.curvature, self.tol)
        return False

    def _try_nearest_point(self) -> bool:
        """Return whether the point nearest to the estimate is the median. If it is, the estimate moves onto it."""
        distances = self.subgradient.distances.where(self.weighted_points.weights > 0, torch.inf)
        index = int(distances.argmin())
        if self.tested_points and self.tested_points[-1] == index:
            return False
        tested_before = index in self.tested_points
        self.tested_points.append(index)

        # Move the zero of the coordinates to that point, so that a tight cluster around it keeps its digits.
        nearest = self.weighted_points.project_(self.weighted_points.points[index].clone())
        self.shift = self.shift + nearest
        self.weighted_points = replace(self.weighted_points, points=self.weighted_points.points - nearest)

        at_point = self.weighted_points.subgradient(nearest * 0)
        if not at_point.coincident_weight or at_point.residual > _ROUNDING or tested_before:
            # Keep the estimate where it was, in the new coordinates.
            self.subgradient = self.weighted_points.subgradient(self.subgradient.estimate - nearest)
            return False

        self.subgradient = at_point
        if _has_margin(at_point):
            return True
        # Without a margin, the point may be one end of a tie, whose midpoint is the answer.
        stayed_at_point = self._move_to_line_minimum()
        if stayed_at_point:
            self.subgradient = at_point
        return stayed_at_point

    def _search_valley(self) -> bool:
        """Move the estimate down the valley, and return whether another search would be futile."""
        # Barely collinear points may not look collinear from their midpoint, and the search would go to and fro.
        if self.at_midpoint:
            return True

        stayed = self._move_to_line_minimum()
        if stayed or _has_margin(self.subgradient):
            return True

        if self.subgradient.coincident_weight:
            # This point only just balances the others. A stage would leap to them and be led back, so search again.
            stayed = self._move_to_line_minimum()
        return stayed or self.at_midpoint

    def _move_to_line_minimum(self) -> bool:
        """Move the estimate to the lowest point along the valley, and return whether the move was negligible.

        The valley runs in the flattest direction or, if the estimate is on a point, along the other points' gradient.
        """
        before = self.subgradient
        if before.coincident_weight and before.gradient_norm:
            direction = before.negative_gradient / before.gradient_norm
        else:
            direction = self.weighted_points.flattest_direction(before)
        direction = self.weighted_points.project_(direction)

        distance, collinear = line_search(before.offsets, self.weighted_points.weights, direction)
        after = self.weighted_points.subgradient(before.estimate.add(direction, alpha=distance))
        self.subgradient = after
        self.at_midpoint = collinear and not after.coincident_weight and after.residual <= _ROUNDING

        negligible_share = max(self.tol or 0, ACCURACY / 10)
        return abs(distance) <= negligible_share * self.weighted_points.spread(after)


def _has_margin(subgradient: Subgradient) -> bool:
    """Return whether the estimate is on a point whose weight exceeds the others' gradient by more than rounding."""
    return subgradient.gradient_norm < subgradient.coincident_weight - _ROUNDING


def _starting_guess(weighted_points: WeightedPoints) -> Tensor:
    """Return a mean in which far points count for little, improved by a few of Weiszfeld's reweighting steps."""
    # NumPy's calls cost less than torch's on arrays this small.
    points = weighted_points.points.numpy()
    weights = weighted_points.weights.numpy()
    free_coordinates = slice(None)
    if weighted_points.raised:
        free_coordinates = slice(-1)

    guess = np.zeros(points.shape[1])
    for iteration in range(1 + _WEISZFELD_STEPS):
        offsets = points - guess
        distances = np.sqrt(np.einsum("ij,ij->i", offsets, offsets))
        floor = _LEAST_DISTANCE
        if iteration == 0:
            # The first guess, zero, is usually one of the points, which would otherwise take all the weight.
            floor = upper_median(distances, weights) or _LEAST_DISTANCE
        shares = weights / np.maximum(distances, floor)
        mean = shares / shares.sum() @ points
        guess[free_coordinates] = mean[free_coordinates]
    return torch.from_numpy(guess)


def _consensus_stage(weighted_points: WeightedPoints, subgradient: Subgradient, smoothing: float, length: int) -> Stage:
    """Return a stage in which each point has its own copy x_i of the median, and the copies must agree.

    The copies are measured from the current estimate, so the anchor is zero. Copy i is smoothed in proportion to its
    Weiszfeld weight. In that metric A subtracts the copies' weighted mean, which is an orthogonal projection. So A is
    its own adjoint and has norm 1, and far and near points are equally easy.
    """
    offsets = subgradient.offsets
    total_weight = float(subgradient.weiszfeld_weights.sum())
    shares = subgradient.weiszfeld_weights / total_weight
    # A proximal step is weight / μ_i, and μ_i is smoothing × weight / distance.
    step_lengths = subgradient.distances[:, None] / smoothing
    problem = Problem(
        prox=lambda start, _: move_towards(start, offsets, step_lengths),
        violation=lambda copies: copies - weighted_points.project_(shares @ copies),
        adjoint=lambda multiplier: multiplier,
        lipschitz=1.0,
    )
    # Each point's own term of the gradient, less its share of their sum, is the exact multiplier at the median.
    multiplier = offsets.add(subgradient.negative_gradient, alpha=-1 / total_weight)
    anchor = subgradient.estimate.new_zeros(())
    return Stage(problem, anchor, multiplier, smoothing, length)
