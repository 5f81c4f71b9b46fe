"""The stationary distribution of space-time errors v(t) = lambda W v(t) + phi v(t-1) + e(t).

With S = I - lambda W and A = phi S^-1, the filtered error S v(t) has covariance sigma2 Gamma,
where Gamma = I + A Gamma A'.
"""

import math
from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy import linalg, sparse

from spatialpanel._checks import Array, check_size
from spatialpanel.numerics.matrix_functions import TwoSided
from spatialpanel.numerics.size_limits import size_limits
from spatialpanel.numerics.spatial_matrix import SpatialMatrix

MOST_ENTITIES = {"symmetric": 8_000, "asymmetric": 2_500}  # for dense matrices
_DIGITS, _HIGH_DEGREE, _MOST_DEGREE = 10 * math.log(10), 60, 1_000


class StationaryCovariance:
    """Solves the Lyapunov equation for one weights matrix at any lambda and phi.

    Where W is similar to a symmetric matrix, W = P diag(w) P^-1 with a well-conditioned P, and
    one decomposition serves every evaluation. Other weights, such as nearest neighbours, often
    have no basis of eigenvectors, so their series is summed by repeated squaring. On a large map
    of the first kind, ``root`` and ``differenced`` need only products with the sparse W.
    """

    def __init__(self, matrix: SpatialMatrix, variances: Array | None = None) -> None:
        """The innovations' ``variances`` (N,) take the place of I, if they differ."""
        self._matrix, self._variances = matrix, variances

    @cached_property
    def _spectrum(self) -> tuple[Array, Array, Array, float] | None:
        """w, P^-1, P^-1 P^-T and the log-determinant of the last."""
        symmetriser, size = self._matrix.symmetriser, self._matrix.size
        kind = "asymmetric" if symmetriser is None else "symmetric"
        check_size(
            f"The number of entities in this space-time error model with {kind} neighbours",
            size,
            MOST_ENTITIES[kind],
            130.0 * size**2,
            "There is no such limit for entity fixed effects alone (effects='fixed') in a complete "
            "panel with one sparse matrix of symmetric neighbours. Or leave out serial=True: the "
            "default covariance allows for serial correlation.",
        )
        if symmetriser is None:
            return None
        values, vectors = linalg.eigh(self._matrix.symmetrised(), driver="evd", overwrite_a=True)
        inverse = vectors.T * symmetriser
        spread = inverse if self._variances is None else inverse * self._variances
        return values, inverse, spread @ inverse.T, 2 * float(np.log(symmetriser).sum())

    def gamma(self, spatial: float, serial: float) -> Array:
        if self._spectrum is None:
            return self._series(spatial, serial)[0]
        values, inverse, overlap, _ = self._spectrum
        roots = serial / (1 - spatial * values)
        vectors = inverse.T / self._matrix.symmetriser[:, None] ** 2  # type: ignore[index]
        return vectors @ (overlap / (1 - np.outer(roots, roots))) @ vectors.T

    def whitener(self, spatial: float, serial: float) -> tuple[Array, float]:
        """R S, where R'R is the inverse of Gamma, and log|R|."""
        if self._spectrum is None:
            matrix, offset = self._series(spatial, serial)[0], 0.0
            right = np.eye(len(matrix)) - spatial * self._matrix.dense()
        else:  # in the basis of W's eigenvectors, which spares two products
            values, inverse, overlap, offset = self._spectrum
            roots = serial / (1 - spatial * values)
            matrix, right = (
                overlap / (1 - np.outer(roots, roots)),
                (1 - spatial * values)[:, None] * inverse,
            )
        root = linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
        found = linalg.solve_triangular(
            root, right, lower=True, overwrite_b=True, check_finite=False
        )
        return found, offset / 2 - float(np.log(root.diagonal()).sum())

    def _series(self, spatial: float, serial: float) -> tuple[Array, Array]:
        """Gamma and A. Each pass doubles the number of terms summed."""
        gamma = np.eye(self._matrix.size)
        power = step = serial * self._matrix.solve(spatial, gamma)
        gamma = gamma if self._variances is None else np.diag(self._variances)
        while np.vdot(power, power) > 1e-15:
            gamma = gamma + power @ gamma @ power.T
            power = power @ power
        return gamma, step

    def _two_sided(
        self, spatial: float, serial: float, kernel: Callable[[Array, Array], Array]
    ) -> TwoSided | None:
        """A ``kernel`` of two roots of A as an operator, where that beats dense matrices."""
        matrix, stable = self._matrix, self._matrix.stable
        is_small = matrix.size <= size_limits().exact_stationary_entities
        if is_small or matrix.is_dense or matrix.symmetriser is None or self._variances is not None:
            return None
        lowest = (
            stable.lower_end(spatial - abs(serial) * stable.bound) if spatial < 0 else -stable.bound
        )
        ends = 1 / lowest, 1 / stable.bound
        # The series converges by the distance to the eigenvalue that would give A a unit root.
        pole = (2 * (1 - abs(serial)) / (spatial or 1e-9) - sum(ends)) / (ends[1] - ends[0])
        degree = 2 + math.ceil(_DIGITS / math.acosh(abs(pole)))
        if degree > _HIGH_DEGREE and matrix.size <= MOST_ENTITIES["symmetric"]:
            return None

        def of_eigenvalues(x: Array, y: Array) -> Array:
            return kernel(serial / (1 - spatial * x), serial / (1 - spatial * y))

        return TwoSided(matrix, of_eigenvalues, ends, min(degree, _MOST_DEGREE))

    def root(self, spatial: float, serial: float) -> Callable[[Array, bool], Array]:
        """Multiplies by a root of Gamma or its transpose. It ignores the entities' order."""
        if operator := self._two_sided(spatial, serial, lambda a, b: 1 / (1 - a * b)):
            return operator.root
        values, vectors = linalg.eigh(self.gamma(spatial, serial), driver="evd", overwrite_a=True)
        return partial(_symmetric_times, (vectors * np.sqrt(values)) @ vectors.T)

    def differenced(
        self, spatial: float, serial: float, count: int
    ) -> tuple[Callable[[Array], Array], Callable[[], float]]:
        """What gives C^-1 values and log|C|, for C = I + count (I - A) Gamma (I - A)'."""

        def kernel(a: Array, b: Array) -> Array:
            values = (1 - a) / (1 - a * b)
            values *= count * (1 - b)
            return values + 1

        if operator := self._two_sided(spatial, serial, kernel):
            # The kernel's diagonal is a ratio of two linear functions of the eigenvalue.
            above, below = 1 - serial * (count - 1) / (count + 1), 1 + serial
            outer = self._matrix.size * math.log((count + 1) * above / below)
            outer += (
                self._matrix.logdet(spatial / above)[0] - self._matrix.logdet(spatial / below)[0]
            )
            return operator.solve, lambda: outer + operator.middle_logdet()
        if self._spectrum is None:
            gamma, step = self._series(spatial, serial)
            gap = np.eye(len(step)) - step
            matrix, offset = np.eye(len(step)) + count * gap @ gamma @ gap.T, 0.0
            inverse = sparse.eye_array(len(step))
        else:
            eigenvalues, inverse, overlap, offset = self._spectrum
            roots = serial / (1 - spatial * eigenvalues)
            matrix = kernel(roots[:, None], roots)
            matrix *= overlap
        root = linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
        return (
            lambda values: (
                inverse.T @ linalg.cho_solve((root, True), inverse @ values, check_finite=False)
            ),
            lambda: 2 * float(np.log(np.diag(root)).sum()) - offset,
        )


def _symmetric_times(matrix: Array, values: Array, transpose: bool) -> Array:
    return matrix @ values
