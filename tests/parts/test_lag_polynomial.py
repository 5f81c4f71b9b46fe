"""A recursion of any order equals the dense system over all cells, with weights that change."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, sparse

from spatialpanel.numerics.panel_operator import PanelOperator
from spatialpanel.numerics.spatial_matrix import SpatialMatrix
from spatialpanel.parts.dynamics import Recursion
from spatialpanel.parts.lag_filter import LagFilter
from tests.panels import random_weights

N, T, RHO = 8, 6, 0.3
MATRICES, WHICH = [random_weights(N, seed, "asymmetric") for seed in (0, 1)], [0, 0, 1, 0, 1, 1]
W = linalg.block_diag(*(MATRICES[k] for k in WHICH))  # on cells numbered t N + i
INPUTS = np.random.default_rng(0).standard_normal((N, T, 2))


def flat(values):
    return values.swapaxes(0, 1).reshape(N * T, -1)


def system_and_regressors(order, has_delta):
    """The recursion, and the dense matrix that each lag's coefficient and then rho multiply."""
    w = PanelOperator([SpatialMatrix(sparse.csr_array(one)) for one in MATRICES], np.array(WHICH))
    shifts = [np.eye(N * T, k=-N * k) for k in range(1, order + 1)]
    terms = [one for shift in shifts for one in [shift, shift @ W][: 1 + has_delta]]
    lags = np.linspace(0.3, -0.2, len(terms))
    return Recursion(LagFilter().on(w), np.array([RHO]), lags, order), [*terms, W]


@pytest.mark.parametrize("has_delta", [False, True])
@pytest.mark.parametrize("order", [1, 3])
def test_the_outcome_and_its_feedbacks_are_the_dense_ones(order, has_delta):
    system, terms = system_and_regressors(order, has_delta)
    inverse = np.linalg.inv(np.eye(N * T) - np.tensordot([*system.lags, RHO], terms, 1))
    assert_allclose(flat(system.solve(INPUTS)), inverse @ flat(INPUTS), atol=1e-12)
    both = zip(terms, system.feedbacks(INPUTS), system.feedbacks(INPUTS, True), strict=True)
    for term, forward, backward in both:
        assert_allclose(flat(forward), term @ inverse @ flat(INPUTS), atol=1e-12)
        assert_allclose(flat(backward), (term @ inverse).T @ flat(INPUTS), atol=1e-12)


def test_a_path_goes_on_from_its_last_periods():
    system = system_and_regressors(3, True)[0]
    y, w = system.solve(INPUTS[:, :, :1]), system.outcome.w
    initial = np.concatenate([y, w.lag(y)], axis=2)[:, 2::-1].reshape(N, -1)
    later = Recursion(system.outcome.on(w.periods(slice(3, None))), system.values, system.lags, 3)
    assert_allclose(later.solve(INPUTS[:, 3:, :1], initial), y[:, 3:], atol=1e-12)
