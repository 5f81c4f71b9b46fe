"""The matrices F for which an endogenous regressor, such as W y, is a + F times the innovations."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.estimators.m_estimator.adjusted_likelihood import AdjustedLikelihood
from spatialpanel.parts.parameters import Parameters
from spatialpanel.regression.mixed_errors import MixedErrors


def split_point(point: Array, parameters: Parameters) -> list[Array]:
    """The outcome's lags in time, the outcome filter's parameters, and the errors'."""
    return np.split(point, np.cumsum([parameters.count("dynamics"), parameters.count("outcome")]))


def by_entity(one: Array, other: Array) -> Array:
    """The sum of the products of two arrays (N, T, m) within each entity."""
    return np.einsum("itm,itm->i", one, other)


class Feedback:
    """The matrices F of one point, and the projection M, all acting on innovations (N, T, m)."""

    def __init__(self, estimator: AdjustedLikelihood, point: Array) -> None:
        self._mixed: MixedErrors = estimator.mixed
        lags, values, self._theta = split_point(point, estimator.parameters)
        self._system = estimator.structure.dynamics.system(estimator.outcome, values, lags)
        self._filter = estimator.counted.filter_at(self._theta)
        self._fixed = estimator.counted.fixed
        self.active = estimator.counted.filter.active
        # Whether each F has one block in all the periods, but for their cells without an equation.
        is_plain = estimator.outcome.spillovers(values) is not None and not len(self._theta)
        self.repeats = is_plain and estimator.sample.w.is_constant
        self._counted = estimator.counted

    @cached_property
    def project(self) -> Callable[[Array], Array]:
        counted = self._counted
        if counted.is_white or (counted.commutes and counted.fixed.balanced):
            return self._fixed.remove
        if type(counted) is MixedErrors and not (counted.random or counted.filter.serial):
            project = counted.projection(self._theta, self._filter)  # the filter's solves cancel
            return lambda values: project(values * self.active[:, :, None])
        errors = counted.at(self._theta)
        return lambda values: errors.innovations(errors.colour(values))

    def removed(self, coefs: Array) -> Array:
        """Combinations (r, m) of an orthonormal basis of what M removes from the active cells."""
        columns = self._mixed.design[0] @ self._mixed.root(self._theta).times(coefs)
        return self._filter.whiten(columns.reshape(*self.active.shape, -1))

    def diagonals(self, probes: Array) -> Array:
        """Each F's diagonal, summed within entities. A lag in time answers no current error.

        The others stay within a period, so each of the ``probes`` (N, T, m) serves all periods.
        Where F ``repeats``, they have a single period.
        """
        system = self._system
        if self.repeats:
            images = system.outcome.feedbacks(system.values, probes)
            found = [by_entity(image, probes) * self.active.sum(axis=1) for image in images]
        else:
            probes = probes * self.active[:, :, None]
            at_once = system.outcome.feedbacks(system.values, self._filter.colour(probes))
            images = [*map(self._filter.whiten, at_once), *self.of_errors(probes)]
            found = [by_entity(image, probes) for image in images]
        return np.vstack([np.zeros((len(system.lags), len(probes))), *found])

    def of_errors(self, values: Array) -> list[Array]:
        """The F of lambda, if the model has one, times ``values``."""
        return [self._filter.lagged(self._filter.colour(values)) for _ in self._theta]

    def __call__(self, values: Array, transpose: bool = False) -> list[Array]:
        """Each F, or its transpose, times ``values``."""
        whiten, colour = self._filter.whiten, self._filter.colour
        if not transpose:
            errors = colour(values)
            fed = [whiten(part) for part in self._system.feedbacks(errors)]
            return fed + [self._filter.lagged(errors) for _ in self._theta]
        fed = [colour(part, True) for part in self._system.feedbacks(whiten(values, True), True)]
        return fed + [colour(self._filter.lagged(values, True), True) for _ in self._theta]

    def of_scores(self, values: Array) -> list[Array]:
        """The transposes as they enter the scores. That of lambda lags residuals, not errors."""
        fed, own = self(values, True), len(self._theta)
        return fed[: len(fed) - own] + [self.project(part) for part in fed[len(fed) - own :]]
