"""Lags of the outcome in a formula count in the stability line and in the long run.

The expected values come from the dense companion matrix and the dense steady state.
"""

import numpy as np
import pytest

import spatialpanel as sp
from tests.panels import build, quietly, random_weights, simulate

W, EYE = random_weights(15, kind="asymmetric"), np.eye(15)
DATA = simulate(W, 25, rho=0.2, gamma=0.4, bend=False).assign(
    level=lambda d: np.exp(d["y"]), half=lambda d: d["id"] < 7
)


def fit(formula, **options):
    return quietly(quietly(build, sp.SpatialLag, DATA, W, formula, **options).fit)


def dense(spatial, lags, slope):
    """The largest root and the total long-run impact, from each period's matrix in ``lags``."""
    first = np.linalg.solve(EYE - spatial, np.hstack(lags))
    companion = np.vstack([first, np.eye(15 * (len(lags) - 1), 15 * len(lags))])
    total = np.linalg.inv(EYE - spatial - sum(lags)).sum() / 15 * slope
    return np.abs(np.linalg.eigvals(companion)).max(), total


@pytest.mark.parametrize(
    ("formula", "options", "lags"),
    [
        ("y ~ x + lag(y, 3)", {"dynamic": True}, lambda b: [b[2] * EYE, 0 * W, b[1] * EYE]),
        ("y ~ x + lag(y) + lag(y, k=2)", {}, lambda b: [b[1] * EYE, b[2] * EYE]),
        ("y ~ x + lag(diff(y))", {"dynamic": True}, lambda b: [(b[1] + b[2]) * EYE, -b[1] * EYE]),
        ("np.log(level) ~ x + np.log(lag(level, 2))", {}, lambda b: [0 * W, b[1] * EYE]),
        (
            "y ~ x + lag(y, 2)",
            {"dynamic": "spacetime", "durbin": "lag(y, 2)"},
            lambda b: [b[3] * EYE + b[4] * W, b[1] * EYE + b[2] * W],
        ),
    ],
)
def test_the_root_and_the_long_run_count_every_lag(formula, options, lags):
    res = fit(formula, **options)
    root, total = dense(res.params["rho"] * W, lags(res.params.to_numpy()), res.params["x"])
    res.remove_data()
    assert f"stable: largest root {root:.4f}" in str(res.summary())
    assert res.impacts("long").loc[("x", "total"), "coef"] == pytest.approx(total)


def test_they_count_where_rho_differs_by_group():
    res = fit("y ~ x + lag(y, 2)", dynamic=True, rho_by="half")
    p = res.params
    rhos = np.where(np.arange(15) < 7, p["rho[True]"], p["rho[False]"])
    root, total = dense(rhos[:, None] * W, [p["L.y"] * EYE, p["lag(y, 2)"] * EYE], p["x"])
    assert res.check_assumptions().loc["root near one", "statistic"] == pytest.approx(root)
    assert res.impacts("long").loc[("x", "total"), "coef"] == pytest.approx(total)


def test_the_long_runs_error_is_that_of_the_ratio():
    res = fit("y ~ x + lag(y, 2)", dynamic=True)
    ratio = res.t_test("x / (1 - rho - L.y - lag(y, 2))")
    assert res.impacts("long").loc[("x", "total"), "se"] == pytest.approx(ratio.sd.item(), rel=1e-5)


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("y ~ x + lag(y, 2):z", {}),
        ("y ~ x + I(lag(y, 2)**2)", {}),
        ("diff(y) ~ x + lag(y, 2)", {}),
        ("y ~ x", {"varying": "0 + lag(y, 2)", "by": "u"}),
    ],
)
def test_a_past_that_enters_in_another_way_has_no_long_run(formula, options):
    res = fit(formula, dynamic=True, **options)
    assert "stability unknown" in str(res.summary())
    with pytest.raises(ValueError, match=r"no long-run impacts with .*lag\(y, 2\)"):
        res.impacts("long")


def test_a_process_that_oscillates_ever_more_has_no_long_run():
    data = simulate(W, 10, gamma=-1.1)
    res = quietly(build(sp.SpatialLag, data, W, dynamic=True).fit, bias_correction=False)
    with pytest.raises(ValueError, match="not stable"):
        res.impacts("long")
