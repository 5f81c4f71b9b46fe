"""Coverage of the default curves on hard shapes, and on random shapes along real covariates."""

import os
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
from monte_carlo import FIXED, QML, Study, decimals, percent, rejects
from scipy import linalg, special, stats

import spatialpanel as sp

SHARED = Path(folder) if (folder := os.environ.get("SPATIALPANEL_DATA")) else None
SHAPES = {
    "constant": np.ones_like,
    "logistic": lambda v: special.expit(4 * v),
    "bump": lambda v: np.exp(-4 * v**2),
    "kink": lambda v: np.abs(v) / 2,
}
HARD = [("constant", "v"), *((shape, u) for u in ("v", "exp(v)") for shape in list(SHAPES)[1:])]
# Each panel's entity and period, its columns that serve as indices, and those that serve as x.
PANELS = {
    "produc": ("state", "year", ["unemp", "gsp", "emp", "year"], ["unemp", "pc"]),
    "cigar": ("state", "year", ["pop", "ndi", "price", "year"], ["price", "pimin"]),
    "insurance": ("code", "year", ["den", "rgdp", "bank"], ["rirs", "bank"]),
    "rice": ("id", "time", ["size", "urea", "totlabor"], ["seed", "price"]),
    "unemp_it": ("prov", "year", ["popdens", "agri", "serv", "year"], ["empgrowth", "partrate"]),
}
FAMILIES = [(m, e) for m in ("SpatialLag", "SpatialError", "MESS") for e in ("fixed", "random")]


@cache
def real(name):
    """A panel sorted by entity and period, with its weights. Only produc is bundled."""
    entity, time, *_ = PANELS[name]
    if name == "produc":
        data, w = sp.datasets.munnell()
    else:
        data, w = pd.read_csv(SHARED / f"{name}.csv"), sp.read_weights(SHARED / f"{name}_w.csv")
    data = data.sort_values([entity, time]).assign(
        entity=lambda d: d[entity], time=lambda d: d[time]
    )
    w = w.subset(data["entity"].unique())
    return data, sp.Weights(w, ids=data["entity"].unique())


def judge(res, term, grid, truth):
    """A curve's error, and whether its bands hold it. Points that are withheld do not count."""
    pointwise, whole = (res.curves(grid, band=b).loc[term] for b in ("pointwise", "simultaneous"))
    drawn, banded = (table["lower"].notna().to_numpy() for table in (pointwise, whole))
    holds = [((t["lower"] <= truth) & (truth <= t["upper"])).to_numpy() for t in (pointwise, whole)]
    return {
        "error": np.abs(pointwise["coef"] - truth).mean(),
        "half": (pointwise["upper"] - pointwise["lower"]).mean() / 2,
        "pointwise": holds[0][drawn].mean() if drawn.any() else np.nan,
        "at once": holds[1][banded].all() if banded.any() else np.nan,
        "each": np.where(drawn, holds[0], np.nan),
    }


def states_panel(rng, coefficient, index="v", n_periods=12):
    """y = 0.4 W y + x b(v) + x2 + effect + error on the 48 states, all standard normal."""
    w = real("produc")[1]
    x, x2, v, errors = rng.standard_normal((4, 48, n_periods))
    mean = x * coefficient(v) + x2 + rng.standard_normal((48, 1))
    y = np.linalg.solve(np.eye(48) - 0.4 * w.sparse.toarray(), mean + errors)
    columns = {"y": y, "x": x, "x2": x2, "u": v if index == "v" else np.exp(v)}
    labels = pd.MultiIndex.from_product([w.ids, range(n_periods)])
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, labels), w


def fit_states(data, w, **options):
    return sp.SpatialLag.from_formula(
        "y ~ 1", data, w=w, varying="0 + x + x2", by="u", **options, effects="fixed"
    ).fit(estimator="ml", cov_type="sandwich")


def draw_hard(rng, shape, index):
    v = np.linspace(-1.64, 1.64, 21)
    res = fit_states(*states_panel(rng, SHAPES[shape], index))
    return judge(res, "x", v if index == "v" else np.exp(v), SHAPES[shape](v))


