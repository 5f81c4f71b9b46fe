"""The diagonals of the powers of W, which give that of any power series in W."""

from __future__ import annotations

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.numerics.probes import colour_count, dominant_directions, spread_probes
from spatialpanel.numerics.spatial_matrix import SpatialMatrix, cached_on_matrix
from spatialpanel.numerics.thresholds import thresholds

MOST_TERMS = 800
_EXACT_POWERS, _FILL = 8, 30_000_000
_MOST_COLOURS, _LITTLE = 256, 0.5


class PowerDiagonals:
    """Rows k = 0, 1, ... hold the diagonal of V^k, where V is W over its spectral radius.

    A small matrix is exact. A large one has exact low powers, and the rest from seeded probes.
    Those enter only through sums over all entities, times high powers of a number below one.
    """

    def __init__(self, matrix: SpatialMatrix) -> None:
        self._matrix, self._bound, size = matrix, matrix.stable.bound, matrix.size
        if size <= thresholds().exact_diagonal_entities:
            self._probes, self._exact = np.eye(size), []
        else:
            self._probes, self._exact = self._spread_probes(), self._low_powers()
        self._image, self._column_sums = self._probes, np.ones(size)
        self._rows = np.zeros((2, 0, size))

    @staticmethod
    @cached_on_matrix
    def of(matrix: SpatialMatrix) -> PowerDiagonals:
        return PowerDiagonals(matrix)

    def _spread_probes(self) -> Array:
        """Dominant directions blur the colours, so they are taken only if they leave little."""
        matrix, basis = self._matrix, dominant_directions(self._matrix)
        probes = spread_probes(matrix, min(colour_count(matrix), _MOST_COLOURS))
        if basis.size and np.linalg.norm(matrix.times(basis), -2) * self._bound < _LITTLE:
            return np.hstack([basis, probes - basis @ (basis.T @ probes)])
        return probes

    def _low_powers(self) -> list[Array]:
        step = self._matrix.sparse * self._bound
        if dense := self._matrix.is_dense and step.shape[0] <= thresholds().dense_power_entities:
            step = step.toarray()
        found, lower = [np.ones(step.shape[0]), step.diagonal()], step
        for k in range(2, _EXACT_POWERS + 1):
            if k % 2 and not dense and lower.nnz * step.nnz > _FILL * step.shape[0]:
                break
            upper = lower @ step if k % 2 else lower
            found.append((lower * upper.T).sum(axis=1))
            lower = upper
        return found

    def combined(self, series: Array, centred: bool) -> Array:
        """The diagonals of power series (k, terms) in V, if ``centred`` less their column means."""
        count, rows = series.shape[1], []
        for k in range(self._rows.shape[1], count):
            known = k < len(self._exact)
            diagonal = self._exact[k] if known else np.einsum("im,im->i", self._probes, self._image)
            rows.append([diagonal, self._column_sums / len(diagonal)])
            self._image = self._matrix.times(self._image) * self._bound
            self._column_sums = self._matrix.times(self._column_sums, transpose=True) * self._bound
        if rows:
            self._rows = np.concatenate([self._rows, np.swapaxes(rows, 0, 1)], axis=1)
        found = series @ self._rows[0, :count]
        return found - series @ self._rows[1, :count] if centred else found
