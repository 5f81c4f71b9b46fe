"""Instruments beyond the reference values: a literal version, tests, curves and refusals."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import linalg

import spatialpanel as sp
from tests.panels import QML, build, curve, quietly, random_weights

N, T = 40, 8
W = random_weights(N)
IV = {"formula": "y ~ x + k", "endogenous": "x", "instruments": "z"}
CURVED = {**IV, "formula": "y ~ k", "varying": "0 + x", "by": "u"}


def panel(seed=0, bend=False, strength=1.0, lam=0.0, rho=0.4, gamma=0.0):
    """x has a correlation of about 0.5 with the errors."""
    rng = np.random.default_rng(seed)
    z, v, k, errors = rng.standard_normal((4, T, N))
    u, effect = rng.uniform(-1, 1, (T, N)), rng.standard_normal(N)
    x, errors = strength * z + v, 0.7 * (v + errors) @ np.linalg.inv(np.eye(N) - lam * W).T
    y, spread = (
        x * (curve(u) if bend else 1) + k + effect + errors,
        np.linalg.inv(np.eye(N) - rho * W),
    )
    for t in range(T):
        y[t] = spread @ (y[t] + gamma * (t > 0) * y[t - 1])
    columns = dict(zip(["t", "id", *"yxzku"], [*np.indices((T, N)), y, x, z, k, u]))
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


DATA = panel()


def fit(data=DATA, model=sp.SpatialLag, how=None, **options):
    how = {"cov_type": "cluster" if "steps" in (how or {}) else "sandwich", **(how or {})}
    return quietly(quietly(build, model, data, W, **{**IV, **options}).fit, **how)


def literal(data, effects, durbin=False, seen=None):
    """2SLS with dummies, and with each unknown outcome's column of W. Rows run by period."""
    big, seen = np.kron(np.eye(T), W), np.ones(N * T, bool) if seen is None else seen
    y, x, z, k = (data[name].where(seen) for name in "yxzk")
    x, z, k = (one.fillna(one.groupby(data["id"]).transform("mean")) for one in (x, z, k))
    y, own = y.fillna(0), [k, *[big @ k] * durbin]
    dummies = [np.tile(np.eye(N), (T, 1)), np.repeat(np.eye(T), N, axis=0)]
    dummies = np.hstack([*(d for d, used in zip(dummies, effects) if used), big[:, ~seen]])
    free = linalg.null_space(dummies[seen].T).T
    regressors = free @ np.column_stack([x, k, *[big @ x, big @ k] * durbin, big @ y])[seen]
    base = np.column_stack([*own, z])
    span = linalg.orth(free @ np.hstack([base, big @ base, big @ big @ base])[seen], 1e-9)
    fitted = span @ span.T @ regressors
    slopes = np.linalg.solve(fitted.T @ fitted, fitted.T @ free @ y[seen])
    errors = free @ y[seen] - regressors @ slopes
    sigma2 = errors @ errors / (len(errors) - len(slopes))
    sargan = np.square(span.T @ errors).sum() / sigma2
    return slopes, np.sqrt(sigma2 * np.diag(np.linalg.inv(fitted.T @ fitted))), sargan


@pytest.mark.parametrize(
    ("effects", "dummies", "durbin", "gaps"),
    [("time", (0, 1), False, 0), ("twoway", (1, 1), True, 0), ("fixed", (1, 0), False, 15)],
)
def test_it_equals_2sls_with_dummies(effects, dummies, durbin, gaps):
    seen = np.random.default_rng(0).permutation(N * T) >= gaps
    res = fit(DATA[seen], effects=effects, durbin=durbin)
    slopes, errors, sargan = literal(DATA, dummies, durbin, seen)
    assert_allclose(res.params[:-1], slopes, rtol=1e-7)
    assert_allclose(res.bse[:-1], errors, rtol=1e-7)
    assert res.test_overidentification().statistic == pytest.approx(sargan)


