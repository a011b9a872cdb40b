"""Steps before the median, which the option `pre` lists: their base classes, and how they are chained.

A step never reads the updates. It is given a few coordinates for each, with the same distances between them, and
answers with a matrix that mixes them linearly. So any number of steps costs no further pass over the model.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from robustagg.errors import TooFewUpdates, check_integer

_ROUNDING = 1e-12
"""Coefficients that fall short of a sum of 1 by no more than this are those of a mean."""


class PreAggregation(ABC):
    """A step before the median: a linear map of the updates that depends only on their distances."""

    @abstractmethod
    def _mix(self, points: Tensor, origin: Tensor, weights: Tensor, rejected: int) -> tuple[Tensor, Tensor]:
        """Decide how to mix and reweigh the points. All the tensors are in float64 on the CPU.

        Args:
            points: (n, k). The updates that have weight, as the earlier steps left them. Only their distances have a
                meaning, and not their axes or their zero.
            origin: (k,). The origin in the same coordinates.
            weights: (n,). The points' weights, which are positive.
            rejected: How many clients have been left out as faulty so far.

        Returns:
            An (n, n) matrix that maps the points' offsets from the origin to their new offsets, and the (n,) new
            weights. No row of the matrix may sum to more than 1.
        """

    def _counts_after(self, total: int, rejected: int, removed: int) -> tuple[int, int]:
        """Return `total` and `rejected` for the later steps, given that this one took `removed` weights to 0.

        See `mixing_matrix` for what the two count.
        """
        return total, rejected


@dataclass(frozen=True)
class StepForFaulty(PreAggregation):
    """A step that is told to expect up to `f` faulty clients."""

    f: int

    def __post_init__(self) -> None:
        check_integer("f", self.f, 0)

    def _faulty_among(self, count: int, rejected: int) -> int:
        """Return how many of `count` points may be faulty, now that `rejected` clients have been left out."""
        still_faulty = max(self.f - rejected, 0)
        # Clients without weight are not among the points, so f may be half of them or more.
        largest_minority = (count - 1) // 2
        return min(still_faulty, largest_minority)


def mixing_matrix(
    steps: Sequence[PreAggregation], points: Tensor, weights: Tensor, total: int, rejected: int
) -> tuple[Tensor, Tensor]:
    """Apply the steps in order, and return their joint effect.

    Args:
        steps: The steps.
        points: (n + 1, k). The accepted updates, and then the origin.
        weights: (n,). The updates' weights.
        total: The number of updates in the round, the rejected ones included.
        rejected: How many of them have been left out as faulty, and so count against each step's f.

    Returns:
        An (n, n + 1) matrix whose product with `points` is the mixed updates, and their (n,) weights, which sum to 1.

    Raises:
        TooFewUpdates: If a step's f is not less than half of the updates that reach it.
    """
    origin = points[-1]
    mixing = torch.eye(len(weights), len(points), dtype=points.dtype, device=points.device)
    weights = weights.clone()
    for step in steps:
        if isinstance(step, StepForFaulty) and 2 * step.f >= total:
            raise TooFewUpdates(f"f must be less than half of the {total} updates that reach {step}, got f={step.f}")

        active = weights.nonzero()[:, 0]
        step_matrix, new_weights = step._mix(mixing[active] @ points, origin, weights[active], rejected)
        mixing[active] = _compose(step_matrix, mixing[active])
        weights[active] = new_weights

        removed = len(active) - int(weights.count_nonzero())
        total, rejected = step._counts_after(total, rejected, removed)
    return mixing, weights / weights.sum()


def _compose(step_matrix: Tensor, mixing: Tensor) -> Tensor:
    """Return the rows of `mixing` after one more step. Its last column holds the origin's coefficients."""
    rows = step_matrix @ mixing
    # The step acts on offsets from the origin, so the origin gets whatever a row's coefficients lack of 1.
    shortfalls = 1 - step_matrix.sum(1)
    rows[:, -1] += shortfalls.where(shortfalls > _ROUNDING, 0)
    return rows
