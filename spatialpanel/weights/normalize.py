"""Row and spectral normalisation."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import ArpackError, eigs

# Row sums this close to one are a row-normalised matrix that was stored with few digits.
_ROUNDED_ROW_SUM = 5e-3
_DENSE_EIGENVALUES = 200


def rows_sum_to_one(matrix: sparse.csr_array, tolerance: float = _ROUNDED_ROW_SUM) -> bool:
    """Whether the weights are non-negative and each row but an island's sums to one."""
    sums = (matrix @ np.ones(matrix.shape[1]))[np.diff(matrix.indptr) > 0]
    return bool((matrix.data >= 0).all() and (np.abs(sums - 1) <= tolerance).all())


def normalize_rows(matrix: sparse.csr_array) -> sparse.csr_array:
    """Divide each row by its sum. Islands keep their empty rows."""
    if (matrix.data < 0).any():
        raise ValueError("Negative weights cannot be row-normalised. Use normalize='spectral'.")
    scaled = matrix.copy()
    scaled.data = scaled.data / np.repeat(matrix.sum(axis=1), np.diff(matrix.indptr))
    return scaled


def spectral_radius(matrix: sparse.csr_array) -> float:
    """The largest modulus of an eigenvalue, or a norm in its place where all are zero."""
    if matrix.nnz == 0 or rows_sum_to_one(matrix, 1e-12):
        return 1.0
    size = matrix.shape[0]
    norm = float(min(abs(matrix).sum(axis=0).max(), abs(matrix).sum(axis=1).max()))
    if size <= _DENSE_EIGENVALUES:
        radius = np.abs(np.linalg.eigvals(matrix.toarray())).max()
    else:
        # The radius of a non-negative matrix is its rightmost eigenvalue, which is simpler to find.
        which = "LR" if (matrix.data >= 0).all() else "LM"
        start = 1 + np.random.default_rng(0).random(size)
        try:
            found = eigs(matrix, 1, which=which, v0=start, tol=1e-10, return_eigenvectors=False)
        except ArpackError:
            return norm
        radius = np.abs(found[0])
    return float(radius) if radius > 1e-6 * norm else norm
