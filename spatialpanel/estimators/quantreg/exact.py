"""Quantile regression without smoothing, as the linear programme of Koenker and Bassett (1978)."""

import numpy as np
from scipy import optimize, sparse

from spatialpanel._checks import Array
from spatialpanel.numerics.roots import lengths
from spatialpanel.regression.projection import FixedEffects, flat


def exact_fit(
    y: Array, columns: Array, fixed: FixedEffects, weights: Array, q: float
) -> tuple[Array, Array]:
    """The coefficients and the residuals (N, T) with the least check loss, from the dual."""
    cells = np.flatnonzero(fixed.observed)
    sizes, unit = lengths(flat(columns)) / len(cells) ** 0.5, np.abs(y[fixed.observed]).mean()
    design = sparse.hstack([sparse.csr_array(flat(columns) / sizes), fixed.columns], "csr")[cells]
    found = optimize.linprog(
        -y.ravel()[cells] / unit,
        A_eq=design.T,
        b_eq=np.zeros(design.shape[1]),
        bounds=np.outer(weights.ravel()[cells], [q - 1, q]),
        method="highs-ipm",
    )
    if not found.success:
        raise ValueError(f"The linear programme failed: {found.message}. Leave out bandwidth=.")
    coefs, resid = -unit * found.eqlin.marginals, np.zeros(y.shape)
    resid.flat[cells] = y.ravel()[cells] - design @ coefs
    return coefs[: len(sizes)] / sizes, resid
