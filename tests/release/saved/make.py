"""Write one small saved result of each model, and what it must still give when it is opened.

Run ``python -m tests.release.saved.make`` once for each new format. Never replace an older format's
files.
"""

import json
from pathlib import Path

import numpy as np

import spatialpanel as sp
from spatialpanel.storage.schema import FORMAT
from tests.panels import CURVED, as_fitted, build, quietly, random_weights, simulate

FOLDER = Path(__file__).parent
W = random_weights(10)
DATA = simulate(W, 11, rho=0.3).round(3).assign(kind=lambda d: np.where(d["u"] > 0, "a", "b"))
SPECS = {
    "SpatialLag": {"formula": "y ~ np.exp(x) + kind", "varying": "z", "by": "u", "durbin": "x"},
    "MESS": {**CURVED, "by": "t", "smoother": sp.LocalLinear(5), "effects": "random"},
    "SpatialError": {"formula": "y ~ center(x) + z", "serial": True, "effects": "twoway"},
    "SpatialQuantile": {"formula": "y ~ x + z + s"},
}
# Further results, each under the name of its class and what it adds.
MORE = {"SpatialLag-rho": {"formula": "y ~ x", "varying": "0 + z", "by": "u", "rho_by": "t"}}
MORE["SpatialLag-event"] = {"formula": "y ~ x + event((id < 4) & (t > 6 + id % 2))", "durbin": True}
_STEP = {"formula": "y ~ x", "varying": "0 + z", "by": "u", "smoother": sp.Threshold(trim=0.2)}
MORE["MESS-threshold"] = _STEP
MORE["MESS-surface"] = {**_STEP, "by": ("s", "id"), "smoother": None}
MORE["SpatialLag-lags"] = {"dynamic": "spacetime", "lags": 2, "predetermined": "x"}
MORE["SpatialLag-serial"] = {"serial": True, "spatial_error": True}
_COUNTS = {"formula": "np.floor(np.exp(y / 2 - 0.5)) ~ x", "varying": "0 + z", "by": "u"}
MORE["SpatialGLM"] = {**_COUNTS, "exposure": "np.exp(u)"}
MORE["PanelRegression"] = {"absorb": "kind", "trends": "id", "weights": "s", "w": None}
MORE["SpatialQuantReg"] = {"formula": "y ~ x + z"}
MORE["SpatialLag-decay"] = {"w": sp.Decay(np.random.default_rng(0).random((10, 2))), "durbin": "x"}
MORE["SpatialLag-own"] = {"data": simulate(W, 20, rho=0.3).round(3), "heterogeneous": True}


def fingerprint(res):
    """Numbers from every part of a result."""
    parts = [res.params, res.bse, res.conf_int(), [res.llf, res.aic, res.nobs], res.entity_effects]
    parts += [
        res.impacts().assign(
            coef=(as_fitted(res) if res._state.layout.curves else res).impacts()["coef"]
        )[["coef", "se"]],
        res.predict(DATA[DATA["t"] == 10]) if res.resid is not None else [],
    ]
    if res._state.layout.surfaces:
        parts += [res.surfaces(band="simultaneous")[["coef", "se"]]]
    elif res.smoother is not None:
        parts += [res.curves(band="simultaneous")[["coef", "se"]]]
    if hasattr(res, "entity_params"):
        parts += [res.entity_params()]
    if res.thresholds is not None:
        parts += [res.thresholds]
    if hasattr(res, "quantile_coefs"):
        parts += [res.quantile_coefs(0.3 if hasattr(res, "q") else 0.25)]
    return np.concatenate([np.ravel(part) for part in parts])


def main():
    expected = {}
    for name, options in (SPECS | MORE).items():
        model, own = getattr(sp, name.split("-")[0]), {"data": DATA, "w": W} | options
        res = quietly(build(model, **own).fit)
        if not (
            name.startswith(("MESS", "SpatialError", "SpatialLag-own"))
            or "predetermined" in options
        ):
            res = res.bootstrap(10, rng=0)
        for suffix, bare in (("", False), ("-bare", True)):
            path = FOLDER / f"format{FORMAT}-{name}{suffix}.pickle"
            res.save(path, remove_data=bare)
            expected[path.name] = fingerprint(sp.load(path)).tolist()
    (FOLDER / f"format{FORMAT}.json").write_text(json.dumps(expected) + "\n")


if __name__ == "__main__":
    main()
