"""What apps do with a strategy: copy it, subclass it, and send it differences, integers and a reference."""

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
from tests.support.federation import MODEL, LocalGrid, client, to_arrays, to_record
from tests.support.rounds import START, models, near, on_legacy, on_messages

OPTIMA = 3 + np.random.default_rng(0).normal(size=(9, 40))
FAR_START = {"w": np.full(40, 10, "f4")}


def bowls(differences=False):
    """The last client reverses its steps."""

    def reply(optimum, sign):
        return lambda m: {"w": (sign * 0.1 * (optimum - m["w"]) + (0 if differences else m["w"])).astype("f4")}

    return list(map(reply, OPTIMA, [1] * 8 + [-1]))


class Saving(flower.FedAdam):
    """With its own loop, and checkpoints from inside a round."""

    def remember(self, box):
        self.box = box

    def train(self, grid, arrays):
        return self.start(grid, arrays, 2)

    def aggregate_train(self, server_round, replies):
        result = super().aggregate_train(server_round, replies)
        self.copies = None
        self.copies = pickle.loads(pickle.dumps(self)), copy.deepcopy(self), copy.copy(self)
        return result


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda strategy: pickle.loads(pickle.dumps(strategy))])
@pytest.mark.parametrize(
    "make",
    [
        lambda: FedGeometricMedian(reputation=Reputation(), names="site"),
        lambda: RobustStrategy(flower.FedAvgM(server_momentum=0.5), reputation=Reputation()),
    ],
)
def test_a_copy_made_during_a_run_goes_on_as_the_original_does(make, duplicate):
    strategy, clients, copies = make(), [client(number) for number in range(6)], {}

    def checkpoint(number, arrays):
        copies[number] = duplicate(strategy), arrays

    whole = strategy.start(LocalGrid(clients), to_record(MODEL), 4, evaluate_fn=checkpoint)
    resumed, arrays = copies[2]
    np.testing.assert_equal(to_arrays(resumed.start(LocalGrid(clients), arrays, 2).arrays), to_arrays(whole.arrays))


def test_a_copy_made_between_sending_and_receiving():
    strategy, grid = FedGeometricMedian(reputation=Reputation()), LocalGrid([client(number) for number in range(6)])
    replies = grid.send_and_receive(strategy.configure_train(1, to_record(MODEL), ConfigRecord(), grid))
    one, other = (each.aggregate_train(1, replies)[0] for each in (pickle.loads(pickle.dumps(strategy)), strategy))
    np.testing.assert_equal(to_arrays(one), to_arrays(other))


def test_the_wrapper_shows_its_strategy_and_defends_its_own_loop():
    classes = {kind: dict(vars(kind)) for kind in Saving.__mro__}
    inner = Saving()
    strategy = RobustStrategy(inner)
    strategy.remember("box")
    strategy.fraction_evaluate = 0
    broken = client(0, arrays=lambda arrays: arrays | {"fc.bias": np.full(2, np.nan, "f")})
    result = strategy.train(LocalGrid([*map(client, range(5)), broken]), to_record(MODEL))
    assert (inner.box, inner.fraction_evaluate, strategy.eta) == ("box", 0, inner.eta)
    assert result.train_metrics_clientapp[2]["rejected-node-ids"] == [105]
    assert all(type(each) is Saving and each.m_t.keys() == MODEL.keys() for each in inner.copies)
    assert all({**vars(kind), "__slotnames__": 0} == {**before, "__slotnames__": 0} for kind, before in classes.items())
    with pytest.raises(AttributeError, match="nothing"):
        _ = strategy.nothing


def test_a_subclass_that_builds_its_own_messages_loses_nothing(monkeypatch):
    class Own(FedGeometricMedian):
        def configure_train(self, number, model, config, grid):
            return (Message(RecordDict({"arrays": model}), node, "train") for node in grid.get_node_ids())

    class OwnLegacy(legacy.FedGeometricMedian):
        def configure_fit(self, server_round, parameters, client_manager):
            return [(proxy, FitIns(parameters, {})) for proxy in client_manager.all().values()]

    expected = on_messages(FAR_START, bowls(), rounds=10, reputation=Reputation())
    own = on_messages(FAR_START, bowls(), rounds=10, strategy=Own(fraction_evaluate=0, reputation=Reputation()))
    monkeypatch.setattr(legacy, "FedGeometricMedian", OwnLegacy)
    for result in (own, on_legacy(FAR_START, bowls(), rounds=10, reputation=Reputation())):
        assert result.metrics["suspect-node-ids"] == [108]
        np.testing.assert_array_equal(result.model["w"], expected.model["w"])


class Adding:
    def configure_train(self, server_round, arrays, config, grid):
        self.model = to_arrays(arrays)
        return super().configure_train(server_round, arrays, config, grid)

    def aggregate_train(self, server_round, replies):
        difference, metrics = super().aggregate_train(server_round, replies)
        return to_record({key: self.model[key] + value for key, value in to_arrays(difference).items()}), metrics


