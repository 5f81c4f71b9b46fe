"""The coverage of the quantile model's interval for its scale, without a bootstrap."""

import numpy as np
from monte_carlo import Study, decimals, fit, percent

import spatialpanel as sp

DESIGNS = [
    (100, 50, "normal"),
    (100, 50, "uniform"),
    (100, 50, "skewed"),
    (300, 20, "normal"),
    (20, 20, "normal"),
]
# The interval does not read the first stage's covariance, so the cheapest one will do.
QML = {"estimator": "ml", "cov_type": "sandwich", "cov_kwds": {"reps": 2}}


def draw(rng, n, t, eta):
    sim = sp.datasets.simulate_dynamic_quantile(n, t, effects=eta, rng=rng)
    return fit(sp.SpatialQuantile, sim, QML).scale_coefs().loc["x"].to_dict()


def coverage(study):
    rows = []
    for n, t, eta in study.cells(DESIGNS):
        draws = study.run(draw, 500, n=n, t=t, eta=eta)
        given = draws.dropna()
        rows.append(
            {
                "N, T, eta": f"{n}, {t}, {eta}",
                "withheld": len(draws) - len(given),
                "% covered": percent((given["lower"] <= 1) & (given["upper"] >= 1)),
                "% unbounded": percent(np.isinf(given["upper"])),
                "median se": decimals(given["se"].median(), 2),
                "spread": decimals(np.diff(given["coef"].quantile([0.1587, 0.8413]))[0] / 2, 2),
            }
        )
    study.report("quantile_scale", rows)


if __name__ == "__main__":
    Study(__doc__, [coverage])
