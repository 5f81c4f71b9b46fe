"""Sweep the absorbed terms out under row weights that may change at every step."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack

from spatialpanel._checks import Array
from spatialpanel.numerics.factorisation import Factor
from spatialpanel.regression.mixed_errors import MixedErrors
from spatialpanel.regression.projection import FixedEffects, flat


class WeightedSweep:
    """The weighted least-squares fit of the ``fixed`` effects. A cell without a row weighs zero."""

    def __init__(self, fixed: FixedEffects, weights: Array) -> None:
        self._fixed, self.weights = fixed, weights
        # Of two sets of dummies the larger is eliminated, which leaves a small dense system.
        self._is_turned = fixed.time and (not fixed.entity or weights.shape[1] > len(weights))
        self._rows = weights.T if self._is_turned else weights

    @cached_property
    def _general(self) -> tuple[Factor, Array]:
        columns = self._fixed.columns
        gram = columns.T @ (sparse.diags_array(self.weights.ravel()) @ columns)
        scale = gram.diagonal() ** -0.5
        gram = sparse.diags_array(scale) @ gram @ sparse.diags_array(scale)
        return Factor(sparse.csr_array(gram)), scale[:, None]

    @cached_property
    def _totals(self) -> Array:
        return np.maximum(self._rows.sum(axis=1, keepdims=True), 1e-300)

    @cached_property
    def _crossing(self) -> tuple[Array, Array, Array]:
        """The Cholesky root of the smaller set's system, among those that it can tell apart."""
        shared = self._rows.T @ (self._rows / self._totals)
        np.fill_diagonal(shared, 0)
        sizes = shared.sum(axis=1)  # the diagonal, which a subtraction would cancel
        scale = np.where(sizes > 0, sizes, 1) ** -0.5
        root, pivots, rank, _ = lapack.dpstrf(
            (np.diag(sizes) - shared) * scale * scale[:, None], tol=1e-13
        )
        kept = pivots[:rank] - 1
        return root[:rank, :rank], kept, scale[kept, None]

    def fitted(self, values: Array) -> Array:
        """The effects' fit to the ``values`` (N, T, k), in a shape that broadcasts to theirs."""
        fixed = self._fixed
        if fixed.others and fixed.count:
            factor, scale = self._general
            sums = fixed.columns.T @ flat(values * self.weights[:, :, None])
            return (fixed.columns @ (scale * factor.solve(scale * sums))).reshape(values.shape)
        if not fixed.dummies:
            return np.zeros((1, 1, 1))
        rows, values = self._rows, values.swapaxes(0, 1) if self._is_turned else values
        means = (rows[:, None] @ values)[:, 0] / self._totals
        found = means[:, None]
        if len(fixed.dummies) == 2:
            root, kept, scale = self._crossing
            sums = np.einsum("it,itk->tk", rows, values) - rows.T @ means
            others = np.zeros(sums.shape)
            if len(kept):
                others[kept] = scale * linalg.cho_solve((root, False), scale * sums[kept])
            found = (means - rows @ others / self._totals)[:, None] + others
        return found.swapaxes(0, 1) if self._is_turned else found

    def remove(self, values: Array) -> Array:
        """What that leaves, which is zero in the cells without a row."""
        left = values - self.fitted(values)
        if not self._fixed.complete:
            left[~self._fixed.observed] = 0
        return left


class WeightedErrors(MixedErrors):
    """Independent errors with row weights, and no parameter of their own."""

    def precision(self, theta: Array) -> Callable[[Array], Array]:
        sweep = self._sweep
        return lambda values: sweep.remove(np.asarray(values)) * sweep.weights[:, :, None]

    @cached_property
    def _sweep(self) -> WeightedSweep:
        return WeightedSweep(self.fixed, np.where(self.fixed.observed, self.fixed.weights, 0))
