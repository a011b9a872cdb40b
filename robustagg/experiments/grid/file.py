"""Read a grid from TOML."""

import codecs
import dataclasses
import tomllib
from collections.abc import Collection, Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

from robustagg.errors import quote
from robustagg.experiments import attacks, rules, splits
from robustagg.experiments.grid.definition import Grid, Training, unique_labels
from robustagg.experiments.settings import NO_ATTACK, label_of, name_of

FORMAT = 1
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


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
        raise ValueError(f"{path}: cannot be read: {error.strerror}") from None
    except tomllib.TOMLDecodeError as error:
        hint = " Write Windows paths in 'single quotes'." if "hex" in str(error) or "\\" in str(error) else ""
        raise ValueError(f"{path}: not valid TOML: {error}.{hint}") from None
    except (ValueError, TypeError) as error:
        raise ValueError(f"{path}: {error}") from None


def _decode(data: bytes) -> str:
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        return data.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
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
    if not isinstance(data, str):
        raise ValueError(f'data must be "digits" or a path, got {quote(data)}')
    if data != "digits":
        table["data"] = folder / Path(data).expanduser()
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
