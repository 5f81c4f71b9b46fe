"""A model's data on the grid of entities and periods."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.weights.operator import PanelOperator

# A few roundings in single precision, as in a ratio of two of Stata's float columns.
SINGLE_ROUNDING, NEGLIGIBLE = 5e-7, 1e-4


@dataclass(frozen=True)
class Sample:
    """Data on the grid of N entities and T periods. An unknown value is zero.

    A dynamic model's first period is not on the grid: it is ``initial``.
    """

    y: Array  # (N, T)
    exog: Array  # (N, T, k), with Durbin lags and without lags of y
    varying: Array  # (N, T, p)
    by: Array  # (N, T)
    observed: Array  # (N, T): the cells that have an equation
    w: PanelOperator
    unknown: Array  # (N, T): cells that exist, but whose values are unknown
    absent: Array  # (N, T): cells that do not exist
    has_durbin: bool
    initial: Array | None = None  # (N, 2): y and W y in the first period
    scale: Array | None = None  # (N, q): the absolute scale covariates

    @property
    def nobs(self) -> int:
        return int(self.observed.sum())


def is_constant_along(values: Array, observed: Array, axis: int) -> bool:
    """Whether (N, T) values are the same across entities (axis 0) or over time (axis 1).

    Differences that single precision could have caused count for nothing, provided that they are
    also negligible beside the differences along the other axis.
    """
    highest = np.where(observed, values, -np.inf).max(axis=axis)
    lowest = np.where(observed, values, np.inf).min(axis=axis)
    size = np.abs(values).max()
    rounding = min(SINGLE_ROUNDING * size, NEGLIGIBLE * (highest.max() - lowest.min()))
    return bool((highest - lowest <= max(1e-12 * size, rounding)).all())
