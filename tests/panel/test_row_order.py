"""Unlabelled weights are matched in the right order, or refused."""

import warnings

import libpysal
import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import spatialpanel as sp
from tests.panels import QML, build, quietly, random_weights, simulate

W = random_weights(12)
DATA = simulate(W, 6, rho=0.5)
RIGHT = (
    build(sp.SpatialLag, DATA, W).fit(**QML).params
)  # the entities 0..11 are the rows themselves
UNSORTED = list("mbqzacxtlkre")


def named(names):
    return DATA.assign(id=np.array(names)[DATA["id"]])


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (named(UNSORTED), "list them in another order"),
        (named([53, 7, 90, 12, 40, 41, 66, 2, 18, 19, 77, 30]), "list them in another order"),
        (named([f"r{k + 1}" for k in range(12)]).sort_values("id"), "character code"),
        (named(list("aBcDeFgHiJkL")).sort_values("id"), "character code"),
        (named(list("aébcdfghijkl")).sort_values("id"), "character code"),
        (named(UNSORTED).astype({"id": pd.CategoricalDtype(UNSORTED)}), "categories of 'id'"),
    ],
)
def test_a_doubtful_order_is_refused_wherever_weights_are_taken(data, reason):
    keys = {"entity": "id", "time": "t"}
    for call in (
        lambda: build(sp.SpatialLag, data, W),
        lambda: build(sp.SpatialLag, data, sp.Weights(W, data["id"].unique()), durbin_w=W),
        lambda: sp.moran("y", data, w=W, **keys),
        lambda: sp.spatial_lag("y", data, w=W, **keys),
    ):
        with pytest.raises(ValueError, match=rf"order is in doubt.*{reason}.*ids=\["):
            call()


@pytest.mark.parametrize(
    "data",
    [
        DATA.sample(frac=1, random_state=0),
        DATA.assign(id=(DATA["id"] + 1).astype(str)).sample(frac=1, random_state=0),
        named(list("abcdefghijkl")),
        named(1001 + 2 * np.arange(12)),
    ],
)
def test_a_plain_order_is_silent(data):
    with warnings.catch_warnings(action="error"):
        assert_allclose(build(sp.SpatialLag, data, W).fit().params, RIGHT)


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_an_ordered_categorical_leaves_the_order_in_doubt(library):
    data = named(UNSORTED).sample(frac=1, random_state=1)
    if library == "polars":
        data = pl.DataFrame(data.to_dict("list")).cast({"id": pl.Enum(["unused", *UNSORTED])})
    else:
        data = data.astype({"id": pd.CategoricalDtype(["unused", *UNSORTED], ordered=True)})
    with pytest.raises(ValueError, match="categories of 'id' have another order"):
        build(sp.SpatialLag, data, W)
    res = build(sp.SpatialLag, data, sp.Weights(W, ids=UNSORTED)).fit()
    assert_allclose(res.params, RIGHT)
    with pytest.raises(ValueError, match="order is in doubt"):
        res.predict(named(UNSORTED), w=W)


@pytest.mark.parametrize("kept", ["id < 8", "id % 3 > 0 and t > 1"])
def test_unlabelled_weights_are_matched_before_the_subset(kept):
    subset = DATA.eval(kept)
    found, labelled = (
        quietly(build, sp.SpatialLag, DATA, w, subset=subset) for w in (W, sp.Weights(W, range(12)))
    )
    assert_allclose(quietly(found.fit).params, quietly(labelled.fit).params)
    rows = DATA["id"][subset].unique()
    cut = quietly(build, sp.SpatialLag, DATA, W[np.ix_(rows, rows)] > 0, subset=subset)
    assert cut.endog.shape == found.endog.shape


def test_polars_frames_and_columns_count_as_pandas_do():
    frame = pl.DataFrame(DATA.to_dict("list"))
    for data in (frame, frame.lazy()):
        pd.testing.assert_series_equal(build(sp.SpatialLag, data, W).fit(**QML).params, RIGHT)
    res = sp.SpatialLag(
        frame["y"], frame["x", "z"], w=W, entity=frame["id"], time=frame["t"], effects="fixed"
    ).fit(**QML)
    pd.testing.assert_series_equal(res.params, RIGHT)
    assert_allclose(res.predict(frame), res.predict())
    holed = frame.with_columns(x=pl.when(pl.col("x") < 1.5).then("x"))
    with pytest.warns(UserWarning, match="cells are missing"):
        assert build(sp.SpatialLag, holed, W).fit(**QML).nobs == (DATA["x"] < 1.5).sum()


@pytest.mark.parametrize("w", [(W, W), (sp.Weights(W), W), (sp.Weights(W).sparse,) * 3])
def test_several_matrices_are_refused_as_such(w):
    with pytest.raises(ValueError, match="takes one matrix"):
        build(sp.SpatialLag, DATA, w)


def test_libpysals_default_ids_are_positions_unless_the_data_use_them():
    w = libpysal.weights.full2W(W)
    assert_allclose(build(sp.SpatialLag, DATA.assign(id=DATA["id"] + 1), w).fit().params, RIGHT)
    assert_allclose(build(sp.SpatialLag, named(list("abcdefghijkl")), w).fit().params, RIGHT)
    from_one = DATA[DATA["id"] < 11].assign(id=lambda d: d["id"] + 1)
    for numbered in (w, dict.fromkeys(DATA["t"], w)):
        with pytest.raises(ValueError, match="ids="):
            build(sp.SpatialLag, from_one, numbered)
    among_the_rest = build(sp.SpatialLag, from_one, sp.Weights(W, range(12)).subset(range(1, 12)))
    named_so = quietly(build, sp.SpatialLag, from_one, sp.Weights(W, ids=range(12)))
    assert_allclose(quietly(named_so.fit).params, among_the_rest.fit().params)


def test_polars_names_that_match_no_entity_are_refused():
    with pytest.raises(ValueError, match="missing from the weights"):
        build(sp.SpatialLag, DATA, pl.DataFrame(W, UNSORTED, orient="row"))
