"""Responses whose mean is a function of the index, and is fitted by a pseudo-likelihood."""

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
from scipy import special

from spatialpanel._checks import Array
from spatialpanel.parts.response import Response

_TINY = 1e-150  # which keeps a weight above zero where the index runs off


class LinkResponse(Response, ABC):
    """Each method acts cell by cell."""

    is_linear, has_link, estimator, dispersion = False, True, "pml", ""
    has_effect_bias: ClassVar[bool] = False  # whether fixed effects bias a static model's slopes
    takes_exposure: ClassVar[bool] = False

    @abstractmethod
    def link(self, mean: Array) -> Array:
        """The index that has this mean."""

    @abstractmethod
    def derivative(self, index: Array, order: int) -> Array:
        """The first, second or third derivative of ``mean``."""

    @abstractmethod
    def loglike(self, y: Array, index: Array) -> Array:
        """The part of the log-likelihood that depends on the index."""

    @abstractmethod
    def saturated(self, y: Array) -> Array:
        """The greatest value of that."""

    def constant(self, y: Array) -> Array:
        """The rest of the log-likelihood."""
        return np.zeros(y.shape)

    def working(self, y: Array, index: Array) -> tuple[Array, Array]:
        """The residuals and the weights of the regression that takes one step from this index.

        These are for a canonical link.
        """
        slope = np.maximum(self.derivative(index, 1), _TINY)
        return (y - self.mean(index)) / slope, slope


class Poisson(LinkResponse):
    """A log link. The estimates need only the mean to be right, whatever the distribution."""

    key, title = "poisson", "Poisson"
    bounds, takes, takes_exposure = (0.0, np.inf), "no negative outcome", True

    def mean(self, index: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.exp(index)

    def link(self, mean: Array) -> Array:
        return np.log(mean)

    def derivative(self, index: Array, order: int) -> Array:
        return self.mean(index)

    def working(self, y: Array, index: Array) -> tuple[Array, Array]:
        mean = np.maximum(self.mean(index), _TINY)
        return y / mean - 1, mean

    def loglike(self, y: Array, index: Array) -> Array:
        return y * index - self.mean(index)

    def saturated(self, y: Array) -> Array:
        return special.xlogy(y, y) - y

    def constant(self, y: Array) -> Array:
        return -special.gammaln(y + 1)


class Logit(LinkResponse):
    """A logit link, for 0/1 outcomes and for shares (Papke and Wooldridge, 1996)."""

    key = title = "logit"
    bounds, takes, has_effect_bias = (0.0, 1.0), "only outcomes from 0 to 1", True

    def mean(self, index: Array) -> Array:
        return special.expit(index)

    def link(self, mean: Array) -> Array:
        return special.logit(mean)

    def derivative(self, index: Array, order: int) -> Array:
        slope = special.expit(index) * special.expit(-index)
        if order == 1:
            return slope
        return slope * (-np.tanh(index / 2) if order == 2 else 1 - 6 * slope)

    def working(self, y: Array, index: Array) -> tuple[Array, Array]:
        one, zero = special.expit(index), special.expit(-index)
        slope = np.maximum(one * zero, _TINY)
        return (y * zero - (1 - y) * one) / slope, slope

    def loglike(self, y: Array, index: Array) -> Array:
        return y * index - np.logaddexp(0, index)

    def saturated(self, y: Array) -> Array:
        return special.xlogy(y, y) + special.xlogy(1 - y, 1 - y)
