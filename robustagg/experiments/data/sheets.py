"""Find a table's header and rows in a text file or a workbook.

A file does not say how it is to be read. So this tries each likely encoding and each separator, or each worksheet of a
workbook, and keeps the reading that looks most like a table.
"""

import csv
import io
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from robustagg.errors import list_some, quote
from robustagg.experiments.data.cells import DECIMAL_MARKS, normalise_name, parse_number
from robustagg.experiments.data.text import candidate_decodings
from robustagg.experiments.extras import require

Header = bool | Sequence[str] | None
"""Whether a file has a header row, or the names for a file without one.

None expects a header row, but refuses one that looks like data.
"""

Rows = dict[int, list[str]]
"""Rows by their number in the file, from 1. Cells are trimmed, and empty rows are left out."""

_SPACE = " "
_SEPARATORS_BESIDES_SPACE = ("\t", ";", ",", "|")
_XLS_MAGIC = b"\xd0\xcf\x11\xe0"
_XLSX_MAGIC = b"PK\x03\x04"
_UNREADABLE_SUFFIXES = (".ods", ".parquet", ".gz", ".zip")
_END_OF_FILE_PADDING = "\x1a\0"
_ZERO_WIDTH_SPACE = "\u200b"
_ROWS_SEARCHED_FOR_HEADER = 50
_MIN_ROWS_TO_DETECT_HEADER = 20
_NO_HEADER_ADVICE = "If it has no header row, set header to false or to a list of names; columns then count from 1"


class Sheet(NamedTuple):
    """A table as text: its columns' titles, the rows below them, and its separator, which is None for a workbook."""

    header: list[str]
    rows: Rows
    separator: str | None


class _Reading(NamedTuple):
    """One way to read a file: its text split at one separator, or one worksheet, whose separator is None."""

    separator: str | None
    rows: Rows


def read_sheet(path: Path, label: str | None, encoding: str | None, header: Header = None) -> Sheet:
    """Return the table in a file. The header row, if it has one, is found as the row that names the column `label`.

    Raises:
        ValueError: If no table is found, or the file seems to contradict what `header` says of it.
    """
    if header is not None and header is not True:
        return _read_without_header(path, encoding, names=header or ())
    sheet = _read_with_header(path, label, encoding)
    if header is None and _header_looks_like_data(sheet, label or ""):
        found = f"the row that holds {quote(label)} looks like data"
        raise ValueError(f"{found}. {_NO_HEADER_ADVICE}. If that row is the header, set header to true")
    return sheet


def list_titles(header: list[str]) -> str:
    """Return a header's titles, shortened for an error message."""
    return list_some([quote(title, limit=30) for title in header], limit=20)


def _read_with_header(path: Path, label: str | None, encoding: str | None) -> Sheet:
    """Take the first encoding under which a row names `label`, and the separator under which most rows match it."""
    likeliest_header: list[str] = []  # For the error message.
    for readings in _readings_by_encoding(path, encoding):
        sheets = []
        for reading in readings:
            top_rows = dict(list(reading.rows.items())[:_ROWS_SEARCHED_FOR_HEADER])
            if reading.separator != _SPACE:
                likeliest_header = max([likeliest_header, *top_rows.values()], key=_count_filled)
            header_number = _find_header_row(top_rows, label or "")
            if header_number is not None:
                sheets.append(_cut_at_header(reading, header_number))
        if sheets:
            return max(sheets, key=_count_rows_as_wide_as_header)

    advice = f"its header seems to be {list_titles(likeliest_header)}. {_NO_HEADER_ADVICE}"
    if label is None:
        raise ValueError(f"label must name the column of classes; {advice}")
    raise ValueError(f"it has no column {quote(label)}; {advice}")


def _find_header_row(rows: Rows, label: str) -> int | None:
    """Return the number of the fullest row that names `label` beside another column, or None."""
    wanted = normalise_name(label)
    if not wanted:
        return None
    candidates = [
        number for number, row in rows.items() if _count_filled(row) > 1 and wanted in map(normalise_name, row)
    ]
    # A title above the table may hold the name too, but it has fewer cells.
    return max(candidates, key=lambda number: _count_filled(rows[number]), default=None)


def _cut_at_header(reading: _Reading, header_number: int) -> Sheet:
    """Drop the rows above the header, and any repetition of the header below it."""
    header = reading.rows[header_number]
    body = {number: row for number, row in reading.rows.items() if number > header_number and row != header}
    return Sheet(header, body, reading.separator)


def _count_rows_as_wide_as_header(sheet: Sheet) -> int:
    return sum(len(row) == len(sheet.header) for row in sheet.rows.values())


def _header_looks_like_data(sheet: Sheet, label: str) -> bool:
    """Return whether the row that was taken for the header is probably a row of data.

    In a file without a header, the label's name may still be found: as a class, or as any number.
    """
    header = sheet.header
    rows = list(sheet.rows.values())
    label_index = [normalise_name(title) for title in header].index(normalise_name(label))
    parsed_titles = [parse_number(title, ".") for title in header]
    numbers = [number for number in parsed_titles if number is not None]

    if _are_column_numbers(numbers):
        return False
    # Years or wavelengths may head columns, but they rise, and are not found again below.
    is_rising = numbers == sorted(set(numbers))
    if is_rising and not _occurs_in_column(header[label_index], label_index, rows):
        return False
    if not _looks_like_data(header[label_index], label_index, rows):
        return False
    data_like_count = sum(_looks_like_data(title, index, rows) for index, title in enumerate(header) if title)
    return 2 * data_like_count > _count_filled(header)


