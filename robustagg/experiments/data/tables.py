"""Read a table, and give each of its columns a role: the label, the site, an input, or none."""

import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from robustagg.errors import list_some, quote
from robustagg.experiments.data.cells import detect_decimal_mark, normalise_name
from robustagg.experiments.data.columns import (
    Column,
    Conventions,
    drop_missing,
    encode_classes,
    encode_inputs,
    encode_names,
)
from robustagg.experiments.data.sheets import Header, Sheet, list_titles, read_sheet
from robustagg.experiments.settings import GridWarning

_WORDS_FOR_TOTAL = {"total", "totals", "sum", "grand total"}
# A column without a name is a row index, or what a trailing separator leaves. pandas calls the index "Unnamed: 0".
_NAMELESS_TITLES = {"", "unnamed: 0"}


class TableOptions(NamedTuple):
    """The options of `load_data` that apply to a table, with every column named by a string."""

    label: str | None
    site: str | None
    ignore: Sequence[str]
    categories: Sequence[str]
    header: Header
    decimal: str | None
    dates: str | None
    encoding: str | None


class Table(NamedTuple):
    """A table as numbers.

    Attributes:
        inputs: The inputs, of shape (rows, features), with NaN where a cell is missing.
        labels: Each row's class, as an index into `class_names`.
        class_names: The classes' names.
        sites: Each row's site, as an index into `site_names`, or None if no column of sites was named.
        site_names: The sites' names.
        input_titles: The titles of the columns that became inputs. A categorical one gives several features.
        repairs: Which cells are to be filled in and which rows were dropped, in words.
    """

    inputs: np.ndarray
    labels: np.ndarray
    class_names: tuple[str, ...]
    sites: np.ndarray | None
    site_names: tuple[str, ...]
    input_titles: tuple[str, ...]
    repairs: str


def read_table(path: Path, options: TableOptions) -> Table:
    """Read a table as numbers. Every named column is an input, except the label, the site and the ignored ones.

    Rows without a label or a site are dropped. One warning reports those rows and the missing cells.
    """
    sheet = read_sheet(path, options.label, options.encoding, options.header)
    _check_rows(sheet)
    title_by_role = {"label": options.label or ""}
    if options.site is not None:
        title_by_role["site"] = options.site
    _check_titles(sheet, title_by_role, options)
    input_indices = _find_input_columns(sheet, excluded=[*title_by_role.values(), *options.ignore])
    if not sheet.rows or not input_indices:
        raise ValueError("it needs rows below the header, and a column besides the label")

    sheet, dropped_rows = _drop_incomplete_rows(sheet, title_by_role)
    label_title = title_by_role["label"]
    labels, class_names = encode_classes(label_title, _column_titled(sheet, label_title))
    sites = None
    site_names: tuple[str, ...] = ()
    if options.site is not None:
        sites, site_names = encode_names(options.site, _column_titled(sheet, options.site))

    input_titles = tuple(sheet.header[index] for index in input_indices)
    blocks = _encode_input_columns(sheet, input_indices, options)
    repairs = "; ".join([*_describe_missing_cells(input_titles, blocks), *dropped_rows])
    if repairs:
        # The stack level points at the caller of `load_data`.
        warnings.warn(f"in {quote(path.name)}, {repairs}", GridWarning, stacklevel=3)
    return Table(np.column_stack(blocks), labels, class_names, sites, site_names, input_titles, repairs)


def _check_rows(sheet: Sheet) -> None:
    """Raise if a row does not fit the header, or the last row is a total."""
    # Empty cells after the last title do not count, in the header or in the rows.
    width = max(position for position, title in enumerate(sheet.header, start=1) if title)
    for number, row in sheet.rows.items():
        if len(row) < width:
            advice = "complete it, or remove it"
        elif any(row[width:]):
            advice = "quote cells that hold the separator"
        else:
            continue
        raise ValueError(f"row {number} has {len(row)} cell(s) and the header {width}; {advice}")

    if sheet.rows:
        last_number = max(sheet.rows)
        if any(normalise_name(cell) in _WORDS_FOR_TOTAL for cell in sheet.rows[last_number]):
            raise ValueError(f"row {last_number} looks like a total; remove it")


