import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import spatialpanel as sp
from tests.panels import CURVED, QML, build, quietly, random_weights, simulate

N, T = 16, 12
W = random_weights(N)
ALL = simulate(W, T + 2, rho=0.3, gamma=0.3).assign(kind=lambda d: np.where(d["u"] > 0, "a", "b"))
DATA, FUTURE = ALL[ALL["t"] < T], ALL[ALL["t"] >= T].drop(columns="y")


def wide(values):
    return np.asarray(values).reshape(-1, N).T


def systematic(res, data):
    return (
        wide(res.params["x"] * data["x"] + res.params["z"] * data["z"])
        + res.entity_effects.to_numpy()[:, None]
    )


@pytest.mark.parametrize("model", [sp.SpatialLag, sp.MESS, sp.SpatialError])
def test_predictions_are_the_reduced_form_mean(model):
    res = build(model, DATA, W, durbin="x").fit()
    p = res.params
    outcome = linalg.expm(p["alpha"] * W) if "alpha" in p else np.eye(N) - p.get("rho", 0) * W
    expected = np.linalg.solve(outcome, systematic(res, FUTURE) + p["W.x"] * W @ wide(FUTURE["x"]))
    shuffled = FUTURE.sample(frac=1, random_state=0)
    found = res.predict(shuffled)
    assert found.index.equals(shuffled.index)
    assert_allclose(wide(found.sort_index()), expected)


@pytest.mark.parametrize(
    ("model", "options"),
    [
        (sp.SpatialLag, {**CURVED, "effects": "twoway", "durbin": True}),
        (sp.SpatialLag, {**CURVED, "smoother": sp.LocalLinear(0.6), "effects": "time"}),
        (sp.SpatialLag, {**CURVED, "by": "np.exp(u)", "effects": "random"}),
        (sp.SpatialLag, {**CURVED, "by": "t", "dynamic": "spacetime"}),
        (sp.MESS, {"formula": "y ~ center(x) + kind + z", "effects": "pooled"}),
        (sp.SpatialError, {**CURVED, "effects": "random-spatial"}),
        (sp.SpatialError, {**CURVED, "smoother": sp.LocalLinear(0.6), "serial": True}),
        (sp.SpatialQuantile, {"formula": "y ~ x + z + s"}),
    ],
)
def test_the_samples_own_rows_predict_as_new_data(model, options):
    res = quietly(build(model, DATA, W, **options).fit)
    for dynamic in (True, False):
        assert_allclose(
            res.predict(DATA, dynamic=dynamic).dropna(), res.predict(dynamic=dynamic), atol=1e-7
        )
    last = DATA[DATA["t"] == T - 1]
    assert_allclose(res.predict(last), res.predict(dynamic=False)[last.index], atol=1e-7)


def test_a_counterfactual_moves_the_mean_by_the_total_impact():
    res = build(sp.SpatialLag, DATA, W, dynamic=True, durbin=True).fit()
    change = (
        (res.predict(DATA.assign(x=DATA["x"] + 1)) - res.predict(DATA)).groupby(DATA["t"]).mean()
    )
    assert change[1] == pytest.approx(res.impacts("short").loc[("x", "total"), "coef"])
    assert change[T - 1] == pytest.approx(res.impacts("long").loc[("x", "total"), "coef"], rel=1e-3)


def test_other_weights_may_be_given_and_changing_ones_must_be():
    other = random_weights(N, 1)
    res = build(sp.SpatialLag, DATA, [W, other] * (T // 2)).fit()
    assert_allclose(res.predict(DATA), res.predict())
    expected = np.linalg.solve(np.eye(N) - res.params["rho"] * other, systematic(res, FUTURE))
    assert_allclose(wide(res.predict(FUTURE, w=other)), expected)
    with pytest.raises(ValueError, match="need their own: pass w="):
        res.predict(FUTURE)


def test_a_model_from_arrays_predicts_from_columns_of_its_names():
    res = sp.SpatialLag(
        DATA["y"], DATA[["x", "z"]], w=W, entity=DATA["id"], time=DATA["t"], effects="fixed"
    ).fit(**QML)
    assert_allclose(res.predict(FUTURE), build(sp.SpatialLag, DATA, W).fit(**QML).predict(FUTURE))


def test_absent_entities_predict_with_the_weights_of_the_rest():
    data = DATA.drop([3, 40])
    res = quietly(build, sp.SpatialLag, data, W, missing="absent").fit()
    assert_allclose(res.predict(data), res.predict())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda d: d.assign(id=d["id"].replace(3, 99)), "missing from the fitted model: 99"),
        (lambda d: d.assign(kind="c"), "'kind' has categories that the fit did not see: 'c'"),
        (lambda d: d.drop(columns="x"), "'x', which is not a column"),
        (lambda d: d[d["id"] > 0], "has none for 0"),
        (lambda d: d.assign(t=d["t"] + 5), "directly after its last period"),
    ],
)
def test_new_data_that_cannot_be_predicted_is_named(change, message):
    res = build(sp.SpatialLag, DATA, W, "y ~ x + kind", dynamic=True).fit()
    with pytest.raises(ValueError, match=message):
        res.predict(change(FUTURE))


def test_an_unseen_numeric_category_is_named():
    res = build(sp.SpatialLag, DATA, W, "y ~ x + C(t)").fit()
    with pytest.raises(ValueError, match="12"):
        res.predict(FUTURE)


