"""How often forecast intervals cover real outcomes that the fit has not seen."""

import warnings

import numpy as np
from monte_carlo import Study, percent
from real_panels import FOLDER, panel_of

import spatialpanel as sp

FORMULAS = {
    "produc": "np.log(gsp) ~ np.log(emp) + np.log(pc)",
    "cigar": "np.log(sales) ~ np.log(price / cpi) + np.log(ndi / cpi)",
    "unemp_it": "unrate ~ partrate + empgrowth",
}
# Further outcomes, on which nothing was chosen.
OTHERS = {
    "produc": "unemp ~ np.log(emp)",
    "aqi": "AQI ~ TEMweek + WINweek",
    "unemp_it": "serv ~ partrate",
}


def holdout(name, formula, effects, back):
    """Forecast three periods, the first of which is ``back`` from the end."""
    panel = panel_of(name)
    time = panel.data.index.codes[1] - panel.shape[1] + back
    options = {"w": panel.w, "dynamic": "spacetime", "effects": effects}
    res = sp.SpatialLag.from_formula(formula, panel.data[time < 0], **options).fit()
    future = panel.data[(time >= 0) & (time < 3)]
    outcome = formula.partition(" ~")[0]
    y = future.eval(outcome.replace("np.", ""))
    tables = {kind: res.forecast(future, interval=kind) for kind in ("model", "backtest")}
    covers = [y.between(table["lower"], table["upper"]).mean() for table in tables.values()]
    return *covers, (tables["backtest"]["se"] / tables["model"]["se"]).mean()


def holdouts(study):
    rows = []
    for title, formulas in study.cells([("mean", FORMULAS), ("mean of these", OTHERS)]):
        found = {}
        cells = [(n, e) for n in formulas for e in ("fixed", "twoway") if FOLDER or n == "produc"]
        for name, effects in study.cells(cells):
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                origins = [
                    holdout(name, formulas[name], effects, k) for k in study.cells(range(3, 8))
                ]
            outcome = formulas[name].partition(" ~")[0].replace("np.", "")
            found[f"{name}, {outcome}", effects] = np.mean(origins, axis=0)
        found[title, ""] = np.mean(list(found.values()), axis=0)
        rows += [
            {
                "outcome": outcome,
                "effects": effects,
                "% model": percent(model),
                "% backtest": percent(checked),
                "length over the model's": f"{length:.1f}",
            }
            for (outcome, effects), (model, checked, length) in found.items()
        ]
    study.report("backtests", rows)


if __name__ == "__main__":
    Study(__doc__, [holdouts])
