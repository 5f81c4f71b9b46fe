"""How Spline and LocalLinear choose and check their size."""

import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spatialpanel as sp
from tests.panels import CURVED, QML, build, curve, random_weights, simulate

KERNELS = ["epanechnikov", "gaussian"]
W = random_weights(40)
DATA = simulate(W, 10, rho=0.3)


def fit(smoother, data=DATA, **options):
    return build(sp.SpatialLag, data, W, **{**CURVED, **options}, smoother=smoother).fit(**QML)


@pytest.mark.parametrize("rule", ["aic", "bic"])
@pytest.mark.parametrize("effects", ["fixed", "random"])
def test_a_rule_chooses_the_df_with_the_best_criterion(rule, effects):
    data = DATA.assign(y=DATA["y"] + np.sin(7 * DATA["u"]) * DATA["z"])
    criteria = {df: getattr(fit(sp.Spline(df), data, effects=effects), rule) for df in range(4, 15)}
    assert fit(sp.Spline(rule), data, effects=effects).smoother == sp.Spline(
        min(criteria, key=criteria.get)
    )


def test_gcv_chooses_the_df_with_the_least_generalised_error():
    data = DATA.assign(y=DATA["y"] + np.sin(7 * DATA["u"]) * DATA["z"])

    def plain(smoother):
        return build(sp.SpatialError, data, W, **CURVED, spatial=False, smoother=smoother).fit()

    scores = {
        df: (res := plain(sp.Spline(df))).resid.pow(2).sum() / res.df_resid**2
        for df in range(4, 15)
    }
    assert plain(sp.Spline("gcv")).smoother.df == min(scores, key=scores.get)


def test_the_rule_of_thumb_is_silvermans():
    width = fit(sp.LocalLinear("rot")).smoother.bandwidth
    assert width == pytest.approx(2.345 * DATA["u"].std() * 400**-0.2)  # Silverman (1986)


@pytest.mark.parametrize("kernel", KERNELS)
def test_cross_validation_narrows_the_window_for_a_wigglier_curve(kernel):
    wiggly = DATA.assign(y=DATA["y"] + np.sin(9 * DATA["u"]) * DATA["z"])
    smooth, rough = (
        fit(sp.LocalLinear(kernel=kernel), d).smoother.bandwidth for d in (DATA, wiggly)
    )
    assert rough < 0.6 * smooth


@pytest.mark.parametrize(
    "smoother",
    [sp.Spline(), sp.Spline(knots="quantile"), sp.LocalLinear(), sp.LocalLinear("rot", "gaussian")],
)
def test_a_default_fit_copes_with_ties_and_a_sparse_tail(smoother):
    data = DATA.assign(u=DATA["u"].round(1))
    data.loc[[5, 77, 300], "u"] = [4.0, 9.0, 60.0]
    res = fit(smoother, data)
    grid = np.linspace(-0.8, 0.8, 9)
    assert np.abs(res.curves(grid).loc["z", "coef"] - curve(grid)).mean() < 0.2
    assert np.isfinite(res.curves().to_numpy()).all()
    assert_allclose(fit(res.smoother, data).params, res.params)


@pytest.mark.parametrize(("by", "width"), [("u", 0.001), ("t", 0.5), ("t", 1.0)])
def test_a_bandwidth_that_is_too_small_is_answered_with_one_that_works(by, width):
    with pytest.raises(ValueError, match="too small") as caught:
        fit(sp.LocalLinear(width), by=by)
    enough = float(re.search(r"at least ([\d.]+)", str(caught.value))[1])
    assert fit(sp.LocalLinear(enough), by=by).converged


def test_a_df_that_is_too_large_is_answered_with_one_that_works():
    with pytest.raises(ValueError, match="10 distinct values.*Use df=10"):
        fit(sp.Spline(15), by="t")
    assert fit(sp.Spline(10), by="t").converged


def test_a_rule_lowers_the_degree_where_by_has_few_values():
    assert fit(sp.Spline(), DATA[DATA["t"] < 3], by="t").smoother == sp.Spline(3, degree=2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sp.Spline(3), "at least 4"),
        (lambda: sp.Spline("cv"), "df='cv'"),
        (lambda: sp.Spline(knots="quantiles"), "Did you mean 'quantile'"),
        (lambda: sp.LocalLinear(-1), "positive number"),
        (lambda: sp.LocalLinear(kernel="normal"), "kernel='normal'"),
    ],
)
def test_bad_smoother_options_are_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()


def test_windows_reach_entities_that_lie_apart_from_the_rest():
    # No entity has rows on both sides of the gap, so only a wider window can place the curve.
    w = random_weights(30)
    data = simulate(w, 12, rho=0.4, bend=False)
    data["u"] += 6 * (data["id"] < 2)
    res = build(sp.SpatialLag, data, w, **CURVED, smoother=sp.LocalLinear("rot")).fit(**QML)
    near, far = res.curves([0, 6]).loc["Intercept", "se"]
    assert near < far / 3 < 1e3
    with pytest.raises(ValueError, match="tell it from the fixed effects.*widen=True"):
        build(sp.SpatialLag, data, w, **CURVED, smoother=sp.LocalLinear(1.0)).fit(**QML)
