"""Spatial errors beside time effects, without a factorisation at each step."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.regression.error_covariance import Errors, Moments
from spatialpanel.regression.projection import FixedEffects, cross


class TimeEffectErrors(Errors):
    """For a complete panel with one matrix, and with or without entity effects.

    The filter B turns a period's dummy into the one vector b = B 1, and leaves the span of the
    entities' dummies as it is. So P = B' M B, where M removes b from each period.
    """

    @cached_property
    def _entities(self) -> FixedEffects:
        return FixedEffects(self.fixed.observed, self.fixed.dummies[:-1])

    def _direction(self, spatial: float) -> Array:
        return 1 - spatial * self.filter.w.period(0).times(np.ones(self.filter.w.shape[0]))

    def moments(self, columns: Array) -> Moments:
        (n_entities, n_periods, width), w = columns.shape, self.filter.w
        both = self._entities.remove(np.concatenate([columns, w.lag(columns)], axis=2))
        whole, share = cross(both, both), self.fixed.share
        sums = [np.tensordot(self._direction(at), both, 1) for at in (0.0, 1.0)]

        def evaluate(theta: Array, rough: bool) -> tuple[Array, float]:
            spatial, direction = theta[0], self._direction(theta[0])
            along, size = sums[0] + spatial * (sums[1] - sums[0]), direction @ direction
            gram = whole - along.T @ along / size
            gram = gram[:width] - spatial * gram[width:]
            logdet = w.logdet(spatial, rough)[0] - n_periods / 2 * math.log(size / n_entities)
            return gram[:, :width] - spatial * gram[:, width:], share * logdet

        return evaluate

    def precision(self, theta: Array) -> Callable[[Array], Array]:
        error_filter, direction = self.filter_at(theta), self._direction(theta[0])
        direction = direction / np.linalg.norm(direction)

        def apply(values: Array) -> Array:
            white = self._entities.remove(error_filter.whiten(values))
            white = white - np.multiply.outer(direction, np.tensordot(direction, white, 1))
            return error_filter.whiten(white, transpose=True)

        return apply
