"""A simulation for the model of Liu (2021), whose paper has none."""

from monte_carlo import GRID, Study, coverage, curve_summary, decimals, fit, measure

import spatialpanel as sp


def draw(rng, n, estimator):
    sim = sp.datasets.simulate_matrix_exponential(n, 10, rng=rng)
    if estimator == "paper":
        return measure(
            fit(sp.MESS, sim, {"bias_correction": False}, smoother=sp.LocalLinear()), sim
        )
    return measure(fit(sp.MESS, sim), sim)


def tables(study):
    rows = []
    for n in study.cells([49, 100]):
        found = {
            name: study.run(draw, reps, n=n, estimator=name)
            for name, reps in (("paper", 500), ("spline", 1000))
        }
        for name, draws in found.items():
            rows.append(
                {
                    "N": n,
                    "estimator": name,
                    "bias alpha": decimals(draws["error alpha"].mean()),
                    "SD alpha": decimals(draws["error alpha"].std()),
                    "mean sigma2": decimals(0.5 + draws["error sigma2"].mean()),
                    **coverage(draws, ["alpha", "z1", "z2"]),
                    **curve_summary(draws, ["x1", "x2"]),
                }
            )
    curves = sp.datasets.simulate_matrix_exponential().curves
    study.plot_curves("matrix_exponential", found, GRID, curves, "u")
    study.report("matrix_exponential", rows)


if __name__ == "__main__":
    Study(__doc__, [tables])
