"""A table's columns as inputs and classes."""

import warnings
from collections.abc import Collection
from pathlib import Path

import numpy as np

from robustagg.errors import quote
from robustagg.experiments.data.numbers import decimal_mark, read_number
from robustagg.experiments.data.sheets import Sheet, fold, read_sheet

Column = dict[int, str]
"""Cells by their row's number in the file."""
_MISSING = {"", "na", "n/a", "#n/a", "nan", "-nan", "null", "?", "-", "inf", "-inf", "infinity"}
_TOTALS = {"total", "totals", "sum", "grand total"}
_MOST_CATEGORIES = 50
_TELLING_ROWS = 20


def read_table(
    path: Path, label: str | None, ignore: Collection[str], decimal: str | None, encoding: str | None
) -> list[np.ndarray]:
    """Every named column but the label and the ignored ones is an input. A column of words becomes one per word."""
    sheet = read_sheet(path, label, encoding)
    names, columns = [fold(name) for name in sheet.header], _columns(sheet)
    if names.count(fold(label or "")) > 1:
        raise ValueError(f"it has several columns named {quote(label)}; rename all but one")
    for name in ignore:
        if fold(name) not in names:
            raise ValueError(f"it has no column {quote(name)} to ignore")
    # A column without a name is a row index, or what a trailing separator leaves.
    left_out = {"", "unnamed: 0", *map(fold, [label or "", *ignore])}
    inputs = [(title, cells) for title, cells in zip(sheet.header, columns, strict=True) if fold(title) not in left_out]
    if not inputs or not sheet.rows:
        raise ValueError("it needs rows below the header, and a column besides the label")
    usual = decimal or decimal_mark(cell for _, cells in inputs for cell in cells.values())
    usual = usual or ("." if sheet.separator in (",", None) else None)
    labels = _classes(label or "", columns[names.index(fold(label or ""))])
    return [np.column_stack([_features(title, cells, decimal, usual) for title, cells in inputs]), labels]


def _columns(sheet: Sheet) -> list[Column]:
    width = max(place for place, name in enumerate(sheet.header, 1) if name)
    for number, row in sheet.rows.items():
        if len(row) < width or any(row[width:]):
            advice = "quote cells that hold the separator" if len(row) > width else "complete it, or remove it"
            raise ValueError(f"row {number} has {len(row)} cell(s) and the header {width}; {advice}")
    for number in list(sheet.rows)[-1:]:
        if _TOTALS.intersection(map(fold, sheet.rows[number])):
            raise ValueError(f"row {number} looks like a total; remove it")
    return [
        {n: row[place] if place < width else "" for n, row in sheet.rows.items()} for place in range(len(sheet.header))
    ]


def _features(title: str, cells: Column, decimal: str | None, usual: str | None) -> np.ndarray:
    _require_values(title, cells)
    if not any(character.isdigit() for cell in cells.values() for character in cell):
        codes = _codes([fold(cell) for cell in cells.values()])
        if codes.max() >= min(_MOST_CATEGORIES, max(len(codes) // 2, 2)):
            raise ValueError(f"the column {quote(title)} holds {codes.max() + 1} different words; list it in ignore")
        return np.eye(codes.max() + 1)[codes]
    mark = decimal or decimal_mark(cells.values()) or usual
    numbers = []
    for row, cell in cells.items():
        number = read_number(cell, mark or ".")
        if number is None:
            raise ValueError(
                f"{_place(row, title, cell)}, which is not a number; correct it, or list the column in ignore"
            )
        if mark is None and number != read_number(cell, ","):
            raise ValueError(f'{_place(row, title, cell)}, which can be read in two ways; set decimal to "." or ","')
        numbers.append(number)
    if len(numbers) >= _TELLING_ROWS and (np.diff(numbers) == 1).all():
        warnings.warn(
            f"the column {quote(title)} only counts the rows, and gives the label away if the table is sorted; "
            "list it in ignore",
            stacklevel=2,
        )
    return np.array(numbers)


def _classes(title: str, cells: Column) -> np.ndarray:
    _require_values(title, cells)
    mark = decimal_mark(cells.values()) or "."
    numbers = [read_number(cell, mark) for cell in cells.values()]
    if None in numbers:
        return _codes([fold(cell) for cell in cells.values()])
    values = np.array(numbers, dtype=float)
    distinct = len(np.unique(values))
    if (values != values.round()).any() or distinct > min(max(20, len(values) // 10), 100):
        found = f"the column {quote(title)} holds {distinct} different numbers, so it looks like a regression target"
        raise ValueError(f"{found}. Only classes can be learnt: bin it, or name another label")
    return values


def _codes(words: list[str]) -> np.ndarray:
    """In order of their ASCII letters, which no choice of code page changes."""
    order = sorted(dict.fromkeys(words), key=lambda word: word.encode("ascii", "ignore"))
    places = {word: place for place, word in enumerate(order)}
    return np.array([places[word] for word in words])


def _require_values(title: str, cells: Column) -> None:
    for row, cell in cells.items():
        if cell.lower() in _MISSING:
            raise ValueError(f"{_place(row, title, cell)}, a missing value or NaN; fill it in, or remove the row")


def _place(row: int, title: str, cell: str) -> str:
    return f"row {row}, column {quote(title)} holds {quote(cell)}"
