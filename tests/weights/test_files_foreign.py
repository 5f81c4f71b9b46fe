"""Formats that are read but not written. The expected weights are those that each test writes."""

import io
import sys
import warnings
from contextlib import closing
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from spatialpanel.weights import Weights, read_weights
from tests.weights.test_files_damage import damaged, outcome
from tests.weights.writers import dbf_bytes, lines, swm_bytes, wk1_bytes, write_table

libpysal = pytest.importorskip("libpysal")
pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore:The weights matrix is not fully"
)

# Not symmetric, with a negative weight, and with an island in the last place.
VALUES = np.array([[0, 0.5, 2, 0], [1.25, 0, 0, 0], [3, -0.75, 0, 0], [0, 0, 0, 0]])
IDS = [30, 10, 20, 40]
TRIPLES = [[IDS[i], IDS[j], float(VALUES[i, j])] for i, j in zip(*VALUES.nonzero())]
PATH = [[0, 1, 0, 0], [1, 0, 0, 1], [0, 0, 0, 0], [0, 1, 0, 0]]
EXAMPLES = Path(libpysal.__file__).parent / "examples"


def assert_twin(w, ids=IDS, values=VALUES):
    assert (w.ids.tolist() if w.labelled else None) == ids
    assert_array_equal(w.sparse.toarray(), values)


def mat_bytes(variables, **how):
    buffer = io.BytesIO()
    scipy.io.savemat(buffer, variables, **how)
    return buffer.getvalue()


@pytest.mark.parametrize("name", ["w.kwt", "w.gwt", "w.txt"])
def test_a_kernel_keeps_its_weights_and_loses_its_diagonal_aloud(read, name):
    text = lines([[0, 4, "map", "ID"], *([x, x, 0.75] for x in IDS), *TRIPLES])
    with pytest.warns(UserWarning, match="diagonal was dropped.*drop_diagonal=True"):
        assert_twin(read(text, name))
    assert_twin(read(text, name, drop_diagonal=True))
    with pytest.raises(ValueError, match="own neighbours"):
        read(text, name, drop_diagonal=False)


def test_any_other_diagonal_is_dropped_only_on_request_and_before_normalising(read):
    text = pd.DataFrame(np.add(PATH, np.eye(4)), IDS, IDS).to_csv()
    with pytest.raises(ValueError, match="drop_diagonal=True"):
        read(text)
    assert_array_equal(read(text, drop_diagonal=True).sparse.toarray()[1], [0.5, 0, 0, 0.5])
    with pytest.raises(ValueError, match="layout='matrix'"):
        read("1,1,0\n1,1,1\n0,1,1\n", drop_diagonal=True)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("w.txt", "4\n1 1 2\n2 2 1 4\n3 0\n4 1 2\n"),
        ("w", "4\n3 1 1\n2 0\n0 1 1\n1 2 0 3\n"),
        ("w.graph", "4\n1 1\n2\n2 2\n1 4\n3 0\n4 1\n2\n"),
        ("w.graph", "4 1 1 2 2 2 1 4 3 0 4 1 2"),
        ("w.txt", "list(num = c(1, 2, 0, 1),\nadj = c(2L, 1L,\n4L, 2L), sumNumNeigh = 4)"),
    ],
)
def test_graphs_of_inla_and_geobugs_are_read_by_position(read, name, text):
    assert_twin(read(text, name, normalize=None), None, PATH)
    assert read(text, name, ids=list("abcd")).islands == ["c"]


def test_a_list_that_fits_stata_and_inla_is_queried(read):
    text = "4\n1 2 3 4\n2 1 3\n3 1 4\n4 1 2\n"
    with pytest.warns(UserWarning, match="format='spmatrix' or format='inla'"):
        assert read(text, "w.txt").sparse.nnz == 9
    assert read(text, "w.txt", format="spmatrix").sparse.nnz == 9
    assert read(text, "w.txt", format="inla").sparse.nnz == 5


@pytest.mark.parametrize("storage", [np.array, sparse.csc_array])
@pytest.mark.parametrize("how", [{}, {"do_compression": True}, {"format": "4"}])
def test_matlab_gives_its_one_square_matrix(read, storage, how):
    raw = mat_bytes({"n": 4, "xy": np.ones((4, 2)), "W": storage(VALUES)}, **how)
    assert_twin(read(raw, "w.mat"), None)


def test_matlab_variables_are_chosen_by_name_and_may_be_triples(read):
    raw = mat_bytes({"W1": np.array(PATH, bool), "W2": VALUES, "ijw": TRIPLES})
    assert_twin(read(raw, "w.mat", variable="W1", normalize=None), None, PATH)
    assert_twin(read(raw, "w.bin", variable="W2"), None)
    assert_twin(read(raw, "w.mat", variable="ijw", ids=IDS))


def test_text_with_a_binary_ending_is_still_text(read):
    for name in ("w.mat", "w.xls", "w.kwt", "w.dbf"):
        assert_twin(read(pd.DataFrame(VALUES, IDS, IDS).to_csv(), name))


