"""The panel unit root statistic of Im, Pesaran and Shin (2003)."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.smoothing.bandwidth import rule_of_thumb
from spatialpanel.smoothing.local_linear import Points

_WALKS = 200_000
_LONGEST_SIMULATED = 200


def dickey_fuller(series: Array, lags: int, trend: bool) -> Array:
    """The augmented Dickey-Fuller t statistic of each row of ``series``."""
    changes = np.diff(series, axis=1)
    length = changes.shape[1] - lags
    earlier = [changes[:, lags - k : lags - k + length] for k in range(1, lags + 1)]
    columns = np.stack([*earlier, series[:, lags:-1], changes[:, lags:]], axis=1)
    fixed = np.linalg.qr(np.vander(np.arange(length, dtype=float), 1 + trend))[0]
    columns -= (columns @ fixed) @ fixed.T
    gram = columns @ columns.transpose(0, 2, 1)
    for k in range(lags):
        gram = gram - gram[:, :, k, None] * gram[:, None, k] / gram[:, k, k, None, None]
    level, shared, change = gram[:, -2, -2], gram[:, -2, -1], gram[:, -1, -1]
    return shared / np.sqrt((level * change - shared**2) / (length - lags - 2 - trend))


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


def without_common_trend(values: Array, time: Array, entity: Array) -> Array:
    """The values less one smooth function of time, as in Liang, Gao and Gong."""
    smoother = rule_of_thumb(Points(time, np.ones((len(time), 1))), "epanechnikov")
    # Without the entities' means, one that enters or leaves would move the trend.
    centred = values - (np.bincount(entity, values) / np.bincount(entity))[entity]
    return values - smoother(centred[:, None])[:, 0]


def standardised_mean(groups: list[Array], lags: int, trend: bool) -> float:
    """W-tbar, from the series grouped by length. It is standard normal under the null."""
    gap = variance = 0.0
    for series in groups:
        mean, spread = null_moments(series.shape[1], lags, trend)
        gap += float((dickey_fuller(series, lags, trend) - mean).sum())
        variance += len(series) * spread
    return gap / variance**0.5
