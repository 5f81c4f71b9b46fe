"""Gaps in dynamic models and in SpatialQuantile, and small panels with curves."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize

import spatialpanel as sp
from tests.panels import CURVED, build, quietly, random_weights, simulate

W = random_weights(30)
TRUTH = {"rho": 0.3, "gamma": 0.4, "bend": False}


def gappy(t, seed=0, **truth):
    return simulate(W, t, seed, **{**TRUTH, **truth}).sample(frac=0.9, random_state=seed)


@pytest.mark.parametrize("dynamic", [True, "spacetime"])
def test_the_uncorrected_estimate_is_the_literal_one(dynamic):
    data, n, t = gappy(7), 30, 7
    cells = data.set_index(["t", "id"]).reindex([(s, i) for s in range(t) for i in range(n)])
    seen, cells, big = cells["y"].notna().to_numpy(), cells.fillna(0), np.kron(np.eye(t - 1), W)
    y, rows = cells["y"].to_numpy(), seen[n:] & seen[:-n]
    lags = [y[:-n], big @ y[:-n]][: 1 + (dynamic == "spacetime")]
    x = np.column_stack([cells["x"][n:], cells["z"][n:], *lags])[rows]
    hidden = ~seen[n:] | (~seen[:-n] & (dynamic == "spacetime"))
    gaps, entities = big[:, hidden][rows], np.tile(np.eye(n), (t - 1, 1))[rows]
    free, counted = (linalg.null_space(c.T) for c in (np.hstack([gaps, entities]), gaps))

    def score(rho):
        left = free.T @ (y[n:] - rho * big @ y[n:])[rows]
        slopes = np.linalg.lstsq(free.T @ x, left, rcond=None)[0]
        e = left - free.T @ x @ slopes
        g = (big @ np.linalg.inv(np.eye(len(big)) - rho * big))[np.ix_(rows, rows)]
        pull = (big @ y[n:])[rows] @ free @ e / (e @ e) * counted.shape[1]
        return pull - np.trace(counted.T @ g @ counted), slopes

    rho = optimize.brentq(lambda rho: score(rho)[0], -0.5, 0.9)
    res = quietly(build, sp.SpatialLag, data, W, dynamic=dynamic).fit(bias_correction=False)
    assert res.nobs == rows.sum()
    assert_allclose(res.params[:-1], [*score(rho)[1], rho], atol=1e-6)


@pytest.mark.parametrize("options", [{}, {"missing": "absent"}])
def test_the_corrected_estimate_has_little_bias(options):
    found = []
    for seed in range(20):
        data = gappy(10, seed, rho=0.3 * (not options))
        res = quietly(build, sp.SpatialLag, data, W, dynamic=True, **options).fit()
        found.append([res.params["L.y"] - 0.4, res.bse["L.y"]])
    errors, se = np.transpose(found)
    assert abs(errors.mean()) < 0.015 and (np.abs(errors) < 2 * se).mean() >= 0.8


def test_a_gap_barely_moves_the_quantile_models_effects():
    # Were an unknown outcome taken for zero, a level of 100 would shift its neighbours' effects.
    data = simulate(W, 30, **TRUTH).assign(y=lambda d: d["y"] + 100)
    whole = build(sp.SpatialQuantile, data, W, scale="s").fit()
    res = quietly(build, sp.SpatialQuantile, data.sample(frac=0.93, random_state=0), W, scale="s")
    res = res.fit()
    assert (np.abs(res.params - whole.params) < 1.5 * whole.bse).all()
    assert (res.entity_effects - whole.entity_effects).std() < 0.15
    assert_allclose(res.quantile_coefs(0.75)["coef"], whole.quantile_coefs(0.75)["coef"], atol=0.3)
    assert np.isfinite(res.bootstrap(5, rng=0).quantile_coefs(0.75)["se"]).all()


@pytest.mark.parametrize(
    "options", [{}, {"effects": "random"}, {"spatial_error": True}, {"missing": "absent"}, CURVED]
)
def test_predictions_bootstraps_and_saving_work_with_gaps(options):
    data = gappy(8)
    res = quietly(build, sp.SpatialLag, data, W, dynamic="spacetime", **options).fit()
    mean = res.get_prediction(dynamic=False).summary_frame()
    assert np.isfinite(mean.to_numpy()).all()
    assert np.corrcoef(mean["mean"], data["y"][mean.index])[0, 1] > 0.85
    drawn = pickle.loads(pickle.dumps(res)).bootstrap(15, rng=0)
    assert (np.abs(drawn.bootstrap_params.mean() - res.params) < 1.5 * res.bse).all()


def test_what_gaps_rule_out_is_refused_by_name():
    data, changing = gappy(6), [W] * 3 + [random_weights(30, 1)] * 3
    with pytest.raises(ValueError, match="unobserved cells together with weights that change"):
        build(sp.SpatialLag, data, changing, dynamic="spacetime")
    with pytest.raises(ValueError, match="entities 3 have no two complete periods in a row"):
        build(sp.SpatialQuantile, data[(data["id"] != 3) | (data["t"] % 2 == 0)], W)
    res = quietly(build, sp.SpatialLag, data, W, dynamic=True).fit()
    with pytest.raises(ValueError, match="last outcome"):
        res.forecast(simulate(W, 7).query("t == 6"))


def test_a_small_panel_with_curves_is_corrected_and_covers():
    found = []
    for seed in range(40):
        sim = sp.datasets.simulate_time_varying_lag(10, 10, rng=seed)
        model = sp.SpatialLag.from_formula(sim.formula, sim.data, **sim.options)
        res = quietly(model.fit)
        limits = res.conf_int().loc[["rho", "sigma2"]]
        truth = [sim.params["rho"], sim.params["sigma2"]]
        found.append((limits[0] < truth) & (truth < limits[1]))
    assert np.mean(found, axis=0).min() >= 0.85
    assert limits.loc["sigma2"].prod() == pytest.approx(res.params["sigma2"] ** 2)
    assert res.model.score(res.params)[-2] < 0  # rho has moved up from the maximum
