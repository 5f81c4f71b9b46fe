"""How the outcome answers its inputs and its own past."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.parts.outcome import OutcomeFilter
from spatialpanel.parts.part import Part
from spatialpanel.parts.sample import Sample


def previous(values: Array, first: Array | float = 0.0, transpose: bool = False) -> Array:
    """Each entity's value one period earlier, or the transpose of that shift."""
    shifted = np.zeros(values.shape)
    if transpose:
        shifted[:, :-1] = values[:, 1:]
    else:
        shifted[:, 0], shifted[:, 1:] = first, values[:, :-1]
    return shifted


def _windows(initial: Array, later: Array) -> Array:
    """Columns (N, T, m) in the p periods before each, and before the one that follows the last.

    ``initial`` (N, p, m) and the result (N, T + 1, p m) have the latest period first.
    """
    history, order = np.concatenate([initial[:, ::-1], later], axis=1), initial.shape[1]
    return np.dstack([history[:, k : k + later.shape[1] + 1] for k in reversed(range(order))])


def _unit_weights(order: int, n_sides: int) -> Array:
    """Those of one coefficient for y, and with two sides one for W y, in each earlier period."""
    count = order * n_sides
    return np.pad(np.eye(count).reshape(order, n_sides, count), ((0, 0), (0, 2 - n_sides), (0, 0)))


def _starts(sample: Sample) -> Array:
    assert sample.initial is not None
    return sample.initial.reshape(len(sample.y), -1, 2)


def outcomes_before(sample: Sample, y: Array) -> Array:
    """y and W y in the p periods before each, (N, T, 2 p), for a sample with p initial ones."""
    return _windows(_starts(sample), np.dstack([y, sample.w.lag(y)]))[:, :-1]


def last_outcomes(sample: Sample, y: Array) -> Array | None:
    """The same (N, 2 p) before the period that follows the sample; None in a static model."""
    if sample.initial is None:
        return None
    last = slice(-_starts(sample).shape[1], None)
    later = np.dstack([y[:, last], sample.w.periods(last).lag(y[:, last])])
    return _windows(_starts(sample), later)[:, -1]


@dataclass(frozen=True)
class System:
    """An outcome filter at its ``values``, in a model where nothing carries over."""

    outcome: OutcomeFilter
    values: Array
    lags: Array

    def solve(self, inputs: Array, initial: Array | None = None) -> Array:
        """The outcome (N, T, k), from y and W y in the periods before, or from rest."""
        return self.outcome.invert(self.values, inputs)

    def step(self, inputs: Array, before: Array | None = None) -> Array:
        """The same, but each period starts from the ``outcomes_before`` it, or from rest."""
        return self.outcome.invert(self.values, inputs)

    @property
    def lag_units(self) -> Array:
        """A typical size of each of the ``lags``."""
        return np.ones(0)

    def feedbacks(self, errors: Array, transpose: bool = False) -> list[Array]:
        """How much of each endogenous regressor, such as y(t-1) and W y, the errors cause."""
        return self.outcome.feedbacks(self.values, errors, transpose)

    def steady_state(self) -> tuple[Array, float]:
        """The filter's values that give the long run, and the factor on its inputs there."""
        return self.values, 1.0

    def largest_root(self) -> float | None:
        return None


