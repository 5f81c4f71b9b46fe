"""The bare call in models that are written another way, or that need more than a covariance."""

from contextlib import suppress

import numpy as np
from maps import errors_of, frame, map_of, multiplier, parameters_of
from monte_carlo import Study, covers, decimals, percent, rejects

import spatialpanel as sp

RHO, EFFECTS = 0.3, ("direct", "indirect", "total")


def dynamic_panel(rng, name, t, gammas=(0.5,), slope=1.0, rho=RHO, field=0.0):
    """A process that began 40 periods earlier. z has no effect, and ``field`` smooths it and e."""
    w, n = map_of(name)[0], len(map_of(name)[1])
    x, z, errors = rng.standard_normal((3, n, 40 + len(gammas) + t))
    z, errors = (multiplier(name, field) @ values for values in (z, errors))
    size = np.abs(rng.standard_normal((n, 1)))
    inputs = slope * x + (0.5 + 0.5 * size) * rng.standard_normal((n, 1)) + errors * (1 - field / 2)
    y = np.zeros(x.shape)
    for s in range(len(gammas), y.shape[1]):
        past = sum(gamma * y[:, s - back] for back, gamma in enumerate(gammas, 1))
        y[:, s] = multiplier(name, rho) @ (past + inputs[:, s])
    columns = {"y": y, "x": x, "z": z, "size": size + 0 * x}
    return frame(**{key: values[:, 40:] for key, values in columns.items()}), w


LAG = {"L.y": 0.5, "rho": RHO, "x": 1}
WRITTEN = {
    "y ~ lag(y) + x": ("SpatialLag", {}, {"lag(y)": 0.5, "rho": RHO}),
    # In differences, rho W y(t) leaves rho W y(t - 1) behind.
    "diff(y) ~ lag(y) + x": ("SpatialLag", {"durbin": "lag(y)"}, {"lag(y)": -0.5, "rho": RHO}),
    "y ~ lag(y) + x, spatial error": ("SpatialError", {}, {"lag(y)": 0.5}),
    "y ~ x, dynamic, random effects": ("SpatialLag", {"dynamic": True, "effects": "random"}, LAG),
    "y ~ x, SpatialQuantile": ("SpatialQuantile", {"scale": "size"}, LAG),
}


def draw_lags(rng, design):
    model, options, truth = WRITTEN[design]
    data, w = dynamic_panel(rng, "lattice 10", 5, rho=truth.get("rho", 0))
    model = getattr(sp, model).from_formula(design.partition(",")[0], data, w=w, **options)
    row = {}
    with suppress(ValueError):
        row |= errors_of(model.fit(), truth)
    plain = model.fit(estimator="ml", cov_type="cluster", bias_correction=False)
    return row | errors_of(plain, truth, "plain ")


def draw_dummies(rng, design):
    """Ten regions of ten entities each have their own shock in each of six periods."""
    w, regions = map_of("lattice 10")[0], np.arange(100) // 20 * 2 + np.arange(100) % 10 // 5
    groups = regions if "region" in design else 0 * regions
    x, errors = rng.standard_normal((2, 100, 6))
    inputs = x + rng.standard_normal((100, 1)) + rng.standard_normal((10, 6))[groups] + errors
    keys = {"region": regions[:, None] + 0 * x, "t": np.arange(6) + 0 * x}
    data = frame(y=multiplier("lattice 10", RHO) @ inputs, x=x, **keys)
    model = sp.SpatialLag.from_formula(design, data, w=w)
    plain = model.fit(estimator="ml", cov_type="cluster", bias_correction=False)
    return errors_of(model.fit(), {"rho": RHO}) | errors_of(plain, {"rho": RHO}, "plain ")


def written(study):
    rows, dummies = [], ("y ~ x + C(t)", "y ~ x + C(region):C(t)")
    for design in study.cells([*WRITTEN, *dummies]):
        draws = study.run(draw_dummies if design in dummies else draw_lags, 500, design=design)
        for name in parameters_of(draws):
            row = {"model": design, "parameter": name}
            for label, prefix in (("uncorrected", "plain "), ("default", "")):
                row[f"bias, {label}"] = decimals(draws[f"{prefix}error {name}"].mean(), 3)
                row[f"%, {label}"] = percent(draws[f"{prefix}covers {name}"])
            rows.append(row)
    study.report("written_forms", rows)


