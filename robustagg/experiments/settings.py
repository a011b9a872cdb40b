"""Dataclasses that check their own fields, so that Python and a grid file give the same errors."""

import dataclasses
import math
import numbers
import re
import types
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

from torch import Tensor

from robustagg.errors import quote

NO_ATTACK = "none"
ADDED = {"added": True}
"""Marks a field that earlier releases lack. At its default it is left out of labels and of stored runs' keys."""
_WHOLE_NAMES = {"DnC": "dnc", "FoolsGold": "foolsgold", "SignGuard": "signguard"}
_TYPE_NAMES = {int: "an integer", float: "a finite number", str: "a string", bool: "true or false"}


class GridWarning(UserWarning):
    """The grid is valid, but probably not what was meant."""


class Settings:
    """A base for dataclasses whose fields are numbers, strings, choices or lists of those."""

    def __post_init__(self) -> None:
        hints = get_type_hints(type(self))
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            if field.init and not _fits(getattr(self, field.name), hints[field.name]):
                given = quote(getattr(self, field.name))
                raise ValueError(f"{field.name} must be {_describe(hints[field.name])}, got {given}")
        self._check_ranges()

    def _check_ranges(self) -> None:
        """Raise ValueError for values of the right type that make no sense."""


def unused_additions(item: object) -> set[str]:
    fields = dataclasses.fields(item) if dataclasses.is_dataclass(item) else ()
    return {
        field.name for field in fields if field.metadata.get("added") and getattr(item, field.name) == field.default
    }


def name_of(kind: type) -> str:
    """A class's name in grid files: `min-max` for MinMax."""
    return _WHOLE_NAMES.get(kind.__name__) or re.sub(r"(?<=[a-z])(?=[A-Z])", "-", kind.__name__).lower()


def label_of(item: object) -> str:
    """How reports name a rule, an attack or a split: `ipm(epsilon=2)`."""
    if item is None:
        return NO_ATTACK
    if not dataclasses.is_dataclass(item) or isinstance(item, type):
        return getattr(item, "__name__", None) or name_of(type(item))
    fields = sorted(dataclasses.fields(item), key=lambda field: bool(field.metadata) and bool(field.kw_only))
    values = {
        field.name: getattr(item, field.name)
        for field in fields
        if field.repr and field.name not in unused_additions(item)
    }
    shown = ", ".join(f"{name}={_text(value)}" for name, value in values.items() if _text(value) not in ("None", ""))
    return name_of(type(item)) + (f"({shown})" if shown else "")


def value_of(result: Any) -> Tensor:
    """A rule answers with its aggregate, or with something that has `value` and `influence`."""
    return result if isinstance(result, Tensor) else result.value


def _text(value: object) -> str:
    if isinstance(value, list | tuple):
        return "+".join(map(str, value))
    return str(value).removesuffix(".0")


def _fits(value: object, hint: Any) -> bool:
    origin, arguments = get_origin(hint), get_args(hint)
    if origin in (Union, types.UnionType):
        return any(_fits(value, option) for option in arguments)
    if origin is Literal:
        return value in arguments
    if origin is tuple:
        return isinstance(value, list | tuple) and all(_fits(item, arguments[0]) for item in value)
    if hint is float:
        return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
    if hint is int:
        return isinstance(value, numbers.Integral) and not isinstance(value, bool)
    return hint not in (str, bool, type(None)) or isinstance(value, hint)


def _describe(hint: Any) -> str:
    origin, arguments = get_origin(hint), get_args(hint)
    if origin in (Union, types.UnionType):
        return " or ".join(_describe(option) for option in arguments if option is not type(None))
    if origin is Literal:
        return "one of " + ", ".join(arguments)
    return f"a list, each {_describe(arguments[0])}" if origin is tuple else _TYPE_NAMES[hint]
