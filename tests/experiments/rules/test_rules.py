"""The comparison rules against Flower's own, and against their definitions."""

import copy
from itertools import combinations

import numpy as np
import pytest
import torch
from flwr.serverapp import strategy as flower
from scipy.spatial.distance import cdist, pdist, squareform
from sklearn.cluster import HDBSCAN, MeanShift, estimate_bandwidth

from robustagg.experiments import rules
from robustagg.experiments.grid.file import CATALOGUES
from tests.support.federation import MODEL, client, flat, run, to_arrays, trained
from tests.support.oracle import norms

N = 11
F = 2
POINTS = torch.tensor(np.array([flat(trained(MODEL, number)) for number in range(N)]))


@pytest.mark.parametrize(
    ("rule", "strategy"),
    [
        (rules.Mean(), flower.FedAvg()),
        (rules.CoordinateMedian(), flower.FedMedian()),
        (rules.TrimmedMean(), flower.FedTrimmedAvg(beta=0.2)),
        (rules.Krum(), flower.Krum(num_malicious_nodes=F)),
        (rules.MultiKrum(), flower.MultiKrum(num_malicious_nodes=F, num_nodes_to_select=N - F)),
    ],
)
def test_agrees_with_flower(rule, strategy):
    np.testing.assert_allclose(rule(POINTS, F).value, flowers_answer(strategy), rtol=1e-6)


def flowers_answer(strategy):
    def parameters_only(arrays):
        return {key: array for key, array in arrays.items() if key.startswith("fc")}

    strategy.fraction_evaluate = 0.0
    clients = [client(number, arrays=parameters_only, metrics=lambda _: {"num-examples": 1}) for number in range(N)]
    result = run(strategy, clients)
    return flat(to_arrays(result.arrays))


def test_bulyan_follows_its_definition():
    remaining = list(POINTS.double().numpy())
    selected = []
    for _ in range(N - 2 * F):
        differences = np.array(remaining)[:, None] - remaining
        squared_distances = np.sort((differences**2).sum(2))
        n_neighbours = max(len(remaining) - F - 2, 1)
        scores = squared_distances[:, 1 : n_neighbours + 1].sum(1)
        selected.append(remaining.pop(scores.argmin()))

    selected = np.array(selected)
    distances_to_median = np.abs(selected - np.median(selected, axis=0))
    nearest = np.argsort(distances_to_median, axis=0)[: N - 4 * F]
    expected = np.take_along_axis(selected, nearest, 0).mean(0)
    np.testing.assert_allclose(rules.Bulyan()(POINTS, F).value, expected, rtol=1e-6)


def test_caf_follows_its_definition():
    points = POINTS.double().numpy().copy()
    points[:F] += 2
    weights = np.ones(N)
    candidates = []
    while weights.sum() > N - 2 * F:
        mean = np.average(points, 0, weights)
        variances, directions = np.linalg.eigh(np.cov(points.T, aweights=weights, ddof=0))
        candidates.append((variances[-1], mean))
        scores = ((points - mean) @ directions[:, -1]) ** 2
        largest_score = scores[weights > 0].max()
        weights = (weights * (1 - scores / largest_score)).clip(0)
    _, expected = min(candidates)
    np.testing.assert_allclose(rules.CAF()(torch.tensor(points), F).value, expected, rtol=1e-9)


def test_centered_clipping_starts_from_its_last_answer():
    rule = rules.CenteredClipping(tau=1, iterations=1)
    updates = torch.tensor([[10.0], [10.0], [-0.5]])
    assert float(rule(updates, 1).value) == pytest.approx(0.5)
    assert float(rule(updates, 1).value) == pytest.approx(0.5 + 1 / 3)


@pytest.mark.parametrize("name", sorted(CATALOGUES["rules"].keys() - {"mean", "server-alone"}))
@pytest.mark.parametrize("value", [torch.nan, 1e10])
def test_every_robust_rule_survives_far_and_crashed_clients(name, value):
    updates = POINTS.clone()
    updates[:F] = value
    rule = CATALOGUES["rules"][name]()
    assert rule(updates, F).value.norm() < 20


@pytest.mark.parametrize("name", sorted(CATALOGUES["rules"].keys() - {"server-alone"}))
def test_every_rule_takes_updates_that_require_gradients(name):
    rule = CATALOGUES["rules"][name]()
    twin = CATALOGUES["rules"][name]()
    for _ in range(2):
        value = rule(POINTS.clone().requires_grad_(), F).value
        torch.testing.assert_close(value.detach(), twin(POINTS, F).value)
        # An adaptive attack copies the rule, which fails if its state is tied to an autograd graph.
        rule = copy.deepcopy(rule)


