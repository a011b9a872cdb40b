"""Translate between Flower's Message API and the framework-free round."""

import time
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from logging import INFO

import numpy as np
from flwr.app import Array, ArrayRecord, Message, MetricRecord, RecordDict
from flwr.common import log
from flwr.serverapp import Grid
from flwr.serverapp.strategy import FedAvg

from robustagg.errors import quote
from robustagg.federation.clients import ClientResult
from robustagg.federation.metrics import MetricsFunction
from robustagg.flower.adapter import UNREACHABLE
from robustagg.flower.npy import NUMPY, Arrays, read_npy

RecordsFunction = Callable[[list[RecordDict], str], MetricRecord]
"""A metrics function as FedAvg takes it: of the replies' contents, and of the key of the number of examples."""
_FLOWERS_MEAN = FedAvg().train_metrics_aggr_fn
_SUPERLINK_ID = 1


def read_messages(
    replies: Iterable[Message], sent: Sequence[Message], count_key: str, name_key: str | None, with_arrays: bool
) -> list[ClientResult]:
    """Return a result for each reply, with its arrays still serialised. A reply in the wrong form is rejected.

    Args:
        replies: The nodes' replies.
        sent: The messages that they answer.
        count_key: The metric under which a node reports its number of examples.
        name_key: The key under which a node states its name, if they do.
        with_arrays: Whether each reply must hold a model.
    """
    sampled_ids = {message.metadata.dst_node_id for message in sent}
    destinations = {message.metadata.message_id: message.metadata.dst_node_id for message in sent}
    results = []
    for reply in replies:
        if reply.has_error():
            result = ClientResult(_failed_node(reply, sampled_ids, destinations), reply)
            results.append(result.as_error(reply.error.reason, is_unreachable=reply.error.code in UNREACHABLE))
        else:
            results.append(_read_content(reply, count_key, name_key, with_arrays))
    return results


def _failed_node(error: Message, sampled_ids: set[int], destinations: Mapping[str, int]) -> int | None:
    """Return the node that an error reply is about. For one that is offline, the SuperLink replies under its own id."""
    source = error.metadata.src_node_id
    is_from_node = source in sampled_ids if sampled_ids else source != _SUPERLINK_ID
    if is_from_node:
        return source
    answered_id = error.metadata.reply_to_message_id
    if not answered_id:
        return None
    return destinations.get(answered_id)


def _read_content(reply: Message, count_key: str, name_key: str | None, with_arrays: bool) -> ClientResult:
    result = ClientResult(reply.metadata.src_node_id, reply, claimed_name=_claimed_name(reply.content, name_key))

    metric_records = list(reply.content.metric_records.values())
    if len(metric_records) != 1:
        return result.rejected_for(f"has {len(metric_records)} MetricRecords, where 1 is expected")
    metrics = {key: value for key, value in metric_records[0].items() if key not in (count_key, name_key)}
    result = replace(result, metrics=metrics, claimed_examples=metric_records[0].get(count_key))
    if not with_arrays:
        return result

    array_records = list(reply.content.array_records.values())
    if len(array_records) != 1:
        return result.rejected_for(f"has {len(array_records)} ArrayRecords, where 1 is expected")
    for array in array_records[0].values():
        if array.stype != NUMPY:
            return result.rejected_for(f"has an array with the unknown stype {quote(array.stype)}")
    return replace(result, serialised=record_bytes(array_records[0]))


def _claimed_name(content: RecordDict, name_key: str | None) -> object:
    if not name_key:
        return None
    records: list[Mapping[str, object]] = [*content.config_records.values(), *content.metric_records.values()]
    for record in records:
        if name_key in record:
            return record[name_key]
    return None


def record_bytes(record: ArrayRecord) -> Arrays:
    """Return a record's arrays as .npy bytes by name, without a copy."""
    return {key: array.data for key, array in record.items()}


def bytes_record(arrays: Arrays) -> ArrayRecord:
    """Undo `record_bytes`."""
    record = ArrayRecord()
    for key, data in arrays.items():
        view = read_npy(data)
        record[key] = Array(dtype=_dtype_name(view.dtype), shape=view.shape, stype=NUMPY, data=data)
    return record


@lru_cache(maxsize=64)
def _dtype_name(dtype: np.dtype) -> str:
    return str(dtype)  # NumPy takes longer over this than over making a view.


def users_metrics_function(function: RecordsFunction, count_key: str) -> MetricsFunction | None:
    """Return a strategy's metrics function as the round takes it, or None for FedAvg's mean, which medians replace."""
    if function is _FLOWERS_MEAN:
        return None
    return lambda messages: function([message.content for message in messages], count_key)


def wait_for_nodes(grid: Grid, count: int) -> list[int]:
    """Wait until `count` nodes are connected, and return the ids of all that are.

    FedAvg fixes the sample's size before it waits, so nodes that connect late would be left out.
    """
    while True:
        connected_ids = list(grid.get_node_ids())
        if len(connected_ids) >= count:
            return connected_ids
        log(INFO, "Waiting for nodes: %d of %d are connected.", len(connected_ids), count)
        time.sleep(1)
