"""The bias that entity effects cause in a dynamic model, and its correction.

Removing an entity's mean ties y(t-1) to later errors, so the scores of the lags and of rho have
means -b, where b is of order N. The inverse information times b is the bias of order
1 / T (Yu, de Jong and Lee, 2008; Lee and Yu, 2010). Their terms for sigma2 and for the static
part of rho are already exact in the transformed likelihood.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.estimation.dynamics import System
from spatialpanel.estimation.estimator import Estimator
from spatialpanel.estimation.jacobian import Jacobian
from spatialpanel.estimation.likelihood import Estimate, Likelihood
from spatialpanel.inference.scores import Scores, inverse_on
from spatialpanel.inference.traces import Traces

_EXACT_ENTITIES = 400
_PROBES = 64


def has_long_panel_limit(system: System) -> bool:
    """Whether the papers' infinite sums apply: one matrix, and shocks that fade within T."""
    w = system.outcome.w
    gamma, delta = system.persistence
    fading = w.shape[1] * (1 - system.largest_root()) >= 2
    return w.is_constant and fading and abs(system.rho + delta) < (1 - gamma) * w.reach


def debias(
    estimator: Estimator,
    estimate: Estimate,
    likelihood: Likelihood,
    y: Array | None = None,
    traces: Traces | None = None,
) -> Estimate:
    """The estimate after any correction. Parameters on an edge stay there."""
    if not estimator.corrects_lags:
        return estimate
    system, two_way = estimator.system(estimate), estimator.structure.time_fixed
    if has_long_panel_limit(system):
        shortfall = _limit(system, estimator.jacobian, two_way)
    else:
        shortfall = _finite_sum(system, two_way)
    scores = Scores(estimator, estimate, y, traces)
    # The lags and rho are the last parameters of the mean.
    inverse = inverse_on(scores.information, scores.free)[scores.n_basis :, : scores.n_mean]
    moved = estimator.psi(estimate) + inverse[:, -len(shortfall) :] @ shortfall
    if not likelihood.admits(moved):
        raise ValueError(
            "The dynamic bias correction leaves the parameter space: the panel is too short for "
            "so persistent an outcome. Difference the outcome, or pass bias_correction=False."
        )
    return replace(likelihood.at(moved), converged=estimate.converged)


def _limit(system: System, jacobian: Jacobian, two_way: bool) -> Array:
    """Traces of the long-run multiplier ((1 - gamma) I - (rho + delta) W)^-1."""
    n_entities, n_periods = system.outcome.w.shape
    gamma, delta = system.persistence
    long_rho = (system.rho + delta) / (1 - gamma)
    long_trace, short_trace = (-jacobian(at)[1] / (n_periods - 1) for at in (long_rho, system.rho))
    own = (n_entities - two_way + long_rho * long_trace) / (1 - gamma)
    lagged = long_trace / (1 - gamma)
    return np.array([*[own, lagged][: len(system.lags)], lagged - short_trace])


def _finite_sum(system: System, two_way: bool) -> Array:
    """The exact means over the T periods, for changing weights or a near unit root."""
    n_entities, n_periods = system.outcome.w.shape
    if n_entities <= _EXACT_ENTITIES:
        probes = np.eye(n_entities)
    else:
        probes = np.random.default_rng(0).choice([-1, 1], (n_entities, _PROBES)) / _PROBES**0.5
    probes = probes - two_way * probes.mean(axis=0)
    traces = np.zeros(len(system.lags) + 1)
    for block in np.array_split(probes, -(-probes.size * n_periods // 4_000_000), axis=1):
        lasting = np.repeat(block[:, None], n_periods, axis=1)
        parts = system.feedbacks(lasting)
        parts[-1] = parts[-1] - system.outcome.feedback(system.rho, lasting)
        traces += [np.vdot(lasting, part) / n_periods for part in parts]
    return traces
