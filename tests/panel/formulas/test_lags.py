"""lag() and diff() equal columns made by pandas, under both formula engines."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula
from numpy.testing import assert_allclose

import spatialpanel as sp
from tests.panels import QML, build, quietly, random_weights, simulate

W = random_weights(15)
ALL = simulate(W, 10, rho=0.3).assign(kind=lambda d: np.where(d["u"] > 0, "a", "b"))
DATA = ALL[ALL["t"] < 8].sample(frac=1, random_state=0)


@pytest.fixture(autouse=True, params=["patsy", "formulaic"])
def engine(request, monkeypatch):
    pytest.importorskip(request.param)
    monkeypatch.setattr(statsmodels.formula.options, "_formula_engine", request.param)


def by_hand(data):
    def earlier(name, k=1):
        values = data.set_index(["id", "t"])[name]
        return values.reindex(pd.MultiIndex.from_arrays([data["id"], data["t"] - k])).to_numpy()

    return data.assign(
        x1=earlier("x"),
        x2=earlier("x", 2),
        dy=data["y"] - earlier("y"),
        dz=np.exp(data["z"]) - np.exp(earlier("z")),
        dx1=earlier("x") - earlier("x", 2),
        kind1=earlier("kind"),
    )


def silently(*args, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        return build(*args, **options).fit(**QML)


@pytest.mark.parametrize(
    ("formula", "plain", "options"),
    [
        ("y ~ lag(x) + lag(x,2)", "y ~ x1 + x2", {"missing": "raise"}),
        ("diff(y) ~ diff(np.exp(z)) + lag(diff(x))", "dy ~ dz + dx1", {}),
        (
            "y ~ C(lag(kind)) + center(lag(x, k=2)):z",
            "y ~ C(kind1) + center(x2):z",
            {"durbin": True},
        ),
        ("y ~ lag(x, 2)", "y ~ x2", {"dynamic": True}),
    ],
)
def test_they_equal_columns_made_by_hand_and_leave_no_gaps(formula, plain, options):
    res = silently(sp.SpatialLag, DATA, W, formula, **options)
    other = quietly(
        build, sp.SpatialLag, by_hand(DATA), W, plain, **{**options, "missing": "unobserved"}
    ).fit()
    assert_allclose(res.params, other.params)
    assert_allclose(
        res.predict(DATA).dropna(), other.predict().loc[res.predict(DATA).dropna().index]
    )
    assert "_lag_" not in str(res.summary()) + str(res.wald_test_terms())


def test_columns_are_named_as_written():
    res = silently(sp.SpatialLag, DATA, W, "diff(y) ~ lag(x,2)", varying="0 + diff(z)", by="lag(u)")
    assert (res.params.index[0], res.model.endog_names) == ("lag(x, 2)", "diff(y)")
    assert res.curves().index[0][0] == "diff(z)" and res.predict(DATA).notna().sum() == 90


def test_a_gap_is_never_bridged():
    data = DATA[(DATA["id"] != 3) | (DATA["t"] != 4)]
    with pytest.warns(UserWarning, match=r"2 of 105 cells are missing: \(3, 4\), \(3, 5\)"):
        res = build(sp.SpatialLag, data, W, "y ~ lag(x)").fit()
    assert_allclose(
        res.params, quietly(build, sp.SpatialLag, by_hand(data), W, "y ~ x1").fit().params
    )


def test_dates_are_lagged_in_the_order_of_time():
    months = pd.date_range("2019-09-01", periods=8, freq="MS").strftime("%b %Y")
    dated = DATA.assign(t=months[DATA["t"]])
    res, other = (silently(sp.SpatialLag, data, W, "y ~ lag(x)") for data in (dated, DATA))
    assert_allclose(res.params, other.params)
    assert_allclose(res.predict(dated), other.predict(DATA))


@pytest.mark.parametrize("bare", [False, True])
def test_later_rows_look_back_into_the_sample_even_after_saving(bare):
    res, later = silently(sp.SpatialLag, DATA, W, "y ~ lag(x, 2) + z"), ALL[ALL["t"] >= 8]
    other = quietly(build, sp.SpatialLag, by_hand(DATA), W, "y ~ x2 + z").fit()
    if bare:
        res.remove_data()
    found = pickle.loads(pickle.dumps(res)).predict(later.drop(columns="y"))
    assert_allclose(found, other.predict(by_hand(ALL).loc[later.index]))


def test_they_serve_as_instruments():
    fits = [
        quietly(quietly(build, sp.SpatialLag, data, W, endogenous="x", instruments=text).fit)
        for data, text in ((DATA, "lag(x)"), (by_hand(DATA), "x1"))
    ]
    assert_allclose(fits[0].params, fits[1].params)


def test_the_callers_own_function_wins_and_a_variable_does_not():
    def lag(values):
        return 2 * values

    diff = 3  # noqa: F841
    res = sp.SpatialLag.from_formula(
        "y ~ lag(x) + diff(z)", DATA, w=W, entity="id", time="t", effects="fixed"
    ).fit(**QML)
    other = silently(sp.SpatialLag, DATA, W, "y ~ I(2 * x) + diff(z)")
    assert_allclose(res.params, other.params)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ lag(x, 0)", r"lag\(x, 0\) cannot be evaluated: k must be an integer of at least 1"),
        ("y ~ lag(center(x))", r"as in C\(lag\(x\)\)"),
        ("y ~ lag(xx)", "names 'xx'.*Did you mean 'x'"),
        ("y ~ lag(x, 8)", r"'lag\(x, 8\)' is missing everywhere"),
    ],
)
def test_a_bad_call_is_named(formula, message):
    with pytest.raises(ValueError, match=message):
        build(sp.SpatialLag, DATA, W, formula)


def test_a_lag_of_the_outcome_among_the_instruments_warns():
    with pytest.warns(UserWarning, match=r"instrument lag\(y\) is made of the outcome"):
        build(sp.SpatialLag, DATA, W, endogenous="x", instruments="lag(y)")


@pytest.mark.parametrize("kept", ["t % 3 == 0", "t >= 3", "t >= 3 and id < 12", "u > -0.8"])
def test_a_subset_applies_after_the_lags(kept):
    subset = DATA.eval(kept)
    found = quietly(build, sp.SpatialLag, DATA, W, "diff(y) ~ lag(x, 2)", subset=subset)
    known = quietly(build, sp.SpatialLag, by_hand(DATA), W, "dy ~ x2", subset=subset)
    assert_allclose(quietly(found.fit, **QML).params, quietly(known.fit, **QML).params)


@pytest.mark.parametrize("lags", [1, 2])
def test_a_dynamic_model_starts_from_the_periods_before_its_subset(lags):
    options = {"dynamic": True, "lags": lags}
    res = silently(sp.SpatialLag, DATA, W, subset=DATA["t"] >= 4, **options)
    assert res.nobs == 15 * 4
    cut = silently(sp.SpatialLag, DATA[DATA["t"] >= 4 - lags], W, **options)
    assert_allclose(res.params, cut.params)
    with pytest.raises(ValueError, match="needs consecutive periods"):
        build(sp.SpatialLag, DATA, W, subset=DATA["t"] % 2 == 1, **options)


def test_the_long_run_impact_of_a_subset_counts_lags_from_outside_it():
    subset = DATA["t"] % 2 == 1
    res = silently(sp.SpatialLag, DATA, W, "y ~ x + lag(x)", subset=subset)
    # Each row of W sums to one, so the total impact is the sum of the slopes over 1 - rho.
    wanted = (res.params["x"] + res.params["lag(x)"]) / (1 - res.params["rho"])
    for one in (res, pickle.loads(pickle.dumps(res))):
        found = one.marginal_impacts("x", horizon="long").loc[("x", "total"), "coef"]
        assert found == pytest.approx(wanted)


def test_a_subset_that_changes_no_lag_is_silent():
    stacked = pd.concat([DATA.assign(sector=1), DATA.assign(sector=2)], ignore_index=True)
    assert silently(sp.SpatialLag, DATA, W, "y ~ lag(x)", subset=DATA["t"] < 5).nobs == 60
    assert silently(sp.SpatialLag, stacked, W, "y ~ lag(x)", subset=stacked.sector == 1).nobs == 105


@pytest.mark.parametrize("key", ["id", "t"])
@pytest.mark.parametrize("formula", ["y ~ lag(x)", "diff(y) ~ x"])
def test_a_row_without_its_label_is_refused_and_a_blank_row_ignored(key, formula):
    with pytest.raises(ValueError, match=f"'{key}' is missing in rows 40"):
        build(sp.SpatialLag, DATA.assign(**{key: DATA[key].drop(40)}), W, formula)
    padded = DATA.reindex([*DATA.index, 900])
    assert silently(sp.SpatialLag, padded, W, formula).nobs == 105


@pytest.mark.parametrize(("bare", "period", "needed"), [(0, 11, 10), (1, 11, 10), (1, 7, 6)])
def test_a_prediction_says_which_earlier_rows_it_needs(bare, period, needed):
    res = silently(sp.SpatialLag, DATA, W, "y ~ lag(x)")
    if bare:
        res.remove_data()
    with pytest.raises(
        ValueError, match=rf"lag\(x\), the period {period} needs the rows of {needed}"
    ):
        res.predict(DATA[DATA["t"] == 7].assign(t=period))


def test_a_new_entity_is_told_that_it_needs_earlier_rows():
    res = silently(sp.SpatialLag, DATA, W, "y ~ lag(x)", effects="pooled")
    rows = ALL[ALL["t"] == 8].replace({"id": {14: 99}})
    with pytest.raises(ValueError, match="needs the rows of 7, .* holds for 99"):
        res.predict(rows, w=sp.Weights(W, ids=[*range(14), 99]))


@pytest.mark.parametrize("formula", ["y ~ long + lag(z)", "y ~ lag(long)", "y ~ diff(long)"])
@pytest.mark.parametrize("period", [0, 7])
def test_a_faulty_cell_is_quoted_even_if_its_row_is_left_out(formula, period):
    long = DATA["x"].astype(str).mask((DATA["id"] == 2) & (DATA["t"] == period), "#REF!")
    with pytest.raises(ValueError, match="'long' holds numbers stored as text, such as '#REF!'"):
        build(sp.SpatialLag, DATA.assign(long=long), W, formula)


SCORES = {"a": 1.0, "b": 4.0, "c": 6.0}


@pytest.mark.parametrize(
    ("formula", "plain"),
    [
        ("y ~ kind.map(SCORES):x", "y ~ score:x"),
        ("y ~ side + I(kind.map(SCORES) * (side > 'l'))", "y ~ side + I(score * (z > 0))"),
        ("y ~ C(kind + side)", "y ~ C(both)"),
        ("y ~ lag(kind.map(SCORES))", "y ~ lag(score)"),
        ("y ~ I(3 * kind.cat.codes)", "y ~ score"),
    ],
)
def test_expressions_work_on_text_as_they_do_in_pandas(formula, plain):
    data = DATA.assign(side=np.where(DATA["z"] > 0, "r", "l"), score=DATA["kind"].map(SCORES))
    data["both"] = data["kind"] + data["side"]
    res, other = (
        sp.SpatialLag.from_formula(
            text, data, w=W, entity="id", time="t", eval_env={"SCORES": SCORES}
        ).fit()
        for text in (formula, plain)
    )
    assert_allclose(res.params, other.params)
    if "codes" not in formula:  # those differ from the scores by a constant
        assert_allclose(pickle.loads(pickle.dumps(res)).predict(data), other.predict(data))
