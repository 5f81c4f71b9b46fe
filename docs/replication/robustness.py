"""The default estimator, gaps in dynamic panels, White's intervals, and small panels."""

from contextlib import suppress

import numpy as np
from maps import errors_of, frame, map_of, multiplier, parameters_of
from monte_carlo import QML, Study, decimals, percent

import spatialpanel as sp


def panel(rng, name, t, variance="equal", rho=0, lam=0, gamma=0, ar=0, gaps=0, start=40, **more):
    """A dynamic panel began ``start`` periods earlier. Its x is AR(0.5) plus half the effect."""
    w, links = map_of(name)
    n, length = len(links), t + bool(gamma) + start * bool(gamma or ar)
    effect, (x, errors) = rng.standard_normal((n, 1)), rng.standard_normal((2, n, length))
    for s in range(1, length):
        x[:, s] += 0.5 * bool(gamma) * x[:, s - 1]
        errors[:, s] += ar * errors[:, s - 1]
    x += 0.5 * bool(gamma and start) * effect
    sizes = {
        "equal": np.ones((n, 1)),
        "links": links[:, None],
        "1 / links": 1 / links[:, None],
        "lognormal": np.exp(rng.standard_normal((n, 1))),
        "x": 0.2 + x**2,
    }[variance]
    errors = multiplier(name, lam) @ (errors * np.sqrt(sizes / sizes.mean()))
    y = multiplier(name, rho) @ (more.get("slope", 1 if gamma else 0.5) * x + effect + errors)
    if gamma and not start:
        y[:, 0] = rng.standard_normal(n)  # a start that ignores the effects
    for s in range(1, length * bool(gamma)):
        y[:, s] += gamma * multiplier(name, rho) @ y[:, s - 1]
    data = frame(y=y[:, -t - bool(gamma) :], x=x[:, -t - bool(gamma) :])
    return data[rng.random(len(data)) >= gaps], w


def model_of(rng, design):
    data, w = panel(rng, **design)
    options = {"w": w, "effects": design.get("effects")}
    if design.get("lam") and not design.get("rho"):
        return sp.SpatialError.from_formula("y ~ x", data, **options)
    if options["effects"] == "location-scale":
        return sp.SpatialQuantile.from_formula("y ~ x", data, **options)
    options.update(dynamic=bool(design.get("gamma")), spatial_error=bool(design.get("lam")))
    return sp.SpatialLag.from_formula("y ~ x", data, **options)


def truth_of(design):
    names = {"gamma": "L.y", "rho": "rho", "lam": "lambda"}
    return {name: design[key] for key, name in names.items() if key in design}


SHORT = {"name": "lattice 20", "rho": 0.3, "gamma": 0.5}
TOWNS, GROUPS = {"name": "towns 200", "t": 5}, {"name": "groups 150", "t": 6}
BOTH = {**GROUPS, "variance": "1 / links", "rho": 0.3, "lam": 0.3}
DESIGNS = {
    "ring, links": {"name": "ring", "t": 10, "variance": "links", "rho": 0.5},
    **{f"short, T = {t}": {**SHORT, "t": t} for t in (3, 5, 10)},
    "ring, links, error": {"name": "ring", "t": 10, "variance": "links", "lam": 0.5},
    "towns, 1 / links, error": {**TOWNS, "variance": "1 / links", "lam": 0.5},
    "towns, lognormal, dynamic": {
        **TOWNS,
        **{"variance": "lognormal", "rho": 0.4, "gamma": 0.4},
    },
    "groups, links": {**GROUPS, "variance": "links", "rho": 0.4},
    "groups, 1 / links, lag and error": {**BOTH, "slope": 2},
    "the same with a weak regressor": BOTH,
    "groups, links, dynamic, gaps": {
        **{"name": "groups 100", "t": 5, "variance": "links"},
        **{"rho": 0.3, "gamma": 0.5, "gaps": 0.1},
    },
    "states, AR(0.5) errors": {"name": "states", "t": 10, "rho": 0.4, "ar": 0.5},
    "states, ideal": {"name": "states", "t": 10, "rho": 0.4},
    "towns, ideal, error": {**TOWNS, "lam": 0.5},
    "lattice, ideal, dynamic": {"name": "lattice 10", "t": 20, "rho": 0.3, "gamma": 0.4},
}


