"""The matrices F for which an endogenous regressor, such as W y, is a + F times the innovations."""

import numpy as np
from scipy import sparse

from spatialpanel._checks import Array
from spatialpanel.estimators.estimator import Estimator
from spatialpanel.estimators.projection import cross
from spatialpanel.estimators.streamed import mixed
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
        self.active = estimator.errors.filter.active
        plain = estimator.errors.commutes and estimator.fixed.balanced
        self._errors = None if plain or not len(self._theta) else estimator.errors.at(self._theta)

    def project(self, values: Array) -> Array:
        if self._errors is None:
            return self._fixed.remove(values)
        return self._errors.innovations(self._errors.colour(values))

    def removed_directions(self) -> Array:
        """An orthonormal basis (N, T, r) of what M removes from the active cells."""
        active, fixed = self.active, self._fixed
        hidden = np.flatnonzero(active & ~fixed.observed)
        gaps = sparse.eye_array(active.size, format="csc")[:, hidden]
        columns = sparse.hstack([fixed.columns, gaps]).toarray().reshape(*active.shape, -1)
        if not columns.size:
            return np.zeros((*active.shape, 1))  # which spares the filters an empty array
        columns = self._filter.whiten(columns)
        return mixed(columns, np.linalg.inv(np.linalg.cholesky(cross(columns, columns))).T)

    def diagonals(self) -> Array:
        """Each F's diagonal, summed within entities. A lag in time answers no current error."""
        system, size = self._system, len(self.active)
        units = np.eye(size)[:, None] * self.active[:, :, None]
        at_once = system.outcome.feedbacks(system.values, self._filter.colour(units))
        images = [*map(self._filter.whiten, at_once), *self.of_errors(units)]
        found = [np.einsum("iti,it->i", image, self.active) for image in images]
        return np.vstack([np.zeros((len(system.lags), size)), *found])

    def of_errors(self, values: Array) -> list[Array]:
        """The F of lambda, if the model has one, times ``values``."""
        return [self._w.lag(self._filter.colour(values)) for _ in self._theta]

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
