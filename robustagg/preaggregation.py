"""Steps before the median. Each looks at a small point set and answers with a matrix that mixes it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from robustagg.errors import TooFewUpdates, check_integer, quote
from robustagg.solver.cloud import row_norms


class PreAggregation(ABC):
    """A linear map of the updates that their distances determine, so it costs no pass over them."""

    @abstractmethod
    def _mix(self, points: Tensor, origin: Tensor, weights: Tensor, rejected: int) -> tuple[Tensor, Tensor]:
        """A square matrix that maps the points' offsets from the origin to new ones, and the new weights."""


@dataclass(frozen=True)
class _ForFaulty(PreAggregation):
    f: int

    def __post_init__(self) -> None:
        check_integer("f", self.f, 0)

    def _remaining(self, count: int, rejected: int) -> int:
        """How many of the `count` points may still be faulty. Clients without weight can make f too many for them."""
        return min(max(self.f - rejected, 0), (count - 1) // 2)


@dataclass(frozen=True)
class AdaptiveClipping(_ForFaulty):
    """Shorten the ⌊2f(n − f)/n⌋ longest updates to the length of the next, measuring from `origin`.

    There is no threshold to tune. Give `origin` when the updates are whole models; the strategies do.
    """

    def _mix(self, points: Tensor, origin: Tensor, weights: Tensor, rejected: int) -> tuple[Tensor, Tensor]:
        count = len(points)
        f = self._remaining(count, rejected)
        norms = row_norms(points - origin)
        limit = norms.kthvalue(count - 2 * f * (count - f) // count).values
        return torch.diag(torch.where(norms > limit, limit / norms, 1)), weights


@dataclass(frozen=True)
class NearestNeighborMixing(_ForFaulty):
    """Replace each update by the weighted mean of its n − f nearest, itself included.

    Put `AdaptiveClipping(f)` first: on very unequal data, mixing alone can do worse than no step at all.
    """

    def _mix(self, points: Tensor, origin: Tensor, weights: Tensor, rejected: int) -> tuple[Tensor, Tensor]:
        kept = len(points) - self._remaining(len(points), rejected)
        # Each row's own square is left out: it changes no ranking, and a far point's would drown the rest.
        ranking = torch.addmm(points.square().sum(1), points, points.T, alpha=-2).fill_diagonal_(-torch.inf)
        nearest = ranking.topk(kept, largest=False, sorted=False).indices
        return _weighted_means(torch.zeros_like(ranking).scatter_(1, nearest, 1), weights), weights


@dataclass(frozen=True)
class SpectralFiltering(_ForFaulty):
    """Lower the weights of updates that stand out together along the top principal direction (the CAF filter).

    It catches colluders who stay within the honest spread, where distances alone cannot. Clients whose weight falls
    to 0 count against f in later steps. Put `AdaptiveClipping(f)` first, or honest clients with rare data go first.
    """

    def _mix(self, points: Tensor, origin: Tensor, weights: Tensor, rejected: int) -> tuple[Tensor, Tensor]:
        shares = spectral_shares(points, self._remaining(len(points), rejected))
        return torch.diag(torch.ones_like(weights)), weights * shares


@dataclass(frozen=True)
class Bucketing(PreAggregation):
    """Shuffle the updates and average them in groups of `size`. It tolerates f < ⌈n/size⌉/2 faulty clients.

    Every call draws a new shuffle from `generator`. The default one is this step's own, seeded with 0, so keep one
    step for a whole run.
    """

    size: int
    generator: torch.Generator = field(default_factory=lambda: torch.Generator().manual_seed(0), repr=False)

    def __post_init__(self) -> None:
        check_integer("size", self.size, 1)
        if not isinstance(self.generator, torch.Generator):
            raise TypeError(f"generator must be a torch.Generator, got {quote(self.generator)}")

    def _mix(self, points: Tensor, origin: Tensor, weights: Tensor, rejected: int) -> tuple[Tensor, Tensor]:
        places = torch.randperm(len(points), generator=self.generator, device=self.generator.device).cpu().argsort()
        together = (places // self.size == places[:, None] // self.size).double()
        # The first of each bucket holds it, so that it has a place on a peer graph.
        return _weighted_means(together, weights), (together @ weights / together.sum(1)) * (places % self.size == 0)


def mixing_matrix(
    steps: Sequence[PreAggregation], points: Tensor, weights: Tensor, total: int, rejected: int
) -> tuple[Tensor, Tensor]:
    """Apply the steps to n points with the origin as row n. Gives an n × (n + 1) matrix and the new weights."""
    mixing = torch.eye(len(weights), len(points), dtype=points.dtype, device=points.device)
    weights = weights.clone()
    for step in steps:
        if isinstance(step, _ForFaulty) and 2 * step.f >= total:
            raise TooFewUpdates(f"f must be less than half of the {total} updates that reach {step}, got f={step.f}")
        active = weights.nonzero()[:, 0]
        matrix, weights[active] = step._mix(mixing[active] @ points, points[-1], weights[active], rejected)
        rows = matrix @ mixing[active]
        # What a row's coefficients lack of 1 goes to the origin. A mean lacks only rounding.
        lacking = 1 - matrix.sum(1)
        rows[:, -1] += lacking * (lacking > 1e-12)
        mixing[active] = rows
        if isinstance(step, Bucketing):
            total = -(-total // step.size)
        if isinstance(step, SpectralFiltering):
            rejected += len(active) - int(weights.count_nonzero())
    return mixing, weights / weights.sum()


def spectral_shares(points: Tensor, f: int) -> Tensor:
    """Down-weight along the top principal direction until n − 2f is left. Gives the shares that had least variance."""
    kept = points.new_ones(len(points))
    best, least = kept / len(points), torch.inf
    while kept.sum() > len(points) - 2 * f:
        shares = kept / kept.sum()
        offsets = points - shares @ points
        scaled = offsets * shares.sqrt()[:, None]
        # This n × n matrix has the covariance's spectrum.
        variances, vectors = torch.linalg.eigh(scaled @ scaled.T)
        if variances[-1] < least:
            best, least = shares, float(variances[-1])
        along = (offsets @ (vectors[:, -1] @ scaled)).abs_() * (kept > 0)
        if not along.max() > 0:
            break
        kept = kept * (1 - (along / along.max()).square_())
        # Clients that tie for the top must go together, or rounding would leave a far one a trace of weight.
        kept[kept < 1e-9] = 0
    return best


def _weighted_means(members: Tensor, weights: Tensor) -> Tensor:
    weighted = members * weights
    return weighted / weighted.sum(1, keepdim=True)
