"""Spatial 2SLS, EC2SLS, GS2SLS and two-step GMM, as one estimator."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property
from itertools import compress
from typing import Any, ClassVar, Self

import numpy as np

from spatialpanel._checks import Array, check_count, listing
from spatialpanel._limits import MOST_INSTRUMENT_LAGS
from spatialpanel.curves.columns import Curves, RoughCurves
from spatialpanel.estimators.base import MAXITER, Estimator, Refusals, Review
from spatialpanel.estimators.checks import FOLLOWING, Check, Checks, Rule
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.factors import (
    Components,
    FactorProjection,
    alternate,
    count_in,
    free_shape,
    most_factors,
)
from spatialpanel.estimators.iv.equations import MomentEquations
from spatialpanel.estimators.iv.error_moments import ErrorMoments
from spatialpanel.estimators.iv.first_stage import WEAK, strengths
from spatialpanel.estimators.iv.instruments import Instruments, squares
from spatialpanel.estimators.iv.objective import Stage, TwoStage
from spatialpanel.estimators.iv.options import IvOptions
from spatialpanel.numerics.streamed import joined
from spatialpanel.panel.design import Design
from spatialpanel.panel.layout import Layout, source_names
from spatialpanel.panel.written_lags import written_lags
from spatialpanel.parts.factors import factors_of
from spatialpanel.parts.outcome import DegenerateFit
from spatialpanel.regression.projection import cross, flat, independent_columns

_ROUNDS, _SETTLED = 200, 1e-6
_RECOUNTS = 3


def _own_lags(design: Design) -> list[int]:
    """The places of the outcome's lags among the regressors, unless the user instruments them."""
    layout = design.layout
    return [k for k in written_lags(design) if layout.exog[k][0] not in layout.endogenous]


