"""Pseudo-maximum likelihood (Gourieroux, Monfort and Trognon, 1984), as an estimator."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import compress
from typing import Any, ClassVar, Self, cast

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.estimators.base import MAXITER, Estimator, Refusals, Review
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.glm.ascent import Ascent, Point, Step, is_intercept, precisions_of
from spatialpanel.estimators.glm.effect_bias import effect_variances, lag_instruments, restored
from spatialpanel.estimators.glm.separation import at_bounds
from spatialpanel.estimators.linear_equations import LinearEquations
from spatialpanel.numerics.roots import inverse_on, square_roots
from spatialpanel.numerics.streamed import mixed
from spatialpanel.panel.design import Design
from spatialpanel.panel.written_lags import holds_own_past
from spatialpanel.parts.links import LinkResponse
from spatialpanel.regression.projection import cross

HOLDS_RHO = "holds_rho"  # the option of a fit whose rho is not identified, and stays at zero
_ROOT_FOUND = 1e-10  # a squared distance, in standard errors
_LONGEST_MOVE = 3.0  # of the index, in one step towards it
_FEW_PERIODS = 10  # below which a correction of the first order leaves much of the bias


@dataclass(frozen=True)
class IndexEstimate(Estimate):
    """An estimate with its index (N, T), which holds the effects."""

    index: Array = field(default_factory=lambda: np.zeros(0))

    @property
    def point(self) -> Point:
        return Point(np.concatenate([self.basis_coefs, self.coefs, self.outcome]), self.index)


class WorkingObjective:
    """The ``Objective`` of a link. Penalties are chosen on the working regression at each fit."""

    filter_penalty = np.zeros(0)
    # The variance of 0/1 outcomes is known. Their residuals' own would fall as a curve overfits,
    # and so call for a lighter penalty still.
    least_squares = 0.0

    def __init__(self, ascent: Ascent, n_basis: int, free: Array, start: Array | None) -> None:
        self.ascent, self.free, self._n_basis, self._start = ascent, free, n_basis, start
        self.latest: Point | None = None

    def penalise(self, penalty: Array, discount: int = 0) -> None:
        self.ascent.penalty = np.pad(penalty, (0, len(self.free) - len(penalty)))

    def estimate_at(self, point: Point) -> IndexEstimate:
        basis, coefs, rho = np.split(point.values, [self._n_basis, self.ascent.size])
        return IndexEstimate(
            basis, coefs, rho, np.zeros(0), 1.0, converged=point.converged, index=point.index
        )

    def maximise(self, start: Array | None = None, maxiter: int = MAXITER) -> IndexEstimate:
        point = self.latest or self.ascent.first_point(self._start)
        self.latest = self.ascent.climb(point, self.free, maxiter)
        if not self.latest.converged and maxiter >= MAXITER:
            raise ValueError(
                "The pseudo-likelihood has no maximum that a search can find, since the model all "
                "but predicts some outcomes perfectly. Use fewer terms, or larger penalties."
            )
        return self.estimate_at(self.latest)

    def concentrated(self, theta: Array) -> Estimate:
        return self.maximise()

    def products(self, at: Estimate) -> Array:
        own = np.r_[: self.ascent.size, -1]
        products = self.ascent.step(cast(IndexEstimate, at).point, False).products[np.ix_(own, own)]
        products[-1, -1] = max(products[-1, -1], self.least_squares)
        return products

    def filter_products(self, at: Estimate) -> Array:
        return np.zeros((0, 0))


class PseudoLikelihood(Estimator):
    """Fits a response with a link. Once solved, its errors have the working weights."""

    key, title, is_likelihood, copies, reweighs = "pml", "pseudo-maximum likelihood", True, 20, True
    bootstrap_methods: ClassVar[dict[str, str]] = {"residual": "entity", "wild": "entity"}
    step: Step  # the working regression at the latest solution
    _solution: IndexEstimate

    @classmethod
    def build(cls, design: Design, corrected: bool, options: dict[str, Any]) -> Self:
        return cls(design, corrected, bool(options.get(HOLDS_RHO)))

    @classmethod
    def refusals(cls, design: Design, cov_type: str) -> Refusals:
        return [
            (not design.layout.structure.response.has_link, "this model. Use SpatialGLM"),
            (cov_type == "oim", "cov_type='oim'. The inverse information is 'nonrobust'"),
        ]

    def __init__(self, design: Design, corrected: bool, holds_rho: bool) -> None:
        sample, structure = design.sample, design.layout.structure
        self.response, self.holds_rho = cast(LinkResponse, structure.response), holds_rho
        self.precisions, self._unit = precisions_of(sample, self.response)
        super().__init__(sample, structure)
        self.corrected, self._start = corrected, design.start
        self.corrects_curvature = (
            corrected and self.response.has_effect_bias and self.fixed.count > 0
        )
        has_lasting = self.fixed.entity or bool(self.fixed.further)
        self.corrects_lags = corrected and has_lasting and holds_own_past(design)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "step"}

    @property
    def basis(self) -> Array:
        return self.curves.columns

    @property
    def variance_df(self) -> float:
        return self.residual_df

    @property
    def is_small(self) -> bool:
        return False

    def objective_of(self, y: Array, outcome_columns: Array | None = None) -> WorkingObjective:
        return self._objective(self.precisions)

    def _objective(self, precisions: Array) -> WorkingObjective:
        basis, exog = self.curves.known_columns(), self.sample.known_regressors()[0]
        columns = np.dstack([basis, exog]) if basis.size else exog
        ascent = Ascent(self.sample, self.response, self.outcome, self.fixed, columns, precisions)
        free = np.arange(len(ascent.penalty)) < (ascent.size if self.holds_rho else np.inf)
        objective = WorkingObjective(ascent, basis.shape[2], free, self._start)
        objective.penalise(self.curves.penalty)
        if basis.size and at_bounds(self.sample, self.response)[self.sample.observed].all():
            objective.least_squares = (self.errors.rank - self.discount) / self._unit
        return objective

    def gain(self, full: Estimate, restricted: Estimate) -> float:
        return 2 * (full.llf - restricted.llf) / (full.sigma2 * self._unit)

    def on_edge(self, estimate: Estimate) -> Array:
        return super().on_edge(estimate) | self.held

    @property
    def held(self) -> Array:
        return self.parameters.mask("outcome") & self.holds_rho

    def _directions(self, step: Step, free: Array) -> Array:
        """The swept columns or, beside the outcome's past, their fit on valid instruments."""
        columns = step.swept[:, :, :-1] * free
        if not self.corrects_lags:
            return columns
        instruments, weights = (
            lag_instruments(self.fixed, step) * free,
            step.sweep.weights[..., None],
        )
        span = mixed(instruments, square_roots(cross(instruments, instruments * weights))[1].T)
        return mixed(span, cross(span * weights, columns))

    def _debiased(self, objective: WorkingObjective, peak: IndexEstimate) -> IndexEstimate:
        """The root of the scores less their bias, searched for from the maximum."""
        if not (self.corrects_curvature or self.corrects_lags):
            return peak
        ascent, point = objective.ascent, peak.point
        free = objective.free & ~np.pad(self.outcome.on_edge(peak.outcome), (ascent.size, 0))
        share, before, gain = 1.0, np.zeros(len(free)), 0.0
        for _ in range(MAXITER):
            step = ascent.step(point)
            pull, change = self._towards_root(ascent, point, step, free)
            if pull @ change <= _ROOT_FOUND * step.products[-1, -1] / self.sample.nobs:
                return replace(objective.estimate_at(point), converged=peak.converged)
            # The bias has a slope of its own, which a secant along the last step allows for.
            if gain > (left := float(before @ pull)):
                share = min(share * gain / (gain - left), 1.0)
            while not self.outcome.contains((point.values + 1.05 * share * change)[ascent.size :]):
                share *= 0.8
            share = min(share, _LONGEST_MOVE / np.abs(step.swept[:, :, :-1] @ change).max())
            before, gain = change, float(pull @ change)
            point = ascent.moved_to(point, point.values + share * change, step.sweep)
            if not (point := ascent.climb(point, np.zeros(len(free), bool))).converged:
                break
        raise ValueError(
            "The correction for the effects' bias has no solution, since the panel is too short or "
            "the model too rich. To accept the bias, pass bias_correction=False."
        )

    def _towards_root(
        self, ascent: Ascent, point: Point, step: Step, free: Array
    ) -> tuple[Array, Array]:
        """The scores less their bias, and the change of the values that they call for."""
        weights, directions = step.sweep.weights, self._directions(step, free)
        scores = weights * step.swept[:, :, -1]
        if self.corrects_curvature:
            variances = effect_variances(self.fixed, step, ascent.precisions)
            scores += ascent.precisions * self.response.derivative(point.index, 2) * variances / 2
        information = cross(directions, directions * weights[:, :, None]) + np.diag(ascent.penalty)
        pull = cross(directions, scores[:, :, None])[:, 0] - ascent.penalty * point.values
        return pull, inverse_on(information, free) @ pull

    def _measured(self, ascent: Ascent, estimate: IndexEstimate) -> IndexEstimate:
        """With its log-likelihood, and with Pearson's dispersion in the working weights' unit."""
        y, index = self.sample.y * self.sample.observed, estimate.index
        rows = self.response.loglike(y, index) + self.response.constant(y)
        residuals, weights = self.response.working(y, index)
        squares = np.vdot(ascent.precisions * weights, residuals**2)
        llf = float(np.vdot(ascent.precisions, rows) * self._unit)
        return replace(estimate, llf=llf, sigma2=float(squares) / max(self.residual_df, 1))

    def _settle(self, ascent: Ascent, estimate: IndexEstimate) -> IndexEstimate:
        """Take the working regression at this estimate for the model."""
        self.step = step = ascent.step(estimate.point, not self.holds_rho)
        self._solution = self._measured(ascent, estimate)
        offset = 0.0 if self.sample.offset is None else self.sample.offset
        self._working = (estimate.index + step.residuals - offset) * self.sample.observed
        self._project(self.fixed.under(step.sweep.weights))
        return self._solution

    def solve(self, start: Array | None = None, maxiter: int = MAXITER) -> Estimate:
        objective = self.objective_of(self.sample.y)
        peak = objective.maximise(None, maxiter)
        self.curves.settle(lambda: objective.products(peak)[:-1, :-1])
        self.maximum = self._measured(objective.ascent, peak)
        estimate = self._settle(objective.ascent, self._debiased(objective, peak))
        return replace(estimate, llf=self.maximum.llf)

    def profiled(self, psi: Array) -> tuple[Ascent, IndexEstimate]:
        """The estimate with these parameters, and the curves and effects that suit them."""
        objective, given = self.objective_of(self.sample.y), Estimate.from_psi(psi, self.parameters)
        ascent, solution = objective.ascent, self._solution
        values = np.concatenate([solution.basis_coefs, given.coefs, given.outcome])
        point = ascent.moved_to(solution.point, values, self.step.sweep)
        point = ascent.climb(point, np.arange(len(values)) < len(solution.basis_coefs))
        return ascent, self._measured(ascent, objective.estimate_at(point))

    def at(self, psi: Array) -> Estimate:
        solved = self.solve()
        is_same = np.allclose(solved.psi[:-1], psi[:-1], rtol=1e-6, atol=0)
        return solved if is_same else self._settle(*self.profiled(psi))

    def derivatives(self, psi: Array) -> tuple[Array, Array]:
        """Each cell's score (N, T, k) and the Hessian, with the curves and effects profiled out."""
        ascent, estimate = self.profiled(psi)
        step, size = ascent.step(estimate.point), len(estimate.basis_coefs)
        whole = step.products[:-1, :-1] + np.diag(ascent.penalty)
        whole -= ascent.curvature(estimate.point, step)
        follow = inverse_on(whole, np.arange(len(whole)) < size) @ whole[:, size:]
        scores = (step.sweep.weights * step.residuals)[:, :, None] * step.swept[:, :, size:-1]
        return self._unit * scores, self._unit * (whole[size:] @ follow - whole[size:, size:])

    def refitter(self, estimate: Estimate) -> Callable[[Array], Estimate]:
        return partial(self._refit, cast(IndexEstimate, estimate).point)

    def _refit(self, start: Point, multipliers: Array) -> Estimate:
        objective = self._objective(self.precisions * multipliers)
        objective.latest = start
        return self._measured(objective.ascent, self._debiased(objective, objective.maximise()))

    def left_beside(self, estimate: Estimate, y: Array, curves: Array) -> Array:
        exog = self.sample.known_regressors()[0]
        level = estimate.coefs @ is_intercept(exog, self.sample.observed)
        terms = exog @ estimate.coefs + curves - level
        spread = self.outcome.invert(estimate.outcome, terms[:, :, None])[:, :, 0] + level
        return (self._working - spread) * self.sample.observed

    def partial(self, estimate: Estimate, y: Array) -> Array:
        """That of the working outcome, in which the curves' fit stands as if it had not spread."""
        curves = self.curves.known_columns() @ estimate.basis_coefs
        return self.left_beside(estimate, y, curves) + curves * self.sample.observed

    def equations(self, estimate: Estimate) -> LinearEquations:
        fit, weights = self.frozen(estimate), self.step.sweep.weights
        fit = replace(fit, sample=replace(self.sample, weights=weights))
        free = np.pad(~fit.on_edge[:-1], (len(estimate.basis_coefs), 0), constant_values=True)
        directions = self._directions(self.step, free) * np.sqrt(weights)[:, :, None]
        return LinearEquations(fit, directions, self._unit)

    def rho_strength(self, cov: Array) -> float:
        """The effective F of rho's column at a fit that holds it, given the ``cov`` of b.

        That column is W C b. Its square beyond what C spans is compared with what the noise in b
        would give, as by Montiel Olea and Pflueger (2013).
        """
        ascent, sweep = self.objective_of(self.sample.y).ascent, self.step.sweep
        size, coefs = ascent.size, self._solution.point.values[: ascent.size]
        swept = sweep.remove(
            np.dstack([ascent.columns, self.sample.w.lag(ascent.columns) * ascent.spreads])
        )
        products = sweep.products(swept)
        shared, own = (
            square_roots(products[:size, :size] + np.diag(ascent.penalty[:size]))[1]
            @ products[:size, size:],
            products[size:, size:],
        )
        beyond = own - shared.T @ shared
        chance = np.vdot(beyond, cov[:size, :size])
        is_spanned = chance <= 1e-9 * np.vdot(own, cov[:size, :size])
        return 0.0 if is_spanned else float(coefs @ beyond @ coefs / chance)

    @property
    def effect_errors(self) -> tuple[Array, Array]:
        """The bias and the variance (N, T) of the fitted effects, to the order of one over T.

        A function f of the index then has the bias f' times the first plus f'' / 2 times the other.
        """
        if not self.corrects_curvature:
            return np.zeros(self.precisions.shape), np.zeros(self.precisions.shape)
        step, index = self.step, self._solution.index
        variances = effect_variances(self.fixed, step, self.precisions)
        bends = self.response.derivative(index, 2) * self.precisions * variances / 2
        bias = step.sweep.fitted((-bends / np.maximum(step.sweep.weights, 1e-300))[:, :, None])
        return bias[:, :, 0] * self.sample.observed, variances

    def effect_terms(self, weights: Array) -> Array:
        """Each cell's term in the error of the effects' sum with these ``weights`` (N, T).

        They are scaled so that their squares allow for serial correlation.
        """
        sweep = self.step.sweep
        loadings = sweep.fitted((weights / np.maximum(sweep.weights, 1e-300))[:, :, None])[:, :, 0]
        terms = loadings * sweep.weights * self.step.residuals
        return restored(terms, self.fixed, sweep.weights)

    @property
    def deviance(self) -> float:
        """At the maximum."""
        y, index = self.sample.y * self.sample.observed, cast(IndexEstimate, self.maximum).index
        gaps = self.response.saturated(y) - self.response.loglike(y, index)
        return float(2 * self._unit * np.vdot(self.precisions, gaps))

    def summary_rows(self) -> dict[str, str]:
        sources = {"the effects": self.corrects_curvature, "the outcome's past": self.corrects_lags}
        rows = {
            "Deviance": f"{self.deviance:,.3f}",
            "Dispersion": f"{self._solution.sigma2 * self._unit:.3g} (Pearson)",
        }
        if any(sources.values()):
            rows["Bias correction"] = "for " + " and ".join(compress(sources, sources.values()))
        return rows

    def warnings(self, review: Review) -> list[str]:
        warnings = []
        if self.holds_rho:
            cause, other = "No regressor matters enough", ""
            if self.sample.has_durbin:
                cause = "Beside the Durbin terms, no regressor matters enough"
                other = " Or leave out durbin=, since rho may be identified without those terms."
            warnings.append(
                f"{cause} to identify rho, which spreads their effects. It is held at zero and has "
                "no interval, and the indirect and total impacts are withheld. For spillovers from "
                f"the neighbours alone, pass spatial=False and durbin=True.{other}"
            )
        length = self.sample.nobs / self.sample.observed.any(axis=1).sum()
        if self.fixed.entity and self.corrects_lags and length < _FEW_PERIODS:
            warnings.append(
                f"With {length:.0f} periods an entity, the correction leaves a fifth or more of "
                "the bias that its effect causes beside the outcome's past."
            )
        return warnings
