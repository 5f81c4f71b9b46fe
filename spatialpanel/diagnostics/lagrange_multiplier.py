"""Lagrange multiplier tests for a spatial lag and a spatial error (Anselin and others, 1996)."""

from dataclasses import replace

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.estimators.equations import inverse_on
from spatialpanel.estimators.estimator import Estimate
from spatialpanel.estimators.qml.estimator import QuasiLikelihood


def lagrange_statistics(both: QuasiLikelihood, neither: QuasiLikelihood) -> Array:
    """The plain lag and error statistics, then the robust ones.

    They are the scores of the model with ``both`` terms at the fit with ``neither``, so they hold
    for every kind of effects, with gaps, and with weights that change.
    """
    y = neither.sample.y
    null: Estimate = neither.objective_of(y).maximise()
    theta = np.concatenate([[0.0], null.theta])
    both.anchor(theta)
    likelihood = both.objective_of(y)
    estimate = likelihood.concentrated(theta, rho=np.zeros(1))
    # The variance counts the regressors' degrees of freedom, as in least squares.
    estimate = replace(estimate, sigma2=estimate.sigma2 * both.variance_df / both.residual_df)
    scores = both.equations(estimate)
    places = np.flatnonzero(both.parameters.mask("outcome", "errors"))
    score = likelihood.derivatives(estimate.psi)[0][places]
    # The information on the two terms that is left once the other parameters are estimated.
    spatial = np.isin(np.arange(len(scores.free)), scores.n_basis + places)
    variance = scores.information - scores.drift
    shared, others = variance[spatial], inverse_on(variance, scores.free & ~spatial)
    information = shared[:, spatial] - shared @ others @ shared.T
    own, mixed = np.diag(information), information[0, 1]
    left = own - mixed**2 / own[::-1]
    robust = (score - mixed / own[::-1] * score[::-1]) ** 2 / np.where(
        left > 1e-8 * own, left, np.nan
    )
    return np.concatenate([score**2 / own, robust])
