"""A rho, slopes and a variance for each entity: coverage, and the test of equality."""

from functools import cache

import numpy as np
from counts import lasting
from maps import frame
from monte_carlo import Study, covers, decimals, percent, rejects
from real_panels import FOLDER, panel_of

import spatialpanel as sp

MEANS = {"rho": 0.4, "x": 1.0, "L.y": 0.2, "sigma2": 1.0}
REACH = {"rho": 0.4, "x": 0.5, "L.y": 0.15, "sigma2": 0.5}  # each is uniform, so far to either side
# The map, the options, and what else the design has.
DESIGNS = {
    "entity effects": ("produc", {"effects": "fixed"}, ""),
    "two-way": ("produc", {}, "shocks"),
    "two-way, serial, skewed": ("unemp_it", {}, "shocks serial skewed"),
    "a factor": ("produc", {"factors": 1}, "shocks factor"),
    "dynamic": ("produc", {"dynamic": True}, "shocks"),
}


@cache
def map_of(name):
    return panel_of(name if FOLDER else "produc").w.sparse.toarray()


@cache
def mean_impacts(name):
    """Their expected values over the entities' parameters."""
    w = map_of(name)
    rhos = MEANS["rho"] + REACH["rho"] * np.random.default_rng(0).uniform(-1, 1, (500, len(w), 1))
    matrix = MEANS["x"] * np.linalg.inv(np.eye(len(w)) - rhos * w).mean(axis=0)
    return np.array([matrix.trace(), matrix.sum() - matrix.trace(), matrix.sum()]) / len(w)


def fitted(rng, design, periods, spread=1.0):
    """``spread`` scales the entities' differences, except in their variances."""
    name, options, traits = DESIGNS[design]
    w = map_of(name)
    shape, spare = (len(w), periods + 30), 30 - ("dynamic" in options)
    own = {
        key: mean + REACH[key] * rng.uniform(-1, 1, len(w)) * (spread or key == "sigma2")
        for key, mean in MEANS.items()
    }
    own["L.y"] *= "dynamic" in options
    errors = (
        (rng.chisquare(4, shape) - 4) / 8**0.5 if "skewed" in traits else rng.normal(size=shape)
    )
    x, errors = (
        lasting(one, 0.3 * ("serial" in traits)) for one in (rng.normal(size=shape), errors)
    )
    factor = rng.normal(1, 1, (len(w), 1)) * rng.normal(size=shape[1]) * ("factor" in traits)
    x += factor / 2
    shocks = (
        rng.normal(size=(len(w), 1)) + rng.normal(size=shape[1]) * ("shocks" in traits) + factor
    )
    inverse = np.linalg.inv(np.eye(len(w)) - own["rho"][:, None] * w)
    y = inverse @ (own["x"][:, None] * x + shocks + own["sigma2"][:, None] ** 0.5 * errors)
    for t in range(1, shape[1]):
        y[:, t] += inverse @ (own["L.y"] * y[:, t - 1])
    data = frame(y=y[:, spare:], x=x[:, spare:])
    res = sp.SpatialLag.from_formula("y ~ x", data, w=w, heterogeneous=True, **options).fit()
    return res, own, inverse * own["x"]


def draw(rng, design, periods):
    res, own, matrix = fitted(rng, design, periods)
    limits, table, row = res.conf_int(), res.entity_params(), {"converged": res.converged}
    row["bias"] = res.params["rho"] - own["rho"].mean()
    for key in res.params.index:
        row[f"mean {key}"] = covers(limits.loc[key, 0], MEANS[key], limits.loc[key, 1])
        found = covers(table.loc[key, "lower"], own[key], table.loc[key, "upper"])
        row[f"own {key}"] = found.fillna(0).mean()  # an entity on an edge counts as a miss
    direct, total = matrix.diagonal(), matrix.sum(axis=1)
    means, each = res.impacts().loc["x"], res.impacts(by="entity").loc["x"]
    truth = mean_impacts(DESIGNS[design][0])
    row["mean impacts"] = covers(means["lower"], truth, means["upper"]).mean()
    truth = np.concatenate([direct, total - direct, matrix.sum(axis=0) - direct])
    return row | {"own impacts": covers(each["lower"], truth, each["upper"]).mean()}


def coverage(study):
    rows = []
    for design, periods in study.cells((one, t) for one in DESIGNS for t in (50, 200)):
        draws = study.run(draw, 500, design=design, periods=periods)
        row = {"design": design, "T": periods, "not converged": (~draws["converged"]).sum()}
        row["bias of rho"], draws = decimals(draws["bias"].mean(), 3), draws[draws["converged"]]
        for kind in ("mean", "own"):
            keys = [key for key in (*MEANS, "impacts") if f"{kind} {key}" in draws]
            row |= {f"% {kind} {key}": percent(draws[f"{kind} {key}"]) for key in keys}
        rows.append(row)
    study.report("heterogeneous_coverage", rows)


def draw_equality(rng, design, spread):
    res = fitted(rng, design, 50, spread)[0]
    try:
        return {"all": res.test_equality().pvalue, "rho": res.test_equality("rho").pvalue}
    except ValueError:
        return {"all": np.nan, "rho": np.nan}


def equality(study):
    rows = []
    for design, spread in study.cells([*((one, 0.0) for one in DESIGNS), ("two-way", 1.0)]):
        draws = study.run(draw_equality, 500, design=design, spread=spread)
        found = {f"% {key}": percent(rejects(one)) for key, one in draws.items()}
        rows.append({"design": design, "null": "false" if spread else "true", **found})
    study.report("heterogeneous_equality", rows)


if __name__ == "__main__":
    Study(__doc__, [coverage, equality])
