"""Sort a round's updates into usable and rejected, before any arithmetic on them.

NaN and inf in parameters are not looked for here: the first pass shows them at no cost.
"""

from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from robustagg.errors import BANNED, TooFewUpdates, UnusableUpdate, list_reasons, quote
from robustagg.inputs.arrays import TensorSpec, read_array, readable
from robustagg.inputs.batch import UpdateBatch, require_usable
from robustagg.inputs.containers import BARE, Key, Layout, Update, name_entry, unpack
from robustagg.inputs.layout import TensorSpecs, check_fit, majority_slots, vote_layout
from robustagg.inputs.statistics import Chosen, statistic_keys
from robustagg.inputs.weights import read_ids, read_weights
from robustagg.passes import Source, value_range


def screen(
    updates: Any,
    weights: object,
    origin: object,
    coordinatewise: Chosen,
    ids: object = None,
    banned: Callable[[Sequence[Hashable]], Collection[int]] = lambda ids: (),
    convert: Callable[[Update], Update] = lambda update: update,
) -> UpdateBatch:
    """Hold every update to the origin's keys and shapes, or to those that most updates share.

    Unless gradients are off, the round's tensors keep their autograd graph. `convert` is applied to each update.
    `banned` gives the places of the ids that have no part in anything.
    """

    def admit(count: int) -> tuple[list[Hashable] | None, dict[int, str]]:
        known = read_ids(ids, count)
        return known, dict.fromkeys(banned(known or range(count)), BANNED)

    start = None if origin is None else _read_origin(origin, convert)
    if hasattr(updates, "__array__") and not isinstance(updates, Tensor | np.ndarray):
        # A data frame iterates over its column labels.
        updates = updates.to_numpy(na_value=np.nan) if hasattr(updates, "axes") else np.asarray(updates)
        updates = _numbers_if_possible(updates)
    if stacked := _screen_stacked(updates, start):
        layout, rows = stacked
        sources: dict[Key, Source] = {BARE: rows}
        statistics = statistic_keys(layout.specs, coordinatewise, sources)
        (known, rejected), given = admit(len(rows)), read_weights(weights, len(rows))
        return UpdateBatch(layout, sources, given, rejected, start.tensors if start else {}, statistics, ids=known)
    items, found = _list_updates(updates), {}
    known, rejected = admit(len(items))
    for index, item in enumerate(items):
        try:
            if index not in rejected:
                found[index] = convert(unpack(item))
        except UnusableUpdate as fault:
            rejected[index] = str(fault)
    require_usable(len(found), rejected)
    expected = majority_slots([update.layout for update in found.values()])
    if start:
        expected = {key: spec or expected.get(key) for key, spec in start.layout.specs.items()}
    fitting, misfits = hold_to(expected, found)
    rejected |= {index: reason + ", going by origin" * bool(start) for index, reason in misfits.items()}
    if not start:
        require_majority(len(fitting), len(found), rejected, "Pass origin to say which layout is right.")
    require_usable(len(fitting), rejected)
    layout = vote_layout([update.layout for update in fitting.values()], start.layout if start else None)
    return replace(enrol(layout, fitting, rejected, start.tensors if start else {}, coordinatewise, weights), ids=known)


def hold_to(expected: TensorSpecs, updates: Mapping[int, Update]) -> tuple[dict[int, Update], dict[int, str]]:
    """The updates that have these keys and shapes, and the reasons of the others."""
    fitting, misfits = {}, {}
    for index, update in updates.items():
        try:
            check_fit(update.layout, expected)
            fitting[index] = update
        except UnusableUpdate as fault:
            misfits[index] = str(fault)
    return fitting, misfits


def require_majority(fitting: int, voters: int, rejected: Mapping[int, str], remedy: str) -> None:
    if 2 * fitting <= voters:
        found = f"the commonest has {fitting} of {voters}: {list_reasons(rejected)}"
        raise TooFewUpdates(f"updates must have a majority layout (keys and shapes), but {found}. {remedy}")


