"""Whose layout counts, which entries are counters, and who was asked."""

import numpy as np
import pytest
from flwr.app import ConfigRecord, Error, Message

from robustagg.flower import FedGeometricMedian
from tests.support.federation import MODEL, LocalGrid, client, to_record
from tests.support.oracle import error_in_spreads
from tests.support.rounds import START, models, near

ROWS = near(0.4, 7)
# The first model, and the replies that differ from it.
CHANGES = {
    "part of the model": (START | {"bn": np.ones(4, "f4")}, models(ROWS)),
    "an extra array": (START, [{"w": row, "variate": np.ones(2, "f4")} for row in ROWS]),
    "another shape": ({"w": np.zeros((1, 3), "f4")}, models(ROWS)),
    "floats for integers": ({"w": np.zeros(40, int)}, models(ROWS)),
}


@pytest.mark.parametrize("change", CHANGES)
def test_a_strict_majority_sets_the_layout_and_that_is_said_once(federate, change, caplog):
    start, replies = CHANGES[change]
    misfit = {"w": np.ones(9), "a": np.ones(1), "b": np.ones(1)}
    result = federate(start, [*replies, misfit], rounds=2)
    assert list(result.model) == list(replies[0])
    assert error_in_spreads(result.model["w"], ROWS) <= 1e-5
    assert result.metrics["rejected-node-ids"] == [107]
    assert caplog.text.count("Following the layout") == 1


@pytest.mark.parametrize("others", [models(near(1, 4)), [None] * 4, [None] * 2 + models(near(1, 2))])
@pytest.mark.parametrize("sent", [np.ones(9, "f4"), np.ones(40, int)])
def test_half_of_the_asked_cannot_choose_the_layout(federate, others, sent):
    result = federate(START, [{"w": sent}] * 4 + others)
    assert result.model["w"].shape == (40,)
    assert result.model["w"].dtype == np.float32


@pytest.mark.parametrize("name", ["bn.num_batches_tracked", "seen"])
@pytest.mark.parametrize(
    ("in_model", "in_replies", "in_result"), [(float, int, int), (float, float, float), (int, float, int)]
)
def test_counters_stay_out_of_the_distances(federate, name, in_model, in_replies, in_result):
    replies = [{"w": row, name: np.array(140 + 20 * index, in_replies)} for index, row in enumerate(ROWS)]
    result = federate(START | {name: np.array(120.5).astype(in_model)}, replies)
    assert error_in_spreads(result.model["w"], ROWS) <= 1e-5
    assert result.model[name] == 200
    assert result.model[name].dtype == in_result


def test_complex_text_and_record_arrays_come_through(federate):
    extras = {"classes": np.array(["cat", "dög"]), "table": np.zeros(2, [("a", "i4"), ("b", "f8")])}
    replies = [{"w": row.view("c8")} | extras for row in ROWS]
    replies[0]["classes"] = np.array(["bat", "rat"])
    result = federate({"w": np.zeros(20, "c8")} | extras, replies)
    assert error_in_spreads(result.model["w"].view("f4"), ROWS) <= 1e-5
    np.testing.assert_equal({key: result.model[key] for key in extras}, extras)


@pytest.mark.parametrize(
    "replies",
    [
        models(near(1e6, 2)) + [None] * 8,
        models(near(1e6, 3) + near(np.nan, 4)),
        models(near(1e6, 4) + near(np.inf, 5)),
        [None] * 3,
    ],
)
def test_without_a_quorum_the_model_is_kept(federate, replies, caplog):
    assert not federate(START, replies).model["w"].any()
    assert "Keeping the previous model" in caplog.text


def test_a_minority_cannot_stop_a_round(federate):
    result = federate(START, models(near(1, 5) + near(np.nan, 2)) + [None] * 2)
    assert error_in_spreads(result.model["w"], near(1, 5)) <= 1e-5


def test_an_offline_node_is_missing_and_not_rejected(caplog):
    strategy = FedGeometricMedian()
    grid = LocalGrid([client(number) for number in range(7)])
    messages = strategy.configure_train(1, to_record(MODEL), ConfigRecord(), grid)
    sent = sorted(messages, key=lambda message: message.metadata.dst_node_id)
    # Flower's runtime would give each message an id, and write node 100's error under the SuperLink's id.
    for message in sent:
        vars(message.metadata)["_message_id"] = f"to {message.metadata.dst_node_id}"
    offline = Message(Error(5, "node unavailable"), reply_to=sent[0])
    vars(offline.metadata)["_src_node_id"] = 1

    # Node 101 times out.
    _, metrics = strategy.aggregate_train(1, [offline, *grid.send_and_receive(sent[2:])])
    assert metrics["rejected-node-ids"] == []
    assert "No reply from 2 node(s): 101, 100" in caplog.text


def test_one_reason_for_all_is_logged_once(federate, caplog):
    federate(START, models(near(np.nan, 6)))
    assert caplog.text.count("Rejected") == 1
    assert "lower the learning rate" in caplog.text
