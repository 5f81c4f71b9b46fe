"""Quantiles of the outcome: bias, coverage, the test of equality, curves and placebos."""

from itertools import product

import numpy as np
import pandas as pd
from counts import lasting
from maps import frame
from monte_carlo import Study, covers, decimals, percent, rejects
from placebos import with_mean_and_worst
from real_panels import FOLDER, panel_of, policy, trend
from scipy import special, stats

import spatialpanel as sp

LEVELS = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
LAWS = {
    "normal": stats.norm(),
    "skewed": stats.chi2(4, -(2**0.5), 8**-0.5),
    "heavy tails": stats.t(3, scale=3**-0.5),
}
# The map, the periods, the errors' law, and what else the design has.
DESIGNS = {
    "normal": ("unemp_it", 20, "normal", ""),
    "skewed": ("unemp_it", 20, "skewed", ""),
    "heavy tails": ("unemp_it", 20, "heavy tails", ""),
    "AR(0.5) ranks": ("unemp_it", 20, "normal", "lasting"),
    "48 states, two-way": ("produc", 20, "normal", "twoway"),
    "Glasgow, two-way": ("glasgow", 20, "normal", "twoway"),
    "gaps": ("unemp_it", 20, "normal", "gaps"),
    "ten periods": ("unemp_it", 10, "normal", ""),
}


def simulated(rng, design, spread=1.0, slope=None):
    """rho and the slope rise with the rank, by ``spread`` times 0.03 and 0.3 of the error."""
    name, n_periods, law, traits = DESIGNS[design]
    w = panel_of(name if FOLDER else "produc").w.sparse
    shape = w.shape[0], n_periods
    normals = lasting(rng.standard_normal(shape), 0.5 * ("lasting" in traits))
    errors, effects = LAWS[law].ppf(special.ndtr(normals)), rng.standard_normal((shape[0], 1))
    x, u = rng.uniform(0, 3, shape) + 0.5 * (effects > 0), rng.uniform(-1.5, 1.5, shape)
    effects = effects + 0.5 * rng.standard_normal(n_periods) * ("twoway" in traits)
    slopes = (1 if slope is None else slope(u)) + 0.3 * spread * errors
    y = inputs = x * slopes + effects + (1 - spread / 2) * errors
    for _ in range(60):
        y = inputs + (0.4 + 0.03 * spread * normals) * (w @ y)
    data = frame(y=y, x=x, u=u)
    kept = rng.random(len(data)) > 0.08 * ("gaps" in traits)
    return data[kept], {"w": w, "effects": "twoway" if "twoway" in traits else "fixed"}


def refused_apart(draw):
    """A draw whose fit is refused has no figures."""

    def guarded(rng, **cell):
        try:
            return draw(rng, **cell) | {"refused": 0}
        except ValueError:
            return {"refused": 1}

    guarded.__name__ = draw.__name__
    return guarded


@refused_apart
def draw(rng, design):
    data, options = simulated(rng, design)
    res, row = sp.SpatialQuantReg.from_formula("y ~ x", data, **options).fit(), {}
    levels = LEVELS[1:-1] if res.nobs / data.index.levshape[0] < 9.5 else LEVELS
    truths = {
        "x": 1 + 0.3 * LAWS[DESIGNS[design][2]].ppf(levels),
        "rho": 0.4 + 0.03 * special.ndtri(levels),
    }
    each, whole = (res.quantile_coefs(levels, band=band) for band in ("pointwise", "simultaneous"))
    for term, truth in truths.items():
        own, band = (table.xs(term, level="term") for table in (each, whole))
        row |= (own["coef"] - truth).add_prefix(f"bias {term} ").to_dict()
        row |= covers(own["lower"], truth, own["upper"]).add_prefix(f"covers {term} ").to_dict()
        row[f"band {term}"] = covers(band["lower"], truth, band["upper"]).min()
    return row


