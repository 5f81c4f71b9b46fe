"""Impacts against their definition as averages of a dense matrix."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg
from statsmodels.tools.numdiff import approx_fprime

import spatialpanel as sp
from tests.panels import CURVED, QML, build, quietly, random_weights, simulate

N, T = 18, 12


def dense_impacts(p, w, own, lagged, horizon="short"):
    identity = np.eye(len(w))
    outcome = linalg.expm(p["alpha"] * w) if "alpha" in p else identity - p.get("rho", 0) * w
    if horizon == "long":
        outcome = outcome - p["L.y"] * identity - p.get("W.L.y", 0) * w
    matrix = np.linalg.solve(outcome, own * identity + lagged * w)
    return np.array([np.trace(matrix), matrix.sum() - np.trace(matrix), matrix.sum()]) / len(w)


@pytest.mark.parametrize("kind", ["symmetric", "asymmetric", "raw", "island"])
@pytest.mark.parametrize("durbin", [False, True])
@pytest.mark.parametrize(
    ("model", "options", "horizon"),
    [
        (sp.SpatialLag, {"spatial_error": True}, "short"),
        (sp.MESS, {"effects": "random"}, "short"),
        (sp.SpatialError, {}, "short"),
        (sp.SpatialLag, {"dynamic": "spacetime"}, "short"),
        (sp.SpatialLag, {"dynamic": "spacetime"}, "long"),
        (sp.SpatialQuantile, {}, "long"),
    ],
)
def test_impacts_and_their_errors_equal_the_dense_definition(kind, durbin, model, options, horizon):
    w = random_weights(N, kind=kind)
    w[0] *= kind != "island"
    res = build(model, simulate(w, T, rho=0.3, gamma=0.2), w, durbin=durbin, **options).fit()

    def definition(values):
        p = dict(zip(res.params.index, values))
        return np.concatenate(
            [dense_impacts(p, w, p[x], p.get(f"W.{x}", 0), horizon) for x in "xz"]
        )

    table = res.impacts(horizon)
    assert list(table.index) == [(x, e) for x in "xz" for e in ("direct", "indirect", "total")]
    assert_allclose(table["coef"], definition(res.params), atol=1e-9)
    slopes = approx_fprime(res.params.to_numpy(), definition, centered=True)
    assert_allclose(table["se"], np.sqrt(np.diag(slopes @ res.cov_params() @ slopes.T)), atol=1e-7)


def test_impacts_average_over_changing_weights_and_existing_entities():
    w = [random_weights(N, t % 2) for t in range(4)]
    data = simulate(w, 4, rho=0.4).drop([0])
    res = quietly(build, sp.SpatialLag, data, w, missing="absent").fit()
    first = w[0][1:, 1:] / w[0][1:, 1:].sum(axis=1, keepdims=True)
    sums = [len(m) * dense_impacts(res.params, m, res.params["x"], 0) for m in (first, *w[1:])]
    assert_allclose(res.impacts().loc["x", "coef"], np.sum(sums, axis=0) / (4 * N - 1))


@pytest.mark.parametrize("smoother", [sp.Spline(5), sp.LocalLinear(0.7)])
def test_impact_curves_are_the_impacts_of_the_curves_values(smoother):
    w, grid = random_weights(N), [-0.4, 0.6]
    res = build(
        sp.SpatialLag, simulate(w, T, rho=0.4), w, **CURVED, durbin=True, smoother=smoother
    ).fit()
    curves, table = res.curves(grid)["coef"], res.impact_curves(grid)
    assert table.index.names == ["term", "effect", "at"] and list(table.index.unique("term")) == [
        "z"
    ]
    for at in grid:
        expected = dense_impacts(res.params, w, curves["z", at], curves["W.z", at])
        assert_allclose(table["coef"].xs(at, level="at"), expected)


def test_a_linear_spline_has_the_errors_of_an_interaction():
    w = random_weights(N)
    data = simulate(w, T, rho=0.4)
    res = build(
        sp.SpatialLag, data, w, "y ~ x", varying="0 + z", by="u", smoother=sp.Spline(2, 1)
    ).fit(**QML, bias_correction=False)
    twin = build(sp.SpatialLag, data, w, "y ~ x + z + I(z * (u - 0.3))").fit(
        **QML, bias_correction=False
    )
    assert_allclose(res.impact_curves([0.3]), twin.impacts().loc["z"], rtol=1e-6)


def test_a_static_model_has_no_long_run():
    w = random_weights(N)
    with pytest.raises(ValueError, match="needs a dynamic model"):
        build(sp.SpatialLag, simulate(w, 4), w).fit().impacts("long")
