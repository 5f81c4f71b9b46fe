"""The impact matrices of one period in detail: entity by entity, and step by step.

The matrices are K and each K W_j, where K is the inverse of the outcome filter and the W_j lag the
regressors. K is a power series in the filter's ``spread`` S.
"""

from typing import Any

import numpy as np
from scipy import sparse

from spatialpanel._checks import Array, check_size
from spatialpanel._random import sign_probes
from spatialpanel.numerics.powers import PowerDiagonals
from spatialpanel.numerics.size_limits import size_limits
from spatialpanel.numerics.spatial_matrix import exact_diagonals
from spatialpanel.parts.outcome import OutcomeFilter

_PROBES, _EXACT_POWERS, _MOST_INVERTED = 64, 4, 10_000
_NEGLIGIBLE, _MOST_TERMS = 1e-12, 200
# For each curve: the place of its matrix among the identity and the W_j, and the values (N, m) of
# its basis functions at the entities of one period.
Scales = list[tuple[int, Array]]


def _lags(outcome: OutcomeFilter, t: int) -> list[Any]:
    """The identity, and each W_j."""
    matrices = [w.period(t).sparse for w in outcome.w.durbin.values()]
    return [sparse.eye_array(outcome.w.shape[0], format="csr"), *matrices]


def _series_in_w(outcome: OutcomeFilter, values: Array, t: int) -> Array | None:
    """Each matrix's coefficients on the powers of a sparse W over its radius, if few will do."""
    matrix, rho = outcome.w.period(t), outcome.plain_rho(values, t)
    lags = [w.period(t) for w in outcome.w.durbin.values()]
    if rho is None or matrix.is_dense or any(one is not matrix for one in lags):
        return None
    share = rho / matrix.stable.bound
    if abs(share) > _NEGLIGIBLE ** (1 / _MOST_TERMS):
        return None
    own = share ** np.arange(2 + int(np.log(_NEGLIGIBLE) / np.log(max(abs(share), 0.01))))
    return np.array([own, *[np.append(0, own[:-1]) / matrix.stable.bound] * len(lags)])


def by_entity(outcome: OutcomeFilter, values: Array, t: int, exists: Array) -> Array:
    """The diagonals, the row sums and the column sums (3, matrices, N) among those that ``exists``.

    For many entities, the diagonals' terms in high powers of S come from seeded probes.
    """
    size = len(exists)
    ones = 1.0 * exists
    matrices = [w.period(t) for w in outcome.w.durbin.values()]
    received = outcome.solve_period(
        values, t, np.column_stack([ones, *(m.times(ones) for m in matrices)])
    ).T
    sent = outcome.solve_period(values, t, ones[:, None], True)[:, 0]
    is_small = size <= size_limits().exact_impact_entities
    if not is_small and (series := _series_in_w(outcome, values, t)) is not None:
        own = PowerDiagonals.of(outcome.w.period(t)).combined(series)
    elif is_small or not sparse.issparse(spread := outcome.spread(values, t)):
        inverse = outcome.solve_period(values, t, np.eye(size))
        own = np.array(
            [inverse.diagonal(), *((m.values.T * inverse).sum(axis=1) for m in matrices)]
        )
    else:
        lags, terms = _lags(outcome, t), outcome.series(_EXACT_POWERS + 1)
        probes = sign_probes(size, _PROBES)
        rest, power = outcome.solve_period(values, t, probes, True), probes
        for term in terms:
            rest, power = rest - term * power, spread.T @ power
        own = np.tensordot(terms, exact_diagonals(spread, len(terms), lags[1:]), 1)
        own += [np.einsum("im,im->i", lag.T @ rest, probes) for lag in lags]
    return np.array([own, received, [sent, *(m.times(sent, True) for m in matrices)]]) * exists


def scaled_by_entity(
    outcome: OutcomeFilter, values: Array, t: int, exists: Array, plain: Array, scales: Scales
) -> Array:
    """The same for the matrices K diag(s) W_j of coefficients that differ between entities.

    ``plain`` is what ``by_entity`` gives. The result has a matrix for each column s of ``scales``.
    """
    found, sent, lags = [], plain[2, 0][:, None], _lags(outcome, t)
    for place, scale in scales:
        if not np.ptp(scale, axis=0).any():
            found.append(plain[:, place, None] * scale[0, :, None])
            continue
        lag, own = lags[place], plain[0, 0][:, None] * scale
        if place:
            check_size(
                "The entities for impacts in detail of a Durbin term that varies between them",
                len(exists),
                _MOST_INVERTED,
                16.0 * len(exists) ** 2,
                "Use impact_curves().",
            )
            own = (lag.T * outcome.solve_period(values, t, np.eye(len(exists)))) @ scale
        received = outcome.solve_period(values, t, scale * (lag @ (1.0 * exists))[:, None])
        found.append(np.array([own.T, received.T, (lag.T @ (scale * sent)).T]) * exists)
    return np.concatenate([plain, *found], axis=1)


def by_order(
    outcome: OutcomeFilter,
    values: Array,
    t: int,
    exists: Array,
    shares: Array,
    count: int,
    scales: Scales,
) -> Array:
    """The traces and the sums (count, 2, matrices) of the parts that have taken 0, 1, ... steps.

    Each row of the matrices counts with its weight among the ``shares``.
    """
    lags, spread = _lags(outcome, t), outcome.spread(values, t)
    scaled = [(place, column) for place, scale in scales for column in scale.T]
    lagged = np.array([*range(len(lags)), *(place for place, _ in scaled)]) > 0
    lags += [sparse.diags_array(column) @ lags[place] for place, column in scaled]
    sums, sent = [], shares
    for _ in range(count):
        sums.append([sent @ (lag @ exists) for lag in lags])
        sent = spread.T @ sent
    found = np.stack([exact_diagonals(spread, count, lags[1:]) @ shares, np.array(sums)], axis=1)
    found *= outcome.series(count)[:, None, None]
    return np.where(lagged, np.concatenate([0 * found[:1], found[:-1]]), found)  # W_j is a step too
