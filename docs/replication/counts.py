"""Counts, 0/1 outcomes and shares: coverage, the effects' bias, curves and placebos."""

from itertools import product

import numpy as np
from maps import frame
from monte_carlo import Study, covers, decimals, percent, rejects
from placebos import with_mean_and_worst
from real_panels import FOLDER, noise, panel_of, policy, trend
from scipy import special, stats

import spatialpanel as sp

RHO = 0.4
# The family, the map, the periods, the index's level, the slope, and what else the design has.
DESIGNS = {
    "counts, 54% zeros": ("poisson", "unemp_it", 10, -0.5, 0.3, ""),
    "counts, 4% zeros": ("poisson", "unemp_it", 10, 2.0, 0.3, ""),
    "counts, correlated, sizes": ("poisson", "produc", 15, 2.0, 0.4, "correlated sizes"),
    "counts, correlated, gaps": ("poisson", "glasgow", 6, 0.5, 0.3, "correlated gaps"),
    "counts, correlated, Durbin": ("poisson", "unemp_it", 12, 2.0, 0.3, "correlated durbin"),
    "0/1": ("logit", "unemp_it", 15, 0.0, 1.0, ""),
    "0/1, correlated": ("logit", "glasgow", 15, -0.5, 0.8, "correlated"),
    "shares, correlated": ("logit", "produc", 10, -1.0, 0.5, "correlated shares"),
}


def lasting(values, persistence):
    """An AR(1) along time of standard innovations, with unit variances."""
    for t in range(1, values.shape[1]):
        values[:, t] = persistence * values[:, t - 1] + (1 - persistence**2) ** 0.5 * values[:, t]
    return values


def normals(rng, panel, n_periods, is_correlated):
    if not is_correlated:
        return rng.standard_normal((panel.shape[0], n_periods))
    return lasting(panel.fields(rng, n_periods, 0.6), 0.5)


def effects(rng, shape):
    return 0.5 * rng.standard_normal((shape[0], 1)) + 0.2 * rng.standard_normal(shape[1])


def outcome(rng, family, index, shocks, traits=""):
    """One whose mean follows the index, and whose errors are as dependent as the ``shocks``."""
    ranks = special.ndtr(shocks)
    if family == "poisson":
        return rng.poisson(np.exp(index) * stats.gamma.ppf(ranks, 4) / 4)
    mean = special.expit(index)
    return (
        stats.beta.ppf(ranks, 8 * mean, 8 * (1 - mean))
        if "shares" in traits
        else 1 * (ranks < mean)
    )


def draw(rng, design):
    family, name, n_periods, level, slope, traits = DESIGNS[design]
    panel, lagged = panel_of(name), 0.3 * ("durbin" in traits)
    w, options = panel.w.sparse.toarray(), {"durbin": bool(lagged), "family": family}
    x, shocks = (normals(rng, panel, n_periods, "correlated" in traits) for _ in range(2))
    matrix = np.linalg.solve(np.eye(len(w)) - RHO * w, slope * np.eye(len(w)) + lagged * w)
    sizes = np.exp(rng.standard_normal((len(w), 1)) * ("sizes" in traits)) + 0 * x
    index = level + np.log(sizes) + matrix @ x + effects(rng, x.shape)
    data = frame(y=outcome(rng, family, index, shocks, traits), x=x, size=sizes)
    kept = rng.random(len(data)) > 0.1 * ("gaps" in traits)
    options |= {"exposure": "size"} if "sizes" in traits else {}
    res = sp.SpatialGLM.from_formula("y ~ x", data[kept], w=panel.w.sparse, **options).fit()
    row, limits = {"zeros": np.mean(data["y"] == 0)}, res.conf_int()
    for key, truth in (("x", slope), ("rho", RHO)):
        row[key] = covers(limits.loc[key, 0], truth, limits.loc[key, 1])
    row["bias"] = res.params["rho"] - RHO + 0 * row["rho"]
    slopes = np.exp(index) if family == "poisson" else stats.logistic.pdf(index)
    for scale, weights in (("index", np.ones(x.shape)), ("response", slopes)):
        cells = kept.reshape(x.shape) | (scale == "index")
        direct, total = (
            (weights * one[:, None])[cells].mean()
            for one in (matrix.diagonal(), matrix.sum(axis=1))
        )
        table = res.impacts(scale=scale).loc["x"]
        found = covers(table["lower"], np.array([direct, total - direct, total]), table["upper"])
        row |= found.add_prefix(f"{scale}: ").to_dict()
    return row


def known(designs):
    return [key for key, one in designs.items() if FOLDER or one[1] == "produc"]


def coverage(study):
    rows = []
    for design in study.cells(known(DESIGNS)):
        draws = study.run(draw, 500, design=design)
        given = draws["rho"].notna()
        keys = [key for key in draws if key not in ("zeros", "bias")]
        rows.append(
            {
                "design": design,
                "% zeros": percent(draws["zeros"]),
                "rho withheld": (~given).sum(),
                "bias of rho": decimals(draws["bias"].mean(), 3),
                **{f"% {key}": percent(draws[key].dropna()) for key in keys},
            }
        )
    study.report("counts_coverage", rows)


def bend(u):
    return 0.5 + 0.3 * np.sin(2 * u)


