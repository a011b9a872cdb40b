"""What apps do with a strategy: subclass it, and send it deltas, integers and a reference."""

import copy
import logging
import pickle

import numpy as np
import pytest
from flwr.app import ConfigRecord, Error, Message, RecordDict
from flwr.common import FitIns, parameters_to_ndarrays
from flwr.serverapp import strategy as flower

from robustagg import Reputation
from robustagg.flower import FedGeometricMedian, RobustStrategy, legacy
from tests.support.apps import FAR_START, OPTIMA, quadratic_clients
from tests.support.federation import MODEL, LocalGrid, client, to_arrays, to_record, with_nan_bias
from tests.support.rounds import START, models, near, on_legacy, on_messages


class Checkpointing(flower.FedAdam):
    """A user's strategy with its own loop, which copies itself from inside a round."""

    def remember(self, note):
        self.note = note

    def train(self, grid, arrays):
        return self.start(grid, arrays, 2)

    def aggregate_train(self, server_round, replies):
        result = super().aggregate_train(server_round, replies)
        self.copies = None  # So that the new copies do not hold the old ones.
        self.copies = [pickle.loads(pickle.dumps(self)), copy.deepcopy(self), copy.copy(self)]
        return result


def class_attributes(cls):
    """The attributes of a class and of its bases, without the one that pickle caches there."""
    return [{name: value for name, value in vars(base).items() if name != "__slotnames__"} for base in cls.__mro__]


def test_the_wrapper_shows_its_strategy_and_defends_its_own_loop():
    attributes_before = class_attributes(Checkpointing)
    inner = Checkpointing()
    strategy = RobustStrategy(inner)
    strategy.remember("a note")
    strategy.fraction_evaluate = 0
    clients = [client(number) for number in range(5)] + [client(0, arrays=with_nan_bias)]
    result = strategy.train(LocalGrid(clients), to_record(MODEL))

    assert inner.note == "a note"
    assert inner.fraction_evaluate == 0
    assert strategy.eta == inner.eta
    assert result.train_metrics_clientapp[2]["rejected-node-ids"] == [105]
    for inner_copy in inner.copies:
        assert type(inner_copy) is Checkpointing
        assert inner_copy.m_t.keys() == MODEL.keys()
    assert class_attributes(Checkpointing) == attributes_before
    with pytest.raises(AttributeError, match="nothing"):
        _ = strategy.nothing


def test_a_subclass_that_builds_its_own_messages_loses_nothing(monkeypatch):
    class Own(FedGeometricMedian):
        def configure_train(self, number, model, config, grid):
            return (Message(RecordDict({"arrays": model}), node, "train") for node in grid.get_node_ids())

    class OwnLegacy(legacy.FedGeometricMedian):
        def configure_fit(self, server_round, parameters, client_manager):
            return [(proxy, FitIns(parameters, {})) for proxy in client_manager.all().values()]

    clients = quadratic_clients()
    expected = on_messages(FAR_START, clients, rounds=10, reputation=Reputation())
    own = on_messages(FAR_START, clients, rounds=10, strategy=Own(fraction_evaluate=0, reputation=Reputation()))
    monkeypatch.setattr(legacy, "FedGeometricMedian", OwnLegacy)
    own_legacy = on_legacy(FAR_START, clients, rounds=10, reputation=Reputation())
    for result in (own, own_legacy):
        assert result.metrics["suspect-node-ids"] == [108]
        np.testing.assert_array_equal(result.model["w"], expected.model["w"])


class AddsDeltas:
    """A mixin for an app whose clients send deltas. It adds their aggregate to the global model."""

    def configure_train(self, server_round, arrays, config, grid):
        self.model = to_arrays(arrays)
        return super().configure_train(server_round, arrays, config, grid)

    def aggregate_train(self, server_round, replies):
        delta, metrics = super().aggregate_train(server_round, replies)
        model = {key: self.model[key] + values for key, values in to_arrays(delta).items()}
        return to_record(model), metrics


class MedianOfDeltas(AddsDeltas, FedGeometricMedian):
    pass


class MeanOfDeltas(AddsDeltas, flower.FedAvg):
    pass


def subclass_for_deltas(**options):
    return MedianOfDeltas(fraction_evaluate=0, **options)


def wrapper_for_deltas(**options):
    return RobustStrategy(MeanOfDeltas(fraction_evaluate=0), **options)


def sends_once(value):
    """A client that sends this value in the first round, from FAR_START, and NaN after that."""

    def reply(model):
        is_first_round = model["w"][0] == 10
        return {"w": np.full(40, value if is_first_round else np.nan, "f4")}

    return reply


