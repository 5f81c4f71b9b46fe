"""Direct, indirect and total impacts of LeSage and Pace (2009).

A regressor with coefficient b and a spatial lag with coefficient d have the impact matrix
K (b I + d W), where K is the inverse of the outcome filter. The direct impact is the mean of its
diagonal and the total impact the mean of its row sums, so each is linear in b and d.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import factorial

from spatialpanel._checks import Array
from spatialpanel.estimation.outcome import EXPONENTIAL_TERMS
from spatialpanel.weights.matrix import SpatialMatrix
from spatialpanel.weights.operator import PanelOperator

EFFECTS = ("direct", "indirect", "total")


@dataclass(frozen=True)
class Multipliers:
    """Averages over all the cells that exist, which number ``n_cells``."""

    w: PanelOperator
    outcome: str | None
    n_cells: int

    def __call__(self, drivers: Array) -> Array:
        """What b and d are multiplied by, shape (effects, 2), at (rho, gamma, delta).

        With gamma and delta at zero these are the short-run impacts. NaN means that there is no
        long run.
        """
        rho, gamma, delta = drivers
        if self.outcome == "exponential":
            terms = (-rho) ** np.arange(EXPONENTIAL_TERMS) / factorial(np.arange(EXPONENTIAL_TERMS))
            direct, total = np.stack([self._powers[:, :-1] @ terms, self._powers[:, 1:] @ terms], 1)
        elif gamma >= 1 or not self.w.stable.contains((rho + delta) / (1 - gamma)):
            return np.full((3, 2), np.nan)
        else:
            # K = I + rho G and K W = G, at the long-run value of rho.
            rho = (rho + delta) / (1 - gamma)
            sums = [
                (-m.logdet(rho)[1] if rho else 0.0, m.total_spillover(rho)) for m in self.w.matrices
            ]
            spill = self.w.counts @ np.array(sums) / self.n_cells
            direct, total = np.column_stack([1 + rho * spill, spill]) / (1 - gamma)
        return np.array([direct, total - direct, total])

    @cached_property
    def _powers(self) -> Array:
        """The mean diagonal and the mean row sum of each power of W."""
        tables = [_power_sums(matrix) for matrix in self.w.matrices]
        powers = np.tensordot(self.w.counts, np.array(tables), 1) / self.n_cells
        powers[:, 0] = 1
        return powers

    def slopes(self, drivers: Array) -> Array:
        """The derivatives in the drivers, of shape (3 drivers, effects, 2)."""
        if self.outcome is None:
            return np.zeros((3, 3, 2))
        steps = 1e-6 * np.array([self.w.reach, 1, self.w.reach])
        return np.array(
            [
                (self(drivers + move) - self(drivers - move)) / (2 * move.sum())
                for move in np.diag(steps)
            ]
        )


def _power_sums(matrix: SpatialMatrix) -> Array:
    sums, image = [], np.ones(matrix.size)
    for _ in range(EXPONENTIAL_TERMS + 1):
        sums.append(image.sum())
        image = matrix.times(image)
    return np.array([matrix.power_traces(EXPONENTIAL_TERMS), sums])


def impact_errors(
    multipliers: Multipliers, drivers: Array, coefs: Array, moves: tuple[Array, Array], cov: Array
) -> Array:
    """Delta-method errors (rows, effects) of the impacts of ``coefs`` (rows, 2), which hold b, d.

    ``moves`` are the derivatives of the drivers (values, 3) and of the coefficients
    (values, rows, 2) in the values whose covariance is ``cov``.
    """
    through_drivers = np.einsum("vd,dec,rc->vre", moves[0], multipliers.slopes(drivers), coefs)
    gradients = moves[1] @ multipliers(drivers).T + through_drivers
    variances = (gradients * np.tensordot(cov, gradients, 1)).sum(axis=0)
    return np.sqrt(np.maximum(variances, 0))


def impact_draws(multipliers: Multipliers, drivers: Array, coefs: Array) -> Array:
    """Impacts (draws, rows, effects), from drivers (draws, 3) and coefficients (draws, rows, 2)."""
    return coefs @ np.array([multipliers(at).T for at in drivers])
