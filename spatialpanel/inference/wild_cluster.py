"""The restricted wild cluster bootstrap (Cameron, Gelbach and Miller, 2008), without refitting.

A draw multiplies each cluster's residuals, under the null, by one random weight. Its estimate and
its clusters' scores are linear in those weights, and in the null's distance from the estimate, so
a few sums by cluster give every draw for every null (Roodman and others, 2019). In a linear
regression that is exact. Other models enter by their estimating equations' tangent at the fit.
"""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, sparse

from spatialpanel._checks import Array, check_probability, warn
from spatialpanel._memory import check_memory
from spatialpanel._types import Seed
from spatialpanel.estimators.equations import EstimatingEquations
from spatialpanel.inference.covariance import ClusterCovariance
from spatialpanel.inference.hypothesis import HypothesisTest, upper_tail, wald_statistic
from spatialpanel.numerics.roots import lengths
from spatialpanel.regression.projection import cross

MOST_CLUSTERS = 1_000
_FEW = 12  # clusters, up to which two signs give too few distinct draws (Webb, 2023)
_FEWEST = 5
_WEBB = np.sqrt([0.5, 1, 1.5]) * [[-1], [1]]
_ENTRIES, _FURTHEST = 2_000_000, 2.0**20


@dataclass(frozen=True)
class Draws:
    """Along each first axis lie a constant and the slopes in the ``gaps``: estimate less null."""

    numerators: Array  # (1 + q, draws, q)
    scores: Array  # (1 + q, draws, clusters, q)
    cov: Array  # the sample's, without small-sample factors, as the draws have none

    def pvalue(self, gaps: Array) -> float:
        numerators, scores = (
            np.tensordot(np.append(1, gaps), one, 1) for one in (self.numerators, self.scores)
        )
        scale = self.cov.diagonal() ** -0.5
        numerators, scores, gaps = numerators * scale, scores * scale, gaps * scale
        inverses = np.linalg.pinv(scores.swapaxes(1, 2) @ scores, hermitian=True)
        draws = np.einsum("da,dab,db->d", numerators, inverses, numerators)
        own = gaps @ np.linalg.solve(self.cov * scale * scale[:, None], gaps)
        return upper_tail(own * (1 - 1e-9), draws)  # weights that are all equal give a tie

    def reach(self, side: int, alpha: float) -> float:
        """How far to this side of the estimate a single restriction's null is not rejected."""
        unit = side * self.cov[0, 0] ** 0.5

        def excess(distance: float) -> float:
            return 1.0 if self.pvalue(np.array([-distance * unit])) > alpha else -1.0

        far = 1.0
        while excess(far) > 0:
            if (far := 2 * far) > _FURTHEST:
                return side * np.inf
        return unit * optimize.bisect(excess, far / 2 if far > 1 else 0.0, far, xtol=1e-6)


@dataclass(frozen=True, repr=False)
class WildTest(HypothesisTest):
    """A wild cluster bootstrap test. Its ``statistic`` is t, or F for several restrictions."""

    effect: Array
    _draws: Draws

    def conf_int(self, alpha: float = 0.05) -> Array:
        """The least and the greatest value of the restriction's left side that the test accepts."""
        check_probability("alpha", alpha)
        if len(self.effect) > 1:
            raise ValueError("Only a single restriction has an interval.")
        return self.effect[0] + np.array([self._draws.reach(side, alpha) for side in (-1, 1)])


