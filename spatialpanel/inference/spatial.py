"""Spatial correlation principal components (Müller and Watson, 2022, 2023), on any weights.

Each entity's scores are summed over time, which allows any serial correlation. Those sums are
projected on the few smoothest patterns of the map, across which even far-reaching correlation is
nearly constant. The meat is the sum of the projections' squares, with few degrees of freedom.
A regressor that is rough on the map gets more patterns (``pattern_choice.py``).
"""

from functools import cached_property

import numpy as np
import pandas as pd
from scipy import linalg, sparse, stats

from spatialpanel._checks import Array
from spatialpanel.estimators.equations import EstimatingEquations
from spatialpanel.inference.coordinates import entity_points
from spatialpanel.inference.covariance import Covariance, Options
from spatialpanel.inference.dependent import DependentCovariance
from spatialpanel.inference.map_patterns import MapPatterns, patterns_of
from spatialpanel.inference.pattern_choice import PatternChoice, choose_patterns
from spatialpanel.inference.widening import MATCHED_LEVEL
from spatialpanel.numerics.laplacian import NEIGHBOURS
from spatialpanel.numerics.roots import positive_root, square_roots
from spatialpanel.numerics.size_limits import size_limits
from spatialpanel.numerics.spatial_matrix import SpatialMatrix
from spatialpanel.numerics.streamed import mixed
from spatialpanel.panel.design import Design
from spatialpanel.parts.sample import Sample
from spatialpanel.regression.projection import cross
from spatialpanel.weights.distances import nearest_links

_LEAST_SEEN = 0.02  # of a score's variance; where the residuals show less, the model's fills in
_AT_ONCE = 12
_FEWEST_DF = 1.5


