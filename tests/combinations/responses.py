"""The cases of ``cases.py``, turned into those of further kinds of model."""

import re
from dataclasses import replace

import numpy as np
from scipy import special

import spatialpanel as sp
from tests.combinations.cases import Case
from tests.panels import simulate

SHARED = ("w", "effects", "durbin", "durbin_w", "varying", "by", "smooth", "missing")
SHARED += ("weights", "absorb", "trends")
NOT_WITH_DECAY = ("extra_w", "durbin_w", "error_w", "rho_by", "factors", "serial", "weights")
NOT_WITH_DECAY += ("endogenous", "instruments", "predetermined")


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


def with_decay(case, rng):
    """A fresh outcome on weights that fall with distance. What a decay refuses mostly goes."""
    options = {
        k: v for k, v in case.options.items() if k not in NOT_WITH_DECAY or rng.random() < 0.1
    }
    options["w"] = sp.Decay(
        case.future.groupby("id")[["east", "north"]].first(),
        rng.choice(["power", "exponential"]),
        radius=(None, None, 0.6)[rng.integers(3)],
        normalize=rng.choice(["row", "row", "spectral"]),
    )
    w = options["w"].weights(options["w"]._rates[2]).sparse.toarray()
    y = case.data.pivot(index="id", columns="t", values="y").fillna(0)
    x = case.data.pivot(index="id", columns="t", values="x").fillna(0).to_numpy()
    spread = np.linalg.solve(np.eye(len(w)) - 0.5 * w, y.to_numpy() + 2 * x + w @ x)
    data = case.data.assign(y=spread[case.data["id"], case.data["t"]])
    quirks = ("gaps",) * ("gaps" in case.quirks) + ("raw", "decay")
    formula = re.sub(r" \+ event\(.*?\)", "", case.formula)
    return replace(case, formula=formula, options=options, data=data, quirks=quirks)


def heterogeneous(case, rng):
    """A long panel on the same map."""
    w, n = case.options["w"], len(case.labels)
    w, dynamic = w[0] if isinstance(w, dict) else w, (False, True, "spacetime")[rng.integers(3)]
    whole = simulate(
        [w] * 42, 42, int(rng.integers(1e9)), rho=0.3, gamma=0.3 * bool(dynamic), shock=0.5
    )
    places = case.future.groupby("id")[["east", "north", "region"]].first()
    whole = whole.join(places, on="id").assign(
        **{name: rng.uniform(0.5, 3, len(whole)) for name in ("v", "a", "b", "pop")},
        half=whole["id"] % 2,
        late=whole["t"] > 19,
        d=False,
    )
    options = {"w": w, "heterogeneous": True, "dynamic": dynamic, "durbin": rng.random() < 0.4}
    options |= ({}, {}, {"effects": "fixed"}, {"effects": "pooled"}, {"factors": 1})[
        rng.integers(5)
    ]
    how = {"estimator": None, "cov_type": (None, "robust")[rng.integers(2)]}
    formula = "y ~ x + z" + rng.choice(["", " + np.log(v)", " + lag(y, 2)"])
    quirks = (*({"raw"} & set(case.quirks)), "heterogeneous")
    data, future = whole[whole["t"] < 40], whole[whole["t"] >= 40]
    return Case(sp.SpatialLag, formula, options, how, data, future, np.arange(n), quirks)


def of_seed(seed, case, rng):
    """One seed in seven has a link, one is a quantile regression, and some have other weights."""
    kind = {1: with_link, 4: of_quantiles}.get(seed % 7)
    kind = kind or {3: with_decay, 7: with_decay, 10: heterogeneous}.get(seed % 17)
    return case if kind is None else kind(case, rng)
