"""Several lags of the outcome. tests/estimators holds the estimators to their dense versions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spatialpanel as sp
from tests.combinations.calls import reloaded
from tests.panels import QML, build, quietly, random_weights, simulate

N = 20
W = random_weights(N)
WHOLE = simulate(W, 14, rho=0.3, gamma=0.3, bend=False)
DATA, FUTURE = WHOLE[WHOLE["t"] < 11], WHOLE[WHOLE["t"] >= 11]


@pytest.fixture(scope="module")
def res():
    return build(sp.SpatialLag, DATA, W, dynamic="spacetime", lags=2).fit(**QML)


def matrices(res):
    b, eye = res.params, np.eye(N)
    spread = np.linalg.inv(eye - b["rho"] * W)
    return spread, *(spread @ (b[f"{k}.y"] * eye + b[f"W.{k}.y"] * W) for k in ("L", "L2"))


def test_stability_and_the_long_run_follow_the_companion_form(res):
    spread, first, second = matrices(res)
    companion = np.block([[first, second], [np.eye(N), np.zeros((N, N))]])
    assert f"largest root {np.abs(np.linalg.eigvals(companion)).max():.4f}" in str(res.summary())
    moves = res.params["x"] * np.linalg.solve(np.eye(N) - first - second, spread)
    found = res.impacts("long").loc["x", "coef"]
    assert_allclose(found[["direct", "total"]], [np.diag(moves).mean(), moves.sum() / N])


def test_forecasts_start_from_the_last_two_outcomes(res):
    spread, first, second = matrices(res)
    path = list(DATA["y"].to_numpy().reshape(-1, N))
    for terms in (FUTURE[["x", "z"]] @ res.params[["x", "z"]]).to_numpy().reshape(-1, N):
        path.append(first @ path[-1] + second @ path[-2] + spread @ (terms + res.entity_effects))
    assert_allclose(res.forecast(FUTURE)["coef"], np.ravel(path[11:]))
    assert_allclose(reloaded(res, remove_data=True).predict(FUTURE), np.ravel(path[11:]))


def test_uncorrected_it_is_the_fit_with_the_lag_in_the_formula():
    found = build(sp.SpatialLag, DATA, W, dynamic=True, lags=2).fit(bias_correction=False)
    written = quietly(build, sp.SpatialLag, DATA, W, "y ~ x + z + lag(y, 2)", dynamic=True)
    expected = written.fit(bias_correction=False).params.rename({"lag(y, 2)": "L2.y"})
    assert_allclose(found.params, expected[found.params.index], atol=1e-7)


def test_a_gap_costs_its_entity_two_more_equations():
    with pytest.warns(UserWarning) as said:
        model = build(sp.SpatialLag, DATA.drop(5 * N), W, dynamic=True, lags=2)
    assert any("2 more rows are left out of the estimation" in str(one.message) for one in said)
    assert model.fit().nobs == 9 * N - 3


@pytest.mark.parametrize(("estimator", "periods"), [("ml", 17), ("robust", 8)])
def test_both_lags_lose_their_bias(estimator, periods):
    """The quick version of docs/replication/dynamic_panels.py. The second lag's truth is zero."""
    w, errors, covered = random_weights(60), [], []
    total = 1 / (1 - 0.3 - 0.4)
    for seed in range(20):
        data = simulate(w, periods, seed, rho=0.3, gamma=0.4, bend=False)
        fit = build(sp.SpatialLag, data, w, dynamic=True, lags=2).fit(estimator=estimator)
        errors.append(((fit.params - 0.4 * (fit.params.index == "L.y")) / fit.bse)[["L.y", "L2.y"]])
        row = fit.impacts("long").loc[("x", "total")]
        covered.append(row["lower"] <= total <= row["upper"])
    assert np.mean(covered) >= 0.85
    assert np.abs(np.mean(errors, axis=0)).max() < 3 / 20**0.5
    assert np.mean(np.abs(errors) < 2) >= 0.85


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"lags": 2}, "needs dynamic="),
        ({"dynamic": True, "lags": 0}, "lags"),
        ({"dynamic": True, "lags": 10}, "at least 12 periods"),
        ({"dynamic": True, "serial": True}, "one more of lags="),
    ],
)
def test_refusals_name_the_cause(options, cause):
    with pytest.raises(ValueError, match=cause):
        build(sp.SpatialLag, DATA, W, **options)