ADDING = [
    lambda **options: type("Adds", (Adding, FedGeometricMedian), {})(fraction_evaluate=0, **options),
    lambda **options: RobustStrategy(type("Adds", (Adding, flower.FedAvg), {})(fraction_evaluate=0), **options),
]


@pytest.mark.parametrize("make", ADDING)
def test_differences_are_judged_as_models_are(make):
    expected = on_messages(FAR_START, bowls(), rounds=10, reputation=Reputation())
    result = on_messages(FAR_START, bowls(differences=True), rounds=10, strategy=make(reputation=Reputation()))
    assert result.metrics["suspect-node-ids"] == [108]
    np.testing.assert_allclose(result.model["w"], expected.model["w"], atol=1e-3)


@pytest.mark.parametrize("make", ADDING)
def test_a_kept_round_adds_nothing_to_the_model(make):
    def once(model):
        return {"w": np.full(40, -1 if model["w"][0] == 10 else np.nan, "f4")}

    np.testing.assert_array_equal(on_messages(FAR_START, [once] * 5, rounds=3, strategy=make()).model["w"], 9)


def test_models_near_zero_are_not_wiped_by_a_kept_round(federate):
    def once(model):
        return {"w": np.full(40, 1 if model["w"][0] == 10 else np.nan, "f4")}

    np.testing.assert_array_equal(federate(FAR_START, [once] * 5, rounds=3).model["w"], 1)


def test_integers_that_are_the_model_are_parameters(federate):
    """Each client moves a third of the weights by one unit, so every coordinate-wise median is no change."""
    start = {"w": np.full(9000, 50, "i1"), "num_batches_tracked": np.array(0)}
    steps = [np.arange(9000) % 3 == client % 3 for client in range(6)]
    replies = [{"w": start["w"] + step.astype("i1"), "num_batches_tracked": np.array(7)} for step in steps]
    result = federate(start, [*replies, replies[0] | {"w": np.full(9000, -128, "i1")}])
    assert (result.model["w"].dtype, result.model["num_batches_tracked"]) == (np.int8, 7)
    assert result.metrics["suspect-node-ids"] == [106]
    # The far client pulls by at most a sixth of the spread, which is √2/3 in each coordinate.
    assert result.model["w"].mean() == pytest.approx(50 + 1 / 3, abs=0.1)


@pytest.mark.parametrize("form", [dict, lambda model: list(model.values()), to_record])
def test_a_reference_steers_on_both_apis(federate, form):
    rounds = []

    def reference(number, sent):
        rounds.append(number)
        (w,) = parameters_to_ndarrays(sent) if isinstance(sent, list) else sent.to_numpy_ndarrays()
        return form({"w": w + 0.1 * (OPTIMA[0] - w)}) if number > 1 else None

    influence = federate(
        FAR_START, bowls()[:8], rounds=25, reputation=Reputation(), reference=reference
    ).strategy.last_round.influence
    assert (rounds, int(max(influence, key=influence.get))) == (list(range(1, 26)), 100)


def test_a_reference_that_raises_costs_only_itself(federate, caplog):
    result = federate(START, models(near(1, 5)), reputation=Reputation(), reference=lambda *_: 1 / 0)
    np.testing.assert_allclose(result.model["w"], 1, atol=0.05)
    assert "without its reference, which raised ZeroDivisionError" in caplog.text


def test_a_median_that_is_one_nodes_model_is_warned_of(federate, caplog):
    federate(START, models(near(1, 2)), [510, 490], rounds=2, client_weights="reported")
    assert caplog.text.count("The median is simply the model of node") == 1


def test_large_nodes_point_to_client_weights(federate, caplog):
    federate(START, models(near(1, 4) + near(1.08, 1)), [50, 50, 50, 50, 500], rounds=2, reputation=Reputation())
    assert caplog.text.count("set client_weights") == 1


def test_an_errors_text_is_readable_but_cannot_forge_lines(caplog):
    caplog.set_level(logging.WARNING, "flwr")
    strategy, grid = FedGeometricMedian(), LocalGrid([client(number) for number in range(6)])
    first, *rest = strategy.configure_train(1, to_record(MODEL), ConfigRecord(), grid)
    strategy.aggregate_train(
        1, [Message(Error(2, "Zürich — down\n\x1b[2J"), reply_to=first), *grid.send_and_receive(rest)]
    )
    assert "Zürich — down\\n\\x1b[2J" in caplog.text


def test_a_reference_after_a_placeholder_and_with_differences(caplog):
    options = {"reputation": Reputation(), "reference": lambda _, sent: {"w": OPTIMA[0]}}
    on_messages({"w": np.zeros(3, "f4")}, models(near(1, 5)), **options)
    strategy = ADDING[0](**options | {"reputation": Reputation()})
    influence = on_messages(
        FAR_START, bowls(differences=True)[:8], rounds=25, strategy=strategy
    ).strategy.last_round.influence
    assert max(influence, key=influence.get) == 100
    assert "without its reference" not in caplog.text