def test_the_first_stage_of_one_instrument_is_its_robust_t_squared():
    res = fit(model=sp.SpatialError, spatial=False, effects="pooled", how={"spatial_lags": 0})
    first = smf.ols("x ~ k + z", DATA).fit(cov_type="HC1")
    row = res.first_stage().loc["x"]
    assert (row["statistic"], row["df"]) == (pytest.approx(first.tvalues["z"] ** 2), 1)
    assert row["partial_r2"] == pytest.approx(1 - first.ssr / smf.ols("x ~ k", DATA).fit().ssr)
    with pytest.raises(ValueError, match="exactly identified"):
        res.test_overidentification()


def test_weak_instruments_warn_and_are_flagged():
    with pytest.warns(UserWarning, match="instruments of 'x'.* are weak"):
        res = build(sp.SpatialLag, panel(strength=0.1), W, **IV).fit()
    assert res.first_stage()["weak"]["x"] and not fit().first_stage()["weak"].any()
    assert res.check_assumptions().loc["weak instruments", "flagged"]


@pytest.mark.parametrize("cov_type", ["sandwich", "robust", "cluster"])
def test_the_tests_find_what_they_look_for(cov_type):
    how = {"cov_type": cov_type}
    assert (
        fit(how=how).test_exogeneity().pvalue
        < 0.001
        < fit(how=how).test_overidentification().pvalue
    )
    assert fit(panel(), how=how, instruments="z + I(y - k)").test_overidentification().pvalue < 0.01
    assert (
        fit(DATA.eval("q = k + u"), how=how, endogenous="k", formula="y ~ k + z", instruments="q")
        .test_exogeneity()
        .pvalue
        > 0.01
    )


@pytest.mark.parametrize(
    ("options", "truth"),
    [
        ({}, {}),
        ({"spatial_error": True, "effects": "random"}, {"lam": 0.3}),
        ({"dynamic": True, "how": {"steps": 2, "spatial_lags": 1}}, {"gamma": 0.3}),
    ],
)
def test_errors_match_the_spread_of_estimates(options, truth):
    fits = [fit(panel(seed, **truth), **options) for seed in range(25)]
    names = {"lam": "lambda", "gamma": "L.y"}
    true = pd.Series({"x": 1, "rho": 0.4, **{names[key]: value for key, value in truth.items()}})
    scores = pd.DataFrame([((res.params - true) / res.bse).dropna() for res in fits])
    assert (scores.mean().abs() < 0.8).all() and scores.std().between(0.6, 1.5).all()


@pytest.mark.parametrize("smoother", [None, sp.Spline()])
def test_an_endogenous_regressors_curve_is_found(smoother):
    data, grid = panel(bend=True, strength=1.5), np.linspace(-0.8, 0.8, 9)
    res = fit(data, **CURVED, smoother=smoother)
    band = res.curves(grid, band="simultaneous")
    assert ((band["lower"] < curve(grid)) & (curve(grid) < band["upper"])).all()
    naive = build(sp.SpatialLag, data, W, "y ~ k", varying="0 + x", by="u").fit(**QML).curves(grid)
    assert abs((band["coef"] - curve(grid)).mean()) < 0.08 < (naive["coef"] - curve(grid)).mean()
    assert_allclose(fit(data, **CURVED, smoother=res.smoother).params, res.params)
    assert res.test_constancy(reps=19, rng=0).pvalue == 0.05
    assert fit(**CURVED, smoother=smoother).test_constancy(reps=19, rng=0).pvalue > 0.05
    assert res.plot_curves().axes and res.test_exogeneity().pvalue < 0.01


