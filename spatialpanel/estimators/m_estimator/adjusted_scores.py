"""The M-estimator, which solves adjusted quasi scores, and their linearisation."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.curves.columns import Curves
from spatialpanel.estimators.base import Refusals
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.m_estimator.adjusted_likelihood import AdjustedLikelihood
from spatialpanel.estimators.m_estimator.feedback import Feedback
from spatialpanel.estimators.m_estimator.period_means import PeriodMeans
from spatialpanel.estimators.m_estimator.roots import Equations, units_of
from spatialpanel.estimators.m_estimator.score_means import (
    AnchoredMeans,
    Means,
    exact_entries,
    exact_means,
)
from spatialpanel.estimators.m_estimator.series_means import SeriesMeans
from spatialpanel.estimators.qml.concentrated import Likelihood
from spatialpanel.estimators.qml.scores import Scores
from spatialpanel.numerics.derivatives import first_derivatives
from spatialpanel.numerics.size_limits import size_limits
from spatialpanel.numerics.traces import Traces, quadratic_traces
from spatialpanel.panel.design import Design
from spatialpanel.panel.written_lags import as_dynamic

# How far a root may lie from the origin of its means, and from their anchor. A small panel's
# means are exact at the root.
_MOST_ANCHORS, _NEAR, _NEAR_EXACTLY = 12, (0.1, 2e-3), (1e-7, 1e-7)
_NO_ROOT = (
    "The M-estimator's equations have no root inside the parameter space. That happens when the "
    "panel is too short for so persistent an outcome, or when the regressors explain little. "
    "Difference the outcome, add periods or regressors, or use estimator='ml'."
)


class NoRoot(ValueError):
    """The M-estimator does not exist for these data."""


class MEstimator(AdjustedLikelihood):
    """Moves from the likelihood's maximum to the nearest root of the adjusted quasi scores."""

    key = "robust"

    @classmethod
    def refusals(cls, design: Design, cov_type: str) -> Refusals:
        structure = as_dynamic(design)[1]
        is_dynamic = structure.dynamics.weights.size > 0
        return [
            (
                not (structure.is_spatial or is_dynamic),
                "a model without a spatial parameter or a lag of the outcome, which has no such "
                "bias. Leave out estimator=",
            ),
            (
                structure.effects.is_random and not is_dynamic,
                f"effects={structure.effects.key!r} in a static model, where one draw cannot tell "
                "an effect's variance. Use SpatialLag or SpatialError with effects='fixed'",
            ),
            (
                structure.factors,
                "factors=, whose estimates heteroskedasticity biases too. Use estimator='iv'",
            ),
        ]

    @property
    def corrects_lags(self) -> bool:
        return True

    def _attach(self, curves: Curves) -> None:
        super()._attach(curves)
        self._latest: AnchoredMeans | None = None
        self._found: tuple[Equations, Array | None] | None = None  # by ``nearest``

    def point_of(self, estimate: Estimate) -> Array:
        return estimate.psi[self.parameters.span("dynamics", "errors")]

    @cached_property
    def _series(self) -> SeriesMeans | PeriodMeans | None:
        if PeriodMeans.applies(self):
            return PeriodMeans(self)
        return SeriesMeans(self) if SeriesMeans.applies(self) else None

    def _series_near(self, point: Array) -> SeriesMeans | PeriodMeans | None:
        holds = isinstance(self._series, PeriodMeans) or (
            self._series is not None and np.isfinite(self._series(1.03 * point)).all()
        )
        return self._series if holds else None

    @property
    def _is_small(self) -> bool:
        return self.sample.y.size <= size_limits().exact_cells

    def means_near(self, point: Array, precise: bool = False) -> Means:
        """The quickest way to the scores' means that is accurate around this point."""
        series, units = self._series_near(point), units_of(self)
        if series is not None and series.is_exact:
            return series
        if (precise and self._is_small) or exact_entries(self) <= size_limits().search_entries:
            return partial(exact_means, self)
        near, latest = _NEAR_EXACTLY if self._is_small else _NEAR, self._latest
        if latest is None or np.abs((point - latest.origin) / units).max() > near[0]:
            self._latest = AnchoredMeans(self, point, units, series)
        elif np.abs((point - latest.anchor) / units).max() > near[1]:
            self._latest = latest.moved(point)
        assert self._latest is not None
        return self._latest

    def _first_root(self, peak: Estimate, y: Array) -> tuple[Equations, Array | None]:
        start = self.point_of(peak)
        series = self._series_near(start)
        is_local = not self.sample.w.period(0).has_many_links
        if series is not None and is_local and not (series.is_exact or self._is_small):
            # A complete panel's means cost little. Where a gap reaches few neighbours, they bring
            # the first anchor close to the root.
            near = Equations(self, series, y).root_from(start)
            start = start if near is None else near
        equations = Equations(self, self.means_near(start), y)
        root = equations.root_from(start)
        if root is None:
            root = next(equations.roots_around(0 * start), None)
        return equations, self._anchored(equations, root)

    def nearest(self, peak: Estimate) -> Estimate:
        self._found = self._first_root(peak, self.sample.y)
        return self.estimate_at(*self._found)

    def debiased(
        self,
        peak: Estimate,
        likelihood: Likelihood,
        y: Array | None = None,
        traces: Traces | None = None,
    ) -> Estimate:
        found, self._found = self._found, None
        equations, root = found or self._first_root(peak, self.sample.y if y is None else y)
        if root is not None and y is None:
            self.other_root = other = next(equations.roots_around(root, root), None)
            # Only the regressors' spatial lags tell rho from lambda, so they decide.
            means, misfit = equations.means, equations.misfit
            if other is not None and self.space.size and misfit(other) < misfit(root):
                if (better := self._anchored(equations, other)) is None:
                    equations.means = means
                else:
                    root, self.other_root = better, root
        return self.estimate_at(equations, root)

    def _anchored(self, equations: Equations, root: Array | None) -> Array | None:
        """The means hold only near the point where they were made, so make them at the root."""
        for _ in range(_MOST_ANCHORS):
            if root is None or not isinstance(equations.means, AnchoredMeans):
                break
            if (means := self.means_near(root)) is equations.means:
                break
            equations.means = means
            root = equations.root_from(root)
        return root

    def estimate_at(self, equations: Equations, root: Array | None) -> Estimate:
        if root is None:
            raise NoRoot(_NO_ROOT)
        slopes = equations.slopes(root)
        basis, coefs = np.split(slopes, [self.curves.columns.shape[2]])
        ssr = equations.at(slopes, root, equations.means(root))[1] + equations.penalty @ slopes**2
        ssr += equations.point_penalty @ root**2
        psi = np.concatenate([coefs, root, [ssr / (self.counted.rank - self.discount)]])
        estimate = replace(Estimate.from_psi(psi, self.parameters), basis_coefs=basis)
        return self.with_unbiased_variance(estimate)

    def refitter(self, estimate: Estimate) -> Callable[[Array], Estimate]:
        point = self.point_of(estimate)
        return partial(self._follow, self.means_near(point), point)

    def _follow(self, means: Means, point: Array, y: Array) -> Estimate:
        """A bootstrap's draws follow the root that the fit chose."""
        equations = Equations(self, means, y)
        return self.estimate_at(equations, equations.root_from(point))

    def equations(
        self, estimate: Estimate, y: Array | None = None, traces: Traces | None = None
    ) -> Scores:
        return AdjustedScores(self, estimate)


