"""Absorbed effects, observation weights, the wild bootstrap and differences between groups."""

from itertools import product

import numpy as np
from monte_carlo import Study, covers, decimals, percent, rejects
from placebos import REGRESSORS, label, probed, real, with_mean_and_worst
from real_panels import FOLDER, frame_of

import spatialpanel as sp

RHO, SLOPE, LAGGED = 0.4, 1.0, 0.5
DESIGNS = {
    "region by year": {"absorb": "region:time"},
    "unit trends": {"trends": "entity"},
    "population weights": {"weights": "pop"},
}
OUTCOMES = [
    ("produc", "np.log(gsp)"),
    ("cigar", "np.log(sales)"),
    ("unemp_it", "unrate"),
    ("produc", "unemp"),
]


def simulated(rng, name, n_periods, design):
    """A Durbin model on a real map, whose errors have equal variances."""
    panel, data = frame_of(name)
    data = data[data.index.codes[1] < n_periods]
    shape, w = (panel.shape[0], n_periods), panel.w.sparse.toarray()
    effects = rng.standard_normal((shape[0], 1)) + rng.standard_normal(n_periods)
    if design == "region by year":
        effects = effects + rng.standard_normal(shape)[data["region"].to_numpy()[::n_periods]]
    if design == "unit trends":
        effects = effects + panel.fields(rng, 1) * np.arange(n_periods) / 3
    x = rng.standard_normal(shape) + effects / 2
    inputs = SLOPE * x + LAGGED * w @ x + effects + rng.standard_normal(shape)
    spread = np.linalg.inv(np.eye(len(w)) - RHO * w)
    data = data.assign(x=x.ravel(), y=(spread @ inputs).ravel())
    return data, panel.w, spread @ (SLOPE * np.eye(len(w)) + LAGGED * w)


def draw(rng, name, design):
    data, w, impacts = simulated(rng, name, 10, design)
    res = sp.SpatialLag.from_formula("y ~ x", data, w=w, durbin=True, **DESIGNS[design]).fit()
    shares = data["pop"].groupby("entity").sum().to_numpy() ** ("weights" in design)
    direct, total = (
        np.average(one, weights=shares) for one in (impacts.diagonal(), impacts.sum(axis=1))
    )
    table, (low, high) = res.impacts().loc["x"], res.conf_int().loc["rho"]
    found = covers(table["lower"], np.array([direct, total - direct, total]), table["upper"])
    return {"bias": res.params["rho"] - RHO, "rho": covers(low, RHO, high), **found}


def coverage(study):
    rows = []
    for name, design in study.cells(product(["produc", *["unemp_it"] * bool(FOLDER)], DESIGNS)):
        draws = study.run(draw, 500, name=name, design=design)
        shares = {f"% {key}": percent(draws[key]) for key in draws if key != "bias"}
        rows.append(
            {"map": name, "design": design, "bias of rho": decimals(draws["bias"].mean()), **shares}
        )
    study.report("absorbed_coverage", rows)


@probed
def draw_placebo(rng, name, outcome):
    panel, data = frame_of(name)
    regressor = REGRESSORS[rng.choice(["trend", "policy"])]
    data, found = data.assign(x=regressor(rng, panel).ravel()), {}
    for design, options in DESIGNS.items():
        try:
            model = sp.SpatialLag.from_formula(
                f"{outcome} ~ x", data, w=panel.w, durbin=True, **options
            )
            pvalues = model.fit().impacts().loc["x", "pvalue"]
        except ValueError:
            pvalues = {"direct": np.nan, "total": np.nan}
        found |= {f"{design}, {key}": rejects(pvalues[key]) for key in ("direct", "total")}
    return found


def on_real_outcomes(study, draw):
    cells = [
        (
            {"outcome": f"{name}, {label(outcome)}"},
            study.run(draw, 500, name=name, outcome=outcome),
        )
        for name, outcome in study.cells(real(OUTCOMES))
    ]
    return with_mean_and_worst(cells)


def placebos(study):
    study.report("absorbed_placebos", on_real_outcomes(study, draw_placebo))


def draw_clustered(rng, name, outcome):
    """Without a map the errors are clustered, so this regressor is independent between entities."""
    panel, data = frame_of(name)
    data = data.assign(x=rng.standard_normal(panel.shape).cumsum(axis=1).ravel())
    fits = {
        key: sp.PanelRegression.from_formula(f"{outcome} ~ x", data, **options).fit()
        for key, options in DESIGNS.items()
    }
    return {key: rejects(res.pvalues["x"]) for key, res in fits.items()}


def clustered(study):
    study.report("absorbed_clustered", on_real_outcomes(study, draw_clustered))


def draw_wild(rng, count):
    """Clusters are bands of a lattice, the largest four times the smallest, and share shocks."""
    w, n_periods = sp.Weights.lattice(12, 10), 6
    ends = np.cumsum(np.geomspace(1, 4, count))
    groups = np.searchsorted(ends / ends[-1], (np.arange(120) + 0.5) / 120)
    x, errors = (
        (
            rng.standard_normal((count, n_periods))[groups] + rng.standard_normal((120, n_periods))
        ).cumsum(axis=1)
        for _ in range(2)
    )
    own = rng.standard_normal((120, n_periods)).cumsum(axis=1)
    lagged = np.linalg.solve(np.eye(120) - RHO * w.sparse.toarray(), x + own)
    entity, time = np.divmod(np.arange(x.size), n_periods)
    keys = {"entity": entity, "time": time}
    how, found = {"cov_type": "cluster", "cov_kwds": {"groups": groups[entity]}}, {}
    plain = sp.PanelRegression((x + errors).ravel(), x.ravel(), **keys).fit(**how)
    spatial = sp.SpatialLag(lagged.ravel(), x.ravel(), w=w, **keys).fit(**how)
    for name, res, null in (
        ("slope", plain, "x1 = 1"),
        ("slope beside rho", spatial, "x1 = 1"),
        ("rho", spatial, f"rho = {RHO}"),
    ):
        found[f"{name}, t"] = rejects(float(res.t_test(null).pvalue))
        found[f"{name}, wild"] = rejects(res.wild_test(null, 399, rng).pvalue)
    return found


def wild(study):
    draws = {count: study.run(draw_wild, 500, count=count) for count in study.cells([8, 10, 12])}
    study.report(
        "wild",
        [{"clusters": k, **{key: percent(one[key]) for key in one}} for k, one in draws.items()],
    )


def draw_groups(rng, name, outcome):
    panel, data = frame_of(name)
    data = data.assign(
        x=REGRESSORS["slopes" if rng.random() < 0.5 else "trend"](rng, panel).ravel()
    )
    res = sp.PanelRegression.from_formula(f"{outcome} ~ x", data, w=panel.w).fit()
    field, (entities, periods) = panel.fields(rng, 1, 0.99)[:, 0], data.index.codes
    splits = {
        "two parts of the map": field[entities] > np.median(field),
        "early and late": periods > periods.max() / 2,
    }
    return {
        key: rejects(res.by_group(split).test_difference("x").pvalue)
        for key, split in splits.items()
    }


def groups(study):
    cells = [
        (
            {"outcome": f"{name}, {label(outcome)}"},
            study.run(draw_groups, 500, name=name, outcome=outcome),
        )
        for name, outcome in study.cells(real(OUTCOMES[:3]))
    ]
    study.report("group_differences", with_mean_and_worst(cells))


if __name__ == "__main__":
    Study(__doc__, [coverage, placebos, clustered, wild, groups])
