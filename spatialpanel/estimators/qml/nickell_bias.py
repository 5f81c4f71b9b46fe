"""The bias that entity effects cause in a dynamic model, and its correction.

Removing an entity's mean ties y(t-1) to later errors, so the scores of the lags and of rho have
means -b, where b is of order N. The inverse information times b is the bias of order
1 / T (Yu, de Jong and Lee, 2008; Lee and Yu, 2010). Their terms for sigma2 and for the static
part of rho are already exact in the transformed likelihood. Gaps give the same scores a mean under
random effects too, because the rows that lose their equation still pass an effect on.
"""

from dataclasses import replace
from typing import Any, cast

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.estimators.base import Estimator
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.qml.concentrated import Likelihood
from spatialpanel.estimators.qml.jacobian import Jacobian
from spatialpanel.estimators.qml.scores import Scores
from spatialpanel.numerics.probes import cell_probes
from spatialpanel.numerics.roots import inverse_on
from spatialpanel.numerics.size_limits import size_limits
from spatialpanel.parts.dynamics import Recursion
from spatialpanel.regression.error_covariance import ErrorsAt


class OutsideSpace(ValueError):
    """The corrected estimate does not exist for these data."""


def has_long_panel_limit(system: Any) -> bool:
    """Whether the papers' infinite sums apply: one lag and matrix, and shocks that fade in T."""
    w = system.outcome.w
    if system.order > 1 or not (system.outcome.takes_dynamics and system.outcome.names):
        return False
    fading = w.shape[1] * (1 - system.largest_root()) >= 2
    plain = w.is_constant and system.outcome.spillovers(system.values) is not None
    return plain and fading and abs(system.steady_state()[0][0]) < w.bound


def debias(
    estimator: Estimator, scores: Scores, jacobian: Jacobian, likelihood: Likelihood
) -> Estimate:
    """The corrected estimate, from the scores at the maximum. Parameters on an edge stay there."""
    estimate = scores.estimate
    system = cast(Recursion, estimator.system(estimate))
    fixed = estimator.counted.fixed
    period_df = estimator.counted_effects.period_df
    if not fixed.balanced:
        score_bias = _with_gaps(system, scores.errors, estimator.sample.observed)
    elif has_long_panel_limit(system):
        score_bias = _limit(system, jacobian, period_df)
    else:
        score_bias = _finite_sum(system, period_df)
    if fixed.balanced:
        inverse = inverse_on(scores.information, scores.free)[scores.n_basis :, scores.n_basis :]
    else:  # the expected information is costly there
        inverse = inverse_on(
            -likelihood.derivatives(estimate.psi)[1], scores.free[scores.n_basis :]
        )
    moved = estimate.psi + inverse[:, estimator.parameters.span("dynamics", "outcome")] @ score_bias
    variances = estimator.parameters.span("effects")
    moved[variances] = np.maximum(moved[variances], 0)
    if not estimator.admits(moved):
        raise OutsideSpace(
            "The dynamic bias correction leaves the parameter space: the panel is too short for "
            "so persistent an outcome. Difference the outcome, or pass bias_correction=False."
        )
    return replace(likelihood.at(moved), converged=estimate.converged)


def _limit(system: Recursion, jacobian: Jacobian, period_df: int) -> Array:
    """Traces of the long-run multiplier ((1 - gamma) I - (rho + delta) W)^-1."""
    n_entities, n_periods = system.outcome.w.shape
    gamma, long_rho = system.persistence[0], system.steady_state()[0][0]
    long_trace, short_trace = (
        -jacobian(np.array([at]))[1] / (n_periods - 1) for at in (long_rho, system.values[0])
    )
    own = (n_entities - period_df + long_rho * long_trace) / (1 - gamma)
    lagged = long_trace / (1 - gamma)
    return np.append([own, lagged] @ system.weights[0], lagged - short_trace)


def _finite_sum(system: Recursion, period_df: int) -> Array:
    """The exact means over the T periods, for several lags, changing weights or a root near 1."""
    n_entities, n_periods = system.outcome.w.shape
    traces = np.zeros(len(system.lags) + len(system.values))
    everyone = np.ones((n_entities, 1), bool)
    for probes in cell_probes(system.outcome.w.all_links, everyone, size_limits().exact_bias_pairs):
        probes = probes - period_df * probes.mean(axis=0)
        for block in np.array_split(probes, -(-probes.size * n_periods // 4_000_000), axis=2):
            lasting = np.repeat(block, n_periods, axis=1)
            parts = system.delayed_feedbacks(lasting)
            traces += [np.vdot(lasting, part) / n_periods for part in parts]
    return traces


def _with_gaps(system: Recursion, errors: ErrorsAt, observed: Array) -> Array:
    """The exact means where some cells have no equation.

    A regressor that answers earlier errors v by F v has a score with the mean tr(F M), where M is
    ``purge``. F has a zero diagonal, so only what M removes counts, which probes find closely.
    """
    traces = np.zeros(len(system.lags) + len(system.values))
    is_small = observed.size <= size_limits().exact_cells
    count = observed.size if is_small else size_limits().exact_bias_pairs
    for probes in cell_probes(system.outcome.w.all_links, observed, count):
        removed = probes - errors.purge(probes)
        traces += [np.vdot(probes, part) for part in system.delayed_feedbacks(removed)]
    return traces
