"""Entity and time effects under any weights on the grid, without a sparse matrix."""

from functools import cached_property

import numpy as np
from scipy import linalg
from scipy.linalg import lapack
from scipy.sparse import csgraph

from spatialpanel._checks import Array


class DummySweep:
    """A cell without a row weighs zero. At least one of ``entity`` and ``time`` is true.

    Of two sets of dummies the larger is eliminated, which leaves a small dense system.
    """

    def __init__(self, weights: Array, entity: bool, time: bool) -> None:
        self._is_two_way = entity and time
        self._is_turned = time and (not entity or weights.shape[1] > len(weights))
        self._rows = weights.T if self._is_turned else weights
        self._totals = np.maximum(self._rows.sum(axis=1, keepdims=True), 1e-300)

    @cached_property
    def _shared(self) -> Array:
        """Minus the smaller set's system, without the diagonal that a subtraction would cancel."""
        shared = self._rows.T @ (self._rows / self._totals)
        np.fill_diagonal(shared, 0)
        return shared

    @cached_property
    def _root(self) -> tuple[Array, Array, Array]:
        """That system's Cholesky root, among the dummies that it can tell apart."""
        sizes = self._shared.sum(axis=1)
        scale = np.where(sizes > 0, sizes, 1) ** -0.5
        system = (np.diag(sizes) - self._shared) * scale * scale[:, None]
        root, pivots, rank, _ = lapack.dpstrf(system, tol=1e-13)
        kept = pivots[:rank] - 1
        return root[:rank, :rank], kept, scale[kept, None]

    @property
    def rank(self) -> int:
        count = int(self._rows.any(axis=1).sum())
        if self._is_two_way:
            count += len(self._shared) - csgraph.connected_components(self._shared > 0)[0]
        return count

    @property
    def logdet(self) -> float:
        """That of the independent dummies' weighted products."""
        total = np.log(self._totals[self._totals > 1e-300]).sum()
        if self._is_two_way:
            root, _, scale = self._root
            total += 2 * np.log(root.diagonal() / scale[:, 0]).sum()
        return float(total)

    def effects(self, values: Array) -> tuple[Array, Array]:
        """The entities' (N, 1, k) and the periods' (1, T, k) effects in values (N, T, k)."""
        rows, values = self._rows, values.swapaxes(0, 1) if self._is_turned else values
        means, others = (rows[:, None] @ values)[:, 0] / self._totals, np.zeros((1, 1))
        if self._is_two_way:
            root, kept, scale = self._root
            sums = (rows.T[:, None] @ values.swapaxes(0, 1))[:, 0] - rows.T @ means
            others = np.zeros(sums.shape)
            if len(kept) and sums.size:
                others[kept] = scale * linalg.cho_solve((root, False), scale * sums[kept])
            means -= rows @ others / self._totals
        return (others[:, None], means[None]) if self._is_turned else (means[:, None], others[None])

    def fitted(self, values: Array) -> Array:
        """Their sum."""
        return np.add(*self.effects(values))

    def remove(self, values: Array) -> Array:
        """The values less those effects, in all the cells."""
        entity, time = self.effects(values)
        left = values - entity
        left -= time
        return left
