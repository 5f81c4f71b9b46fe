"""Instrumental quantile regression (Chernozhukov and Hansen, 2006), as an estimator."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self, cast

import numpy as np
from scipy import stats

from spatialpanel._checks import Array
from spatialpanel.curves.columns import Curves, RoughCurves
from spatialpanel.estimators.base import MAXITER, Refusals, Review
from spatialpanel.estimators.checks import Check, Checks, Rule
from spatialpanel.estimators.estimate import Estimate, Residuals
from spatialpanel.estimators.iv.instrumental_variables import InstrumentalVariables
from spatialpanel.estimators.iv.objective import TwoStage
from spatialpanel.estimators.iv.options import IvOptions
from spatialpanel.estimators.linear_equations import JackknifedEquations
from spatialpanel.estimators.quantreg.bad_cases import refuse_short, refuse_ties, refuse_weak
from spatialpanel.estimators.quantreg.exact import exact_fit
from spatialpanel.estimators.quantreg.halves import first_half
from spatialpanel.estimators.quantreg.smoothed import Equations, NoSolution, Piece, Solution
from spatialpanel.numerics.roots import inverse_on, square_roots
from spatialpanel.panel.design import Design
from spatialpanel.panel.layout import Layout
from spatialpanel.parts.absorbed import entity_means
from spatialpanel.regression.projection import FixedEffects, cross, entity_sums
from spatialpanel.regression.weighted_sweep import WeightedSweep

_BANDWIDTH = 0.4  # times the residuals' scale, over the cube root of the rows for each coefficient
_WIDER = 2**0.5  # the halves' bandwidth, with which the jackknife removes the smoothing's bias too
_NO_ROOT = (
    "The equations of the quantile {q:g} did not converge. Few rows lie near it, or the "
    "instruments are weak there. Use a q nearer the median, fewer terms, or a bandwidth= "
    "above {h:.3g}."
)


@dataclass(frozen=True)
class QuantileEstimate(Estimate):
    """An estimate with its residuals (N, T), which are net of the effects."""

    resid: Array = field(default_factory=lambda: np.zeros(0))


def local_scale(resid: Array, q: float) -> float:
    """The deviation of the normal law that has the residuals' density around their quantile."""
    reach = min(0.2, 0.75 * q, 0.75 * (1 - q))
    levels = np.array([q - reach, q + reach])
    return float(np.ptp(np.quantile(resid, levels)) / np.ptp(stats.norm.ppf(levels)))


class QuantileObjective:
    """The ``Objective`` that chooses penalties, on the working regression at each root."""

    filter_penalty = np.zeros(0)

    def __init__(self, estimator: QuantileRegression) -> None:
        self._estimator, self._penalty = estimator, estimator.curves.penalty
        self._latest: Solution | None = None

    def penalise(self, penalty: Array, discount: int) -> None:
        self._penalty = penalty

    def maximise(self, start: Array | None = None) -> Estimate:
        self._latest = self._estimator.root(self._penalty, self._latest)
        return self._estimator.estimate_at(self._latest)

    def concentrated(self, theta: Array) -> Estimate:
        return self.maximise()

    def products(self, at: Estimate) -> Array:
        return self._estimator.working_products(cast(QuantileEstimate, at).resid)

    def filter_products(self, at: Estimate) -> Array:
        return np.zeros((0, 0))


