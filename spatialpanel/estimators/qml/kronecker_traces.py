"""The scores' traces where every quadratic form is a matrix in time times a matrix in space.

In a complete panel with one weights matrix, entity effects act along time and the filters along
space, so they commute. Each form is then A (x) H. H is the symmetric part of G for a spatial
parameter and the identity for a variance, and only H needs probing.
"""

from typing import Any

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse

from spatialpanel._checks import Array
from spatialpanel.estimators.base import Estimator
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.numerics.factorisation import Factor
from spatialpanel.numerics.size_limits import size_limits
from spatialpanel.numerics.spatial_matrix import SpatialMatrix
from spatialpanel.numerics.traces import Traces, quadratic_traces
from spatialpanel.parts.outcome import OutcomeFilter
from spatialpanel.regression.error_covariance import Errors

_NODES = 40


def kronecker_traces(estimator: Estimator, counted: Errors, estimate: Estimate) -> Traces | None:
    """The traces of the quadratic scores, or None if their forms do not factor.

    The periods must be exchangeable.
    """
    of_outcome, along_time = (
        estimator.outcome.spillovers(estimate.outcome),
        counted.time_forms(estimate.theta),
    )
    w = estimator.sample.w
    if along_time is None:
        return _random_effect_traces(estimator, counted, estimate)
    if of_outcome is None and estimator.outcome.takes_dynamics and not counted.space.n_filter:
        count, in_space = len(estimate.outcome), _filter_traces(estimator.outcome, estimate.outcome)
    elif of_outcome is None or (of_outcome and w.for_errors is not w):
        return None
    else:
        spillovers = of_outcome + estimator.structure.errors.spillovers(estimate.theta)
        count, in_space = len(spillovers), _spatial_traces(w.for_errors.period(0), spillovers)
    projection, variances = along_time
    in_time = np.array([*[projection] * count, *variances, projection / (2 * estimate.sigma2)])
    which = np.minimum(np.arange(len(in_time)), count)
    # The first coordinate stands for all the contrasts in time, and the second for the mean.
    n_periods, own = w.shape[1], np.einsum("ass->sa", in_time)
    products = np.einsum("ast,bst->ab", in_time, in_time)
    products += (n_periods - 2) * np.outer(own[0], own[0])
    cells = np.tile(((n_periods - 1) * own[0] + own[1]) / n_periods, (n_periods, 1))
    return Traces(
        products=products * in_space.products[np.ix_(which, which)],
        diagonals=in_space.diagonals[..., which] * np.vstack([cells, own[2:]]),
        extra=0.0,
        error=in_space.error,
    )


def _random_effect_traces(
    estimator: Estimator, counted: Errors, estimate: Estimate
) -> Traces | None:
    """The traces for random effects beside spatial errors, where only the within part factors.

    With B = I - lambda W, B times an entity's scaled mean is R e for R = [I, B s] and two
    innovations e, where s is the effect's scaled deviation. Those forms need solves with R R'.
    """
    w, space, theta = estimator.sample.w, counted.space, estimate.theta
    of_outcome, (n_entities, n_periods) = estimator.outcome.spillovers(estimate.outcome), w.shape
    if (
        of_outcome is None
        or not (counted.fixed.is_empty and space.n_filter == 1 and space.size == 2)
        or n_entities <= size_limits().exact_mean_entities
        or w.for_errors is not w
        or w.period(0).is_dense
    ):
        return None
    matrix, spillovers = w.period(0), [*of_outcome, (1.0, float(theta[0]))]
    shifted, variance = matrix.shifted(theta[0]), n_periods * space.effect_variance(theta)
    slope = n_periods * space.effect_variance(theta + np.array([0, 1])) - variance
    mixing = shifted @ sparse.diags_array(np.sqrt(variance) * np.ones(n_entities))
    factor = Factor(sparse.eye_array(n_entities) + mixing @ mixing.T)

    def fed(which: int, values: Array, transpose: bool) -> Array:
        sign, at = spillovers[which]
        return sign * matrix.g_times(at, values, transpose)

    def forms(probes: Array) -> tuple[Array, Array]:
        mixed = probes[:, 0] + mixing @ probes[:, 1]
        solved = factor.solve(mixed)
        images = [
            factor.solve(fed(k, mixed, False)) + fed(k, solved, True)
            for k in range(len(of_outcome))
        ]
        images.append(factor.solve(fed(-1, solved, False) + fed(-1, solved, True)))
        images.append(factor.solve(shifted @ (slope[:, None] * (shifted.T @ solved))))
        images.append(solved / estimate.sigma2)
        both = [np.stack([image, mixing.T @ image], axis=1) for image in images]
        return np.stack(both) / 2, np.zeros(probes.shape[2])

    within = _spatial_traces(matrix, spillovers)
    which = np.minimum(np.arange(len(spillovers) + 2), len(spillovers))
    scale = np.append(np.ones(len(spillovers)), [0, 1 / (2 * estimate.sigma2)])
    products = (n_periods - 1) * np.outer(scale, scale) * within.products[np.ix_(which, which)]
    between = quadratic_traces(forms, (n_entities, 2), 1, True, matrix, None, products.diagonal())
    cells = (n_periods - 1) * scale * within.diagonals[..., which] + between.diagonals[:, :, :1]
    return Traces(
        products=between.products + products,
        diagonals=np.concatenate(
            [np.repeat(cells / n_periods, n_periods, 2), between.diagonals[:, :, 1:]], 2
        ),
        extra=0.0,
        error=max(between.error, within.error),
    )


