"""Nodes that did not train abstain, as long as that hands no minority the round."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from robustagg.federation.replies import Reply
from robustagg.federation.weights import usable_count
from robustagg.geometry.measurement import lengths_from_origin
from robustagg.inputs.batch import UpdateBatch
from robustagg.inputs.containers import Key
from robustagg.inputs.reference import is_unchanged
from robustagg.passes import is_finite
from robustagg.solver.medians import coordinate_median

_LONGEST_STEP = 4
"""In units of the distance that most nodes, idle ones included, stayed within."""


def without_examples(replies: Mapping[int, Reply]) -> set[int]:
    """Those that report 0 examples, unless they are most of the replies: then the count means nothing."""
    counts = {index: usable_count(reply) for index, reply in replies.items()}
    empty = {index for index, count in counts.items() if count == 0}
    return empty if 2 * len(empty) <= len(counts) and any(counts.values()) else set()


def idle_clients(batch: UpdateBatch, replies: Sequence[Reply], from_zero: bool) -> set[int]:
    """`from_zero` says that the nodes send differences."""
    keys = [key for key in batch.sources if key not in batch.statistics] or list(batch.sources)
    idle = without_examples({index: replies[index] for index in batch.clients})
    updates: Any = {client: {key: batch.sources[key][client] for key in keys} for client in batch.clients}
    for origin in [batch.origin] * all(key in batch.origin for key in keys) + [{}] * from_zero:
        idle.update(client for client, update in updates.items() if is_unchanged(update, origin))
    return idle


def is_beyond_reach(length: float, voters_lengths: Collection[float], idle: int) -> bool:
    """Whether the voters' result went much further than most of the nodes, of which the idle went nowhere.

    A minority of all nodes can be most of those that vote, but it cannot inflate that distance.
    """
    ordered = [0.0] * idle + sorted(voters_lengths)
    return not length <= _LONGEST_STEP * ordered[len(ordered) // 2]


def is_overreach(batch: UpdateBatch, outputs: Mapping[Key, Tensor], voters: Collection[int], idle: int) -> bool:
    """Whether the parameters as a whole are beyond reach."""
    if not voters:
        return True
    with_result = {key: [*source, outputs[key]] for key, source in batch.sources.items()}
    statistics = batch.statistics | {key for key, out in outputs.items() if not is_finite(out)}
    extended = replace(batch, sources=with_result, statistics=statistics)
    passes = extended.passes(outputs, extended.parameters().values())
    *lengths, length = lengths_from_origin(passes, (*voters, batch.total)).tolist()
    return is_beyond_reach(length, lengths, idle)


def curb_entries(batch: UpdateBatch, outputs: Mapping[Key, Tensor], idle: Collection[int]) -> None:
    """Give each of these entries that is beyond reach the coordinate-wise median of all nodes, idle ones included."""
    for key, out in outputs.items():
        rows: Any = [batch.sources[key][client] for client in batch.clients]
        sent = batch.origin[key].double() if key in batch.origin else 0.0
        *lengths, length = (float((row.double() - sent).norm()) for row in (*rows, out))
        active = [each for client, each in zip(batch.clients, lengths, strict=True) if client not in idle]
        if is_beyond_reach(length, active, len(lengths) - len(active)):
            stacked = torch.stack([row.to(out.dtype).flatten() for row in rows])
            out.copy_(coordinate_median(stacked, batch.shares).view(out.shape))
