"""The paths for large matrices against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, sparse

from spatialpanel import Weights
from spatialpanel.numerics.chebyshev import Interpolant
from spatialpanel.numerics.panel_operator import PanelOperator
from spatialpanel.numerics.spatial_matrix import SpatialMatrix
from tests.panels import random_weights

N = 260
POINTS = np.random.default_rng(0).random((N, 2))
MATRICES = {
    **{kind: random_weights(N, kind=kind) for kind in ("symmetric", "asymmetric", "raw")},
    "inverse distance": 1
    / (np.linalg.norm(POINTS[:, None] - POINTS, axis=2) + np.diag(np.full(N, np.inf))),
    "cycles of four": np.kron(np.eye(N // 4), np.roll(np.eye(4), 1, axis=1)),
}


@pytest.mark.parametrize("kind", MATRICES)
@pytest.mark.parametrize("share", [-0.8, 0.0, 0.3, 0.66, 0.99])
def test_the_interpolated_log_determinant_and_its_derivatives_are_exact(kind, share):
    w = MATRICES[kind]
    matrix = SpatialMatrix(sparse.csr_array(w))
    rho = share / matrix.spectrum.radius
    g = w @ np.linalg.inv(np.eye(N) - rho * w)
    value, slope, bend = matrix.logdet(rho)
    assert value == pytest.approx(np.linalg.slogdet(np.eye(N) - rho * w)[1], abs=1e-6)
    assert slope == pytest.approx(-np.trace(g), rel=1e-6, abs=1e-5 * matrix.spectrum.radius)
    assert bend == pytest.approx(-np.trace(g @ g), rel=1e-4, abs=1e-4 * matrix.spectrum.radius**2)
    assert matrix.total_spillover(rho) == pytest.approx(g.sum(), rel=1e-6)


@pytest.mark.parametrize("kind", MATRICES)
def test_the_exponential_and_its_trace_match_scipy(kind):
    w = MATRICES[kind]
    matrix = SpatialMatrix(sparse.csr_array(w))
    alpha, values = 1.5 / matrix.spectrum.radius, np.random.default_rng(1).standard_normal((N, 2))
    exact = linalg.expm(alpha * w)
    assert_allclose(
        PanelOperator([matrix], np.zeros(2, int)).exponential(alpha, values),
        exact @ values,
        atol=1e-11,
    )
    terms = np.cumprod([1, *(alpha / np.arange(1, 21))])
    # For the cycles, 32 probes of the ninth power have the deviation (1.5^9 / 9!) sqrt(N / 32),
    # which is 1e-6 of the trace.
    assert matrix.power_traces(20) @ terms == pytest.approx(np.trace(exact), rel=3e-6)


@pytest.mark.parametrize("banded", [True, False])
@pytest.mark.parametrize("seed", range(3))
def test_a_shuffled_map_with_islands_has_the_dense_log_determinant(seed, banded, set_limits):
    if not banded:
        set_limits(band_width=0)
    parts = [Weights.lattice(*shape).sparse.toarray() for shape in [(8, 40), (3, 3)]]
    w = linalg.block_diag(*parts, np.zeros((4, 4)))
    order = np.random.default_rng(seed).permutation(len(w))
    matrix = SpatialMatrix(sparse.csr_array(w[order][:, order]))
    assert (matrix._band is not None) == banded
    for rho in (-0.9, 0.4, 0.9999):
        exact = np.linalg.slogdet(np.eye(len(w)) - rho * w)[1]
        assert matrix.logdet(rho)[0] == pytest.approx(exact, abs=1e-6)
    assert not banded or matrix._band.logdet(np.array([-1.01])) is None


def test_only_matrices_that_are_similar_to_a_symmetric_one_have_a_symmetriser():
    islands = linalg.block_diag(MATRICES["symmetric"], np.zeros((2, 2)), random_weights(9))
    similar = SpatialMatrix(sparse.csr_array(islands)).symmetrised()
    assert_allclose(similar, similar.T, atol=1e-13)
    for kind in ("asymmetric", "raw"):
        assert SpatialMatrix(sparse.csr_array(MATRICES[kind])).symmetriser is None


@pytest.mark.parametrize("x", [-0.95, -0.1, 0.5, 0.999])
def test_an_integrated_interpolant_is_the_integral_from_zero(x):
    found = Interpolant(lambda r: 1 / (1 - 0.9 * r), -1.0, 1.0, integrate=True)(x)
    assert_allclose(
        found, [-np.log(1 - 0.9 * x) / 0.9, 1 / (1 - 0.9 * x), 0.9 / (1 - 0.9 * x) ** 2], rtol=1e-4
    )
