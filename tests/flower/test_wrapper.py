import numpy as np
import pytest
from flwr.app import MetricRecord
from flwr.serverapp import strategy as flower

from robustagg.flower import FedGeometricMedian, RobustStrategy
from tests.support.federation import MODEL, PARAMETERS, LocalGrid, client, flat, run, to_arrays, trained
from tests.support.oracle import exact_median

OPTIMISERS = [
    lambda: flower.FedAvgM(server_momentum=0.9, server_learning_rate=1.5),
    flower.FedAdam,
    flower.FedYogi,
    flower.FedAdagrad,
    lambda: flower.FedProx(proximal_mu=0.1),
]
CLIENTS = [*map(client, range(5)), client(0, arrays=lambda a: a | {"fc.bias": np.full(2, np.nan, "f")})]


def oracle_client(model, training):
    """One client that sends the true median of the five honest ones."""
    median = exact_median([flat(trained(model, number)) for number in range(5)])
    arrays = dict(zip(PARAMETERS, (median[:6].reshape(2, 3), median[6:]), strict=True))
    return client(0, arrays=lambda own: own | arrays)(model, training)


@pytest.mark.parametrize("make", OPTIMISERS)
def test_the_server_steps_on_the_median_and_statistics_bypass_it(make):
    arrays = to_arrays(run(RobustStrategy(make()), CLIENTS, rounds=3).arrays)
    expected = to_arrays(run(make(), [oracle_client] * 2, rounds=3).arrays)
    np.testing.assert_allclose(flat(arrays), flat(expected), rtol=1e-5)
    variances = [trained(MODEL, number)["bn.running_var"] for number in range(5)]
    np.testing.assert_array_equal(arrays["bn.running_var"], np.median(variances, axis=0))
    assert arrays["bn.num_batches_tracked"] == 15
    assert [(key, array.dtype) for key, array in arrays.items()] == [(key, array.dtype) for key, array in MODEL.items()]


def test_the_inner_strategy_keeps_its_configuration_and_metrics_function():
    calls = []

    def count(records, key):
        calls.append(len(records))
        return MetricRecord({"replies": len(records)})

    inner, grid = flower.FedProx(proximal_mu=0.25, train_metrics_aggr_fn=count), LocalGrid(CLIENTS)
    result = run(RobustStrategy(inner), grid, rounds=2)
    assert grid.sent[0][0].content["config"]["proximal-mu"] == 0.25
    assert calls == [5, 5]
    assert result.train_metrics_clientapp[2]["replies"] == 5
    assert inner.train_metrics_aggr_fn is count


@pytest.mark.parametrize(
    ("strategy", "reason"),
    [
        *((kind(), "single replies") for kind in (flower.FedMedian, flower.Krum, flower.Bulyan, flower.FedTrimmedAvg)),
        (flower.QFedAvg(client_learning_rate=0.1), "single replies"),
        (flower.DifferentialPrivacyServerSideFixedClipping(flower.FedAvg(), 1.0, 1.0, 5), "privacy"),
        (flower.DifferentialPrivacyClientSideAdaptiveClipping(flower.FedAvg(), 0.1, 50), "privacy"),
        (FedGeometricMedian(), "already"),
        (flower.FedAdam, "instance"),
    ],
)
def test_unsuitable_strategies_are_refused_with_the_reason(strategy, reason):
    with pytest.raises(TypeError, match=reason):
        RobustStrategy(strategy)
