"""A table reads the same however it was saved, or the message names the cause."""

import numpy as np
import pytest
import torch
from openpyxl import Workbook
from sklearn.datasets import load_wine

from robustagg.experiments import load_data

WINE = load_wine()
REGIONS = ["Côte", "Piémont", "Rioja"]
HEADER = [*WINE.feature_names, "Région"]
BODY = [[*features, REGIONS[target]] for features, target in zip(WINE.data.tolist(), WINE.target, strict=True)]
ROWS = [HEADER, *BODY]
ROWS_WITH_INDEX = [["", *HEADER]] + [[str(number), *row] for number, row in enumerate(BODY, start=1)]


def as_csv(separator=",", format_number=repr, rows=ROWS):
    lines = []
    for row in rows:
        cells = [cell if isinstance(cell, str) else format_number(cell) for cell in row]
        lines.append(separator.join(cells) + "\n")
    return "".join(lines)


def german(number):
    """Write 1065.5 as 1.065,5."""
    english = f"{number:,}".removesuffix(".0")
    return english.translate(str.maketrans(",.", ".,"))


SAVED = {
    "clean": as_csv().encode(),
    **{name: as_csv().encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252", "mac_roman", "cp850")},
    "tabs and CRLF": as_csv("\t").replace("\n", "\r\n").encode(),
    "spaces": as_csv("  ").encode(),
    "decimal commas and thousands": as_csv(";", german).encode(),
    "quoted decimal commas": as_csv(",", lambda number: f'"{german(number)}"').encode(),
    "a title and empty rows": ("sep=;\nWines, by Région;;\n;;\n" + as_csv(";").replace("\n", "\n\n;;;\n")).encode(),
    "padding and a trailing separator": as_csv(" , ").replace("\n", ",\n").encode(),
    "a row index": as_csv(rows=ROWS_WITH_INDEX).encode(),
}


def assert_is_wine(data):
    """Assert that the data is the 178 wines, with the usual fifth held out, standardised by column."""
    test, train = np.split(np.random.RandomState(0).permutation(178), [178 // 5])
    scaled = (WINE.data - WINE.data[train].mean(0)) / WINE.data[train].std(0)
    np.testing.assert_allclose(torch.cat([data.train_inputs, data.test_inputs]), scaled[[*train, *test]], atol=1e-6)
    assert data.train_labels.tolist() == WINE.target[train].tolist()


@pytest.mark.parametrize("form", SAVED)
def test_however_it_was_saved(form, tmp_path):
    (tmp_path / "wine.csv").write_bytes(SAVED[form])
    assert_is_wine(load_data(tmp_path / "wine.csv", label="région"))


def test_a_workbook(tmp_path):
    book = Workbook()
    sheet = book.create_sheet()
    for row in [["Wines"], [], *ROWS]:
        sheet.append(row)
    book.save(tmp_path / "wine.xlsx")
    assert_is_wine(load_data(tmp_path / "wine.xlsx", label="Région"))


def test_an_npz_is_scaled_by_column_only_when_asked(tmp_path):
    np.savez(tmp_path / "wine.npz", x=WINE.data, y=WINE.target)
    assert_is_wine(load_data(tmp_path / "wine.npz", scale="columns"))
    with pytest.warns(UserWarning, match='scale = "columns"'):
        assert load_data(tmp_path / "wine.npz").train_inputs[:, 0].std() < 0.01


def test_words_become_one_column_each_and_names_can_be_ignored(tmp_path):
    rows = [f"p{index},{'rgb'[index % 3]},{index % 2}\n" for index in range(30)]
    (tmp_path / "t.csv").write_text("id,colour,y\n" + "".join(rows))
    assert load_data(tmp_path / "t.csv", label="y", ignore=["id"]).train_inputs.shape == (24, 3)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b,y\n1,2,x\n3,4 kg,z\n", "row 3, column 'b' holds '4 kg', which is not a number"),
        ("a;y\n1.065;x\n735;z\n", "read in two ways; set decimal"),
        ("a,y\n1,5,x\n2,z\n", "row 2 has 3 cell.* quote"),
        ("a,b,c\n1,2,3\n", "no column 'y'; its header seems to be 'a', 'b', 'c'"),
        ("a,y\n1,0.5\n2,1.7\n", "regression target"),
        ("a,y\n" + "".join(f"1,{i}\n" for i in range(99)), "regression target"),
        ("a,y\n1,x\n2,z\n3,Total\n", "row 4 looks like a total"),
        ("a,y,Y\n1,x,x\n", "several columns"),
    ],
)
def test_the_cause_is_named(content, message, tmp_path):
    (tmp_path / "t.csv").write_text(content)
    with pytest.raises(ValueError, match=message):
        load_data(tmp_path / "t.csv", label="y")


def test_a_column_that_counts_the_rows_is_pointed_out(tmp_path):
    path = tmp_path / "t.csv"
    rows = [f"{index},{index % 7},{index // 20}\n" for index in range(40)]
    path.write_text("Nr,x,y\n" + "".join(rows))
    with pytest.warns(UserWarning, match="'Nr' only counts the rows"):
        load_data(path, label="y")
