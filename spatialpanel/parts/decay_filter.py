"""A filter whose weights have a rate of decay, linearised in that rate.

The sample's weights W are those at the ``Anchor``, and carry their ``slope`` V in the rate. Moving
the rate by u takes u z from the residual, where z = Z y plus terms in the regressors, and

    Z = S(V) + lambda (I - lambda W)^-1 V (I - own lags - S(W)),  S(M) = rho M + lags of M y.

So near the anchor the model is one with a further lag of the outcome, whose parameter is u. Where u
is zero it has the true model's estimating equations and information, which is all that is used.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
from scipy import sparse

from spatialpanel._checks import Array
from spatialpanel.numerics.factorisation import Factor
from spatialpanel.numerics.newton import Maximum, maximise_in_region
from spatialpanel.numerics.panel_operator import PanelOperator
from spatialpanel.parts.dynamics import previous
from spatialpanel.parts.outcome import LowRank, OutcomeFilter, Term, jet
from spatialpanel.parts.sample import Sample

DECAY = "decay"


@dataclass(frozen=True)
class Anchor:
    """The rate around which a model is linear, and the other parameters that Z holds."""

    rate: float
    rho: float = 0.0
    spatial: float = 0.0  # lambda
    lags: tuple[tuple[float, float], ...] = ()  # gamma and delta in each earlier period
    theta: tuple[float, ...] = ()  # all the parameters of the errors and the effects
    held: str = ""  # why the rate is not estimated, if it is not
    no_spillover: tuple[float, float] = (np.nan, np.nan)  # that test's statistic and p-value


class DecayFilter(OutcomeFilter):
    """Its last parameter is u. The rate that users see adds the anchor's to it."""

    key, is_local = DECAY, True
    _y: Array  # the sample's outcome, and its z
    _z: Array
    _alone: dict[int, DecayFilter]

    def __init__(self, inner: Any, anchor: Any) -> None:
        self._inner: Any = OutcomeFilter.from_state(inner) if isinstance(inner, dict) else inner
        self.anchor: Anchor = Anchor(**anchor) if isinstance(anchor, dict) else anchor
        self.names = (*self._inner.names, DECAY)
        shared = ("title", "takes_dynamics", "counts_slopes")
        vars(self).update({name: getattr(self._inner, name) for name in shared})

    def state(self) -> dict[str, Any]:
        return {"key": self.key, "inner": self._inner.state(), "anchor": asdict(self.anchor)}

    @property
    def at_fixed_weights(self) -> OutcomeFilter:
        return self._inner

    @property
    def origin(self) -> Array:
        return np.append(self._inner.origin, self.anchor.rate)

    @property
    def held(self) -> Array:
        return np.append(self._inner.held, bool(self.anchor.held))

    @property
    def theta_start(self) -> Array | None:
        return np.array(self.anchor.theta) if self.anchor.theta else None

    def on(self, w: PanelOperator) -> Self:
        return self._with(w=w, _inner=self._inner.on(w), _alone={}, _kept={})

    def in_sample(self, sample: Sample) -> Self:
        return self.on(sample.w)._with(_y=sample.y, _z=sample.decay_column)

    def _in_time(self, values: Array, side: int, transpose: bool) -> Array:
        """The anchor's lags in time of ``values``: gamma's for side 0, and delta's for 1."""
        total = np.zeros(values.shape)
        for coefs in self.anchor.lags if values.shape[1] > 1 else ():
            values = previous(values, transpose=transpose)
            total += coefs[side] * values
        return total

    def _z_times(self, values: Array, transpose: bool = False, at_once: bool = False) -> Array:
        """Z or its transpose times ``values`` (N, T, m), or only its part within the period."""
        w, slope, rho, spatial = self.w, self.w.slope, self.anchor.rho, self.anchor.spatial
        if slope is None:
            return np.zeros(values.shape)

        def earlier(x: Array, side: int) -> Array | float:
            return 0.0 if at_once or not self.anchor.lags else self._in_time(x, side, transpose)

        def spread(by: PanelOperator, x: Array) -> Array:
            if transpose:
                return by.lag(rho * x + earlier(x, 1), True)
            lagged = by.lag(x)
            return rho * lagged + earlier(lagged, 1)

        def errors_of(x: Array) -> Array:
            return x - earlier(x, 0) - spread(w, x)

        found = spread(slope, values)
        if spatial and transpose:
            found += spatial * errors_of(slope.lag(w.solve(spatial, values, True), True))
        elif spatial:
            found += spatial * w.solve(spatial, slope.lag(errors_of(values)))
        return found

    def contains(self, values: Array) -> bool:
        return self._inner.contains(values[:-1]) and bool(abs(values[-1]) < self.anchor.rate)

    @property
    def units(self) -> Array:
        return np.append(self._inner.units, self.anchor.rate)

    @property
    def limits(self) -> Array:
        return self.units

    def starts(self) -> Array:
        return np.pad(self._inner.starts(), ((0, 0), (0, 1)))

    def on_edge(self, values: Array) -> Array:
        return np.append(self._inner.on_edge(values[:-1]), bool(self.anchor.held))

    def explodes(self, values: Array) -> bool:
        return self._inner.explodes(values[:-1])

    def largest_root(self, values: Array, lags: Array) -> float:
        return self._inner.largest_root(values[:-1], lags)

    def columns(self, y: Array) -> Array:
        z = self._z[:, :, None]
        z = z if y is self._y else z + self._z_times((y - self._y)[:, :, None])
        return np.concatenate([self._inner.columns(y), z], axis=2)

    def _lags(self, values: Array, transpose: bool, at_once: bool) -> list[Array]:
        own = [self.w.lag(values, transpose) for _ in self._inner.names]
        return [*own, self._z_times(values, transpose, at_once)]

    def lags_of(self, values: Array, transpose: bool = False) -> list[Array]:
        """What each parameter multiplies in I - A, or its transpose, times ``values`` (N, T, m)."""
        return self._lags(values, transpose, False)

    def invert(self, values: Array, inputs: Array, transpose: bool = False) -> Array:
        """To the first order in u."""

        def solve(x: Array) -> Array:
            return self.w.solve(values[0], x, transpose) if self._inner.names else x

        found = solve(inputs)
        if not values[-1]:
            return found
        return found + values[-1] * solve(self._z_times(found, transpose, True))

    def solve_period(self, values: Array, t: int, inputs: Array, transpose: bool = False) -> Array:
        if (kind := int(self.w.kinds[t])) not in self._alone:
            self._alone[kind] = self.on(self.w.periods(slice(t, t + 1)))
        return self._alone[kind].invert(values, inputs[:, None], transpose)[:, 0]

    def feedbacks(self, values: Array, errors: Array, transpose: bool = False) -> list[Array]:
        if transpose:
            return [self.invert(values, one, True) for one in self._lags(errors, True, True)]
        return self._lags(self.invert(values, errors), False, True)

    def _joined(self, inner: Array, slopes: Array, values: Array) -> Array:
        """The inner filter's jet, plus a term in u with these ``slopes``.

        They are its derivative in u at the anchor, and that one's in rho and in u.
        """
        u, size = values[-1], len(values) - 1
        gradient, hessian = np.append(inner[1 : 1 + size], 0), np.zeros((size + 1,) * 2)
        hessian[:size, :size] = inner[1 + size :].reshape(size, size)
        hessian[-1] = hessian[:, -1] = slopes[1:]
        first = slopes[0] + slopes[1:-1] @ (values[:-1] - self.anchor.rho)
        gradient += np.append(u * slopes[1:-1], first + u * slopes[-1])
        return jet(inner[0] + u * (first + u * slopes[-1] / 2), gradient, hessian)

    def _logdet_slopes(self, t: int) -> Array:
        """Those of one period's log|I - rho W - u Z|, from five exact determinants."""
        assert self.w.slope is not None
        matrix, rho, spatial = self.w.period(t), self.anchor.rho, self.anchor.spatial
        w, v = (
            m.dense() if matrix.is_dense else m.sparse for m in (matrix, self.w.slope.period(t))
        )
        one = (np.eye if matrix.is_dense else sparse.eye_array)(matrix.size)
        step, back = 3e-4 * self.anchor.rate, -np.copysign(1e-5 * self.w.bound, rho)
        moved, square = rho * v, 0 * w
        if spatial:  # both sides are multiplied by I - lambda W
            moved = moved + spatial * (v - rho * (w @ v + v @ w) if rho else v)
            square = spatial * (w @ w) if rho else square

        def height(at: float, u: float) -> float:
            return Factor(one - (at + spatial) * w + at * square - u * moved).logdet

        above, below = height(rho, step), height(rho, -step)
        rises = [above - below]
        for _ in self._inner.names:
            rises.append((height(rho + back, step) - height(rho + back, -step) - rises[0]) / back)
        bend = (above + below - 2 * height(rho, 0)) / step**2
        return np.append(np.divide(rises, 2 * step), bend)

    _kept: dict[str, Array]

    def logdet(self, values: Array, rough: bool = False) -> Array:
        if "logdet" not in self._kept:
            self._kept["logdet"] = np.zeros(len(values) + 1)
            if self.anchor.rho or self.anchor.spatial:
                periods, counts = self.w.kind_periods
                self._kept["logdet"] = counts @ np.array([*map(self._logdet_slopes, periods)])
        return self._joined(self._inner.logdet(values[:-1], rough), self._kept["logdet"], values)

    def rough_logdets(self, points: Array) -> Array:
        return self._inner.rough_logdets(points[:, :-1])

    def correction(self, matrices: Sequence[LowRank]) -> Term:
        at = np.append(np.full(len(self._inner.names), self.anchor.rho), 0.0)
        inner = self._inner.correction(matrices) if self._inner.names else None
        return partial(self._corrected, inner, self.traces_and_slopes(matrices, at)[:, -1])

    def _corrected(self, inner: Term | None, slopes: Array, values: Array, rough: bool) -> Array:
        return self._joined(
            np.zeros(1) if inner is None else inner(values[:-1], rough), slopes, values
        )

    def maximise(
        self, squares: Array, rank: int, term: Term, start: Array, rough: bool, maxiter: int
    ) -> Maximum:
        size = len(start) - 1
        own = [0, *[1, 3][: 2 * size]]  # the places of the inner filter's jet
        best = self._inner.maximise(
            squares[:-1, :-1],
            rank,
            lambda at, rough: term(np.append(at, 0.0), rough)[own],
            start[:-1],
            rough,
            maxiter,
        )
        at = np.append(best.at, 0.0)
        if self.anchor.held:
            return replace(best, at=at)
        # rho may lie below minus its bound, where the inner filter has found that to be stable.
        return maximise_in_region(
            lambda at: self.profile(squares, rank, at, term(at, rough)),
            at,
            self.units,
            self.contains,
            maxiter,
            np.maximum((1 - 1e-6) * self.limits, np.abs(at)),
        )
