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
HONEST = 5


def weight(change):
    return {"arrays": lambda arrays: arrays | {"fc.weight": change(arrays["fc.weight"])}}


def raw(change, stype="numpy.ndarray"):
    """Other bytes, under the claims that the honest array would make."""
    return weight(lambda array: Array("float32", (2, 3), stype, change(array)))


def header_only(shape):
    stream = io.BytesIO()
    np.lib.format.write_array_header_1_0(stream, {"descr": "<f4", "fortran_order": False, "shape": shape})
    return stream.getvalue()


def npz_bytes(array):
    stream = io.BytesIO()
    np.savez(stream, array)
    return stream.getvalue()


def records(change):
    return {"content": lambda content: RecordDict(change(dict(content)))}


FAULTS = {
    "NaN": (weight(lambda w: w * np.nan), "NaN"),
    "inf": (weight(lambda w: np.where(np.eye(2, 3), np.float32("inf"), w)), "inf"),
    "overflow": (weight(lambda w: w.astype(float) * 1e200), "overflow"),
    "NaN statistic": ({"arrays": lambda a: a | {"bn.running_var": np.full(2, np.nan, "f")}}, "NaN"),
    "overflowing counter": ({"arrays": lambda a: a | {"bn.num_batches_tracked": np.array(1e19)}}, "overflow"),
    "wrong shape": (weight(lambda w: np.zeros(7, "f")), "shape"),
    "transposed": (weight(lambda w: w.T), "shape"),
    "broadcastable": (weight(lambda w: w[:1]), "shape"),
    "missing key": ({"arrays": lambda a: dict(list(a.items())[:-1])}, "lacks 1 key"),
    "extra key": ({"arrays": lambda a: a | {"\n\x1b[31m" * 999: np.zeros(1)}}, "extra key"),
    "strings": (weight(lambda w: w.astype(str)), "dtype"),
    "complex": (weight(lambda w: w.astype(complex)), "dtype"),
    "objects": (raw(lambda w: npy_bytes(w.astype(object))), "dtype"),
    "truncated": (raw(lambda w: npy_bytes(w)[:-1]), "bytes"),
    "empty bytes": (raw(lambda w: b""), "readable"),
    "an archive": (raw(npz_bytes), "readable"),
    "terabytes": (raw(lambda w: header_only((10**6, 10**6))), "shape"),
    "unknown stype": (raw(npy_bytes, "custom"), "unknown"),
    "error": ({"content": lambda content: Error(1, "out of\nmemory" * 999)}, "error"),
}
RECORD_FAULTS = {
    "no arrays": (records(lambda r: {"metrics": r["metrics"]}), "0 ArrayRecords"),
    "no metrics": (records(lambda r: {k: v for k, v in r.items() if k != "metrics"}), "0 MetricRecords"),
    "doubled arrays": (records(lambda r: r | {f"{k}2": v for k, v in r.items() if k == "arrays"}), "2 ArrayRecords"),
    "doubled metrics": (records(lambda r: r | {"again": r["metrics"]}), "2 MetricRecords"),
}
HARMLESS = {
    "key order": {"arrays": lambda a: dict(reversed(a.items()))},
    "float64": {"arrays": lambda a: {key: array.astype(float) for key, array in a.items()}},
    "Fortran order": weight(np.asfortranarray),
    "big-endian": weight(lambda w: w.astype(">f4")),
    "false claims": weight(lambda w: Array("int8", (10**12,), "numpy.ndarray", npy_bytes(w))),
    "record names": records(lambda r: {f"my {key}": value for key, value in r.items()}),
}
STRATEGIES = [FedGeometricMedian, lambda: RobustStrategy(FedAvgM())]


def with_one(position, spoil):
    clients = [client(number) for number in range(HONEST)]
    clients.insert(position, client(HONEST, **spoil))
    return clients


def assert_median_of(arrays, count):
    assert [(k, a.shape, a.dtype) for k, a in arrays.items()] == [(k, a.shape, a.dtype) for k, a in MODEL.items()]
    assert error_in_spreads(flat(arrays), [flat(trained(MODEL, number)) for number in range(count)]) <= 1e-5
    assert arrays["bn.num_batches_tracked"] == 5


@pytest.mark.parametrize("make", STRATEGIES)
@pytest.mark.parametrize("position", [0, 2, HONEST])
@pytest.mark.parametrize("fault", FAULTS | RECORD_FAULTS)
def test_a_faulty_reply_is_rejected_alone(fault, position, make, caplog):
    spoil, reason = (FAULTS | RECORD_FAULTS)[fault]
    strategy, node = make(), 100 + position
    result = run(strategy, with_one(position, spoil))
    assert_median_of(to_arrays(result.arrays), HONEST)
    metrics = result.train_metrics_clientapp[1]
    assert (metrics["num-rejected"], metrics["rejected-node-ids"], metrics["loss"]) == (1, [node], 3.0)
    assert result.evaluate_metrics_clientapp[1]["loss"] in (3.0, 3.5)
    assert reason in strategy.last_round.rejected[node]
    assert strategy.last_round.influence[node] == 0
    line = next(record.getMessage() for record in caplog.records if f"Rejected node {node}" in record.getMessage())
    assert reason in line
    assert line.strip().isprintable()
    assert len(line) < 300


@pytest.mark.parametrize("make", STRATEGIES)
@pytest.mark.parametrize("position", [0, HONEST])
@pytest.mark.parametrize("difference", HARMLESS)
def test_a_harmless_difference_is_accepted(difference, position, make):
    result = run(make(), with_one(position, HARMLESS[difference]))
    assert_median_of(to_arrays(result.arrays), HONEST + 1)
    assert result.train_metrics_clientapp[1]["num-rejected"] == 0


@pytest.mark.parametrize("fault", FAULTS)
def test_the_legacy_api_rejects_the_same_faults(fault):
    strategy = legacy.FedGeometricMedian(initial_parameters=initial_parameters())
    arrays, history = run_legacy(strategy, with_one(0, FAULTS[fault][0]))
    assert_median_of(arrays, HONEST)
    assert history.metrics_distributed_fit["num-rejected"] == [(1, 1)]
    assert history.metrics_distributed_fit["rejected-node-ids"] == [(1, "100")]
