"""The coverage of bootstrap intervals, bands, robust covariances, impacts and forecasts."""

from dataclasses import replace

import numpy as np
import pandas as pd
from monte_carlo import QML, Study, coverage, covers, decimals, fit, measure, percent

import spatialpanel as sp

BOOTSTRAP_REPS = 79  # so that the 95% limits are exactly the second draws from each end
MODELS = {
    "SpatialLag": (sp.datasets.simulate_random_effects_lag, (49, 10), "rho", "z1"),
    "MESS": (sp.datasets.simulate_matrix_exponential, (49, 10), "alpha", "z1"),
    "SpatialError": (sp.datasets.simulate_space_time_error, (49, 10), "lambda", "z1"),
    "SpatialQuantile": (sp.datasets.simulate_dynamic_quantile, (100, 50), "rho", "z"),
}


def holds(row, truth):
    return covers(row["lower"], truth, row["upper"])


def draw_bootstrap(rng, model, method):
    simulate, size, *_ = MODELS[model]
    sim = simulate(*size, rng=rng)
    quantile = model == "SpatialQuantile"
    # The bootstrap replaces the quantile model's sandwich, so two score draws will do.
    res = fit(getattr(sp, model), sim, {"cov_kwds": {"reps": 2}} if quantile else None)
    drawn = res.bootstrap(BOOTSTRAP_REPS, method, rng, progress=False)
    row = measure(drawn, sim)
    if quantile:
        row["wqae"] = holds(drawn.scale_coefs().loc["x"], 1)
    return row


def bootstrap(study):
    cells = [(model, "residual") for model in MODELS] + [
        ("SpatialLag", "wild"),
        ("SpatialLag", "entity"),
    ]
    rows = []
    for model, method in study.cells(cells):
        reps = 1000 if model in ("SpatialLag", "MESS") and method == "residual" else 500
        draws = study.run(draw_bootstrap, reps, model=model, method=method)
        spatial, slope = MODELS[model][2:]
        row = {"model": model, "method": method, "draws": len(draws)}
        row["% spatial"], row["% slope"] = (percent(draws[f"covers {n}"]) for n in (spatial, slope))
        others = [name for name in ("phi", "L.y") if f"covers {name}" in draws]
        row["% phi or L.y"] = percent(draws[f"covers {others[0]}"]) if others else ""
        if "wqae" in draws:
            row["% WQAE"] = percent(draws["wqae"])
        else:
            row["% curves"] = percent(draws[["covers x1 curve", "covers x2 curve"]].to_numpy())
        rows.append(row)
    study.report("bootstrap", rows)


def bump(u):
    return 0.5 * u + 2 * np.exp(-((u / 0.35) ** 2) / 2)


def draw_band(rng, design, smoother):
    if design == "time-varying":
        sim = sp.datasets.simulate_time_varying_lag(rng=rng)
    else:
        curves = (bump, np.square) if design == "sharp bump" else None
        sim = sp.datasets.simulate_random_effects_lag(curves=curves, rng=rng)
    res = fit(sp.SpatialLag, sim, effects="fixed", smoother=getattr(sp, smoother)())
    table = res.curves(band="simultaneous")
    row = {}
    for k, (term, curve) in enumerate(sim.curves.items()):
        part = table.loc[term]
        truth = curve(part.index.to_numpy())
        row[k] = covers(part["lower"], truth, part["upper"]).min()
    return row


def bands(study):
    designs = ["sine and parabola", "sharp bump", "time-varying"]
    rows = []
    for design, smoother in study.cells((d, s) for s in ("Spline", "LocalLinear") for d in designs):
        draws = study.run(draw_band, 500, design=design, smoother=smoother)
        row = {"curves": design, "smoother": smoother}
        rows.append(
            {**row, "% first curve": percent(draws[0]), "% second curve": percent(draws[1])}
        )
    study.report("bands", rows)


def persistent(rng, shape, phi=0.6):
    values = rng.standard_normal(shape)
    for t in range(1, shape[1]):
        values[:, t] = phi * values[:, t - 1] + np.sqrt(1 - phi**2) * values[:, t]
    return values


def dependent_panel(rng, model, kind):
    """Regressors and errors that persist over time, and differ in size between entities."""
    side, t = (10, 10) if kind == "cluster" else (7, 50)
    n, w = side**2, sp.Weights.lattice(side, side)
    size = rng.uniform(0.5, 1.5, (n, 1))
    x, z, errors = (size * persistent(rng, (n, t)) for _ in range(3))
    if kind == "driscoll-kraay":
        x, z, errors = (size * persistent(rng, (n, t), 0.3) for _ in range(3))
    u = rng.uniform(-1, 1, (n, 1)) + 0.3 * rng.uniform(-1, 1, (n, t))
    mean = 0.5 * x + (1 + u**2) * z * 0.3 + rng.standard_normal((n, 1))
    inverse = np.linalg.inv(np.eye(n) - 0.4 * w.sparse.toarray())
    y = inverse @ (mean + errors) if model == "SpatialLag" else mean + inverse @ errors
    data = pd.DataFrame({"entity": np.arange(n).repeat(t), "time": np.tile(np.arange(t), n)})
    data = data.assign(y=y.ravel(), x=x.ravel(), z=z.ravel(), u=u.ravel())
    options = {"w": w, "entity": "entity", "time": "time", "varying": "0 + z", "by": "u"}
    truth = {"x": 0.5, "rho": 0.4, "lambda": 0.4}
    return sp.datasets.Simulation(
        data, w, "y ~ x", options, truth, {"z": lambda u: 0.3 * (1 + u**2)}
    )