def draw(rng, design):
    model, truth = model_of(rng, DESIGNS[design]), truth_of(DESIGNS[design])
    row = {}
    with suppress(ValueError):  # a refusal leaves the row's figures NaN, and is counted apart
        qml = model.fit(estimator="ml", cov_type="cluster")
        row |= errors_of(qml, truth, "QML ")
    with suppress(ValueError):
        default = model.fit()
        row |= errors_of(default, truth) | {"is QML": default.estimator == "ml"}
    return row


def estimator(study):
    rows = []
    for design in study.cells(DESIGNS):
        draws = study.run(draw, 500, design=design)
        for name in parameters_of(draws):
            row = {"design": design, "parameter": name}
            for label, prefix in (("QML", "QML "), ("default", "")):
                row[f"bias, {label}"] = decimals(draws[f"{prefix}error {name}"].mean(), 3)
                row[f"%, {label}"] = percent(draws[f"{prefix}covers {name}"])
            spread = draws[f"error {name}"].std() / draws[f"QML error {name}"].std()
            share = percent(draws["is QML"].dropna())
            rows.append(row | {"SD ratio": decimals(spread, 2), "% that keep QML": share})
        study.report("robust_estimator", rows)


LATTICE = {"name": "lattice 7", "rho": 0.3, "gamma": 0.5, "gaps": 0.1, "effects": "fixed"}
GAPS = {
    "fixed, T = 15": {**LATTICE, "t": 15},
    "two-way, T = 10": {**LATTICE, "t": 10, "effects": "twoway"},
    "random, T = 10": {**LATTICE, "t": 10, "effects": "random", "start": 0},
    "location-scale, T = 10": {**LATTICE, "t": 10, "effects": "location-scale", "start": 0},
    "fixed, spatial error, states, T = 10": {**LATTICE, "name": "states", "t": 10, "lam": 0.3},
}


def draw_gaps(rng, design):
    res = model_of(rng, GAPS[design]).fit(**QML)
    flagged = res.check_assumptions().drop("short dynamic panel")["flagged"].any()
    return {**errors_of(res, truth_of(GAPS[design])), "flagged": flagged}


def gaps(study):
    rows = []
    for design in study.cells(GAPS):
        draws, row = study.run(draw_gaps, 500, design=design), {"effects": design}
        for name in ("L.y", "rho"):
            row[f"bias {name}"] = decimals(draws[f"error {name}"].mean(), 3)
            row[f"% {name}"] = percent(draws[f"covers {name}"])
        rows.append({**row, "% flagged": percent(draws["flagged"])})
        study.report("dynamic_gaps", rows)


def draw_white(rng, effects, t, parameter):
    design = {"name": "lattice 10", "t": t, "variance": "x", parameter: 0.4, "effects": effects}
    model, truth = model_of(rng, design), {"x": 0.5, **truth_of(design)}
    fits = {kind: model.fit(estimator="ml", cov_type=kind) for kind in ("sandwich", "robust")}
    return {
        f"% {'x' if name == 'x' else 'spatial'}, {kind}": errors_of(res, truth)[f"covers {name}"]
        for kind, res in fits.items()
        for name in truth
    }


def white(study):
    rows = []
    for effects, t, parameter in study.cells(
        [("fixed", 3, "rho"), ("fixed", 6, "lam"), ("random", 4, "rho")]
    ):
        draws = study.run(draw_white, 500, effects=effects, t=t, parameter=parameter)
        row = {"model": {"rho": "lag", "lam": "error"}[parameter], "effects": effects, "T": t}
        rows.append({**row, **{name: percent(values) for name, values in draws.items()}})
    study.report("white", rows)


def draw_small(rng, design, n, t):
    sim = getattr(sp.datasets, f"simulate_{design}_lag")(n, t, rng=rng)
    res = sp.SpatialLag.from_formula(sim.formula, sim.data, **sim.options)
    res = res.fit(**QML)
    return errors_of(res, {name: sim.params[name] for name in ("rho", "sigma2")})


def small(study):
    rows = []
    for design, n, t in study.cells(
        [("time_varying", *size) for size in [(10, 10), (10, 15), (15, 15)]]
        + [("random_effects", *size) for size in [(25, 4), (25, 9)]]
    ):
        draws = study.run(draw_small, 500, design=design, n=n, t=t)
        row = {"design": design.replace("_", " "), "N": n, "T": t}
        for name in parameters_of(draws):
            row[f"bias {name}"] = decimals(draws[f"error {name}"].mean(), 3)
            row[f"% {name}"] = percent(draws[f"covers {name}"])
        rows.append(row)
    study.report("small_panels", rows)


if __name__ == "__main__":
    Study(__doc__, [estimator, gaps, white, small])
