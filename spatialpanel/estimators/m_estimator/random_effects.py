"""Dynamic random effects that allow for the initial values.

In a process that began before the sample, the first outcomes hold the effects, and the likelihood
mistakes the effects for persistence. So the lags and rho come from the variation within entities,
by the M-estimator, which asks nothing of the start. Given those, the model is a static regression
with random effects, whose likelihood gives the slopes and the variances.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial
from typing import Self

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.curves.columns import Curves, varying_intercept
from spatialpanel.estimators.equations import EstimatingEquations
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.m_estimator.adjusted_likelihood import AdjustedLikelihood
from spatialpanel.estimators.m_estimator.adjusted_scores import MEstimator, MEstimatorScores
from spatialpanel.estimators.qml.concentrated import Likelihood
from spatialpanel.estimators.qml.quasi_likelihood import QuasiLikelihood
from spatialpanel.estimators.qml.scores import Scores
from spatialpanel.numerics.roots import inverse_on
from spatialpanel.numerics.traces import Traces
from spatialpanel.parts.absorbed import is_constant_along
from spatialpanel.parts.dynamics import Dynamics
from spatialpanel.parts.effects import EntityEffects
from spatialpanel.parts.outcome import OutcomeFilter
from spatialpanel.parts.sample import Sample
from spatialpanel.regression.error_solvers import fixed_effects
from spatialpanel.regression.projection import cross, independent_columns, unit_columns


def within_model(likelihood: QuasiLikelihood) -> tuple[QuasiLikelihood, Array]:
    """The model with fixed entity effects and without what they absorb, and the curves it keeps."""
    sample, structure = likelihood.sample, replace(likelihood.structure, effects=EntityEffects())
    fixed = fixed_effects(sample, structure)
    kept = np.array([_varies_within(sample, k) for k in range(sample.varying.shape[2])], bool)
    regressors = np.flatnonzero(independent_columns(unit_columns(sample.exog, fixed)))
    within = replace(sample.taking(regressors).keeping_curves(kept), scale=None)
    return QuasiLikelihood(within, structure, True, fixed), kept


def _varies_within(sample: Sample, curve: int) -> bool:
    """Whether entity effects leave a curve's straight line identified."""
    is_level = sample.centred[curve] or curve == varying_intercept(sample)
    column = (sample.by if is_level else sample.varying)[:, :, curve]
    return not is_constant_along(column, sample.observed, 1)


class WithinLags(AdjustedLikelihood):
    """``within`` is the M-estimator of the ``within_model``."""

    within: MEstimator

    @classmethod
    def beside(cls, likelihood: QuasiLikelihood, within: MEstimator) -> Self:
        twin = cls.following(likelihood)
        twin.within = within
        twin.filter_penalty, twin.band_penalty = within.filter_penalty, within.band_penalty
        twin.filter_df = within.filter_df
        return twin

    def _attach(self, curves: Curves) -> None:
        super()._attach(curves)
        vars(self).pop("_static", None)

    @cached_property
    def within_estimate(self) -> Estimate:
        return self.within.solve()

    @cached_property
    def _static(self) -> QuasiLikelihood:
        structure = replace(self.structure, outcome=OutcomeFilter(), dynamics=Dynamics())
        return QuasiLikelihood(self.sample, structure, True, self.fixed).with_curves(self.curves)

    def given(self, within: Estimate, y: Array, start: Array | None = None) -> Estimate:
        """The estimate from the outcome ``y``, with the lags and rho of ``within``."""
        lags = within.coefs[self.within.parameters.span("dynamics")]
        past = self.structure.dynamics.columns(self.sample, y) @ lags
        left = (self.outcome.apply(within.outcome, y) - past) * self.sample.observed
        likelihood = self._static.objective_of(left)
        rest = self._static.debiased(likelihood.maximise(start), likelihood, left)
        return replace(rest, coefs=np.append(rest.coefs, lags), outcome=within.outcome)

    def nearest(self, peak: Estimate) -> Estimate:
        within, self.other_root = self.within_estimate, self.within.other_root
        return self.given(within, self.sample.y)

    def debiased(
        self,
        peak: Estimate,
        likelihood: Likelihood,
        y: Array | None = None,
        traces: Traces | None = None,
    ) -> Estimate:
        return self.nearest(peak) if y is None else self.refitter(self.nearest(peak))(y)

    def refitter(self, estimate: Estimate) -> Callable[[Array], Estimate]:
        return partial(self._after, self.within.refitter(self.within_estimate), estimate.theta)

    def _after(self, within: Callable[[Array], Estimate], theta: Array, y: Array) -> Estimate:
        return self.given(within(y), y, theta)

    def equations(
        self, estimate: Estimate, y: Array | None = None, traces: Traces | None = None
    ) -> Scores:
        return StackedScores(self, estimate)


