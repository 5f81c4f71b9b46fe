"""Unlabelled weights are matched in the right order, or the doubt is spoken."""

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
        (named(UNSORTED), "starting with 'm'"),
        (named([53, 7, 90, 12, 40, 41, 66, 2, 18, 19, 77, 30]), "starting with 53"),
        (named([f"r{k + 1}" for k in range(12)]).sort_values("id"), "character code"),
        (named(list("aBcDeFgHiJkL")).sort_values("id"), "character code"),
        (named(list("aébcdfghijkl")).sort_values("id"), "character code"),
        (named(UNSORTED).astype({"id": pd.CategoricalDtype(UNSORTED)}), "categories of 'id'"),
    ],
)
def test_a_doubtful_order_warns_with_the_first_pairs_and_keeps_the_sorted_order(data, reason):
    with pytest.warns(UserWarning, match=rf"row 1 is .*{reason}.*ids=\["):
        res = build(sp.SpatialLag, data, W).fit()
    as_sorted = sp.Weights(W, ids=sorted(set(data["id"])))
    assert_allclose(res.params, build(sp.SpatialLag, data, as_sorted).fit().params)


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
@pytest.mark.parametrize("w", [W, [W] * 6])
def test_an_ordered_categorical_has_its_own_order_in_the_fit_and_in_prediction(library, w):
    data = named(UNSORTED).sample(frac=1, random_state=1)
    if library == "polars":
        data = pl.DataFrame(data.to_dict("list")).cast({"id": pl.Enum(["unused", *UNSORTED])})
    else:
        data = data.astype({"id": pd.CategoricalDtype(["unused", *UNSORTED], ordered=True)})
    with pytest.warns(UserWarning, match="row 1 is 'm'.*order of the categories"):
        res = build(sp.SpatialLag, data, w).fit()
    assert_allclose(res.params, RIGHT)
    assert_allclose(quietly(res.predict, named(UNSORTED), w=W), res.predict(named(UNSORTED)))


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
    some = DATA[DATA["id"] != 5]
    found, labelled = (
        quietly(build, sp.SpatialLag, some, v) for v in (w, sp.Weights(W, range(12)))
    )
    assert_allclose(found.fit().params, labelled.fit().params)
    from_one = DATA[DATA["id"] < 11].assign(id=lambda d: d["id"] + 1)
    among_the_rest = build(sp.SpatialLag, from_one, sp.Weights(W, range(12)).subset(range(1, 12)))
    for numbered in (w, sp.Weights(W, range(12)), dict.fromkeys(DATA["t"], w)):
        with pytest.warns(UserWarning) as caught:
            model = build(sp.SpatialLag, from_one, numbered)
        assert "no entity 0" in str(caught[0].message)
        assert_allclose(quietly(model.fit).params, among_the_rest.fit().params)


def test_polars_names_that_match_no_entity_warn_and_go_by_position():
    with pytest.warns(UserWarning, match="None of the weights' labels"):
        res = build(sp.SpatialLag, DATA, pl.DataFrame(W, UNSORTED, orient="row")).fit()
    assert_allclose(res.params, RIGHT)