def draw_robust(rng, model, kind):
    sim = dependent_panel(rng, model, kind)
    row = {}
    for cov_type in ("sandwich", kind):
        res = fit(getattr(sp, model), sim, {"cov_type": cov_type}, smoother=sp.Spline(4))
        found = measure(res, sim, np.linspace(-0.9, 0.9, 7))
        spatial = found.get("covers rho", found.get("covers lambda"))
        row[cov_type] = [spatial, found["covers x"], found["covers z curve"]]
    return row


def robust(study):
    cells = [
        ("SpatialLag", "cluster"),
        ("SpatialError", "cluster"),
        ("SpatialLag", "driscoll-kraay"),
    ]
    rows = []
    for model, kind in study.cells(cells):
        draws = study.run(draw_robust, 1000, model=model, kind=kind)
        for cov_type in draws:
            shares = map(percent, np.array(draws[cov_type].tolist(), float).T)
            size = "100, 10" if kind == "cluster" else "49, 50"
            row = {"model": model, "N, T": size, "cov_type": cov_type}
            rows.append({**row, **dict(zip(["% spatial", "% slope", "% curve"], shares))})
    study.report("robust", rows)


def draw_gaps(rng, model, effects, missing):
    if model == "SpatialLag":
        sim = sp.datasets.simulate_random_effects_lag(49, 8, curves=(np.zeros_like,) * 2, rng=rng)
    else:
        sim = sp.datasets.simulate_space_time_error(49, 8, lam=0.5, phi=0, rng=rng)
        sim.data["y"] -= sum(curve(sim.data["u"]) * sim.data[x] for x, curve in sim.curves.items())
    sim = replace(sim, data=sim.data[rng.random(len(sim.data)) > 0.1])
    options = {"w": sp.Weights(sim.w, ids=range(49)), "entity": "entity", "time": "time"}
    built = getattr(sp, model).from_formula(
        "y ~ z1 + z2", sim.data, effects=effects, missing=missing, **options
    )
    return {name.replace("lambda", "rho"): v for name, v in measure(built.fit(**QML), sim).items()}


def gaps(study):
    rows = []
    for cell in study.cells(
        [
            ("SpatialLag", "fixed", "unobserved"),
            ("SpatialLag", "fixed", "absent"),
            ("SpatialLag", "random", "unobserved"),
            ("SpatialError", "fixed", "unobserved"),
        ]
    ):
        cell = dict(zip(("model", "effects", "missing"), cell))
        draws = study.run(draw_gaps, 500 if rows else 1000, **cell)
        bias = {"bias spatial": decimals(draws["error rho"].mean())}
        rows.append(
            {**cell, **bias, "% spatial": percent(draws["covers rho"]), **coverage(draws, ["z1"])}
        )
    study.report("gaps", rows)


def draw_ahead(rng, model):
    if model == "SpatialLag":
        sim = sp.datasets.simulate_dynamic_lag(49, 23, rng=rng)
    else:
        sim = sp.datasets.simulate_space_time_error(49, 23, rng=rng)
    future = sim.data[sim.data["time"] > 20]
    res = fit(getattr(sp, model), replace(sim, data=sim.data.drop(future.index)))
    table = res.forecast(future.drop(columns="y"), interval="model")
    inside = covers(table["lower"], future["y"], table["upper"])
    row = {
        f"forecast {h - 20} ahead": share
        for h, share in inside.groupby(future["time"]).mean().items()
    }
    if model == "SpatialLag":
        for horizon, gamma in (("short", 0), ("long", 0.4)):
            total = res.impacts(horizon).loc[("x", "total")]
            row[f"total impact, {horizon} run"] = holds(total, 1 / (1 - gamma - 0.3))
    return row


def ahead(study):
    rows = []
    for model in study.cells(["SpatialLag", "SpatialError"]):
        draws = study.run(draw_ahead, 500, model=model)
        rows += [
            {"model": model, "interval": name, "% covered": percent(draws[name])} for name in draws
        ]
    study.report("ahead", rows)


if __name__ == "__main__":
    Study(__doc__, [bands, robust, gaps, ahead, bootstrap])