@pytest.mark.parametrize("make_strategy", [subclass_for_deltas, wrapper_for_deltas])
def test_deltas_are_judged_as_models_are(make_strategy):
    expected = on_messages(FAR_START, quadratic_clients(), rounds=10, reputation=Reputation())
    strategy = make_strategy(reputation=Reputation())
    result = on_messages(FAR_START, quadratic_clients(send_deltas=True), rounds=10, strategy=strategy)
    assert result.metrics["suspect-node-ids"] == [108]
    np.testing.assert_allclose(result.model["w"], expected.model["w"], atol=1e-3)


@pytest.mark.parametrize("make_strategy", [subclass_for_deltas, wrapper_for_deltas])
def test_a_kept_round_adds_nothing_to_the_model(make_strategy):
    result = on_messages(FAR_START, [sends_once(-1)] * 5, rounds=3, strategy=make_strategy())
    np.testing.assert_array_equal(result.model["w"], 9)


def test_models_near_zero_are_not_wiped_by_a_kept_round(federate):
    result = federate(FAR_START, [sends_once(1)] * 5, rounds=3)
    np.testing.assert_array_equal(result.model["w"], 1)


def test_integers_that_are_the_model_are_parameters(federate):
    """Each client moves a third of the weights by one unit, so every coordinate-wise median is no change."""
    start = {"w": np.full(9000, 50, "i1"), "num_batches_tracked": np.array(0)}
    steps = [np.arange(9000) % 3 == number % 3 for number in range(6)]
    honest = [{"w": start["w"] + step.astype("i1"), "num_batches_tracked": np.array(7)} for step in steps]
    far = honest[0] | {"w": np.full(9000, -128, "i1")}
    result = federate(start, [*honest, far])

    assert result.model["w"].dtype == np.int8
    assert result.model["num_batches_tracked"] == 7
    assert result.metrics["suspect-node-ids"] == [106]
    # The far client pulls by at most a sixth of the spread, which is √2/3 in each coordinate.
    assert result.model["w"].mean() == pytest.approx(50 + 1 / 3, abs=0.1)


def most_influential(result):
    influence = result.strategy.last_round.influence
    return int(max(influence, key=influence.get))


@pytest.mark.parametrize("to_form", [dict, lambda model: list(model.values()), to_record])
def test_a_reference_steers_on_both_apis(federate, to_form):
    rounds_called = []

    def reference(server_round, sent):
        rounds_called.append(server_round)
        (weights,) = parameters_to_ndarrays(sent) if isinstance(sent, list) else sent.to_numpy_ndarrays()
        if server_round == 1:
            return None
        return to_form({"w": weights + 0.1 * (OPTIMA[0] - weights)})

    honest = quadratic_clients()[:8]
    result = federate(FAR_START, honest, rounds=25, reputation=Reputation(), reference=reference)
    assert rounds_called == list(range(1, 26))
    assert most_influential(result) == 100


def test_a_reference_after_a_placeholder_and_with_deltas(caplog):
    def reference(server_round, sent):
        return {"w": OPTIMA[0]}

    placeholder = {"w": np.zeros(3, "f4")}
    on_messages(placeholder, models(near(1, 5)), reputation=Reputation(), reference=reference)

    strategy = subclass_for_deltas(reputation=Reputation(), reference=reference)
    honest = quadratic_clients(send_deltas=True)[:8]
    assert most_influential(on_messages(FAR_START, honest, rounds=25, strategy=strategy)) == 100
    assert "without its reference" not in caplog.text


def test_a_reference_that_raises_costs_only_itself(federate, caplog):
    result = federate(START, models(near(1, 5)), reputation=Reputation(), reference=lambda *_: 1 / 0)
    np.testing.assert_allclose(result.model["w"], 1, atol=0.05)
    assert "without its reference, which raised ZeroDivisionError" in caplog.text


def test_a_median_that_is_one_nodes_model_is_warned_of(federate, caplog):
    federate(START, models(near(1, 2)), counts=[510, 490], rounds=2, client_weights="reported")
    assert caplog.text.count("The median is simply the model of node") == 1


def test_large_nodes_point_to_client_weights(federate, caplog):
    replies = models(near(1, 4) + near(1.08, 1))
    federate(START, replies, counts=[50, 50, 50, 50, 500], rounds=2, reputation=Reputation())
    assert caplog.text.count("set client_weights") == 1


def test_an_errors_text_is_readable_but_cannot_forge_lines(caplog):
    caplog.set_level(logging.WARNING, "flwr")
    strategy = FedGeometricMedian()
    grid = LocalGrid([client(number) for number in range(6)])
    first, *others = strategy.configure_train(1, to_record(MODEL), ConfigRecord(), grid)
    error = Message(Error(2, "Zürich — down\n\x1b[2J"), reply_to=first)
    strategy.aggregate_train(1, [error, *grid.send_and_receive(others)])
    assert "Zürich — down\\n\\x1b[2J" in caplog.text
