"""The streaming route: the geometric median of many clients, without their n × n Gram matrix.

The median is solved within a subspace through the centre, in which each client is known by its coordinates and by its
*height*: its distance from the subspace. The subspace starts as the centre alone. Each iteration computes the gradient
in all dimensions, and adds the direction in which that leaves the subspace.

An iteration costs two passes, one for the gradient and one for the new coordinates, so the work is linear in the number
of clients. In float64 the heights are measured directly, so this route also resolves valleys that are too flat for a
Gram matrix.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from robustagg.geometry.measurement import Measurement
from robustagg.passes import WORST_ROUNDING, Passes
from robustagg.solver.central import Median, solve_central, target_residual
from robustagg.solver.objective import WeightedPoints, row_norms

MOST_DIRECTIONS = 60
"""The subspace grows to no more dimensions than this, since each one takes as much memory as a float64 model."""
_TOO_FLAT_FOR_FLOAT32 = 1e-3
_MUCH_NEARER = 1e-2
"""A client makes a far better centre if its distance from the median is less than this share of the centre's."""
_DEFAULT_SLACK = 3
"""By default the gradient outside the subspace may be this many times the residual that is aimed for within it.

The result is the reweighted mean, which is one step further on than the estimate at which the gradient was taken.
"""


class _Gradient(NamedTuple):
    """The objective's gradient in all dimensions, at the median within the subspace.

    Attributes:
        norm: The norm of the gradient, without the clients that coincide with the median.
        outside: The norm of its part outside the subspace.
        coincident_weight: The total weight of the clients that coincide with the median.
        weiszfeld_shares: (rows,). The other clients' weights over their distances, scaled to sum to 1.
        rounding: The usual rounding error of the norms.
    """

    norm: float
    outside: float
    coincident_weight: float
    weiszfeld_shares: Tensor
    rounding: float


def solve_streaming(passes: Passes, measurement: Measurement, tol: float | None, max_steps: int | None) -> Median:
    """Find the geometric median from a measurement that has only the rows' lengths.

    Args:
        passes: The passes over the updates.
        measurement: The rows' lengths and weights.
        tol: The residual to stop at. By default it follows from the curvature.
        max_steps: The most homotopy steps to take, over all the subspaces.

    Returns:
        The median. It may not have converged, in which case `review_median` looks for a better plan.
    """
    # The parts of the gradient within the subspace and outside it get half of the tolerance each.
    half_tol = None if tol is None else tol / 2
    point_scales = measurement.point_scales
    coordinates = measurement.lengths.new_empty(len(measurement.lengths), 0)
    heights = measurement.lengths
    steps = 0
    start = None
    while True:
        points = torch.column_stack([coordinates * point_scales[:, None], heights])
        steps_left = None if max_steps is None else max_steps - steps
        median = solve_central(WeightedPoints(points, measurement.weights, raised=True), half_tol, steps_left, start)
        steps += median.steps

        directions = coordinates.shape[1]
        gradient = _probe_gradient(passes, measurement, median, afresh=directions == 0)
        is_complete = _needs_no_more_directions(gradient, median, half_tol)
        if is_complete or steps == max_steps or _should_give_up(median, measurement, directions):
            break

        coordinates, scaled_heights = _add_direction(passes, measurement, coordinates)
        heights = scaled_heights * point_scales
        # Leaving a client's point would take a line search, which costs more than a fresh guess.
        start = None
        if not gradient.coincident_weight:
            start = torch.nn.functional.pad(median.estimate, (0, 1))

    residual = max(gradient.norm - gradient.coincident_weight, 0.0)
    converged = is_complete and median.converged
    if tol is not None:
        converged = residual <= tol
    median = median._replace(residual=residual, steps=steps, converged=converged)
    if gradient.coincident_weight:
        return median._replace(margin=gradient.coincident_weight - gradient.norm)
    return median._replace(margin=None, coefficients=gradient.weiszfeld_shares)


def _probe_gradient(passes: Passes, measurement: Measurement, median: Median, afresh: bool) -> _Gradient:
    """Compute the gradient at the median in one pass, by probing the reweighted mean of the points."""
    weiszfeld_weights = (measurement.weights / median.distances).nan_to_num_(nan=0.0, posinf=0.0)
    total = float(weiszfeld_weights.sum()) or 1.0
    shares = weiszfeld_weights / total
    # The gradient is total × (median − reweighted mean), and the median lies in the subspace.
    outside = total * passes.probe(measurement.plan, shares * measurement.point_scales, afresh)

    coincident_weight = float(measurement.weights[median.distances == 0].sum())
    within = median.residual
    if median.margin is not None:
        within = coincident_weight - median.margin

    epsilon = torch.finfo(measurement.plan.dtype).eps
    return _Gradient(
        norm=math.hypot(within, outside),
        outside=outside,
        coincident_weight=coincident_weight,
        weiszfeld_shares=shares,
        rounding=epsilon * float(weiszfeld_weights @ measurement.lengths),
    )


def _needs_no_more_directions(gradient: _Gradient, median: Median, tol: float | None) -> bool:
    allowed = tol
    if allowed is None:
        allowed = _DEFAULT_SLACK * target_residual(median.curvature, None)
    if gradient.outside <= max(allowed, gradient.rounding):
        return True
    # A client's own point is the median if its weight clearly outweighs the gradient. If the two only balance, the
    # point may be one end of a tie, whose midpoint lies along the gradient.
    return gradient.norm < gradient.coincident_weight - WORST_ROUNDING * gradient.rounding


def _should_give_up(median: Median, measurement: Measurement, directions: int) -> bool:
    """Return whether the search is out of directions, needs float64, or is nearing a far better centre."""
    if directions >= MOST_DIRECTIONS:
        return True
    is_flat = median.margin is None and median.curvature < _TOO_FLAT_FOR_FLOAT32
    if is_flat and measurement.plan.dtype == torch.float32:
        return True
    from_centre = float(median.distances[measurement.plan.centre])
    from_nearest = float(median.distances[measurement.weights > 0].min())
    return from_nearest < _MUCH_NEARER * from_centre


def _add_direction(passes: Passes, measurement: Measurement, coordinates: Tensor) -> tuple[Tensor, Tensor]:
    """Add the last probe's direction to the subspace, and return the scaled rows' new coordinates and heights."""
    coordinates, squared_heights = passes.extend(measurement.plan, coordinates)
    if squared_heights is None:
        # In float32 the pass does not measure them, so they come from Pythagoras' theorem.
        squared_heights = measurement.row_norms.square() - row_norms(coordinates).square()
        squared_heights.clamp_(min=0)
    return coordinates, squared_heights.sqrt_()
