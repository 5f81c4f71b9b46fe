"""Options, generated regressors, and the errors that name a cause."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.base.model import LikelihoodModel

import spatialpanel as sp
from tests.panels import CURVED, QML, build, quietly, random_weights, simulate

W = random_weights(20)
DATA = simulate(W, 8, rho=0.4).assign(
    double=lambda d: 2 * d["x"], national=lambda d: np.sin(d["t"]), rho=lambda d: d["u"]
)


def lagged(name):
    return (DATA[name].to_numpy().reshape(8, 20) @ W.T).ravel()


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"formula": "y ~ x + z + double"}, ValueError, "collinear.*'x', 'double'"),
        ({"formula": "y ~ x + s"}, ValueError, "'s' is time-invariant"),
        (
            {"formula": "y ~ x + national", "effects": "time"},
            ValueError,
            "'national' is the same for all",
        ),
        ({"formula": "y ~ x + rho"}, ValueError, "'rho' has the name of"),
        ({"formula": "y ~ x + zz"}, ValueError, "'zz', which is not a column.*Did you mean 'z'"),
        ({"formula": "x + z"}, ValueError, "y ~ x1"),
        ({"formula": "y + x ~ z"}, ValueError, "one numeric column"),
        ({"formula": "double ~ x"}, ValueError, "explain 'double' exactly"),
        ({**CURVED, "formula": "y ~ x + z"}, ValueError, "'z', 'the curve of z'"),
        ({**CURVED, "varying": "0 + s"}, ValueError, "curve of s' is time-invariant"),
        ({"varying": "u"}, ValueError, "need both"),
        ({"smoother": sp.Spline()}, ValueError, "needs curves"),
        ({**CURVED, "smoother": "spline"}, TypeError, "must be a PenalizedSpline"),
        ({"efects": "random"}, TypeError, "'efects'.*Did you mean 'effects'"),
        ({"spatial": True}, TypeError, "no option 'spatial'"),
        ({"effects": "fxied"}, ValueError, "Did you mean 'fixed'"),
        ({"missing": "drop"}, ValueError, "missing='drop' is not one of"),
        ({"dynamic": "yes"}, ValueError, "dynamic='yes'"),
        ({"durbin": "wage"}, ValueError, "'wage', which is not a column"),
    ],
)
def test_a_bad_specification_is_named(options, error, message):
    with pytest.raises(error, match=message):
        build(sp.SpatialLag, DATA, W, **options)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"cov_type": "white"}, ValueError, "cov_type='white'"),
        ({"cov_typ": "cluster"}, TypeError, "cov_typ"),
        ({"cov_type": "cluster", "cov_kwds": {"group": "s"}}, TypeError, "Did you mean 'groups'"),
        (
            {"cov_type": "cluster", "cov_kwds": {"groups": "t"}},
            ValueError,
            "must not change over time",
        ),
        (
            {"cov_type": "cluster", "cov_kwds": {"groups": [1, 2]}},
            ValueError,
            "2 values for 160 rows",
        ),
        ({"cov_type": "driscoll-kraay", "cov_kwds": {"maxlags": 9}}, ValueError, "maxlags=9"),
        ({"start_params": [0, 0]}, ValueError, "start_params must hold 4"),
    ],
)
def test_a_bad_fit_option_is_named(options, error, message):
    with pytest.raises(error, match=message):
        build(sp.SpatialLag, DATA, W).fit(**options)


@pytest.mark.parametrize("model", [sp.SpatialLag, sp.MESS, sp.SpatialError, sp.SpatialQuantile])
def test_models_are_likelihood_models_that_refuse_unknown_keywords(model):
    assert issubclass(model, LikelihoodModel)
    with pytest.raises(TypeError, match="efects"):
        model(DATA["y"], DATA[["x"]], w=W, entity=DATA["id"], time=DATA["t"], efects="fixed")


def test_a_search_that_is_cut_short_warns_and_says_so():
    with pytest.warns(UserWarning, match="did not converge"):
        res = build(sp.SpatialError, DATA, W, serial=True).fit(maxiter=1)
    assert not res.converged and "did not converge" in str(res.summary())


def test_start_params_lead_to_the_same_estimate():
    model = build(sp.SpatialError, DATA, W, effects="random")
    assert_allclose(
        model.fit(start_params=[0, 0, 0, -0.5, 9, 1]).params, model.fit().params, atol=1e-6
    )


def test_an_entity_variance_of_zero_is_on_the_edge():
    centred = DATA.assign(**{c: DATA[c] - DATA.groupby("id")[c].transform("mean") for c in "yxz"})
    with pytest.warns(UserWarning, match="'sigma2_entity' is on the edge"):
        res = build(sp.SpatialLag, centred, W, effects="random").fit(cov_type="nonrobust")
    pooled = build(sp.SpatialLag, centred, W, effects="pooled").fit(cov_type="nonrobust")
    assert res.params["sigma2_entity"] == 0
    assert_allclose(res.bse.dropna(), pooled.bse, rtol=0.01)


def test_each_fit_keeps_its_own_likelihood():
    model = build(sp.SpatialLag, DATA, W)
    corrected, plain = model.fit(), model.fit(bias_correction=False)
    assert corrected.model.loglike(corrected.params) == pytest.approx(corrected.llf)
    assert model.loglike(plain.params) == pytest.approx(plain.llf)
    assert corrected.params["sigma2"] == pytest.approx(
        plain.params["sigma2"] * 8 / 7
    )  # T / (T - 1)
    assert model.loglike([1, 1, 1.5, 1]) == -np.inf


@pytest.mark.parametrize("model", [sp.SpatialLag, sp.MESS, sp.SpatialError])
def test_durbin_terms_equal_lags_made_by_hand(model):
    data = DATA.assign(wx=lagged("x"), wz=lagged("z"))
    options = {"effects": "random", "by": "u", "smoother": sp.Spline(4)}
    res = build(model, data, W, "y ~ x", varying="z", durbin=True, **options).fit()
    by_hand = build(model, data, W, "y ~ x + wx", varying="z + wz", **options).fit()
    assert list(res.params.index[:2]) == ["x", "W.x"]
    assert list(res.curves().index.unique("term")) == ["Intercept", "z", "W.z"]
    assert_allclose(res.params, by_hand.params)
    assert_allclose(res.curves(), by_hand.curves())


def test_a_durbin_formula_chooses_the_lags():
    res = build(sp.SpatialLag, DATA, W, durbin="z + u", effects="pooled").fit()
    assert list(res.params.index[:5]) == ["Intercept", "x", "z", "W.z", "W.u"]


def test_period_dummies_beside_time_effects_are_dropped_and_reported():
    with pytest.warns(UserWarning, match="time effects absorb"):
        res = build(sp.SpatialLag, DATA, W, "y ~ x + z + C(t)", effects="twoway", durbin=True).fit()
    assert_allclose(
        res.params, build(sp.SpatialLag, DATA, W, effects="twoway", durbin=True).fit().params
    )
    assert "time effects absorb" in " ".join(str(res.summary()).split())


def test_the_lag_of_a_national_variable_is_dropped_and_reported():
    with pytest.warns(UserWarning, match="'W.national'"):
        res = build(sp.SpatialLag, DATA, W, "y ~ x + national", durbin=True).fit()
    assert list(res.params.index[:3]) == ["x", "national", "W.x"]


def test_time_effects_absorb_an_intercept_that_varies_with_time():
    with pytest.warns(UserWarning, match="varying intercept"):
        res = build(sp.SpatialLag, DATA, W, "y ~ x", varying="z", by="t", effects="twoway").fit()
    assert list(res.curves().index.unique("term")) == ["z"]


@pytest.mark.parametrize("effects", ["fixed", "time", "twoway"])
def test_effects_equal_the_coefficients_of_dummies(effects):
    res = build(sp.SpatialLag, DATA, W, effects=effects).fit(bias_correction=False, **QML)
    terms = {"fixed": "C(id)", "time": "C(t)", "twoway": "C(id) + C(t, Sum)"}[effects]
    if "Sum" in terms:
        terms = "C(id) + " + " + ".join(f"I(1.0 * (t == {k}) - (t == 7))" for k in range(7))
    dummies = build(sp.SpatialLag, DATA, W, f"y ~ 0 + {terms} + x + z", effects="pooled").fit(
        **QML, bias_correction=False
    )
    found = pd.concat([part for part in (res.entity_effects, res.time_effects) if part is not None])
    found = found.iloc[: len(found) - (effects == "twoway")]
    assert_allclose(found, dummies.params.iloc[: len(found)], atol=1e-7)
    assert_allclose(res.resid, dummies.resid, atol=1e-7)


def test_random_effects_are_shrunken_mean_residuals():
    res = build(sp.SpatialLag, DATA, W, effects="random").fit()
    b = res.params
    left = (
        DATA["y"]
        - b["rho"] * lagged("y")
        - b["Intercept"]
        - b["x"] * DATA["x"]
        - b["z"] * DATA["z"]
    )
    shrinkage = b["sigma2_entity"] / (b["sigma2_entity"] + b["sigma2"] / 8)
    assert_allclose(res.entity_effects, shrinkage * left.groupby(DATA["id"]).mean())


def test_a_model_may_have_no_constant_regressor():
    res = build(sp.SpatialLag, DATA, W, "y ~ 1", varying="x + z", by="u").fit()
    assert list(res.params.index) == ["rho", "sigma2"]
    assert res.impacts().empty and "Curves at quantiles of u" in str(res.summary())


def test_the_first_period_of_a_dynamic_model_may_lack_its_regressors():
    base = build(sp.SpatialLag, DATA, W, dynamic=True).fit()
    res = build(sp.SpatialLag, DATA.assign(x=DATA["x"].where(DATA["t"] > 0)), W, dynamic=True).fit()
    assert_allclose(res.params, base.params)
    assert res.nobs == 140 and list(res.params.index) == ["x", "z", "L.y", "rho", "sigma2"]
    assert "stable: largest root" in str(res.summary())


def test_an_explosive_process_is_called_unstable_and_has_no_long_run():
    data = simulate(W, 12, rho=0.5, gamma=0.55, bend=False)
    res = quietly(build(sp.SpatialLag, data, W, dynamic=True).fit)
    assert "not stable" in str(res.summary())
    with pytest.raises(ValueError, match="not stable"):
        res.impacts("long")


def test_mess_shows_the_matching_rho():
    res = build(sp.MESS, DATA, W).fit()
    assert f"{1 - np.exp(res.params['alpha']):.4f}, which is 1 - exp(alpha)" in str(res.summary())


@pytest.mark.parametrize("options", [{"durbin": "y"}, {"varying": "0 + u", "by": "y"}])
def test_the_outcome_is_no_durbin_term_and_no_index(options):
    with pytest.raises(ValueError, match="is the outcome itself"):
        build(sp.SpatialLag, DATA, W, **options)


@pytest.mark.parametrize("model", [sp.SpatialLag, sp.SpatialError, sp.MESS])
@pytest.mark.parametrize("effects", ["time", "twoway"])
def test_equal_weights_beside_time_effects_are_refused(model, effects):
    with pytest.raises(ValueError, match="equal neighbours"):
        build(model, DATA, 1 - np.eye(len(W)), effects=effects).fit()


def test_curves_along_coded_or_dated_periods_are_not_misread():
    options = {"formula": "y ~ x", "varying": "z", "by": "t"}
    coded = DATA.assign(t=np.where(DATA["t"] < 4, 201909, 201997) + DATA["t"])
    with pytest.warns(UserWarning, match="jump by 89 at 201912, 202001"):
        build(sp.SpatialLag, coded, W, **options)
    dated = DATA.assign(t=[f"{1970 + t}-01-01" for t in DATA["t"]])
    with pytest.raises(ValueError, match="numbers in grid count periods"):
        build(sp.SpatialLag, dated, W, **options).fit().curves([1975])


def test_degrees_of_freedom_count_the_effects_the_curves_and_the_clusters():
    n_entities = DATA["id"].nunique()
    model = build(sp.SpatialLag, DATA, W, "y ~ x", varying="0 + z", by="u", smoother=sp.Spline(5))
    res, clustered = model.fit(**QML), model.fit(cov_type="cluster", estimator="ml")
    assert (res.df_model, res.df_resid) == (7, len(DATA) - n_entities - 7)  # x, rho and the five
    assert not res.use_t and res.mle_retvals["converged"]
    assert clustered.use_t and clustered.df_resid_inference == n_entities - 1
