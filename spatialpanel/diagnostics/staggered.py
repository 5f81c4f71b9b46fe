"""Whether a plain regressor is a staggered treatment whose effect differs between its rows."""

import numpy as np
from scipy import stats

from spatialpanel._checks import Array
from spatialpanel.fitting.live_fit import LiveFit
from spatialpanel.numerics.roots import square_roots
from spatialpanel.numerics.streamed import mixed
from spatialpanel.regression.projection import cross, entity_sums, flat, orthonormal
from spatialpanel.regression.residual_checks import NO_TEST

_MOST_GROUPS = 5  # of cohorts, since a clustered test of many has no power


def staggered_test(live: LiveFit) -> tuple[str, tuple[float, float]] | None:
    """The regressor with the strongest evidence, and its test; None if no regressor is such."""
    layout, sample, found = live.design.layout, live.design.sample, {}
    observed, periods = sample.observed, np.arange(sample.y.shape[1])
    for k, (name, lagged) in enumerate(layout.exog):
        on = sample.exog[:, :, k] == 1
        if lagged or layout.event_columns[k] or (sample.exog[:, :, k] != on).any():
            continue
        starts = np.where(on.any(axis=1), on.argmax(axis=1), len(periods))
        adopts = on.any(axis=1) & (observed & ~on).any(axis=1)
        if (on == observed & (periods >= starts[:, None])).all() and len(set(starts[adopts])) > 1:
            found[name] = _score_tests(live, on * adopts[:, None], starts, periods)
    if not found:
        return None
    name = min(found, key=lambda name: np.nan_to_num(found[name][1], nan=2))
    return name, (found[name][0], float(np.minimum(len(found) * found[name][1], 1)))


def _score_tests(live: LiveFit, on: Array, starts: Array, periods: Array) -> tuple[float, float]:
    """Of an effect that grows with event time, and of one that differs between the cohorts."""
    cohorts = np.unique(starts[on.any(axis=1)])
    groups = np.array_split(cohorts, min(len(cohorts), _MOST_GROUPS))
    by_cohort = np.stack([on * np.isin(starts, own)[:, None] for own in groups[1:]], axis=2)
    tests = [
        _score_test(live, one)
        for one in ((on * (periods - starts[:, None]))[:, :, None], by_cohort)
    ]
    statistic, pvalue = min(tests, key=lambda test: np.nan_to_num(test[1], nan=2))
    return statistic, float(np.minimum(2 * pvalue, 1))


def _score_test(live: LiveFit, columns: Array) -> tuple[float, float]:
    """That these columns add nothing to the regressors, with clusters by entity."""
    scores = live.scores
    added = scores.residuals.weighted.innovations(1.0 * columns) / scores.sigma
    present = orthonormal(np.asarray(scores.linear_part)[:, :, : scores.span("dynamics").stop])
    left = added - mixed(present, cross(present, added))
    left = left[
        :, :, np.linalg.norm(flat(left), axis=0) > 1e-6 * np.linalg.norm(flat(added), axis=0)
    ]
    shares = entity_sums(left * scores.residuals.innovations[:, :, None])
    white = square_roots(shares.T @ shares)[1] @ shares.sum(axis=0) if left.size else []
    if not len(white):
        return NO_TEST
    statistic = float(np.square(white).sum())
    return statistic, float(stats.chi2.sf(statistic, len(white)))
