"""Moran's I and the unit root tests, which come before any fit."""

from itertools import permutations

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import spatialpanel as sp
from spatialpanel.diagnostics import cips
from spatialpanel.diagnostics.im_pesaran_shin import dickey_fuller
from tests.panels import quietly, random_weights, simulate

KEYS = {"entity": "id", "time": "t"}
W = random_weights(20)
DATA = simulate(W, 3, rho=0.5)


@pytest.mark.parametrize("kind", ["symmetric", "asymmetric", "raw"])
def test_morans_i_equals_that_of_esda(kind):
    esda, libpysal = pytest.importorskip("esda"), pytest.importorskip("libpysal")
    w, shuffled = random_weights(20, kind=kind), DATA.sample(frac=1, random_state=0)
    theirs = libpysal.weights.full2W(w, silence_warnings=True)
    found = [esda.Moran(part["y"], theirs, "o", 0) for _, part in DATA.groupby("t")]
    for method, end in (("randomization", "rand"), ("normal", "norm")):
        expected = [[m.I, m.EI, getattr(m, f"seI_{end}"), getattr(m, f"p_{end}")] for m in found]
        table = sp.moran("y", shuffled, w=w, **KEYS, method=method)
        assert_allclose(table, expected, rtol=1e-8, atol=1e-14)
    assert table.index.name == "t" and list(table) == ["statistic", "expected", "se", "pvalue"]


def test_morans_moments_are_those_over_all_orders_of_the_values():
    w, y = random_weights(6, kind="asymmetric"), np.array([0.0, 1, 1.5, 9, 2, 4])
    z = np.array(list(permutations(y - y.mean())))
    every = np.einsum("ki,ij,kj->k", z, w, z) / (z[0] @ z[0])
    row = sp.moran(y, w=w, entity=range(6), time=[0] * 6, method="permutation", reps=9999).iloc[0]
    assert_allclose(row[:3], [every[0], every.mean(), every.std()])
    exact = 2 * min((every >= every[0] - 1e-12).mean(), (every <= every[0] + 1e-12).mean())
    assert row["pvalue"] == pytest.approx(exact, abs=0.03)


def test_morans_i_takes_each_periods_own_entities_and_weights():
    links, other = 1.0 * (W > 0), random_weights(20, seed=1)
    data = DATA.assign(y=DATA["y"].where(DATA.index != 0))
    table = sp.moran("y", data, w={0: links, 1: links, 2: other}, **KEYS)
    for t, w in ((0, links[1:, 1:]), (2, other)):
        alone = sp.moran("y", data[data["t"] == t].dropna(), w=w, **KEYS)
        assert_allclose(table.loc[t], alone.loc[t])


def test_a_period_without_variation_has_no_morans_i():
    data = DATA.assign(y=DATA["y"] * (DATA["t"] > 0))
    with pytest.warns(UserWarning, match="no Moran's I in 0"):
        assert list(sp.moran("y", data, w=W, **KEYS)["se"].isna()) == [True, False, False]
    with pytest.raises(ValueError, match="no Moran's I in 0"):
        sp.plot_moran("y", data, w=W, **KEYS)
    with pytest.raises(ValueError, match="pass the data"):
        sp.moran("y", w=W, **KEYS)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("label", [int, lambda k: k + 1, lambda k: f"r{k:02}"])
@pytest.mark.parametrize("column", ["y", "np.exp(y)"])
def test_unlabelled_weights_keep_the_rows_of_entities_that_never_have_a_value(label, column):
    holes = DATA.assign(y=DATA["y"].mask(DATA["id"].isin([0, 7, 19]) | (DATA.index == 9)))
    holes["id"] = holes["id"].map(label)
    labelled = sp.Weights(W, [label(k) for k in range(20)])
    expected = quietly(sp.moran, column, holes, w=labelled, **KEYS)
    with pytest.warns(UserWarning, match="cut down to the rest"):
        assert_allclose(sp.moran(column, holes, w=W, **KEYS), expected)
    without_them = labelled.subset(sorted(set(holes.dropna()["id"]))).sparse
    assert_allclose(sp.moran(column, holes, w=without_them, **KEYS), expected)


def test_one_cross_section_needs_no_time():
    last, expected = DATA[DATA["t"] == 2], sp.moran("y", DATA, w=W, **KEYS).loc[[2]]
    for column, data, entity in [
        ("y", last, "id"),
        ("y", last.set_index("id"), "id"),
        (last["y"], None, last["id"]),
        (last["y"].to_numpy(), None, range(20)),
    ]:
        assert_allclose(sp.moran(column, data, w=W, entity=entity), expected)
    assert sp.plot_moran("y", last, w=W, entity="id").axes[0].get_title().startswith("Moran's I")
    assert len(sp.moran("y", DATA.set_index(["id", "t"]), w=W, entity="id")) == 3
    with pytest.raises(ValueError, match="several rows. For a panel, pass time="):
        sp.moran("y", DATA, w=W, entity="id")


