"""Direct, indirect and total impacts of LeSage and Pace (2009).

A regressor with coefficient b and a spatial lag with coefficient d have the impact matrix
K (b I + d W), where K is the inverse of the outcome filter. The direct impact is the mean of its
diagonal and the total impact the mean of its row sums, so each is linear in b and d.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.parts.dynamics import System

EFFECTS = ("direct", "indirect", "total")


@dataclass(frozen=True)
class Multipliers:
    """Averages over all the cells that exist, which number ``n_cells``.

    They depend on the "drivers": the coefficients of the outcome's lags in time, followed by the
    parameters of the outcome filter.
    """

    system: System
    n_cells: int
    long_run: bool

    def __call__(self, drivers: Array) -> Array:
        """What b and d are multiplied by, of shape (effects, 2). NaN means no long run."""
        lags, values = np.split(drivers, [len(self.system.lags)])
        if not self.system.outcome.contains(values):
            return np.full((len(EFFECTS), 2), np.nan)
        if self.long_run:
            direct, total = replace(self.system, values=values, lags=lags).long_run(self.n_cells)
        else:
            direct, total = self.system.outcome.multipliers(values, self.n_cells)
        return np.array([direct, total - direct, total])

    def slopes(self, drivers: Array) -> Array:
        """The derivatives in the drivers, of shape (drivers, effects, 2)."""
        own = np.array([1, self.system.outcome.w.reach])[: len(self.system.lags)]
        moves = np.diag(1e-6 * np.concatenate([own, self.system.outcome.units]))
        slopes = [(self(drivers + m) - self(drivers - m)) / (2 * m.sum()) for m in moves]
        return np.reshape(slopes, (len(drivers), len(EFFECTS), 2))


def impact_errors(
    multipliers: Multipliers, drivers: Array, coefs: Array, moves: tuple[Array, Array], cov: Array
) -> Array:
    """Delta-method errors (rows, effects) of the impacts of ``coefs`` (rows, 2), which hold b, d.

    ``moves`` are the derivatives of the drivers (values, drivers) and of the coefficients
    (values, rows, 2) in the values whose covariance is ``cov``.
    """
    through_drivers = np.einsum("vd,dec,rc->vre", moves[0], multipliers.slopes(drivers), coefs)
    gradients = moves[1] @ multipliers(drivers).T + through_drivers
    variances = (gradients * np.tensordot(cov, gradients, 1)).sum(axis=0)
    return np.sqrt(np.maximum(variances, 0))


def impact_draws(multipliers: Multipliers, drivers: Array, coefs: Array) -> Array:
    """Impacts (draws, rows, effects), from drivers (draws, d) and coefficients (draws, rows, 2)."""
    return coefs @ np.array([multipliers(at).T for at in drivers])
