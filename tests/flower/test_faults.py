"""One table of faulty and of harmless replies, through the server loop of each API."""

import io

import numpy as np
import pytest
from flwr.app import Array, Error, RecordDict
from flwr.serverapp.strategy import FedAvgM

from robustagg.flower import FedGeometricMedian, RobustStrategy, legacy
from tests.support.federation import (
    MODEL,
    client,
    flat,
    initial_parameters,
    npy_bytes,
    run,
    run_legacy,
    to_arrays,
    trained,
)
from tests.support.oracle import error_in_spreads

pytestmark = pytest.mark.usefixtures("backend")
NUM_HONEST = 5


# Each of these returns the arguments of `client` that spoil its replies in one way.


def with_arrays(change):
    return {"arrays": change}


def with_entry(key, value):
    return with_arrays(lambda arrays: arrays | {key: value})


def with_weight(change):
    return with_arrays(lambda arrays: arrays | {"fc.weight": change(arrays["fc.weight"])})


def with_bytes(serialise, stype="numpy.ndarray"):
    """Other bytes for the weight, under the dtype and the shape that the honest array would claim."""
    return with_weight(lambda weight: Array("float32", (2, 3), stype, serialise(weight)))


def with_records(change):
    return {"content": lambda content: RecordDict(change(dict(content)))}


def without_record(name):
    return with_records(lambda records: {key: record for key, record in records.items() if key != name})


def with_record_twice(name):
    def double(records):
        if name in records:  # An evaluation's reply has no arrays.
            records["again"] = records[name]
        return records

    return with_records(double)


def header_only(shape):
    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(stream, {"descr": "<f4", "fortran_order": False, "shape": shape})
    return stream.getvalue()


def npz_bytes(array):
    stream = io.BytesIO()
    np.savez(stream, array)
    return stream.getvalue()


# Each fault comes with a part of the reason that it must be rejected for.
FAULTS_ON_BOTH_APIS = {
    "NaN": (with_weight(lambda weight: weight * np.nan), "NaN"),
    "inf": (with_weight(lambda weight: np.where(np.eye(2, 3), np.float32("inf"), weight)), "inf"),
    "overflow": (with_weight(lambda weight: weight.astype(float) * 1e200), "overflow"),
    "NaN statistic": (with_entry("bn.running_var", np.full(2, np.nan, "f")), "NaN"),
    "overflowing counter": (with_entry("bn.num_batches_tracked", np.array(1e19)), "overflow"),
    "wrong shape": (with_entry("fc.weight", np.zeros(7, "f")), "shape"),
    "transposed": (with_weight(lambda weight: weight.T), "shape"),
    "broadcastable": (with_weight(lambda weight: weight[:1]), "shape"),
    "missing key": (with_arrays(lambda arrays: dict(list(arrays.items())[:-1])), "lacks 1 key"),
    "extra key": (with_entry("\n\x1b[31m" * 999, np.zeros(1)), "extra key"),
    "strings": (with_weight(lambda weight: weight.astype(str)), "dtype"),
    "complex": (with_weight(lambda weight: weight.astype(complex)), "dtype"),
    "objects": (with_bytes(lambda weight: npy_bytes(weight.astype(object))), "dtype"),
    "truncated": (with_bytes(lambda weight: npy_bytes(weight)[:-1]), "bytes"),
    "empty bytes": (with_bytes(lambda _: b""), "readable"),
    "an archive": (with_bytes(npz_bytes), "readable"),
    "terabytes": (with_bytes(lambda _: header_only((10**6, 10**6))), "shape"),
    "unknown stype": (with_bytes(npy_bytes, stype="custom"), "unknown"),
    "error": ({"content": lambda _: Error(1, "out of\nmemory" * 999)}, "error"),
}
FAULTS = FAULTS_ON_BOTH_APIS | {
    "no arrays": (without_record("arrays"), "0 ArrayRecords"),
    "no metrics": (without_record("metrics"), "0 MetricRecords"),
    "doubled arrays": (with_record_twice("arrays"), "2 ArrayRecords"),
    "doubled metrics": (with_record_twice("metrics"), "2 MetricRecords"),
}
HARMLESS = {
    "key order": with_arrays(lambda arrays: dict(reversed(arrays.items()))),
    "float64": with_arrays(lambda arrays: {key: array.astype(float) for key, array in arrays.items()}),
    "Fortran order": with_weight(np.asfortranarray),
    "big-endian": with_weight(lambda weight: weight.astype(">f4")),
    "false claims": with_weight(lambda weight: Array("int8", (10**12,), "numpy.ndarray", npy_bytes(weight))),
    "record names": with_records(lambda records: {f"my {key}": record for key, record in records.items()}),
}
STRATEGIES = [FedGeometricMedian, lambda: RobustStrategy(FedAvgM())]


def honest_clients_and_one_spoiled(position, spoiling):
    clients = [client(number) for number in range(NUM_HONEST)]
    clients.insert(position, client(NUM_HONEST, **spoiling))
    return clients


def layout_of(arrays):
    return [(key, array.shape, array.dtype) for key, array in arrays.items()]


def assert_is_median_of_first(num_clients, arrays):
    assert layout_of(arrays) == layout_of(MODEL)
    points = [flat(trained(MODEL, number)) for number in range(num_clients)]
    assert error_in_spreads(flat(arrays), points) <= 1e-5
    assert arrays["bn.num_batches_tracked"] == 5


@pytest.mark.parametrize("make_strategy", STRATEGIES)
@pytest.mark.parametrize("position", [0, 2, NUM_HONEST])
@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_reply_is_rejected_alone(fault, position, make_strategy, caplog):
    spoiling, reason = FAULTS[fault]
    strategy = make_strategy()
    node = 100 + position
    result = run(strategy, honest_clients_and_one_spoiled(position, spoiling))
    assert_is_median_of_first(NUM_HONEST, to_arrays(result.arrays))

    metrics = result.train_metrics_clientapp[1]
    assert metrics["num-rejected"] == 1
    assert metrics["rejected-node-ids"] == [node]
    assert metrics["loss"] == 3.0
    assert result.evaluate_metrics_clientapp[1]["loss"] in (3.0, 3.5)
    assert reason in strategy.last_round.rejected[node]
    assert strategy.last_round.influence[node] == 0

    line = next(message for message in caplog.messages if f"Rejected node {node}" in message)
    assert reason in line
    assert line.strip().isprintable()
    assert len(line) < 300


@pytest.mark.parametrize("make_strategy", STRATEGIES)
@pytest.mark.parametrize("position", [0, NUM_HONEST])
@pytest.mark.parametrize("difference", HARMLESS)
def test_a_harmless_difference_is_accepted(difference, position, make_strategy):
    result = run(make_strategy(), honest_clients_and_one_spoiled(position, HARMLESS[difference]))
    assert_is_median_of_first(NUM_HONEST + 1, to_arrays(result.arrays))
    assert result.train_metrics_clientapp[1]["num-rejected"] == 0


@pytest.mark.parametrize("fault", FAULTS_ON_BOTH_APIS)
def test_the_legacy_api_rejects_the_same_faults(fault):
    spoiling, _ = FAULTS[fault]
    strategy = legacy.FedGeometricMedian(initial_parameters=initial_parameters())
    arrays, history = run_legacy(strategy, honest_clients_and_one_spoiled(0, spoiling))
    assert_is_median_of_first(NUM_HONEST, arrays)
    assert history.metrics_distributed_fit["num-rejected"] == [(1, 1)]
    assert history.metrics_distributed_fit["rejected-node-ids"] == [(1, "100")]