@pytest.mark.parametrize(
    ("w", "cause"),
    [((W > 0) * (np.arange(20) > 3)[:, None], "4 islands"), (3 * W, "rows not summing to 1")],
)
def test_the_title_gives_the_slope_where_it_is_not_morans_i(w, cause):
    (ax,) = sp.plot_moran("y", DATA, w=w, **KEYS, periods=0).axes
    slope = np.polyfit(*ax.lines[-1].get_data(), 1)[0]
    statistic = sp.moran("y", DATA, w=w, **KEYS).loc[0, "statistic"]
    assert ax.get_title() == f"t 0: Moran's I = {statistic:.3f}\nslope {slope:.3f}, with {cause}"


def test_the_scatter_plots_line_has_morans_i_for_its_slope():
    axes = sp.plot_moran("np.exp(y / 9)", DATA, w=W, **KEYS).axes
    table = sp.moran("np.exp(y / 9)", DATA, w=W, **KEYS)
    for ax, t in zip(axes, [0, 2], strict=True):
        (x0, y0), (x1, y1) = ax.lines[-1].get_xydata()
        assert (y1 - y0) / (x1 - x0) == pytest.approx(table.loc[t, "statistic"])
        assert len(ax.collections[0].get_offsets()) == 20 and ax.get_title().startswith(f"t {t}:")
    with pytest.raises(ValueError, match="periods must be among"):
        sp.plot_moran("y", DATA, w=W, **KEYS, periods=7)


def walks(n=12, t=20, seed=0, root=1.0):
    rng = np.random.default_rng(seed)
    y = rng.standard_normal((n, t)) + rng.uniform(1, 2, (n, 1)) * rng.standard_normal(t)
    for s in range(1, t):
        y[:, s] += root * y[:, s - 1]
    return pd.Series(y.ravel(), pd.MultiIndex.from_product([range(n), range(t)]), name="y")


@pytest.mark.parametrize(("trend", "expected"), [("c", -0.59924), ("ct", -0.58228)])
def test_cips_equals_that_of_plm(munnell, trend, expected):
    # The output of cipstest(Produc$gsp) that the R package plm keeps among its tests.
    options = {"entity": "state", "time": "year", "lags": 2, "trend": trend, "method": "cips"}
    test = sp.unit_root_test("gsp", munnell[0], **options)
    assert test.statistic == pytest.approx(expected, abs=1e-5) and test.pvalue > 0.1


def test_cips_of_series_with_other_spans_is_the_mean_of_their_regressions():
    y = walks().drop([(0, 0), (0, 1), (5, 19)])
    wide = y.unstack(0)
    mean, found = wide.diff().mean(axis=1).fillna(0).cumsum(), []
    for _, own in wide.items():
        terms = [own.shift(), own.diff().shift(), mean.shift(), mean.diff(), mean.diff().shift()]
        fit = sm.OLS(own.diff(), sm.add_constant(np.column_stack(terms)), missing="drop").fit()
        found.append(fit.tvalues.iloc[1])
    assert sp.unit_root_test(y, lags=1, method="cips").statistic == pytest.approx(np.mean(found))


def test_cips_keeps_its_size_under_a_common_factor_and_has_power(monkeypatch):
    monkeypatch.setattr(cips, "DRAWS", 39)
    null = [sp.unit_root_test(walks(seed=k), method="cips", lags=0).pvalue for k in range(100)]
    # Under the null p-values are uniform, so the mean of 100 has a deviation of 0.03.
    assert (
        np.mean(null) == pytest.approx(0.5, abs=0.08) and np.mean(np.less_equal(null, 0.05)) < 0.12
    )
    assert sp.unit_root_test(walks(root=0.2), method="cips", lags=0).pvalue == 1 / 40


def test_z_tbar_uses_the_moments_of_a_regression_without_lags():
    y = walks(t=27)
    ratios = dickey_fuller(y.unstack().to_numpy(), 1, False)
    # Im, Pesaran and Shin (2003), Table 3, for 25 rows and no lags.
    expected = 12**0.5 * (ratios.mean() + 1.520) / 0.809**0.5
    assert sp.unit_root_test(y, lags=1, method="z-tbar").statistic == pytest.approx(
        expected, abs=0.04
    )
    data = y.rename_axis(["id", "t"]).reset_index()[lambda d: d["t"] > 0]
    table = sp.unit_root_test(["y", "I(2 * y)"], data, **KEYS, lags=0, method=["w-tbar", "z-tbar"])
    assert table.index.tolist()[1:3] == [("y", "z-tbar"), ("I(2 * y)", "w-tbar")]
    plain = sp.unit_root_test("y", data, **KEYS, lags=0, method="w-tbar")
    assert_allclose(table["statistic"], plain.statistic)


def test_cips_refuses_series_that_the_mean_explains():
    y = walks()
    for values, options, message in [
        (y.groupby(level=1).transform("mean"), {}, "move exactly with the mean"),
        (y.loc[:1], {}, "at least 3 entities"),
        (y, {"detrend": True}, "takes no detrend"),
        (y, {"lags": 4}, "at least 21 periods"),
        (y - y.groupby(level=1).transform("mean"), {}, "that mean does not move"),
    ]:
        with pytest.raises(ValueError, match=message):
            quietly(sp.unit_root_test, values, method="cips", **options)
