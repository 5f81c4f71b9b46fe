"""The exact means of the scores, as weights on each entity's own sum of squared residuals.

Let v be the innovations, e = M v their residuals, and z = a + F v a regressor that depends on them.
Then E z'e = tr(M F Omega), for the diagonal covariance Omega. Weights d_i take that mean away if
M F - M diag(d) M has a zero trace within each entity. See Liu and Yang (2020), Yang (2018), and Li
and Yang (2020).

A "point" holds the outcome's lags in time, and the parameters of the outcome's and errors' filters.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
from scipy import signal

from spatialpanel._checks import Array
from spatialpanel.estimators.estimator import Estimator
from spatialpanel.estimators.m_estimator.feedback import Feedback, split_point
from spatialpanel.estimators.projection import cross
from spatialpanel.estimators.streamed import mixed
from spatialpanel.numerics.powers import MOST_TERMS, PowerDiagonals
from spatialpanel.numerics.probes import cell_probes
from spatialpanel.numerics.thresholds import thresholds

_NEGLIGIBLE = 1e-8
_ANCHOR_PROBES = 1024
# The rough probes run at each step of the search, so a large panel, which needs fewer, gets fewer.
_ROUGH_PROBES, _ROUGH_ENTRIES, _PRECISE_FACTOR = (8, 32), 1_000_000, 8


class SeriesMeans:
    """For a complete panel with one matrix and entity effects, where each F is a series in W.

    With S = (I - rho W)^-1 and R_k = (S (gamma I + delta W))^(k-1) S, the matrix whose diagonal
    multiplies an entity's variance is

        gamma:   - sum over k < T of (T - k) / T R_k
        delta:   W times that
        rho:     (T - 1) W S - sum over k < T of (T - k) / T W R_(k+1)
        lambda:  (T - 1) W (I - lambda W)^-1

    With several lags, R_k follows their recursion, and the sum for lag j starts at k = j.
    """

    def __init__(self, estimator: Estimator) -> None:
        self._parameters, self._w = estimator.parameters, estimator.sample.w
        self._places = estimator.structure.dynamics.places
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
        n_periods, radius = self._w.shape[1], 1 / self._w.bound
        unit = signal.unit_impulse(MOST_TERMS)

        def solved(value: float, series: Array) -> Array:
            return signal.lfilter([1.0], [1.0, -value * radius], series)

        def lagged(series: Array) -> Array:
            return np.append(0.0, radius * series[:-1])

        rows = [(n_periods - 1) * lagged(solved(value, unit)) for value in (*rho, *spatial)]
        if len(lags):
            # What a shock has left after each number of periods, and its share in the mean.
            responses, shares = [solved(rho[0], unit)], 1 - np.arange(1, n_periods) / n_periods
            for k in range(1, n_periods):
                carried = sum(
                    coef * (lagged if side else np.asarray)(responses[k - 1 - back])
                    for coef, (back, side) in zip(lags, self._places)
                    if back < k
                )
                responses.append(solved(rho[0], np.asarray(carried)))
            series = np.array(responses)
            own = [-shares[back:] @ series[: len(shares[back:])] for back, _ in self._places]
            own = [lagged(row) if side else row for row, (_, side) in zip(own, self._places)]
            rows = [*own, rows[0] - lagged(shares @ series[1:]), *rows[1:]]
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


class _Diagonals(ABC):
    """The diagonals that the weights need at one point, summed within each entity."""

    @abstractmethod
    def targets(self) -> tuple[Array, Array]:
        """Those of each M F (equations, N), and that of M (N,)."""

    @abstractmethod
    def mixed(self, weights: Array) -> Array:
        """That of M diag(d) M, for each row d of ``weights`` (equations, N)."""

    def weights(self) -> tuple[Array, Array]:
        """The weights d (equations, N), and the factor (N,) from a target to its weight."""
        targets, sizes = self.targets()
        scale = np.where(sizes > 0.1, 1 / np.maximum(sizes, 0.1), 0)
        # Gaps and time effects mix other entities' variances into a residual. Each pass of
        # Jacobi's method leaves a small share of that.
        weights = targets * scale
        for _ in range(2):
            weights = weights + (targets - self.mixed(weights)) * scale
        return weights, scale


class _ExactDiagonals(_Diagonals):
    """M is the identity less Q Q', where Q has only a column for each effect and each gap."""

    def __init__(self, feedback: Feedback) -> None:
        self._feedback, self._removed = feedback, feedback.removed_directions()
        self._leverage = _by_entity(self._removed, self._removed)
        self._counts = feedback.active.sum(axis=1)

    def targets(self) -> tuple[Array, Array]:
        feedback, removed = self._feedback, self._removed
        found = feedback.diagonals() - [_by_entity(a, removed) for a in feedback.of_scores(removed)]
        for image in feedback.of_errors(removed):
            found[-1] -= _by_entity(image, removed)  # lambda's score has M on both sides of its F
        return found, self._counts - self._leverage

    def mixed(self, weights: Array) -> Array:
        removed = self._removed
        inner = (cross(removed, row[:, None, None] * removed) for row in weights)
        both = [_by_entity(mixed(removed, matrix), removed) for matrix in inner]
        return weights * (self._counts - 2 * self._leverage) + both


