"""How persistent a fit's errors are: an AR(1) process beside a level for each entity.

Entity i's errors have the covariance s_i^2 (C + tau 11'), with C[t, s] = phi^|t - s|. Each scale
is integrated out, which leaves the likelihood of the errors' direction (King, 1980). So entities
may differ in their variances, and none can dominate.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import optimize, stats

from spatialpanel._checks import Array
from spatialpanel.panel.layout import Layout

_PHI_SCAN = np.array([-0.99, -0.6, -0.2, 0.2, 0.5, 0.7, 0.85, 0.95, 0.99, 0.9999])
_LOG_TAU_SCAN = np.linspace(-12, 24, 10)


@dataclass(frozen=True)
class Peak:
    """Where a function is highest, and its value there."""

    at: float
    height: float


class SerialErrors:
    """``errors`` (N, T) in the ``observed`` cells of periods that lie at the whole ``times``."""

    def __init__(self, errors: Array, observed: Array, times: Array) -> None:
        sizes = np.abs(errors * observed).max(axis=1)
        used = (observed.sum(axis=1) > 1) & (sizes > 1e-10 * sizes.max())
        self._entity, period = np.nonzero(observed[used])
        self._values = errors[used][observed[used]] / sizes[used][self._entity]
        self._is_first = np.diff(self._entity, prepend=-1) > 0
        self._steps = np.maximum(np.diff(times[period], prepend=0), 1)
        self._counts, self._times = observed[used].sum(axis=1), times

    @property
    def is_identified(self) -> bool:
        """Whether a level can be told from persistence, which takes three periods."""
        return bool((self._counts > 2).sum() > 1)

    def _whitened(self, phi: float) -> tuple[Array, Array, Array, float]:
        """For each entity u'Pu, 1'Pu and 1'P1, with P the inverse of C; and the sum of log |C|."""
        carried = np.where(self._is_first, 0.0, phi**self._steps)
        variance = 1 - carried**2
        errors, ones = self._values - carried * np.roll(self._values, 1), 1 - carried
        squares, mixed, level = (
            np.bincount(self._entity, terms / variance)
            for terms in (errors**2, errors * ones, ones**2)
        )
        return squares, mixed, level, float(np.log(variance).sum())

    def _likelihood(self, phi: float) -> Callable[[float], float]:
        """The log-likelihood as a function of log tau."""
        squares, mixed, level, logdet = self._whitened(phi)

        def height(log_tau: float) -> float:
            tau = np.exp(log_tau)
            left = np.maximum(squares - tau * mixed**2 / (1 + tau * level), 1e-14 * squares)
            return -float(self._counts @ np.log(left) + np.log1p(tau * level).sum() + logdet) / 2

        return height

    def _with_levels(self) -> Peak:
        """Over phi, with the best tau for each."""
        return _peak(lambda phi: _peak(self._likelihood(phi), _LOG_TAU_SCAN).height, _PHI_SCAN)

    def _within(self, phi: float) -> float:
        """The log-likelihood of the errors' deviations from their entities' means."""
        squares, mixed, level, logdet = self._whitened(phi)
        left = np.maximum(squares - mixed**2 / level, 1e-14 * squares)
        return -float((self._counts - 1) @ np.log(left) + np.log(level).sum() + logdet) / 2

    def pvalue_of_levels(self) -> float:
        """That of the likelihood ratio for tau = 0, which is on the boundary."""
        without = _peak(lambda phi: self._likelihood(phi)(-np.inf), _PHI_SCAN)
        ratio = 2 * (self._with_levels().height - without.height)
        return float(stats.chi2.sf(ratio, 1) / 2) if ratio > 1e-6 else 1.0

    def effective_share(self, demeaned: bool) -> float:
        """The share of the periods that independent errors would need to tell as much.

        It is Greenhouse and Geisser's (1959) epsilon. ``demeaned`` errors have lost their levels.
        """
        size, tau = len(self._times), 0.0
        if not len(self._counts) or (demeaned and not self.is_identified):
            return 1.0
        if demeaned:
            phi = _peak(self._within, _PHI_SCAN).at
        else:
            phi = self._with_levels().at
            tau = np.exp(_peak(self._likelihood(phi), _LOG_TAU_SCAN).at)
        cov = phi ** np.abs(self._times[:, None] - self._times) + tau
        if demeaned:
            cov = cov - cov.mean(axis=0) - cov.mean(axis=1, keepdims=True) + cov.mean()
        return float(np.trace(cov) ** 2 / np.vdot(cov, cov) / (size - demeaned))


def times_of(layout: Layout) -> Array:
    """The periods that have equations, in whole steps of the calendar."""
    steps = np.maximum(np.rint(np.diff(layout.periods.counts[layout.n_initial :])), 1)
    return np.append(0, np.cumsum(steps)).astype(int)


def _peak(height: Callable[[float], float], scan: Array) -> Peak:
    """The maximum, between the neighbours of the highest point of the ``scan``."""
    heights = [height(at) for at in scan]
    best = int(np.argmax(heights))
    bounds = scan[max(best - 1, 0)], scan[min(best + 1, len(scan) - 1)]
    search = optimize.minimize_scalar(lambda at: -height(at), bounds=bounds)
    if -search.fun < heights[best]:
        return Peak(float(scan[best]), heights[best])
    return Peak(float(search.x), float(-search.fun))
