"""With `enforce=False` the model is the framework's own, and the defence says what it would have done."""

import copy
import logging
import pickle

import numpy as np
import pytest
from flwr.server.strategy import FedAvg as LegacyFedAvg
from flwr.serverapp import strategy as flower

from robustagg import NearestNeighborMixing, Reputation
from robustagg.flower import FedGeometricMedian, RobustStrategy, legacy
from robustagg.reputation import state_of
from tests.support.federation import client, initial_parameters, run, run_legacy, to_arrays, with_nan_bias
from tests.support.rounds import START, models, near, on_messages
from tests.support.trails import read_lines


def far_out(arrays):
    wrong = {"bn.running_var": np.full(2, -9, "f4"), "bn.num_batches_tracked": np.array(1000)}
    return arrays | wrong | {"fc.weight": 100 + arrays["fc.weight"]}


def with_integer_counter(arrays):
    """As torch does when it loads a model whose counter was averaged."""
    return arrays | {"bn.num_batches_tracked": arrays["bn.num_batches_tracked"].astype(np.int64)}


HONEST = [client(number, with_integer_counter) for number in range(4)]
CLIENTS = [*HONEST, client(4, far_out)]


def assert_same_model(actual, expected):
    assert actual.keys() == expected.keys()
    for key, array in expected.items():
        np.testing.assert_allclose(actual[key], array, rtol=1e-4, err_msg=key)
        assert actual[key].dtype == array.dtype, key


@pytest.mark.parametrize("with_reputation", [False, True])
def test_the_model_is_fedavgs(with_reputation, caplog):
    reputation = Reputation() if with_reputation else None
    strategy = FedGeometricMedian(reputation=reputation, enforce=False)
    model = to_arrays(run(strategy, CLIENTS, rounds=3).arrays)
    assert_same_model(model, to_arrays(run(flower.FedAvg(), CLIENTS, rounds=3).arrays))
    assert list(strategy.last_round.suspects) == [104]
    assert "Following the layout" not in caplog.text
    assert "Using coordinate-wise medians" not in caplog.text


def test_the_model_is_the_legacy_fedavgs():
    strategy = legacy.FedGeometricMedian(initial_parameters=initial_parameters(), enforce=False)
    model, _ = run_legacy(strategy, CLIENTS, rounds=3)
    # In place, Flower would truncate each client's part of an integer.
    expected, _ = run_legacy(LegacyFedAvg(initial_parameters=initial_parameters(), inplace=False), CLIENTS, rounds=3)
    assert_same_model(model, expected)


@pytest.mark.parametrize(
    "wrapped", [flower.FedAvgM(server_momentum=0.5), flower.FedAdam(), flower.FedYogi(), flower.FedProx(proximal_mu=1)]
)
def test_the_model_is_the_wrapped_strategys(wrapped):
    strategy = RobustStrategy(copy.deepcopy(wrapped), reputation=Reputation(), enforce=False)
    model = to_arrays(run(strategy, CLIENTS, rounds=3).arrays)
    assert_same_model(model, to_arrays(run(wrapped, CLIENTS, rounds=3).arrays))


def test_unusable_and_banned_replies_are_still_left_out():
    reputation = Reputation()
    reputation.ban(104)
    without_count = client(6, metrics=lambda metrics: metrics | {"num-examples": -1})
    strategy = FedGeometricMedian(reputation=reputation, enforce=False)
    model = to_arrays(run(strategy, [*CLIENTS, client(5, with_nan_bias), without_count]).arrays)
    assert_same_model(model, to_arrays(run(flower.FedAvg(), HONEST).arrays))
    assert strategy.last_round.rejected.keys() == {104, 105, 106}


@pytest.mark.parametrize(
    ("options", "expected"), [({}, 2.5), ({"pre": [NearestNeighborMixing(4)]}, 2.5), ({"min_usable_replies": 3}, 0)]
)
def test_the_only_quorum_is_one_that_was_asked_for(federate, options, expected):
    replies = models([np.full(40, value, "f4") for value in (1, 3, np.nan, np.nan, np.nan)])
    result = federate(START, replies, counts=[1, 3, 1, 1, 1], enforce=False, **options)
    np.testing.assert_array_equal(result.model["w"], expected)


def test_idle_nodes_count_as_under_fedavg(federate):
    result = federate(START, [START, *models([np.full(40, 4, "f4")] * 3)], enforce=False)
    np.testing.assert_array_equal(result.model["w"], 3)


@pytest.mark.parametrize("has_faulty_majority", [False, True])
def test_the_reputation_learns_the_step_that_was_taken(has_faulty_majority):
    counts = [1, 2, 3, 4, 10]
    steps = np.random.default_rng(0).normal(size=(5, 40)).astype("f4")
    strategy = FedGeometricMedian(fraction_evaluate=0, reputation=Reputation(), enforce=False)
    first = on_messages(START, models(steps), counts, strategy=strategy).model
    steps[0] *= -3
    if has_faulty_majority:
        steps[:3] *= 50
    second = on_messages(first, models(first["w"] + steps), counts, strategy=strategy).model
    assert ("left out" in strategy.last_round.suspects.get(101, "")) == has_faulty_majority

    statistics = state_of(strategy._aggregator.options.reputation).statistics
    np.testing.assert_allclose(statistics.records_of(range(100, 105)).coefficient, np.array(counts) / 20)
    # So small a model is sketched whole.
    taken = second["w"] - first["w"]
    np.testing.assert_allclose(np.sort(statistics.sketches.steps[-1]), np.sort(taken), atol=1e-4)


def test_the_log_and_the_trail_say_that_nothing_is_enforced(federate, tmp_path, caplog):
    caplog.set_level(logging.INFO, "flwr")
    federate(START, models(near(1, 4) + near(100, 1)), rounds=2, enforce=False, audit=tmp_path)
    assert caplog.text.count("Nothing is enforced") == 1
    assert caplog.text.count("Only watching") == 2
    assert "mean share if enforced" in caplog.text
    assert [line["enforced"] for line in read_lines(tmp_path)] == [False, False]


def test_a_pickle_keeps_watching():
    strategy = pickle.loads(pickle.dumps(FedGeometricMedian(enforce=False)))
    assert_same_model(to_arrays(run(strategy, CLIENTS).arrays), to_arrays(run(flower.FedAvg(), CLIENTS).arrays))


@pytest.mark.parametrize("value", ["false", None])
def test_enforce_must_be_a_bool(value):
    with pytest.raises(TypeError, match="enforce must be True or False"):
        FedGeometricMedian(enforce=value)
