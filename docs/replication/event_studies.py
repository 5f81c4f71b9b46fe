"""Event studies on simulated panels, and placebo policies on real outcomes."""

from functools import cache

import numpy as np
import pandas as pd
from maps import frame, map_of
from monte_carlo import QML, Study, covers, percent, rejects
from placebos import label, model_of, probed, real, with_mean_and_worst
from real_panels import FOLDER, TUNED, panel_of, policy

import spatialpanel as sp
from spatialpanel.postestimation.impacts.event_study import event_table, pretrends_test

NEVER = 99
# The first is the design on which the methods were chosen. "starts" are dealt out in turn, unless
# the design has "sizes". Those with "clustered" adopt along a smooth pattern on the map.
MAIN = {"map": "provinces", "t": 14, "starts": (3, 6, 9, 12, NEVER), "rho": 0.3, "ar": 0.5}
DESIGNS = {
    "103 provinces, four cohorts": MAIN,
    "30 entities, eight cohorts": {
        **{"map": "towns 30", "t": 12, "starts": (*range(3, 11), NEVER), "rho": 0.4, "ar": 0.6},
        "sizes": (1, 2, 3, 1, 4, 2, 1, 4, 12),
    },
    "the same, unequal variances": {
        **{"map": "towns 30", "t": 12, "starts": (*range(3, 11), NEVER), "rho": 0.4, "ar": 0.6},
        **{"sizes": (1, 2, 3, 1, 4, 2, 1, 4, 12), "spread": 0.5},
    },
    "one treated state": {
        **MAIN,
        "map": "states",
        "starts": (8, NEVER),
        "sizes": (1, 47),
        "ar": 0.8,
    },
    "states, all treated in the end": {**MAIN, "map": "states", "t": 10, "starts": (2, 4, 5, 8)},
    "lattice, clustered, gaps": {
        **{"map": "lattice 8", "t": 8, "starts": (0, 3, 4, 6, NEVER), "rho": 0.6, "ar": 1.0},
        **{"sizes": (6, 10, 2, 14, 32), "clustered": True, "gaps": 0.03},
    },
    "dynamic": {
        **MAIN,
        "map": "lattice 7",
        "t": 16,
        "starts": (6, 9, 12, NEVER),
        "ar": 0,
        "gamma": 0.4,
    },
}


@cache
def weights(name):
    if name == "provinces":
        own = panel_of("unemp_it").w if FOLDER else map_of("towns 103")[0]
        return sp.Weights(own.sparse)
    return map_of(name)[0]


def staggered(rng, design, trend=0.0):
    """The effect is 0.3 for each period since the start, and its Durbin coefficient 0.4 of that.

    It returns the panel, and each treated row's true direct and total effect (2, N, T).
    """
    own = DESIGNS[design]
    w, t, gamma = weights(own["map"]).sparse.toarray(), own["t"], own.get("gamma", 0)
    n, spread = len(w), np.linalg.inv(np.eye(len(w)) - own["rho"] * w)
    starts = (
        np.repeat(own["starts"], own["sizes"]) if "sizes" in own else np.resize(own["starts"], n)
    )
    order = spread @ spread @ rng.standard_normal(n) if own.get("clustered") else rng.random(n)
    starts = starts[order.argsort().argsort(), None]
    age = np.arange(t) - starts
    effect = 0.3 * (age + 1) * (age >= 0)
    errors, x = rng.standard_normal((2, n, t))
    errors[:, 0] /= (1 - min(own["ar"], 0.9) ** 2) ** 0.5
    for s in range(1, t):
        errors[:, s] += own["ar"] * errors[:, s - 1]
    errors *= np.exp(own.get("spread", 0) * rng.standard_normal((n, 1)))
    inputs = effect + 0.4 * w @ effect + x + errors + trend * age * (starts < NEVER)
    inputs += rng.standard_normal((n, 1)) + rng.standard_normal(t)
    y, truth, impact = np.zeros((n, t)), np.zeros((2, n, t)), spread @ (np.eye(n) + 0.4 * w)
    for s in range(t):
        y[:, s] = spread @ (inputs[:, s] + gamma * y[:, s - 1])
        truth[:, :, s:] += (
            np.array([impact.diagonal(), impact.sum(axis=0)])[:, :, None] * effect[:, : t - s]
        )
        impact = gamma * spread @ impact
    data = frame(
        y=y, x=x, d=1 * (age >= 0), age=age, direct=truth[0], total=truth[1], start=starts + 0 * age
    )
    return data[rng.random(n * t) >= own.get("gaps", 0)], weights(own["map"])


def fitted(data, w, design, term, **how):
    dynamic = "gamma" in DESIGNS[design]
    model = sp.SpatialLag.from_formula(
        f"y ~ x + {term}", data, w=w, effects="twoway", durbin=True, dynamic=dynamic
    )
    return model.fit(**QML | {"cov_type": "cluster", **how})


def quick(res, by, **options):
    """``event_study``, without the checks behind its warning, which would double the time."""
    return event_table(res._state, by, **options)[0]


def holds(table, truth):
    return covers(table["lower"], truth, table["upper"])


