"""Factorisations of square matrices, dense or sparse, behind one interface."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack
from scipy.sparse.linalg import splu

from spatialpanel._checks import Array
from spatialpanel.numerics.size_limits import size_limits

_AT_ONCE = 48


def by_few_columns(action: Callable[[Array], Array], values: Array) -> Array:
    """A square operator on the columns of ``values``, so many at a time as stay in the cache."""
    if values.ndim < 2 or values.shape[1] <= _AT_ONCE:
        return action(values)
    found = np.empty(values.shape)
    for start in range(0, values.shape[1], _AT_ONCE):
        found[:, start : start + _AT_ONCE] = action(values[:, start : start + _AT_ONCE])
    return found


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
        if self._lu is None and self._is_sparse and not self._ordered:
            most = max(size_limits().sparse_row_entries, 10 * self._size**0.5)
            full = np.diff(sparse.csr_array(self._matrix).indptr) > most
            if 0 < full.sum() < self._size / 4:
                self._lu = _Bordered(sparse.csr_array(self._matrix), full)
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
            if self._size > size_limits().inverted_rows:
                self._matrix = None  # as large as its factors, and no longer needed
        return self._lu

    @property
    def ordering(self) -> Array:
        """A sparse matrix's elimination order, which serves every matrix with its pattern."""
        return np.argsort(self._decomposition().perm_c)

    @property
    def pivots(self) -> Array:
        """In the order of elimination."""
        lu = self._decomposition()
        if isinstance(lu, _Bordered):
            return lu.pivots()
        return lu.U.diagonal() if self._is_sparse else np.diagonal(lu[0])

    @property
    def entries(self) -> int:
        """The number of those in a sparse matrix's factors."""
        return int(self._decomposition().nnz)

    @property
    def logdet(self) -> float:
        return float(np.log(np.abs(self.pivots)).sum())

    def solve(self, values: Array, transpose: bool = False) -> Array:
        """Solve for the columns of ``values``, of shape (size, k)."""
        if self._is_sparse:
            solve = partial(self._decomposition().solve, trans="T" if transpose else "N")
            return by_few_columns(solve, values)
        if self._size > size_limits().inverted_rows and values[0].size < 1.5 * self._size:
            return linalg.lu_solve(self._decomposition(), values, transpose, check_finite=False)
        return (self._inverted().T if transpose else self._inverted()) @ values

    def _inverted(self) -> Array:
        """A product with it is faster than a solve, which repays it if there are many columns."""
        if self._inverse is None and self._size <= size_limits().inverted_rows:
            self._inverse = np.linalg.inv(self._matrix)
        elif self._inverse is None:
            self._inverse = lapack.dgetri(*self._decomposition(), lwork=64 * self._size)[0]
        return self._inverse


class InverseRoot:
    """A matrix R with R R' = K^-1, from the Cholesky factor of a positive definite K."""

    def __init__(self, matrix: Any, factor: Factor) -> None:
        self._order = factor.ordering if sparse.issparse(matrix) else None
        if self._order is None:
            self._lower = linalg.cholesky(matrix, lower=True, check_finite=False)
            return
        ordered = sparse.csc_matrix(matrix[self._order][:, self._order])
        self._lu = splu(ordered, "NATURAL", 0.0, 1, 2, {"SymmetricMode": True})
        lower = sparse.csr_array(self._lu.L) * np.sqrt(self._lu.U.diagonal())
        self._lower = sparse.csr_array(lower)[self._lu.perm_c][:, self._lu.perm_c]

    def times(self, values: Array) -> Array:
        """R values. Each column of R belongs to the same column of K."""
        if self._order is None:
            return linalg.solve_triangular(self._lower, values, "T", True, check_finite=False)
        found = np.empty(values.shape)
        found[self._order] = self._lu.solve(self._lower @ values[self._order])
        return found


class _Bordered:
    """Eliminates a few ``full`` rows and columns last, such as those of time effects."""

    def __init__(self, matrix: sparse.csr_array, full: Array) -> None:
        self._inner, self._outer = np.flatnonzero(~full), np.flatnonzero(full)
        upper, lower = matrix[self._inner], matrix[self._outer]
        self._main = Factor(upper[:, self._inner])
        self._sides = {"N": lower[:, self._inner], "T": upper[:, self._outer].T}
        self._images = {
            "N": self._main.solve(self._sides["T"].T.toarray()),
            "T": self._main.solve(self._sides["N"].T.toarray(), True),
        }
        corner = lower[:, self._outer].toarray() - self._sides["N"] @ self._images["N"]
        self._corner = Factor(sparse.csc_array(corner), ordered=True)
        self.nnz = self._main.entries + 2 * self._images["N"].size
        self.perm_c = np.argsort(np.concatenate([self._inner[self._main.ordering], self._outer]))

    def pivots(self) -> Array:
        return np.concatenate([self._main.pivots, self._corner.pivots])

    def solve(self, values: Array, trans: str) -> Array:
        inner = self._main.solve(values[self._inner], trans == "T")
        outer = self._corner.solve(values[self._outer] - self._sides[trans] @ inner, trans == "T")
        result = np.empty(values.shape)
        result[self._inner], result[self._outer] = inner - self._images[trans] @ outer, outer
        return result
