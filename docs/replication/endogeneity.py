"""Instruments, and common factors."""

import numpy as np
from maps import errors_of, frame, map_of, multiplier, parameters_of
from monte_carlo import FIXED, QML, Study, covers, decimals, percent, rejects

import spatialpanel as sp

GRID = np.linspace(-1.5, 1.5, 13)
SHAPES = {"step": lambda u: 1 / (1 + np.exp(-4 * u)), "wave": lambda u: 1 + np.sin(2 * u) / 2}


def panel(rng, name, t, rho=0, lam=0, gamma=0, curve=None, uneven=False, effects="fixed", **_):
    """x = z + v + half the effect, where v has a correlation of 0.5 with the innovations."""
    w, links = map_of(name)
    length = t + 31 * bool(gamma)
    effect = rng.standard_normal((len(links), 1))
    z, v, k, u, errors = rng.standard_normal((5, len(links), length))
    errors = (0.5 * v + 0.75**0.5 * errors) * (np.sqrt(0.3 + 0.7 * z**2) if uneven else 1)
    x = z + v + 0.5 * effect * (not effects.startswith("random"))
    errors = multiplier(name, lam) @ (errors + effect * (effects == "random-spatial"))
    inputs = x * (SHAPES[curve](u) if curve else 1) + k + effect * (effects != "random-spatial")
    y = multiplier(name, rho) @ (inputs + errors)
    for s in range(1, length * bool(gamma)):
        y[:, s] += gamma * multiplier(name, rho) @ y[:, s - 1]
    kept = slice(-t - bool(gamma), None)
    return frame(**{key: a[:, kept] for key, a in zip("yxzku", (y, x, z, k, u))}), w


STATES, TOWNS = {"name": "states", "t": 12}, {"name": "towns 120", "t": 5}
DESIGNS = {
    "lag": {**STATES, "rho": 0.4},
    "lag, random": {**TOWNS, "rho": 0.4, "effects": "random"},
    "error, random-spatial": {**TOWNS, "lam": 0.5, "effects": "random-spatial"},
    "lag and error, two-way": {
        "name": "groups 100",
        "t": 6,
        "rho": 0.3,
        "lam": 0.3,
        "effects": "twoway",
    },
    "dynamic, clusters": {**TOWNS, "rho": 0.3, "gamma": 0.4, "fit": {"cov_type": "cluster"}},
    "two-step, unequal variances": {**TOWNS, "rho": 0.4, "uneven": True, "fit": {"steps": 2}},
    "step curve": {**STATES, "rho": 0.4, "curve": "step"},
    "wave curve, White": {
        **TOWNS,
        "rho": 0.4,
        "curve": "wave",
        "uneven": True,
        "fit": {"cov_type": "robust"},
    },
}


def draw(rng, design):
    design = DESIGNS[design]
    data, w = panel(rng, **design)
    options = {"w": w, "effects": design.get("effects", "fixed"), "instruments": data["z"]}
    model, exog = sp.SpatialError, data[["x", "k"]].assign(Intercept=1.0)
    if "rho" in design:
        model = sp.SpatialLag
        options.update(dynamic="gamma" in design, spatial_error="lam" in design)
    names = {"gamma": "L.y", "rho": "rho", "lam": "lambda"}
    truth = {"k": 1, **{name: design[key] for key, name in names.items() if key in design}}
    if "curve" in design:
        exog, options = data["k"], {**options, "exog_varying": data["x"], "by": data["u"]}
    else:
        truth["x"] = 1
    res = model(data["y"], exog, endogenous="x", **FIXED | options).fit(
        **{"cov_type": "cluster" if "steps" in design.get("fit", {}) else "sandwich"}
        | design.get("fit", {})
    )
    spread, term = (
        multiplier(design["name"], design.get("rho", 0)),
        "k" if "curve" in design else "x",
    )
    impacts = res.impacts().loc[term].loc[["direct", "total"]]
    true = np.array([np.trace(spread), spread.sum()]) / len(spread)
    row = {
        **errors_of(res, truth),
        "impacts": covers(impacts["lower"], true, impacts["upper"]).mean(),
        "Hansen": rejects(res.test_overidentification().pvalue),
    }
    for band in ("pointwise", "simultaneous") * ("curve" in design):
        table, true = res.curves(GRID, band=band), SHAPES[design["curve"]](GRID)
        inside = covers(table["lower"], true, table["upper"])
        row[band] = inside.mean() if band == "pointwise" else inside.min()
    return row