def _check_titles(sheet: Sheet, title_by_role: dict[str, str], options: TableOptions) -> None:
    """Raise unless every column that the options name exists, and the label and the site are one column each."""
    known = [normalise_name(title) for title in sheet.header if title]

    def check_exists(title: str, purpose: str) -> None:
        if normalise_name(title) not in known:
            raise ValueError(f"it has no column {quote(title)} {purpose}; choose from {list_titles(sheet.header)}")

    for role, title in title_by_role.items():
        check_exists(title, f"for the {role}")
    for title in options.ignore:
        check_exists(title, "to ignore")
    for title in options.categories:
        check_exists(title, "of categories")

    for title in title_by_role.values():
        if known.count(normalise_name(title)) > 1:
            raise ValueError(f"it has several columns named {quote(title)}; rename all but one")
    if options.site is not None and normalise_name(options.site) == normalise_name(title_by_role["label"]):
        raise ValueError(f"label and site must be two columns, but both are {quote(options.site)}")


def _find_input_columns(sheet: Sheet, excluded: Iterable[str]) -> list[int]:
    """Return the indices of the columns that have a title, and not one of the `excluded` titles."""
    skipped = _NAMELESS_TITLES | {normalise_name(title) for title in excluded}
    return [index for index, title in enumerate(sheet.header) if normalise_name(title) not in skipped]


def _column_at(sheet: Sheet, index: int) -> Column:
    return {number: row[index] for number, row in sheet.rows.items()}


def _column_titled(sheet: Sheet, title: str) -> Column:
    titles = [normalise_name(known) for known in sheet.header]
    return _column_at(sheet, titles.index(normalise_name(title)))


def _drop_incomplete_rows(sheet: Sheet, title_by_role: dict[str, str]) -> tuple[Sheet, list[str]]:
    """Return the sheet without the rows that lack a label or a site, and phrases that say which those were."""
    kept = sheet.rows
    phrases = []
    for role, title in title_by_role.items():
        present = drop_missing(_column_titled(sheet, title))
        dropped = [number for number in kept if number not in present]
        if dropped:
            phrases.append(f"dropped {len(dropped)} row(s) without a {role} (row {list_some(dropped)})")
        kept = {number: row for number, row in kept.items() if number in present}
        if not kept:
            raise ValueError(f"no row has a {role}; fill that column in, or name another")
    return sheet._replace(rows=kept), phrases


def _encode_input_columns(sheet: Sheet, indices: list[int], options: TableOptions) -> list[np.ndarray]:
    """Return a block of shape (rows, features) for each of the columns at `indices`."""
    columns = [_column_at(sheet, index) for index in indices]
    conventions = _find_conventions(columns, sheet.separator, options)
    categorical_titles = {normalise_name(title) for title in options.categories}
    blocks = []
    for index, cells in zip(indices, columns, strict=True):
        title = sheet.header[index]
        is_categorical = normalise_name(title) in categorical_titles
        blocks.append(encode_inputs(title, cells, conventions, is_categorical))
    return blocks


def _find_conventions(columns: list[Column], separator: str | None, options: TableOptions) -> Conventions:
    usual_mark = options.decimal
    if usual_mark is None:
        usual_mark = detect_decimal_mark(cell for cells in columns for cell in cells.values())
    if usual_mark is None and separator in (",", None):
        # A comma-separated file hardly has decimal commas, and a workbook's numbers reach us with a point.
        usual_mark = "."
    return Conventions(decimal_mark=options.decimal, fallback_decimal_mark=usual_mark, date_order=options.dates)


def _describe_missing_cells(titles: Sequence[str], blocks: list[np.ndarray]) -> list[str]:
    """Return a phrase that counts the missing cells by column, or no phrase if none is missing."""
    total = 0
    counts_by_column = []
    for title, block in zip(titles, blocks, strict=True):
        count = int(np.isnan(block[:, 0]).sum())
        if count > 0:
            total += count
            counts_by_column.append(f"{count} in {quote(title)}")
    if total == 0:
        return []
    return [f"filled {total} missing cell(s) with the training rows' mean ({list_some(counts_by_column)})"]
