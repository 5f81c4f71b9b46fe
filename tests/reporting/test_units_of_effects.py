"""Effects as ratios, per cent and totals, and tests in tables, against arithmetic by hand."""

import numpy as np
import pytest

import spatialpanel as sp
from tests.panels import quietly

DATA, W = sp.datasets.munnell()
PANEL = {"w": W, "entity": "state", "time": "year"}
SIM = sp.datasets.simulate_counts(100, rng=0)
KEYS = {"w": SIM.w, "entity": "entity", "time": "time", "exposure": "pop"}


@pytest.fixture(scope="module")
def logs():
    formula = "np.log(gsp) ~ np.log(pc/emp) + np.log(pcap/emp) + unemp"
    return sp.SpatialLag.from_formula(formula, DATA, **PANEL).fit()


@pytest.fixture(scope="module")
def counts():
    return sp.SpatialGLM.from_formula("y ~ x", SIM.data, **KEYS).fit()


@pytest.mark.parametrize("name", ["logs", "counts"])
def test_ratios_and_per_cent_transform_the_impacts_and_keep_their_tests(name, request):
    res = request.getfixturevalue(name)
    plain, ratio, percent = (res.impacts(scale=one) for one in ("index", "ratio", "percent"))
    ends = ["coef", "lower", "upper"]
    steps = np.array([np.log(1.01) if "log" in term else 1 for term, _ in plain.index])
    moved = plain[ends].mul(steps, axis=0)
    np.testing.assert_allclose(ratio[ends], np.exp(moved))
    np.testing.assert_allclose(percent[ends], 100 * np.expm1(moved))
    np.testing.assert_allclose(percent["se"], 100 * np.exp(moved["coef"]) * steps * plain["se"])
    assert ratio["pvalue"].equals(plain["pvalue"])
    np.testing.assert_allclose(np.diag(res.cov_impacts(scale="ratio")), ratio["se"] ** 2)
    assert res.test_impacts(scale="ratio").pvalue == res.test_impacts().pvalue


def test_an_outcome_in_levels_has_no_per_cent():
    res = sp.SpatialLag.from_formula("gsp ~ emp", DATA, **PANEL).fit()
    for call in (res.impacts, res.marginal_impacts, res.counterfactual):
        with pytest.raises(ValueError, match="model of a logarithm"):
            call(scale="percent")


def test_an_event_study_of_a_log_comes_in_per_cent():
    data = DATA.assign(d=(DATA["state"] < "K") & (DATA["year"] > 1982))
    res = sp.SpatialLag.from_formula("np.log(gsp) ~ unemp + event(d)", data, **PANEL).fit()
    expected = 100 * np.expm1(res.event_study()["coef"])
    np.testing.assert_allclose(res.event_study(scale="percent")["coef"], expected)


def test_a_counterfactual_count_comes_as_a_total_or_against_the_sample(counts):
    raised = SIM.data.assign(x=SIM.data["x"] + 0.2)
    mean, total = (counts.counterfactual(raised, "all", total=one) for one in (False, True))
    columns = ["coef", "se", "lower", "upper"]
    np.testing.assert_allclose(total[columns], len(raised) * mean[columns], rtol=1e-6)
    # The same rise everywhere multiplies each mean by the total impact's ratio.
    ratio, impact = counts.counterfactual(raised, "all", scale="ratio"), counts.impacts().iloc[2]
    assert ratio["coef"].item() == pytest.approx(np.exp(0.2 * impact["coef"]), rel=1e-6)
    assert ratio["se"].item() == pytest.approx(0.2 * impact["se"] * ratio["coef"].item(), rel=1e-3)
    with pytest.raises(ValueError, match="total=True"):
        counts.counterfactual(raised, total=True)


def test_a_counterfactual_log_comes_in_per_cent(logs):
    raised = DATA.assign(unemp=DATA["unemp"] + 1)
    expected = logs.impacts(scale="percent").loc[("unemp", "total"), "coef"]
    found = logs.counterfactual(raised, "all", scale="percent")
    assert found["coef"].item() == pytest.approx(expected)