class _ProbedDiagonals(_Diagonals):
    """From the probes (N, T, m) that ``batches`` yields."""

    def __init__(self, feedback: Feedback, batches: Callable[[], Iterable[Array]]) -> None:
        self._feedback, self._batches = feedback, batches

    def targets(self) -> tuple[Array, Array]:
        feedback = self._feedback
        total = sum(
            np.array([_by_entity(one, projected) for one in [*feedback.of_scores(probes), probes]])
            for probes in self._batches()
            for projected in [feedback.project(probes)]
        )
        return np.asarray(total)[:-1], np.asarray(total)[-1]

    def mixed(self, weights: Array) -> Array:
        found, project = np.zeros(weights.shape), self._feedback.project
        for probes in self._batches():
            projected = project(probes)
            found += [_by_entity(project(d[:, None, None] * projected), probes) for d in weights]
        return found


class ExactMeans:
    """For any filters, gaps and changing weights, on a panel that is small enough."""

    def __init__(self, estimator: Estimator) -> None:
        self._estimator = estimator

    @staticmethod
    def entries(estimator: Estimator) -> int:
        """The size of the arrays that one evaluation works on."""
        active = estimator.errors.filter.active
        return active.size * (len(active) + int(active.sum()) - estimator.errors.rank)

    def __call__(self, point: Array) -> Array:
        """Weights (equations, N)."""
        return _ExactDiagonals(Feedback(self._estimator, point)).weights()[0]


class ProbedMeans:
    """The same on a larger panel. A few probes find how the weights move from an ``anchor``.

    At the anchor they are exact if memory allows, and otherwise come from many probes. A search
    needs only a rough slope. Standard errors ask for a ``precise`` one.
    """

    def __init__(self, estimator: Estimator, anchor: Array, precise: bool = False) -> None:
        self._estimator, feedback = estimator, Feedback(estimator, anchor)
        batches = partial(cell_probes, estimator.sample.w.all_links, feedback.active)
        self._weights, self._scale = (
            _ExactDiagonals(feedback)
            if ExactMeans.entries(estimator) <= thresholds().exact_anchor_entries
            else _ProbedDiagonals(feedback, partial(batches, _ANCHOR_PROBES))
        ).weights()
        count = int(np.clip(_ROUGH_ENTRIES // feedback.active.size, *_ROUGH_PROBES))
        self._few = list(batches(count * (_PRECISE_FACTOR if precise else 1)))
        self._weights = self._weights - self._moving_part(feedback)

    def _moving_part(self, feedback: Feedback) -> Array:
        return _ProbedDiagonals(feedback, self._few.copy).targets()[0] * self._scale

    def __call__(self, point: Array) -> Array:
        """Weights (equations, N)."""
        return self._weights + self._moving_part(Feedback(self._estimator, point))


def _by_entity(one: Array, other: Array) -> Array:
    return np.einsum("itm,itm->i", one, other)
