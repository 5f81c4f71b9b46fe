import numpy as np
import pytest
from numpy.testing import assert_allclose

from spatialpanel.curves.bases.bandwidth import left_out_errors
from spatialpanel.curves.bases.kernel_sums import KernelSums, kernel_weight
from spatialpanel.curves.bases.local_fits import KernelSmoother, Points
from tests.dense import local_weights, smoother_matrix
from tests.panels import random_weights, simulate

KERNELS = ["epanechnikov", "gaussian"]
W = random_weights(40)
DATA = simulate(W, 10, rho=0.3)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("width", [0.05, 1.0, 300.0])
def test_fast_kernel_sums_and_their_transpose_equal_the_direct_ones(kernel, width):
    rng = np.random.default_rng(0)
    sources, targets = np.sort(rng.lognormal(size=1500)) / width, rng.lognormal(size=900) / width
    z = sources - targets[:, None]
    direct = np.array([kernel_weight(kernel, z) * z**a for a in range(3)])
    sums = KernelSums(sources, targets, kernel, 2)
    values, back = rng.standard_normal((1500, 2)), rng.standard_normal((3, 900, 2))
    assert_allclose(sums(values), direct @ values, atol=1e-7)
    assert_allclose(sums.transposed(back), np.einsum("ats,atk->sk", direct, back), atol=1e-7)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("ties", [False, True])
def test_the_smoother_equals_the_dense_matrix(kernel, ties):
    rng = np.random.default_rng(1)
    u, x = (
        2000 + rng.uniform(0, 10, 700).round(1 if ties else 12),
        np.c_[np.ones(700), 50 + rng.random(700)],
    )
    dense = smoother_matrix(x - [0, 50], u, 2.0, kernel)
    smoother, values = (
        KernelSmoother(Points(u, x), 2.0, kernel, False),
        rng.standard_normal((700, 2)),
    )
    assert_allclose(smoother(values), dense @ values, atol=1e-8)
    assert_allclose(smoother.transposed(values), dense.T @ values, atol=1e-8)
    assert smoother.trace() == pytest.approx(np.trace(dense))


@pytest.mark.parametrize("kernel", KERNELS)
def test_left_out_errors_equal_refits_without_each_entity(kernel):
    rng = np.random.default_rng(2)
    u, y, entity = rng.random(200), rng.standard_normal(200), np.arange(200) % 20
    x = np.c_[np.ones(200), rng.standard_normal(200)]
    expected = [
        y[k]
        - x[k] @ local_weights(x[entity != i], u[entity != i], u[k], 0.3, kernel) @ y[entity != i]
        for k, i in enumerate(entity)
    ]
    assert_allclose(left_out_errors(Points(u, x), y, entity, 0.3, kernel), expected, atol=1e-7)
