"""The errors' operators under row weights and further absorbed terms, against full matrices."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import spatialpanel as sp
from spatialpanel.parts.absorbed import TWO_WAYS, Groups
from spatialpanel.regression.error_solvers import errors_on, fixed_effects
from spatialpanel.regression.projection import FixedEffects
from tests.panels import build, quietly, random_weights, simulate

N, T = 12, 5
W = random_weights(N)
RNG = np.random.default_rng(0)
WEIGHTS, VALUES = RNG.uniform(0.2, 5, (N, T)), RNG.standard_normal((N, T, 3))
REGIONS = Groups("region by period", np.add.outer(np.arange(N) % 3 * T, np.arange(T)), 3 * T)


def dense_covariance(spatial, serial, effect, filtered):
    """Of v(t) = spatial W v(t) + serial v(t - 1) + e(t), where e has the variances 1 / WEIGHTS."""
    spread = np.linalg.inv(np.eye(N) - spatial * W)
    start = linalg.solve_discrete_lyapunov(serial * spread, np.diag(1 / WEIGHTS[:, 0]))
    roots = [np.linalg.cholesky(start), *(np.diag(WEIGHTS[:, t] ** -0.5) for t in range(1, T))]
    root = np.zeros((N, T, N, T))
    for t, s in zip(*np.tril_indices(T)):
        root[:, t, :, s] = np.linalg.matrix_power(serial * spread, t - s) @ spread @ roots[s]
    root, lasting = root.reshape(N * T, -1), spread @ spread.T if filtered else np.eye(N)
    return root @ root.T + effect * np.kron(lasting, np.ones((T, T)))


@pytest.mark.parametrize(
    ("options", "theta", "further"),
    [
        ({"effects": "twoway"}, [0.4], ()),
        ({"effects": "fixed"}, [-0.3], (REGIONS,)),
        ({"effects": "fixed", "serial": True, "spatial": False}, [0.5], ()),
        ({"effects": "twoway", "serial": True}, [0.3, 0.4], (REGIONS,)),
        ({"effects": "random"}, [0.4, 0.7], ()),
        ({"effects": "random-spatial"}, [0.4, 0.7], ()),
    ],
)
def test_precision_determinant_and_root_are_those_of_the_dense_covariance(options, theta, further):
    design = quietly(build, sp.SpatialError, simulate(W, T), W, **options)._design
    sample, structure = (
        replace(design.sample, weights=WEIGHTS, absorbed=further),
        design.layout.structure,
    )
    fixed, theta = fixed_effects(sample, structure), np.array(theta)
    errors = errors_on(sample, structure, fixed)
    effect = theta[-1] * structure.effects.is_random
    cov = dense_covariance(*errors.space.filter_params(theta), effect, structure.effects.filtered)
    # The likelihood of the contrasts that the effects leave.
    contrasts = linalg.null_space(fixed.columns.toarray().T) if fixed.count else np.eye(N * T)
    inner, values = contrasts.T @ cov @ contrasts, VALUES.reshape(N * T, -1)
    image = contrasts @ np.linalg.solve(inner, contrasts.T @ values)
    gram, logdet = errors.moments(VALUES)(theta, False)
    at = errors.at(theta)
    assert_allclose(at.precision(VALUES).reshape(image.shape), image, atol=1e-9)
    assert_allclose(gram, values.T @ image, atol=1e-9)
    assert_allclose(logdet, -np.linalg.slogdet(inner)[1] / 2, atol=1e-9)
    assert_allclose(at.colour(at.linear_part(VALUES)).reshape(image.shape), cov @ values, atol=1e-9)


def test_the_groups_effects_are_the_least_that_fit():
    fixed = FixedEffects(np.ones((N, T), bool), (*TWO_WAYS, REGIONS))
    assert fixed.count == N + 3 * T - 3  # each region's dummies add up to its entities'
    coefs = fixed.group_effects(VALUES)[:, 0].reshape(3, T)
    assert_allclose([*coefs.sum(axis=0), *coefs.sum(axis=1)], 0, atol=1e-5)
    entity, time = fixed.estimates(VALUES[:, :, 0])
    fitted = entity[:, None] + time + coefs[np.arange(N) % 3]
    assert_allclose(fitted, (VALUES - fixed.remove(VALUES))[:, :, 0], atol=1e-7)