def mixed_round(seed):
    """Return the updates of two clients that send nearly the same long vector, and then of nine honest ones."""
    generator = np.random.default_rng(seed)
    rows = generator.normal(0.3, 1, (N, 400)) * generator.uniform(0.5, 2, (N, 1))
    rows[:F] = generator.normal(-0.4, 2, 400) + 0.1 * rows[:F]
    return rows


def clip_to_median_norm(rows):
    factors = np.minimum(1, np.median(norms(rows)) / norms(rows))
    return rows * factors[:, None]


def foolsgold_weights(sums):
    similarities = 1 - cdist(sums, sums, "cosine") - np.eye(N)
    closest_match = similarities.max(1)
    weights = np.empty(N)
    for i in range(N):
        pardons = np.minimum(1, closest_match[i] / closest_match)
        weights[i] = 1 - (similarities[i] * pardons).max()
    weights = np.minimum(weights / weights.max(), 0.99)
    logits = np.log(weights / (1 - weights))
    return (logits + 0.5).clip(0, 1)


@pytest.mark.parametrize("seed", range(5))
class TestAgainstDirectComputations:
    def test_mda(self, seed):
        rows = mixed_round(seed)
        subsets = [list(subset) for subset in combinations(range(N), N - 3)]
        best = min(subsets, key=lambda subset: pdist(rows[subset]).max())
        np.testing.assert_allclose(rules.MDA()(torch.tensor(rows), 3).value, rows[best].mean(0))

    def test_dnc(self, seed):
        rows = mixed_round(seed)
        offsets = rows - rows.mean(0)
        _, _, directions = np.linalg.svd(offsets)
        scores = (offsets @ directions[0]) ** 2
        kept = scores.argsort()[:-F]
        np.testing.assert_allclose(rules.DnC()(torch.tensor(rows), F).value, rows[kept].mean(0))

    def test_fltrust(self, seed):
        rows = mixed_round(seed)
        reference = np.ones(400)
        cosines = 1 - cdist(rows, reference[None], "cosine")[:, 0]
        rescaled = rows / norms(rows)[:, None] * np.linalg.norm(reference)
        expected = np.average(rescaled, 0, np.maximum(cosines, 0))
        np.testing.assert_allclose(rules.FLTrust()(torch.tensor(rows), F, torch.tensor(reference)).value, expected)

    def test_flame(self, seed):
        rows = mixed_round(seed)
        clustering = HDBSCAN(N // 2 + 1, 1, metric="precomputed", allow_single_cluster=True, copy=True)
        labels = clustering.fit_predict(squareform(pdist(rows, "cosine")))
        expected = clip_to_median_norm(rows)[labels == 0].mean(0)
        np.testing.assert_allclose(rules.FLAME(noise=0)(torch.tensor(rows), F).value, expected)

        noise = rules.FLAME(noise=0.5)(torch.tensor(rows), F).value.numpy() - expected
        assert noise.std() == pytest.approx(0.5 * np.median(norms(rows)), rel=0.15)

    @pytest.mark.parametrize("drop_outliers", [False, True])
    def test_signguard(self, seed, drop_outliers):
        rows = mixed_round(seed)
        sign_counts = np.column_stack([(rows > 0).sum(1), (rows < 0).sum(1)])
        features = sign_counts / sign_counts.max(0)
        clustering = MeanShift(bandwidth=estimate_bandwidth(features, quantile=0.5), cluster_all=not drop_outliers)
        labels = clustering.fit_predict(features)
        largest_label = np.bincount(labels[labels >= 0]).argmax()
        is_short_enough = norms(rows) <= 3 * np.median(norms(rows))
        kept = (labels == largest_label) & is_short_enough
        expected = clip_to_median_norm(rows)[kept].mean(0)

        rule = rules.SignGuard(share=1, drop_outliers=drop_outliers)
        np.testing.assert_allclose(rule(torch.tensor(rows), F).value, expected)

    def test_foolsgold(self, seed):
        first = mixed_round(seed)
        second = mixed_round(seed + 9)
        expected = np.average(second, 0, foolsgold_weights(first + second))

        rule = rules.FoolsGold()
        rule(torch.tensor(first), F)
        # The second round comes in reverse order, so the rule must match the clients by id.
        value = rule(torch.tensor(second).flip(0), F, ids=range(N)[::-1]).value
        np.testing.assert_allclose(value, expected)


def test_signguards_slice_is_contiguous():
    """Every two neighbouring coordinates hold one sign of each kind, so no slice of two tells the clients apart."""
    rows = torch.tensor([1.0, -1.0]).repeat(7, 20)
    rows[5:] *= -1
    rule = rules.SignGuard(share=0.05, contiguous=True)
    for _ in range(20):
        np.testing.assert_allclose(rule(rows, 2).value, rows.mean(0), atol=1e-6)
