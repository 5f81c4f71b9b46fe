"""Extreme eigenvalues, and the spectral radius of a weights matrix."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import ArpackError, eigs, splu

from spatialpanel._checks import warn
from spatialpanel._random import probe_rng
from spatialpanel.numerics.size_limits import size_limits

_MOST_POWERS, _MOST_GROWTH = 200, 1_000


def extreme_eigenvalue(matrix: Any, which: str, dense_size: int, **options: Any) -> complex:
    """That of largest modulus ("LM"), or of largest or smallest real part ("LR", "SR").

    Past ``dense_size`` it comes from ARPACK with these ``options``, and is NaN if that fails.
    """
    size = matrix.shape[0]
    if size <= dense_size:
        values = np.linalg.eigvals(matrix @ np.eye(size))
        return values[{"LM": abs(values), "LR": values.real, "SR": -values.real}[which].argmax()]
    try:
        start = probe_rng().random(size)
        return eigs(matrix, 1, which=which, v0=start, return_eigenvectors=False, **options)[0]
    except ArpackError:
        return np.nan


def spectral_radius(matrix: sparse.csr_array, exact: bool = False) -> float:
    """The largest modulus of an eigenvalue, or a norm in its place where all are zero.

    Without ``exact`` it is the bound that sets the range of rho. That is 1 for row-normalised
    weights, though links to islands can make the radius less, and may lie below the norm.
    """
    if matrix.nnz == 0:
        return 1.0
    has_links, sums = np.diff(matrix.indptr) > 0, matrix @ np.ones(matrix.shape[1])
    is_stochastic = matrix.data.min() >= 0 and np.abs(sums[has_links] - 1).max() <= 1e-12
    if is_stochastic and (not exact or has_links[matrix.indices].all()):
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
    dense_size, is_small = size_limits().dense_eigenvalues, size <= size_limits().dense_last_resort
    # The radius of a non-negative matrix is its rightmost eigenvalue, which ARPACK finds sooner.
    which = "LM" if is_signed or size <= dense_size else "LR"
    # Give up early where another method is at hand.
    restarts = 100 if is_small else None if is_signed else 1_000
    found = extreme_eigenvalue(matrix, which, dense_size, tol=1e-10, maxiter=restarts)
    if np.isnan(found) and is_signed and is_small:
        found = extreme_eigenvalue(matrix, "LM", size)
    return float(np.nan_to_num(abs(found)))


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
