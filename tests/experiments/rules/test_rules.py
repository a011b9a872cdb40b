"""The comparison rules against Flower's own, and against their definitions."""

import numpy as np
import pytest
import torch
from flwr.serverapp import strategy as flower

from robustagg.experiments import rules
from robustagg.experiments.grid.file import CATALOGUES
from tests.support.federation import MODEL, client, flat, run, to_arrays, trained

N, F = 11, 2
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
    return flat(to_arrays(run(strategy, clients).arrays))


def test_bulyan_follows_its_definition():
    left, chosen = list(POINTS.double().numpy()), []
    for _ in range(N - 2 * F):
        squares = np.sort(((np.array(left)[:, None] - left) ** 2).sum(2))
        chosen.append(left.pop(squares[:, 1 : max(len(left) - F - 2, 1) + 1].sum(1).argmin()))
    nearest = np.argsort(np.abs(chosen - np.median(chosen, axis=0)), axis=0)[: N - 4 * F]
    np.testing.assert_allclose(
        rules.Bulyan()(POINTS, F).value, np.take_along_axis(np.array(chosen), nearest, 0).mean(0), rtol=1e-6
    )


def test_caf_follows_its_definition():
    points, weights, candidates = POINTS.double().numpy() + 2 * (np.arange(N) < F)[:, None], np.ones(N), []
    while weights.sum() > N - 2 * F:
        mean = np.average(points, 0, weights)
        values, vectors = np.linalg.eigh(np.cov(points.T, aweights=weights, ddof=0))
        candidates.append((values[-1], mean))
        scores = ((points - mean) @ vectors[:, -1]) ** 2
        weights = (weights * (1 - scores / scores[weights > 0].max())).clip(0)
    np.testing.assert_allclose(rules.CAF()(torch.tensor(points), F).value, min(candidates)[1], rtol=1e-9)


def test_centered_clipping_starts_from_its_last_answer():
    rule, updates = rules.CenteredClipping(tau=1, iterations=1), torch.tensor([[10.0], [10.0], [-0.5]])
    assert [float(rule(updates, 1).value) for _ in range(2)] == pytest.approx([0.5, 0.5 + 1 / 3])


@pytest.mark.parametrize("name", sorted(CATALOGUES["rules"].keys() - {"mean"}))
@pytest.mark.parametrize("value", [torch.nan, 1e10])
def test_every_robust_rule_survives_far_and_crashed_clients(name, value):
    updates = POINTS.clone()
    updates[:F] = value
    assert CATALOGUES["rules"][name]()(updates, F).value.norm() < 20
