"""Find the regressors that are lags of the outcome, however they were written or computed.

``lag(y)``, ``diff(lag(y))`` and a column that was shifted beforehand are all exact combinations of
past outcomes. So is the change in ``lag(y)`` where the outcome is ``diff(y)``.
"""

from dataclasses import replace
from itertools import product, starmap

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.panel.design import Design
from spatialpanel.panel.formulas.own_lags import own_lags
from spatialpanel.panel.layout import source_names
from spatialpanel.parts.sample import Sample
from spatialpanel.parts.structure import Structure
from spatialpanel.parts.written_lags import WrittenLags

_DEEPEST, _DEEPEST_MONOTONE, _SPARE_ROWS, _MOST_ROWS = 12, 3, 8, 200
_EXACT = 1e-3  # of a column's deviation, which allows for values stored in single precision


def with_lags_last(design: Design) -> Design:
    """The design with those regressors after the others, where a dynamic model has its lags."""
    lags = list(written_lags(design))
    others = [place for place in range(len(design.layout.exog)) if place not in lags]
    return design.taking(np.array(others + lags, int)) if lags else design


def as_dynamic(design: Design) -> tuple[Sample, Structure]:
    """The sample without its last regressors if they are such lags, and parts that have them."""
    sample, structure, lags = design.sample, design.layout.structure, written_lags(design)
    count = sample.exog.shape[2] - len(lags)
    if not lags or min(lags) < count:
        return sample, structure
    depth = max(map(len, lags.values()))
    weights = np.dstack([np.pad(one, ((0, depth - len(one)), (0, 0))) for one in lags.values()])
    dynamics = WrittenLags(structure.dynamics, sample.y, sample.exog[:, :, count:], weights)
    return design.taking(np.arange(count)).sample, replace(structure, dynamics=dynamics)


def uncorrected_lags(design: Design) -> list[str]:
    """The terms that hold the outcome's past in a way that no estimator corrects for."""
    layout, lags = design.layout, own_lags(design.layout)
    if not layout.structure.response.is_linear:
        return []
    names = source_names(layout.exog)
    if layout.structure.errors.needs_consecutive:
        found = [names[place] for place in _combinations(design)]
        return list(dict.fromkeys(found + (lags.nonlinear if lags else [])))
    corrected = {names[place] for place in written_lags(design)} if lags else set()
    return [name for name in (lags.nonlinear if lags else []) if name not in corrected]


def written_lags(design: Design) -> dict[int, Array]:
    """By a regressor's place, its weights (periods back, 2) on past y and on past W y."""
    structure = design.layout.structure
    is_plain = structure.response.is_linear and not structure.errors.needs_consecutive
    return _combinations(design) if is_plain else {}


def _combinations(design: Design) -> dict[int, Array]:
    layout, sample = design.layout, design.sample
    places = np.flatnonzero(~layout.event_columns)
    entities, periods, depth = _rows_with_a_past(sample.observed)
    if not (depth and len(places)):
        return {}
    backs = periods[:, None] - np.arange(1, depth + 1)
    past = np.dstack([y[entities[:, None], backs] for y in (sample.y, sample.w.lag(sample.y))])
    now, before = (sample.exog[entities, periods - back][:, places] for back in (0, 1))
    found = {}
    for place, level, change in zip(
        places.tolist(), *(_fits(past, c) for c in (now, now - before))
    ):
        if level.any():
            found[place] = _trimmed(level)
        elif change.any():
            later = max(sample.y.shape[1] - 1 - depth, 0)
            found[place] = _trimmed(np.pad(change, ((0, later), (0, 0))).cumsum(axis=0))
    for place, (name, lagged) in enumerate(layout.exog):
        # An unknown neighbour hides that a Durbin term is exact, but not that its source is.
        source = layout.exog.index((name, False)) if (name, False) in layout.exog else None
        is_by_w = lagged and sample.w.durbin[lagged].matrices is sample.w.matrices
        if is_by_w and source in found and not found[source][:, 1].any():
            found[place] = found[source][:, ::-1]
    return dict(sorted(found.items()))


