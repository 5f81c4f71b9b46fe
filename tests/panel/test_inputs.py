"""Each untidy form of a panel against its clean twin, and the forms that must be refused."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spatialpanel as sp
from tests.panels import QML, build, quietly, random_weights, simulate

N, T = 12, 14
W = random_weights(N)
DATA = simulate(W, T, rho=0.3, gamma=0.3).sample(frac=1, random_state=1)
MONTHS = pd.period_range("2019-06", periods=T, freq="M")
DAYS = pd.date_range("2020-01-25", periods=T)


def dynamic(data, w=W, formula="y ~ x + z"):
    """A dynamic fit, which any mistake in the order of entities or periods would change."""
    return build(sp.SpatialLag, data, w, formula, dynamic=True).fit(**QML)


CLEAN = dynamic(DATA).params.to_numpy()
TIMES = {
    "years": np.arange(1990, 1990 + T),
    "five-yearly": np.arange(T) * 5.0,
    "digits": [str(k) for k in range(1, T + 1)],
    "periods": MONTHS,
    "month starts": MONTHS.to_timestamp(),
    "month ends": MONTHS.to_timestamp(how="end").normalize(),
    "zoned days": pd.date_range("2020-03-22", periods=T, tz="Europe/Paris"),
    "weeks": pd.date_range("2020-01-06", periods=T, freq="7D"),
    "date objects": DAYS.date,
    "2001Q1": pd.period_range("2001Q1", periods=T, freq="Q").astype(str),
    "Q1 2001": pd.period_range("2001Q1", periods=T, freq="Q").strftime("Q%q %Y"),
    "Jan 2020": MONTHS.strftime("%b %Y"),
    "January 2020": MONTHS.strftime("%B %Y"),
    "2020-01": MONTHS.astype(str),
    "2020m1": [f"{month.year}m{month.month}" for month in MONTHS],
    "Chinese": [f"{month.year}年{month.month}月" for month in MONTHS],
    "ISO": DAYS.strftime("%Y-%m-%d"),
    "day first": DAYS.strftime("%d/%m/%Y"),
    "month first": DAYS.strftime("%m/%d/%Y"),
    "fiscal": [f"{year}/{(year + 1) % 100:02d}" for year in range(1995, 1995 + T)],
    "waves": [f"wave {k}" for k in range(1, T + 1)],
    "categories": pd.Categorical(list("qwertyuiopasdf"), list("qwertyuiopasdf"), ordered=True),
}


@pytest.mark.parametrize("form", TIMES)
def test_periods_are_ordered_by_time(form):
    data = DATA.assign(t=pd.Series(TIMES[form]).array.take(DATA["t"].to_numpy()))
    res = dynamic(data)
    assert_allclose(res.params, CLEAN)
    assert_allclose(res.predict(data).dropna(), res.predict())


@pytest.mark.parametrize("form", TIMES)
def test_a_skipped_period_is_never_taken_for_a_lag(form):
    data = DATA.assign(t=pd.Series(TIMES[form]).array.take(DATA["t"].to_numpy()))[DATA["t"] != 5]
    with pytest.raises(ValueError, match="consecutive periods"):
        dynamic(data)
    with pytest.raises(ValueError, match="consecutive periods"):
        build(sp.SpatialError, data, W, serial=True)


@pytest.mark.parametrize("form", ["2001Q1", "periods", "month starts", "categories"])
def test_curves_along_labelled_periods_use_a_bandwidth_in_periods(form):
    labels = pd.Series(TIMES[form])
    data = DATA.assign(t=labels.array.take(DATA["t"].to_numpy()))
    base, res = (
        build(sp.SpatialLag, d, W, "y ~ x", varying="z", by="t", smoother=sp.LocalLinear(4)).fit()
        for d in (DATA, data)
    )
    assert_allclose(res.curves(), base.curves(), rtol=1e-6)
    assert list(res.curves().loc["z"].index) == list(labels)
    assert_allclose(res.curves([labels[3]]), base.curves([3]), rtol=1e-6)
    assert res.plot_curves().axes[0].get_xticklabels()[0].get_text() in str(labels[0])


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ([f"0{1 + k % 7}/0{1 + k // 7}/2020" for k in range(T)], "ambiguous: the day or the month"),
        (list("qwertyuiopasdf"), "cannot be put in the order of time"),
    ],
)
def test_periods_without_a_clear_order_are_refused(labels, message):
    with pytest.raises(ValueError, match=message):
        dynamic(DATA.assign(t=np.array(labels)[DATA["t"]]))


CODES = np.arange(995, 995 + N)
NAMES = np.array([f"New {letter}ork" for letter in "ABCDEFGHIJKL"])


@pytest.mark.parametrize(
    ("in_data", "in_weights"),
    [
        (CODES, CODES.astype(float)),
        (CODES.astype(float), [f"{code:05d}" for code in CODES]),
        ([f"{code:05d}" for code in CODES], CODES),
        (np.char.upper(NAMES), NAMES),
        ([f" {name} " for name in NAMES], np.char.lower(NAMES)),
        (pd.Categorical(NAMES, [*NAMES[::-1], "unused"]), NAMES),
        ([str(code) for code in CODES], None),
    ],
)
def test_entities_match_across_spellings(in_data, in_weights):
    w = W if in_weights is None else pd.DataFrame(W, in_weights, in_weights).iloc[::-1, ::-1]
    data = DATA.sort_values("id")
    res = dynamic(data.assign(id=pd.Series(in_data).array.take(data["id"].to_numpy())), w)
    assert_allclose(res.params, CLEAN)
    assert set(res.entity_effects.index) == set(in_data)
    assert ("sorted entities" in " ".join(str(res.summary()).split())) == (in_weights is None)


def test_one_entity_spelt_in_two_ways_is_one_entity():
    labels = np.where((DATA["id"] == 0) & (DATA["t"] == 3), "new aork ", NAMES[DATA["id"]])
    assert_allclose(dynamic(DATA.assign(id=labels), sp.Weights(W, NAMES)).params, CLEAN)


def test_an_entity_missing_from_the_weights_is_listed_with_its_nearest_label():
    labels = np.where(DATA["id"] == 0, "New Aorks", NAMES[DATA["id"]])
    with pytest.raises(ValueError, match=r"'New Aorks' \(nearest: 'New Aork'"):
        dynamic(DATA.assign(id=labels), sp.Weights(W, NAMES))


def test_larger_weights_are_cut_down_and_normalised_again():
    part = DATA[DATA["id"] < 10]
    with pytest.warns(UserWarning, match="2 entities that have no data.*re-normalised"):
        res = dynamic(part, sp.Weights(W, range(N)))
    assert_allclose(res.params, dynamic(part, 1.0 * (W[:10, :10] > 0)).params)
    with pytest.raises(ValueError, match="12 rows and no labels"):
        dynamic(part)


def test_column_types_make_no_difference():
    data = DATA.assign(
        kind=np.where(DATA["u"] > 0, "high", "low"),
        flag=DATA["u"] > 0.5,
        count=(DATA["x"] * 50).round(),
    )
    formula = "y ~ kind + flag + I(count ** 2) + z"
    base = dynamic(data, formula=formula).params
    twins = [
        data.convert_dtypes(),
        data.convert_dtypes(dtype_backend="pyarrow"),
        data.astype(object),
        data.astype({"kind": pd.CategoricalDtype(["high", "low", "never"]), "count": "int16"}),
    ]
    for twin in twins:
        assert_allclose(dynamic(twin, formula=formula).params, base)


def test_a_geodataframe_and_odd_column_names_work():
    geopandas = pytest.importorskip("geopandas")
    names = {"y": "产出", "x": "public capital", "z": "就业", "id": "省 份", "t": "the year"}
    data = geopandas.GeoDataFrame(
        DATA.rename(columns=names), geometry=geopandas.points_from_xy(DATA["x"], DATA["z"])
    )
    model = sp.SpatialLag.from_formula(
        '产出 ~ Q("public capital") + 就业',
        data,
        w=W,
        entity="省 份",
        time="the year",
        dynamic=True,
        effects="fixed",
    )
    res = model.fit(**QML)
    assert_allclose(res.params, CLEAN)
    assert "L.产出" in str(res.summary())


def test_a_formula_finds_the_callers_functions_and_arrays():
    def doubled(values):
        return 2 * values

    extra = DATA["z"].to_numpy()  # noqa: F841
    model = sp.SpatialLag.from_formula(
        "y ~ doubled(x) + extra", DATA, w=W, entity="id", time="t", dynamic=True, effects="fixed"
    )
    assert_allclose(model.fit(**QML).params * [2, 1, 1, 1, 1], CLEAN)


@pytest.mark.parametrize(
    ("change", "formula", "message"),
    [
        (
            lambda d: d.assign(x=(d["x"] * 1e4).map("{:,.0f}".format)),
            "y ~ x",
            "'x' holds numbers stored as text",
        ),
        (
            lambda d: d.assign(x=d["x"].astype(object).mask(d["t"] == 3, "..")),
            "y ~ x",
            r"'x' holds numbers.*'\.\.'",
        ),
        (lambda d: d.assign(y=d["y"].astype(str)), "y ~ x", "'y' holds numbers stored as text"),
        (lambda d: d.assign(y="a"), "y ~ x", "'y' must be numeric"),
        (
            lambda d: d.assign(s=d["s"] * (d["t"] != 4)),
            "y ~ x + np.log(s)",
            r"'np.log\(s\)' is infinite.*log of zero",
        ),
        (lambda d: d, "y ~ np.log(x)", r"'np.log\(x\)' is not a number.*negative"),
        (lambda d: d[d["t"] == 0], "y ~ x", "single period"),
        (lambda d: pd.concat([d, d.loc[[13]]]), "y ~ x", r"duplicate rows.*\(1, 1\)"),
        (lambda d: d.assign(id=d["id"].mask(d.index == 5)), "y ~ x", "'id' is missing in rows 5"),
        (lambda d: d.assign(x=np.nan), "y ~ x", "'x' is missing everywhere"),
    ],
)
def test_bad_data_is_named(change, formula, message):
    with pytest.raises(ValueError, match=message):
        build(sp.SpatialLag, change(DATA), W, formula)


def test_numeric_codes_in_text_may_be_declared_categories():
    data = DATA.assign(code=np.where(DATA["u"] > 0, "01", "02"))
    assert build(sp.SpatialLag, data, W, "y ~ x + C(code)").exog.shape == (N * T, 2)


def test_blank_rows_from_a_spreadsheet_are_ignored():
    padded = pd.concat([DATA, pd.DataFrame(np.nan, [900, 901], DATA.columns)])
    assert_allclose(quietly(dynamic, padded).params, CLEAN)
