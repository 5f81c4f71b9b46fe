import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from spatialpanel.numerics.laplacian import smoothest


@pytest.mark.parametrize(("side", "count"), [(22, 37), (26, 29)])
def test_no_copy_of_a_repeated_eigenvalue_is_skipped(side, count):
    ring = np.roll(np.eye(side), 1, 0) + np.roll(np.eye(side), -1, 0)
    torus = sparse.csr_array(sparse.kronsum(ring, ring))
    # A torus has the eigenvalues 1 - (cos a + cos b) / 2, for all pairs of its angles.
    cosines = np.cos(2 * np.pi * np.arange(side) / side)
    exact = np.sort(1 - (cosines[:, None] + cosines).ravel() / 2)[:count]
    assert_allclose(smoothest(torus, count)[0], exact, atol=1e-7)
