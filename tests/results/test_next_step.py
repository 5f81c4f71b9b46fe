"""The advice answers the fault that a panel has, and ends."""

import numpy as np
import pandas as pd
import pytest

import spatialpanel as sp
from tests.combinations.calls import reloaded
from tests.panels import PRODUC, QML, build, quietly, random_weights, simulate

W = random_weights(50)


def followed(res):
    steps = []
    while (step := quietly(res.next_step)) is not None:
        res, steps = quietly(res.refit, **step), [*steps, step]
        assert len(steps) <= 5 and step.reason.endswith(".")
    return res, steps


def start(t=20, model=sp.SpatialLag, options=None, **truth):
    data = simulate(W, t, **{"rho": 0.3, "bend": False, **truth})
    return build(model, data, W, **(options or {})).fit(**QML)


@pytest.mark.parametrize(
    ("truth", "expected"),
    [
        ({}, []),
        ({"shock": 1}, [{"effects": "twoway"}]),
        ({"gamma": 0.4}, [{"dynamic": "spacetime"}]),
        ({"gamma": 0.4, "t": 8}, [{"dynamic": "spacetime", "estimator": "robust"}]),
        ({"phi": 0.5}, [{"cov_type": "spatial"}]),
        ({"lam": 0.5, "options": {"effects": "twoway"}}, [{"spatial_error": True}]),
        ({"shock": 1, "gamma": 0.4}, [{"effects": "twoway"}, {"dynamic": "spacetime"}]),
        ({"options": {"effects": "pooled"}}, [{"effects": "fixed"}]),
    ],
)
def test_a_fault_gets_its_own_remedy(truth, expected):
    assert followed(start(**truth))[1] == expected


def test_a_unit_root_in_the_errors_gets_differences():
    assert followed(start(phi=1.0))[1][0] == {"formula": "diff(y) ~ diff(x) + diff(z)"}


def test_a_common_shock_gets_a_factor():
    data, rng = simulate(W, 20, rho=0.3, bend=False), np.random.default_rng(0)
    shocks = np.linalg.solve(
        np.eye(50) - 0.3 * W, np.outer(np.resize([1, -1], 50), rng.standard_normal(20))
    )
    res, steps = followed(
        build(sp.SpatialLag, data.assign(y=data["y"] + shocks.T.ravel()), W).fit()
    )
    assert {"factors": 1} in steps and abs(res.params["rho"] - 0.3) < 3 * res.bse["rho"]


def test_what_was_just_undone_is_not_advised_again():
    undone = start(gamma=0.4, options={"dynamic": True}).refit(dynamic=False)
    for res in (undone, reloaded(undone)):
        assert not any("dynamic" in step for step in followed(res)[1])


def test_only_what_the_class_can_do_is_advised():
    steps = followed(start(model=sp.MESS, rho=0, alpha=-0.3, gamma=0.3, lam=0.3))[1]
    assert steps and not any({"dynamic", "spatial_error"} & set(step) for step in steps)


def test_the_advice_ends_on_the_states_and_says_what_is_left(munnell):
    data, panel = munnell
    res, steps = followed(
        sp.SpatialLag.from_formula(PRODUC, data, **panel, effects="fixed").fit(**QML)
    )
    assert [next(iter(step)) for step in steps[:2]] == ["effects", "formula"]
    with pytest.warns(UserWarning, match="No further model.*common shocks"):
        assert res.next_step() is None
    levels = sp.SpatialLag.from_formula(PRODUC, data, **panel, effects="twoway", factors=2).fit(
        **QML
    )
    assert "factors=3" not in "".join(levels.check_assumptions()["advice"])


def test_missing_time_effects_are_not_taken_for_a_spillover(shared):
    data, w = pd.read_csv(shared / "insurance.csv"), sp.read_weights(shared / "insurance_w.csv")
    formula = "np.log(ppcd) ~ np.log(rgdp) + np.log(bank) + rirs + np.log(agen)"
    res = sp.SpatialLag.from_formula(
        formula, data, w=w, entity="code", time="year", effects="fixed"
    ).fit(cov_type="cluster", estimator="ml")
    for one in (res, res.refit(spatial_error=True)):
        assert one.check_assumptions().loc["time effects", "flagged"]
    assert followed(res)[1] == [{"effects": "twoway"}]


def test_dense_weights_beside_time_effects_are_named(shared):
    data = pd.read_csv(shared / "unemp_it.csv")
    points = data.groupby("prov")[["long", "lat"]].first()
    w = sp.Weights.from_coordinates(points, decay="inverse", normalize="row", lonlat=False)
    model = sp.SpatialLag.from_formula(
        "unrate ~ empgrowth + partrate + agri + cons + serv",
        data, w=w, entity="prov", time="year", effects="twoway", durbin=True,
    )  # fmt: skip
    with pytest.warns(UserWarning, match="weakly identified.*bias_correction=False"):
        res = model.fit()
    assert res.check_assumptions().loc["weakly identified rho", "flagged"]
