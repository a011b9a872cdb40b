"""What rules, attacks, splits and `Training` share: checked fields, and their names in grid files and reports.

The dataclasses check their own fields, so that Python and a grid file give the same errors.
"""

import dataclasses
import math
import numbers
import re
import types
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

from robustagg.errors import quote

NO_ATTACK = "none"
"""The name and label of the attack None, under which every client is honest."""

ADDED = {"added": True}
"""Metadata for a field that earlier releases lack. At its default it is left out of labels and of stored runs' keys."""

_UNHYPHENATED_NAMES = {"DnC": "dnc", "FoolsGold": "foolsgold", "SignGuard": "signguard"}
_WORD_BOUNDARY = re.compile(r"(?<=[a-z])(?=[A-Z])")
_TYPE_NAMES = {int: "an integer", float: "a finite number", str: "a string", bool: "true or false"}


class GridWarning(UserWarning):
    """The grid is valid, but probably not what was meant."""


class Settings:
    """A base for dataclasses whose fields are numbers, strings, choices or lists of those.

    On construction, each field is checked against its type annotation, and then `_check_ranges` is called. Both raise
    ValueError.
    """

    def __post_init__(self) -> None:
        hints = get_type_hints(type(self))
        for field in dataclasses.fields(self):  # type: ignore[arg-type]
            if not field.init:
                continue
            value = getattr(self, field.name)
            hint = hints[field.name]
            if not _matches_type(value, hint):
                raise ValueError(f"{field.name} must be {_describe_type(hint)}, got {quote(value)}")
        self._check_ranges()

    def _check_ranges(self) -> None:
        """Raise ValueError for values of the right type that make no sense."""


def unused_additions(item: object) -> set[str]:
    """Return the names of the item's `ADDED` fields that are at their defaults."""
    if not dataclasses.is_dataclass(item):
        return set()
    added_fields = [field for field in dataclasses.fields(item) if field.metadata.get("added")]
    return {field.name for field in added_fields if getattr(item, field.name) == field.default}


def name_of(kind: type) -> str:
    """Return a class's name in grid files: `min-max` for MinMax."""
    if kind.__name__ in _UNHYPHENATED_NAMES:
        return _UNHYPHENATED_NAMES[kind.__name__]
    return _WORD_BOUNDARY.sub("-", kind.__name__).lower()


def label_of(item: object) -> str:
    """Return the label by which reports name a rule, an attack, a split or a model: `ipm(epsilon=2)`."""
    if item is None:
        return NO_ATTACK
    if not dataclasses.is_dataclass(item) or isinstance(item, type):
        return getattr(item, "__name__", None) or name_of(type(item))

    unused = unused_additions(item)
    settings = []
    for field in sorted(dataclasses.fields(item), key=_is_listed_last):
        if not field.repr or field.name in unused:
            continue
        text = _format_value(getattr(item, field.name))
        if text not in ("None", ""):
            settings.append(f"{field.name}={text}")

    name = name_of(type(item))
    if not settings:
        return name
    return f"{name}({', '.join(settings)})"


def _is_listed_last(field: dataclasses.Field) -> bool:
    """Pick out the added keyword-only fields, such as every attack's `disguise`, which follow an item's own."""
    return bool(field.metadata) and bool(field.kw_only)


def _format_value(value: object) -> str:
    if isinstance(value, list | tuple):
        return "+".join(str(item) for item in value)
    return str(value).removesuffix(".0")


def _matches_type(value: object, hint: Any) -> bool:
    """Return whether a value suits an annotation. A list serves as a tuple, and other annotations accept anything."""
    origin = get_origin(hint)
    arguments = get_args(hint)
    if origin in (Union, types.UnionType):
        return any(_matches_type(value, option) for option in arguments)
    if origin is Literal:
        return value in arguments
    if origin is tuple:
        return isinstance(value, list | tuple) and all(_matches_type(item, arguments[0]) for item in value)
    if hint is float:
        return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
    if hint is int:
        return isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if hint in (str, bool, types.NoneType):
        return isinstance(value, hint)
    return True


def _describe_type(hint: Any) -> str:
    """Return an annotation in words, for an error message."""
    origin = get_origin(hint)
    arguments = get_args(hint)
    if origin in (Union, types.UnionType):
        return " or ".join(_describe_type(option) for option in arguments if option is not types.NoneType)
    if origin is Literal:
        return "one of " + ", ".join(arguments)
    if origin is tuple:
        return f"a list, each {_describe_type(arguments[0])}"
    return _TYPE_NAMES[hint]
