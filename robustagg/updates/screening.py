"""Sort a round's updates into usable and rejected, before any arithmetic on them.

NaN and inf in parameters are not looked for here: the first pass shows them at no cost.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from robustagg.errors import TooFewUpdates, UnusableUpdate, list_reasons, quote
from robustagg.updates.columns import Source
from robustagg.updates.containers import BARE, Key, Update, name_entry, read_entry, unpack
from robustagg.updates.flat import flat_view
from robustagg.updates.layout import Layout, Slot, check_shapes, majority_shapes, shapes_of, slot_for, vote_layout


class Cohort(NamedTuple):
    """The updates that fit the layout, entry by entry."""

    layout: Layout
    sources: dict[Key, Source]
    clients: list[int]
    """The caller's index of each row."""
    rejected: dict[int, str]
    origin: Update | None
    silent: int = 0
    """How many of the rejected sent no update at all, which does not show them to be among the faulty."""
    unbounded: frozenset[Key] = frozenset()
    """Entries that may hold inf, such as an attention mask."""

    @property
    def total(self) -> int:
        return len(self.clients) + len(self.rejected)


def screen(updates: object, origin: object = None) -> Cohort:
    """Hold every update to the origin's keys and shapes, or to those that most updates share."""
    start = None if origin is None else _read_origin(origin)
    if stacked := _screen_stacked(updates, start):
        return stacked
    items = _list_updates(updates)
    rejected: dict[int, str] = {}
    readable: dict[int, Update] = {}
    for index, item in enumerate(items):
        try:
            readable[index] = unpack(item)
        except UnusableUpdate as fault:
            rejected[index] = str(fault)
    return screen_unpacked(readable, rejected, start)


def screen_unpacked(readable: Mapping[int, Update], rejected: dict[int, str], start: Update | None) -> Cohort:
    require_usable(readable, rejected)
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
    require_usable(fitting, rejected)
    return enrol(vote_layout(list(fitting.values()), start), fitting, rejected, start)


def enrol(layout: Layout, updates: Mapping[int, Update], rejected: dict[int, str], origin: Update | None) -> Cohort:
    """Gather updates that have the layout's keys and shapes, less those whose values overflow its dtypes."""
    slots = {key: slot for key, slot in layout.slots.items() if slot}
    overflowing = {index: reason for index, update in updates.items() if (reason := _overflow(update, slots))}
    rejected = rejected | overflowing
    clients = [index for index in updates if index not in overflowing]
    require_usable(clients, rejected)
    sources: dict[Key, Source] = {key: [row_of(updates[i], key, slot) for i in clients] for key, slot in slots.items()}
    return Cohort(layout, sources, clients, rejected, origin)


def row_of(update: Update | None, key: Key, slot: Slot) -> Tensor:
    """An entry as a flat vector, with zeros that take no memory for a missing one."""
    entry = update and update.entries[key]
    tensor = entry.tensor if entry else torch.zeros((), dtype=slot.dtype, device=slot.device).expand(slot.shape)
    return flat_view(tensor, slot.dtype, slot.device)


def require_usable(usable: Sequence[int] | Mapping[int, object], rejected: Mapping[int, str]) -> None:
    if not usable:
        message = f"updates must include a usable one, but all {len(rejected)} were rejected: {list_reasons(rejected)}"
        raise TooFewUpdates(message, rejected)


def _screen_stacked(updates: object, origin: Update | None) -> Cohort | None:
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
    return Cohort(Layout(None, {BARE: slot_for(BARE, first)}), {BARE: rows}, list(range(len(rows))), {}, origin)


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
        # torch has no minimum for the wider unsigned types.
        values = entry.tensor if entry.tensor.dtype.is_signed else entry.tensor.double()
        least, most = (end.item() for end in values.aminmax())
        low, high = _range_of(slot.dtype)
        if not (low <= least and most <= high):
            return name_entry(key, f"holds NaN, inf or values that overflow {str(slot.dtype).removeprefix('torch.')}")
    return None


def _range_of(dtype: torch.dtype) -> tuple[float, float]:
    if dtype == torch.bool:
        return 0, 1
    limits = torch.finfo(dtype) if dtype.is_floating_point else torch.iinfo(dtype)
    return limits.min, limits.max
