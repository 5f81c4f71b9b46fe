"""The matrix exponential: A = exp(alpha W)."""

import math
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy.sparse.linalg import expm_multiply
from scipy.special import factorial

from spatialpanel._checks import Array
from spatialpanel.numerics.spatial_matrix import SpatialMatrix
from spatialpanel.parts.outcome import LowRank, ScalarFilter, Term
from spatialpanel.parts.part import refuse_unobserved

# |alpha| times the spectral radius stays below this, which matches rho = 0.993. There the
# last term of the series is below 1e-11.
_LIMIT = 5.0
_TERMS = 31
_ORDERS = np.arange(_TERMS)
_FACTORIALS = factorial(_ORDERS)


class ExponentialFilter(ScalarFilter):
    """A y as a weighted sum of the vectors W^k y. Here G = -W, and |A| = 1 since tr W = 0."""

    key, title, names = "exponential", "matrix exponential", ("alpha",)
    is_linear = False

    @property
    def bound(self) -> float:
        return _LIMIT * self.w.bound

    def refuse_gaps(self, found: str, unobserved: bool) -> None:
        if unobserved:
            refuse_unobserved("MESS", found)

    def summary_rows(self, values: Array, weights: str) -> dict[str, str]:
        implied = f"{1 - math.exp(values[0]):.4f}, which is 1 - exp(alpha)"
        return {"Implied rho": implied} if "row" in weights else {}

    def columns(self, y: Array) -> Array:
        powers = np.empty((_TERMS, *y.shape))
        powers[0] = y
        for k in _ORDERS[1:]:
            powers[k] = self.w.lag(powers[k - 1]) * self.w.bound
        return np.moveaxis(powers, 0, 2)

    def coefficients(self, values: Array) -> Array:
        bound = self.w.bound
        terms = (float(values[0]) / bound) ** _ORDERS / _FACTORIALS
        table = np.zeros((3, _TERMS))
        for order in range(3):
            table[order, order:] = terms[: _TERMS - order] / bound**order
        return table

    def apply(self, values: Array, y: Array) -> Array:
        return self.w.exponential(values[0], y)

    def invert(self, values: Array, inputs: Array) -> Array:
        return self.w.exponential(-values[0], inputs)

    def spread(self, values: Array, t: int) -> Any:
        return -values[0] * self.w.period(t).values

    def series(self, count: int) -> Array:
        return 1 / factorial(np.arange(count))

    def solve_period(self, values: Array, t: int, inputs: Array, transpose: bool = False) -> Array:
        spread = self.spread(values, t)
        return expm_multiply(spread.T if transpose else spread, inputs, traceA=0)

    def regressors(self, values: Array, y: Array) -> Array:
        return -self.w.lag(self.apply(values, y))[:, :, None]

    def feedbacks(self, values: Array, errors: Array, transpose: bool = False) -> list[Array]:
        return [-self.w.lag(errors, transpose)]

    def spillovers(self, values: Array) -> list[tuple[float, float]]:
        return [(-1.0, 0.0)]

    def correction(self, matrices: Sequence[LowRank]) -> Term:
        traces = (np.vdot(c.left, self.w.period(c.period).times(c.right)) for c in matrices)
        return partial(_line, -float(sum(traces)))

    def multipliers(self, values: Array, n_cells: int) -> Array:
        powers = self._power_sums / n_cells
        powers[:, 0] = 1  # the identity counts only the cells that exist
        terms = (-values[0]) ** _ORDERS / _FACTORIALS
        return np.column_stack([powers[:, :-1] @ terms, powers[:, 1:] @ terms])

    @cached_property
    def _power_sums(self) -> Array:
        """The trace and the sum of each power of W, over all periods."""
        return np.tensordot(self.w.counts, np.array([_sums(m) for m in self.w.matrices]), 1)


def _line(slope: float, values: Array, rough: bool) -> Array:
    return np.array([slope * values[0], slope, 0.0])


def _sums(matrix: SpatialMatrix) -> Array:
    sums, image = [], np.ones(matrix.size)
    for _ in range(_TERMS + 1):
        sums.append(image.sum())
        image = matrix.times(image)
    return np.array([matrix.power_traces(_TERMS), sums])