def test_a_logged_outcome_changes_in_its_own_units_by_group(logs):
    raised = DATA.assign(unemp=DATA["unemp"] + 1, large=DATA["emp"] > 1_000)
    total = logs.impacts().loc[("unemp", "total")]
    sizes = DATA["gsp"].groupby(raised["large"]).sum()
    for by in ("large", raised["large"]):
        found = logs.counterfactual(raised, by, scale="response", total=True)
        np.testing.assert_allclose(found["coef"], sizes * np.expm1(total["coef"]), rtol=1e-6)
        errors = sizes * np.exp(total["coef"]) * total["se"]
        np.testing.assert_allclose(found["se"], errors, rtol=1e-3)


def test_a_step_is_so_many_units_or_per_cent_of_a_log(logs):
    found = logs.impacts(scale="percent", step=10).xs("total", level="effect")["coef"]
    changed = {"unemp": {"unemp": DATA["unemp"] + 10}, "np.log(pc / emp)": {"pc": DATA["pc"] * 1.1}}
    for term, change in changed.items():
        expected = logs.counterfactual(DATA.assign(**change), "all", scale="percent")
        assert found[term] == pytest.approx(expected["coef"].item())
    options = {"scale": "ratio", "step": 10}
    variances = np.diag(logs.cov_impacts(**options))
    np.testing.assert_allclose(variances, logs.impacts(**options)["se"] ** 2)
    for bad in ({"step": 10}, {"scale": "ratio", "step": -1}, {"scale": "ratio", "step": "10"}):
        with pytest.raises(ValueError, match="step"):
            logs.impacts(**bad)


def test_weights_turn_changes_per_head_into_their_total():
    res = sp.SpatialLag.from_formula("np.log(gsp / emp) ~ unemp", DATA, **PANEL).fit()
    raised = DATA.assign(unemp=DATA["unemp"] + 1).iloc[::-1]
    change = DATA["gsp"].sum() * np.expm1(res.impacts().loc[("unemp", "total"), "coef"])
    for weights, total in (("emp", True), (DATA["emp"], False)):
        found = res.counterfactual(raised, "all", scale="response", total=total, weights=weights)
        assert found["coef"].item() == pytest.approx(change / (1 if total else DATA["emp"].sum()))
    for by, weights in ((None, "emp"), ("all", "state"), ("all", -DATA["emp"]), ("all", "pop")):
        with pytest.raises(ValueError, match="weights"):
            res.counterfactual(raised, by, weights=weights)


def test_what_a_log_would_make_meaningless_is_refused(logs):
    with pytest.raises(ValueError, match="scale='response'"):
        logs.counterfactual(by="all", total=True)
    with pytest.raises(ValueError, match="counterfactual"):
        logs.impacts(scale="response")
    with pytest.raises(ValueError, match="elasticities already"):
        sp.compare([logs], log=True, scale="percent")


def test_a_counts_impact_has_a_test_a_plot_and_other_weights_on_any_scale(counts):
    ratios = counts.impacts(scale="ratio").loc["x"]
    assert counts.t_test("x: total").pvalue == pytest.approx(ratios.loc["total", "pvalue"], 1e-3)
    (axis,) = counts.plot_impacts(scale="ratio").axes
    np.testing.assert_allclose(axis.lines[0].get_ydata(), ratios["coef"])
    sweep = sp.compare_weights(counts, {"same": SIM.w}, scale="ratio")
    np.testing.assert_allclose(sweep.loc[("same", "x"), "coef"], ratios["coef"])


def test_compare_takes_the_impacts_scale(counts, logs):
    for scale in ("response", "ratio", "percent"):
        cell = sp.compare([counts], scale=scale, stars=False).to_frame().loc["Total: x"].item()
        assert float(cell) == round(counts.impacts(scale=scale)["coef"].iloc[2], 4)
    by_t = (sp.compare([counts], impacts=True, scale=s, statistic="t") for s in ("index", "ratio"))
    plain, ratios = (table.to_frame().loc[""] for table in by_t)
    assert plain.equals(ratios)
    cell = sp.compare([logs], log=True, stars=False).to_frame().loc["Total: pc"].item()
    assert float(cell) == round(logs.marginal_impacts("pc", log=True)["coef"].iloc[2], 4)


