"""The streaming route: solve within a few directions, add the one that the full gradient points in, and repeat.

Each round costs a reweighting pass and a projection pass, so the work is linear in the number of clients. In float64
the route measures heights directly, and so it also resolves valleys that are too flat for a Gram matrix.
"""

import math

import torch
from torch import Tensor

from robustagg.decision.frame import Frame
from robustagg.decision.outcome import Decision
from robustagg.options import Options
from robustagg.solver.central import Median, solve_central, target_residual
from robustagg.solver.cloud import Cloud, row_norms
from robustagg.updates.differences import WORST_ROUNDING

_MOST_DIRECTIONS = 60
_TOO_FLAT_FOR_FLOAT32 = 1e-3


def decide_streaming(frame: Frame, options: Options) -> Decision:
    differences, stretch = frame.differences, frame.stretch
    shards = differences.columns.shards
    rounding = torch.finfo(differences.dtype).eps
    basis = torch.empty(0, differences.columns.width, dtype=torch.float64, device=differences.columns.device)
    coordinates = frame.lengths.new_empty(len(frame.lengths), 0)
    heights = frame.lengths
    tol = None if options.tol is None else options.tol / 2
    steps = 0
    start = None
    while True:
        cloud = Cloud(torch.column_stack([coordinates * stretch[:, None], heights]), frame.weights, raised=True)
        budget = None if options.max_steps is None else options.max_steps - steps
        median = shards.lead(lambda: solve_central(cloud, tol, budget, start))  # noqa: B023
        steps += median.steps

        stiffness = (frame.weights / median.distances).nan_to_num_(0.0, 0.0)
        pull = differences.weighted_sum(stiffness * stretch)
        outside = _outside_span(pull, basis, frame)
        escape = math.sqrt(shards.sum(outside.square().sum()))
        held = float(frame.weights[median.distances == 0].sum())
        within = median.residual if median.margin is None else held - median.margin
        strength = math.hypot(within, escape)

        noise = rounding * float(stiffness @ frame.lengths)
        # By default a little more is allowed than in the subspace, since the reweighted sum is one step further on.
        allowed = 3 * target_residual(median.curvature, None) if tol is None else tol
        # A tie at the centre also has no residual, but its midpoint lies along the pull.
        done = escape <= max(allowed, noise) or strength < held - WORST_ROUNDING * noise
        if shards.lead(lambda: done or _should_stop(median, frame, len(basis), steps, options)):  # noqa: B023
            break

        basis = torch.cat([basis, outside.div_(escape)[None]])
        coordinates = torch.column_stack([coordinates, differences.project(basis[-1])])
        heights = _heights(frame, basis, coordinates) * stretch
        # Leaving a client's point would take a line search, which costs more than a fresh guess.
        start = None if held else torch.nn.functional.pad(median.estimate, (0, 1))

    residual = max(strength - held, 0.0)
    median = median._replace(
        residual=residual,
        steps=steps,
        converged=done and median.converged if options.tol is None else residual <= options.tol,
        margin=held - strength if held else None,
    )
    return Decision(median, offset=None if held else pull.div_(float(stiffness.sum())))


def _should_stop(median: Median, frame: Frame, directions: int, steps: int, options: Options) -> bool:
    """Out of steps or directions, in need of float64, or closing in on a client that makes a far better centre."""
    if frame.differences.dtype == torch.float32 and median.margin is None and median.curvature < _TOO_FLAT_FOR_FLOAT32:
        return True
    from_centre = float(median.distances[frame.differences.centre])
    nearest = float(median.distances[frame.weights > 0].min())
    return directions >= _MOST_DIRECTIONS or steps == options.max_steps or nearest < 1e-2 * from_centre


def _outside_span(vector: Tensor, basis: Tensor, frame: Frame) -> Tensor:
    outside = vector.clone()
    # Twice, since what remains may be no larger than the first round's rounding.
    for _ in range(2 if len(basis) else 0):
        overlap = frame.differences.columns.shards.sum(basis @ outside).to(basis.device)
        outside.addmv_(basis.T, overlap, alpha=-1)
    return outside


def _heights(frame: Frame, basis: Tensor, coordinates: Tensor) -> Tensor:
    if frame.differences.dtype == torch.float64:
        return frame.differences.squared_heights(basis, coordinates).sqrt_()
    return (frame.row_norms.square() - row_norms(coordinates).square()).clamp_(min=0).sqrt_()
