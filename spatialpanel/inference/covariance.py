"""Sandwich covariances. Each kind is one way to estimate the covariance of the scores."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from functools import cached_property, partial
from typing import Any, ClassVar

import numpy as np
from pandas import DataFrame
from scipy import sparse

from spatialpanel._checks import Array
from spatialpanel._random import probe_rng
from spatialpanel.estimators.checks import Rule
from spatialpanel.estimators.equations import EstimatingEquations
from spatialpanel.inference.cluster_groups import entity_clusters, groups_name
from spatialpanel.inference.heavy_clusters import effective_share
from spatialpanel.inference.resampling import Innovations
from spatialpanel.inference.small_cohorts import MissedVariance
from spatialpanel.numerics.roots import inverse_on
from spatialpanel.numerics.size_limits import size_limits
from spatialpanel.numerics.streamed import Columns, Streamed, by_entity, joined, mixed
from spatialpanel.panel.design import Design
from spatialpanel.parts.structure import Structure
from spatialpanel.regression.projection import cross, entity_sums, flat

FEW_CLUSTERS = 20
# The error of the sign probes falls with their number times that of the clusters.
_LEAST_PROBES, _PROBED_CLUSTERS = 8, 60_000


Options = dict[str, Any]  # plain values and arrays, which are saved with the results
Rules = dict[str, Rule]


class Covariance(ABC):
    """The covariance of the estimates, and of other linear functions of the residuals.

    A subclass that sets ``key`` is a ``cov_type``. It needs only ``meat`` to serve the parameters,
    the curves and the impacts.
    """

    members: ClassVar[dict[str, type[Covariance]]] = {}
    key: ClassVar[str]  # in saved files, so it must never change
    keywords: ClassVar[tuple[str, ...]] = ()  # those that it takes in ``cov_kwds``
    allows_heteroskedasticity: ClassVar[bool] = False
    allows_serial_correlation: ClassVar[bool] = False
    allows_spatial_correlation: ClassVar[bool] = False  # beyond that of the model
    allows_small_cohorts: ClassVar[bool] = False  # whose residuals an event's dummies use up
    why_withheld: ClassVar[str] = "fewer than three clusters inform them"  # of a curve's errors
    df: int | None = None  # of the t distribution for intervals; None for the normal

    def __init_subclass__(cls) -> None:
        if "key" in vars(cls):
            cls.members[cls.key] = cls

    def __init__(self, scores: EstimatingEquations) -> None:
        self.scores = scores

    @classmethod
    def variant(cls, structure: Structure, options: Options) -> type[Covariance]:
        """The class for this ``cov_type`` in a model, given ``cov_kwds`` or the options read."""
        return cls

    @classmethod
    def read(cls, given: Options, design: Design, frame: DataFrame | None) -> tuple[Options, str]:
        """The options and the description for the ``given`` keywords. Raises to refuse a model."""
        return given, cls.key

    @classmethod
    def build(cls, scores: EstimatingEquations, options: Options) -> Covariance:
        return cls(scores, **options)

    @classmethod
    def analytic(cls, options: Options, n_entities: int) -> tuple[type[Covariance], Options]:
        """This covariance or, for a bootstrap, the formula that makes the same assumptions."""
        return cls, options

    @classmethod
    def rules(cls, options: Options, n_periods: int) -> Rules:
        """The rows that this covariance adds to ``check_assumptions``."""
        return {}

    @classmethod
    def lags_allowed(cls, options: Options) -> int | None:
        """The lag up to which it allows serial correlation, if it does and has a limit."""
        return None

    @property
    def working(self) -> Covariance | None:
        """A covariance of full rank that weighs a joint test, where this one has too few df."""
        return None

    def warnings(self) -> list[str]:
        """Warnings that there are too few groups for this covariance."""
        return []

    def withholds(self, index: Array) -> bool:
        """Whether this covariance can say nothing of a curve along ``index`` (N, T)."""
        return False

    @cached_property
    def information(self) -> Array:
        scores = self.scores
        return (
            scores.robust_information if self.allows_heteroskedasticity else scores.data_information
        )

    @abstractmethod
    def meat(self, extra: Array) -> Array:
        """The joint covariance of the scores and of the innovations' sums weighted by ``extra``."""

    def precise_meat(self, extra: Array) -> Array | None:
        """The part of the meat that gives some estimates more degrees of freedom than ``df``."""
        return None

    def extra(self, weights: Array | None) -> tuple[Array, Array]:
        """Linearise m further estimates, such as kernel curves, that are sums of residuals.

        ``weights`` (N, T, m) are those of the sums. It returns the estimates' coefficients
        (N, S, m) on the innovations, and minus their ``jacobian`` (m, n_mean) in the parameters.
        """
        scores = self.scores
        if weights is None:
            return np.zeros((*scores.linear_part.shape[:2], 0)), np.zeros((0, scores.n_mean))
        linear_part = by_entity(
            partial(np.multiply, scores.sigma), scores.residuals.weighted.linear_part(weights)
        )
        return linear_part, cross(weights, scores.mean_columns())

    def bread(
        self, jacobian: Array, penalty: Array | None = None, of_filter: Array | None = None
    ) -> Array:
        """The sandwich's bread, for the basis coefficients, psi and the estimates of ``extra``."""
        scores = self.scores
        information = self.information + np.diag(scores.prior(penalty, of_filter))
        size, bread = len(information), np.eye(len(information) + len(jacobian))
        bread[:size, :size] = inverse_on(information, scores.free)
        bread[size:, :size] = -jacobian @ bread[: scores.n_mean, :size]
        return bread

    def allowance(
        self, bread: Array, penalty: Array | None = None, of_filter: Array | None = None
    ) -> Array:
        """A root of the covariance that the penalty's bias adds to estimates with this bread.

        A penalty is a normal prior on the coefficients. Adding its variance to the scores' gives
        the Bayesian covariance, which covers on average along a curve (Marra and Wood, 2012).
        """
        scores = self.scores
        places = np.r_[: scores.n_basis, scores.on_basis]
        root = bread[:, places] * np.sqrt(scores.prior(penalty, of_filter)[places])
        if scores.bias_left is None:
            return root
        return np.column_stack([root, bread[:, : len(scores.free)] @ scores.bias_left])

    def reported(self, jacobian: Array) -> tuple[Array, Array]:
        """The bread and the bias allowance of the parameters, undersmoothed where penalised."""
        scores, lighter = self.scores, self.scores.fit.band_penalty
        bread = self.bread(jacobian)[: len(scores.free)]
        bias = self.allowance(bread)
        if scores.fit.filter_penalty.any():
            bread[scores.on_basis] = own = self.bread(jacobian, None, lighter)[scores.on_basis]
            bias[scores.on_basis] = self.allowance(own, None, lighter)
        return bread, bias

    def joint(self) -> Array:
        """The covariance of (basis coefficients, psi)."""
        extra, jacobian = self.extra(None)
        bread, bias = self.reported(jacobian)
        joint = bread @ self.meat(extra) @ bread.T + bias @ bias.T
        return (joint + joint.T) / 2

    def precise_joint(self) -> Array | None:
        """The part of ``joint`` that comes from ``precise_meat``."""
        extra, jacobian = self.extra(None)
        meat, bread = self.precise_meat(extra), self.reported(jacobian)[0]
        return None if meat is None else bread @ meat @ bread.T

    def errors_of(self, gradients: Array) -> Array | None:
        """The errors of an event's effects, from gradients in psi, if ``joint`` lacks them."""
        return None

    def within_periods(self, terms: Array) -> float:
        """The variance of the sum of the cells' ``terms`` (N, T), if periods were independent."""
        return float(np.vdot(terms, terms))

    def reliability(self, rows: list[Array], extra: Array) -> list[Array]:
        """How far to trust the variances of estimates with these ``rows`` of a bread.

        Each answer has two rows: the effective number of independent groups behind each estimate,
        and its variance under the model's own errors. Only a covariance with ``df`` is asked.
        """
        raise NotImplementedError

    def _linear_places(self, extra: Array) -> Array:
        return np.r_[
            : self.scores.linear_part.shape[2], len(self.scores.free) + np.arange(extra.shape[2])
        ]

    @property
    def _quadratic_places(self) -> Array:
        return np.arange(len(self.scores.free))[self.scores.quadratic]


