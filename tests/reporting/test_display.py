"""Summaries, regression tables and plots."""

import io
import sys

import numpy as np
import pytest
import statsmodels.formula.api as smf
from matplotlib import pyplot
from numpy.testing import assert_allclose
from statsmodels.iolib.summary2 import summary_col

import spatialpanel as sp
from tests.panels import CURVED, QML, build, random_weights, simulate

W = random_weights(20)
DATA = simulate(W, 12, rho=0.3, gamma=0.2)
MODELS = (sp.SpatialLag, sp.MESS, sp.SpatialError, sp.SpatialQuantile)
FITS = [
    smf.ols("y ~ x + z", DATA).fit(),
    *(build(model, DATA, W, **CURVED).fit(**QML) for model in MODELS),
]
COUNTS = ["240"] * 4 + ["220"]  # the quantile model spends its first period
RES = FITS[1]


def awkward():
    names = {"y": "a$b$", "x": "<b>", "z": "r&d_%", "u": "=1+1"}
    data = DATA.rename(columns=names)
    model = sp.SpatialLag(
        data["a$b$"],
        data[["<b>", "=1+1"]],
        w=W,
        entity=data["id"],
        time=data["t"],
        exog_varying=data[["r&d_%"]],
        by=data["s"].rename("$x^$"),
    )
    return model.fit()


def test_the_summary_states_the_facts_of_the_fit():
    text = " ".join(str(RES.summary()).split())
    for fact in (
        "N = 20, T = 12",
        "Effects: fixed",
        "as given (rows sum to one)",
        "sorted entities",
        "PenalizedSpline, df=20 (penalties by REML)",
        "Curves at quantiles of u",
        "(50%)",
        f"{RES.params['rho']:.4f}",
    ):
        assert fact in text
    assert RES._repr_html_() == RES.summary()._repr_html_()
    assert RES.summary().tables[1].data[2][0] == "rho"


def test_statsmodels_tests_take_the_generated_names():
    res = build(
        sp.SpatialLag,
        DATA,
        W,
        "y ~ x + C(t % 3)",
        dynamic="spacetime",
        spatial_error=True,
        durbin="x",
    ).fit(**QML)
    assert res.t_test("W.x = 0").tvalue.item() == pytest.approx(res.tvalues["W.x"])
    assert res.wald_test("lambda = 0, L.y = W.L.y", scalar=True).df_denom == 2
    table = res.wald_test_terms().table
    assert table.loc["C(t % 3)", "df_constraint"] == 2
    assert table.loc["L.y", "statistic"] == pytest.approx(res.tvalues["L.y"] ** 2)
    assert list(res.cov_params().columns) == list(res.params.index) == list(res.conf_int().index)


def row_of(text, label):
    return [line for line in text.splitlines() if label in line][-1]


def test_summary_col_sets_the_models_beside_least_squares():
    text = summary_col(FITS, info_dict={"Rows": lambda fit: f"{fit.nobs:.0f}"}).as_text()
    assert "nan" not in text.lower() and "scale.Intercept" in text
    assert row_of(text, "Rows").split()[1:] == COUNTS


def test_stargazer_sets_the_models_beside_least_squares():
    table = pytest.importorskip("stargazer.stargazer").Stargazer(FITS)
    latex = table.render_latex()
    assert "nan" not in latex.lower() and "nan" not in table.render_html().lower()
    assert [cell.strip(" \\") for cell in row_of(latex, "Observations").split("&")[1:]] == COUNTS


def test_maketables_sets_the_models_beside_least_squares():
    frame = pytest.importorskip("maketables").ETable(FITS).df
    assert (
        "nan" not in frame.to_string().lower() and f"{RES.params['rho']:.3f}" in frame.to_string()
    )
    assert row_of(frame.to_string(), "Observations").split()[-5:] == COUNTS


def test_compare_adds_the_rows_that_other_tables_cannot_know():
    table = sp.compare(dict(zip("abcde", FITS)))
    frame = table.to_frame()
    assert list(frame.loc["Observations"]) == COUNTS
    assert list(frame.loc["Effects"]) == ["", "fixed", "fixed", "fixed", "location-scale"]
    centre = RES.curve_summary().loc["z", ["lower", "upper"]].mean()
    assert frame.loc["z", "b"] == f"{centre:.4f}***"
    assert frame.loc["z: edf", "b"] == f"{RES.curve_summary().edf.z:.1f}"
    assert frame.loc["Varying terms", "b"] == "Intercept, z"
    assert frame.loc["rho", "b"] == f"{RES.params['rho']:.4f}***"
    assert (
        frame.loc["AIC", "b"] == f"{RES.aic:.2f}"
        and frame.loc["Log-likelihood", "a"] == f"{FITS[0].llf:.2f}"
    )
    assert frame.loc["Weights", "c"].startswith("as given")
    assert "compare only between fits" in str(table) and "nan" not in str(table)
    assert "*" not in sp.compare(RES, stars=False).as_text()
    with pytest.raises(ValueError, match="1 names for 5"):
        sp.compare(FITS, ["a"])


