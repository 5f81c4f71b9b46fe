"""The simulations of Li, Chen and Li (2023), with their three misspecified sub-models."""

import numpy as np
from every_cell import beside_published, curve_losses, estimates
from monte_carlo import GRID, Study, beside, coverage, decimals, fit, measure, percent, rmse
from scipy import linalg

import spatialpanel as sp

# (N, T, lambda, phi): the mean and RMSE of lambda and of phi (Table 1), and the median MADE of
# both curves (Tables 2 and 3).
PAPER = {
    (49, 10, 0.4, 0.4): (0.4213, 0.0512, 0.4207, 0.0900, 0.0604, 0.0599),
    (49, 10, 0.2, 0.7): (0.2545, 0.0908, 0.7540, 0.0947, 0.0553, 0.0532),
    (49, 10, 0.7, 0.2): (0.7109, 0.0338, 0.2089, 0.0519, 0.0588, 0.0606),
    (25, 10, 0.4, 0.4): (0.4282, 0.0698, 0.4237, 0.0982, 0.0853, 0.0856),
    (81, 20, 0.4, 0.4): (0.4072, 0.0225, 0.4044, 0.0292, 0.0337, 0.0336),
}
# Table 4 at N = 49: the means of lambda, phi and sigma2, and the RMSE of z1.
SUB_MODELS = {
    "serial only": ({"spatial": False}, (None, 0.5456, 0.5735, 0.0324)),
    "spatial only": ({"serial": False}, (0.4542, None, 0.4410, 0.0310)),
    "neither": ({"spatial": False, "serial": False}, (None, None, 0.6309, 0.0367)),
}


def draw(rng, n, t, lam, phi, sub_model=None):
    sim = sp.datasets.simulate_space_time_error(n, t, lam=lam, phi=phi, rng=rng)
    if sub_model is None:
        return measure(fit(sp.SpatialError, sim), sim)
    return measure(
        fit(sp.SpatialError, sim, {"bias_correction": False}, **SUB_MODELS[sub_model][0]), sim
    )


def tables(study):
    rows = []
    for key in study.cells(PAPER):
        n, t, lam, phi = key
        headline = key == (49, 10, 0.4, 0.4)
        draws = study.run(draw, 1000 if headline else 500, n=n, t=t, lam=lam, phi=phi)
        paper = PAPER[key]
        rows.append(
            {
                "N": n,
                "T": t,
                "lambda, phi": f"{lam}, {phi}",
                "mean lambda": beside(lam + draws["error lambda"].mean(), paper[0], 3),
                "RMSE lambda": beside(rmse(draws["error lambda"]), paper[1], 3),
                "se lambda": decimals(draws["se lambda"].median(), 3),
                "mean phi": beside(phi + draws["error phi"].mean(), paper[2], 3),
                "RMSE phi": beside(rmse(draws["error phi"]), paper[3], 3),
                "MADE x1": beside(draws["made x1"].median(), paper[4], 3),
                "MADE x2": beside(draws["made x2"].median(), paper[5], 3),
                **coverage(draws.dropna(subset="se phi"), ["lambda", "phi", "z1"]),
                "% curves": percent(draws[["covers x1 curve", "covers x2 curve"]].to_numpy()),
                "% on edge": percent(draws["se phi"].isna()),
            }
        )
        if headline:
            curves = sp.datasets.simulate_space_time_error().curves
            study.plot_curves("space_time_error", {"spline": draws}, GRID, curves, "u")
    study.report("space_time_error", rows)


def sub_models(study):
    rows = []
    for name in study.cells(SUB_MODELS):
        draws = study.run(draw, 500, n=49, t=10, lam=0.4, phi=0.4, sub_model=name)
        *means, slope = SUB_MODELS[name][1]
        row = {"errors fitted": name}
        for (param, truth), paper in zip({"lambda": 0.4, "phi": 0.4, "sigma2": 0.5}.items(), means):
            row[f"mean {param}"] = paper and beside(
                truth + draws[f"error {param}"].mean(), paper, 3
            )
        rows.append({**row, "RMSE z1": f"{decimals(rmse(draws['error z1']))} [{slope:.4f}]"})
    study.report("space_time_sub_models", rows)


def information_bound(n, t, lam, phi):
    """The least deviations of unbiased estimates of lambda and phi, from full matrices."""
    w = sp.datasets.simulate_space_time_error(n).w.sparse.toarray()
    difference = np.kron(np.diff(np.eye(t), axis=0), np.eye(n))

    def covariance(lam, phi, sigma2):
        spread = np.linalg.inv(np.eye(n) - lam * w)
        variance = linalg.solve_discrete_lyapunov(phi * spread, sigma2 * spread @ spread.T)
        apart = [np.linalg.matrix_power(phi * spread, k) @ variance for k in range(t)]
        blocks = [[apart[i - j] if i >= j else apart[j - i].T for j in range(t)] for i in range(t)]
        return difference @ np.block(blocks) @ difference.T

    truth = np.array([lam, phi, 0.5])
    inverse = np.linalg.inv(covariance(*truth))
    slopes = [
        inverse @ (covariance(*truth + move) - covariance(*truth - move)) / 2e-5
        for move in 1e-5 * np.eye(3)
    ]
    information = [[np.sum(one * other.T) / 2 for one in slopes] for other in slopes]
    return np.sqrt(np.diag(np.linalg.inv(information)))[:2]


def bounds(study):
    rows = []
    for n, t, lam, phi in study.cells(PAPER):
        least = [decimals(value) for value in information_bound(n, t, lam, phi)]
        row = {"N": n, "T": t, "lambda, phi": f"{lam}, {phi}"}
        rows.append({**row, "least SD lambda": least[0], "least SD phi": least[1]})
    study.report("space_time_bounds", rows)


def draw_published(rng, n, t, lam, phi):
    sim = sp.datasets.simulate_space_time_error(n, t, lam=lam, phi=phi, rng=rng)
    res = fit(sp.SpatialError, sim, {"cov_type": "nonrobust"})
    return estimates(res, sim.params) | curve_losses(res, sim, GRID)


def draw_published_sub_models(rng, n):
    sim = sp.datasets.simulate_space_time_error(n, 10, rng=rng)
    row = estimates(fit(sp.SpatialError, sim), sim.params, "both: ")
    for name, (options, _) in SUB_MODELS.items():
        res = fit(sp.SpatialError, sim, {"bias_correction": False}, **options)
        row |= estimates(res, sim.params, f"{name}: ")
    return row


def published(study):
    beside_published(study, "space_time_error", draw_published, 500)
    beside_published(study, "space_time_sub_models", draw_published_sub_models, 500)


if __name__ == "__main__":
    Study(__doc__, [tables, sub_models, bounds], [published])
