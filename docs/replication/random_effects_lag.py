"""The simulations of Li, Chen and Chen (2021), and our intervals' coverage on their design."""

from every_cell import beside_published, curve_losses, estimates
from monte_carlo import GRID, Study, beside, coverage, curve_summary, fit, measure, percent, rmse

import spatialpanel as sp

SMOOTHERS = {
    "penalised": sp.PenalizedSpline(),
    "spline": sp.Spline(),
    "paper": sp.LocalLinear("rot"),
    "kernel, cv": sp.LocalLinear(),
}
# (N, T, rho): the median MADE of both curves (Tables 1 and 2), then RMSE1 of rho and of sigma2
# (Tables 3 to 6).
PAPER = {
    (49, 10, 0.5): (0.1769, 0.0985, 0.0896, 0.1258),
    (100, 10, 0.25): (0.1326, 0.0677, 0.0762, 0.0657),
    (100, 10, 0.5): (0.1424, 0.0768, 0.0808, 0.0806),
    (100, 10, 0.75): (0.1219, 0.0729, 0.0627, 0.0933),
    (49, 15, 0.5): (0.1587, 0.0868, 0.0910, 0.1098),
    (100, 15, 0.5): (0.1385, 0.0724, 0.0063, 0.0602),
}


def draw(rng, n, t, rho, smoother, effects="random", errors="normal"):
    sim = sp.datasets.simulate_random_effects_lag(n, t, rho=rho, errors=errors, rng=rng)
    return measure(fit(sp.SpatialLag, sim, smoother=SMOOTHERS[smoother], effects=effects), sim)


def intervals(study):
    rows = []
    for smoother, effects, t, errors in study.cells(
        [
            ("penalised", "random", 10, "normal"),
            ("spline", "random", 10, "normal"),
            ("spline", "random", 10, "skewed"),
            ("spline", "fixed", 5, "normal"),
            ("spline", "fixed", 5, "skewed"),
            ("kernel, cv", "random", 10, "normal"),
            ("kernel, cv", "fixed", 5, "skewed"),
        ]
    ):
        cell = {"smoother": smoother, "effects": effects, "errors": errors}
        draws = study.run(draw, 1000, n=100, t=t, rho=0.5, **cell)
        rows.append(
            {
                **cell,
                "T": t,
                **coverage(draws, ["rho", "z1", "z2"]),
                **curve_summary(draws, ["x1", "x2"]),
            }
        )
    study.report("lag_intervals", rows)


def tables(study):
    rows = []
    for n, t, rho in study.cells(PAPER):
        found = {
            name: study.run(draw, 500, n=n, t=t, rho=rho, smoother=name)
            for name in ("paper", "spline")
        }
        for name, draws in found.items():
            printed = PAPER.get((n, t, rho)) if name == "paper" else None
            made1, made2, rho_rmse, sigma2_rmse = printed or [None] * 4
            rows.append(
                {
                    "N": n,
                    "T": t,
                    "rho": rho,
                    "estimator": name,
                    "MADE x1": beside(draws["made x1"].median(), made1),
                    "MADE x2": beside(draws["made x2"].median(), made2),
                    "RMSE rho": beside(rmse(draws["error rho"]), rho_rmse),
                    "RMSE sigma2": beside(rmse(draws["error sigma2"]), sigma2_rmse),
                    "% rho": percent(draws["covers rho"]),
                    "% curves": percent(draws[["covers x1 curve", "covers x2 curve"]].to_numpy()),
                }
            )
        if (n, t, rho) == (100, 10, 0.5) or study.quick:
            curves = sp.datasets.simulate_random_effects_lag().curves
            study.plot_curves("random_effects_lag", found, GRID, curves, "u")
    study.report("random_effects_lag", rows)


def draw_published(rng, n, t, rho):
    sim = sp.datasets.simulate_random_effects_lag(n, t, rho=rho, rng=rng)
    res = fit(sp.SpatialLag, sim, smoother=SMOOTHERS["paper"])
    return estimates(res, sim.params) | curve_losses(res, sim, GRID)


def published(study):
    beside_published(study, "random_effects_lag", draw_published, 500)


if __name__ == "__main__":
    Study(__doc__, [intervals, tables], [published])
