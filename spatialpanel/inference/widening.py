"""Bootstrap draws that keep the dependence between entities which a covariance allows for.

Resampling whole histories keeps serial correlation, but leaves the entities independent. No scheme
that resamples a single map keeps far-reaching correlation across it. So each draw gains a normal
term with whatever variance the draws lack of the covariance's.
"""

import numpy as np
from scipy import stats

from spatialpanel._checks import Array
from spatialpanel.numerics.roots import positive_root, symmetric_root

MATCHED_LEVEL = 0.05  # at which an interval's length stands for its degrees of freedom


def for_percentiles(cov: Array, precise: Array | None, df: int | None) -> Array:
    """The covariance whose normal intervals are as long as those that ``df`` give to ``cov``."""
    if df is None:
        return cov
    factor = (stats.t.isf(MATCHED_LEVEL / 2, df) / stats.norm.isf(MATCHED_LEVEL / 2)) ** 2
    return cov * factor if precise is None else precise + (cov - precise) * factor


def widened_draws(draws: Array, centre: Array, target: Array, rng: np.random.Generator) -> Array:
    """The ``draws`` (reps, k) around ``centre``, with at least the ``target`` covariance."""
    deviations = draws - draws.mean(axis=0)
    spread = deviations.T @ deviations / (len(draws) - 1)
    lacking = positive_root(target - spread, spread + target)
    # A symmetric root has no arbitrary signs, so the draws do not follow units or labels.
    scale = np.sqrt(np.maximum((spread + target).diagonal(), 1e-300))
    noise = rng.standard_normal(draws.shape) @ symmetric_root(lacking @ lacking.T, scale).T
    return centre + deviations + noise - noise.mean(axis=0)
