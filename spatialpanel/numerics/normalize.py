"""Row and spectral normalisation."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import ArpackError, eigs, splu

from spatialpanel._checks import warn
from spatialpanel.numerics.thresholds import thresholds

# Row sums this close to one are a row-normalised matrix that was stored with few digits.
_ROUNDED_ROW_SUM = 5e-3
_MOST_POWERS, _MOST_GROWTH = 200, 1_000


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


def spectral_radius(matrix: sparse.csr_array, exact: bool = False) -> float:
    """The largest modulus of an eigenvalue, or a norm in its place where all are zero.

    Without ``exact`` it is the bound that sets the range of rho. That is 1 for row-normalised
    weights, though links to islands can make the radius less, and may lie below the norm.
    """
    if matrix.nnz == 0:
        return 1.0
    if rows_sum_to_one(matrix, 1e-12) and (
        not exact or np.diff(matrix.indptr)[matrix.indices].all()
    ):
        return 1.0
    sizes = abs(matrix)
    row_sums = sizes.sum(axis=1)
    norm = float(min(sizes.sum(axis=0).max(), row_sums.max()))
    if (matrix != matrix.T).nnz == 0:
        radius = _largest_modulus(matrix) or _by_bisection(matrix)
    else:
        # The eigenvalues are those of the strongly connected components. Links between components
        # add none, but make the computed ones meaningless.
        parts = (sizes.data, sizes.indices, sizes.indptr)  # SciPy 1.13 needs 32-bit indices here
        component = csgraph.connected_components(
            sparse.csr_matrix(parts, matrix.shape), True, "strong"
        )[1]
        radius = float(np.abs(matrix.diagonal()).max())
        order = np.argsort(component, kind="stable")
        for members in np.split(order, np.cumsum(np.bincount(component))[:-1]):
            if len(members) > 1 and row_sums[members].max() > radius:
                block = matrix[members][:, members]
                # Far from symmetry, rounding moves the eigenvalues, and the transpose's elsewhere.
                found = _largest_modulus(block)
                is_sure = found and np.isclose(found, _largest_modulus(block.T), 1e-8, 0)
                radius = max(radius, found if is_sure else _by_bisection(block))
        if radius == 0 and not exact:
            return min(norm, _growth_rate(sizes))
    return radius if radius > 1e-6 * norm else norm


def _growth_rate(sizes: sparse.csr_array) -> float:
    """For links that never loop back, the least s that keeps every power of |W| / s moderate.

    I - rho W is then invertible for any rho, so 1 / norm would cut off sound estimates. But its
    inverse, the sum of the powers of rho W, soon grows past what can be computed.
    """
    row_sums, log_norm, rate = np.ones(sizes.shape[0]), 0.0, 0.0
    for power in range(1, _MOST_POWERS + 1):
        row_sums = sizes @ row_sums
        if (largest := row_sums.max()) == 0:
            return rate
        row_sums, log_norm = row_sums / largest, log_norm + np.log(largest)
        rate = max(rate, float(np.exp((log_norm - np.log(_MOST_GROWTH)) / power)))
    return max(rate, float(np.exp(log_norm / _MOST_POWERS)))


def _largest_modulus(matrix: sparse.csr_array) -> float:
    """By the usual eigenvalue solvers; 0 if they do not converge."""
    size, is_signed = matrix.shape[0], (matrix.data < 0).any()
    if size > thresholds().dense_eigenvalues:
        # The radius of a non-negative matrix is its rightmost eigenvalue, which is simpler to find.
        which, start = "LM" if is_signed else "LR", 1 + np.random.default_rng(0).random(size)
        # Give up early where another method is at hand.
        restarts = 100 if size <= thresholds().dense_last_resort else None if is_signed else 1_000
        try:
            return float(
                abs(eigs(matrix, 1, which=which, v0=start, tol=1e-10, maxiter=restarts)[0][0])
            )
        except ArpackError:
            if not is_signed or size > thresholds().dense_last_resort:
                return 0.0
    return float(np.abs(np.linalg.eigvals(matrix.toarray())).max())


def _by_bisection(matrix: sparse.csr_array) -> float:
    """The radius of |W|, which is the least s for which all the pivots of s I - |W| are positive.

    That is the condition for an M-matrix. It is slow to test, but rounding hardly affects it.
    """
    if (matrix.data < 0).any():
        warn(
            "The largest eigenvalue of these weights, some of which are negative, cannot be found "
            "accurately. That of their absolute values, which is no smaller, stands in for it."
        )
    sizes, identity = abs(matrix), sparse.eye_array(matrix.shape[0])
    low, high = sizes.sum(axis=1).min(), sizes.sum(axis=1).max()
    while high - low > 1e-12 * high:
        middle = (low + high) / 2
        shifted = sparse.csc_matrix(middle * identity - sizes)
        try:
            factor = splu(shifted, "MMD_AT_PLUS_A", 0.0, options={"SymmetricMode": True})
            is_above = (factor.U.diagonal() > 0).all()
        except RuntimeError:  # a pivot is exactly zero
            is_above = False
        low, high = (low, middle) if is_above else (middle, high)
    return float(high)