def draw_curve(rng, family, traits):
    panel = panel_of("unemp_it" if FOLDER else "produc")
    x, shocks = (normals(rng, panel, 15, "correlated" in traits) for _ in range(2))
    u, scale = rng.uniform(-1.5, 1.5, x.shape), 1 if family == "poisson" else 2
    spread = np.linalg.inv(np.eye(len(x)) - RHO * panel.w.sparse.toarray())
    index = spread @ (scale * bend(u) * x) + effects(rng, x.shape) + (family == "poisson")
    data = frame(y=outcome(rng, family, index, shocks), x=x, u=u)
    options = {"w": panel.w.sparse, "family": family, "varying": "0 + x", "by": "u"}
    res, grid = (
        sp.SpatialGLM.from_formula("y ~ 1", data, **options).fit(),
        np.linspace(-1.4, 1.4, 20),
    )
    each, whole = (res.curves(grid, band=band) for band in ("pointwise", "simultaneous"))
    low, high = res.conf_int().loc["rho"]
    return {
        "pointwise": covers(each["lower"], scale * bend(grid), each["upper"]).mean(skipna=False),
        "at once": covers(whole["lower"], scale * bend(grid), whole["upper"]).min(skipna=False),
        "rho": covers(low, RHO, high),
    }


def curves(study):
    rows = []
    for family, traits in study.cells(product(["poisson", "logit"], ["independent", "correlated"])):
        draws = study.run(draw_curve, 500, family=family, traits=traits)
        shares = {f"% {key}": percent(draws[key]) for key in draws}
        rows.append({"family": family, "errors": traits, **shares})
    study.report("counts_curves", rows)


def compared(model, term, truth):
    """The relative error and the coverage of a slope, without and with the correction."""
    row = {}
    for key, corrected in (("uncorrected", False), ("default", True)):
        res = model.fit(bias_correction=corrected)
        low, high = res.conf_int().loc[term]
        row |= {
            f"bias, {key}": res.params[term] / truth - 1,
            f"covers, {key}": covers(low, truth, high),
        }
    return row


def draw_logit(rng, n_periods, persistence):
    shape = 200, n_periods
    levels = 2 * effects(rng, shape)
    x = lasting(rng.standard_normal(shape), 0.5) + levels / 2
    y = outcome(rng, "logit", x + levels / 2, lasting(rng.standard_normal(shape), persistence))
    return compared(sp.SpatialGLM.from_formula("y ~ x", frame(y=y, x=x), family="logit"), "x", 1.0)


def draw_lag(rng, n_periods, family):
    shape, gamma = (200, n_periods + 21), 0.5 if family == "poisson" else 1.0
    x, y = lasting(rng.standard_normal(shape), 0.5), np.zeros(shape)
    index = 0.3 * x + effects(rng, shape) - 0.5 * (family == "logit")
    for t in range(1, shape[1]):
        past = np.log1p(y[:, t - 1]) if family == "poisson" else y[:, t - 1]
        y[:, t] = outcome(rng, family, index[:, t] + gamma * past, rng.standard_normal(shape[0]))
    term = "lag(np.log1p(y))" if family == "poisson" else "lag(y)"
    data = frame(y=y[:, 20:], x=x[:, 20:])
    return compared(sp.SpatialGLM.from_formula(f"y ~ x + {term}", data, family=family), term, gamma)


def shares_of(draws):
    return {f"% {key}": percent(draws[key]) for key in draws}


def bias(study):
    rows = []
    for n_periods, persistence in study.cells(product([15, 8, 4], [0.0, 0.5])):
        draws = study.run(draw_logit, 500, n_periods=n_periods, persistence=persistence)
        rows.append({"T": n_periods, "errors' AR": persistence, **shares_of(draws)})
    study.report("logit_bias", rows)


def lags(study):
    rows = []
    for family, n_periods in study.cells(product(["poisson", "logit"], [30, 15, 8])):
        draws = study.run(draw_lag, 500, n_periods=n_periods, family=family)
        rows.append({"family": family, "T": n_periods, **shares_of(draws)})
    study.report("counts_lags", rows)


# The outcome with the panel's own regressors, and its exposure.
OUTCOMES = {
    "glasgow": ("observed ~ pm10 + jsa + price", "expected"),
    "flu": ("cases ~ lag(np.log1p(cases))", "pop"),
    "homicide_south": (
        "I(hrate * np.exp(ln_population) / 1e5) ~ ln_pdensity + gini",
        "np.exp(ln_population)",
    ),
}
REGRESSORS = {"trend": trend, "policy": policy, "noise": noise}


def draw_placebo(rng, name, regressor):
    panel, (formula, exposure) = panel_of(name), OUTCOMES[name]
    data, row = panel.data.assign(x=REGRESSORS[regressor](rng, panel).ravel()), {}
    alone = formula.partition("~")[0] + "~ x"
    for key, text, options, effects in (
        ("bare", f"{formula} + x", {}, ("direct", "total")),
        ("Durbin alone", alone, {"spatial": False, "durbin": True}, ("direct", "total")),
    ):
        model = sp.SpatialGLM.from_formula(text, data, w=panel.w, exposure=exposure, **options)
        pvalues = model.fit().impacts().loc["x", "pvalue"]
        row |= {f"{key}, {effect}": rejects(pvalues[effect]) for effect in effects}
    return row


def placebos(study):
    cells = [
        (
            {"outcome": name, "regressor": kind},
            study.run(draw_placebo, 500, name=name, regressor=kind),
        )
        for name, kind in study.cells(product(OUTCOMES if FOLDER else [], REGRESSORS))
    ]
    if cells:
        study.report("counts_placebos", with_mean_and_worst(cells))


if __name__ == "__main__":
    Study(__doc__, [coverage, curves, bias, lags, placebos])
