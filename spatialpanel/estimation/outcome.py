"""Filters A(W) on the outcome. Each writes A y as fixed columns times coefficients."""

from __future__ import annotations

import numpy as np
from scipy.special import factorial

from spatialpanel._checks import Array
from spatialpanel.weights.operator import PanelOperator

# |alpha| times the spectral radius stays below this, which matches rho = 0.993. There the
# last term of the series is below 1e-11.
_EXPONENTIAL_REACH = 5.0
EXPONENTIAL_TERMS = 31


class OutcomeFilter:
    """No filter: A = I. Subclasses have one parameter, called ``rho`` here whatever its name."""

    n_params = 0

    def __init__(self, w: PanelOperator) -> None:
        self.w = w

    @property
    def bound(self) -> float:
        return self.w.reach

    def lower_end(self, rho: float) -> float:
        """The least value that the parameter may take, as far as it matters at ``rho``."""
        return -self.bound

    def contains(self, rho: float, margin: float = 0.0) -> bool:
        return bool(self.lower_end(rho) < rho / (1 - margin) < self.bound)

    def columns(self, y: Array) -> Array:
        """Shape (N, T, m), from y of shape (N, T)."""
        return y[:, :, None]

    def coefficients(self, rho: float) -> Array:
        """The weights on the columns and their two derivatives, of shape (3, m)."""
        return np.array([[1.0], [0.0], [0.0]])

    def apply(self, rho: float, values: Array) -> Array:
        return values

    def invert(self, rho: float, values: Array) -> Array:
        return values

    def regressor(self, rho: float, y: Array) -> Array:
        """Minus the derivative of A y: what the parameter multiplies."""
        raise NotImplementedError

    def feedback(self, rho: float, errors: Array, transpose: bool = False) -> Array:
        """G errors: the part of that regressor which is due to this period's errors."""
        raise NotImplementedError


class LagFilter(OutcomeFilter):
    """A = I - rho W."""

    n_params = 1

    def lower_end(self, rho: float) -> float:
        return self.w.stable.lower_end(rho)

    def columns(self, y: Array) -> Array:
        return np.stack([y, self.w.lag(y)], axis=2)

    def coefficients(self, rho: float) -> Array:
        return np.array([[1.0, -rho], [0.0, -1.0], [0.0, 0.0]])

    def apply(self, rho: float, values: Array) -> Array:
        return values - rho * self.w.lag(values)

    def invert(self, rho: float, values: Array) -> Array:
        return self.w.solve(rho, values)

    def regressor(self, rho: float, y: Array) -> Array:
        return self.w.lag(y)

    def feedback(self, rho: float, errors: Array, transpose: bool = False) -> Array:
        return self.w.lag(self.w.solve(rho, errors, transpose), transpose)


class ExponentialFilter(OutcomeFilter):
    """A = exp(alpha W), as a weighted sum of the vectors W^k y."""

    n_params = 1
    _orders = np.arange(EXPONENTIAL_TERMS)
    _factorials = factorial(_orders)

    @property
    def bound(self) -> float:
        return _EXPONENTIAL_REACH * self.w.reach

    def columns(self, y: Array) -> Array:
        powers = np.empty((EXPONENTIAL_TERMS, *y.shape))
        powers[0] = y
        for k in self._orders[1:]:
            powers[k] = self.w.lag(powers[k - 1]) * self.w.reach
        return np.moveaxis(powers, 0, 2)

    def coefficients(self, rho: float) -> Array:
        terms = (rho / self.w.reach) ** self._orders / self._factorials
        table = np.zeros((3, EXPONENTIAL_TERMS))
        for order in range(3):
            table[order, order:] = terms[: EXPONENTIAL_TERMS - order] / self.w.reach**order
        return table

    def apply(self, rho: float, values: Array) -> Array:
        return self.w.exponential(rho, values)

    def invert(self, rho: float, values: Array) -> Array:
        return self.w.exponential(-rho, values)

    def regressor(self, rho: float, y: Array) -> Array:
        return -self.w.lag(self.apply(rho, y))

    def feedback(self, rho: float, errors: Array, transpose: bool = False) -> Array:
        return -self.w.lag(errors, transpose)


def outcome_filter(kind: str | None, w: PanelOperator) -> OutcomeFilter:
    """The filter that a structure names."""
    return {None: OutcomeFilter, "lag": LagFilter, "exponential": ExponentialFilter}[kind](w)
