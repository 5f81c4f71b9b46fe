"""A user's program over all that 0.3.0 added to the public interface, as its manual shows it.

It uses public names only. ``python -m tests.release.program_0_3``, run with commit 2007d04
installed, wrote 0.3.0.json. Never write that file with a later commit: its numbers are the promise.
"""

import io
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import spatialpanel as sp
from tests.panels import PRODUC, random_weights, simulate
from tests.release import program
from tests.release.program import CURVED, ERROR, GRID, LAG, QUIET, build

RECORD = Path(__file__).with_name("0.3.0.json")
W, OTHER = sp.Weights.lattice(6, 6).sparse.toarray(), random_weights(36, seed=2)
PLACES = pd.DataFrame({"east": np.arange(36) % 6, "north": np.arange(36) // 6}) * 1.0
WHOLE = simulate(W, 14, rho=0.3, lam=0.1, gamma=0.3, shock=0.3).round(6).join(PLACES, on="id")
WHOLE["d"] = 1.0 * ((WHOLE["id"] % 3 == 0) & (WHOLE["t"] >= 5 + 2 * (WHOLE["id"] % 2)))
WHOLE["y"] += WHOLE["d"]
DATA, FUTURE = WHOLE[WHOLE["t"] < 12], WHOLE[WHOLE["t"] >= 12]
GAPPY = DATA.drop([3, 40, 41, 77, 130])
PANEL = {"w": W, "entity": "id", "time": "t"}
SPATIAL = {"cov_type": "spatial"}
CONLEY = {"coordinates": PLACES, "cutoff": 2.5}
STEP = {"formula": "y ~ x", "varying": "0 + z", "by": "u"}

# Each model's class, its options, and those of fit.
MODELS = {
    "spatial": (LAG, {"durbin": True, "effects": "twoway"}, SPATIAL),
    "spatial, error": (ERROR, {}, SPATIAL),
    "spatial, robust": (LAG, {"dynamic": True}, {**SPATIAL, "estimator": "robust"}),
    "spatial, curves": (LAG, CURVED, SPATIAL),
    "Conley": (LAG, {}, {"cov_type": "conley", "cov_kwds": CONLEY}),
    "Conley, lags": (sp.MESS, {}, {"cov_type": "conley", "cov_kwds": {**CONLEY, "maxlags": 2}}),
    "two-way clusters": (LAG, {}, {"cov_type": "cluster", "cov_kwds": {"groups": ["id", "t"]}}),
    "Driscoll-Kraay by time": (
        LAG,
        {"data": DATA[DATA["t"] != 4]},
        {"cov_type": "driscoll-kraay", "cov_kwds": {"distance": "time"}},
    ),
    "two lags": (LAG, {"dynamic": "spacetime", "lags": 2}, {}),
    "serial": (LAG, {"serial": True}, {}),
    "written lag": (LAG, {"formula": "y ~ lag(y) + x"}, {}),
    "GMM": (LAG, {"dynamic": True}, {"estimator": sp.GMM()}),
    "GMM, system": (LAG, {"dynamic": True}, {"estimator": sp.GMM(system=True)}),
    "GMM, predetermined": (LAG, {"dynamic": True, "predetermined": "x"}, {}),
    "event": (LAG, {"formula": "y ~ x + event(d)", "effects": "twoway", "durbin": True}, {}),
    "event, leads": (ERROR, {"formula": "y ~ x + event(d, leads=True)", "effects": "twoway"}, {}),
    "surface": (LAG, {**STEP, "by": ("east", "north")}, {}),
    "threshold": (LAG, {**STEP, "smoother": sp.Threshold(trim=0.2)}, {}),
    "factors, gaps": (LAG, {"factors": 1, "data": GAPPY}, {}),
    "Durbin by matrix": (
        LAG,
        {"durbin_w": {"near": W, "far": OTHER}, "durbin": {"near": "x", "far": "z"}},
        {},
    ),
}


def fit(name):
    cls, options, how = MODELS[name]
    return build(cls, **{"data": DATA, "w": W, **options}).fit(**how)


def parts(test):
    return pd.Series(list(test), ["statistic", "pvalue", "df"], float)


def fitted(name):
    """All that an ordinary script reads off one fit."""
    res = fit(name)
    for member in ["params", "bse", "pvalues", "llf", "nobs", "converged"]:
        yield member, getattr(res, member)
    yield "impacts", res.impacts()
    yield "predict", res.predict().iloc[::53]
    yield "summary", str(res.summary())
    if "dynamic" in MODELS[name][1] or name == "written lag":
        yield "long run", res.impacts("long")
    if name.startswith("GMM"):
        yield "serial correlation", parts(res.test_serial_correlation(2))
        yield "Hansen", parts(res.test_overidentification())
    if name == "GMM, system":
        yield "levels", parts(res.test_overidentification(levels=True))
    if name.startswith("event"):
        yield "event_study", res.event_study()
        yield "overall", res.event_study("all")
        yield "plot", len(res.plot_event_study().axes) > 0
    if name == "event, leads":
        yield "pretrends", parts(res.test_pretrends())
    if name == "spatial, curves":
        yield "curves", res.curves(GRID)
    if name == "surface":
        yield "surfaces", res.surfaces().iloc[::5]
        yield "plot", len(res.plot_map("z").axes) > 0
    if name == "threshold":
        yield "thresholds", res.thresholds
        yield "test", res.test_thresholds(19, rng=0)
        yield "regimes", res.impacts(by="regime")
        yield "plot", len(res.plot_thresholds().axes) > 0
    res.save(file := io.BytesIO(), remove_data=True)
    yield "saved", sp.load(io.BytesIO(file.getvalue())).params


def effects_of_variables():
    res = build(LAG, DATA, W, "y ~ x + I(x**2) + x:z", dynamic=True, durbin="x").fit()
    yield "marginal", res.marginal_impacts()
    yield "marginal, long", res.marginal_impacts("x", "long")
    yield "marginal, at", res.marginal_impacts("x", at={"z": [0.0, 1.0]})
    yield "covariance", res.cov_impacts("x", marginal=True)
    yield "test", parts(res.test_impacts(["x", "z"], "total", marginal=True))
    yield "impulse", res.impulse_response("x", 3)
    yield "permanent", res.impulse_response("x", 3, permanent=True, band="simultaneous")
    yield "counterfactual", res.counterfactual(DATA.assign(x=DATA["x"] + 1), by="entity").iloc[::7]
    yield "convergence", res.convergence()
    yield "compare", sp.compare({"fit": res}, impacts="marginal", digits=3).to_frame()
    figures = [
        res.plot_impulse_response("x", 3),
        res.plot_marginal_impacts("x", {"z": [0.0, 1.0]}),
        fit("spatial, curves").plot_impacts(separate=True),
    ]
    yield "plots", [len(figure.axes) > 0 for figure in figures]
    yield "spatial_lag", sp.spatial_lag("x", DATA, **PANEL).iloc[::53]


def forecasts():
    res = build(LAG, DATA, W, dynamic=True).fit()
    yield "backtest", res.backtest(periods=2, origins=3)
    yield "model", res.forecast(FUTURE).iloc[::9]
    yield "backtested", res.forecast(FUTURE, interval="backtest").iloc[::9]


def refits():
    res = build(LAG, DATA, W, "y ~ x + d").fit()
    yield "formula", res.refit(formula="y ~ x + z + d").params
    yield "model", res.refit(model=ERROR, effects="twoway").params
    rings = {"near": sp.Weights.from_coordinates(PLACES, radius=1.1)}
    rings["far"] = sp.Weights.from_coordinates(PLACES, radius=(1.1, 2.1))
    yield "rings", res.refit(durbin="d", durbin_w=rings).params
    yield "placebo", res.placebo("d", reps=9, **QUIET).pvalue
    yield "next step", res.refit(**(res.next_step() or {})).nobs
    yield "assumptions", res.check_assumptions()[["statistic", "pvalue"]]
    with sp.exact(), sp.progress(False):
        yield "exact", res.refit().bse


def choices():
    candidates = {"lattice": W, "other": OTHER}
    for prior in ("g", "flat"):
        table = sp.model_probabilities(
            "y ~ x + z", DATA, candidates, entity="id", time="t", prior=prior
        )
        yield f"probabilities, {prior}", table
    res = build(LAG, DATA, W).fit()
    sweep = sp.compare_weights(res, candidates)
    yield "compare_weights", sweep
    yield "plot", len(sp.plot_weights_comparison(sweep).axes) > 0
    table = sp.specification_tests("y ~ x + z", DATA, **PANEL, bsk=True)
    yield "specification", table[["statistic", "df", "pvalue"]]
    yield "cd", [parts(sp.cd_test(res)), parts(sp.cd_test("y", DATA, **PANEL))]
    yield "local Moran", sp.local_moran("y", DATA, **PANEL, reps=49).iloc[::53]
    yield "unit root, gaps", parts(sp.unit_root_test("y", GAPPY, entity="id", time="t"))


def real_panel():
    data, w = sp.datasets.munnell()
    panel = {"w": w, "entity": "state", "time": "year"}
    res = LAG.from_formula(PRODUC, data, **panel, effects="twoway", durbin=True).fit(**SPATIAL)
    yield "params", res.params
    yield "bse", res.bse
    yield "elasticity", res.marginal_impacts("emp", log=True)
    months = pd.period_range("2003-06", periods=17, freq="M")[data["year"] - 1970]
    for name, labels in {
        "coded": months.year * 100 + months.month,
        "named": months.strftime("%b-%y"),
    }.items():
        lagged = LAG.from_formula("np.log(gsp) ~ lag(unemp)", data.assign(year=labels), **panel)
        yield f"lags by {name} months", lagged.fit().params


STEPS = {
    **{name: partial(fitted, name) for name in MODELS},
    **{
        step.__name__: step
        for step in (effects_of_variables, forecasts, refits, choices, real_panel)
    },
}

if __name__ == "__main__":
    program.record(STEPS, RECORD)