def _rows_with_a_past(observed: Array) -> tuple[Array, Array, int]:
    """Cells that follow as many observed ones as leave enough cells to prove an exact fit."""
    (n_entities, n_periods), found = observed.shape, (np.zeros(0, int), np.zeros(0, int), 0)
    step = 1 + (n_entities // (5 * _MOST_ROWS)) * bool(observed.mean() > 0.9)
    observed, usable = observed[::step], observed[::step].copy()
    for depth in range(1, min(_DEEPEST, n_periods - 1) + 1):
        usable[:, depth:] &= observed[:, :-depth]
        usable[:, :depth] = False
        cells = np.flatnonzero(usable)
        if len(cells) < 2 * depth + 1 + _SPARE_ROWS:
            break
        entities, periods = np.divmod(cells[:: -(-len(cells) // _MOST_ROWS)], n_periods)
        found = step * entities, periods, depth
    return found


def _fits(past: Array, columns: Array) -> Array:
    """Each column's weights (k, depth, 2) on ``past`` (rows, depth, 2); zero unless it is exact."""
    x, columns = (v - v.mean(axis=0) for v in (past.reshape(len(past), -1), columns))
    sizes, lengths = (np.maximum(np.linalg.norm(v, axis=0), 1e-300) for v in (x, columns))
    coefs = np.linalg.lstsq(x / sizes, columns / lengths, rcond=1e-12)[0]
    is_exact = np.linalg.norm(columns / lengths - x / sizes @ coefs, axis=0) < _EXACT
    coefs *= is_exact & (np.abs(coefs) > _EXACT)
    return (coefs * lengths / sizes[:, None]).T.reshape(-1, *past.shape[1:])


def _trimmed(weights: Array) -> Array:
    weights = weights * (np.abs(weights) > _EXACT * np.abs(weights).max(axis=0))
    return weights[: np.flatnonzero(weights.any(axis=1))[-1] + 1]


def has_lags(design: Design) -> bool:
    """Whether the outcome's past is in the model, by an option or as regressors."""
    return bool(design.layout.n_initial or written_lags(design))


def holds_own_past(design: Design) -> bool:
    """Whether any regressor is made of the outcome's past, however nonlinearly.

    A column that was computed beforehand is found if it is a combination of past outcomes, or a
    monotone function of one of the last three, or of that over its exposure.
    """
    sample = design.sample
    if own_lags(design.layout) is not None or _combinations(design):
        return True
    known = sample.observed if sample.aside is None else sample.observed | sample.aside
    columns = (sample.exog, sample.varying, sample.by)
    for back in range(1, min(_DEEPEST_MONOTONE, sample.y.shape[1] - 1) + 1):
        cells = np.flatnonzero(sample.observed[:, back:] & known[:, :-back])
        cells = cells[:: max(len(cells) // (10 * _MOST_ROWS), 1)]
        entities, periods = np.divmod(cells, sample.y.shape[1] - back)
        pasts = [sample.y[entities, periods]]
        if sample.offset is not None:
            pasts.append(pasts[0] * np.exp(-sample.offset[entities, periods]))
        now = np.hstack([one[entities, periods + back] for one in columns]).T
        if len(cells) > 2 * _SPARE_ROWS and any(starmap(_is_monotone, product(now, pasts))):
            return True
    return False


def _is_monotone(column: Array, past: Array) -> bool:
    """Whether the column is a function of ``past`` that only rises or only falls."""
    order = np.argsort(past)
    steps, tolerance = np.diff(column[order]), 1e-6 * np.ptp(column)
    is_function = (np.abs(steps[np.diff(past[order]) == 0]) <= tolerance).all()
    return bool(tolerance and is_function and min(steps.max(), -steps.min()) <= tolerance)
