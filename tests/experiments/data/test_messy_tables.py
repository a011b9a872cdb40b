"""Gaps, codes, dates, sites and missing headers. Expected inputs are worked out here, from the cells' meaning."""

from datetime import date, datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from openpyxl import Workbook

from robustagg.experiments import Dataset, load_data
from robustagg.experiments.data.provenance import provenance_of

# The rows that `load_data` holds out of a table of 30, and those that it trains on.
TEST, TRAIN = np.split(np.random.RandomState(0).permutation(30), [6])
VALUES = np.arange(30.0) ** 2 % 37
LABELS = ["ill", "well"] * 15
DAYS = [date(2023, 11, 1) + timedelta(3 * int(value)) for value in VALUES]


@pytest.fixture
def load(tmp_path):
    """A function that writes columns, given by title, to a CSV file and loads it."""

    def write_and_load(columns, label="y", write_header=True, separator=",", **options):
        rows = list(zip(*columns.values(), strict=True))
        if write_header:
            rows.insert(0, list(columns))
        lines = [separator.join(map(str, row)) + "\n" for row in rows]
        (tmp_path / "t.csv").write_text("".join(lines), "utf-8")
        return load_data(tmp_path / "t.csv", label=label, **options)

    return write_and_load


def assert_inputs(data, expected):
    """Assert that the inputs are the 30 rows of `expected`, standardised by column over the training rows."""
    expected = np.reshape(expected, (30, -1))
    scaled = (expected - expected[TRAIN].mean(0)) / expected[TRAIN].std(0)
    np.testing.assert_allclose(torch.cat([data.train_inputs, data.test_inputs]), scaled[[*TRAIN, *TEST]], atol=1e-5)


@pytest.mark.parametrize("gap", ["", "?", "NaN", "Infinity", "-inf", "#DIV/0!", "N/A", "None", ".", "--"])
def test_a_gap_is_filled_from_the_training_rows_alone(gap, load):
    values = VALUES.copy()
    values[TEST[1]] = 100  # This would move the mean if the test rows counted.
    gap_rows = [TRAIN[0], TEST[0]]
    cells = list(values)
    for row in gap_rows:
        cells[row] = gap
    with pytest.warns(UserWarning, match=r"filled 2 missing.*2 in 'x'"):
        data = load({"x": cells, "y": LABELS})
    values[gap_rows] = values[TRAIN[1:]].mean()
    assert_inputs(data, values)


def test_one_warning_counts_gaps_and_rows_without_a_label(load):
    with pytest.warns(UserWarning, match=r"filled 1 .*dropped 2 row\(s\) without a label \(row 32, 33\)") as caught:
        data = load({"x": [*VALUES, "", "a note"], "c": ["?", *"ab" * 15, "a"], "y": [*LABELS, "", "?"]})
    assert len(caught) == 1
    assert len(data.train_labels) == 24
    assert len(data.test_labels) == 6


@pytest.mark.parametrize(
    "cells",
    [
        pytest.param([""] * 30, id="empty"),
        pytest.param([""] + ["0.1"] * 29, id="constant"),
        pytest.param(["7" if row in TEST else "" for row in range(30)], id="only in the test rows"),
    ],
)
def test_a_column_with_nothing_to_learn_stays_zero(cells, load):
    with pytest.warns(UserWarning, match="filled"):
        data = load({"x": cells, "y": LABELS})
    assert torch.cat([data.train_inputs, data.test_inputs]).abs().max() < 1e-6


@pytest.mark.parametrize(
    "words",
    [("REJ", "S0", "S1"), ("10-19", "20-29", "30-39"), ("+", "-", "None"), ("10.1.10.10", "10.1.10.11", "10.1.10.12")],
)
def test_categories(words, load):
    assert_inputs(load({"x": words * 10, "y": LABELS}), np.tile(np.eye(3), (10, 1)))


def test_codes_among_numbers_are_categories_only_when_listed(load):
    columns = {"doors": ["2", "4", "5more"] * 10, "y": LABELS}
    with pytest.raises(ValueError, match=r"row 4, column 'doors' holds '5more'.*list the column in categories"):
        load(columns)
    assert_inputs(load(columns, categories="doors"), np.tile(np.eye(3), (10, 1)))


@pytest.mark.parametrize("form", ["{} kg", "{}%", "${}", "{} €"])
def test_numbers_with_one_unit(form, load):
    assert_inputs(load({"x": [form.format(value) for value in VALUES], "y": LABELS}), VALUES)


@pytest.mark.parametrize(
    "form",
    ["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%y", "%d.%m.%Y 08:30", "%Y-%m-%dT10:00:00+02:00", "%d-%b-%y", '"%B %d, %Y"'],
)
def test_dates_count_days(form, load):
    assert_inputs(load({"x": [day.strftime(form) for day in DAYS], "y": LABELS}), VALUES)


def test_a_workbooks_dates_and_errors(tmp_path):
    book = Workbook()
    book.active.append(["x", "y"])
    for day, label in zip(DAYS, LABELS, strict=True):
        book.active.append([datetime(day.year, day.month, day.day), label])
    book.active.append([1, "#N/A"])
    book.save(tmp_path / "t.xlsx")
    with pytest.warns(UserWarning, match="dropped 1"):
        assert_inputs(load_data(tmp_path / "t.xlsx", label="y"), VALUES)