class MomentCovariance(Covariance):
    """Independent, identically distributed innovations, with their own skewness and kurtosis."""

    _gaussian = False

    @classmethod
    def build(cls, scores: EstimatingEquations, options: Options) -> Covariance:
        return cls(scores)

    def meat(self, extra: Array) -> Array:
        scores, traces = self.scores, self.scores.moment_traces
        linear, quadratic = self._linear_places(extra), self._quadratic_places
        meat = np.zeros((len(scores.free) + extra.shape[2],) * 2)
        # Where sigma2 discounts the mean's degrees of freedom, fewer residuals inform these scores.
        fit = scores.fit
        fewer = 1.0
        if fit.discounts_df and not fit.event_df:
            # The curves spend those within the entities, beside which random effects have their
            # own.
            between = len(fit.sample.y) * fit.structure.effects.n_innovations
            fewer = (fit.rank - between) / max(fit.residual_df - between, 1)
        meat[np.ix_(quadratic, quadratic)] += 2 * fewer * traces.products
        skewed = np.zeros((*extra.shape[:2], 0))
        if not self._gaussian:
            skew, kurtosis = Innovations(fit).cumulants()
            if fit.is_small:  # few residuals make the tails look lighter than they are
                kurtosis = np.maximum(kurtosis, 0)
            one, other = traces.diagonals
            meat[np.ix_(quadratic, quadratic)] += fewer * cross(one * kurtosis[:, None], other)
            skewed = (one + other) / 2 * skew[:, None]
        if isinstance(scores.linear_part, Streamed) and (extra.shape[2] or skewed.size):
            everything = joined(
                scores.linear_part, extra, skewed
            )  # so that one pass makes them all
            products, third = np.hsplit(cross(everything, everything)[: len(linear)], [len(linear)])
        else:
            shared = cross(scores.linear_part, extra)
            products = np.block([[scores.linear_products, shared], [shared.T, cross(extra, extra)]])
            third = np.vstack([cross(block, skewed) for block in (scores.linear_part, extra)])
        meat[np.ix_(linear, linear)] += products / (scores.overdispersion if self._gaussian else 1)
        if skewed.size:
            meat[np.ix_(linear, quadratic)] += third
            meat[np.ix_(quadratic, linear)] += third.T
        return meat


