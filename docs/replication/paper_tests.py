"""The size and the power of the tests that come before a fit, and of those that choose a model."""

import numpy as np
import pandas as pd
from monte_carlo import Study, percent

import spatialpanel as sp

KEYS = {"entity": "entity", "time": "time"}
POINTS = np.random.default_rng(0).random((120, 2))
MAPS = {
    "states": sp.Weights(sp.datasets.munnell()[1].sparse),
    "lattice": sp.Weights(sp.Weights.lattice(5, 5).sparse),
    "nearest": sp.Weights(sp.Weights.from_coordinates(POINTS, k=4).sparse),
}


def long(**columns):
    index = pd.MultiIndex.from_product(map(range, columns["y"].shape), names=list(KEYS))
    return pd.DataFrame({name: v.ravel() for name, v in columns.items()}, index).reset_index()


def noise(rng, kind, shape):
    if kind == "skewed":
        return (rng.chisquare(3, shape) - 3) / np.sqrt(6)
    return rng.standard_normal(shape)


def spread(w, rho, values):
    return np.linalg.solve(np.eye(len(values)) - rho * w.sparse.toarray(), values)


def draw_moran(rng, where, errors, rho):
    w = MAPS[where]
    data = long(y=spread(w, rho, noise(rng, errors, (len(w.ids), 1))))
    columns = {"entity": data.entity, "time": data.time, "reps": 199, "rng": rng}
    return {
        method: sp.moran(data.y, w=w, **columns, method=method)["pvalue"].iloc[0]
        for method in ("randomization", "normal", "permutation")
    }


def moran(study):
    rows = []
    for where, errors in study.cells(
        [("states", "normal"), ("lattice", "skewed"), ("nearest", "skewed")]
    ):
        null = study.run(draw_moran, 1000, where=where, errors=errors, rho=0.0)
        other = study.run(draw_moran, 200, where=where, errors=errors, rho=0.4)
        rates = {f"% {name}": both(null[name], other[name]) for name in null}
        rows.append({"weights": where, "values": errors, **rates})
    study.report("moran", rows)


def both(null, other):
    """The size, and the power in brackets."""
    return f"{percent(null <= 0.05)} ({percent(other <= 0.05)})"


# The weights, T, the lags and the trend of the test, and what the shocks have in them.
SERIES = {
    "independent": ("states", 30, 1, "c", {}),
    "independent, short": ("lattice", 15, 2, "c", {}),
    "common factor": ("states", 30, 0, "c", {"factor": 1.0}),
    "spatial, 0.8": ("states", 30, 0, "c", {"rho": 0.8}),
    "both, serial, trend": ("states", 30, 1, "ct", {"factor": 1.0, "rho": 0.5, "phi": 0.4}),
    "both, skewed, late starts": ("lattice", 20, 0, "c", {"factor": 1.0, "rho": 0.5, "late": 5}),
}


def draw_roots(rng, design, root):
    where, t, lags, trend, has = SERIES[design]
    w, burn_in = MAPS[where], 30
    n = len(w.ids)
    kind = "skewed" if "late" in has else "normal"
    shocks = spread(w, has.get("rho", 0), noise(rng, kind, (n, burn_in + t)))
    shocks += has.get("factor", 0) * rng.uniform(0, 2, (n, 1)) * rng.standard_normal(burn_in + t)
    y = np.zeros(shocks.shape)
    for s in range(1, burn_in + t):
        shocks[:, s] += has.get("phi", 0) * shocks[:, s - 1]
        y[:, s] = root * y[:, s - 1] + shocks[:, s]
    data = long(y=y[:, burn_in:] + (trend == "ct") * rng.uniform(0, 1, (n, 1)) * np.arange(t))
    data = data[data.time >= has.get("late", 0) * (data.entity % 3 == 0)].set_index(list(KEYS))
    table = sp.unit_root_test(data.y, lags=lags, trend=trend, method=["w-tbar", "z-tbar", "cips"])
    return table["pvalue"].droplevel(0).to_dict()


