"""Quasi-maximum likelihood, as an estimator of any model in the family."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Any, cast

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.curves.columns import Curves
from spatialpanel.estimators.base import MAXITER, Estimator, Objective, Review
from spatialpanel.estimators.checks import Check, Checks, Rule
from spatialpanel.estimators.dummies import with_written_effects
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.qml import small_panel_bias
from spatialpanel.estimators.qml.checks import flat_likelihood, likelihood_checks
from spatialpanel.estimators.qml.concentrated import Likelihood, Terms
from spatialpanel.estimators.qml.jacobian import PROBING_ERROR, Jacobian
from spatialpanel.estimators.qml.nickell_bias import debias, has_long_panel_limit
from spatialpanel.estimators.qml.scores import Scores
from spatialpanel.numerics.derivatives import first_derivatives
from spatialpanel.numerics.roots import inverse_on
from spatialpanel.numerics.size_limits import size_limits
from spatialpanel.numerics.streamed import Columns, joined, streamed
from spatialpanel.numerics.traces import Traces
from spatialpanel.panel.design import Design
from spatialpanel.panel.layout import Layout
from spatialpanel.panel.written_lags import as_dynamic
from spatialpanel.parts.sample import Sample
from spatialpanel.parts.structure import Structure
from spatialpanel.regression.error_solvers import errors_on, ignoring_effects
from spatialpanel.regression.projection import FixedEffects

_MUCH = 0.1
_NEAR_ANCHOR = 0.05  # about so many standard errors, of which the estimate feels a small share


class QuasiLikelihood(Estimator):
    """Maximises the Gaussian likelihood. ``corrected`` counts what the fixed effects use up."""

    key, title, is_likelihood, copies = "ml", "QML", True, 0
    objective: Likelihood  # that of the latest solution
    _probing_error = 0.0  # in its standard errors

    def __init__(
        self,
        sample: Sample,
        structure: Structure,
        corrected: bool,
        fixed: FixedEffects | None = None,
    ) -> None:
        self.corrected = corrected
        self.anchored_at: Array | float = 0.0
        super().__init__(sample, structure, fixed)

    @classmethod
    def build(cls, design: Design, corrected: bool, options: dict[str, Any]) -> QuasiLikelihood:
        return cls(*as_dynamic(design), corrected)

    def _project(self, fixed: FixedEffects) -> None:
        super()._project(fixed)
        if not self.corrected:
            self.counted, self.constant = ignoring_effects(self.errors, self.sample, self.structure)
        elif (wider := with_written_effects(self.sample, fixed)) is not fixed:
            self.counted = errors_on(self.sample, self.structure, wider)
        self.jacobian = Jacobian(
            self.outcome, self.counted, np.zeros(self.space.size) + self.anchored_at
        )

    def _attach(self, curves: Curves) -> None:
        super()._attach(curves)
        vars(self).pop("_design", None)
        self._score_bias: Array | None = None

    def __getstate__(self) -> dict[str, object]:
        # A likelihood holds closures, and neither a copy nor a bootstrap's worker needs this one.
        return {name: value for name, value in vars(self).items() if name != "objective"}

    @property
    def corrects_lags(self) -> bool:
        has_lags = self.parameters.count("dynamics") > 0
        effects = self.structure.effects
        biased = (
            self.counted_effects.absorbs_entities
            or (effects.entity_df and not self.fixed.balanced)
            or self.fixed.n_factors
            or self.fixed.further
        )
        return bool(self.corrected and has_lags and biased)

    def anchor(self, theta: Array) -> None:
        """Evaluate the projection inside the Jacobian term at these error parameters."""
        if self.jacobian.needs_anchor:
            self.jacobian = self.jacobian.anchored(theta)

    def _refine(self, estimate: Estimate) -> bool:
        """Give the Jacobian more probes if it has too few for this estimate, and say if it did."""
        before, self._probing_error = self.jacobian, 0.0
        if before.is_probed:
            hessian = self.objective.derivatives(estimate.psi)[1]
            variances = np.abs(inverse_on(-hessian, ~self.on_edge(estimate)).diagonal())
            errors = np.sqrt(variances[self.parameters.span("outcome")])
            self.jacobian, self._probing_error = before.refined(estimate.outcome, errors)
        return self.jacobian is not before

    @property
    def basis(self) -> Columns:
        return self.curves.basis if self.fixed.balanced and not self.space.size else super().basis

    @cached_property
    def _design(self) -> Columns:
        return self.curves.prepare(joined(self.basis, self.sample.exog))

    def gain(self, full: Estimate, restricted: Estimate) -> float:
        return 2 * (full.llf - restricted.llf)

    def objective_of(self, y: Array, outcome_columns: Array | None = None) -> Likelihood:
        if outcome_columns is None:
            outcome_columns = self.outcome_columns(y)
        columns = joined(streamed(self._design), outcome_columns)
        terms = Terms(
            self.outcome,
            self.jacobian,
            self.metric,
            self.counted,
            self.constant,
            self.filter_penalty,
        )
        return Likelihood(terms, columns, self.curves.penalty, self.parameters, self.discount)

    def maximise(self, start: Array | None, maxiter: int) -> Estimate:
        """Fit the sample's outcome, and refit until the Jacobian term is that of the estimate."""
        columns = self.outcome_columns(self.sample.y)
        is_exact = len(self.sample.y) <= size_limits().exact_gap_entities
        near = 1e-8 if is_exact else _NEAR_ANCHOR / self.counted.rank**0.5
        for _ in range(20):
            self.objective = self.objective_of(self.sample.y, columns)
            estimate = self.objective.maximise(start, maxiter)
            stays = np.allclose(self.jacobian.anchor, estimate.theta, rtol=1e-7, atol=near)
            if (stays or not self.jacobian.needs_anchor) and not self._refine(estimate):
                return estimate
            start = estimate.theta
            self.anchor(start)
        return replace(estimate, converged=False)

    def solve(self, start: Array | None = None, maxiter: int = MAXITER) -> Estimate:
        peak = self.maximise(start, maxiter)
        self.start_from(self.objective)
        self.maximum = self.objective.align(peak)
        if not self.sample.varying.size:  # it is as large as the data, and quick to make again
            vars(self).pop("_design", None)
        return replace(self._settled(self.debiased(peak, self.objective)), llf=self.maximum.llf)

    def start_from(self, objective: Objective) -> None:
        if (local := cast(Likelihood, objective).local) is not None:
            self.jacobian.origin = local

    def _settled(self, estimate: Estimate) -> Estimate:
        self.curves.settle(lambda: self.objective.products(estimate)[:-1, :-1])
        return self.objective.align(estimate)

    def at(self, psi: Array) -> Estimate:
        point = Estimate.from_psi(psi, self.parameters)
        self.anchor(point.theta)
        self.objective = self.objective_of(self.sample.y)
        if self._refine(point):
            self.objective = self.objective_of(self.sample.y)
        self.maximum = self._settled(self.objective.at(psi))
        return self.maximum

    def equations(
        self, estimate: Estimate, y: Array | None = None, traces: Traces | None = None
    ) -> Scores:
        """The estimating equations around an estimate."""
        return Scores(self, self.counted, estimate, y, traces)

    def debiased(
        self,
        peak: Estimate,
        likelihood: Likelihood,
        y: Array | None = None,
        traces: Traces | None = None,
    ) -> Estimate:
        """The maximum of the likelihood of ``y``, after any correction for lags and for curves."""
        estimate = peak
        if self.corrects_lags:
            estimate = debias(self, self.equations(peak, y, traces), self.jacobian, likelihood)
        if self.corrected and self.is_small:
            # A bootstrap's draws share the score's bias of the fit that they are drawn from.
            if self._score_bias is None:
                self._score_bias = small_panel_bias.score_bias_of(self.equations(peak, y))
            start = estimate
            estimate = small_panel_bias.corrected(self, start, likelihood, self._score_bias)
            # Dummies that take much of the sample move the estimate so far that the bias moves too.
            for _ in range(3 * (y is None and self.event_df > _MUCH * self.counted.rank)):
                self._score_bias = small_panel_bias.score_bias_of(self.equations(estimate))
                estimate = small_panel_bias.corrected(self, start, likelihood, self._score_bias)
        return self.with_unbiased_variance(estimate)

    def with_unbiased_variance(self, estimate: Estimate) -> Estimate:
        """With a sigma2 that counts what unpenalised curves spend. REML's does so already."""
        if self.curves.discounts_df or not self.counts_curves:
            return estimate
        factor = (self.counted.rank - self.discount) / max(self.residual_df, 1)
        return replace(estimate, sigma2=factor * estimate.sigma2)

    def refitter(self, estimate: Estimate) -> Callable[[Array], Estimate]:
        scores = self.equations(estimate)
        if self.is_small:
            self._score_bias = small_panel_bias.score_bias_of(scores)
        reused = self.corrects_lags and self.counted.fixed.balanced
        return partial(self._refit, estimate.theta, scores.traces if reused else None)

    def _refit(self, theta: Array, traces: Traces | None, y: Array) -> Estimate:
        """A draw starts from the fit's ``theta``, and reuses the fit's ``traces``."""
        likelihood = self.objective_of(y)
        return self.debiased(likelihood.maximise(theta), likelihood, y, traces)

    @classmethod
    def head_rows(cls, layout: Layout, options: dict[str, Any], corrected: bool) -> dict[str, str]:
        rows, effects = super().head_rows(layout, options, corrected), layout.structure.effects
        if cls.is_likelihood and layout.structure.is_least_squares:
            return {"Estimator": "least squares"}
        if cls.is_likelihood and effects.dummies:
            lags = "; Yu, de Jong and Lee" if effects.absorbs_entities and layout.n_initial else ""
            rows["Bias correction"] = f"Lee and Yu{lags}" if corrected else "none"
        return rows

    def warnings(self, review: Review) -> list[str]:
        return flat_likelihood(review)

    def checks(self, review: Review, common: Checks) -> dict[str, Check | Rule]:
        is_unchecked = self.is_likelihood and not review.is_compared
        own = likelihood_checks(review.scores.fit, common) if is_unchecked else {}
        return super().checks(review, common) | own

    def notes(self) -> list[str]:
        if self._probing_error > 2 * PROBING_ERROR:
            return [
                "The gaps' traces are estimated, which may move the estimates by about "
                f"{self._probing_error:.0%} of a standard error."
            ]
        plain = self.fixed.balanced and self.outcome.spillovers(self.maximum.outcome) is not None
        plain = plain and self.structure.dynamics.initial_periods == 1
        plain = plain and not self.outcome.counts_slopes
        if not (self.corrects_lags and plain) or has_long_panel_limit(self.system(self.maximum)):
            return []
        return [
            "The weights change or shocks fade slowly, so the dynamic bias correction sums over "
            "the sample's periods, not over an infinite past."
        ]

    def derivatives(self, params: Array) -> tuple[Array, Array]:
        """The score and the Hessian of ``objective`` in the public parameters."""
        psi, own = self.from_params(params), self.parameters.span("effects", "variance")
        score, hessian = self.objective.derivatives(psi)
        chain = np.linalg.inv(self.to_params(psi)[1])
        hessian = chain.T @ hessian @ chain
        hessian[own, own] += self.space.effects.curvature(psi[own], score[own])
        return chain.T @ score, hessian

    def row_scores(self, params: Array, cells: Array) -> Array:
        """The score's share (cells, parameters) in each of the cells that have an equation."""
        is_random = self.space.effects.is_random
        if is_random or (self.errors.filter.active != self.sample.observed).any():
            cause = "random effects" if is_random else "correlated errors in the gaps"
            raise ValueError(
                f"score_obs has no meaning with {cause}, which are innovations that belong to no "
                "row. Use score, or cov_type='cluster' for a robust covariance."
            )

        def heights(point: Array) -> Array:
            residuals = self.residuals(self.objective.at(self.from_params(point)))
            return -(residuals.innovations.ravel()[cells] ** 2) / 2

        total, hessian = self.derivatives(params)
        steps = 1e-7 * np.maximum(np.abs(params), np.abs(np.diag(hessian)) ** -0.5)
        shares = first_derivatives(heights, params, steps).T
        return shares + (total - shares.sum(axis=0)) / len(shares)
