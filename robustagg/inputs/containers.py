"""Flatten one client's update into tensors by key, and rebuild its containers around the result.

Stored pickles name `Branch`, `Layout` and `Update`, so their module, their names and the order of their fields stay.
"""

import copy
import dataclasses
from collections import OrderedDict
from collections.abc import Hashable, Iterable, Iterator, Mapping, MappingView
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.utils import _pytree as pytree

from robustagg.errors import UnusableUpdate, quote
from robustagg.inputs.arrays import NotNumeric, TensorSpec, is_array, is_plain_sequence, read_array, write_array

Key = Hashable
"""What identifies an entry: its name or position, or in nested containers a tuple of them."""

SINGLE_ARRAY = None
"""The key of an update that is a single array, with no container around it."""

_Path = tuple[Hashable, ...]
"""The names or positions that lead from the outermost container to a node."""

_NAMED_PAIRS = "pairs"
"""The `Branch.kind` of an iterator of (name, value) pairs, such as `model.named_parameters()`."""


class Branch(NamedTuple):
    """A container without its contents.

    Attributes:
        kind: What to rebuild: `dict`, `OrderedDict`, a dataclass, a quantised tensor's dtype, `_NAMED_PAIRS`, or for
            any other container a pytree `TreeSpec`.
        children: Each child's name or position, with its own branch, or with None if it is an entry.
        extra: A state dict's `_metadata`, or the axis along which a quantised tensor has its scales.
    """

    kind: Any
    children: tuple[tuple[Hashable, "Branch | None"], ...]
    extra: Any = None


class Layout(NamedTuple):
    """Everything about an update but the values in its arrays.

    Attributes:
        tree: The nesting of its containers, or None if it is a single array.
        specs: Every entry's spec, in order. It is None for a constant, and for an entry that is None, such as a
            missing gradient.
        constants: The entries that are neither numbers nor None, such as strings.
    """

    tree: Branch | None
    specs: dict[Key, TensorSpec | None]
    constants: dict[Key, object]


class Update(NamedTuple):
    """One client's update, flattened.

    Attributes:
        layout: Its containers, keys, shapes and dtypes.
        tensors: The entries that have a spec, as `read_array` gave them.
    """

    layout: Layout
    tensors: Mapping[Key, Tensor]


class _Flattened(NamedTuple):
    """An `Update` that is still being filled."""

    layout: Layout
    tensors: dict[Key, Tensor]


class _OpenContainer(NamedTuple):
    """A `Branch` whose children are still the caller's own objects."""

    kind: Any
    children: Iterable[tuple[Hashable, Any]]
    extra: Any = None


def unpack(update: object) -> Update:
    """Flatten an update, sharing its arrays' memory where possible.

    Args:
        update: An array, a module, or any nesting of mappings, sequences, iterators and dataclasses.

    Returns:
        Its tensors by key, and the layout that `pack` needs to rebuild it.

    Raises:
        UnusableUpdate: If it cannot be read, or holds no numbers.

    Example:
        >>> update = unpack({"lr": 0.1, "layers": [torch.ones(2), "relu"]})
        >>> list(update.tensors)
        ['lr', ('layers', 0)]
        >>> update.layout.constants
        {('layers', 1): 'relu'}
    """
    flattened = _Flattened(Layout(tree=None, specs={}, constants={}), tensors={})
    try:
        tree = _flatten(update, (), flattened)
    except UnusableUpdate:
        raise
    except Exception as error:  # The update's own methods may raise anything, and it may contain itself.
        raise UnusableUpdate(f"could not be read: {quote(error, 120)}") from None
    # A container that is empty or holds only None is usable: all its gradients may be missing.
    if not flattened.tensors and (tree is None or flattened.layout.constants):
        raise UnusableUpdate(f"is a {type(update).__name__} that holds no array of numbers")
    return Update(flattened.layout._replace(tree=tree), flattened.tensors)


def pack(layout: Layout, tensors: Mapping[Key, Tensor]) -> Any:
    """Rebuild an update: the inverse of `unpack`.

    Args:
        layout: The containers to build, and the form of each entry.
        tensors: A real, dense tensor for each key that has a spec.

    Returns:
        The containers, holding the converted tensors and copies of the constants.
    """
    return _unflatten(layout.tree, (), layout, tensors)


def entry_reason(key: Key, reason: object) -> str:
    """Turn a reason about one entry, such as "is a nested tensor", into a reason about the update that holds it."""
    if key is SINGLE_ARRAY:
        return str(reason)
    return f"has an entry {quote(key)} that {reason}"


def _key_of(path: _Path) -> Key:
    if not path:
        return SINGLE_ARRAY
    if len(path) == 1:
        return path[0]
    return path


def _flatten(node: Any, path: _Path, flattened: _Flattened) -> Branch | None:
    """Add every entry at or below `node` to `flattened`. Return the node's branch, or None if it is an entry itself."""
    container = _open_container(node)
    if container is None:
        _add_entry(node, path, flattened)
        return None
    children = []
    for name, child in container.children:
        branch = _flatten(child, (*path, name), flattened)
        children.append((name, branch))
    return Branch(container.kind, tuple(children), container.extra)


