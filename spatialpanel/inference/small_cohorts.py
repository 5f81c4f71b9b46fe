"""What clustered residuals miss of the scores' variance, where regressors fit few clusters.

An event's dummy fits a cohort of one entity exactly, so that entity's residuals are zero and say
nothing of its errors. The other entities' residuals then stand in for them, as in Conley and Taber
(2011). Under a working model Omega, in which all entities have one covariance over time (Kiefer,
1980), the residuals (I - H) e lack H Omega + Omega H - H Omega H of the errors' covariance. Adding
each cluster's share of that makes the meat unbiased under the working model. For large cohorts the
addition vanishes, and the covariance stays robust to any other errors.

A large panel takes two short cuts. The addition is summed over a sample of the clusters, with all
that have much leverage. And the time effects' part of H is taken to be a product: of each cell's
share in its period, and of the centring in time that a complete panel has.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from spatialpanel._checks import Array
from spatialpanel._memory import check_memory
from spatialpanel.estimators.equations import EstimatingEquations
from spatialpanel.numerics.roots import positive_part, square_roots
from spatialpanel.numerics.size_limits import size_limits
from spatialpanel.numerics.streamed import mixed
from spatialpanel.regression.projection import cross, flat, orthonormal

_MOST_STEPS, _SETTLED = 60, 3e-3
_MUCH_LEVERAGE, _LEAST_SAMPLED = 0.03, 12  # a share of a column, and a number of its clusters


class MissedVariance:
    """Where ``clusters`` hold several entities, those share a second covariance over time."""

    def __init__(self, scores: EstimatingEquations, clusters: Array) -> None:
        self._scores, self._all = scores, _Clusters(clusters)
        n_entities, n_periods = shape = scores.residuals.innovations.shape
        what = f"An event's standard errors in {n_periods:,} periods"
        check_memory(what, 8.0 * 20 * n_periods**2, "Average the data over longer periods.")
        self._known = np.ones(shape, bool)
        self._known[:, : scores.fit.sample.y.shape[1]] = scores.fit.sample.observed
        self._columns = scores.regressor_directions("dynamics")
        n_effects = n_periods * scores.fit.structure.effects.period_df
        size = n_entities * n_periods * (self._columns.shape[2] + n_effects)
        self._is_large = size > size_limits().exact_event_entries
        self._has_time_part = bool(self._is_large and n_effects)

    @cached_property
    def _sampled(self) -> tuple[Array, Array]:
        """The entities in the sums, and their clusters' chances of being there."""
        codes = self._all.codes
        if not self._is_large:
            return np.arange(len(codes)), np.ones(len(codes))
        squares = self._all.sums(np.einsum("isk,isk->ik", self._columns, self._columns))
        shares = (squares / np.maximum(squares.sum(axis=0), 1e-300)).max(axis=1)
        chances = np.maximum((shares / _MUCH_LEVERAGE) ** 2, _LEAST_SAMPLED * shares).clip(0, 1)
        order = np.argsort(np.round(chances, 12), kind="stable")  # so that each kind has its share
        drawn = order[np.diff(np.floor(np.cumsum(chances[order]) + 0.5), prepend=0) > 0]
        entities = np.flatnonzero(np.isin(codes, drawn))
        return entities, chances[codes[entities]]

    @cached_property
    def _some(self) -> "_Clusters":
        return _Clusters(np.unique(self._all.codes[self._sampled[0]], return_inverse=True)[1])

    @cached_property
    def _basis(self) -> Array:
        """An orthonormal basis (n, S, k) of the regressors and of a small panel's time effects.

        Each sampled entity's rows are scaled so that it stands for those that were left out.
        """
        columns, fit, (entities, chances) = self._columns, self._scores.fit, self._sampled
        observed = fit.sample.observed
        if self._is_large:
            inverse = square_roots(cross(columns, columns), 1e-12)[1]
            return mixed(columns[entities], inverse.T) / np.sqrt(chances)[:, None, None]
        if fit.structure.effects.period_df:
            periods = np.eye(observed.shape[1]) * observed[:, :, None]
            if fit.structure.effects.entity_df:
                shares = observed / np.maximum(observed.sum(axis=1, keepdims=True), 1)
                periods = (periods - shares[:, None]) * observed[:, :, None]
            if fit.sample.weights is not None:
                periods = periods * np.sqrt(fit.sample.weights)[:, :, None]
            columns = np.concatenate([columns, periods], axis=2)
        return orthonormal(columns)

    @cached_property
    def _time_profiles(self) -> tuple[Array, Array]:
        """Each period's unit profile (N, T, 1) across the entities, and its clusters' sums."""
        sample = self._scores.fit.sample
        sizes = sample.observed * (1 if sample.weights is None else sample.weights)
        profile = np.sqrt(sizes / np.maximum(sizes.sum(axis=0), 1e-300))[:, :, None]
        return profile, self._all.sums(profile)[self._all.codes] * (profile > 0)

    def _lacking_in_time(self, own: Array, shared: Array) -> list[tuple[Array, Array]]:
        """Pairs (b, A), for which the time effects take u b' (x) A and its transpose."""
        if not self._has_time_part:
            return []
        profile, summed = self._time_profiles

        def centred(matrix: Array) -> Array:
            return matrix - matrix.mean(axis=0) * self._scores.fit.structure.effects.entity_df

        within = centred(centred(own + np.vdot(profile, summed) / len(own) * shared).T) / 2
        pairs = [(profile, centred(own) - within)]
        return [*pairs, (summed, centred(shared))] if shared.any() else pairs

    def _lacking(self, own: Array, shared: Array) -> Array:
        """Z with Q Z' + Z Q' equal to what the residuals lack, for the basis Q."""
        image = _along_time(own, self._basis)
        if shared.any():
            image += _along_time(shared, self._some.sums(self._basis))[self._some.codes]
        image *= self._known[self._sampled[0], :, None]
        return image - mixed(self._basis, cross(self._basis, image) / 2)

    @cached_property
    def _settled(self) -> tuple[Array, list[tuple[Array, Array]]]:
        """Both for the working model whose residuals would have the products that these have."""
        errors, known = self._scores.residuals.innovations[:, :, None], self._known[:, :, None]
        seen, counts = self._all.products(errors, errors), self._all.products(*[1.0 * known] * 2)
        counts = np.where(counts > 1e-9, counts, np.inf)
        covariances = seen / counts
        for _ in range(_MOST_STEPS):
            shared = positive_part(covariances[1])
            own = positive_part(covariances[0] - shared)
            lacking, in_time = self._lacking(own, shared), self._lacking_in_time(own, shared)
            whole = seen + 2 * self._some.products(self._basis, lacking)
            for profile, matrix in in_time:
                whole += self._all.products(self._time_profiles[0], profile) * (matrix + matrix.T)
            before, covariances = covariances, whole / counts
            if np.linalg.norm(covariances - before) < _SETTLED * np.linalg.norm(covariances):
                break
        return lacking, in_time

    def of(self, columns: Array) -> Array:
        """What is missed of the covariance of the innovations' sums weighted by ``columns``."""
        basis, (lacking, in_time), (entities, chances) = self._basis, self._settled, self._sampled
        some, columns = self._some, columns[entities]
        alone = some.sizes[some.codes] == 1
        pick = slice(None) if alone.all() else alone
        own, left, right = columns[pick], basis[pick], lacking[pick].swapaxes(1, 2)
        if basis.shape[1] < basis.shape[2]:  # the order that keeps each entity's matrices small
            found = cross(own, left @ right @ own)
        else:
            found = cross(left.swapaxes(1, 2) @ own, right @ own)
        for cluster in np.flatnonzero(some.sizes > 1):
            own, left, right = (
                flat(one[some.codes == cluster]) for one in (columns, basis, lacking)
            )
            found += np.linalg.multi_dot([own.T, left, right.T, own])
        for profile, matrix in in_time:
            left, right = (
                some.sums(one[entities] / np.sqrt(chances)[:, None, None] * columns)
                for one in (self._time_profiles[0], profile)
            )
            found += cross(left, _along_time(matrix, right))
        return found + found.T


def _along_time(matrix: Array, values: Array) -> Array:
    """The matrix (S, S) times each entity's values (S, k)."""
    return np.ascontiguousarray(np.tensordot(values, matrix, (1, 1)).swapaxes(1, 2))


class _Clusters:
    """Sums within clusters, whose ``codes`` number them from zero."""

    def __init__(self, codes: Array) -> None:
        self.codes, self.sizes = codes, np.bincount(codes)
        self._summing = sparse.csr_array((np.ones(len(codes)), (codes, np.arange(len(codes)))))

    def sums(self, values: Array) -> Array:
        return (self._summing @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])

    def products(self, left: Array, right: Array) -> Array:
        """Summed over the entities, and over the pairs of entities within each cluster."""
        axes = (0, 2), (0, 2)
        own = np.tensordot(left, right, axes)
        pairs = np.zeros(own.shape)
        if self.sizes.max() > 1:
            alone = np.tensordot(left / self.sizes[self.codes, None, None], right, axes)
            means = self.sums(left) / self.sizes[:, None, None]
            pairs = np.tensordot(means, self.sums(right), axes) - alone
        return np.array([own + own.T, pairs + pairs.T]) / 2
