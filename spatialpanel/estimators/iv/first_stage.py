"""The strength of the instruments."""

import numpy as np
from scipy import linalg, stats

from spatialpanel._checks import Array
from spatialpanel.estimators.iv.options import IvOptions
from spatialpanel.numerics.roots import least_squares
from spatialpanel.regression.projection import cross

WEAK = 10.0  # the rule of thumb of Staiger and Stock (1997)


def surplus_basis(moments: Array) -> Array:
    """A basis of the overidentifying restrictions, given the instruments' products with X."""
    sizes = np.linalg.norm(moments, axis=0)
    if not sizes.any():
        return np.eye(len(moments))
    return linalg.null_space((moments[:, sizes > 0] / sizes[sizes > 0]).T, rcond=1e-9)


def strengths(
    names: list[str], columns: Array, span: Array, options: IvOptions, rank: int, inflation: float
) -> dict[str, tuple[float, ...]]:
    """Each instrumented column's effective F, its df and p-value, and its partial R2.

    A column is first rid of what the other regressors' instruments explain (Sanderson and
    Windmeijer, 2016). The F is that of Montiel Olea and Pflueger (2013): what the remaining
    instruments explain, over what its robust covariance lets them explain by chance.
    """
    found: dict[str, tuple[float, ...]] = {}
    moments = cross(span, columns)
    for k, name in enumerate(names):
        others, weights = np.arange(len(moments.T)) != k, np.ones(len(moments.T))
        weights[others] = -least_squares(moments[:, others], moments[:, k])
        explained, beyond = moments @ weights, surplus_basis(moments[:, others])
        noise = columns @ weights - span @ explained
        moment_cov = beyond.T @ options.moment_cov(span, noise, inflation) @ beyond
        moment_cov *= rank / max(rank - len(moments), 1)
        size, chance = explained @ explained, max(np.trace(moment_cov), 1e-300)
        df = chance**2 / max(np.square(moment_cov).sum(), 1e-300)
        pvalue = stats.chi2.sf(df * size / chance, df)
        share = size / (size + np.square(noise).sum())
        found[name] = (float(size / chance), beyond.shape[1], float(pvalue), float(share))
    return found