class MEstimatorScores(Scores):
    """Scores whose ``traces`` serve robust errors alone, so that the others probe the forms."""

    @cached_property
    def moment_traces(self) -> Traces:
        w, shape = self.fit.sample.w, self.residuals.innovations.shape
        return quadratic_traces(self.forms, shape, w.shape[1], False, w.period(0))


class AdjustedScores(MEstimatorScores):
    """The likelihood's scores, less the entities' weights times their squared residuals."""

    effort = 0.15  # which keeps a standard error within a quarter of a percent

    def __init__(self, estimator: MEstimator, estimate: Estimate) -> None:
        super().__init__(estimator, estimator.counted, estimate)
        self._lags_feed_back, self.quadratic = True, slice(self.span("dynamics").start, None)
        self._point = estimator.point_of(estimate)
        self._equations = Equations(estimator, estimator.means_near(self._point, True), self.fit.y)
        self._weights = self._equations.means(self._point)
        self._feedback = Feedback(estimator, self._point)

    def forms(self, probes: Array) -> tuple[Array, Array]:
        feedback = self._feedback
        errors = feedback.project(probes)
        images = [
            feedback.project((one + other) / 2 - weights[:, None, None] * errors)
            for one, other, weights in zip(feedback(errors), feedback(errors, True), self._weights)
        ]
        return np.stack([*images, errors / (2 * self.estimate.sigma2)]), np.zeros(probes.shape[2])

    def _find_traces(self) -> Traces:
        """Each entity's share of an adjusted score has mean zero, which serves robust errors."""
        size, sample = len(self._point) + 1, self.fit.sample
        diagonals = np.zeros((2, *sample.y.shape, size))
        share = self._counted.rank / sample.nobs
        diagonals[..., -1] = sample.observed * share / (2 * self.estimate.sigma2)
        return Traces(np.full((size, size), np.nan), diagonals, 0.0, 0.0)

    @cached_property
    def data_information(self) -> Array:
        """The observed one, which unlike a likelihood's is not symmetric."""
        estimate, equations = self.estimate, self._equations
        k, sigma2 = equations.n_linear, estimate.sigma2
        values = np.concatenate([estimate.basis_coefs, estimate.psi[:-1]])
        sizes = np.sqrt(equations.gram(self._point).diagonal()[:k] + 1e-300)
        steps = np.append(1e-2 * self.sigma / sizes, 1e-6 * equations.units)

        def scaled(at: Array) -> Array:
            weights = equations.means(at[k:]) if (at[k:] != self._point).any() else self._weights
            found, ssr = equations.at(at[:k], at[k:], weights)
            return np.append(found / sigma2, ssr / (2 * sigma2**2))

        last = np.append(np.zeros(len(values)), self._counted.rank / (2 * sigma2**2))
        return np.column_stack([-first_derivatives(scaled, values, steps).T, last])
