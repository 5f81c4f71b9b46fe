"""Hausman's test in the regression form of Mundlak (1978)."""

from collections.abc import Callable

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.diagnostics.fit_covariance import error_df
from spatialpanel.estimators.base import MAXITER
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.qml.quasi_likelihood import QuasiLikelihood
from spatialpanel.estimators.qml.scores import Scores
from spatialpanel.inference.covariance import Covariance
from spatialpanel.inference.hypothesis import wald_statistic
from spatialpanel.numerics.roots import lengths
from spatialpanel.parts.absorbed import entity_means
from spatialpanel.regression.projection import independent_columns, unit_columns


def mundlak_statistic(
    estimator: QuasiLikelihood,
    estimate: Estimate,
    columns: Array,
    covariance_of: Callable[[Scores], Covariance],
    time_effects: bool = False,
) -> tuple[float, float, float | None]:
    """The Wald statistic for adding the entities' means of ``columns``, and its df.

    The last value is the df of a covariance that has only a few, and otherwise None.

    With ``time_effects`` the regression also has a dummy for each period.
    """
    if time_effects:
        estimator = _with_period_dummies(estimator)
    sample = estimator.sample
    observed = sample.observed[:, :, None]
    means = entity_means(columns, sample.observed)[:, None] * observed
    # Period dummies and trends have the same mean for every entity, and add nothing.
    present = np.concatenate([observed, sample.exog, sample.varying, means], axis=2)[
        sample.observed
    ]
    kept = np.flatnonzero(independent_columns(present / lengths(present))).tolist()
    first_mean = present.shape[1] - means.shape[2]
    means = means[:, :, [position - first_mean for position in kept if position >= first_mean]]
    if not means.shape[2]:
        raise ValueError(
            "No regressor's mean differs between entities, so there is nothing to test."
        )
    wider = estimator.with_curves(estimator.curves, np.concatenate([means, sample.exog], axis=2))
    fit = wider.maximise(estimate.theta, MAXITER)
    scores = wider.equations(fit)
    covariance = covariance_of(scores)
    own, working = slice(scores.n_basis, scores.n_basis + means.shape[2]), covariance.working
    statistic, df = wald_statistic(
        fit.coefs[: means.shape[2]],
        covariance.joint()[own, own],
        None if working is None else working.joint()[own, own],
    )
    # These coefficients are estimated from N means, and maximum likelihood counts none as spent.
    spent = len(kept) - sample.exog.shape[2] - int((~sample.centred).sum())
    denominator = None
    if covariance.allows_spatial_correlation:
        denominator = error_df(covariance, covariance.bread(covariance.extra(None)[1])[own])
    return statistic * max(1 - spent / len(observed), 0), df, denominator


def _with_period_dummies(estimator: QuasiLikelihood) -> QuasiLikelihood:
    """The estimator with those of the periods' dummies that its regressors and curves lack."""
    sample, fixed = estimator.sample, estimator.fixed
    periods = np.eye(sample.y.shape[1]) * sample.observed[:, :, None]
    columns = [sample.exog, sample.varying, estimator.curves.columns, periods]
    new = independent_columns(unit_columns(np.dstack(columns), fixed))
    exog = np.concatenate([sample.exog, periods[:, :, new[-periods.shape[2] :]]], axis=2)
    wider = estimator.with_curves(estimator.curves, exog)
    wider.rebind(fixed)  # so that its likelihood counts the dummies as it would in a formula
    return wider
