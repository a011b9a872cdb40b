"""A step before the median that shortens the longest updates."""

from dataclasses import dataclass

import torch
from torch import Tensor

from robustagg.defences.steps import StepForFaulty
from robustagg.solver.objective import row_norms


# Released pickles name this class by its module, so it must stay in this file.
@dataclass(frozen=True)
class AdaptiveClipping(StepForFaulty):
    """Shorten the ⌊2f(n − f)/n⌋ longest of n updates to the length of the next longest. It is a step for `pre`.

    This is the adaptive robust clipping of Allouah et al. (2025), which has no threshold to tune. Lengths are measured
    from `origin`, so give that when the updates are whole models. The strategies do.

    Args:
        f: The most faulty clients to expect. It must be less than half of the updates that reach this step. Rejected
            clients count against it.

    Raises:
        TypeError: If `f` is not an integer.
        ValueError: If `f` is negative.

    Example:
        >>> import torch
        >>> from robustagg import AdaptiveClipping, geometric_median
        >>> updates = torch.tensor([[1.0], [2.0], [100.0]])
        >>> geometric_median(updates, weights=[1, 1, 5], pre=[AdaptiveClipping(f=1)])
        tensor([2.])
    """

    def _mix(self, points: Tensor, origin: Tensor, weights: Tensor, rejected: int) -> tuple[Tensor, Tensor]:
        n = len(points)
        f = self._faulty_among(n, rejected)
        clipped_count = 2 * f * (n - f) // n

        lengths = row_norms(points - origin)
        radius = lengths.kthvalue(n - clipped_count).values
        factors = torch.where(lengths > radius, radius / lengths, 1)
        return torch.diag(factors), weights
