"""A step before the median that lowers the weights of updates that stand out together."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from robustagg.defences.steps import StepForFaulty

_NEGLIGIBLE_WEIGHT = 1e-9


# Released pickles name this class by its module, so it must stay in this file.
@dataclass(frozen=True)
class SpectralFiltering(StepForFaulty):
    """Lower the weights of updates that stand out along the direction of greatest variance. It is a step for `pre`.

    This is the CAF filter of Allouah, Guerraoui and Stephan (2025). It catches colluders who stay within the honest
    spread, where distances alone cannot. Each of n clients starts with a factor of 1. The filter lowers the factors
    until they sum to n − 2f or less, and multiplies the given weights by those that had the least variance on the way.

    Put `AdaptiveClipping(f)` first, or honest clients with rare data are the first to go. Clients whose weight falls to
    0 count against f in later steps.

    Args:
        f: The most faulty clients to expect. It must be less than half of the updates that reach this step. Rejected
            clients count against it.

    Raises:
        TypeError: If `f` is not an integer.
        ValueError: If `f` is negative.

    Example:
        >>> import torch
        >>> from robustagg import AdaptiveClipping, SpectralFiltering, geometric_median
        >>> median = geometric_median(torch.randn(10, 100), pre=[AdaptiveClipping(f=2), SpectralFiltering(f=2)])
    """

    def _mix(self, points: Tensor, origin: Tensor, weights: Tensor, rejected: int) -> tuple[Tensor, Tensor]:
        shares = spectral_shares(points, self._faulty_among(len(points), rejected))
        identity = torch.diag(torch.ones_like(weights))
        return identity, weights * shares

    def _counts_after(self, total: int, rejected: int, removed: int) -> tuple[int, int]:
        return total, rejected + removed


def spectral_shares(points: Tensor, f: int) -> Tensor:
    """Run the filter that `SpectralFiltering` describes on (n, d) points, and return (n,) shares that sum to 1."""
    n = len(points)
    factors = points.new_ones(n)
    best_shares = factors / n
    least_variance = math.inf
    while factors.sum() > n - 2 * f:
        shares = factors / factors.sum()
        offsets = points - shares @ points
        variance, direction = _top_principal_component(offsets, shares)
        if variance < least_variance:
            best_shares = shares
            least_variance = variance

        deviations = (offsets @ direction).abs_() * (factors > 0)
        largest_deviation = deviations.max()
        if not largest_deviation > 0:
            break
        factors = factors * (1 - (deviations / largest_deviation).square_())
        # Clients that tie for the top must go together, or rounding would leave a far one a trace of weight.
        factors[factors < _NEGLIGIBLE_WEIGHT] = 0
    return best_shares


def _top_principal_component(offsets: Tensor, shares: Tensor) -> tuple[float, Tensor]:
    """Return the greatest weighted variance of centred points, and a vector of any length in that direction."""
    scaled = offsets * shares.sqrt()[:, None]
    # This n × n matrix has the same nonzero eigenvalues as the d × d covariance.
    variances, eigenvectors = torch.linalg.eigh(scaled @ scaled.T)
    return float(variances[-1]), eigenvectors[:, -1] @ scaled
