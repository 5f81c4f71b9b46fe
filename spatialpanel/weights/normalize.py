"""Row normalisation."""

import numpy as np
from scipy import sparse

# Row sums this close to one are a row-normalised matrix that was stored with few digits.
_ROUNDED_ROW_SUM = 5e-3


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
