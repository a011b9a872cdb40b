"""Each step before the median, against a direct computation in all dimensions."""

import networkx as nx
import numpy as np
import pytest
import torch

from robustagg import AdaptiveClipping, Bucketing, NearestNeighborMixing, SpectralFiltering, aggregate
from tests.support.clouds import attacked_cloud
from tests.support.oracle import as_array, exact_median, norms

pytestmark = pytest.mark.usefixtures("backend")
N = 17
F = 4
SEED = 5


# These four are the steps written out in NumPy. Each returns the new points and their weights.
def clip(points, weights, origin, f=F):
    n = len(points)
    lengths = norms(points - origin)
    longest_first = np.sort(lengths)[::-1]
    radius = longest_first[2 * f * (n - f) // n]
    factors = np.minimum(1, radius / lengths)
    return origin + (points - origin) * factors[:, None], weights


def mix(points, weights, origin, f=F):
    means = []
    for point in points:
        nearest_first = np.argsort(norms(points - point))
        # Sorting makes the same neighbours give exactly the same mean.
        neighbours = np.sort(nearest_first[: len(points) - f])
        means.append(np.average(points[neighbours], axis=0, weights=weights[neighbours]))
    return np.array(means), weights


def spectral(points, weights, origin):
    factors = np.ones(len(points))
    candidates = []
    while factors.sum() > len(points) - 2 * F:
        active = factors > 0
        offsets = points[active] - np.average(points, axis=0, weights=factors)
        shares = factors[active] / factors.sum()
        _, deviations, directions = np.linalg.svd(offsets * np.sqrt(shares)[:, None], full_matrices=False)
        candidates.append((deviations[0], factors.tolist()))

        scores = (offsets @ directions[0]) ** 2
        factors[active] *= (1 - scores / scores.max()).round(12)

    _, least_varying = min(candidates)
    factors = np.array(least_varying)
    active = factors > 0
    return points[active], (weights * factors)[active]


def bucket(points, weights, origin):
    order = torch.randperm(len(points), generator=torch.Generator().manual_seed(SEED)).numpy()
    means = []
    mean_weights = []
    for start in range(0, len(points), 2):
        members = order[start : start + 2]
        means.append(np.average(points[members], axis=0, weights=weights[members]))
        mean_weights.append(weights[members].mean())
    return np.array(means), np.array(mean_weights)


MAKE_STEP = {
    clip: lambda: AdaptiveClipping(F),
    spectral: lambda: SpectralFiltering(F),
    mix: lambda: NearestNeighborMixing(F),
    bucket: lambda: Bucketing(2, torch.Generator().manual_seed(SEED)),
}
ORDERS = [
    (clip,),
    (mix,),
    (bucket,),
    (clip, mix),
    (mix, clip),
    (clip, bucket),
    (bucket, clip),
    (spectral,),
    (clip, spectral),
]


def assert_matches(value, points, weights, origin, order, **settings):
    """Require `value` to be the exact median of the points after the steps in `order`, which are given `settings`."""
    points = as_array(points)
    mixed = points
    for step in order:
        mixed, weights = step(mixed, weights, origin, **settings)
    truth = exact_median(mixed, weights)
    spread = np.median(norms(points - truth))
    assert norms(as_array(value) - truth) <= 1e-5 * spread + 1e-7 * norms(truth)


@pytest.mark.parametrize("graph", [None, nx.wheel_graph])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("minority", ["none", "1e20", "one enormous coordinate", "identical at the edge"])
@pytest.mark.parametrize("order", ORDERS, ids=lambda order: "+".join(step.__name__ for step in order))
def test_matches_the_direct_computation(order, minority, weighted, graph):
    points = torch.tensor(attacked_cloud(minority, 0, N, 300, F)).float()
    origin = points.median(0).values + 0.5
    weights = np.random.default_rng(0).uniform(0.95, 1.05, N) if weighted else np.ones(N)
    steps = [MAKE_STEP[step]() for step in order]
    result = aggregate(points, weights, origin=origin, pre=steps, graph=graph)
    assert result.converged
    assert_matches(result.value, points, weights, as_array(origin), order)


def test_influence_refers_to_the_original_clients():
    points = attacked_cloud("1e20", 1, N, 40, F)
    result = aggregate(points, pre=[AdaptiveClipping(F), NearestNeighborMixing(F)])
    np.testing.assert_allclose(result.influence.numpy() @ points, result.value, atol=1e-9)
    np.testing.assert_allclose(result.distances, norms(points - result.value), rtol=1e-9)


def test_rejected_clients_count_against_f():
    points = attacked_cloud("none", 2, N, 40, F)
    points[:3] = np.nan
    result = aggregate(points, pre=[AdaptiveClipping(F), NearestNeighborMixing(F)])
    assert list(result.rejected) == [0, 1, 2]
    assert_matches(result.value, points[3:], np.ones(N - 3), origin=0, order=(clip, mix), f=F - 3)


def test_filtered_clients_count_against_f():
    points = attacked_cloud("identical at the edge", 2, N, 40, 2)
    result = aggregate(points, pre=[SpectralFiltering(F), NearestNeighborMixing(F)])
    kept, weights = spectral(points, np.ones(N), origin=0)
    removed = N - len(kept)
    assert removed > 0
    assert_matches(result.value, kept, weights, origin=0, order=(mix,), f=max(F - removed, 0))


def test_mixing_with_no_faulty_clients_is_fedavg():
    points = attacked_cloud("none", 3)
    weights = np.arange(20.0)
    value = aggregate(points, weights, pre=[NearestNeighborMixing(0)]).value
    np.testing.assert_allclose(value, np.average(points, axis=0, weights=weights), atol=1e-12)


def test_bucketing_draws_anew_each_round_and_repeats_from_its_seed():
    points = attacked_cloud("none", 4)
    step = Bucketing(3)
    first = aggregate(points, pre=[step]).value
    second = aggregate(points, pre=[step]).value
    again = aggregate(points, pre=[Bucketing(3)]).value
    assert not np.allclose(first, second)
    assert np.array_equal(first, again)


@pytest.mark.parametrize(
    "options", [{}, {"pre": [AdaptiveClipping(F), NearestNeighborMixing(F)]}, {"graph": nx.cycle_graph}]
)
def test_the_updates_are_read_twice(options, passes_made):
    points = torch.randn(N, 300_000, generator=torch.Generator().manual_seed(0))
    aggregate(list(points), **options)
    assert passes_made == ["products", "combine"]


@pytest.mark.parametrize(
    "make", [lambda: AdaptiveClipping(-1), lambda: NearestNeighborMixing(1.5), lambda: Bucketing(0)]
)
def test_impossible_settings_are_refused(make):
    with pytest.raises((ValueError, TypeError), match=r"(f|size) must be"):
        make()
