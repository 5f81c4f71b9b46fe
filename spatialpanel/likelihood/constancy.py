"""The likelihood ratio test that curves are flat."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialpanel._checks import Array, warn
from spatialpanel.estimation.curves import Curves, absorbed_intercept
from spatialpanel.estimation.estimator import Estimate
from spatialpanel.inference.bootstrap import Draws, bootstrap
from spatialpanel.inference.hypothesis import upper_tail
from spatialpanel.inference.resampling import Method
from spatialpanel.likelihood.estimator import QuasiLikelihood


def held_constant(estimator: QuasiLikelihood, held: Array) -> QuasiLikelihood:
    """The estimator in which the varying terms that ``held`` marks have constant coefficients."""
    sample, fixed, curves = estimator.sample, estimator.fixed, estimator.curves
    moved = held & (np.arange(len(held)) != absorbed_intercept(sample, fixed)) & ~sample.centred
    exog = np.concatenate([sample.exog, sample.varying[:, :, moved]], axis=2)
    rest = sample.keeping_curves(~held)
    curves = Curves(rest, fixed) if held.all() else curves.keeping(rest, ~held)
    return estimator.with_curves(curves, exog)


@dataclass(frozen=True)
class _LikelihoodRatio:
    restricted: QuasiLikelihood
    full: QuasiLikelihood

    def __call__(self, estimate: Estimate, y: Array) -> Array:
        floor = estimate.llf
        if self.restricted.corrects_lags:  # a corrected estimate is not the maximum
            floor = self.restricted.likelihood(y).maximise(estimate.theta).llf
        return np.array(
            max(0.0, 2 * (self.full.likelihood(y).maximise(estimate.theta).llf - floor))
        )


def constancy_test(
    full: QuasiLikelihood,
    held: Array,
    method: Method,
    reps: int,
    rng: Any,
    n_jobs: int | None,
    progress: bool,
) -> tuple[float, float, Draws]:
    """The likelihood ratio, and its p-value among wild draws from the restricted fit."""
    restricted, y = held_constant(full, held), full.sample.y
    likelihood = restricted.likelihood(y)
    best = likelihood.maximise()
    statistic = 2 * (full.likelihood(y).maximise().llf - best.llf)
    if statistic < -1e-6:
        warn(
            "The curves fit worse than constants do, because a kernel ignores the errors' "
            "covariance and the constants use it. The ratio is given as zero, and this test has "
            "little power: use PenalizedSpline()."
        )
    statistic = max(statistic, 0.0)
    estimate, ratio = restricted.debiased(best, likelihood), _LikelihoodRatio(restricted, full)
    draws = bootstrap(restricted, estimate, [ratio], reps, method, rng, n_jobs, progress)
    return statistic, upper_tail(statistic, draws.values[0]), draws
