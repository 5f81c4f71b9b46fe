"""Descriptive statistics, fits by group, and the options that lay out a table."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from numpy.testing import assert_allclose
from statsmodels.stats.outliers_influence import variance_inflation_factor

import spatialpanel as sp
from tests.panels import quietly, random_weights, simulate

W = random_weights(30)
DATA = simulate(W, 8, rho=0.3, bend=False).assign(
    late=lambda d: d["t"] > 3, g=lambda d: d["id"] % 3
)
DATA["v"] = DATA["x"] + DATA["u"]
KEYS = {"entity": "id", "time": "t"}


def test_describe_equals_pandas_and_statsmodels_on_the_rows_in_use():
    res = sp.PanelRegression.from_formula("y ~ x + v + lag(z)", DATA, **KEYS).fit()
    table, rows = sp.describe(res), DATA[DATA["t"] > 0]
    assert table.index.tolist() == ["y", "x", "v", "lag(z)"]
    means = rows.groupby("id")["v"].transform("mean")
    expected = [
        *rows["v"].agg(["count", "mean", "std", "min", "max"]),
        rows.groupby("id")["v"].mean().std(),
        (rows["v"] - means).std(),
    ]
    assert_allclose(table.loc["v"].iloc[:-1], expected)
    dummies = np.hstack([pd.get_dummies(rows[k]) for k in ("id", "t")]).astype(float)
    within = res.model.exog - dummies @ np.linalg.lstsq(dummies, res.model.exog, rcond=None)[0]
    assert_allclose(table["vif"].iloc[1:], [variance_inflation_factor(within, k) for k in range(3)])
    assert_allclose(sp.describe(["x", "v", "lag(z)"], DATA, **KEYS), table.iloc[1:])


def test_describe_takes_weights_odd_names_and_absorbed_columns():
    table = sp.describe(["my x", "s"], DATA.rename(columns={"x": "my x"}), **KEYS, weights="s")
    assert_allclose(table.loc["my x", "mean"], np.average(DATA["x"], weights=DATA["s"]))
    assert table["vif"].tolist() == [pytest.approx(1), np.inf]


def test_a_difference_between_periods_has_the_error_of_an_interaction():
    data = DATA.assign(y=DATA["y"] + DATA["s"] * DATA["x"] * 3)  # which correlates the two halves
    res = sp.PanelRegression.from_formula("y ~ x", data, **KEYS, effects="pooled").fit()
    halves = res.by_group("late")
    assert_allclose(halves[True].params, res.refit(subset=data["late"]).params)
    both = smf.ols("y ~ x * late", data).fit(cov_type="cluster", cov_kwds={"groups": data["id"]})
    assert_allclose(halves.test_difference("x").statistic, both.tvalues.iloc[-1] ** 2, rtol=0.01)
    assert sp.compare(halves).to_frame().columns.tolist() == ["False", "True"]


def test_groups_of_entities_are_independent_under_clusters_by_entity():
    res = sp.SpatialLag.from_formula("y ~ x + z", DATA, w=W, **KEYS).fit(cov_type="cluster")
    one, other = (groups := quietly(res.by_group, DATA["id"] < 15)).values()
    expected = (one.params["rho"] - other.params["rho"]) ** 2 / (
        one.bse["rho"] ** 2 + other.bse["rho"] ** 2
    )
    assert_allclose(groups.test_difference("rho").statistic, expected, rtol=1e-6)
    assert quietly(res.by_group, "g").test_difference().df == 6


def test_compare_keeps_rows_and_shows_intervals_stars_and_each_kind_of_effect():
    pooled = sp.PanelRegression.from_formula("y ~ x + u", DATA, **KEYS, effects="pooled").fit()
    rich = quietly(
        pooled.refit,
        model=sp.SpatialLag,
        w=W,
        effects="twoway",
        absorb="g:t",
        trends="id",
        weights="s",
    )
    table = sp.compare(
        [pooled, rich], digits=2, keep="x", stars=(0.05, 0.01, 0.001), statistic="ci", impacts=True
    )
    frame, (low, high) = table.to_frame(), rich.conf_int().loc["x"]
    assert frame.iloc[:2, 1].tolist() == [f"{rich.params['x']:.2f}***", f"[{low:.2f}, {high:.2f}]"]
    assert "Total: x" in frame.index and not {"u", "rho", "Total: u"} & set(frame.index)
    assert (
        frame.loc[["id effects", "t effects", "g:t effects", "id trends"]].to_numpy().tolist()
        == [["No", "Yes"]] * 4
    )
    assert (
        frame.loc["Weighted by"].tolist() == ["", "s"]
        and frame.loc["Estimator"].iloc[0] == "least squares"
    )
    assert "95% intervals in brackets. * p<0.05, ** p<0.01, *** p<0.001" in table.as_text()
    with pytest.raises(ValueError, match="stars must be"):
        sp.compare([pooled], stars=(5, 1))


def test_a_column_has_fixed_decimals_and_a_warning_if_they_hide_an_error():
    res = sp.PanelRegression.from_formula("y ~ I(1e6 * x) + z", DATA, **KEYS).fit()
    with pytest.warns(UserWarning, match="round to zero. Rescale"):
        assert "e-0" not in sp.compare([res], digits=3).as_text()