def two_sided_traces(estimator: Estimator, counted: Errors, estimate: Estimate) -> Traces | None:
    """The traces where time effects or factors are projected out across the entities too."""
    spillovers, w = estimator.outcome.spillovers(estimate.outcome), estimator.sample.w
    if (
        not counted.fixed.sides
        or spillovers is None
        or w.kinds.any()
        or estimator.structure.errors.needs_consecutive
        or estimator.structure.effects.is_random
    ):
        return None
    (along, across), matrix, size = counted.fixed.sides, w.period(0), len(spillovers)
    if counted.space.size:
        # The errors' filter must leave the removed directions as they are, as it does a constant.
        if w.for_errors is not w or np.abs(matrix.times(across) - across).max() > 1e-12:
            return None
        spillovers = spillovers + estimator.structure.errors.spillovers(estimate.theta)
    in_space = _spatial_traces(matrix, spillovers, across)
    in_time = 1 - np.square(along).sum(axis=1)
    scale = np.append(np.ones(len(spillovers)), 1 / (2 * estimate.sigma2))
    fed, fed_back = (
        [sign * matrix.g_times(at, across, flip) for sign, at in spillovers[:size]]
        for flip in (False, True)
    )
    extra = [[np.vdot(back, one - across @ (across.T @ one)) for back in fed_back] for one in fed]
    return Traces(
        products=in_time.sum() * in_space.products * np.outer(scale, scale),
        diagonals=in_space.diagonals * np.outer(in_time, scale),
        extra=in_time.sum() * np.reshape(extra, (len(fed), len(fed))),
        error=in_space.error,
    )


