"""The panel unit root statistics of Im, Pesaran and Shin (2003)."""

from functools import lru_cache

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.curves.bases.bandwidth import rule_of_thumb
from spatialpanel.curves.bases.local_fits import Points

_WALKS, _WALKS_WITH_GAPS = 200_000, 3_000
_LONGEST_SIMULATED = 200


def lagged_changes(series: Array, lags: int) -> Array:
    """From (..., T) to the rows (..., lags + 2, length): earlier changes, the level, the change."""
    changes = np.diff(series, axis=-1)
    length = changes.shape[-1] - lags
    earlier = [changes[..., lags - k : lags - k + length] for k in range(1, lags + 1)]
    return np.stack([*earlier, series[..., lags:-1], changes[..., lags:]], axis=-2)


def complete_rows(present: Array, lags: int) -> Array:
    """The rows of ``lagged_changes`` whose values are all ``present`` (N, T)."""
    windows = np.lib.stride_tricks.sliding_window_view(present, lags + 2, axis=-1)
    return np.asarray(windows.all(axis=-1))


def t_with_gaps(rows: Array, kept: Array, trend: bool) -> Array:
    """The level's t statistic from the ``kept`` (N, length) of the rows (..., N, k, length)."""
    fixed = np.vander(np.linspace(-1, 1, rows.shape[-1]), 1 + trend).T
    rows = np.concatenate([np.broadcast_to(fixed, (*rows.shape[:-2], *fixed.shape)), rows], axis=-2)
    return t_of_level(rows * kept[:, None], (~kept).sum(axis=1))


def t_of_level(rows: Array, n_removed: Array | int) -> Array:
    """The level's t statistic, from ``lagged_changes`` that have lost ``n_removed`` df."""
    lags, length = rows.shape[-2] - 2, rows.shape[-1]
    gram = rows @ rows.swapaxes(-1, -2)
    for k in range(lags):
        gram = gram - gram[..., k, None] * gram[..., None, k, :] / gram[..., k, k, None, None]
    level, shared, change = gram[..., -2, -2], gram[..., -2, -1], gram[..., -1, -1]
    return shared / np.sqrt((level * change - shared**2) / (length - lags - 1 - n_removed))


def dickey_fuller(series: Array, lags: int, trend: bool) -> Array:
    """The augmented Dickey-Fuller t statistic of each row of ``series``."""
    rows = lagged_changes(series, lags)
    fixed = np.linalg.qr(np.vander(np.arange(rows.shape[-1], dtype=float), 1 + trend))[0]
    return t_of_level(rows - (rows @ fixed) @ fixed.T, 1 + trend)


@lru_cache
def null_moments(n_periods: int, lags: int, trend: bool) -> tuple[float, float]:
    """The statistic's mean and variance for a random walk, simulated for any length."""
    rng = np.random.default_rng(0)
    length = min(n_periods, _LONGEST_SIMULATED + 2 * lags)
    statistics = np.concatenate(
        [
            dickey_fuller(rng.standard_normal((_WALKS // 40, length)).cumsum(axis=1), lags, trend)
            for _ in range(40)
        ]
    )
    return float(statistics.mean()), float(statistics.var())


@lru_cache(4096)
def moments_with_gaps(kept: tuple[bool, ...], lags: int, trend: bool) -> Array:
    """The same if only these rows are kept. The complete series is a control variate."""
    rng, length = np.random.default_rng(list(map(int, kept))), len(kept) + lags + 1
    walks = rng.standard_normal((_WALKS_WITH_GAPS, length)).cumsum(axis=1)
    fewer = t_with_gaps(lagged_changes(walks, lags), np.array([kept]), trend)
    whole = dickey_fuller(walks, lags, trend)
    change = np.array([fewer.mean() - whole.mean(), fewer.var() - whole.var()])
    return change + null_moments(length, lags, trend)


def without_common_trend(values: Array, time: Array, entity: Array) -> Array:
    """The values less one smooth function of time, as in Liang, Gao and Gong."""
    smoother = rule_of_thumb(Points(time, np.ones((len(time), 1))), "epanechnikov")
    # Without the entities' means, one that enters or leaves would move the trend.
    centred = values - (np.bincount(entity, values) / np.bincount(entity))[entity]
    return values - smoother(centred[:, None])[:, 0]


def standardised_mean(groups: list[Array], lags: int, trend: bool, counts_lags: bool) -> float:
    """W-tbar, from the series grouped by length. It is standard normal under the null.

    Unless it ``counts_lags`` it is Z-tbar, whose moments are those of a regression without lags.
    """
    gap, variance, counted = 0.0, 0.0, lags * counts_lags
    for series in groups:
        if (broken := np.isnan(series).any(axis=1)).any():
            own, series = series[broken], series[~broken]
            kept = complete_rows(~np.isnan(own), lags)
            rows = lagged_changes(np.nan_to_num(own - np.nanmean(own, axis=1, keepdims=True)), lags)
            moments = [
                moments_with_gaps(tuple(rows_kept), counted, trend) for rows_kept in kept.tolist()
            ]
            means, spreads = np.sum(moments, axis=0)
            gap, variance = (
                gap + float(t_with_gaps(rows, kept, trend).sum() - means),
                variance + spreads,
            )
        mean, spread = null_moments(series.shape[1] - lags + counted, counted, trend)
        gap += float((dickey_fuller(series, lags, trend) - mean).sum())
        variance += len(series) * spread
    return gap / variance**0.5
