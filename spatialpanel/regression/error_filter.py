"""The filter F that turns spatially and serially correlated errors into innovations."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import aslinearoperator

from spatialpanel._checks import Array
from spatialpanel.numerics.panel_operator import PanelOperator
from spatialpanel.regression.stationary import StationaryCovariance


@dataclass(frozen=True)
class ErrorFilter:
    """(F v)(t) = v(t) - lambda W v(t) - phi v(t-1), on the cells that are ``active``.

    Serial errors start in the stationary distribution of the first period's weights.
    """

    w: PanelOperator
    spatial: bool
    serial: bool
    active: Array  # (N, T)

    @cached_property
    def stationary(self) -> StationaryCovariance:
        return StationaryCovariance(self.w.period(0))

    @cached_property
    def is_complete(self) -> bool:
        return bool(self.active.all())

    @property
    def reach(self) -> int:
        """The number of periods that F looks back."""
        return int(self.serial)

    def terms(self, lazy: bool = False) -> list[Any]:
        """Sparse F_j with F = sum of coefficient j times F_j, but for a serial first period.

        With ``lazy``, that of W is an operator, which spares a dense W a copy for each period.
        """
        n_entities, n_periods = self.w.shape
        rows = self.active.astype(float)
        rows[:, 0] *= not self.serial
        keep = sparse.csr_array(sparse.diags_array(rows.ravel()))
        terms = [keep]
        if self.spatial:
            terms.append(aslinearoperator(keep) @ self.w.linear if lazy else keep @ self.w.stacked)
        if self.serial:
            previous = sparse.kron(sparse.eye_array(n_entities), sparse.eye_array(n_periods, k=-1))
            terms.append(sparse.csr_array(previous))
        return terms

    def coefficients(self, spatial: float, serial: float) -> Array:
        return np.array([1.0, *[-spatial] * self.spatial, *[-serial] * self.serial])


class FilterAt:
    """An error filter at given values of lambda (``spatial``) and phi (``serial``)."""

    def __init__(self, error_filter: ErrorFilter, spatial: float, serial: float) -> None:
        self._filter, self._w = error_filter, error_filter.w
        self._spatial, self._serial = spatial, serial

    @cached_property
    def _start(self) -> tuple[Any, float]:
        """The first period's whitening matrix, and half the log-determinant of Gamma^-1."""
        first = self._w.period(0)
        if not self._filter.spatial:
            shrink = math.sqrt(1 - self._serial**2)
            return shrink * sparse.eye_array(first.size).tocsr(), first.size * math.log(shrink)
        gamma = self._filter.stationary.gamma(self._spatial, self._serial)
        root = linalg.cholesky(gamma, lower=True, overwrite_a=True, check_finite=False)
        shifted = np.eye(first.size) - self._spatial * first.sparse.toarray()
        whitener = linalg.solve_triangular(root, shifted, lower=True, check_finite=False)
        return whitener, -float(np.log(np.diag(root)).sum())

    @property
    def first_whitener(self) -> Any:
        return self._start[0]

    @cached_property
    def _stationary_root(self) -> Callable[[Array, bool], Array]:
        return self._filter.stationary.root(self._spatial, self._serial)

    def _start_stationary(self, values: Array, transpose: bool) -> Array:
        """A root of Gamma, or its transpose, times the first period's ``values``."""
        if self._filter.spatial:
            return self._stationary_root(values, transpose)
        return values / math.sqrt(1 - self._serial**2)

    def logdet(self, rough: bool = False) -> float:
        spatial = self._w.logdet(self._spatial, rough)[0] if self._filter.spatial else 0.0
        return float(spatial + (self._start[1] if self._filter.serial else 0.0))

    def products_from(self, t: int) -> list[tuple[int, float, list[Any]]]:
        """The terms of F'F from period t to t + step: the step, a number, and matrices."""

        def own(t: int) -> list[Any]:
            if self._filter.serial and t == 0:
                return [self.first_whitener]
            return [self._w.period(t).shifted(self._spatial)] if self._filter.spatial else []

        now, phi = own(t), self._serial
        found = [(0, 1.0, [matrix.T for matrix in now] + now)]
        if self._filter.serial and t > 0:
            found.append((-1, -phi, now))
        if self._filter.serial and t + 1 < self._w.shape[1]:
            found += [(1, -phi, [matrix.T for matrix in own(t + 1)]), (0, phi**2, [])]
        return found

    def _mask(self, values: Array) -> Array:
        return values if self._filter.is_complete else values * self._filter.active[:, :, None]

    def whiten(self, values: Array, transpose: bool = False) -> Array:
        """F values, or F' values."""
        values = self._mask(values)
        if not (self._filter.spatial or self._filter.serial):
            return values
        result = values.copy()
        if self._filter.spatial:
            result -= self._spatial * self._w.lag(values, transpose)
        if self._filter.serial and transpose:
            result[:, 0] = self.first_whitener.T @ values[:, 0]
            result[:, :-1] -= self._serial * values[:, 1:]
        elif self._filter.serial:
            result[:, 0] = self.first_whitener @ values[:, 0]
            result[:, 1:] -= self._serial * values[:, :-1]
        return result

    def colour(self, values: Array, transpose: bool = False) -> Array:
        """Undo ``whiten``: C values or C' values, where C C' is the inverse of F'F."""
        values = self._mask(values)
        if not self._filter.serial:
            return self._w.solve(self._spatial, values, transpose) if self._spatial else values
        result = values.copy()
        if not transpose:
            result[:, 0] = self._start_stationary(result[:, 0], False)
        carried = np.zeros(values[:, 0].shape)
        for t in range(values.shape[1])[:: -1 if transpose else 1]:
            result[:, t] = self._w.period(t).solve(self._spatial, result[:, t] + carried, transpose)
            carried = self._serial * result[:, t]
        if transpose:
            result[:, 0] = self._start_stationary(result[:, 0], True)
        return result
