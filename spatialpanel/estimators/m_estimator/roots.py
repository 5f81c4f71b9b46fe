"""The M-estimator's equations for one outcome, and their roots."""

from collections.abc import Callable, Iterator
from functools import lru_cache, partial
from itertools import count
from typing import Any

import numpy as np
from scipy import linalg

from spatialpanel._checks import Array
from spatialpanel.estimators.base import Estimator
from spatialpanel.estimators.m_estimator.feedback import by_entity, split_point
from spatialpanel.numerics.derivatives import first_derivatives
from spatialpanel.numerics.newton import newton, remembered
from spatialpanel.regression.projection import flat

_STEP, _CLOSE, _MOST_STEPS = 1e-6, 1e-8, 25
_SEARCHED_AXES = 4
_SAME = 0.05  # a search that comes this near to a known root is on its way there
_SEARCHED = 0.9  # the share of the parameter space in which further roots are looked for


def units_of(estimator: Estimator) -> Array:
    """A natural size for each element of a point."""
    sizes = np.abs(estimator.structure.dynamics.weights) / [[1], [estimator.sample.w.bound]]
    lags = 1 / sizes.max(axis=(0, 1), initial=0)
    return np.concatenate([lags, estimator.outcome.units, estimator.space.units])


class Equations:
    """At each point, the basis and the regressors have their least squares coefficients.

    ``means`` gives a point's weights on the entities' sums of squares.
    """

    def __init__(self, estimator: Estimator, means: Callable[[Array], Array], y: Array) -> None:
        self._estimator, self.means, sample = estimator, means, estimator.sample
        linear = [estimator.curves.columns, estimator.regressors(y)]
        self._columns = estimator.fixed.remove(
            np.concatenate([*linear, estimator.outcome.columns(y)], axis=2)
        )
        self.penalty = np.pad(estimator.curves.penalty, (0, sample.exog.shape[2]))
        self.n_linear = len(self.penalty)
        self.units, n_lags = units_of(estimator), estimator.parameters.count("dynamics")
        self.point_penalty = np.pad(estimator.filter_penalty, (n_lags, estimator.space.size))
        self._held = np.pad(estimator.outcome.held, (n_lags, estimator.space.size))
        moments = estimator.errors.moments(self._columns)
        self._weighted = lru_cache(2)(
            lambda *theta: (moments(np.array(theta), True)[0], estimator.errors.at(np.array(theta)))
        )

    def gram(self, point: Array) -> Array:
        return self._weighted(*split_point(point, self._estimator.parameters)[2])[0]

    def slopes(self, point: Array) -> Array:
        """The coefficients of the basis and of the regressors."""
        lags, values, _ = split_point(point, self._estimator.parameters)
        k, gram = self.n_linear, self.gram(point)
        right = gram[:k, k:] @ np.append(-lags, self._estimator.outcome.coefficients(values)[0])
        if not k:
            return right
        return linalg.cho_solve(linalg.cho_factor(gram[:k, :k] + np.diag(self.penalty)), right)

    def at(self, slopes: Array, point: Array, weights: Array) -> tuple[Array, float]:
        """Every equation, those of the slopes first, and the sum of squares."""
        lags, values, theta = split_point(point, self._estimator.parameters)
        jet, (gram, errors) = self._estimator.outcome.coefficients(values), self._weighted(*theta)
        coefs = np.concatenate([-slopes, -lags, jet[0]])
        innovations = errors.innovations((self._columns @ coefs)[:, :, None])
        linear, own = np.split(gram @ coefs, [len(slopes) + len(lags)])
        lagged = self._estimator.errors.filter_at(theta).lagged
        spatial = [np.vdot(lagged(errors.colour(innovations)), innovations) for _ in theta]
        found = np.concatenate([linear, -jet[1 : 1 + len(values)] @ own, spatial])
        squares = by_entity(innovations, innovations)
        found[self.n_linear :] -= weights @ squares
        return found, float(squares.sum())

    def misfit(self, point: Array) -> float:
        """The share of the innovations that the regressors' spatial lags explain at a point."""
        estimator, (lags, values, theta) = (
            self._estimator,
            split_point(point, self._estimator.parameters),
        )
        coefs = np.concatenate(
            [-self.slopes(point), -lags, estimator.outcome.coefficients(values)[0]]
        )
        errors, own = self._weighted(*theta)[1], self._columns[:, :, : self.n_linear]
        found = errors.innovations((self._columns @ coefs)[:, :, None]).ravel()
        lagged = [w.lag(own) for w in estimator.outcome.operators]
        span = flat(errors.innovations(np.concatenate([own, *lagged], axis=2)))
        return float(
            np.square(span @ np.linalg.lstsq(span, found, rcond=None)[0]).sum() / (found @ found)
        )

    def _contains(self, point: Array) -> bool:
        _, values, theta = split_point(point, self._estimator.parameters)
        return self._estimator.outcome.contains(values) and self._estimator.space.contains(theta)

    def __call__(self, point: Array, share: float = 1.0) -> Array:
        """The point's equations, free of units. They are NaN outside this share of the space."""
        if not self._contains(point / (share - 1e-5)):
            return np.full(len(point), np.nan)
        values, ssr = self.at(self.slopes(point), point, self.means(point))
        found = (values[self.n_linear :] - self.point_penalty * point) * self.units / ssr
        return np.where(self._held, -point / self.units, found)

    def root_from(
        self, point: Array, share: float = 1.0, known: Array | None = None
    ) -> Array | None:
        """A root at which the equations fall, as a score does at a maximum; None if none is found.

        The adjusted score of a lag also crosses zero upwards, at too large a value.
        """
        equations, steps, is_root = remembered(partial(self, share=share)), count(), False

        def step(at: Array) -> tuple[Array, Any]:
            nonlocal is_root
            values, give_up = equations(at), (0 * at, np.inf)
            fall = -first_derivatives(equations, at, _STEP * self.units, values).T * self.units
            if not np.isfinite(fall).all():
                return give_up
            move = np.linalg.lstsq(fall, values, rcond=None)[0]
            falls, length = np.linalg.eigvals(fall).real.min() > 0, np.abs(move).max()
            if known is not None and (
                np.abs((at - known) / self.units + move).max() < _SAME
                or (next(steps) > 1 and not falls)
            ):
                return give_up
            if length**2 < _CLOSE / 10:  # Newton's method squares the error
                is_root = falls and np.abs(values - fall @ move).max() < _CLOSE
                return move * self.units, np.inf
            # A move that does not help even at a fiftieth of its length leads to no root.
            return move * min(1, 0.4 / length) * self.units, min(length, 0.4) / 50 * self.units

        found = newton(lambda at: -equations(at) @ equations(at), step, point, _MOST_STEPS)
        return found.at if is_root else None

    def roots_around(self, start: Array, known: Array | None = None) -> Iterator[Array]:
        """Roots other than ``known``, searched from each side of each parameter's range."""
        if known is not None and self._estimator.outcome.is_local:
            return
        moves = np.diag(self.units)[self.point_penalty == 0][:_SEARCHED_AXES]
        points = [start * (move == 0) + side * move for move in moves for side in (-0.7, 0.7)]
        if self._estimator.space.size and len(start) > 1:
            # But for the regressors, rho and lambda could change places.
            points.insert(0, np.append(start[:-2], start[:-3:-1]))
        for point in points:
            if (root := self.root_from(point, _SEARCHED, known)) is not None:
                yield root
