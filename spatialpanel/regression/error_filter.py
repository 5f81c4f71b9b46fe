"""The filter F that turns spatially and serially correlated errors into innovations."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from spatialpanel._checks import Array
from spatialpanel.numerics.panel_operator import PanelOperator
from spatialpanel.regression.stationary import StationaryCovariance


@dataclass(frozen=True)
class ErrorFilter:
    """(F v)(t) = v(t) - lambda W v(t) - phi v(t-1), on the cells that are ``active``.

    Under row weights, each cell's value is then multiplied by its ``scale``, the weight's root.
    Serial errors start in the stationary distribution of the first period's weights.
    """

    w: PanelOperator
    spatial: bool
    serial: bool
    active: Array  # (N, T)
    scale: Array | None = None

    @cached_property
    def stationary(self) -> StationaryCovariance:
        variances = None if self.scale is None else self.scale[:, 0] ** -2
        return StationaryCovariance(self.w.period(0), variances)

    @cached_property
    def later_scale(self) -> Array | float:
        """The ``scale`` (N, T, 1), but one in a serial first period, whose whitener holds it."""
        if self.scale is None:
            return 1.0
        return np.where(np.arange(self.w.shape[1]) < self.reach, 1, self.scale)[:, :, None]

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
        rows = self.active * (1.0 if self.scale is None else self.scale)
        rows[:, 0] *= not self.serial
        keep = sparse.csr_array(sparse.diags_array(rows.ravel()))
        terms = [keep]
        if self.spatial:
            terms.append(aslinearoperator(keep) @ self.w.linear if lazy else keep @ self.w.stacked)
        if self.serial:
            previous = sparse.kron(sparse.eye_array(n_entities), sparse.eye_array(n_periods, k=-1))
            terms.append(keep @ sparse.csr_array(previous))
        return terms

    def coefficients(self, spatial: float, serial: float) -> Array:
        return np.array([1.0, *[-spatial] * self.spatial, *[-serial] * self.serial])


class FilterAt:
    """An error filter at given values of lambda (``spatial``) and phi (``serial``)."""

    def __init__(self, error_filter: ErrorFilter, spatial: float, serial: float) -> None:
        self._filter, self._w = error_filter, error_filter.w
        self._spatial, self._serial = spatial, serial

    @property
    def _first_scale(self) -> Array | float:
        """One over the first period's deviation (N, 1), if the errors are serial and no more."""
        scale = self._filter.scale
        return math.sqrt(1 - self._serial**2) * (1.0 if scale is None else scale[:, :1])

    @cached_property
    def _start(self) -> tuple[Any, float]:
        """The first period's whitening matrix, and half the log-determinant of Gamma^-1."""
        first = self._w.period(0)
        if not self._filter.spatial:
            shrink = np.broadcast_to(self._first_scale, (first.size, 1))[:, 0]
            return sparse.diags_array(shrink).tocsr(), float(np.log(shrink).sum())
        return self._filter.stationary.whitener(self._spatial, self._serial)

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
        return values / self._first_scale

    def logdet(self, rough: bool = False) -> float:
        spatial = self._w.logdet(self._spatial, rough)[0] if self._filter.spatial else 0.0
        weights = 0.0 if self._filter.scale is None else np.log(self._filter.later_scale).sum()
        return float(spatial + weights + (self._start[1] if self._filter.serial else 0.0))

    def products_from(self, t: int) -> list[tuple[int, float, list[Any]]]:
        """The terms of F'F from period t to t + step: the step, a number, and matrices."""

        def scaled(t: int) -> list[Any]:
            scale = self._filter.scale
            return [] if scale is None else [sparse.diags_array(scale[:, t])]

        def own(t: int) -> list[Any]:
            if self._filter.serial and t == 0:
                return [self.first_whitener]
            spatial = [self._w.period(t).shifted(self._spatial)] if self._filter.spatial else []
            return scaled(t) + spatial

        def transposed(t: int) -> list[Any]:
            return [matrix.T for matrix in own(t)[::-1]]

        found, phi = [(0, 1.0, transposed(t) + own(t))], self._serial
        if self._filter.serial and t > 0:
            found.append((-1, -phi, scaled(t) + own(t)))
        if self._filter.serial and t + 1 < self._w.shape[1]:
            found += [(1, -phi, transposed(t + 1) + scaled(t + 1)), (0, phi**2, 2 * scaled(t + 1))]
        return found

    def _mask(self, values: Array) -> Array:
        return values if self._filter.is_complete else values * self._filter.active[:, :, None]

    def whiten(self, values: Array, transpose: bool = False) -> Array:
        """F values, or F' values."""
        if self._filter.scale is None:
            return self._filtered(values, transpose)
        scale = self._filter.later_scale
        return self._filtered(scale * values, True) if transpose else scale * self._filtered(values)

    def lagged(self, values: Array, transpose: bool = False) -> Array:
        """Minus the derivative of F in lambda, or its transpose, times ``values``."""
        scale = self._filter.later_scale
        return self._w.lag(scale * values, True) if transpose else scale * self._w.lag(values)

    def colour(self, values: Array, transpose: bool = False) -> Array:
        """Undo ``whiten``: C values or C' values, where C C' is the inverse of F'F."""
        if self._filter.scale is None:
            return self._solved(values, transpose)
        scale = self._filter.later_scale
        return self._solved(values, True) / scale if transpose else self._solved(values / scale)

    def _filtered(self, values: Array, transpose: bool = False) -> Array:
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

    def _solved(self, values: Array, transpose: bool = False) -> Array:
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
