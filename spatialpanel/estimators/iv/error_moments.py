"""The errors' parameters by the moments of Kapoor, Kelejian and Prucha (2007).

With e = M (I - lambda W) v, where M removes the effects, fixed or random, the moments are e'e,
(W e)'(W e) and e'W e. Each is sigma2 times a trace. Random effects add the entity means' squares.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.estimators.base import Estimator
from spatialpanel.numerics.derivatives import first_derivatives
from spatialpanel.parts.absorbed import entity_means
from spatialpanel.parts.effects import EntityEffects
from spatialpanel.regression.error_solvers import fixed_effects

_INSIDE = 1 - 1e-5


class ErrorMoments:
    """A vector ``values`` holds theta and then sigma2. Spatial errors need a complete panel."""

    def __init__(self, estimator: Estimator) -> None:
        sample, self._space = estimator.sample, estimator.space
        self._w, self._observed = sample.w.for_errors, sample.observed[:, :, None]
        self.random = self._space.effects.is_random
        self._filtered = estimator.errors.filtered_effect
        self.within = estimator.fixed
        if self.random:
            self.within = fixed_effects(
                sample, replace(estimator.structure, effects=EntityEffects())
            )
        self._project: Callable[[Array], Array] = self.within.remove
        if sample.weights is not None:  # the errors then have no parameter
            self._project = estimator.errors.precision(np.zeros(0))
        self.rank = sample.nobs - self.within.count
        self._traces, self._links = np.array([self.rank], float), 0.0
        if self._space.n_filter:
            matrix, (along, across) = self._w.period(0).sparse, self.within.sides_lost
            sums, size = matrix.sum(axis=1), matrix.shape[0]
            self._links = float(matrix.data @ matrix.data)
            in_space = (
                np.array([self._links, 0]) - across * np.array([sums @ sums, sums.sum()]) / size
            )
            self._traces = np.append(self._traces, (self._w.shape[1] - along) * in_space)

    def between(self, values: Array) -> Array:
        """Each entity's mean, in all of its cells."""
        return entity_means(values, self._observed[:, :, 0])[:, None] * self._observed

    def forms(self, theta: Array, errors: Array) -> Array:
        """The moments' symmetric matrices times ``errors`` (N, T, m), along a first axis."""
        lag, spatial = self._w.lag, self._space.filter_params(theta)[0]
        white = errors - spatial * lag(errors) if spatial else errors
        images = [within := self._project(white)]
        if self._space.n_filter:
            lagged = lag(within)
            images += map(self.within.remove, (lag(lagged, True), (lagged + lag(within, True)) / 2))
        if self.random:
            images.append(self.between(white))
        return np.stack([one - spatial * lag(one, True) if spatial else one for one in images])

    def found(self, theta: Array, errors: Array) -> Array:
        return np.einsum("qitm,itm->q", self.forms(theta, errors), errors)

    def expected(self, values: Array) -> Array:
        if not self.random:
            return values[-1] * self._traces
        spatial, present = self._space.filter_params(values)[0], self._observed.any(axis=1).sum()
        spread = 1 + (not self._filtered) * spatial**2 * self._links / present
        means = present + values[-2] * self._observed.sum() * spread
        return values[-1] * np.append(self._traces, means)

    def estimate(self, errors: Array, spent: float) -> Array:
        """From residuals (N, T, 1). Without lambda, sigma2 allows for ``spent`` coefficients."""
        theta, traces = np.zeros(self._space.size), self._traces
        if self._space.n_filter:
            theta[0] = self._spatial(errors)
        found = self.found(theta, errors)
        sigma2 = found[: len(traces)] @ traces / (traces @ traces)
        if not self._space.n_filter:
            sigma2 *= self.rank / max(self.rank - spent, 1)
        return self.with_effect(np.append(theta, sigma2), found[-1])

    def with_effect(self, values: Array, means: float) -> Array:
        """The values with the random effects' ratio that gives this sum of squared means."""
        if self.random:
            low, high = (self.expected(np.r_[values[:-2], r, values[-1]])[-1] for r in (0, 1))
            values[-2] = max((means - low) / (high - low), 0)
        return values

    def _spatial(self, errors: Array) -> float:
        """Least squares on the three moments. With sigma2 fitted, it is a quartic in lambda."""
        bound, theta = self._w.bound, np.zeros(self._space.size)
        nodes = np.array([-0.5, 0, 0.5])
        found = np.array([self.found(theta + node * bound, errors)[:3] for node in nodes])
        left = found - np.outer(found @ self._traces, self._traces) / (self._traces @ self._traces)
        quadratics = np.polyfit(nodes, left / found[1, 0], 2).T
        loss = np.sum([np.convolve(one, one) for one in quadratics], axis=0)
        points = np.clip(np.append(np.roots(np.polyder(loss)).real, [-1, 1]), -_INSIDE, _INSIDE)
        return float(points[np.argmin(np.polyval(loss, points))] * bound)

    def response(self, values: Array, errors: Array, free: Array) -> Array:
        """How the ``free`` values answer a change in each moment, of shape (values, moments)."""

        def gap(at: Array) -> Array:
            found = self.found(at[:-1], errors) if self._space.n_filter else 0.0
            return self.expected(at) - found

        slopes = first_derivatives(gap, values, 1e-6 * np.append(self._space.units, values[-1])).T
        # The means' squares serve the effects' ratio alone, which fits them exactly.
        weights = slopes.T.copy()
        if self.random:
            weights[:, -1], weights[-2] = 0, np.eye(len(slopes))[-1]
        response = np.zeros(weights.shape)
        response[free] = np.linalg.solve(weights[free] @ slopes[:, free], weights[free])
        return response