def traces_by_period(estimator: Estimator, counted: Errors, estimate: Estimate) -> Traces | None:
    """The traces where rho depends on time alone. Each form is then a sum over the periods."""
    w, fixed = estimator.sample.w, counted.fixed
    by_period = w.shapes is not None and len(w.shapes) == 1 and w.is_constant and not w.extra
    if (
        w.shapes is None
        or not by_period
        or counted.space.size
        or not (fixed.balanced or fixed.sides)
    ):
        return None
    along, across = fixed.sides or fixed.constant_sides()
    matrix, shapes, n_periods = w.period(0), w.shapes[0], w.shape[1]
    rhos, shares = _nodes(shapes @ estimate.outcome, w.bound)
    in_space = _spatial_traces(
        matrix, [(1.0, rho) for rho in rhos], across if across.size else None
    )
    # A form is M (sum over t of E_t (x) H_t) M, where E_t marks period t. Each H_t is a sum over
    # the nodes, and for sigma2 it is I. The squares of M's entries in time are a diagonal plus a
    # matrix of low rank.
    coefs = np.zeros((n_periods, shapes.shape[1] + 1, len(rhos) + 1))
    coefs[:, :-1, :-1], coefs[:, -1, -1] = (
        shapes[:, :, None] * shares[:, None],
        0.5 / estimate.sigma2,
    )
    lost_in_time = np.square(along).sum(axis=1)
    own = (1 - 2 * lost_in_time)[:, None, None] * coefs
    pairs = (along[:, :, None] * along[:, None]).reshape(n_periods, -1)
    summed = np.tensordot(pairs.T, coefs, 1)

    def paired(kernel: Array) -> Array:
        sides = (own, coefs), (summed, summed)
        return np.add(*(np.tensordot(a @ kernel, b, ((0, 2), (0, 2))) for a, b in sides))

    in_time = own + np.tensordot(pairs, summed, 1)
    diagonals = np.tensordot(in_space.diagonals[:, :, 0], in_time, (2, 2))

    # tr(G_t G_s) is a divided difference of tr G. The removed directions' parts come from solves.
    first, second = -np.array([matrix.logdet(rho)[1:] for rho in rhos]).T
    gaps = rhos - rhos[:, None]
    near = np.abs(gaps) < 1e-4 * w.bound
    whole = np.where(
        near, (second + second[:, None]) / 2, (first - first[:, None]) / np.where(near, 1, gaps)
    )
    fed, back = (
        np.array([matrix.g_times(rho, across, flip) for rho in rhos]) for flip in (False, True)
    )
    lost, within = np.einsum("tia,sia->ts", back, fed), across.T @ fed
    kept = whole - lost - lost.T + np.einsum("tab,sba->ts", within, within)
    at_once = (1 - lost_in_time) * (shares @ (whole - lost) * shares).sum(axis=1)
    return Traces(
        products=paired(in_space.products),
        diagonals=diagonals,
        extra=shapes.T * at_once @ shapes - paired(np.pad(kept, (0, 1)))[:-1, :-1],
        error=in_space.error,
    )


def _nodes(rhos: Array, bound: float) -> tuple[Array, Array]:
    """Values of rho, and the weights (T, nodes) that interpolate between them in each period."""
    if len(rhos) <= size_limits().exact_rho_periods:
        return rhos, np.eye(len(rhos))
    ends = min(rhos.min(), -0.1 * bound), max(rhos.max(), 0.1 * bound)
    middle, half, nodes = np.mean(ends), np.ptp(ends) / 2, chebyshev.chebpts1(_NODES)
    here, there = (chebyshev.chebvander(at, _NODES - 1) for at in ((rhos - middle) / half, nodes))
    return middle + half * nodes, here @ np.linalg.inv(there)


def _filter_traces(outcome: OutcomeFilter, values: Array) -> Traces:
    """The spatial traces of a filter that has several parameters and is constant in time."""
    alone, matrix = outcome.on(outcome.w.periods(slice(1))), outcome.w.period(0)

    def forms(probes: Array) -> tuple[Array, Array]:
        both = [alone.feedbacks(values, probes, flip) for flip in (False, True)]
        return np.stack([*np.mean(both, axis=0), probes]), np.zeros(probes.shape[2])

    guesses, spread = None, None if outcome.is_local else alone.spread(values, 0)
    if (
        spread is not None
        and sparse.issparse(spread)
        and spread.nnz < size_limits().few_neighbours * matrix.size
    ):
        identity = sparse.eye_array(matrix.size, format="csr")
        series = [alone.spread(unit, 0) @ (identity + spread) / 2 for unit in np.eye(len(values))]
        guesses = [*(part + part.T for part in series), identity]
    return quadratic_traces(forms, (matrix.size, 1), 1, True, matrix, guesses)


def _spatial_traces(
    matrix: SpatialMatrix, spillovers: list[tuple[float, float]], removed: Array | None = None
) -> Traces:
    """The traces of each H, and of the identity after them, off any ``removed`` directions."""

    def project(values: Any) -> Array:
        return values if removed is None else values - removed @ (removed.T @ values)

    def forms(probes: Array) -> tuple[Array, Array]:
        values = project(probes[:, 0])
        images = [
            sign / 2 * sum(matrix.g_times(at, values, t, rough=True) for t in (False, True))
            for sign, at in spillovers
        ]
        return np.stack([*map(project, images), values])[:, :, None], np.zeros(values.shape[1])

    guesses = None
    if not (matrix.is_dense or matrix.has_many_links):
        square = matrix.sparse @ matrix.sparse
        series = [sign / 2 * (matrix.sparse + at * square) for sign, at in spillovers]
        guesses = [*(part + part.T for part in series), sparse.eye_array(matrix.size, format="csr")]
    return quadratic_traces(forms, (matrix.size, 1), 1, True, matrix, guesses)
