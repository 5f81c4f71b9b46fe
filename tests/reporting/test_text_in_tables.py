"""Users' text stays text in the CSV and the plain LaTeX of every kind of table."""

import csv
import io
import re

import pandas as pd
import pytest

import spatialpanel as sp
from tests.panels import random_weights, simulate

W = random_weights(12)
DATA = simulate(W, 4, rho=0.3)


def tables(name):
    res = sp.SpatialLag(
        DATA["y"],
        DATA[["x", "z"]].rename(columns={"z": name}),
        w=W,
        entity=DATA["id"],
        time=DATA["t"],
    ).fit()
    frame = pd.DataFrame({name: ["a", name]}, ["b", name])
    return [res.summary(), res.summary2(), sp.compare([res], [name]), sp.table(frame, notes=name)]


@pytest.mark.parametrize("name", ["a\r@SUM(1)", "a\r\n=2", 'a"\n+b', "a,\rb"])
def test_a_line_break_stays_inside_its_csv_cell(name):
    found = tables(name)
    for table in [*found, found[0].tables[1]]:
        cells = [
            cell for row in csv.reader(io.StringIO(table.as_csv(), newline="")) for cell in row
        ]
        assert name in cells and not any(re.match(r"[=@+]", cell) for cell in cells)


@pytest.mark.parametrize(
    ("name", "written"),
    [
        ("*a", "\n{}*a"),
        ("  *a", "\n{}*a"),
        ("a\x00\x1b\x7f", r"a\textbackslash{}x00\textbackslash{}x1b\textbackslash{}x7f"),
        ("a\n\nb\x0cc", "a b c"),
        ("a--b?`", "a-{}-b?{}`"),
        ("β ≥ 1", r"$\beta$ $\geq$ 1"),
    ],
)
def test_plain_latex_prints_a_name_as_it_is(name, written):
    for table in tables(name):
        latex = table.as_latex()
        assert written in latex and not re.search(r"[^\n -~]|\\\\\s*\*", latex)


@pytest.mark.parametrize("name", ["a\x07", "a\uffff"])
def test_what_office_cannot_store_is_refused_by_name(name, tmp_path):
    pytest.importorskip("openpyxl")
    with pytest.raises(ValueError, match="which Office cannot store"):
        sp.table(pd.DataFrame({name: [1]})).to_excel(tmp_path / "table.xlsx")
