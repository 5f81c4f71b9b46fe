"""Errors of a dynamic model with random effects, where those follow the initial outcomes."""

import numpy as np
from monte_carlo import Study, covers, decimals, percent

import spatialpanel as sp

DATA, W = sp.datasets.munnell()
DATA = DATA.sort_values(["state", "year"]).assign(
    y=np.log(DATA["gsp"]), **{f"log_{name}": np.log(DATA[name]) for name in ("pcap", "pc", "emp")}
)
COLUMNS = {
    "logs": ["log_pcap", "log_pc", "log_emp", "unemp"],
    "capital in levels": ["pc", "log_emp", "unemp"],
}
KINDS = {"sandwich": "sandwich", "oim": "oim", "nonrobust": "nonrobust", "cluster": "cluster"}


def model(data, regressors):
    formula = "y ~ " + " + ".join(COLUMNS[regressors])
    return sp.SpatialQuantile.from_formula(formula, data, w=W, entity="state", time="year")


def jackknife(study):
    """The standard errors of the lag on the data themselves."""
    rows = []
    for regressors in study.cells(COLUMNS):
        whole, states = model(DATA, regressors), W.ids[: 2 if study.quick else None]
        row = {
            name: whole.fit(cov_type=kind, estimator="ml").bse["L.y"]
            for name, kind in KINDS.items()
        }
        without = (model(DATA[DATA["state"] != state], regressors) for state in states)
        lags = [one.fit(cov_type="nonrobust", estimator="ml").params["L.y"] for one in without]
        row["jackknife"] = np.std(lags) * (len(lags) - 1) ** 0.5
        rows.append({"regressors": regressors, **{k: decimals(v, 3) for k, v in row.items()}})
    study.report("initial_values_errors", rows)


def draw(rng, regressors):
    """Outcomes from the fit, with effects that follow 1970 and the regressors as the fitted do."""
    p, w = (
        model(DATA, regressors).fit(cov_type="nonrobust", estimator="ml").params,
        W.sparse.toarray(),
    )
    x = DATA[COLUMNS[regressors]].to_numpy().reshape(48, 17, -1)
    y, terms = DATA["y"].to_numpy().reshape(48, 17).copy(), x @ p[COLUMNS[regressors]].to_numpy()
    left = y[:, 1:] - p["rho"] * w @ y[:, 1:] - p["L.y"] * y[:, :-1] - terms[:, 1:]
    known, effects = np.column_stack([np.ones(48), y[:, 0], x[:, 0], x.mean(1)]), left.mean(axis=1)
    explained = known @ np.linalg.lstsq(known, effects, rcond=None)[0]
    effects = explained + rng.normal(0, (effects - explained).std(), 48)
    for t in range(1, 17):
        inputs = p["L.y"] * y[:, t - 1] + terms[:, t] + rng.normal(effects, p["sigma2"] ** 0.5)
        y[:, t] = np.linalg.solve(np.eye(48) - p["rho"] * w, inputs)
    drawn = model(DATA.assign(y=y.ravel()), regressors)
    limits = {
        name: drawn.fit(cov_type=kind, estimator="ml").conf_int().loc["L.y"]
        for name, kind in KINDS.items()
    }
    return {name: covers(lower, p["L.y"], upper) for name, (lower, upper) in limits.items()}


def coverage(study):
    rows = []
    for regressors in study.cells(COLUMNS):
        draws = study.run(draw, 500, regressors=regressors)
        rows.append({"regressors": regressors, **{f"% {k}": percent(draws[k]) for k in KINDS}})
    study.report("initial_values_coverage", rows)


if __name__ == "__main__":
    Study(__doc__, [jackknife, coverage])
