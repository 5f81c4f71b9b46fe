"""Exact quantile regression whose coefficients are free or share one sign."""

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from spatialpanel._checks import Array

_PIVOTS = 200


def check_loss(residuals: Array, q: Array) -> Array:
    """The check loss of residuals (quantiles, N) at each quantile."""
    return (residuals * (q[:, None] - (residuals < 0))).sum(axis=1)


def one_signed_quantiles(x: Array, y: Array, q: Array) -> Array:
    """Coefficients (quantiles, p) that minimise the check loss, all >= 0 or all <= 0.

    Each sign is one linear programme. The negative one is the positive one for -y at 1 - q.
    """
    x_scale, y_scale = np.abs(x).mean(axis=0), np.abs(y).mean() or 1.0
    x, y = x / x_scale, y / y_scale
    outcomes = np.repeat([y, -y], len(q), axis=0)
    levels = np.concatenate([q, 1 - q])
    coefs = _simplex(x, outcomes, levels)
    coefs[coefs < 1e-12] = 0  # a limit that binds must give an exact zero, since ratios follow
    positive, negative = check_loss(outcomes - coefs @ x.T, levels).reshape(2, -1)
    best = np.where((positive <= negative)[:, None], coefs[: len(q)], -coefs[len(q) :])
    return best * y_scale / x_scale + 0.0  # adding zero turns -0.0 into 0.0


def free_quantiles(x: Array, y: Array, q: Array) -> Array:
    """Coefficients (outcomes, quantiles, p) of any sign, for each row of ``y`` (outcomes, N)."""
    x_scale, y_scale = np.abs(x).mean(axis=0), np.abs(y).mean() or 1.0
    outcomes = np.repeat(y / y_scale, len(q), axis=0)
    coefs = _simplex(x / x_scale, outcomes, np.tile(q, len(y)), limited=False)
    return coefs.reshape(len(y), len(q), -1) * y_scale / x_scale


def _simplex(x: Array, y: Array, q: Array, limited: bool = True) -> Array:
    """Solve all the programmes together, walking from vertex to vertex.

    A general solver spends far longer on set-up than on these small problems, and a bootstrap
    solves tens of thousands. Each sign limit enters as a row whose residual is the coefficient
    and whose negative side is prohibitively dear, or free unless they are ``limited``. A vertex
    fits p rows exactly. The walk stops where no edge goes down, which proves optimality.
    """
    n_problems, (n_rows, p) = len(q), x.shape
    design = np.vstack([x, -np.eye(p)])
    target = np.hstack([y, np.zeros((n_problems, p))])
    above = np.hstack([np.repeat(q[:, None], n_rows, axis=1), np.zeros((n_problems, p))])
    cost = 2 * np.abs(x).sum() * limited
    below = np.hstack([1 - above[:, :n_rows], np.full((n_problems, p), cost)])
    fitted = np.tile(n_rows + np.arange(p), (n_problems, 1))
    coefs, live = np.zeros((n_problems, p)), np.arange(n_problems)
    for _ in range(_PIVOTS):
        each, rows = np.arange(len(live))[:, None], fitted[live]
        up, down = above[live], below[live]
        edges = np.linalg.inv(design[rows])
        coefs[live] = (edges @ target[live[:, None], rows][:, :, None])[:, :, 0]
        residuals = target[live] - coefs[live] @ design.T
        negative = residuals < -1e-13
        slopes = np.where(negative, -down, up)
        slopes[each, rows] = 0
        pull = ((slopes @ design)[:, None] @ edges)[:, 0]
        rates = np.hstack([down[each, rows] - pull, up[each, rows] + pull])
        choice = rates.argmin(axis=1)
        rate = rates[each[:, 0], choice]
        going = rate < -1e-10
        if not going.any():
            return coefs
        leaving = choice % p
        moves = (edges[each[:, 0], :, leaving] * np.where(choice < p, 1, -1)[:, None]) @ design.T
        moves[each, rows] = 0
        crosses = np.where(negative, moves < -1e-12, moves > 1e-12)
        distance = np.where(crosses, residuals / np.where(crosses, moves, 1), np.inf)
        order = distance.argsort(axis=1)
        climbed = np.cumsum((crosses * np.abs(moves) * (up + down))[each, order], axis=1)
        entering = order[each[:, 0], (climbed + rate[:, None] >= 0).argmax(axis=1)]
        live = live[going]
        fitted[live, leaving[going]] = entering[going]
    for problem in live:  # ties can make the walk circle
        coefs[problem] = _general_solver(x, y[problem], q[problem], limited)
    return coefs


def _general_solver(x: Array, y: Array, q: float, limited: bool) -> Array:
    n_rows, p = x.shape
    identity = sparse.eye_array(n_rows)
    costs = np.concatenate([np.zeros(p), np.full(n_rows, q), np.full(n_rows, 1 - q)])
    constraints = sparse.hstack([sparse.csr_array(x), identity, -identity])
    bounds = [(0 if limited else None, None)] * p + [(0, None)] * 2 * n_rows
    return linprog(costs, A_eq=constraints, b_eq=y, bounds=bounds, method="highs").x[:p]
