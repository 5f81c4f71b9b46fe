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
    from the changes alone. Lag k has the coefficient -theta^k, and counts while that is larger than
    the standard error of an autocorrelation in this panel.
    """
    known = present[:, 1:] & present[:, :-1]
    n_pairs = (known[:, 1:] & known[:, :-1]).sum(axis=1)
    changes = _centred(np.diff(series, axis=1), known)
    squares = (changes**2).sum(axis=1) / np.maximum(known.sum(axis=1), 1)
    usable = (n_pairs > 0) & (squares > 0)
    products = (changes[:, 1:] * changes[:, :-1]).sum(axis=1)[usable] / squares[usable]
    total = max(int(n_pairs[usable].sum()), 1)
    # Removing its mean takes about one from each entity's sum of standardised products.
    correlation = float(np.clip((products + 1).sum() / total, -0.499, -1e-9))
    theta = -2 * correlation / (1 + np.sqrt(1 - 4 * correlation**2))
    return int(np.log(total**-0.5) / np.log(theta))


def last_lag_score(series: Array, present: Array, lags: int, trend: bool) -> float:
    """The sum of the entities' t statistics of the last lag, in its standard errors."""
    kept, rows = complete_rows(present, lags), lagged_changes(_centred(series, present), lags)
    usable = kept.sum(axis=1) >= lags + trend + 6  # which leaves four df, so that t has a variance
    with np.errstate(divide="ignore", invalid="ignore"):  # a series may rest in all these rows
        scores = _last_lag_t(rows[usable], kept[usable], trend)
    usable[usable] = np.isfinite(scores)
    if not usable.any():
        return 0.0
    counts = kept[usable].sum(axis=1)
    lengths = np.minimum(counts, _LONGEST_SIMULATED)
    means, variances = np.transpose([_null_moments(n, lags, trend) for n in lengths.tolist()])
    # The mean is a bias of order 1 / T in a coefficient whose error is of order 1 / sqrt(T).
    total = scores[np.isfinite(scores)].sum() - means @ np.sqrt(lengths / counts)
    # That bias also depends on the root, so what it could explain does not count.
    total = np.sign(total) * max(abs(total) - (counts**-0.5).sum() / 2, 0)
    return float(total / np.sqrt(variances.sum() * _inflation(rows[usable], kept[usable])))


def without_period_means(series: Array, present: Array) -> Array:
    """The series (N, T) less the sum of their mean changes, which entry and exit do not shift."""
    known = present[:, 1:] & present[:, :-1]
    common = (np.diff(series, axis=1) * known).sum(axis=0) / np.maximum(known.sum(axis=0), 1)
    return series - np.append(0, common.cumsum())


def _centred(values: Array, known: Array) -> Array:
    """The ``known`` (N, T) values about each entity's mean, and zero in place of the others."""
    means = (values * known).sum(axis=-1) / np.maximum(known.sum(axis=-1), 1)
    return (values - means[..., None]) * known


def _last_lag_t(rows: Array, kept: Array, trend: bool) -> Array:
    """The last lag takes the level's place in ``lagged_changes``, so that the t is its own."""
    lags = rows.shape[1] - 2
    return t_with_gaps(rows[:, [*range(lags - 1), lags, lags - 1, lags + 1]], kept, trend)


def _inflation(rows: Array, kept: Array) -> float:
    """The factor by which dependence between the entities raises the variance of a sum of t's.

    Two entities' t's are correlated as the square of their residuals' correlation.
    """
    rows = _centred(rows, kept[:, None])
    regressors, changes = rows[:, :-1].swapaxes(1, 2), rows[:, -1, :, None]
    residuals = (changes - regressors @ (np.linalg.pinv(regressors) @ changes))[:, :, 0]
    residuals /= np.maximum(np.linalg.norm(residuals, axis=1, keepdims=True), 1e-300)
    n, length = residuals.shape
    gram = residuals @ residuals.T if n < length else residuals.T @ residuals
    return max(float(np.vdot(gram, gram)) / n - ((n - 1) / (length - 1)), 1.0)


@lru_cache(1024)
def _null_moments(n_rows: int, lags: int, trend: bool) -> tuple[float, float]:
    """The mean and variance of the last lag's t for a random walk."""
    walks = np.random.default_rng(0).standard_normal((_WALKS, n_rows + lags + 1)).cumsum(axis=1)
    kept = np.ones((1, n_rows), bool)
    draws = [_last_lag_t(lagged_changes(part, lags), kept, trend) for part in np.split(walks, 20)]
    return float(np.mean(draws)), float(np.var(draws))
