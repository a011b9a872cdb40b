"""Weighted medians and quantiles of plain numbers.

The package takes every scale from one of these, since a minority of the clients cannot inflate or shrink a median.
"""

import numpy as np
import torch
from torch import Tensor

_TIE_TOLERANCE = 1e-12
"""Sums of weights that differ by about this share count as equal, so that rounding does not decide a tie."""


def weighted_median(values: Tensor, weights: Tensor) -> float:
    """Return the `upper_median` of a vector on the CPU."""
    # On a handful of numbers, NumPy's calls cost a fifth of torch's.
    return upper_median(values.numpy(), weights.numpy())


def upper_median(values: np.ndarray, weights: np.ndarray) -> float:
    """Return the weighted median of a vector, and the upper of the two middle values if they tie.

    A median of distances is therefore positive unless more than half of the weight is at zero.
    """
    return upper_quantile(values, weights, 0.5)


def upper_quantile(values: np.ndarray, weights: np.ndarray, share: float) -> float:
    """Return the least value that has more than `share` of the total weight at or below it."""
    order = values.argsort()
    cumulative_weights = weights[order].cumsum()
    threshold = cumulative_weights[-1] * (share + _TIE_TOLERANCE)
    position = cumulative_weights.searchsorted(threshold)
    return float(values[order[position]])


def coordinate_median(values: Tensor, weights: Tensor) -> Tensor:
    """Return the weighted median of each column.

    `values` is (n, columns) and `weights` is (n,), both on the CPU. A tie between two floats gives their midpoint,
    and a tie between two integers gives the lower one.
    """
    lower, upper = _lower_and_upper_medians(values.numpy(), weights.numpy())
    if not values.is_floating_point():
        return torch.from_numpy(lower)
    with np.errstate(invalid="ignore"):
        midpoints = lower / 2 + upper / 2  # Halving comes first, since the sum could overflow.
        return torch.from_numpy(np.where(lower == upper, lower, midpoints))


def _lower_and_upper_medians(values: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if weights.min() == weights.max():
        count = len(weights)
        ordered = np.sort(values, axis=0)
        return ordered[(count - 1) // 2], ordered[count // 2]

    order = values.argsort(axis=0)
    cumulative_weights = weights[order].cumsum(0)
    half = weights.sum() / 2
    lower_positions = (cumulative_weights < half * (1 - _TIE_TOLERANCE)).sum(0)
    upper_positions = (cumulative_weights <= half * (1 + _TIE_TOLERANCE)).sum(0)

    columns = np.arange(values.shape[1])
    lower_rows = order[lower_positions, columns]
    upper_rows = order[upper_positions, columns]
    return values[lower_rows, columns], values[upper_rows, columns]
