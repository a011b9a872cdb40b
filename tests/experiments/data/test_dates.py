"""Times of day in a column of dates: offsets from UTC, and spans of hours."""

from datetime import date

import pytest

from robustagg.experiments import load_data
from robustagg.experiments.data.dates import read_dates

MIDNIGHT = (date(2020, 2, 13) - date(1970, 1, 1)).days


def hours_in_utc(cells):
    """Return each cell's hours since the start of 13 February 2020, in UTC."""
    days = read_dates(cells, "dmy")
    return [24 * (days[cell] - MIDNIGHT) for cell in cells]


@pytest.mark.parametrize(
    ("cell", "hour"),
    [
        ("2020-02-13 10:00 +0300", 7),
        ("2020-02-13T10:00-05:00", 15),
        ("2020-02-13 10:00:00-12:00", 22),
        ("2020-02-13 10:00+14:00", -4),
        ("2020-02-13 10:00 GMT", 10),
        ("Thu Feb 13 2020 10:00:00 GMT+0300", 7),
        ("Thu Feb 13 2020 10:00:00 GMT-0500 (Eastern Standard Time)", 15),
        ("Thu Feb 13 2020 10:00:00 GMT+0300 (GMT+03:00)", 7),
        ("Thu Feb 13 10:00:00 GMT+05:30 2020", 4.5),
        ("13/02/2020 10:00 UTC+3", 7),
        ("13/02/2020 10:00 UTC +3", 7),
        ("13/02/2020 10:00:00.000UTC-3", 13),
        ("13/02/2020 10:00 CET+01:00", 9),
        ("13/02/2020 10:00 PM GMT+3", 19),
        ("13/02/2020 10 pm GMT+3", 19),
        ("13/02/2020 10:00 PM-01:00", 23),
        ("10:00 FEB-13-2020", 10),
    ],
)
def test_an_offset_has_its_everyday_sign(cell, hour):
    assert hours_in_utc([cell]) == pytest.approx([hour])


@pytest.mark.parametrize(
    ("times", "hours"),
    [
        (["14:00-22:00", "22:00-24:00"], [14, 22]),
        (["6:00-10:00", "14:00-22:00", "22:00-06:00", "12:00"], [6, 14, 22, 12]),
        (["08:00 - 10:00", "10:00–11:30"], [8, 10]),
        (["08:00:00-10:00:00"], [8]),
    ],
)
def test_a_span_of_hours_counts_from_its_start(times, hours):
    cells = [f"13/02/2020 {time}" for time in times]
    assert hours_in_utc(cells) == pytest.approx(hours)


def test_without_a_sure_span_a_dash_starts_an_offset():
    assert hours_in_utc(["2020-02-13 08:00-05:00", "2020-02-13 09:00-10:00"]) == pytest.approx([13, 19])


@pytest.mark.parametrize("ending", ["+99:00", "-99:00", "+24:00", "+1500", " GMT+99", ":00-13:00", "9" * 40])
def test_an_impossible_offset_or_time_is_named_with_its_row(ending, tmp_path):
    rows = ["when,y", "2020-02-13 10:00,a", f"2020-02-14 10:00{ending},b", "2020-02-15 10:00,a"]
    (tmp_path / "t.csv").write_text("\n".join(rows))
    with pytest.raises(ValueError, match=r"row 3, column 'when' holds '2020-02-14.*is not a date as the others are"):
        load_data(tmp_path / "t.csv", label="y")


def test_an_impossible_month_is_no_date():
    """dateutil 2.8.1 raises TypeError here, which is why it is not admitted."""
    assert read_dates(["2020 31"], "dmy") == {}
