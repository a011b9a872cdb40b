"""A digest of settings, users' own functions included, by which a resumed experiment knows its finished runs.

A value is serialised as a stream of tokens, which are then hashed. Finished runs are stored under these digests,
so any change to the tokens or to their order makes every user's runs train again.
"""

import builtins
import dataclasses
import functools
import hashlib
import types
from collections.abc import Iterator, Mapping

import numpy as np
import torch

from robustagg.experiments.attacks.base import HISTORY
from robustagg.experiments.settings import unused_additions

_LIBRARIES = {"abc", "numpy", "networkx", "robustagg", "scipy", "sklearn", "torch"}
"""Their classes and functions are identified by name. Any other code is identified by its bytecode."""
_HEX_DIGITS = 24


def fingerprint(*values: object) -> str:
    """Return a hexadecimal digest of the values, which is the same in every process.

    An object that cannot be looked into is identified by its `repr`, which by default holds its address. Runs that
    depend on such an object are then repeated, but never confused with others.
    """
    digest = hashlib.sha256()
    for token in _tokens(values, ancestors=()):
        if isinstance(token, str):
            token = token.encode()
        digest.update(hashlib.sha256(token).digest())
    return digest.hexdigest()[:_HEX_DIGITS]


def _tokens(value: object, ancestors: tuple[int, ...]) -> Iterator[str | bytes]:
    """Serialise a value, depth first. `ancestors` holds the ids of the objects that contain it, to detect cycles."""
    if isinstance(value, torch.Generator):
        value = value.get_state()
    if isinstance(value, float) and value.is_integer():
        value = int(value)  # 2 and 2.0 are the same setting.

    if isinstance(value, torch.Tensor):
        yield f"{value.dtype}{tuple(value.shape)}"
        yield _tensor_bytes(value)
    elif isinstance(value, np.ndarray):
        yield f"{value.dtype}{value.shape}"
        yield value.tobytes()
    elif isinstance(value, types.ModuleType):
        yield value.__name__
    elif id(value) in ancestors:
        yield "cycle"
    else:
        contents = _contents(value)
        if contents is None:
            yield repr(value)
            return
        yield "("
        for item in contents:
            yield from _tokens(item, (*ancestors, id(value)))
        yield ")"


def _tensor_bytes(tensor: torch.Tensor) -> bytes:
    flat = tensor.detach().cpu().contiguous().view(-1)
    # NumPy lacks some of torch's dtypes, such as bfloat16.
    return flat.view(torch.uint8).numpy().tobytes()


def _contents(value: object) -> list[object] | None:
    """Return the values that together identify `value`, or None if it cannot be looked into."""
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, set | frozenset):
        return sorted(value, key=repr)
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, types.BuiltinFunctionType):
        return [value.__qualname__]
    if isinstance(value, type):
        return _class_contents(value)
    if isinstance(value, types.FunctionType):
        return _function_contents(value)
    return _instance_contents(value)


def _class_contents(cls: type) -> list[object]:
    if _is_from_library(cls):
        return [cls.__qualname__]
    members = {}
    for name, member in vars(cls).items():
        is_bookkeeping = name.startswith(("__", "_abc")) and name not in ("__call__", "__init__")
        if not is_bookkeeping:
            # A static method or a class method keeps its function in `__func__`.
            members[name] = getattr(member, "__func__", member)
    return [cls.__qualname__, cls.__bases__, members]


def _function_contents(function: types.FunctionType) -> list[object]:
    if _is_from_library(function):
        return [function.__qualname__]
    used_globals = {}
    for name in sorted(_names_used_by(function.__code__)):
        if name in function.__globals__:
            used_globals[name] = function.__globals__[name]
    closure = [cell.cell_contents for cell in function.__closure__ or ()]
    return [function.__code__, function.__defaults__, function.__kwdefaults__, closure, used_globals]


def _instance_contents(instance: object) -> list[object] | None:
    if dataclasses.is_dataclass(instance) and _is_from_library(type(instance)):
        state = {field.name: getattr(instance, field.name) for field in dataclasses.fields(instance)}
    elif hasattr(instance, "__dict__"):
        state = dict(vars(instance))
    else:
        return None
    # A newer setting at its default must not change older runs' keys, and each run resets an attack's history.
    ignored = unused_additions(instance) | {HISTORY}
    kept = {name: item for name, item in state.items() if name not in ignored}
    return [type(instance), kept]


def _is_from_library(definition: object) -> bool:
    """Whether a class or a function belongs to one of `_LIBRARIES`, or to Python's builtins."""
    module = getattr(definition, "__module__", None) or ""
    package = module.partition(".")[0]
    if package in _LIBRARIES:
        return True
    # The module's name is no proof here, since code made by exec claims to come from builtins too.
    name = getattr(definition, "__name__", "")
    return definition is getattr(builtins, name, None)


def _names_used_by(code: types.CodeType) -> set[str]:
    """Return the global and attribute names that the code refers to, in its nested functions too."""
    names = set(code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            names |= _names_used_by(constant)
    return names
