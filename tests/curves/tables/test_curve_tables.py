"""Several indices, smooth terms, summaries of curves, and no claim where there are no data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spatialpanel as sp
from tests.panels import CURVED, QML, build, quietly, random_weights, simulate

W = random_weights(30)
DATA = simulate(W, 10, rho=0.4).assign(v=np.random.default_rng(3).uniform(size=300))
SMOOTHERS = [sp.PenalizedSpline(), sp.Spline(5), sp.LocalLinear(0.6)]


def fit(data=DATA, cov_type="sandwich", **options):
    return build(sp.SpatialLag, data, W, **{**CURVED, **options}).fit(cov_type=cov_type)


def test_several_indices_and_smooth_terms_equal_hand_built_polynomials():
    sizes = {"x": 3, "z[u]": 3, "z[t]": 3, "s(v)": 3}
    options = {
        "varying": {"u": "0 + z", "t": "0 + x + z"},
        "smooth": "v",
        "smoother": sp.Spline(sizes, 2),
    }
    res = build(sp.SpatialLag, DATA, W, "y ~ 1", **options).fit(**QML, bias_correction=False)
    formula = "y ~ x + z + z:u + z:I(u**2) + x:t + x:I(t**2) + z:t + z:I(t**2) + v + I(v**2)"
    hand = build(sp.SpatialLag, DATA, W, formula).fit(**QML, bias_correction=False)
    assert_allclose([res.llf, res.aic, res.bse["rho"]], [hand.llf, hand.aic, hand.bse["rho"]])
    assert_allclose(
        res.predict(DATA.assign(v=DATA["v"] / 2 + 0.2)),
        hand.predict(DATA.assign(v=DATA["v"] / 2 + 0.2)),
    )
    assert_allclose(res.curves({"v": DATA["v"]}).loc["s(v)", "coef"].mean(), 0, atol=1e-10)
    for options, restriction in [
        ({"base": {"v": 0.2}}, "0.5 * v + 0.45 * I(v ** 2)"),
        ({"derivative": 1}, "v + 1.4 * I(v ** 2)"),
        (
            {"base": "mean"},
            f"{0.7 - DATA['v'].mean()} * v + {0.49 - (DATA['v'] ** 2).mean()} * I(v ** 2)",
        ),
    ]:
        row, test = (
            res.curves({"v": [0.7]}, **options).loc["s(v)"].iloc[0],
            hand.t_test(restriction),
        )
        assert_allclose([row["coef"], row["se"]], [test.effect.item(), test.sd.item()], rtol=1e-6)
    slopes = hand.params["v"] + 2 * hand.params["I(v ** 2)"] * DATA["v"]
    total = res.impacts(varying=True).xs("total", level="effect")["coef"] * (1 - res.params["rho"])
    bumped = hand.predict(DATA.assign(z=DATA["z"] + 1)) - hand.predict(DATA)
    assert total["s(v)"] == pytest.approx(slopes.mean())
    assert total["z"] / (1 - res.params["rho"]) == pytest.approx(bumped.mean(), rel=0.02)
    along = res.impact_curves({"t": range(10)}).loc[("z[t]", "total"), "coef"]
    assert along.mean() * (1 - res.params["rho"]) == pytest.approx(total["z"])
    with pytest.raises(ValueError, match="grid must be a mapping by index"):
        res.curves([0.5])


def test_the_array_form_equals_the_formula():
    res = build(sp.MESS, DATA, W, "y ~ 1", varying={"u": "0 + z", "t": "0 + x"}, smooth="v").fit(
        **QML
    )
    terms = {"u": DATA[["z"]], "t": DATA[["x"]]}
    arrays = sp.MESS(
        DATA["y"],
        w=W,
        entity=DATA["id"],
        time=DATA["t"],
        exog_varying=terms,
        by=DATA,
        smooth=DATA[["v"]],
        effects="fixed",
    ).fit(**QML)
    pd.testing.assert_frame_equal(arrays.curves(), res.curves())
    assert_allclose(arrays.predict(DATA), res.predict(DATA))


@pytest.mark.parametrize("smoother", SMOOTHERS)
def test_the_summary_of_a_curve_is_its_mean_and_its_tests_tell_curves_from_constants(smoother):
    res = fit(formula="y ~ 1", varying="x + z", smoother=smoother)
    summary = res.curve_summary()
    means = res.curves(DATA["u"])[["lower", "upper"]].mean(axis=1).groupby("term").mean()
    assert_allclose(summary["coef"], means[summary.index], atol=1e-3)
    assert summary["edf"].sum() == pytest.approx(
        res.df_model + 1
    )  # that has rho, but no level or intercept
    assert summary.loc["z", "p_constant"] < 1e-6 < 0.01 < summary.loc["x", "p_constant"]
    assert summary.loc["x", "p_zero"] < 1e-6
    impact = res.impacts(varying=True).loc[("z", "total"), "coef"]
    assert impact == pytest.approx(summary.loc["z", "coef"] / (1 - res.params["rho"]))
    with pytest.raises(ValueError, match="'z' is a curve"):
        res.wald_test("z = 0")


def test_a_categorical_term_is_chosen_by_its_formula_name():
    res = fit(DATA.assign(g=DATA["v"] * 3 // 1), formula="y ~ x + z", varying="C(g)")
    assert "C(g)[T.1.0], C(g)[T.2.0] do not" in res.test_constancy("C(g)", reps=9, rng=0).null
    assert len(res.plot_curves(terms="C(g)", constant=False).axes) == 2


@pytest.mark.parametrize("smoother", [sp.PenalizedSpline(), sp.Spline(4), sp.LocalLinear(9)])
@pytest.mark.parametrize(
    ("policy", "silent"),
    [
        ((DATA["id"] < 9) & (DATA["t"] > 3), [0, 1, 2, 3]),
        ((DATA["id"] < 9) & (DATA["t"] != 5), [5]),
        ((DATA["id"] < 9) | (DATA["t"] > 7), [8, 9]),  # everyone is treated in the end
    ],
)
def test_a_curve_is_nan_where_its_term_has_no_information(smoother, policy, silent):
    data = DATA.assign(
        d=policy * 1.0 if silent != [8, 9] else policy * np.where(DATA["t"] > 7, 1, DATA["v"])
    )
    with pytest.warns(UserWarning, match="say nothing of its curve"):
        res = fit(data, varying="0 + d", by="t", effects="twoway", smoother=smoother)
    for table in (
        res.curves(band="simultaneous").loc["d"],
        res.impact_curves().loc["d"].loc["total"],
    ):
        assert table.index[table.isna().any(axis=1)].tolist() == silent
        assert table.loc[silent].isna().all(axis=None)


@pytest.mark.parametrize("smoother", [sp.PenalizedSpline(), sp.Spline(4)])
def test_a_skewed_index_is_shown_where_the_data_are(smoother):
    data = DATA.assign(u=np.exp(2 * DATA["x"]))
    res = fit(data, varying="0 + z", smoother=smoother)
    grid = res.curves().loc["z"].index
    assert grid.isin(data["u"]).all() and (grid < data["u"].median()).mean() == pytest.approx(
        0.5, abs=0.03
    )
    assert res.plot_curves().axes[0].get_xscale() == "log"


def test_robust_errors_are_widened_or_withheld_where_few_groups_inform_a_point():
    data = DATA.assign(u=np.exp(DATA["id"] / 5 + 4 * (DATA["id"] == 29)) * (1 + DATA["v"] / 50))
    grid = data["u"].quantile([0.3, 0.6, 1])
    plain, robust = (fit(data, cov_type, varying="0 + z") for cov_type in ("nonrobust", "cluster"))
    with pytest.warns(UserWarning, match="errors of 'z' are withheld"):
        table = robust.curves(grid)
    assert table["se"].isna().tolist() == [False, False, True] and table["coef"].notna().all()
    assert (table["se"] > 0.98 * plain.curves(grid)["se"]).iloc[:2].all()
    in_time = quietly(fit, cov_type="driscoll-kraay", by="t")
    with pytest.warns(UserWarning, match="curve in time"):
        assert in_time.curves(band="simultaneous")["lower"].isna().all()
    assert in_time.curve_summary()[["se", "p_zero"]].isna().all(axis=None)
    assert "withheld" in str(in_time.summary()) and in_time.bse.notna().all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"data": DATA.assign(u=DATA["s"] + DATA["v"] / 1e3)}, "hardly varies within entities"),
        (
            {"smoother": sp.LocalLinear(0.6), "effects": "random"},
            "as if the errors were independent",
        ),
        (
            {
                "data": DATA.assign(y=DATA["y"] + 9 * (-1) ** DATA["t"]),
                "by": "t",
                "smoother": sp.Spline(),
            },
            "ended on the largest",
        ),
        (
            {
                "data": DATA.assign(y=DATA["y"] + 9 * (-1) ** DATA["t"]),
                "by": "t",
                "smoother": sp.LocalLinear(),
            },
            "ended on the narrowest",
        ),
        (
            {
                "data": DATA.assign(y=DATA["y"] + 30 * np.sin(7 * DATA["u"])),
                "smoother": sp.PenalizedSpline(9),
            },
            "Raise df",
        ),
    ],
)
def test_a_doubtful_curve_warns(options, message):
    with pytest.warns(UserWarning, match=message):
        fit(**options)


def test_a_kernels_likelihood_ratio_is_never_negative():
    data = simulate(W, 10, lam=0.3, phi=0.65, bend=False)
    res = quietly(
        build(sp.SpatialError, data, W, **CURVED, smoother=sp.LocalLinear(3), serial=True).fit,
        **QML,
    )
    with pytest.warns(UserWarning, match="given as zero"):
        assert tuple(res.test_constancy(reps=4, rng=0))[:2] == (0, 1)


def test_impacts_of_a_hand_made_basis_point_to_smooth_terms():
    with pytest.warns(UserWarning, match="smooth="):
        build(sp.SpatialLag, DATA, W, "y ~ bs(u, df=4)").fit().impacts()
