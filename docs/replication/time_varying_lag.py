"""The simulations of Liang, Gao and Gong, with the misspecified constant-coefficient model."""

import numpy as np
from every_cell import beside_published, curve_losses, estimates
from monte_carlo import QML, Study, beside, fit, measure, percent

import spatialpanel as sp

# (N, T, trend, coefficients): the bias and deviation of rho (Table 1a), the bias of sigma2
# (Table 2a), the MSE of both curves (Table 3), then the constant model's biases (Tables 1b, 2b).
PAPER = {
    (15, 15, "zero", "constant"): (-0.0293, 0.0678, -0.0963, 0.0287, 0.0181, -0.0064, -0.0072),
    (15, 15, "zero", "varying"): (-0.0060, 0.0332, -0.0885, 0.0307, 0.0231, 0.2045, 1.6724),
    (15, 15, "one", "slope"): (-0.0040, 0.0336, -0.0852, 0.0493, 0.0232, 0.2716, 1.8994),
    (10, 10, "sine", "varying"): (-0.0201, 0.0447, -0.1423, 0.1665, 0.0403, 0.3170, 2.9138),
    (15, 15, "sine", "varying"): (-0.0129, 0.0303, -0.0794, 0.0648, 0.0206, 0.3290, 2.7826),
    (30, 30, "sine", "varying"): (-0.0061, 0.0145, -0.0324, 0.0151, 0.0062, 0.3371, 2.6477),
}


def draw(rng, n, t, trend, coefficients, rho, estimator, h=None):
    sim = sp.datasets.simulate_time_varying_lag(
        n, t, rho=rho, trend=trend, coefficients=coefficients, rng=rng
    )
    if estimator == "constant":
        res = sp.SpatialLag.from_formula(
            "y ~ x", sim.data, w=sim.w, entity="entity", time="time", effects="fixed"
        ).fit(**QML)
    elif estimator == "paper":
        smoother = sp.LocalLinear(h * t if h else "cv")
        res = fit(sp.SpatialLag, sim, {"bias_correction": False}, smoother=smoother)
    else:
        res = fit(sp.SpatialLag, sim)
    return measure(res, sim, np.arange(1, t + 1))


def tables(study):
    rows = []
    for key, printed in study.cells(PAPER.items()):
        cell = dict(zip(("n", "t", "trend", "coefficients"), key), rho=0.3)
        found = {}
        for name in ("paper", "spline", "constant"):
            draws = found[name] = study.run(draw, 500, **cell, estimator=name)
            paper = [None] * 5
            if name != "spline":
                paper = printed[:5] if name == "paper" else [printed[5], None, printed[6]]
            row = {
                "N": key[0],
                "T": key[1],
                "design": f"{key[2]}, {key[3]}",
                "estimator": name,
                "bias rho": beside(draws["error rho"].mean(), paper[0]),
                "SD rho": beside(draws["error rho"].std(), paper[1]),
                "bias sigma2": beside(draws["error sigma2"].mean(), paper[2], 3),
                "% rho": percent(draws["covers rho"]),
            }
            if name != "constant":
                row["MSE intercept"] = beside(draws["mse Intercept"].mean(), paper[3])
                row["MSE slope"] = beside(draws["mse x"].mean(), paper[4])
                row["% curves"] = percent(
                    draws[["covers Intercept curve", "covers x curve"]].to_numpy()
                )
            rows.append(row)
        if key == (30, 30, "sine", "varying"):
            del found["constant"]
            curves = sp.datasets.simulate_time_varying_lag().curves
            study.plot_curves("time_varying_lag", found, np.arange(1, 31), curves, "period")
    study.report("time_varying_lag", rows)


def bandwidths(study):
    """The paper's estimator with its h held fixed, in one cell."""
    cell = {"n": 15, "t": 15, "trend": "sine", "coefficients": "varying"}
    _, _, sigma2, intercept, slope, *_ = PAPER[tuple(cell.values())]
    rows = []
    for h in study.cells([0.2, 0.3, 0.4, 0.5]):
        draws = study.run(draw, 500, **cell, rho=0.3, estimator="paper", h=h)
        rows.append(
            {
                "h": h,
                "bias sigma2": beside(draws["error sigma2"].mean(), sigma2, 3),
                "MSE intercept": beside(draws["mse Intercept"].mean(), intercept),
                "MSE slope": beside(draws["mse x"].mean(), slope),
            }
        )
    study.report("time_varying_bandwidths", rows)


def draw_published(rng, n, t, trend, coefficients):
    sim = sp.datasets.simulate_time_varying_lag(
        n, t, trend=trend, coefficients=coefficients, rng=rng
    )
    res = fit(sp.SpatialLag, sim, {"bias_correction": False}, smoother=sp.LocalLinear("cv"))
    data = sim.data
    constant = sp.SpatialLag(
        data.y, data[["x"]], w=sim.w, entity=data.entity, time=data.time, effects="fixed"
    )
    return (
        estimates(res, sim.params)
        | curve_losses(res, sim, np.arange(1, t + 1))
        | estimates(constant.fit(**QML), sim.params, "constant: ")
    )


def published(study):
    beside_published(study, "time_varying_lag", draw_published, 1000)


if __name__ == "__main__":
    Study(__doc__, [tables, bandwidths], [published])