class InstrumentalVariables(Estimator):
    """Instruments for the endogenous regressors and the outcome's lags, and GMM for the errors."""

    key, stays_stable, takes, copies = "iv", False, ("instruments",), 30
    keywords: ClassVar[tuple[str, ...]] = (
        "steps",
        "spatial_lags",
        "time_lags",
        "instrument_factors",
    )
    _strengths: dict[str, tuple[float, ...]] | None = None  # at the latest solution
    objective: TwoStage  # that of the latest solution
    stage: Stage  # and its last step

    @classmethod
    def refusals(cls, design: Design, cov_type: str) -> Refusals:
        structure, sample = design.layout.structure, design.sample
        spatial_errors = bool(structure.errors.spatial_names)
        return [
            (
                not structure.outcome.is_linear,
                f"the {structure.outcome.title} model, which is not linear in its parameters. "
                "Use SpatialLag",
            ),
            (sample.scale is not None, "SpatialQuantile. Use SpatialLag with effects='random'"),
            (
                spatial_errors and not (sample.observed.all() and sample.w.for_errors.is_constant),
                "spatial errors beside gaps or changing weights, which their moments do not "
                "allow. Leave out the spatial errors, and use cov_type='cluster' with regions as "
                "groups",
            ),
            (
                spatial_errors and (sample.absorbed or sample.weights is not None),
                "spatial errors beside absorb=, trends= or weights=, which their moments do not "
                "allow. Leave out the spatial errors, which the default covariance allows for",
            ),
            (
                structure.effects.is_random and sample.weights is not None,
                "random effects beside weights=. Use fixed effects, or effects='pooled'",
            ),
            (
                structure.factors and not sample.observed.all(),
                "factors= in a panel with gaps. Use estimator='ml'",
            ),
            (
                spatial_errors and structure.factors,
                "spatial errors beside factors=. Use one of them, or estimator='ml'",
            ),
        ]

    @classmethod
    def read(
        cls, given: dict[str, Any], design: Design, cov_type: str, cov_options: dict[str, Any]
    ) -> dict[str, Any]:
        """The fields of ``IvOptions``."""
        structure, (n_entities, n_periods) = design.layout.structure, design.sample.y.shape
        # Without a filter, only an endogenous regressor's spatial lag calls for lagged instruments.
        lags_endogenous = any(
            lagged and name in design.layout.endogenous
            for name, lagged in design.layout.exog + design.layout.varying
        )
        settings: dict[str, Any] = {
            "steps": 1,
            "spatial_lags": 2 if structure.outcome.names else int(lags_endogenous),
            "time_lags": design.layout.n_initial or int(bool(_own_lags(design))),
            "instrument_factors": structure.factors.asked,
            **given,
        }
        check_count("steps", settings["steps"], 1, 2)
        check_count("spatial_lags", settings["spatial_lags"], 0, MOST_INSTRUMENT_LAGS)
        check_count("time_lags", settings["time_lags"], 0, min(MOST_INSTRUMENT_LAGS, n_periods - 1))
        if settings["time_lags"]:
            design.layout.periods.require_consecutive("time_lags")
        if (
            factors_of(settings["instrument_factors"], "instrument_factors")
            and not design.sample.observed.all()
        ):
            raise ValueError("instrument_factors needs a complete panel.")
        is_two_way = "ways" in cov_options
        if settings["steps"] == 2 and (
            cov_type not in ("spatial", "cluster", "robust", "bootstrap") or is_two_way
        ):
            raise ValueError(
                "steps=2 takes cov_type='spatial', 'cluster' or 'robust', not "
                + ("two-way clusters." if is_two_way else f"{cov_type!r}.")
            )
        clusters = cov_options.get("clusters")
        identical = cov_type in ("sandwich", "nonrobust")
        # A random effect is in all of an entity's rows, so no row has a variance of its own.
        # The instruments' tests need more groups than the covariances for a map would leave them.
        by_entity = cov_type in ("bootstrap", "spatial", "conley") or is_two_way
        if clusters is None and (by_entity or structure.effects.is_random):
            clusters = np.arange(n_entities)
        return {
            **settings,
            "identical": identical,
            "clusters": clusters,
            "maxlags": cov_options.get("maxlags"),
            **({"times": cov_options["times"]} if "times" in cov_options else {}),
        }

    @classmethod
    def build(cls, design: Design, corrected: bool, options: dict[str, Any]) -> Self:
        return cls(design, IvOptions(**options))

    def __init__(self, design: Design, options: IvOptions) -> None:
        sample, layout, structure = design.sample, design.layout, design.layout.structure
        self.options = options
        sources = layout.exog + layout.varying
        endogenous = np.array([name in layout.endogenous for name, _ in sources], bool)
        is_lag = np.array([bool(lag) and (name, False) in sources for name, lag in sources], bool)
        # The spatial lag of an endogenous regressor needs no outside instrument of its own.
        self._needs_outside = endogenous & ~is_lag
        endogenous[_own_lags(design)] = True
        self.names = source_names(layout.exog) + layout.varying_names
        self.names += structure.dynamics.names(layout.outcome)
        self.names += structure.outcome.lag_names(layout.outcome)
        super().__init__(sample, structure)
        self.effects = self.fixed
        self.instruments = Instruments(
            sample, endogenous, self.fixed, options, self.outcome.operators
        )
        self._refuse_unidentified()
        self._first_errors: Array | None = None
        if structure.factors:
            self._find_factors()

    def _attach(self, curves: Curves) -> None:
        super()._attach(curves)
        for name in ("_of_curves", "moments"):
            vars(self).pop(name, None)
        self._spans: dict[bytes, Array] = {}

    def with_curves(self, curves: Curves, exog: Array | None = None) -> Self:
        other = super().with_curves(curves, exog)
        if exog is not None:  # a curve that is held constant keeps its instruments
            other._held = self._of_curves
        return other

    _held: Array | None = None

    def __getstate__(self) -> dict[str, object]:
        lost = ("objective", "stage", "moments")  # which hold closures
        return {key: value for key, value in vars(self).items() if key not in lost}

    @cached_property
    def _of_curves(self) -> Array:
        if self._held is not None:
            return self._held
        return joined(self.instruments.for_curves(self.curves), self.instruments.for_rho())

    @cached_property
    def moments(self) -> ErrorMoments:
        return ErrorMoments(self)

    def span(self, theta: Array) -> Array:
        """The instruments' basis among the innovations."""
        key = theta.tobytes()
        if key not in self._spans:
            kept = dict(list(self._spans.items())[:1])
            self._spans = {**kept, key: self.instruments.span(self.errors, theta, self._of_curves)}
        return self._spans[key]

    def instrumented(self) -> tuple[Array, list[str], int]:
        """The columns (N, T, k) that need instruments, their names, and how many are regressors."""
        sample, instruments, y = self.sample, self.instruments, self.sample.y
        marks = np.append(instruments.of_exog, instruments.of_curves)
        own = self.outcome.regressors(np.zeros(len(self.outcome.names)), y)
        columns = joined(
            sample.exog[:, :, instruments.of_exog],
            sample.varying[:, :, instruments.of_curves],
            self.structure.dynamics.columns(sample, y),
            # Of coefficients on a basis, only the first is judged, which is the level.
            np.delete(own, slice(1, self.outcome.n_basis), axis=2),
        )
        names = [name for name, mark in zip(self.names, marks) if mark] + self.names[len(marks) :]
        return columns * sample.observed[:, :, None], names, int(marks.sum())

    def _refuse_unidentified(self) -> None:
        sample, instruments = self.sample, self.instruments
        columns, names, count = self.instrumented()
        rough = RoughCurves(sample, self.fixed)
        own = joined(sample.exog[:, :, ~instruments.of_exog], instruments.for_curves(rough, False))

        def independent(values: Array, blocks: Array) -> Array:
            """Of the ``blocks`` after the exogenous regressors."""
            sizes = np.sqrt(np.append(squares(own), squares(blocks)) + 1e-300)
            return independent_columns(values / sizes, 1e-9)[own.shape[2] :]

        marks = np.append(instruments.of_exog, instruments.of_curves)
        if plain := list(compress(names[:count], self._needs_outside[marks])):
            outside = instruments.outside
            useful = int(independent(flat(self.fixed.remove(joined(own, outside))), outside).sum())
            if useful < len(plain):
                idle = outside.shape[2] - useful
                raise ValueError(
                    f"The model is not identified: {listing(plain[useful:])} lacks an instrument. "
                    f"Each endogenous column ({listing(plain)}) needs one in instruments=."
                    + (
                        f" The effects and the regressors absorb {idle} of those given."
                        if idle
                        else ""
                    )
                    + (
                        " For its own lags as instruments, use estimator=sp.GMM()."
                        if not outside.size
                        else ""
                    )
                )
        theta = np.zeros(self.space.size)
        span = instruments.span(self.errors, theta, instruments.for_strength(rough))
        found = independent(
            cross(span, self.errors.at(theta).innovations(joined(own, columns))), columns
        )
        if not found.all():
            raise ValueError(
                f"The model is not identified: {listing(np.compress(~found, names))} lacks an "
                "instrument. Add exogenous regressors or instruments that differ between "
                "neighbours, or raise spatial_lags or time_lags."
            )

    def _find_factors(self) -> None:
        """The first stage of Kripfganz and Sarafidis (2025): the factors of its residuals."""
        most = most_factors(self.effects, self.structure.factors.asked)
        rough = self.with_curves(RoughCurves(self.sample, self.fixed))
        objective = rough.objective_of(self.sample.y)
        if (span := self.instruments.defactored_span(rough._of_curves)) is not None:
            objective.pilot = replace(objective.pilot, span=span)
        left = objective.pilot_errors()
        if self.structure.factors.is_chosen:
            most = self._count_factors(rough, left[:, :, 0], most)
        if most:
            found = Components.of(left[:, :, 0], most)
            self.rebind(FactorProjection(self.effects, found, both=self.options.steps == 1))
            self._first_errors = self.fixed.remove(left)[:, :, 0]

    def _count_factors(self, rough: InstrumentalVariables, left: Array, most: int) -> int:
        """A fit that ignores factors hides some, so they are counted again with one to spare."""
        shape, y = free_shape(self.effects), self.sample.y
        for _ in range(_RECOUNTS):
            found = Components.of(left, min(count_in(left, shape, most) + 1, most))
            rough.rebind(FactorProjection(self.effects, found))
            try:
                left = rough.left(rough.objective_of(y).maximise(), y)
            except DegenerateFit:  # the spare factor has used up an instrument
                break
            left = self.effects.remove(left[:, :, None])[:, :, 0]
        return count_in(left, shape, most)

    @property
    def variance_df(self) -> float:
        return self.residual_df - self.filter_df

    @property
    def is_small(self) -> bool:
        return False

    @property
    def inflation(self) -> float:
        """The rows over the residuals that the effects leave free."""
        return self.sample.nobs / self.errors.rank

    def gain(self, full: Estimate, restricted: Estimate) -> float:
        return (restricted.distance - full.distance) / full.sigma2

    def objective_of(self, y: Array, outcome_columns: Array | None = None) -> TwoStage:
        return TwoStage(self, y, self.span, self.moments)

    def first_errors(self, objective: TwoStage) -> Array:
        """The residuals (N, S) from which the moments' covariance is estimated."""
        if self._first_errors is not None and self.options.steps == 2:
            return self._first_errors
        return self._one_step_errors(objective, objective.maximise())

    def _one_step_errors(self, objective: TwoStage, first: Estimate) -> Array:
        stage = objective.stage(first.theta)
        return stage.residuals(stage.slopes(objective.ridge)[0])

    def _last_step(self, objective: TwoStage, errors: Array | None) -> tuple[Estimate, Stage]:
        estimate = objective.maximise()
        stage = objective.stage(estimate.theta)
        if self.options.steps == 2:
            errors = self._one_step_errors(objective, estimate) if errors is None else errors
            self.options.check_groups(stage.span.shape[2], self.sample.y.shape[1], "steps=2")
            moment_cov = self.options.moment_cov(stage.span, errors, self.inflation)
            stage = replace(stage, root=np.linalg.cholesky(moment_cov / estimate.sigma2))
            estimate = replace(objective.estimate_of(stage, estimate.theta), sigma2=estimate.sigma2)
        return replace(estimate, llf=np.nan), stage

    def solve(self, start: Array | None = None, maxiter: int = MAXITER) -> Estimate:
        # Two-step GMM keeps the factors of its first step.
        iterates = self.fixed.n_factors and self.options.steps == 1
        settled = not iterates or alternate(self, self._fit_given_factors, _ROUNDS, _SETTLED)
        self.objective = objective = self.objective_of(self.sample.y)
        first = objective.maximise()
        self.curves.settle(lambda: objective.products(first)[:-1, :-1])
        estimate, self.stage = self._last_step(objective, self._first_errors)
        self.maximum, self._strengths = replace(estimate, converged=settled), None
        return self.maximum

    def _fit_given_factors(self) -> tuple[Components, float]:
        left = self.left(self.objective_of(self.sample.y).maximise(), self.sample.y)
        common = self.fixed.common(left[:, :, None])[:, :, 0]
        return Components.of(common, self.fixed.n_factors), 0.0

    def at(self, psi: Array) -> Estimate:
        solved, given = self.solve(), Estimate.from_psi(psi, self.parameters)
        size, moments = len(solved.basis_coefs), self.stage.moments
        basis = moments[:, :size]
        moved = moments[:, size:-1] @ (given.psi - solved.psi)[: moments.shape[1] - size - 1]
        change = np.linalg.solve(basis.T @ basis + np.diag(self.curves.penalty), basis.T @ moved)
        return replace(given, basis_coefs=solved.basis_coefs - change)

    def refit(self, y: Array) -> Estimate:
        return self._last_step(self.objective_of(y), None)[0]

    def refitter(self, estimate: Estimate) -> Callable[[Array], Estimate]:
        return self.refit

    def equations(self, estimate: Estimate) -> MomentEquations:
        return MomentEquations(self.frozen(estimate), self.objective, self.stage)

    def first_stage(self) -> dict[str, tuple[float, ...]]:
        if self._strengths is not None:
            return self._strengths
        instruments, theta = self.instruments, self.maximum.theta
        suspect, names, _ = self.instrumented()
        curves = self.curves.columns[:, :, ~instruments.of_curves[self.curves.owners()]]
        own = joined(suspect, self.sample.exog[:, :, ~instruments.of_exog], curves)
        columns, span = self.errors.at(theta).innovations(own), self.span(theta)
        if instruments.of_curves.any() or self.outcome.n_basis:
            span = instruments.span(self.errors, theta, instruments.for_strength(self.curves))
        self._strengths = strengths(
            names, columns, span, self.options, self.errors.rank, self.inflation
        )
        return self._strengths

    @classmethod
    def describe(cls, options: dict[str, Any]) -> str:
        return "two-step GMM" if options["steps"] == 2 else "instruments, one step"

    @classmethod
    def head_rows(cls, layout: Layout, options: dict[str, Any], corrected: bool) -> dict[str, str]:
        instruments = (
            f"{', '.join(['exogenous regressors', *layout.instruments])}; "
            f"{options['spatial_lags']} spatial and {options['time_lags']} time lags"
        )
        return {"Instruments": instruments} | super().head_rows(layout, options, corrected)

    def warnings(self, review: Review) -> list[str]:
        weak = {name: row[0] for name, row in self.first_stage().items() if row[0] < WEAK}
        if not weak:
            return super().warnings(review)
        return [
            *super().warnings(review),
            f"The instruments of {listing(weak)} are weak: the least effective F is "
            f"{min(weak.values()):.1f}, below {WEAK:g}. Estimates then lean towards least squares, "
            "and intervals can be too short. See first_stage().",
        ]

    def checks(self, review: Review, common: Checks) -> dict[str, Check | Rule]:
        # Instruments for W y need no variance, but the moments for lambda do.
        is_allowed = not self.structure.errors.spatial_names
        rows: dict[str, Check | Rule] = {
            FOLLOWING: replace(common.tests[FOLLOWING], is_allowed=is_allowed)
        }
        if statistics := [row[0] for row in self.first_stage().values()]:
            advice = "see first_stage(); use stronger instruments"
            if self.sample.has_durbin:
                advice += ", or fewer Durbin terms, which use up those of W y"
            elif self.options.spatial_lags != 1:
                advice += ", or fewer, as with spatial_lags=1"
            rows["weak instruments"] = Rule(min(statistics), min(statistics) < WEAK, advice)
        return rows
