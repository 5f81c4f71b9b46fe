"""What must not change when the same data are presented in another way."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import spatialpanel as sp
from tests.panels import CURVED, QML, build, random_weights, simulate

N = 24
SPECS = {
    "lag": (sp.SpatialLag, {"formula": "y ~ x + z", "durbin": True}),
    "random spline": (sp.SpatialLag, {**CURVED, "effects": "random"}),
    "kernel": (sp.SpatialLag, {**CURVED, "smoother": sp.LocalLinear()}),
    "mess": (sp.MESS, {**CURVED, "effects": "twoway"}),
    "space-time": (sp.SpatialError, {**CURVED, "serial": True}),
    "dynamic": (sp.SpatialLag, {**CURVED, "dynamic": True}),
}
W = random_weights(N)
DATA = simulate(W, 10, rho=0.3)


@pytest.fixture(params=SPECS, scope="module")
def spec(request):
    model, options = SPECS[request.param]

    def fit(data, w=W):
        return build(model, data, w, **options).fit()

    return fit, fit(DATA)


def same(one, other, scale=1.0):
    assert_allclose(one.params * scale, other.params, rtol=1e-6, atol=1e-7)
    assert_allclose(one.bse * scale, other.bse, rtol=1e-5)
    assert one.llf == pytest.approx(other.llf)
    if one.smoother is not None:
        grid = [-0.5, 0.5]
        assert_allclose(one.curves(grid), other.curves(grid), rtol=1e-4, atol=1e-8)


def test_shuffling_rows_changes_only_the_order_of_the_residuals(spec):
    fit, base = spec
    shuffled = DATA.sample(frac=1, random_state=0)
    res = fit(shuffled)
    same(res, base)
    assert list(res.resid.index) == [row for row in shuffled.index if row in base.resid.index]
    assert_allclose(res.resid.sort_index(), base.resid, atol=1e-8)
    assert_allclose(res.fittedvalues + res.resid, shuffled.loc[res.resid.index, "y"])


def test_relabelling_entities_changes_only_the_labels(spec):
    fit, base = spec
    rng = np.random.default_rng(0)
    labels, order = np.array([f"r{k}" for k in rng.permutation(N)]), rng.permutation(N)
    res = fit(
        DATA.assign(id=labels[DATA["id"]]), pd.DataFrame(W, labels, labels).iloc[order, order[::-1]]
    )
    same(res, base)
    assert_allclose(res.entity_effects[labels], base.entity_effects, atol=1e-7)


@pytest.mark.parametrize("factor", [1e-6, 1e8])
def test_rescaling_a_regressor_rescales_only_its_coefficients(spec, factor):
    fit, base = spec
    res = fit(DATA.assign(x=DATA["x"] * factor))
    same(res, base, np.where(res.params.index.isin(["x", "W.x"]), factor, 1))


def test_a_huge_mean_in_a_regressor_costs_no_accuracy():
    base, moved = (
        build(sp.SpatialLag, DATA.assign(x=DATA["x"] + shift), W, effects="random").fit()
        for shift in (0, 1e5)
    )
    assert_allclose(moved.params[1:], base.params[1:], rtol=1e-6)
    assert_allclose(moved.bse[1:], base.bse[1:], rtol=1e-4)


@pytest.mark.parametrize("model", [sp.SpatialLag, sp.MESS, sp.SpatialError])
def test_rescaling_the_weights_rescales_the_spatial_parameter(model):
    base, res = (build(model, DATA, W * factor).fit() for factor in (1, 250))
    same(res, base, np.array([1, 1, 250, 1]))


def test_shifting_and_stretching_by_moves_the_curves_with_it():
    for smoother in (sp.Spline(), sp.LocalLinear()):
        base, res = (
            build(
                sp.SpatialLag, DATA.assign(u=a + b * DATA["u"]), W, **CURVED, smoother=smoother
            ).fit()
            for a, b in ((0, 1), (1e6, 1e3))
        )
        assert_allclose(res.curves([1e6 + 500]), base.curves([0.5]), rtol=1e-5)


def test_the_users_data_and_weights_are_never_changed(spec):
    data, w = DATA.copy(), W.copy()
    res = spec[0](data, w)
    res.predict(data)
    assert_frame_equal(data, DATA)
    assert np.array_equal(w, W)


def test_arrays_give_the_formulas_fit_with_labelled_results():
    base = build(sp.SpatialLag, DATA, W, **CURVED, effects="random").fit()
    values = {name: DATA[name].to_numpy() for name in DATA}
    res = sp.SpatialLag(
        values["y"],
        values["x"],
        w=W,
        entity=values["id"],
        time=values["t"],
        effects="random",
        exog_varying=np.c_[np.ones(len(DATA)), values["z"]],
        by=values["u"],
    ).fit()
    same(res, base)
    assert list(res.params.index) == ["x1", "rho", "sigma2_entity", "sigma2"]
    assert list(res.curves([0]).index.unique("term")) == ["Intercept", "z1"]


def test_entity_and_time_default_to_the_index_and_pandas_arguments_align():
    indexed = DATA.set_index(["id", "t"])
    base = build(sp.SpatialLag, DATA, W).fit(**QML)
    same(sp.SpatialLag.from_formula("y ~ x + z", indexed, w=W, effects="fixed").fit(**QML), base)
    same(
        sp.SpatialLag.from_formula(
            "y ~ x + z", indexed.swaplevel(), w=W, entity="id", effects="fixed"
        ).fit(**QML),
        base,
    )
    same(
        sp.SpatialLag(indexed["y"], indexed[["x", "z"]].iloc[::-1], w=W, effects="fixed").fit(
            **QML
        ),
        base,
    )


def test_the_chosen_smoother_refits_the_same_model(spec):
    base = spec[1]
    model, options = next(
        v for v in SPECS.values() if build(v[0], DATA, W, **v[1]).fit().llf == base.llf
    )
    same(build(model, DATA, W, **{**options, "smoother": base.smoother}).fit(), base)
