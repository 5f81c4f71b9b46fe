"""The models with another response take what docs/grid.csv says, and refuse the rest by name."""

import numpy as np
import pytest
from scipy import special

import spatialpanel as sp
from tests.models.test_grid import DOCUMENTED, EFFECTS, OWN_WEIGHTS, ROWS
from tests.panels import build, quietly, random_weights

N, T, SLOPE = 40, 12, 0.8
W, RNG = random_weights(N), np.random.default_rng(3)
X, Z, U = RNG.standard_normal((3, N, T))
SPREAD = np.linalg.inv(np.eye(N) - 0.3 * W)
INDEX = SPREAD @ (SLOPE * X + 0.2 * Z)
MODELS = {
    "SpatialGLM, poisson": (sp.SpatialGLM, {}, RNG.poisson(np.exp(1 + INDEX))),
    "SpatialGLM, logit": (
        sp.SpatialGLM,
        {"family": "logit"},
        RNG.binomial(5, special.expit(INDEX)) / 5,
    ),
    "SpatialQuantReg": (sp.SpatialQuantReg, {}, INDEX + SPREAD @ RNG.normal(0, 0.5, (N, T))),
}
CURVED = {"formula": "y ~ x", "varying": "0 + z", "by": "u"}
NEAR = {"coordinates": ["east", "north"], "cutoff": 1.5}


def fit(name, how=None, **options):
    model, own, y = MODELS[name]
    entity, time = np.indices((N, T))
    columns = {"y": y, "x": X, "z": Z, "u": U, "id": entity, "t": time, "s": 1 + entity % 3}
    columns |= {"east": entity % 5, "north": entity // 5, "tool": Z + U / 2}
    data = {key: values.ravel() for key, values in columns.items()}
    res = quietly(lambda: build(model, data, W, **own, **options).fit(**how or {}))
    assert abs(res.params["x"] - SLOPE) < 4 * res.bse["x"] < 1
    return res


def effects_of_variables(name):
    res = fit(name)
    assert np.allclose(res.marginal_impacts().loc["x"], res.impacts().loc["x"], rtol=1e-4)
    assert not res.counterfactual(by="all", total=True)["coef"].any()
    if name.startswith("SpatialGLM"):
        assert res.counterfactual(by="all", scale="ratio")["coef"].item() == 1


def event_and_placebo(name):
    res = fit(name, formula="y ~ x + z + event((id % 3 > 0) & (t > 7 + id % 3))")
    effect = res.event_study("all").loc["direct"]
    assert abs(effect["coef"]) < 4 * effect["se"]
    assert quietly(res.placebo, "x", 2, 0).pvalue == pytest.approx(1 / 3)


def by_default(name):
    assert fit(name, effects=None).model.effects == "twoway"


def wild_and_groups(name):
    res = fit(name, {"cov_type": "cluster"})
    assert res.wild_test("x", 99, 0).pvalue == 0.01
    assert quietly(res.by_group, np.arange(N * T) < N * T / 2).test_difference("x").pvalue > 0.001


# What each column tries, and the word that its refusal has.
TRIES = {
    "robust": (lambda name: fit(name, {"estimator": "robust"}), "robust"),
    "iv": (
        lambda name: fit(name, endogenous="z", instruments="tool"),
        "endogenous|instruments",
    ),
    "factors": (lambda name: fit(name, factors=1), "factors"),
    "spatial and Conley covariances": (
        lambda name: (fit(name), fit(name, {"cov_type": "conley", "cov_kwds": NEAR})),
        "",
    ),
    "backtest": (lambda name: fit(name).backtest(), "dynamic"),
    "effects of variables": (effects_of_variables, ""),
    "event and placebo": (event_and_placebo, "event"),
    "next_step and compare_weights": (lambda name: fit(name).next_step(), "next_step"),
    "surfaces": (lambda name: fit(name, **CURVED | {"by": ("east", "north")}), ""),
    "thresholds": (lambda name: fit(name, **CURVED, smoother=sp.Threshold(at=0)), "Threshold"),
    "GMM": (lambda name: fit(name, {"estimator": sp.GMM()}), "GMM"),
    "lags": (lambda name: fit(name, dynamic=True, lags=2), "dynamic|lags"),
    "time effects by default": (by_default, ""),
    "written lag of y": (lambda name: fit(name, formula="y ~ x + z + lag(y, 2)"), ""),
    "absorb and trends": (lambda name: fit(name, absorb="north:t", trends="east"), ""),
    "weights": (lambda name: fit(name, weights="s"), ""),
    "wild_test and by_group": (wild_and_groups, ""),
}


def test_every_row_and_column_is_walked():
    assert set(ROWS) == {*DOCUMENTED, *MODELS, *OWN_WEIGHTS}
    assert list(ROWS["MESS"]) == [*EFFECTS, *TRIES]


@pytest.mark.parametrize("column", TRIES)
@pytest.mark.parametrize("name", MODELS)
def test_a_feature_does_what_the_manual_says(name, column):
    attempt, cause = TRIES[column]
    if ROWS[name][column] == "yes":
        attempt(name)
    else:
        with pytest.raises((ValueError, TypeError), match=cause or column):
            attempt(name)


@pytest.mark.parametrize("effects", EFFECTS)
@pytest.mark.parametrize("name", MODELS)
def test_the_effects_and_smoothers_are_those_that_the_manual_says(name, effects):
    if ROWS[name][effects] == "no":
        with pytest.raises(ValueError, match=effects):
            fit(name, effects=effects)
        return
    # The true coefficient of z is flat.
    curve = fit(name, effects=effects, **CURVED).curves([-1, 0, 1])
    assert (np.abs(curve["coef"] - 0.2) < 4 * curve["se"]).all()
    for smoother in (sp.Spline(), sp.LocalLinear()):
        with pytest.raises(ValueError, match=type(smoother).__name__):
            fit(name, effects=effects, **CURVED, smoother=smoother)
