"""What a call without options comes to, and that later calls keep it."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose

import spatialpanel as sp
from spatialpanel.estimators.m_estimator.adjusted_scores import MEstimator, NoRoot
from tests.panels import PRODUC, QML, quietly, random_weights, simulate

W = random_weights(40)
DATA = simulate(W, 8, rho=0.4, shock=1.0, bend=False).assign(
    oil=lambda d: np.sin(d["t"]),
    age=lambda d: d["t"] + d["s"],
    all_at_once=lambda d: d["t"] >= 4,
    staggered=lambda d: d["t"] >= 3 + d["id"] % 7,
)


def bare(formula="y ~ x + z", data=DATA, model=sp.SpatialLag, w=W, **options):
    return quietly(model.from_formula, formula, data, w=w, entity="id", time="t", **options)


def short_panel(seed=0, **truth):
    w = random_weights(150)
    return {"data": simulate(w, 5, seed, rho=0.3, gamma=0.5, bend=False, **truth), "w": w}


@pytest.mark.parametrize(
    ("formula", "options", "effects"),
    [
        ("y ~ x", {}, "twoway"),
        ("y ~ x", {"model": sp.MESS, "durbin": True}, "twoway"),
        ("y ~ x + x:oil", {"model": sp.SpatialError}, "twoway"),
        ("y ~ x + event(staggered)", {}, "twoway"),
        ("y ~ x", {"varying": "z", "by": "u"}, "twoway"),
        ("y ~ x", {"varying": "0 + z", "by": "t"}, "twoway"),
        ("y ~ x + oil", {}, "fixed"),
        ("y ~ x + t", {}, "fixed"),
        ("y ~ x + age", {}, "fixed"),
        ("y ~ x + C(t)", {}, "fixed"),
        ("y ~ x + event(all_at_once)", {}, "fixed"),
        ("y ~ x", {"varying": "z", "by": "t"}, "fixed"),
        ("y ~ x", {"smooth": "oil"}, "fixed"),
        ("y ~ x", {"endogenous": "x", "instruments": "oil"}, "fixed"),
        ("y ~ x", {"w": 1 - np.eye(40)}, "fixed"),
    ],
)
def test_time_effects_join_unless_they_absorb_what_was_written(formula, options, effects):
    model = bare(formula, **options)
    named = bare(formula, **options, effects=effects)
    assert model.effects == effects
    assert model.data.param_names == named.data.param_names


def test_arrays_get_the_same_defaults():
    model = sp.SpatialLag(DATA["y"], DATA[["x", "z"]], w=W, entity=DATA["id"], time=DATA["t"])
    named = bare(effects="twoway").fit(cov_type="spatial")
    assert_allclose(model.fit().bse, named.bse, rtol=1e-10)


def test_weights_without_a_map_give_clusters():
    assert bare(w=1 - np.eye(40)).fit().cov_type == "cluster"


def test_the_keywords_settle_the_covariance_that_they_belong_to():
    assert bare().fit(cov_kwds={"groups": DATA["id"] // 2}).cov_type == "cluster"


def test_munnells_lag_model_keeps_the_published_estimate(munnell):
    data, panel = munnell
    res = sp.SpatialLag.from_formula(PRODUC, data, **panel, effects="fixed").fit()
    assert res.estimator == "ml"
    assert res.params["rho"] == pytest.approx(0.274689, abs=1e-5)  # Millo and Piras (2012)


@pytest.mark.parametrize("seed", range(6))
def test_the_m_estimator_takes_over_beyond_a_quarter_of_a_standard_error(seed):
    w = random_weights(60)
    model = bare(data=simulate(w, 7 + seed, seed, rho=0.3, gamma=0.5), w=w, dynamic=True)
    qml, robust = model.fit(estimator="ml"), model.fit(estimator="robust")
    gap = ((robust.params - qml.params) / qml.bse).drop("sigma2").abs().max()
    res, expected = model.fit(), robust if gap > 0.25 else qml
    assert res.estimator == expected.estimator
    assert_allclose([res.params, res.bse], [expected.params, expected.bse], rtol=1e-5)
    assert f"up to {gap:.2f} standard errors" in str(res.summary())


def test_the_estimates_do_not_depend_on_the_covariance():
    model = bare(**short_panel(), dynamic=True)
    res = model.fit()
    assert res.estimator == "robust"
    for cov_type in ("sandwich", "nonrobust", "robust", "cluster", "driscoll-kraay"):
        other = quietly(model.fit, cov_type=cov_type)
        assert other.cov_type == cov_type
        assert_allclose(other.params, res.params, rtol=1e-10)


def test_the_likelihood_is_its_maximum_under_either_estimator():
    model = bare(**short_panel(), dynamic=True)
    res, qml = model.fit(), model.fit(estimator="ml")
    assert (res.llf, res.aic) == pytest.approx((qml.llf, qml.aic), abs=1e-8)
    assert res.llf > max(model.loglike(res.params), model.loglike(qml.params))


def test_the_m_estimators_sandwich_is_that_of_qml_under_ideal_errors():
    # On a torus all entities are alike, so the two estimators have the same equations.
    ring = np.roll(np.eye(60), 1, axis=1) / 2 + np.roll(np.eye(60), -1, axis=1) / 2
    model = bare(data=simulate(ring, 20, rho=0.4, bend=False), w=ring)
    robust, qml = model.fit(estimator="robust", cov_type="sandwich"), model.fit(**QML)
    assert robust.cov_type == "sandwich"
    assert_allclose(robust.bse, qml.bse, rtol=0.03)  # observed against expected information


@pytest.fixture
def rootless(monkeypatch):
    def nearest(*_):
        raise NoRoot("No root.")

    monkeypatch.setattr(MEstimator, "nearest", nearest)


def test_without_a_root_a_short_dynamic_panel_gets_instruments(rootless):
    model = bare(**short_panel(), dynamic=True)
    res = model.fit()
    assert res.estimator == "iv"
    assert_allclose(res.params, model.fit(estimator="iv").params)
    assert pickle.loads(pickle.dumps(res)).refit().estimator == "iv"


def test_without_a_root_or_strong_instruments_it_is_refused(rootless):
    with pytest.raises(ValueError, match=r"panel is short.*sp\.GMM\(\).*estimator='ml'"):
        bare("y ~ u", **short_panel(), dynamic=True).fit()


def test_without_a_root_qml_stays_where_nothing_biases_it(rootless):
    assert bare().fit().estimator == "ml"


def test_a_refit_keeps_what_the_defaults_came_to():
    trended = bare("y ~ x + t").fit()
    assert trended.refit(formula="y ~ x").model.effects == "fixed"
    res = bare(**short_panel(), dynamic=True).fit()
    w = short_panel()["w"]
    long_panel = simulate(w, 40, rho=0.3, gamma=0.5, bend=False)
    assert bare(data=long_panel, w=w, dynamic=True).fit().estimator == "ml"
    assert res.refit(data=long_panel).refit().estimator == "robust"


def test_a_refit_chooses_again_where_the_earlier_choice_does_not_serve():
    res = bare(**short_panel()).fit()
    assert res.estimator == "ml"
    assert res.refit(dynamic=True).estimator == "robust"
    assert res.refit(formula="y ~ x + z + lag(y)").estimator == "robust"
    assert res.refit(formula="y ~ x + t").model.effects == "fixed"
    assert res.refit(endogenous="x", instruments="u").estimator == "iv"
    assert res.refit(dynamic=True).refit(factors=1).estimator == "ml"


def test_tables_say_what_each_default_came_to():
    fits = [bare().fit(), bare(**short_panel(), dynamic=True).fit()]
    rows = {line.split()[0]: line.split()[1:] for line in str(sp.compare(fits)).splitlines()}
    assert rows["Effects"] == ["twoway"] * 2
    assert rows["Estimator"] == ["QML", "M-estimator"]
    assert rows["Covariance"] == ["spatial"] * 2


def test_a_model_without_a_filter_uses_only_its_own_instruments():
    data = DATA.assign(a=DATA["x"] + DATA["u"])
    options = {"spatial": False, "endogenous": "x", "instruments": "a"}
    res = bare("y ~ x", data, sp.SpatialError, **options).fit()
    y, x, a = (smf.ols(f"{name} ~ C(id) + C(t)", data).fit().resid for name in "yxa")
    assert res.params["x"] == pytest.approx(a @ y / (a @ x), rel=1e-9)  # the textbook's 2SLS


def test_a_splines_sigma2_is_that_of_least_squares():
    options = {"spatial": False, "varying": "0 + z", "by": "u", "smoother": sp.Spline(4)}
    res = bare("y ~ x", model=sp.SpatialError, **options).fit()
    cubic = smf.ols("y ~ x + z + z:(u + I(u**2) + I(u**3)) + C(id) + C(t)", DATA).fit()
    assert res.params["sigma2"] == pytest.approx(cubic.scale, rel=1e-9)


def test_the_insurance_panels_dynamic_model_is_not_left_to_qml(shared):
    data = pd.read_csv(shared / "insurance.csv")
    options = {"w": sp.read_weights(shared / "insurance_w.csv"), "entity": "code", "time": "year"}
    model = sp.SpatialLag.from_formula("ppcd ~ rgdp + bank", data, **options, dynamic=True)
    try:
        assert quietly(model.fit).estimator in ("robust", "iv")
    except ValueError as error:
        assert "No estimator suits these data" in str(error)
