"""Shorten the longest updates."""

from dataclasses import dataclass

import torch
from torch import Tensor

from robustagg.defences.steps import StepForFaulty
from robustagg.solver.objective import row_norms


@dataclass(frozen=True)
class AdaptiveClipping(StepForFaulty):
    """Shorten the ⌊2f(n − f)/n⌋ longest updates to the length of the next, measuring from `origin`.

    There is no threshold to tune. Give `origin` when the updates are whole models; the strategies do.
    """

    def _mix(self, points: Tensor, origin: Tensor, weights: Tensor, rejected: int) -> tuple[Tensor, Tensor]:
        count = len(points)
        f = self._remaining(count, rejected)
        norms = row_norms(points - origin)
        limit = norms.kthvalue(count - 2 * f * (count - f) // count).values
        return torch.diag(torch.where(norms > limit, limit / norms, 1)), weights
