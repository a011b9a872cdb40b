"""The accuracy benchmark is an instrument, so its own arithmetic must be right."""

import numpy as np
import pytest

from benchmarks.accuracy.command import Case, Job, run_job
from benchmarks.accuracy.models import CNN, MLP, Linear, MatrixFactorisation


def random_inputs(model, rng):
    if isinstance(model, MatrixFactorisation):
        return np.hstack([np.eye(3)[rng.integers(3, size=5)], np.eye(4)[rng.integers(4, size=5)]])
    return rng.normal(size=(5, 36))


@pytest.mark.parametrize("model", [Linear(36, 2), MLP(36, 7, 2), CNN(6, 3, 2), MatrixFactorisation(3, 4, 2)])
def test_a_gradient_agrees_with_finite_differences(model):
    rng = np.random.default_rng(0)
    parameters = model.initial_parameters(rng)[None].astype(float)
    inputs = random_inputs(model, rng)[None]
    targets = rng.normal(size=model.predict(parameters, inputs).shape)
    change = 1e-6 * rng.normal(size=parameters.shape)

    def loss(at):
        return np.square(model.predict(at, inputs) - targets).mean() / 2

    gradient = model.gradient(parameters, inputs, targets, classify=False)
    assert (gradient * change).sum() == pytest.approx((loss(parameters + change) - loss(parameters - change)) / 2)


def test_averaging_loses_nothing_without_a_fault_and_much_to_reversal_which_reputation_stops():
    pytest.importorskip("flwr.supercore.task_identity", reason="the benchmarks need a recent Flower")
    results = run_job(Job("cancer", 0, ("fedavg", "reputation", "flower"), ("none", "reverse-3")))
    lost = {case: result.points_lost for case, result in results.items()}
    assert lost[Case("fedavg", "cancer", "none")] == 0
    assert lost[Case("fedavg", "cancer", "reverse-3")] > 20
    assert lost[Case("reputation", "cancer", "reverse-3")] < 5
    assert lost[Case("flower", "cancer", "reverse-3")] < 5
