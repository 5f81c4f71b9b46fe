"""A decay and heterogeneous=True take what docs/grid.csv says, and refuse the rest by name."""

import numpy as np
import pytest

import spatialpanel as sp
from tests.models.test_grid import EFFECTS, OWN_WEIGHTS, ROWS
from tests.panels import build, quietly, simulate

POINTS = np.random.default_rng(0).random((20, 2))
DECAY = sp.Decay(POINTS)
W = DECAY.weights(3).sparse.toarray()
DATA = simulate(W, 24, rho=0.4, effect=0, bend=False)
DATA = DATA.assign(
    east=POINTS[DATA["id"], 0], north=POINTS[DATA["id"], 1], tool=DATA["z"] + DATA["u"]
)
OPTIONS = dict(zip(OWN_WEIGHTS, [{"w": DECAY}, {"w": W, "heterogeneous": True}]))
CURVED = {"formula": "y ~ x", "varying": "0 + z", "by": "u"}
NEAR = {"cov_type": "conley", "cov_kwds": {"coordinates": ["east", "north"], "cutoff": 0.2}}
# Each column's options, the arguments of its fit, and what it then calls.
TRIES = {
    "robust": ({}, {"estimator": "robust"}),
    "iv": ({}, {"estimator": "iv"}),
    "factors": ({"factors": 1}, {}),
    "spatial and Conley covariances": ({}, NEAR),
    "backtest": ({}, {}, lambda res: res.backtest()),
    "effects of variables": ({}, {}, lambda res: res.marginal_impacts()),
    "event and placebo": ({"formula": "y ~ x + z + event((id < 8) & (t > 12))"}, {}),
    "next_step and compare_weights": ({}, {}, lambda res: res.next_step()),
    "surfaces": (CURVED | {"by": ("east", "north")}, {}),
    "thresholds": (CURVED | {"smoother": sp.Threshold(at=0)}, {}),
    "GMM": ({"dynamic": True}, {"estimator": sp.GMM()}),
    "lags": ({"dynamic": True, "lags": 2}, {}),
    "time effects by default": ({"effects": None}, {}),
    "written lag of y": ({"formula": "y ~ x + z + lag(y, 2)"}, {}),
    "absorb and trends": ({"trends": "id"}, {}),
    "weights": ({"weights": "s"}, {}),
    "wild_test and by_group": ({}, {}, lambda res: res.wild_test("x", 9, 0, "id")),
}


def check(name, is_allowed, options, how, call=str):
    def attempt():
        res = build(sp.SpatialLag, DATA, **OPTIONS[name], **options).fit(**how)
        call(res)
        return res

    if not is_allowed:
        with pytest.raises(ValueError, match=r"Decay|heterogeneous|effects|dynamic"):
            quietly(attempt)
        return
    res = quietly(attempt)
    assert abs(res.params["x"] - 1) < 4 * res.bse["x"] < 0.4


@pytest.mark.parametrize("column", TRIES)
@pytest.mark.parametrize("name", OWN_WEIGHTS)
def test_a_feature_does_what_the_manual_says(name, column):
    assert list(ROWS[name]) == [*EFFECTS, *TRIES]
    check(name, ROWS[name][column] == "yes", *TRIES[column])


@pytest.mark.parametrize("effects", EFFECTS)
@pytest.mark.parametrize("name", OWN_WEIGHTS)
def test_the_effects_and_smoothers_are_those_that_the_manual_says(name, effects):
    cell, options = ROWS[name][effects], {"effects": effects}
    check(name, cell != "no", options, {})
    check(name, cell == "Spline", options | CURVED, {})
    check(name, False, options | CURVED | {"smoother": sp.LocalLinear()}, {})
