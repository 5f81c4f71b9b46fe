"""Two ways to ask one thing agree. The expected values are the other way's, or dense algebra's."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import spatialpanel as sp
from spatialpanel.postestimation.impacts import matrices as impact_matrices
from tests.combinations.cases import draw
from tests.panels import PRODUC, QML, as_fitted, build, quietly, random_weights, simulate

W = random_weights(20, kind="asymmetric")
DATA = simulate(W, 9, rho=0.3, lam=0.3).assign(half=lambda d: d["id"] < 8)


def response(res, name, rows=True, data=DATA):
    above, below = (data.assign(**{name: data[name] + step * rows}) for step in (1e-5, -1e-5))
    return (quietly(res.predict, above) - quietly(res.predict, below)) / 2e-5


@pytest.fixture(scope="module")
def curved():
    options = {"varying": "0 + z", "by": "u", "durbin": "z", "rho_by": "half"}
    return as_fitted(build(sp.SpatialLag, DATA, W, "y ~ x", **options).fit())


def test_impacts_by_group_use_each_senders_own_coefficient(curved):
    table = curved.impacts(varying=True, by="group").loc[("z", "total"), "coef"]
    assert_allclose(table, response(curved, "z").groupby(DATA["half"]).mean(), rtol=1e-6)


def test_impacts_by_entity_are_the_responses_to_and_of_that_entity(curved):
    table, own = curved.impacts(varying=True, by="entity").loc["z", "coef"], DATA["id"] == 3
    sent, received = response(curved, "z", own), response(curved, "z", ~own)
    expected = [sent[own].mean(), received[own].mean(), sent[~own].sum() / 9]
    assert_allclose(table.xs(3, level=1)[["direct", "received", "sent"]], expected, rtol=1e-6)


def test_impacts_by_period_of_a_smooth_term_follow_its_slope():
    res = build(sp.SpatialLag, DATA, W, "y ~ x + z", smooth="u", smoother=sp.Spline(5)).fit()
    inside = DATA["u"].between(DATA["u"].min(), DATA["u"].max(), "neither").groupby(DATA["t"]).all()
    table = res.impacts(varying=True, by="period").loc[("s(u)", "total"), "coef"]
    expected = response(res, "u").groupby(DATA["t"]).mean()
    assert_allclose(table[inside], expected[inside], atol=1e-6)


@pytest.mark.parametrize("cov_type", ["sandwich", "cluster"])
def test_impacts_by_period_of_a_curve_in_time_are_its_impact_curves(cov_type):
    res = build(sp.SpatialError, DATA, W, "y ~ x", varying="0 + z", by="t").fit(cov_type=cov_type)
    by_period = res.impacts(varying=True, by="period").loc[("z", "total")]
    along = res.impact_curves().loc[("z", "total")]
    along = along.assign(coef=along[["lower", "upper"]].mean(axis=1))
    assert_allclose(by_period, along, rtol=1e-6, atol=1e-12)


def test_the_mean_impact_beside_a_rho_along_the_same_index_is_the_mean_response():
    data = DATA.assign(y=DATA["y"] + DATA["z"] * DATA["t"] / 4)
    res = quietly(build(sp.SpatialLag, data, W, "y ~ x", varying="0 + z", by="t", rho_by="t").fit)
    res = as_fitted(res)
    total = res.impacts(varying=True).loc[("z", "total"), "coef"]
    assert total == pytest.approx(response(res, "z", data=data).mean())
    parts = res.impacts(varying=True, by="order").loc[("z", "total"), "coef"]
    assert parts.sum() == pytest.approx(total)


def test_a_late_policy_fits_beside_a_curve_of_rho_and_has_no_impact_before_it():
    data = DATA.assign(d=1.0 * (DATA["t"] >= 7) * DATA["half"])
    options = {"varying": "0 + d", "by": "t", "rho_by": "t", "effects": "twoway"}
    res = quietly(quietly(build, sp.SpatialLag, data, W, **options).fit)
    table = res.impacts(varying=True, by="period").loc[("d", "total"), "coef"]
    assert table.isna().tolist() == [True] * 7 + [False] * 2


def test_probed_direct_impacts_take_the_durbin_matrix_on_the_right(monkeypatch, set_limits):
    w, other = (random_weights(256, seed, "asymmetric") for seed in (0, 1))
    res = build(sp.SpatialLag, simulate(w, 3, rho=0.8), w, durbin_w=other).fit()
    exact = res.impacts(by="entity")["coef"]
    # The columns of a Hadamard matrix are signs that leave no noise.
    set_limits(exact_impact_entities=0)
    monkeypatch.setattr(impact_matrices, "_PROBES", 256)
    monkeypatch.setattr(impact_matrices, "sign_probes", lambda *_: linalg.hadamard(256) / 16)
    assert_allclose(res.impacts(by="entity")["coef"], exact, atol=1e-10)


def test_filtered_random_effects_follow_each_periods_weights():
    changing = [W] * 4 + [random_weights(20, 3)] * 5
    res = build(sp.SpatialError, DATA, changing, effects="random-spatial").fit()
    assert_allclose(res.predict(DATA), DATA["y"] - res.resid, atol=1e-10)


def test_a_row_without_an_equation_keeps_its_regressors_in_predictions():
    data = DATA.drop(index=4 * 20 + 7)
    res = quietly(quietly(build, sp.SpatialLag, data, W, dynamic=True, durbin="x").fit)
    after, p = data[data["t"] == 5], res.params
    before = data[data["t"] == 4].set_index("id")["y"].reindex(range(20))
    before[7] = data.loc[(data["id"] == 7) & (data["t"] > 0), "y"].mean()
    x, z = after["x"].to_numpy(), after["z"].to_numpy()
    inputs = p["x"] * x + p["z"] * z + p["W.x"] * W @ x + p["L.y"] * before + res.entity_effects
    expected = np.linalg.solve(np.eye(20) - p["rho"] * W, inputs)
    found = res.predict(dynamic=False).reindex(after.index)
    assert_allclose(found.dropna(), expected[found.notna()])


@pytest.mark.parametrize("estimator", ["iv", "robust"])
def test_the_models_predict_follows_the_latest_estimator(estimator):
    model = build(sp.SpatialLag, DATA, W, "y ~ x", varying="0 + z", by="u", rho_by="t")
    res = quietly(model.fit, estimator=estimator)
    assert_allclose(model.predict(res.params), res.predict(), atol=1e-5)


def test_a_fit_leaves_the_names_of_the_users_model_alone():
    model = build(sp.MESS, DATA, W)
    assert model.exog_names == ["x", "z"]
    res = model.fit().bootstrap(3, rng=0)
    res.remove_data()
    assert (model.exog_names, res.model.exog_names) == (["x", "z"], ["x", "z", "alpha", "sigma2"])


@pytest.mark.parametrize("cov_type", ["nonrobust", "oim", "robust", "cluster"])
def test_hausmans_test_is_the_wald_test_of_the_means_under_the_fits_covariance(cov_type):
    data = DATA.join(DATA.groupby("id")[["x", "z"]].transform("mean").add_prefix("m"))
    wide, random = (
        build(sp.SpatialError, data, W, formula, effects="random").fit(cov_type=cov_type)
        for formula in ("y ~ x + z + mx + mz", "y ~ x + z")
    )
    test = sp.hausman(build(sp.SpatialError, data, W).fit(), random)
    wald = wide.wald_test("mx = 0, mz = 0", use_f=False).statistic
    assert test.statistic == pytest.approx(wald * (20 - 2) / 20, rel=1e-4)


def test_after_a_bootstrap_hausmans_test_makes_its_assumptions():
    fixed, model = (
        build(sp.SpatialLag, DATA, W).fit(),
        build(sp.SpatialLag, DATA, W, effects="random"),
    )
    drawn = model.fit().bootstrap(3, "entity", rng=0)
    assert sp.hausman(fixed, drawn) == sp.hausman(fixed, model.fit(cov_type="cluster"))


def test_the_note_on_likelihoods_names_the_factors():
    fits = [build(sp.SpatialLag, DATA, W, factors=count).fit() for count in (1, 2)]
    assert "same fixed effects, number of factors and rows" in sp.compare(fits).as_text()


def test_an_outlier_that_leaves_rho_without_a_curve_is_refused():
    data = DATA.copy()
    data.loc[50, ["y", "u"]] *= 1e4
    with pytest.raises(ValueError, match="curve of rho"):
        quietly(build(sp.SpatialLag, data, W, effects="pooled", rho_by="u").fit)


def test_impacts_without_a_stable_draw_have_the_delta_methods_errors():
    res = build(sp.SpatialLag, DATA, W).fit(**QML).bootstrap(4, method="residual", rng=0)
    res._state.record.draws["params"][:, 2] = 1.5
    slope, rho = res.params[["x", "rho"]]
    gradient = np.array([1, slope / (1 - rho)]) / (1 - rho)  # of the total, slope / (1 - rho)
    variance = gradient @ res.cov_params().loc[["x", "rho"], ["x", "rho"]] @ gradient
    assert res.impacts().loc[("x", "total"), "se"] == pytest.approx(variance**0.5, rel=1e-4)


@pytest.mark.parametrize(
    ("model", "options"),
    [(sp.SpatialQuantile, {}), (sp.SpatialLag, {"dynamic": True, "effects": "random"})],
)
def test_a_ridge_between_persistence_and_the_effects_is_named(munnell, model, options):
    data, panel = munnell
    with pytest.warns(UserWarning, match=r"flatter in L.np.log\(gsp\).* 2.0 times"):
        model.from_formula(PRODUC, data, **panel, **options).fit(**QML)
    sim = sp.datasets.simulate_dynamic_quantile(49, 15, rng=0)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The likelihood is flatter")
        model.from_formula(
            sim.formula, sim.data, w=sim.w, entity="entity", time="time", **options
        ).fit(**QML)


def test_the_quantile_models_default_errors_agree_with_the_jackknife_on_munnells_data(munnell):
    # Leaving out one state at a time gives 0.090: docs/replication/initial_values.py.
    data, panel = munnell
    res = quietly(sp.SpatialQuantile.from_formula(PRODUC, data, **panel).fit, **QML)
    assert res.bse["L.np.log(gsp)"] == pytest.approx(0.090, rel=0.1)


def test_the_search_for_factors_ends_where_an_unpenalised_rho_would_run_to_its_edge():
    # This case of the property test took over a quarter of an hour.
    rng = np.random.default_rng(810)
    case = next(c for c in (draw(rng) for _ in range(20)) if c.has("factors") and c.has("rho_by"))
    res = quietly(case.fit)
    assert res.converged and res.n_factors == 1


def test_a_missing_row_leaves_its_periods_rho_alone():
    data = DATA.assign(late=DATA["t"] > 2).drop(index=25)
    res = quietly(quietly(build, sp.SpatialLag, data, W, rho_by="late").fit)
    assert_allclose(quietly(res.predict, data), res.predict())


def test_the_outcomes_mean_does_not_move_a_small_exponential_model_with_curves():
    one, other = (
        build(sp.MESS, DATA.assign(y=DATA["y"] + shift), W, "y ~ x", smooth="z", effects="pooled")
        .fit(cov_type="oim")
        .tvalues[1:]
        for shift in (0, 500)
    )
    assert_allclose(one, other, rtol=1e-3)


@pytest.mark.parametrize(
    ("model", "options"),
    [(sp.SpatialQuantile, {}), (sp.SpatialLag, {"dynamic": True, "factors": 1})],
)
def test_a_dynamic_forecast_is_the_prediction(model, options):
    res, last = quietly(build(model, DATA[DATA["t"] < 8], W, **options).fit), DATA[DATA["t"] == 8]
    assert_allclose(quietly(res.forecast, last)["coef"], quietly(res.predict, last))


def test_an_absent_cell_passes_no_smooth_term_on():
    data, options = DATA.drop(index=45), {"smooth": "z", "dynamic": True, "missing": "absent"}
    res = quietly(quietly(build, sp.SpatialLag, data, W, "y ~ x", **options).fit)
    own = res.predict()
    assert_allclose(quietly(res.predict, data)[own.index], own)