def test_swm_keeps_its_order_and_islands_in_both_versions(read):
    assert_twin(read(swm_bytes(VALUES, IDS), "w.swm"))
    assert_twin(read(swm_bytes(np.array(PATH), IDS, fixed=True), "w", normalize=None), IDS, PATH)


def test_dbf_skips_deleted_records_and_an_empty_field(read):
    rows = [[None, *link] for link in ([10, 20, 9.0], *TRIPLES, [10, 40, 9.0])]
    raw = dbf_bytes(["Field1", "MYID", "NID", "WEIGHT"], rows, deleted=(0, len(rows) - 1))
    assert_twin(read(raw, "w.dbf", ids=IDS))


@pytest.mark.parametrize("end", ["xls", "wk1"])
def test_old_sheets_read_as_any_table_does(tmp_path, end):
    path, names = tmp_path / f"w.{end}", ["Köln", "b", "c", "d"]
    body = [[cell or None for cell in row] for row in VALUES.tolist()]
    rows = [["Title"], [None, *names], *([x, *row] for x, row in zip(names, body))]
    assert_twin(read_weights(write_table(path, rows)), names)
    assert_twin(read_weights(write_table(path, VALUES.tolist())), None)
    assert_twin(read_weights(write_table(path, [["from", "to", "w"], *TRIPLES]), ids=IDS))


def test_an_error_in_an_old_workbook_is_not_its_code(tmp_path):
    book = pytest.importorskip("xlwt").Workbook()
    for name in ("one", "two"):
        page = book.add_sheet(name)
        for (y, x), cell in np.ndenumerate(VALUES):
            if (name, y, x) == ("one", 0, 1):
                page.row(y).set_cell_error(x, "#DIV/0!")
            else:
                page.write(y, x, cell)
    book.save(tmp_path / "w.xls")
    with pytest.raises(ValueError, match="sheet="):
        read_weights(tmp_path / "w.xls")
    with pytest.raises(ValueError, match="Line 1 has '#DIV/0!'"):
        read_weights(tmp_path / "w.xls", sheet="one")
    assert_twin(read_weights(tmp_path / "w.xls", sheet=1), None)


@pytest.mark.parametrize("end", ["wk1", "swm", "mat", "dbf"])
def test_what_libpysal_writes_is_not_transposed(tmp_path, end):
    values = np.abs(VALUES[:3, :3])
    path = str(tmp_path / f"w.{end}")
    with closing(libpysal.io.open(path, "w", "arcgis_dbf" if end == "dbf" else end)) as file:
        file.write(libpysal.weights.full2W(values))
    assert_array_equal(read_weights(path).subset(range(3)).sparse.toarray(), values)


@pytest.mark.parametrize("names", [[f"Wmat{at}" for at in range(1, 5)], list("ABCD")])
def test_stata_variables_that_count_the_columns_are_not_labels(tmp_path, names):
    path, bare = tmp_path / "w.dta", pd.DataFrame(VALUES, columns=names)
    bare.to_stata(path, write_index=False)
    w = read_weights(path)
    assert_twin(w, None)
    # They may be the entities after all, so they still serve to pick and to order rows.
    assert_twin(w.subset(names[::-1]), names[::-1], VALUES[::-1, ::-1])
    assert_twin(read_weights(path, ids=names[::-1]), names[::-1], VALUES[::-1, ::-1])
    for table in (bare.assign(code=IDS), bare.assign(code=IDS)[["code", *names]]):
        table.to_stata(path, write_index=False)
        assert_twin(read_weights(path))


def test_a_sheet_that_stata_imported_with_its_header_as_data_is_read_as_the_sheet(tmp_path):
    matrix = [["", *IDS], *([x, *row] for x, row in zip(IDS, VALUES.tolist()))]
    for rows in (matrix, [["from", "to", "w"], *TRIPLES]):
        cells = [list("ABCDE")[: len(rows[0])], *([str(cell) for cell in row] for row in rows)]
        assert_twin(read_weights(write_table(tmp_path / "w.dta", cells), ids=IDS))


def test_numbered_columns_follow_rows_that_they_name(read):
    table = pd.DataFrame(VALUES, [3, 1, 2, 4], ["s3", "s1", "s2", "s4"]).sort_index(axis=1)
    assert_twin(read(table.to_csv(index_label="id")), [3, 1, 2, 4])


SWM, DBF = swm_bytes(VALUES, IDS), dbf_bytes(["ID", "NID", "WEIGHT"], TRIPLES)
WK1, TWO = wk1_bytes(VALUES.tolist()), mat_bytes({"Wa": VALUES, "Wb": VALUES, "s": "text"})


