"""Bootstrap tests of the dependence that is left in the residuals."""

from functools import partial

import numpy as np

from spatialpanel._checks import Array
from spatialpanel._types import Seed
from spatialpanel.estimators.base import Estimator
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.inference.bootstrap import bootstrap
from spatialpanel.inference.hypothesis import upper_tail


def _dependence(estimator: Estimator, consecutive: Array, estimate: Estimate, y: Array) -> Array:
    """Moran's I, Pesaran's CD and the first autocorrelation of a fit's innovations.

    ``consecutive`` says whether each period directly follows the one before.
    """
    sample, structure = estimator.sample, estimator.structure
    observed = sample.observed
    errors = estimator.residuals(estimate, y).innovations[:, : y.shape[1]] * observed
    counts = np.maximum(observed.sum(axis=1, keepdims=True), 1)
    centred = (errors - errors.sum(axis=1, keepdims=True) / counts) * observed
    if structure.effects.entity_df:
        errors = centred
    links = np.vdot(observed, sample.w.lag(1.0 * observed)) or np.nan  # without a map
    moran = sample.nobs / links * np.vdot(errors, sample.w.lag(errors)) / np.vdot(errors, errors)
    # The sum of all pairwise correlations is the square of a sum, less the diagonal.
    norms = np.linalg.norm(centred, axis=1, keepdims=True)
    units = centred[norms[:, 0] > 1e-10] / norms[norms[:, 0] > 1e-10]
    n = len(units)
    pesaran = (np.sum(units.sum(axis=0) ** 2) - n) * np.sqrt(counts.mean() / (2 * n * (n - 1)))
    pairs = observed[:, 1:] & observed[:, :-1] & consecutive
    later, earlier = errors[:, 1:][pairs], errors[:, :-1][pairs]
    serial = later @ earlier / (earlier @ earlier) if pairs.any() else np.nan
    return np.array([moran, pesaran, serial])


def residual_tests(
    estimator: Estimator,
    estimate: Estimate,
    consecutive: Array,
    reps: int,
    rng: Seed,
    n_jobs: int | None,
    progress: bool,
) -> tuple[Array, Array, Array]:
    """The three statistics, their means under the null, and their two-sided p-values.

    Effects, curves and spatial parameters all shift these statistics' null distributions, so the
    distributions come from refitting the model to independent innovations.
    """
    statistic = partial(_dependence, estimator, consecutive)
    found = statistic(estimate, estimator.sample.y)
    refits = bootstrap(estimator, estimate, [statistic], reps, "wild", rng, n_jobs, progress)
    draws = refits.values[0]
    tails = [min(upper_tail(f, d), upper_tail(-f, -d)) for f, d in zip(found, draws.T)]
    pvalues = np.minimum(1, 2 * np.array(tails))
    # With two periods, removing the mean fixes the autocorrelation.
    return found, draws.mean(axis=0), np.where(draws.std(axis=0) > 1e-9, pvalues, np.nan)
