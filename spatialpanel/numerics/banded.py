"""Banded Cholesky factorisations of many linear combinations of the same sparse matrices."""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse import csgraph

from spatialpanel._checks import Array
from spatialpanel.numerics.size_limits import size_limits

_SWEEPS = 3


class BandedPencil:
    """Orders the ``matrices`` once. Each sum then costs one banded Cholesky factorisation."""

    def __init__(self, matrices: Sequence[sparse.csr_array], order: Array) -> None:
        place, links = np.argsort(order), _pattern(matrices).tocoo()
        below = place[links.row] >= place[links.col]
        self._order, self._rows, self._columns = order, links.row[below], links.col[below]
        offsets = place[self._rows] - place[self._columns]
        self._on_diagonal, self._depth = offsets == 0, offsets.max() + 1
        self._places = place[self._columns] * self._depth + offsets
        pairs = (self._rows, self._columns)
        self._entries = np.array([np.ravel(sparse.csr_matrix(one)[pairs]) for one in matrices])

    def logdet(self, coefs: Array) -> float | None:
        """log|I + the sum with these ``coefs``|, or None if rounding leaves it without a root."""
        root = self._root(coefs @ self._entries, 1.0)
        return None if root is None else 2 * float(np.log(root[0]).sum())

    def reduced(
        self, coefs: Array, scale: Array, diagonal: Array, right: Array
    ) -> tuple[Array, float] | None:
        """right' K^-1 right and log|K|, or None if rounding leaves K without a Cholesky root.

        K is the sum with these ``coefs``, times ``scale`` on both sides, plus the ``diagonal``.
        """
        entries = coefs @ self._entries * scale[self._rows] * scale[self._columns]
        root = self._root(entries, diagonal[self._order])
        if root is None:
            return None
        white = lapack.dtbtrs(root, right[self._order], uplo="L")[0]
        return white.T @ white, 2 * float(np.log(root[0]).sum())

    def _root(self, entries: Array, diagonal: Array | float) -> Array | None:
        columns = np.zeros((len(self._order), self._depth))
        columns.ravel()[self._places] = entries
        # Without spatial dependence there is only a diagonal.
        band = columns.T if entries.any(where=~self._on_diagonal) else columns.T[:1]
        band[0] += diagonal
        root, failed = lapack.dpbtrf(band, lower=True, overwrite_ab=True)
        return None if failed else root


def narrow_order(matrices: Sequence[sparse.csr_array], share: float = 1.0) -> Array | None:
    """An order that keeps the entries within this ``share`` of the widest band, if one is found."""
    pattern = _pattern(matrices)
    links = pattern.tocoo()

    def width(order: Array) -> int:
        place = np.argsort(order)
        return int(np.abs(place[links.row] - place[links.col]).max())

    first = csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=True)
    if width(first) > 3 * share * size_limits().band_width:
        return None
    # That order depends much on its start. Each breadth-first search starts where the last ended.
    orders, start = [first], first[len(first) // 2]
    for _ in range(_SWEEPS):
        swept = csgraph.breadth_first_order(pattern, start, return_predecessors=False)
        orders.append(np.concatenate([swept, first[~np.isin(first, swept)]]))
        start = swept[-1]
    best = min(orders, key=width)
    return best if width(best) < share * size_limits().band_width else None


def _pattern(matrices: Sequence[sparse.csr_array]) -> sparse.csr_matrix:
    total = sum(map(abs, matrices), sparse.eye_array(matrices[0].shape[0], format="csr"))
    # Built from its parts, it gets the 32-bit indices that SciPy 1.13 needs in a graph.
    return sparse.csr_matrix((total.data, total.indices, total.indptr), total.shape)
