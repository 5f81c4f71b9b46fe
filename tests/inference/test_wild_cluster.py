"""The wild cluster bootstrap, against one that fits each draw by least squares."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spatialpanel as sp
from tests.panels import quietly, random_weights, simulate

W = random_weights(30)
DATA = simulate(W, 5, rho=0.3, bend=False).assign(
    g=lambda d: np.sqrt(3 * d["id"]).astype(int), d=lambda d: (d["id"] % 3 == 0) & (d["t"] > 2)
)
HOW = {"cov_type": "cluster", "cov_kwds": {"groups": "g"}}


def fit(model=sp.PanelRegression, formula="y ~ x + z + u", **options):
    return quietly(model.from_formula(formula, DATA, entity="id", time="t", **options).fit, **HOW)


def refitted_pvalue(tested, null, weights, reps=199):
    groups = pd.factorize(DATA["g"])[0]
    roots = DATA[["s"]].to_numpy() ** (0.5 * bool(weights))
    others = [
        DATA[["x", "z", "u"]].drop(columns=tested),
        *(pd.get_dummies(DATA[k]) for k in ("id", "t")),
    ]
    x, rest = roots * DATA[tested].to_numpy(), roots * np.hstack(others).astype(float)
    y = roots[:, 0] * DATA["y"].to_numpy() - x @ null
    rest = np.eye(len(y)) - rest @ np.linalg.pinv(rest)
    x, errors = rest @ x, rest @ y

    def wald(y):
        coefs = np.linalg.lstsq(x, y, rcond=None)[0]
        sums = np.eye(10)[groups].T @ (x * (rest @ y - x @ coefs)[:, None])
        return x.T @ y @ np.linalg.solve(sums.T @ sums, x.T @ y)

    six = np.sqrt([0.5, 1, 1.5])
    draws = np.random.default_rng(0).choice(np.r_[-six, six], (reps, 10))
    return (1 + sum(wald(errors * one[groups]) >= wald(y) for one in draws)) / (reps + 1)


@pytest.mark.parametrize("weights", [None, "s"])
def test_it_equals_refitting_and_its_interval_inverts_it(weights):
    res = fit(weights=weights)
    assert res.wild_test("u", 199, 0).pvalue == refitted_pvalue(["u"], [0], weights)
    assert res.wild_test("x = 1, z = 1", 199, 0).pvalue == refitted_pvalue(
        ["x", "z"], [1, 1], weights
    )
    test = res.wild_test("x = 1", 199, 0)
    assert_allclose(test.statistic, (res.params["x"] - 1) / res.bse["x"])
    for end, side in zip(test.conf_int(0.1), (-1, 1)):
        inside, outside = (
            refitted_pvalue(["x"], [end + side * step], weights) for step in (-1e-5, 1e-5)
        )
        assert outside <= 0.1 < inside


def test_with_many_clusters_it_agrees_with_the_errors_of_rho():
    w = random_weights(300)
    data = simulate(w, 5, rho=0.3, bend=False)
    res = sp.SpatialLag.from_formula("y ~ x + z", data, w=w, entity="id", time="t").fit(
        cov_type="cluster"
    )
    ends = res.wild_test("rho", 1999, 0).conf_int()
    assert_allclose((ends - res.conf_int().loc["rho"]) / res.bse["rho"], 0, atol=0.25)


def test_it_takes_an_events_mean_and_other_groups():
    res = fit(sp.SpatialLag, "y ~ x + z + event(d)", w=W)
    assert_allclose(
        res.wild_test("event(d): direct", 99, 0).effect,
        res.event_study("all").loc["direct", "coef"],
    )
    assert_allclose(
        res.wild_test("x: total", 99, 0).statistic,
        np.divide(*res.impacts().loc[("x", "total"), ["coef", "se"]]),
    )
    spatial = quietly(res.refit, cov_type="spatial")
    assert (
        spatial.wild_test("rho = 0.3", 99, 0, "g").pvalue
        == res.wild_test("rho = 0.3", 99, 0).pvalue
    )
    with pytest.raises(ValueError, match="Pass groups="):
        spatial.wild_test("rho")


def test_the_warning_about_few_clusters_names_it():
    with pytest.warns(UserWarning, match="only 10 clusters.*wild_test"):
        sp.PanelRegression.from_formula("y ~ x", DATA, entity="id", time="t").fit(**HOW)
