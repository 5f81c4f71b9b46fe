import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import spatialpanel as sp
from spatialpanel.estimators.quantile import regression as quantile_regression
from spatialpanel.estimators.quantile.regression import check_loss, one_signed_quantiles
from spatialpanel.estimators.quantile.second_stage import LEVELS, SecondStage
from tests.panels import QML, quietly


def by_linear_programming(x, y, q):
    """Both sign-limited programmes by HiGHS; the better loss and its coefficients."""
    n, p = x.shape
    costs, constraints = (
        np.r_[np.zeros(p), np.full(n, q), np.full(n, 1 - q)],
        np.c_[x, np.eye(n), -np.eye(n)],
    )
    fits = [
        optimize.linprog(costs, A_eq=constraints, b_eq=y, bounds=[sign] * p + [(0, None)] * 2 * n)
        for sign in ((0, None), (None, 0))
    ]
    best = min(fits, key=lambda fit: fit.fun)
    return best.fun, best.x[:p]


def fit(sim, **options):
    return sp.SpatialQuantile.from_formula(sim.formula, sim.data, **{**sim.options, **options}).fit(
        **QML
    )


# With 63 entities no decile falls between two of them, so each programme has one solution.
SIM = sp.datasets.simulate_dynamic_quantile(63, 15, rng=4)
RES = fit(SIM)


@pytest.mark.parametrize("p", [1, 2, 3, 6])
@pytest.mark.parametrize("ties", [False, True])
def test_the_simplex_finds_the_optimum_of_the_linear_programmes(p, ties):
    for seed in range(4):
        rng = np.random.default_rng(seed)
        x = np.c_[np.ones(50), rng.exponential(size=(50, p - 1))]
        y = x @ rng.random(p) * rng.standard_normal(50)
        x, y = (x.round(), y.round()) if ties else (x, y)
        q = np.array([0.02, 0.3, 0.5, 0.8])
        coefs = one_signed_quantiles(x, y, q)
        assert_allclose(
            check_loss(y - coefs @ x.T, q),
            [by_linear_programming(x, y, k)[0] for k in q],
            atol=1e-8,
        )
        assert ((coefs >= 0).all(axis=1) | (coefs <= 0).all(axis=1)).all()


def test_a_walk_that_does_not_end_is_finished_by_the_general_solver(monkeypatch):
    x, y = RES._results._tables._stage.scale, RES._results._tables._stage.effects
    expected = one_signed_quantiles(x, y, LEVELS)
    monkeypatch.setattr(quantile_regression, "_PIVOTS", 1)
    assert_allclose(one_signed_quantiles(x, y, LEVELS), expected, atol=1e-8)


def test_the_second_stage_follows_the_papers_equations():
    b, wide = RES.params, SIM.data.pivot(index="entity", columns="time")
    y, x = wide["y"].to_numpy(), wide["x"].to_numpy()[:, 0]
    left = (
        y[:, 1:]
        - b["rho"] * SIM.w.sparse @ y[:, 1:]
        - b["L.y"] * y[:, :-1]
        - b["z"] * wide["z"].to_numpy()[:, 1:]
    )
    assert_allclose(RES.entity_effects, left.mean(axis=1))
    location = b["Intercept"] + b["x"] * x
    effects, scale = left.mean(axis=1) - location, np.c_[np.ones(63), np.abs(x)]  # (3.11)

    pilot = np.abs([by_linear_programming(scale, effects, q)[1] for q in LEVELS]).sum(axis=0)
    pilot /= pilot[0]  # (3.15)
    assert_allclose(RES.scale_coefs("pilot")["coef"], pilot)
    weighted, eta = scale / (scale @ pilot)[:, None], effects / (scale @ pilot)
    coefs = np.array([by_linear_programming(weighted, eta, q)[1] for q in LEVELS])  # (3.12)
    table = RES.quantile_coefs(LEVELS)
    assert_allclose(table["coef"], coefs.ravel(), atol=1e-8)

    width = 0.9 * 63**-0.2 * min(eta.std(ddof=1), stats.iqr(eta) / 1.34)
    density = stats.gaussian_kde(eta, width / eta.std(ddof=1))
    spread = np.diag(np.linalg.inv(weighted.T @ weighted))
    variances = np.outer(LEVELS * (1 - LEVELS) / density(np.quantile(eta, LEVELS)) ** 2, spread)
    assert_allclose(table["se"], np.sqrt(variances).ravel())  # (3.14)

    q = coefs[:, 0]
    h = (np.minimum.outer(LEVELS, LEVELS) - np.outer(LEVELS, LEVELS)) / np.outer(
        density(q), density(q)
    )
    precision = q @ np.linalg.solve(h, q)
    wqae = RES.scale_coefs().loc["x"]
    assert wqae["coef"] == pytest.approx(np.linalg.solve(h, q) @ coefs[:, 1] / precision)  # (3.17)
    assert_allclose(RES.effect_quantiles(0.3), location + scale @ coefs[2])  # (3.13)
    assert RES.effect_quantiles([0.3, 0.7]).shape == (63, 2)


