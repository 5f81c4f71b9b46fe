"""The diagonal blocks of the projection M, from the mixed-model equations and no panel-wide work.

M is I - D K^-1 Z'F, where D has only the fixed columns. Each column of D belongs to one entity or
to one period, so it is a profile across the entities times a profile along time. A sum of blocks
over periods is then a sum over products of those profiles, and a gap is just one more column.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from spatialpanel._checks import Array
from spatialpanel.regression.mixed_errors import MixedErrors

_LOCAL_COLUMNS = 100  # that one group of periods may hold, if there are fewer entities


class PeriodBlocks:
    """The blocks of M at the error parameters ``theta``. Random effects are outside the filter."""

    def __init__(self, errors: MixedErrors, theta: Array) -> None:
        self._filter, self._at = errors.filter, errors.filter_at(theta)
        self._matrix, self._factor, self._scale = errors.equations(theta, self._at)
        assert errors.profiles is not None
        self._across, self._along, self._period = errors.profiles
        self._removed = 1.0 * ~errors.design[1]

    def _terms(self, periods: Array, columns: Any) -> Iterator[tuple[Array, list[Any]]]:
        """Z'F in periods that share their filter: sums of a profile times a product of matrices."""
        for step, weight, matrices in self._at.products_from(int(periods[0])):
            along = self._along[periods + step][:, columns].toarray()
            yield weight * along * self._scale[columns], matrices

    def times(self, t: int, vectors: Array, transpose: bool) -> Array:
        """The block of period t, or its transpose, times ``vectors``, by one solve with K."""
        kept, reach = vectors * self._filter.active[:, t, None], self._filter.reach
        columns = np.unique(self._along[max(t - reach, 0) : t + reach + 1].indices)
        if not len(columns):
            return kept
        across, terms = self._across[:, columns], self._terms(np.array([t]), columns)
        removed = (self._along[[t]].toarray() * self._removed).T[columns]

        def solved(right: Any) -> Array:
            whole = np.zeros((len(self._period), vectors.shape[1]))
            whole[columns] = right
            return self._factor.solve(whole)[columns]

        if transpose:
            coefs = solved(removed * (across.T @ vectors))
            return kept - sum(
                _product([matrix.T for matrix in matrices[::-1]], across @ (profile.T * coefs))
                for profile, matrices in terms
            )
        right = sum(p.T * (across.T @ _product(matrices, vectors)) for p, matrices in terms)
        return kept - across @ (removed * solved(right))

    def summed(self, periods: Array) -> Array:
        """The sum (N, N) of the blocks of periods that have the same weights."""
        total = np.diag(1.0 * self._filter.active[:, periods].sum(axis=1))
        for group in self._groups(periods) if len(self._period) else ():
            near = np.add.outer(group, self._filter.reach * np.arange(-1, 2))
            local = np.flatnonzero(np.isin(self._period, near) & (self._period >= 0))
            columns = np.append(self._lasting, local)
            across, inverse = self._across[:, columns].toarray(), self._inverse(local)
            removed = self._along[group][:, columns].toarray() * self._removed[columns]
            rows = removed.any(axis=0)
            for profile, matrices in self._terms(group, columns):
                part = across[:, rows] @ (inverse[rows] * (removed[:, rows].T @ profile)) @ across.T
                total -= _product([matrix.T for matrix in matrices[::-1]], part.T).T
        return total

    def _groups(self, periods: Array) -> Iterator[Array]:
        """Periods that share their ``_terms``, in groups with few columns of their own."""
        n_entities, n_periods = self._filter.w.shape
        following = np.append(self._filter.w.which[1:], -1)[periods]
        marks = np.where(periods == 0, -2, following) * self._filter.reach
        marks = marks if self._filter.scale is None else periods
        counts = np.bincount(self._period + 1, minlength=n_periods + 1)[1:]
        for mark in np.unique(marks):
            own = periods[marks == mark]
            batch = np.cumsum(counts[own] + 0.1) // max(n_entities, _LOCAL_COLUMNS)
            yield from np.split(own, np.flatnonzero(np.diff(batch)) + 1)

    @cached_property
    def _lasting(self) -> Array:
        return np.flatnonzero(self._period < 0)

    def _solved(self, columns: Array) -> Array:
        """These columns of the inverse of K."""
        units = np.zeros((len(self._period), len(columns)))
        units[columns, np.arange(len(columns))] = 1
        return self._factor.solve(units) if len(columns) else units

    @cached_property
    def _of_lasting(self) -> Array:
        return self._solved(self._lasting)

    def _inverse(self, local: Array) -> Array:
        """The inverse of K among the entities' columns and all those of some periods."""
        lasting, shared = self._lasting, self._of_lasting[local]
        if self._filter.reach or not len(local):
            own = self._solved(local)[local]
        else:  # K links these columns to those of no other period
            rows = self._matrix[local][:, np.append(local, lasting)]
            own, links = np.hsplit(rows.toarray() if sparse.issparse(rows) else rows, [len(local)])
            own = np.linalg.solve(own, np.eye(len(local)) - links @ shared.T)
        return np.block([[self._of_lasting[lasting], shared.T], [shared, own]])


def _product(matrices: list[Any], values: Array) -> Array:
    for matrix in matrices[::-1]:
        values = matrix @ values
    return values
