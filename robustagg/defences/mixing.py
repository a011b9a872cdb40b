"""Steps before the median that replace updates by means of several."""

import math
from dataclasses import dataclass, field

import torch
from torch import Tensor

from robustagg.defences.steps import PreAggregation, StepForFaulty
from robustagg.errors import check_integer, quote


# Released pickles name these classes by their module, so they must stay in this file.
@dataclass(frozen=True)
class NearestNeighborMixing(StepForFaulty):
    """Replace each of n updates by the weighted mean of its n − f nearest, itself included. It is a step for `pre`.

    The method is from Allouah et al. (2023). Put `AdaptiveClipping(f)` first: on very unequal data, mixing alone can do
    worse than no step at all.

    Args:
        f: The most faulty clients to expect. It must be less than half of the updates that reach this step. Rejected
            clients count against it.

    Raises:
        TypeError: If `f` is not an integer.
        ValueError: If `f` is negative.

    Example:
        >>> import torch
        >>> from robustagg import NearestNeighborMixing, geometric_median
        >>> updates = torch.tensor([[1.0], [2.0], [100.0]])
        >>> geometric_median(updates, pre=[NearestNeighborMixing(f=1)])
        tensor([1.5000])
    """

    def _mix(self, points: Tensor, origin: Tensor, weights: Tensor, rejected: int) -> tuple[Tensor, Tensor]:
        n = len(points)
        neighbour_count = n - self._faulty_among(n, rejected)

        # Row i holds the squared distances from point i, less that point's own squared norm. The norm changes no
        # ranking, and a far point's would drown the rest.
        ranking = torch.addmm(points.square().sum(1), points, points.T, alpha=-2)
        ranking.fill_diagonal_(-torch.inf)
        neighbours = ranking.topk(neighbour_count, largest=False, sorted=False).indices
        members = torch.zeros_like(ranking).scatter_(1, neighbours, 1)
        return _averaging_matrix(members, weights), weights


@dataclass(frozen=True)
class Bucketing(PreAggregation):
    """Shuffle the updates, and average them in buckets of `size`. It is a step for `pre`.

    The method is from Karimireddy, He and Jaggi (2022). Among n clients it tolerates f < ⌈n/size⌉/2 faulty ones. The
    means are weighted, and a bucket has its members' mean weight.

    Args:
        size: The number of updates in a bucket. The last bucket may have fewer.
        generator: Every call draws a new shuffle from it. The default one is this step's own, seeded with 0, so keep
            one step for a whole run.

    Raises:
        TypeError: If `size` is not an integer, or `generator` is not a `torch.Generator`.
        ValueError: If `size` is below 1.

    Example:
        >>> import torch
        >>> from robustagg import Bucketing, geometric_median
        >>> median = geometric_median(torch.randn(10, 100), pre=[Bucketing(size=2)])
    """

    size: int
    generator: torch.Generator = field(default_factory=lambda: torch.Generator().manual_seed(0), repr=False)

    def __post_init__(self) -> None:
        check_integer("size", self.size, 1)
        if not isinstance(self.generator, torch.Generator):
            raise TypeError(f"generator must be a torch.Generator, got {quote(self.generator)}")

    def _mix(self, points: Tensor, origin: Tensor, weights: Tensor, rejected: int) -> tuple[Tensor, Tensor]:
        shuffled = torch.randperm(len(points), generator=self.generator, device=self.generator.device).cpu()
        positions = shuffled.argsort()
        buckets = positions // self.size
        members = (buckets == buckets[:, None]).double()

        # Every member gets the bucket's mean, but only the first gets its weight. So a bucket counts once, and has a
        # node of its own on a peer graph.
        mean_weights = members @ weights / members.sum(1)
        is_first = positions % self.size == 0
        return _averaging_matrix(members, weights), mean_weights.where(is_first, 0)

    def _counts_after(self, total: int, rejected: int, removed: int) -> tuple[int, int]:
        return math.ceil(total / self.size), rejected


def _averaging_matrix(members: Tensor, weights: Tensor) -> Tensor:
    """Return the (n, n) matrix whose row i takes the weighted mean of the points j for which members[i, j] is 1."""
    weighted = members * weights
    return weighted / weighted.sum(1, keepdim=True)
