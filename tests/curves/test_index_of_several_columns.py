"""The estimators take a curve whose index has several columns, given a basis for it."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.testing import assert_allclose
from scipy import sparse

import spatialpanel as sp
from spatialpanel.curves.spline_curves import SplineCurves, SplineReader
from spatialpanel.estimators.curves import RoughCurves
from spatialpanel.estimators.qml.estimator import QuasiLikelihood
from spatialpanel.inference.covariance import NormalCovariance
from tests.panels import build, random_weights, simulate


@dataclass(frozen=True)
class Bilinear:
    df: int = 4

    def __call__(self, at):
        u, s = at.T
        return sparse.csr_array(np.column_stack([np.ones(len(at)), u, s, u * s]))


W = random_weights(20)
DATA = simulate(W, 8, rho=0.4)


def with_two_columns():
    design = build(sp.SpatialLag, DATA, W, "y ~ x", varying="0 + z", by="u")._design
    by = np.stack([DATA.pivot(index="id", columns="t", values=name) for name in "us"], axis=2)
    sample = replace(design.sample, by=by, by_columns=((0, 1),))
    return QuasiLikelihood(sample, design.layout.structure, True)


def test_a_bilinear_surface_is_the_regression_on_its_interactions():
    base = with_two_columns()
    estimator = base.with_curves(SplineCurves(base.sample, base.fixed, [Bilinear()]))
    estimate = estimator.solve()
    table = SplineReader(estimator, estimate).table(NormalCovariance(estimator.equations(estimate)))
    # The same model, with the surface's four terms written out as regressors.
    terms = ["z", "I(z * u)", "I(z * s)", "I(z * u * s)"]
    plain = build(sp.SpatialLag, DATA, W, "y ~ x + " + " + ".join(terms)).fit(cov_type="nonrobust")
    assert_allclose(estimate.outcome, plain.params["rho"], rtol=1e-8)
    assert_allclose(table.coefs, plain.params[terms], rtol=1e-7)
    assert_allclose(table.own_cov, plain.cov_params().loc[terms, terms], rtol=1e-6)


def test_starting_values_have_a_cubic_in_each_column():
    base = with_two_columns()
    assert RoughCurves(base.sample, base.fixed).df == 1 + 3 + 3
    assert base.sample.keeping_curves(np.array([False])).same_index == []
