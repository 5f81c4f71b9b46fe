"""Outcomes that a link fits only in the limit, and input that it cannot take."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

import spatialpanel as sp
from tests.panels import quietly

SIM = sp.datasets.simulate_counts(36, 8, rng=1)
DATA, KEYS = SIM.data, {"entity": "entity", "time": "time"}
RNG = np.random.default_rng(0)


def model(data, formula="y ~ x", **options):
    return sp.SpatialGLM.from_formula(formula, data, **KEYS, **options)


def fit(data, formula="y ~ x", **options):
    return quietly(lambda: model(data, formula, **options).fit(cov_type="nonrobust"))


def test_entities_and_periods_that_are_always_zero_stay_as_neighbours():
    lost = (DATA["entity"] == 5) | (DATA["time"] == 3)
    data = DATA.assign(y=DATA["y"].mask(lost, 0))
    with pytest.warns(UserWarning, match=r"always 0 in the entities .*5.* and in the periods 3,"):
        model(data, w=SIM.w)
    res = fit(data, w=SIM.w, spatial=False, durbin=True)
    data["Wx"] = sp.spatial_lag("x", data, w=SIM.w, **KEYS)
    assert_allclose(res.params, fit(data[~lost], "y ~ x + Wx").params)
    assert res.entity_effects[5] == res.time_effects[3] == -np.inf
    assert not res.predict(data)[lost].any()
    assert_allclose(res.predict(data)[res.predict().index], res.predict())
    # The mean slope counts those rows as flat, so it is the coefficient times the mean count.
    direct = res.impacts(scale="response").loc[("x", "direct"), "coef"]
    assert_allclose(direct, res.params["x"] * data["y"].mean())


def test_a_logit_loses_those_that_are_always_one_too():
    data = DATA.assign(y=((DATA["y"] > 0) | (DATA["entity"] == 2)) & (DATA["entity"] != 7))
    res = fit(data, family="logit")
    assert res.entity_effects[[2, 7]].tolist() == [np.inf, -np.inf]
    assert res.predict(data).groupby(data["entity"]).mean()[[2, 7]].tolist() == [1, 0]


@pytest.mark.parametrize("size", [1.0, "varied"])
@pytest.mark.parametrize("family", ["poisson", "logit"])
def test_a_regressor_that_predicts_zeros_is_named_and_has_no_estimate(family, size):
    data = DATA.assign(y=DATA["y"].clip(upper=1) if family == "logit" else DATA["y"])
    marked = (data["y"] == 0) & (data.index % 4 == 0)
    data["ban"] = marked * (RNG.lognormal(0, 2, len(data)) if size == "varied" else size)
    with pytest.warns(UserWarning) as caught:
        model(data, "y ~ x + ban", family=family)
    assert any("'ban' predicts those outcomes perfectly" in str(one.message) for one in caught)
    res = fit(data, "y ~ x + ban", family=family)
    assert res.params.index.tolist() == ["x"]
    assert_allclose(res.params, fit(data[~marked], family=family).params, rtol=1e-4)
    with pytest.warns(UserWarning, match="have no prediction, since they need 'ban'"):
        assert res.predict(data)[marked].isna().all()
    with pytest.raises(ValueError, match="'ban' predicts some outcomes perfectly"):
        res.marginal_impacts("ban")


def test_a_base_level_of_zeros_is_found_though_no_column_marks_it():
    marked = (DATA["y"] == 0) & (DATA.index % 3 == 0)
    data = DATA.assign(kind=np.where(marked, "a", RNG.choice(["b", "c"], len(DATA))))
    res, clean = (fit(one, "y ~ x + kind") for one in (data, data[~marked]))
    names = {"kind[T.c]": "kind[T.b]"}  # whose contrast is the same, the other way round
    expected = clean.params.rename(names)
    expected["kind[T.b]"] *= -1
    assert_allclose(res.params, expected[res.params.index])
    assert "together with 'kind[T.b]'" in " ".join(str(res.summary()).split())
    found = quietly(res.predict, data)
    assert found[marked].isna().all()
    assert_allclose(found[clean.predict().index], clean.predict())


def test_a_model_that_predicts_everything_is_refused():
    with pytest.raises(ValueError, match="'x' and the effects predict every value of 'y'"):
        model(DATA.assign(y=DATA["x"] > 0), family="logit")


@pytest.mark.parametrize(
    ("column", "value", "options", "message"),
    [
        ("y", -1, {}, "'y' is negative in 1 of the rows, first in row 19, for entity 2 in period"),
        ("pop", 0, {"exposure": "pop"}, "exposure 'pop' is zero or negative .* first in row 19,"),
        ("pop", 0, {"offset": "np.log(pop)"}, "infinite .* first in row 19,"),
        ("y", 0, {"family": "logit"}, "'y' is above 1 in .* first in row"),
        ("y", 0, {"family": "logit", "exposure": "pop"}, "belongs to a log link"),
        ("y", 0, {"offset": "x", "exposure": "pop"}, "not both"),
        ("y", 0, {"family": "negbin"}, "family='negbin' is not available"),
        (
            "y",
            0,
            {"family": sm.families.Gamma(sm.families.links.Log())},
            "Gamma with a link of Log",
        ),
        ("y", 0, {"spatial": True}, "need the spatial weights"),
    ],
)
def test_bad_input_is_named(column, value, options, message):
    data = DATA.copy()
    data.loc[19, column] = value
    with pytest.raises(ValueError, match=message), np.errstate(divide="ignore"):
        model(data, **options)


def test_an_offset_may_be_a_name_an_expression_or_values():
    logs = np.log(DATA["pop"])  # a Series that is still called "pop"
    fits = [
        fit(DATA, **one)
        for one in ({"exposure": "pop"}, {"offset": "np.log(pop)"}, {"offset": logs})
    ]
    frame = DATA.set_index(["entity", "time"])
    arrays = sp.SpatialGLM(frame["y"], frame[["x"]], exposure=frame["pop"])
    doubled, own = DATA.assign(pop=2 * DATA["pop"]), fits[0].predict(DATA)
    for res in [*fits, quietly(arrays.fit)]:
        assert_allclose(res.params, fits[0].params)
        assert_allclose(res.predict(DATA), own)
        assert_allclose(res.predict(DATA, exposure=doubled["pop"]), 2 * own)
    assert_allclose(fits[1].predict(doubled), 2 * own)
    assert fits[0].marginal_impacts().index.unique("variable").tolist() == ["x"]
    with pytest.raises(ValueError, match="given by its values"):
        quietly(fits[2].predict, DATA.assign(time=DATA["time"] + 20))


def test_a_predictions_interval_is_that_of_statsmodels():
    data = DATA[DATA.groupby("entity")["y"].transform("any")]
    found = quietly(model(data, exposure="pop").fit, cov_type="sandwich").get_prediction()
    dummies = [pd.get_dummies(data[key], drop_first=key == "time") for key in KEYS]
    columns = np.column_stack([data["x"], *dummies])
    glm = sm.GLM(data["y"], columns, sm.families.Poisson(), exposure=data["pop"]).fit(scale="X2")
    # The effects' share of the error comes from 4,000 seeded draws.
    expected = glm.get_prediction(columns, exposure=data["pop"]).summary_frame()
    assert_allclose(found.summary_frame(), expected, rtol=0.08)