@dataclass(frozen=True)
class Recursion(System):
    """A filter with a lag polynomial: A y(t) = sum of (gamma_k + delta_k W) y(t - k) + input(t).

    For each of the ``order`` earlier periods in turn, ``lags`` holds gamma_k, and delta_k if the
    model has those. Where the weights change, W y(t - k) uses those of period t - k, as in Lee and
    Yu (2012).
    """

    outcome: Any
    order: int = 1

    @property
    def weights(self) -> Array:
        """The map (order, 2, lags) from the ``lags`` to each gamma_k and delta_k."""
        return _unit_weights(self.order, len(self.lags) // self.order)

    @cached_property
    def polynomial(self) -> Array:
        """gamma_k and delta_k, of shape (order, 2). A delta is zero where the model has none."""
        return self.weights @ self.lags

    @property
    def persistence(self) -> tuple[float, float]:
        """The sum of the gammas, and that of the deltas."""
        gamma, delta = self.polynomial.sum(axis=0).tolist()
        return gamma, delta

    @property
    def lag_units(self) -> Array:
        return np.tile([1, self.outcome.w.bound][: len(self.lags) // self.order], self.order)

    def step(self, inputs: Array, before: Array | None = None) -> Array:
        carried = 0.0 if before is None else (before @ self.polynomial.ravel())[:, :, None]
        return self.outcome.invert(self.values, inputs + carried)

    def steady_state(self) -> tuple[Array, float]:
        """There (1 - gamma) y = (I - A + delta W) y + input: a static model of the same kind."""
        gamma, delta = self.persistence
        if gamma >= 1:
            return np.full(len(self.values), np.inf), np.nan
        return (self.values + delta * self.outcome.plain) / (1 - gamma), 1 / (1 - gamma)

    def solve(self, inputs: Array, initial: Array | None = None) -> Array:
        """``initial`` (N, 2 order) holds y and W y in the periods before, the latest first."""
        coefs, y = self.polynomial, np.array(inputs, float)
        for t in range(min(self.order, y.shape[1]) if initial is not None else 0):
            y[:, t] += (np.asarray(initial)[:, : coefs[t:].size] @ coefs[t:].ravel())[:, None]
        for t in range(y.shape[1]):
            y[:, t] = current = self.outcome.solve_period(self.values, t, y[:, t])
            lagged = self.outcome.w.period(t).times(current) if coefs[:, 1].any() else 0.0
            for later, (gamma, delta) in enumerate(coefs[: y.shape[1] - t - 1].tolist(), t + 1):
                y[:, later] += gamma * current + delta * lagged
        return y

    def _solve_transposed(self, values: Array) -> Array:
        coefs, result = self.polynomial, np.array(values, float)
        for t in reversed(range(result.shape[1])):
            total = result[:, t]
            for later, (gamma, delta) in enumerate(
                coefs[: result.shape[1] - t - 1].tolist(), t + 1
            ):
                total = total + gamma * result[:, later]
                if delta:
                    total += delta * self.outcome.w.period(t).times(result[:, later], True)
            result[:, t] = self.outcome.solve_period(self.values, t, total, True)
        return result

    def feedbacks(self, errors: Array, transpose: bool = False) -> list[Array]:
        lag, has_delta = self.outcome.w.lag, len(self.lags) > self.order
        parts: list[Array] = []
        # With one plain matrix everything commutes, and so one recursion serves all the parts.
        commutes = self.outcome.w.is_constant and self.outcome.spillovers(self.values) is not None
        y = errors if transpose else self.solve(errors)
        y = self._solve_transposed(y) if transpose and commutes else y
        shifted = [y, lag(y)] if has_delta and not transpose else [y]
        for _ in range(self.order):
            shifted = [previous(one, transpose=transpose) for one in shifted]
            parts += [*shifted, lag(shifted[0], True)] if has_delta and transpose else shifted
        parts += self.outcome.lags_of(y, transpose)
        return list(map(self._solve_transposed, parts)) if transpose and not commutes else parts

    def delayed_feedbacks(self, errors: Array) -> list[Array]:
        """The part of ``feedbacks`` that is due to the errors of earlier periods."""
        parts, count = self.feedbacks(errors), len(self.lags)
        at_once = self.outcome.feedbacks(self.values, errors)
        return parts[:count] + [whole - part for whole, part in zip(parts[count:], at_once)]

    def largest_root(self) -> float:
        return float(self.outcome.largest_root(self.values, self.polynomial))


class Dynamics(Part):
    """A static model."""

    key = "static"
    initial_periods = 0  # leading periods that serve only as initial values
    lags_neighbours: ClassVar[bool] = False

    @property
    def declared(self) -> "Dynamics":
        """The part that the model's options name, without any lags among its regressors."""
        return self

    @property
    def places(self) -> list[tuple[int, int]]:
        """For each coefficient: its period from the latest, and 0 for y or 1 for W y."""
        sides = range(1 + self.lags_neighbours)
        return [(back, side) for back in range(self.initial_periods) for side in sides]

    @property
    def weights(self) -> Array:
        """How much of y and of W y, in each period back, each coefficient multiplies."""
        return _unit_weights(self.initial_periods, 1 + self.lags_neighbours)

    def names(self, outcome: str) -> list[str]:
        return [
            f"{'W.' if side else ''}L{back + 1 if back else ''}.{outcome}"
            for back, side in self.places
        ]

    def system(self, outcome: OutcomeFilter, values: Array, lags: Array) -> System:
        return System(outcome, values, lags)

    def columns(self, sample: Sample, y: Array) -> Array:
        """The regressors (N, T, lags) that this part makes of an outcome."""
        return np.zeros((*y.shape, 0))


class OwnLag(Dynamics):
    """y(t-1) up to y(t - ``order``) are regressors."""

    key, title, needs_consecutive = "own lag", "dynamic", "A dynamic model"

    def __init__(self, order: int = 1) -> None:
        self.initial_periods = order

    def state(self) -> dict[str, Any]:
        return {"key": self.key, "order": self.initial_periods}

    def system(self, outcome: OutcomeFilter, values: Array, lags: Array) -> System:
        return Recursion(outcome, values, lags, self.initial_periods)

    def columns(self, sample: Sample, y: Array) -> Array:
        return _windows(_starts(sample)[:, :, :1], y[:, :, None])[:, :-1]


class SpaceTimeLags(OwnLag):
    """Each of those has its spatial lag beside it."""

    key, lags_neighbours = "space-time lags", True

    def columns(self, sample: Sample, y: Array) -> Array:
        return outcomes_before(sample, y)
