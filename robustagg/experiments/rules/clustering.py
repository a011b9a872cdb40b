"""Rules that average the largest cluster of updates, each clipped to the median norm."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from robustagg.errors import check_number
from robustagg.experiments.rules.base import Combination, RandomRule, cosine_similarities, masked_mean
from robustagg.experiments.settings import ADDED

# SignGuard keeps an update only if its norm lies between these multiples of the median norm.
_MIN_RELATIVE_NORM = 0.1
_MAX_RELATIVE_NORM = 3.0

_MAX_MEAN_SHIFT_ITERATIONS = 300


@dataclass
class FLAME(RandomRule):
    """Averages the majority of updates that point most alike, each cut to the median length, and adds a little noise.

    It clusters the updates by cosine distance. From Nguyen et al. (2022).

    Args:
        noise: The standard deviation of the Gaussian noise in each coordinate, as a multiple of the median length.
    """

    noise: float = 0.001

    def _check_ranges(self) -> None:
        super()._check_ranges()
        check_number("noise", self.noise)

    def _combine(self, updates: Tensor, f: int) -> Combination:
        norms, median_norm = _norms_and_median(updates)
        in_majority = _majority_cluster(1 - cosine_similarities(updates))
        mean, influence = masked_mean(updates, in_majority, _clipping_factors(norms, median_norm))

        noise_std = self.noise * float(median_norm.detach())
        noise = torch.randn(mean.shape, generator=self._get_generator()).to(mean)
        return Combination(mean + noise_std * noise, influence)


@dataclass
class SignGuard(RandomRule):
    """Averages the largest group of updates with like counts of positive, zero and negative coordinates. Very long and
    very short updates are left out, and the rest are cut to the median length.

    It finds the groups by mean shift, and keeps lengths from 0.1 to 3 times the median. From Xu et al. (2022), whose
    code has both `contiguous` and `drop_outliers` on.

    Args:
        share: The fraction of the coordinates on which signs are counted. They are drawn anew in each round.
        contiguous: Whether those coordinates are one random slice, and not scattered.
        drop_outliers: Whether an update that is far from every cluster is left out, and not put in the nearest.
    """

    share: float = 0.1
    contiguous: bool = field(default=False, metadata=ADDED)
    """Take the coordinates as one slice, as the authors' code does."""
    drop_outliers: bool = field(default=False, metadata=ADDED)
    """An update beyond the bandwidth of every cluster joins none, as in the authors' code."""

    def _check_ranges(self) -> None:
        super()._check_ranges()
        if not 0 < self.share <= 1:
            raise ValueError(f"share must be above 0 and at most 1, got {self.share}")

    def _combine(self, updates: Tensor, f: int) -> Combination:
        norms, median_norm = _norms_and_median(updates)
        is_long_enough = norms >= _MIN_RELATIVE_NORM * median_norm
        is_short_enough = norms <= _MAX_RELATIVE_NORM * median_norm

        features = _sign_features(self._sample_columns(updates))
        in_largest_cluster = _largest_mean_shift_cluster(features, self.drop_outliers)

        selected = is_long_enough & is_short_enough & in_largest_cluster
        return masked_mean(updates, selected, _clipping_factors(norms, median_norm))

    def _sample_columns(self, updates: Tensor) -> Tensor:
        n_columns = updates.shape[1]
        count = max(round(self.share * n_columns), 1)
        if not self.contiguous:
            return self._random_columns(updates, count)
        start = int(torch.randint(n_columns - count + 1, (), generator=self._get_generator()))
        return updates[:, start : start + count]


def _norms_and_median(updates: Tensor) -> tuple[Tensor, Tensor]:
    norms = updates.double().norm(dim=1)
    return norms, norms.quantile(0.5)


def _clipping_factors(norms: Tensor, limit: Tensor) -> Tensor:
    return torch.where(norms > limit, limit / norms, 1)


