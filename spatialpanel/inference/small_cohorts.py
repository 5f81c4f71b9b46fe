"""What clustered residuals miss of the scores' variance, where regressors fit few clusters.

An event's dummy fits a cohort of one entity exactly, so that entity's residuals are zero and say
nothing of its errors. The other entities' residuals then stand in for them, as in Conley and Taber
(2011). Under a working model Omega, in which all entities have one covariance over time (Kiefer,
1980), the residuals (I - H) e lack H Omega + Omega H - H Omega H of the errors' covariance. Adding
each cluster's share of that makes the meat unbiased under the working model. For large cohorts the
addition vanishes, and the covariance stays robust to any other errors.
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from spatialpanel._checks import Array
from spatialpanel._memory import check_memory
from spatialpanel.estimators.equations import EstimatingEquations
from spatialpanel.numerics.roots import positive_part
from spatialpanel.numerics.streamed import mixed
from spatialpanel.regression.projection import cross, flat, orthonormal

_MOST_STEPS, _SETTLED = 60, 3e-3


class MissedVariance:
    """Where ``clusters`` hold several entities, those share a second covariance over time."""

    def __init__(self, scores: EstimatingEquations, clusters: Array) -> None:
        self._scores, self._clusters = scores, clusters
        self._summing = sparse.csr_array((np.ones(len(clusters)), (clusters, range(len(clusters)))))
        self._sizes = np.bincount(clusters)
        innovations = scores.residuals.innovations
        n_entities, n_periods = innovations.shape
        copies = 12 + 4 * n_entities * scores.fit.structure.effects.period_df
        what = f"An event's standard errors in {n_periods:,} periods"
        check_memory(what, 8.0 * copies * n_periods**2, "Average the data over longer periods.")
        self._known = np.ones(innovations.shape, bool)
        self._known[:, : scores.fit.sample.y.shape[1]] = scores.fit.sample.observed

    @cached_property
    def _basis(self) -> Array:
        """An orthonormal basis (N, S, k) of the regressors and of any time effects."""
        scores = self._scores
        columns = scores.regressor_directions("dynamics")
        observed = scores.fit.sample.observed
        if scores.fit.structure.effects.period_df:
            periods = np.eye(observed.shape[1]) * observed[:, :, None]
            if scores.fit.structure.effects.entity_df:
                shares = observed / np.maximum(observed.sum(axis=1, keepdims=True), 1)
                periods = (periods - shares[:, None]) * observed[:, :, None]
            if scores.fit.sample.weights is not None:
                roots = np.sqrt(scores.fit.sample.weights)[:, :, None]
                periods = periods * roots
            columns = np.concatenate([columns, periods], axis=2)
        return orthonormal(columns)

    def _by_cluster(self, values: Array) -> Array:
        return (self._summing @ values.reshape(len(values), -1)).reshape(-1, *values.shape[1:])

    def _lacking(self, own: Array, shared: Array) -> Array:
        """Z with Q Z' + Z Q' equal to what the residuals lack, for the basis Q."""
        image = own @ self._basis
        if shared.any():
            image += (shared @ self._by_cluster(self._basis))[self._clusters]
        image *= self._known[:, :, None]
        return image - mixed(self._basis, cross(self._basis, image) / 2)

    @cached_property
    def _settled(self) -> Array:
        """That for the working model whose residuals would have the products that these have."""
        errors, known = (
            self._scores.residuals.innovations[:, :, None],
            1.0 * self._known[:, :, None],
        )

        def products(left: Array, right: Array) -> Array:
            """Summed over the entities, and over the pairs of entities within each cluster."""
            own = np.tensordot(left, right, ((0, 2), (0, 2)))
            pairs = np.zeros(own.shape)
            if self._sizes.max() > 1:
                sums = [
                    self._by_cluster(one) / self._sizes[:, None, None] ** 0.5
                    for one in (left, right)
                ]
                alone = np.tensordot(
                    left / self._sizes[self._clusters, None, None], right, ((0, 2), (0, 2))
                )
                pairs = np.tensordot(sums[0], sums[1], ((0, 2), (0, 2))) - alone
            return np.array([own + own.T, pairs + pairs.T]) / 2

        seen, counts = products(errors, errors), products(known, known)
        counts = np.where(counts > 1e-9, counts, np.inf)
        covariances = seen / counts
        for _ in range(_MOST_STEPS):
            shared = positive_part(covariances[1])
            lacking = self._lacking(positive_part(covariances[0] - shared), shared)
            before, covariances = covariances, (seen + 2 * products(self._basis, lacking)) / counts
            if np.linalg.norm(covariances - before) < _SETTLED * np.linalg.norm(covariances):
                break
        return lacking

    def of(self, columns: Array) -> Array:
        """What is missed of the covariance of the innovations' sums weighted by ``columns``."""
        basis, lacking = self._basis, self._settled
        alone = self._sizes[self._clusters] == 1
        pick = slice(None) if alone.all() else alone
        own, left, right = columns[pick], basis[pick], lacking[pick].swapaxes(1, 2)
        if basis.shape[1] < basis.shape[2]:  # the order that keeps each entity's matrices small
            found = cross(own, left @ right @ own)
        else:
            found = cross(left.swapaxes(1, 2) @ own, right @ own)
        for cluster in np.flatnonzero(self._sizes > 1):
            own, left, right = (
                flat(one[self._clusters == cluster]) for one in (columns, basis, lacking)
            )
            found += np.linalg.multi_dot([own.T, left, right.T, own])
        return found + found.T
