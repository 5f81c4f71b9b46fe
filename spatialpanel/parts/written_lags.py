"""Lags of the outcome that a user wrote as regressors, as a part that estimators correct for."""

from dataclasses import dataclass, field

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.numerics.panel_operator import PanelOperator
from spatialpanel.parts.dynamics import Dynamics, Recursion, System
from spatialpanel.parts.outcome import OutcomeFilter
from spatialpanel.parts.sample import Sample


def _carried(w: PanelOperator, polynomial: Array, y: Array, transpose: bool = False) -> Array:
    """The sum of (gamma_k + delta_k W) y(t - k) for ``y`` (N, T, m) from rest, or its transpose."""
    total = np.zeros(y.shape)
    for side in np.flatnonzero(polynomial.any(axis=0)):
        values = w.lag(y) if side and not transpose else y
        own = np.zeros(y.shape) if side and transpose else total
        for back in 1 + np.flatnonzero(polynomial[: y.shape[1] - 1, side]):
            to, source = (slice(back, None), slice(-back))[:: -1 if transpose else 1]
            own[:, to] += polynomial[back - 1, side] * values[:, source]
        if own is not total:
            total += w.lag(own, True)
    return total


@dataclass(frozen=True)
class MixedRecursion(Recursion):
    """Each of the ``lags`` multiplies a combination of past outcomes, under any filter."""

    combinations: Array = field(default_factory=lambda: np.zeros((1, 2, 0)))

    @property
    def weights(self) -> Array:
        return self.combinations

    def feedbacks(self, errors: Array, transpose: bool = False) -> list[Array]:
        w, polynomial, each = self.outcome.w, self.polynomial, self.weights.transpose(2, 0, 1)
        if not transpose:
            y = self.solve(errors)
            filtered = errors + _carried(w, polynomial, y)
            parts = [_carried(w, weights, y) for weights in each]
            return parts + self.outcome.feedbacks(self.values, filtered)
        parts = [self._solve_transposed(_carried(w, weights, errors, True)) for weights in each]
        return parts + [
            fed + self._solve_transposed(_carried(w, polynomial, fed, True))
            for fed in self.outcome.feedbacks(self.values, errors, True)
        ]


class WrittenLags(Dynamics):
    """The ``written`` columns (N, T, m) of the outcome ``y``, and then the lags of ``dynamics``.

    ``weights`` (periods back, 2, m) say how much of past y and of past W y each column holds.
    """

    def __init__(self, dynamics: Dynamics, y: Array, written: Array, weights: Array) -> None:
        self.initial_periods = dynamics.initial_periods
        self._dynamics, self._y, self._written = dynamics, y, written
        depth = max(len(weights), self.initial_periods)
        self._weights = np.dstack(
            [
                np.pad(part, ((0, depth - len(part)), (0, 0), (0, 0)))
                for part in (weights, dynamics.weights)
            ]
        )

    @property
    def weights(self) -> Array:
        return self._weights

    @property
    def declared(self) -> Dynamics:
        return self._dynamics

    def names(self, outcome: str) -> list[str]:
        return [""] * self._written.shape[2] + self._dynamics.names(outcome)

    def system(self, outcome: OutcomeFilter, values: Array, lags: Array) -> System:
        return MixedRecursion(outcome, values, lags, len(self._weights), self._weights)

    def columns(self, sample: Sample, y: Array) -> Array:
        written = self._written
        if y is not self._y:
            change = (y - self._y)[:, :, None]
            each = self._weights.transpose(2, 0, 1)[: written.shape[2]]
            moves = np.dstack([_carried(sample.w, weights, change) for weights in each])
            written = written + moves * sample.observed[:, :, None]
        return np.dstack([written, self._dynamics.columns(sample, y)])
