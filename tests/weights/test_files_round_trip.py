"""What is written reads back exactly, or is refused by name."""

import sys

import numpy as np
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal

from spatialpanel._files import replacing
from spatialpanel.weights import Weights, read_weights

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

TABLES = [(end, how) for end in ("csv", "tsv", "xlsx", "dta") for how in ("matrix", "edges")]
FORMS = TABLES + [(end, None) for end in ("gal", "gwt", "txt", "mtx")]
# Two islands, one of which is still another's neighbour; 0.1 + 0.2 needs all 17 digits.
VALUES = np.array([[0, 0, 0, 0], [0.1 + 0.2, 0, 1e-300, 0], [0, -1234.5, 0, 0], [0, 0, 0, 0]])
LABELS = {
    "none": None,
    "integers": [30, -1, 0, 2**40],
    "long integers": [10**17 + 1, 10**17 + 2, 3, 4],
    "from zero": [0, 1, 2, 3],
    "from one": [1, 2, 3, 4],
    "shuffled": [2, 1, 4, 3],
    "zeros": ["01001", "01003", "10001", "00000"],
    "digits": ["1", "2", "3", "4"],
    "decimals": ["1.1", "1.10", "1,2", "1e3"],
    "chinese": ["北京", "天津", "河北", "海南"],
    "spaces": ["New York", "São  Paulo", "a, b; c", 'say "x" , y'],
    "formulas": ["=1+1", "'=a", "@b", "-c"],
    "lookalikes": ["a", "A", "NA", "#N/A"],
    "headings": ["from", "to", "weight", "id"],
    "columns": ["column2", "column1", "column3", "column4"],
}


def assert_same(found, expected):
    assert found.labelled == expected.labelled
    assert found.ids.tolist() == expected.ids.tolist()
    assert_array_equal(found.sparse.toarray(), expected.sparse.toarray())


@pytest.mark.parametrize("labels", LABELS)
@pytest.mark.parametrize(("end", "layout"), FORMS)
def test_values_labels_and_islands_survive(tmp_path, end, layout, labels):
    ids = LABELS[labels]
    w = Weights(VALUES != 0 if end == "gal" else VALUES, ids)
    path = tmp_path / f"w.{end}"
    text = ids is not None and isinstance(ids[0], str)
    if (end == "txt" and text) or (end in ("gal", "gwt") and labels == "spaces"):
        with pytest.raises(ValueError, match="cannot hold"):
            w.to_file(path)
        assert not list(tmp_path.iterdir())
    else:
        w.to_file(path, layout=layout)
        assert_same(read_weights(path), w)


@pytest.mark.parametrize(
    ("end", "layout"), [form for form in FORMS if form[0] not in ("gal", "tsv")]
)
def test_tiny_matrices_are_not_taken_for_other_layouts(tmp_path, end, layout):
    line = [[0, 1, 2], [1, 0, 1], [2, 1, 0]]
    for values in ([[0]], [[0, 1], [1, 0]], [[0, 2], [0, 0]], np.zeros((3, 3)), line):
        for ids in (
            None,
            range(len(values)),
            [7, 1, 2][: len(values)],
            ["i", "j", "w"][: len(values)],
        ):
            if end == "txt" and ids and isinstance(ids[0], str):
                continue
            w = Weights(values, ids, normalize=None)
            w.to_file(tmp_path / f"w.{end}", layout=layout)
            assert_same(read_weights(tmp_path / f"w.{end}", normalize=None), w)


def test_other_programs_read_what_is_written(tmp_path):
    libpysal = pytest.importorskip("libpysal")
    w = Weights.lattice(2, 3, ids=list("abcdef"))
    expected = w.sparse.toarray()
    for end in ("csv", "xlsx", "dta", "mtx", "gal"):
        w.to_file(tmp_path / f"w.{end}")
    assert_allclose(pd.read_csv(tmp_path / "w.csv", index_col=0), expected, rtol=1e-15)
    assert_same(Weights(pd.read_excel(tmp_path / "w.xlsx", index_col=0)), w)
    assert_array_equal(pd.read_stata(tmp_path / "w.dta", index_col="id"), expected)
    assert_array_equal(scipy.io.mmread(tmp_path / "w.mtx").toarray(), expected)
    file = libpysal.io.open(str(tmp_path / "w.gal"))
    assert_same(Weights(file.read()), w)
    file.close()


def test_a_label_that_looks_like_a_formula_stays_text(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    w = Weights({"=1+1": ["b"], "b": ["=1+1"]})
    w.to_file(tmp_path / "w.xlsx")
    cell = openpyxl.load_workbook(tmp_path / "w.xlsx").active["A2"]
    assert (cell.value, cell.data_type) == ("=1+1", "s")
    w.to_file(tmp_path / "w.csv")
    assert (tmp_path / "w.csv").read_text().splitlines()[0] == "id,'=1+1,b"


@pytest.mark.parametrize(
    ("w", "name", "options", "message"),
    [
        (Weights(VALUES), "w.gal", {}, "cannot hold weights"),
        (Weights(VALUES), "w.npy", {}, "format="),
        (Weights(VALUES), "w.gwt", {"layout": "matrix"}, "layout= is for"),
        (Weights(VALUES, [1, 2, 3, "a"]), "w.csv", {}, "all text, or all integers"),
        (Weights(VALUES, [1, 2, 3, 4.5]), "w.csv", {}, "so not 4.5"),
        (Weights(VALUES, ["a", "b", " c", "d\n"]), "w.csv", {}, "outer spaces"),
        (Weights.lattice(101, 100), "w.csv", {}, "limit of 10,000.*layout='edges'"),
        (Weights.lattice(101, 100), "w.txt", {}, "limit of 10,000"),
    ],
)
def test_a_refusal_names_its_cause_and_spares_the_earlier_file(tmp_path, w, name, options, message):
    (tmp_path / name).write_text("earlier")
    with pytest.raises(ValueError, match=message):
        w.to_file(tmp_path / name, **options, overwrite=True)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


def test_an_interrupted_write_spares_the_earlier_file(tmp_path):
    (tmp_path / "w").write_text("earlier")
    with pytest.raises(KeyboardInterrupt), replacing(tmp_path / "w", bool, False) as temporary:
        temporary.write_text("half")
        raise KeyboardInterrupt
    assert [path.read_text() for path in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.skipif(sys.platform == "win32", reason="needs POSIX links and modes")
def test_a_replaced_file_keeps_its_mode_and_its_links(tmp_path):
    (tmp_path / "real").touch(mode=0o600)
    (tmp_path / "link").symlink_to(tmp_path / "real")
    Weights(VALUES).to_file(tmp_path / "link", format="mtx")
    assert (tmp_path / "real").stat().st_mode & 0o777 == 0o600
    assert_same(read_weights(tmp_path / "real"), Weights(VALUES))


def test_a_missing_folder_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="nowhere"):
        Weights(VALUES).to_file(tmp_path / "nowhere" / "w.csv")


def test_excel_without_openpyxl_names_the_extra(tmp_path, monkeypatch):
    Weights(VALUES).to_file(tmp_path / "w.xlsx")
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    for action in (read_weights, Weights(VALUES).to_file):
        with pytest.raises(ImportError, match=r"spatialpanel\[excel\]"):
            action(tmp_path / "w.xlsx")
