"""The spectral radius of directed links, for which the usual eigenvalue solvers fail."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, sparse

import spatialpanel as sp
from spatialpanel.numerics.eigenvalues import spectral_radius
from tests.panels import build, simulate

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
SIZES = pytest.mark.parametrize("size", [60, 250])  # either side of the switch to ARPACK


def divisors(matrix):
    """What spectral normalisation divides by, in two orders of the rows."""
    orders = np.arange(len(matrix)), np.random.default_rng(0).permutation(len(matrix))
    scaled = (sp.Weights(matrix[order][:, order], normalize="spectral") for order in orders)
    return [np.abs(matrix).max() / abs(w.sparse).max() for w in scaled]


def acyclic(size):
    return np.triu(np.random.default_rng(1).random((size, size)) < 5 / size, 1) * 1.0


@SIZES
def test_links_that_never_loop_back_are_divided_by_a_norm(size):
    links = acyclic(size)
    assert_allclose(divisors(links), min(links.sum(axis=0).max(), links.sum(axis=1).max()))


@SIZES
def test_one_loop_among_them_sets_the_radius(size):
    links = linalg.block_diag(acyclic(size), [[0, 0.02], [0.005, 0]])
    links[:size, -1] = 1
    assert_allclose(divisors(links), 0.01)  # the root of the loop's product


@SIZES
@pytest.mark.parametrize("sign", [1, -1])
def test_a_ring_has_the_geometric_mean_of_its_weights(size, sign):
    weights = np.random.default_rng(2).uniform(0.8, 1.25, size)
    ring = sign * np.roll(np.diag(weights), 1, axis=1)
    assert_allclose(divisors(ring), np.exp(np.log(weights).mean()), rtol=1e-8)


@SIZES
def test_a_path_that_is_far_from_symmetric_has_its_exact_radius(size):
    path = np.eye(size, k=1) + 0.04 * np.eye(size, k=-1)
    # The largest eigenvalue of a tridiagonal Toeplitz matrix.
    assert_allclose(divisors(path), 2 * np.sqrt(0.04) * np.cos(np.pi / (size + 1)), rtol=1e-8)


def test_rows_that_sum_to_one_have_a_smaller_radius_if_they_lead_to_an_island():
    leaking = np.array([[0, 0.25, 0.75], [1, 0, 0], [0, 0, 0]])
    assert_allclose(divisors(leaking), 0.5)  # the root of the loop's product
    assert spectral_radius(sparse.csr_array(leaking)) == 1


@SIZES
def test_without_loops_rho_may_pass_one_over_the_norm(size):
    links = acyclic(size)
    data = simulate(links, 5, rho=0.3)
    res = build(sp.SpatialLag, data, sp.Weights(links, normalize=None), formula="y ~ x").fit()
    # The Jacobian is 1, so the likelihood's maximum is least squares on the demeaned data.
    y, x = (data.pivot(index="id", columns="t", values=name).to_numpy() for name in "yx")
    y, x = y - y.mean(axis=1, keepdims=True), x - x.mean(axis=1, keepdims=True)
    slope, rho = np.linalg.lstsq(np.c_[x.ravel(), (links @ y).ravel()], y.ravel(), rcond=None)[0]
    assert_allclose(res.params[["x", "rho"]], [slope, rho], rtol=1e-5)
    total = slope * np.linalg.inv(np.eye(size) - rho * links).sum() / size
    assert res.impacts()["coef"].iloc[-1] == pytest.approx(total, rel=1e-4)
