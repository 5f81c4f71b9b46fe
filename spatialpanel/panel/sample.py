"""What the estimators are given: the model's structure and its data on the grid."""

from __future__ import annotations

from dataclasses import dataclass

from spatialpanel._checks import Array
from spatialpanel.weights.operator import PanelOperator


@dataclass(frozen=True)
class Structure:
    """One point in the model family."""

    outcome: str | None  # "lag", "exponential", or None for no filter
    effects: str
    n_lags: int = 0  # 1: y(t-1); 2: W y(t-1) as well
    spatial_error: bool = False
    serial_error: bool = False

    @property
    def entity_fixed(self) -> bool:
        return self.effects in ("fixed", "twoway")

    @property
    def time_fixed(self) -> bool:
        return self.effects in ("time", "twoway")

    @property
    def any_fixed(self) -> bool:
        return self.entity_fixed or self.time_fixed

    @property
    def random(self) -> bool:
        return self.effects in ("random", "random-spatial", "location-scale")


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
