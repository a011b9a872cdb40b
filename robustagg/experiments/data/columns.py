"""Turn one column of a table into numbers: inputs for the model, or codes for classes and sites."""

import re
import warnings
from collections import Counter
from typing import NamedTuple

import numpy as np

from robustagg.errors import quote
from robustagg.experiments.data.cells import (
    detect_decimal_mark,
    normalise_name,
    parse_number,
    strip_common_unit,
)
from robustagg.experiments.data.dates import read_dates
from robustagg.experiments.settings import GridWarning

Column = dict[int, str]
"""Cells by their row's number in the file."""

# Cells that are missing in any column: empty ones, placeholders, values that are not finite, and spreadsheets' errors.
_MISSING = re.compile(r"|\?|-|n/?a|<na>|null|[+-]?(nan|inf|infinity|∞)|#(n/a|div/0!|value!|ref!|name\?|num!|null!)")
# Cells that are missing among numbers or dates. Among words they may be categories.
_MISSING_MEASUREMENT = re.compile(r"\W+|none|missing|unknown|nat|n\.[ad]\.")
# A full stop, a space or an apostrophe, unless it stands between two digits.
_IGNORED_PUNCTUATION = re.compile(r"(?<!\d)[. '’]|[. '’](?!\d)")

_FEW_CATEGORIES = 50
_MAX_CATEGORIES = 200
_ROWS_PER_CATEGORY = 10
_FEW_NUMERIC_CLASSES = 20
_MAX_NUMERIC_CLASSES = 100
_ROWS_PER_NUMERIC_CLASS = 10
_MIN_ROWS_TO_DETECT_COUNTER = 20
_MAX_SPELLINGS_SHOWN = 5


class Conventions(NamedTuple):
    """How a table writes its numbers and dates.

    Attributes:
        decimal_mark: The mark that the user gave, if any.
        fallback_decimal_mark: The whole table's usual mark, for a column whose own cells do not tell.
        date_order: The order of day, month and year that the user gave, if any.
    """

    decimal_mark: str | None
    fallback_decimal_mark: str | None
    date_order: str | None


class _ParsedCells(NamedTuple):
    """A column's distinct cells, read as numbers or as dates.

    Attributes:
        unitless: Each cell that is not missing, mapped to its text without the column's unit.
        values: The value of each cell that could be parsed.
        are_dates: Whether the values are days since 1970.
        decimal_mark: The mark of the numbers. It is None if nothing decided it, and then a point was assumed.
    """

    unitless: dict[str, str]
    values: dict[str, float]
    are_dates: bool
    decimal_mark: str | None


def drop_missing(cells: Column) -> Column:
    """Return the column without its missing cells."""
    distinct = set(cells.values())
    missing = {cell for cell in distinct if _MISSING.fullmatch(cell.lower())}
    if "+" in distinct:
        # Beside a plus, a minus is a category.
        missing.discard("-")
    return {row: cell for row, cell in cells.items() if cell not in missing}


def encode_inputs(title: str, cells: Column, conventions: Conventions, is_categorical: bool) -> np.ndarray:
    """Return a column as inputs, with a row for each cell and NaN where the cell is missing.

    Numbers and dates give the shape (rows, 1). Words, and any column that the user declared categorical, are one-hot
    encoded with the shape (rows, categories).
    """
    present = drop_missing(cells)
    if not is_categorical:
        measurements = _read_measurements(title, present, conventions)
        if measurements is not None:
            values = np.array([measurements.get(row, np.nan) for row in cells])
            return values[:, None]

    words = [normalise_name(cell) for cell in present.values()]
    category_count = len(set(words))
    if category_count > _max_categories(len(words), is_categorical):
        found = f"the column {quote(title)} holds {category_count} different words, such as {quote(words[0])}"
        raise ValueError(f"{found}, which is too many for categories; list it in ignore")
    width = max(category_count, 1)
    one_hot = np.full((len(cells), width), np.nan)
    is_present = [row in present for row in cells]
    one_hot[is_present] = np.eye(width)[_assign_codes(words)]
    return one_hot


def encode_classes(title: str, cells: Column) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return each row's class, counted from 0, and the classes' names. Classes that are numbers are sorted by value."""
    decimal_mark = detect_decimal_mark(cells.values()) or "."
    numbers = [parse_number(cell, decimal_mark) for cell in cells.values()]
    if None in numbers:
        return encode_names(title, cells)

    values, codes = np.unique(np.array(numbers, dtype=float), return_inverse=True)
    has_fractions = (values != values.round()).any()
    plausible_classes = max(_FEW_NUMERIC_CLASSES, len(codes) // _ROWS_PER_NUMERIC_CLASS)
    if has_fractions or len(values) > min(plausible_classes, _MAX_NUMERIC_CLASSES):
        found = f"the column {quote(title)} holds {len(values)} different numbers, so it looks like a regression target"
        raise ValueError(f"{found}. Only classes can be learnt: bin it, or name another label")
    return codes, tuple(str(int(value)) for value in values)


def encode_names(title: str, cells: Column) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return each row's code, counted from 0, and the name that each code stands for.

    Spellings that differ only by case, spaces, full stops or apostrophes are one name: the commonest of them.
    """
    name_by_cell = _unify_spellings(cells)
    respellings = [
        f"{quote(cell)} as {quote(name)}"
        for cell, name in name_by_cell.items()
        if normalise_name(cell) != normalise_name(name)
    ]
    if respellings:
        shown = ", ".join(respellings[:_MAX_SPELLINGS_SHOWN])
        message = f"the column {quote(title)} spells a name in several ways; reading {shown}"
        warnings.warn(message, GridWarning, stacklevel=2)

    names = [name_by_cell[cell] for cell in cells.values()]
    codes = _assign_codes([normalise_name(name) for name in names])
    name_by_code = dict(zip(codes.tolist(), names, strict=True))
    return codes, tuple(name_by_code[code] for code in range(len(name_by_code)))