def coverage(study):
    rows = []
    for design in study.cells(DESIGNS):
        draws = study.run(draw, 500, design=design)
        row, means = {"design": design, "refused": draws["refused"].sum()}, draws.mean()
        for term in ("rho", "x"):
            biases = means.filter(like=f"bias {term} ")
            row[f"{term}: worst bias"] = decimals(biases[biases.abs().idxmax()], 3)
            row[f"{term}: least %"] = percent(means.filter(like=f"covers {term} ").min())
            row[f"{term}: % at once"] = percent(means[f"band {term}"])
        rows.append(row)
    study.report("outcome_quantiles", rows)


@refused_apart
def draw_equality(rng, design, spread):
    data, options = simulated(rng, design, spread)
    model, row = sp.SpatialQuantReg.from_formula("y ~ x", data, **options), {}
    for cov_type in ("spatial", "cluster"):
        res = model.fit(cov_type=cov_type)
        for name, terms in (("all", None), ("x", "x")):
            row[f"{cov_type}, {name}"] = rejects(res.test_equality(terms).pvalue)
    return row


def reported(draws):
    given = draws[draws.pop("refused") == 0]
    return {
        "refused": len(draws) - len(given),
        **{f"% {key}": percent(given[key]) for key in given},
    }


def equality(study):
    cells = [
        (design, 0.0) for design in ("normal", "skewed", "AR(0.5) ranks", "48 states, two-way")
    ]
    rows = [
        {"design": design, "null": "false" if spread else "true"}
        | reported(study.run(draw_equality, 500, design=design, spread=spread))
        for design, spread in study.cells([*cells, ("normal", 0.3)])
    ]
    study.report("quantile_equality", rows)


def bend(u):
    return 1 + 0.5 * np.sin(2 * u)


@refused_apart
def draw_curve(rng, design, q):
    data, options = simulated(rng, design, slope=bend)
    model = sp.SpatialQuantReg.from_formula("y ~ 1", data, **options, varying="0 + x", by="u")
    res, grid = model.fit(q), np.linspace(-1.4, 1.4, 20)
    truth = bend(grid) + 0.3 * LAWS[DESIGNS[design][2]].ppf(q)
    each, whole = (res.curves(grid, band=band) for band in ("pointwise", "simultaneous"))
    return {
        "pointwise": covers(each["lower"], truth, each["upper"]).mean(skipna=False),
        "at once": covers(whole["lower"], truth, whole["upper"]).min(skipna=False),
    }


def curves(study):
    cells = [("normal", 0.5), ("normal", 0.9), ("skewed", 0.25), ("AR(0.5) ranks", 0.1)]
    rows = [
        {"design": design, "q": q} | reported(study.run(draw_curve, 500, design=design, q=q))
        for design, q in study.cells(cells)
    ]
    study.report("quantile_curves", rows)


# Each outcome with regressors of its own, which give rho its instruments.
OUTCOMES = {
    "produc": "np.log(gsp) ~ np.log(pc) + np.log(emp) + unemp",
    "cigar": "np.log(sales) ~ np.log(price) + np.log(ndi)",
    "unemp_it": "unrate ~ partrate + empgrowth + serv",
}


def draw_placebo(rng, name, regressor):
    panel, formula, row = panel_of(name), OUTCOMES[name], {}
    data = panel.data.assign(x={"trend": trend, "policy": policy}[regressor](rng, panel).ravel())
    alone = {"spatial": False, "durbin": True}
    for key, text, options in (
        ("bare", f"{formula} + x", {}),
        ("Durbin alone", formula.partition("~")[0] + "~ x", alone),
    ):
        model = sp.SpatialQuantReg.from_formula(text, data, w=panel.w, **options)
        for q in (0.1, 0.5, 0.9):
            try:
                pvalue = model.fit(q).impacts().loc[("x", "total"), "pvalue"]
            except ValueError:
                pvalue = np.nan
            row[f"{key}, {q}"] = rejects(pvalue)
    return pd.Series(row, dtype=float).to_dict()


def placebos(study):
    cells = [
        ({"outcome": name, "x": kind}, study.run(draw_placebo, 500, name=name, regressor=kind))
        for name, kind in study.cells(
            product(OUTCOMES if FOLDER else ["produc"], ["trend", "policy"])
        )
    ]
    study.report("quantile_placebos", with_mean_and_worst(cells))


if __name__ == "__main__":
    Study(__doc__, [coverage, equality, curves, placebos])