class NormalCovariance(MomentCovariance):
    """The model's own distribution: independent normal innovations with one variance, say."""

    key, _gaussian = "nonrobust", True


class GroupedCovariance(Covariance):
    """Sums each score's terms within groups of innovations."""

    allows_heteroskedasticity = True

    def __init__(self, scores: EstimatingEquations, groups: Array) -> None:
        super().__init__(scores)
        self._groups = groups
        self._n_groups = n_groups = int(groups.max()) + 1
        self._is_by_entity = bool((groups == groups[:, :1]).all())
        owners = groups[:, 0] if self._is_by_entity else groups.ravel()
        self._summing = sparse.csc_array(
            (np.ones(len(owners)), owners, np.arange(len(owners) + 1)), (n_groups, len(owners))
        )
        self._innovations = scores.score_errors[:, :, None]
        self.df = n_groups - 1
        rank, free = scores.fit.rank, scores.fit.residual_df
        self._inflation = n_groups / (n_groups - 1) * (rank - 1) / max(free, 1)

    _overlap = 1.0  # how many groups' worth of data it takes to make one independent group

    def reliability(self, rows: list[Array], extra: Array) -> list[Array]:
        columns, places, found = (
            joined(self.scores.linear_part, extra),
            self._linear_places(extra),
            [],
        )
        chunk = max(16, size_limits().cluster_entries // self._groups.size)
        for bread in rows:
            sums = []
            for part in np.split(bread[:, places], range(chunk, len(bread), chunk)):
                shares = self._totals(by_entity(np.square, mixed(columns, part.T)))
                sums.append([shares.sum(axis=0), np.square(shares).sum(axis=0)])
            total, squares = np.hstack(sums)
            # Satterthwaite's count: G for equal shares, and one where a single group decides.
            count = total**2 / np.maximum(squares, 1e-300) / self._overlap
            found.append(np.array([count, total]))
        return found

    def products(self, terms: Array) -> Array:
        """The covariance that the groups' ``terms`` (groups, k) point to, up to a factor."""
        return terms.T @ terms

    def of_cells(self, terms: Array) -> Array:
        """The same from the cells' terms (N, S, k)."""
        sums = self._totals(terms)
        return self.products(sums - sums.mean(axis=0))

    def _totals(self, terms: Columns) -> Array:
        """The cells' terms (N, S, k), summed by group."""
        return self._summing @ (
            entity_sums(np.asarray(terms)) if self._is_by_entity else flat(terms)
        )

    def _sums(self, weights: Columns) -> Array:
        """Weights (N, S, k) times the innovations, summed by group."""
        if not self._is_by_entity:
            return self._totals(by_entity(np.multiply, weights, self._innovations))
        return self._summing @ flat(by_entity(np.matmul, self._innovations.swapaxes(1, 2), weights))

    @cached_property
    def _quadratic_sums(self) -> Array:
        """Each group's sum of e * Q e: its own block, and half of each pair that it is in."""
        return self._sums(np.moveaxis(self.scores.forms(self._innovations)[0][..., 0], 0, 2))

    @property
    def _diagonals(self) -> Array:
        """The means of the quadratic scores' terms, which matter only in each group's sum."""
        return self.scores.traces.diagonals

    def _terms(self, extra: Array) -> Array:
        """Each group's centred share of each score, twice: once for each estimate of its mean."""
        terms = np.zeros((2, self._n_groups, len(self.scores.free) + extra.shape[2]))
        terms[:, :, self._linear_places(extra)] = np.hstack(
            [self._sums(self.scores.linear_part), self._sums(extra)]
        )
        for half, diagonal in zip(terms, self._diagonals):
            half[:, self._quadratic_places] += self._quadratic_sums - self._totals(diagonal)
        return terms - terms.mean(axis=1, keepdims=True)


class ClusterCovariance(GroupedCovariance):
    """Innovations that are independent between clusters of entities, and arbitrary within.

    A quadratic score is the sum of the clusters' own blocks and of 2 p(g, h) over the pairs of
    clusters, with p(g, h) = e_g' Q e_h. Summing by cluster puts p(g, h) once into each of two
    sums, so their squares give 2 p^2 where the variance is 4 p^2. The other half is the square of
    each cluster's sum over its pairs, which is added here.
    """

    keywords, allows_serial_correlation, allows_small_cohorts = ("groups",), True, True

    @classmethod
    def read(cls, given: Options, design: Design, frame: DataFrame | None) -> tuple[Options, str]:
        clusters = entity_clusters(given.get("groups"), design, frame)
        label = groups_name(given.get("groups"), clusters) * int(clusters.max() + 1 < len(clusters))
        return {"clusters": clusters}, f"cluster, {clusters.max() + 1:,} clusters{label}"

    @classmethod
    def rules(cls, options: Options, n_periods: int) -> Rules:
        count = int(options["clusters"].max()) + 1
        advice = "wild_test(), smaller groups, or the default cov_type"
        return {"few clusters": Rule(count, count < FEW_CLUSTERS, advice)}

    def __init__(self, scores: EstimatingEquations, clusters: Array, effort: float = 1.0) -> None:
        """``effort`` is the share of the usual number of probes to spend on pairs of clusters."""
        self._effort = min(effort, scores.effort)
        n_each = scores.residuals.innovations.shape[1]
        super().__init__(scores, np.broadcast_to(clusters[:, None], (len(clusters), n_each)))
        self._clusters = clusters
        count = int(np.count_nonzero(np.bincount(clusters[scores.fit.sample.observed.any(axis=1)])))
        self.df = max(round(count * effective_share(scores.fit, clusters)) - 1, min(2, count - 1))
        self._missed = MissedVariance(scores, clusters) if scores.fit.sample.event_places else None

    @cached_property
    def pair_variance(self) -> Array:
        """What the clusters' own sums lack of the quadratic scores' covariance."""
        n_clusters = self._n_groups
        if n_clusters == len(self._groups) and (blocks := self.scores.own_blocks()) is not None:
            one, other = self._quadratic_sums - blocks[:, np.argsort(self._groups[:, 0])]
            return one.T @ other
        effort = self._effort
        n_probes = max(_LEAST_PROBES, int(effort * _PROBED_CLUSTERS) // n_clusters)
        if self.scores.fit.sample.w.period(0).has_many_links:
            n_probes *= 8  # a few directions then carry the pairs, so their noise averages less
        if (
            n_clusters * self._groups.size <= effort**2 * size_limits().cluster_entries
            or n_clusters <= 2 * n_probes
            or self._groups.size <= size_limits().exact_cells
        ):
            one = other = self._quadratic_sums - self._own_blocks(np.eye(n_clusters))
        else:
            # Random signs by cluster cancel the pairs. Two sets keep the square unbiased.
            signs = probe_rng().choice([-1, 1], (2, n_clusters, n_probes))
            one, other = (
                self._quadratic_sums - self._own_blocks(half / math.sqrt(n_probes))
                for half in signs
            )
        return one.T @ other

    def _own_blocks(self, probes: Array) -> Array:
        total = np.zeros(self._quadratic_sums.shape)
        width = max(1, 500_000 // self._groups.size)
        for start in range(0, probes.shape[1], width):
            block = probes[:, start : start + width]
            images = self.scores.forms(block[self._groups] * self._innovations)[0]
            total += np.column_stack([(self._sums(image) * block).sum(axis=1) for image in images])
        return total

    def cluster_scores(self) -> Array:
        """Each cluster's centred share (clusters, parameters) of the equations."""
        return self._terms(self.extra(None)[0]).mean(axis=0)

    def meat(self, extra: Array) -> Array:
        one, other = self._terms(extra)
        meat = one.T @ other
        meat[np.ix_(self._quadratic_places, self._quadratic_places)] += self.pair_variance
        meat *= self.scores.fit.metric.fixed.lost_across(self._clusters)
        return self._inflation * meat if self._missed is None else self._completed(meat, extra)

    def _completed(self, meat: Array, extra: Array) -> Array:
        """With what an event's dummies have taken out of the residuals, in place of a factor."""
        assert self._missed is not None
        scores, linear = self.scores, self._linear_places(extra)
        columns = np.asarray(
            joined(scores.linear_part, extra) if extra.size else scores.linear_part
        )
        meat[np.ix_(linear, linear)] += self._missed.of(columns)
        free = max(scores.fit.residual_df, 1)
        return meat * (free + scores.fit.curve_df) / free

    def warnings(self) -> list[str]:
        return few_clusters(
            self._n_groups, "wild_test(), smaller clusters, or the default cov_type"
        )


def few_clusters(count: int, remedy: str) -> list[str]:
    """The warning for so many clusters, if they are few."""
    few = f"With only {count} clusters the standard errors are very noisy, and often too small."
    return [f"{few} Use {remedy}."] if count < FEW_CLUSTERS else []