def wild_cluster_test(
    scores: EstimatingEquations,
    clusters: Array,
    rows: Array,
    gaps: Array,
    effect: Array,
    null: str,
    reps: int,
    rng: Seed,
) -> WildTest:
    """``rows`` are the restrictions' gradients in the scores' parameters."""
    clusters = np.unique(clusters, return_inverse=True)[1]
    count, size = int(clusters.max()) + 1, len(rows)
    if count > MOST_CLUSTERS:
        raise ValueError(
            f"The wild bootstrap takes at most {MOST_CLUSTERS:,} clusters. With {count:,}, use "
            "t_test() or wald_test(), which need no correction."
        )
    if size >= count or np.linalg.matrix_rank(rows / lengths(rows.T)[:, None]) < size:
        raise ValueError(
            f"The restrictions must be independent, and fewer than the {count} clusters."
        )
    if count < _FEWEST:
        warn(f"With only {count} clusters even the wild bootstrap cannot be trusted.")
    check_memory(
        "The wild bootstrap", 24.0 * (reps + count) * count * size * (size + 1), "Use fewer reps."
    )
    covariance = ClusterCovariance(scores, clusters)
    sums, bread = covariance.cluster_scores(), covariance.bread(covariance.extra(None)[1])
    influence = rows @ bread
    if not np.abs(influence).max(axis=1).all():
        raise ValueError("A parameter on the edge of its space has no test.")
    meat = sums.T @ sums
    meat[scores.quadratic, scores.quadratic] += covariance.pair_variance
    numerators, mixing = _linear_maps(scores, clusters, sums, bread, rows)
    weights = np.random.default_rng(rng).choice(
        _WEBB.ravel() if count <= _FEW else [-1.0, 1.0], (reps, count)
    )
    draws = Draws(
        weights @ numerators,
        np.einsum("dg,phgq->pdhq", weights, mixing, optimize=True),
        influence @ meat @ influence.T,
    )
    cov = rows @ covariance.joint() @ rows.T
    statistic = (
        gaps[0] / cov[0, 0] ** 0.5 if size == 1 else wald_statistic(gaps, cov, None)[0] / size
    )
    method = (
        f"{reps:,} draws of {'Webb' if count <= _FEW else 'Rademacher'} weights, {count} clusters"
    )
    name = "Wild cluster bootstrap test"
    return WildTest(name, null, float(statistic), draws.pvalue(gaps), size, method, effect, draws)


def _linear_maps(
    scores: EstimatingEquations, clusters: Array, sums: Array, bread: Array, rows: Array
) -> tuple[Array, Array]:
    """From the clusters' weights to a draw's estimates (1 + q, G, q) and clusters' scores."""
    weighted, count, n_mean = scores.residuals.weighted, len(sums), scores.n_mean
    summing = sparse.csr_array((np.ones(len(clusters)), (clusters, np.arange(len(clusters)))))

    def by_cluster(left: Array, right: Array) -> Array:
        products = left.swapaxes(1, 2) @ right
        return (summing @ products.reshape(len(left), -1)).reshape(count, *products.shape[1:])

    linear = np.asarray(scores.linear_part)
    columns = weighted.innovations(np.asarray(scores.mean_columns())) / scores.sigma
    influence = rows @ bread
    moves = bread @ rows.T @ np.linalg.inv(influence @ rows.T)  # from the null to the estimate
    directions, rises = linear @ influence[:, : linear.shape[2]].T, columns @ moves[:n_mean]
    # The clusters share by their size what the information has beyond the columns' products.
    rest, sizes = (
        scores.robust_information + np.diag(scores.prior()),
        summing @ scores.fit.sample.observed.sum(axis=1),
    )
    rest[: linear.shape[2], :n_mean] -= cross(linear, columns)
    shares = (sizes / sizes.sum())[:, None, None]
    slopes, pulls = shares * (rest @ moves), shares * (influence @ rest)
    slopes[:, : linear.shape[2]] += by_cluster(linear, rises)
    pulls[:, :, :n_mean] += by_cluster(directions, columns)
    restricted = np.concatenate([sums[None], slopes.transpose(2, 0, 1)])
    numerators = restricted @ influence.T
    mixing = -np.einsum("hqk,pgk->phgq", pulls @ bread, restricted)
    mixing[:, np.arange(count), np.arange(count)] += numerators
    # Effects that cross the clusters, such as those of periods, are fitted anew in each draw.
    errors = np.dstack([scores.score_errors, rises])
    for some in np.array_split(
        np.arange(count), min(count, 1 + count * directions.size // _ENTRIES)
    ):
        own = (clusters[:, None] == some)[:, None, :, None] * directions[:, :, None]
        own = own.reshape(*directions.shape[:2], -1)
        taken = by_cluster(errors, own - weighted.innovations(weighted.colour(own)))
        mixing[:, some] -= taken.reshape(count, len(restricted), len(some), -1).transpose(
            1, 2, 0, 3
        )
    return numerators, mixing