class SpatialCovariance(DependentCovariance):
    """``points`` give the map, if it is not that of the weights."""

    key, keywords = "spatial", ("coordinates", "lonlat")
    why_withheld = "fewer than three entities inform them"
    effort = 0.15  # whose error is nothing beside that of eight degrees of freedom

    @classmethod
    def read(
        cls, given: Options, design: Design, frame: pd.DataFrame | None
    ) -> tuple[Options, str]:
        options = {"points": entity_points(given, design, frame)[0]} if given else {}
        if not given and design.layout.decay is not None:  # so that the rate moves no map
            options = {"points": design.layout.decay._places}
        if not has_map(design.sample, **options):
            cause = "these weights link nearly all the entities alike"
            raise ValueError(
                "cov_type='spatial' needs a map with at least three distinct parts, but "
                f"{cause if design.layout.has_map else 'this model has no w='}. "
                "Give cov_kwds={'coordinates': ...}, or use cov_type='cluster'."
            )
        return options, "spatial, from coordinates" if given else "spatial"

    def __init__(self, scores: EstimatingEquations, points: Array | None = None) -> None:
        n_entities, n_each = scores.residuals.innovations.shape
        super().__init__(scores, np.repeat(np.arange(n_entities)[:, None], n_each, axis=1))
        self._map = _patterns(scores.fit.sample, points)
        self.df, self._inflation = self._map.df, self._map.count / (self._map.count - 1)
        self._mean, self._further = np.split(np.asarray(scores.linear_part), [scores.n_mean], 2)

    @property
    def working(self) -> Covariance:
        return self.by_entity

    def products(self, terms: Array) -> Array:
        sums = self._map.sums(terms)
        return sums.T @ sums

    def within_periods(self, terms: Array) -> float:
        sums = self._map.sums(terms - terms.mean(axis=0))
        return self._inflation * float(np.vdot(sums, sums))

    def weight_on(self, links: sparse.csr_array) -> float:
        return self._map.weight_on(links)

    @cached_property
    def _quadratic_shortfall(self) -> Array:
        """With what the scores lose where the patterns give little weight to the noisiest entities.

        An entity's squared weights sum to one only on average over the map. The scores' linear
        parts stay out, or a constant added to the outcome would count.
        """
        terms = self._quadratic_sums - self._totals(np.mean(self._diagonals, axis=0))
        terms = terms - terms.mean(axis=0)
        if self.scores.fit.structure.is_spatial:  # neighbours' products are lost alike
            squares = np.maximum(np.square(terms).sum(axis=0), 1e-300)
            terms = terms * np.sqrt(1 + self.by_entity.pair_variance.diagonal().clip(0) / squares)
        left_out = self._inflation * (
            1 - np.square(self._map.weights).sum(axis=1) - self._map.clusters.sum(axis=0)
        )
        lacking = positive_root(terms.T * left_out @ terms, terms.T @ terms)
        return np.asarray(self._missing_pairs + lacking @ lacking.T)

    @cached_property
    def _choice(self) -> PatternChoice | None:
        """For the scores that are linear alone. An event's effects keep the fewest patterns."""
        scores = self.scores
        count = min(scores.n_mean, scores.quadratic.start)
        if not count or scores.fit.sample.event_places:
            return None
        has_time_effects = scores.fit.structure.effects.period_df > 0
        return choose_patterns(self._mean[:, :, :count], self._map, has_time_effects)

    @cached_property
    def _finer(self) -> tuple[Array, Array]:
        assert self._choice is not None
        terms = self._sums(self._choice.columns)
        return self._choice.variances(terms - terms.mean(axis=0))

    def _loadings(self, choice: PatternChoice, extra: Array) -> Array:
        """The coefficients of all the scores on those of the choice's combinations."""
        loadings = np.zeros((len(self.scores.free) + extra.shape[2], len(choice.left)))
        blocks = [cross(one, choice.columns) for one in (self._mean, self._further, extra)]
        loadings[self._linear_places(extra)] = np.vstack(blocks)
        return loadings

    def precise_meat(self, extra: Array) -> Array | None:
        if self._choice is None:
            return None
        loadings = self._loadings(self._choice, extra)
        return loadings @ self._finer[1] @ loadings.T

    def meat(self, extra: Array) -> Array:
        meat, choice = self._coarse_meat(extra), self._choice
        if choice is None:
            return meat
        loadings = self._loadings(choice, extra)
        combining = np.pad(choice.mixing, ((0, len(meat) - len(choice.mixing)), (0, 0))).T
        shrinking = np.eye(len(meat)) - loadings * (1 - np.sqrt(choice.left)) @ combining
        return shrinking @ meat @ shrinking.T + loadings @ self._finer[0] @ loadings.T

    def _coarse_meat(self, extra: Array) -> Array:
        """That from the fewest patterns alone."""
        # The columns beyond the mean's, such as a kernel curve's many points, are scaled singly.
        others = np.concatenate([self._further, extra], axis=2)
        found = [
            self._of_mean,
            *(self._calibrated(one[..., None]) for one in others.transpose(2, 0, 1)),
        ]
        scaling, unseen = (linalg.block_diag(*blocks) for blocks in zip(*found))
        terms, places = self._terms(extra).mean(axis=0), self._linear_places(extra)
        linear = np.hstack([self._sums(self._mean), self._sums(others)])
        terms[:, places] += (linear - linear.mean(axis=0)) @ (scaling - np.eye(len(places))).T
        meat = self._meat_of(terms)
        meat[np.ix_(places, places)] += unseen
        return self._with_effects_floored(meat)

    def _with_effects_floored(self, meat: Array) -> Array:
        """The scores of random effects' variances get at least their variance under normality.

        They are sums of N squares, whose spread is small just when the estimate is too low.
        """
        scores, own = self.scores, self.scores.span("effects")
        if own.start < own.stop and own.start >= scores.quadratic.start:
            forms = slice(own.start - scores.quadratic.start, own.stop - scores.quadratic.start)
            normal = 2 * scores.traces.products[forms, forms]
            lacking = positive_root(normal - meat[own, own], normal)
            meat[own, own] += lacking @ lacking.T
        return meat

    @cached_property
    def _of_mean(self) -> tuple[Array, Array]:
        """Many columns on a large panel are calibrated in uncorrelated blocks, to save memory."""
        root, inverse = self._roots()
        size = self._groups.size * self._map.weights.shape[1]
        width = max(1, size_limits().calibrated_entries // max(size, 1))
        blocks = np.split(inverse, range(width, len(inverse), width))
        found = [self._calibrated(mixed(self._mean, block.T)) for block in blocks]
        scaling, unseen = (linalg.block_diag(*parts) for parts in zip(*found))
        change = root @ (scaling - np.eye(len(scaling))) @ inverse
        return np.eye(len(root)) + change, root @ unseen @ root.T

    def _roots(self) -> tuple[Array, Array]:
        """Those of the directions to calibrate, which leave out an event's many dummies."""
        scores = self.scores
        gram = scores.linear_products[: scores.n_mean, : scores.n_mean]
        events = np.zeros(len(gram), bool)
        events[scores.n_basis + np.array(scores.fit.sample.event_places, int)] = True
        if not events.any():
            return square_roots(gram)
        within = square_roots(gram[np.ix_(events, events)])[1]
        partial = np.eye(len(gram))[~events]
        partial[:, events] = -gram[np.ix_(~events, events)] @ within.T @ within
        inverse = square_roots(partial @ gram @ partial.T)[1] @ partial
        return gram @ inverse.T, inverse

    def errors_of(self, gradients: Array) -> Array:
        scores, (extra, jacobian) = self.scores, self.extra(None)
        rows = gradients @ self.reported(jacobian)[0][scores.n_basis :]
        terms, places = self._terms(extra).mean(axis=0) @ rows.T, self._quadratic_places
        variances = (rows[:, places] @ self._quadratic_shortfall * rows[:, places]).sum(axis=1)
        for some in np.array_split(np.arange(len(rows)), -(-len(rows) // _AT_ONCE)):
            own, further = np.split(
                rows[some].T, np.cumsum([scores.n_mean, self._further.shape[2]])
            )[:2]
            columns = scores.factored_part.mixed(own)
            if further.size:
                columns += mixed(self._further, further)
            linear, seen = self._sums(columns), self._seen(columns)
            for k, row in enumerate(some):
                scaling, unseen = self._calibrated(columns[..., [k]], seen[..., k, None])
                sums = terms[:, [row]] + (linear[:, [k]] - linear[:, k].mean()) * (scaling - 1)
                variances[row] += (self._inflation * self.products(sums) + unseen).item()
        return np.sqrt(np.maximum(variances, 0))

    def _seen(self, columns: Array) -> Array:
        """Those weights (N, S, patterns, k) for each pattern's sum of each of the scores."""
        weights = self._map.weights
        weights = (weights - weights.mean(axis=0)) * self._inflation**0.5
        found = np.empty((*columns.shape[:2], weights.shape[1], columns.shape[2]))
        for j, pattern in enumerate(weights.T):
            found[:, :, j] = self.scores.unexplained(pattern[:, None, None] * columns)
        return found

    def _calibrated(self, columns: Array, seen: Array | None = None) -> tuple[Array, Array]:
        """The matrix that scales the linear scores ``columns`` (N, S, k), and what they miss.

        A regressor that is smooth on the map takes much of the patterns out of the residuals. So
        the meat's mean and its degrees of freedom are worked out, given the regressors, under two
        working models: independent entities, and a field. Each direction gets the wider interval.
        """
        root, inverse = square_roots(cross(columns, columns))
        if not len(inverse):
            return np.eye(len(root)), np.zeros((len(root), len(root)))
        columns, size, patterns = mixed(columns, inverse.T), len(inverse), self._map
        weights, seen = patterns.weights, self._seen(columns) if seen is None else seen @ inverse.T
        sums = seen.reshape(*columns.shape[:2], -1)
        in_field = [np.tensordot(patterns.field.T, one, 1) for one in (sums, columns)]
        inside = columns[patterns.clusters.indices]
        moments, small = cross(sums, sums), cross(inside, inside)
        models = [
            (moments, np.eye(size)),
            (
                moments + cross(in_field[0], in_field[0]),
                np.eye(size) + cross(in_field[1], in_field[1]),
            ),
        ]
        scaling, unseen = np.eye(size), np.zeros((size, size))
        for is_field, (found, variance) in enumerate(models):
            pairs = found.reshape(weights.shape[1], size, weights.shape[1], size).swapaxes(1, 2)
            pairs, clusters = scaling @ pairs @ scaling.T, scaling @ small @ scaling.T
            values, axes = np.linalg.eigh(np.einsum("jjab->ab", pairs) + clusters + unseen)
            if not is_field:
                unseen = axes * np.maximum(1 - values / _LEAST_SEEN, 0) @ axes.T
            roots = np.sqrt(np.maximum(values, _LEAST_SEEN))
            white = axes / roots
            wider = self._for_fewer_df(white.T @ pairs @ white, white.T @ clusters @ white)
            needed, turns = np.linalg.eigh(wider @ white.T @ variance @ white @ wider)
            factors = np.sqrt(np.maximum(needed, float(is_field)))
            scaling = axes * roots @ (turns * factors @ turns.T) @ white.T @ scaling
        return root @ scaling @ inverse, root @ unseen @ root.T

    def _for_fewer_df(self, pairs: Array, clusters: Array) -> Array:
        """The factor that gives a t(df) interval the width that Satterthwaite's df call for.

        ``pairs`` (J, J, k, k) are the covariances of the patterns' sums, and ``clusters`` that of
        all the small components. Together they give the meat a mean of the identity.
        """
        sizes = np.diff(self._map.clusters.indptr)
        concentration = np.square(sizes).sum() / max(sizes.sum(), 1) ** 2
        parts = ((pairs + pairs.swapaxes(2, 3)) / 2).reshape(-1, *clusters.shape)
        parts = np.concatenate([parts, concentration**0.5 * clusters[None]])
        axes = np.linalg.eigh((parts @ parts).sum(axis=0))[1]
        rarity = np.square(((parts @ axes) * axes).sum(axis=1)).sum(axis=0)
        df = 1 / np.clip(rarity, 1 / (self.df or 1), 1 / _FEWEST_DF)
        critical = stats.t.isf(MATCHED_LEVEL / 2, np.append(df, self.df or 1))
        return axes * (critical[:-1] / critical[-1]) @ axes.T


def has_map(sample: Sample, points: Array | None = None) -> bool:
    """Whether the weights, or else the ``points``, describe at least three distinct parts."""
    has_links = points is not None or sample.w.all_links.sparse.nnz > 0
    return has_links and _patterns(sample, points).df >= 2


def _patterns(sample: Sample, points: Array | None = None) -> MapPatterns:
    if points is None:
        return patterns_of(sample.w.own_links)
    return patterns_of(SpatialMatrix(nearest_links(points, min(NEIGHBOURS, len(points) // 4 + 1))))
