"""Refit a model to outcomes drawn from it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from spatialpanel._checks import Array
from spatialpanel._types import Seed
from spatialpanel.estimators.base import Estimator
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.inference.parallel import run_draws
from spatialpanel.inference.resampling import EntityWeights, Method, Resampler

# From a draw's estimate and outcome to the numbers that are kept of it. It must be picklable.
Statistic = Callable[[Estimate, Array], Array]


@dataclass(frozen=True)
class Draws:
    """Each statistic's values (draws, ...), and how many draws could not be fitted."""

    values: list[Array]
    n_failed: int


def _draw(
    refit: Callable[[Array], Estimate],
    resampler: Resampler | EntityWeights,
    method: Method,
    statistics: Sequence[Statistic],
    rng: np.random.Generator,
) -> list[Array] | None:
    y = resampler.draw(method, rng)[:, :, 0]
    try:
        estimate = refit(y)
        if not estimate.converged:
            return None
        return [statistic(estimate, y) for statistic in statistics]
    except ValueError:  # which covers a singular matrix
        return None


def bootstrap(
    estimator: Estimator,
    estimate: Estimate,
    statistics: Sequence[Statistic],
    reps: int,
    method: Method,
    rng: Seed,
    n_jobs: int | None,
    progress: bool,
) -> Draws:
    """The statistics of each draw. The smoother keeps its size."""
    job = partial(
        _draw,
        estimator.refitter(estimate),
        EntityWeights(len(estimator.sample.y))
        if estimator.reweighs
        else Resampler(estimator.frozen(estimate)),
        method,
        statistics,
    )
    results = [kept for kept in run_draws(job, reps, rng, n_jobs, progress) if kept is not None]
    if len(results) < max(2, reps / 2):
        raise ValueError(
            f"{reps - len(results)} of {reps} bootstrap draws failed to fit, so the rest cannot be "
            "trusted. The model is probably too rich for these data."
        )
    return Draws([np.array(values) for values in zip(*results)], reps - len(results))


def percentile_interval(draws: Array, alpha: float) -> Array:
    """The lower and upper limits, along the first axis. Draws may be infinite.

    The limits are the order statistics (B + 1) alpha / 2 from each end, which cover at the
    nominal rate even with few draws.
    """
    huge = np.finfo(float).max / 4
    limits = np.quantile(np.minimum(draws, huge), [alpha / 2, 1 - alpha / 2], 0, method="weibull")
    return np.where(limits > huge * 1e-12, np.inf, limits)


def crossing_pvalues(draws: Array) -> Array:
    """The smallest alpha at which the percentile interval excludes zero."""
    beyond = np.minimum((draws <= 0).sum(axis=0), (draws >= 0).sum(axis=0))
    return np.minimum(1, 2 * (beyond + 1) / (len(draws) + 1))
