import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.tsa.stattools import adfuller

import spatialpanel as sp
from spatialpanel.diagnostics.im_pesaran_shin import dickey_fuller, null_moments
from tests.panels import CURVED, QML, build, quietly, random_weights, simulate

N, T = 30, 8
W = random_weights(N)
DATA = simulate(W, T, rho=0.4)
FLAT = simulate(W, T, rho=0.4, bend=False)


@pytest.mark.parametrize("smoother", [sp.Spline(), sp.LocalLinear()])
@pytest.mark.parametrize("model", [sp.SpatialLag, sp.MESS, sp.SpatialError])
def test_constancy_tells_a_curve_from_a_constant(model, smoother):
    truth = {sp.SpatialLag: {"rho": 0.4}, sp.MESS: {"alpha": -0.5}, sp.SpatialError: {"lam": 0.4}}
    data = simulate(W, T, seed=2, **truth[model])
    res = build(model, data, W, "y ~ 1", varying="x + z", by="u", smoother=smoother).fit(**QML)
    assert res.test_constancy("z", reps=39, rng=0).pvalue == 1 / 40
    assert res.test_constancy(reps=39, rng=0).pvalue == 1 / 40
    assert res.test_constancy(["x", "Intercept"], reps=39, rng=0).pvalue > 0.05
    with pytest.raises(ValueError, match="'u' is not one of the varying terms"):
        res.test_constancy("u")


def test_the_constancy_statistic_is_the_likelihood_ratio():
    res = build(sp.SpatialLag, DATA, W, **CURVED, smoother=sp.Spline(5)).fit(**QML)
    ratio = res.compare_lr_test(build(sp.SpatialLag, DATA, W).fit(**QML))
    assert res.test_constancy(reps=9).statistic == pytest.approx(ratio.statistic)
    assert ratio.df == 8  # two curves with four more coefficients each


def test_residual_statistics_equal_their_definitions():
    res = build(sp.SpatialLag, FLAT, W).fit()
    e = res.resid.to_numpy().reshape(T, N).T
    correlations = np.corrcoef(e)[np.triu_indices(N, 1)]
    expected = [
        (e * (W @ e)).sum() / (e**2).sum(),
        np.sqrt(2 * T / (N * (N - 1))) * correlations.sum(),  # Pesaran (2004)
        (e[:, 1:] * e[:, :-1]).sum() / (e[:, :-1] ** 2).sum(),
    ]
    table = res.test_residuals()
    assert_allclose(table["statistic"], expected)
    assert table.loc["serial correlation", "expected"] == pytest.approx(-1 / (T - 1), abs=0.02)
    assert (table["pvalue"] > 0.05).all() and table.equals(res.test_residuals())


@pytest.mark.parametrize(
    ("test", "truth"),
    [
        ("Moran's I", {"lam": 0.6}),
        ("Pesaran's CD", {"shock": 0.7}),
        ("serial correlation", {"phi": 0.5}),
    ],
)
def test_residual_tests_find_their_kind_of_dependence(test, truth):
    res = build(sp.SpatialLag, simulate(W, T, rho=0.3, bend=False, **truth), W).fit()
    assert res.test_residuals(79).loc[test, "pvalue"] == 2 / 80


def test_fixed_effects_lagrange_statistics_equal_the_textbook_formulas():
    ols = smf.ols("y ~ x + z + C(id)", FLAT).fit()
    big, e, trace = np.kron(np.eye(T), W), ols.resid.to_numpy(), (T - 1) * np.trace(W @ W + W.T @ W)
    lagged_fit = (
        smf.ols("a ~ x + z + C(id)", FLAT.assign(a=big @ ols.fittedvalues)).fit().ssr / ols.scale
    )
    lag, error = e @ big @ FLAT["y"] / ols.scale, e @ big @ e / ols.scale
    information = lagged_fit + trace
    expected = [  # Debarsy and Ertur (2010)
        lag**2 / information,
        error**2 / trace,
        (lag - error) ** 2 / lagged_fit,
        (error - trace / information * lag) ** 2 / (trace - trace**2 / information),
    ]
    options = {"effects": "fixed", "cov_type": "sandwich"}
    table = sp.lm_tests("y ~ x + z", FLAT, w=W, entity="id", time="t", **options)
    assert_allclose(table["statistic"], expected, rtol=1e-5)


@pytest.mark.parametrize("effects", ["time", "twoway", "random"])
def test_robust_lagrange_tests_point_to_the_right_model(effects):
    data = simulate(W, T, rho=0.3, effect=float(effects != "time")).drop([4])
    pvalues = quietly(
        sp.lm_tests,
        data=data,
        w=W,
        entity="id",
        time="t",
        effects=effects,
        cov_type="sandwich",
        **CURVED,
    )["pvalue"]
    assert pvalues["robust lag"] < 0.001 < pvalues["robust error"]


@pytest.mark.parametrize("model", [sp.SpatialLag, sp.MESS, sp.SpatialError])
@pytest.mark.parametrize("cov_type", ["sandwich", "cluster"])
def test_hausman_rejects_only_effects_that_follow_the_regressors(model, cov_type):
    def pvalue(data):
        fits = (
            build(model, data, W, "y ~ x + z + t", effects=e).fit(cov_type=cov_type)
            for e in ("fixed", "random")
        )
        test = sp.hausman(*fits)
        assert test.df == 2  # a trend has the same mean for all
        return test.pvalue

    data = simulate(W, T, rho=0.1, bend=False)
    assert pvalue(data) > 0.05
    assert pvalue(data.assign(x=data["x"] + data["s"], y=data["y"] + 5 * data["s"])) < 0.001


