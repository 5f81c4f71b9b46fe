"""P-values for entity and time effects that allow for persistent errors."""

from collections.abc import Sequence

import numpy as np
from scipy import stats

from spatialpanel._checks import Array, warn
from spatialpanel.diagnostics.persistence import SerialErrors, times_of
from spatialpanel.fitting.live_fit import LiveFit
from spatialpanel.parts.absorbed import ENTITY_DUMMIES, TIME_DUMMIES, TWO_WAYS
from spatialpanel.regression.projection import FixedEffects


def innovations_of(live: LiveFit) -> Array:
    """Those (N, T) of the periods, without that of a random effect."""
    observed = live.design.sample.observed
    return live.estimator.residuals(live.estimate).innovations[:, : observed.shape[1]] * observed


def entity_effects_pvalue(without: LiveFit, periods_differ: bool = False) -> float:
    """Whether the errors of a fit ``without`` entity effects last longer than an AR(1) process.

    If the ``periods_differ``, their means are removed first.
    """
    observed = without.design.sample.observed
    errors = FixedEffects(observed, [TIME_DUMMIES] if periods_differ else []).remove(
        innovations_of(without)[:, :, None]
    )
    serial = SerialErrors(errors[:, :, 0], observed, times_of(without.design.layout))
    if not serial.is_identified:
        warn(
            "In fewer than three periods, entity effects cannot be told from persistent errors, so "
            "this test has no p-value. cov_type='sandwich' takes the errors to be independent."
        )
        return np.nan
    return serial.pvalue_of_levels()


def time_effects_pvalue(without: LiveFit, ratio: float | None = None) -> float:
    """The F test of the periods' means, with the df of Greenhouse and Geisser (1959).

    ``ratio`` is the F statistic of the fit ``without`` them. By default it is that of its errors.
    """
    observed, errors = without.design.sample.observed, innovations_of(without)[:, :, None]
    n_entities, n_periods = (int(observed.any(axis=axis).sum()) for axis in (1, 0))
    within, twoway = FixedEffects(observed, [ENTITY_DUMMIES]), FixedEffects(observed, TWO_WAYS)
    left = twoway.remove(errors)[:, :, 0]
    mean_square = np.vdot(left, left) / max(observed.sum() - twoway.count, 1)
    if ratio is None:
        ratio = np.square(within.remove(errors)[:, :, 0] - left).sum() / (n_periods - 1)
        ratio /= mean_square
    elif not without.design.layout.structure.effects.absorbs_entities:
        # That F divides by a variance which holds the entities' levels, though they cancel here.
        pooled = FixedEffects(observed, [TIME_DUMMIES])
        ratio *= np.square(pooled.remove(errors)).sum() / (observed.sum() - pooled.count)
        ratio /= mean_square
    df = min(_serial_df(left / np.sqrt(np.maximum(observed.sum(axis=0), 1))), n_periods - 1)
    return float(stats.f.sf(ratio, df, df * (n_entities - 1)))


def _serial_df(errors: Array) -> float:
    """tr(S)^2 / tr(S S) for the rows' covariance S, each estimated from pairs of different rows."""
    squares = np.square(errors).sum(axis=1)
    gram = errors.T @ errors if len(errors) > errors.shape[1] else errors @ errors.T
    own = squares @ squares
    return max(float((squares.sum() ** 2 - own) / max(np.vdot(gram, gram) - own, 1e-300)), 1.0)


def bonferroni(pvalues: Sequence[float]) -> float:
    """The p-value of the hypothesis that all these nulls hold."""
    return float(np.minimum(len(pvalues) * np.min(pvalues), 1)) if pvalues else np.nan