def enrol(
    layout: Layout,
    updates: Mapping[int, Update],
    rejected: Mapping[int, str],
    origin: Mapping[Key, Tensor],
    coordinatewise: Chosen,
    weights: object = None,
) -> UpdateBatch:
    """Gather updates that have the layout's keys and shapes, less those whose values cannot be read as its dtypes."""
    total, rejected = len(updates) + len(rejected), dict(rejected)
    tensors: list[Mapping[Key, Tensor]] = [{}] * total
    for index, update in updates.items():
        try:
            tensors[index] = values_of(update, layout.specs)
        except UnusableUpdate as fault:
            rejected[index] = str(fault)
    require_usable(total - len(rejected), rejected)
    sources: dict[Key, Source] = {
        key: [each.get(key) for each in tensors] for key, spec in layout.specs.items() if spec
    }
    statistics = statistic_keys(layout.specs, coordinatewise, sources)
    return UpdateBatch(layout, sources, read_weights(weights, total), rejected, origin, statistics)


def values_of(update: Update, wanted: TensorSpecs) -> dict[Key, Tensor]:
    values = {}
    for key, tensor in update.tensors.items():
        spec, target = update.layout.specs[key], wanted[key]
        try:
            if spec and target:
                values[key] = readable(tensor, spec)
                if spec.dtype != target.dtype or spec.narrow != target.narrow:
                    _check_range(values[key], target)
        except UnusableUpdate as fault:
            raise UnusableUpdate(name_entry(key, fault)) from None
    return values


def _check_range(tensor: Tensor, spec: TensorSpec) -> None:
    dtype = spec.narrow if isinstance(spec.narrow, torch.dtype) else spec.dtype
    if dtype == torch.bool:
        low, high = 0.0, 1.0
    else:
        limits = torch.finfo(dtype) if dtype.is_floating_point else torch.iinfo(dtype)
        low, high = limits.min, limits.max
    least, most = value_range(tensor) if tensor.numel() else (low, high)
    if dtype.is_floating_point and not np.isfinite([least, most]).all():
        # NaN and inf fit any float. Whether they are a fault is for the passes to say.
        least, most = value_range(tensor.nan_to_num(0, 0, 0))
    if not (low <= least and most <= high):
        raise UnusableUpdate(f"holds NaN, inf or values that overflow {str(dtype).removeprefix('torch.')}")


def _screen_stacked(updates: object, origin: Update | None) -> tuple[Layout, Tensor] | None:
    """The rows of one array share a layout, so they need no checks one by one. None if that shortcut fails."""
    if not isinstance(updates, Tensor | np.ndarray) or not updates.ndim or not len(updates):
        return None
    try:
        tensor, spec = read_array(updates)
        if not spec.dtype.is_signed or spec.sparse:
            return None
        row = spec._replace(shape=spec.shape[1:])
        layout = Layout(None, {BARE: row}, {})
        if origin:
            check_fit(layout, origin.layout.specs)
        rows = readable(tensor, spec).view(len(updates), row.size)
    except (UnusableUpdate, RuntimeError):
        return None
    return layout if spec.dtype.is_floating_point else vote_layout([layout], None), rows


def _numbers_if_possible(table: np.ndarray) -> np.ndarray:
    """Columns of different dtypes come as objects."""
    try:
        return table.astype(float) if table.dtype == object and table.ndim > 1 else table
    except (ValueError, TypeError) as error:
        raise TypeError(f"updates must hold only numbers, but {quote(str(error), 120)}; drop that column") from None


def _list_updates(updates: object) -> list[object]:
    single = isinstance(updates, Mapping | str | bytes | nn.Module) and not isinstance(updates, nn.ModuleList)
    if single or not isinstance(updates, Iterable) or getattr(updates, "ndim", 1) == 0:
        raise TypeError(
            "updates must be an (n, ...) array or a sequence with one item per client, "
            f"got the {type(updates).__name__} {quote(updates)}"
        )
    if isinstance(updates, Tensor) and updates.layout != torch.strided and not updates.is_nested:
        updates = updates.to_dense()
    items = list(updates.toarray() if hasattr(updates, "toarray") else updates)
    if not items:
        raise ValueError("updates must hold at least one update, got 0")
    return items


def _read_origin(origin: object, convert: Callable[[Update], Update]) -> Update:
    try:
        start = convert(unpack(origin))
        return start._replace(tensors=values_of(start, start.layout.specs))
    except UnusableUpdate as fault:
        raise TypeError(f"origin must be shaped like an update, but it {fault}") from None
