"""The spatial lag: A = I - rho W."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.numerics.chebyshev import StableFunction
from spatialpanel.numerics.panel_operator import PanelOperator
from spatialpanel.parts.outcome import LowRank, ScalarFilter, Term

_WIDE = 32
_SERIES_SHARES = 0.8, 0.55  # of rho's range, in which a series beats solves: if sparse, and dense


class LagFilter(ScalarFilter):
    """A = I - rho W, and so G = W (I - rho W)^-1."""

    key, title, names = "lag", "spatial lag", ("rho",)
    takes_dynamics = True

    plain = np.ones(1)  # the parameters at which A = I - W

    def lags_of(self, values: Array, transpose: bool = False) -> list[Array]:
        """What each parameter multiplies in I - A, or its transpose, times ``values`` (N, T, m)."""
        return [self.w.lag(values, transpose)]

    def spread(self, values: Array, t: int) -> Any:
        return values[0] * self.w.period(t).values

    def solve_period(self, values: Array, t: int, inputs: Array, transpose: bool = False) -> Array:
        return self.w.period(t).solve(float(values[0]), inputs, transpose)

    def largest_root(self, values: Array, lags: Array) -> float:
        return largest_root_on(self.w, float(values[0]), lags)

    def lower_end(self, value: float) -> float:
        return self.w.stable.lower_end(value)

    def columns(self, y: Array) -> Array:
        return np.stack([y, self.w.lag(y)], axis=2)

    def coefficients(self, values: Array) -> Array:
        return np.array([[1.0, -values[0]], [0.0, -1.0], [0.0, 0.0]])

    def apply(self, values: Array, y: Array) -> Array:
        return y - values[0] * self.w.lag(y)

    def invert(self, values: Array, inputs: Array) -> Array:
        return self.w.solve(values[0], inputs)

    def regressors(self, values: Array, y: Array) -> Array:
        return self.w.lag(y)[:, :, None]

    def feedbacks(self, values: Array, errors: Array, transpose: bool = False) -> list[Array]:
        return [self.w.lag(self.w.solve(values[0], errors, transpose), transpose)]

    def spillovers(self, values: Array) -> list[tuple[float, float]]:
        return [(1.0, float(values[0]))]

    def logdet(self, values: Array, rough: bool = False) -> Array:
        return self.w.logdet(float(values[0]), rough)

    def rough_logdets(self, points: Array) -> Array:
        if self.w.period(0).eigenvalues is None:
            return super().rough_logdets(points)
        spectra = np.array([matrix.eigenvalues for matrix in self.w.matrices])
        return np.log(np.abs(1 - points[:, :, None] * spectra)).sum(axis=2) @ self.w.counts

    def correction(self, matrices: Sequence[LowRank]) -> Term:
        return _Correction(self.w, matrices)

    def multipliers(self, values: Array, n_cells: int) -> Array:
        # A^-1 = I + rho G and A^-1 W = G, so the trace and the sum of G give all four.
        rho = float(values[0])
        sums = [
            (-m.logdet(rho)[1] if rho else 0.0, m.total_spillover(rho)) for m in self.w.matrices
        ]
        spill = self.w.counts @ np.array(sums) / n_cells
        return np.column_stack([1 + rho * spill, spill])


class _Correction:
    """The integral of tr(C G), interpolated so that a bootstrap's draws share its solves."""

    def __init__(self, w: PanelOperator, matrices: Sequence[LowRank]) -> None:
        self._at_zero = self._unmoved = 0.0
        self._others = []
        for part in matrices:
            matrix = w.period(part.period)
            image = matrix.times(part.right)
            trace = float(np.vdot(part.left, image))
            self._at_zero += trace
            # Row-normalised weights leave the time effects' C as it is, and G only rescales it.
            if np.abs(image - part.right).max() < 1e-11:
                self._unmoved += trace
            else:
                self._others.append((matrix, part))
        self._integral = StableFunction(self._trace, w.stable, integrate=True)
        wide = [m.is_dense for m, part in self._others if part.left.shape[1] > _WIDE]
        self._series_bound = _SERIES_SHARES[all(wide)] * w.bound * bool(wide)
        self._bound, self._images = w.bound, [part.right for _, part in self._others]
        self._terms: list[tuple[float, float]] = []

    def _term(self, k: int) -> tuple[float, float]:
        """tr(C W^(k + 1)) for W in units of its radius, and the size of what it sums."""
        while len(self._terms) <= k:
            pairs = zip(self._others, self._images)
            self._images = [m.times(image) * self._bound for (m, _), image in pairs]
            lefts = (part.left for _, part in self._others)
            trace = sum(map(np.vdot, lefts, self._images)) + self._unmoved
            size = sum(map(np.linalg.norm, self._images)) + abs(self._unmoved)
            self._terms.append((float(trace), float(size)))
        return self._terms[k]

    def _series(self, rho: float) -> Array:
        """The same from a power series, whose terms cost far less than solves with many columns."""
        share, count = rho / self._bound, 3
        while count * abs(share) ** (count - 2) * self._term(count - 1)[1] > 1e-9:
            count += 1
        slope = np.polynomial.Polynomial([trace for trace, _ in self._terms[:count]])
        jet = [slope.integ()(share), slope(share), slope.deriv()(share)]
        return jet / self._bound ** np.arange(3)

    def _trace(self, rho: float) -> float:
        solved = (np.vdot(part.left, m.g_times(rho, part.right)) for m, part in self._others)
        return float(sum(solved, self._unmoved / (1 - rho) if self._unmoved else 0.0))

    def __call__(self, values: Array, rough: bool) -> Array:
        rho = float(values[0])
        if rough:
            return self._at_zero * np.array([rho, 1, 0])
        return self._series(rho) if abs(rho) < self._series_bound else self._integral(rho)


def largest_root_on(w: PanelOperator, rho: float, lags: Array) -> float:
    """The largest root of the process whose ``lags`` (periods back, 2) multiply y and W y.

    Each eigenvalue w of the weights has an autoregression of its own, with the coefficients
    (gamma_k + delta_k w) / (1 - rho w). For a large matrix, points of the interval that holds
    the eigenvalues give an upper bound.
    """
    roots = []
    for matrix in w.matrices:
        spectrum = matrix.eigenvalues if rho or lags[:, 1].any() else np.zeros(1)
        stable = matrix.stable
        if spectrum is None:
            spectrum = np.linspace(1 / stable.lower_end(rho), 1 / stable.bound, 41)
        coefs: Array = (lags[:, 0] + np.outer(spectrum, lags[:, 1])) / (1 - rho * spectrum[:, None])
        if len(lags) > 1:
            companion = np.eye(len(lags), k=-1) + np.eye(len(lags), 1) * coefs[:, None]
            coefs = np.linalg.eigvals(companion)
        roots.append(np.abs(coefs).max())
    return float(max(roots))
