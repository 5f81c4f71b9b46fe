"""Errors whose effects must be solved for anew at each theta."""

from collections.abc import Callable
from functools import cached_property, reduce
from itertools import product
from operator import add
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from spatialpanel._checks import Array
from spatialpanel.numerics.banded import BandedPencil, narrow_order
from spatialpanel.numerics.factorisation import Factor, InverseRoot
from spatialpanel.numerics.panel_operator import groups_of
from spatialpanel.numerics.size_limits import size_limits
from spatialpanel.parts.absorbed import ENTITY_DUMMIES
from spatialpanel.regression.error_covariance import Errors, Moments
from spatialpanel.regression.error_filter import FilterAt
from spatialpanel.regression.projection import flat


class MixedErrors(Errors):
    """The general case, by the mixed-model equations.

    D holds the fixed effects, a dummy for each active cell without an equation, and the random
    effects times their deviation. With Z = F D and K = Z'Z plus one on the diagonal of each
    random effect, P = F'(I - Z K^-1 Z')F. Integrating all of them out of the density leaves
    log|F| - log|K| / 2, which for fixed effects is the transformed likelihood of Lee and Yu.
    """

    @cached_property
    def _roots(self) -> dict[bytes, InverseRoot]:
        return {}

    @cached_property
    def design(self) -> tuple[sparse.csr_array, Array]:
        """D before scaling, and which of its columns are random."""
        active = self.filter.active
        hidden = np.flatnonzero(active & ~self.fixed.observed)
        blocks = [self.fixed.columns, sparse.eye_array(active.size, format="csc")[:, hidden]]
        n_fixed = blocks[0].shape[1] + len(hidden)
        if self.random:
            blocks.append(ENTITY_DUMMIES.columns(active))
        design = sparse.csr_array(sparse.hstack(blocks))
        return design, np.arange(design.shape[1]) >= n_fixed

    @cached_property
    def profiles(self) -> tuple[sparse.csc_array, sparse.csr_array, Array] | None:
        """D's columns as products of a profile across entities (N, r) and one along time (T, r).

        With them comes each column's period, which is -1 for one that belongs to an entity.
        None if some column belongs to neither.
        """
        cells, (n_entities, n_periods) = self.design[0].tocoo(), self.filter.w.shape
        (entity, time), column, size = np.divmod(cells.row, n_periods), cells.col, cells.shape[1]
        period, first = np.full(size, -1), np.unique(column, return_index=True)[1]
        period[column[first]] = time[first]
        period[column[time != period[column]]] = -1
        local, leads = period[column] >= 0, np.isin(np.arange(len(column)), first)
        owner = np.zeros(size, int)
        owner[column[first]] = entity[first]
        if (entity != owner[column])[~local].any():
            return None

        def profile(places: Array, spreads: Array, length: int) -> sparse.coo_array:
            values, kept = np.where(spreads, cells.data, 1.0), spreads | leads
            return sparse.coo_array((values[kept], (places[kept], column[kept])), (length, size))

        across, along = profile(entity, local, n_entities), profile(time, ~local, n_periods)
        return across.tocsc(), along.tocsr(), period

    def _pieces_of(self, terms: list[Any]) -> list[Any]:
        """The F_j D. A filtered effect is already white, so only F_0 acts on it."""
        design, random = self.design
        coloured = design @ sparse.diags_array(1.0 * ~(random & self.filtered_effect))
        return [
            term @ (own if sparse.issparse(term) else aslinearoperator(own))
            for term, own in zip(terms, [design, coloured, coloured])
        ]

    @cached_property
    def _pieces(self) -> list[Any]:
        return self._pieces_of(self._terms)

    @cached_property
    def _terms(self) -> list[Any]:
        return self.filter.terms(lazy=self.filter.w.period(0).has_many_links)

    @cached_property
    def _is_dense(self) -> bool:
        size, first = len(self.design[1]), self.filter.w.period(0)
        reaches = self.filter.spatial or bool(self.fixed.others)
        fills = (reaches and first.is_dense) or (self.filter.spatial and self.filter.serial)
        is_full = self.fixed.columns.shape[1] > size / 2 and self.fixed.is_dense
        return size <= size_limits().dense_effects or is_full or (fills and size <= 3 * first.size)

    @cached_property
    def _products(self) -> list[Any]:
        size, pieces = len(self.design[1]), self._pieces
        if not all(map(sparse.issparse, pieces)):
            if self._is_dense and self.filter.scale is None and self.profiles is not None:
                return self._dense_products(*(own.toarray() for own in self.profiles[:2]))
            pieces = self._pieces_of(self.filter.terms())
        products = [left.T @ right for left, right in product(pieces, repeat=2)]
        small = size <= size_limits().dense_effect_products
        return [matrix.toarray() for matrix in products] if self._is_dense and small else products

    def _dense_products(self, across: Array, along: Array) -> list[Array]:
        """The same from D's profiles: W acts across the entities, and a lag along time."""
        w, coloured = self.filter.w, ~(self.design[1] & self.filtered_effect)
        found = np.zeros(((2 + self.filter.reach) ** 2, *[len(coloured)] * 2))
        for periods, matrix in zip(groups_of(w.which), w.matrices):
            periods = periods[periods >= self.filter.reach]
            pieces = [(across, along[periods]), (matrix.times(across), along[periods] * coloured)]
            pieces += [(across, along[periods - 1] * coloured)] * self.filter.reach
            for total, (left, right) in zip(found, product(pieces, repeat=2)):
                total += (left[0].T @ right[0]) * (left[1].T @ right[1])
        return list(found)

    @cached_property
    def _first_rows(self) -> sparse.csr_array:
        return self.design[0][:: self.filter.w.shape[1]]

    @cached_property
    def _band(self) -> BandedPencil | None:
        """A search needs many factorisations and few solves, which suits a band."""
        if self._is_dense or self.filter.serial:
            return None
        order = narrow_order(self._products)
        return None if order is None else BandedPencil(self._products, order)

    def _scale(self, theta: Array) -> Array:
        random = self.design[1]
        scale = np.ones(len(random))
        if self.random:
            scale[random] = np.sqrt(self.space.effect_variance(theta))
        return scale

    def _first(self, at: FilterAt) -> tuple[Array, Any]:
        """The columns of a serial Z that are not zero in the first period, and their rows there."""
        columns = np.unique(self._first_rows.indices)
        return columns, at.first_whitener @ self._first_rows[:, columns]

    def equations(self, theta: Array, at: FilterAt) -> tuple[Any, Factor, Array]:
        """K, its factorisation, and the scale of each column of D."""
        random = self.design[1]
        coefs = self.filter.coefficients(*self.space.filter_params(theta))
        scale = self._scale(theta)
        matrix: Any = sum(c * p for c, p in zip(np.outer(coefs, coefs).ravel(), self._products))
        if self.filter.serial:
            columns, first = self._first(at)
            places = sparse.eye_array(len(scale), format="csc")[:, columns]
            own = first.T @ first
            matrix = matrix + places @ (own if self._is_dense else sparse.csr_array(own)) @ places.T
        if self._is_dense:
            matrix = matrix.toarray() if sparse.issparse(matrix) else np.asarray(matrix)
            matrix *= scale
            matrix *= scale[:, None]
            matrix[np.diag_indices(len(scale))] += random
        else:
            scaling = sparse.diags_array(scale)
            matrix = sparse.csr_array(scaling @ matrix @ scaling + sparse.diags_array(1.0 * random))
        return matrix, Factor(matrix), scale

    def root(self, theta: Array) -> InverseRoot:
        """The R for which Z R is orthonormal. The latest one is kept."""
        if (key := theta.tobytes()) not in self._roots:
            self._roots = {key: InverseRoot(*self.equations(theta, self.filter_at(theta))[:2])}
        return self._roots[key]

    def __getstate__(self) -> dict[str, Any]:
        # Neither a sparse factorisation nor an operator can be pickled.
        lost = ("_roots", "_terms", "_pieces")
        return {name: value for name, value in vars(self).items() if name not in lost}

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
                    pairs, scale, self.design[1], right * scale[:, None]
                ):
                    return gram - found[0], at.logdet(rough) - found[1] / 2 + baseline
            _, factor, scale = self.equations(theta, at)
            if self.filter.serial:
                white = at.first_whitener @ start
                gram = gram + white.T @ white
                right = right + self._first_rows.T @ (at.first_whitener.T @ white)
            if not len(scale):
                return gram, at.logdet(rough)
            right = right * scale[:, None]
            logdet = at.logdet(rough) - factor.logdet / 2 + baseline
            return gram - right.T @ factor.solve(right), logdet

        return evaluate

    def precision(self, theta: Array) -> Callable[[Array], Array]:
        at = self.filter_at(theta)
        project = self.projection(theta, at)
        return lambda values: at.whiten(project(at.whiten(values)), transpose=True)

    def projection(self, theta: Array, at: FilterAt) -> Callable[[Array], Array]:
        """I - Z K^-1 Z', which acts on white values."""
        _, factor, scale = self.equations(theta, at)
        coefs, pieces = self.filter.coefficients(*self.space.filter_params(theta)), self._pieces
        if not all(map(sparse.issparse, pieces)):
            pieces = list(map(aslinearoperator, pieces))
        design = reduce(add, [piece * coef for coef, piece in zip(coefs.tolist(), pieces)])
        scale = scale[:, None]

        def apply(white: Array) -> Array:
            if not len(scale):
                return white
            right = design.T @ flat(white)
            if self.filter.serial:
                right += self._first_rows.T @ (at.first_whitener.T @ white[:, 0])
            effects = scale * factor.solve(scale * right)
            fitted = (design @ effects).reshape(white.shape)
            white = np.subtract(white, fitted, out=fitted)
            if self.filter.serial:
                white[:, 0] -= at.first_whitener @ (self._first_rows @ effects)
            return white

        return apply


def mixed_form(errors: Errors) -> MixedErrors:
    """The same errors with their mixed-model equations, whichever solver they have."""
    if isinstance(errors, MixedErrors):
        return errors
    return MixedErrors(errors.space, errors.filter, errors.fixed)
