"""What an estimator finds, as frozen values.

A vector called ``psi`` holds the parameters as estimators see them. It differs from the public
``params`` only in the effects' block, which is in units of the errors' variance.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.numerics.streamed import Columns
from spatialpanel.parts.dynamics import System
from spatialpanel.parts.parameters import Parameters
from spatialpanel.parts.sample import Sample
from spatialpanel.parts.structure import Structure
from spatialpanel.regression.error_covariance import Errors, ErrorsAt


@dataclass(frozen=True)
class Estimate:
    """A point in the parameter space."""

    basis_coefs: Array
    coefs: Array  # of the regressors and of the outcome's lags in time
    outcome: Array  # the outcome filter's parameters
    theta: Array  # those of the errors and of the effects
    sigma2: float
    llf: float = np.nan  # for an estimator that has a likelihood
    converged: bool = True
    distance: float = np.nan  # for one that minimises the instruments' moments

    @property
    def psi(self) -> Array:
        return np.concatenate([self.coefs, self.outcome, self.theta, [self.sigma2]])

    @classmethod
    def from_psi(cls, psi: Array, parameters: Parameters) -> Estimate:
        """The point that ``psi`` describes, as yet without basis coefficients."""
        spans = [("regressors", "dynamics"), ("outcome",), ("errors", "effects")]
        coefs, outcome, theta = (psi[parameters.span(*blocks)] for blocks in spans)
        return cls(np.zeros(0), coefs, outcome, theta, float(psi[parameters.span("variance")][0]))


@dataclass(frozen=True)
class Residuals:
    """A fit taken apart. Arrays have shape (N, T) unless they say otherwise."""

    partial: Array  # A y less the terms with constant coefficients
    curves: Array  # the varying terms' contribution
    errors: Array  # the composite error v, with any random effect
    innovations: Array  # (N, T) or (N, T + 1), in units of sigma
    weighted: ErrorsAt  # the metric at the estimate


@dataclass(frozen=True)
class FrozenFit:
    """A model at an estimate from the outcome ``y``: all that a covariance may know of it.

    The counts and penalties are the ``Estimator``'s of the same names, as they were then.
    """

    sample: Sample
    structure: Structure
    parameters: Parameters
    estimate: Estimate
    y: Array
    residuals: Residuals
    system: System
    metric: Errors
    basis: Columns
    absorbs_constant: bool
    on_edge: Array
    rank: int
    residual_df: float
    variance_df: float
    event_df: int
    curve_df: float
    discounts_df: bool
    is_small: bool
    penalty: Array
    filter_penalty: Array
    band_penalty: Array

    def own_columns(self) -> Array:
        """Minus the derivatives (N, T, k) of the residual in the coefficients and in rho."""
        lags = (
            self.structure.dynamics.columns(self.sample, self.y) * self.sample.observed[..., None]
        )
        spatial = self.system.outcome.regressors(self.estimate.outcome, self.y)
        return np.concatenate([self.sample.exog, lags, spatial], axis=2)