def instruments(study):
    rows = []
    for design in study.cells(DESIGNS):
        draws, row = study.run(draw, 500, design=design), {"design": design}
        row["largest bias"] = decimals(draws.filter(like="error").mean().abs().max(), 3)
        row |= {f"% {name}": percent(draws[f"covers {name}"]) for name in parameters_of(draws)}
        others = ("impacts", "pointwise", "simultaneous", "Hansen")
        rows.append(row | {f"% {name}": percent(draws[name]) for name in others if name in draws})
        study.report("instruments", rows)


def draw_exogenous(rng, cov_type):
    data, w = panel(rng, **STATES, rho=0.4)
    data = data.assign(q=data["k"] + rng.standard_normal(len(data)))
    options = {"endogenous": ["x", "k"], "instruments": data[["z", "q"]]}
    data["y"] -= (
        multiplier("states", 0.4) @ (data["x"] - data["z"]).unstack().to_numpy()
    ).ravel() / 2
    res = sp.SpatialLag(data["y"], data[["x", "k"]], w=w, **FIXED | options).fit(cov_type=cov_type)
    return {"rejects": rejects(res.test_exogeneity().pvalue)}


def exogeneity(study):
    rows = [
        {"cov_type": kind, "% rejected": percent(study.run(draw_exogenous, 500, cov_type=kind))}
        for kind in study.cells(["sandwich", "cluster"])
    ]
    study.report("exogeneity", rows)


def shocked(rng, name, t, count, gamma=0, **_):
    """rho = 0.2. x carries 0.7 and y 1.5 times the shocks, whose loadings cluster on the map."""
    w, links = map_of(name)
    length = t + 31 * bool(gamma)
    loadings = 1 + 0.35 * multiplier(name, 0.7) @ rng.standard_normal((len(links), count))
    loadings[:, 1:] = rng.standard_normal(loadings[:, 1:].shape)  # a second one's do not cluster
    common = loadings @ rng.standard_normal((count, length))
    x, errors = rng.standard_normal((2, len(links), length))
    x += 0.7 * common
    y = multiplier(name, 0.2) @ (x + 1.5 * common + rng.standard_normal((len(links), 1)) + errors)
    for s in range(1, length * bool(gamma)):
        y[:, s] += gamma * multiplier(name, 0.2) @ y[:, s - 1]
    return frame(y=y[:, -t - bool(gamma) :], x=x[:, -t - bool(gamma) :]), w


LONG = {"name": "states", "t": 30}
SHOCKS = {
    "one factor": {**LONG, "count": 1},
    "one factor, two-way": {**LONG, "count": 1, "effects": "twoway"},
    "two factors": {**LONG, "count": 2},
    "no factor": {**LONG, "count": 0},
    "one factor, dynamic, groups": {"name": "groups 100", "t": 20, "count": 1, "gamma": 0.4},
    "one factor, instruments": {**LONG, "count": 1, "estimator": "iv"},
}


def draw_shocks(rng, design):
    design = SHOCKS[design]
    data, w = shocked(rng, **design)
    truth = {"rho": 0.2, "x": 1, **({"L.y": design["gamma"]} if "gamma" in design else {})}

    def model(**options):
        return sp.SpatialLag.from_formula(
            "y ~ x", data, w=w, dynamic="gamma" in design, **FIXED | options
        )

    plain = model(effects="twoway").fit(**QML)
    res = model(effects=design.get("effects", "fixed"), factors="ic")
    res = res.fit(**QML | {"estimator": design.get("estimator", "ml")})
    return {
        **errors_of(res, truth),
        **errors_of(plain, truth, "plain "),
        "found": res.n_factors == design["count"],
        "flagged": plain.check_assumptions().loc["common shocks", "flagged"],
    }


def factors(study):
    rows = []
    for design in study.cells(SHOCKS):
        draws, row = study.run(draw_shocks, 500, design=design), {"design": design}
        row["two-way: bias rho"] = decimals(draws["plain error rho"].mean(), 3)
        row["two-way: % flagged"], row["% count found"] = map(
            percent, (draws["flagged"], draws["found"])
        )
        row["bias rho"] = decimals(draws["error rho"].mean(), 3)
        rows.append(
            row | {f"% {name}": percent(draws[f"covers {name}"]) for name in parameters_of(draws)}
        )
        study.report("factors", rows)


if __name__ == "__main__":
    Study(__doc__, [instruments, exogeneity, factors])
