"""One model gives one estimate, however it is written."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import spatialpanel as sp
from tests.panels import build, quietly, random_weights, simulate

W = random_weights(40)
DATA = simulate(W, 7, rho=0.3, gamma=0.4, delta=0.1, shock=0.5, bend=False)
DATA = DATA.assign(region=DATA["id"] % 4, shifted=DATA.groupby("id")["y"].shift().astype("float32"))
ESTIMATORS = pytest.mark.parametrize("estimator", ["ml", "robust"])


def fit(formula, estimator, model=sp.SpatialLag, data=DATA, cov_type="cluster", **options):
    built = quietly(build, model, data, W, formula, **options)
    return quietly(built.fit, estimator=estimator, cov_type=cov_type)


@ESTIMATORS
@pytest.mark.parametrize("effects", ["fixed", "twoway", "random"])
@pytest.mark.parametrize(("term", "factor"), [("lag(y)", 1), ("shifted", 1), ("I(4 * lag(y))", 4)])
def test_a_written_lag_is_the_dynamic_model(estimator, effects, term, factor):
    written = fit(f"y ~ {term} + x", estimator, effects=effects)
    dynamic = fit("y ~ x", estimator, effects=effects, dynamic=True)
    for name in ("params", "bse"):
        values = getattr(written, name).rename({term: "L.y"})
        values["L.y"] *= factor
        assert_allclose(values, getattr(dynamic, name)[values.index], rtol=2e-4)


@ESTIMATORS
def test_written_lags_join_those_of_the_option(estimator):
    written = fit("y ~ lag(y, 2) + x", estimator, dynamic=True)
    dynamic = fit("y ~ x", estimator, dynamic=True, lags=2)
    params = written.params.rename({"lag(y, 2)": "L2.y"})
    assert_allclose(params, dynamic.params[params.index], rtol=1e-5)


def test_the_growth_regression_is_the_space_time_model():
    growth = fit("diff(y) ~ lag(y) + x", "robust", durbin="lag(y)")
    levels = fit("y ~ x", "robust", dynamic="spacetime")
    p = levels.params
    # Subtracting (I - rho W) y(t - 1) from both sides gives these coefficients.
    expected = [p["x"], p["L.y"] - 1, p["W.L.y"] + p["rho"], p["rho"], p["sigma2"]]
    assert_allclose(growth.params, expected, rtol=1e-5)
    assert_allclose(growth.impacts().loc["lag(y)"], levels.convergence(), rtol=1e-3, atol=1e-9)


def test_a_bootstrap_rebuilds_a_written_lag():
    written, dynamic = fit("y ~ lag(y) + x", "ml"), fit("y ~ x", "ml", dynamic=True)
    draws = [res.bootstrap(5, "wild", rng=0).bootstrap_params for res in (written, dynamic)]
    assert_allclose(*draws, rtol=1e-6)


@pytest.mark.parametrize("model", [sp.MESS, sp.SpatialError])
def test_models_without_a_dynamic_option_lose_the_nickell_bias_too(model):
    w = random_weights(400)
    built = build(model, simulate(w, 5, gamma=0.5, bend=False), w, "y ~ lag(y) + x + z")
    plain, res = built.fit(bias_correction=False), built.fit()
    # The truth is 0.5, and the standard error about 0.012.
    assert plain.params["lag(y)"] < 0.46 and abs(res.params["lag(y)"] - 0.5) < 0.03


def test_instruments_do_not_take_a_written_lag_as_exogenous():
    assert "lag(y)" in fit("y ~ lag(y) + x", "iv").first_stage().index


def test_a_lag_without_a_correction_is_refused_in_a_short_panel():
    model = build(sp.SpatialLag, DATA, W, "y ~ x + lag(y):x")
    with pytest.raises(ValueError, match=r"'lag\(y\):x' is made of the outcome's past"):
        model.fit()
    with pytest.warns(UserWarning, match="keeps a bias"):
        model.fit(estimator="ml")


@ESTIMATORS
@pytest.mark.parametrize(
    "options",
    [{}, {"dynamic": True}, {"spatial_error": True}, {"model": sp.MESS}, {"data": DATA.drop(100)}],
    ids=["lag", "dynamic", "SAC", "MESS", "gap"],
)
@pytest.mark.parametrize(
    ("dummies", "effects"), [("C(t)", "fixed"), ("C(t, Sum)", "fixed"), ("C(id)", "time")]
)
def test_dummies_give_the_estimates_of_effects(estimator, options, dummies, effects):
    written = fit(f"y ~ x + z + {dummies}", estimator, effects=effects, **options)
    absorbed = fit("y ~ x + z", estimator, effects="twoway", **options)
    gaps = (written.params[absorbed.params.index] - absorbed.params) / absorbed.bse
    assert gaps.abs().max() < 2e-3
    assert_allclose(written.bse[absorbed.params.index], absorbed.bse, rtol=0.04)


def test_region_by_period_dummies_leave_rhos_score_a_mean_of_zero():
    res = fit("y ~ x + C(region):C(t)", "ml")
    # The rows are by period. Without the dummies' span, E[(W y)' e] = sigma2 tr(M G).
    keys = [DATA["id"], DATA["region"] + 10 * DATA["t"]]
    dummies = np.hstack([pd.get_dummies(key).to_numpy(float) for key in keys])
    m, w = np.eye(len(DATA)) - dummies @ np.linalg.pinv(dummies), np.kron(np.eye(7), W)
    y, rho = DATA["y"].to_numpy(), res.params["rho"]
    errors = m @ (y - rho * w @ y - res.params["x"] * DATA["x"].to_numpy())
    sigma2 = errors @ errors / np.trace(m)
    mean = sigma2 * np.trace(m @ w @ np.linalg.inv(np.eye(len(y)) - rho * w))
    assert (res.params["sigma2"], w @ y @ errors) == pytest.approx((sigma2, mean), rel=1e-5)


def test_period_dummies_are_counted_beside_random_effects_too():
    res = fit("y ~ x + C(t)", "ml", effects="random")
    p, y, w = res.params, DATA["y"].to_numpy(), np.kron(np.eye(7), W)
    variance = p["sigma2"] * np.eye(len(y)) + p["sigma2_entity"] * np.tile(np.eye(40), (7, 7))
    inverse, dummies = np.linalg.inv(variance), np.kron(np.eye(7), np.ones((40, 1)))
    weighted = inverse @ dummies
    precision = inverse - weighted @ np.linalg.solve(dummies.T @ weighted, weighted.T)
    errors = precision @ (y - p["rho"] * w @ y - p["x"] * DATA["x"].to_numpy())
    mean = np.trace(precision @ w @ np.linalg.solve(np.eye(len(y)) - p["rho"] * w, variance))
    assert w @ y @ errors == pytest.approx(mean, rel=1e-4)


@pytest.mark.parametrize(
    "options", [{"effects": "random"}, {"model": sp.SpatialQuantile, "scale": "s"}]
)
def test_dynamic_random_effects_take_the_lags_from_within_entities(options):
    res = fit("y ~ x + s", None, dynamic=True, **options)
    within = fit("y ~ x", "robust", dynamic=True)
    assert res.estimator == "robust"
    assert_allclose(res.params[["L.y", "rho"]], within.params[["L.y", "rho"]], rtol=1e-8)
    # The residuals differ by the slopes, which come from all the variation.
    assert_allclose(res.bse[["L.y", "rho"]], within.bse[["L.y", "rho"]], rtol=0.06)


def test_the_rest_is_a_static_regression_with_random_effects():
    res = fit("y ~ x + s", None, dynamic=True, effects="random")
    y = DATA["y"].to_numpy().reshape(7, 40)
    left = y[1:] - res.params["rho"] * y[1:] @ W.T - res.params["L.y"] * y[:-1]
    later = DATA[DATA["t"] > 0].assign(left=left.ravel())
    mixed = smf.mixedlm("left ~ x + s", later, groups="id").fit(reml=False)
    assert_allclose(res.params[["Intercept", "x", "s"]], mixed.fe_params, atol=1e-4)
    variances = [mixed.cov_re.iloc[0, 0], mixed.scale]
    assert_allclose(res.params[["sigma2_entity", "sigma2"]], variances, rtol=1e-3)
