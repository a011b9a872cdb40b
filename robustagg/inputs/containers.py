"""One client's update, taken out of its containers as tensors by key, and put back."""

import copy
import dataclasses
from collections import OrderedDict
from collections.abc import Hashable, Iterator, Mapping, MappingView
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from robustagg.errors import UnusableUpdate, quote
from robustagg.inputs.arrays import NotNumeric, TensorSpec, is_array, read_array, write_array

Key = Hashable
"""A name or a position, or in nested containers a tuple of them."""
BARE = None
"""The key of an update that is a single array."""
_PAIRS = "pairs"


class Branch(NamedTuple):
    """A container without its contents."""

    kind: Any
    """A dictionary type, a dataclass, a quantised dtype, pytree's description of a node, or _PAIRS."""
    children: tuple[tuple[Hashable, "Branch | None"], ...]
    extra: Any = None
    """A state dict's `_metadata`, or the axis of a quantised tensor's scales."""


class Layout(NamedTuple):
    tree: Branch | None
    """None for a single array."""
    specs: dict[Key, TensorSpec | None]
    """None for a missing gradient, and for a constant."""
    constants: dict[Key, object]
    """The entries that are not numbers."""


class Update(NamedTuple):
    layout: Layout
    tensors: dict[Key, Tensor]


def unpack(update: object) -> Update:
    """Read an update without copying it, or raise UnusableUpdate."""
    found = Update(Layout(None, {}, {}), {})
    try:
        tree = _take_apart(update, (), found)
    except UnusableUpdate:
        raise
    except Exception as error:  # The update's own methods may raise anything, and it may contain itself.
        raise UnusableUpdate(f"could not be read: {quote(error, 120)}") from None
    if not found.tensors and (tree is None or found.layout.constants):
        raise UnusableUpdate(f"is a {type(update).__name__} that holds no array of numbers")
    return Update(found.layout._replace(tree=tree), found.tensors)


def pack(layout: Layout, tensors: Mapping[Key, Tensor]) -> Any:
    """The inverse of `unpack`."""

    def build(branch: Branch | None, path: tuple[Hashable, ...]) -> Any:
        if branch is not None:
            return _put_together(branch, {name: build(child, (*path, name)) for name, child in branch.children})
        spec = layout.specs[key := _key_of(path)]
        return write_array(tensors[key], spec) if spec else copy.deepcopy(layout.constants.get(key))

    return build(layout.tree, ())


def name_entry(key: Key, reason: object) -> str:
    return str(reason) if key is BARE else f"has an entry {quote(key)} that {reason}"


def _key_of(path: tuple[Hashable, ...]) -> Key:
    return path if len(path) > 1 else path[0] if path else BARE


def _take_apart(node: Any, path: tuple[Hashable, ...], found: Update) -> Branch | None:
    if opened := _open(node):
        kind, children, extra = opened
        return Branch(kind, tuple((name, _take_apart(child, (*path, name), found)) for name, child in children), extra)
    key = _key_of(path)
    if key in found.layout.specs:
        raise UnusableUpdate(name_entry(key, "is named twice"))
    found.layout.specs[key] = None
    try:
        if is_array(node):
            found.tensors[key], found.layout.specs[key] = read_array(node)
            return None
    except UnusableUpdate as fault:
        if not (path and isinstance(fault, NotNumeric)):
            raise UnusableUpdate(name_entry(key, fault)) from None
    if node is not None:
        found.layout.constants[key] = node
    return None


def _open(node: Any) -> tuple[Any, Any, Any] | None:
    """A container's kind, its named children and what else it needs; or None for a leaf."""
    if isinstance(node, Tensor):
        return _open_quantised(node) if node.is_quantized else None
    if isinstance(node, nn.Module):
        node = node.state_dict(keep_vars=torch.is_grad_enabled())
    if isinstance(node, Mapping):
        return OrderedDict if isinstance(node, OrderedDict) else dict, node.items(), getattr(node, "_metadata", None)
    if isinstance(node, Iterator | MappingView) and not hasattr(node, "read"):
        node = list(node)  # type: ignore[arg-type]
        if node and all(type(item) is tuple and len(item) == 2 and isinstance(item[0], str) for item in node):
            return _PAIRS, node, None
    elif is_array(node):
        return None
    if dataclasses.is_dataclass(node) and not isinstance(node, type):
        return type(node), [(field.name, getattr(node, field.name)) for field in dataclasses.fields(node)], None
    if isinstance(node, list | tuple) and not hasattr(node, "_fields"):
        node = tuple(node) if isinstance(node, tuple) else list(node)
    children, spec = pytree.tree_flatten(node, is_leaf=lambda child: child is not node)
    return (
        None
        if spec.is_leaf()
        else (spec, zip(getattr(node, "_fields", range(len(children))), children, strict=True), None)
    )


def _open_quantised(tensor: Tensor) -> tuple[Any, Any, Any]:
    if tensor.qscheme() == torch.per_tensor_affine:
        scale, zero, axis = tensor.q_scale(), tensor.q_zero_point(), None
    else:
        scale, zero = tensor.q_per_channel_scales(), tensor.q_per_channel_zero_points()  # type: ignore[assignment]
        axis = tensor.q_per_channel_axis()
    return tensor.dtype, [("values", tensor.dequantize()), ("q_scale", scale), ("q_zero_point", zero)], axis


def _put_together(branch: Branch, children: dict[Any, Any]) -> Any:
    kind, _, extra = branch
    if kind in (dict, OrderedDict):
        container = kind(children)
        if extra is not None and kind is OrderedDict:
            container._metadata = copy.deepcopy(extra)
        return container
    if kind == _PAIRS:
        return list(children.items())
    if isinstance(kind, torch.dtype):
        values, scale, zero = children.values()
        if extra is None:
            return torch.quantize_per_tensor(values, scale, zero, kind)
        return torch.quantize_per_channel(values, scale, zero, extra, kind)
    if isinstance(kind, type):
        instance: object = object.__new__(kind)
        for name, value in children.items():
            object.__setattr__(instance, name, value)
        return instance
    return pytree.tree_unflatten(children.values(), kind)
