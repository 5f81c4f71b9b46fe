"""The entities' own parameters, against full matrices and general solvers."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize

import spatialpanel as sp
from tests.panels import build, quietly, random_weights, simulate

N, T = 10, 30
W = random_weights(N)
DATA = simulate(W, T, 3, rho=0.3, gamma=0.3, shock=0.5, bend=False)
Y, X, Z = (DATA.pivot(index="id", columns="t", values=name).to_numpy() for name in "yxz")
PLAIN = {"cov_type": "robust", "bias_correction": False}


def fit(data=DATA, how=PLAIN, w=W, **options):
    return build(sp.SpatialLag, data, w, heterogeneous=True, **options).fit(**how)


def grid(res, column="coef"):
    return res.entity_params()[column].to_numpy().reshape(-1, N).T


def test_without_common_shocks_it_is_the_likelihoods_maximum():
    columns = np.dstack([X, Z, W @ X, W @ Z])[:, 1:]
    columns = np.dstack([columns, Y[:, :-1], W @ Y[:, :-1], np.ones((N, T - 1))])

    def at(rho):
        left = (Y - rho[:, None] * (W @ Y))[:, 1:]
        coefs, squares = zip(*(np.linalg.lstsq(*pair)[:2] for pair in zip(columns, left)))
        variances = np.ravel(squares) / (T - 1)
        height = np.linalg.slogdet(np.eye(N) - rho[:, None] * W)[1] - np.log(variances).sum() / 2
        return -height, np.column_stack([np.array(coefs)[:, :-1], rho, variances])

    best = optimize.minimize(
        lambda rho: at(rho)[0], np.zeros(N), bounds=[(-0.995, 0.995)] * N, tol=1e-15
    )
    assert_allclose(grid(fit(durbin=True, dynamic="spacetime")), at(best.x)[1], atol=2e-5)


def two_way(shares, series=None, loadings=None):
    """The root of the equations in which each period counts by its share."""
    series = np.ones((T, 1)) if series is None else series
    loadings = np.ones((N, 1)) if loadings is None else loadings
    own = linalg.block_diag(*(np.column_stack([x, z, series]) for x, z in zip(X, Z)))
    roots = np.tile(shares, N) ** 0.5
    design = np.hstack([own, np.kron(loadings, np.eye(T))]) * roots[:, None]
    solving, m = np.linalg.pinv(design), np.eye(N) - loadings @ np.linalg.pinv(loadings)

    def at(rho):
        left = roots * (Y - rho[:, None] * (W @ Y)).ravel()
        coefs = solving @ left
        resid = (left - design @ coefs).reshape(N, T)
        squares = np.linalg.solve(m**2, np.square(resid).sum(axis=1))
        g = W @ np.linalg.inv(np.eye(N) - rho[:, None] * W)
        scores = (W @ Y * shares**0.5 * resid).sum(axis=1) - np.diag(g * squares @ m)
        slopes = coefs[: own.shape[1]].reshape(N, -1)[:, :2]
        return scores, np.column_stack([slopes, rho, squares / shares.sum()])

    return at(optimize.root(lambda rho: at(rho)[0], np.full(N, 0.3), tol=1e-13).x)[1]


def test_with_time_effects_it_is_the_root_and_its_errors_are_the_periods_influence():
    res, centre = fit(effects="twoway"), two_way(np.ones(T))
    assert_allclose(grid(res), centre, atol=1e-7)
    assert_allclose(res.params, centre.mean(axis=0), atol=1e-7)
    assert_allclose(res.bse, centre.std(axis=0, ddof=1) / N**0.5, rtol=1e-6)
    moves = np.array([two_way(1 + 1e-5 * one) - centre for one in np.eye(T)]) / 1e-5
    assert_allclose(grid(res, "se"), np.sqrt(np.square(moves).sum(axis=0)), rtol=1e-3)


def test_factors_are_the_principal_components_of_what_is_left():
    rng = np.random.default_rng(0)
    shocks = np.linalg.solve(np.eye(N) - 0.3 * W, rng.normal(1, 1, (N, 1)) * rng.normal(size=T))
    res = fit(DATA.assign(y=DATA["y"] + 2 * shocks.T.ravel()), effects="twoway", factors=1)
    own, y = grid(res), Y + 2 * shocks
    left = y - own[:, [2]] * (W @ y) - own[:, [0]] * X - own[:, [1]] * Z
    left = left - left.mean(axis=0) - left.mean(axis=1, keepdims=True) + left.mean()
    u, s, vt = np.linalg.svd(left)
    assert res.converged
    assert_allclose(res.loadings @ res.factors.T, s[0] * np.outer(u[:, 0], vt[0]), atol=1e-6)
    resid = res.resid.to_numpy().reshape(T, N).T
    assert_allclose((resid * X).sum(axis=1), 0, atol=1e-4)


@pytest.mark.parametrize("horizon", ["short", "long"])
def test_impacts_and_their_errors(horizon):
    res = fit(durbin="x", dynamic="spacetime")
    own, terms = grid(res), res._state.record.entities["terms"]

    def impacts(own):
        b, _, d, gamma, delta, rho, _ = own.T * np.c_[[1, 1, 1, *[horizon == "long"] * 2, 1, 1]]
        left = np.diag(1 - gamma) - (rho + delta)[:, None] * W
        matrix = np.linalg.solve(left, np.diag(b) + d[:, None] * W)
        direct = matrix.diagonal()
        return np.array([direct, matrix.sum(axis=1) - direct, matrix.sum(axis=0) - direct])

    table = res.impacts(horizon, by="entity").loc["x"]
    moves = [(impacts(own + 1e-7 * one) - impacts(own)) / 1e-7 for one in terms.transpose(2, 0, 1)]
    assert_allclose(table["coef"], impacts(own).ravel(), atol=1e-10)
    assert_allclose(table["se"], np.sqrt(np.square(moves).sum(axis=0)).ravel(), rtol=1e-4)

    def means(own):
        return impacts(own)[:2].mean(axis=1) @ [[1, 0, 1], [0, 1, 1]]

    apart = 1e-7 * (own - own.mean(axis=0))
    moves = [(means(own + one[:, None] * apart) - means(own)) / 1e-7 for one in np.eye(N)]
    table = res.impacts(horizon).loc["x"]
    assert_allclose(table["coef"], means(own), atol=1e-10)
    assert_allclose(table["se"], np.std(moves, axis=0, ddof=1) * N**0.5, rtol=1e-4)


def test_a_prediction_is_the_reduced_form():
    res = fit(effects="twoway")
    own = grid(res)
    inputs = (
        own[:, [0]] * X
        + own[:, [1]] * Z
        + np.add.outer(*map(np.array, (res.entity_effects, res.time_effects)))
    )
    expected = np.linalg.solve(np.eye(N) - own[:, [2]] * W, inputs).T.ravel()
    assert_allclose(res.predict(), expected, atol=1e-9)
    assert_allclose(res.predict(DATA), expected, atol=1e-9)


def test_a_dynamic_fit_takes_off_the_halves_mean_bias():
    data = simulate(W, 61, 3, rho=0.3, gamma=0.3, bend=False)
    whole, *halves = (
        fit(data.query(rows), dynamic=True).params[:-1] for rows in ("t >= 0", "t <= 30", "t >= 30")
    )
    assert_allclose(fit(data, {}, dynamic=True).params[:-1], 2 * whole - sum(halves) / 2, atol=1e-7)


LONELY = W * (np.arange(N) > 0)[:, None]
PAIRED = np.vstack([np.eye(N)[[1, 0]], W[2:]])


@pytest.mark.parametrize(
    "options, cause",
    [
        (
            {"data": DATA[DATA["t"] < 12]},
            "at least 20 periods for this model, and the panel has 12",
        ),
        ({"data": DATA[DATA["t"] < 21], "durbin": True, "dynamic": True}, "at least 23 periods"),
        ({"data": DATA.iloc[1:]}, "gaps"),
        ({"data": DATA.assign(z=DATA["z"] * (DATA["id"] != 4))}, r"'z' is constant.* within 4"),
        ({"w": LONELY}, "no neighbours, and so no rho: 0"),
        ({"w": PAIRED, "durbin": True}, "0, 1 form pairs .* not identified"),
        ({"spatial_error": True}, "spatial or serial errors"),
        ({"how": {"cov_type": "conley"}}, "'robust' or by default"),
    ],
)
def test_what_cannot_be_fitted_is_refused(options, cause):
    with pytest.raises(ValueError, match=cause):
        quietly(fit, **options)


def test_nothing_treats_the_means_as_one_models_parameters():
    res = fit()
    for call in (res.marginal_impacts, res.get_prediction, res.bootstrap, res.check_assumptions):
        with pytest.raises(ValueError, match="heterogeneous=True"):
            call()
    common = build(sp.SpatialLag, DATA, W).fit()
    assert_allclose(common.refit(heterogeneous=True).params, fit(how={}).params)
    assert_allclose(fit(how={}).refit(heterogeneous=False).bse, common.bse)
