"""Read a grid from TOML."""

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


def _catalogue(module: ModuleType) -> dict[str, Any]:
    kinds = [getattr(module, name) for name in module.__all__]
    return {name_of(kind): kind for kind in kinds if dataclasses.is_dataclass(kind)}  # type: ignore[arg-type]


CATALOGUES = {
    "rules": _catalogue(rules),
    "attacks": {NO_ATTACK: None} | _catalogue(attacks),
    "splits": _catalogue(splits),
}


def read_grid(path: str | Path) -> Grid:
    """The grid in a TOML file. A relative `data` path starts from the file's folder."""
    path = Path(path)
    try:
        return _build(tomllib.loads(_decode(path.read_bytes())), path.parent)
    except OSError as error:
        hint = " Add --init to write a starter grid there." if isinstance(error, FileNotFoundError) else ""
        raise ValueError(f"{path}: cannot be read: {error.strerror}.{hint}") from None
    except tomllib.TOMLDecodeError as error:
        hint = " Write Windows paths in 'single quotes'." if "hex" in str(error) or "\\" in str(error) else ""
        raise ValueError(f"{path}: not valid TOML: {error}.{hint}") from None
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from None


def write_starter(path: Path) -> None:
    if path.exists():
        raise ValueError(f"{path} exists already; choose another name for the starter grid")
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(files(__package__).joinpath("starter.toml").read_bytes())


def _decode(data: bytes) -> str:
    try:
        return data.decode(detect_unicode_encoding(data)).replace("\r\n", "\n").replace("\r", "\n")
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise ValueError(f"line {line} is not UTF-8 or UTF-16 text; save the file as UTF-8") from None


def _build(table: dict[str, Any], folder: Path) -> Grid:
    version = table.pop("format", FORMAT)
    if version != FORMAT:
        raise ValueError(f"format must be {FORMAT}, got {quote(version)}; a later one needs a later robustagg")
    _check_choices("key", table, ["format", *_field_names(Grid)])
    if "rules" not in table:
        raise ValueError(f"rules must be given; choose from {', '.join(CATALOGUES['rules'])}")
    for axis in CATALOGUES.keys() & table.keys():
        entries = table[axis] if isinstance(table[axis], list) else [table[axis]]
        table[axis] = unique_labels(axis, [_read_entry(axis, entry) for entry in entries])
    table["training"] = _construct(Training, table.get("training", {}), "training")
    data = table.get("data", "digits")
    path = data.get("path") if isinstance(data, dict) else data
    if not isinstance(path, str):
        raise ValueError(f'data must be "digits", a path, or a table with a path, got {quote(data)}')
    if path != "digits":
        place = folder / Path(path).expanduser()
        table["data"] = data | {"path": place} if isinstance(data, dict) else place
    if ":" in str(table.get("model")):
        table["model"] = find_model(table["model"], folder)
    return Grid(**table)


def _read_entry(axis: str, entry: object) -> tuple[str, Any]:
    """A name, or a table with a name, settings and perhaps a label."""
    settings: dict[str, Any] = dict(entry) if isinstance(entry, dict) else {"name": entry}
    name, label = settings.pop("name", ""), settings.pop("label", None)
    _check_choices(f"{axis.removesuffix('s')} name", [name], list(CATALOGUES[axis]))
    kind = CATALOGUES[axis][name]
    _check_choices(f"key in {name}", settings, ["name", "label", *(_field_names(kind) if kind else [])])
    item = kind and _construct(kind, settings, name)
    return label_of(item) if label is None else label, item


def _construct(kind: type, settings: object, where: str) -> Any:
    if not isinstance(settings, Mapping):
        raise ValueError(f"{where} must be a table, got {quote(settings)}")
    _check_choices(f"key in {where}", settings, _field_names(kind))
    try:
        return kind(**settings)
    except ValueError as error:
        raise ValueError(f"in {where}, {error}") from None


def _field_names(kind: type) -> list[str]:
    return [field.name for field in dataclasses.fields(kind) if field.init]


def _check_choices(what: str, given: Collection[object], choices: list[str]) -> None:
    for item in given:
        if item not in choices:
            raise ValueError(f"unknown {what}: {quote(item)}; choose from {', '.join(choices)}")
