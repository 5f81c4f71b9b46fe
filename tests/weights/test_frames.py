"""polars, xarray and libpysal give labels as pandas does, and positions where they have none."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal

from spatialpanel.weights import Weights, read_weights

pl, xr, libpysal = map(pytest.importorskip, ("polars", "xarray", "libpysal"))
pytestmark = pytest.mark.filterwarnings("error::UserWarning")

VALUES = np.array([[0, 0.5, 2], [1.25, 0, 0], [3, 0.75, 0]])
NAMES = ["Oslo", "Bern", "Riga"]
COLUMNS = dict(zip(NAMES, VALUES.T))
CITIES = {"lat": [59.91, 46.95, 56.95], "city": NAMES, "lon": [10.75, 7.45, 24.11]}


def assert_same(found, expected):
    assert (found.labelled, found.ids.tolist()) == (expected.labelled, expected.ids.tolist())
    assert_array_equal(found.sparse.toarray(), expected.sparse.toarray())


@pytest.mark.parametrize(
    "source",
    [
        pl.DataFrame(COLUMNS),
        pl.LazyFrame(COLUMNS),
        pl.DataFrame({**dict(reversed(COLUMNS.items())), "city": NAMES}),
        pl.DataFrame(VALUES).with_columns(city=pl.Series(NAMES, dtype=pl.Categorical)),
        xr.DataArray(VALUES[:, ::-1], coords=[("i", NAMES), ("j", NAMES[::-1])]),
        xr.DataArray(VALUES, dims=("i", "j"), coords={"j": NAMES}),
        xr.DataArray(VALUES, dims=("i", "j"), coords={"city": ("i", NAMES)}),
    ],
)
def test_a_matrix_keeps_its_labels(source):
    assert_same(Weights(source), Weights(VALUES, NAMES))


@pytest.mark.parametrize(
    "source",
    [
        pl.DataFrame(VALUES),
        pl.DataFrame(dict(zip("012", VALUES.T))),
        pl.DataFrame(dict(zip(["V1", "V2", "V3"], VALUES.T))),
        xr.DataArray(VALUES),
        libpysal.weights.full2W(VALUES),
        libpysal.graph.Graph.from_W(libpysal.weights.full2W(VALUES)),
    ],
)
def test_default_names_are_positions(source):
    assert_same(Weights(source), Weights(VALUES))
    assert Weights(source, NAMES)._names.made_up is None


def test_rows_follow_polars_columns_that_are_shuffled_numbers():
    assert_same(Weights(pl.DataFrame(dict(zip("201", VALUES.T)))), Weights(VALUES, list("201")))


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (pl.DataFrame({"a": [0, None], "b": [1, 0]}), "NaN"),
        (pl.DataFrame({"a": [0, 1, 1], "b": [1, 0, 1]}), "square"),
        (xr.DataArray(VALUES, coords=[("i", NAMES), ("j", list("abc"))]), "missing from the col"),
    ],
)
def test_a_faulty_frame_is_refused_as_pandas_is(source, message):
    with pytest.raises(ValueError, match=message):
        Weights(source)


@pytest.mark.parametrize("ids", [pl.Series(NAMES), xr.DataArray(NAMES)])
def test_ids_may_be_a_series_or_a_coordinate(ids):
    assert_same(Weights(VALUES, ids), Weights(VALUES, NAMES))


def test_coordinates_are_picked_by_name_and_keep_their_labels():
    frame, options = pd.DataFrame(CITIES), {"k": 1, "decay": "inverse"}
    expected = Weights.from_coordinates(frame, ids="city", **options)
    assert_same(Weights.from_coordinates(pl.DataFrame(CITIES), ids="city", **options), expected)
    indexed = frame.set_index("city")
    for source in (xr.DataArray(indexed), indexed.to_xarray()):
        assert_same(Weights.from_coordinates(source, **options), expected)


def test_three_unnamed_coordinates_are_still_a_space():
    expected = Weights.from_coordinates(VALUES, decay="inverse")
    for source in (pl.DataFrame(VALUES), xr.DataArray(VALUES)):
        assert_same(Weights.from_coordinates(source, decay="inverse"), expected)
    with pytest.warns(UserWarning, match="All of the columns"):
        assert_same(Weights.from_coordinates(pl.DataFrame(COLUMNS), decay="inverse"), expected)


def test_a_frame_of_edges_is_read_by_column():
    edges = {"to": ["b", "a", "a"], "weight": [0.5, 2, 3.0], "from": ["a", "b", "c"]}
    expected = Weights.from_edges([("a", "b", 0.5), ("b", "a", 2), ("c", "a", 3)])
    for source in (pl.DataFrame(edges, strict=False), pd.DataFrame(edges).to_xarray()):
        assert_same(Weights.from_edges(source), expected)


def test_libpysal_ids_in_another_order_are_labels():
    source = libpysal.weights.full2W(VALUES)
    source.id_order = [2, 0, 1]
    assert_same(Weights(source).subset([0, 1, 2]), Weights(VALUES, range(3)))


def test_libpysal_default_ids_are_remembered_for_data_that_are_coded_so(tmp_path):
    w = Weights(libpysal.weights.full2W(VALUES))
    for copy in (Weights(w), pickle.loads(pickle.dumps(w))):
        assert (copy.labelled, copy._names.made_up.tolist()) == (False, [0, 1, 2])
    coded = Weights(VALUES, range(3))
    assert_same(w.subset([2, 0]), coded.subset([2, 0]))
    with pytest.raises(ValueError, match="there is no entity 0"):
        w.subset([1, 2])
    w.to_file(tmp_path / "w.csv")
    assert_same(read_weights(tmp_path / "w.csv"), coded)


def test_xarray_is_not_imported_and_polars_needs_no_pyarrow():
    program = """
import sys
sys.modules["pyarrow"] = sys.modules["polars"] = None  # Importing either is now an error.
import spatialpanel as sp
print(len(sp.Weights([[0, 1], [1, 0]]).ids), "xarray" in sys.modules)
del sys.modules["polars"]
import polars as pl
print(sp.Weights(pl.DataFrame({"id": ["b", "a"], "a": [1, 0], "b": [0, 1]})).ids.tolist())
"""
    run = subprocess.run([sys.executable, "-c", program], capture_output=True, text=True)
    assert run.stdout.splitlines() == ["2 False", "['b', 'a']"], run.stderr
