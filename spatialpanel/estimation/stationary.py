"""The stationary distribution of space-time errors v(t) = lambda W v(t) + phi v(t-1) + e(t).

With S = I - lambda W and A = phi S^-1, the filtered error S v(t) has covariance sigma2 Gamma,
where Gamma = I + A Gamma A'.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import linalg

from spatialpanel._checks import Array, check_size
from spatialpanel.weights.matrix import SpatialMatrix

MOST_ENTITIES = {"symmetric": 8_000, "asymmetric": 2_500}


class StationaryCovariance:
    """Solves the Lyapunov equation for one weights matrix at any lambda and phi.

    Where W is similar to a symmetric matrix, W = P diag(w) P^-1 with a well-conditioned P, and
    one decomposition serves every evaluation. Other weights, such as nearest neighbours, often
    have no basis of eigenvectors, so their series is summed by repeated squaring.
    """

    def __init__(self, matrix: SpatialMatrix) -> None:
        self._matrix = matrix
        kind = "asymmetric" if matrix.symmetriser is None else "symmetric"
        check_size(
            f"The number of entities in a space-time error model with {kind} neighbours",
            matrix.size,
            MOST_ENTITIES[kind],
            130.0 * matrix.size**2,
            "Use serial=False with cov_type='cluster', or a dynamic model.",
        )

    @cached_property
    def _spectrum(self) -> tuple[Array, Array, Array, float] | None:
        """w, P^-1, P^-1 P^-T and the log-determinant of the last."""
        symmetriser = self._matrix.symmetriser
        if symmetriser is None:
            return None
        values, vectors = linalg.eigh(self._matrix.symmetrised(), driver="evd", overwrite_a=True)
        inverse = vectors.T * symmetriser
        return values, inverse, inverse @ inverse.T, 2 * float(np.log(symmetriser).sum())

    def gamma(self, spatial: float, serial: float) -> Array:
        if self._spectrum is None:
            return self._series(spatial, serial)[0]
        values, inverse, overlap, _ = self._spectrum
        roots = serial / (1 - spatial * values)
        vectors = inverse.T / self._matrix.symmetriser[:, None] ** 2  # type: ignore[index]
        return vectors @ (overlap / (1 - np.outer(roots, roots))) @ vectors.T

    def _series(self, spatial: float, serial: float) -> tuple[Array, Array]:
        """Gamma and A. Each pass doubles the number of terms summed."""
        gamma = np.eye(self._matrix.size)
        power = step = serial * self._matrix.solve(spatial, gamma)
        while np.vdot(power, power) > 1e-15:
            gamma = gamma + power @ gamma @ power.T
            power = power @ power
        return gamma, step

    def differenced(
        self, spatial: float, serial: float, n_differences: int, values: Array
    ) -> tuple[Array, float]:
        """values' C^-1 values and log|C|, for C = I + n_differences (I - A) Gamma (I - A)'."""
        if self._spectrum is None:
            gamma, step = self._series(spatial, serial)
            gap = np.eye(len(step)) - step
            matrix, offset = np.eye(len(step)) + n_differences * gap @ gamma @ gap.T, 0.0
        else:
            eigenvalues, inverse, overlap, offset = self._spectrum
            roots = serial / (1 - spatial * eigenvalues)
            matrix = np.outer(-roots, roots)
            matrix += 1
            np.divide((1 - roots)[:, None], matrix, out=matrix)
            matrix *= n_differences * (1 - roots)
            matrix += 1
            matrix *= overlap
            values = inverse @ values
        root = linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
        whitened = linalg.solve_triangular(root, values, lower=True, check_finite=False)
        return whitened.T @ whitened, 2 * float(np.log(np.diag(root)).sum()) - offset
