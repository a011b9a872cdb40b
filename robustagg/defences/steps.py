"""Steps before the median. Each looks at a small point set and answers with a matrix that mixes it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from robustagg.errors import TooFewUpdates, check_integer


class PreAggregation(ABC):
    """A linear map of the updates that their distances determine, so it costs no pass over them."""

    @abstractmethod
    def _mix(self, points: Tensor, origin: Tensor, weights: Tensor, rejected: int) -> tuple[Tensor, Tensor]:
        """A square matrix that maps the points' offsets from the origin to new ones, and the new weights."""

    def _counts_after(self, total: int, rejected: int, removed: int) -> tuple[int, int]:
        """How many points later steps see, and how many count against f, once this one took `removed` weights to 0."""
        return total, rejected


@dataclass(frozen=True)
class StepForFaulty(PreAggregation):
    f: int

    def __post_init__(self) -> None:
        check_integer("f", self.f, 0)

    def _remaining(self, count: int, rejected: int) -> int:
        """How many of the `count` points may still be faulty. Clients without weight can make f too many for them."""
        return min(max(self.f - rejected, 0), (count - 1) // 2)


def mixing_matrix(
    steps: Sequence[PreAggregation], points: Tensor, weights: Tensor, total: int, rejected: int
) -> tuple[Tensor, Tensor]:
    """Apply the steps to n points with the origin as row n. Gives an n × (n + 1) matrix and the new weights."""
    mixing = torch.eye(len(weights), len(points), dtype=points.dtype, device=points.device)
    weights = weights.clone()
    for step in steps:
        if isinstance(step, StepForFaulty) and 2 * step.f >= total:
            raise TooFewUpdates(f"f must be less than half of the {total} updates that reach {step}, got f={step.f}")
        active = weights.nonzero()[:, 0]
        matrix, weights[active] = step._mix(mixing[active] @ points, points[-1], weights[active], rejected)
        rows = matrix @ mixing[active]
        # What a row's coefficients lack of 1 goes to the origin. A mean lacks only rounding.
        lacking = 1 - matrix.sum(1)
        rows[:, -1] += lacking * (lacking > 1e-12)
        mixing[active] = rows
        total, rejected = step._counts_after(total, rejected, len(active) - int(weights.count_nonzero()))
    return mixing, weights / weights.sum()


def weighted_means(members: Tensor, weights: Tensor) -> Tensor:
    weighted = members * weights
    return weighted / weighted.sum(1, keepdim=True)
