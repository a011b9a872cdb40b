import pickle

import numpy as np
import pytest
from flwr.app import MetricRecord, RecordDict
from flwr.serverapp import strategy as flower

from robustagg.flower import FedGeometricMedian, RobustStrategy
from tests.support.federation import MODEL, PARAMETERS, LocalGrid, client, flat, run, to_arrays, to_record, trained
from tests.support.oracle import exact_median
from tests.support.rounds import models, near, on_messages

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


@pytest.mark.parametrize("base", [flower.FedAvg, flower.FedAdam, flower.FedAvgM])
def test_a_subclass_runs_its_own_start_and_saves_what_is_sent(base):
    class Checkpointing(base):
        def start(self, grid, arrays, num_rounds, folder):
            self.saved = {folder: []}
            return super().start(grid, arrays, num_rounds)

        def aggregate_train(self, server_round, replies):
            arrays, metrics = super().aggregate_train(server_round, replies)
            self.saved["here"].append({key: array.data for key, array in arrays.items()})
            return arrays, metrics

    inner, grid = Checkpointing(fraction_evaluate=0), LocalGrid(CLIENTS)
    result = RobustStrategy(inner).start(grid, to_record(MODEL), 2, folder="here")
    sent = [grid.sent[2][0].content["arrays"], result.arrays]
    assert inner.saved["here"] == [{key: array.data for key, array in record.items()} for record in sent]
    assert to_arrays(result.arrays)["bn.num_batches_tracked"] == 10
    assert result.train_metrics_clientapp[2]["rejected-node-ids"] == [105]
    assert type(inner) is Checkpointing
    assert "aggregate_train" not in vars(inner)


@pytest.mark.parametrize("make", OPTIMISERS)
def test_an_optimiser_survives_a_change_of_layout(make):
    strategy = RobustStrategy(make())
    strategy.strategy.fraction_evaluate = 0
    result = on_messages({"w": np.zeros(3, int), "bn": np.ones(2)}, models(near(1, 5)), rounds=3, strategy=strategy)
    np.testing.assert_allclose(result.model["w"], 1, atol=0.05)


class ByName(flower.FedAdam):
    def aggregate_train(self, server_round, replies):
        pickle.dumps(type(self))
        return flower.FedAdam.aggregate_train(self, server_round, replies)


class ByType(flower.FedAdam):
    def aggregate_train(self, server_round, replies):
        return super(type(self), self).aggregate_train(server_round, replies)


class OwnStep(flower.FedAvg):
    def aggregate_train(self, server_round, replies):
        (reply,) = replies
        return to_record({key: 0.5 * array for key, array in to_arrays(reply.content["arrays"]).items()}), None


@pytest.mark.parametrize("kind", [ByName, ByType, OwnStep])
def test_statistics_bypass_the_step_however_a_subclass_takes_it(kind):
    start = {"w": np.zeros(40, "f4"), "running_mean": np.zeros(3, "f4"), "count": np.array([0])}
    replies = [{"w": row, "running_mean": np.full(3, 5, "f4"), "count": np.array([10])} for row in near(1, 5)]
    method, grid = flower.FedAdam.aggregate_train, LocalGrid([replying(reply) for reply in replies])
    model = to_arrays(RobustStrategy(kind(fraction_evaluate=0)).start(grid, to_record(start), num_rounds=1).arrays)
    assert (model["running_mean"].tolist(), model["count"].tolist()) == ([5] * 3, [10])
    assert [array.dtype for array in model.values()] == [array.dtype for array in start.values()]
    assert flower.FedAdam.aggregate_train is method


def replying(arrays):
    return lambda *_: RecordDict({"arrays": to_record(arrays), "metrics": MetricRecord({"num-examples": 1})})


def test_an_argument_of_the_inner_strategy_is_sent_there():
    with pytest.raises(TypeError, match="argument of FedAvgM"):
        RobustStrategy(flower.FedAvgM(), min_available_nodes=7)
