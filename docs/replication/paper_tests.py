"""The size and the power of the tests that come before a fit, and of those that choose a model."""

import numpy as np
import pandas as pd
from monte_carlo import Study, percent, rejects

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
    return f"{percent(rejects(null))} ({percent(rejects(other))})"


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
        null = study.run(draw_roots, 2_000, design=design, root=1.0)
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
    """A function that fits a new panel. x has a level for each entity, and spreads in space."""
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
    data = data.assign(const=1.0)

    def fit(effects, model=sp.SpatialLag, **options):
        keys = {key: data[key] for key in KEYS}
        exog = data[["const", "x", "z"]]
        built = model(data.y, exog, w=w, **keys, effects=effects, **options)
        return built.fit(estimator="ml", cov_type="sandwich")

    return fit, effects


def lag_and_effects(rng, design, **truth):
    """These and the next are the rows of ``specification_tests``, each under its own null."""
    fit, effects = panel(rng, design, **({"entity": 0.0, "time": 0.0} | truth))
    durbin = {kind: fit(kind, durbin=True) for kind in ("twoway", "fixed")}
    without_entities = fit("time" if effects == "twoway" else "pooled", durbin=True)
    return {
        "LR Durbin vs lag": durbin[effects].compare_lr_test(fit(effects)).pvalue,
        "Wald Durbin vs lag": float(durbin[effects].wald_test("W.x = 0, W.z = 0").pvalue),
        "LR entity effects": durbin[effects].compare_lr_test(without_entities).pvalue,
        "LR time effects": durbin["twoway"].compare_lr_test(durbin["fixed"]).pvalue,
    }


def error_and_hausman(rng, design, **truth):
    fit, effects = panel(rng, design, "error", **truth)
    durbin, common_factor = fit(effects, durbin=True), "W.x + rho * x = 0, W.z + rho * z = 0"
    return {
        "LR Durbin vs error": durbin.compare_lr_test(fit(effects, sp.SpatialError)).pvalue,
        "Wald Durbin vs error": float(durbin.wald_test(common_factor).pvalue),
        "Hausman": sp.hausman(durbin, fit("random", durbin=True)).pvalue,
    }


def dynamic_effects(rng, design):
    fit, _ = panel(rng, design, entity=0.0, time=0.0, gamma=0.3)
    pooled, fixed, twoway = (fit(kind, dynamic=True) for kind in ("pooled", "fixed", "twoway"))
    row = {"LR time effects, dynamic": twoway.compare_lr_test(fixed).pvalue}
    if design == "B":  # the shortest panel, where the lag's bias is greatest
        row["LR entity effects, dynamic"] = fixed.compare_lr_test(pooled).pvalue
    return row


DEPARTURES = {
    lag_and_effects: {"durbin": -0.2, "entity": 0.25, "time": 0.15},
    error_and_hausman: {"durbin": -0.2, "sorting": 0.5},
    dynamic_effects: None,
}


def model_choice(study):
    rows = {}
    for draw, departure in DEPARTURES.items():
        runs = {f"% size, {k}": study.run(draw, 500, design=k) for k in study.cells(PANELS)}
        if departure:
            runs["% power, A"] = study.run(draw, 200, design="A", **departure)
        for column, draws in runs.items():
            for test, pvalues in draws.items():
                rows.setdefault(test, {"test": test})[column] = percent(rejects(pvalues))
    study.report("model_choice", list(rows.values()))


if __name__ == "__main__":
    Study(__doc__, [moran, unit_roots, model_choice])