def test_what_a_prediction_must_assume_is_said():
    res = build(sp.SpatialLag, DATA, W, **CURVED).fit()
    with pytest.warns(UserWarning, match="outside the fitted range"):
        beyond = res.predict(FUTURE.assign(u=5.0))
    assert_allclose(beyond, res.predict(FUTURE.assign(u=DATA["u"].max())))
    with pytest.warns(UserWarning, match=r"lacks values for \(0, 0\)"):
        assert res.predict(DATA.assign(x=DATA["x"].mask(DATA.index == 0))).isna().sum() == 1
    with pytest.warns(UserWarning, match="no fitted time effect"):
        build(sp.SpatialLag, DATA, W, effects="time").fit().predict(FUTURE)


def test_a_dynamic_forecast_follows_the_recursion_with_growing_errors():
    res = build(sp.SpatialLag, DATA, W, dynamic=True).fit()
    inverse = np.linalg.inv(np.eye(N) - res.params["rho"] * W)
    inputs = systematic(res, FUTURE)
    first = inverse @ (inputs[:, 0] + res.params["L.y"] * wide(DATA["y"])[:, -1])
    table = res.forecast(FUTURE, interval="model")
    assert_allclose(
        wide(table["coef"]).T, [first, inverse @ (inputs[:, 1] + res.params["L.y"] * first)]
    )
    assert_allclose(table["coef"], res.predict(FUTURE))
    # One new error, and the mean of T - 1 old ones in the entity's effect.
    shocks = np.sqrt(res.params["sigma2"] * (1 + 1 / (T - 1)) * (inverse**2).sum(axis=1))
    assert_allclose(wide(table["se"])[:, 0], shocks, rtol=0.08)
    assert wide(table["se"])[:, 1].mean() > wide(table["se"])[:, 0].mean()


@pytest.mark.parametrize("effects", ["fixed", "random"])
def test_a_serial_error_forecast_carries_the_last_residual_forward(effects):
    data = simulate(W, T, lam=0.3, phi=0.4, bend=False)
    res = build(sp.SpatialError, data, W, "y ~ 0 + x + z", serial=True, effects=effects).fit()
    step = res.params["phi"] * np.linalg.inv(np.eye(N) - res.params["lambda"] * W)
    carried = step @ wide(res.resid)[:, -1]
    assert_allclose(
        wide(res.forecast(FUTURE)["coef"]), systematic(res, FUTURE) + np.c_[carried, step @ carried]
    )


def test_forecasts_work_with_curves_and_quantile_effects():
    for model, options in [
        (sp.SpatialQuantile, {}),
        (sp.SpatialError, {"serial": True, "smoother": sp.LocalLinear(0.6)}),
    ]:
        table = quietly(quietly(build(model, DATA, W, **CURVED, **options).fit).forecast, FUTURE)
        assert (
            pd.Series(ALL["y"][FUTURE.index]).between(table["lower"], table["upper"]).mean() > 0.8
        )


def test_a_forecast_needs_memory_and_the_next_period():
    with pytest.raises(ValueError, match="needs a dynamic model or serial errors"):
        build(sp.SpatialLag, DATA, W).fit().forecast(FUTURE)
    with pytest.raises(ValueError, match="directly after the sample's last, 11"):
        build(sp.SpatialLag, DATA, W, dynamic=True).fit().forecast(FUTURE[FUTURE["t"] > T])


@pytest.mark.parametrize("effects", ["fixed", "twoway", "random"])
def test_the_samples_prediction_ignores_the_outcomes_beside_a_gap(effects):
    gappy = DATA.drop([3, 40])
    res = quietly(build, sp.SpatialLag, gappy, W, effects=effects).fit()
    assert_allclose(res.predict(), quietly(res.predict, gappy), atol=1e-10)
    # With curves and lags the two stand-ins for a gap's own terms differ a little.
    res = quietly(build, sp.SpatialLag, gappy, W, effects=effects, durbin="x", **CURVED).fit()
    assert_allclose(res.predict(), quietly(res.predict, gappy), atol=0.1)


def test_a_term_keeps_the_samples_mean_and_one_that_ranks_the_rows_warns():
    found, right = (
        build(sp.SpatialLag, DATA, W, f"y ~ z + {term}").fit().predict(FUTURE)
        for term in ("I(x - x.mean())", "center(x)")
    )
    assert_allclose(found, right)
    with pytest.warns(UserWarning, match=r"x.rank\(\)\)' would not give the fitted values"):
        build(sp.SpatialLag, DATA, W, "y ~ z + I(x.rank())").fit().predict(FUTURE)


def test_new_data_without_rows_is_refused():
    with pytest.raises(ValueError, match="no rows"):
        build(sp.SpatialLag, DATA, W).fit().predict(FUTURE[:0])


def test_forecast_intervals_allow_for_coming_time_effects():
    covered = []
    for seed in range(40):
        data = simulate(W, 14, seed, rho=0.3, gamma=0.3, shock=1.5, bend=False)
        future = data[data["t"] >= 12]
        model = build(sp.SpatialLag, data.drop(future.index), W, dynamic=True, effects="twoway")
        table = quietly(
            model.fit(estimator="ml", cov_type="sandwich").forecast, future, interval="model"
        )
        covered.append(future["y"].between(table["lower"], table["upper"]).mean())
    assert 0.87 < np.mean(covered) < 0.99  # 0.95, within three errors of 80 common shocks


@pytest.mark.parametrize("dynamic", [False, True])
def test_a_cell_that_is_absent_for_want_of_an_outcome_stays_absent(dynamic):
    data = DATA.assign(y=DATA["y"].mask(DATA.index.isin([20, 41])))
    res = quietly(quietly(build, sp.SpatialLag, data, W, missing="absent", dynamic=dynamic).fit)
    assert_allclose(res.predict(data)[res.predict().index], res.predict())
    assert res.counterfactual(data)["coef"].abs().max() < 1e-9
