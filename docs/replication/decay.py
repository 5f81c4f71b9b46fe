"""An estimated rate of decay: coverage on real maps, and the test of no spillover."""

from functools import cache
from itertools import product

import numpy as np
import pandas as pd
from counts import lasting
from maps import frame
from monte_carlo import Study, covers, decimals, percent, rejects
from outcome_quantiles import refused_apart
from real_panels import COORDINATES, FOLDER, panel_of

import spatialpanel as sp

PERIODS = {"produc": 17, "unemp_it": 10, "indonesia": 10}
MAPS = list(PERIODS)[: 3 if FOLDER else 1]
FORMS = ("power", "exponential")
# The class, its options, and the true parameters beside the rate.
MODELS = {
    "lag": (sp.SpatialLag, {}, {"rho": 0.5}),
    "Durbin": (sp.SpatialLag, {"durbin": True}, {"rho": 0.4, "W.x": 0.5}),
    "SLX": (sp.PanelRegression, {"durbin": True}, {"W.x": 1.0}),
    "error": (sp.SpatialError, {}, {"lambda": 0.6}),
    "dynamic": (sp.SpatialLag, {"dynamic": "spacetime"}, {"rho": 0.4, "L.y": 0.3, "W.L.y": 0.1}),
}


@cache
def points_of(name):
    """Each entity's, and whether they are degrees. A large map gives its westernmost 110."""
    if name == "produc":
        points = sp.datasets.state_centres()
    else:
        points = panel_of(name, "nearest").data[COORDINATES[name]].groupby(level=0).first()
    points = points.loc[points.iloc[:, 0].nsmallest(110).index]
    return pd.DataFrame(points.to_numpy(), columns=["x", "y"]), name != "unemp_it"


@cache
def truth_on(name, form):
    """The decay, and its rate: a power of two, or the exponential one with that half distance."""
    points, lonlat = points_of(name)
    power, decay = (
        sp.Decay(points, one, lonlat=lonlat, ids=points.index) for one in ("power", form)
    )
    if form == "power":
        return decay, 2.0
    rates = np.geomspace(*decay._range, 200)
    halves = np.array([decay._half_distance(rate) for rate in rates])
    return decay, float(rates[np.abs(halves - power._half_distance(2.0)).argmin()])


def fitted(rng, name, form, errors, model, truth):
    (decay, rate), (kind, options, _) = truth_on(name, form), MODELS[model]
    w, spare = decay.weights(rate).sparse.toarray(), 30 * ("dynamic" in options)
    one, get = np.eye(len(w)), lambda key: truth.get(key, 0)
    x, shocks = (
        lasting(values, 0.5 * ("serial" in errors))
        for values in rng.standard_normal((2, len(w), PERIODS[name] + spare))
    )
    shocks *= np.exp(0.4 * rng.standard_normal((len(w), 1))) ** ("unequal" in errors)
    effects = rng.standard_normal((len(w), 1)) + rng.standard_normal(x.shape[1])
    spread, slopes = np.linalg.inv(one - get("rho") * w), one + get("W.x") * w
    y = spread @ (slopes @ x + effects + np.linalg.solve(one - get("lambda") * w, shocks))
    for t in range(1, y.shape[1] if spare else 0):
        y[:, t] += spread @ (get("L.y") * one + get("W.L.y") * w) @ y[:, t - 1]
    data = frame(y=y[:, spare:], x=x[:, spare:])
    return kind.from_formula("y ~ x", data, w=decay, **options).fit(), rate, spread @ slopes


@refused_apart
def draw(rng, name, form, errors, model):
    truth = MODELS[model][2]
    res, rate, matrix = fitted(rng, name, form, errors, model, truth)
    limits, key = res.conf_int(), next(iter(truth))
    row = {
        "rate": covers(limits.loc["decay", 0], rate, limits.loc["decay", 1]),
        "spillover": covers(limits.loc[key, 0], truth[key], limits.loc[key, 1]),
        "ratio": res.params["decay"] / rate,
    }
    direct, total, table = (
        matrix.diagonal().mean(),
        matrix.sum() / len(matrix),
        res.impacts().loc["x"],
    )
    found = covers(
        table["lower"] - 1e-9, np.array([direct, total - direct, total]), table["upper"] + 1e-9
    )
    return row | found.to_dict()


def coverage_of(study, table, cells):
    rows = []
    for name, form, errors, model in study.cells(cells):
        draws = study.run(draw, 500, name=name, form=form, errors=errors, model=model)
        refused = draws.pop("refused") > 0
        draws = draws[~refused]
        rows.append(
            {"model": model, "map": name, "form": form, "errors": errors}
            | {
                "rate held": draws["rate"].isna().sum(),
                "rho on edge": draws["spillover"].isna().sum(),
            }
            | {"median rate / truth": decimals(draws["ratio"].median(), 2)}
            | {f"% {key}": percent(draws[key].dropna()) for key in draws if key != "ratio"}
            | ({"refused": str(refused.sum())} if refused.any() else {})
        )
    study.report(table, rows)


def coverage(study):
    coverage_of(study, "decay_coverage", product(MAPS, FORMS, ("plain", "serial"), ["lag"]))


def models(study):
    cells = [("produc", "power", "serial unequal", model) for model in list(MODELS)[:-1]]
    coverage_of(study, "decay_models", [*cells, ("produc", "power", "plain", "dynamic")])


def draw_null(rng, name, form):
    res = fitted(rng, name, form, "serial", "lag", {})[0]
    return {"test_spillover": res.test_spillover().pvalue, "rho's own test": res.pvalues["rho"]}


def no_spillover(study):
    rows = []
    for name, form in study.cells(product(MAPS, FORMS)):
        draws = study.run(draw_null, 500, name=name, form=form)
        found = {f"% {key}": percent(rejects(one.dropna())) for key, one in draws.items()}
        rows.append({"map": name, "form": form, "no test": draws.isna().any(axis=1).sum(), **found})
    study.report("decay_null", rows)


if __name__ == "__main__":
    Study(__doc__, [coverage, no_spillover, models])
