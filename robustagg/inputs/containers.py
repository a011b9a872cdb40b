"""One client's update, taken out of its container as tensors and put back."""

from collections import OrderedDict
from collections.abc import Hashable, Mapping
from types import SimpleNamespace
from typing import Any, Literal, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from robustagg.errors import UnusableUpdate, quote

Key = Hashable
Library = Literal["torch", "numpy", "python"]
BARE = None
"""The key of an update that is a single array."""

_DTYPES = {torch.float16, torch.bfloat16, torch.float32, torch.float64, torch.bool}
_DTYPES |= {getattr(torch, f"{sign}int{bits}") for sign in ("", "u") for bits in (8, 16, 32, 64)}


class Entry(NamedTuple):
    tensor: Tensor
    library: Library


class Update(NamedTuple):
    container: type | None
    """None for a single array."""
    entries: dict[Key, Entry | None]
    """None is a missing gradient."""


def unpack(update: object) -> Update:
    """Read an update without copying it, or raise UnusableUpdate."""
    if isinstance(update, nn.Module):
        update = update.state_dict()
    if isinstance(update, Mapping):
        container: type = OrderedDict if isinstance(update, OrderedDict) else dict
        return Update(container, {key: _read_named(key, value) for key, value in update.items()})
    if isinstance(update, list | tuple) and any(isinstance(item, Tensor | np.ndarray | None) for item in update):
        container = tuple if isinstance(update, tuple) else list
        return Update(container, {key: _read_named(key, value) for key, value in enumerate(update)})
    return Update(None, {BARE: read_entry(update)})


def pack(update: Update) -> Any:
    """The inverse of `unpack`."""
    values = {key: _write_entry(entry) for key, entry in update.entries.items()}
    if update.container is None:
        return values[BARE]
    return update.container(values if issubclass(update.container, dict) else values.values())


def read_entry(value: object) -> Entry:
    if isinstance(value, Tensor):
        if value.layout != torch.strided or value.is_nested:
            raise UnusableUpdate("is a sparse or nested tensor; make it dense with to_dense()")
        if nn.parameter.is_lazy(value) or value.is_meta:
            raise UnusableUpdate("is uninitialised or on the meta device, so it holds no values")
        if value.dtype not in _DTYPES:
            raise UnusableUpdate(_dtype_reason(value.dtype))
        return Entry(value.detach(), "torch")
    if isinstance(value, np.ndarray | np.generic):
        return Entry(view_as_tensor(np.asarray(value)), "numpy")
    if not isinstance(value, int | float | list | tuple):
        raise UnusableUpdate(f"is a {type(value).__name__}, not an array of real numbers")
    try:
        return Entry(view_as_tensor(np.asarray(value)), "python")
    except (ValueError, TypeError, RuntimeError):
        raise UnusableUpdate("is not a rectangular list of numbers") from None


def view_as_tensor(array: np.ndarray) -> Tensor:
    """Share an array's memory, read-only or not. Only forms that torch cannot address are copied."""
    check_dtype(array.dtype)
    native = np.dtype(f"{array.dtype.kind}{min(array.itemsize, 8)}")
    addressable = array.flags.aligned and all(step >= 0 and step % array.itemsize == 0 for step in array.strides)
    if array.dtype != native or not addressable or not array.size:
        with np.errstate(over="ignore"):
            return torch.from_numpy(array.astype(native))
    if not array.flags.writeable or array.dtype.char != native.char:
        # torch warns about read-only memory, and hiding a warning is not thread-safe. Nothing here writes to it.
        interface = array.__array_interface__
        interface["data"] = (interface["data"][0], False)
        array = np.asarray(SimpleNamespace(__array_interface__=interface, owner=array))
    return torch.from_numpy(array)


def check_dtype(dtype: np.dtype) -> None:
    if dtype.kind not in "fiub":
        raise UnusableUpdate(_dtype_reason(dtype))


def name_entry(key: Key, reason: object) -> str:
    return str(reason) if key is BARE else f"has an entry {quote(key)} that {reason}"


def _dtype_reason(dtype: object) -> str:
    return f"has dtype {quote(str(dtype))}, but only real floats, integers and bools can be aggregated"


def _read_named(key: Key, value: object) -> Entry | None:
    try:
        return None if value is None else read_entry(value)
    except UnusableUpdate as fault:
        raise UnusableUpdate(name_entry(key, fault)) from None


def _write_entry(entry: Entry | None) -> Any:
    if entry is None:
        return None
    if entry.library == "torch":
        return entry.tensor
    return entry.tensor.numpy() if entry.library == "numpy" else entry.tensor.tolist()