@pytest.mark.parametrize(
    "options",
    [
        {"effects": "random", "durbin": True},
        {"spatial_error": True, "smooth": "u"},
        {"dynamic": "spacetime", "how": {"steps": 2, "cov_type": "robust"}},
        {**CURVED, "varying": "x", "factors": 1},
        {"how": {"cov_type": "driscoll-kraay"}, "effects": "twoway"},
    ],
)
def test_all_that_a_fit_offers_works(options):
    res = fit(**options)
    assert np.isnan([res.llf, res.aic]).all() and "Log-Lik" not in str(res.summary())
    assert np.isfinite(res.impacts().to_numpy()).all()
    assert np.isfinite(res.get_prediction().summary_frame().to_numpy()).all()
    assert_allclose(res.model.predict(res.params), res.predict())
    again = pickle.loads(pickle.dumps(res))
    assert_allclose(again.predict(DATA.drop(columns="z")).dropna(), res.predict(), atol=1e-7)
    drawn = again.bootstrap(200, "wild", rng=0)
    # The wild bootstrap estimates White's covariance. With 200 draws its own error is 5%.
    white = fit(**{**options, "how": {**options.get("how", {}), "cov_type": "robust"}})
    assert_allclose(drawn.bse[["k", "rho"]], white.bse[["k", "rho"]], rtol=0.25)
    assert_allclose(drawn.test_overidentification()[0], res.test_overidentification()[0])
    again.remove_data()
    pd.testing.assert_frame_equal(again.first_stage(), res.first_stage())
    table = sp.compare([res, build(sp.SpatialLag, DATA, W).fit()]).to_frame()
    assert table.loc["Log-likelihood"].tolist()[0] == "" != table.loc["Estimator"].tolist()[0]
    with pytest.raises(ValueError, match="no likelihood"):
        res.model.loglike(res.params)


def test_arrays_give_what_formulas_give():
    model = sp.SpatialLag(
        DATA["y"],
        DATA[["x", "k"]],
        w=W,
        entity=DATA["id"],
        time=DATA["t"],
        endogenous=["x"],
        instruments=DATA["z"].to_numpy(),
        effects="fixed",
    )
    assert_allclose(model.fit(cov_type="sandwich").params, fit().params)


def test_columns_made_of_an_endogenous_variable_are_endogenous():
    formula = "y ~ x + x:k + I(x**2) + lag(x) + k"
    res = fit(formula=formula, instruments="z + z:k + I(z**2)", durbin="x")
    assert set(res.first_stage().index) == {"x", "x:k", "I(x ** 2)", "W.x", "W.y"}


def test_an_estimate_outside_the_stable_range_warns_and_has_no_impacts():
    with pytest.warns(UserWarning, match="outside the stable range"):
        res = build(sp.SpatialLag, panel(rho=1.3), W, **IV).fit()
    assert res.bse["rho"] > 0
    with pytest.raises(ValueError, match="no impacts"):
        res.impacts()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"instruments": None}, "not identified: 'x' lacks an instrument"),
        ({"endogenous": "x + k"}, "not identified: 'k' lacks an instrument"),
        ({"instruments": "id"}, "'x' lacks an instrument.*absorb 1 of those given"),
        ({"how": {"spatial_lags": 0}}, "not identified: 'W.y' lacks an instrument"),
        ({"dynamic": True, "how": {"spatial_lags": 0, "time_lags": 0}}, "'L.y', 'W.y' lacks"),
        ({"endogenous": "xx"}, "endogenous names 'xx'.*Did you mean 'x'"),
        ({"instruments": "z + x"}, "'x' is endogenous, so it cannot be an instrument"),
        ({"instruments": "y"}, "instrument 'y' is the outcome"),
        ({"formula": "y ~ k", "smooth": "x"}, "cannot be an index or a smooth term"),
        ({"how": {"estimator": "ml"}}, "takes every regressor as exogenous"),
        ({"how": {"cov_type": "oim"}}, "belongs to the likelihood"),
        ({"how": {"steps": 3}}, "steps=3"),
        (
            {"how": {"steps": 2, "spatial_lags": 6, "time_lags": 3}},
            "more clusters than its 56 moments",
        ),
        ({"data": DATA[3:], "spatial_error": True}, "spatial errors beside gaps"),
        (
            {"endogenous": None, "instruments": None, "how": {"steps": 2}},
            "belongs to estimator='iv'",
        ),
    ],
)
def test_what_cannot_be_estimated_is_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        fit(**options)


def test_a_constant_in_a_regressor_leaves_pooled_iv_with_factors_alone():
    data, options = panel(), {**IV, "effects": "pooled", "factors": 1}
    one, other = (
        quietly(build(sp.SpatialLag, own, W, **options).fit).params[["x", "k", "rho"]]
        for own in (data, data.assign(k=data["k"] + 50, z=data["z"] + 50))
    )
    assert_allclose(one, other, rtol=1e-5)
