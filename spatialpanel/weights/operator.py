"""The spatial operator of a whole panel, in which each period has its own matrix."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from spatialpanel._checks import Array
from spatialpanel.weights.matrix import SpatialMatrix
from spatialpanel.weights.stability import StableRange


class PanelOperator:
    """Period t uses ``matrices[which[t]]``. Values have shape (N, T) or (N, T, k)."""

    def __init__(self, matrices: Sequence[SpatialMatrix], which: Array) -> None:
        used, self.which = np.unique(which, return_inverse=True)
        self.matrices = [matrices[position] for position in used]
        self.counts = np.bincount(self.which)
        self.shape = (self.matrices[0].size, len(self.which))
        self.is_constant = len(self.matrices) == 1
        self.stable = StableRange([matrix.spectrum for matrix in self.matrices])

    def period(self, t: int) -> SpatialMatrix:
        return self.matrices[self.which[t]]

    def periods(self, selection: slice | Array) -> PanelOperator:
        return PanelOperator(self.matrices, self.which[selection])

    @property
    def reach(self) -> float:
        """I - rho W is invertible in every period for |rho| below this."""
        return self.stable.reach

    def _each(self, action: Callable[[SpatialMatrix, Array], Array], values: Array) -> Array:
        if self.is_constant:
            return action(self.matrices[0], values.reshape(len(values), -1)).reshape(values.shape)
        result = np.empty(values.shape)
        for position, matrix in enumerate(self.matrices):
            mine = self.which == position
            block = values[:, mine]
            result[:, mine] = action(matrix, block.reshape(len(block), -1)).reshape(block.shape)
        return result

    def lag(self, values: Array, transpose: bool = False) -> Array:
        """W values, period by period."""
        return self._each(lambda matrix, block: matrix.times(block, transpose), values)

    def solve(self, rho: float, values: Array, transpose: bool = False) -> Array:
        """(I - rho W)^-1 values."""
        return self._each(lambda matrix, block: matrix.solve(rho, block, transpose), values)

    def exponential(self, alpha: float, values: Array) -> Array:
        """exp(alpha W) values, by steps short enough for the series not to cancel."""
        steps = max(1, math.ceil(abs(alpha) / self.reach))
        for _ in range(steps):
            term, values = values, values.copy()
            for k in range(1, 100):
                term = self.lag(term) * (alpha / (steps * k))
                values += term
                if np.abs(term).max() <= 1e-15 * np.abs(values).max():
                    break
        return values

    def logdet(self, rho: float, rough: bool = False) -> Array:
        """log|I - rho W| summed over the periods, and its two derivatives."""
        return self.counts @ np.array([matrix.logdet(rho, rough) for matrix in self.matrices])

    @cached_property
    def stacked(self) -> sparse.csr_array:
        """The sparse operator on cells numbered i T + t."""
        blocks = [
            sparse.kron(matrix.sparse, sparse.diags_array(1.0 * (self.which == position)), "csr")
            for position, matrix in enumerate(self.matrices)
        ]
        stacked = sparse.csr_array(sum(blocks[1:], blocks[0]))
        stacked.eliminate_zeros()
        return stacked
