"""Pesaran's (2007) panel unit root statistic, for series that depend on each other."""

import numpy as np

from spatialpanel._checks import Array
from spatialpanel._random import probe_rng
from spatialpanel.diagnostics.im_pesaran_shin import (
    complete_rows,
    lagged_changes,
    t_of_level,
    t_with_gaps,
)
from spatialpanel.inference.hypothesis import upper_tail

DRAWS = 999
_MOST_CELLS_AT_ONCE = 500_000


def _spans(present: Array) -> list[tuple[Array, slice]]:
    """The entities that share a first and a last period, and the changes that they have."""
    ends = np.column_stack(
        [present.argmax(axis=1), present.shape[1] - present[:, ::-1].argmax(axis=1)]
    )
    return [
        (np.flatnonzero((ends == (start, stop)).all(axis=1)), slice(start, stop - 1))
        for start, stop in np.unique(ends, axis=0)
    ]


def _levels(changes: Array) -> Array:
    """The series from zero. Each regression has a constant, so the true start does not matter."""
    return np.concatenate([np.zeros((*changes.shape[:-1], 1)), changes.cumsum(axis=-1)], axis=-1)


def cips(changes: Array, present: Array, lags: int, trend: bool) -> Array:
    """The mean cross-sectionally augmented Dickey-Fuller t, for each panel of ``changes``.

    ``changes`` (panels, N, T - 1) is zero outside the cells that are ``present`` (N, T), and after
    a gap holds the whole change across it. The cross-section's mean is built from the mean change,
    so an entity that enters does not shift it.
    """
    single = present[:, 1:] & present[:, :-1]
    common = (changes * single).sum(axis=1) / np.maximum(single.sum(axis=0), 1)
    total = np.zeros(len(changes))
    for entities, span in _spans(present):
        shared = lagged_changes(_levels(common[:, span]), lags)
        kept = complete_rows(present[entities, span.start : span.stop + 1], lags)
        if (broken := ~kept.all(axis=1)).any():
            own = lagged_changes(_levels(changes[:, entities[broken], span]), lags)
            means = np.broadcast_to(shared[:, None], own.shape)
            total += t_with_gaps(np.concatenate([means, own], axis=2), kept[broken], trend).sum(
                axis=1
            )
        if not len(entities := entities[~broken]):
            continue
        length = shared.shape[-1]
        fixed = np.vander(np.arange(length, dtype=float), 1 + trend).T
        fixed = np.broadcast_to(fixed, (len(changes), *fixed.shape))
        basis = np.linalg.qr(np.concatenate([fixed, shared], axis=1).swapaxes(1, 2))[0]
        own = lagged_changes(_levels(changes[:, entities, span]), lags)
        rows = own.reshape(len(changes), -1, length)
        rows = rows - (rows @ basis) @ basis.swapaxes(1, 2)
        total += t_of_level(rows.reshape(own.shape), basis.shape[2]).sum(axis=1)
    return total / len(present)


def cips_test(series: Array, present: Array, lags: int, trend: bool) -> tuple[float, float]:
    """CIPS of ``series`` (N, T), and its p-value.

    Pesaran's tables hold for one common factor, and reject too often if neighbours are correlated
    beyond it. Here each draw gives all of a period's shocks one random sign, which keeps their
    correlation, whatever it is, and imposes the unit root.
    """
    latest = np.maximum.accumulate(np.where(present, np.arange(present.shape[1]), 0), axis=1)
    started = np.maximum.accumulate(present, axis=1)[:, :-1]
    changes = np.diff(np.take_along_axis(series, latest, axis=1), axis=1) * started
    found = float(cips(changes[None], present, lags, trend)[0])
    shocks, rng = np.zeros(changes.shape), probe_rng()
    for entities, span in _spans(present):
        steps = np.diff(latest[entities], axis=1)[:, span]
        shocks[entities, span] = _shocks(changes[entities, span], steps, lags, trend)
    signs = rng.choice([-1.0, 1.0], (DRAWS, 1, changes.shape[1]))
    blocks = np.array_split(signs, min(DRAWS, -(-DRAWS * changes.size // _MOST_CELLS_AT_ONCE)))
    draws = np.concatenate([cips(shocks * block, present, lags, trend) for block in blocks])
    return found, upper_tail(-found, -draws)


def _shocks(changes: Array, steps: Array, lags: int, trend: bool) -> Array:
    """Each entity's changes (N, T - 1), less their drift and what their own lags predict.

    Each change spans so many ``steps``: none within a gap, and several just after one.
    """
    changes = changes - trend * steps * changes.mean(axis=1, keepdims=True)
    padded = np.pad(changes, ((0, 0), (lags, 0)))
    earlier = np.lib.stride_tricks.sliding_window_view(padded, lags + 1, axis=1)[:, :, :-1]
    return changes - (earlier @ (np.linalg.pinv(earlier) @ changes[:, :, None]))[:, :, 0]