def draw_long_run(rng, gammas, t):
    data, w = dynamic_panel(rng, "states", t, gammas, slope=0.5)
    steady = 0.5 * np.linalg.inv((1 - sum(gammas)) * np.eye(48) - RHO * w.sparse.toarray())
    direct, total = np.trace(steady) / 48, steady.sum() / 48
    try:
        model = sp.SpatialLag.from_formula("y ~ x", data, w=w, dynamic=True, lags=len(gammas))
        table = model.fit().impacts("long").loc["x"]
    except ValueError:  # the fitted process is not stable
        return dict.fromkeys([*EFFECTS, "no upper end"], np.nan)
    covered = covers(table["lower"], np.array([direct, total - direct, total]), table["upper"])
    return {**covered, "no upper end": np.isinf(table.loc["total", "upper"])}


def long_run(study):
    rows = []
    for gammas, t in study.cells([((0.6,), 15), ((0.4,), 6), ((0.4, 0.15), 15)]):
        draws = study.run(draw_long_run, 500, gammas=gammas, t=t)
        design = {"lags of y": ", ".join(map(str, gammas)), "T": t}
        rows.append(design | {f"% {name}": percent(draws[name]) for name in draws})
    study.report("long_run", rows)


MOMENTS = {
    "difference GMM": {"estimator": sp.GMM()},
    "system GMM": {"estimator": sp.GMM(system=True)},
    "instruments, steps=2": {"estimator": "iv", "steps": 2},
}


def draw_moments(rng, design, field):
    data, w = dynamic_panel(rng, "lattice 12", 7, (0.4,), rho=0.2, field=field)
    model = sp.SpatialLag.from_formula("y ~ x + z", data, w=w, dynamic=True)
    fits = {name: model.fit(**MOMENTS[design], cov_type=name) for name in ("cluster", None)}
    found = errors_of(fits[None], {"L.y": 0.4, "rho": 0.2, "x": 1})
    return {
        **{f"% rejects z, {name or 'default'}": rejects(fits[name].pvalues["z"]) for name in fits},
        **{f"% {name}": found[f"covers {name}"] for name in ("L.y", "rho", "x")},
    }


def moments(study):
    rows = []
    for design, field in study.cells((design, field) for design in MOMENTS for field in (0.8, 0)):
        draws = study.run(draw_moments, 500, design=design, field=field)
        labels = {"estimator": design, "correlation": field}
        rows.append(labels | {name: percent(draws[name]) for name in draws})
    study.report("moments_spatial", rows)


def draw_bootstrap(rng, field):
    """x has no effect. It and the errors are AR(0.8), and ``field`` smooths both on the map."""
    x, errors = rng.standard_normal((2, 48, 12))
    for values in (x, errors):
        for s in range(1, 12):
            values[:, s] = 0.8 * values[:, s - 1] + 0.6 * values[:, s]
    x, errors = (multiplier("states", field) @ values for values in (x, errors))
    z = rng.standard_normal(x.shape)
    y = multiplier("states", RHO) @ (2 * z + rng.standard_normal((48, 1)) + errors)
    res = sp.SpatialLag.from_formula("y ~ x + z", frame(y=y, x=x, z=z), w=map_of("states")[0]).fit()
    row = {}
    for method in (None, "residual"):
        drawn = res.bootstrap(79, method, rng=rng, progress=False)
        row[f"{method or 'default'}, test"] = rejects(drawn.pvalues["x"])
        row[f"{method or 'default'}, interval"] = 1 - errors_of(drawn, {"x": 0})["covers x"]
    return row


def bootstrap(study):
    rows = []
    for field in study.cells([0, 0.7]):
        draws = study.run(draw_bootstrap, 500, field=field)
        rows.append({"correlation": field} | {name: percent(draws[name]) for name in draws})
    study.report("bootstrap_dependent", rows)


if __name__ == "__main__":
    Study(__doc__, [written, long_run, moments, bootstrap])
