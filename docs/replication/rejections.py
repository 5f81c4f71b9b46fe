"""The size and the power of each test at the 5% level."""

import numpy as np
import pandas as pd
from monte_carlo import FIXED, Study, percent, rejects

import spatialpanel as sp

N, T = 49, 10
W = sp.Weights.lattice(7, 7)
PANEL = {"w": W, "entity": "entity", "time": "time"}
REPS = 79  # both 5% and 2.5% are then attainable exactly


def panel(rng, rho=0.4, lam=0.0, phi=0.0, factor=0.0, bend=0.0, sorting=0.0, lasting=False):
    """A spatial lag panel with entity effects. Each other argument adds one departure from it."""
    matrix, identity = W.sparse.toarray(), np.eye(N)
    x, z, errors = rng.standard_normal((3, N, T))
    effects, level, u = *rng.standard_normal((2, N, 1)), rng.uniform(-1, 1, (N, T))
    for t in range(1, T):
        errors[:, t] += phi * errors[:, t - 1]
    errors = np.linalg.solve(identity - lam * matrix, errors) + factor * rng.standard_normal(T)
    x += level
    if lasting:
        z, u = z.cumsum(axis=1), np.sort(u)
    mean = x + (1 + bend * np.sin(np.pi * u)) * z + effects + sorting * level
    y = np.linalg.solve(identity - rho * matrix, mean + errors)
    index = pd.MultiIndex.from_product([range(N), range(T)], names=["entity", "time"])
    columns = {"y": y, "x": x, "z": z, "u": u}
    return pd.DataFrame({name: v.ravel() for name, v in columns.items()}, index).reset_index()


def lag(data, formula="y ~ x + z", **options):
    model = sp.SpatialLag.from_formula(formula, data, **PANEL, **{"effects": "fixed", **options})
    return model.fit(estimator="ml", cov_type="sandwich")


def constancy(rng, **design):
    res = lag(panel(rng, **design), "y ~ x", varying="0 + z", by="u", smoother=sp.Spline())
    return {"test_constancy": res.test_constancy(reps=REPS, rng=rng, progress=False).pvalue}


def clustered_constancy(rng, **design):
    """The errors, the regressor and the index all persist over time."""
    data = panel(rng, phi=0.7, **design, lasting=True)
    model = sp.SpatialLag.from_formula(
        "y ~ x", data, **FIXED | PANEL, varying="0 + z", by="u", smoother=sp.Spline()
    )
    test = model.fit(cov_type="cluster", estimator="ml").test_constancy(
        reps=REPS, rng=rng, progress=False
    )
    return {"test_constancy, clustered": test.pvalue}


def residuals(rng, **design):
    return lag(panel(rng, **design)).test_residuals(REPS, rng, progress=False)["pvalue"].to_dict()


def hausman(rng, **design):
    data = panel(rng, **design)
    return {"hausman": sp.hausman(lag(data), lag(data, effects="random")).pvalue}


def lagrange(rng, **design):
    data = panel(rng, **{"rho": 0.0, **design})
    table = sp.lm_tests("y ~ x + z", data, **PANEL, effects="fixed", cov_type="sandwich")
    return table["pvalue"].add_prefix("LM ").to_dict()


def ratio(rng, **design):
    data = panel(rng, **design)
    return {"compare_lr_test": lag(data, spatial_error=True).compare_lr_test(lag(data)).pvalue}


def unit_root(rng, root=1.0):
    series = rng.standard_normal((N, 20))
    for t in range(1, 20):
        series[:, t] += root * series[:, t - 1]
    index = pd.MultiIndex.from_product([range(N), range(20)])
    trending = series + 3 * np.sin(np.arange(20) / 8)
    return {
        "unit_root_test": sp.unit_root_test(
            pd.Series(series.ravel(), index), lags=1, method="w-tbar"
        ).pvalue,
        "unit_root_test, detrended": sp.unit_root_test(
            pd.Series(trending.ravel(), index), lags=0, detrend=True
        ).pvalue,
    }


# For each function, each of its tests' alternative: the departure and its description.
ALTERNATIVES = {
    constancy: {"test_constancy": ({"bend": 0.25}, "coefficient 1 + 0.25 sin(pi u)")},
    clustered_constancy: {
        "test_constancy, clustered": ({"bend": 0.25}, "the same, and phi = 0.7 under both")
    },
    residuals: {
        "Moran's I": ({"lam": 0.25}, "spatial error, lambda = 0.25"),
        "Pesaran's CD": ({"factor": 0.3}, "a common shock of deviation 0.3"),
        "serial correlation": ({"phi": 0.2}, "serial error, phi = 0.2"),
    },
    hausman: {"hausman": ({"sorting": 0.5}, "the effect holds half the mean of x")},
    lagrange: {
        "LM lag": ({"rho": 0.15}, "rho = 0.15"),
        "LM error": ({"lam": 0.25}, "lambda = 0.25"),
        "LM robust lag": ({"rho": 0.15}, "rho = 0.15"),
        "LM robust error": ({"lam": 0.25}, "lambda = 0.25"),
    },
    ratio: {"compare_lr_test": ({"lam": 0.25}, "lambda = 0.25 beside the lag")},
    unit_root: dict.fromkeys(
        ["unit_root_test", "unit_root_test, detrended"], ({"root": 0.85}, "root 0.85, T = 20")
    ),
}


def rejections(study):
    rows = []
    for draw, tests in ALTERNATIVES.items():
        null, runs = study.run(draw, 1000), {}
        for test, (departure, description) in tests.items():
            if description not in runs:
                runs[description] = study.run(draw, 500, **departure)
            size, power = (percent(rejects(draws[test])) for draws in (null, runs[description]))
            rows.append(
                {"test": test, "% size": size, "alternative": description, "% power": power}
            )
    study.report("rejections", rows)


if __name__ == "__main__":
    Study(__doc__, [rejections])
