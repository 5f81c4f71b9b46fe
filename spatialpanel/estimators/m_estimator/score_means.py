"""The exact means of the scores, as weights on each entity's own sum of squared residuals.

Let v be the innovations, e = M v their residuals, and z = a + F v a regressor that depends on them.
Then E z'e = tr(M F Omega), for the diagonal covariance Omega. Weights d_i take that mean away if
M F - M diag(d) M has a zero trace within each entity. See Liu and Yang (2020), Yang (2018), and Li
and Yang (2020).

A "point" holds the outcome's lags in time, and the parameters of the outcome's and errors' filters.
"""

import copy
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, Self

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.estimators.m_estimator.adjusted_likelihood import AdjustedLikelihood
from spatialpanel.estimators.m_estimator.feedback import Feedback, by_entity
from spatialpanel.numerics.derivatives import first_derivatives
from spatialpanel.numerics.probes import period_probes
from spatialpanel.numerics.size_limits import size_limits

Means = Callable[[Array], Array]  # from a point to the weights (equations, N)
_ANCHOR_PROBES, _FEW_GAPS, _HELD_ENTRIES = 128, 0.03, 20_000_000
# A large panel needs fewer probes, so they come from a budget of entries, within these bounds.
_ROUGH, _PRECISE = (500_000, 8, 32), (1_000_000, 16, 128)


class Diagonals:
    """The diagonals that the weights need at one point, summed within each entity.

    Only what M removes is probed, which has a column for each effect and each gap. There are about
    ``count`` probes for each kind of column, and None stands for unit vectors, which are exact.
    """

    def __init__(self, estimator: AdjustedLikelihood, point: Array, count: int | None) -> None:
        self._feedback, self._links = Feedback(estimator, point), estimator.sample.w.all_links
        self._count, self._active = count or estimator.sample.y.size, self._feedback.active
        self._probes, fixed = estimator.probes, estimator.counted.fixed
        # Small groups and heavy rows mix more of the others' variances into a residual.
        self._passes = 5 if fixed.further or fixed.weights is not None else 2
        self._held: list[Array] = []

    def _removed(self) -> Iterator[Array]:
        """Batches of probes z, with E sum(z z') = I - M."""
        yield from self._held
        for k, coefs in enumerate(self._probes(self._count, self._active.size)):
            if k >= len(self._held):
                probes = self._feedback.removed(coefs)
                if k == len(self._held) and (k + 1) * probes.size <= _HELD_ENTRIES:
                    self._held.append(probes)
                yield probes

    def targets(self) -> tuple[Array, Array]:
        """Those of each M F (equations, N), and that of M (N,)."""
        feedback, (n_entities, n_periods) = self._feedback, self._active.shape
        count, shape = self._count, (n_entities, 1 if feedback.repeats else n_periods)
        count *= (n_periods if self._links.has_many_links else 2) if feedback.repeats else 1
        found: Any = sum(map(feedback.diagonals, period_probes(self._links, shape, count)))
        sizes = 1.0 * self._active.sum(axis=1)
        for probes in self._removed():
            found -= [by_entity(image, probes) for image in feedback.of_scores(probes)]
            for image in feedback.of_errors(probes):
                found[-1] -= by_entity(image, probes)  # lambda's score has M on both sides of its F
            sizes -= by_entity(probes, probes)
        return found, sizes

    def _mixed(self, weights: Array) -> Array:
        """That of M diag(d) M less d times that of M, for each row d of ``weights``."""
        found, project = np.zeros(weights.shape), self._feedback.project
        for probes in self._removed():
            found -= [by_entity(project(d[:, None, None] * probes), probes) for d in weights]
        return found

    def weights(self) -> tuple[Array, Array]:
        """The weights d (equations, N), and the factor (N,) from a target to its weight."""
        targets, sizes = self.targets()
        scale = np.where(sizes > 0.1, 1 / np.maximum(sizes, 0.1), 0)
        # Gaps and time effects mix other entities' variances into a residual. Each pass of
        # Jacobi's method leaves a small share of that.
        weights = targets * scale
        for _ in range(self._passes):
            weights = (targets - self._mixed(weights)) * scale
        return weights, scale


def exact_entries(estimator: AdjustedLikelihood) -> int:
    """The size of the arrays that one exact evaluation works on."""
    active = estimator.counted.filter.active
    return active.size * (len(active) + int(active.sum()) - estimator.counted.rank)


def exact_means(estimator: AdjustedLikelihood, point: Array) -> Array:
    """For any filters, gaps and changing weights."""
    return Diagonals(estimator, point, None).weights()[0]


class AnchoredMeans:
    """On a larger panel, the weights are found closely at one point, the ``origin``.

    Fewer probes carry them to an ``anchor`` near it, and find their slopes there. Beyond that, the
    ``rough`` means say how they bend. By default those come from fewer probes still.
    """

    def __init__(
        self, estimator: AdjustedLikelihood, origin: Array, units: Array, rough: Means | None
    ) -> None:
        is_exact = exact_entries(estimator) <= size_limits().exact_anchor_entries
        # The nearer the gaps lie to each other, the more probes it takes to keep them apart.
        crowding = np.clip((~estimator.sample.observed).mean() / _FEW_GAPS, 1, 8)
        count = None if is_exact else int(_ANCHOR_PROBES * crowding)
        weights, scale = Diagonals(estimator, origin, count).weights()
        self.origin, self._steps = origin, 1e-5 * units
        self._rough = rough or partial(_probed, estimator, scale, _ROUGH)
        self._precise = partial(_probed, estimator, scale, _PRECISE)
        missed = self._missed(origin)
        self._noise = weights - self._rough(origin) - missed
        self._move(origin, missed)

    def _missed(self, point: Array) -> Array:
        return self._precise(point) - self._rough(point)

    def _move(self, anchor: Array, missed: Array) -> None:
        self.anchor, self._level = anchor, missed + self._noise
        self._slopes = first_derivatives(self._missed, anchor, self._steps, missed)

    def moved(self, anchor: Array) -> Self:
        twin = copy.copy(self)
        twin._move(anchor, self._missed(anchor))
        return twin

    def __call__(self, point: Array) -> Array:
        return self._level + self._rough(point) + np.tensordot(point - self.anchor, self._slopes, 1)


def _probed(
    estimator: AdjustedLikelihood, scale: Array, budget: tuple[int, int, int], point: Array
) -> Array:
    count = int(np.clip(budget[0] // estimator.sample.y.size, *budget[1:]))
    return Diagonals(estimator, point, count).targets()[0] * scale
