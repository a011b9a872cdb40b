"""Each step against a direct computation in all dimensions."""

import networkx as nx
import numpy as np
import pytest
import torch

from robustagg import AdaptiveClipping, Bucketing, NearestNeighborMixing, SpectralFiltering, aggregate
from tests.support.clouds import attacked_cloud
from tests.support.oracle import as_array, exact_median, norms

pytestmark = pytest.mark.usefixtures("backend")
N, F, SEED = 17, 4, 5


def clip(points, weights, origin, f=F):
    lengths = norms(points - origin)
    limit = np.sort(lengths)[::-1][2 * f * (len(points) - f) // len(points)]
    return origin + (points - origin) * np.minimum(1, limit / lengths)[:, None], weights


def mix(points, weights, origin, f=F):
    neighbours = [np.sort(np.argsort(norms(points - point))[: len(points) - f]) for point in points]
    return np.array([np.average(points[rows], 0, weights[rows]) for rows in neighbours]), weights


def spectral(points, weights, origin):
    kept, candidates = np.ones(len(points)), []
    while kept.sum() > len(points) - 2 * F:
        offsets = points[kept > 0] - np.average(points, 0, kept)
        _, sizes, directions = np.linalg.svd(
            offsets * np.sqrt(kept[kept > 0] / kept.sum())[:, None], full_matrices=False
        )
        candidates.append((sizes[0], kept.tolist()))
        scores = (offsets @ directions[0]) ** 2
        kept[kept > 0] *= (1 - scores / scores.max()).round(12)
    kept = np.array(min(candidates)[1])
    return points[kept > 0], (weights * kept)[kept > 0]


def bucket(points, weights, origin):
    order = torch.randperm(len(points), generator=torch.Generator().manual_seed(SEED)).numpy()
    groups = [order[start : start + 2] for start in range(0, len(points), 2)]
    return np.array([np.average(points[g], 0, weights[g]) for g in groups]), np.array(
        [weights[g].mean() for g in groups]
    )


STEPS = {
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


def assert_matches(value, points, weights, origin, order, **f):
    mixed = points = as_array(points)
    for step in order:
        mixed, weights = step(mixed, weights, origin, **f)
    truth = exact_median(mixed, weights)
    assert norms(as_array(value) - truth) <= 1e-5 * np.median(norms(points - truth)) + 1e-7 * norms(truth)


@pytest.mark.parametrize("graph", [None, nx.wheel_graph])
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("minority", ["none", "1e20", "one enormous coordinate", "identical at the edge"])
@pytest.mark.parametrize("order", ORDERS, ids=lambda order: "+".join(step.__name__ for step in order))
def test_matches_the_direct_computation(order, minority, weighted, graph):
    points = torch.tensor(attacked_cloud(minority, 0, N, 300, F)).float()
    origin = points.median(0).values + 0.5
    weights = np.random.default_rng(0).uniform(0.95, 1.05, N) if weighted else np.ones(N)
    result = aggregate(points, weights, origin=origin, pre=[STEPS[step]() for step in order], graph=graph)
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
    assert_matches(result.value, points[3:], np.ones(N - 3), 0, (clip, mix), f=1)


def test_filtered_clients_count_against_f():
    points = attacked_cloud("identical at the edge", 2, N, 40, 2)
    result = aggregate(points, pre=[SpectralFiltering(F), NearestNeighborMixing(F)])
    kept, weights = spectral(points, np.ones(N), 0)
    assert len(kept) < N
    assert_matches(result.value, kept, weights, 0, (mix,), f=max(F - (N - len(kept)), 0))


def test_mixing_with_no_faulty_clients_is_fedavg():
    points, weights = attacked_cloud("none", 3), np.arange(20.0)
    value = aggregate(points, weights, pre=[NearestNeighborMixing(0)]).value
    np.testing.assert_allclose(value, np.average(points, 0, weights), atol=1e-12)


def test_bucketing_draws_anew_each_round_and_repeats_from_its_seed():
    points, step = attacked_cloud("none", 4), Bucketing(3)
    first, second, again = (aggregate(points, pre=[each]).value for each in (step, step, Bucketing(3)))
    assert not np.allclose(first, second)
    assert np.array_equal(first, again)


@pytest.mark.parametrize(
    "options", [{}, {"pre": [AdaptiveClipping(F), NearestNeighborMixing(F)]}, {"graph": nx.cycle_graph}]
)
def test_the_updates_are_read_twice(options, passes_made):
    aggregate(list(torch.randn(N, 300_000, generator=torch.Generator().manual_seed(0))), **options)
    assert passes_made == ["products", "combine"]


@pytest.mark.parametrize(
    "make", [lambda: AdaptiveClipping(-1), lambda: NearestNeighborMixing(1.5), lambda: Bucketing(0)]
)
def test_impossible_settings_are_refused(make):
    with pytest.raises((ValueError, TypeError), match=r"(f|size) must be"):
        make()
