"""A digest of settings, users' own functions included, by which a resumed experiment knows its finished runs."""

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
"""Their code is known by name. Any other code is known by its instructions."""


def fingerprint(*values: object) -> str:
    """Something that cannot be looked into goes by its address, so its runs are repeated and never confused."""
    digest = hashlib.sha256()
    for part in _parts(values, ()):
        digest.update(hashlib.sha256(part if isinstance(part, bytes) else part.encode()).digest())
    return digest.hexdigest()[:24]


def _parts(value: object, within: tuple[int, ...]) -> Iterator[str | bytes]:
    if isinstance(value, torch.Generator):
        value = value.get_state()
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    if isinstance(value, torch.Tensor):
        yield f"{value.dtype}{(*value.shape,)}"
        yield value.detach().cpu().contiguous().view(-1).view(torch.uint8).numpy().tobytes()
    elif isinstance(value, np.ndarray):
        yield from (f"{value.dtype}{value.shape}", value.tobytes())
    elif isinstance(value, types.ModuleType):
        yield value.__name__
    elif id(value) in within:
        yield "cycle"
    elif (contents := _contents(value)) is None:
        yield repr(value)
    else:
        yield "("
        for item in contents:
            yield from _parts(item, (*within, id(value)))
        yield ")"


def _contents(value: object) -> list[object] | None:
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
    if isinstance(value, type | types.FunctionType | types.BuiltinFunctionType):
        return _code_contents(value)
    if dataclasses.is_dataclass(value) and _is_library(type(value)):
        state = {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    elif hasattr(value, "__dict__"):
        state = dict(vars(value))
    else:
        return None
    left_out = unused_additions(value) | {HISTORY}
    return [type(value), {name: item for name, item in state.items() if name not in left_out}]


def _code_contents(value: type | types.FunctionType | types.BuiltinFunctionType) -> list[object]:
    if _is_library(value) or isinstance(value, types.BuiltinFunctionType):
        return [value.__qualname__]
    if isinstance(value, type):
        members = {name: getattr(member, "__func__", member) for name, member in vars(value).items()}
        own = {k: v for k, v in members.items() if k in ("__call__", "__init__") or not k.startswith(("__", "_abc"))}
        return [value.__qualname__, value.__bases__, own]
    used = {name: value.__globals__[name] for name in sorted(_names(value.__code__)) if name in value.__globals__}
    closure = [cell.cell_contents for cell in value.__closure__ or ()]
    return [value.__code__, value.__defaults__, value.__kwdefaults__, closure, used]


def _is_library(value: object) -> bool:
    package = (getattr(value, "__module__", None) or "").partition(".")[0]
    # Code made by exec claims to come from builtins too.
    return package in _LIBRARIES or value is getattr(builtins, getattr(value, "__name__", ""), None)


def _names(code: types.CodeType) -> set[str]:
    return set(code.co_names).union(*(_names(inner) for inner in code.co_consts if isinstance(inner, types.CodeType)))
