"""Lagrange multiplier tests for a spatial lag and a spatial error (Anselin and others, 1996)."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.diagnostics.fit_covariance import error_df
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.qml.quasi_likelihood import QuasiLikelihood
from spatialpanel.estimators.qml.scores import Scores
from spatialpanel.inference.covariance import Covariance
from spatialpanel.inference.hypothesis import wald_pvalue
from spatialpanel.numerics.roots import inverse_on


def lagrange_tests(
    both: QuasiLikelihood,
    neither: QuasiLikelihood,
    covariance_of: Callable[[Scores], Covariance] | None,
    plain_by_entity: bool = False,
) -> tuple[Array, Array]:
    """The statistics and the p-values: of the plain lag and error tests, then the robust ones.

    They are the scores of the model with ``both`` terms at the fit with ``neither``, so they hold
    for every kind of effects, with gaps, and with weights that change. Their variances come
    from a covariance or, without one, from the information. With ``plain_by_entity`` those of the
    plain tests, whose null leaves the entities independent, come from its clusters by entity.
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
    # Each test's combination of the two scores. A robust one is uncorrelated with the other score.
    combinations = np.array([[1, 0], [0, 1], [1, -mixed / own[1]], [-mixed / own[0], 1]])
    variances = np.append(own, left)
    denominators: list[float | None] = [None] * 4
    if covariance_of is not None:
        covariance = covariance_of(scores)
        influence = combinations @ (np.eye(len(spatial))[spatial] - shared @ others)
        plain = (covariance.working if plain_by_entity else None) or covariance
        for pair, source in ((slice(2), plain), (slice(2, 4), covariance)):
            rows = influence[pair]
            variances[pair] = (rows @ source.meat(source.extra(None)[0]) * rows).sum(axis=1)
            denominators[pair] = [error_df(source, row[None]) for row in rows]
    exists = np.append([True, True], left > 1e-8 * own) & (variances > 0)
    statistics = (combinations @ score) ** 2 / np.where(exists, variances, np.nan)
    pvalues = [wald_pvalue(one, 1, df) for one, df in zip(statistics, denominators)]
    return statistics, np.array(pvalues)
