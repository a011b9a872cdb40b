"""Read a table's column of dates, as different countries and programs write them."""

import re
from collections.abc import Collection, Sequence
from datetime import UTC, datetime

from robustagg.experiments.extras import require

DATE_ORDERS = ("dmy", "mdy", "ymd")

# Three numbers, as in 2024-01-31 or 31.1.24, and then perhaps a time.
_NUMERIC_DATE = re.compile(r"(\d{1,4})[./-] ?(\d{1,2})[./-] ?(\d{1,4})\.?(?P<time>[ ,T].*)?")
# A year from 1800 to 2199, or a date such as 31-Jan-24.
_HAS_YEAR = re.compile(r"\b(1[89]|2[01])\d\d|\d[ -][A-Za-z]{3,9}[ -]\d\d\b")
_FULL_YEAR = re.compile(r"\d{4}")
# A time and a zone's name, if an offset follows: "10:00 GMT" in "10:00 GMT+0300".
_TIME_AND_ZONE_NAME = re.compile(
    r"(?P<time>:\d\d(\.\d+)?|\d ?[AaPp][Mm])[ ,]*(?![AP]M\b)[A-Z]{1,5} *(?=[+-][\d:]+(\s|$))"
)
# The zone's long name that JavaScript puts after the offset, as in "GMT+0300 (Moscow Standard Time)".
_COMMENT_AFTER_OFFSET = re.compile(r"(?<=[+-]\d{4}) \([^()]*\)$")
# Two times of day with a dash between them, at the end of a cell. Both have seconds, or neither has.
_SPAN_OF_HOURS = re.compile(
    r"(?<= )(?P<start>\d?\d:\d\d(?P<seconds>:\d\d)?)(?P<end> ?[-–] ?([01]?\d|2[0-4]):\d\d(?(seconds):\d\d))$"
)
# The offsets that a zone west of Greenwich can have, down to -12:00.
_WESTERN_OFFSET = re.compile(r"-((0?\d|1[01]):\d\d|12:00)")
_LOWEST_OFFSET_SECONDS = -12 * 3600
_HIGHEST_OFFSET_SECONDS = 14 * 3600
# dateutil takes from here whatever a text leaves out, so this year shows that the text had none.
_DEFAULT_DATE = datetime(1, 1, 1)
_SECONDS_PER_DAY = 86_400
_DAYS_IN_HALF_A_CENTURY = 50 * 365.25


def read_dates(cells: Collection[str], order: str | None) -> dict[str, float]:
    """Parse a column's distinct cells as dates, all with the same order of day, month and year.

    A date may have a time. An offset has its everyday meaning, so GMT+3 is ahead of UTC, and a cell with an offset
    that no zone has is not a date. A span of hours, such as 14:00-22:00, counts from its start.

    Args:
        cells: The distinct cells.
        order: One of `DATE_ORDERS`, or None for the one that fits the most cells.

    Returns:
        The days since 1970, by cell, for the cells that are dates. It is empty if fewer than half of them are.

    Raises:
        ValueError: If the order or the century is in doubt. The message continues "the column 'name' ...".
    """
    candidates = [cell for cell in cells if _NUMERIC_DATE.fullmatch(cell) or _HAS_YEAR.search(cell)]
    if not candidates:
        return {}
    require("dateutil")
    text_by_cell = _cut_spans_to_their_start(candidates)
    readings = [_parse_dates_in_order(text_by_cell, tried) for tried in _orders_to_try(candidates, order)]
    best = max(readings, key=len)
    if 2 * len(best) < len(cells):
        return {}
    _check_order_is_clear(cells, best, readings)
    _check_century_is_clear(best)
    return best


