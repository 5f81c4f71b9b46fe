"""Unbalanced panels and weights that change. tests/dense.py checks their estimates."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import spatialpanel as sp
from tests.panels import CURVED, QML, build, quietly, random_weights, simulate

N, T = 20, 7
W = random_weights(N)
DATA = simulate(W, T, rho=0.4)
GAPS = [3, 25, 26, 90]


@pytest.mark.parametrize("model", [sp.SpatialLag, sp.SpatialError])
@pytest.mark.parametrize("missing", ["unobserved", "absent"])
@pytest.mark.parametrize("column", ["y", "x", "u"])
def test_a_nan_is_the_same_as_a_missing_row(model, missing, column):
    holed = DATA.assign(**{column: DATA[column].mask(DATA.index.isin(GAPS))})
    options = {**CURVED, "formula": "y ~ I(x - x.mean())", "missing": missing}
    with pytest.warns(UserWarning, match=f"4 of 140 cells.*treated as {missing}") as caught:
        res = build(model, holed, W, **options).fit()
    dropped = quietly(build, model, DATA.drop(GAPS), W, **options).fit()
    assert len(caught) == 1
    assert_allclose(res.params, dropped.params)
    assert res.resid.index.equals(dropped.resid.index) and res.nobs == 136
    assert f"4, treated as {missing}" in str(res.summary())


@pytest.mark.parametrize("model", [sp.SpatialLag, sp.SpatialError])
@pytest.mark.parametrize("missing", ["unobserved", "absent"])
def test_inference_keeps_working_with_gaps(model, missing):
    built = quietly(
        build, model, DATA.drop(GAPS), W, durbin=True, effects="twoway", missing=missing
    )
    res = built.fit(**QML)
    others = [built.fit(cov_type="cluster", estimator="ml")]
    others += [res.bootstrap(60, method, rng=0) for method in ("residual", "wild", "entity")]
    for other in others:
        assert np.abs(np.log(other.impacts()["se"] / res.impacts()["se"])).max() < 0.5
    by_period = built.fit(cov_type="driscoll-kraay", estimator="ml")
    assert (by_period.impacts()["se"] > 0).all()
    assert "Assumptions in doubt: few periods" in str(by_period.summary())


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (sp.SpatialLag, {"missing": "raise"}, r"4 of 140 cells.*\(3, 0\)"),
        (sp.MESS, {}, r"MESS cannot take missing='unobserved'.*\(3, 0\).*missing='absent'"),
    ],
)
def test_a_model_that_cannot_take_gaps_lists_them_and_the_ways_out(model, options, message):
    with pytest.raises(ValueError, match=message):
        build(model, DATA.drop(GAPS), W, **options)


def test_a_static_quantile_model_takes_absent_entities():
    res = quietly(
        quietly(build, sp.SpatialQuantile, DATA.drop(GAPS), W, dynamic=False, missing="absent").fit
    )
    random = quietly(
        build, sp.SpatialLag, DATA.drop(GAPS), W, effects="random", missing="absent"
    ).fit()
    assert res.llf == pytest.approx(random.llf)
    assert np.isfinite(res.bse).all()


def test_a_varying_durbin_term_drops_the_equations_that_need_an_unobserved_neighbour():
    with pytest.warns(UserWarning) as caught:
        res = build(sp.SpatialLag, DATA.drop([3]), W, **CURVED, durbin=True).fit()
    lost = int((W[:, 3] > 0).sum())
    assert f"{lost} more rows are left out of the estimation" in str(caught[-1].message)
    assert res.nobs == len(res.resid) == N * T - 1 - lost
    assert np.isfinite(res.bootstrap(10, rng=0).bse).all()


def test_a_period_with_no_complete_row_is_left_out_and_reported():
    with pytest.warns(UserWarning, match="periods 0 had no complete row"):
        res = build(sp.SpatialLag, DATA.assign(x=DATA["x"].where(DATA["t"] > 0)), W).fit()
    assert_allclose(res.params, build(sp.SpatialLag, DATA[DATA["t"] > 0], W).fit().params)


def test_the_same_weights_in_each_period_are_constant_weights():
    res = build(sp.SpatialLag, DATA, {str(t): W.copy() for t in range(T + 2)}).fit()
    assert_allclose(res.bse, build(sp.SpatialLag, DATA, W).fit().bse)


def test_weights_that_leave_out_an_entity_without_a_row_make_it_absent():
    full = sp.Weights(W, range(N))
    w = {t: full.subset(range(1, N)) if t < 2 else full for t in range(T)}
    data = DATA[(DATA["id"] > 0) | (DATA["t"] >= 2)]
    with pytest.warns(UserWarning, match="treated as absent"):
        res = build(sp.SpatialLag, data, w).fit()
    assert_allclose(
        res.params, quietly(build, sp.SpatialLag, data, W, missing="absent").fit().params
    )
    with pytest.raises(ValueError, match="In period 0: 1 entity is missing"):
        build(sp.SpatialLag, DATA, w)


def test_a_period_without_weights_is_named():
    with pytest.raises(ValueError, match="does not for 6"):
        build(sp.SpatialLag, DATA, dict.fromkeys(range(T - 1), W))
