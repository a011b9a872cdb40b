"""Sort a round's updates into usable and rejected, before any arithmetic on them.

NaN and inf are not looked for here: the first pass over the updates shows them at no extra cost.
"""

from collections.abc import Callable, Collection, Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from robustagg.errors import BANNED, TooFewUpdates, UnusableUpdate, list_reasons, quote
from robustagg.inputs.arrays import TensorSpec, read_array, to_plain_tensor
from robustagg.inputs.batch import UpdateBatch, require_usable
from robustagg.inputs.containers import SINGLE_ARRAY, Key, Layout, Update, entry_reason, unpack
from robustagg.inputs.layout import TensorSpecs, check_fit, majority_specs, vote_layout
from robustagg.inputs.statistics import Coordinatewise, statistic_keys
from robustagg.inputs.unsupported import SERIALISED_MODELS, holds_a_file, unsupported_kind
from robustagg.inputs.weights import read_ids, read_weights
from robustagg.passes import LazyRows, LazyTensors, Source, value_range

_FindBanned = Callable[[Sequence[Hashable]], Collection[int]]
_Convert = Callable[[Update], Update]


def screen(
    updates: Any,
    weights: object,
    origin: object,
    coordinatewise: Coordinatewise,
    ids: object = None,
    banned: _FindBanned = lambda ids: (),
    convert: _Convert = lambda update: update,
) -> UpdateBatch:
    """Read the caller's updates into a batch, and reject each client whose update cannot be used.

    An update must have the origin's keys and shapes or, without an origin, those that most updates have. Unless
    gradients are off, the batch's tensors keep their autograd graph.

    Args:
        updates: An (n, ...) array, or an iterable with one update for each client.
        weights: One number for each client, or None for equal weights.
        origin: The model that the clients started from, or None.
        coordinatewise: The entries to treat as statistics, or None to find them by name and shape.
        ids: One id for each client, or None to use their indices.
        banned: Takes the clients' ids, and returns the indices of the banned. Those get no vote on the layout.
        convert: Is applied to the origin and to each unpacked update. It may raise `UnusableUpdate`.

    Returns:
        The batch, which gives the reason for each rejected client.

    Raises:
        TooFewUpdates: If no update is usable, or no layout has a majority.
        TypeError, ValueError: If an argument as a whole is wrong.

    Example:
        >>> batch = screen([torch.ones(2), torch.ones(3), torch.zeros(2)], None, None, None)
        >>> batch.rejected
        {1: 'has shape (3,) where (2,) is expected'}
    """
    origin_update = None if origin is None else _read_origin(origin, convert)
    origin_layout = None if origin_update is None else origin_update.layout
    origin_tensors = {} if origin_update is None else origin_update.tensors
    if isinstance(updates, Tensor) and updates.is_nested:
        updates = updates.unbind()  # Its rows may differ in shape, so they are read one by one.
    if hasattr(updates, "__array__") and not isinstance(updates, Tensor | np.ndarray):
        updates = _as_numpy(updates)

    stacked = _read_stacked(updates, origin_layout)
    if stacked is not None:
        layout, rows = stacked
        sources: dict[Key, Source] = {SINGLE_ARRAY: rows}
        statistics = statistic_keys(layout.specs, coordinatewise, sources)
        client_ids = read_ids(ids, len(rows))
        rejected = _reject_banned(banned, client_ids, len(rows))
        client_weights = read_weights(weights, len(rows))
        return UpdateBatch(layout, sources, client_weights, rejected, origin_tensors, statistics, ids=client_ids)

    items = _list_updates(updates)
    client_ids = read_ids(ids, len(items))
    rejected = _reject_banned(banned, client_ids, len(items))
    unpacked, rejected = _unpack_each(items, rejected, convert)
    fitting, rejected = _reject_misfits(unpacked, rejected, origin_layout)
    layout = vote_layout([update.layout for update in fitting.values()], origin_layout)
    batch = assemble_batch(layout, fitting, rejected, origin_tensors, coordinatewise, weights)
    return replace(batch, ids=client_ids)


def split_by_fit(expected: TensorSpecs, updates: Mapping[int, Update]) -> tuple[dict[int, Update], dict[int, str]]:
    """Split updates by whether they have the expected keys and shapes.

    Returns:
        The updates that do, and a reason for each one that does not. Both are by client index, as `updates` is.
    """
    fitting = {}
    misfits = {}
    for index, update in updates.items():
        try:
            check_fit(update.layout, expected)
            fitting[index] = update
        except UnusableUpdate as fault:
            misfits[index] = str(fault)
    return fitting, misfits


