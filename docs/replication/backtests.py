"""The errors of forecasts and the coverage of their intervals, on real and simulated outcomes."""

import warnings

import numpy as np
import pandas as pd
from monte_carlo import Study, covers, decimals, percent
from real_panels import FOLDER, panel_of

import spatialpanel as sp

# The outcomes on which the processes for coming time effects were chosen.
TUNED = [
    ("produc", "np.log(gsp) ~ np.log(emp) + np.log(pc)"),
    ("cigar", "np.log(sales) ~ np.log(price / cpi) + np.log(ndi / cpi)"),
    ("unemp_it", "unrate ~ partrate + empgrowth"),
    ("produc", "unemp ~ np.log(emp)"),
    ("aqi", "AQI ~ TEMweek + WINweek"),
    ("unemp_it", "serv ~ partrate"),
]
# Further outcomes, on which nothing was chosen.
HELD_OUT = [
    ("produc", "np.log(emp) ~ np.log(pc)"),
    ("produc", "np.log(hwy) ~ np.log(gsp)"),
    ("produc", "np.log(water) ~ np.log(gsp)"),
    ("cigar", "np.log(price) ~ np.log(ndi)"),
    ("cigar", "np.log(ndi) ~ np.log(pop)"),
    ("unemp_it", "agri ~ partrate"),
    ("unemp_it", "ind ~ empgrowth"),
    ("unemp_it", "partrate ~ empgrowth"),
    ("aqi", "PREweek ~ TEMweek"),
    ("banks", "NPL ~ INEFF + CAR"),
]
# Each kind of time effect, from its shocks.
TIME_EFFECTS = {
    "independent": lambda shocks: shocks,
    "walk with drift": lambda shocks: np.cumsum(shocks + 0.5),
}
LATTICE = sp.Weights.lattice(5, 5)


def scores(formula, past, future, w, intervals):
    """The bare call's squared error and coverage, and the error under entity effects and QML."""
    y = future.eval(formula.partition(" ~")[0].replace("np.", ""))
    options = {"w": w, "dynamic": "spacetime"}
    try:
        res = sp.SpatialLag.from_formula(formula, past, **options).fit()
        tables = {name: res.forecast(future, interval=kind) for name, kind in intervals.items()}
    except ValueError:
        return {"refused": True}
    if any(table.isna().any(axis=None) for table in tables.values()):
        return {"refused": True}
    plain = sp.SpatialLag.from_formula(formula, past, **options, effects="fixed")
    plain = plain.fit(estimator="ml", cov_type="sandwich")
    row = {"refused": False, "plain": np.mean((y - plain.predict(future)) ** 2)}
    for name, table in tables.items():
        row[name] = covers(table["lower"], y, table["upper"]).mean()
        row[f"length {name}"] = (table["upper"] - table["lower"]).mean()
    return row | {"error": np.mean((y - tables["model"]["coef"]) ** 2)}


def error_ratio(draws):
    return (draws["error"].mean() / draws["plain"].mean()) ** 0.5


def holdout(name, formula, back):
    """Forecast three periods, the first of which is ``back`` from the end."""
    panel = panel_of(name)
    time = panel.data.index.codes[1] - panel.shape[1] + back
    past, future = panel.data[time < 0], panel.data[(time >= 0) & (time < 3)]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return scores(formula, past, future, panel.w, {"model": "model", "default": None})


def report_holdouts(study, title, outcomes):
    figures = {}
    for name, formula in study.cells(cell for cell in outcomes if FOLDER or cell[0] == "produc"):
        origins = pd.DataFrame([holdout(name, formula, back) for back in study.cells(range(3, 8))])
        origins = origins.reindex(
            columns=["refused", "error", "plain", "model", "default"]
            + ["length model", "length default"]
        )
        figures[f"{name}, {formula.partition(' ~')[0].replace('np.', '')}"] = [
            origins["refused"].sum(),
            error_ratio(origins),
            *origins[["model", "default"]].mean(),
            (origins["length default"] / origins["length model"]).mean(),
        ]
    cells = np.array(list(figures.values()))
    figures["all"] = [cells[:, 0].sum(), *np.nanmean(cells[:, 1:], axis=0)]
    rows = [
        {
            "outcome": outcome,
            "origins refused": int(refused),
            "RMSE over entity effects'": decimals(ratio, 2),
            "% model": percent(model),
            "% default": percent(default),
            "length over the model's": decimals(length, 1),
        }
        for outcome, (refused, ratio, model, default, length) in figures.items()
    ]
    study.report(title, rows)


def holdouts(study):
    report_holdouts(study, "backtests", TUNED)


def held_out(study):
    report_holdouts(study, "backtests_held_out", HELD_OUT)


def draw_trend(rng, kind):
    """Ten periods to burn in, 20 to fit and three to forecast."""
    n, t = len(LATTICE.ids), 33
    multiplier = np.linalg.inv(np.eye(n) - 0.3 * LATTICE.sparse.toarray())
    x, y = rng.standard_normal((2, n, t))
    y += x + rng.standard_normal((n, 1)) + TIME_EFFECTS[kind](0.5 * rng.standard_normal(t))
    for s in range(1, t):
        y[:, s] = multiplier @ (y[:, s] + 0.4 * y[:, s - 1])
    index = pd.MultiIndex.from_product([LATTICE.ids, range(t)], names=["entity", "time"])
    data, time = pd.DataFrame({"y": y.ravel(), "x": x.ravel()}, index), index.codes[1]
    past, future = data[(time >= 10) & (time < 30)], data[time >= 30]
    return scores("y ~ x", past, future, LATTICE, {"model": "model"})


def trends(study):
    rows = []
    for kind in study.cells(TIME_EFFECTS):
        draws = study.run(draw_trend, 500, kind=kind)
        rows.append(
            {
                "time effects": kind,
                "draws refused": draws["refused"].sum(),
                "RMSE over entity effects'": decimals(error_ratio(draws), 2),
                "% model": percent(draws["model"].dropna()),
            }
        )
    study.report("forecast_trends", rows)


if __name__ == "__main__":
    Study(__doc__, [holdouts, held_out, trends])
