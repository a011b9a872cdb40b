"""Sort a round's updates into usable and rejected, before any arithmetic on them.

NaN and inf in parameters are not looked for here: the first pass shows them at no cost.
"""

from collections.abc import Collection, Iterable, Mapping

import numpy as np
import torch
from torch import Tensor, nn

from robustagg.errors import TooFewUpdates, UnusableUpdate, list_reasons, quote
from robustagg.inputs.containers import BARE, Key, Update, name_entry, read_entry, unpack
from robustagg.inputs.layout import Layout, Slot, check_shapes, majority_shapes, shapes_of, slot_for, vote_layout
from robustagg.inputs.round import Round, require_usable
from robustagg.inputs.statistics import statistic_keys
from robustagg.inputs.weights import read_weights
from robustagg.passes import Source, value_range

Chosen = Collection[str | int] | None


def screen(updates: object, weights: object, origin: object, coordinatewise: Chosen) -> Round:
    """Hold every update to the origin's keys and shapes, or to those that most updates share."""
    start = None if origin is None else _read_origin(origin)
    if stacked := _screen_stacked(updates, start):
        slot, rows = stacked
        return Round(
            Layout(None, {BARE: slot}),
            {BARE: rows},
            read_weights(weights, len(rows)),
            {},
            start,
            statistic_keys({BARE: slot}, coordinatewise),
        )
    items = _list_updates(updates)
    rejected: dict[int, str] = {}
    readable: dict[int, Update] = {}
    for index, item in enumerate(items):
        try:
            readable[index] = unpack(item)
        except UnusableUpdate as fault:
            rejected[index] = str(fault)
    layout, fitting, rejected = screen_unpacked(readable, rejected, start)
    return enrol(layout, fitting, rejected, start, coordinatewise, weights)


def screen_unpacked(
    readable: Mapping[int, Update], rejected: dict[int, str], start: Update | None
) -> tuple[Layout, dict[int, Update], dict[int, str]]:
    require_usable(len(readable), rejected)
    rejected = dict(rejected)
    expected = shapes_of(start) if start else majority_shapes(list(readable.values()))
    fitting: dict[int, Update] = {}
    for index, update in readable.items():
        try:
            check_shapes(update, expected)
            fitting[index] = update
        except UnusableUpdate as fault:
            rejected[index] = str(fault) + (", going by origin" if start else "")
    if not start and 2 * len(fitting) <= len(readable):
        raise TooFewUpdates(
            f"updates must have a majority layout (keys and shapes), but the commonest has {len(fitting)} of "
            f"{len(readable)}: {list_reasons(rejected)}. Pass origin to say which layout is right."
        )
    require_usable(len(fitting), rejected)
    return vote_layout(list(fitting.values()), start), fitting, rejected


def enrol(
    layout: Layout,
    updates: Mapping[int, Update],
    rejected: dict[int, str],
    origin: Update | None,
    coordinatewise: Chosen,
    weights: object = None,
) -> Round:
    """Gather updates that have the layout's keys and shapes, less those whose values overflow its dtypes."""
    slots = {key: slot for key, slot in layout.slots.items() if slot}
    total = len(updates) + len(rejected)
    rejected = rejected | {index: reason for index, update in updates.items() if (reason := _overflow(update, slots))}
    require_usable(total - len(rejected), rejected)
    entries = [updates[index].entries if index in updates else {} for index in range(total)]
    sources: dict[Key, Source] = {
        key: [entry.tensor if (entry := each.get(key)) else None for each in entries] for key in slots
    }
    return Round(
        layout, sources, read_weights(weights, total), rejected, origin, statistic_keys(layout.slots, coordinatewise)
    )


def _screen_stacked(updates: object, origin: Update | None) -> tuple[Slot, Tensor] | None:
    """The rows of one array share a layout, so they need no checks one by one. None if that shortcut fails."""
    if not isinstance(updates, Tensor | np.ndarray) or not updates.ndim or not len(updates):
        return None
    try:
        stack = read_entry(updates)
        if not stack.tensor.dtype.is_signed:
            return None
        first = stack._replace(tensor=stack.tensor[0])
        if origin:
            check_shapes(Update(None, {BARE: first}), shapes_of(origin))
        rows = stack.tensor.view(len(updates), first.tensor.numel())
    except (UnusableUpdate, RuntimeError):
        return None
    return slot_for(BARE, first), rows


def _list_updates(updates: object) -> list[object]:
    single = isinstance(updates, Mapping | str | bytes | nn.Module) and not isinstance(updates, nn.ModuleList)
    if single or not isinstance(updates, Iterable) or getattr(updates, "ndim", 1) == 0:
        raise TypeError(
            "updates must be an (n, ...) array or a sequence with one item per client, "
            f"got the {type(updates).__name__} {quote(updates)}"
        )
    if isinstance(updates, Tensor) and (updates.layout != torch.strided or updates.is_nested):
        raise TypeError("updates must be dense, got a sparse or nested tensor; convert it with to_dense()")
    items = list(updates)
    if not items:
        raise ValueError("updates must hold at least one update, got 0")
    return items


def _read_origin(origin: object) -> Update:
    try:
        return unpack(origin)
    except UnusableUpdate as fault:
        raise TypeError(f"origin must be shaped like an update, but it {fault}") from None


def _overflow(update: Update, slots: Mapping[Key, Slot]) -> str | None:
    for key, slot in slots.items():
        entry = update.entries[key]
        if not entry or entry.tensor.dtype == slot.dtype or not entry.tensor.numel():
            continue
        least, most = value_range(entry.tensor)
        low, high = _range_of(slot.dtype)
        if not (low <= least and most <= high):
            return name_entry(key, f"holds NaN, inf or values that overflow {str(slot.dtype).removeprefix('torch.')}")
    return None


def _range_of(dtype: torch.dtype) -> tuple[float, float]:
    if dtype == torch.bool:
        return 0, 1
    limits = torch.finfo(dtype) if dtype.is_floating_point else torch.iinfo(dtype)
    return limits.min, limits.max
