"""The instruments' strength, and tests of their validity and of their need."""

from dataclasses import dataclass, replace

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.estimators.iv.first_stage import surplus_basis
from spatialpanel.estimators.iv.instrumental_variables import InstrumentalVariables
from spatialpanel.estimators.iv.objective import Stage
from spatialpanel.numerics.streamed import joined
from spatialpanel.regression.projection import cross, orthonormal


@dataclass(frozen=True)
class Moments:
    """Sums that a null hypothesis gives a mean of zero, and their covariance.

    Where that comes from too few clusters to be inverted, the rows' own is the ``working`` one.
    """

    values: Array
    cov: Array
    working: Array | None = None


def _moments(
    estimator: InstrumentalVariables, directions: Array, errors: Array, purpose: str
) -> Moments:
    """Those of the errors on orthonormal ``directions`` that explain no regressor."""
    options, count = estimator.options, directions.shape[2]
    values = np.einsum("ism,is->m", directions, errors)
    if options.identical:
        return Moments(values, np.eye(count) * np.square(errors).sum() / estimator.variance_df)
    cov = options.moment_cov(directions, errors, estimator.inflation)
    if options.clusters is not None and count > options.clusters.max():
        by_row = replace(options, clusters=None).moment_cov(directions, errors, estimator.inflation)
        return Moments(values, cov, by_row)
    options.check_groups(count, estimator.sample.y.shape[1], purpose)
    return Moments(values, cov)


def overidentification(estimator: InstrumentalVariables) -> Moments:
    """Those of Hansen's J, in the form that needs only the surplus moments."""
    stage = estimator.objective.stage(estimator.maximum.theta)
    surplus = surplus_basis(stage.moments[:, :-1])
    if not surplus.size:
        raise ValueError(
            "The model is exactly identified, so there is nothing to test. Add instruments, or "
            "raise spatial_lags."
        )
    errors = estimator.first_errors(estimator.objective)
    return _moments(estimator, stage.span @ surplus, errors, "Hansen's test")


def exogeneity(estimator: InstrumentalVariables) -> Moments:
    """Those of the score form of Durbin, Wu and Hausman's test. W y stays instrumented."""
    suspect, _, count = estimator.instrumented()
    if not count:
        raise ValueError("No regressor is endogenous, so there is nothing to test.")
    theta, objective = estimator.maximum.theta, estimator.objective
    stage, whiten = objective.stage(theta), estimator.errors.at(theta).innovations
    suspect = whiten(suspect[:, :, :count])
    own = stage.columns[:, :, : len(objective.penalty)]
    trusting = Stage(stage.columns, orthonormal(joined(stage.span, suspect, own)))
    # Under the null, what the instruments explain of the suspects adds nothing to the regressors.
    explained = cross(trusting.span, stage.span) @ cross(stage.span, suspect)
    beyond = surplus_basis(trusting.moments[:, :-1])
    directions = orthonormal(trusting.span @ (beyond @ (beyond.T @ explained)))
    errors = trusting.residuals(trusting.slopes(objective.ridge)[0])
    return _moments(estimator, directions, errors, "The test of exogeneity")
