"""The coverage of the quantile model's simultaneous bands, and its test of equal coefficients."""

import numpy as np
import pandas as pd
from monte_carlo import QML, Study, covers, percent, rejects
from scipy import stats

import spatialpanel as sp

LEVELS = np.linspace(0.1, 0.9, 17)
LAWS = {
    "normal": stats.norm(),
    "uniform": stats.uniform(-(3**0.5), 12**0.5),
    "skewed": stats.chi2(3, -3 / 6**0.5, 1 / 6**0.5),
    "t(4)": stats.t(4, scale=0.5**0.5),
}


def draw(rng, side, t, eta):
    """An effect is 1 + x + (1 + abs(x)) eta. The dummy d has no part in its scale."""
    w, n = sp.Weights.lattice(side, side), side**2
    x, d = rng.uniform(-1, 1, (n, 1)), 1.0 * (rng.random((n, 1)) < 0.4)
    z, shocks = rng.standard_normal((2, n, t))
    effects = 1 + x + (1 + np.abs(x)) * LAWS[eta].rvs((n, 1), random_state=rng)
    y = np.linalg.solve(np.eye(n) - 0.5 * w.sparse.toarray(), effects + z + shocks)
    index = pd.MultiIndex.from_product([w.ids, range(t)])
    columns = {"y": y, "const": 1.0, "z": z, "x": x, "d": d}
    data = pd.DataFrame({k: np.broadcast_to(v, y.shape).ravel() for k, v in columns.items()}, index)

    def fit(scale):
        exog = data[["const", "z", *scale]]
        model = sp.SpatialQuantile(data.y, exog, w=w, scale=data[scale], dynamic=False)
        return model.fit(
            cov_kwds={"reps": 10}, **QML
        )  # the second stage does not use this covariance

    res, truth, row = fit(["x"]), LAWS[eta].ppf(LEVELS), {}
    for band in ("pointwise", "simultaneous"):
        for term, part in res.quantile_coefs(LEVELS, band=band).groupby("term"):
            row[f"{band} {term}"] = covers(part.lower, truth, part.upper).min()
    row["power"] = rejects(res.test_equality("x", reps=99, rng=rng).pvalue)
    row["size"] = rejects(fit(["x", "d"]).test_equality("d", reps=99, rng=rng).pvalue)
    return row


def bands(study):
    rows = []
    designs = [(10, 50, "normal"), (10, 50, "skewed"), (7, 15, "t(4)"), (14, 20, "uniform")]
    for side, t, eta in study.cells(designs):
        draws = study.run(draw, 500, side=side, t=t, eta=eta)
        rows.append(
            {
                "N": side**2,
                "T": t,
                "eta": eta,
                "% band, intercept": percent(draws["simultaneous Intercept"]),
                "% band, x": percent(draws["simultaneous x"]),
                "% pointwise band, x": percent(draws["pointwise x"]),
                "% size": percent(draws["size"]),
                "% power": percent(draws["power"]),
            }
        )
    study.report("quantile_process", rows)


if __name__ == "__main__":
    Study(__doc__, [bands])
