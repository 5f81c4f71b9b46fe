"""Estimating equations that are all linear in the residuals of a working regression."""

from functools import cached_property

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.estimators.equations import EstimatingEquations
from spatialpanel.estimators.estimate import FrozenFit
from spatialpanel.numerics.roots import inverse_on
from spatialpanel.numerics.traces import Traces


class LinearEquations(EstimatingEquations):
    """``directions`` (N, T, k) are the weights of the equations on the innovations, times sigma.

    The dispersion is the mean square of those innovations, and has no other part in them.
    """

    effort = 0.15

    def __init__(self, fit: FrozenFit, directions: Array, unit: float | None = None) -> None:
        """``unit`` is that of the working weights, if the response implies a variance of one."""
        super().__init__(fit)
        self.quadratic, self._linear = slice(self.n_mean, None), directions / self.sigma
        self._form = fit.sample.observed * (fit.estimate.sigma2 / fit.sample.nobs)
        self.overdispersion = 1.0 if unit is None else fit.estimate.sigma2 * unit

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
    def _information(self) -> Array:
        return self.linear_products

    @cached_property
    def data_information(self) -> Array:
        information = np.eye(len(self.free))
        information[: self.n_mean, : self.n_mean] = self._information
        return information


class JackknifedEquations(LinearEquations):
    """Equations that know each cell's exact term, of which the directions give the first order."""

    def __init__(self, fit: FrozenFit, directions: Array, information: Array, terms: Array) -> None:
        """``information`` and the ``terms`` (N, T, k) come times sigma2."""
        super().__init__(fit, directions)
        self._information, self._terms = information / self.sigma**2, terms / self.sigma**2

    def cell_shares(self, combinations: Array) -> Array:
        return self._terms @ combinations[:, : self.n_mean].T

    @cached_property
    def _mean_inverse(self) -> Array:
        gram = self.linear_products + np.diag(self.prior()[: self.n_mean])
        return inverse_on(gram, self.free[: self.n_mean])
