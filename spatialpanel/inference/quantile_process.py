"""Inference on all quantiles at once, from Theorem 5 of Feng, Li and Zhu.

Each coefficient's error, times the density at its quantile, is a Brownian bridge in q.
"""

from functools import lru_cache

import numpy as np
from scipy import special

from spatialpanel._checks import Array
from spatialpanel.estimators.quantile.regression import free_quantiles
from spatialpanel.estimators.quantile.second_stage import SecondStage, bridge_covariance
from spatialpanel.inference.hypothesis import upper_tail

_PATHS, _STEPS = 20_000, 200
# What a continuous path gains over one seen in steps, in deviations of a step.
_OVERSHOOT = 0.5826  # -zeta(1/2) / sqrt(2 pi)
_MOST_CELLS_AT_ONCE = 200_000


@lru_cache(8)
def _suprema(lowest: float, highest: float) -> Array:
    """Seeded draws of the largest |B(q)| / sqrt(q (1 - q)) between two levels.

    In the time logit(q) / 2 that ratio is a stationary autoregression.
    """
    rng = np.random.default_rng(0)
    kept = np.exp(-(special.logit(highest) - special.logit(lowest)) / (2 * _STEPS))
    path = rng.standard_normal(_PATHS)
    largest = np.abs(path)
    for _ in range(_STEPS):
        path = kept * path + np.sqrt(1 - kept**2) * rng.standard_normal(_PATHS)
        np.maximum(largest, np.abs(path), out=largest)
    return largest + _OVERSHOOT * np.sqrt(1 - kept**2)


def band_multiplier(q: Array, alpha: float) -> float:
    """The number of errors within which a coefficient stays at all levels between those of q."""
    pointwise = float(-special.ndtri(alpha / 2))
    if q.min() == q.max():
        return pointwise
    return max(float(np.quantile(_suprema(q.min(), q.max()), 1 - alpha)), pointwise)


def equality_test(
    stage: SecondStage, held: Array, q: Array, reps: int, rng: np.random.Generator
) -> tuple[float, float]:
    """Wald's statistic that each coefficient which ``held`` marks is the same at all of ``q``.

    Under that null those covariates do not enter the scale, so the weights and the density come
    from the others. The true coefficients then lie on the sign limit, where the theorem holds only
    for an estimate that is free to cross it.

    The statistic's chi-squared limit is a poor guide with a few hundred entities, because the
    density is rough. So the p-value comes from shuffling the standardised effects among them.
    """
    null = SecondStage(stage.effects, stage.scale[:, ~held])
    values, design = stage.effects / null.deviation, stage.scale / null.deviation[:, None]
    changes = np.diff(np.eye(len(q)), axis=0)
    slopes = changes / null.density(np.quantile(values, q))
    across_levels = changes.T @ np.linalg.solve(slopes @ bridge_covariance(q) @ slopes.T, changes)
    across_terms = np.linalg.inv(np.linalg.inv(design.T @ design)[np.ix_(held, held)])

    def wald(outcomes: Array) -> Array:
        coefs = free_quantiles(design, outcomes, q)[:, :, held]
        return (coefs * (across_levels @ coefs @ across_terms)).sum(axis=(1, 2))

    block = max(_MOST_CELLS_AT_ONCE // (len(values) * len(q)), 1)
    draws = [
        wald(rng.permuted(np.tile(values, (size, 1)), axis=1))
        for size in np.diff([*range(0, reps, block), reps])
    ]
    found = float(wald(values[None])[0])
    return found, upper_tail(found * (1 - 1e-9), np.concatenate(draws))