def _cut_spans_to_their_start(cells: list[str]) -> dict[str, str]:
    """Return each cell's text without the end of its span of hours, if the column holds spans.

    Alone, 08:00-10:00 could be a time with an offset. It is a span if another cell's end cannot be an offset.
    """
    matches = [_SPAN_OF_HOURS.search(cell) for cell in cells]
    ends = [match["end"] for match in matches if match is not None]
    if all(_WESTERN_OFFSET.fullmatch(end) for end in ends):
        return {cell: cell for cell in cells}
    return {cell: _SPAN_OF_HOURS.sub(r"\g<start>", cell) for cell in cells}


def _orders_to_try(cells: list[str], order: str | None) -> Sequence[str]:
    if order:
        return [order]
    if any(_NUMERIC_DATE.fullmatch(cell) for cell in cells):
        return DATE_ORDERS
    # The order applies only to numeric dates, so any one will do.
    return DATE_ORDERS[:1]


def _check_order_is_clear(cells: Collection[str], best: dict[str, float], readings: list[dict[str, float]]) -> None:
    """Raise if a second order fits every cell, but gives other dates."""
    for reading in readings:
        if len(reading) != len(cells):
            continue
        for cell in cells:
            if reading[cell] != best[cell]:
                raise ValueError(
                    f'holds {cell!r}, a date that can be read in two ways; set dates to "dmy", "mdy" or "ymd"'
                )


def _check_century_is_clear(days: dict[str, float]) -> None:
    """Raise if some years have two digits and the dates lie far apart, as when 55 is read as 2055 and 75 as 1975."""
    if all(_FULL_YEAR.search(cell) for cell in days):
        return
    if max(days.values()) - min(days.values()) > _DAYS_IN_HALF_A_CENTURY:
        raise ValueError("holds dates whose century is in doubt; write their years in full")


def _parse_dates_in_order(text_by_cell: dict[str, str], order: str) -> dict[str, float]:
    """Return the days since 1970 of the cells that are dates. A time without a zone counts as UTC."""
    days = {}
    for cell, text in text_by_cell.items():
        try:
            moment = _parse_datetime(text, order)
        except (ValueError, ArithmeticError):  # Very long numbers overflow inside dateutil.
            continue
        if moment.year == _DEFAULT_DATE.year:
            continue
        if moment.tzinfo is None:
            moment = moment.replace(tzinfo=UTC)
        days[cell] = moment.timestamp() / _SECONDS_PER_DAY
    return days


def _parse_datetime(text: str, order: str) -> datetime:
    """Parse a numeric date strictly in `order`, and leave a time, or any other form of date, to dateutil."""
    match = _NUMERIC_DATE.fullmatch(text)
    if match is None:
        return _parse_with_dateutil(text)
    midnight = _parse_numeric_date(match.groups()[:3], order)
    if match["time"] is None:
        return midnight
    return _parse_with_dateutil(f"{midnight.date()}{match['time']}")


def _parse_numeric_date(numbers: Sequence[str], order: str) -> datetime:
    if len(numbers[0]) == 4:
        order = "ymd"
    parts = dict(zip(order, numbers, strict=True))
    year_format = "%Y" if len(parts["y"]) == 4 else "%y"
    return datetime.strptime(f"{parts['y']} {parts['m']} {parts['d']}", f"{year_format} %m %d")


def _parse_with_dateutil(text: str) -> datetime:
    from dateutil.parser import parse

    text = _COMMENT_AFTER_OFFSET.sub("", text)
    # After a zone's name, dateutil reverses an offset's sign as POSIX does, or drops the offset. A bare one is safe.
    text = _TIME_AND_ZONE_NAME.sub(r"\g<time> ", text)
    return parse(text, default=_DEFAULT_DATE, tzinfos=_checked_offset)


def _checked_offset(_zone_name: str | None, offset_seconds: int | None) -> int:
    """Return the offset from UTC that dateutil is to use. A zone that has a name but no offset counts as UTC."""
    if offset_seconds is None:
        return 0
    if not _LOWEST_OFFSET_SECONDS <= offset_seconds <= _HIGHEST_OFFSET_SECONDS:
        raise ValueError("no time zone has this offset")
    return offset_seconds