@pytest.mark.parametrize(
    ("name", "content", "options", "message"),
    [
        ("w.adj", "4\n1 1 2\n2 3 1 4\n3 0\n4 1 2\n", {}, "Line 3 of an INLA graph"),
        ("w.adj", "5\n1 1 2\n2 2 1 4\n3 0\n4 1 2\n", {}, "declares 5 nodes, but 4"),
        ("w.adj", "2\n1 1 2\n2 1 7\n", {}, "missing from the records"),
        ("w", "99999999999\n1 0\n", {"format": "inla"}, "limit of 10,000,000"),
        ("w", "list(num = c(1, 1), adj = c(2))", {}, "do not add up"),
        ("w", "list(num = c(1, 1), adj = c(2, 3))", {}, "from 1 to 2"),
        ("w", "list(num = c(1, 1), adj = c(2, 1), weights = rep(2, 2))", {}, "spelt out"),
        ("w.mat", TWO, {}, "'Wa \\(4 by 4\\)'.*variable="),
        ("w.mat", TWO, {"variable": "wb"}, "Did you mean 'Wb'"),
        ("w.mat", TWO, {"variable": "s"}, "not a square matrix of numbers"),
        ("w.mat", mat_bytes({"xy": np.ones((4, 2))}), {}, "None is a square matrix"),
        ("w.mat", mat_bytes({"xyz": VALUES[:, :3]}), {}, "not the numbers of rows"),
        ("w.mat", mat_bytes({"W": VALUES * 1j}), {}, "real numbers"),
        ("w.mat", b"MATLAB 7.3 MAT-file" + bytes(200), {}, "-v7"),
        ("w.swm", SWM[:-4], {}, "ArcGIS .swm"),
        ("w.swm", SWM + bytes(8), {}, "4 entities that the header declares"),
        ("w.swm", SWM, {"origin": 0}, "are for tables"),
        ("w.dbf", DBF[:-30], {}, "5 records that it declares"),
        ("w.dbf", DBF, {"variable": "W"}, "variable= is for MATLAB"),
        ("w.wk1", WK1[:-4], {}, "cut short"),
    ],
    ids=lambda value: value[-20:] if isinstance(value, str) else "",
)
def test_a_faulty_file_is_refused_by_cause(read, name, content, options, message):
    with pytest.raises(ValueError, match=message):
        read(content, name, **options)


@pytest.mark.parametrize(("end", "raw"), [("swm", SWM), ("dbf", DBF), ("wk1", WK1)], ids="sdw")
def test_a_damaged_binary_file_gives_weights_or_a_value_error(tmp_path, end, raw):
    path, rng = tmp_path / f"w.{end}", np.random.default_rng(4)
    found = [outcome(path, damaged(raw, rng)) for _ in range(150)]
    assert found.count(None) > 75
    assert not any(outcome(path, raw[:at]) for at in range(0, len(raw) - 1, 3))


@pytest.mark.parametrize(
    ("module", "extra", "raw"),
    [
        ("libpysal.io", "geo", SWM),
        ("libpysal.io", "geo", DBF),
        ("xlrd", "excel", b"\xd0\xcf\x11\xe0"),
    ],
    ids=["swm", "dbf", "xls"],
)
def test_a_missing_library_is_named_with_its_extra(read, monkeypatch, module, extra, raw):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"spatialpanel\[{extra}\]"):
        read(raw, "w")


# The weights among libpysal's examples whose ending does not tell libpysal their format.
UNMARKED = {
    "arcgis_ohio.dbf": "arcgis_dbf",
    "virginia_queen.dbf": "arcgis_dbf",
    "arcgis_txt.txt": "arcgis_text",
    "geobugs_scot": "geobugs_text",
    "spdep_listw2WB_columbus": "geobugs_text",
    "stata_full.txt": "stata_text",
    "stata_sparse.txt": "stata_text",
    "virginia_queen.txt": "stata_text",
}
MARKED = (".gal", ".gwt", ".kwt", ".swm", ".mat", ".wk1", ".mtx", ".dat")
BUNDLED = sorted(path for path in EXAMPLES.glob("*/*") if path.is_file())
WEIGHTS = [path for path in BUNDLED if path.suffix in MARKED or path.name in UNMARKED]
TABLES = [x for x in BUNDLED if x.suffix in (".dbf", ".csv", ".txt") and x not in WEIGHTS]


@pytest.mark.parametrize("path", WEIGHTS, ids=lambda path: path.name)
def test_libpysals_examples_read_as_libpysal_reads_them(path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with closing(libpysal.io.open(str(path), "r", UNMARKED.get(path.name))) as file:
            theirs = file.read()
    expected, ids = theirs.full()
    options = {".kwt": {"drop_diagonal": True}, ".gwt": {"values": "weights"}}.get(path.suffix, {})
    if path.suffix == ".kwt":
        np.fill_diagonal(expected, 0)
    w = read_weights(path, normalize=None, **options)
    assert len(w.ids) == len(ids)
    rows = ids if w.labelled else np.subtract(ids, min(ids))
    assert_allclose(w.subset(rows).sparse.toarray(), expected, rtol=1e-15)


def test_libpysals_tables_of_attributes_are_not_weights():
    assert len(WEIGHTS) > 30 and len(TABLES) > 30
    assert [path.name for path in TABLES if is_read(path)] == []


def is_read(path):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            return isinstance(read_weights(path), Weights)
        except ValueError:
            return False
