"""How each regressor that depends on the innovations answers them."""

from __future__ import annotations

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.estimation.estimator import Estimator
from spatialpanel.parts.parameters import Parameters


def split_point(point: Array, parameters: Parameters) -> list[Array]:
    """The outcome's lags in time, the outcome filter's parameters, and the errors'."""
    return np.split(point, np.cumsum([parameters.count("dynamics"), parameters.count("outcome")]))


class Feedback:
    """The matrices F of one point, and the projection M, all acting on innovations (N, T, m)."""

    def __init__(self, estimator: Estimator, point: Array) -> None:
        lags, values, self._theta = split_point(point, estimator.parameters)
        self._system = estimator.structure.dynamics.system(estimator.outcome, values, lags)
        self._filter = estimator.errors.filter_at(self._theta)
        self._w, self._fixed = estimator.errors.filter.w, estimator.fixed
        plain = estimator.errors.commutes and estimator.fixed.balanced
        self._errors = None if plain or not len(self._theta) else estimator.errors.at(self._theta)

    def project(self, values: Array) -> Array:
        if self._errors is None:
            return self._fixed.remove(values)
        return self._errors.innovations(self._errors.colour(values))

    def __call__(self, values: Array, transpose: bool = False) -> list[Array]:
        """Each F, or its transpose, times ``values``."""
        whiten, colour = self._filter.whiten, self._filter.colour
        if not transpose:
            errors = colour(values)
            fed = [whiten(part) for part in self._system.feedbacks(errors)]
            return fed + [self._w.lag(errors) for _ in self._theta]
        fed = [colour(part, True) for part in self._system.feedbacks(whiten(values, True), True)]
        return fed + [colour(self._w.lag(values, True), True) for _ in self._theta]

    def of_scores(self, values: Array) -> list[Array]:
        """The transposes as they enter the scores. That of lambda lags residuals, not errors."""
        fed, own = self(values, True), len(self._theta)
        return fed[: len(fed) - own] + [self.project(part) for part in fed[len(fed) - own :]]
