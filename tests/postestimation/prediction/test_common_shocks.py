"""Time effects and factors outside the sample, against full matrices and simulated truth."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import spatialpanel as sp
from spatialpanel.numerics import extrapolation
from spatialpanel.numerics.extrapolation import PROCESSES, Process, extrapolate
from spatialpanel.postestimation.prediction.common_shocks import _Carried
from tests.panels import QML, build, quietly, random_weights, simulate

N, T = 20, 14
W = random_weights(N)
WHOLE = simulate(W, T + 3, rho=0.3, gamma=0.3, shock=0.3, bend=False)
WHOLE["y"] += 2.0 * WHOLE["t"]
DATA, FUTURE = WHOLE[WHOLE["t"] < T], WHOLE[WHOLE["t"] >= T]
VALUES = np.random.default_rng(0).standard_normal(12).cumsum()


def wide(values):
    return np.asarray(values).reshape(-1, N).T


def by_kriging(process, values, times, wanted):
    """The restricted likelihood and the predictive moments, from covariances of the levels."""
    both, phi, n = np.append(times, wanted), process.persistence, len(times)
    apart = np.abs(both[:, None] - both)
    cov = np.minimum.outer(both, both) + 9 if phi == 1 else phi**apart / (1 - phi**2)
    cov = cov + process.noise * np.eye(len(both)) + process.drift * np.outer(both, both)
    inverse, ones = np.linalg.inv(cov[:n, :n]), np.ones(n)
    precision = ones @ inverse @ ones
    level = ones @ inverse @ values / precision
    squares, slopes = (values - level) @ inverse @ (values - level), cov[n:, :n] @ inverse
    evidence = np.linalg.slogdet(inverse)[1] - np.log(precision) - (n - 1) * np.log(squares)
    rest = 1 - slopes @ ones
    errors = cov[n:, n:] - slopes @ cov[:n, n:] + np.outer(rest, rest) / precision
    return evidence / 2, level + slopes @ (values - level), errors * squares / (n - 3)


def test_an_extrapolation_is_the_mixture_of_each_process_kriging():
    times, wanted = np.r_[0:5, 6:13].astype(float), np.array([-2, 5, 13, 15.5])
    fits = [by_kriging(process, VALUES, times, wanted) for process in PROCESSES]
    shares = special.softmax([fit[0] for fit in fits])
    mean = sum(share * fit[1] for share, fit in zip(shares, fits))
    second = sum(share * (fit[2] + np.outer(fit[1], fit[1])) for share, fit in zip(shares, fits))
    coming = extrapolate(VALUES, times, wanted)
    assert_allclose(coming.weights @ VALUES, mean)
    assert_allclose(coming.root @ coming.root.T, second - np.outer(mean, mean), atol=1e-9)


def test_a_walk_stays_at_its_last_value_with_a_variance_that_grows_by_the_step(monkeypatch):
    monkeypatch.setattr(extrapolation, "PROCESSES", [Process(1.0)])
    coming = extrapolate(VALUES, np.arange(12.0), np.array([12.0, 14.0]))
    assert_allclose(coming.weights @ VALUES, VALUES[-1])
    step = (np.diff(VALUES) ** 2).sum() / 9  # the variance of a t law with 11 df
    assert_allclose(coming.root @ coming.root.T, step * np.array([[1, 1], [1, 3]]))


def test_origins_units_and_signs_leave_an_extrapolation_alone():
    times, wanted = np.arange(12.0), np.array([12.0, 13.0])
    one = extrapolate(VALUES, times, wanted)
    other = extrapolate(5 - 1e6 * VALUES, times + 1990, wanted + 1990)
    assert_allclose(other.weights, one.weights, atol=1e-10)
    assert_allclose(other.root @ other.root.T, 1e12 * one.root @ one.root.T)


def test_carrying_factors_is_the_derivative_of_loadings_times_their_extrapolation():
    rng = np.random.default_rng(1)
    series, loadings = rng.standard_normal((12, 2)).cumsum(axis=0), rng.standard_normal((N, 2))
    carried = _Carried.of(series, loadings, np.arange(12.0), np.array([12.0, 13]), np.full(2, -1))
    moved_series = series + 1e-4 * rng.standard_normal((12, 2))
    across = rng.standard_normal((N, 2))  # a move along the loadings only rotates the factors
    moved = loadings + 1e-4 * (across - loadings @ np.linalg.lstsq(loadings, across, rcond=None)[0])
    paths = [weights @ one for weights, one in zip(carried.weights, moved_series.T)]
    found = carried.carry((moved @ moved_series.T)[:, :, None])[:, :, 0]
    assert_allclose(found, moved @ paths, atol=1e-6)  # the moves' squares are of order 1e-8


def test_a_new_period_gets_its_extrapolated_time_effect_and_that_effects_variance():
    res = build(sp.SpatialLag, DATA, W, effects="twoway").fit(**QML)
    effects, b = res.time_effects.to_numpy(), res.params
    coming = extrapolate(effects, np.arange(T, dtype=float), np.arange(T, T + 3.0))
    inputs = wide(b["x"] * FUTURE["x"] + b["z"] * FUTURE["z"]) + coming.weights @ effects
    expected = np.linalg.solve(
        np.eye(N) - b["rho"] * W, inputs + res.entity_effects.values[:, None]
    )
    with pytest.warns(UserWarning, match="no fitted time effects. Theirs are extrapolated"):
        found = res.get_prediction(FUTURE)
    assert_allclose(wide(found.predicted_mean), expected)
    # A shock to all entities has the multiplier 1 / (1 - rho). The estimates add a little to it.
    common = (coming.root**2).sum(axis=1) / (1 - b["rho"]) ** 2
    assert_allclose(wide(found.var_pred_mean).mean(axis=0), common, rtol=0.3)
    assert (wide(found.var_pred_mean) > common).all()
    res.remove_data()
    assert_allclose(wide(quietly(res.predict, FUTURE)), expected)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (sp.SpatialLag, {"effects": "twoway", "dynamic": True}),
        (sp.SpatialLag, {"effects": "fixed", "dynamic": True, "factors": 1}),
        (sp.SpatialError, {"effects": "twoway", "serial": True}),
    ],
)
def test_forecasts_follow_a_trend_that_all_entities_share(model, options):
    res = quietly(build(model, DATA, W, **options).fit, **QML)
    table = res.forecast(FUTURE, interval="model")
    # The trend adds two a period, so a forecast that stood still would miss by four on average.
    assert abs((FUTURE["y"] - table["coef"]).mean()) < 1
    assert FUTURE["y"].between(table["lower"], table["upper"]).mean() > 0.9
    assert table["se"].mean() < 2


def test_the_labels_of_periods_and_the_order_of_rows_leave_a_forecast_alone():
    def forecast(change):
        model = build(sp.SpatialLag, change(DATA), W, effects="twoway", dynamic=True)
        return model.fit(**QML).forecast(change(FUTURE), interval="model").sort_index()

    def relabelled(data):
        return data.assign(t=1900 + 5 * data["t"]).sample(frac=1, random_state=0)

    pd.testing.assert_frame_equal(forecast(relabelled), forecast(pd.DataFrame))
