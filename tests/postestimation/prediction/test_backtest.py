"""Backtests, against a user's own loop of fits and forecasts."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import spatialpanel as sp
from spatialpanel.postestimation.prediction import forecast
from tests.panels import CURVED, QML, build, quietly, random_weights, simulate

W = random_weights(20)
WHOLE = simulate(W, 18, rho=0.3, gamma=0.4, shock=0.3).assign(half=lambda d: d["id"] < 10)
DATA, FUTURE = WHOLE[WHOLE["t"] < 16], WHOLE[WHOLE["t"] >= 16]


@pytest.fixture(autouse=True)
def few_draws(monkeypatch):
    monkeypatch.setattr(forecast, "_SHOCK_DRAWS", 200)


def by_hand(fit, data, periods, origins):
    """Each forecast from the last origins, beside its outcome and the last known one."""
    tables = []
    for last in range(15 - periods, 15 - periods - origins, -1):
        ahead = data[data["t"].between(last + 1, last + periods)]
        table = quietly(quietly(fit, data[data["t"] <= last]).forecast, ahead, interval="model")
        naive = ahead["id"].map(data[data["t"] == last].set_index("id")["y"])
        tables.append(table.assign(y=ahead["y"], naive=naive, horizon=ahead["t"] - last))
    return pd.concat(tables, ignore_index=True)


@pytest.mark.parametrize(
    ("model", "options", "how", "dropped"),
    [
        (sp.SpatialLag, {"dynamic": "spacetime", "effects": "twoway", "durbin": "x"}, {}, []),
        (sp.SpatialLag, {"dynamic": True}, {"cov_type": "spatial"}, [45, 130]),
        (
            sp.SpatialLag,
            {"dynamic": True, "rho_by": "half"},
            {"estimator": "iv", "cov_type": "cluster"},
            [],
        ),
        (
            sp.SpatialLag,
            {"dynamic": True},
            {"cov_type": "cluster", "cov_kwds": {"groups": ["id", "t"]}},
            [],
        ),
        (sp.SpatialError, {"serial": True, "effects": "random"}, {}, []),
        (sp.SpatialQuantile, {}, {"cov_type": "oim"}, []),
    ],
)
def test_a_backtest_is_a_loop_of_fits_and_forecasts(model, options, how, dropped):
    def fit(data):
        return build(model, data, W, **options).fit(**{**QML, **how})

    data = DATA.drop(index=dropped)
    rows, res = by_hand(fit, data, 2, 3), quietly(fit, data)
    columns = {
        "rmse": (rows["y"] - rows["coef"]) ** 2,
        "naive_rmse": (rows["y"] - rows["naive"]) ** 2,
        "coverage": rows["y"].between(rows["lower"], rows["upper"]),
    }
    expected = pd.DataFrame(columns).groupby(rows["horizon"]).mean() ** [0.5, 0.5, 1]
    for one in (res, pickle.loads(pickle.dumps(res))):
        pd.testing.assert_frame_equal(
            one.backtest(2, 3), expected, rtol=1e-5, check_index_type=False
        )


def test_backtest_intervals_hold_the_quantile_of_the_earlier_misses():
    def fit(data):
        return build(sp.SpatialLag, data, W, dynamic=True).fit(**QML)

    rows, res = by_hand(fit, DATA, 2, 8), fit(DATA)
    scaled = ((rows["y"] - rows["coef"]).abs() / rows["se"]).groupby(rows["horizon"]).quantile(0.9)
    factors = np.maximum(scaled * stats.t.isf(0.05, 8) / stats.norm.isf(0.05) ** 2, 1)
    plain, checked = (res.forecast(FUTURE, 0.1, interval=kind) for kind in ("model", "backtest"))
    assert factors.max() > 1 and checked["coef"].equals(plain["coef"])
    assert_allclose(checked["se"], plain["se"] * (FUTURE["t"] - 15).map(factors), rtol=1e-5)


def test_the_default_interval_is_the_backtests_where_the_panel_is_long_enough():
    res = build(sp.SpatialLag, DATA, W, dynamic=True).fit(**QML)
    table = res.forecast(FUTURE)
    pd.testing.assert_frame_equal(table, res.forecast(FUTURE, interval="backtest"))
    assert table.attrs["interval"] == "backtest"


def test_a_short_panel_gets_the_models_interval_by_default_and_is_refused_a_backtest():
    res = build(sp.SpatialLag, DATA[DATA["t"] >= 9], W, dynamic=True).fit(**QML)
    with pytest.warns(UserWarning, match="the model's own intervals.* this panel has 1"):
        table = res.forecast(FUTURE)
    pd.testing.assert_frame_equal(table, res.forecast(FUTURE, interval="model"))
    assert table.attrs["interval"] == "model"
    with pytest.raises(ValueError, match="needs 3 origins"):
        res.forecast(FUTURE, interval="backtest")


def test_a_covariances_few_degrees_of_freedom_count_only_for_the_estimates_share():
    model = build(sp.SpatialLag, DATA, W, dynamic=True)
    res = quietly(model.fit, estimator="ml", cov_type="cluster", cov_kwds={"groups": "half"})
    table = res.forecast(FUTURE, interval="model")
    # Two clusters leave one df, whose t is 12.7, but coming errors make up nearly all the variance.
    critical = (table["upper"] - table["coef"]) / table["se"]
    assert critical.median() == pytest.approx(stats.t.isf(0.025, 19))


def test_a_model_that_loses_to_the_last_value_says_so():
    # After a break the outcome hardly moves, while the model expects its earlier swings.
    data = WHOLE.assign(y=np.where(WHOLE["t"] < 7, 3 * WHOLE["y"], 9 + WHOLE["y"] / 50))
    res = quietly(build(sp.SpatialLag, data[data["t"] < 16], W, dynamic=True).fit)
    with pytest.warns(UserWarning, match="times those of repeating the last value"):
        res.forecast(data[data["t"] == 16], interval="backtest")


def test_curves_in_time_keep_their_last_values():
    options = {**CURVED, "by": "t", "varying": "0 + z", "rho_by": "t", "dynamic": True}
    table = build(sp.SpatialLag, DATA, W, **options).fit().backtest(1, 2)
    assert table.loc[1, "rmse"] < table.loc[1, "naive_rmse"]


def test_origins_before_a_late_policy_are_named_and_left_out():
    data = DATA.assign(policy=(DATA["t"] >= 12) * DATA["half"] * 1.0)
    res = build(sp.SpatialLag, data, W, "y ~ x + policy", dynamic=True).fit()
    with pytest.warns(UserWarning, match="cannot be fitted up to 11, 10: 'policy' is zero"):
        pd.testing.assert_frame_equal(res.backtest(1, 5), res.backtest(1, 3))
    with pytest.raises(ValueError, match="too few origins"):
        res.backtest(3, 5)


@pytest.mark.parametrize(
    ("options", "call", "message"),
    [
        ({}, lambda res: res.backtest(), "needs a dynamic model or serial errors"),
        ({"dynamic": True}, lambda res: res.backtest(9), "needs 5 origins .* this panel has 3"),
        ({"dynamic": True}, lambda res: res.backtest(0), "periods must be an integer"),
        ({"dynamic": True}, lambda res: res.forecast(FUTURE, interval="x"), "'model', 'backtest'"),
        (
            {"dynamic": True, "formula": "y ~ x + lag(y, 2)"},
            lambda res: res.backtest(3),
            "at most 2 periods ahead",
        ),
    ],
)
def test_what_cannot_be_backtested_is_refused(options, call, message):
    with pytest.raises(ValueError, match=message):
        call(quietly(quietly(build, sp.SpatialLag, DATA, W, **options).fit))
