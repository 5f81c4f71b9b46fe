"""The number of lagged differences that a panel's Dickey-Fuller regressions need."""

from functools import lru_cache

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.diagnostics.im_pesaran_shin import complete_rows, lagged_changes, t_with_gaps

_CRITICAL = 2.576  # of a two-sided test at 1%
_WALKS, _LONGEST_SIMULATED = 20_000, 100


def chosen_lags(series: Array, present: Array, most: int, trend: bool) -> int:
    """One number of lags, up to ``most``, for all the ``series`` (N, T).

    It reaches the longest lag that is significant in the panel as a whole, and the end of any
    moving average's tail. A criterion for one series at a time would not do: what a left-out lag
    adds to each t is small, but it adds up over the entities.
    """
    fewest = min(lags_for_noise(series, present), most)
    for lags in range(most, fewest, -1):
        if abs(last_lag_score(series, present, lags, trend)) > _CRITICAL:
            return lags
    return fewest


def lags_for_noise(series: Array, present: Array) -> int:
    """The lags that changes e(t) - theta e(t - 1) need, if theirs are negatively correlated.

    Such a series looks stationary, and a regression on its level hides its lags. So theta comes
    from the changes alone. Lag k has the coefficient -theta^k, and counts while that is more than
    two of the panel's standard errors.
    """
    changes, known = _centred_changes(series, present)
    n_pairs = (known[:, 1:] & known[:, :-1]).sum(axis=1)
    squares = (changes**2).sum(axis=1) / np.maximum(known.sum(axis=1), 1)
    usable = (n_pairs > 0) & (squares > 0)
    products = (changes[:, 1:] * changes[:, :-1]).sum(axis=1)[usable] / squares[usable]
    total = max(int(n_pairs[usable].sum()), 1)
    # Removing its mean takes about one from each entity's sum of standardised products.
    correlation = float(np.clip((products + 1).sum() / total, -0.499, -1e-9))
    theta = -2 * correlation / (1 + np.sqrt(1 - 4 * correlation**2))
    return max(int(np.log(2 / total**0.5) / np.log(theta)), 0)


def last_lag_score(series: Array, present: Array, lags: int, trend: bool) -> float:
    """The sum of the entities' t statistics of the last lag, standardised as for random walks."""
    kept = complete_rows(present, lags)
    counts = kept.sum(axis=1)
    usable = counts >= lags + trend + 6  # which leaves four df, so that t has a variance
    centred = series - (series * present).sum(axis=1, keepdims=True) / present.sum(axis=1)[:, None]
    with np.errstate(divide="ignore", invalid="ignore"):  # a series may rest in all these rows
        scores = _last_lag_t(centred[usable], kept[usable], lags, trend)
    counts, scores = counts[usable][np.isfinite(scores)], scores[np.isfinite(scores)]
    if not len(scores):
        return 0.0
    lengths = np.minimum(counts, _LONGEST_SIMULATED).tolist()
    means, variances = np.transpose([_null_moments(length, lags, trend) for length in lengths])
    # The mean is a bias of order 1 / T in a coefficient whose error is of order 1 / sqrt(T).
    means *= np.sqrt(lengths / counts)
    return float((scores - means).sum() / np.sqrt(variances.sum()))


def without_common_factor(series: Array, present: Array) -> Array:
    """Each series (N, T) less its own multiple of the sum of the entities' mean changes."""
    changes, known = _centred_changes(series, present)
    common = changes.sum(axis=0) / np.maximum(known.sum(axis=0), 1)
    loadings = changes @ common / np.maximum(known @ common**2, 1e-300)
    return series - np.outer(loadings, np.append(0, common.cumsum()))


def _centred_changes(series: Array, present: Array) -> tuple[Array, Array]:
    """The changes (N, T - 1) about each entity's mean, and which are known. The others are zero."""
    known = present[:, 1:] & present[:, :-1]
    changes = np.diff(series, axis=1) * known
    means = changes.sum(axis=1) / np.maximum(known.sum(axis=1), 1)
    return (changes - means[:, None]) * known, known


def _last_lag_t(series: Array, kept: Array, lags: int, trend: bool) -> Array:
    """The last lag takes the level's place among the rows, so that the t statistic is its own."""
    order = [*range(lags - 1), lags, lags - 1, lags + 1]
    return t_with_gaps(lagged_changes(series, lags)[:, order], kept, trend)


@lru_cache(1024)
def _null_moments(n_rows: int, lags: int, trend: bool) -> tuple[float, float]:
    """That t's mean and variance for a random walk."""
    walks = np.random.default_rng(0).standard_normal((_WALKS, n_rows + lags + 1)).cumsum(axis=1)
    kept = np.ones((1, n_rows), bool)
    draws = np.concatenate([_last_lag_t(part, kept, lags, trend) for part in np.split(walks, 20)])
    return float(draws.mean()), float(draws.var())
