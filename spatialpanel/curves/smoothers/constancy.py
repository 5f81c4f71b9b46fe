"""The test that curves are flat, by what they gain in the estimator's objective."""

from dataclasses import dataclass

import numpy as np

from spatialpanel._checks import Array, warn
from spatialpanel._types import Seed
from spatialpanel.curves.columns import Curves, absorbed_intercept
from spatialpanel.estimators.base import Estimator
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.inference.bootstrap import Draws, bootstrap
from spatialpanel.inference.hypothesis import upper_tail
from spatialpanel.inference.resampling import Method


def held_constant(estimator: Estimator, held: Array, lines: Array) -> Estimator:
    """The estimator in which the varying terms that ``held`` marks have constant coefficients.

    For the smooth terms, which ``lines`` marks, those are the coefficients of their indices.
    """
    sample, fixed, curves = estimator.sample, estimator.fixed, estimator.curves
    moved = held & (np.arange(len(held)) != absorbed_intercept(sample, fixed)) & ~sample.centred
    exog, varying, by, _ = sample.known_regressors()
    straight = [by[:, :, k] - sample.index(k).mean() for k in np.flatnonzero(held & lines).tolist()]
    rest = sample.keeping_curves(~held, np.dstack([exog, varying[:, :, moved], *straight]))
    curves = Curves(rest, fixed) if held.all() else curves.keeping(rest, ~held)
    return estimator.with_curves(curves, rest.exog)


@dataclass(frozen=True)
class _Gain:
    restricted: Estimator
    full: Estimator
    at_optimum: bool  # whether the restricted estimate is its objective's, without any correction

    def __call__(self, estimate: Estimate, y: Array) -> Array:
        if not self.at_optimum:
            estimate = self.restricted.objective_of(y).maximise(estimate.theta)
        best = self.full.objective_of(y).maximise(estimate.theta)
        return np.array(max(0.0, self.full.gain(best, estimate)))


def constancy_test(
    full: Estimator,
    held: Array,
    lines: Array,
    method: Method,
    reps: int,
    rng: Seed,
    n_jobs: int | None,
    progress: bool,
) -> tuple[float, float, Draws]:
    """The gain, and its p-value among wild draws from the restricted fit."""
    restricted, y = held_constant(full, held, lines), full.sample.y
    estimate, best = restricted.solve(), restricted.objective_of(y).maximise()
    statistic = full.gain(full.objective_of(y).maximise(), best)
    if statistic < -1e-6:
        warn(
            "The curves fit worse than constants do, because a kernel ignores the errors' "
            "covariance and the constants use it. The ratio is given as zero, and this test has "
            "little power: use PenalizedSpline()."
        )
    statistic = max(statistic, 0.0)
    ratio = _Gain(restricted, full, abs(estimate.llf - best.llf) < 1e-8)
    draws = bootstrap(restricted, estimate, [ratio], reps, method, rng, n_jobs, progress)
    return statistic, upper_tail(statistic, draws.values[0]), draws
