"""The diagonals of the powers of W, which give that of any power series in W."""

from __future__ import annotations

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.numerics.probes import colour_count, dominant_directions, spread_probes
from spatialpanel.numerics.size_limits import size_limits
from spatialpanel.numerics.spatial_matrix import (
    EXACT_POWERS,
    SpatialMatrix,
    cached_on_matrix,
    exact_diagonals,
)

MOST_TERMS = 800
_MOST_MULTIPLICATIONS = 30_000_000  # in a sparse product that gives an exact power
_MOST_COLOURS, _LITTLE = 256, 0.5


class PowerDiagonals:
    """Rows k = 0, 1, ... hold the diagonal of V^k, where V is W over its spectral radius.

    A small matrix is exact. A large one has exact low powers, and the rest from seeded probes.
    Those enter only through sums over all entities, times high powers of a number below one.
    """

    def __init__(self, matrix: SpatialMatrix) -> None:
        self._matrix, self._bound, size = matrix, matrix.stable.bound, matrix.size
        if size <= size_limits().exact_diagonal_entities:
            self._probes, self._exact = np.eye(size), np.zeros((0, size))
        else:
            self._probes, self._exact = self._spread_probes(), self._low_powers()
        self._image, self._rows = self._probes, np.zeros((0, size))

    @staticmethod
    @cached_on_matrix
    def of(matrix: SpatialMatrix) -> PowerDiagonals:
        return PowerDiagonals(matrix)

    def _spread_probes(self) -> Array:
        """Coloured probes, off W's dominant subspace if the other eigenvalues are small."""
        matrix, basis = self._matrix, dominant_directions(self._matrix)
        probes = spread_probes(matrix, min(colour_count(matrix), _MOST_COLOURS))
        if basis.size and np.linalg.norm(matrix.times(basis), -2) * self._bound < _LITTLE:
            return np.hstack([basis, probes - basis @ (basis.T @ probes)])
        return probes

    def _low_powers(self) -> Array:
        matrix = self._matrix
        fits = matrix.size <= size_limits().dense_power_entities
        step = (matrix.values if fits else matrix.sparse) * self._bound
        return exact_diagonals(step, EXACT_POWERS + 1, work=_MOST_MULTIPLICATIONS)[:, 0]

    def combined(self, series: Array) -> Array:
        """The diagonals of power series (k, terms) in V."""
        count, rows = series.shape[1], []
        for k in range(len(self._rows), count):
            known = k < len(self._exact)
            rows.append(
                self._exact[k] if known else np.einsum("im,im->i", self._probes, self._image)
            )
            self._image = self._matrix.times(self._image) * self._bound
        self._rows = np.vstack([self._rows, *rows]) if rows else self._rows
        return series @ self._rows[:count]
