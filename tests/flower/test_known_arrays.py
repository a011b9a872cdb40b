"""Arrays that look like the global model's are read by a shortcut, which must never change the result."""

import gc
import io
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from robustagg import Reputation
from robustagg.errors import UnusableUpdate
from robustagg.flower import FedGeometricMedian, adapter, npy
from robustagg.flower.npy import known_arrays, read_arrays
from robustagg.inputs.arrays import ReadOnlyMemory
from robustagg.passes import compiled
from tests.support.federation import npy_bytes
from tests.support.oracle import error_in_spreads
from tests.support.rounds import START, models, near, on_messages

VALUES = np.arange(6, dtype="f4").reshape(2, 3)
GOOD = npy_bytes(VALUES)
MODEL = {"w": npy_bytes(np.zeros((2, 3), "f4")), "b": npy_bytes(np.zeros(2))}
KNOWN = known_arrays(MODEL)


def assert_read_as_numpy_reads(reply, known):
    update = read_arrays(reply, known)
    assert update.layout == read_arrays(reply).layout
    assert list(update.layout.specs) == list(reply)
    for key, tensor in update.tensors.items():
        np.testing.assert_array_equal(tensor.numpy(), np.load(io.BytesIO(reply[key])))


@pytest.mark.parametrize(
    "array", [VALUES, np.asfortranarray(VALUES), VALUES.astype("f2"), VALUES.astype("i1"), np.array(2.5)]
)
def test_a_known_array_is_neither_parsed_nor_copied(array):
    known = known_arrays({"w": npy_bytes(np.zeros_like(array))})
    data = npy_bytes(array)
    with mock.patch.object(npy, "read_npy", side_effect=AssertionError):
        values = read_arrays({"w": data}, known).tensors["w"].numpy()
    np.testing.assert_array_equal(values, array, strict=True)
    assert np.shares_memory(values, np.frombuffer(data, np.uint8))


def test_a_tensor_outlives_its_reply():
    known = known_arrays({"w": npy_bytes(np.zeros(100_000))})
    reply = {"w": npy_bytes(np.ones(100_000))}
    tensor = read_arrays(reply, known).tensors["w"]
    reply["w"] = None
    gc.collect(0)
    reply["w"] = npy_bytes(np.zeros(100_000))  # This would take the freed memory.
    assert tensor.sum() == 100_000


REPLIES = {
    "another shape of that length": {"w": npy_bytes(VALUES.reshape(3, 2))},
    "another dtype of that length": {"w": npy_bytes(VALUES.astype("i4"))},
    "another byte order": {"w": npy_bytes(VALUES.astype(">f4"))},
    "Fortran's order": {"w": npy_bytes(np.asfortranarray(VALUES))},
    "trailing bytes": {"w": GOOD + b"more"},
    "a bytearray": {"w": bytearray(GOOD)},
    "another order of keys": {"b": npy_bytes(np.ones(2)), "w": GOOD},
    "swapped keys": {"w": npy_bytes(np.ones(2)), "b": GOOD},
    "an extra key": {**MODEL, "extra": GOOD},
    "no keys": {},
}


@pytest.mark.parametrize("name", REPLIES)
def test_a_reply_that_differs_is_read_as_it_is(name):
    assert_read_as_numpy_reads(REPLIES[name], KNOWN)


@pytest.mark.parametrize("dtype", [">f4", "u2", bool, np.longdouble])
def test_a_model_that_needs_converting_is_converted_in_replies_too(dtype):
    known = known_arrays({"w": npy_bytes(np.zeros((2, 3), dtype))})
    assert_read_as_numpy_reads({"w": npy_bytes(VALUES.astype(dtype))}, known)


def test_text_comes_from_the_reply():
    known = known_arrays({"label": npy_bytes(np.array(["cat"]))})
    assert read_arrays({"label": npy_bytes(np.array(["dog"]))}, known).layout.constants["label"] == "dog"


@pytest.mark.parametrize("missing", [1, VALUES.nbytes])
def test_a_known_header_with_too_few_values_is_refused(missing):
    with pytest.raises(UnusableUpdate, match="does not fit its shape"):
        read_arrays({"w": GOOD[:-missing]}, KNOWN)


def outcome(data, known):
    try:
        update = read_arrays({"w": data}, known)
    except UnusableUpdate as fault:
        return str(fault)
    return update.layout.specs, [tensor.numpy().tobytes() for tensor in update.tensors.values()]


@settings(max_examples=200)
@given(st.integers(0, len(GOOD) - 1), st.binary(max_size=2))
def test_damaged_bytes_fare_as_they_do_without_the_shortcut(position, replacement):
    data = GOOD[:position] + replacement + GOOD[position + 1 :]
    assert outcome(data, KNOWN) == outcome(data, {})


def test_replies_in_an_earlier_models_shape_are_held_to_the_new_one():
    strategy = FedGeometricMedian(fraction_evaluate=0)
    rows = near(0.4, 5)
    on_messages(START, models(rows), strategy=strategy)

    reshaped = [row.reshape(5, 8) for row in rows]
    result = on_messages({"w": np.zeros((5, 8), "f4")}, models([*reshaped, rows[0]]), strategy=strategy)
    assert result.metrics["rejected-node-ids"] == [105]
    assert error_in_spreads(result.model["w"].ravel(), rows) <= 1e-5


def many_layers(seed):
    generator = np.random.default_rng(seed)
    layers = {f"layer{index}.weight": generator.normal(size=(4, 5)).astype("f4") for index in range(400)}
    return layers | {
        "transposed.weight": generator.normal(size=(30, 50)).astype("f4").T,
        "norm.running_mean": generator.normal(size=6).astype("f4"),
        "norm.num_batches_tracked": np.array(seed),
    }


@pytest.mark.usefixtures("backend")
@pytest.mark.parametrize("with_reputation", [False, True])
def test_reading_by_address_gives_the_same_bits_as_the_full_path(with_reputation):
    replies = [many_layers(seed) for seed in range(1, 8)]
    replies[1]["layer3.weight"] = replies[1]["layer3.weight"].astype("f2")
    replies[2]["layer5.weight"] = np.asfortranarray(replies[2]["layer5.weight"])
    replies[3]["layer7.weight"][0, 0] = np.nan

    def run():
        reputation = Reputation() if with_reputation else None
        return on_messages(many_layers(0), replies, rounds=2, reputation=reputation)

    by_address = run()
    with mock.patch.object(adapter, "known_arrays", return_value={}):
        in_full = run()
    assert by_address.metrics["rejected-node-ids"] == [103]
    np.testing.assert_equal(by_address.model, in_full.model)


def test_the_kernels_need_no_tensor_for_most_arrays(monkeypatch):
    monkeypatch.setattr(compiled, "SMALLEST", 0)
    replies = [many_layers(seed) for seed in range(1, 11)]
    with mock.patch.object(ReadOnlyMemory, "view", autospec=True, side_effect=ReadOnlyMemory.view) as view:
        on_messages(many_layers(0), replies)
    assert view.call_count < 10 * 400 / 2