def draw(rng, design):
    data, w = staggered(rng, design)
    res = fitted(data, w, design, "event(d)")
    # The rows whose effects are identified: those with a past, and with controls in their period.
    times = data.index.get_level_values(1)
    rows = data[(data["d"] == 1) & (data["start"] > 0) & (times < data["start"].max())]
    table, row = quick(res, "all"), {}
    for effect in ("direct", "total"):
        truth = rows[effect].mean()
        row |= {f"truth {effect}": truth, f"error {effect}": table.loc[effect, "coef"] - truth}
        row[f"% {effect}"] = holds(table.loc[effect], truth)
    band = quick(res, "event", band="simultaneous").xs("total", level="effect")
    row["% band"] = holds(band, rows.groupby("age")["total"].mean().reindex(band.index)).min()
    cohorts = quick(res, "cohort").xs("direct", level="effect")
    least = (
        rows.groupby("start")
        .apply(lambda own: len(own.index.unique(0)), include_groups=False)
        .idxmin()
    )
    row["% least cohort"] = holds(
        cohorts.loc[least], rows.loc[rows["start"] == least, "direct"].mean()
    )
    limits = res.conf_int().loc["rho"]
    return row | {"% rho": limits[0] < DESIGNS[design]["rho"] < limits[1]}


def coverage(study):
    rows = []
    for design in study.cells(DESIGNS):
        draws = study.run(draw, 500, design=design).astype(float)
        row = {"design": design}
        for effect in ("direct", "total"):
            row[f"% bias, {effect}"] = percent(
                draws[f"error {effect}"] / draws[f"truth {effect}"].mean()
            )
        rows.append(row | {name: percent(draws[name]) for name in draws.filter(regex="^%")})
    study.report("event_coverage", rows)


def draw_pretrends(rng, design, trend):
    res = fitted(*staggered(rng, design, trend), design, "event(d, leads=True)")
    return {
        effect: rejects(pretrends_test(res._state, effect, None).pvalue)
        for effect in ("direct", "total")
    }


def pretrends(study):
    """The treated entities drift from the others by ``trend`` in each period, from the first on."""
    names, rows = list(DESIGNS), []
    cells = [(names[0], 0), (names[0], 0.1), (names[0], 0.2), *((name, 0) for name in names[1:4:2])]
    for design, trend in study.cells(cells):
        draws = study.run(draw_pretrends, 500, design=design, trend=trend)
        rows.append({"design": design, "trend": trend, **draws.add_prefix("% ").apply(percent)})
    study.report("event_pretrends", rows)


def draw_dummy(rng, design, grows):
    data, w = staggered(rng, design)
    if not grows:  # the same effect in all treated rows
        change = data["d"] * (1 - 0.3 * (data["age"] + 1))
        change = change.to_numpy().reshape(len(w.ids), -1)
        links = w.sparse.toarray()
        spread = np.linalg.inv(np.eye(len(links)) - DESIGNS[design]["rho"] * links)
        data = data.assign(y=data["y"] + (spread @ (change + 0.4 * links @ change)).ravel())
    res = fitted(data, w, design, "d")
    return {"flagged": res.check_assumptions().loc["staggered treatment", "flagged"]}


def flags(study):
    rows = []
    for design in study.cells(list(DESIGNS)[:2]):
        found = {
            name: percent(study.run(draw_dummy, 500, design=design, grows=grows)["flagged"])
            for name, grows in (("% flagged, one effect", False), ("% flagged, growing", True))
        }
        rows.append({"design": design, **found})
    study.report("event_flags", rows)


@probed
def draw_event(rng, panel, outcome):
    own = panel_of(panel)
    data = own.data.assign(d=policy(rng, own).ravel())
    model = sp.SpatialLag.from_formula(
        f"{outcome} ~ event(d)", data, w=own.w, effects="twoway", durbin=True
    )
    table = model.fit(cov_type="spatial", estimator="ml").event_study("all")
    return {f"event, {name}": rejects(table.loc[name, "pvalue"]) for name in ("direct", "total")}


@probed
def draw_placebo(rng, panel, outcome, method):
    """With 19 placebos, an exact test at 5% rejects if the fit's own impact is the most extreme."""
    res = model_of(rng, panel, outcome, "policy").fit(**QML)
    # The first placebo that is more extreme settles it, so they are drawn a few at a time.
    tests = (res.placebo("x", reps, rng, method=method, progress=False) for reps in (2, 4, 13))
    return {method: all(test.pvalue * (1 + len(test.draws)) < 1.5 for test in tests)}


def policies(study):
    rows = []
    for panel, outcome in study.cells(real(TUNED)):
        draws = [study.run(draw_event, 200, panel=panel, outcome=outcome)]
        draws += [
            study.run(draw_placebo, 200, panel=panel, outcome=outcome, method="spatial").add_prefix(
                "placebo, "
            )
        ]
        rows.append(({"outcome": f"{panel}, {label(outcome)}"}, pd.concat(draws, axis=1)))
    study.report("event_placebos", with_mean_and_worst(rows))


if __name__ == "__main__":
    Study(__doc__, [coverage, pretrends, flags, policies])
