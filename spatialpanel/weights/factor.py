"""Factorisations of square matrices, dense or sparse, behind one interface."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from spatialpanel._checks import Array

# Up to this size an explicit inverse is the quickest way to solve many times.
_INVERTED = 200


class Factor:
    """Solves with a matrix whose determinant is positive, and its log-determinant.

    The matrices met here are I - rho W or positive definite. Both keep large diagonal pivots,
    so a sparse one is ordered as if it were symmetric, which keeps its fill small.
    """

    def __init__(self, matrix: Any, ordered: bool = False) -> None:
        self._matrix = matrix
        self._ordered = ordered
        self._is_sparse = sparse.issparse(matrix)
        self._size = matrix.shape[0]
        self._lu: Any = None
        self._inverse: Array | None = None

    def __getstate__(self) -> dict[str, Any]:
        # SuperLU objects cannot be pickled.
        return {**self.__dict__, "_lu": None if self._is_sparse else self._lu}

    def _decomposition(self) -> Any:
        if self._lu is None and self._is_sparse:
            self._lu = splu(
                sparse.csc_matrix(self._matrix),
                permc_spec="NATURAL" if self._ordered else "MMD_AT_PLUS_A",
                diag_pivot_thresh=1e-4,
                relax=1,
                panel_size=2,
                options={"SymmetricMode": True},
            )
        elif self._lu is None:
            self._lu = linalg.lu_factor(self._matrix, check_finite=False)
            if self._size > _INVERTED:
                self._matrix = None  # as large as its factors, and no longer needed
        return self._lu

    @property
    def ordering(self) -> Array:
        """A sparse matrix's elimination order, which serves every matrix with its pattern."""
        return np.argsort(self._decomposition().perm_c)

    @property
    def logdet(self) -> float:
        lu = self._decomposition()
        pivots = lu.U.diagonal() if self._is_sparse else np.diagonal(lu[0])
        return float(np.log(np.abs(pivots)).sum())

    def solve(self, values: Array, transpose: bool = False) -> Array:
        """Solve for the columns of ``values``, of shape (size, k)."""
        if self._is_sparse:
            return self._decomposition().solve(values, "T" if transpose else "N")
        if self._size > _INVERTED:
            return linalg.lu_solve(self._decomposition(), values, transpose, check_finite=False)
        if self._inverse is None:
            self._inverse = np.linalg.inv(self._matrix)
        return (self._inverse.T if transpose else self._inverse) @ values
