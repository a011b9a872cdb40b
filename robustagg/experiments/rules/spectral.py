"""Rules that look for outliers along the updates' top principal direction."""

from dataclasses import dataclass

import torch
from torch import Tensor

from robustagg.defences.filtering import spectral_shares
from robustagg.errors import check_integer
from robustagg.experiments.rules.base import Combination, RandomRule, Rule, masked_mean


@dataclass
class CAF(Rule):
    """Covariance-bound agnostic filter: averages the updates, after repeatedly lowering the weight of those that stand
    out along the direction in which they differ most.

    Each update starts with the weight 1. The filter goes on until a total of n − 2f is left, and keeps the weights that
    gave the least variance. From Allouah, Guerraoui and Stephan (2025).
    """

    def _combine(self, updates: Tensor, f: int) -> Combination:
        rows = updates.double()
        # The triangular factor of a QR factorisation holds the same points in n coordinates, and not in d.
        points = torch.linalg.qr(rows.detach().T, mode="r").R.T
        weights = spectral_shares(points, f)
        mean = weights @ rows
        return Combination(mean.to(updates.dtype), weights)


@dataclass
class DnC(RandomRule):
    """Divide and conquer: drops the f updates that stand out furthest along the direction in which the updates differ
    most, and averages the rest.

    From Shejwalkar and Houmansadr (2021).

    Args:
        columns: The number of random coordinates in which it looks for that direction.
        iterations: How often it draws coordinates and drops f updates. An update must survive every iteration.
    """

    columns: int = 10_000
    iterations: int = 1

    def _check_ranges(self) -> None:
        super()._check_ranges()
        check_integer("columns", self.columns, 1)
        check_integer("iterations", self.iterations, 1)

    def _combine(self, updates: Tensor, f: int) -> Combination:
        is_kept = torch.ones(len(updates), dtype=torch.bool, device=updates.device)
        for _ in range(self.iterations):
            scores = _outlier_scores(self._random_columns(updates, self.columns))
            is_kept[scores.topk(f).indices] = False
        return masked_mean(updates, is_kept)


def _outlier_scores(updates: Tensor) -> Tensor:
    """Return each update's distance from the mean along the top principal direction, up to a common factor."""
    rows = updates.double()
    offsets = rows - rows.mean(0)
    # The top eigenvector of the (n, n) Gram matrix holds the projections on that direction.
    eigenvectors = torch.linalg.eigh(offsets @ offsets.T).eigenvectors
    return eigenvectors[:, -1].abs()
