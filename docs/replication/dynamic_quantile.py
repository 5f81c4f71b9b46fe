"""The simulations of Feng, Li and Zhu, and the dynamic bias correction."""

import math

import numpy as np
from every_cell import beside_published
from monte_carlo import Study, beside, coverage, covers, decimals, fit, measure, percent
from scipy import stats

import spatialpanel as sp

QUANTILES = [0.25, 0.5, 0.75]
ETA = {"normal": stats.norm(), "uniform": stats.uniform(-math.sqrt(3), 2 * math.sqrt(3))}
FIRST = ["L.y", "rho", "z", "Intercept", "x", "sigma2"]
SECOND = [f"{term} at {q}" for q in QUANTILES for term in ("Intercept", "x")]
RATIOS = ["qmle", "pilot", "wqae"]
# (N, T, eta): the empirical deviations of FIRST (Table 1), SECOND (Table 2) and RATIOS (Table 3).
PAPER = {
    (100, 50, "normal"): [0.0080, 0.0080, 0.0145, 0.1537, 0.2782, 0.0201, 0.3287, 0.5937, 0.1092,
                          0.1718, 0.3197, 0.5683, 0.7819, 0.7978, 0.8976],
    (100, 50, "uniform"): [0.0079, 0.0079, 0.0144, 0.1519, 0.2742, 0.0193, 0.3667, 0.6657, 0.1334,
                           0.2384, 0.3666, 0.6734, 0.4386, 0.5663, 0.5035],
    (20, 20, "normal"): [0.0234, 0.0237, 0.0511, 0.3737, 0.6824, 0.0714, 0.4880, 0.7667, 0.2520,
                         0.3411, 0.4843, 0.7897, None, 1.2984, 1.2505],
}  # fmt: skip


def draw(rng, n, t, eta, **fit_options):
    sim = sp.datasets.simulate_dynamic_quantile(n, t, effects=eta, rng=rng)
    res = fit(sp.SpatialQuantile, sim, fit_options)
    row = measure(res, sim)
    found = {
        f"{term} at {q}": (values, ETA[eta].ppf(q))
        for (q, term), values in res.quantile_coefs(QUANTILES).iterrows()
    }
    found.update({method: (res.scale_coefs(method).loc["x"], 1.0) for method in RATIOS})
    for name, (values, truth) in found.items():
        row[f"error {name}"], row[f"se {name}"] = values["coef"] - truth, values["se"]
        row[f"covers {name}"] = covers(values["lower"], truth, values["upper"])
    return row


def tables(study):
    rows = []
    for key in study.cells(PAPER):
        n, t, eta = key
        draws = study.run(draw, 1000 if n == 100 else 500, n=n, t=t, eta=eta)
        for name, paper in zip(FIRST + SECOND + RATIOS, PAPER[key]):
            errors = draws[f"error {name}"]
            finite = errors[np.isfinite(errors)]
            has_errors = draws[f"se {name}"].notna()
            rows.append(
                {
                    "N, T, eta": f"{n}, {t}, {eta}",
                    "estimate": name,
                    "bias": decimals(finite.mean()),
                    "SD": beside(finite.std(), paper),
                    "median se": decimals(draws[f"se {name}"].median()) if has_errors.any() else "",
                    "% covered": percent(draws[f"covers {name}"]) if has_errors.any() else "",
                    "% infinite": percent(~np.isfinite(errors)) if name in RATIOS else "",
                }
            )
    study.report("dynamic_quantile", rows)


def draw_fixed(rng, effects, delta, corrected):
    sim = sp.datasets.simulate_dynamic_lag(delta=delta, rng=rng)
    return measure(fit(sp.SpatialLag, sim, {"bias_correction": corrected}, effects=effects), sim)


def correction(study):
    rows = []
    for effects, delta in study.cells([("fixed", 0.0), ("twoway", -0.2)]):
        for corrected in (False, True):
            draws = study.run(draw_fixed, 1000, effects=effects, delta=delta, corrected=corrected)
            rows.append(
                {
                    "effects": effects,
                    "W.L.y": delta,
                    "corrected": corrected,
                    **{
                        f"bias {name}": decimals(draws[f"error {name}"].mean())
                        for name in ("L.y", "rho")
                    },
                    **coverage(draws, ["L.y", "rho", "x"]),
                }
            )
    study.report("dynamic_correction", rows)


def draw_published(rng, n, t, eta):
    """Only the mean of the errors is reported, so 50 draws of the score are enough for each."""
    row = draw(rng, n, t, eta, cov_kwds={"reps": 50})
    # Biases and deviations need no true value.
    return row | {key.replace("error", "true"): 0.0 for key in row if key.startswith("error")}


def published(study):
    beside_published(study, "dynamic_quantile", draw_published, 1000)


if __name__ == "__main__":
    Study(__doc__, [tables, correction], [published])