def _majority_cluster(distances: Tensor) -> Tensor:
    """Return a mask of the first cluster to hold a majority under single linkage, given the (n, n) distances.

    HDBSCAN gives the same cluster when its minimum cluster size is a majority.
    """
    from scipy.cluster.hierarchy import fcluster, linkage

    n = len(distances)
    if n == 1:
        return torch.ones(1, dtype=torch.bool, device=distances.device)
    rows, columns = torch.triu_indices(n, n, offset=1)
    condensed_distances = distances[rows, columns].detach().cpu().numpy()

    # The linkage matrix has a row for each merge, in order of distance.
    merges = linkage(condensed_distances, "single")
    merge_distances = merges[:, 2]
    cluster_sizes = merges[:, 3]
    threshold = merge_distances[cluster_sizes > n // 2][0]

    labels = torch.from_numpy(fcluster(merges, threshold, "distance"))
    in_majority = labels == labels.mode().values
    return in_majority.to(distances.device)


def _sign_features(updates: Tensor) -> Tensor:
    """Return each update's counts of positive, zero and negative values, as (n, 3) fractions of the largest count."""
    signs = updates.sign()
    counts_by_sign = [(signs == sign).sum(1) for sign in (1, 0, -1)]
    counts = torch.stack(counts_by_sign, dim=1).double()
    return counts / counts.amax(0).clamp(min=1)


def _largest_mean_shift_cluster(points: Tensor, drop_outliers: bool) -> Tensor:
    """Cluster the points by mean shift with a flat kernel, and return a mask of the largest cluster.

    scikit-learn's `MeanShift` is too slow for adaptive attacks, which call a rule many times in a round.
    """
    bandwidth = _estimate_bandwidth(points)
    centres, neighbour_counts = _shift_to_modes(points, bandwidth)
    modes = _distinct_modes(centres, neighbour_counts, bandwidth)

    distances_to_mode, labels = _distances(modes, points).min(0)
    max_distance = bandwidth if drop_outliers else torch.inf
    is_clustered = distances_to_mode <= max_distance
    largest_label = labels[is_clustered].bincount(minlength=1).argmax()
    return is_clustered & (labels == largest_label)


def _estimate_bandwidth(points: Tensor) -> Tensor:
    """Return the mean radius within which a point finds half of all points, itself included."""
    half = max(len(points) // 2, 1)
    return _distances(points, points).kthvalue(half).values.mean()


def _shift_to_modes(points: Tensor, bandwidth: Tensor) -> tuple[Tensor, Tensor]:
    """Start a centre at each point, and move it to the mean of the points within the bandwidth until all stay put.

    Returns:
        The final centres, and the number of points that each is the mean of.
    """
    centres = points
    for _ in range(_MAX_MEAN_SHIFT_ITERATIONS):
        is_neighbour = (_distances(centres, points) <= bandwidth).double()
        neighbour_counts = is_neighbour.sum(1)
        previous_centres = centres
        centres = is_neighbour @ points / neighbour_counts[:, None].clamp(min=1)
        if torch.equal(previous_centres, centres):
            break
    return centres, neighbour_counts


def _distinct_modes(centres: Tensor, neighbour_counts: Tensor, bandwidth: Tensor) -> Tensor:
    """Go through the centres from the most neighbours down, and keep each that is not near one already kept."""
    candidates = zip(neighbour_counts.tolist(), centres.tolist(), strict=True)
    modes: list[Tensor] = []
    # The centres are lists here so that their coordinates break ties in the sort.
    for _, coordinates in sorted(candidates, reverse=True):
        centre = centres.new_tensor(coordinates)
        if all((mode - centre).norm() > bandwidth for mode in modes):
            modes.append(centre)
    return torch.stack(modes)


def _distances(centres: Tensor, points: Tensor) -> Tensor:
    """Return the Euclidean distances, with a row for each centre and a column for each point."""
    return (centres[:, None] - points).norm(dim=2)
