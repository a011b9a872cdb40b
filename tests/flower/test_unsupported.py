"""Federations that no median can serve are refused with the cause and a remedy."""

import json
import pickle

import numpy as np
import pytest
from flwr.common import Code, FitRes, Parameters, Status, ndarrays_to_parameters, parameters_to_ndarrays

from robustagg import Reputation, aggregate
from robustagg.flower import FedGeometricMedian, legacy
from tests.support.federation import MODEL, LocalGrid, LocalProxy, client, flat, run, to_arrays, trained
from tests.support.oracle import exact_median

TREES = "serialised model, such as the bytes of boosted trees.*FedXgbBagging"
LAYERS = "each send different layers.*same shared layers"


def forest(number, leaves):
    return {"learner": {"leaves": [number] * leaves}}


def as_array(data, dtype=np.uint8):
    return np.frombuffer(data, np.uint8).astype(dtype)


SERIALISED = {
    "JSON": lambda number: as_array(json.dumps(forest(number, 20 + number)).encode()),
    "JSON of one length": lambda number: as_array(json.dumps(forest(number, 20)).encode()),
    "JSON as floats": lambda number: as_array(json.dumps(forest(number, 20 + number)).encode(), np.float32),
    "JSON as text": lambda number: np.array(json.dumps(forest(number, 20))),
    "a pickle": lambda number: as_array(pickle.dumps(forest(number, 20)), np.int8),
    "an unknown format": lambda number: as_array(np.random.default_rng(number).bytes(100 + number)),
}


def sending(arrays):
    return client(0, arrays=lambda _: arrays)


@pytest.mark.parametrize("form", SERIALISED)
def test_serialised_models(form, caplog):
    updates = [{"0": SERIALISED[form](number)} for number in range(5)]
    result = run(FedGeometricMedian(fraction_evaluate=0), [sending(update) for update in updates])
    np.testing.assert_equal(to_arrays(result.arrays), MODEL)
    assert "Keeping the previous model: Most clients send a serialised model" in caplog.text
    message = "holds no array of numbers" if form == "JSON as text" else TREES
    with pytest.raises(ValueError, match=message):
        aggregate(updates)


def test_a_minority_that_sends_trees_is_rejected_alone(caplog):
    clients = [client(number) for number in range(3)] + [sending({"0": SERIALISED["JSON"](0)})] * 2
    strategy = FedGeometricMedian(fraction_evaluate=0)
    assert run(strategy, clients).arrays
    assert set(strategy.last_round.rejected) == {103, 104}
    assert "serialised" not in caplog.text


def test_different_layers(caplog):
    updates = [{key: MODEL[key] for key in MODEL if key != left_out} for left_out in MODEL]
    result = run(FedGeometricMedian(fraction_evaluate=0), [sending(update) for update in updates])
    np.testing.assert_equal(to_arrays(result.arrays), MODEL)
    assert "Keeping the previous model: The clients each send different layers" in caplog.text
    for origin in (None, MODEL):
        with pytest.raises(ValueError, match=LAYERS):
            aggregate(updates, origin=origin)


class BufferingGrid(LocalGrid):
    """The first node's reply comes ten times."""

    def send_and_receive(self, messages, timeout=None):
        replies = super().send_and_receive(messages, timeout)
        return replies + replies[:1] * 9


@pytest.mark.parametrize("reputation", [None, Reputation()])
def test_one_client_several_times(reputation):
    strategy = FedGeometricMedian(fraction_evaluate=0, reputation=reputation)
    result = run(strategy, BufferingGrid([client(number) for number in range(5)]))
    assert list(strategy.last_round.rejected) == [100]
    assert "one of 10 from the same client" in strategy.last_round.rejected[100]
    assert "keep only each client's latest" in strategy.last_round.rejected[100]
    if reputation is None:
        others = [flat(trained(MODEL, number)) for number in range(1, 5)]
        np.testing.assert_allclose(flat(to_arrays(result.arrays)), exact_median(others), rtol=1e-5)


def test_replies_that_were_built_by_hand_with_one_id_count_with_a_warning(caplog):
    results = []
    for value in (0.0, 1.0, 2.0, 3.0, 100.0):
        parameters = ndarrays_to_parameters([np.full(3, value)])
        results.append((LocalProxy("7", None), FitRes(Status(Code.OK, ""), parameters, 1, {})))
    parameters, _ = legacy.FedGeometricMedian().aggregate_fit(1, results, [])
    np.testing.assert_allclose(parameters_to_ndarrays(parameters)[0], 2)
    assert "All replies have the same node id, '7'" in caplog.text


def test_raw_bytes_on_the_legacy_api(caplog):
    results = []
    for number in range(4):
        parameters = Parameters([json.dumps(forest(number, 3)).encode()], tensor_type="")
        results.append((LocalProxy(str(number), None), FitRes(Status(Code.OK, ""), parameters, 1, {})))
    legacy.FedGeometricMedian().aggregate_fit(1, results, [])
    assert "Keeping the previous model: Most clients send a serialised model" in caplog.text