def test_a_restriction_may_name_an_impact_with_any_spaces(logs):
    total = logs.impacts().loc[("np.log(pc / emp)", "total")]
    test = logs.t_test("np.log(pc/emp): total = -1")
    assert test.effect.item() == pytest.approx(total["coef"])
    assert test.tvalue.item() == pytest.approx((total["coef"] + 1) / total["se"], rel=1e-5)
    both = logs.wald_test("np.log(pc/emp): total = 0, unemp: total = 0")
    same = logs.test_impacts(["np.log(pc / emp)", "unemp"])
    assert both.pvalue == pytest.approx(same.pvalue, rel=1e-4)
    assert logs.t_test("np.log(pc/emp) = 0").pvalue == pytest.approx(logs.pvalues.iloc[0])
    wild = logs.wild_test(f"unemp: total = {logs.impacts().iloc[-1, 0]}", 99, 0, groups="state")
    assert wild.pvalue > 0.9


def test_a_table_takes_any_test_and_any_spaces_and_spares_a_deflator_the_note(logs):
    wald, t = logs.wald_test("rho = 0"), logs.t_test("rho")
    rows, names = {"Wald": wald, "t": t}, {"np.log(pc/emp)": "Capital"}
    table = sp.compare([logs], digits=2, impacts=True, add_rows=rows, rename=names)
    frame = table.to_frame()
    assert frame.loc["Wald"].item() == f"{wald.statistic:.2f} [{wald.pvalue:.2f}]"
    assert frame.loc["t"].item() == f"{t.effect.item():.2f} ({t.sd.item():.2f}) [{t.pvalue:.2f}]"
    assert sp.table(t, digits=2).to_frame()["coef"].item() == f"{logs.params['rho']:.2f}"
    assert len(sp.table({"a": logs.impacts(), "b": logs.impacts()}).to_frame()) == 18
    assert "Total: Capital" in frame.index and "Several terms" not in table.as_text()
    tests = sp.table({"Wald": wald, "CD": sp.cd_test(logs)}, digits=2).to_frame()
    assert tests.loc["Wald", "statistic"] == f"{wald.statistic:.2f}"
    assert len(sp.table(sp.cd_test(logs)).to_frame()) == 1
    with pytest.raises(ValueError, match="one test"):
        sp.compare([logs], add_rows={"t": logs.t_test("rho, unemp")})


def test_a_held_rho_is_called_so_and_is_not_counted():
    data = SIM.data.assign(x=np.random.default_rng(1).normal(size=len(SIM.data)))
    held, plain = (
        quietly(sp.SpatialGLM.from_formula("y ~ x", data, **KEYS, spatial=one).fit)
        for one in (True, False)
    )
    text = sp.compare([held], impacts=True).as_text()
    assert "(held)" in text and "do not identify rho" in text
    assert held.aic == pytest.approx(plain.aic, nan_ok=True)
    with pytest.warns(UserWarning, match="not identified"):
        table = sp.specification_tests("y ~ x", data, **KEYS)
    assert table["pvalue"].isna().tolist() == [True, False, True, True]


def test_counts_have_specification_tests_and_a_described_exposure(counts):
    table = quietly(sp.specification_tests, "y ~ x", SIM.data, **KEYS)
    assert table.loc["Wald lag vs none", "pvalue"] == pytest.approx(counts.pvalues["rho"])
    slx = counts.refit(spatial=False, durbin=True)
    assert table.loc["Wald SLX vs none", "pvalue"] == pytest.approx(slx.pvalues["W.x"])
    assert sp.describe(counts).loc["pop", "mean"] == pytest.approx(SIM.data["pop"].mean())
    with pytest.raises(ValueError, match="specification_tests"):
        sp.lm_tests("y ~ x", SIM.data, **KEYS)


def test_constant_impacts_are_drawn_with_their_intervals(logs):
    (axis,) = logs.plot_impacts(terms="unemp").axes
    np.testing.assert_allclose(axis.lines[0].get_ydata(), logs.impacts().loc["unemp", "coef"])
