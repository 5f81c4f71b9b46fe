"""The bias that penalised curves cause in a small panel, or an event's dummies in any.

Both take up directions of the errors, as effects do. With H their hat matrix, a score with the
quadratic form Q has the mean -tr(H Q). A curve in time removes just the smooth common movements
that speak for a spatial parameter, which then comes out too low. Restricted maximum likelihood has
the same term for variances.
"""

from dataclasses import replace

import numpy as np

from spatialpanel._checks import Array
from spatialpanel._random import sign_probes
from spatialpanel.estimators.base import Estimator
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.qml.concentrated import Likelihood
from spatialpanel.estimators.qml.scores import Scores
from spatialpanel.numerics.roots import inverse_on
from spatialpanel.numerics.size_limits import size_limits
from spatialpanel.numerics.streamed import mixed

_PROBES = 32


def score_bias_of(scores: Scores) -> Array:
    """Minus the means of the scores of the filters' and the effects' parameters."""
    size, count = scores.span("regressors").stop, scores.fit.parameters.count("outcome", "effects")
    if not count:
        return np.zeros(0)
    linear_part, gram = np.asarray(scores.linear_part), scores.linear_products[:size, :size]
    inverse = inverse_on(gram + np.diag(scores.prior()[:size]), np.ones(size, bool))
    if size > _PROBES and linear_part.size > size_limits().exact_event_entries:
        signs = np.linalg.cholesky(inverse) @ sign_probes(size, _PROBES)
        left = right = mixed(linear_part, np.pad(signs, ((0, linear_part.shape[2] - size), (0, 0))))
    else:
        left = linear_part[:, :, :size]
        right = mixed(left, inverse)
    traces = np.einsum("qism,ism->q", scores.forms(left)[0], right)
    return traces[-1 - count : -1]


def corrected(
    estimator: Estimator, estimate: Estimate, likelihood: Likelihood, score_bias: Array
) -> Estimate:
    """One Newton step for those parameters, unless it would leave their space."""
    own, free = estimator.parameters.span("outcome", "effects"), ~estimator.on_edge(estimate)
    move = inverse_on(-likelihood.derivatives(estimate.psi)[1], free)[:, own] @ score_bias
    # The variance already counts the linear coefficients. It now counts the spatial ones too, and
    # half a degree for each penalty, which its bound at a straight line often holds.
    spent = estimator.parameters.count("outcome", "errors") + estimator.sample.varying.shape[2] / 2
    move[-1] = spent / max(estimator.residual_df, 1) * estimate.sigma2
    if not estimator.admits(estimate.psi + move):
        return estimate
    moved = likelihood.at(estimate.psi + move)
    if not estimator.outcome.is_linear:
        # The coefficients are not linear in such a filter's parameters, so the step misses them by
        # an amount that grows with the outcome's mean.
        coefs = likelihood.concentrated(moved.theta, rho=moved.outcome).coefs
        moved = likelihood.at(replace(moved, coefs=coefs).psi)
    return replace(moved, converged=estimate.converged)