def test_hausman_is_close_to_the_classical_contrast():
    w = random_weights(200)
    data = simulate(w, 5, lam=0.3, bend=False)
    data = data.assign(x=data["x"] + 3 * data["s"], y=data["y"] + 3.4 * data["s"])
    fixed, random = (build(sp.SpatialError, data, w, effects=e).fit() for e in ("fixed", "random"))
    names = ["x", "z"]
    gap = (fixed.params - random.params)[names]
    classical = gap @ np.linalg.solve(
        (fixed.cov_params() - random.cov_params()).loc[names, names], gap
    )
    assert sp.hausman(fixed, random).statistic == pytest.approx(classical, rel=0.2)
    with pytest.raises(ValueError, match="effects='fixed' and then"):
        sp.hausman(random, fixed)


def test_likelihood_ratios_compare_only_nested_fits_of_one_likelihood():
    def fit(model=sp.SpatialLag, data=FLAT, **options):
        return build(model, data, W, **options).fit(estimator="ml", cov_type="sandwich")

    full, base = fit(durbin=True), fit()
    statistic, pvalue, df = full.compare_lr_test(base)
    assert (statistic, df) == (pytest.approx(2 * (full.llf - base.llf)), 2)
    assert pvalue == pytest.approx(stats.chi2.sf(statistic, 2))
    assert (
        0 < fit(sp.SpatialError, serial=True).compare_lr_test(fit(sp.SpatialError)).statistic < 10
    )
    boundary = fit(effects="random").compare_lr_test(fit(effects="pooled"))
    assert boundary.pvalue == pytest.approx(stats.chi2.sf(boundary.statistic, 1) / 2)
    for other, message in [
        (fit(effects="twoway"), "it alone has time effects"),
        (build(sp.SpatialLag, FLAT, W).fit(bias_correction=False), "same bias_correction"),
        (fit(sp.MESS), "it alone has 'alpha'"),
        (fit(data=DATA), "different outcomes"),
    ]:
        with pytest.raises(ValueError, match=message):
            full.compare_lr_test(other)
    assert "Likelihood ratio" in repr(boundary) and "<table>" in boundary._repr_html_()


@pytest.mark.filterwarnings("ignore:adfuller:FutureWarning")
@pytest.mark.parametrize(("lags", "trend"), [(0, "c"), (2, "c"), (1, "ct")])
def test_dickey_fuller_statistics_equal_those_of_statsmodels(lags, trend):
    series = np.random.default_rng(0).standard_normal((3, 25)).cumsum(axis=1)
    expected = [quietly(adfuller, row, lags, trend, autolag=None)[0] for row in series]
    assert_allclose(dickey_fuller(series, lags, trend == "ct"), expected)


def test_simulated_moments_match_the_published_ones():
    # Im, Pesaran and Shin (2003), Table 3, for T = 25 differences and no lags.
    assert_allclose(null_moments(26, 0, False), [-1.520, 0.809], atol=0.015)
    assert_allclose(null_moments(26, 0, True), [-2.167, 0.713], atol=0.015)


def test_the_unit_root_test_tells_walks_from_stationary_series_around_a_trend():
    rng = np.random.default_rng(1)
    index = pd.MultiIndex.from_product([range(20), range(30)], names=["id", "t"])
    noise = rng.standard_normal((20, 30))
    data = pd.DataFrame(
        {"walk": noise.cumsum(axis=1).ravel(), "noise": noise.ravel()}, index
    ).reset_index()
    data["trending"] = data["noise"] + 0.05 * data["t"] ** 2

    def pvalue(name, frame=data, **options):
        options = {"method": "w-tbar", "lags": 0, **options}
        return sp.unit_root_test(name, frame, entity="id", time="t", **options).pvalue

    assert pvalue("walk") > 0.05 and pvalue("walk", data.iloc[5:], lags=1, trend="ct") > 0.05
    assert pvalue("I(2 * noise)") < 1e-6
    assert pvalue("trending", detrend=True) < 1e-6 < 0.5 < pvalue("trending")
    assert pvalue("walk", data.drop(7)) == pytest.approx(pvalue("walk"), abs=0.1)


@pytest.mark.parametrize("effects", ["fixed", "random"])
def test_constancy_follows_the_clusters_of_the_fit(effects):
    res = build(sp.SpatialLag, DATA, W, **CURVED, effects=effects).fit(cov_type="cluster")
    test = res.test_constancy("z", reps=39, rng=0)
    assert test.pvalue == 1 / 40 and test.method.startswith("wild cluster bootstrap")


def test_fits_with_other_weights_or_curves_are_not_nested():
    other = random_weights(N, seed=1)
    full = build(sp.SpatialLag, DATA, W, **CURVED, smoother=sp.Spline(7)).fit()
    with pytest.raises(ValueError, match="different weights"):
        full.compare_lr_test(build(sp.SpatialLag, DATA, other).fit())
    with pytest.raises(ValueError, match="different weights"):
        random = build(sp.SpatialLag, DATA, W, effects="random").fit()
        sp.hausman(build(sp.SpatialLag, DATA, other).fit(), random)

    def against(by, df):
        options = {**CURVED, "by": by, "smoother": sp.Spline(df)}
        return full.compare_lr_test(build(sp.SpatialLag, DATA, W, **options).fit())

    with pytest.raises(ValueError, match="run along 'u' and 't'"):
        against("t", 4)
    with pytest.warns(UserWarning, match="not nested"):
        against("u", 6)
    assert against("u", 5).df == 4  # its one inner knot is the second of the other's three


def test_the_unit_root_test_takes_values_beside_the_data():
    options = {"entity": "id", "time": "t"}
    expected = sp.unit_root_test("y", DATA, **options).statistic
    for values in (DATA["y"][::-1], DATA["y"].to_numpy()):
        assert sp.unit_root_test(values, DATA, **options).statistic == pytest.approx(expected)
