"""What an estimator is, and what it must say of itself."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol, Self

import numpy as np

from spatialpanel._checks import Array, listing
from spatialpanel.curves.columns import Curves
from spatialpanel.estimators.checks import SERIAL, Check, Checks, Rule
from spatialpanel.estimators.equations import EstimatingEquations
from spatialpanel.estimators.estimate import Estimate, FrozenFit, Residuals
from spatialpanel.numerics.streamed import Columns, joined, mixed
from spatialpanel.panel.design import Design
from spatialpanel.panel.layout import Layout
from spatialpanel.parts.dynamics import System
from spatialpanel.parts.effects import Effects, EntityEffects, TimeEffects, TwoWayEffects
from spatialpanel.parts.sample import Sample
from spatialpanel.parts.structure import Structure
from spatialpanel.regression.error_covariance import Errors
from spatialpanel.regression.error_solvers import errors_on, fixed_effects
from spatialpanel.regression.projection import FixedEffects

Refusals = list[tuple[object, str]]  # whether each applies, and what the estimator cannot take
MAXITER = 100
SMALL_PANEL = 500  # rows, beyond which curves bias the other parameters by little


@dataclass(frozen=True)
class Review:
    """What an estimator may look at to warn of its solution, or to check it."""

    scores: EstimatingEquations
    cov: Array  # of the public parameters
    names: list[str]
    is_compared: bool  # whether the default has measured its bias against the M-estimator


class Objective(Protocol):
    """What an estimator optimises for one outcome. A smoother chooses its size by this."""

    filter_penalty: Array  # which takes effect with ``penalise``

    def penalise(self, penalty: Array, discount: int) -> None:
        """Add ``penalty`` times each squared basis coefficient to the sum of squares."""

    def concentrated(self, theta: Array) -> Estimate:
        """The best estimate at these error parameters. Its ``llf`` compares curves' sizes."""

    def maximise(self, start: Array | None = None) -> Estimate:
        """The same, with the error parameters estimated too."""

    def products(self, at: Estimate) -> Array:
        """The weighted cross-products of the basis, the regressors and the residual."""

    def filter_products(self, at: Estimate) -> Array:
        """A linear filter's information times sigma2, without its penalty, given the rest."""


