"""Sweep the absorbed terms out under row weights that may change at every step."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from spatialpanel._checks import Array
from spatialpanel.numerics.factorisation import Factor
from spatialpanel.regression.error_covariance import Moments
from spatialpanel.regression.mixed_errors import MixedErrors
from spatialpanel.regression.projection import FixedEffects, cross, flat


class WeightedSweep:
    """The weighted least-squares fit of the ``fixed`` effects. A cell without a row weighs zero."""

    def __init__(self, fixed: FixedEffects, weights: Array) -> None:
        self._fixed, self.weights = fixed, weights
        self._quick = fixed.sweep_under(weights)

    @cached_property
    def _general(self) -> tuple[Factor, Array]:
        columns = self._fixed.columns
        gram = columns.T @ (sparse.diags_array(self.weights.ravel()) @ columns)
        scale = gram.diagonal() ** -0.5
        gram = sparse.diags_array(scale) @ gram @ sparse.diags_array(scale)
        return Factor(sparse.csr_array(gram)), scale[:, None]

    @property
    def logdet(self) -> float:
        """That of D' weights D."""
        if self._quick or not self._fixed.count:
            return self._quick.logdet if self._quick else 0.0
        factor, scale = self._general
        return factor.logdet - 2 * float(np.log(scale).sum())

    def fitted(self, values: Array) -> Array:
        """The effects' fit to the ``values`` (N, T, k), in a shape that broadcasts to theirs."""
        if self._quick:
            return self._quick.fitted(values)
        if not self._fixed.count:
            return np.zeros((1, 1, 1))
        (factor, scale), columns = self._general, self._fixed.columns
        sums = columns.T @ flat(values * self.weights[:, :, None])
        return (columns @ (scale * factor.solve(scale * sums))).reshape(values.shape)

    def remove(self, values: Array) -> Array:
        """What that leaves, which is zero in the cells without a row."""
        left = self._quick.remove(values) if self._quick else values - self.fitted(values)
        if not self._fixed.complete:
            left[~self._fixed.observed] = 0
        return left

    def products(self, swept: Array) -> Array:
        """The weighted cross-products of columns (N, T, k) that ``remove`` left."""
        return cross(swept, swept * self.weights[:, :, None])


class WeightedErrors(MixedErrors):
    """Independent errors with row weights, and no parameter of their own."""

    def moments(self, columns: Array) -> Moments:
        sweep = self._sweep
        logdet = self.filter_at(np.zeros(0)).logdet() + (self.fixed.logdet - sweep.logdet) / 2
        found = sweep.products(sweep.remove(columns)), logdet
        return lambda theta, rough: found

    def precision(self, theta: Array) -> Callable[[Array], Array]:
        sweep = self._sweep
        return lambda values: sweep.remove(np.asarray(values)) * sweep.weights[:, :, None]

    @cached_property
    def _sweep(self) -> WeightedSweep:
        assert self.fixed.weights is not None
        return WeightedSweep(self.fixed, self.fixed.weights * self.fixed.observed)
