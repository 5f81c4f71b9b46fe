"""The diagonals of the powers of W, which give that of any power series in W."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.numerics.probes import colour_count, dominant_directions, spread_probes
from spatialpanel.numerics.size_limits import size_limits
from spatialpanel.numerics.spatial_matrix import (
    EXACT_POWERS,
    SpatialMatrix,
    cached_on_matrix,
)

MOST_TERMS = 800
_MOST_COLOURS, _LITTLE = 256, 0.5


class PowerDiagonals:
    """Rows k = 0, 1, ... hold the diagonal of V^k, where V is W over its spectral radius.

    A small matrix is exact. A large one has exact low powers, and the rest from seeded probes.
    Those enter only through sums over all entities, times high powers of a number below one.
    """

    def __init__(self, matrix: SpatialMatrix) -> None:
        self._matrix, self._bound = matrix, matrix.stable.bound
        self.is_exact = matrix.size <= size_limits().exact_diagonal_entities
        self._rows, self._power = np.zeros((0, matrix.size)), 0
        self._low_are_known = self.is_exact
        self._image: Array | None = None  # V to that power, times the probes

    @staticmethod
    @cached_on_matrix
    def of(matrix: SpatialMatrix) -> PowerDiagonals:
        return PowerDiagonals(matrix)

    @cached_property
    def _probes(self) -> Array:
        """Coloured probes, off W's dominant subspace if the other eigenvalues are small."""
        if self.is_exact:
            return np.eye(self._matrix.size)
        matrix, basis = self._matrix, dominant_directions(self._matrix)
        probes = spread_probes(matrix, min(colour_count(matrix), _MOST_COLOURS))
        if basis.size and np.linalg.norm(matrix.times(basis), -2) * self._bound < _LITTLE:
            return np.hstack([basis, probes - basis @ (basis.T @ probes)])
        return probes

    def combined(self, series: Array) -> Array:
        """The diagonals of power series (k, terms) in V. A short one needs no probes."""
        count, rows = series.shape[1], []
        if count > len(self._rows) and not self._low_are_known:
            low = self._matrix.low_diagonals(min(count | 1, EXACT_POWERS + 1))
            self._rows = low * self._bound ** np.arange(len(low))[:, None]
            self._low_are_known = count >= EXACT_POWERS or len(self._rows) < count
        for k in range(len(self._rows), count):
            image = self._probes if self._image is None else self._image
            for _ in range(self._power, k):
                image = self._matrix.times(image) * self._bound
            self._image, self._power = image, k
            rows.append(np.einsum("im,im->i", self._probes, image))
        self._rows = np.vstack([self._rows, *rows]) if rows else self._rows
        return series @ self._rows[:count]
