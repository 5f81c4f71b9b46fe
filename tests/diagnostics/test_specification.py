"""The tests that choose a model, alone and in their table."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from scipy import stats

import spatialpanel as sp
from tests.panels import CURVED, QML, build, quietly, random_weights, simulate

N, T = 20, 6
W = random_weights(N)
DATA = simulate(W, T, lam=0.4, bend=False, filtered=True)
PANEL = {"w": W, "entity": "id", "time": "t"}


def fit(model=sp.SpatialLag, data=DATA, w=W, corrected=True, **options):
    return quietly(lambda: build(model, data, w, **options).fit(bias_correction=corrected, **QML))


@pytest.mark.parametrize("effects", ["fixed", "twoway", "time", "pooled", "random"])
def test_the_error_model_is_the_durbin_model_under_the_common_factor(effects):
    durbin = fit(durbin=True, effects=effects)
    error = fit(sp.SpatialError, effects=effects.replace("random", "random-spatial"))
    at, lam = error.params.rename({"lambda": "rho"}), error.params["lambda"]
    at["W.x"], at["W.z"] = -lam * at["x"], -lam * at["z"]
    if "Intercept" in at:
        at["Intercept"] *= 1 - lam
    assert durbin.model.loglike(at) == pytest.approx(error.llf)
    test = durbin.compare_lr_test(error)
    assert (test.statistic, test.df) == (pytest.approx(2 * (durbin.llf - error.llf)), 2)


@pytest.mark.parametrize(
    ("durbin", "error", "both", "message"),
    [
        ({"durbin": "x"}, {}, {}, "lacks those of 'z'. Add them"),
        ({"durbin": True}, {}, {"effects": "random"}, "effects='random-spatial'"),
        ({"durbin": True}, {"serial": True}, {}, "it alone has 'phi'"),
        ({"durbin": True}, {}, CURVED, "varying term"),
        ({"durbin": True}, {}, {"w": random_weights(N, kind="raw"), "effects": "time"}, "same sum"),
        ({"durbin": True}, {}, {"w": [W, random_weights(N, 1)] * 3}, "of 'entity effects'"),
        ({"durbin": True}, {}, {"data": DATA.drop(3)}, "spatial lag of unobserved cells"),
    ],
)
def test_an_error_model_outside_the_durbin_model_is_refused(durbin, error, both, message):
    with pytest.raises(ValueError, match=message):
        fit(**durbin, **both).compare_lr_test(fit(sp.SpatialError, **error, **both))


@pytest.mark.parametrize(
    ("wide", "narrow"),
    [("fixed", "pooled"), ("twoway", "fixed"), ("twoway", "time"), ("twoway", "pooled")],
)
def test_without_spatial_terms_the_test_of_effects_is_the_f_test(wide, narrow):
    dummies = {"pooled": "", "fixed": "+C(id)", "time": "+C(t)", "twoway": "+C(id)+C(t)"}
    data = simulate(W, T, bend=False, effect=0.2).drop([3, 50])
    # The effects absorb s, which only the narrow fit can hold.
    formulas = {wide: "y ~ x + z", narrow: "y ~ x + z" + " + s" * (narrow != "fixed")}
    ours, theirs = zip(
        *(
            (
                fit(sp.SpatialError, data, formula=formula, effects=effects, spatial=False),
                smf.ols(formula + dummies[effects], data).fit(),
            )
            for effects, formula in formulas.items()
        )
    )
    statistic, (_, pvalue, df) = (
        theirs[0].compare_lr_test(theirs[1])[0],
        theirs[0].compare_f_test(theirs[1]),
    )
    assert_allclose(tuple(ours[0].compare_lr_test(ours[1])), [statistic, pvalue, df])


def test_effects_are_tested_on_the_uncorrected_likelihoods():
    wide, narrow = (fit(effects=e, corrected=False) for e in ("twoway", "fixed"))
    expected = 2 * (wide.llf - narrow.llf)
    assert expected == pytest.approx(
        2 * (fit(formula="y ~ x + z + C(t)", corrected=False).llf - narrow.llf)
    )
    for one, other in ((wide, narrow), (fit(effects="twoway"), fit())):
        test = one.compare_lr_test(other)
        assert (test.statistic, test.df) == (pytest.approx(expected), T - 1)
    for other, message in [
        (fit(effects="random"), "Use hausman"),
        (fit(effects="time"), "it alone has time effects"),
        (fit(formula="y ~ x + u", effects="pooled"), "it alone has 'u'"),
    ]:
        with pytest.raises(ValueError, match=message):
            narrow.compare_lr_test(other)
    with pytest.raises(ValueError, match="serial errors are differenced"):
        serial = (fit(sp.SpatialError, serial=True, effects=e) for e in ("fixed", "pooled"))
        next(serial).compare_lr_test(next(serial))


def test_a_dynamic_models_entity_effects_are_tested_by_the_bootstrap():
    def test(effect):
        data = simulate(W, T, rho=0.3, gamma=0.3, bend=False, effect=effect)
        fits = [fit(data=data, dynamic=True, effects=e) for e in ("fixed", "pooled")]
        return fits[0].compare_lr_test(fits[1])

    assert test(0.0).pvalue > 0.05 and tuple(test(1.5))[1:] == (1 / 200, N - 1)


def test_hausman_with_time_effects_is_mundlaks_regression_with_period_dummies():
    data = simulate(W, T, rho=0.3, shock=2.0, bend=False)
    twoway = fit(data=data, effects="twoway")
    means = data.groupby("id")[["x", "z"]].transform("mean").add_prefix("m")
    wider = fit(data=data.join(means), formula="y ~ x + z + C(t) + mx + mz", effects="random")
    expected = wider.wald_test("mx = 0, mz = 0").statistic * (1 - 2 / N)
    for formula in ("y ~ x + z + C(t)", "y ~ x + z"):
        test = sp.hausman(twoway, fit(data=data, formula=formula, effects="random"))
        assert (test.statistic, test.df) == (pytest.approx(expected, rel=1e-4), 2)
        assert test.pvalue == pytest.approx(stats.f.sf(test.statistic / 2 * 17 / 18, 2, N - 3))


def test_nonlinear_restrictions_follow_the_delta_method():
    res = fit(durbin=True)
    b, cov = res.params, res.cov_params()
    gaps = (b[["W.x", "W.z"]].to_numpy() + b["rho"] * b[["x", "z"]]).to_numpy()
    slopes = np.array([[b["rho"], 0, 1, 0, b["x"], 0], [0, b["rho"], 0, 1, b["z"], 0]])
    expected = gaps @ np.linalg.solve(slopes @ cov @ slopes.T, gaps)
    for text in ("W.x + rho * x = 0, W.z = -rho*z", ["W.x + rho * x", "W.z + z * rho == 0"]):
        assert res.wald_test(text).statistic == pytest.approx(expected)
    assert res.f_test("W.x + rho * x = W.z + rho * z = 0").fvalue == pytest.approx(expected / 2)
    # With rows that sum to one, this ratio is the total impact.
    total, test = res.impacts().loc["x", "total"], res.t_test("(x + W.x) / (1 - rho) = 1")
    found = [*test.effect, *np.ravel(test.sd), *test.conf_int()[0]]
    assert_allclose(found, total[["coef", "se", "lower", "upper"]], rtol=1e-6)
    assert test.tvalue == pytest.approx((total["coef"] - 1) / total["se"])
    assert_allclose(res.t_test("exp(log(sqrt(x^2)))").sd, res.bse["x"])


def test_restrictions_take_any_name_and_nothing_but_arithmetic():
    res = fit(formula="y ~ I(x * 2) + np.exp(z)")
    product = res.params["I(x * 2)"] * res.params["np.exp(z)"]
    assert res.t_test("I(x * 2) * np.exp(z)").effect == pytest.approx(product)
    for text, message in [
        ("rho * sigma = 0", "'sigma' is not one of the parameters.*Did you mean 'sigma2'"),
        ("rho * print(1)", "is not one of the parameters"),
        ("log(-sigma2)", "no value at the estimate"),
        ("rho / (rho - rho)", "no value at the estimate"),
        ("rho * 9 ** 9 ** 9", "no value at the estimate"),
        ("rho * rho - rho ** 2", "does not depend"),
    ]:
        with pytest.raises(ValueError, match=message):
            res.wald_test(text)


def test_the_table_holds_what_the_single_tests_give():
    options = {**PANEL, "effects": "twoway", "cov_type": "sandwich"}
    table = sp.specification_tests("y ~ x + z", DATA, **options)
    durbin = {e: fit(durbin=True, effects=e) for e in ("twoway", "fixed", "time", "random")}
    own, lagrange = durbin["twoway"], sp.lm_tests("y ~ x + z", DATA, **options)
    tests = [
        own.compare_lr_test(fit(effects="twoway")),
        own.wald_test("W.x = 0, W.z = 0"),
        own.compare_lr_test(fit(sp.SpatialError, effects="twoway")),
        own.wald_test("W.x + rho * x = 0, W.z + rho * z = 0"),
        sp.hausman(own, durbin["random"]),
        own.compare_lr_test(durbin["time"]),
        own.compare_lr_test(durbin["fixed"]),
    ]
    expected = [
        *lagrange[["statistic", "pvalue"]].to_numpy(),
        *((t.statistic, t.pvalue) for t in tests),
    ]
    assert_allclose(table[["statistic", "pvalue"]], np.array(expected, float))
    assert table["df"].tolist() == [1, 1, 1, 1, 2, 2, 2, 2, 4, N - 1, T - 1]


def test_the_table_tests_effects_that_would_absorb_a_regressor():
    def twice(x):
        return 2 * x

    formula = "y ~ twice(x) + s + t"
    table = quietly(
        sp.specification_tests, formula, DATA, **PANEL, effects="random", cov_type="cluster",
        eval_env={"twice": twice},
    )  # fmt: skip
    assert table["df"].tolist()[-3:] == [2, N - 3, T - 2]  # s, W.s and t were there already
    row = table.loc["Wald Durbin vs lag"]
    assert row["pvalue"] == pytest.approx(stats.f.sf(row["statistic"] / 2, 2, N - 1))
    with pytest.raises(ValueError, match="time-invariant"):
        sp.specification_tests(formula, DATA, **PANEL)


def test_tests_that_a_dynamic_model_lacks_are_blank_with_a_reason():
    with pytest.warns(UserWarning, match="No result for") as caught:
        table = sp.specification_tests("y ~ x + z", DATA, **PANEL, dynamic=True)
    blank = ["LR Durbin vs error", "Wald Durbin vs error", "Hausman"]
    assert table.index[table["pvalue"].isna()].tolist() == blank and len(caught) == 2


def test_factors_and_instruments_are_refused_where_the_tests_ignore_them():
    with_factor = fit(factors=1)
    for call, message in [
        (lambda: with_factor.compare_lr_test(fit()), "as many of them"),
        (lambda: sp.hausman(with_factor, fit(effects="random")), "not available with factors"),
        (lambda: sp.lm_tests("y ~ x", DATA, **PANEL, factors=1), "not available with factors="),
        (lambda: sp.specification_tests("y ~ x", DATA, **PANEL, endogenous="x"), "endogenous="),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_likelihood_ratios_know_each_role_of_the_weights():
    other, data = random_weights(N, seed=1), DATA.assign(g=np.where(DATA["id"] < 9, "a", "b"))
    grouped, plain = fit(data=data, rho_by="g"), fit()
    for wide in (grouped, fit(extra_w={"b": other})):
        test = wide.compare_lr_test(plain)
        assert (test.statistic, test.df) == (pytest.approx(2 * (wide.llf - plain.llf)), 1)
    for wide, narrow, message in [
        (fit(durbin=True), fit(sp.SpatialError, error_w=other), "errors have other weights"),
        (fit(durbin=True), fit(durbin="x", durbin_w=other), "different weights"),
        (fit(spatial_error=True, error_w=other), fit(sp.SpatialError), "different weights"),
        (fit(durbin=True), grouped, "it alone has 'rho by g'"),
    ]:
        with pytest.raises(ValueError, match=message):
            wide.compare_lr_test(narrow)


def test_the_common_factor_on_cigarette_sales(shared):
    data = pd.read_csv(shared / "cigar.csv")
    options = {"w": sp.read_weights(shared / "cigar_w.csv"), "entity": "state", "time": "year"}
    formula = "np.log(sales) ~ np.log(price / cpi) + np.log(ndi / cpi)"
    row = sp.specification_tests(formula, data, **options, effects="fixed").loc[
        "LR Durbin vs error"
    ]
    # Twice the difference of the two log-likelihoods that release 0.1.0 gives.
    assert (row["statistic"], row["df"]) == (pytest.approx(115.5, abs=0.05), 2)