def _unify_spellings(cells: Column) -> dict[str, str]:
    """Map each distinct cell to the commonest spelling of its name."""
    commonest_spellings: dict[str, str] = {}
    name_by_cell = {}
    for cell, _ in Counter(cells.values()).most_common():
        key = _IGNORED_PUNCTUATION.sub("", normalise_name(cell))
        if key not in commonest_spellings:
            commonest_spellings[key] = " ".join(cell.split())
        name_by_cell[cell] = commonest_spellings[key]
    return name_by_cell


def _assign_codes(words: list[str]) -> np.ndarray:
    """Return each word's rank among the distinct words.

    They are sorted by their ASCII characters alone, so that no choice of code page changes the codes.
    """
    vocabulary = sorted(dict.fromkeys(words), key=lambda word: word.encode("ascii", "ignore"))
    code_by_word = {word: code for code, word in enumerate(vocabulary)}
    return np.array([code_by_word[word] for word in words], dtype=int)


def _max_categories(row_count: int, is_categorical: bool) -> int:
    """Return how many different words a column may hold. With more, they are probably names or ids."""
    if is_categorical:
        return _MAX_CATEGORIES
    # A few categories need only two rows each, and two are always allowed. More categories need more rows each.
    limit_for_few = min(max(row_count // 2, 2), _FEW_CATEGORIES)
    limit_for_many = min(row_count // _ROWS_PER_CATEGORY, _MAX_CATEGORIES)
    return max(limit_for_few, limit_for_many)


def _read_measurements(title: str, cells: Column, conventions: Conventions) -> dict[int, float] | None:
    """Return a column's numbers or dates by row, or None if most of its cells are neither."""
    parsed = _parse_distinct_cells(title, cells, conventions)
    present = {row: cell for row, cell in cells.items() if cell in parsed.unitless}
    if not _is_mostly_measurements(present, parsed):
        return None
    _check_every_cell(title, present, parsed)

    measurements = {row: parsed.values[cell] for row, cell in present.items()}
    if not parsed.are_dates and _is_row_counter(measurements):
        warnings.warn(
            f"the column {quote(title)} only counts the rows, and gives the label away if the table is sorted; "
            "list it in ignore",
            GridWarning,
            stacklevel=2,
        )
    return measurements


def _parse_distinct_cells(title: str, cells: Column, conventions: Conventions) -> _ParsedCells:
    """Parse the cells as numbers. If fewer than half of the distinct cells are numbers, try dates."""
    distinct = [cell for cell in dict.fromkeys(cells.values()) if not _MISSING_MEASUREMENT.fullmatch(cell.lower())]
    unitless = dict(zip(distinct, strip_common_unit(distinct), strict=True))
    mark = conventions.decimal_mark or detect_decimal_mark(unitless.values()) or conventions.fallback_decimal_mark

    numbers = {}
    for cell, text in unitless.items():
        number = parse_number(text, mark or ".")
        if number is not None:
            numbers[cell] = number

    if 2 * len(numbers) < len(distinct):
        try:
            dates = read_dates(distinct, conventions.date_order)
        except ValueError as error:
            raise ValueError(f"the column {quote(title)} {error}") from None
        if dates:
            return _ParsedCells(unitless, dates, are_dates=True, decimal_mark=mark)
    return _ParsedCells(unitless, numbers, are_dates=False, decimal_mark=mark)


def _is_mostly_measurements(cells: Column, parsed: _ParsedCells) -> bool:
    """Return whether at least half of the rows are meant as numbers or dates."""
    # A number with the other decimal mark counts too: it is a mistake to report, and not a category.
    intended = {cell for cell, text in parsed.unitless.items() if cell in parsed.values or detect_decimal_mark([text])}
    if not intended:
        return False
    intended_rows = sum(cell in intended for cell in cells.values())
    return 2 * intended_rows >= len(cells)


def _check_every_cell(title: str, cells: Column, parsed: _ParsedCells) -> None:
    """Raise for the first cell that could not be parsed, or whose value depends on an unknown decimal mark."""
    kind = "date" if parsed.are_dates else "number"
    is_mark_in_doubt = not parsed.are_dates and parsed.decimal_mark is None
    for row, cell in cells.items():
        if cell not in parsed.values:
            problem = f"is not a {kind} as the others are; correct it, or list the column in categories or ignore"
        elif is_mark_in_doubt and parsed.values[cell] != parse_number(parsed.unitless[cell], ","):
            problem = 'can be read in two ways; set decimal to "." or ","'
        else:
            continue
        raise ValueError(f"row {row}, column {quote(title)} holds {quote(cell)}, which {problem}")


def _is_row_counter(value_by_row: dict[int, float]) -> bool:
    """Return whether the values only count the rows. Dropped rows may leave gaps in the count."""
    value_steps = np.diff(list(value_by_row.values()))
    row_steps = np.diff(list(value_by_row.keys()))
    is_counting = (value_steps == 1) | (value_steps == row_steps)
    return len(value_by_row) >= _MIN_ROWS_TO_DETECT_COUNTER and bool(is_counting.all())
