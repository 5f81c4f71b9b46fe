"""An event's cohorts have the dates of the calendar, in the fit and in new data."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spatialpanel as sp
from tests.panels import QML, build, quietly, random_weights, simulate

W = random_weights(24)
DATA = simulate(W, 9, rho=0.3).assign(start=lambda d: np.array([3, 4, 6, 99])[d["id"] % 4])
DATA["on"] = DATA["t"] >= DATA["start"]
DATA["y"] += DATA["on"] * (1 + DATA["t"] - DATA["start"])
BLANK = DATA.assign(start=DATA["start"].replace(99, np.nan))


def fit(formula, data=DATA, **options):
    return build(sp.SpatialLag, data, W, formula, effects="twoway", **options).fit(**QML)


RIGHT = fit("y ~ x + event(on)")


def as_dates(column):
    return pd.to_datetime((2000 + column).astype("Int64").astype("string"), format="%Y")


@pytest.mark.parametrize(
    "data",
    [
        BLANK,
        BLANK.astype({"start": "Int64"}),
        BLANK.assign(t=as_dates(BLANK["t"]), start=as_dates(BLANK["start"])),
    ],
)
@pytest.mark.parametrize("rule", ["t >= start", "start <= t"])
def test_a_blank_start_means_never(data, rule):
    with pytest.warns(UserWarning, match="never treated"):
        res = fit(f"y ~ x + event({rule})", data)
    assert_allclose(res.event_study(), RIGHT.event_study())
    assert_allclose(res.predict(data), RIGHT.predict())


def test_placebos_hand_on_a_blank_start_as_they_do_a_late_one():
    found, right = (
        quietly(fit, "y ~ x + event(t >= start)", data).placebo("start", 4, 0, method="shuffle")
        for data in (BLANK, DATA)
    )
    assert_allclose(found.draws, right.draws)


def test_a_zero_or_a_blank_that_may_mean_never_is_refused():
    years = DATA.assign(t=DATA["t"] + 2000, start=(BLANK["start"] + 2000).fillna(0))
    with pytest.raises(ValueError, match="If 0 means never"):
        fit("y ~ event(t >= start)", years)
    with pytest.raises(ValueError, match="never treated, fill in 0"):
        fit("y ~ event(on)", DATA.assign(on=1.0 * DATA["on"] + 0 * BLANK["start"]))


def test_a_cohort_that_starts_in_a_skipped_period_keeps_its_date():
    holed = DATA.assign(y=DATA["y"].mask(DATA["t"] == 4))
    right = quietly(fit, "y ~ x + event(on)", holed).event_study()
    cut = quietly(fit, "y ~ x + event(t >= start)", DATA[DATA["t"] != 4])
    chosen = quietly(fit, "y ~ x + event(on)", subset=DATA["t"] != 4)
    for res in (cut, chosen):
        assert_allclose(res.event_study(), right)
    with pytest.warns(UserWarning) as caught:
        fit("y ~ x + event(on)", DATA[DATA["t"] != 4])
    assert any("taken to start with that 1" in str(one.message) for one in caught)


def test_codes_that_leave_most_of_their_calendar_empty_are_refused():
    with pytest.raises(ValueError, match="counts periods.*read as months"):
        fit("y ~ event(on)", DATA.assign(t=201001 + 100 * (DATA["t"] // 3) + DATA["t"] % 3))


@pytest.mark.parametrize("periods", [[0, 8], [7], [2, 5, 8]])
@pytest.mark.parametrize("variable", ["on", "t >= start"])
def test_new_rows_that_skip_periods_keep_the_cohorts(variable, periods):
    res, rows = fit(f"y ~ x + event({variable})"), DATA[DATA["t"].isin(periods)]
    assert_allclose(res.predict(rows), res.predict()[rows.index])
    repeal = {"on": False, "start": 99}
    whole = res.counterfactual(DATA.assign(**repeal))
    assert_allclose(res.counterfactual(rows.assign(**repeal)), whole.loc[rows.index], atol=1e-9)


@pytest.mark.parametrize("kind", ["category", "boolean", "int8"])
def test_the_treatment_may_have_any_type_beside_any_variables(kind):
    I, Q = np.eye(3), 4  # noqa: E741, F841
    data, keys = DATA.astype({"on": int}).astype({"on": kind}), {"entity": "id", "time": "t"}
    res = sp.SpatialLag.from_formula("y ~ I(x) + event(on)", data, w=W, **keys).fit(**QML)
    assert_allclose(res.predict(data), RIGHT.predict())


def test_the_bootstrap_serves_as_an_events_covariance():
    res = RIGHT.refit(cov_type="bootstrap", cov_kwds={"reps": 9, "rng": 1})
    assert_allclose(res.event_study(), RIGHT.refit(cov_type=None).bootstrap(9, rng=1).event_study())
    assert_allclose(res.refit().bse, res.bse)


def test_a_backtest_names_the_event_as_its_obstacle():
    with pytest.raises(ValueError, match=r"not available beside event\(on\)"):
        fit("y ~ x + event(on)", dynamic=True).backtest()
