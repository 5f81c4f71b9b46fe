"""The scores' means in a complete panel, from power series in W."""

import numpy as np
from scipy import linalg, signal

from spatialpanel._checks import Array
from spatialpanel._random import probe_rng
from spatialpanel.estimators.base import Estimator
from spatialpanel.estimators.m_estimator.feedback import split_point
from spatialpanel.numerics.powers import MOST_TERMS, PowerDiagonals
from spatialpanel.numerics.spatial_matrix import SpatialMatrix

_NEGLIGIBLE = 1e-8
_UNFELT = 0.005  # over the root of a large panel's cells: a term that moves no estimate


def keeps_time_effects(estimator: Estimator) -> bool:
    """A spatial filter turns the time effects into other directions, unless it only rescales."""
    w, period_df = estimator.sample.w, estimator.counted_effects.period_df
    return bool(period_df * estimator.space.size * np.ptp(w.lag(np.ones(w.shape))) < 1e-9)


class SeriesMeans:
    """For a complete panel with one matrix and entity effects, where each F is a series in W.

    With S = (I - rho W)^-1 and R_k = (S (gamma I + delta W))^(k-1) S, the matrix whose diagonal
    multiplies an entity's variance is

        gamma:   - sum over k < T of (T - k) / T R_k
        delta:   W times that
        rho:     (T - 1) W S - sum over k < T of (T - k) / T W R_(k+1)
        lambda:  (T - 1) W (I - lambda W)^-1

    With several lags, R_k follows their recursion, and the sum for lag j starts at k = j.
    Where the entities also lose trends, the projection along time gives other factors.
    """

    def __init__(self, estimator: Estimator) -> None:
        self._parameters, self._w = estimator.parameters, estimator.sample.w
        weights = estimator.structure.dynamics.weights
        self._places = np.argwhere(weights.any(axis=2)).tolist()
        self._mixing = weights[weights.any(axis=2)]  # (places, lags)
        fixed = estimator.counted.fixed
        self.is_exact = fixed.balanced or bool(fixed.sides and not estimator.space.size)
        along, across = fixed.sides or fixed.constant_sides()
        self._left = len(along) - along.shape[1]
        self._shares = np.array([np.vdot(along[k:], along[:-k]) for k in range(1, len(along))])
        self._across = Across(across, self._w.period(0))
        self._diagonals = PowerDiagonals.of(self._w.period(0))

    @staticmethod
    def applies(estimator: Estimator) -> bool:
        """Whether it would hold if the panel had no gaps."""
        w, structure = estimator.sample.w, estimator.structure
        spillovers = estimator.outcome.spillovers(np.zeros(len(structure.outcome.names)))
        return (
            spillovers in ([], [(1.0, 0.0)])
            and estimator.counted_effects.absorbs_entities
            and w.is_constant
            and w.for_errors is w
            and keeps_time_effects(estimator)
        )

    def _series(self, lags: Array, rho: Array, spatial: Array) -> Array:
        """The coefficients (equations, MOST_TERMS) on the powers of W over its radius."""
        n_periods, radius = self._w.shape[1], 1 / self._w.bound
        unit = signal.unit_impulse(MOST_TERMS)

        def solved(value: float, series: Array) -> Array:
            return signal.lfilter([1.0], [1.0, -value * radius], series)

        def lagged(series: Array) -> Array:
            return np.append(0.0, radius * series[:-1])

        rows = [self._left * lagged(solved(value, unit)) for value in (*rho, *spatial)]
        if len(lags):
            # What a shock has left after each number of periods, and its share in the mean.
            spillover, lags = rho.sum(), self._mixing @ lags
            responses, shares = [solved(spillover, unit)], self._shares
            for k in range(1, n_periods):
                carried = sum(
                    coef * (lagged if side else np.asarray)(responses[k - 1 - back])
                    for coef, (back, side) in zip(lags, self._places)
                    if back < k
                )
                responses.append(solved(spillover, carried + 0 * unit))
                if np.abs(responses[-1 - self._places[-1][0] :]).max() < _NEGLIGIBLE**2:
                    break
            series = np.array(responses)

            def mean(weights: Array, terms: Array) -> Array:
                return weights[: len(terms)] @ terms[: len(weights)]

            own = [-mean(shares[back:], series) for back, _ in self._places]
            own = [lagged(row) if side else row for row, (_, side) in zip(own, self._places)]
            delayed = [row - lagged(mean(shares, series[1:])) for row in rows[: len(rho)]]
            rows = [*(self._mixing.T @ own), *delayed, *rows[len(rho) :]]
        return np.array(rows)

    def __call__(self, point: Array) -> Array:
        """Weights (equations, N), which are NaN where a series converges too slowly."""
        n_entities = self._w.shape[0]
        with np.errstate(over="ignore", invalid="ignore"):
            series = self._series(*split_point(point, self._parameters))
        sizes = np.abs(series).max(axis=0)
        if not sizes[-1] < _NEGLIGIBLE * sizes[:2].max():
            return np.full((len(point), n_entities), np.nan)
        if not self._diagonals.is_exact:  # terms fade out, since a jump would upset the search
            least = _UNFELT * sizes[:2].max() / (n_entities * self._w.shape[1]) ** 0.5
            shares = np.clip(np.maximum.accumulate(sizes[::-1])[::-1] / least - 1, 0, 1)
            series, sizes = series * shares, sizes * shares
        count = int(np.flatnonzero(sizes > _NEGLIGIBLE * sizes[:2].max())[-1]) + 1
        targets = self._diagonals.combined(series[:, :count]) - self._across.lost(series[:, :count])
        return self._across.unmixed(targets / self._left)


class Across:
    """What the projection M off a ``basis`` (N, b) does in each period, as that of time effects."""

    def __init__(self, basis: Array, matrix: SpatialMatrix) -> None:
        self._basis = self._image = basis
        self._matrix, self._rows = matrix, np.zeros((0, len(basis)))
        # Entities with the same row of the basis, such as those of a region, form a class.
        marks = np.round(basis @ probe_rng().standard_normal(basis.shape[1]), 10)
        _, first, self._classes, self._sizes = np.unique(
            marks, return_index=True, return_inverse=True, return_counts=True
        )
        products = basis[first] @ basis[first].T
        self._own = 1 - 2 * products.diagonal()
        self._of_means = linalg.pinv(np.diag(self._own) + products**2 * self._sizes, atol=1e-8)

    def lost(self, series: Array) -> Array:
        """The diagonals of (I - M) F, for power series F in W over its radius."""
        rows = []
        for _ in range(len(self._rows), series.shape[1]):
            rows.append(np.einsum("ib,ib->i", self._basis, self._image))
            self._image = self._matrix.times(self._image, True) * self._matrix.stable.bound
        self._rows = np.vstack([self._rows, *rows]) if rows else self._rows
        return series @ self._rows[: series.shape[1]]

    def unmixed(self, targets: Array) -> Array:
        """The d for which M diag(d) M has these diagonals. A pair's residuals allow only one d."""
        means = np.array([np.bincount(self._classes, row) for row in targets]) / self._sizes
        own = np.where(np.abs(self._own) > 1e-8, self._own, np.inf)[self._classes]
        shared = means @ self._of_means.T
        return (targets - means[:, self._classes]) / own + shared[:, self._classes]
