"""The fit at every candidate threshold, from running cross-products (Hansen, 1999).

A further threshold at q adds the columns Z = X 1(index <= q). With the rows in the order of the
index, Z'P v is a cumulative sum for any v. So is Z'P Z, where P only removes means.
"""

from functools import cached_property

import numpy as np
import pandas as pd

from spatialpanel._checks import Array
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.qml.quasi_likelihood import QuasiLikelihood
from spatialpanel.numerics.roots import inverse_on
from spatialpanel.regression.projection import cross, flat

_COARSE, _FINE = 60, 120  # candidates at a time, where each needs its own product with P
_PLAUSIBLE = 14.0  # a likelihood ratio, within which the candidates are refined
_ENTRIES = 2_000_000


class Splits:
    """What one more threshold would add to ``estimator``, whose curves have those ``held``.

    The errors' parameters stay at ``estimate``, and the Jacobian enters by its expansion there.
    """

    def __init__(
        self, estimator: QuasiLikelihood, estimate: Estimate, held: list[float], trim: float
    ) -> None:
        self.estimator, self.estimate, sample = estimator, estimate, estimator.sample
        self.errors, index = estimator.errors.at(estimate.theta), sample.index(0)
        self._cells = np.flatnonzero(sample.observed)[np.argsort(index, kind="stable")]
        self._index, self._x = np.sort(index), flat(sample.varying)[self._cells]
        self._x = self._x / np.sqrt(np.square(self._x).mean(axis=0))
        ends = np.flatnonzero(np.diff(self._index) > 0)
        borders = np.r_[0, np.searchsorted(self._index, held, "right"), len(index)]
        room = np.abs(ends[:, None] + 1 - borders).min(axis=1)
        self._ends = ends[room >= max(trim * len(index), 1)]  # the last row of each lower part
        base = np.concatenate([estimator.curves.columns, estimator.regressors(sample.y)], axis=2)
        self._base = self.errors.precision(base)
        self._inverse = inverse_on(cross(base, self._base), np.ones(base.shape[2], bool))

    def _running(self, images: Array, ends: Array) -> Array:
        """Z' ``images`` (N, T, m) at each of the ``ends``, of shape (ends, p, m)."""
        rows = flat(images)[self._cells]
        return np.stack([(x[:, None] * rows).cumsum(axis=0)[ends] for x in self._x.T], axis=1)

    @property
    def _has_running_squares(self) -> bool:
        fixed = self.estimator.fixed
        plain = self.estimator.errors.is_white and not fixed.others
        return plain and (fixed.complete or sum(fixed.sides_lost) < 2)

    def _squares(self, ends: Array) -> Array:
        """Z'P Z (ends, p, p)."""
        x, (n_entities, n_periods) = self._x, self.estimator.sample.y.shape
        if not self._has_running_squares:
            found = []
            for some in np.array_split(ends, min(len(ends), 1 + x.size * len(ends) // _ENTRIES)):
                z = np.zeros((n_entities * n_periods, len(some), x.shape[1]))
                z[self._cells] = x[:, None] * (np.arange(len(x))[:, None] <= some)[:, :, None]
                image = self.errors.precision(z.reshape(n_entities, n_periods, -1)).reshape(z.shape)
                found.append(z.transpose(1, 2, 0) @ image.transpose(1, 0, 2))
            return np.concatenate(found)
        steps, lost = x[:, :, None] * x[:, None], self.estimator.fixed.sides_lost
        for groups, is_lost in zip(np.divmod(self._cells, n_periods), lost):
            if is_lost:  # each row changes the square of its own group's sum
                middle = pd.DataFrame(x).groupby(groups).cumsum().to_numpy() - x / 2
                change = middle[:, :, None] * x[:, None] / np.bincount(groups)[groups, None, None]
                steps -= change + change.swapaxes(1, 2)
        totals = x.cumsum(axis=0)[ends]
        return steps.cumsum(axis=0)[ends] + all(lost) * totals[:, :, None] * totals[:, None] / len(
            x
        )

    def _whitening(self, ends: Array) -> tuple[Array, Array, Array]:
        """The candidates whose columns add something, with Z'P B, and roots that whiten Z'P M v."""
        if not len(ends):
            raise ValueError(
                "No further threshold leaves each regime the share `trim` of the rows. Lower trim, "
                "or use fewer thresholds."
            )
        shared = self._running(self._base, ends)
        gram = self._squares(ends) - shared @ self._inverse @ shared.swapaxes(1, 2)
        values, axes = np.linalg.eigh(gram)
        if not (kept := values[:, 0] > 1e-8 * len(self._x)).any():
            raise ValueError(
                "The effects and the regressors absorb a step at any further threshold."
            )
        return ends[kept], shared[kept], (axes[kept] / np.sqrt(values[kept, None])).swapaxes(1, 2)

    def _explained(
        self, columns: Array, candidates: tuple[Array, Array, Array]
    ) -> tuple[Array, Array, Array]:
        """P times ``columns``, their products with B, and their whitened scores (ends, p, m)."""
        ends, shared, roots = candidates
        image, on_base = self.errors.precision(columns), cross(self._base, columns)
        return (
            image,
            on_base,
            roots @ (self._running(image, ends) - shared @ (self._inverse @ on_base)),
        )

    def _heights(self, candidates: tuple[Array, Array, Array]) -> Array:
        """Twice the log-likelihood, up to a constant, at its maximum in the filter's parameters."""
        estimator, y, at = self.estimator, self.estimator.sample.y, self.estimate.outcome
        left = estimator.left(self.estimate, y)[:, :, None]
        columns = np.concatenate([left, estimator.outcome.regressors(at, y)], axis=2)
        columns = columns * estimator.sample.observed[:, :, None]
        image, on_base, scores = self._explained(columns, candidates)
        squares = cross(columns, image) - on_base.T @ self._inverse @ on_base
        squares, rank = squares - scores.swapaxes(1, 2) @ scores, estimator.counted.rank
        if not len(at):
            return -rank * np.log(np.maximum(squares[:, 0, 0], 1e-300))
        slope, bend = np.split(estimator.jacobian(at)[1:], [len(at)])
        bend, ssr = bend.reshape(len(at), -1), squares[:, 0, 0]
        for _ in range(4):  # given the variance, the move solves a linear system
            variance = (ssr / rank)[:, None]
            system = squares[:, 1:, 1:] - variance[:, :, None] * bend
            move = np.linalg.solve(system, (squares[:, 1:, 0] + variance * slope)[:, :, None])[
                :, :, 0
            ]
            weights = np.column_stack([np.ones(len(move)), -move])
            ssr = np.maximum(np.einsum("ca,cab,cb->c", weights, squares, weights), 1e-300)
        return 2 * move @ slope + (move @ bend * move).sum(axis=1) - rank * np.log(ssr)

    @cached_property
    def _first(self) -> tuple[Array, Array, Array]:
        return self._whitening(
            self._ends if self._has_running_squares else _thinned(self._ends, _COARSE)
        )

    @cached_property
    def profile(self) -> tuple[Array, Array]:
        """The candidates, and each one's likelihood ratio against the best."""
        ends, heights = self._first[0], self._heights(self._first)
        for width in (_PLAUSIBLE, 0.0) * (not self._has_running_squares):
            near = np.flatnonzero(heights >= heights.max() - width)
            low, high = np.r_[-1, ends, len(self._x)][[near[0], near[-1] + 2]]
            more = np.setdiff1d(self._ends[(self._ends > low) & (self._ends < high)], ends)
            if len(more):
                further = self._whitening(np.union1d(_thinned(more, _FINE), ends[near[:1]]))
                ends, places = np.unique(np.append(ends, further[0]), return_index=True)
                heights = np.append(heights, self._heights(further))[places]
        return self._index[ends], heights.max() - heights

    @property
    def best(self) -> float:
        return float(self.profile[0][self.profile[1].argmin()])

    def largest_f(self, innovations: Array) -> Array:
        """Hansen's F for a further threshold, for each set of ``innovations`` (N, S, m)."""
        errors = self.errors.colour(innovations) * self.estimator.sample.observed[:, :, None]
        image, on_base, scores = self._explained(errors, self._first)
        left = np.einsum("itm,itm->m", errors, image) - (self._inverse @ on_base * on_base).sum(
            axis=0
        )
        gain = np.square(scores).sum(axis=1).max(axis=0)
        return self.estimator.errors.rank * gain / np.maximum(left - gain, 1e-300)


def _thinned(ends: Array, count: int) -> Array:
    return (
        ends
        if len(ends) <= count
        else ends[np.linspace(0, len(ends) - 1, count).round().astype(int)]
    )