def unit_roots(study):
    rows = []
    for design in study.cells(SERIES):
        where, t, lags, *_ = SERIES[design]
        null = study.run(draw_roots, 500, design=design, root=1.0)
        other = study.run(draw_roots, 200, design=design, root=0.8)
        rates = {f"% {name}": both(null[name], other[name]) for name in null}
        rows.append({"shocks": design, "N": len(MAPS[where].ids), "T": t, "lags": lags, **rates})
    study.report("unit_roots", rows)


# The weights, T, the errors, the effects and the spatial parameter.
PANELS = {
    "A": ("states", 10, "normal", "twoway", 0.4),
    "B": ("nearest", 4, "skewed", "fixed", 0.6),
    "C": ("lattice", 25, "skewed", "twoway", -0.3),
}


def panel(rng, design, model="lag", entity=1.0, time=1.0, sorting=0.0, durbin=0.0, gamma=0.0):
    """y on x and z, where x has a level for each entity and is correlated between neighbours."""
    where, t, errors, effects, rho = PANELS[design]
    w = MAPS[where]
    n, burn_in = len(w.ids), 20 * bool(gamma)
    level, own = rng.standard_normal((2, n, 1))
    x, z = rng.standard_normal((2, n, burn_in + t))
    x = spread(w, 0.3, x) + level
    mean = x - 0.5 * z + durbin * (w.sparse @ x) + sorting * level
    mean += time * (effects == "twoway") * rng.standard_normal(burn_in + t)
    shocks = entity * own + noise(rng, errors, x.shape)
    y = spread(w, rho, mean + shocks) if model == "lag" else mean + spread(w, rho, shocks)
    for s in range(1, (burn_in + t) * bool(gamma)):
        y[:, s] += spread(w, rho, gamma * y[:, s - 1])
    data = long(**{name: v[:, burn_in:] for name, v in {"y": y, "x": x, "z": z}.items()})
    return data, {"w": w, **KEYS}, effects


def draw_choice(rng, design, truth):
    data, options, effects = panel(rng, design, **TRUTHS[truth])
    return sp.specification_tests("y ~ x + z", data, **options, effects=effects)["pvalue"].to_dict()


TRUTHS = {
    "lag": {"entity": 0.0, "time": 0.0},
    "error": {"model": "error"},
    "none": {"durbin": -0.2, "entity": 0.2, "sorting": 0.2, "time": 0.15},
}
NULLS = {
    "LR Durbin vs lag": "lag",
    "Wald Durbin vs lag": "lag",
    "LR Durbin vs error": "error",
    "Wald Durbin vs error": "error",
    "Hausman": "error",
    "LR entity effects": "lag",
    "LR time effects": "lag",
}


def draw_dynamic(rng, design):
    data, options, _ = panel(rng, design, entity=0.0, time=0.0, gamma=0.3)

    def fit(effects):
        model = sp.SpatialLag.from_formula(
            "y ~ x + z", data, **options, effects=effects, dynamic=True
        )
        return model.fit()

    fixed = fit("fixed")
    return {
        "LR entity effects, dynamic": fixed.compare_lr_test(fit("pooled")).pvalue,
        "LR time effects, dynamic": fit("twoway").compare_lr_test(fixed).pvalue,
    }


def model_choice(study):
    rows = {}
    for design in study.cells(PANELS):
        runs = {
            truth: study.run(
                draw_choice, 200 if truth == "none" else 500, design=design, truth=truth
            )
            for truth in TRUTHS
            if truth != "none" or design == "A"
        }
        for test, truth in NULLS.items():
            rows.setdefault(test, {})[f"% size, {design}"] = percent(runs[truth][test] <= 0.05)
            if design == "A":
                power = percent(runs["none"][test] <= 0.05)
                rows[test] = {"% power, A": power, **rows[test]}
        dynamic = {} if design == "C" else study.run(draw_dynamic, 500, design=design)
        for test, pvalues in dynamic.items():
            rows.setdefault(test, {})[f"% size, {design}"] = percent(pvalues <= 0.05)
    study.report("model_choice", [{"test": test, **row} for test, row in rows.items()])


if __name__ == "__main__":
    Study(__doc__, [moran, unit_roots, model_choice])
