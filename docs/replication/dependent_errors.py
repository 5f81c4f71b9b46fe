"""Spatial, Conley and two-way errors on simulated panels, and false alarms of the summary."""

from contextlib import nullcontext

import numpy as np
from maps import frame
from monte_carlo import GRID, Study, covers, fit, measure, percent

import spatialpanel as sp
from spatialpanel import datasets
from spatialpanel.numerics.size_limits import override

PENALISED = {"smoother": sp.PenalizedSpline()}
# Each paper's model and design, with the options that differ from the simulator's.
PAPERS = {
    "random effects lag": (
        sp.SpatialLag,
        datasets.simulate_random_effects_lag,
        (100, 10),
        PENALISED,
    ),
    "time-varying lag": (sp.SpatialLag, datasets.simulate_time_varying_lag, (30, 30), PENALISED),
    "the same by a kernel": (
        *(sp.SpatialLag, datasets.simulate_time_varying_lag, (30, 30)),
        {"smoother": sp.LocalLinear("rot")},
    ),
    "matrix exponential": (sp.MESS, datasets.simulate_matrix_exponential, (100, 10), {}),
    "space-time error": (sp.SpatialError, datasets.simulate_space_time_error, (49, 10), PENALISED),
    "dynamic quantile": (sp.SpatialQuantile, datasets.simulate_dynamic_quantile, (100, 50), {}),
}


def draw_paper(rng, design):
    model, simulate, size, options = PAPERS[design]
    sim = simulate(*size, rng=rng)
    # The quantile design has a unit root, at which traces take 6,000 probes. These are 200.
    with override(probe_entries=10**6) if model is sp.SpatialQuantile else nullcontext():
        res = fit(model, sim, {"cov_type": "spatial"}, **options)
    grid = np.arange(1.0, size[1] + 1) if sim.options.get("by") == "time" else GRID
    row = {key: value for key, value in measure(res, sim, grid).items() if "covers" in key}
    names = [name for name in sim.params if "sigma2" not in name and "scale" not in name]
    picks = np.equal.outer(names, res.params.index.to_numpy(str))
    row["joint"] = (  # an estimate on its edge has no error, and counts as a miss
        res.bse[names].notna().all()
        and res.wald_test((picks, [sim.params[name] for name in names])).pvalue > 0.05
    )
    if sim.curves:
        bands = res.curves(grid, band="simultaneous")
        for term, curve in sim.curves.items():
            own = bands.loc[term]
            row[f"band {term}"] = covers(own["lower"], curve(grid), own["upper"]).min()
    return row


def papers(study):
    """Each figure is that of the parameter or the curve with the least coverage."""
    rows = []
    for design in study.cells(PAPERS):
        found = study.run(draw_paper, 500, design=design).astype(float).mean()
        parts = {
            "% slopes, spatial": found.filter(regex="^covers (?!.*(curve|sigma2|scale))"),
            "% variances": found.filter(regex="^covers .*(sigma2|scale)"),
            "% joint region": found[["joint"]],
            "% pointwise": found.filter(like="curve"),
            "% at once": found.filter(like="band"),
        }
        rows.append({"design": design, **{k: percent(v.min()) for k, v in parts.items() if len(v)}})
    study.report("spatial_papers", rows)


def lattice_panel(rng, side, t, ar=0.0, common=0.0):
    """SAR with rho = 0.4, in which x and the errors are AR(``ar``) and may share period shocks."""
    w, parts = sp.Weights.lattice(side, side), rng.standard_normal((2, side**2, t))
    for s in range(1, t):
        parts[:, :, s] += ar * parts[:, :, s - 1]
    parts += common * rng.standard_normal((2, 1, t))
    x, errors = parts
    inputs = x + errors + rng.standard_normal((side**2, 1))
    y = np.linalg.solve(np.eye(side**2) - 0.4 * (not common) * w.sparse.toarray(), inputs)
    return frame(y=y, x=x), w


def draw_kernels(rng, ar, common):
    """With period shocks there is no spatial lag, which they would bias."""
    data, w = lattice_panel(rng, 10, 30, ar, common)
    options = {"spatial": False} if common else {}
    model = (sp.SpatialError if common else sp.SpatialLag).from_formula(
        "y ~ x", data, w=w, **options, effects="fixed"
    )
    entity, time = (data.index.get_level_values(level) for level in (0, 1))
    fits = {
        "cluster": model.fit(cov_type="cluster", estimator="ml"),
        "two-way": model.fit(
            cov_type="cluster", cov_kwds={"groups": [entity, time]}, estimator="ml"
        ),
        "conley": model.fit(
            cov_type="conley",
            cov_kwds={"coordinates": np.argwhere(np.ones((10, 10))), "cutoff": 3},
            estimator="ml",
        ),
    }
    truth = {"x": 1.0} if common else {"x": 1.0, "rho": 0.4}
    return {
        f"% {name}, {kind}": covers(res.conf_int().loc[name, 0], value, res.conf_int().loc[name, 1])
        for name, value in truth.items()
        for kind, res in fits.items()
    }


def kernels(study):
    rows = []
    for errors, ar, common in study.cells(
        [("independent", 0.0, 0.0), ("AR(0.8)", 0.8, 0.0), ("AR(0.8), period shocks", 0.8, 1.0)]
    ):
        draws = study.run(draw_kernels, 500, ar=ar, common=common)
        rows.append({"errors": errors, **draws.apply(percent)})
    study.report("conley_two_way", rows)


if __name__ == "__main__":
    Study(__doc__, [papers, kernels])
