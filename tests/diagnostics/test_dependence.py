"""Pesaran's CD, the tests of Baltagi, Song and Koh, and unit root tests with gaps."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import spatialpanel as sp
from spatialpanel.diagnostics.im_pesaran_shin import moments_with_gaps
from tests.panels import PRODUC, quietly, random_weights


def frame(values):
    return pd.Series(values.ravel(), pd.MultiIndex.from_product(map(range, values.shape)), name="y")


# From dense code that reproduces plm's pcdtest.
@pytest.mark.parametrize(
    ("effects", "expected"),
    [
        ("pooled", (30.63667, 17.40528)),
        ("fixed", (30.36850, 17.55213)),
        ("twoway", (-1.55785, 10.62616)),
    ],
)
def test_cd_has_the_published_values(munnell, effects, expected):
    data, panel = munnell
    res = sp.SpatialError.from_formula(PRODUC, data, **panel, effects=effects, spatial=False).fit()
    found = [sp.cd_test(res, w=w, method="pesaran").statistic for w in (None, panel["w"])]
    assert_allclose(found, expected, atol=1e-5)
    assert sp.cd_test(res).name.startswith("Adjusted") == (effects == "twoway")
    column = sp.cd_test("e", data.assign(e=res.resid), **panel)
    assert column.statistic == pytest.approx(sp.cd_test(res, w=panel["w"]).statistic)


def test_the_adjusted_cd_keeps_its_size_beside_time_effects():
    rng, w = np.random.default_rng(0), random_weights(30)
    draws = [frame(values - values.mean(axis=0)) for values in rng.standard_normal((150, 30, 20))]
    for among in (None, w):
        found = [sp.cd_test(one, w=among).statistic for one in draws]
        assert abs(np.mean(found)) < 0.25 and 0.82 < np.std(found) < 1.18
    assert sp.cd_test(draws[0], method="pesaran").statistic < -2.5
    renamed = (1e3 * draws[0]).rename(lambda k: (7 * k) % 30, level=0)
    assert sp.cd_test(renamed).statistic == pytest.approx(sp.cd_test(draws[0]).statistic)


def test_baltagi_song_and_koh_have_the_values_of_spreg(munnell):
    data, panel = munnell
    table = sp.specification_tests(PRODUC, data, **panel, bsk=True).filter(like="BSK", axis=0)
    # spreg 1.9.0, whose last value has three decimals.
    assert_allclose(
        table["statistic"].iloc[:4], [4270.8518, 64.303660, 11.657234, 60.699207], rtol=1e-7
    )
    assert table["statistic"].iloc[4] == pytest.approx(14.436, rel=1e-4)
    with pytest.warns(UserWarning) as caught:
        sp.specification_tests("gsp ~ emp", data[1:], **panel, bsk=True)
    assert any("need a complete panel" in str(one.message) for one in caught)


def test_unit_root_tests_skip_the_rows_that_a_gap_touches():
    y = frame(np.random.default_rng(0).standard_normal((6, 25)).cumsum(axis=1))
    y[(0, 10)] = y[(3, 5)] = np.nan
    statistics, moments = [], []
    for _, own in y.groupby(level=0):
        rows = pd.DataFrame(
            {"change": own.diff(), "level": own.shift(), "earlier": own.diff().shift()}
        ).dropna()
        statistics.append(sm.OLS(rows.pop("change"), sm.add_constant(rows)).fit().tvalues["level"])
        moments.append(moments_with_gaps(tuple(own.index[2:].isin(rows.index)), 1, False))
    mean, variance = np.sum(moments, axis=0)
    assert sp.unit_root_test(y, lags=1, method="w-tbar").statistic == pytest.approx(
        (sum(statistics) - mean) / variance**0.5
    )

    common = y.unstack().diff(axis=1).mean().fillna(0).cumsum()
    statistics = []
    for _, own in y.unstack().iterrows():
        rows = pd.DataFrame(
            {
                "change": own.diff(),
                "level": own.shift(),
                "mean": common.shift(),
                "its change": common.diff(),
            }
        ).dropna()
        statistics.append(sm.OLS(rows.pop("change"), sm.add_constant(rows)).fit().tvalues["level"])
    assert sp.unit_root_test(y, lags=0, method="cips").statistic == pytest.approx(
        np.mean(statistics)
    )


def test_an_entity_with_too_many_gaps_is_left_out():
    y = frame(np.random.default_rng(0).standard_normal((5, 25)).cumsum(axis=1))
    broken = y.drop([(0, t) for t in range(1, 24, 2)])
    with pytest.warns(UserWarning, match="The gaps of 0 leave fewer"):
        found = sp.unit_root_test(broken)
    assert found.statistic == pytest.approx(quietly(sp.unit_root_test, y.drop(0)).statistic)


@pytest.mark.parametrize("local", [False, True])
def test_with_gaps_cd_takes_each_pair_in_the_periods_that_it_shares(local):
    rng, w = np.random.default_rng(0), random_weights(15)
    values = pd.DataFrame(rng.normal(size=(12, 15)).cumsum(axis=0)).mask(rng.random((12, 15)) < 0.3)
    # Pesaran (2004), section 9, with pandas' pairwise correlations.
    shared = values.notna().astype(int).T @ values.notna().astype(int)
    pairs = np.triu((shared > 2) & ((w > 0) | (not local)), 1)
    wanted = (shared**0.5 * values.corr()).to_numpy()[pairs].sum() / pairs.sum() ** 0.5
    series = values.T.stack().dropna().rename("y")
    assert sp.cd_test(series, w=w if local else None).statistic == pytest.approx(wanted)
