"""Read a grid from a TOML file, and write a starter file."""

import dataclasses
import tomllib
from collections.abc import Collection, Mapping
from importlib.resources import files
from pathlib import Path
from types import ModuleType
from typing import Any

from robustagg.errors import quote
from robustagg.experiments import attacks, rules, splits
from robustagg.experiments.data.text import detect_unicode_encoding
from robustagg.experiments.grid.definition import Grid, Training, unique_labels
from robustagg.experiments.grid.models import find_model
from robustagg.experiments.settings import NO_ATTACK, label_of, name_of

FORMAT = 1
"""The version of the grid file's format, which a file may state under the key `format`."""


def _classes_by_name(module: ModuleType) -> dict[str, Any]:
    """Return a module's public dataclasses, by their names in grid files."""
    members = [getattr(module, name) for name in module.__all__]
    return {name_of(kind): kind for kind in members if dataclasses.is_dataclass(kind)}  # type: ignore[arg-type]


CATALOGUES = {
    "rules": _classes_by_name(rules),
    "attacks": {NO_ATTACK: None} | _classes_by_name(attacks),
    "splits": _classes_by_name(splits),
}
"""For each axis, the class that each name in a grid file stands for."""


def read_grid(path: str | Path) -> Grid:
    """Return the grid in a TOML file. A relative `data` path, or a model's module, is found from the file's folder.

    Raises:
        ValueError: If the file cannot be read or is not a valid grid. The message starts with the path.
    """
    path = Path(path)
    try:
        table = tomllib.loads(_decode(path.read_bytes()))
        return _build_grid(table, path.parent)
    except OSError as error:
        message = f"{path}: cannot be read: {error.strerror}."
        if isinstance(error, FileNotFoundError):
            message += " Add --init to write a starter grid there."
        raise ValueError(message) from None
    except tomllib.TOMLDecodeError as error:
        message = f"{path}: not valid TOML: {error}."
        # Within double quotes, a backslash starts an escape, and the \U of C:\Users expects hex digits.
        if "hex" in str(error) or "\\" in str(error):
            message += " Write Windows paths in 'single quotes'."
        raise ValueError(message) from None
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from None


def write_starter(path: Path) -> None:
    """Write a commented example grid to `path`, or raise ValueError if that exists."""
    if path.exists():
        raise ValueError(f"{path} exists already; choose another name for the starter grid")
    starter = files(__package__).joinpath("starter.toml")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(starter.read_bytes())


def _decode(data: bytes) -> str:
    """Return a file's text, with every kind of line ending turned into a line feed."""
    try:
        text = data.decode(detect_unicode_encoding(data))
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise ValueError(f"line {line} is not UTF-8 or UTF-16 text; save the file as UTF-8") from None
    return text.replace("\r\n", "\n").replace("\r", "\n")


def _build_grid(table: dict[str, Any], folder: Path) -> Grid:
    """Turn the top-level table of a grid file that lies in `folder` into a `Grid`."""
    arguments = dict(table)
    version = arguments.pop("format", FORMAT)
    if version != FORMAT:
        raise ValueError(f"format must be {FORMAT}, got {quote(version)}; a later one needs a later robustagg")
    _check_choices("key", arguments, ["format", *_field_names(Grid)])
    if "rules" not in table:
        raise ValueError(f"rules must be given; choose from {', '.join(CATALOGUES['rules'])}")

    for axis in CATALOGUES:
        if axis in table:
            arguments[axis] = _read_axis(axis, table[axis])
    arguments["training"] = _construct(Training, table.get("training", {}), "training")
    if "data" in table:
        arguments["data"] = _resolve_data_path(table["data"], folder)
    if ":" in str(table.get("model")):
        arguments["model"] = find_model(table["model"], folder)
    return Grid(**arguments)


def _read_axis(axis: str, entries: object) -> dict[str, Any]:
    """Return an axis's rules, attacks or splits by label. A single entry stands for a list of one."""
    if not isinstance(entries, list):
        entries = [entries]
    return unique_labels(axis, [_read_entry(axis, entry) for entry in entries])


def _read_entry(axis: str, entry: object) -> tuple[str, Any]:
    """Return the label and the item for an entry: a name, or a table with a name, settings and perhaps a label."""
    if not isinstance(entry, dict):
        entry = {"name": entry}
    settings: dict[str, Any] = dict(entry)
    name = settings.pop("name", "")
    label = settings.pop("label", None)

    _check_choices(f"{axis.removesuffix('s')} name", [name], list(CATALOGUES[axis]))
    kind = CATALOGUES[axis][name]
    if kind is None:  # The attack "none".
        _check_choices(f"key in {name}", settings, ["name", "label"])
        item = None
    else:
        _check_choices(f"key in {name}", settings, ["name", "label", *_field_names(kind)])
        item = _construct(kind, settings, name)

    if label is None:
        label = label_of(item)
    return label, item


def _resolve_data_path(data: object, folder: Path) -> object:
    """Return the value of `data`, a path or a table with a path, with that path taken from `folder`."""
    path = data.get("path") if isinstance(data, dict) else data
    if not isinstance(path, str):
        raise ValueError(f'data must be "digits", a path, or a table with a path, got {quote(data)}')
    if path == "digits":
        return data
    resolved = folder / Path(path).expanduser()
    if isinstance(data, dict):
        return data | {"path": resolved}
    return resolved


def _construct(kind: type, settings: object, table_name: str) -> Any:
    """Return the dataclass `kind` built from a table of settings. Errors name that table."""
    if not isinstance(settings, Mapping):
        raise ValueError(f"{table_name} must be a table, got {quote(settings)}")
    _check_choices(f"key in {table_name}", settings, _field_names(kind))
    try:
        return kind(**settings)
    except ValueError as error:
        raise ValueError(f"in {table_name}, {error}") from None


def _field_names(kind: type) -> list[str]:
    return [field.name for field in dataclasses.fields(kind) if field.init]


def _check_choices(description: str, given: Collection[object], choices: list[str]) -> None:
    for item in given:
        if item not in choices:
            raise ValueError(f"unknown {description}: {quote(item)}; choose from {', '.join(choices)}")
