"""`RobustStrategy` in front of Flower's optimisers and of users' subclasses."""

import pickle

import numpy as np
import pytest
from flwr.app import MetricRecord
from flwr.serverapp import strategy as flower

from robustagg.flower import FedGeometricMedian, RobustStrategy
from tests.support.federation import MODEL, LocalGrid, client, flat, run, to_arrays, to_record, trained, with_nan_bias
from tests.support.oracle import exact_median
from tests.support.rounds import models, near, on_messages, replying

OPTIMISERS = [
    lambda: flower.FedAvgM(server_momentum=0.9, server_learning_rate=1.5),
    flower.FedAdam,
    flower.FedYogi,
    flower.FedAdagrad,
    lambda: flower.FedProx(proximal_mu=0.1),
]
CLIENTS = [client(number) for number in range(5)] + [client(0, arrays=with_nan_bias)]


def oracle_client(model, training):
    """One client that sends the true median of the five honest ones."""
    median = exact_median([flat(trained(model, number)) for number in range(5)])
    parameters = {"fc.weight": median[:6].reshape(2, 3), "fc.bias": median[6:]}
    respond = client(0, arrays=lambda arrays: arrays | parameters)
    return respond(model, training)


@pytest.mark.parametrize("make_optimiser", OPTIMISERS)
def test_the_server_steps_on_the_median_and_statistics_bypass_it(make_optimiser):
    arrays = to_arrays(run(RobustStrategy(make_optimiser()), CLIENTS, rounds=3).arrays)
    expected = to_arrays(run(make_optimiser(), [oracle_client] * 2, rounds=3).arrays)
    np.testing.assert_allclose(flat(arrays), flat(expected), rtol=1e-5)
    variances = [trained(MODEL, number)["bn.running_var"] for number in range(5)]
    np.testing.assert_array_equal(arrays["bn.running_var"], np.median(variances, axis=0))
    assert arrays["bn.num_batches_tracked"] == 15
    assert [(key, array.dtype) for key, array in arrays.items()] == [(key, array.dtype) for key, array in MODEL.items()]


def test_the_inner_strategy_keeps_its_configuration_and_metrics_function():
    replies_per_call = []

    def count_replies(records, count_key):
        replies_per_call.append(len(records))
        return MetricRecord({"replies": len(records)})

    inner = flower.FedProx(proximal_mu=0.25, train_metrics_aggr_fn=count_replies)
    grid = LocalGrid(CLIENTS)
    result = run(RobustStrategy(inner), grid, rounds=2)
    assert grid.sent[0][0].content["config"]["proximal-mu"] == 0.25
    assert replies_per_call == [5, 5]
    assert result.train_metrics_clientapp[2]["replies"] == 5
    assert inner.train_metrics_aggr_fn is count_replies


@pytest.mark.parametrize(
    ("strategy", "reason"),
    [
        (flower.FedMedian(), "single replies"),
        (flower.Krum(), "single replies"),
        (flower.Bulyan(), "single replies"),
        (flower.FedTrimmedAvg(), "single replies"),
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


def bytes_of(record):
    return {key: array.data for key, array in record.items()}


@pytest.mark.parametrize("base", [flower.FedAvg, flower.FedAdam, flower.FedAvgM])
def test_a_subclass_runs_its_own_start_and_saves_what_is_sent(base):
    class Checkpointing(base):
        def start(self, grid, arrays, num_rounds, folder):
            self.saved = {folder: []}
            return super().start(grid, arrays, num_rounds)

        def aggregate_train(self, server_round, replies):
            arrays, metrics = super().aggregate_train(server_round, replies)
            self.saved["here"].append(bytes_of(arrays))
            return arrays, metrics

    inner = Checkpointing(fraction_evaluate=0)
    grid = LocalGrid(CLIENTS)
    result = RobustStrategy(inner).start(grid, to_record(MODEL), 2, folder="here")
    # The grid's batches of messages are the first round's training and evaluation, and then the second round's.
    sent_in_second_round = grid.sent[2][0].content["arrays"]
    assert inner.saved["here"] == [bytes_of(sent_in_second_round), bytes_of(result.arrays)]
    assert to_arrays(result.arrays)["bn.num_batches_tracked"] == 10
    assert result.train_metrics_clientapp[2]["rejected-node-ids"] == [105]
    assert type(inner) is Checkpointing
    assert "aggregate_train" not in vars(inner)


@pytest.mark.parametrize("make_optimiser", OPTIMISERS)
def test_an_optimiser_survives_a_change_of_layout(make_optimiser):
    strategy = RobustStrategy(make_optimiser())
    strategy.strategy.fraction_evaluate = 0
    result = on_messages({"w": np.zeros(3, int), "bn": np.ones(2)}, models(near(1, 5)), rounds=3, strategy=strategy)
    np.testing.assert_allclose(result.model["w"], 1, atol=0.05)


class InheritsStep(flower.FedAdam):
    pass


@pytest.mark.parametrize("make_optimiser", [*OPTIMISERS, InheritsStep])
def test_entries_without_numbers_bypass_the_step(make_optimiser):
    extras = {"classes": np.array(["cat", "dog"]), "table": np.ones(2, [("a", "i4")]), "mask": np.array([True, False])}
    start = {"w": np.zeros(40, "f4")}
    replies = models(near(1, 5))
    plain = on_messages(start, replies, rounds=3, strategy=RobustStrategy(make_optimiser()))
    replies = [extras | reply for reply in replies]
    result = on_messages(extras | start, replies, rounds=3, strategy=RobustStrategy(make_optimiser()))
    np.testing.assert_equal(result.model, extras | plain.model)


class CallsBaseByName(flower.FedAdam):
    def aggregate_train(self, server_round, replies):
        pickle.dumps(type(self))  # As a checkpoint might.
        return flower.FedAdam.aggregate_train(self, server_round, replies)


class CallsSuperOfOwnType(flower.FedAdam):
    def aggregate_train(self, server_round, replies):
        return super(type(self), self).aggregate_train(server_round, replies)


class TakesOwnStep(flower.FedAvg):
    def aggregate_train(self, server_round, replies):
        (reply,) = replies
        return to_record({key: 0.5 * array for key, array in to_arrays(reply.content["arrays"]).items()}), None


@pytest.mark.parametrize("subclass", [CallsBaseByName, CallsSuperOfOwnType, TakesOwnStep])
def test_statistics_bypass_the_step_however_a_subclass_takes_it(subclass):
    start = {"w": np.zeros(40, "f4"), "running_mean": np.zeros(3, "f4"), "count": np.array([0])}
    replies = [{"w": row, "running_mean": np.full(3, 5, "f4"), "count": np.array([10])} for row in near(1, 5)]
    flowers_method = flower.FedAdam.aggregate_train
    grid = LocalGrid([replying(reply) for reply in replies])
    result = RobustStrategy(subclass(fraction_evaluate=0)).start(grid, to_record(start), num_rounds=1)

    model = to_arrays(result.arrays)
    assert model["running_mean"].tolist() == [5] * 3
    assert model["count"].tolist() == [10]
    assert [array.dtype for array in model.values()] == [array.dtype for array in start.values()]
    assert flower.FedAdam.aggregate_train is flowers_method


def test_an_argument_of_the_inner_strategy_is_sent_there():
    with pytest.raises(TypeError, match="argument of FedAvgM"):
        RobustStrategy(flower.FedAvgM(), min_available_nodes=7)
