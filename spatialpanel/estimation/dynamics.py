"""The recursion y(t) = A^-1 [gamma y(t-1) + delta W y(t-1) + input(t)]."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.estimation.outcome import OutcomeFilter


def previous(values: Array, first: Array | float = 0.0, transpose: bool = False) -> Array:
    """Each entity's value one period earlier, or the transpose of that shift."""
    shifted = np.zeros(values.shape)
    if transpose:
        shifted[:, :-1] = values[:, 1:]
    else:
        shifted[:, 0], shifted[:, 1:] = first, values[:, :-1]
    return shifted


@dataclass(frozen=True)
class System:
    """How the outcome answers its inputs. ``lags`` holds gamma and delta, where present.

    Where the weights change, W y(t-1) uses those of period t - 1, as in Lee and Yu (2012).
    """

    outcome: OutcomeFilter
    rho: float
    lags: Array

    @property
    def persistence(self) -> tuple[float, float]:
        """gamma and delta, zero where absent."""
        gamma, delta = [*self.lags.tolist(), 0.0, 0.0][:2]
        return gamma, delta

    def solve(self, inputs: Array, initial: Array | None = None) -> Array:
        """The outcome (N, T, k), from y and W y in the period before (N, 2), or from rest."""
        if not len(self.lags):
            return self.outcome.invert(self.rho, inputs)
        gamma, delta = self.persistence
        carried = 0.0 if initial is None else (initial @ [gamma, delta])[:, None]
        y = np.empty(inputs.shape)
        for t in range(inputs.shape[1]):
            matrix = self.outcome.w.period(t)
            y[:, t] = current = matrix.solve(self.rho, inputs[:, t] + carried)
            carried = gamma * current + delta * matrix.times(current) if delta else gamma * current
        return y

    def solve_transposed(self, values: Array) -> Array:
        gamma, delta = self.persistence
        result, later = np.empty(values.shape), np.zeros(values[:, 0].shape)
        for t in reversed(range(values.shape[1])):
            matrix = self.outcome.w.period(t)
            total = values[:, t] + gamma * later + delta * matrix.times(later, transpose=True)
            result[:, t] = later = matrix.solve(self.rho, total, transpose=True)
        return result

    def feedbacks(self, errors: Array) -> list[Array]:
        """The parts of y(t-1), W y(t-1) and W y that are due to all errors so far."""
        y = self.solve(errors)
        lagged = self.outcome.w.lag(y)
        return [*[previous(part) for part in (y, lagged)[: len(self.lags)]], lagged]

    def feedbacks_transposed(self, values: Array) -> list[Array]:
        later, lag = previous(values, transpose=True), self.outcome.w.lag
        parts = [later, lag(later, True)][: len(self.lags)]
        return [self.solve_transposed(part) for part in (*parts, lag(values, True))]

    def largest_root(self) -> float:
        """The largest |gamma + delta w| / |1 - rho w| over the eigenvalues w of the weights.

        For a large matrix the ends of the interval that holds the eigenvalues give an upper bound.
        """
        gamma, delta = self.persistence
        roots = []
        for matrix in self.outcome.w.matrices:
            values = matrix.eigenvalues
            if values is None:
                values = 1 / np.array([matrix.stable.lower_end(self.rho), matrix.stable.reach])
            roots.append(np.abs((gamma + delta * values) / (1 - self.rho * values)).max())
        return float(max(roots))
