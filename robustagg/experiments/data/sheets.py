"""Find a table's header and rows in a text file or a workbook, by the name of one of its columns."""

import csv
import io
import unicodedata
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

from robustagg.errors import list_some, quote
from robustagg.experiments.data.text import decodings
from robustagg.experiments.extras import require

_SEPARATORS = "\t;,| "
_LONGEST_PREAMBLE = 50


class Sheet(NamedTuple):
    header: list[str]
    rows: dict[int, list[str]]
    """By their number in the file. Cells are trimmed, and empty rows are left out."""
    separator: str | None
    """None for a workbook."""


def read_sheet(path: Path, column: str | None, encoding: str | None) -> Sheet:
    widest: list[str] = []
    for candidates in _readings(path, encoding):
        sheets = []
        for separator, rows in candidates:
            top = list(rows)[:_LONGEST_PREAMBLE]
            widest = max([widest, *(rows[number] for number in top if separator != " ")], key=_filled)
            starts = [n for n in top if _filled(rows[n]) > 1 and fold(column or "") in filter(None, map(fold, rows[n]))]
            # A title may hold the name too, but has fewer cells.
            if start := max(starts, key=lambda number: _filled(rows[number]), default=None):
                body = {number: row for number, row in rows.items() if number > start and row != rows[start]}
                sheets.append(Sheet(rows[start], body, separator))
        if sheets:
            return max(sheets, key=lambda sheet: sum(len(row) == len(sheet.header) for row in sheet.rows.values()))
    asked = "label must name the column of classes" if column is None else f"it has no column {quote(column)}"
    raise ValueError(f"{asked}; its header seems to be {list_some([quote(cell, 30) for cell in widest], 20)}")


def fold(name: str) -> str:
    """Names match whatever their case, spacing and form of accents."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def _readings(path: Path, encoding: str | None) -> Iterator[Iterable[tuple[str | None, dict[int, list[str]]]]]:
    data = path.read_bytes()
    if data.startswith(b"\xd0\xcf\x11\xe0") or path.suffix.lower() in (".ods", ".parquet", ".gz", ".zip"):
        raise ValueError("its format is not one that can be read; save it as CSV or .xlsx")
    if data.startswith(b"PK\x03\x04"):
        require("openpyxl")
        from openpyxl import load_workbook

        book = load_workbook(io.BytesIO(data), data_only=True)
        yield [(None, _numbered(sheet.iter_rows(min_row=1, values_only=True))) for sheet in book.worksheets]
        return
    for text in decodings(data, encoding):
        text = text.rstrip("\x1a\0")
        present = [each for each in _SEPARATORS[:-1] if each in text] + [" "]
        yield ((separator, _split(text, separator)) for separator in present)


def _split(text: str, separator: str) -> dict[int, list[str]]:
    try:
        return _numbered(csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return {}


def _numbered(rows: Iterable[Iterable[object]]) -> dict[int, list[str]]:
    cells = (["" if cell is None else str(cell).replace("\u200b", "").strip() for cell in row] for row in rows)
    return {number: row for number, row in enumerate(cells, 1) if any(row)}


def _filled(row: list[str]) -> int:
    return sum(map(bool, row))
