"""Estimating equations that are all linear in the residuals of a working regression."""

from functools import cached_property

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.estimators.equations import EstimatingEquations
from spatialpanel.estimators.estimate import FrozenFit
from spatialpanel.numerics.traces import Traces


class LinearEquations(EstimatingEquations):
    """``directions`` (N, T, k) are the weights of the equations on the innovations, times sigma.

    The dispersion is the mean square of those innovations, and has no other part in them.
    """

    effort = 0.15

    def __init__(self, fit: FrozenFit, directions: Array, unit: float = 1.0) -> None:
        """``unit`` is that of the working weights, in which the model's own variance is one."""
        super().__init__(fit)
        self.quadratic, self._linear = slice(self.n_mean, None), directions / self.sigma
        self._form = fit.sample.observed * (fit.estimate.sigma2 / fit.sample.nobs)
        self.overdispersion = fit.estimate.sigma2 * unit

    @property
    def linear_part(self) -> Array:
        return self._linear

    def forms(self, probes: Array) -> tuple[Array, Array]:
        return (probes * self._form[:, :, None])[None], np.zeros(probes.shape[2])

    @cached_property
    def traces(self) -> Traces:
        products = np.array([[np.vdot(self._form, self._form)]])
        return Traces(products, np.stack([self._form[:, :, None]] * 2), 0.0, 0.0)

    def own_blocks(self) -> Array:
        own = (self._form * self.score_errors**2).sum(axis=1, keepdims=True)
        return np.stack([own, own])

    @cached_property
    def data_information(self) -> Array:
        information = np.eye(len(self.free))
        information[: self.n_mean, : self.n_mean] = self.linear_products
        return information
