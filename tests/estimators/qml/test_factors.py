"""Common factors under the likelihood."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import spatialpanel as sp
from spatialpanel.estimators.qml import scores
from tests.panels import CURVED, QML, build, curve, quietly, random_weights

N, T = 30, 16
W = random_weights(N)


def panel(seed=0, count=1, gamma=0.0, lam=0.0, bend=False):
    rng = np.random.default_rng(seed)
    loadings = 1 + 0.6 * np.linalg.solve(np.eye(N) - 0.7 * W, rng.standard_normal((N, count)))
    common = rng.standard_normal((T, count)) @ loadings.T
    x, z, errors = rng.standard_normal((3, T, N))
    x, u = x + 0.7 * common, rng.uniform(-1, 1, (T, N))
    y = x + z * (curve(u) if bend else 1) + 1.5 * common + rng.standard_normal(N)
    y += errors @ np.linalg.inv(np.eye(N) - lam * W).T
    for t in range(T):
        y[t] = np.linalg.solve(np.eye(N) - 0.2 * W, y[t] + gamma * (t > 0) * y[t - 1])
    columns = dict(zip(["t", "id", *"yxzu"], [*np.indices((T, N)), y, x, z, u]))
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def left_of(data, params, effects):
    y, x, z = (data[name].to_numpy().reshape(T, N) for name in "yxz")
    left = y - params[2] * y @ W.T - params[0] * x - params[1] * z
    left = left - left.mean(axis=0)
    return left - left.mean(axis=1, keepdims=True) if effects == "twoway" else left


@pytest.mark.parametrize(("count", "effects"), [(1, "fixed"), (2, "twoway")])
def test_the_uncorrected_estimate_is_the_highest_peak_of_the_literal_likelihood(count, effects):
    data = panel(count=count)

    def loss(params):
        ssr = (np.linalg.svd(left_of(data, params, effects), compute_uv=False)[count:] ** 2).sum()
        return N / 2 * np.log(ssr) - np.linalg.slogdet(np.eye(N) - params[2] * W)[1]

    peaks = [optimize.minimize(loss, [b, 1, r], tol=1e-7) for b in (0, 2) for r in (-0.3, 0.7)]
    res = build(sp.SpatialLag, data, W, factors=count, effects=effects).fit(bias_correction=False)
    assert_allclose(res.params[:3], min(peaks, key=lambda peak: peak.fun).x, atol=2e-5)
    left = left_of(data, res.params.to_numpy(), effects)
    assert_allclose(
        left - res.factors.to_numpy() @ res.loadings.T.to_numpy(),
        res.resid.to_numpy().reshape(T, N),
        atol=1e-3,
    )
    assert_allclose(res.factors.T @ res.factors / T, np.eye(count), atol=1e-10)


def test_the_corrected_score_has_the_literal_trace_and_the_quick_errors_are_the_general_ones(
    monkeypatch,
):
    data = panel()
    model = build(sp.SpatialLag, data, W, factors=1)
    res, y = model.fit(), data["y"].to_numpy().reshape(T, N)
    errors, loadings = res.resid.to_numpy().reshape(T, N), res.loadings.to_numpy()
    spread = W @ np.linalg.inv(np.eye(N) - res.params["rho"] * W)
    trace = (T - 2) * np.trace(spread - loadings @ np.linalg.pinv(loadings) @ spread)
    assert np.vdot(y @ W.T, errors) / res.params["sigma2"] == pytest.approx(trace, abs=0.01)
    assert res.params["sigma2"] == pytest.approx(np.square(errors).sum() / ((N - 1) * (T - 2)))
    monkeypatch.setattr(scores, "two_sided_traces", lambda *arguments: None)
    assert_allclose(model.fit().cov_params(), res.cov_params(), rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("estimator", ["ml", "iv"])
@pytest.mark.parametrize("count", [0, 1, 2])
def test_the_criterion_finds_the_count(count, estimator):
    model = build(sp.SpatialLag, panel(1, count), W, factors="ic")
    res = quietly(model.fit, estimator=estimator)
    assert res.n_factors == count and f"{count}, by the information criterion" in str(res.summary())
    assert (res.factors is None) == (count == 0)


@pytest.mark.parametrize("options", [{}, {"dynamic": True}])
def test_the_bias_of_a_common_shock_is_flagged_and_removed(options):
    found, flagged = [], 0
    for seed in range(15):
        data = panel(seed, gamma=0.4 * bool(options))
        plain = build(sp.SpatialLag, data, W, effects="twoway", **options).fit()
        flagged += "factors=" in plain.check_assumptions().loc["common shocks", "advice"]
        res = build(sp.SpatialLag, data, W, factors=1, **options).fit()
        found.append([plain.params["rho"] - 0.2, res.params["rho"] - 0.2, res.bse["rho"]])
    plain, errors, se = np.transpose(found)
    assert flagged >= 11 and plain.mean() > 0.1 and abs(errors.mean()) < 0.025
    assert (np.abs(errors) < 2 * se).mean() >= 0.8


@pytest.mark.parametrize(
    ("model", "options", "truth"),
    [
        (
            sp.SpatialLag,
            {**CURVED, "varying": "0 + z", "dynamic": True},
            {"bend": True, "gamma": 0.3},
        ),
        (sp.SpatialLag, {"spatial_error": True, "effects": "twoway"}, {"lam": 0.4}),
        (sp.MESS, {"effects": "pooled", "durbin": True}, {}),
        (sp.SpatialError, {"smooth": "u"}, {}),
    ],
)
def test_all_that_a_fit_offers_works(model, options, truth):
    data = panel(**truth)
    res = quietly(build(model, data, W, factors=1, **options).fit, **QML)
    assert res.converged and abs(res.params["x"] - 1) < 0.25
    again = pickle.loads(pickle.dumps(res))
    assert_allclose(again.predict(data).dropna(), res.predict(), atol=1e-7)
    # Three times the simulation error of 100 draws.
    assert_allclose(again.bootstrap(100, rng=0).bse["x"], res.bse["x"], rtol=0.21)
    assert_allclose(
        res.model.fit(cov_type="cluster", estimator="ml").bse["x"], res.bse["x"], rtol=0.15
    )
    later = data[data["t"] == T - 1].assign(t=T)
    inside = res.get_prediction(later.assign(t=T - 1)).se_mean
    with pytest.warns(UserWarning, match="no fitted factors"):
        assert res.get_prediction(later).se_mean.mean() > 1.5 * inside.mean()
    assert len(res.plot_factors().axes) == 2


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"factors": 8}, "factors=8 needs at least 18 periods with an equation, but there are 16"),
        ({"factors": "bic"}, "factors='bic' is not one of 'ic'"),
        ({"factors": 1.5}, "factors must be an integer"),
        ({"factors": 1, "effects": "random"}, "not available with random effects"),
        ({"factors": 1, **CURVED, "smoother": sp.LocalLinear(1)}, "not available with LocalLinear"),
    ],
)
def test_what_factors_cannot_take_is_refused_by_name(options, message):
    with pytest.raises(ValueError, match=message):
        build(sp.SpatialLag, panel(), W, **options)


@pytest.mark.parametrize("effects", ["fixed", "twoway"])
def test_with_gaps_the_slopes_are_those_of_least_squares_on_the_observed_cells(effects):
    data = panel().sample(frac=0.93, random_state=0)
    res = quietly(build, sp.SpatialError, data, W, factors=1, spatial=False, effects=effects).fit()
    entity, time = data["id"].to_numpy(), data["t"].to_numpy()

    def errors(values):
        slopes, levels, loadings, factors, shocks = np.split(values, np.cumsum([2, N, N, T]))
        common = (
            levels[entity] + loadings[entity] * factors[time] + (effects == "twoway") * shocks[time]
        )
        return data["y"].to_numpy() - data[["x", "z"]].to_numpy() @ slopes - common

    start = np.random.default_rng(0).random(2 + 2 * N + 2 * T)
    best = optimize.least_squares(errors, start, method="lm")
    assert_allclose(res.params[:2], best.x[:2], atol=1e-4)
    assert_allclose(res.resid, errors(best.x), atol=2e-3)
    assert_allclose(res.predict(), data["y"] - errors(best.x), atol=2e-3)


@pytest.mark.parametrize("options", [{"factors": "ic"}, {"factors": 1, "spatial_error": True}])
def test_a_few_gaps_hardly_move_a_spatial_fit(options):
    whole, gaps = (
        quietly(build, sp.SpatialLag, data, W, **options)
        for data in (panel(), panel().drop([40, 200]))
    )
    assert gaps.fit().n_factors == 1
    assert ((gaps.fit().params - whole.fit().params).abs() < 0.6 * whole.fit().bse).all()
    with pytest.raises(ValueError, match="gaps"):
        gaps.fit(estimator="iv")
