"""Formulas that do not mean what was typed, and columns that the effects absorb or repeat."""

import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spatialpanel as sp
from tests.panels import build, quietly, random_weights, simulate

W = random_weights(12)
DATA = simulate(W, 8, rho=0.4).assign(
    k=lambda d: (d["id"] * 7 + d["t"] * 3) % 5,
    d=lambda d: 1 * (d["u"] > 0),
    region=lambda d: d["id"] // 4,
    treated=lambda d: 1.0 * (d["id"] < 5),
    post=lambda d: 1.0 * (d["t"] > 3),
)


def lag(formula, data=DATA, **options):
    return build(sp.SpatialLag, data, W, formula, **options)


@pytest.mark.parametrize(
    ("formula", "options", "advice"),
    [
        ("y ~ x + x**2", {}, r"I\(x\*\*2\)"),
        ("y ~ z + np.exp(x) ** 3", {}, r"I\(np.exp\(x\)\*\*3\)"),
        ("y ~ z:(x + (u)^2)", {}, r"I\(\(u\)\*\*2\)"),
        ("y ~ x*x", {}, r"I\(x\*\*2\)"),
        ("y ~ x + x:x", {}, r"I\(x\*\*2\)"),
        ("y**2 ~ x", {}, r"I\(y\*\*2\)"),
        ("y - z ~ x", {}, r"I\(y - z\)"),
        ("y ~ x", {"durbin": "x**2"}, r"I\(x\*\*2\)"),
        ("y ~ x", {"varying": "z + z**2", "by": "u"}, r"I\(z\*\*2\)"),
        ("y ~ I(k^2)", {}, "exclusive or"),
        ("y ~ np.log1p((k + 1) ^ 3)", {}, "exclusive or"),
        ("y ~ x.shift(1)", {}, "ignores entities"),
        ("y ~ np.exp(x.diff())", {}, r"diff\(\) goes down the rows"),
        ("y ~ x", {"varying": "z", "by": ["t", "u", "x", "s"]}, "two or three"),
        ("y ~ x", {"varying": "z", "by": "C(k)"}, r"C\(k\):x"),
    ],
)
def test_a_formula_that_cannot_be_meant_says_what_to_write(formula, options, advice):
    with pytest.raises(ValueError, match=advice):
        lag(formula, **options)


@pytest.mark.parametrize(
    ("formula", "options", "advice"),
    [
        ("y ~ x/z", {}, r"I\(x / z\)"),
        ("y ~ I(k ^ d)", {}, "exclusive or"),
        ("y ~ I(x.shift(1).fillna(0))", {}, "order of the rows"),
        ("y ~ np.cumsum(x)", {}, "order of the rows"),
        ("y ~ np.roll(x, 1)", {}, "order of the rows"),
        ("y ~ x", {"varying": "z", "by": "np.exp(u) + t"}, "arithmetic sum"),
    ],
)
def test_a_formula_that_may_be_meant_warns_and_fits(formula, options, advice):
    with pytest.warns(UserWarning, match=advice):
        assert lag(formula, **options).exog.shape[0] == len(DATA)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ (x + z)**2 - x:z - 1", {}),
        ("y ~ x + I(x**2) + I(x * x * x) + I(x - z) + I(d ^ 1)", {}),
        ("y ~ C(d)/x", {}),
        ("y ~ I(x.groupby(id).cumsum()) + np.tanh(z) + I(u - u.mean())", {}),
        ("y ~ x", {"varying": "0 + z", "by": "I(u + t)", "smoother": sp.Spline(4)}),
        ("y ~ x", {"varying": "0 + z", "by": "u + 1", "smoother": sp.Spline(4)}),
        ("y ~ x + t + post", {}),
    ],
)
def test_a_sound_formula_is_silent(formula, options):
    with warnings.catch_warnings(action="error"):
        assert lag(formula, **options).fit().converged