def figures(draws):
    return {
        "% pointwise": percent(draws["pointwise"].dropna()),
        "% at once": percent(draws["at once"].dropna()),
    }


def hard(study):
    rows = []
    for shape, index in study.cells(HARD):
        draws = study.run(draw_hard, 500, shape=shape, index=index)
        sizes = {
            "mean error": decimals(draws["error"].mean(), 3),
            "half-width": decimals(draws["half"].mean(), 3),
        }
        rows.append({"curve": shape, "index": index, **sizes, **figures(draws)})
    study.report("hard_curves", rows)


def random_shape(rng):
    """A function of a standard normal score, with a random family, place, steepness and size."""
    place, rate, size = (
        rng.uniform(-1, 1),
        rng.uniform(1, 5),
        rng.choice([-1, 1]) * rng.uniform(0.2, 1.5),
    )
    waves = rng.standard_normal((3, 8))
    shapes = {
        "step": lambda v: special.expit(rate * 1.5 * (v - place)),
        "bump": lambda v: np.exp(-rate * (v - place) ** 2),
        "kink": lambda v: np.abs(v - place) / 2,
        "threshold": lambda v: np.maximum(v - place, 0),
        "wave": lambda v: np.sin(0.7 * rate * v + 3 * place) / 2,
        "line": lambda v: v / 3,
        "random": lambda v: (
            np.cos(np.outer(v, rate / 2.5 * waves[0]) + 9 * waves[1]) @ waves[2] / 4
        ),
    }
    name = str(rng.choice(list(shapes)))
    return name, lambda v: 1 + size * shapes[name](v)


def draw_random(rng, model, effects):
    name = str(rng.choice(list(PANELS) if SHARED else ["produc"]))
    (data, w), (*_, indices, regressors) = real(name), PANELS[name]
    index, n = str(rng.choice(indices)), len(w.ids)
    u, x = data[index].to_numpy(float), rng.standard_normal(len(data))
    if rng.random() < 0.5:
        x = stats.zscore(data[rng.choice([r for r in regressors if r != index])].to_numpy(float))
    # The shape runs along the index, or along its logarithm where that is the more symmetric.
    scale = (
        np.log if u.min() > 0 and abs(stats.skew(np.log(u))) < abs(stats.skew(u)) else np.asarray
    )
    (shape, curve), centre, spread = random_shape(rng), scale(u).mean(), scale(u).std()

    def coefficient(at):
        return curve((scale(at) - centre) / spread)

    z, spatial, matrix = rng.standard_normal(len(data)), rng.uniform(0.1, 0.7), w.sparse.toarray()
    mean = (x * coefficient(u) + z).reshape(n, -1) + rng.standard_normal((n, 1))
    errors = rng.uniform(0.5, 1.5) * rng.standard_normal(mean.shape)
    spread_by = (
        linalg.expm(spatial * matrix)
        if model == "MESS"
        else np.linalg.inv(np.eye(n) - spatial * matrix)
    )
    y = mean + spread_by @ errors if model == "SpatialError" else spread_by @ (mean + errors)
    frame = data[["entity", "time"]].assign(y=y.ravel(), x=x, z=z, u=u)
    res = (
        getattr(sp, model)
        .from_formula(
            "y ~ z",
            frame,
            w=w,
            entity="entity",
            time="time",
            effects=effects,
            varying=str(rng.choice(["x", "0 + x"])),
            by="u",
        )
        .fit(**QML)
    )
    grid = np.quantile(u, np.linspace(0.05, 0.95, 21), method="inverted_cdf")
    return {**judge(res, "x", grid, coefficient(grid)), "shape": shape, "panel": name}


def random_designs(study):
    cells = {
        f"{m}, {e}": study.run(draw_random, 500, model=m, effects=e)
        for m, e in study.cells(FAMILIES)
    }
    pooled = pd.concat(cells.values())
    groups = [
        *cells.items(),
        *(group for key in ("shape", "panel") for group in pooled.groupby(key)),
    ]
    study.report(
        "random_curves",
        [{"family": name, "draws": len(draws), **figures(draws)} for name, draws in groups],
    )


