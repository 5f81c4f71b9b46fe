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

_LEAST_LEFT = 0.2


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


def _dispersion(scores: Array, weights: Array, expected: Array, reach: int, counts: Array) -> float:
    """The variance of an entity's sum of scores over the sum of the ``expected`` variances.

    Products up to ``reach`` periods apart are compared with those of independent scores that have
    lost their entity's mean, as these have. Entities count by their ``counts`` (N, 1).
    """
    shares, whole = weights / _totals(weights), expected.sum(axis=1, keepdims=True)
    scores = scores - shares * scores.sum(axis=1, keepdims=True)

    def within_reach(left: Array, right: Array) -> float:
        pairs = left * right + left * _later(right, reach) + right * _later(left, reach)
        return float((pairs * counts).sum())

    independent = np.vdot(whole, counts) + within_reach(shares, shares * whole - 2 * expected)
    return max(within_reach(scores, scores) / max(float(independent), 1e-300), 0.0)


def _totals(weights: Array) -> Array:
    return np.maximum(weights.sum(axis=1, keepdims=True), 1e-100)


def effect_variances(fixed: FixedEffects, step: Step, precisions: Array) -> Array:
    """The variance (N, T) of the fitted effects' sum, to first order in each term.

    It follows the residuals' own size and, for effects that last, their serial correlation.
    """
    weights, n_periods = step.sweep.weights, precisions.shape[1]
    scores, expected = weights * step.swept[:, :, -1], weights * precisions
    found = np.zeros(weights.shape)
    for term in _levels_of(fixed, weights):
        factor = _dispersion(
            scores, weights, expected, _reach(n_periods) if term.lasts else 0, 1 / _totals(weights)
        )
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


def restored(terms: Array, fixed: FixedEffects, weights: Array) -> Array:
    """Residual ``terms``, scaled so that their squares give the variance of their true sum.

    Effects of single periods take most from the heaviest cells, which is undone as in HC3.
    """
    for term in (one for one in _levels_of(fixed, weights) if not one.lasts):
        terms = terms / np.maximum(1 - weights / term.information(weights), _LEAST_LEFT)
    expected = weights / _totals(weights) * np.square(terms).sum(axis=1, keepdims=True)
    counts = np.ones((len(terms), 1))
    return terms * _dispersion(terms, weights, expected, _reach(terms.shape[1]), counts) ** 0.5


def _reach(n_periods: int) -> int:
    """The lags of serial correlation that count."""
    return min(round(n_periods**0.5), n_periods // 3) if n_periods > 3 else 0