def _are_column_numbers(numbers: list[float]) -> bool:
    """Return whether three or more numbers count up from 0 or from 1."""
    count = len(numbers)
    if count < 3:
        return False
    return numbers == list(range(count)) or numbers == list(range(1, count + 1))


def _read_without_header(path: Path, encoding: str | None, names: Sequence[str]) -> Sheet:
    """Read a table whose columns are called `names`, or 1, 2, 3 and so on if that is empty."""
    # With no name to look for, only the likeliest encoding can be used.
    readings = list(next(_readings_by_encoding(path, encoding)))
    separator, rows = _choose_most_regular(readings)
    width = _count_columns(rows, min_width=max(len(names), 1))
    if names and len(names) != width:
        raise ValueError(f"header has {len(names)} name(s), but the rows have {width} cells; give one for each")
    _check_first_row_is_data(rows)
    if not names:
        names = [str(number) for number in range(1, width + 1)]
    return Sheet(list(names), rows, separator)


class _CommonestWidth(NamedTuple):
    row_count: int
    width: int


def _commonest_width(rows: Rows) -> _CommonestWidth:
    """Return the commonest width of the rows with several cells, and how many have it. A tie goes to the wider."""
    counts = Counter(len(row) for row in rows.values() if len(row) > 1)
    candidates = [_CommonestWidth(row_count, width) for width, row_count in counts.items()]
    return max(candidates, default=_CommonestWidth(row_count=0, width=0))


def _choose_most_regular(readings: list[_Reading]) -> _Reading:
    """Return the reading in which the most rows have the same width."""

    def count_regular_rows(reading: _Reading) -> int:
        return _commonest_width(reading.rows).row_count

    # Spaces occur within cells too, so they separate only if nothing else divides most rows.
    preferred = [
        reading
        for reading in readings
        if reading.separator != _SPACE and 2 * count_regular_rows(reading) > len(reading.rows)
    ]
    return max(preferred or readings, key=count_regular_rows)


def _count_columns(rows: Rows, min_width: int) -> int:
    """Return the rows' commonest width, less the empty columns at the end. Those are dropped down to `min_width`."""
    width = _commonest_width(rows).width
    if width == 0:
        raise ValueError("it needs rows with a column besides the label")
    while width > min_width and _is_column_empty(rows, width - 1):
        width -= 1
    return width


def _is_column_empty(rows: Rows, index: int) -> bool:
    return not any(row[index] for row in rows.values() if index < len(row))


def _check_first_row_is_data(rows: Rows) -> None:
    first_row, *other_rows = rows.values()
    if len(other_rows) < _MIN_ROWS_TO_DETECT_HEADER:
        return
    if not any(_looks_like_data(cell, index, other_rows) for index, cell in enumerate(first_row) if cell):
        raise ValueError(f"row {min(rows)} looks like a header or a title; remove it, or do not set header")


def _looks_like_data(cell: str, index: int, other_rows: list[list[str]]) -> bool:
    """Return whether a cell of the column `index` is a number, or occurs in that column again."""
    is_number = any(parse_number(cell, mark) is not None for mark in DECIMAL_MARKS)
    return is_number or _occurs_in_column(cell, index, other_rows)


def _occurs_in_column(cell: str, index: int, rows: list[list[str]]) -> bool:
    return any(row[index] == cell for row in rows if index < len(row))


def _count_filled(row: list[str]) -> int:
    return sum(cell != "" for cell in row)


def _readings_by_encoding(path: Path, encoding: str | None) -> Iterator[Iterable[_Reading]]:
    """Yield the ways to read a file, in one group for each likely encoding. A workbook gives a single group."""
    data = path.read_bytes()
    if data.startswith(_XLS_MAGIC) or path.suffix.lower() in _UNREADABLE_SUFFIXES:
        raise ValueError("its format is not one that can be read; save it as CSV or .xlsx")
    if data.startswith(_XLSX_MAGIC):
        yield _read_worksheets(data)
        return
    for text in candidate_decodings(data, encoding):
        yield _split_at_each_separator(text.rstrip(_END_OF_FILE_PADDING))


def _read_worksheets(data: bytes) -> list[_Reading]:
    require("openpyxl")
    from openpyxl import load_workbook

    workbook = load_workbook(io.BytesIO(data), data_only=True)
    readings = []
    for worksheet in workbook.worksheets:
        rows = _clean_rows(worksheet.iter_rows(min_row=1, values_only=True))
        readings.append(_Reading(separator=None, rows=rows))
    return readings


def _split_at_each_separator(text: str) -> Iterator[_Reading]:
    separators = [separator for separator in _SEPARATORS_BESIDES_SPACE if separator in text]
    for separator in [*separators, _SPACE]:
        yield _Reading(separator, _split_rows(text, separator))


def _split_rows(text: str, separator: str) -> Rows:
    """Parse the text as CSV. There are no rows if it cannot be parsed with this separator."""
    lines = io.StringIO(text, newline=None)
    try:
        return _clean_rows(csv.reader(lines, delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return {}


def _clean_rows(raw_rows: Iterable[Iterable[object]]) -> Rows:
    rows = {}
    for number, raw_row in enumerate(raw_rows, start=1):
        row = [_clean_cell(cell) for cell in raw_row]
        if any(row):
            rows[number] = row
    return rows


def _clean_cell(cell: object) -> str:
    if cell is None:
        return ""
    return str(cell).replace(_ZERO_WIDTH_SPACE, "").strip()