@pytest.mark.parametrize(
    "make", [lambda res: res.summary(), lambda res: sp.compare([res], ["I(x < 3)"])]
)
def test_names_stay_text_in_every_format(make):
    table = make(awkward())
    assert (
        "<b>" not in table.as_html()
        and "&lt;b&gt;" in table.as_html()
        and "x < 3" not in table.as_html()
    )
    assert r"r\&d\_\%" in table.as_latex() and r"a\$b\$" in table.as_latex()
    assert "'=1+1" in table.as_csv() and "<b>" in table.as_text()


def test_a_workbook_holds_no_formulas(tmp_path):
    openpyxl = pytest.importorskip("openpyxl")
    sp.compare([awkward()]).to_excel(tmp_path / "table.xlsx")
    cells = {
        cell.value: cell.data_type
        for row in openpyxl.load_workbook(tmp_path / "table.xlsx").active
        for cell in row
    }
    assert cells["=1+1"] == "s"


def test_dollar_signs_in_a_plot_stay_text():
    figure = awkward().plot_curves()
    figure.savefig(io.BytesIO())  # mathematics would fail to parse here
    assert figure.axes[0].get_xlabel() == r"\$x^\$"


@pytest.mark.parametrize("smoother", [sp.Spline(), sp.LocalLinear(0.6)])
def test_the_curve_plot_shows_the_band_a_rug_and_the_constant_estimate(smoother):
    res = build(sp.SpatialLag, DATA, W, **CURVED, smoother=smoother).fit()
    # Each dashed line holds only its own term constant, with the other curve as it was fitted.
    constant, level_only = (
        build(sp.SpatialLag, DATA, W, formula, varying=rest, by="u", smoother=res.smoother).fit()
        for formula, rest in (("y ~ x + z", "1"), ("y ~ x", "0 + z"))
    )
    first, ax = res.plot_curves().axes
    curve, level = ax.lines
    band, rug = ax.collections
    assert (ax.get_title(), ax.get_xlabel()) == ("z", "u")
    assert_allclose(curve.get_ydata(), res.curves().loc["z", "coef"])
    assert level.get_ydata()[0] == pytest.approx(constant.params["z"])
    assert first.lines[1].get_ydata()[0] == pytest.approx(level_only.entity_effects.mean())
    assert band.get_paths()[0].vertices[:, 1].max() == pytest.approx(
        res.curves().loc["z", "upper"].max()
    )
    assert len(rug.get_segments()) == len(DATA)


def test_plots_draw_on_the_users_axes():
    figure, axes = pyplot.subplots(1, 3)
    assert RES.plot_curves(terms="z", ax=axes[0]) is figure
    assert RES.plot_impacts(ax=axes[1]) is figure
    assert FITS[4].plot_quantiles(ax=axes[2]) is figure
    assert axes[1].get_legend_handles_labels()[1] == ["direct", "indirect", "total"]
    assert_allclose(axes[2].lines[0].get_xdata(), np.arange(1, 10) / 10)
    with pytest.raises(ValueError, match="2 terms to draw on 1 axes"):
        RES.plot_curves(ax=axes[0])


def test_a_missing_extra_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"spatialpanel\[plot\]"):
        RES.plot_curves()


def test_curves_beyond_the_data_warn_and_a_model_without_any_says_so():
    with pytest.warns(UserWarning, match="outside the fitted range"):
        RES.curves([3])
    with pytest.raises(ValueError, match="no curves"):
        build(sp.SpatialLag, DATA, W).fit().curves()


def test_kernel_curves_at_many_points_equal_those_at_few():
    res = build(sp.SpatialLag, DATA, W, **CURVED, smoother=sp.LocalLinear(0.6)).fit()
    grid = np.linspace(0.9, -0.9, 301)
    many, few = res.curves(grid).loc["z"].iloc[::50], res.curves(grid[::50]).loc["z"]
    assert_allclose(many["coef"], few["coef"])
    assert_allclose(many["se"], few["se"], rtol=0.005)
