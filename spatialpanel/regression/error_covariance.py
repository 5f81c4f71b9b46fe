"""Error covariances, seen through what an estimator and its scores need.

The composite error is v = sigma L e, where e holds uncorrelated innovations of variance one:
one for each cell and, under random effects, one more for each entity, kept as period T + 1.
P is the inverse of L L' with the fixed effects projected out.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.parts.error_space import ErrorSpace
from spatialpanel.regression.error_filter import ErrorFilter, FilterAt
from spatialpanel.regression.projection import FixedEffects, cross, entity_sums

# From theta, and whether a rough value will do, to C'PC and half the log-determinant of P.
Moments = Callable[[Array, bool], tuple[Array, float]]


class Errors(ABC):
    """An error filter with fixed and random effects."""

    def __init__(self, space: ErrorSpace, error_filter: ErrorFilter, fixed: FixedEffects) -> None:
        self.space, self.filter, self.fixed = space, error_filter, fixed
        self.random, self.filtered_effect = space.effects.is_random, space.effects.filtered

    @property
    def rank(self) -> int:
        """The number of residuals that are free to vary."""
        return int(self.fixed.observed.sum()) - self.fixed.count

    @property
    def is_white(self) -> bool:
        """Whether P is the plain projection off the fixed effects."""
        return not self.space.size and self.filter.scale is None

    @property
    def exchangeable(self) -> bool:
        """Whether reordering the periods leaves P unchanged."""
        same_filter = self.filter.w.is_constant or not self.filter.spatial
        return self.fixed.balanced and same_filter and not self.filter.serial

    @property
    def commutes(self) -> bool:
        """Whether the fixed effects act along time alone, and so commute with any one matrix."""
        return self.fixed.is_empty or (self.exchangeable and not self.fixed.time)

    def time_forms(self, theta: Array) -> tuple[Array, list[Array]] | None:
        """As :meth:`Effects.time_forms`, where P is a matrix in time times a matrix in space."""
        return None

    def filter_at(self, theta: Array) -> FilterAt:
        return FilterAt(self.filter, *self.space.filter_params(theta))

    def at(self, theta: Array) -> ErrorsAt:
        return ErrorsAt(self, theta)

    @abstractmethod
    def moments(self, columns: Array) -> Moments:
        """Prepare ``columns`` once, so that each theta costs little.

        The columns must be zero on the cells that are not observed.
        """

    @abstractmethod
    def precision(self, theta: Array) -> Callable[[Array], Array]:
        """The map from values to P values."""


class ErrorsAt:
    """The operators of an error covariance at one theta."""

    def __init__(self, errors: Errors, theta: Array) -> None:
        self.precision: Callable[[Any], Any] = errors.precision(theta)
        self._filter = errors.filter_at(theta)
        self._filtered, self._one_matrix = errors.filtered_effect, errors.filter.w.is_constant
        self._active = errors.filter.active[:, :, None]
        self._scale = errors.filter.later_scale  # which a filtered effect does not have
        self.n_periods = errors.filter.w.shape[1]
        self.deviation: Array | None = None
        if errors.random:
            self.deviation = np.sqrt(errors.space.effect_variance(theta))[:, None]

    def colour(self, innovations: Array) -> Array:
        """The errors L e that these innovations e cause."""
        own = innovations[:, : self.n_periods]
        if self.deviation is None:
            return self._filter.colour(own)
        effect = (self.deviation * innovations[:, -1])[:, None] * self._active
        if self._filtered:
            return self._filter.colour(own + self._scale * effect)
        return self._filter.colour(own) + effect

    def split(self, innovations: Array) -> tuple[Array, Array]:
        """L innovations in two parts: that of the random effects, and that of the cells."""
        own = self._filter.colour(innovations[:, : self.n_periods])
        if self.deviation is None:
            return np.zeros(own.shape), own
        return self.colour(innovations) - own, own

    def unfiltered_effects(self, innovations: Array) -> Array | None:
        """The random effects (N,) before the filter, if they pass through one that changes."""
        if self.deviation is None or not self._filtered or self._one_matrix:
            return None
        return self.deviation[:, 0] * innovations[:, -1]

    def linear_part(self, values: Any) -> Any:
        """L' values: the weight that values'v puts on each innovation."""
        own = self._filter.colour(values, transpose=True)
        if self.deviation is None:
            return own
        weights = own * self._scale if self._filtered else values * self._active
        return np.concatenate([own, (self.deviation * entity_sums(weights))[:, None]], axis=1)

    def innovations(self, residuals: Array) -> Array:
        """L'P residuals: the best linear prediction of sigma e."""
        return self.linear_part(self.precision(residuals))

    def purge(self, values: Array, transpose: bool = False) -> Array:
        """L L'P values: what is left after generalised least squares on the fixed effects."""
        if transpose:
            return self.precision(self.colour(self.linear_part(values)))
        return self.colour(self.innovations(values))


class SeparableErrors(Errors):
    """Errors for which P = F'KF, where K removes or shrinks effects and ignores lambda.

    That holds without a spatial filter, without effects, for entity effects in a complete panel
    with one matrix, and for random effects that pass through the filter.
    """

    @cached_property
    def _counts(self) -> Array:
        return np.maximum(self.fixed.observed.sum(axis=1), 1)

    def _inflation(self, theta: Array) -> Array:
        """The variance of each entity's mean over that of pure noise."""
        return 1 + self._counts * self.space.effect_variance(theta)

    def time_forms(self, theta: Array) -> tuple[Array, list[Array]] | None:
        if self.fixed.time:
            return None
        centring = np.diag([1.0, 1 - self.fixed.entity])
        return self.space.effects.time_forms(theta[self.space.n_filter :], centring)

    def moments(self, columns: Array) -> Moments:
        width = columns.shape[2]
        if self.filter.spatial:
            columns = np.concatenate([columns, self.filter.w.lag(columns)], axis=2)
        counts = self._counts
        if self.random:
            means = entity_sums(columns) / counts[:, None]
            columns = columns - means[:, None] * self.fixed.observed[:, :, None]
        else:
            columns = self.fixed.remove(columns)
        within = cross(columns, columns)
        share = self.fixed.share

        def evaluate(theta: Array, rough: bool) -> tuple[Array, float]:
            gram, logdet = within, 0.0
            if self.random:
                inflation = self._inflation(theta)
                gram = gram + means.T @ (means * (counts / inflation)[:, None])
                logdet -= np.log(inflation).sum() / 2
            if self.filter.spatial:
                gram = gram[:width] - theta[0] * gram[width:]
                gram = gram[:, :width] - theta[0] * gram[:, width:]
                logdet += share * self.filter.w.logdet(theta[0], rough)[0]
            return gram, logdet

        return evaluate

    def precision(self, theta: Array) -> Callable[[Array], Array]:
        error_filter = self.filter_at(theta)

        def apply(values: Array) -> Array:
            values = self.fixed.remove(error_filter.whiten(values))
            if self.random:
                shares = (1 - 1 / self._inflation(theta)) / self._counts
                predicted = entity_sums(values) * shares[:, None]
                values = values - predicted[:, None]
            return error_filter.whiten(values, transpose=True)

        return apply
