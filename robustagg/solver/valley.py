"""The lowest point of the median's objective along one line.

Two equal clusters, or points near a line, make a long valley that first-order steps cross in a moment and then
take for ever to descend. A search along it places the next stage's anchor at the bottom.
"""

import torch
from torch import Tensor

from robustagg.solver.cloud import coordinate_median, split_along, weighted_median

_ON_THE_LINE = 1e-13
"""If all points are nearer to the line than this share of their distance, they are off it by rounding alone."""
_LEVEL = 1e-40
_BALANCED = 1e-14
_GRID = torch.linspace(0, 1, 17, dtype=torch.float64, device="cpu")
_ROUNDS = 13
_FINEST = 1e-150


def lowest_along(offsets: Tensor, weights: Tensor, direction: Tensor) -> tuple[float, bool]:
    """How far to go along a unit vector, and whether the points lie on that line. Level stretches give midpoints."""
    along, across = split_along(offsets, direction)
    off_the_line = across > _ON_THE_LINE * along.abs().clamp(min=weighted_median(along.abs(), weights))
    collinear = not weights[off_the_line].any()
    if collinear:
        return float(coordinate_median(along[:, None], weights)), True
    # Searching in asinh(t) gives every scale the same relative precision, so a far point cannot blunt the search.
    low, high = (torch.asinh(end / _FINEST).expand(2, 1) for end in along.aminmax())
    levels = along.new_tensor([[-_LEVEL], [_LEVEL]])
    for _ in range(_ROUNDS):
        grid = torch.lerp(low, high, _GRID)
        slopes = _slopes(grid[:, 1:-1].sinh() * _FINEST, along, across, weights)
        last_below = (slopes < levels).sum(1, keepdim=True)
        low, high = grid.gather(1, last_below), grid.gather(1, last_below + 1)
    ends = low.sinh() * _FINEST
    # A level stretch ends on points; taking their own coordinates makes a tie's midpoint exact.
    gap, nearest = (along - ends).abs().min(1)
    return float(torch.where(gap <= 1e-11 * ends[:, 0].abs(), along[nearest], ends[:, 0]).mean()), False


def _slopes(positions: Tensor, along: Tensor, across: Tensor, weights: Tensor) -> Tensor:
    """Σ w cos, as Σ ±w less Σ ±w (1 − |cos|), so that a tiny slope survives when the two sides balance."""
    passed = positions[..., None] - along
    sides = passed.sign()
    distances = torch.hypot(passed, across)
    shortfall = ((across / distances) * (across / (distances + passed.abs()))).nan_to_num_(0.0)
    imbalance = sides @ weights
    return imbalance * (imbalance.abs() > _BALANCED) - (sides * shortfall) @ weights
