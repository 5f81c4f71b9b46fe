"""Fits with a link against statsmodels' GLM with dummies and full matrices, at each rho."""

import io
from functools import cache

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import optimize, special
from statsmodels.tools.numdiff import approx_fprime

import spatialpanel as sp
from tests.panels import build, quietly, random_weights

N, T = 30, 10
W, RNG = random_weights(N, kind="asymmetric"), np.random.default_rng(4)
LAG, (ENTITY, TIME) = np.kron(W, np.eye(T)), np.divmod(np.arange(N * T), T)
DATA = pd.DataFrame(RNG.standard_normal((N * T, 3)), columns=["x", "z", "u"])
DATA = DATA.assign(id=ENTITY, t=TIME, region=ENTITY % 3, pop=RNG.uniform(1, 3, N * T))
INDEX = np.linalg.solve(np.eye(N * T) - 0.4 * LAG, DATA["x"] - 0.5 * DATA["z"]) + np.sin(ENTITY) / 2
OUTCOMES = {
    "poisson": RNG.poisson(DATA["pop"] * np.exp(INDEX / 2) * RNG.gamma(6, 1 / 6, N * T)),
    "logit": RNG.binomial(4, special.expit(INDEX)) / 4,
}
FAMILIES = {"poisson": sm.families.Poisson(), "logit": sm.families.Binomial()}
OPTIONS = {
    "two-way": {"effects": "twoway"},
    "pooled": {"effects": "pooled"},
    "time": {"effects": "time"},
    "Durbin": {"durbin": "z"},
    "absorbed": {"absorb": "region:t", "trends": "region"},
    "weights": {"weights": "pop", "offset": "u"},
}


def fit(family, data=None, how=None, **options):
    data = DATA.assign(y=OUTCOMES[family]) if data is None else data
    model = quietly(build, sp.SpatialGLM, data, W, family=family, **options)
    return quietly(model.fit, **{"cov_type": "cluster", "bias_correction": False} | (how or {}))


def dummies(options):
    levels = {"twoway": [ENTITY, TIME], "fixed": [ENTITY], "time": [TIME], "pooled": []}
    codes = levels[options.get("effects", "fixed")]
    codes += [DATA["region"] * T + TIME] if "absorb" in options else []
    columns = np.hstack([np.zeros((N * T, 0)), *(pd.get_dummies(one) for one in codes)])
    values, sizes, _ = np.linalg.svd(columns, full_matrices=False)
    return values[:, sizes > 1e-8]


@cache
def dense(family, name):
    """The estimates, the fit at them, and the index's derivatives in them and in the effects."""
    options = OPTIONS[name]
    columns = [np.ones(N * T)] * (name == "pooled") + [DATA["x"], DATA["z"]]
    columns = np.column_stack(columns + [LAG @ DATA["z"]] * ("durbin" in options))
    extras = {"var_weights": DATA["pop"] / DATA["pop"].mean(), "offset": DATA["u"]}
    extras, effects = extras if name == "weights" else {}, dummies(options)

    def glm(rho):
        spread = np.linalg.solve(np.eye(N * T) - rho * LAG, columns)
        spread[:, 0] = 1 if name == "pooled" else spread[:, 0]  # an intercept does not spread
        model = sm.GLM(OUTCOMES[family], np.hstack([spread, effects]), FAMILIES[family], **extras)
        return model.fit(tol=1e-12)

    rho = optimize.minimize_scalar(lambda at: glm(at).deviance, (0.2, 0.4), tol=1e-9).x
    best, size = glm(rho), columns.shape[1]
    spread, coefs = best.model.exog[:, :size], np.asarray(best.params)[:size]
    of_rho = np.linalg.solve(
        np.eye(N * T) - rho * LAG, LAG @ (spread @ coefs - coefs[0] * (name == "pooled"))
    )
    return np.append(coefs, rho), best, np.column_stack([spread, of_rho, effects])


@pytest.mark.parametrize("name", OPTIONS)
@pytest.mark.parametrize("family", FAMILIES)
def test_estimates_and_clustered_errors_equal_the_dense_ones(family, name):
    params, best, slopes = dense(family, name)
    res, size, mean = fit(family, **OPTIONS[name]), len(params), np.asarray(best.fittedvalues)
    assert_allclose(res.params, params, atol=1e-6)
    assert_allclose(res.predict(), mean, rtol=1e-5)
    assert_allclose(res.predict(DATA), mean, rtol=1e-5)
    assert_allclose(res.deviance, best.deviance, rtol=1e-9)
    weights = np.asarray(best.model.var_weights)
    bread = np.linalg.inv(slopes.T * (weights * best.family.variance(mean)) @ slopes)[:size]
    terms = (slopes * (weights * (OUTCOMES[family] - mean))[:, None]).reshape(N, T, -1).sum(axis=1)
    errors = np.linalg.norm(terms @ bread.T, axis=0)
    # The two differ by one factor for the degrees of freedom, which test_reference.py checks.
    ratios = (res.bse / errors).to_numpy()
    assert_allclose(ratios, ratios[0], rtol=1e-4)
    assert 1 < ratios[0] < 1.1


