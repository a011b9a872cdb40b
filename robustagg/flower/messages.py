"""Translation between Flower's Message API and the defence."""

import time
from collections.abc import Callable, Iterable
from logging import INFO

from flwr.app import Array, ArrayRecord, Message, MetricRecord, RecordDict
from flwr.common import log
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAvg

from robustagg.errors import quote
from robustagg.flower.aggregator import MetricsFunction
from robustagg.flower.npy import NUMPY, read_npy
from robustagg.flower.replies import Arrays, Reply

RecordsFunction = Callable[[list[RecordDict], str], MetricRecord]
_FLOWERS_MEAN = FedAvg().train_metrics_aggr_fn


def read_messages(messages: Iterable[Message], count_key: str, *, with_arrays: bool) -> list[Reply]:
    return [_read_message(message, count_key, with_arrays) for message in messages]


def record_bytes(record: ArrayRecord) -> Arrays:
    return {key: array.data for key, array in record.items()}


def bytes_record(arrays: Arrays) -> ArrayRecord:
    record = ArrayRecord()
    for key, data in arrays.items():
        view = read_npy(data).numpy()
        record[key] = Array(dtype=str(view.dtype), shape=view.shape, stype=NUMPY, data=data)
    return record


def own_metrics_function(function: RecordsFunction, count_key: str) -> MetricsFunction | None:
    """The user's function in the defence's terms, or None if it is FedAvg's default, which the median replaces."""
    if function is _FLOWERS_MEAN:
        return None
    return lambda messages: function([message.content for message in messages], count_key)


def wait_for_nodes(grid: Grid, count: int) -> None:
    """FedAvg fixes the sample's size before it waits, so nodes that connect late would be left out."""
    while (connected := len(list(grid.get_node_ids()))) < count:
        log(INFO, "Waiting for nodes: %d of %d are connected.", connected, count)
        time.sleep(1)


def _read_message(message: Message, count_key: str, with_arrays: bool) -> Reply:
    reply = Reply(message.metadata.src_node_id, message)
    if message.has_error():
        return reply.failed(message.error.reason)
    metric_records = list(message.content.metric_records.values())
    array_records = list(message.content.array_records.values())
    if len(metric_records) != 1:
        reply.fault = f"has {len(metric_records)} MetricRecords, where 1 is expected"
        return reply
    reply.count = metric_records[0].get(count_key)
    reply.metrics = {key: value for key, value in metric_records[0].items() if key != count_key}
    if not with_arrays:
        return reply
    if len(array_records) != 1:
        reply.fault = f"has {len(array_records)} ArrayRecords, where 1 is expected"
    elif unknown := [array.stype for array in array_records[0].values() if array.stype != NUMPY]:
        reply.fault = f"has an array with the unknown stype {quote(unknown[0])}"
    else:
        reply.arrays = record_bytes(array_records[0])
    return reply
