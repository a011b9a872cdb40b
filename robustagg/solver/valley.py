"""A line search on the geometric median's objective.

Two equal clusters, or points near a line, make a long, nearly flat valley. First-order steps reach its floor at once,
but take very long to travel along it. A search along the valley places the next stage's anchor at its lowest point.
"""

import torch
from torch import Tensor

from robustagg.solver.medians import coordinate_median, weighted_median
from robustagg.solver.objective import split_along

_ON_THE_LINE = 1e-13
"""If all points are nearer to the line than this share of their distance, they are off it by rounding alone."""
_LEVEL_SLOPE = 1e-40
"""The objective counts as level where its slope is smaller than this."""
_BALANCED = 1e-14
"""The weights on the two sides of a position count as equal if they differ by no more than this."""
_SNAP_TO_POINT = 1e-11
"""An end of the minimum moves onto a point if their coordinates differ by no more than this share."""
_GRID = torch.linspace(0, 1, 17, dtype=torch.float64, device="cpu")
_REFINEMENTS = 13
"""Each narrows a bracket to one of the grid's 16 cells, so together they give float64's 52 bits."""
_FINEST_SCALE = 1e-150
"""The search is logarithmic in positions larger than this, and linear in smaller ones."""


def line_search(offsets: Tensor, weights: Tensor, direction: Tensor) -> tuple[float, bool]:
    """Minimise the objective along a line through the current estimate.

    Args:
        offsets: (n, d). Each point minus the estimate.
        weights: (n,). The points' weights.
        direction: (d,). A unit vector along the line.

    Returns:
        The signed distance to the minimum, and whether all the weighted points lie on the line. If the minimum is a
        level stretch, the distance is that to its midpoint.
    """
    along, across = split_along(offsets, direction)
    scales = along.abs().clamp(min=weighted_median(along.abs(), weights))
    off_the_line = across > _ON_THE_LINE * scales
    if not weights[off_the_line].any():
        # On a line, the geometric median is the ordinary median.
        return float(coordinate_median(along[:, None], weights)), True

    ends = _ends_of_minimum(along, across, weights)
    # A level stretch ends on points. Taking their own coordinates makes a tie's midpoint exact.
    gaps, nearest = (along - ends).abs().min(1)
    on_a_point = gaps <= _SNAP_TO_POINT * ends[:, 0].abs()
    exact_ends = torch.where(on_a_point, along[nearest], ends[:, 0])
    return float(exact_ends.mean()), False


def _ends_of_minimum(along: Tensor, across: Tensor, weights: Tensor) -> Tensor:
    """Return (2, 1) positions on the line: where the objective stops falling, and where it starts to rise.

    Both are bracketed at once, one in each row. The brackets are kept in asinh(position / _FINEST_SCALE), which gives
    every scale the same relative precision, so that a far point cannot blunt the search.
    """
    first_point, last_point = along.aminmax()
    low = torch.asinh(first_point / _FINEST_SCALE).expand(2, 1)
    high = torch.asinh(last_point / _FINEST_SCALE).expand(2, 1)
    target_slopes = along.new_tensor([[-_LEVEL_SLOPE], [_LEVEL_SLOPE]])

    for _ in range(_REFINEMENTS):
        grid = torch.lerp(low, high, _GRID)
        inner_positions = grid[:, 1:-1].sinh() * _FINEST_SCALE
        slopes = _slopes(inner_positions, along, across, weights)
        # The objective is convex, so the slopes ascend, and a count finds the cell in which they pass the target.
        cell = (slopes < target_slopes).sum(1, keepdim=True)
        low = grid.gather(1, cell)
        high = grid.gather(1, cell + 1)
    return low.sinh() * _FINEST_SCALE


def _slopes(positions: Tensor, along: Tensor, across: Tensor, weights: Tensor) -> Tensor:
    """Return the objective's slope at each position on the line.

    The slope is Σ w_i cos_i, where cos_i is the cosine between the line and the direction from point i. It is computed
    as Σ ±w_i − Σ ±w_i (1 − |cos_i|), so that a tiny slope survives when the weights on the two sides balance.
    """
    beyond_points = positions[..., None] - along
    signs = beyond_points.sign()
    distances = torch.hypot(beyond_points, across)

    # This form of 1 − |cos| subtracts nothing, so it keeps its digits when |cos| is nearly 1.
    sines = across / distances
    half_angle_tangents = across / (distances + beyond_points.abs())
    one_minus_cosines = (sines * half_angle_tangents).nan_to_num_(0.0)

    imbalance = signs @ weights
    unbalanced = imbalance.abs() > _BALANCED
    return imbalance * unbalanced - (signs * one_minus_cosines) @ weights
