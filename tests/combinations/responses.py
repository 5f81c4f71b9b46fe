"""The cases of ``cases.py``, turned into those of the models with another response."""

from dataclasses import replace

import numpy as np
from scipy import special

import spatialpanel as sp

SHARED = ("w", "effects", "durbin", "durbin_w", "varying", "by", "smooth", "missing")
SHARED += ("weights", "absorb", "trends")


def _shared(case):
    options = {name: value for name, value in case.options.items() if name in SHARED}
    if options.get("effects", "").startswith("random"):
        options["effects"] = "fixed"
    how = {name: value for name, value in case.how.items() if name.startswith(("cov_", "bias"))}
    return options, how | {"estimator": None}


def with_link(case, rng):
    """Counts, 0/1 outcomes or shares whose index is a multiple of the linear outcome."""
    options, how = _shared(case)
    kind, data = rng.choice(["counts", "counts", "rare", "binary", "shares"]), case.data
    index = ((data["y"] - data["y"].mean()) / data["y"].std()).to_numpy()
    if kind in ("counts", "rare"):
        shift = [{}, {"exposure": "pop"}, {"offset": "np.log(pop)"}][rng.integers(3)]
        sizes = data["pop"].to_numpy() if shift else 1
        y = rng.poisson(sizes * np.exp(index + (2 if kind == "counts" else -0.5)))
        options |= shift
    else:
        y = special.expit(1.5 * index + rng.logistic(size=len(data)) * (0.3 + (kind == "binary")))
        y, options["family"] = y.round() if kind == "binary" else y, "logit"
    if rng.random() < 0.25 or "no map" in case.quirks:
        options["spatial"] = False
    return replace(case, model=sp.SpatialGLM, options=options, how=how, data=data.assign(y=1.0 * y))


def of_quantiles(case, rng):
    """The same outcome, at a quantile that so short a panel allows."""
    options, how = _shared(case)
    options |= {
        name: case.options[name] for name in ("endogenous", "instruments") if case.has(name)
    }
    if rng.random() < 0.3 or "no map" in case.quirks:
        options["spatial"] = False
    how["q"] = rng.choice([0.3, 0.5, 0.75])
    return replace(case, model=sp.SpatialQuantReg, options=options, how=how)


def of_seed(seed, case, rng):
    """One seed in seven has a link, and one is a quantile regression."""
    return {1: with_link, 4: of_quantiles}.get(seed % 7, lambda case, rng: case)(case, rng)
