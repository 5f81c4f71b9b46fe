"""Products with many columns of a panel that share a few profiles across the entities."""

import numpy as np

from spatialpanel._checks import Array
from spatialpanel._random import probe_rng
from spatialpanel.numerics.size_limits import size_limits

_MOST_PROFILES, _SPARE = 56, 8


class FactoredColumns:
    """Columns (N, S, k). Those at the ``places`` may be sums of a few such profiles times series.

    An event's dummies are, unless there are gaps: each is a cohort, or its lag, in one period.
    """

    def __init__(self, columns: Array, places: Array) -> None:
        n_entities, n_periods, width = self.shape = columns.shape
        self._places, self._dense = places[:0], columns
        self._across, self._along = np.zeros((n_entities, 0)), np.zeros((0, 0))
        if len(places) < 2 * _SPARE or columns.size < size_limits().held_entries:
            return
        wide, signs = columns.reshape(n_entities, -1), np.zeros((n_periods, width, _MOST_PROFILES))
        sizes = np.sqrt(np.einsum("isk,isk->k", columns, columns)[places, None]).clip(1e-300)
        signs[:, places] = (
            probe_rng().standard_normal((n_periods, len(places), _MOST_PROFILES)) / sizes
        )
        axes, values, _ = np.linalg.svd(wide @ signs.reshape(-1, _MOST_PROFILES), False)
        rank = int((values > 1e-11 * values[0]).sum())
        if 0 < rank <= min(len(values) - _SPARE, len(places) / 2):
            self._places, self._across = places, axes[:, :rank].copy()
            self._along = (self._across.T @ wide).reshape(-1, width)[:, places]
            self._dense = np.ascontiguousarray(np.delete(columns, places, axis=2))

    def cross(self, values: Array) -> Array:
        """Their products (k, m) with ``values`` (N, S, m)."""
        found, size = np.empty((self.shape[2], values.shape[2])), self.shape[0] * self.shape[1]
        rows = values.reshape(size, values.shape[2])
        found[self._others] = self._dense.reshape(size, -1).T @ rows
        if len(self._places):
            sums = self._across.T @ values.reshape(len(values), -1)
            found[self._places] = self._along.T @ sums.reshape(len(self._along), -1)
        return found

    def mixed(self, coefs: Array) -> Array:
        """Their combinations (N, S, m) with these ``coefs`` (k, m)."""
        n_entities, n_periods, _ = self.shape
        found = self._dense.reshape(n_entities * n_periods, -1) @ coefs[self._others]
        if len(self._places):
            series = (self._along @ coefs[self._places]).reshape(self._across.shape[1], -1)
            found += (self._across @ series).reshape(found.shape)
        return found.reshape(n_entities, n_periods, coefs.shape[1])

    @property
    def _others(self) -> Array:
        return np.delete(np.arange(self.shape[2]), self._places)
