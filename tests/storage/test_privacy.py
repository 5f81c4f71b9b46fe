"""A saved fit holds only what the model reads, and without data no column of rows."""

import io
import pickle

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal, assert_series_equal

import spatialpanel as sp
from tests.panels import QML, quietly, random_weights, simulate

N, T = 40, 15
W = sp.Weights(random_weights(N), ids=range(N))
DATA = simulate(W.sparse.toarray(), T, rho=0.3).assign(
    private=lambda d: "SECRET" + d.index.astype(str),
    kind=lambda d: np.where(d["u"] > 0, "high", "low"),
    d=lambda d: d["t"] >= 5 + 3 * (d["id"] % 5),
)


def fit(formula, data=DATA, how=QML, **options):
    keys = {"w": W, "entity": "id", "time": "t", "eval_env": 1}
    return sp.SpatialLag.from_formula(formula, data, **keys | options).fit(**how)


def saved(res, remove_data=False):
    res.save(file := io.BytesIO(), remove_data)
    return file.getvalue()


def share_left(column, payload):
    return np.mean([value.tobytes() in payload for value in column.to_numpy()])


@pytest.mark.parametrize("remove_data", [False, True])
@pytest.mark.parametrize(
    "term",
    [
        "I(x - DATA['x'].mean())",
        "I(x / DATA.x.std())",
        "I(x > DATA.loc[3, 'z'])",
        "I(x * tables['all'].z.max())",
        "lag(x / DATA['z'].std())",
    ],
)
def test_a_frame_in_a_formula_leaves_only_the_number_that_was_read(term, remove_data):
    tables = {"all": DATA}  # noqa: F841
    res = fit(f"y ~ {term}")
    payload = saved(res, remove_data)
    assert b"SECRET" not in payload
    rows = DATA[DATA["t"] >= T - 2]
    assert_series_equal(sp.load(io.BytesIO(payload)).predict(rows)[N:], res.predict(rows)[N:])


def test_a_column_of_another_frame_is_matched_by_index_and_saved_alone():
    shuffled = DATA.sample(frac=1, random_state=0)  # noqa: F841
    holed = DATA.assign(z=DATA["z"].mask(DATA.index == 7))
    res = quietly(fit, "y ~ z + np.tanh(shuffled['x'])", holed, eval_env=2)
    assert_allclose(res.params, quietly(fit, "y ~ z + np.tanh(x)", holed).params)
    assert b"SECRET" not in saved(res)
    assert_allclose(quietly(sp.load(io.BytesIO(saved(res))).refit).params, res.params)


@pytest.mark.parametrize("write", [saved, pickle.dumps])
def test_a_function_that_holds_a_frame_is_left_out_with_a_warning(write):
    def scaled(values, by=DATA):
        return values / by["x"].std()

    res = fit("y ~ scaled(x)")
    with pytest.warns(UserWarning, match="'scaled' is not saved, since it holds a whole frame"):
        payload = write(res)
    assert b"SECRET" not in payload
    again = sp.load(io.BytesIO(payload), trust=True)
    assert_frame_equal(again.impacts(), res.impacts())
    with pytest.raises(ValueError, match="'scaled', which could not be saved"):
        again.predict(DATA)


def test_a_map_of_coordinates_and_a_frame_of_indices_leave_only_what_was_read():
    points = gpd.points_from_xy(*np.random.default_rng(0).random((2, N)))
    places = gpd.GeoDataFrame({"id": range(N), "owner": "SECRET"}, geometry=points)
    how = {"cov_type": "conley", "cov_kwds": {"coordinates": places, "cutoff": 0.2}}
    keys = {"w": W, "entity": DATA["id"], "time": DATA["t"]}
    curved = sp.SpatialLag(DATA["y"], DATA[["x"]], **keys, exog_varying={"u": DATA["z"]}, by=DATA)
    for res in (fit("y ~ x", how=how), curved.fit()):
        assert b"SECRET" not in saved(res)
        assert_allclose(sp.load(io.BytesIO(saved(res))).refit().bse, res.bse, rtol=1e-6)


