"""The converged optimum of hetsar's likelihood, with the errors of its formulas there."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import spatialpanel as sp

AS_HETSAR = {"cov_type": "robust", "bias_correction": False}


def fit(formula, data, w, **keys):
    model = sp.SpatialLag.from_formula(
        formula, data, w=w, **keys, effects="pooled", heterogeneous=True
    )
    return model.fit(**AS_HETSAR)


def own(res, entity, column):
    return res.entity_params().xs(entity, level="entity")[column]


def test_cigarette_demand(shared):
    data, w = pd.read_csv(shared / "cigar.csv"), sp.read_weights(shared / "cigar_w.csv")
    data = data.assign(price=data["price"] / data["cpi"], ndi=data["ndi"] / data["cpi"])
    formula = (
        "I(100 * diff(np.log(sales))) ~ I(100 * diff(np.log(price))) + I(100 * diff(np.log(ndi)))"
    )
    res = fit(formula, data, sp.Weights(w, normalize="row"), entity="state", time="year")
    assert_allclose(res.params, [-0.891664, -0.318572, 0.298757, 0.237881, 11.909902], atol=1e-6)
    assert_allclose(res.bse, [0.166645, 0.026870, 0.037987, 0.056926, 1.689928], atol=1e-6)
    assert -res.llf / 29 == pytest.approx(115.233295, abs=1e-6)
    states = {
        1: (
            [-0.203495, -0.144309, 0.357911, 0.504999, 6.559639],
            [0.526866, 0.108279, 0.129978, 0.267262, 2.234232],
        ),
        3: (
            [-1.426412, -0.317127, 0.473334, 0.343557, 13.865524],
            [1.151652, 0.096149, 0.240823, 0.215082, 5.404344],
        ),
        4: (
            [0.996965, 0.027881, -0.085070, 0.501257, 5.828676],
            [0.510236, 0.129429, 0.144008, 0.158676, 1.507014],
        ),
    }
    for state, (coefs, errors) in states.items():
        assert_allclose(own(res, state, "coef"), coefs, atol=1e-6)
        # hetsar leaves the scores of the states on an edge uncentred.
        assert_allclose(own(res, state, "se"), errors, rtol=0.006)
    table = res.entity_params()
    assert table.index[table["se"].isna()].tolist() == [("rho", 30), ("rho", 37)]
    assert table.loc["rho", "coef"][[30, 37]].tolist() == pytest.approx([-0.995, 0.995])


def test_hetsars_own_example():
    data, w = pytest.importorskip("hetsar.datasets.utils").get_sample_data()
    res = fit("y ~ x", data, w, entity="id", time="time")
    assert_allclose(res.params, [0.987921, 1.311650, 0.506508, 1.904927], atol=1e-6)
    assert_allclose(res.bse, [0.256429, 0.069626, 0.036918, 0.147450], atol=1e-6)
    assert_allclose(own(res, 1, "coef"), [0.661167, 0.894135, 0.476702, 1.535499], atol=1e-6)
    assert_allclose(own(res, 1, "se"), [0.175295, 0.098072, 0.046873, 0.199451], rtol=1e-3)
    assert_allclose(own(res, 2, "coef"), [1.130402, 1.440784, 0.537547, 1.694539], atol=1e-6)
    assert_allclose(own(res, 2, "se"), [0.191765, 0.091104, 0.058366, 0.256322], rtol=1e-3)
    assert np.isnan(own(res, 23, "se")["rho"])
