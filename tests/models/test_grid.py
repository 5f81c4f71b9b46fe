"""Every combination of model, effects and smoother recovers its parameters or is refused."""

import csv
from pathlib import Path

import numpy as np
import pytest

import spatialpanel as sp
from tests.panels import QML, build, curve, quietly, random_weights, simulate

MODELS = {
    "SpatialLag": (sp.SpatialLag, {}, {"rho": 0.4}),
    "SpatialLag, spatial_error": (sp.SpatialLag, {"spatial_error": True}, {"rho": 0.4, "lam": 0.3}),
    "SpatialLag, dynamic": (
        sp.SpatialLag,
        {"dynamic": "spacetime"},
        {"rho": 0.3, "gamma": 0.3, "delta": -0.1},
    ),
    "SpatialLag, serial": (sp.SpatialLag, {"serial": True}, {"rho": 0.4, "phi": 0.3}),
    "PanelRegression": (sp.PanelRegression, {}, {}),
    "PanelRegression, dynamic": (sp.PanelRegression, {"dynamic": True}, {"gamma": 0.3}),
    "MESS": (sp.MESS, {}, {"alpha": -0.5}),
    "SpatialError": (sp.SpatialError, {}, {"lam": 0.4}),
    "SpatialError, serial": (sp.SpatialError, {"serial": True}, {"lam": 0.3, "phi": 0.3}),
    "SpatialQuantile": (sp.SpatialQuantile, {}, {"rho": 0.3, "gamma": 0.3}),
}
SMOOTHERS = {"none": None, "Spline": sp.Spline(), "LocalLinear": sp.LocalLinear("rot")}
NAMES = {"lam": "lambda", "gamma": "L.y", "delta": "W.L.y"}
with (Path(__file__).parents[2] / "docs" / "grid.csv").open() as file:
    ROWS = {row.pop("Model"): row for row in csv.DictReader(file)}
# test_grid_responses.py and test_grid_weights.py walk the other rows.
OWN_WEIGHTS = ("SpatialLag, Decay", "SpatialLag, heterogeneous")
DOCUMENTED = {
    name: row
    for name, row in ROWS.items()
    if "Penalized" not in row.values() and name not in OWN_WEIGHTS
}
EFFECTS = list(DOCUMENTED["MESS"])[:7]
SECOND = {"extra_w": {"second": random_weights(20, 1)}}
WIDER = {
    "SpatialLag, rho_by a category": (sp.SpatialLag, {"rho_by": "half"}),
    "SpatialLag, rho_by time or a number": (sp.SpatialLag, {"rho_by": "t"}),
    "SpatialLag, extra_w": (sp.SpatialLag, SECOND),
    "MESS, extra_w": (sp.MESS, SECOND),
}
SMALL = random_weights(20)


