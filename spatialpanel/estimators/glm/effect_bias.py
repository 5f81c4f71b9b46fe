"""The bias that estimated effects leave in a nonlinear model (Fernández-Val and Weidner, 2016).

It has two sources. An effect's error passes through the curvature of the mean. And a regressor that
is made of the outcome's past is correlated with the earlier errors, which the effects hold.
"""

from dataclasses import dataclass, replace

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.estimators.glm.ascent import Step
from spatialpanel.parts.absorbed import Groups
from spatialpanel.regression.projection import FixedEffects


@dataclass(frozen=True)
class _Levels:
    """One absorbed term on the grid. A trend's ``slopes`` are centred within its levels."""

    codes: Array
    slopes: Array | float
    lasts: bool  # whether its levels span several periods

    def totals(self, values: Array) -> Array:
        """In each cell, the sum of the values over its level."""
        return np.bincount(self.codes.ravel(), values.ravel())[self.codes]

    def information(self, weights: Array) -> Array:
        return np.maximum(self.totals(weights * self.slopes**2), 1e-300)


def _levels_of(fixed: FixedEffects, weights: Array) -> list[_Levels]:
    """The terms, without those that a finer one spans."""
    grid, observed = np.indices(weights.shape), fixed.observed
    terms = [Groups("", grid[1 - one.axis], weights.shape[1 - one.axis]) for one in fixed.dummies]
    terms, found = terms + list(fixed.further), []
    for term in list(terms):
        others = (one for one in terms if one is not term and one.spans_constant)
        if term.spans_constant and any(one.lies_within(term.codes, observed) for one in others):
            terms.remove(term)
            continue
        levels = _Levels(term.codes.clip(0), 1.0, not term.lies_within(grid[1], observed))
        if term.slopes is not None:
            means = levels.totals(weights * term.slopes) / levels.information(weights)
            levels = replace(levels, slopes=term.slopes - means)
        found.append(levels)
    return found


def _later(values: Array, reach: int) -> Array:
    """The sums over each cell's next so many periods."""
    totals = np.cumsum(values, axis=1)
    ends = np.minimum(np.arange(values.shape[1]) + reach, values.shape[1] - 1)
    return totals[:, ends] - totals


def _dispersion(scores: Array, weights: Array, expected: Array, reach: int) -> float:
    """The variance of an entity's sum of scores over the ``expected`` variances' sum.

    Products up to ``reach`` periods apart are compared with those of independent scores that have
    lost their entity's mean, as these have.
    """
    totals = np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
    shares, whole = weights / totals, expected.sum(axis=1, keepdims=True)
    scores = scores - shares * scores.sum(axis=1, keepdims=True)

    def within_reach(left: Array, right: Array) -> float:
        pairs = left * right + left * _later(right, reach) + right * _later(left, reach)
        return float((pairs / totals).sum())

    independent = (whole / totals).sum() + within_reach(shares, shares * whole - 2 * expected)
    return max(within_reach(scores, scores) / max(independent, 1e-300), 0.0)


def effect_variances(fixed: FixedEffects, step: Step, precisions: Array) -> Array:
    """The variance (N, T) of the fitted effects' sum, to first order in each term.

    It follows the residuals' own size and, for effects that last, their serial correlation.
    """
    weights, n_periods = step.sweep.weights, precisions.shape[1]
    scores, expected = weights * step.swept[:, :, -1], weights * precisions
    found = np.zeros(weights.shape)
    for term in _levels_of(fixed, weights):
        factor = _dispersion(scores, weights, expected, _reach(n_periods) if term.lasts else 0)
        own = term.totals(expected * term.slopes**2) / term.information(weights)
        found += factor * own * term.slopes**2 / term.information(weights)
    return found * fixed.observed


def lag_instruments(fixed: FixedEffects, step: Step) -> Array:
    """The columns plus the share of their next values that the effects tie to each cell's error.

    That share is scaled up by what the effects have taken out of those very products.
    An error is followed for the root of T periods.
    """
    weights, columns = step.sweep.weights, step.swept[:, :, :-1]
    reach, found = round(weights.shape[1] ** 0.5), columns.copy()
    for term in (one for one in _levels_of(fixed, weights) if one.lasts):
        information, loadings = term.information(weights), weights * term.slopes
        shares = loadings * term.slopes / information
        kept = 1 - term.totals(shares * _later(shares, reach))
        ahead = _later(columns * loadings[:, :, None], reach)
        found += ahead * (term.slopes / information / kept * fixed.observed)[:, :, None]
    return step.sweep.remove(found)


def long_run_factor(step: Step, precisions: Array) -> float:
    """What turns squared residuals into the variance of the scores' sum over time."""
    weights = step.sweep.weights
    scores, expected = weights * step.swept[:, :, -1], weights * precisions
    totals = np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
    seen = (scores**2 / totals).sum() / (expected / totals).sum()
    return _dispersion(scores, weights, expected, _reach(weights.shape[1])) / max(seen, 1e-300)


def _reach(n_periods: int) -> int:
    """The lags of serial correlation that count."""
    return min(round(n_periods**0.5), n_periods // 3) if n_periods > 3 else 0
