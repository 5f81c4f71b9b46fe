"""The exact means of the scores, as weights on each entity's own sum of squared residuals.

Let v be the innovations, e = M v their residuals, and z = a + F v a regressor that depends on them.
Then E z'e = tr(M F Omega), for the diagonal covariance Omega. Weights d_i take that mean away if
M F - M diag(d) M has a zero trace within each entity. See Liu and Yang (2020), Yang (2018), and Li
and Yang (2020).

A "point" holds the outcome's lags in time, and the parameters of the outcome's and errors' filters.
"""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial

import numpy as np
from scipy import signal

from spatialpanel._checks import Array
from spatialpanel.estimation.estimator import Estimator
from spatialpanel.recentred.diagonals import MOST_TERMS, PowerDiagonals
from spatialpanel.recentred.feedback import Feedback, split_point
from spatialpanel.weights.colouring import cell_probes

_NEGLIGIBLE = 1e-8
_ANCHOR_PROBES = 1024
# The rough probes run at each step of the search, so a large panel, which needs fewer, gets fewer.
_ROUGH_PROBES, _ROUGH_ENTRIES = (8, 32), 1_000_000


class SeriesMeans:
    """For a complete panel with one matrix and entity effects, where each F is a series in W.

    With S = (I - rho W)^-1 and R_k = (S (gamma I + delta W))^(k-1) S, the matrix whose diagonal
    multiplies an entity's variance is

        gamma:   - sum over k < T of (T - k) / T R_k
        delta:   W times that
        rho:     (T - 1) W S - sum over k < T of (T - k) / T W R_(k+1)
        lambda:  (T - 1) W (I - lambda W)^-1
    """

    def __init__(self, estimator: Estimator) -> None:
        self._parameters, self._w = estimator.parameters, estimator.sample.w
        self._period_df = estimator.structure.effects.period_df
        self._diagonals = PowerDiagonals.of(self._w.period(0))

    @staticmethod
    def applies(estimator: Estimator) -> bool:
        w, structure = estimator.sample.w, estimator.structure
        spillovers = estimator.outcome.spillovers(np.zeros(len(structure.outcome.names)))
        # A spatial filter turns the time effects into other directions, unless it only rescales.
        turned = (
            structure.effects.period_df * estimator.space.size * np.ptp(w.lag(np.ones(w.shape)))
        )
        return (
            spillovers in ([], [(1.0, 0.0)])
            and structure.effects.absorbs_entities
            and estimator.fixed.balanced
            and w.is_constant
            and w.for_errors is w
            and turned < 1e-9
        )

    def _series(self, lags: Array, rho: Array, spatial: Array) -> Array:
        """The coefficients (equations, MOST_TERMS) on the powers of W over its radius."""
        n_periods, radius = self._w.shape[1], 1 / self._w.reach
        unit = signal.unit_impulse(MOST_TERMS)

        def solved(value: float, series: Array) -> Array:
            return signal.lfilter([1.0], [1.0, -value * radius], series)

        def lagged(series: Array) -> Array:
            return np.append(0.0, radius * series[:-1])

        rows = [(n_periods - 1) * lagged(solved(value, unit)) for value in (*rho, *spatial)]
        if len(lags):
            gamma, delta = [*lags, 0.0][:2]
            response, own, later = solved(rho[0], unit), 0 * unit, 0 * unit
            for k in range(1, n_periods):
                own -= (1 - k / n_periods) * response
                response = solved(rho[0], gamma * response + delta * lagged(response))
                later -= (1 - k / n_periods) * lagged(response)
            rows = [*[own, lagged(own)][: len(lags)], rows[0] + later, *rows[1:]]
        return np.array(rows)

    def __call__(self, point: Array) -> Array:
        """Weights (equations, N), which are NaN where a series converges too slowly."""
        n_entities, n_periods = self._w.shape
        with np.errstate(over="ignore", invalid="ignore"):
            series = self._series(*split_point(point, self._parameters))
        sizes = np.abs(series).max(axis=0)
        if not sizes[-1] < _NEGLIGIBLE * sizes[:2].max():
            return np.full((len(point), n_entities), np.nan)
        count = int(np.flatnonzero(sizes > _NEGLIGIBLE * sizes[:2].max())[-1]) + 1
        weights = self._diagonals.combined(series[:, :count], self._period_df > 0) / (n_periods - 1)
        if self._period_df:
            # Removing the periods' means mixes a little of every variance into each residual.
            shared = weights.mean(axis=1, keepdims=True) / (n_entities - 1)
            weights = (weights - shared) * n_entities / (n_entities - 2)
        return weights


class ProbedMeans:
    """For any filters, gaps and changing weights, by probes.

    Many probes find the weights at the ``anchor``, and a few find how they move from there.
    """

    def __init__(self, estimator: Estimator, anchor: Array) -> None:
        self._estimator, cells = estimator, estimator.errors.filter.active
        feedback = Feedback(estimator, anchor)
        batches = partial(cell_probes, estimator.sample.w.all_links, cells)
        targets, sizes = self._diagonals(feedback, batches(_ANCHOR_PROBES))
        self._scale = np.where(sizes > 0.1, 1 / np.maximum(sizes, 0.1), 0)
        # Gaps and time effects mix other entities' variances into a residual. Each pass of
        # Jacobi's method leaves a small share of that.
        weights = targets * self._scale
        for _ in range(2):
            found = np.zeros(weights.shape)
            for probes in batches(_ANCHOR_PROBES):
                projected = feedback.project(probes)
                for own, row in zip(found, weights):
                    own += _by_entity(feedback.project(row[:, None, None] * projected), probes)
            weights = weights + (targets - found) * self._scale
        self._few = list(batches(int(np.clip(_ROUGH_ENTRIES // cells.size, *_ROUGH_PROBES))))
        self._weights = weights - self._diagonals(feedback, self._few)[0] * self._scale

    @staticmethod
    def _diagonals(feedback: Feedback, batches: Iterable[Array]) -> tuple[Array, Array]:
        """Each entity's trace of each M F, and of M."""
        total = sum(
            np.array([_by_entity(one, projected) for one in [*feedback.of_scores(probes), probes]])
            for probes in batches
            for projected in [feedback.project(probes)]
        )
        return np.asarray(total)[:-1], np.asarray(total)[-1]

    def __call__(self, point: Array) -> Array:
        """Weights (equations, N)."""
        targets = self._diagonals(Feedback(self._estimator, point), self._few)[0]
        return self._weights + targets * self._scale


def _by_entity(one: Array, other: Array) -> Array:
    return np.einsum("itm,itm->i", one, other)