def test_a_category_as_the_index_is_queried_or_refused():
    with pytest.warns(UserWarning, match="unordered category"):
        lag("y ~ x", DATA.astype({"k": "category"}), varying="z", by="k")
    with pytest.raises(ValueError, match=r"holds categories.*C\(k\):x"):
        lag("y ~ x", DATA.assign(k=np.array(list("abcde"))[DATA["k"]]), varying="z", by="k")


@pytest.mark.parametrize(
    ("formula", "same_span"),
    [
        ("y ~ x + treated*post", "y ~ x + I(treated * post)"),
        ("y ~ x + C(region)", "y ~ x"),
        ("y ~ x + C(post):s", "y ~ x + I(post * s)"),
        ("y ~ x + C(region):C(post)", "y ~ x + I(post * (region > 0)) + I(post * (region > 1))"),
    ],
)
@pytest.mark.parametrize("durbin", [False, True])
def test_an_absorbed_generated_column_is_dropped_without_changing_the_fit(
    formula, same_span, durbin
):
    with pytest.warns(UserWarning, match="Dropped"):
        res = lag(formula, effects="twoway", durbin=durbin).fit()
    by_hand = lag(same_span, effects="twoway", durbin=durbin).fit()
    assert_allclose(res.bse[["x", "rho"]], by_hand.bse[["x", "rho"]], rtol=1e-6)
    assert_allclose(res.predict(DATA), by_hand.predict(), atol=1e-6)


def test_a_clash_with_a_named_regressor_is_still_the_users_to_mend():
    with pytest.raises(ValueError, match="collinear"):
        quietly(lag, "y ~ x + post + C(t)")


def test_variation_that_is_only_rounding_is_absorbed():
    noise = np.random.default_rng(0).uniform(1, 9, len(DATA)).astype("float32")
    lasting = noise / (noise / DATA["s"].astype("float32"))
    assert lasting.groupby(DATA["id"]).nunique().max() > 1
    with pytest.raises(ValueError, match="time-invariant.*single precision"):
        lag("y ~ x + a", DATA.assign(a=lasting))
    with pytest.raises(ValueError, match="time effects.*single precision"):
        lag(
            "y ~ x + a",
            DATA.assign(a=noise / (noise / np.float32(DATA["t"] + 0.3))),
            effects="time",
        )
    with pytest.warns(UserWarning, match="past its sixth digit"):
        lag("y ~ x + np.sqrt(a)", DATA.assign(a=lasting))
    with warnings.catch_warnings(action="error"):
        lag("y ~ I(x + 1e7)")


HANDMADE = pd.concat(
    [DATA, pd.get_dummies(DATA["t"], prefix="p", dtype=float).cumsum(axis=1)], axis=1
)


@pytest.mark.parametrize("corrected", [False, True])
@pytest.mark.parametrize(
    ("formula", "effects", "meant"),
    [
        ("y ~ x + C(t)", "fixed", "twoway"),
        ("y ~ x + p_0 + p_1 + p_2 + p_3 + p_4 + p_5 + t", "fixed", "twoway"),
        ("y ~ x + C(t)", "pooled", "time"),
        ("y ~ x + C(id)", "pooled", "fixed"),
        ("y ~ x + C(id)", "time", "twoway"),
        ("y ~ x + C(id) + C(t)", "pooled", "twoway"),
    ],
)
def test_dummies_in_place_of_effects_give_their_numbers(formula, effects, meant, corrected):
    res = lag(formula, HANDMADE, effects=effects).fit(bias_correction=corrected)
    same = lag("y ~ x", effects=meant).fit(bias_correction=corrected)
    assert_allclose(res.params[["x", "rho"]], same.params[["x", "rho"]], rtol=1e-6)


def test_a_dynamic_model_starts_where_its_lagged_regressors_do():
    data = DATA.assign(x3=DATA.groupby("id")["x"].shift(3))
    with pytest.warns(UserWarning, match="periods 0, 1 had no complete row"):
        res = lag("y ~ x + x3", data, dynamic=True).fit()
    assert_allclose(res.params, lag("y ~ x + x3", data[data["t"] > 1], dynamic=True).fit().params)