def require_majority(fitting: int, voters: int, rejected: Mapping[int, str], remedy: str) -> None:
    """Check that more than half of the updates have the commonest keys and shapes.

    Args:
        fitting: How many updates have them.
        voters: How many updates could be read.
        rejected: The reasons to list in the message, by client index.
        remedy: The sentence that ends the message.

    Raises:
        TooFewUpdates: If half or fewer have them.
    """
    if 2 * fitting <= voters:
        found = f"the commonest has {fitting} of {voters}: {list_reasons(rejected)}"
        raise TooFewUpdates(f"updates must have a majority layout (keys and shapes), but {found}. {remedy}")


def assemble_batch(
    layout: Layout,
    updates: Mapping[int, Update],
    rejected: Mapping[int, str],
    origin: Mapping[Key, Tensor],
    coordinatewise: Coordinatewise,
    weights: object = None,
) -> UpdateBatch:
    """Build a batch from updates that fit a layout, and reject those whose values its dtypes cannot hold.

    Args:
        layout: The layout of the result.
        updates: The updates that passed `check_fit`, by client index.
        rejected: The reasons for all the other clients, by index.
        origin: The tensors of the model that the clients started from. It may be empty.
        coordinatewise: The entries to treat as statistics, or None to find them by name and shape.
        weights: One number for each client, including the rejected, or None for equal weights.

    Returns:
        The batch, without ids or a reference.

    Raises:
        TooFewUpdates: If no update is left.
        TypeError, ValueError: If `coordinatewise` or `weights` is wrong.
    """
    client_count = len(updates) + len(rejected)
    rejected = dict(rejected)
    tensors_by_client: list[Mapping[Key, Tensor]] = [{}] * client_count
    for index, update in updates.items():
        try:
            tensors_by_client[index] = dense_tensors(update, layout.specs)
        except UnusableUpdate as fault:
            rejected[index] = str(fault)
    require_usable(client_count - len(rejected), rejected)

    sources = _by_entry(tensors_by_client, [key for key, spec in layout.specs.items() if spec is not None])
    statistics = statistic_keys(layout.specs, coordinatewise, sources)
    return UpdateBatch(layout, sources, read_weights(weights, client_count), rejected, origin, statistics)


def _by_entry(tensors_by_client: Sequence[Mapping[Key, Tensor]], keys: Sequence[Key]) -> dict[Key, Source]:
    if any(isinstance(tensors, LazyTensors) for tensors in tensors_by_client):
        return {key: LazyRows(tensors_by_client, key) for key in keys}
    return {key: [tensors.get(key) for tensors in tensors_by_client] for key in keys}


def dense_tensors(update: Update, wanted: TensorSpecs) -> Mapping[Key, Tensor]:
    """Return an update's arrays as plain, dense tensors. They are not cast to the wanted dtypes.

    Args:
        update: An update that passed `check_fit`.
        wanted: The specs of the result. An entry whose spec is None here is left out.

    Raises:
        UnusableUpdate: If an array cannot be read, or holds a value beyond the range of the wanted dtype.
    """
    if isinstance(update.tensors, LazyTensors) and update.layout.specs == wanted:
        return update.tensors  # They are plain and dense already, and no value can be out of range.

    tensors = {}
    for key, tensor in update.tensors.items():
        spec = update.layout.specs[key]
        wanted_spec = wanted[key]
        if spec is None or wanted_spec is None:
            continue
        try:
            tensors[key] = to_plain_tensor(tensor, spec)
            if spec.dtype != wanted_spec.dtype or spec.narrow != wanted_spec.narrow:
                _check_range(tensors[key], wanted_spec)
        except UnusableUpdate as fault:
            raise UnusableUpdate(entry_reason(key, fault)) from None
    return tensors


def _read_origin(origin: object, convert: _Convert) -> Update:
    try:
        update = convert(unpack(origin))
        return update._replace(tensors=dense_tensors(update, update.layout.specs))
    except UnusableUpdate as fault:
        raise TypeError(f"origin must be shaped like an update, but it {fault}") from None


def _as_numpy(updates: Any) -> np.ndarray:
    """Convert another library's array, so that iterating gives its rows. A data frame would give its column labels."""
    array = updates.to_numpy(na_value=np.nan) if hasattr(updates, "axes") else np.asarray(updates)
    has_mixed_columns = array.dtype == object and array.ndim > 1
    if not has_mixed_columns:
        return array
    try:
        return array.astype(float)
    except (ValueError, TypeError) as error:
        raise TypeError(f"updates must hold only numbers, but {quote(str(error), 120)}; drop that column") from None


def _read_stacked(updates: object, origin: Layout | None) -> tuple[Layout, Tensor] | None:
    """Read one (n, ...) array at once. Its rows share a layout, so they need no checks one by one.

    Returns:
        The layout of the result, and the updates as an (n, size) view. None if they must be read one by one, which
        also finds the reason for any fault.
    """
    if not isinstance(updates, Tensor | np.ndarray) or updates.ndim == 0 or len(updates) == 0:
        return None
    try:
        tensor, spec = read_array(updates)
        if not spec.dtype.is_signed or spec.sparse:
            return None
        row_spec = spec._replace(shape=spec.shape[1:])
        layout = Layout(tree=None, specs={SINGLE_ARRAY: row_spec}, constants={})
        if origin is not None:
            check_fit(layout, origin.specs)
        rows = to_plain_tensor(tensor, spec).view(len(updates), row_spec.size)
    except (UnusableUpdate, RuntimeError):  # `view` raises the latter if the strides do not allow it.
        return None
    if not spec.dtype.is_floating_point:
        layout = vote_layout([layout], origin=None)  # This gives the result a float dtype.
    return layout, rows


