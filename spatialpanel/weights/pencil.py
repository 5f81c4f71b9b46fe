"""Many positive definite sums of the same sparse matrices, in one narrow band."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse import csgraph

from spatialpanel._checks import Array

_WIDEST = 300  # past this, a general sparse factorisation has less to do


class BandedPencil:
    """Orders the ``matrices`` once. Each sum then costs one banded Cholesky factorisation."""

    def __init__(self, matrices: Sequence[sparse.csr_array]) -> None:
        size = matrices[0].shape[0]
        pattern = sparse.csr_matrix(sum(map(abs, matrices), sparse.eye_array(size)))
        self._order = csgraph.reverse_cuthill_mckee(pattern, symmetric_mode=True)
        lower = sparse.tril(pattern[self._order][:, self._order], format="coo")
        self._offsets, self._places = lower.row - lower.col, lower.col
        self._rows, self._columns = self._order[lower.row], self._order[lower.col]
        self.is_narrow = self._offsets.max() < _WIDEST
        pairs = (self._rows, self._columns)
        self._entries = np.array(
            [np.ravel(sparse.csr_matrix(one)[pairs]) for one in matrices if self.is_narrow]
        )

    def reduced(
        self, coefs: Array, scale: Array, diagonal: Array, right: Array
    ) -> tuple[Array, float] | None:
        """right' K^-1 right and log|K|, or None if rounding leaves K without a Cholesky root.

        K is the sum with these ``coefs``, times ``scale`` on both sides, plus the ``diagonal``.
        """
        entries = coefs @ self._entries * scale[self._rows] * scale[self._columns]
        used = np.flatnonzero(entries)  # without spatial dependence there may be only a diagonal
        band = np.zeros((self._offsets[used].max(initial=0) + 1, len(scale)), order="F")
        band[self._offsets[used], self._places[used]] = entries[used]
        band[0] += diagonal[self._order]
        root, failed = lapack.dpbtrf(band, lower=True, overwrite_ab=True)
        if failed:
            return None
        white = lapack.dtbtrs(root, right[self._order], uplo="L")[0]
        return white.T @ white, 2 * float(np.log(root[0]).sum())
