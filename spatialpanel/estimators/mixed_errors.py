"""Errors whose effects must be solved for anew at each theta."""

from collections.abc import Callable
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
from scipy import sparse

from spatialpanel._checks import Array
from spatialpanel.estimators.error_covariance import Errors, Moments
from spatialpanel.estimators.error_filter import FilterAt
from spatialpanel.estimators.projection import dummies, flat
from spatialpanel.numerics.banded import BandedPencil, narrow_order
from spatialpanel.numerics.factorisation import Factor
from spatialpanel.numerics.thresholds import thresholds


class MixedErrors(Errors):
    """The general case, by the mixed-model equations.

    D holds the fixed effects, a dummy for each active cell without an equation, and the random
    effects times their deviation. With Z = F D and K = Z'Z plus one on the diagonal of each
    random effect, P = F'(I - Z K^-1 Z')F. Integrating all of them out of the density leaves
    log|F| - log|K| / 2, which for fixed effects is the transformed likelihood of Lee and Yu.
    """

    @cached_property
    def _design(self) -> tuple[sparse.csr_array, Array]:
        """D before scaling, and which of its columns are random."""
        active = self.filter.active
        hidden = np.flatnonzero(active & ~self.fixed.observed)
        blocks = [self.fixed.columns, sparse.eye_array(active.size, format="csc")[:, hidden]]
        n_fixed = self.fixed.count + len(hidden)
        if self.random:
            blocks.append(dummies(active, 0))
        design = sparse.csr_array(sparse.hstack(blocks))
        return design, np.arange(design.shape[1]) >= n_fixed

    @cached_property
    def _pieces(self) -> list[sparse.csr_array]:
        """The F_j D. A filtered effect is already white, so only F_0 acts on it."""
        design, random = self._design
        coloured = design @ sparse.diags_array(1.0 * ~(random & self.filtered_effect))
        return [term @ (coloured if j else design) for j, term in enumerate(self._terms)]

    @cached_property
    def _terms(self) -> list[sparse.csr_array]:
        return self.filter.terms()

    @cached_property
    def _is_dense(self) -> bool:
        dense_weights = self.filter.spatial and self.filter.w.period(0).is_dense
        dense_start = self.filter.spatial and self.filter.serial
        size = len(self._design[1])
        is_small = size <= thresholds().dense_effects
        return is_small or dense_start or (dense_weights and size <= 3 * self.filter.w.shape[0])

    @cached_property
    def _products(self) -> list[Any]:
        products = [left.T @ right for left, right in product(self._pieces, repeat=2)]
        small = len(self._design[1]) <= thresholds().dense_effect_products
        return [matrix.toarray() for matrix in products] if self._is_dense and small else products

    @cached_property
    def _first_rows(self) -> sparse.csr_array:
        return self._design[0][:: self.filter.w.shape[1]]

    @cached_property
    def _band(self) -> BandedPencil | None:
        """A search needs many factorisations and few solves, which suits a band."""
        if self._is_dense or self.filter.serial:
            return None
        order = narrow_order(self._products)
        return None if order is None else BandedPencil(self._products, order)

    def _scale(self, theta: Array) -> Array:
        random = self._design[1]
        scale = np.ones(len(random))
        if self.random:
            scale[random] = np.sqrt(self.space.effect_variance(theta))
        return scale

    def _equations(self, theta: Array, at: FilterAt) -> tuple[Factor, Array, Array, Any]:
        """K, the scale of each column of D, the filter's coefficients, and Z's first period."""
        random = self._design[1]
        coefs = self.filter.coefficients(*self.space.filter_params(theta))
        scale = self._scale(theta)
        matrix: Any = sum(c * p for c, p in zip(np.outer(coefs, coefs).ravel(), self._products))
        first = at.first_whitener @ self._first_rows if self.filter.serial else None
        if first is not None:
            matrix = matrix + first.T @ first
        if self._is_dense:
            matrix = matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)
            matrix *= scale
            matrix *= scale[:, None]
            matrix[np.diag_indices(len(scale))] += random
        else:
            scaling = sparse.diags_array(scale)
            matrix = scaling @ matrix @ scaling + sparse.diags_array(1.0 * random)
        return Factor(matrix), scale[:, None], coefs, first

    def moments(self, columns: Array) -> Moments:
        images = [term @ flat(columns) for term in self._terms]
        own = np.array([left.T @ right for left, right in product(images, repeat=2)])
        shared = np.array([left.T @ right for left, right in product(self._pieces, images)])
        start = columns[:, 0].copy()
        baseline = self.fixed.gram.logdet / 2 if self.fixed.count else 0.0

        def evaluate(theta: Array, rough: bool) -> tuple[Array, float]:
            at = self.filter_at(theta)
            coefs = self.filter.coefficients(*self.space.filter_params(theta))
            pairs = np.outer(coefs, coefs).ravel()
            gram, right = np.tensordot(pairs, own, 1), np.tensordot(pairs, shared, 1)
            if self._band is not None:
                scale = self._scale(theta)
                if found := self._band.reduced(
                    pairs, scale, self._design[1], right * scale[:, None]
                ):
                    return gram - found[0], at.logdet(rough) - found[1] / 2 + baseline
            factor, scale, _, first = self._equations(theta, at)
            if first is not None:
                white = at.first_whitener @ start
                gram, right = gram + white.T @ white, right + first.T @ white
            if not len(scale):
                return gram, at.logdet(rough)
            right = right * scale
            logdet = at.logdet(rough) - factor.logdet / 2 + baseline
            return gram - right.T @ factor.solve(right), logdet

        return evaluate

    def precision(self, theta: Array) -> Callable[[Array], Array]:
        at = self.filter_at(theta)
        factor, scale, coefs, _ = self._equations(theta, at)
        design: Any = sum(coef * piece for coef, piece in zip(coefs, self._pieces))

        def apply(values: Array) -> Array:
            white = at.whiten(values)
            if len(scale):
                right = design.T @ flat(white)
                if self.filter.serial:
                    right += self._first_rows.T @ (at.first_whitener.T @ white[:, 0])
                effects = scale * factor.solve(scale * right)
                white = white - (design @ effects).reshape(white.shape)
                if self.filter.serial:
                    white[:, 0] -= at.first_whitener @ (self._first_rows @ effects)
            return at.whiten(white, transpose=True)

        return apply
