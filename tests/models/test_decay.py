"""An estimated rate of decay, against full matrices and general optimisers."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize
from scipy.spatial import distance_matrix

import spatialpanel as sp
from spatialpanel.estimators.m_estimator.score_means import exact_means
from tests.panels import build, quietly, simulate

N, T = 25, 30
POINTS = np.random.default_rng(0).random((N, 2))
APART, ONE = distance_matrix(POINTS, POINTS) + np.diag([np.inf] * N), np.eye(N)
CLASSIC = {"estimator": "ml", "cov_type": "nonrobust", "bias_correction": False}


def weights(rate, form="power", radius=np.inf):
    w = (APART**-rate if form == "power" else np.exp(-rate * APART)) * (radius >= APART)
    return w / w.sum(axis=1, keepdims=True)


DATA = simulate(weights(2), T, 1, rho=0.4, lam=0.2, gamma=0.2, delta=0.1, effect=0, bend=False)
DATA["y"] -= np.linalg.solve(ONE - 0.4 * weights(2), DATA["z"].to_numpy().reshape(T, N).T).T.ravel()
Y, X = (DATA.pivot(index="id", columns="t", values=name).to_numpy() for name in "yx")
MODELS = {
    "lag": (sp.SpatialLag, {}),
    "Durbin": (sp.SpatialLag, {"durbin": True}),
    "SLX": (sp.PanelRegression, {"durbin": True}),
    "error": (sp.SpatialError, {}),
    "SAC": (sp.SpatialLag, {"spatial_error": True, "durbin": True}),
    "dynamic": (sp.SpatialLag, {"dynamic": "spacetime", "durbin": True}),
    "dynamic SAC": (sp.SpatialLag, {"dynamic": "spacetime", "spatial_error": True}),
}


def fit(name="lag", how=CLASSIC, data=DATA, decay=None, **options):
    model, own = MODELS[name]
    return quietly(
        build(model, data, decay or sp.Decay(POINTS), "y ~ x", **own, **options).fit, **how
    )


def innovations(p, w):
    """With entity effects, and the log-determinant of one period."""
    get, first = lambda key: p.get(key, 0), int("L.y" in p)
    left = (ONE - get("rho") * w) @ Y - (p["x"] * ONE + get("W.x") * w) @ X
    left = (left - (get("L.y") * ONE + get("W.L.y") * w) @ np.roll(Y, 1, axis=1))[:, first:]
    errors = ONE - get("lambda") * w
    logdet = np.linalg.slogdet(errors @ (ONE - get("rho") * w))[1]
    return errors @ (left - left.mean(axis=1, keepdims=True)), logdet


@pytest.mark.parametrize("form, radius", [("power", None), ("exponential", 0.6)])
@pytest.mark.parametrize("name", MODELS)
def test_it_is_the_likelihoods_maximum(name, form, radius):
    res = fit(name, decay=sp.Decay(POINTS, form, radius=radius))
    names = res.params.index[:-1]

    def depth(values):
        p = dict(zip(names, values))
        found, logdet = innovations(p, weights(p["decay"], form, radius or np.inf))
        return found.size / 2 * (np.log(2 * np.pi * np.mean(found**2)) + 1) - len(found.T) * logdet

    best = optimize.minimize(depth, 0.9 * res.params[names], jac="3-point", tol=1e-9)
    assert res.converged and res.llf == pytest.approx(-best.fun, abs=1e-6)
    assert_allclose((res.params[names] - best.x) / res.bse[names], 0, atol=1e-3)


def slopes(function, at):
    steps = 1e-6 * np.eye(len(at))
    return np.array([(function(at + one) - function(at - one)) / 2e-6 for one in steps])


@pytest.mark.parametrize("name", ["lag", "SLX", "error", "SAC"])
def test_the_covariance_is_the_inverse_of_fishers_information(name):
    res = fit(name, effects="pooled")

    def moments(values):
        p = {"rho": 0, "lambda": 0, "W.x": 0} | dict(zip(res.params.index, values))
        w = weights(p["decay"])
        spread = linalg.inv(ONE - p["rho"] * w)
        root = spread @ linalg.inv(ONE - p["lambda"] * w)
        mean = spread @ (p["Intercept"] + (p["x"] * ONE + p["W.x"] * w) @ X)
        return np.hstack([mean, p["sigma2"] * root @ root.T])

    at = res.params.to_numpy()
    precision, moves = linalg.inv(moments(at)[:, T:]), slopes(moments, at)
    of_mean, of_cov = moves[:, :, :T], precision @ moves[:, :, T:]
    information = np.einsum("ait,ij,bjt->ab", of_mean, precision, of_mean)
    information += T / 2 * np.einsum("aij,bji->ab", of_cov, of_cov)
    assert_allclose(res.bse, linalg.inv(information).diagonal() ** 0.5, rtol=1e-5)


def test_the_errors_of_impacts_and_counterfactuals_count_the_rate():
    res = fit("dynamic", {})
    rise = 1.0 * (np.arange(N) < 3)

    def found(values):
        p = dict(zip(res.params.index, values))
        w, rows = weights(p["decay"]), []
        now, before = ONE - p["rho"] * w, p["L.y"] * ONE + p["W.L.y"] * w
        for left in (now, now - before):
            matrix = linalg.solve(left, p["x"] * ONE + p["W.x"] * w)
            rows += [matrix.trace() / N, (matrix.sum() - matrix.trace()) / N, matrix.sum() / N]
        path = [np.zeros(N)]
        for _ in range(T - 1):
            path.append(linalg.solve(now, (p["x"] * ONE + p["W.x"] * w) @ rise + before @ path[-1]))
        return np.append(rows, np.mean(path[1:], axis=0))

    changed = DATA.assign(x=DATA["x"] + rise[DATA["id"]])
    table = pd.concat([res.impacts(), res.impacts("long"), res.counterfactual(changed, "entity")])
    gradients = slopes(found, res.params.to_numpy())
    assert_allclose(table["coef"], found(res.params.to_numpy()), atol=1e-8)
    assert_allclose(
        table["se"], np.diag(gradients.T @ res.cov_params() @ gradients) ** 0.5, rtol=1e-3
    )
    assert_allclose(res.marginal_impacts()["se"], res.impacts()["se"], rtol=1e-4)


@pytest.mark.parametrize("name", ["Durbin", "error", "SAC"])
def test_the_m_estimators_quick_means_are_the_exact_ones(name):
    live = fit(name, {"estimator": "robust"}, effects="twoway")._state.live
    point = live.estimator.point_of(live.estimate) + 0.02
    assert_allclose(
        live.estimator.means_near(point)(point), exact_means(live.estimator, point), atol=1e-4
    )


def test_the_fitted_weights_give_the_same_fit_with_smaller_errors():
    res = fit()
    assert_allclose(res.fitted_weights.sparse.toarray(), weights(res.params["decay"]))
    fixed = res.refit(w=res.fitted_weights)
    assert_allclose(fixed.params, res.params.drop("decay"), rtol=1e-6)
    assert fixed.bse["rho"] < res.bse["rho"] and fixed.fitted_weights is None


def test_half_of_the_weight_lies_within_the_half_distance():
    res = fit()
    half, _, lower, upper = res.decay_summary().loc["half distance"]
    for rate, reach in zip(
        [res.params["decay"], *res.conf_int().loc["decay"]], [half, upper, lower]
    ):
        assert weights(rate)[reach >= APART].sum() / N == pytest.approx(0.5, abs=0.03)
    # The row whose sum is the geometric mean of all, at a distance of 0.1.
    sums = (APART ** -res.params["decay"]).sum(axis=1)
    expected = res.params["rho"] * 0.1 ** -res.params["decay"] / np.exp(np.log(sums).mean())
    assert res.decay_curves([0.1])["coef"].item() == pytest.approx(expected)


def test_the_coordinates_unit_changes_only_an_exponential_rate():
    one, other = (fit(how={}, decay=sp.Decay(k * POINTS, "exponential")) for k in (1, 1e5))
    assert_allclose(other.tvalues, one.tvalues, rtol=1e-4)
    assert other.params["decay"] == pytest.approx(one.params["decay"] / 1e5, rel=1e-4)


def test_without_a_spillover_the_rate_is_held():
    model = build(sp.SpatialLag, simulate(weights(2), T, 2), sp.Decay(POINTS))
    with pytest.warns(UserWarning, match="not identified. It is held at 2"):
        res = model.fit()
    assert res.test_spillover().pvalue > 0.05 and np.isnan(res.bse["decay"])
    assert_allclose(res.params.drop("decay"), res.refit(w=weights(2)).params, rtol=1e-6)
    assert "held" in str(res.summary())


def test_a_rate_at_the_end_of_its_range_is_held_there():
    nearest = 1.0 * (APART.min(axis=1, keepdims=True) == APART)
    data = simulate(nearest, 40, 0, rho=0.6, bend=False)
    with pytest.warns(UserWarning, match="only the nearest neighbours matter"):
        res = build(sp.SpatialLag, data, sp.Decay(POINTS)).fit()
    assert res.params["decay"] == 16 and np.isnan(res.bse["decay"])


def test_coincident_points_are_named():
    points = pd.DataFrame({"x": [0, 1, 0, 2], "y": [0, 1, 0, 2]}, list("abcd"))
    with pytest.raises(ValueError, match="share a place with another: 'a', 'c'"):
        sp.Decay(points)


def test_what_takes_fixed_weights_says_so():
    with pytest.raises(ValueError, match="fitted_weights"):
        build(sp.MESS, DATA, sp.Decay(POINTS))
    with pytest.raises(ValueError, match="fitted_weights"):
        fit().predict(DATA, w=sp.Decay(POINTS))
    with pytest.raises(ValueError, match="durbin=True"):
        build(sp.PanelRegression, DATA, sp.Decay(POINTS))
