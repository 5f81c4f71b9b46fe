"""Which columns are endogenous, and which matrix lags which, whatever the columns are called."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spatialpanel as sp
from tests.panels import QML, build, quietly, random_weights, simulate

W, FAR = random_weights(15), random_weights(15, seed=3)
DATA = simulate(W, 8, rho=0.3)
BOTH = {"near": W, "far": FAR}
PANEL = {"w": W, "entity": DATA["id"], "time": DATA["t"]}


def lagged(matrix, values):
    return (values.to_numpy().reshape(8, 15) @ matrix.T).ravel()


@pytest.mark.parametrize("model", [sp.SpatialLag, sp.SpatialError, sp.MESS])
def test_each_matrix_lags_its_own_regressors_as_columns_made_by_hand(model):
    data = DATA.assign(a=lagged(W, DATA["x"]), b=lagged(FAR, np.exp(DATA["u"])))
    res = build(model, data, W, durbin={"far": "np.exp(u)", "near": "x"}, durbin_w=BOTH).fit(**QML)
    by_hand = build(model, data, W, "y ~ x + z + a + b").fit(**QML)
    assert res.params.index[2:4].tolist() == ["W.near.x", "W.far.np.exp(u)"]
    assert_allclose(res.params, by_hand.params, rtol=1e-6)
    assert_allclose(res.bse, by_hand.bse, rtol=1e-6)
    new = DATA.assign(u=DATA["u"] ** 2)
    expected = by_hand.predict(data.assign(b=lagged(FAR, np.exp(new["u"]))))
    res.remove_data()
    assert_allclose(pickle.loads(pickle.dumps(res)).predict(new), expected, rtol=1e-5)


@pytest.mark.parametrize("far", ["z", ["z"], DATA[["z"]]])
def test_arrays_pair_matrices_and_regressors_as_formulas_do(far):
    options = {"durbin": {"near": True, "far": far}, "durbin_w": BOTH}
    res = sp.SpatialLag(DATA["y"], DATA[["x", "z"]], **PANEL, **options, effects="fixed").fit(**QML)
    same = build(sp.SpatialLag, DATA, W, durbin={"near": "x + z", "far": "z"}, durbin_w=BOTH).fit(
        **QML
    )
    assert res.params.index.equals(same.params.index)
    assert_allclose(res.params, same.params)


def test_impacts_use_each_regressors_own_matrix():
    res = build(sp.SpatialLag, DATA, W, durbin={"near": "x", "far": "z"}, durbin_w=BOTH).fit()
    inverse = np.linalg.inv(np.eye(15) - res.params["rho"] * W)
    for name, key in (("x", "near"), ("z", "far")):
        # The definition of LeSage and Pace, with full matrices.
        own = res.params[name] * np.eye(15) + res.params[f"W.{key}.{name}"] * BOTH[key]
        direct, total = np.trace(inverse @ own) / 15, (inverse @ own).sum() / 15
        assert_allclose(res.impacts().loc[name, "coef"], [direct, total - direct, total], rtol=1e-6)


def test_a_varying_term_is_lagged_only_by_its_own_matrix():
    options = {"varying": "0 + z", "by": "u", "durbin": {"near": "x", "far": "z"}}
    res = quietly(build(sp.SpatialLag, DATA, W, "y ~ x", durbin_w=BOTH, **options).fit)
    assert res.curves().index.unique(0).tolist() == ["z", "W.far.z"]
    assert_allclose(res.predict(DATA), res.predict())


@pytest.mark.parametrize(
    ("durbin", "durbin_w", "message"),
    [
        ({"near": "x"}, None, "durbin_w must map the same names"),
        ({"near": "x"}, FAR, "durbin_w must map the same names"),
        ({"near": "x", "fra": "z"}, BOTH, "names the matrix 'fra'.*Did you mean 'far'"),
        ({"near": "x"}, BOTH, "no regressors for 'far'"),
    ],
)
def test_a_mapping_that_misses_the_matrices_is_refused(durbin, durbin_w, message):
    with pytest.raises(ValueError, match=message):
        build(sp.SpatialLag, DATA, W, durbin=durbin, durbin_w=durbin_w)


@pytest.mark.parametrize("name", ["z", "z.x", "W.z", "W.near.x"])
@pytest.mark.parametrize("durbin", [False, ["x"]])
def test_each_endogenous_column_needs_an_instrument_whatever_its_name(name, durbin):
    exog = DATA[["x", "z"]].rename(columns={"z": name})
    options = {"endogenous": ["x", name], "instruments": DATA[["u"]], "durbin": durbin}
    with pytest.raises(ValueError, match=f"'{name}' lacks an instrument. Each endogenous column"):
        sp.SpatialLag(DATA["y"], exog, **PANEL, **options).fit()


def test_a_name_that_only_hints_at_an_endogenous_column_is_warned_of():
    data = DATA.rename(columns={"z": "x/pop", "u": "x-1"})
    with pytest.warns(UserWarning, match="'x/pop' is taken to be endogenous too"):
        sp.SpatialLag(data["y"], data[["x", "x/pop"]], **PANEL, endogenous="x")
    with pytest.warns(UserWarning, match="x/pop.* is taken to be endogenous too"):
        build(sp.SpatialLag, data, W, "y ~ x + Q('x/pop')", endogenous="x")
    with pytest.warns(UserWarning, match="the instrument 'x-1' holds"):
        sp.SpatialLag(data["y"], data[["x"]], **PANEL, endogenous="x", instruments=data[["x-1"]])


def test_a_method_of_an_endogenous_column_is_endogenous():
    model = build(sp.SpatialLag, DATA, W, "y ~ x + x.clip(0)", endogenous="x", instruments="u")
    with pytest.raises(ValueError, match=r"'x.clip\(0\)' lacks an instrument"):
        model.fit()