def check_small(name, allowed, cause, how=None, **options):
    model, own = {**MODELS, **WIDER}[name][:2]
    shock = float(options.get("effects") in ("time", "twoway"))
    effect = float(options.get("effects") not in ("pooled", "time"))
    data = simulate(SMALL, 7, 1, rho=0.2, bend=False, effect=effect, shock=shock)
    data = data.assign(half=data["id"] < 10, east=data["id"] % 5, north=data["id"] // 5)
    if allowed:
        how = {"cov_type": "cluster"} | (how or {})
        res = quietly(build(model, data, SMALL, **own, **options).fit, **how)
        assert abs(res.params["x"] - 1) < 4 * res.bse["x"] < 0.6
        return res
    with pytest.raises((ValueError, TypeError), match=cause):
        build(model, data, SMALL, **own, **options).fit(**(how or {}))


@pytest.mark.parametrize("column", ["robust", "iv", "factors"])
@pytest.mark.parametrize("name", DOCUMENTED)
def test_the_other_estimators_take_what_the_manual_says(name, column):
    options = {"factors": 1} if column == "factors" else {"how": {"estimator": column}}
    check_small(name, DOCUMENTED[name][column] == "yes", column, **options)


@pytest.mark.parametrize("name", DOCUMENTED)
def test_the_covariances_for_a_map_and_backtests_serve_what_the_manual_says(name):
    near = {"coordinates": np.argwhere(np.ones((4, 5))), "cutoff": 1.5}
    for how in ({"cov_type": "spatial"}, {"cov_type": "conley", "cov_kwds": near}):
        allowed = DOCUMENTED[name]["spatial and Conley covariances"] == "yes"
        res = check_small(name, allowed, "cov_type", how)
    if DOCUMENTED[name]["backtest"] == "yes":
        assert res.backtest(1, 1).loc[1, "rmse"] < res.backtest(1, 1).loc[1, "naive_rmse"]
    else:
        with pytest.raises(ValueError, match="needs a dynamic model"):
            res.backtest()


@pytest.mark.parametrize("name", DOCUMENTED)
def test_the_effects_of_variables_serve_what_the_manual_says(name):
    res = check_small(name, DOCUMENTED[name]["effects of variables"] == "yes", "")
    expected = res.impacts().loc["x"]
    assert np.allclose(res.marginal_impacts().loc["x"], expected, rtol=1e-4, equal_nan=True)
    assert np.allclose(res.impulse_response("x").loc[0], expected, rtol=1e-4, equal_nan=True)
    assert res.test_impacts("x").pvalue == pytest.approx(expected.loc["total", "pvalue"])
    assert not res.counterfactual(by="all")["coef"].any()


@pytest.mark.parametrize("name", DOCUMENTED)
def test_events_and_placebos_serve_what_the_manual_says(name):
    formula = "y ~ x + z + event((id % 3 > 0) & (t > 2 + id % 3))"
    res = check_small(name, DOCUMENTED[name]["event and placebo"] == "yes", "", formula=formula)
    # The simulation has no such treatment, and x has a t value beyond that of any placebo.
    effect = res.event_study("all").loc["direct"]
    assert abs(effect["coef"]) < 4 * effect["se"]
    assert quietly(res.placebo, "x", 2, 0, effect="direct").pvalue == pytest.approx(1 / 3)


@pytest.mark.parametrize("name", DOCUMENTED)
def test_advice_and_other_weights_serve_what_the_manual_says(name):
    res = check_small(name, DOCUMENTED[name]["next_step and compare_weights"] == "yes", "")
    assert quietly(res.refit, **(quietly(res.next_step) or {})).converged
    same = quietly(sp.compare_weights, res, {"same": SMALL}).loc["same", "x"]
    assert np.allclose(same["se"], res.impacts().loc["x", "se"], equal_nan=True)


@pytest.mark.parametrize("name", DOCUMENTED)
def test_gmm_and_several_lags_serve_what_the_manual_says(name):
    row, lags = DOCUMENTED[name], {} if "dynamic" in name else {"dynamic": True}
    check_small(name, row["GMM"] == "yes", "gmm", {"estimator": sp.GMM(steps=1)})
    check_small(name, row["lags"] == "yes", "lags|dynamic", lags=2, **lags)


@pytest.mark.parametrize("name", DOCUMENTED)
def test_the_defaults_serve_what_the_manual_says(name):
    row, bare = DOCUMENTED[name], {} if name == "SpatialQuantile" else {"effects": None}
    res = check_small(name, True, "", **bare)
    assert (res.model.effects == "twoway") == (row["time effects by default"] == "yes")
    written = {"formula": "y ~ x + z + lag(y, 2)", **bare}
    check_small(name, row["written lag of y"] == "yes", "outcome's past", **written)


@pytest.mark.parametrize("name", DOCUMENTED)
def test_surfaces_and_thresholds_serve_what_the_manual_says(name):
    row, curved = DOCUMENTED[name], {"formula": "y ~ x", "varying": "0 + z", "by": "u"}
    check_small(name, row["surfaces"] == "yes", "", **{**curved, "by": ("east", "north")})
    check_small(name, row["thresholds"] != "no", "", **curved, smoother=sp.Threshold(at=0))
    check_small(name, row["thresholds"] == "yes", "Threshold", **curved, smoother=sp.Threshold())


@pytest.mark.parametrize("name", DOCUMENTED)
def test_further_effects_weights_and_groups_serve_what_the_manual_says(name):
    row = DOCUMENTED[name]
    check_small(
        name, row["absorb and trends"] == "yes", "absorb|trends", absorb="north:t", trends="east"
    )
    check_small(name, row["weights"] == "yes", "observation weights", weights="s")
    res = check_small(name, row["wild_test and by_group"] == "yes", "")
    assert res.wild_test("x", 99, 0).pvalue == 0.01
    assert quietly(res.by_group, np.arange(140) % 2).test_difference("x").pvalue > 0.001


@pytest.mark.parametrize("effects", EFFECTS)
@pytest.mark.parametrize("name", WIDER)
def test_the_wider_filters_take_what_the_manual_says(name, effects):
    allowed, curved = DOCUMENTED[name][effects], {"formula": "y ~ x", "varying": "0 + z", "by": "u"}
    check_small(name, allowed != "no", effects, effects=effects, **curved, smoother=sp.Spline(4))
    if allowed != "no":
        kernel = {**curved, "smoother": sp.LocalLinear(1)}
        check_small(name, allowed == "both", "LocalLinear", effects=effects, **kernel)


@pytest.mark.parametrize("smoother", SMOOTHERS)
@pytest.mark.parametrize("effects", EFFECTS)
@pytest.mark.parametrize("name", MODELS)
def test_cell_does_what_the_manual_says(name, effects, smoother):
    model, options, truth = MODELS[name]
    w = random_weights(50)
    data = simulate(
        w,
        21 if "gamma" in truth else 8,
        seed=1,
        effect=float(effects not in ("pooled", "time")),
        shock=float(effects in ("time", "twoway")),
        bend=smoother != "none",
        filtered=effects == "random-spatial",
        **truth,
    )
    if smoother != "none":
        options = {
            **options,
            "formula": "y ~ x",
            "varying": "0 + z",
            "by": "u",
            "smoother": SMOOTHERS[smoother],
        }
    allowed = DOCUMENTED[name][effects]
    if allowed == "no" or (smoother == "LocalLinear" and allowed == "Spline"):
        with pytest.raises(ValueError, match=effects if allowed == "no" else "LocalLinear"):
            build(model, data, w, effects=effects, **options)
        return
    res = quietly(build(model, data, w, effects=effects, **options).fit, **QML)
    # A variance errs in proportion to its size, so it is judged in logs.
    assert abs(np.log(res.params["sigma2"] / 0.49)) < 3.5 * res.bse["sigma2"] / res.params["sigma2"]
    for key, value in {"x": 1.0, **truth}.items():
        key = NAMES.get(key, key)
        assert res.bse[key] < 0.1
        assert abs(res.params[key] - value) < 3.5 * res.bse[key]
    if smoother != "none":
        grid = np.linspace(-0.8, 0.8, 9)
        assert np.abs(res.curves(grid)["coef"] - curve(grid)).mean() < 0.12