@pytest.mark.parametrize("family", FAMILIES)
def test_impacts_on_both_scales_equal_the_dense_ones(family):
    (x, z, lagged, rho), best, _ = dense(family, "Durbin")
    res = fit(family, durbin="z")
    matrix = np.linalg.solve(np.eye(N * T) - rho * LAG, z * np.eye(N * T) + lagged * LAG)
    slopes = best.family.variance(np.asarray(best.fittedvalues))
    for scale, own in (("index", matrix), ("response", slopes[:, None] * matrix)):
        direct, total = own.diagonal().mean(), own.sum(axis=1).mean()
        found = res.impacts(scale=scale).loc["z", "coef"]
        assert_allclose(found, [direct, total - direct, total], rtol=1e-4)
        assert_allclose(res.marginal_impacts("z", scale=scale)["coef"], found, rtol=1e-4)
    raised = DATA.assign(x=DATA["x"] + 1)
    expected = best.family.link.inverse(best.predict(which="linear") + x / (1 - rho)) - best.mu
    assert_allclose(res.counterfactual(raised)["coef"], expected, rtol=1e-4)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_score_and_the_hessian_are_the_likelihoods_derivatives(family):
    res = fit(family, durbin="z")
    model, away = res.model, res.params.to_numpy() + 0.05
    assert_allclose(model.loglike(res.params), res.llf)
    assert_allclose(model.score(away), approx_fprime(away, model.loglike, centered=True), rtol=1e-4)
    assert_allclose(model.hessian(away), approx_fprime(away, model.score, centered=True), rtol=1e-3)
    assert_allclose(model.score_obs(away).sum(axis=0), model.score(away))


def test_a_curve_that_must_be_a_line_is_an_interaction():
    line = sp.PenalizedSpline(penalty=np.inf)
    data = DATA.assign(y=OUTCOMES["poisson"] * (ENTITY != 4))  # whose regressors still spread
    data = data.assign(u=data["u"].clip(-1, 1))
    curved = fit("poisson", data, formula="y ~ x", varying="0 + z", by="u", smoother=line)
    plain = fit("poisson", data, formula="y ~ x + z + z:u")
    assert_allclose(curved.params, plain.params[["x", "rho"]], atol=1e-5)
    expected = plain.params["z"] + plain.params["z:u"] * np.array([-1, 1])
    assert_allclose(curved.curves([-1, 1])["coef"], expected, atol=1e-5)


def test_the_logits_correction_solves_the_adjusted_score():
    y = OUTCOMES["logit"][TIME < 3]
    data = DATA[TIME < 3].assign(y=y.clip(0.05, 0.95))
    res = fit("logit", data, {"bias_correction": True}, spatial=False)
    columns = data[["x", "z"]].to_numpy().reshape(N, 3, 2)
    mean = res.fittedvalues.to_numpy().reshape(N, 3)
    errors, weights = data["y"].to_numpy().reshape(N, 3) - mean, mean * (1 - mean)
    totals = weights.sum(axis=1, keepdims=True)
    within = columns - (weights[..., None] * columns).sum(axis=1, keepdims=True) / totals[..., None]
    # Fernández-Val and Weidner's term, with the residuals' own size in place of the binomial's.
    size = (errors**2 / totals).sum() / (weights * (1 - weights / totals) / totals).sum()
    adjusted = errors + size * weights * (1 - 2 * mean) / totals / 2
    assert_allclose(errors.sum(axis=1), 0, atol=1e-8)
    assert_allclose(np.tensordot(adjusted, within, 2), 0, atol=1e-4)


def test_a_row_without_an_outcome_is_a_neighbour_like_one_without_a_weight():
    data, lost = DATA.assign(y=1.0 * OUTCOMES["poisson"]), np.arange(N * T) % 13 == 0
    missing = fit("poisson", data.assign(y=data["y"].mask(lost)))
    weightless = fit("poisson", data, weights=1.0 * ~lost)
    assert_allclose(missing.params, weightless.params, rtol=1e-8)
    assert missing.predict(data).notna().all()


def test_a_missing_rows_stand_in_follows_a_common_trend():
    data = DATA.assign(y=OUTCOMES["poisson"])[np.arange(N * T) % 13 > 0]
    plain, trending = (
        fit("poisson", data.assign(x=data["x"] + slope * data["t"]), effects="twoway")
        for slope in (0, 50)
    )
    assert_allclose(trending.params, plain.params, rtol=1e-6)
    assert_allclose(plain.predict(data), plain.predict(), rtol=1e-6)


@pytest.mark.parametrize("family", FAMILIES)
def test_the_bootstrap_is_near_the_clusters_and_a_fit_can_be_saved(family):
    res = fit(family, how={"bias_correction": True})
    drawn = res.bootstrap(199, rng=0)
    assert_allclose(drawn.bse, res.bse, rtol=0.25)
    assert drawn.deviance == res.deviance  # the draws change the errors alone
    with pytest.raises(ValueError, match="Use 'entity'"):
        res.bootstrap(9, "residual")
    for remove_data in (False, True):
        drawn.save(file := io.BytesIO(), remove_data)
        loaded = sp.load(io.BytesIO(file.getvalue()))
        assert str(loaded.summary()) == str(drawn.summary())
        assert_allclose(loaded.predict(DATA), res.predict(), rtol=1e-6)
        assert_allclose(
            loaded.impacts(scale="response"), drawn.impacts(scale="response"), rtol=1e-5
        )


@pytest.mark.parametrize("made", ["np.log1p(past)", "past", "past > 0", "np.sqrt(past / before)"])
def test_a_lag_that_was_computed_beforehand_is_corrected_too(made):
    data = DATA.assign(y=OUTCOMES["poisson"])
    names = {"past": data.groupby("id")["y"].shift(), "before": data.groupby("id")["pop"].shift()}
    data = data.assign(L=1.0 * eval(made, {"np": np}, names))[TIME > 0]
    options = {"formula": "y ~ x + z + L", "exposure": "pop", "spatial": False}
    raw, res = (fit("poisson", data, {"bias_correction": one}, **options) for one in (False, True))
    assert "for the outcome's past" in str(res.summary())
    assert res.params["L"] > raw.params["L"]  # the effects bias it downwards
