"""Rules that treat each coordinate alone."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from robustagg.experiments.rules.base import Combination, Rule, weighted_sum


@dataclass
class Mean(Rule):
    """The plain average of all updates, as in FedAvg with equal weights. It has no defence.

    From McMahan et al. (2017).
    """

    def __call__(self, updates: Tensor, f: int, weights: Tensor | None = None) -> Combination:
        """Average the updates. Unlike the other rules, it keeps those with NaN or inf.

        Args:
            updates: The (n, d) updates, with a row for each client.
            f: Ignored.
            weights: The clients' (n,) weights, of any sum. By default they are equal.

        Returns:
            The (d,) average as `value`, and the normalised weights as `influence`.
        """
        if weights is not None:
            return weighted_sum(updates, weights / weights.sum())
        n = len(updates)
        equal_weights = updates.new_full((n,), 1 / n)
        return Combination(updates.mean(0), equal_weights)


@dataclass
class CoordinateMedian(Rule):
    """Takes the middle value of each coordinate.

    For an even n it averages the two middle values. From Yin et al. (2018).
    """

    def _combine(self, updates: Tensor, f: int) -> Combination:
        n_trimmed = (len(updates) - 1) // 2
        return Combination(_trimmed_mean(updates, n_trimmed))


@dataclass
class TrimmedMean(Rule):
    """Averages each coordinate without its f lowest and f highest values.

    From Yin et al. (2018).

    Example:
        >>> TrimmedMean()(torch.tensor([[1.0], [2.0], [4.0], [90.0]]), f=1).value
        tensor([3.])
    """

    def _combine(self, updates: Tensor, f: int) -> Combination:
        return Combination(_trimmed_mean(updates, f))


def sort_columns(updates: Tensor) -> Tensor:
    """Return the (n, d) values with each column in ascending order."""
    if updates.device.type != "cpu" or updates.dtype == torch.bfloat16:
        return updates.sort(0).values
    # NumPy's vectorised sort is several times faster on many short columns.
    return torch.from_numpy(np.sort(updates.detach().numpy(), axis=0))


def _trimmed_mean(updates: Tensor, n_trimmed: int) -> Tensor:
    """Average each column without `n_trimmed` values at either end."""
    ordered = sort_columns(updates)
    return ordered[n_trimmed : len(updates) - n_trimmed].mean(0)
