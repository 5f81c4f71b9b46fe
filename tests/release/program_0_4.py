"""A user's program over 0.4.0's defaults and all that it added, as its manual shows them.

It uses public names only. ``python -m tests.release.program_0_4``, run with version 0.4.0
installed, wrote 0.4.0.json. Never write it with a later version: its numbers are the promise.
"""

import io
from functools import partial
from pathlib import Path

import numpy as np

import spatialpanel as sp
from tests.panels import PRODUC
from tests.release import program
from tests.release.program import CURVED, ERROR, GRID, LAG, QUIET, build
from tests.release.program_0_3 import DATA as BASE
from tests.release.program_0_3 import FUTURE, PANEL, PLACES, W, parts

RECORD = Path(__file__).with_name("0.4.0.json")
DATA = BASE.assign(
    zone=BASE["id"] // 12,
    pop=1.0 + BASE["id"] % 5,
    cases=np.floor(np.exp(BASE["y"] / 3)),
    tool=BASE["z"] + BASE["u"],
)
PLAIN, GLM = sp.PanelRegression, sp.SpatialGLM
COUNTS = {"formula": "cases ~ x + z", "exposure": "pop"}

# Each model's class, its options, and those of fit.
MODELS = {
    "lag": (LAG, {}, {}),
    "Durbin, gaps": (LAG, {"durbin": True, "data": DATA.drop([3, 40, 41, 77])}, {}),
    "error": (ERROR, {}, {}),
    "MESS": (sp.MESS, {}, {}),
    "dynamic": (LAG, {"dynamic": "spacetime"}, {}),
    "dynamic, random": (LAG, {"dynamic": True, "effects": "random"}, {}),
    "curves": (LAG, CURVED, {}),
    "event": (LAG, {"formula": "y ~ x + event(d, leads=True)"}, {}),
    "regression": (PLAIN, {"w": None}, {}),
    "regression, instruments": (PLAIN, {"endogenous": "z", "instruments": "tool"}, {}),
    "absorb": (LAG, {"absorb": "zone:t", "trends": "id"}, {}),
    "weights": (LAG, {"weights": "pop", "formula": "y ~ x + lead(z)"}, {}),
    "Poisson": (GLM, COUNTS, {}),
    "Poisson, SLX": (GLM, {**COUNTS, "spatial": False, "durbin": True}, {}),
    "logit": (GLM, {"formula": "I(1.0 * (y > 0.5)) ~ x + z", "family": "logit"}, {}),
    "quantile": (sp.SpatialQuantReg, {}, {"q": 0.7}),
}


def fit(name):
    cls, options, how = MODELS[name]
    return build(cls, **{"data": DATA, "w": W, **options}).fit(**how)


def read_off(res):
    """All that an ordinary script reads off one fit."""
    for member in ["params", "bse", "pvalues", "nobs", "estimator", "cov_type"]:
        yield member, getattr(res, member)
    yield "effects", res.model.effects
    yield "impacts", res.impacts()
    yield "summary", str(res.summary())
    res.save(file := io.BytesIO(), remove_data=True)
    yield "saved", sp.load(io.BytesIO(file.getvalue())).params


def fitted(name):
    yield from read_off(res := fit(name))
    yield "df", res.df_params
    yield "predict", res.predict().iloc[::53]
    if name == "dynamic":
        yield "long run", res.impacts("long")
        yield "forecast", res.forecast(FUTURE).iloc[::9]
    if name == "curves":
        yield "curves", res.curves(GRID)
    if name == "event":
        yield "event_study", res.event_study(window=(-3, 3))
    if name == "quantile":
        yield "quantile_coefs", res.quantile_coefs([0.3, 0.7])
        yield "equality", parts(res.test_equality("x"))


def decay():
    yield from read_off(res := build(LAG, DATA, sp.Decay(PLACES)).fit())
    yield "decay_summary", res.decay_summary()
    yield "fixed weights", res.refit(w=res.fitted_weights).params


def heterogeneous():
    sim = sp.datasets.simulate_heterogeneous_lag(rng=0)
    keys = {"w": sim.w, "entity": "entity", "time": "time"}
    yield from read_off(
        res := LAG.from_formula("y ~ x", sim.data, **keys, heterogeneous=True).fit()
    )
    yield "entity_params", res.entity_params().iloc[::11]
    yield "equality", parts(res.test_equality("rho"))


def counts():
    res, capped = fit("Poisson"), DATA.assign(x=DATA["x"].clip(upper=1))
    for scale in ("response", "ratio", "percent"):
        yield scale, res.impacts(scale=scale)
    yield "total", res.counterfactual(capped, by="all", total=True)
    yield "share", res.counterfactual(capped, by="period", scale="percent")
    yield "describe", sp.describe(res)
    table = sp.specification_tests(COUNTS["formula"], DATA, **PANEL, exposure="pop")
    yield "specification", table[["statistic", "df", "pvalue"]]


def tests():
    res = fit("lag")
    yield "impact", res.t_test("x: total = 1").pvalue
    yield "wild", res.wild_test("z", 99, 0, groups="id").pvalue
    yield "groups", parts(res.by_group(DATA["t"] >= 6).test_difference("x"))
    yield "bootstrap", res.bootstrap(9, **QUIET).nobs
    yield "lm", sp.lm_tests("y ~ x + z", DATA, **PANEL)
    yield "specification", sp.specification_tests("y ~ x + z", DATA, **PANEL)["pvalue"]
    yield "unit root", sp.unit_root_test("y", DATA, entity="id", time="t").statistic


def real_panel():
    data, w = sp.datasets.munnell()
    res = LAG.from_formula(PRODUC, data, w=w, entity="state", time="year", durbin=True).fit()
    yield from read_off(res)
    yield "per cent", res.impacts(scale="percent")
    fits = {"plain": res.refit(model=PLAIN, durbin=False), "SDM": res}
    table = sp.compare(fits, digits=2, impacts=True, keep=["np.log(emp)", "rho"], statistic="ci")
    yield "compare", table.to_frame()
    yield "plot", len(res.plot_impacts().axes) > 0


STEPS = {
    **{name: partial(fitted, name) for name in MODELS},
    **{step.__name__: step for step in (decay, heterogeneous, counts, tests, real_panel)},
}

if __name__ == "__main__":
    program.record(STEPS, RECORD)
