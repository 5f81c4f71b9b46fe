"""GAL, GWT, Stata's text and Matrix Market. Expected matrices are read off the text by hand."""

import io

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from spatialpanel.weights import read_weights

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

PATH = [[0, 1, 0, 0], [1, 0, 0, 1], [0, 0, 0, 0], [0, 1, 0, 0]]
RECORDS = "5 1\n6\n6 2\n5 8\n7 0\n\n8 1\n6\n"
GWT = "0 3 map ID\n5 6 2\n6 5 2\n6 8 4\n8 6 4\n"
BANNER = "%%MatrixMarket matrix coordinate real general\n"


@pytest.fixture
def read(tmp_path):
    def read(end, text, as_bytes="utf-8", **options):
        (tmp_path / f"w.{end}").write_bytes(text.encode(as_bytes))
        return read_weights(tmp_path / f"w.{end}", **{"normalize": None, **options})

    return read


@pytest.mark.parametrize("as_bytes", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be"])
@pytest.mark.parametrize(
    ("end", "text"),
    [
        ("gal", "4\n" + RECORDS),
        ("gal", "1 4 map ID\n" + RECORDS),
        ("GAL", "0 4 my map.shp ID\n" + RECORDS),
        ("gal", "Queen contiguity\n4\n" + RECORDS.replace("\n\n", "\n").replace("\n", " \r\n")),
        ("gwt", "4\n5 6 1\n6 5 1\n6\t8\t1\n7 7 0\n8 6 1"),
        ("txt", "4\n5 0 1 0 0\n6 1 0 0 1\n7 0 0 0 0\n8 0 1 0 0\n"),
        ("txt", "4\n5 6\n6 5 8\n7\n8 6\n"),
    ],
)
def test_each_spelling_of_a_path_with_an_island_agrees(read, end, text, as_bytes):
    w = read(end, text, as_bytes)
    assert (w.ids.tolist(), w.islands) == ([5, 6, 7, 8], [7])
    assert_array_equal(w.sparse.toarray(), PATH)


def test_ids_name_numbered_records_by_number_and_not_by_line(read):
    w = read("gal", "3\n2 0\n\n1 1\n0\n0 1\n1\n", ids=["a", "b", "c"])
    assert w.islands == ["c"]


def test_stata_text_without_ids_is_unlabelled(read):
    w = read("txt", "2\n0 .5\n.25 0\n")
    assert not w.labelled
    assert_array_equal(w.sparse.toarray(), [[0, 0.5], [0.25, 0]])


def test_gwt_numbers_are_set_aside_aloud_and_a_zero_distance_is_a_link(read):
    with pytest.warns(UserWarning, match="distances.*values='weights'"):
        w = read("gwt", GWT.replace(" 2\n", " 0\n"))
    assert_array_equal(w.sparse.data, [1, 1, 1, 1])


@pytest.mark.parametrize(
    ("values", "expected"),
    [("weights", [2, 2, 4, 4]), ("binary", [1, 1, 1, 1]), ("inverse", [0.5, 0.5, 0.25, 0.25])],
)
def test_values_says_what_gwt_numbers_are(read, values, expected):
    assert_array_equal(read("gwt", GWT, values=values).sparse.data, expected)


def test_a_zero_distance_has_no_inverse(read):
    with pytest.raises(ValueError, match="from 5 to 6 is 0"):
        read("gwt", GWT.replace(" 2\n", " 0\n"), values="inverse")


def test_islands_that_a_gwt_omits_come_from_ids_or_from_the_numbering(read):
    text = GWT.replace("0 3", "0 4")
    with pytest.raises(ValueError, match="ids="):
        read("gwt", text, values="binary")
    assert_array_equal(read("gwt", text, values="binary", ids=[5, 6, 7, 8]).sparse.toarray(), PATH)
    with pytest.warns(UserWarning, match="numbered from 1, with the islands 3"):
        assert_array_equal(read("gwt", "4\n1 2 1\n2 1 1\n2 4 1\n4 2 1\n").sparse.toarray(), PATH)


@pytest.mark.parametrize("storage", [np.array, sparse.coo_array])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric"])
def test_matrix_market_reads_what_scipy_writes(read, storage, symmetry):
    lower = np.tril(np.random.default_rng(0).random((5, 5)), -1)
    values = lower + lower.T * {"general": 2, "symmetric": 1, "skew-symmetric": -1}[symmetry]
    buffer = io.BytesIO()
    scipy.io.mmwrite(buffer, storage(values), symmetry=symmetry)
    w = read("mtx", buffer.getvalue().decode())
    assert not w.labelled
    assert_allclose(w.sparse.toarray(), values, rtol=1e-14)


def test_a_matrix_market_pattern_is_ones_whatever_the_file_is_called(read):
    text = "%%MatrixMarket matrix coordinate pattern symmetric\n% a path\n4 4 2\n2 1\n4 2\n"
    assert_array_equal(read("txt", text).sparse.toarray(), PATH)


@pytest.mark.parametrize(
    ("end", "text", "message"),
    [
        ("gal", "5\n" + RECORDS, "declares 5 entities, but 4"),
        ("gal", "4\n" + RECORDS.replace("5 8", "5"), "Line 4 gives '6' 2 neighbours"),
        ("gal", "4\n" + RECORDS.replace("5 8", "5 9"), "missing from the records"),
        ("gal", "4\n" + RECORDS.replace("7 0", "5 0"), "duplicate"),
        ("gal", RECORDS, "should be the header"),
        ("gwt", GWT.replace("0 3", "0 2"), "declares 2 entities, but 3"),
        ("gwt", GWT + "8 5\n", "Line 6 should give two labels and a number"),
        ("gwt", GWT + "8 6 5\n", "two values"),
        ("gwt", GWT.replace("map", "spatialpanel_weights_5"), "declares 5 lines"),
        ("txt", "3\n1 0 1 0\n2 1 0 1\n", "declares 3 entities, but 2"),
        ("txt", "2\n1 0 1\n2 1\n", "Line 3 has 2 values, not 3"),
        ("txt", "2\n1 0 .\n2 1 0\n", "Line 2 has '.'"),
        ("mtx", BANNER.replace("real", "complex") + "2 2 0\n", "real, integer or pattern"),
        ("mtx", BANNER + "2 3 0\n", "square"),
        ("mtx", BANNER + "2 2 2\n1 2 1\n", "Truncated file"),
        ("mtx", BANNER + "2 2 1\n0 1 1\n", "out of bounds"),
        ("mtx", BANNER + "2 2 1\n1 2 0.5x\n", "up to three numbers"),
        ("mtx", BANNER + "2 2 2\n1 2 1\n1 2 3\n", "two values"),
        ("gal", "99999999999\n" + RECORDS, "limit of 10,000,000"),
        ("gwt", "99999999999\n1 2 1\n", "limit of 10,000,000"),
        ("txt", "99999999999\n1 0 1\n", "limit of 10,000,000"),
        ("mtx", BANNER + "99999999999 99999999999 0\n", "limit of 10,000,000"),
        ("mtx", BANNER + "9 9 99999999999\n", "limit of 25,000,000"),
        ("mtx", BANNER.replace("coordinate", "array") + "99999 99999\n", "limit of 10,000,"),
    ],
)
def test_a_faulty_file_is_refused_by_cause(read, end, text, message):
    with pytest.raises(ValueError, match=message):
        read(end, text)
