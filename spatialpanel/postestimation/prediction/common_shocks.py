"""Time effects and common factors in the periods of a prediction, fitted or not."""

from dataclasses import dataclass

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.fitting.state import FitState
from spatialpanel.numerics.extrapolation import extrapolate
from spatialpanel.panel.new_data import NewData


@dataclass(frozen=True)
class _Carried:
    """Series (T, r) with ``loadings`` (N, r), and each one's ``Extrapolation`` to H periods."""

    series: Array
    loadings: Array
    weights: Array  # (r, H, T)
    roots: Array  # (r, H, the number of periods that are not fitted)

    @classmethod
    def of(
        cls, series: Array, loadings: Array, times: Array, wanted: Array, places: Array
    ) -> "_Carried":
        """``places`` (H,) says which of the fitted ``times`` each ``wanted`` one is, or -1."""
        unseen, count, finite = places < 0, series.shape[1], np.isfinite(series.sum(axis=1))
        weights = np.zeros((count, len(wanted), len(times)))
        roots = np.zeros((count, len(wanted), unseen.sum()))
        weights[:, ~unseen, places[~unseen]] = 1
        for k in range(count if unseen.any() else 0):
            coming = extrapolate(series[finite, k], times[finite], wanted[unseen])
            weights[k][np.ix_(unseen, finite)], roots[k, unseen] = coming.weights, coming.root
        return cls(np.where(finite[:, None], series, 0), loadings, weights, roots)

    @property
    def path(self) -> Array:
        """The series (H, r) in the wanted periods."""
        return np.einsum("rht,tr->hr", self.weights, self.series)

    def carry(self, common: Array) -> Array:
        """From loadings times series (N, T, k), near the fitted ones, to the wanted (N, H, k).

        What lies along the fitted loadings moves the series, and the rest moves the loadings.
        """
        series = np.tensordot(np.linalg.pinv(self.loadings), common, 1)
        rest = common - np.tensordot(self.loadings, series, 1)
        moved = np.tensordot(self.loadings, self.weights @ series, 1)
        return moved + self.path @ (np.linalg.pinv(self.series) @ rest)


class CommonShocks:
    """What a fit's time effects and factors add to the H periods of some new rows.

    A fitted period keeps its own. In any other, each series follows its own past.
    """

    def __init__(self, state: FitState, new: NewData) -> None:
        layout, record = state.layout, state.record
        self._places = np.where(new.in_sample < 0, -1, new.in_sample - layout.n_initial)
        self._entities = new.fitted
        periods = layout.periods.counts[layout.n_initial :], new.counts, self._places
        self._effects = self._factors = None
        if record.time_effects is not None:
            ones = np.ones((len(layout.entities), 1))
            self._effects = _Carried.of(record.time_effects[:, None], ones, *periods)
        if record.factors is not None and record.loadings is not None:
            self._factors = _Carried.of(record.factors, record.loadings, *periods)
        self._parts = [part for part in (self._effects, self._factors) if part is not None]

    def mean(self) -> Array:
        """Their sum (N, H) at the estimates."""
        zero = np.zeros((len(self._entities), len(self._places)))
        return sum((part.loadings[self._entities] @ part.path.T for part in self._parts), zero)

    def carry(self, periods: Array, common: Array) -> Array:
        """The same (N, H, k) for other time effects (T, k) and factors' parts (N, T, k).

        The weights of the past stay as fitted.
        """
        total = np.zeros((len(self._entities), len(self._places), periods.shape[1]))
        if self._effects is not None:
            total += self._effects.weights[0] @ periods
        if self._factors is not None:
            is_fitted = self._places[:, None] >= 0
            carried = np.where(is_fitted, common[:, self._places], self._factors.carry(common))
            total += carried[self._entities]
        return total

    def impulses(self) -> list[Array]:
        """Inputs (N, H, k) whose squared responses add up to the variance due to extrapolating."""
        return [
            loadings[self._entities, None, None] * root
            for part in self._parts
            for loadings, root in zip(part.loadings.T, part.roots)
            if root.size
        ]
