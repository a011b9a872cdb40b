"""The streaming route: solve within a few directions, add the one that the full gradient points in, and repeat.

Each round costs a reweighting pass and a projection pass, so the work is linear in the number of clients. In float64
the route measures heights directly, and so it also resolves valleys that are too flat for a Gram matrix.
"""

import math

import torch

from robustagg.geometry.measurement import Measurement
from robustagg.passes import WORST_ROUNDING, Passes
from robustagg.solver.central import Median, solve_central, target_residual
from robustagg.solver.objective import WeightedPoints, row_norms

_MOST_DIRECTIONS = 60
_TOO_FLAT_FOR_FLOAT32 = 1e-3


def solve_streaming(
    passes: Passes, measurement: Measurement, asked_tol: float | None, max_steps: int | None
) -> tuple[Median, float | None]:
    """The median and, unless it is a client's point, what divides the last probe into its offset from the centre."""
    plan, stretch = measurement.plan, measurement.stretch
    rounding = torch.finfo(plan.dtype).eps
    coordinates = measurement.lengths.new_empty(len(measurement.lengths), 0)
    heights = measurement.lengths
    tol = None if asked_tol is None else asked_tol / 2
    steps = 0
    start = None
    while True:
        weighted_points = WeightedPoints(
            torch.column_stack([coordinates * stretch[:, None], heights]), measurement.weights, raised=True
        )
        budget = None if max_steps is None else max_steps - steps
        median = solve_central(weighted_points, tol, budget, start)
        steps += median.steps

        stiffness = (measurement.weights / median.distances).nan_to_num_(0.0, 0.0)
        escape = passes.probe(plan, stiffness * stretch, not coordinates.shape[1])
        held = float(measurement.weights[median.distances == 0].sum())
        within = median.residual if median.margin is None else held - median.margin
        strength = math.hypot(within, escape)

        noise = rounding * float(stiffness @ measurement.lengths)
        # By default a little more is allowed than in the subspace, since the reweighted sum is one step further on.
        allowed = 3 * target_residual(median.curvature, None) if tol is None else tol
        # A tie at the centre also has no residual, but its midpoint lies along the pull.
        done = escape <= max(allowed, noise) or strength < held - WORST_ROUNDING * noise
        if done or steps == max_steps or _should_stop(median, measurement, coordinates.shape[1]):
            break

        coordinates, squares = passes.extend(plan, coordinates)
        if squares is None:
            squares = (measurement.row_norms.square() - row_norms(coordinates).square()).clamp_(min=0)
        heights = squares.sqrt_() * stretch
        # Leaving a client's point would take a line search, which costs more than a fresh guess.
        start = None if held else torch.nn.functional.pad(median.estimate, (0, 1))

    residual = max(strength - held, 0.0)
    median = median._replace(
        residual=residual,
        steps=steps,
        converged=done and median.converged if asked_tol is None else residual <= asked_tol,
        margin=held - strength if held else None,
    )
    return median, None if held else float(stiffness.sum())


def _should_stop(median: Median, measurement: Measurement, directions: int) -> bool:
    """Out of directions, in need of float64, or closing in on a client that makes a far better centre."""
    if measurement.plan.dtype == torch.float32 and median.margin is None and median.curvature < _TOO_FLAT_FOR_FLOAT32:
        return True
    from_centre = float(median.distances[measurement.plan.centre])
    nearest = float(median.distances[measurement.weights > 0].min())
    return directions >= _MOST_DIRECTIONS or nearest < 1e-2 * from_centre