class Estimator(ABC):
    """A model's parts on one sample, and a way to estimate them for any outcome.

    It holds all that depends on the design alone, so that a new outcome costs little.
    """

    members: ClassVar[dict[str, type[Estimator]]] = {}
    key: ClassVar[str]  # the value of ``estimator`` in ``fit`` and in saved files
    title: ClassVar[str]
    keywords: ClassVar[tuple[str, ...]] = ()  # the arguments of ``fit`` that are its own
    takes: ClassVar[tuple[str, ...]] = ()  # of "instruments" and "predetermined"
    is_likelihood: ClassVar[bool] = False  # whether it maximises that, and not only starts there
    corrects: ClassVar[bool] = False  # whether it has a bias correction though it is no likelihood
    can_refit: ClassVar[bool] = True
    copies: ClassVar[int] = 35  # of one column of the panel, which it needs beyond the likelihood
    # Bootstrap methods that would undo what the estimator allows for, and what takes their place.
    bootstrap_methods: ClassVar[dict[str, str]] = {}
    # Whether a bootstrap's draws are random weights on the entities, in place of new outcomes.
    reweighs: ClassVar[bool] = False
    stays_stable: ClassVar[bool] = True  # whether it keeps rho and its like inside their space
    corrected = True  # whether it counts what the fixed effects use up
    constant = 0.0  # what its likelihood adds, if it has one
    maximum: Estimate  # the latest solution, before any correction

    def __init_subclass__(cls) -> None:
        if "key" in vars(cls):
            cls.members[cls.key] = cls

    @classmethod
    def describe(cls, options: dict[str, Any]) -> str:
        """Its name in tables, given the options that ``read`` gave."""
        return cls.title

    @classmethod
    def head_rows(cls, layout: Layout, options: dict[str, Any], corrected: bool) -> dict[str, str]:
        """The rows in the head of the summary that need no estimate."""
        return {"Estimator": cls.describe(options)}

    @classmethod
    @abstractmethod
    def build(cls, design: Design, corrected: bool, options: dict[str, Any]) -> Estimator:
        """The estimator of a model, with the ``options`` that ``read`` gave."""

    @classmethod
    def refusals(cls, design: Design, cov_type: str) -> Refusals:
        return []

    @classmethod
    def read(
        cls, given: dict[str, Any], design: Design, cov_type: str, cov_options: dict[str, Any]
    ) -> dict[str, Any]:
        """Check the estimator's own arguments of ``fit``, and turn them into plain values."""
        return {}

    def __init__(
        self, sample: Sample, structure: Structure, fixed: FixedEffects | None = None
    ) -> None:
        self.sample, self.structure = sample, structure
        self.outcome = structure.outcome.in_sample(sample)
        # The penalty on each of the filter's parameters, the lighter one of the fit around which
        # their intervals lie, and the filter's effective df.
        self.filter_penalty: Array = np.zeros(len(self.outcome.names))
        self.band_penalty: Array = self.filter_penalty
        self.filter_df = float(len(self.outcome.names))
        self._project(fixed or fixed_effects(sample, structure))
        self._attach(Curves(sample, self.fixed))

    def _project(self, fixed: FixedEffects) -> None:
        self.fixed = fixed
        self.errors = self.counted = errors_on(self.sample, self.structure, fixed)
        self.space = self.errors.space

    def rebind(self, fixed: FixedEffects) -> None:
        """Project out ``fixed`` from now on, as when the factors in it have moved."""
        self._project(fixed)
        self.curves.fixed = fixed
        self._attach(self.curves)

    def _attach(self, curves: Curves) -> None:
        self.curves, scale = curves, self.sample.scale
        self.parameters = self.structure.parameters(
            [""] * self.sample.exog.shape[2], "", [] if scale is None else [""] * scale.shape[1]
        )
        self.n_coefs = self.parameters.count("regressors", "dynamics")

    def with_curves(self, curves: Curves, exog: Array | None = None) -> Self:
        """A copy with other curves and, if given, other constant regressors."""
        other = copy.copy(self)
        if exog is not None:
            other.sample = replace(curves.sample, exog=exog)
        other._attach(curves)
        return other

    @abstractmethod
    def solve(self, start: Array | None = None, maxiter: int = MAXITER) -> Estimate:
        """The estimate from the sample's own outcome, searched from theta = ``start``."""

    @abstractmethod
    def at(self, psi: Array) -> Estimate:
        """The estimate with these parameters, as if ``solve`` had found them."""

    @abstractmethod
    def refitter(self, estimate: Estimate) -> Callable[[Array], Estimate]:
        """A picklable function that estimates again, from an outcome drawn at ``estimate``."""

    @abstractmethod
    def objective_of(self, y: Array, outcome_columns: Array | None = None) -> Objective:
        """The objective of an outcome, whose ``outcome_columns`` may have been made already."""

    @abstractmethod
    def equations(self, estimate: Estimate) -> EstimatingEquations:
        """The estimating equations around an estimate."""

    @abstractmethod
    def gain(self, full: Estimate, restricted: Estimate) -> float:
        """The statistic that compares two optima of the objective, such as a likelihood ratio."""

    def start_from(self, objective: Objective) -> None:  # noqa: B027
        """Let later searches start where this objective's ended, if that saves work."""

    def notes(self) -> list[str]:
        """Notes for the summary of the latest solution."""
        return []

    def warnings(self, review: Review) -> list[str]:
        """Warnings about the latest solution."""
        if self.stays_stable or self.outcome.contains(self.maximum.outcome):
            return []
        return [
            f"The estimate of {listing(self.outcome.names)} lies outside the stable range, so "
            "there are no impacts, and predictions mean nothing. Check the instruments; after "
            "2SLS, with first_stage(). Without endogenous regressors, estimator='ml' keeps it "
            "inside."
        ]

    def checks(self, review: Review, common: Checks) -> dict[str, Check | Rule]:
        """Its rows of ``check_assumptions``, which add to the ``common`` ones or replace them."""
        if not self.parameters.count("dynamics"):
            return {}
        # Serial correlation biases a lag of the outcome, whatever the covariance allows for.
        advice = "fit(estimator='iv'), or more lags, as with lags=2 and lag(x)"
        return {SERIAL: replace(common.tests[SERIAL], advice=advice, is_allowed=False)}

    def first_stage(self) -> dict[str, tuple[float, ...]] | None:
        """The strength of the instruments of each column, if it has a first stage."""
        return None

    def summary_rows(self) -> dict[str, str]:
        """The rows in the head of the summary that describe the latest solution."""
        return {}

    def outcome_columns(self, y: Array) -> Array:
        """The columns that depend on y, with the effects and any smoother's fit removed."""
        lags, columns = self.structure.dynamics.columns(self.sample, y), self.outcome.columns(y)
        return self.curves.prepare(np.concatenate([lags, columns], 2) if lags.size else columns)

    @property
    def counted_effects(self) -> Effects:
        """The fixed effects that it counts, whether an option names them or dummies do."""
        along_time, across_entities = self.counted.fixed.sides_lost
        kinds = (EntityEffects, TwoWayEffects) if along_time else (Effects, TimeEffects)
        return kinds[across_entities]()

    @property
    def rank(self) -> int:
        """The number of residuals that the effects leave free, any written as dummies included."""
        return min(self.errors.rank, self.counted.rank)

    @property
    def discount(self) -> int:
        """The degrees of freedom that REML takes off: one for each unpenalised coefficient."""
        if self.curves.discounts_df:
            of_dummies = self.errors.rank - self.rank  # which are counted already
            return self.n_coefs - of_dummies + int((self.curves.penalty == 0).sum())
        return self.event_df

    @property
    def event_df(self) -> int:
        """Those of an event's dummies, which are so many that they count as fixed effects do."""
        return len(self.sample.event_places) * self.corrected

    @property
    def counts_curves(self) -> bool:
        """Whether the estimate of sigma2 allows for the degrees of freedom of the whole mean."""
        counts = self.curves.df > 0 or self.outcome.counts_slopes
        return self.curves.discounts_df or (self.corrected and counts)

    @property
    def variance_df(self) -> float:
        """The number by which the estimate of sigma2 divides the sum of squares."""
        return self.residual_df if self.counts_curves else self.counted.rank - self.event_df

    @property
    def residual_df(self) -> float:
        """The number of residuals that the effects, the regressors and the curves leave free."""
        return self.errors.rank - self.n_coefs - self.curves.df

    @property
    def is_small(self) -> bool:
        """Whether the other parameters must allow for the data that curves or an event spend."""
        return self.event_df > 0 or (self.curves.discounts_df and self.sample.nobs <= SMALL_PANEL)

    @property
    def basis(self) -> Columns:
        """The curves' columns, which are streamed if they are large and this estimator can."""
        return self.curves.columns

    @property
    def metric(self) -> Errors:
        return self.curves.metric(self.errors)

    def regressors(self, y: Array) -> Array:
        """The columns that have constant coefficients."""
        lags = self.structure.dynamics.columns(self.sample, y) * self.sample.observed[:, :, None]
        return joined(self.sample.exog, lags)

    def system(self, estimate: Estimate) -> System:
        lags = estimate.coefs[self.parameters.span("dynamics")]
        return self.structure.dynamics.system(self.outcome, estimate.outcome, lags)

    def declared_system(self, estimate: Estimate) -> System:
        """The system in which lags that were written as regressors are inputs like the others."""
        dynamics = self.structure.dynamics.declared
        lags = estimate.coefs[self.n_coefs - len(dynamics.places) :]
        return dynamics.system(self.outcome, estimate.outcome, lags)

    def admits(self, psi: Array) -> bool:
        at = Estimate.from_psi(psi, self.parameters)
        return self.outcome.contains(at.outcome) and self.space.contains(at.theta) and at.sigma2 > 0

    def on_edge(self, estimate: Estimate) -> Array:
        """Which elements of psi lie on the edge of their space."""
        edge = np.zeros(len(self.parameters), bool)
        if self.stays_stable:
            edge[self.parameters.span("outcome")] = self.outcome.on_edge(estimate.outcome)
        edge[self.parameters.span("errors", "effects")] = self.space.on_edge(estimate.theta)
        return edge

    @property
    def held(self) -> Array:
        """Those among them that the data do not identify, and that were never searched for."""
        held = np.zeros(len(self.parameters), bool)
        held[self.parameters.span("outcome")] = self.outcome.held
        return held

    def to_params(self, psi: Array) -> tuple[Array, Array]:
        """The public parameters, and their Jacobian in psi."""
        params, jacobian = psi.copy(), np.eye(len(psi))
        own = self.parameters.span("effects", "variance")
        params[own], jacobian[own, own] = self.space.effects.to_public(psi[own])
        params[self.parameters.span("outcome")] += self.outcome.origin
        return params, jacobian

    def from_params(self, params: Array) -> Array:
        psi, own = params.copy(), self.parameters.span("effects", "variance")
        psi[own] = self.space.effects.from_public(params[own])
        psi[self.parameters.span("outcome")] -= self.outcome.origin
        return psi

    def partial(self, estimate: Estimate, y: Array) -> Array:
        """The partial residual: A y less the terms with constant coefficients."""
        filtered = self.outcome.apply(estimate.outcome, y)
        return (
            filtered - mixed(self.regressors(y), estimate.coefs[:, None])[:, :, 0]
        ) * self.sample.observed

    def residuals(self, estimate: Estimate, y: Array | None = None) -> Residuals:
        partial = self.partial(estimate, self.sample.y if y is None else y)
        spline = self.curves.fitted(estimate.basis_coefs)
        left = (partial - spline)[:, :, None]
        weighted = self.metric.at(estimate.theta)
        innovations = weighted.innovations(self.curves.remove(left))
        return Residuals(
            partial=partial,
            curves=spline + self.curves.smooth(left)[:, :, 0],
            errors=weighted.colour(innovations)[:, :, 0],
            innovations=innovations[:, :, 0] / np.sqrt(estimate.sigma2),
            weighted=weighted,
        )

    def frozen(self, estimate: Estimate, y: Array | None = None) -> FrozenFit:
        """The model at an estimate from ``y``. Later changes of this estimator leave it alone."""
        return FrozenFit(
            self.sample,
            self.structure,
            self.parameters,
            estimate,
            y=self.sample.y if y is None else y,
            residuals=self.residuals(estimate, y),
            system=self.system(estimate),
            metric=self.metric,
            basis=self.basis,
            absorbs_constant=self.fixed.absorbs_constant,
            on_edge=self.on_edge(estimate),
            rank=self.rank,
            residual_df=self.residual_df,
            variance_df=self.variance_df,
            event_df=self.event_df,
            curve_df=self.curves.df,
            discounts_df=self.curves.discounts_df,
            is_small=self.is_small,
            penalty=self.curves.penalty,
            filter_penalty=self.filter_penalty,
            band_penalty=self.band_penalty,
        )

    def left(self, estimate: Estimate, y: Array) -> Array:
        """The effects plus the errors: A y less all the regressors' terms and the splines."""
        return self.partial(estimate, y) - self.curves.fitted(estimate.basis_coefs)

    def left_beside(self, estimate: Estimate, y: Array, curves: Array) -> Array:
        """The same where the varying terms add ``curves`` (N, T) to the equations."""
        return (self.partial(estimate, y) - curves) * self.sample.observed

    def second_stage_outcome(self, left: Array, theta: Array) -> Array | None:
        """What a second stage is fitted to, from effects and errors ``left`` (N, T, k)."""
        effects, observed = self.space.effects, self.sample.observed
        means = effects.mean_residuals(left, observed)
        if means is None or self.fixed.is_empty:
            return means
        # An unknown outcome counts as zero in its neighbours' equations, which must be undone.
        known = self.errors.at(theta).purge(left) * observed[:, :, None]
        return effects.mean_residuals(known, observed)