def _list_updates(updates: Any) -> list[object]:
    if not _holds_one_item_per_client(updates):
        raise TypeError(
            "updates must be an (n, ...) array or a sequence with one item per client, "
            f"got the {type(updates).__name__} {quote(updates)}"
        )
    if isinstance(updates, Tensor) and updates.layout != torch.strided:
        updates = updates.to_dense()
    if hasattr(updates, "toarray"):  # A sparse matrix of SciPy's.
        updates = updates.toarray()
    items = list(updates)
    if not items:
        raise ValueError("updates must hold at least one update, got 0")
    return items


def _holds_one_item_per_client(updates: object) -> bool:
    if isinstance(updates, nn.ModuleList):
        return True
    if isinstance(updates, Mapping | str | bytes | nn.Module):
        return False
    return isinstance(updates, Iterable) and getattr(updates, "ndim", 1) != 0


def _reject_banned(banned: _FindBanned, ids: Sequence[Hashable] | None, client_count: int) -> dict[int, str]:
    if ids is None:
        ids = range(client_count)
    return dict.fromkeys(banned(ids), BANNED)


def _unpack_each(
    items: Sequence[object], rejected: Mapping[int, str], convert: _Convert
) -> tuple[dict[int, Update], dict[int, str]]:
    """Unpack the updates that are not rejected yet. Return them by index, and `rejected` with the unreadable added."""
    rejected = dict(rejected)
    unpacked = {}
    for index, item in enumerate(items):
        if index in rejected:
            continue
        try:
            unpacked[index] = convert(unpack(item))
        except UnusableUpdate as fault:
            rejected[index] = str(fault)
    require_usable(len(unpacked), rejected)
    return unpacked, rejected


def _reject_misfits(
    updates: Mapping[int, Update], rejected: Mapping[int, str], origin: Layout | None
) -> tuple[dict[int, Update], dict[int, str]]:
    """Return the updates that have the right keys and shapes, and `rejected` with the others added."""
    if 2 * sum(map(holds_a_file, updates.values())) > len(updates):
        raise TooFewUpdates(f"updates must hold arrays of weights. {SERIALISED_MODELS}")
    rejected = dict(rejected)
    most_common = majority_specs([update.layout for update in updates.values()])
    if origin is None:
        fitting, misfits = split_by_fit(most_common, updates)
        rejected.update(misfits)
        remedy = "Pass origin to say which layout is right."
        require_majority(len(fitting), len(updates), rejected, remedy + _hint(updates, fitting))
    else:
        # Where the origin holds no array, the majority decides the shape.
        expected = {key: spec or most_common.get(key) for key, spec in origin.specs.items()}
        fitting, misfits = split_by_fit(expected, updates)
        for index, reason in misfits.items():
            rejected[index] = f"{reason}, going by origin"
        require_usable(len(fitting), rejected, "." + _hint(updates, fitting))
    return fitting, rejected


def _hint(updates: Mapping[int, Update], fitting: Collection[int]) -> str:
    """Return the sentences to end an error with, if the updates are of a kind that no median can serve."""
    if 2 * len(fitting) > len(updates):
        return ""
    kind = unsupported_kind(updates.values())
    return f" {kind}" if kind else ""


def _check_range(tensor: Tensor, spec: TensorSpec) -> None:
    """Raise `UnusableUpdate` unless the dtype of the result, which `spec` gives, can hold the tensor's values."""
    if tensor.numel() == 0:
        return
    dtype = spec.narrow if isinstance(spec.narrow, torch.dtype) else spec.dtype
    smallest, largest = value_range(tensor)
    if dtype.is_floating_point and not np.isfinite([smallest, largest]).all():
        # NaN and inf fit any float. Whether they are a fault is for the passes to say.
        smallest, largest = value_range(tensor.nan_to_num(0, 0, 0))
    lower_limit, upper_limit = _dtype_limits(dtype)
    is_in_range = lower_limit <= smallest and largest <= upper_limit  # False for NaN.
    if not is_in_range:
        raise UnusableUpdate(f"holds NaN, inf or values that overflow {str(dtype).removeprefix('torch.')}")


def _dtype_limits(dtype: torch.dtype) -> tuple[float, float]:
    if dtype == torch.bool:
        return 0.0, 1.0
    limits = torch.finfo(dtype) if dtype.is_floating_point else torch.iinfo(dtype)
    return limits.min, limits.max
