"""The robust estimator against a literal version with full matrices, and by simulation."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, sparse

import spatialpanel as sp
from spatialpanel.estimators.m_estimator.score_means import Diagonals
from spatialpanel.numerics.powers import PowerDiagonals
from spatialpanel.numerics.spatial_matrix import SpatialMatrix
from tests.dense import Dense
from tests.panels import CURVED, QML, build, quietly, random_weights, simulate

W, RAW = random_weights(24), random_weights(24, kind="raw")


def literal_equations(dense, params):
    """Each score less its mean, with the weights that cancel that mean for any variances."""
    b, rho, rest = dense.split(params)
    n, size, seen = dense.n, len(dense.y), dense.seen
    lam, shift, eye = rest[0] if dense.spatial else 0.0, np.eye(size, k=-n), np.eye(size)
    shifts = [np.linalg.matrix_power(shift, k + 1) for k in range(dense.order)]
    lags = [one for s in shifts for one in [s, s @ dense.big][: dense.lags]]
    whiten = eye - lam * dense.big
    absorbed = whiten[seen][:, seen] @ dense.absorbed
    m = np.zeros((size, size))
    m[np.ix_(seen, seen)] = np.eye(seen.sum()) - absorbed @ np.linalg.pinv(absorbed)
    filtered = whiten[:, seen] @ np.column_stack([dense.residual(params), dense.x])
    e = m @ filtered[:, 0]
    scores = list(filtered[:, 1:].T @ e)
    carried = sum(coef * one for coef, one in zip(b[len(b) - len(lags) :], lags))
    response = np.linalg.inv(dense.filter(rho) - carried)
    feedbacks = [one @ response for one in lags]
    if dense.outcome == "lag":
        scores.append(whiten @ dense.big @ dense.y @ e)
        feedbacks.append(dense.big @ response)
    elif dense.outcome:
        scores.append(-dense.big @ dense.filter(rho) @ dense.y @ e)
        feedbacks.append(-dense.big)
    feedbacks = [whiten @ one @ np.linalg.inv(whiten) for one in feedbacks]
    if dense.spatial:
        spread = dense.big @ np.linalg.inv(whiten)
        scores.append(e @ spread @ e)
        feedbacks.append(spread @ m)
    mixing, squares = dense.entity.T @ m**2 @ dense.entity, dense.entity.T @ e**2
    for k, one in enumerate(feedbacks, len(scores) - len(feedbacks)):
        scores[k] -= squares @ np.linalg.pinv(mixing) @ dense.entity.T @ np.diag(m @ one)
    return np.array(scores)


DYNAMIC = {"rho": 0.3, "gamma": 0.4}
CASES = {
    "lag": (sp.SpatialLag, {}, {}, {"rho": 0.4}),
    "Durbin": (sp.SpatialLag, {"durbin": True}, {"durbin": True}, {"rho": 0.4}),
    "error": (sp.SpatialError, {}, {"outcome": None, "spatial": True}, {"lam": 0.4}),
    "both": (sp.SpatialLag, {"spatial_error": True}, {"spatial": True}, {"rho": 0.3, "lam": 0.3}),
    "dynamic": (sp.SpatialLag, {"dynamic": True}, {"lags": 1}, DYNAMIC),
    "space-time with errors": (
        sp.SpatialLag,
        {"dynamic": "spacetime", "spatial_error": True},
        {"lags": 2, "spatial": True},
        {**DYNAMIC, "lam": 0.3},
    ),
    "two lags": (
        sp.SpatialLag,
        {"dynamic": "spacetime", "lags": 2},
        {"lags": 2, "order": 2},
        DYNAMIC,
    ),
    "MESS": (sp.MESS, {}, {"outcome": "exponential"}, {"alpha": -0.4}),
}


def assert_literal_root(res, dense, tolerance):
    start = res.params.to_numpy()[:-1]
    root = optimize.root(lambda at: literal_equations(dense, np.append(at, 1)), start)
    assert np.abs(root.fun).max() < 1e-6
    assert_allclose(start, root.x, atol=tolerance)


@pytest.mark.parametrize("effects", ["fixed", "twoway"])
@pytest.mark.parametrize("case", CASES)
def test_the_estimate_is_the_literal_equations_root(case, effects):
    model, options, literal, truth = CASES[case]
    data = simulate(W, 4 + options.get("lags", 1), bend=False, **truth)
    res = quietly(build(model, data, W, effects=effects, **options).fit, estimator="robust")
    assert_literal_root(res, Dense(data, W, effects=effects, **literal), 1e-5)


@pytest.mark.parametrize(
    ("case", "w", "effects", "gaps"),
    [
        ("both", RAW, "twoway", 0),
        ("dynamic", [W, W, RAW, RAW, W], "fixed", 0),
        ("lag", W, "fixed", 6),
        ("lag", W, "pooled", 0),
        ("error", W, "time", 0),
    ],
)
def test_so_it_is_with_gaps_and_with_uneven_or_changing_weights(case, w, effects, gaps):
    model, options, literal, truth = CASES[case]
    data = simulate(w, 5, bend=False, **truth).sample(120 - gaps, random_state=0)
    built = quietly(build, model, data, w, effects=effects, **options)
    # Two passes of Jacobi's method stand in for the literal version's exact solve.
    assert_literal_root(
        quietly(built.fit, estimator="robust"), Dense(data, w, effects=effects, **literal), 3e-4
    )


def test_probes_and_series_agree_on_a_large_map():
    w = sp.Weights.lattice(24, 24, contiguity="queen")
    data = simulate(w.sparse.toarray(), 4, bend=False, **DYNAMIC)
    live = build(sp.SpatialLag, data, w, dynamic=True).fit(estimator="robust")._state.live
    point = np.array([0.4, 0.3])
    series, probed = live.estimator.means_near(point)(point), Diagonals(live.estimator, point, 64)
    assert_allclose(probed.weights()[0].mean(axis=1), series.mean(axis=1), atol=0.004)
    terms = 0.6 ** np.arange(40)[None]
    exact = np.diag(linalg.inv(np.eye(576) - 0.6 * w.sparse.toarray()))
    found = PowerDiagonals(SpatialMatrix(sparse.csr_array(w.sparse))).combined(terms)
    assert_allclose(found[0], exact, atol=2e-3)


def test_it_removes_the_bias_of_variances_that_follow_the_links():
    # Groups of 2 and of 12, with the variance in proportion to the number of neighbours.
    links = linalg.block_diag(*[np.ones((n, n)) - np.eye(n) for n in [2] * 18 + [12] * 3])
    w, rng, found = sp.Weights(links), np.random.default_rng(0), []
    solve = np.linalg.inv(np.eye(72) - 0.5 * w.sparse.toarray())
    labels = dict(zip(("entity", "time"), np.indices((72, 6)).reshape(2, -1)))
    for _ in range(30):
        x, errors = rng.standard_normal((2, 72, 6))
        y = solve @ (x + errors * np.sqrt(links.sum(axis=1, keepdims=True) / 6))
        model = sp.SpatialLag(y.ravel(), x.ravel(), w=w, **labels, effects="fixed")
        default, robust = model.fit(**QML), model.fit(estimator="robust", cov_type="cluster")
        assert default.check_assumptions().loc["variances follow the weights", "flagged"]
        found.append([default.params["rho"], robust.params["rho"], robust.bse["rho"]])
    default, robust, se = np.transpose(found)
    assert default.mean() < 0.46 and abs(robust.mean() - 0.5) < 0.015
    assert (np.abs(robust - 0.5) < 2 * se).mean() >= 0.85


def test_it_removes_the_bias_of_a_short_panel():
    w, found = random_weights(120), []
    for seed in range(15):
        data = simulate(w, 4, seed, bend=False, rho=0.3, gamma=0.5)
        model = build(sp.SpatialLag, data, w, dynamic=True)
        res = model.fit(estimator="robust", cov_type="cluster")
        found.append([res.params["L.y"] - 0.5, res.bse["L.y"]])
    assert model.fit(**QML).check_assumptions().loc["short dynamic panel", "flagged"]
    errors, se = np.transpose(found)
    assert abs(errors.mean()) < 2.5 * se.mean() / 15**0.5
    assert (np.abs(errors) < 2 * se).mean() >= 0.8


def test_it_has_all_that_a_fit_has():
    data = simulate(W, 8, **DYNAMIC)
    model = build(sp.SpatialLag, data, W, dynamic=True, **CURVED)
    res = model.fit(estimator="robust", cov_type="cluster")
    assert res.llf == pytest.approx(model.fit(estimator="ml").llf)
    assert "M-estimator" in str(res.summary())
    assert np.isfinite(res.impacts("long").to_numpy()).all()
    assert np.isfinite(res.curves(band="simultaneous").loc["z"].to_numpy()[20:30]).all()
    assert res.test_constancy("z", reps=19, rng=0).pvalue == 0.05
    drawn = res.bootstrap(60, "residual", rng=0)
    assert "wild" in drawn.cov_kwds["description"]
    assert_allclose(drawn.bse[:-1], res.bse[:-1], rtol=0.27)  # three errors of 60 draws
    assert_allclose(model.fit(estimator="robust", cov_type="robust").bse, res.bse, rtol=0.25)
    again = pickle.loads(pickle.dumps(res))
    assert_allclose(again.bootstrap(5, rng=0).bse, res.bootstrap(5, rng=0).bse, rtol=1e-6)
    assert np.isfinite(res.model.loglike(res.params))


def test_equations_without_a_root_say_so():
    data = simulate(W, 3, 1, bend=False, gamma=0.95, rho=0.02)
    with pytest.raises(ValueError, match="no root"):
        build(sp.SpatialLag, data, W, "y ~ u", dynamic=True).fit(estimator="robust")


def test_equations_with_several_roots_say_so():
    # Without a regressor that matters, rho and lambda can change places.
    data = simulate(W, 12, bend=False, rho=0.6, lam=-0.4)
    with pytest.warns(UserWarning, match="several roots"):
        build(sp.SpatialLag, data, W, "y ~ u", spatial_error=True).fit(estimator="robust")


@pytest.mark.parametrize(
    ("model", "options", "fit", "cause"),
    [
        (sp.SpatialLag, {"effects": "random"}, {}, "effects='random'"),
        (sp.SpatialQuantile, {"dynamic": False}, {}, "location-scale"),
        (sp.SpatialError, {"serial": True}, {}, "serial=True"),
        (sp.SpatialError, {"spatial": False}, {}, "without a spatial parameter"),
        (sp.SpatialLag, {**CURVED, "smoother": sp.LocalLinear(1)}, {}, "LocalLinear"),
        (sp.SpatialLag, {}, {"cov_type": "oim"}, "cov_type='oim'"),
        (sp.SpatialLag, {}, {"bias_correction": False}, "bias_correction"),
    ],
)
def test_what_it_cannot_take_is_refused_by_name(model, options, fit, cause):
    with pytest.raises(ValueError, match=f"estimator='robust' is not available for .*{cause}"):
        build(model, simulate(W, 4), W, **options).fit(estimator="robust", **fit)
