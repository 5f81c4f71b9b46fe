"""The unit root test's choice of a method and of lags."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import spatialpanel as sp
from spatialpanel.diagnostics import cips
from spatialpanel.diagnostics.im_pesaran_shin import complete_rows, lagged_changes
from spatialpanel.diagnostics.unit_root_lags import (
    _inflation,
    _last_lag_t,
    lags_for_noise,
    last_lag_score,
)


@pytest.fixture(autouse=True)
def few_draws(monkeypatch):
    monkeypatch.setattr(cips, "DRAWS", 39)


def walks(seed=0, n=40, t=30, root=1.0, common=0.0, ma=0.0, ar=(0.0, 0.0)):
    rng = np.random.default_rng(seed)
    steps = rng.standard_normal((n, t + 20))
    steps += common * rng.uniform(0.5, 1.5, (n, 1)) * rng.standard_normal(t + 20)
    steps[:, 1:] += ma * steps[:, :-1]
    y = np.zeros(steps.shape)
    for s in range(2, t + 20):
        steps[:, s] += ar[0] * steps[:, s - 1] + ar[1] * steps[:, s - 2]
        y[:, s] = root * y[:, s - 1] + steps[:, s]
    return y[:, 20:]


def long(y):
    return pd.Series(y.ravel(), pd.MultiIndex.from_product(map(range, y.shape)), name="y")


def test_the_default_is_cips_at_the_lags_that_it_reports():
    y = long(walks(ar=(0.8, 0)))
    test, named = sp.unit_root_test(y), sp.unit_root_test(y, method="cips", lags=1)
    assert (test.name, test.lags, *test) == (named.name, 1, *named)  # AR(1) steps need one lag
    assert "1 (chosen from the data)" in repr(test) and "chosen" not in repr(named)
    data = y.rename_axis(["i", "t"]).reset_index()
    table = sp.unit_root_test(["y"], data, entity="i", time="t")
    assert table.loc["y", "cips"].tolist() == [test.statistic, test.pvalue, 1]


@pytest.mark.parametrize(("ar", "order"), [((0, 0), 0), ((0.5, 0), 1), ((0.3, 0.4), 2)])
def test_the_usual_choice_is_the_order_of_the_steps(ar, order):
    chosen = [sp.unit_root_test(long(walks(k, ar=ar)), method="w-tbar").lags for k in range(9)]
    assert np.median(chosen) == order


@pytest.mark.parametrize("steps", [{"common": 1}, {"ma": -0.4}, {"ar": (0.8, 0)}])
def test_the_default_keeps_its_size(steps):
    pvalues = [sp.unit_root_test(long(walks(k, **steps))).pvalue for k in range(40)]
    assert np.sum(np.less_equal(pvalues, 0.05)) <= 6  # more has a chance of 0.3% at the level 5%


def test_the_default_finds_stationary_series():
    tests = [sp.unit_root_test(long(walks(k, root=0.4, common=1))) for k in range(9)]
    assert np.median([test.pvalue for test in tests]) == 1 / 40  # the least that 39 draws give


def test_a_moving_average_gets_the_lags_that_are_above_the_panels_error():
    y = walks(n=200, t=100, ma=-0.4)
    # 0.4^5 = 0.0102 and 0.4^6 = 0.0041 lie either side of 1 / sqrt(200 * 98) = 0.0071.
    assert lags_for_noise(y, np.ones(y.shape, bool)) == 5


def test_the_last_lags_t_is_that_of_least_squares_on_the_complete_rows():
    y, present = walks(n=1), np.arange(30)[None] != 12
    own = pd.Series(y[0]).where(present[0])
    terms = np.column_stack([own.shift(), own.diff().shift(), range(30), own.diff().shift(2)])
    expected = sm.OLS(own.diff(), sm.add_constant(terms), missing="drop").fit().tvalues.iloc[-1]
    found = _last_lag_t(lagged_changes(y, 2), complete_rows(present, 2), True)
    assert found == pytest.approx([expected])


def test_the_inflation_sums_the_squared_correlations_of_residuals_beyond_chance():
    rows = lagged_changes(walks(common=1), 1)
    residuals = [sm.OLS(own[-1], sm.add_constant(own[:-1].T)).fit().resid for own in rows]
    expected = (np.corrcoef(residuals) ** 2).sum() / 40 - 39 / 27  # 28 rows, less their mean
    assert _inflation(rows, np.ones((40, 28), bool)) == pytest.approx(expected)


def test_a_needless_lag_is_seldom_significant_among_dependent_series():
    present = np.ones((40, 30), bool)
    scores = [last_lag_score(walks(k, common=1), present, 2, False) for k in range(200)]
    assert np.mean(np.abs(scores) > 2.576) <= 0.03  # 1%, and three errors of 200 draws


def test_units_labels_and_row_order_leave_the_choice_and_the_test_alone():
    y = long(walks(ma=-0.4))
    other = (7 - 1e5 * y).rename(lambda i: f"e{-i}", level=0).sample(frac=1, random_state=0)
    one, two = sp.unit_root_test(y), sp.unit_root_test(other)
    assert (two.statistic, two.pvalue, two.lags) == pytest.approx((*one[:2], one.lags))


def test_w_tbar_serves_a_detrended_series():
    y = long(walks())
    assert sp.unit_root_test(y, detrend=True) == sp.unit_root_test(y, detrend=True, method="w-tbar")


@pytest.mark.parametrize(
    ("y", "options", "cause"),
    [
        (walks(n=2), {}, "at least 3 entities"),
        (walks(t=8), {}, "at least 9 periods"),
        (walks(t=15), {"lags": 3}, "at least 18 periods"),
        (walks() - walks().mean(axis=0), {}, "mean does not move"),
    ],
)
def test_w_tbar_serves_where_cips_cannot_and_says_why(y, options, cause):
    with pytest.warns(UserWarning, match=f"{cause}.* So the test is W-tbar"):
        test = sp.unit_root_test(long(y), **options)
    assert test == sp.unit_root_test(long(y), method="w-tbar", **options)
    with pytest.raises(ValueError, match=cause):
        sp.unit_root_test(long(y), method="cips", **options)


def test_one_early_entity_does_not_cost_the_default_its_cips():
    y = long(walks())
    late = y[y.index.codes[1] >= 3]
    with pytest.warns(UserWarning, match="in 0, 1, 2, so CIPS leaves those periods out"):
        assert sp.unit_root_test(pd.concat([y[:3], late])) == sp.unit_root_test(late)


def test_one_short_series_does_not_deny_the_others_their_lags():
    y = long(walks(ma=-0.4))
    with pytest.warns(UserWarning, match="The series of 0 are too short for lags="):
        test = sp.unit_root_test(y[20:])
    assert test.lags >= 2
    assert test.statistic == sp.unit_root_test(y[30:], lags=test.lags).statistic


def test_one_short_series_does_not_cost_the_default_its_cips():
    y = long(walks())
    with pytest.warns(UserWarning, match="The series of 0 have fewer than 9 periods"):
        assert sp.unit_root_test(y[22:]) == sp.unit_root_test(y[30:])