def _add_entry(value: Any, path: _Path, flattened: _Flattened) -> None:
    key = _key_of(path)
    layout = flattened.layout
    if key in layout.specs:
        raise UnusableUpdate(entry_reason(key, "is named twice"))
    try:
        if is_array(value):
            tensor, spec = read_array(value)
            flattened.tensors[key] = tensor
            layout.specs[key] = spec
            return
    except UnusableUpdate as fault:
        is_constant = isinstance(fault, NotNumeric) and len(path) > 0
        if not is_constant:
            raise UnusableUpdate(entry_reason(key, fault)) from None
    layout.specs[key] = None
    if value is not None:
        layout.constants[key] = value


def _open_container(node: Any) -> _OpenContainer | None:
    """Return a container's kind and children, or None if `node` is an entry. `_build_container` is the inverse."""
    if isinstance(node, Tensor):
        return _open_quantised(node) if node.is_quantized else None
    if isinstance(node, nn.Module):
        node = node.state_dict(keep_vars=torch.is_grad_enabled())
    if isinstance(node, Mapping):
        kind = OrderedDict if isinstance(node, OrderedDict) else dict
        return _OpenContainer(kind, node.items(), getattr(node, "_metadata", None))
    if isinstance(node, Iterator | MappingView) and not hasattr(node, "read"):  # An open file is an iterator too.
        return _open_iterator(node)
    if is_array(node):
        return None
    if dataclasses.is_dataclass(node) and not isinstance(node, type):
        fields = [(field.name, getattr(node, field.name)) for field in dataclasses.fields(node)]
        return _OpenContainer(type(node), fields)
    return _open_pytree(node)


def _open_quantised(tensor: Tensor) -> _OpenContainer:
    """Treat a quantised tensor as a container of its real values, its scale and its zero point."""
    children: dict[Hashable, Any] = {}
    children["values"] = tensor.dequantize()
    if tensor.qscheme() == torch.per_tensor_affine:
        children["q_scale"] = tensor.q_scale()
        children["q_zero_point"] = tensor.q_zero_point()
        axis = None
    else:
        children["q_scale"] = tensor.q_per_channel_scales()
        children["q_zero_point"] = tensor.q_per_channel_zero_points()
        axis = tensor.q_per_channel_axis()
    return _OpenContainer(tensor.dtype, children.items(), axis)


def _open_iterator(iterator: Any) -> _OpenContainer | None:
    items = list(iterator)
    if items and all(map(_is_named_pair, items)):
        return _OpenContainer(_NAMED_PAIRS, items)
    return _open_pytree(items)


def _is_named_pair(item: object) -> bool:
    return type(item) is tuple and len(item) == 2 and isinstance(item[0], str)


def _open_pytree(node: Any) -> _OpenContainer | None:
    """Open one level of a list, a tuple, a deque, or any other container that is registered with torch's pytree."""
    if is_plain_sequence(node):
        # pytree would take a subclass of list or tuple for a leaf.
        node = tuple(node) if isinstance(node, tuple) else list(node)
    children, tree_spec = pytree.tree_flatten(node, is_leaf=lambda child: child is not node)
    if tree_spec.is_leaf():
        return None
    names = getattr(node, "_fields", range(len(children)))
    return _OpenContainer(tree_spec, zip(names, children, strict=True))


def _unflatten(branch: Branch | None, path: _Path, layout: Layout, tensors: Mapping[Key, Tensor]) -> Any:
    if branch is None:
        key = _key_of(path)
        spec = layout.specs[key]
        if spec is None:
            return copy.deepcopy(layout.constants.get(key))
        return write_array(tensors[key], spec)
    children = {}
    for name, child in branch.children:
        children[name] = _unflatten(child, (*path, name), layout, tensors)
    return _build_container(branch, children)


def _build_container(branch: Branch, children: dict[Any, Any]) -> Any:
    kind = branch.kind
    if kind in (dict, OrderedDict):
        mapping = kind(children)
        if kind is OrderedDict and branch.extra is not None:
            mapping._metadata = copy.deepcopy(branch.extra)
        return mapping
    if kind == _NAMED_PAIRS:
        return list(children.items())
    if isinstance(kind, torch.dtype):
        return _build_quantised(children, dtype=kind, axis=branch.extra)
    if isinstance(kind, type):
        return _build_dataclass(kind, children)
    return pytree.tree_unflatten(children.values(), kind)


def _build_quantised(children: dict[Any, Any], dtype: torch.dtype, axis: int | None) -> Tensor:
    values, scale, zero_point = children.values()
    if axis is None:
        return torch.quantize_per_tensor(values, scale, zero_point, dtype)
    return torch.quantize_per_channel(values, scale, zero_point, axis, dtype)


def _build_dataclass(dataclass: type, fields: dict[str, Any]) -> object:
    # The class may be frozen, and its `__init__` may take other arguments than its fields.
    instance: object = object.__new__(dataclass)
    for name, value in fields.items():
        object.__setattr__(instance, name, value)
    return instance
