"""The effects of variables, against closed forms. The property test has the dense responses."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import spatialpanel as sp
from tests.panels import CURVED, QML, as_fitted, build, quietly, random_weights, simulate

# On a ring all entities weigh the same in a total impact, so the closed forms hold plain means.
W = sum(np.roll(np.eye(25), k, axis=0) for k in (-2, -1, 1, 2)) / 4
DATA = simulate(W, 12, rho=0.3, gamma=0.3).assign(
    v=lambda d: np.exp(d["u"]),
    d=lambda d: d["x"] > 0.5,
    kind=lambda d: np.array(list("pqr"))[(d["id"] + d["t"] ** 2) % 3],
)
VALUES = ["coef", "se"]


def fit(formula="y ~ x + z", how=None, data=DATA, **options):
    return quietly(build, sp.SpatialLag, data, W, formula, **options).fit(**QML | (how or {}))


def total(table, name):
    return table.loc[(name, "total"), VALUES].to_numpy(float)


def by_t_test(res, text):
    test = res.t_test(text)
    return [test.effect.item(), test.sd.item()]


@pytest.mark.parametrize("horizon", ["short", "long"])
@pytest.mark.parametrize("how", [{}, {"cov_type": "spatial"}, {"estimator": "iv"}])
def test_plain_columns_have_their_impacts_and_their_covariance(horizon, how):
    res = fit(how=how, dynamic="spacetime", durbin="x")
    assert_allclose(res.marginal_impacts(horizon=horizon), res.impacts(horizon), rtol=1e-5)
    assert_allclose(
        res.cov_impacts(horizon=horizon, marginal=True), res.cov_impacts(horizon), rtol=1e-5
    )


def test_a_variable_and_its_lag_have_one_long_run_impact():
    res = fit("y ~ x + lag(x)", dynamic=True)
    expected = by_t_test(res, "(x + lag(x)) / (1 - rho - L.y)")
    assert_allclose(total(res.marginal_impacts(horizon="long"), "x"), expected, rtol=1e-6)
    assert_allclose(total(res.marginal_impacts(), "x"), by_t_test(res, "x / (1 - rho)"), rtol=1e-6)
    with pytest.warns(UserWarning, match=r"Several terms hold 'x'.*marginal_impacts\(\)"):
        res.impacts()
    assert "impacts='marginal'" in sp.compare([res], impacts=True).as_text()
    table = sp.compare([res], impacts="marginal").to_frame()
    assert table.loc["Long-run total: x"].item().startswith(f"{expected[0]:.4f}")


def test_a_square_an_interaction_and_a_logarithm_have_their_textbook_effects():
    res, mean = fit("y ~ x + I(x ** 2) + x:z + np.log(v)"), DATA.mean(numeric_only=True)
    slope = "(x + {} * I(x ** 2) + {} * x:z) / (1 - rho)"
    expected = by_t_test(res, slope.format(2 * mean["x"], mean["z"]))
    assert_allclose(total(res.marginal_impacts(), "x"), expected, rtol=1e-6)
    table = res.marginal_impacts("x", at={"z": [0, 2], "x": 1})
    assert table.index.names == ["variable", "effect", "z"]
    assert_allclose(
        table.loc[("x", "total", 2), VALUES], by_t_test(res, slope.format(2, 2)), rtol=1e-6
    )
    elasticity = by_t_test(res, "np.log(v) / (1 - rho)")
    assert_allclose(total(res.marginal_impacts("v", log=True), "v"), elasticity, rtol=1e-6)


def test_dummies_and_categories_give_contrasts():
    res = fit("y ~ d * z + kind")
    table, (dummy, product) = (
        res.marginal_impacts(),
        res.params.index[res.params.index.str.startswith("d")],
    )
    assert table.index.unique("variable").tolist() == ["d", "z", "kind[q]", "kind[r]"]
    assert_allclose(
        total(table, "d"), by_t_test(res, f"({dummy} + {DATA['z'].mean()} * {product}) / (1 - rho)")
    )
    level = res.params.index[res.params.index.str.endswith("r]")][0]
    assert_allclose(total(table, "kind[r]"), by_t_test(res, f"{level} / (1 - rho)"))
    assert res.test_impacts("kind", marginal=True).df == res.test_impacts("kind").df == 2
    assert_allclose(res.impulse_response("kind[r]", 0), table.loc["kind[r]"])


def test_the_index_of_rho_moves_the_prediction_by_its_impact():
    res, step = as_fitted(fit(rho_by="s")), 1e-5
    s = DATA["s"].clip(DATA["s"].min() + step, DATA["s"].max() - step)  # the ends step inwards
    up, down = (res.predict(DATA.assign(s=s + sign * step)) for sign in (1, -1))
    assert total(res.marginal_impacts("s"), "s")[0] == pytest.approx(
        (up - down).mean() / (2 * step), rel=1e-3
    )


def test_arrays_scope_variables_and_saved_fits_give_the_same():
    res, outside = fit("y ~ x", varying="0 + z", by="u", durbin=True), DATA["x"].to_numpy()  # noqa: F841
    expected, keys = res.marginal_impacts(), {"w": W, "entity": DATA["id"], "time": DATA["t"]}
    arrays = sp.SpatialLag(
        DATA["y"],
        DATA[["x"]],
        **keys,
        exog_varying=DATA[["z"]],
        by=DATA["u"],
        durbin=True,
        effects="fixed",
    )
    scoped = sp.SpatialLag.from_formula(
        "y ~ outside",
        DATA.set_index(["id", "t"]),
        w=W,
        varying="0 + z",
        by="u",
        durbin=True,
        effects="fixed",
    )
    for other in (
        arrays.fit(**QML),
        scoped.fit(**QML),
        pickle.loads(pickle.dumps(scoped.fit(**QML))),
    ):
        assert_allclose(
            other.marginal_impacts().sort_values("coef"), expected.sort_values("coef"), rtol=1e-4
        )


def test_a_saved_file_holds_no_column_that_the_model_did_not_use():
    assert b"confidential" not in pickle.dumps(fit(data=DATA.assign(confidential=1.0)))


def test_rows_and_entities_that_the_fit_lost_do_not_count():
    data = DATA.assign(x=DATA["x"].mask((DATA["id"] == 3) | (DATA["t"] == 0) | (DATA.index == 99)))
    data, w = data.sample(frac=1, random_state=0), sp.Weights(random_weights(25), range(25))
    res = quietly(build, sp.SpatialLag, data, w, "y ~ x + z", durbin=True).fit()
    assert_allclose(quietly(res.marginal_impacts), res.impacts(), rtol=1e-5)


def test_probes_give_the_exact_responses_on_a_large_map(set_limits):
    w = sp.Weights.lattice(25, 24)
    data = simulate(w.sparse.toarray(), 5, rho=0.4, gamma=0.3)
    res = build(
        sp.SpatialLag,
        data,
        w,
        "y ~ x + x:u",
        dynamic="spacetime",
        varying="0 + z",
        by="u",
        durbin=True,
    ).fit()

    def tables():
        return pd.concat([res.marginal_impacts(horizon="long"), res.impulse_response("z", 4)])

    exact = tables()
    set_limits(exact_impact_entities=100)
    found = tables()
    assert (abs(found["coef"] - exact["coef"]) < 0.01 * exact["se"]).all()
    assert_allclose(found["se"], exact["se"], rtol=0.01)


def test_a_lasting_change_runs_from_the_short_to_the_long_run_inside_its_band():
    res = fit("y ~ x + lag(x)", dynamic="spacetime", durbin=True)
    path = res.impulse_response("x", 80, permanent=True)
    assert_allclose(path.loc[0], res.marginal_impacts("x"), rtol=1e-6)
    assert_allclose(path.loc[80, VALUES], res.marginal_impacts("x", "long")[VALUES], rtol=1e-5)
    wide = res.impulse_response("x", 80, permanent=True, band="simultaneous")
    widths = np.minimum(wide["upper"] - wide["coef"], wide["coef"] - wide["lower"]) / wide["se"]
    assert widths.between(2.1, stats.norm.isf(0.025 / 81)).all()  # below Bonferroni's


def test_a_later_response_has_its_second_order_term_on_the_side_of_its_bend():
    res, names = fit("y ~ x", dynamic=True), ["x", "L.y", "rho"]
    at, cov = res.params[names].to_numpy(), res.cov_params().loc[names, names].to_numpy()

    def response(values):
        return values[0] * values[1] ** 5 / (1 - values[2]) ** 6

    gradient = response(at) * np.array([1 / at[0], 5 / at[1], 6 / (1 - at[2])])
    se, z = np.sqrt(gradient @ cov @ gradient), stats.norm.isf(0.025)
    move = 1e-2 * cov @ gradient / se
    bend = (response(at + move) + response(at - move) - 2 * response(at)) / 1e-4
    expected = response(at) + np.array([-z * se, z * se + bend * z**2 / 2])
    found = res.impulse_response("x", 5).loc[(5, "total"), ["lower", "upper"]]
    assert_allclose(found, expected, rtol=1e-4)


def test_a_joint_test_is_the_quadratic_form_in_the_covariance():
    res = fit(durbin=True)
    table, cov = res.impacts(), res.cov_impacts()
    assert_allclose(np.diag(cov), table["se"] ** 2)
    rows = table.xs("indirect", level="effect", drop_level=False).index
    values = table.loc[rows, "coef"]
    test = res.test_impacts(["x", "z"], "indirect")
    assert test.statistic == pytest.approx(values @ np.linalg.solve(cov.loc[rows, rows], values))
    assert test.pvalue == pytest.approx(stats.chi2.sf(test.statistic, 2))
    assert res.test_impacts("x", ["direct", "indirect", "total"]).df == 2
    spatial = fit(how={"cov_type": "spatial"}, durbin=True)
    assert spatial.test_impacts("z").pvalue == pytest.approx(
        spatial.impacts().loc[("z", "total"), "pvalue"]
    )


def test_the_covariance_follows_a_bootstrap_and_the_split_of_the_rows():
    drawn = fit().bootstrap(30, rng=0)
    totals = drawn.bootstrap_params[["x", "z"]].div(1 - drawn.bootstrap_params["rho"], axis=0)
    assert_allclose(drawn.cov_impacts().iloc[2::3, 2::3], totals.cov())
    orders = fit().cov_impacts(by="order").loc[("x", "total"), ("x", "total")]
    assert orders.to_numpy().sum() == pytest.approx(total(fit().impacts(), "x")[1] ** 2)


def test_a_counterfactual_is_the_difference_of_two_predictions():
    res = fit("y ~ x + lag(x) + z", dynamic=True, durbin="x")
    late = DATA[DATA["t"] >= 8].sample(frac=1, random_state=0)
    changed, other = late.assign(x=late["x"] + (late["id"] < 5)), random_weights(25, 1)
    for w in (None, other):
        expected = res.predict(changed, w=w) - res.predict(late)
        pd.testing.assert_series_equal(
            res.counterfactual(changed, w=w)["coef"], expected, check_names=False
        )
        for by, key in (("entity", "id"), ("period", "t")):
            assert_allclose(
                res.counterfactual(changed, by, w=w)["coef"], expected.groupby(late[key]).mean()
            )
    static = fit()
    everywhere = static.counterfactual(DATA.assign(x=DATA["x"] + 1), "all")
    assert_allclose(everywhere[VALUES].iloc[0], total(static.impacts(), "x"), rtol=1e-4)


def test_convergence_is_the_growth_regressions_impact():
    options = {"bias_correction": False}
    model = build(sp.SpatialLag, DATA, W, "diff(y) ~ lag(y) + x", durbin="lag(y)")
    growth, levels = model.fit(**QML, **options), fit("y ~ x", options, dynamic="spacetime")
    # Uncorrected, the two are one model in other parameters. Their errors estimate one information.
    expected = growth.impacts().loc["lag(y)"]
    assert_allclose(levels.convergence()["coef"], expected["coef"], atol=1e-6)
    assert_allclose(levels.convergence()["se"], expected["se"], rtol=1e-4)


def test_the_spatial_lag_is_the_durbin_term():
    data = DATA.sample(frac=1, random_state=0)
    keys = {"w": W, "entity": "id", "time": "t"}
    lag = sp.spatial_lag("x", data, **keys)
    assert lag.index.equals(data.index)
    assert_allclose(
        fit("y ~ x + near", data=data.assign(near=lag)).params, fit("y ~ x", durbin=True).params
    )
    gappy, reached = DATA.assign(x=DATA["x"].mask(DATA.index == 4)), np.flatnonzero(W[:, 4])
    assert (
        sp.spatial_lag("x", gappy, **keys).isna().to_numpy().nonzero()[0].tolist()
        == reached.tolist()
    )
    rest = W[reached[0]] * (np.arange(25) != 4)
    found = sp.spatial_lag("x", gappy, **keys, missing="absent")[reached[0]]
    assert found == pytest.approx(rest @ DATA["x"][:25] / rest.sum())


@pytest.mark.parametrize(
    ("formula", "call", "message"),
    [
        ("y ~ x", lambda res: res.marginal_impacts("xx"), "Did you mean 'x'"),
        ("y ~ x", lambda res: res.marginal_impacts("y"), r"see convergence\(\)"),
        ("y ~ x", lambda res: res.marginal_impacts(log=True), "needs positive values"),
        (
            "y ~ x",
            lambda res: res.marginal_impacts(horizon="long"),
            "needs a dynamic model, or lags",
        ),
        ("y ~ x", lambda res: res.marginal_impacts(at={"u": 1}), "at names 'u'"),
        ("y ~ x + kind", lambda res: res.marginal_impacts(at={"kind": "s"}), "did not see: 's'"),
        ("y ~ x + kind", lambda res: res.impulse_response("kind"), r"contrasts: 'kind\[q\]'"),
        (
            "y ~ x + I(n >= 3)",
            lambda res: res.marginal_impacts(),
            "jumps at a value that 'n' takes",
        ),
        ("y ~ x", lambda res: res.test_impacts("z"), "'z' is not one of the rows"),
        ("y ~ x", lambda res: res.convergence(), "needs the outcome in levels"),
        ("y ~ x", lambda res: res.counterfactual(DATA.assign(t=DATA["t"] + 1)), "has none for 12"),
    ],
)
def test_what_has_no_answer_is_refused(formula, call, message):
    with pytest.raises(ValueError, match=message):
        call(fit(formula, data=DATA.assign(n=DATA.index % 7)))


def test_a_step_between_the_values_warns_that_its_derivative_is_zero():
    with pytest.warns(UserWarning, match="moves no term"):
        assert not fit("y ~ x + I(z > 0)").marginal_impacts("z")["coef"].any()


def test_each_printed_row_adds_up_and_a_curve_has_one_mean():
    res = fit(**CURVED, how={"cov_type": "cluster"})
    rows = res.summary2().tables[2]
    assert_allclose(rows["Coef."] / rows["Std.Err."], rows["t"])
    assert_allclose(rows["Coef."], rows.iloc[:, -2:].mean(axis=1))
    means = res.curve_summary()
    assert_allclose(means["coef"], means[["lower", "upper"]].mean(axis=1))
    printed = sp.compare([res], digits=8, stars=False).to_frame().loc["z"].item()
    assert float(printed) == pytest.approx(means.loc["z", "coef"])


def test_a_smooth_term_is_tested_and_drawn_against_a_line():
    straight, bent = (
        fit("y ~ z", data=DATA.assign(y=DATA["y"] + k * DATA["x"] ** 2), smooth="x") for k in (0, 1)
    )
    row = quietly(straight.curve_summary).loc["s(x)"]
    assert row["p_zero"] < 1e-6 and row["p_constant"] > 0.05
    assert quietly(bent.curve_summary).loc["s(x)", "p_constant"] < 1e-6
    pvalues = [quietly(res.test_constancy, reps=19, rng=0).pvalue for res in (straight, bent)]
    assert pvalues[0] > 0.05 == pvalues[1]
    x, line = quietly(straight.plot_curves).axes[0].lines[1].get_data()
    assert_allclose(line, fit().params["x"] * (x - DATA["x"].mean()), rtol=1e-5)
    with pytest.warns(UserWarning, match="a curve in the product of those columns"):
        build(sp.SpatialLag, DATA, W, "y ~ x", smooth="u:z")


def test_plots_have_a_panel_and_a_zero_line_for_each_effect_and_a_legend_outside():
    res = fit(
        "y ~ x * kind",
        varying="0 + z",
        by="n",
        dynamic=True,
        data=DATA.assign(n=np.where(DATA["u"] < 0.3, 0, np.floor(np.exp(3 * DATA["u"]) / 2))),
    )
    figures = [
        quietly(res.plot_impacts, separate=True),
        quietly(res.plot_marginal_impacts, "x", {"kind": ["p", "q"]}),
        quietly(res.plot_impulse_response, "x"),
    ]
    for figure in figures:
        figure.draw_without_rendering()
        assert [ax.get_title().split()[-1] for ax in figure.axes] == ["direct", "indirect", "total"]
        legend = figure.axes[0].get_legend().get_window_extent()
        for ax in figure.axes:
            assert list(ax.lines[-1].get_ydata()) == [0, 0] and not legend.overlaps(ax.bbox)
            assert ax.get_xscale() == "linear"
