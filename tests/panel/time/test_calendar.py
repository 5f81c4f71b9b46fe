"""However the periods are written, results are those of the periods numbered 0, 1, 2, ..."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spatialpanel as sp
from spatialpanel.estimators.equations import bartlett_weights
from spatialpanel.panel.time.periods import Periods
from tests.panels import build, quietly, random_weights, simulate

pytestmark = pytest.mark.filterwarnings(
    "error::UserWarning", "ignore:Driscoll-Kraay errors need many"
)

T = 16  # the last two periods are kept for forecasts
W = random_weights(12)
ALL = simulate(W, T, rho=0.3, gamma=0.3).sample(frac=1, random_state=0)
MONTHS = pd.period_range("1998-11", periods=T, freq="M")
STARTS = MONTHS.to_timestamp()
QUARTERS = pd.period_range("1998Q3", periods=T, freq="Q")
WEEKS = pd.date_range("2020-11-02", periods=T, freq="7D")  # 2020 has a week 53
WORKING = pd.bdate_range("2021-03-15", periods=T)
YEARS = range(1990, 1990 + T)
NAMES = pd.period_range("2000-01", periods=12, freq="M").strftime("%b").tolist()

CODINGS = {
    "199811": MONTHS.year * 100 + MONTHS.month,
    "19991 and 199910": [int(f"{m.year}{m.month}") for m in MONTHS],
    "011999": MONTHS.strftime("%m%Y"),
    "11999": MONTHS.strftime("%m%Y").astype(int),
    "1999.1 and 1999.10": [f"{m.year}.{m.month}" for m in MONTHS],
    "1999.01 as a number": MONTHS.year + MONTHS.month / 100,
    "1999.08": np.round(MONTHS.year + (MONTHS.month - 1) / 12, 2),
    "mid-month in float32": np.float32(MONTHS.year + (MONTHS.month - 0.5) / 12),
    "share of the year": STARTS.year + (STARTS.day_of_year - 1) / 365,
    "Jan-99": MONTHS.strftime("%b-%y"),
    "99-Jan": MONTHS.strftime("%y-%b"),
    "Dec-68": (MONTHS - 360).strftime("%b-%y"),
    "31-Dec-68": (MONTHS - 360).strftime("%d-%b-%y"),
    "19990131": MONTHS.strftime("%Y%m%d").astype(int),
    "Excel months": (STARTS - pd.Timestamp("1899-12-30")).days,
    "Stata month ends": (STARTS - pd.Timestamp("1960-01-02")).days,
    "R months of the 1970s": ((MONTHS - 300).to_timestamp() - pd.Timestamp("1970-01-01")).days,
    "Stata months around 1960": ((MONTHS - 470).to_timestamp() - pd.Timestamp("1960-01-01")).days,
    "2021.5 for weeks": [f"2021.{week}" for week in range(5, 5 + T)],
    "four centuries in ns": pd.date_range("1700", periods=T, freq="30YS").as_unit("ns"),
    "Unix months": (STARTS - pd.Timestamp("1970-01-01")).total_seconds(),
    "month ends at midnight's eve": MONTHS.to_timestamp(how="end"),
    "London months in UTC": STARTS.tz_localize("Europe/London").tz_convert("UTC"),
    "Sydney months as text": STARTS.tz_localize("Australia/Sydney").astype(str),
    "19983": QUARTERS.year * 10 + QUARTERS.quarter,
    "1998.3": QUARTERS.year + QUARTERS.quarter / 10,
    "1998:3": QUARTERS.strftime("%Y:%q"),
    "3Q98": QUARTERS.strftime("%qQ%y"),
    "Q3-98": QUARTERS.strftime("Q%q-%y"),
    "FY1998 Q3": QUARTERS.strftime("FY%Y Q%q"),
    "2020-W53": WEEKS.strftime("%G-W%V"),
    "202053": WEEKS.strftime("%G%V").astype(int),
    "a week 53 that ISO lacks": [f"{2014 + k // 53}w{k % 53 + 1}" for k in range(45, 45 + T)],
    "working days": WORKING,
    "working days as periods": WORKING.to_period("D"),
    "Excel working days": (WORKING - pd.Timestamp("1899-12-30")).days,
    "Paris working days in UTC": WORKING.tz_localize("Europe/Paris").tz_convert("UTC"),
    "days at noon as clocks change": pd.date_range("2021-03-20 12:00", periods=T, tz="CET"),
    "hours as clocks change": pd.date_range("2021-10-30 20:00", periods=T, freq="h", tz="CET"),
    "every 18 hours": pd.date_range("2003-10-18", periods=T, freq="18h"),
    "FY99": [f"FY{year % 100:02d}" for year in YEARS],
    "FY1999/00": [f"FY{year}/{(year + 1) % 100:02d}" for year in YEARS],
    "99/00": [f"{year % 100:02d}/{(year + 1) % 100:02d}" for year in YEARS],
    "1940-44": [f"{year}-{(year + 4) % 100:02d}" for year in range(1940, 1940 + 5 * T, 5)],
}


def labelled(labels, data=ALL):
    data = data[data["t"] < len(labels)]
    return data.assign(t=pd.Series(labels).array.take(data["t"].to_numpy()))


def answers(data):
    """Everything that depends on which periods follow each other, also after saving."""
    past, future = data[ALL["t"] < T - 2], data[ALL["t"] >= T - 2]
    lagged = build(sp.SpatialLag, past, W, "diff(y) ~ lag(x, 2)").fit(cov_type="driscoll-kraay")
    dynamic = pickle.loads(pickle.dumps(build(sp.SpatialLag, past, W, dynamic=True).fit()))
    found = [lagged.params, lagged.bse, dynamic.params, dynamic.forecast(future).iloc[:, 0]]
    lagged.remove_data()
    panel = {"entity": "id", "time": "t"}
    found += [
        pickle.loads(pickle.dumps(lagged)).predict(future),
        sp.moran("y", data, w=W, **panel)["statistic"],
        [sp.unit_root_test("y", data, **panel).statistic],
    ]
    return np.concatenate(found)


@pytest.fixture(scope="module")
def numbered():
    return answers(ALL)


@pytest.mark.parametrize("coding", CODINGS)
def test_every_coding_gives_the_results_of_numbered_periods(coding, numbered):
    assert_allclose(answers(labelled(CODINGS[coding])), numbered)


@pytest.mark.parametrize("coding", CODINGS)
@pytest.mark.parametrize("skipped", [2, 8, 13])
def test_every_coding_shows_a_skipped_period(coding, skipped):
    labels = pd.Series(CODINGS[coding]).drop(skipped)
    periods, codes = Periods.of(labels)
    if coding in ("2020-W53", "202053") and skipped == 8:  # a year of 52 weeks is a convention too
        assert periods.consecutive.all()
    else:
        assert_allclose(periods.counts[codes], labels.index)


def test_a_missing_iso_week_53_is_warned_of():
    data = labelled(CODINGS["2020-W53"])
    with pytest.warns(UserWarning, match="2020 has a week 53"):
        build(sp.SpatialLag, data[data["t"] != "2020-W53"], W, dynamic=True)


def test_a_forecast_continues_codes_into_a_year_that_the_sample_never_reached():
    labels = [*range(200401, 200413), 200501]
    found, expected = (
        build(sp.SpatialLag, data[past], W, dynamic=True).fit().forecast(data[~past])
        for data in (labelled(labels), labelled(range(13)))
        for past in [data["t"] < data["t"].max()]
    )
    assert_allclose(found, expected)


def test_a_lag_leaves_out_the_period_after_a_gap_and_blames_the_calendar():
    labels = [1980, *range(1990, 2025, 5)]
    with pytest.warns(UserWarning, match="1990 have no lag.*gap between 1980 and 1990") as seen:
        res = build(sp.SpatialLag, labelled(labels), W, "y ~ lag(x)").fit()
    later = labelled(labels).query("t > 1980")
    assert_allclose(res.params, build(sp.SpatialLag, later, W, "y ~ lag(x)").fit().params)
    assert len(seen) == 1 and "number them 1, 2, 3" in str(seen[0].message)
    assert seen[0].filename.endswith("panels.py")


@pytest.mark.parametrize(
    ("formula", "options"),
    [("diff(y) ~ x", {}), ("y ~ lag(x, 2)", {}), ("y ~ x", {"dynamic": True})],
)
def test_uneven_steps_are_named_with_their_remedy(formula, options):
    with pytest.raises(ValueError, match="uneven.*1981 and 1991.*number them 1, 2, 3"):
        build(sp.SpatialLag, labelled([1972, 1981, 1991, 2002]), W, formula, **options)


@pytest.mark.parametrize(
    ("coding", "k", "periods"), [("working days", 7, 5), ("199811", 100, 12), ("19983", 10, 4)]
)
def test_a_whole_cycle_in_the_labels_units_keeps_its_meaning(coding, k, periods):
    with pytest.warns(UserWarning, match=f"makes it {periods} periods"):
        res = build(sp.SpatialLag, labelled(CODINGS[coding]), W, f"y ~ lag(x, {k})").fit()
    for data in (ALL, labelled(CODINGS[coding])):
        same = build(sp.SpatialLag, data, W, f"y ~ lag(x, {periods})").fit()
        assert_allclose(res.params, same.params)


CURVE = {"formula": "y ~ x", "varying": "0 + z", "smoother": sp.Spline(4)}


@pytest.mark.parametrize("coding", ["199811", "working days"])
def test_curves_keep_the_users_axis_and_warn_of_its_jumps(coding):
    axis = CODINGS["199811"] if coding == "199811" else (WORKING - WORKING[0]).days
    data = labelled(CODINGS[coding]).assign(axis=labelled(axis)["t"] + 0.5)
    with pytest.warns(UserWarning, match="The curves run along .* which jump by"):
        res = build(sp.SpatialLag, data, W, by="t", **CURVE).fit()
    along = quietly(build(sp.SpatialLag, data, W, by="axis", **CURVE).fit)
    assert_allclose(res.params, along.params, rtol=1e-6)


@pytest.mark.parametrize("coding", ["11999", "1999.1 and 1999.10", "Jan-99"])
def test_curves_follow_time_where_the_numbers_do_not(coding):
    labels = list(CODINGS[coding])
    res, other = (
        build(sp.SpatialLag, d, W, by="t", **CURVE).fit() for d in (labelled(labels), ALL)
    )
    assert_allclose(res.curves(), other.curves(), rtol=1e-6)
    assert_allclose(res.curves(labels[3:5]), other.curves([3, 4]), rtol=1e-6)


@pytest.mark.parametrize("months", [NAMES[9:] + NAMES[:9], NAMES[6:] + NAMES[:3]])
def test_months_listed_from_another_than_january_are_refused_where_order_matters(months):
    data = labelled(months, ALL.sort_index())
    static = build(sp.SpatialLag, data, W)
    for needs_order in (
        lambda: build(sp.SpatialLag, data, W, "y ~ lag(x)"),
        lambda: build(sp.SpatialError, data, W, serial=True),
        lambda: build(sp.SpatialLag, data, W, by="t", **CURVE),
        lambda: static.fit(cov_type="driscoll-kraay"),
        lambda: sp.unit_root_test("y", data, entity="id", time="t"),
    ):
        with pytest.raises(ValueError, match=f"start in '{months[0]}'.*pd.Categorical"):
            needs_order()
    with pytest.warns(UserWarning, match="taken to start in 'Jan'"):
        sp.moran("y", data, w=W, entity="id", time="t")
    settled = data.assign(t=pd.Categorical(data["t"], months, ordered=True))
    fits = [
        build(sp.SpatialLag, d, W, "y ~ lag(x)").fit()
        for d in (settled, labelled(range(len(months))))
    ]
    assert_allclose(fits[0].params, fits[1].params)


def test_months_in_any_other_row_order_start_in_january():
    listed = build(sp.SpatialLag, labelled(NAMES, ALL.sort_index()), W, dynamic=True).fit()
    with pytest.warns(UserWarning, match="taken to start in 'Jan'"):
        shuffled = build(sp.SpatialLag, labelled(NAMES), W, dynamic=True).fit()
    assert_allclose(listed.params, shuffled.params)


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ([float(f"2004.{month}") for month in range(1, 13)], "October equals January"),
        (pd.date_range("2004-01-25", periods=T).strftime("%b-%d"), "a day or a year"),
    ],
)
def test_labels_that_have_lost_their_order_are_blamed_and_not_the_rows(labels, message):
    with pytest.raises(ValueError, match=message):
        build(sp.SpatialLag, labelled(labels), W)


def test_years_of_two_digits_as_numbers_warn_across_a_century():
    with warnings.catch_warnings(record=True, action="always") as seen:
        build(sp.SpatialLag, labelled([year % 100 for year in YEARS]), W, "y ~ lag(x)")
    assert any("0 follows 99" in str(warning.message) for warning in seen)


SUMMERS = [100 * year + month for year in range(2010, 2015) for month in (6, 7, 8)]


@pytest.mark.parametrize("estimator", ["ml", "iv"])
def test_driscoll_kraay_errors_warn_of_gaps_and_can_respect_them(estimator):
    def cov(labels, maxlags, **keywords):
        model = build(sp.SpatialLag, labelled(labels), W)
        keywords = {"maxlags": maxlags, **keywords}
        res = model.fit(estimator=estimator, cov_type="driscoll-kraay", cov_kwds=keywords)
        return pickle.loads(pickle.dumps(res)).cov_params().to_numpy()

    with pytest.warns(UserWarning, match="gap between 201008 and 201106.*'distance': 'time'"):
        assert_allclose(cov(SUMMERS, 2), cov(range(15), 2))
    assert_allclose(cov(SUMMERS, 2, distance="position"), cov(range(15), 2))
    assert not np.allclose(cov(SUMMERS, 2, distance="time"), cov(range(15), 2), rtol=0.01, atol=0)
    # Any gap longer than maxlags parts the summers equally well.
    shorter = [5 * year + month for year in range(5) for month in range(3)]
    assert_allclose(cov(SUMMERS, 2, distance="time"), cov(shorter, 2, distance="time"))


def test_bartlett_weights_fall_with_the_distance_in_time():
    # By hand: 1 - distance / 3, for the distances 1, 2 and 3.
    expected = np.array([[3, 2, 0], [2, 3, 1], [0, 1, 3]]) / 3
    assert_allclose(bartlett_weights(3, 2, np.array([0, 1, 3])), expected)