def draw_robust(rng, design, cov_type, smoother):
    """A flat curve along a real index, with errors that need the covariance in question."""
    name, index = design.split(", ")
    data, w = real(name if SHARED else "produc")
    n, u = len(w.ids), data[index if index in data else "gsp"].to_numpy(float)
    x, errors = rng.standard_normal((2, n, len(data) // n))
    if cov_type == "cluster":
        for t in range(1, x.shape[1]):
            for values in (x, errors):
                values[:, t] = 0.6 * values[:, t - 1] + 0.8 * values[:, t]
        errors *= rng.uniform(0.5, 1.5, (n, 1))
    else:
        x, errors = (
            values + rng.uniform(0, 1, (n, 1)) * rng.standard_normal(x.shape[1])
            for values in (x, errors)
        )
    y = (
        x
        + rng.standard_normal((n, 1))
        + np.linalg.solve(np.eye(n) - 0.3 * w.sparse.toarray(), errors)
    )
    frame = data[["entity", "time"]].assign(y=y.ravel(), x=x.ravel(), u=u)
    options = {"w": w, "entity": "entity", "time": "time", "smoother": getattr(sp, smoother)()}
    res = sp.SpatialError.from_formula(
        "y ~ 1", frame, varying="0 + x", by="u", **FIXED | options
    ).fit(cov_type=cov_type, estimator="ml")
    grid = np.quantile(
        u, [0, 0.01, 0.05, 0.25, 0.5, 0.75, 0.9, 0.95, 0.98, 0.99, 1], method="inverted_cdf"
    )
    return judge(res, "x", grid, 1.0)


def robust(study):
    rows = []
    for design, cov_type, smoother in study.cells(
        [
            ("unemp_it, popdens", "cluster", "PenalizedSpline"),
            ("produc, gsp", "cluster", "PenalizedSpline"),
            ("produc, gsp", "cluster", "Spline"),
            ("produc, year", "cluster", "PenalizedSpline"),
            ("cigar, pop", "driscoll-kraay", "PenalizedSpline"),
            ("cigar, price", "driscoll-kraay", "PenalizedSpline"),
        ]
    ):
        draws = study.run(draw_robust, 500, design=design, cov_type=cov_type, smoother=smoother)
        each = pd.DataFrame(np.stack(draws["each"]))
        often = each.loc[:, each.count() >= len(each) / 5]
        shares = {"% drawn": percent(each.notna()), "% at worst point": percent(often.mean().min())}
        rows.append(
            {
                "index": design,
                "cov_type": cov_type,
                "smoother": smoother,
                **shares,
                **figures(draws),
            }
        )
    study.report("robust_curves", rows)


FORMS = {
    "zero": np.zeros_like,
    "constant": lambda v: np.full(v.shape, 0.2),
    "line": lambda v: 0.2 * v,
    "bump": lambda v: 0.6 * SHAPES["bump"](v),
}


def draw_form(rng, form, index):
    data, w = states_panel(rng, FORMS[form], index)
    tests = fit_states(data, w).curve_summary().loc["x"]
    edf = (
        fit_states(data, w, smoother=sp.PenalizedSpline(select=True))
        .curve_summary()
        .loc["x", "edf"]
    )
    found = list(FORMS)[np.searchsorted([0.01, 1.01, 2.01], edf)]
    return {"p_zero": tests["p_zero"], "p_constant": tests["p_constant"], "found": found == form}


def forms(study):
    rows = []
    for form, index in study.cells(
        [("zero", "exp(v)"), ("constant", "v"), ("line", "v"), ("bump", "exp(v)")]
    ):
        draws = study.run(draw_form, 500, form=form, index=index)
        shares = {
            f"% {name} < 0.05": percent(rejects(draws[name])) for name in ("p_zero", "p_constant")
        }
        rows.append(
            {"curve": form, "index": index, **shares, "% found by select": percent(draws["found"])}
        )
    study.report("curve_forms", rows)


if __name__ == "__main__":
    Study(__doc__, [hard, random_designs, robust, forms])
