"""rho and lambda go down to one over the least eigenvalue."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from statsmodels.tools.numdiff import approx_fprime
from statsmodels.tools.sm_exceptions import ConvergenceWarning

import spatialpanel as sp
from spatialpanel.numerics import stable_range as stability
from tests.dense import Dense
from tests.panels import QML, build, quietly, random_weights, simulate


def inverse_distances(n):
    points = np.random.default_rng(1).random((n, 2))
    return sp.Weights.from_coordinates(
        points, decay="inverse", power=0.5, normalize="row"
    ).sparse.toarray()


W = inverse_distances(16)
CASES = [
    (sp.SpatialLag, {}, {"rho": -1.8}, {}),
    (sp.SpatialLag, {"effects": "twoway"}, {"rho": -1.8}, {"effects": "twoway"}),
    (sp.SpatialLag, {"effects": "random"}, {"rho": -1.8}, {"effects": "random"}),
    (sp.SpatialError, {}, {"lam": -1.8}, {"outcome": None, "spatial": True}),
    (
        sp.SpatialError,
        {"serial": True},
        {"lam": -2.4, "phi": 0.2},
        {"outcome": None, "spatial": True, "serial": True},
    ),
]


@pytest.mark.parametrize(("model", "options", "truth", "dense_options"), CASES)
def test_an_estimate_below_minus_one_is_the_dense_maximum(model, options, truth, dense_options):
    data = simulate(W, 8, bend=False, **truth)
    res = build(model, data, W, "y ~ 0 + x + z", **options).fit()
    assert res.params.iloc[2] < -1.1
    dense = Dense(data, W, **dense_options)
    params = res.params.to_numpy()
    if options.get("effects") == "random":  # the dense version has an intercept there
        res = build(model, data, W, **options).fit()
        params = res.params.to_numpy()
    assert res.llf == pytest.approx(dense.loglike(params), abs=1e-5)
    slopes = approx_fprime(params, lambda at: dense.loglike(at, params), 1e-5, centered=True)
    assert np.abs(slopes * res.bse.to_numpy()).max() < 1e-3
    assert quietly(res.bootstrap, 8, rng=0).bootstrap_params.iloc[:, -3:].min(axis=None) < -1.1


@pytest.mark.parametrize("large", [False, True])
def test_impacts_below_minus_one_are_those_of_the_full_matrix(set_limits, large):
    if large:
        set_limits(dense_entities=0, exact_logdet_entities=0, dense_eigenvalues=0)
    w = inverse_distances(50)
    data = simulate(w, 8, rho=-1.8, bend=False).drop([5, 77])
    res = quietly(build, sp.SpatialLag, data, w).fit()
    multiplier = np.linalg.inv(np.eye(50) - res.params["rho"] * w) * res.params["x"]
    impacts = res.impacts().loc["x"]
    assert_allclose(
        impacts["coef"].iloc[[0, 2]], [np.trace(multiplier) / 50, multiplier.sum() / 50], 1e-6
    )
    assert abs(res.params["rho"] + 1.8) < 3 * res.bse["rho"] and (impacts["se"] > 0).all()


def test_the_usual_fit_never_looks_for_the_least_eigenvalue(monkeypatch):
    monkeypatch.delattr(stability.Spectrum, "least")
    data = simulate(random_weights(20), 8, rho=-0.4, lam=0.3)
    res = build(sp.SpatialLag, data, random_weights(20), spatial_error=True).fit()
    assert res.impacts()["se"].notna().all()


def test_on_a_real_edge_impacts_are_withheld_and_predictions_warn():
    data = simulate(W, 8, rho=1.6, bend=False)
    with pytest.warns(ConvergenceWarning, match="impacts are withheld"):
        res = build(sp.SpatialLag, data, W, effects="twoway").fit(**QML)
    assert res.impacts().drop("direct", level="effect")["coef"].isna().all()
    with pytest.warns(UserWarning, match="cannot be trusted"):
        res.predict()