def test_ambiguous_dates_need_their_order(load):
    columns = {"x": ["01/02/2023", "02/01/2023", "03/01/2023"] * 10, "y": LABELS}
    with pytest.raises(ValueError, match="two ways; set dates"):
        load(columns)
    assert_inputs(load(columns, dates="dmy"), [32, 2, 3] * 10)
    assert_inputs(load(columns, dates="mdy"), [2, 32, 60] * 10)


@pytest.mark.parametrize(
    ("cells", "options", "message"),
    [
        (["2024-01-05", "2024-01-06", "2024-02-30"] * 10, {}, "row 4.*'2024-02-30', which is not a date"),
        (["1/25/55", "1/25/75"] * 15, {}, "century"),
        (['"1,5"', '"2,5"'] * 15, {"decimal": "."}, "not a number"),
        ([f"P{row}" for row in range(30)], {}, "30 different words.*ignore"),
        (["a"] * 29 + ["b"], {"site": "x"}, "only one for 'b'"),
        (["a"] * 30, {"site": "x"}, "every row is of the site 'a'"),
        ([""] * 30, {"site": "x"}, "no row has a site"),
        (VALUES, {"site": "clinic"}, "no column 'clinic' for the site; choose from 'x', 'z', 'y'"),
        (VALUES, {"site": "Y"}, "label and site must be two columns"),
        (VALUES, {"label": 3, "header": False}, "row 1 looks like a header"),
        (VALUES, {"header": ["x", "y"], "write_header": False}, "2 name.*3 cells"),
    ],
)
def test_the_cause_is_named(cells, options, message, load):
    with pytest.raises(ValueError, match=message):
        load({"x": cells, "z": VALUES, "y": LABELS}, **options)


def test_only_a_table_has_sites():
    with pytest.raises(ValueError, match="needs a table"):
        load_data("digits", site="writer")


@pytest.mark.parametrize("separator", [",", ", ", ";", "\t", " "])
@pytest.mark.parametrize("options", [{"header": False, "label": 2}, {"header": ["x", "y"]}])
def test_a_file_without_a_header(separator, options, load):
    assert_inputs(load({"x": VALUES, "y": LABELS}, write_header=False, separator=separator, **options), VALUES)


@pytest.mark.parametrize("label", ["y", "well", "1", "9.0"])
def test_a_row_of_data_is_never_taken_for_the_header(label, load):
    with pytest.raises(ValueError, match="no header row"):
        load({"x": VALUES + 2, "z": [0, 1] * 15, "w": VALUES, "y": LABELS}, label, write_header=False)


@pytest.mark.parametrize("names", [("0", "1", "2"), ("2019", "2020", "2021"), ("410.5", "400.5", "class")])
def test_a_header_may_hold_numbers(names, load):
    first, second, label = names
    data = load({first: VALUES, second: -VALUES, label: [0, 1, 2] * 10}, label)
    assert_inputs(data, np.column_stack([VALUES, -VALUES]))


def test_spellings_of_a_label_are_merged(load):
    with pytest.warns(UserWarning, match=r"reading '<=50K\.' as '<=50K'"):
        data = load({"x": VALUES, "y": ["<=50K", ">50K"] * 13 + ["<=50K.", "> 50k", "<=50k", ">50K."]})
    assert data.train_labels.tolist() == (TRAIN % 2).tolist()
    assert provenance_of(data).class_names == ("<=50K", ">50K")
    assert type(data) is Dataset


def test_every_site_keeps_a_fifth_of_its_rows(load):
    sites = ["Ash"] * 16 + ["ASH"] * 4 + ["Elm  Road", "elm road"] + ["Oak"] * 7 + ["?"]
    with pytest.warns(UserWarning, match=r"dropped 1 row\(s\) without a site"):
        data = load({"clinic": sites, "x": [0] * 20 + [1] * 2 + [2] * 8, "y": LABELS}, site="Clinic")
    assert data.site_names == ("Ash", "Elm Road", "Oak")
    assert data.train_sites.bincount().tolist() == [16, 1, 6]
    assert data.test_sites.bincount().tolist() == [4, 1, 1]
    # Each site has its own value of x, so an input's rank is its site.
    for inputs, site_indices in ((data.train_inputs, data.train_sites), (data.test_inputs, data.test_sites)):
        _, ranks = inputs.unique(return_inverse=True)
        assert torch.equal(ranks, site_indices[:, None])


def test_the_example_agrees_with_pandas():
    path = Path(__file__).parents[3] / "examples" / "hospitals.csv"
    with pytest.warns(UserWarning, match="filled"):
        data = load_data(path, label="Outcome", site="Hospital", ignore="Patient")
    complete_rows = pd.read_csv(path).dropna(subset=["Outcome", "Hospital"])
    expected_sizes = complete_rows["Hospital"].str.lower().value_counts().sort_index()
    sizes = torch.cat([data.train_sites, data.test_sites]).bincount()
    assert sizes.tolist() == expected_sizes.tolist()
