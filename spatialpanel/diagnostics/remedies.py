"""What the residuals say of the cause of a doubt, which decides its remedy."""

from dataclasses import dataclass

import numpy as np

from spatialpanel.estimators.checks import is_short
from spatialpanel.estimators.factors import count_in, free_shape, most_factors
from spatialpanel.fitting.live_fit import LiveFit
from spatialpanel.regression.projection import FixedEffects, flat
from spatialpanel.regression.residual_checks import ResidualChecks

NEAR_UNIT_ROOT = 0.75  # of the errors, beyond which differences lose little
FEWEST_PERIODS = 5  # for a lag or a difference, each of which costs one
_MOST_ADVISED = 3  # factors; more are likelier to be trends than shocks


@dataclass(frozen=True)
class Persistence:
    """The residuals' first autocorrelation, and whether a lag of the outcome explains it better."""

    slope: float
    is_dynamic: bool
    is_short: bool  # whether the panel is, once a lag has taken a period


def checks_of(live: LiveFit) -> ResidualChecks:
    """The quick tests on a fit's innovations."""
    sample, effects = live.design.sample, live.design.layout.structure.effects
    innovations = live.scores.residuals.innovations[:, : sample.y.shape[1]]
    return ResidualChecks(innovations, sample.observed, bool(effects.entity_df))


def persistence_of(live: LiveFit) -> Persistence:
    """Persistent errors and a lag of the outcome each add one parameter, so the better fit wins.

    With the first, last period's regressors enter with minus that parameter times their slopes.
    With the second they do not enter (Hendry and Mizon, 1978).
    """
    sample, residuals, slope = live.design.sample, live.scores.residuals, checks_of(live).slope()
    pairs = sample.observed[:, 1:] & sample.observed[:, :-1]
    filtered = live.estimator.outcome.apply(live.estimate.outcome, sample.y) - residuals.curves
    columns = np.concatenate([filtered[:, :, None], sample.exog], axis=2)
    effects = FixedEffects(pairs, live.estimator.fixed.dummies)
    later, earlier = (flat(effects.remove(one)) for one in (columns[:, 1:], columns[:, :-1]))
    gram = np.hstack([later, earlier]).T @ np.hstack([later, earlier])
    sizes = np.sqrt(np.maximum(gram.diagonal()[: later.shape[1]], 1e-300))

    def left(rate: float, of_all: bool) -> float:
        lagged = rate * (np.eye(len(sizes)) if of_all else np.diag(np.arange(len(sizes)) == 0))
        picks = np.vstack([np.eye(len(sizes)), -lagged]) / sizes
        own = picks.T @ gram @ picks
        return float(own[0, 0] - own[0, 1:] @ np.linalg.lstsq(own[1:, 1:], own[1:, 0], 1e-10)[0])

    serial, dynamic = (
        min(left(r, kind) for r in np.linspace(-1, 1, 201)) for kind in (True, False)
    )
    return Persistence(slope, dynamic < serial, is_short(*pairs.shape))


def advised_factors(live: LiveFit) -> int:
    """The number of common factors in what is new in each period; zero if none can be fitted."""
    effects = FixedEffects(live.design.sample.observed, live.estimator.fixed.dummies)
    if min(free_shape(effects)) < 4:
        return 0
    fresh = checks_of(live).without_persistence().errors
    sizes = np.linalg.norm(fresh, axis=1, keepdims=True)
    # One volatile entity would otherwise pass for a factor.
    fresh = fresh / np.maximum(sizes, np.median(sizes) + 1e-300)
    return count_in(fresh, free_shape(effects), min(most_factors(effects, "ic"), _MOST_ADVISED))