class QuantileRegression(InstrumentalVariables):
    """Each column's instrument is its first-stage fit, and 2SLS gives the start and the scale.

    Scores are divided by the residuals' density, so that they are in the outcome's units.
    """

    key, title = "quantile", "smoothed quantile equations"
    copies, reweighs, corrects = 60, True, True
    keywords = ("q", "bandwidth", "spatial_lags")
    bootstrap_methods: ClassVar[dict[str, str]] = {"residual": "entity", "wild": "entity"}
    _solution: Solution  # the latest, with the residuals of the halves if it is corrected
    _uncorrected: Array  # the root before the jackknife

    @classmethod
    def refusals(cls, design: Design, cov_type: str) -> Refusals:
        return [
            (
                design.layout.structure.response.estimator != cls.key,
                "this model. Use SpatialQuantReg",
            )
        ]

    @classmethod
    def read(
        cls, given: dict[str, Any], design: Design, cov_type: str, cov_options: dict[str, Any]
    ) -> dict[str, Any]:
        lags = {name: value for name, value in given.items() if name == "spatial_lags"}
        clusters = {"clusters": np.arange(len(design.sample.y))}  # which judge the first stage
        own = {"q": float(given["q"]), "bandwidth": given.get("bandwidth")}
        return super().read(lags, design, "cluster", clusters) | own

    @classmethod
    def build(cls, design: Design, corrected: bool, options: dict[str, Any]) -> Self:
        return cls(design, corrected, **options)

    @classmethod
    def describe(cls, options: dict[str, Any]) -> str:
        return f"quantile {options['q']:g}"

    @classmethod
    def head_rows(cls, layout: Layout, options: dict[str, Any], corrected: bool) -> dict[str, str]:
        rows = super().head_rows(layout, options, corrected)
        has_instruments = layout.has_instruments or layout.structure.outcome.names
        return rows if has_instruments else {"Estimator": rows["Estimator"]}

    def __init__(
        self, design: Design, corrected: bool, q: float, bandwidth: float | None, **options: Any
    ) -> None:
        super().__init__(design, IvOptions(**options))
        sample, self.q, self._outcome_name = self.sample, q, design.layout.outcome
        refuse_short(self.fixed, q)
        self.weights = sample.observed * (1.0 if sample.weights is None else sample.weights)
        rough = self.with_curves(RoughCurves(sample, self.fixed))
        pilot = TwoStage(rough, sample.y, rough.span, rough.moments)
        rough.maximum = pilot.maximise()
        refuse_weak(InstrumentalVariables.first_stage(rough), bool(self.outcome.names))
        resid = pilot.pilot_errors()[sample.observed]
        scale = local_scale(resid, q) * (sample.nobs / self.errors.rank) ** 0.5
        if not scale > 1e-9 * resid.std():
            refuse_ties(sample.y, self.fixed, self.weights, q, self._outcome_name)
            scale = float(resid.std())
        rows = sample.nobs / (self.fixed.count + pilot.columns.shape[2])
        self.is_exact, self._density = bandwidth == 0, stats.norm.pdf(stats.norm.ppf(q)) / scale
        self.bandwidth = bandwidth or _BANDWIDTH * scale * rows ** (-1 / 3)
        self.corrected = corrected and bool(self.fixed.count)
        if self.is_exact and (self.corrected or self.instrumented()[1] or sample.varying.size):
            raise ValueError(
                "bandwidth=0 is the plain linear programme, which has no instruments, no curves "
                "and no correction. Pass spatial=False and bias_correction=False, or leave it out."
            )

    def _attach(self, curves: Curves) -> None:
        super()._attach(curves)
        vars(self).pop("_columns", None)

    @cached_property
    def _columns(self) -> tuple[Array, Array, Array]:
        """The columns and last the outcome; their instruments; and the 2SLS ``Stage``'s moments."""
        linear = TwoStage(self, self.sample.y, self.span, self.moments)
        roots = np.sqrt(np.where(self.sample.observed, self.weights, np.inf))[:, :, None]
        return linear.columns, linear.pilot.fitted() / roots, linear.pilot.moments

    def _equations(self, penalty: Array, weights: Array, widening: float = 1.0) -> Equations:
        (columns, instruments, _), whole = (
            self._columns,
            Piece(1.0, self.fixed, weights, self.q, widening * self.bandwidth),
        )
        ridge = np.pad(penalty, (0, instruments.shape[2] - len(penalty))) * self._density
        return Equations([whole], columns[:, :, :-1], instruments, ridge)

    @cached_property
    def _halves(self) -> list[FixedEffects]:
        first = first_half(self.fixed, self.sample.y)
        return [
            FixedEffects(one, self.fixed.terms) for one in (first, self.fixed.observed & ~first)
        ]

    def _jackknifed(self, equations: Equations) -> Equations:
        """Twice the equations less those of the halves, each of which has effects of its own."""
        if not self.corrected:
            return equations
        whole, wider = equations.pieces[0], _WIDER * self.bandwidth
        halves = [
            Piece(-1.0, one, whole.weights * one.observed, self.q, wider) for one in self._halves
        ]
        return replace(equations, pieces=[replace(whole, sign=2.0), *halves])

    def _solved(self, equations: Equations, start: Solution, maxiter: int = MAXITER) -> Solution:
        resids = [*start.resids[:1]] * len(equations.pieces)
        try:
            return equations.solve(
                replace(start, resids=resids), np.ones(len(start.values), bool), maxiter
            )
        except NoSolution:
            self._refuse_ties(start.resids[0])
            raise NoSolution(_NO_ROOT.format(q=self.q, h=self.bandwidth)) from None

    def _refuse_ties(self, resid: Array) -> None:
        nearness = self.weights * stats.logistic.pdf(resid / self.bandwidth) + 1e-300
        refuse_ties(self.sample.y, self.fixed, nearness, self.q, self._outcome_name)

    def root(
        self, penalty: Array, start: Solution | None = None, maxiter: int = MAXITER
    ) -> Solution:
        """That of the uncorrected equations. Without a start, wider smoothing leads up to it."""
        if start is None:
            columns, _, moments = self._columns
            ridge = np.diag(np.pad(penalty, (0, columns.shape[2] - 1 - len(penalty))))
            gram = moments[:, :-1].T @ moments
            values = inverse_on(gram[:, :-1] + ridge, np.ones(len(gram), bool)) @ gram[:, -1]
            resid = self.fixed.remove((columns @ np.append(-values, 1))[:, :, None])[:, :, 0]
            start = Solution(values, [resid])
            reach = np.abs(resid[self.sample.observed]).mean() / self.bandwidth
            for widening in 3.0 ** np.arange(int(np.log(max(reach, 1)) / np.log(3)), 0, -1):
                start = self._solved(self._equations(penalty, self.weights, widening), start)
        return self._solved(self._equations(penalty, self.weights), start, maxiter)

    def estimate_at(self, solution: Solution) -> QuantileEstimate:
        """Its ``sigma2`` is the variance of the scores over their slope, in the outcome's units."""
        resid = solution.resids[0] * self.sample.observed
        basis, coefs, rho = np.split(
            solution.values, np.cumsum([self.basis.shape[2], self.n_coefs])
        )
        scores, slopes = self._working(resid)
        sigma2 = np.vdot(self.weights, scores**2) / np.vdot(self.weights, slopes)
        return QuantileEstimate(basis, coefs, rho, np.zeros(0), float(sigma2), resid=resid)

    def _working(self, resid: Array) -> tuple[Array, Array]:
        scores, slopes = Piece(1.0, self.fixed, self.weights, self.q, self.bandwidth).scores(resid)
        return scores * self.sample.observed / self._density, slopes / self._density

    def _levelled(self, slopes: Array, fixed: FixedEffects) -> WeightedSweep:
        """The sweep under the density. Beside entity effects that is each entity's mean."""
        if self.fixed.entity:
            slopes = entity_means(slopes, self.sample.observed)[:, None]
        return WeightedSweep(fixed, self.weights * fixed.observed * slopes)

    def working_products(self, resid: Array) -> Array:
        """Those of the instruments of the basis and the regressors, and of the working residual."""
        (scores, slopes), size = self._working(resid), self.basis.shape[2] + self.n_coefs
        sweep = WeightedSweep(self.fixed, self.weights * slopes)
        swept = sweep.remove(np.dstack([self._columns[1][:, :, :size], scores / slopes]))
        products = sweep.products(swept)
        dispersion = np.vdot(self.weights, scores**2) / np.vdot(self.weights, slopes)
        products[-1, -1] = dispersion * self.sample.nobs
        return products

    def objective_of(self, y: Array, outcome_columns: Array | None = None) -> Any:
        return QuantileObjective(self)

    def solve(self, start: Array | None = None, maxiter: int = MAXITER) -> Estimate:
        penalty = self.curves.penalty
        if self.is_exact:
            columns = self._columns[0]
            values, resid = exact_fit(
                self.sample.y, columns[:, :, :-1], self.fixed, self.weights, self.q
            )
            solution = Solution(values, [resid])
        else:
            solution = self.root(penalty, None, maxiter)
        self._refuse_ties(solution.resids[0])
        self.curves.settle(lambda: self.working_products(solution.resids[0])[:-1, :-1])
        self._uncorrected = solution.values
        if self.corrected:
            solution = self._solved(
                self._jackknifed(self._equations(penalty, self.weights)), solution
            )
        self._solution, self._strengths = solution, None
        self.maximum = self.estimate_at(solution)
        return self.maximum

    def at(self, psi: Array) -> Estimate:
        solved, size = self.solve(), self.basis.shape[2]
        if np.allclose(solved.psi[:-1], psi[:-1], rtol=1e-6, atol=0):
            return solved
        values = np.append(solved.basis_coefs, psi[:-1])
        equations = self._jackknifed(self._equations(self.curves.penalty, self.weights))
        move = equations.columns @ (values - self._solution.values)
        start = Solution(values, [resid - move for resid in self._solution.resids])
        self._solution = equations.solve(start, np.arange(len(values)) < size, MAXITER)
        return self.estimate_at(self._solution)

    def refitter(self, estimate: Estimate) -> Callable[[Array], Estimate]:
        return self._refit

    def _refit(self, multipliers: Array) -> Estimate:
        equations = self._equations(self.curves.penalty, self.weights * multipliers)
        return self.estimate_at(self._solved(self._jackknifed(equations), self._solution))

    def residuals(self, estimate: Estimate, y: Array | None = None) -> Residuals:
        """The innovations are the scores, standardised."""
        resid = cast(QuantileEstimate, estimate).resid
        scores = np.sqrt(self.weights) * self._working(resid)[0]
        return Residuals(
            partial=self.partial(estimate, self.sample.y),
            curves=self.curves.fitted(estimate.basis_coefs),
            errors=resid,
            innovations=scores / np.sqrt(np.vdot(scores, scores) / max(self.residual_df, 1)),
            weighted=self.errors.at(estimate.theta),
        )

    def equations(self, estimate: Estimate) -> Any:
        """To first order each piece weighs the same scores by its own swept instruments.

        One factor then adds the noise of the pieces' own scores, as the entities' sums show it.
        """
        equations = self._jackknifed(self._equations(self.curves.penalty, self.weights))
        scores, slopes = self._working(cast(QuantileEstimate, estimate).resid)
        directions, exact = np.zeros((2, *equations.instruments.shape))
        for piece, resid in zip(equations.pieces, self._solution.resids):
            swept = piece.sign * self._levelled(slopes, piece.fixed).remove(equations.instruments)
            terms = piece.weights * piece.scores(resid)[0] / self._density
            directions += swept
            exact += swept * terms[:, :, None]
        first = entity_sums(directions * (self.weights * scores)[:, :, None])
        white = square_roots(cross(directions, directions))[1].T
        noise = np.var(entity_sums(exact) @ white, axis=0).sum() / max(
            np.var(first @ white, axis=0).sum(), 1e-300
        )
        spread = np.sqrt(noise * np.vdot(self.weights, scores**2) / max(self.residual_df, 1))
        directions *= (np.sqrt(self.weights) * spread / np.sqrt(estimate.sigma2))[:, :, None]
        slopes = equations.linearised(self._solution)[0] / self._density
        found = JackknifedEquations(self.frozen(estimate), directions, slopes, exact)
        if self.corrected:  # in the tails the jackknife removes only about half of the bias
            move = np.append(self._solution.values - self._uncorrected, 0)
            found.bias_left = found.information @ move
        return found

    def first_stage(self) -> Any:
        return super().first_stage() or None

    def warnings(self, review: Review) -> list[str]:
        if self.outcome.contains(self.maximum.outcome):
            return []
        return ["The estimate of rho lies outside the stable range, so there are no impacts."]

    def checks(self, review: Review, common: Checks) -> dict[str, Check | Rule]:
        return {}

    def summary_rows(self) -> dict[str, str]:
        resid = cast(QuantileEstimate, self.maximum).resid
        rows = {
            "Bandwidth": "none" if self.is_exact else f"{self.bandwidth:.3g}",
            "Check loss": f"{np.vdot(self.weights, resid * (self.q - (resid < 0))):.6g}",
        }
        return rows | ({"Bias correction": "half-panel jackknife"} if self.corrected else {})