def test_rows_outside_a_subset_are_not_saved():
    outside, subset = DATA["z"].to_numpy(), DATA["id"] < 20  # noqa: F841
    res = quietly(fit, "y ~ lag(x) + outside", subset=subset, eval_env=2)
    payload = saved(res)
    assert all(share_left(DATA[name][~subset], payload) == 0 for name in "yxz")
    again = sp.load(io.BytesIO(payload))
    assert_allclose(again.refit().params, res.params)
    with pytest.raises(ValueError, match="only the rows that its subset read.*data="):
        again.refit(subset=None)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ center(x) + standardize(z) + bs(u, df=5)", {}),
        ("y ~ cr(x, df=4) + I(z / z.max()) + I(u > np.median(u))", {}),
        ("y ~ x + lag(z)", {"rho_by": "u"}),
        ("y ~ x + lag(y, 2)", {"rho_by": "u", "dynamic": True}),
        ("y ~ x + event(d)", {"rho_by": "kind"}),
        ("y ~ x", {"varying": "z", "by": "u", "smoother": sp.Threshold()}),
        ("y ~ x", {"varying": "z", "by": "u", "smoother": sp.LocalLinear("rot")}),
        ("y ~ x", {"smooth": "z + u"}),
        ("y ~ x", {"how": {"cov_type": "cluster", "cov_kwds": {"groups": ["id", "t"]}}}),
    ],
)
def test_without_data_no_column_is_left_and_the_tables_stay(formula, options):
    res = quietly(fit, formula, **options)
    payload = saved(res, True)
    # A curve's grid and knots, and a lag's last periods, are some tens of the 600 values.
    assert max(share_left(DATA[name], payload) for name in "yxzu") < 0.25
    bare = sp.load(io.BytesIO(payload))
    assert isinstance(res.smoother, sp.LocalLinear) or str(bare.summary()) == str(res.summary())
    for horizon in ("short", "long")[: 1 + ("dynamic" in options)]:
        assert_frame_equal(quietly(bare.impacts, horizon), quietly(res.impacts, horizon))
    if "lag" not in formula:
        assert_allclose(bare.predict(DATA), res.predict(DATA), atol=0.02)  # a kernel's grid


def test_without_data_what_needs_rho_in_each_row_is_refused():
    res = fit("y ~ x", rho_by="kind")
    bare = sp.load(io.BytesIO(saved(res, True)))
    assert_frame_equal(bare.impacts(by="group"), res.impacts(by="group"))
    assert not np.array_equal(bare._state.layout.rho.values, res._state.layout.rho.values)
    for by in ("entity", "period", "order"):
        with pytest.raises(ValueError, match="rho_by='kind'.*needs the data"):
            bare.impacts(by=by)


def test_without_data_a_surface_over_changing_columns_keeps_only_its_knots():
    w = random_weights(150)
    data = simulate(w, 20, rho=0.3)
    res = quietly(fit, "y ~ 1", data, w=w, varying="0 + z", by=("x", "u"))
    payload = saved(res, True)
    assert share_left(data["u"], payload) < 0.25
    bare = sp.load(io.BytesIO(payload))
    assert str(bare.summary()) == str(res.summary())
    assert_frame_equal(bare.surfaces(data[:50]), res.surfaces(data[:50]))
    with pytest.raises(ValueError, match="Without at=.*needs the data"):
        bare.surfaces()


@pytest.mark.parametrize("kind", ["Int64", "UInt8", "boolean"])
def test_nullable_columns_keep_their_type(kind):
    data = DATA.assign(g=pd.Series(DATA["u"] > 0).astype(kind).mask(DATA.index == 5))
    res = quietly(fit, "y ~ x + C(g)", data)
    assert_series_equal(quietly(sp.load(io.BytesIO(saved(res))).refit).params, res.params)


def test_impacts_outlive_an_index_of_rho_with_a_hole_in_its_range():
    res = quietly(fit, "y ~ x", DATA.assign(b=DATA["u"] / 9 + np.sign(DATA["z"])), rho_by="b")
    assert_frame_equal(sp.load(io.BytesIO(saved(res, True))).impacts(), res.impacts())