class StackedScores(MEstimatorScores):
    """The likelihood's scores, with the within equations in the places of the lags and of rho.

    The within model's other parameters are partialled out of those equations by ``_mixing``.
    """

    def __init__(self, estimator: WithinLags, estimate: Estimate) -> None:
        super().__init__(estimator, estimator.counted, estimate)
        self._plain = Scores(estimator, estimator.counted, estimate)
        self._within: EstimatingEquations = estimator.within.equations(estimator.within_estimate)
        self._replaced, places = (one.span("dynamics", "outcome") for one in (self, self._within))
        bread = inverse_on(self._within.information, self._within.free)
        self._partial_information = np.linalg.inv(bread[places, places])
        self._mixing = self._partial_information @ bread[places]
        self._n_periods = estimator.sample.y.shape[1]

    @cached_property
    def linear_part(self) -> Array:
        linear, within = np.array(self._plain.linear_part), self._within
        linear[:, :, self._replaced] = 0
        mixing = self._mixing[:, : within.n_mean]
        linear[:, : self._n_periods, self._replaced] = np.asarray(within.linear_part) @ mixing.T
        return linear

    def unexplained(self, columns: Array) -> Array:
        return self._plain.unexplained(columns)

    def forms(self, probes: Array) -> tuple[Array, Array]:
        images, count = self._plain.forms(probes)[0], len(self._mixing)
        within = self._within.forms(probes[:, : self._n_periods])[0]
        images[:count] = 0
        mixing = self._mixing[:, self._within.quadratic]
        images[:count, :, : self._n_periods] = np.tensordot(mixing, within, 1)
        return images, np.zeros(probes.shape[2])

    def _find_traces(self) -> Traces:
        traces, count = self._plain.traces, len(self._mixing)
        diagonals, mixing = np.array(traces.diagonals), self._mixing[:, self._within.quadratic]
        diagonals[..., :count] = 0
        diagonals[:, :, : self._n_periods, :count] = self._within.traces.diagonals @ mixing.T
        return replace(traces, diagonals=diagonals)

    @cached_property
    def data_information(self) -> Array:
        """The slopes in the lags and rho are observed, since they depend on the start."""
        information, replaced = self._plain.data_information.copy(), self._replaced
        columns, n_basis = np.asarray(self.mean_columns()), self.n_basis
        image = self.residuals.weighted.precision(columns[:, :, replaced]) / self.estimate.sigma2
        assert self._objective is not None
        hessian = self._objective.derivatives(self.estimate.psi)[1]
        information[: self.n_mean, replaced] = cross(columns, image)
        # So are the variances' slopes in the regressors, or the outcome's level would matter.
        n_coefs = self.n_mean - n_basis
        information[self.n_mean :, n_basis : self.n_mean] = -hessian[n_coefs:, :n_coefs]
        # The likelihood's penalty on a curve for rho is no part of the variance's equation.
        pull = self._objective.filter_penalty * self.estimate.outcome
        information[-1, self.span("outcome")] += pull / self.estimate.sigma2**2
        information[replaced] = 0
        information[replaced, replaced] = self._partial_information - np.diag(
            self.prior()[replaced]
        )
        return information
