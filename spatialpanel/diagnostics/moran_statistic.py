"""Moran's I of one cross-section, and its law without spatial dependence (Cliff and Ord, 1981)."""

import numpy as np
from scipy import sparse

from spatialpanel._checks import Array
from spatialpanel.inference.hypothesis import upper_tail

_MOST_CELLS_AT_ONCE = 2_000_000


def moran_statistic(values: Array, w: sparse.csr_array) -> Array:
    """I of ``values`` (N,), or of each column of (N, k)."""
    z = values - values.mean(axis=0)
    return len(z) / w.sum() * (z * (w @ z)).sum(axis=0) / (z * z).sum(axis=0)


def moran_deviation(values: Array, w: sparse.csr_array, normal: bool) -> float:
    """The deviation of I over independent normal values, or over all orders of these values."""
    n, z = len(values), values - values.mean()
    s0, s1 = w.sum(), ((w + w.T) ** 2).sum() / 2
    s2 = ((w.sum(axis=0) + w.sum(axis=1)) ** 2).sum()
    if normal:
        square = (n**2 * s1 - n * s2 + 3 * s0**2) / (n**2 - 1)
    else:
        kurtosis = n * (z**4).sum() / (z @ z) ** 2
        square = n * ((n**2 - 3 * n + 3) * s1 - n * s2 + 3 * s0**2)
        square -= kurtosis * ((n**2 - n) * s1 - 2 * n * s2 + 6 * s0**2)
        square /= (n - 1) * (n - 2) * (n - 3)
    variance = square / s0**2 - 1 / (n - 1) ** 2
    # If every entity is equally linked to every other, I is the same for any values.
    return float(np.sqrt(variance)) if variance > 1e-10 / n**2 else np.nan


def permutation_pvalue(
    values: Array, w: sparse.csr_array, reps: int, rng: np.random.Generator
) -> float:
    """The two-sided p-value of I among ``reps`` random orders of the values."""
    block = max(_MOST_CELLS_AT_ONCE // len(values), 1)
    draws = np.concatenate(
        [
            moran_statistic(rng.permuted(np.tile(values, (size, 1)), axis=1).T, w)
            for size in np.diff([*range(0, reps, block), reps])
        ]
    )
    found = float(moran_statistic(values, w))
    # An order that ties must count on both sides, whatever the rounding.
    return min(1.0, 2 * min(upper_tail(found - 1e-12, draws), upper_tail(-found - 1e-12, -draws)))
