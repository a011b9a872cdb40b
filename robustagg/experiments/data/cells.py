"""Parse the text of a table's cells: names, and numbers as different countries write them."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence

DECIMAL_MARKS = (".", ",")

_THOUSANDS_SEPARATORS = {".": ",", ",": "."}  # By decimal mark.
# By decimal mark: a number such as -12.5, .5 or 1e-3.
_PLAIN_NUMBER = {mark: re.compile(rf"[+-]?(\d+\{mark}?\d*|\{mark}\d+)([eE][+-]?\d+)?") for mark in DECIMAL_MARKS}
# By decimal mark: a number such as 1,234,567.8, or 12,34,567.8 as in India.
_GROUPED_NUMBER = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{separator}\d{{2,3}})*\{separator}\d{{3}}(\{mark}\d*)?")
    for mark, separator in _THOUSANDS_SEPARATORS.items()
}
# The space or apostrophe in 1 234 or 1'234.
_SPACE_BETWEEN_THOUSANDS = re.compile(r"(?<=\d)[ '’](?=\d{3}\b)")
_NUMBER_WITH_UNIT = re.compile(
    r"(?P<currency>[$€£¥₹]?)\s*(?P<number>[+−-]?[\d.,'’\s]*\d)\s*(?P<unit>[^\d\s.,+-][^\d]*)?"
)


def normalise_name(name: str) -> str:
    """Return a form in which names are equal whatever their case, their spacing and the encoding of their accents."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().split())


def parse_number(text: str, decimal_mark: str) -> float | None:
    """Return the finite number that the text spells, or None. Its thousands may be separated."""
    if not _PLAIN_NUMBER[decimal_mark].fullmatch(text):
        text = unicodedata.normalize("NFKC", text).replace("−", "-")
        text = _SPACE_BETWEEN_THOUSANDS.sub("", text)
        if _GROUPED_NUMBER[decimal_mark].fullmatch(text):
            text = text.replace(_THOUSANDS_SEPARATORS[decimal_mark], "")
        elif not _PLAIN_NUMBER[decimal_mark].fullmatch(text):
            return None
    number = float(text.replace(",", "."))
    if not math.isfinite(number):
        return None
    return number


def strip_common_unit(cells: Sequence[str]) -> Sequence[str]:
    """Return the bare numbers if all the cells have one and the same unit or currency, and otherwise the cells."""
    numbers = []
    units = set()
    for cell in cells:
        match = _NUMBER_WITH_UNIT.fullmatch(cell)
        if match is None or not (match["currency"] or match["unit"]):
            return cells
        numbers.append(match["number"])
        units.add((match["currency"], match["unit"]))
    if len(units) != 1:
        return cells
    return numbers


def detect_decimal_mark(cells: Iterable[str]) -> str | None:
    """Return the decimal mark with which more of the distinct cells are numbers, or None for a tie."""
    marked_cells = {cell for cell in cells if "." in cell or "," in cell}
    point_count = sum(parse_number(cell, ".") is not None for cell in marked_cells)
    comma_count = sum(parse_number(cell, ",") is not None for cell in marked_cells)
    if point_count > comma_count:
        return "."
    if comma_count > point_count:
        return ","
    return None