def test_the_first_stages_ratio_has_delta_method_errors():
    names = ["scale.Intercept", "scale.x"]
    intercept, slope = RES.params[names]
    gradient = np.array([-slope / intercept**2, 1 / intercept])
    row = RES.scale_coefs("qmle").loc["x"]
    assert row["coef"] == pytest.approx(slope / intercept)
    assert row["se"] == pytest.approx(
        np.sqrt(gradient @ RES.cov_params().loc[names, names] @ gradient)
    )


def test_a_scale_intercept_of_zero_gives_finite_quantiles_and_a_warning():
    x = np.linspace(0.01, 1, 60)
    stage = SecondStage(x**2 * np.resize([1.0, -1.0, 0.5, -0.5], 60), np.c_[np.ones(60), x])
    assert list(stage.pilot()) == [1, np.inf]
    assert np.isfinite([stage.coefs(LEVELS), stage.errors(LEVELS)]).all()
    res = fit(SIM)
    res._results._tables._stage = stage
    with pytest.warns(UserWarning, match="scale intercept is zero"):
        assert res.scale_coefs().loc["x", "coef"] == np.inf


def test_without_scale_the_effects_are_ordinary_random_effects():
    options = {"w": SIM.w, "entity": "entity", "time": "time", "durbin": "z"}
    for dynamic in (False, True):
        res = sp.SpatialQuantile.from_formula(
            SIM.formula, SIM.data, dynamic=dynamic, **options
        ).fit()
        random = sp.SpatialLag.from_formula(
            SIM.formula, SIM.data, dynamic=dynamic, effects="random", **options
        ).fit()
        assert_allclose(res.params[:-2], random.params[:-2], atol=1e-6)
        variance = res.params["scale.Intercept"] ** 2 * res.params["sigma2"]
        assert variance == pytest.approx(random.params["sigma2_entity"], rel=1e-5)


def test_resampled_scores_are_the_models_own_scores():
    live = RES._state.live
    extra = np.zeros((*live.scores.linear_part.shape[:2], 0))
    draws = np.stack([live.design.sample.y, 1.01 * live.design.sample.y], axis=2)
    found = live.covariance._scores_at(draws, extra)
    psi = RES.params.to_numpy()
    exact = [live.estimator.objective_of(draws[:, :, k]).derivatives(psi)[0] for k in range(2)]
    assert_allclose(found[:, 1] - found[:, 0], exact[1] - exact[0], rtol=1e-4, atol=1e-4)


def test_the_default_errors_repeat_and_agree_with_the_information():
    assert fit(SIM).bse.equals(RES.bse)
    res = fit(sp.datasets.simulate_dynamic_quantile(400, 12, rng=0))
    # With normal effects the two agree, but for the noise of 500 draws and 400 effects' kurtosis.
    assert_allclose(res.bse, res.model.fit(cov_type="nonrobust", estimator="ml").bse, rtol=0.15)


def test_a_bootstrap_redraws_the_second_stage():
    res = fit(sp.datasets.simulate_dynamic_quantile(400, 12, rng=0))
    drawn = res.bootstrap(150, rng=0)
    table, formula = drawn.quantile_coefs(0.25), res.quantile_coefs(0.25)
    assert_allclose(table["coef"], formula["coef"])
    # 150 draws give an error to 6%, and the formula's density from 400 effects is about as noisy.
    assert_allclose(table["se"], formula["se"], rtol=0.25)
    for method in ("wqae", "pilot", "qmle"):
        row = quietly(drawn.scale_coefs, method).loc["x"]
        assert row["lower"] < row["coef"] < row["upper"] and row["se"] > 0


@pytest.mark.parametrize("q", [0, 1, 25, [0.5, -0.1], [], "median", np.nan, None])
def test_a_quantile_outside_the_unit_interval_is_refused(q):
    with pytest.raises(ValueError, match="quantile q must lie strictly between"):
        RES.quantile_coefs(q)


def test_a_scale_covariate_that_changes_is_refused():
    with pytest.raises(ValueError, match="'z' changes over time"):
        fit(SIM, scale="x + z")


def test_a_very_short_panel_gets_a_warning():
    with pytest.warns(UserWarning, match="panel is short"):
        fit(sp.datasets.simulate_dynamic_quantile(64, 4, rng=4))
