"""Space-time errors beside entity effects, through their differences in time."""

import math
from collections.abc import Callable

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.regression.error_covariance import Errors, Moments
from spatialpanel.regression.projection import cross, entity_sums


class DifferencedErrors(Errors):
    """Space-time errors with entity effects in a complete panel with one matrix.

    For t > 1, u(t) = S v(t) - phi v(t-1) is an innovation plus a constant of the entity. Its
    deviations from its mean are white. The rest of the information is that mean less
    (S - phi I) v(1), whose covariance is the matrix C / (T - 1) of ``differenced``.
    """

    def moments(self, columns: Array) -> Moments:
        n_entities, n_periods, width = columns.shape
        lagged = self.filter.w.lag(columns)
        terms = np.concatenate([columns[:, 1:], lagged[:, 1:], columns[:, :-1]], axis=2)
        means = entity_sums(terms) / (n_periods - 1)
        terms -= means[:, None]
        within = cross(terms, terms).reshape(3, width, 3, width)
        start = np.hstack([columns[:, 0], lagged[:, 0], columns[:, 0]])
        contrast = (means - start).reshape(n_entities, 3, width)

        def evaluate(theta: Array, rough: bool) -> tuple[Array, float]:
            spatial, serial = self.space.filter_params(theta)
            coefs = self.filter.coefficients(spatial, serial)
            solve, logdet = self.filter.stationary.differenced(spatial, serial, n_periods - 1)
            between = (coefs @ contrast).T @ solve(coefs @ contrast)
            between = (between + between.T) / 2
            gram = np.einsum("a,aibj,b->ij", coefs, within, coefs) + (n_periods - 1) * between
            filtered = (n_periods - 1) * self.filter.w.period(0).logdet(spatial)[0]
            return gram, filtered + (n_entities * math.log(n_periods) - logdet()) / 2

        return evaluate

    def precision(self, theta: Array) -> Callable[[Array], Array]:
        (spatial, serial), w = self.space.filter_params(theta), self.filter.w
        count = w.shape[1] - 1
        solve = self.filter.stationary.differenced(spatial, serial, count)[0]

        def apply(values: Array) -> Array:
            earlier = np.concatenate([values[:, :1], values[:, :-1]], axis=1)
            filtered = values - spatial * w.lag(values) - serial * earlier
            means = entity_sums(filtered[:, 1:]) / count
            between = solve(means - filtered[:, 0])
            filtered += (between - means)[:, None]
            filtered[:, 0] = -count * between
            result = filtered - spatial * w.lag(filtered, transpose=True)
            result[:, :-1] -= serial * filtered[:, 1:]
            result[:, 0] -= serial * filtered[:, 0]
            return result

        return apply
