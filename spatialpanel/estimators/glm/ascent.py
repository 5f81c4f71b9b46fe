"""Maximise a pseudo-likelihood by iteratively reweighted least squares.

The index is the offset, plus A^-1 C b, plus the effects. C holds the curves' basis and the
regressors. An intercept stays in place like the effects, or the outcome's unit would matter.
Each step regresses the working residuals on the index's derivatives, with the effects swept out
under the working weights. A vector called ``values`` holds b and then rho.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from spatialpanel._checks import Array
from spatialpanel.estimators.base import MAXITER
from spatialpanel.numerics.roots import inverse_on
from spatialpanel.parts.absorbed import entity_means
from spatialpanel.parts.links import LinkResponse
from spatialpanel.parts.outcome import OutcomeFilter
from spatialpanel.parts.sample import Sample
from spatialpanel.regression.projection import FixedEffects, cross
from spatialpanel.regression.weighted_sweep import WeightedSweep

_SETTLED = 1e-5  # a move of the index, which Newton's method then all but squares
_ROUNDING = 1e-2
_HALVINGS, _LONGEST_STRIDE, _INSIDE = 60, 0.3, 5e-5


@dataclass(frozen=True)
class Point:
    """The ``values``, and the index (N, T) that they give with some effects."""

    values: Array
    index: Array
    converged: bool = True


@dataclass(frozen=True)
class Step:
    """The working regression at a point. ``swept`` holds its columns, and last its residuals."""

    sweep: WeightedSweep
    residuals: Array
    swept: Array

    @cached_property
    def products(self) -> Array:
        return self.sweep.products(self.swept)

    def move(self, change: Array) -> Array:
        """That of the index, effects included, to first order in this change of the values."""
        return self.residuals - self.swept @ np.append(-change, 1)


class Ascent:
    """The search for one outcome. ``precisions`` (N, T) are zero in the cells without a row."""

    def __init__(
        self,
        sample: Sample,
        response: LinkResponse,
        outcome: OutcomeFilter,
        fixed: FixedEffects,
        columns: Array,
        precisions: Array,
    ) -> None:
        self.sample, self.response, self.outcome = sample, response, outcome
        self.fixed, self.columns, self.precisions = fixed, columns, precisions
        self.size = columns.shape[2]
        self.spreads = ~is_intercept(columns, sample.observed)
        self.penalty = np.zeros(self.size + len(outcome.names))
        self._y = sample.y * sample.observed
        self._offset = 0.0 if sample.offset is None else sample.offset
        self._latest: tuple[Array, Array] | None = None

    def spread(self, values: Array) -> Array:
        """A^-1 C."""
        rho = values[self.size :]
        if self._latest is None or not np.array_equal(self._latest[0], rho):
            spread = self.outcome.invert(rho, self.columns)
            self._latest = rho, spread if self.spreads.all() else np.where(self.spreads, spread, 1)
        return self._latest[1]

    def terms(self, values: Array) -> Array:
        """The index without the effects."""
        return self._offset + self.spread(values) @ values[: self.size]

    def height(self, point: Point) -> float:
        """The penalised pseudo-likelihood, without its constant."""
        with np.errstate(over="ignore", invalid="ignore"):  # as after a step that is far too long
            rows = self.response.loglike(self._y, point.index)
            return float(np.vdot(self.precisions, rows) - self.penalty @ point.values**2 / 2)

    def step(self, point: Point, with_rho: bool = True) -> Step:
        """Without rho, its column is zero."""
        residuals, weights = self.response.working(self._y, point.index)
        residuals *= self.sample.observed
        spread, (coefs, rho) = self.spread(point.values), np.split(point.values, [self.size])
        columns = [spread, np.zeros((*residuals.shape, len(rho))), residuals[:, :, None]]
        if with_rho and len(rho):
            columns[1] = self.outcome.invert(
                rho, self.outcome.regressors(rho, spread @ (coefs * self.spreads))
            )
        sweep = WeightedSweep(self.fixed, weights * self.precisions)
        return Step(sweep, residuals, sweep.remove(np.concatenate(columns, axis=2)))

    def curvature(self, point: Point, step: Step) -> Array:
        """What the index's second derivatives, which all involve rho, add to the Hessian."""
        found, rho = np.zeros((len(point.values),) * 2), point.values[self.size :]
        scores = (step.sweep.weights * step.swept[:, :, -1])[:, :, None]
        spread = self.spread(point.values) * self.spreads
        own = self.outcome.feedbacks(rho, (spread @ point.values[: self.size])[:, :, None])
        for k, fed in enumerate(self.outcome.feedbacks(rho, scores, True), self.size):
            found[k] = cross(fed, np.dstack([spread, *own]))
        return found + found.T

    def first_point(self, index: Array | None = None) -> Point:
        """The fit to the working outcome at this index, or at one near the outcome itself."""
        if index is None:
            observed, sizes = (
                self.sample.observed,
                np.exp(self._offset * self.response.takes_exposure),
            )
            typical = entity_means(self._y / sizes, observed)[:, None]
            lowest, highest = self.response.bounds
            overall = (self._y / sizes)[observed].mean()
            typical = np.where((typical > lowest) & (typical < highest), typical, overall) * sizes
            index = self.response.link((self._y + typical) / 2) * observed
        residuals, weights = self.response.working(self._y, index)
        sweep, values = WeightedSweep(self.fixed, weights * self.precisions), 0 * self.penalty
        target = index + residuals * self.sample.observed
        return self._refitted(sweep, target, values, np.arange(len(values)) < self.size, values)

    def _refitted(
        self, sweep: WeightedSweep, target: Array, values: Array, free: Array, anchor: Array
    ) -> Point:
        """The least-squares fit to an index in the ``free`` b, penalised around the ``anchor``."""
        free, left = free[: self.size], target - self.terms(values)
        swept = sweep.remove(np.dstack([self.spread(values), left]))
        products, penalty = (
            sweep.products(swept),
            self.penalty[: self.size],
        )
        pull = products[:-1, -1] - penalty * (values - anchor)[: self.size]
        change = inverse_on(products[:-1, :-1] + np.diag(penalty), free) @ pull
        index = (target - swept @ np.append(-change, 1)) * self.sample.observed
        return Point(values + np.pad(change, (0, len(values) - self.size)), index)

    def moved_to(self, point: Point, values: Array, sweep: WeightedSweep) -> Point:
        """The point with other values, whose effects take up what they can of the change."""
        change = -self.terms(point.values) + self.terms(values)
        return Point(values, point.index + sweep.remove(change[:, :, None])[:, :, 0])

    def _newton(self, point: Point, step: Step, free: Array) -> Array:
        """The change of the values. rho stays if it would cross its edge."""
        score = step.products[:-1, -1] - self.penalty * point.values
        information, rho = (
            step.products[:-1, :-1] + np.diag(self.penalty),
            point.values[self.size :],
        )
        if free[self.size :].any():
            observed = information - self.curvature(point, step)
            if not lapack.dpotrf(observed[np.ix_(free, free)])[1]:
                information = observed
        change = inverse_on(information, free) @ score
        is_stuck = self.outcome.on_edge(rho) & (rho * change[self.size :] > 0)
        if is_stuck.any():
            return self._newton(point, step, free & np.append(free[: self.size], ~is_stuck))
        return change

    def advance(self, point: Point, free: Array) -> tuple[Point, Array]:
        """The next point, and the move of the index that a full step would make."""
        step = self.step(point, bool(free[self.size :].any()))
        change = self._newton(point, step, free)
        move, height = step.move(change), self.height(point)
        rho, turn = point.values[self.size :], change[self.size :]
        share = 1 / max(np.abs(turn / self.outcome.units).max(initial=0) / _LONGEST_STRIDE, 1)
        while turn.any() and not self.outcome.contains((rho + share * turn) / (1 - _INSIDE)):
            share *= 0.8
        for _ in range(_HALVINGS):
            found = Point(point.values + share * change, point.index + share * move)
            if turn.any():  # the index is not linear in rho, so b and the effects are fitted anew
                target, anchor = point.index + share * step.residuals, (1 - share) * point.values
                found = self._refitted(step.sweep, target, found.values, free, anchor)
            if self.height(found) >= height - 1e-13 * abs(height):
                return found, move
            share /= 2
        return point, move

    def climb(self, point: Point, free: Array, maxiter: int = MAXITER) -> Point:
        """The maximum over the ``free`` values and the effects."""
        for _ in range(maxiter):
            before, (point, move) = point, self.advance(point, free)
            if is_settled(move) or point is before:  # which no step improves, for rounding
                return replace(point, converged=bool(np.abs(move).max() < _ROUNDING))
        return replace(point, converged=False)


def is_intercept(columns: Array, observed: Array) -> Array:
    """Which of the columns (N, T, k) are one in all the rows."""
    found = columns[np.unravel_index(observed.argmax(), observed.shape)] == 1
    found[found] = (columns[:, :, found][observed] == 1).all(axis=0)
    return found


def is_settled(move: Array) -> bool:
    """Whether a step of the index is the last that is needed."""
    return bool(np.abs(move).max() < _SETTLED)


def precisions_of(sample: Sample, response: LinkResponse) -> tuple[Array, float]:
    """The rows' weights over a unit which gives the working weights a mean near one, and that unit.

    Penalties then do not depend on the outcome's units.
    """
    weights = sample.observed * (1.0 if sample.weights is None else sample.weights)
    level = response.link(np.array([np.vdot(weights, sample.y) / weights.sum()]))
    unit = float(response.working(response.mean(level), level)[1][0])
    return weights / unit, unit
