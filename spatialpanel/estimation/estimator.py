"""One model on one design: fits any outcome on it, and takes a fit apart."""

from __future__ import annotations

import copy
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.estimation.assembly import error_parts
from spatialpanel.estimation.curves import Curves, KernelCurves
from spatialpanel.estimation.dynamics import System, previous
from spatialpanel.estimation.effects import FixedEffects
from spatialpanel.estimation.errors import ErrorsAt, SeparableErrors
from spatialpanel.estimation.jacobian import Jacobian
from spatialpanel.estimation.likelihood import Estimate, Likelihood, Parts
from spatialpanel.estimation.outcome import outcome_filter
from spatialpanel.panel.sample import Sample, Structure


@dataclass(frozen=True)
class Residuals:
    """A fit taken apart. Arrays have shape (N, T) unless they say otherwise."""

    partial: Array  # A y less the terms with constant coefficients
    curves: Array  # the varying terms' contribution
    errors: Array  # the composite error v, with any random effect
    innovations: Array  # (N, T) or (N, T + 1), in units of sigma
    weighed: ErrorsAt  # the metric at the estimate


def lags_of_y(sample: Sample, n_lags: int, y: Array) -> Array:
    """y(t-1) and W y(t-1), as many as the model has: shape (N, T, n_lags)."""
    if sample.initial is None:
        return np.zeros((*y.shape, 0))
    both = np.stack([y, sample.w.lag(y)], axis=2) if n_lags == 2 else y[:, :, None]
    return previous(both, sample.initial[:, :n_lags])


class Estimator:
    """Holds all that depends on the design alone, so that a new outcome costs little."""

    def __init__(
        self, sample: Sample, structure: Structure, fixed: FixedEffects, corrected: bool
    ) -> None:
        self.sample, self.structure, self.fixed = sample, structure, fixed
        self.corrected = corrected
        self.outcome = outcome_filter(structure.outcome, sample.w)
        self.errors, self.counted, self._constant = error_parts(sample, structure, fixed, corrected)
        self.space = self.errors.space
        self.curves = Curves(sample, fixed)
        self.jacobian = Jacobian(self.outcome, self.counted, np.zeros(self.space.size))
        self.n_coefs = sample.exog.shape[2] + structure.n_lags

    def with_curves(self, curves: Curves, exog: Array | None = None) -> Estimator:
        """A copy with other curves and, if given, other constant regressors."""
        other = copy.copy(self)
        other.__dict__.pop("_design", None)
        other.curves = curves
        if exog is not None:
            other.sample = replace(curves.sample, exog=exog)
            other.n_coefs = exog.shape[2] + self.structure.n_lags
        return other

    def anchor(self, theta: Array) -> None:
        """Take the Jacobian's projection at these error parameters."""
        if self.jacobian.needs_anchor:
            self.jacobian = Jacobian(self.outcome, self.counted, theta)

    @property
    def parts(self) -> Parts:
        metric = self.errors
        if isinstance(self.curves, KernelCurves) and not self.space.size:
            # The smoother has removed the effects, and its residuals are summed as they are.
            no_effects = FixedEffects(self.sample.observed)
            metric = SeparableErrors(self.space, self.errors.filter, no_effects, False)
        return Parts(self.outcome, self.jacobian, metric, self.counted, self._constant)

    def _prepared(self, columns: Array) -> Array:
        if isinstance(self.curves, KernelCurves):
            return self.curves.remove(columns)
        return self.fixed.remove(columns)

    @cached_property
    def _design(self) -> Array:
        return self._prepared(np.concatenate([self.curves.columns, self.sample.exog], axis=2))

    def regressors(self, y: Array) -> Array:
        """The columns that have constant coefficients."""
        lags = lags_of_y(self.sample, self.structure.n_lags, y)
        return np.concatenate([self.sample.exog, lags], axis=2)

    def outcome_columns(self, y: Array) -> Array:
        """The columns that depend on y, with the effects and any smoother's fit removed."""
        columns = self.outcome.columns(y)
        if self.structure.n_lags:
            columns = np.concatenate([lags_of_y(self.sample, self.structure.n_lags, y), columns], 2)
        return self._prepared(columns)

    def likelihood(self, y: Array, outcome_columns: Array | None = None) -> Likelihood:
        if outcome_columns is None:
            outcome_columns = self.outcome_columns(y)
        columns = np.concatenate([self._design, outcome_columns], axis=2)
        return Likelihood(self.parts, columns, self.curves.columns.shape[2], self.n_coefs)

    def maximise(self, start: Array | None, maxiter: int) -> tuple[Estimate, Likelihood]:
        """Fit the sample's own outcome, moving the anchor to the estimate until they agree."""
        columns = self.outcome_columns(self.sample.y)
        for _ in range(20):
            likelihood = self.likelihood(self.sample.y, columns)
            estimate = likelihood.maximise(start, maxiter)
            if not self.jacobian.needs_anchor or (
                start is not None and np.allclose(start, estimate.theta, rtol=1e-7, atol=1e-8)
            ):
                return estimate, likelihood
            start = estimate.theta
            self.anchor(start)
        return replace(estimate, converged=False), likelihood

    @property
    def corrects_lags(self) -> bool:
        return self.corrected and self.structure.entity_fixed and self.structure.n_lags > 0

    def system(self, estimate: Estimate) -> System:
        return System(self.outcome, estimate.rho, estimate.coefs[self.sample.exog.shape[2] :])

    def psi(self, estimate: Estimate) -> Array:
        rho = [estimate.rho] * self.outcome.n_params
        return np.concatenate([estimate.coefs, rho, estimate.theta, [estimate.sigma2]])

    def on_edge(self, estimate: Estimate) -> Array:
        """Which elements of psi lie on the edge of their space."""
        rho = [not self.outcome.contains(estimate.rho, 1e-4)] * self.outcome.n_params
        return np.array([*[False] * self.n_coefs, *rho, *self.space.on_edge(estimate.theta), False])

    def to_params(self, psi: Array) -> tuple[Array, Array]:
        """The public parameters, in which a variance replaces the ratio, and their Jacobian."""
        params, jacobian = psi.copy(), np.eye(len(psi))
        if self.space.has_ratio:
            params[-2] = psi[-2] * psi[-1]
            jacobian[-2, -2:] = psi[-1], psi[-2]
        return params, jacobian

    def from_params(self, params: Array) -> Array:
        psi = params.copy()
        if self.space.has_ratio and params[-1] > 0:
            psi[-2] = params[-2] / params[-1]
        return psi

    def partial(self, estimate: Estimate, y: Array) -> Array:
        """A y less the terms with constant coefficients, on the observed cells."""
        filtered = self.outcome.apply(estimate.rho, y)
        return (filtered - self.regressors(y) @ estimate.coefs) * self.sample.observed

    def residuals(self, estimate: Estimate, y: Array | None = None) -> Residuals:
        partial = self.partial(estimate, self.sample.y if y is None else y)
        spline = self.curves.columns @ estimate.basis_coefs
        left = (partial - spline)[:, :, None]
        weighed = self.parts.metric.at(estimate.theta)
        innovations = weighed.innovations(self.curves.remove(left))
        return Residuals(
            partial=partial,
            curves=spline + self.curves.smooth(left)[:, :, 0],
            errors=weighed.colour(innovations)[:, :, 0],
            innovations=innovations[:, :, 0] / np.sqrt(estimate.sigma2),
            weighed=weighed,
        )
