"""Where the quasi-likelihood is biased, or tells less than its standard errors say."""

from dataclasses import replace

import numpy as np

from spatialpanel.estimators.base import Review
from spatialpanel.estimators.checks import FOLLOWING, ROOT, SHORT, Check, Checks, Rule, is_short
from spatialpanel.estimators.estimate import FrozenFit
from spatialpanel.numerics.roots import inverse_on
from spatialpanel.numerics.size_limits import size_limits

_FLAT = 1.4  # a rule of thumb for the ratio of the two standard errors


def likelihood_checks(fit: FrozenFit, common: Checks) -> dict[str, Check | Rule]:
    """The rows for the biases of QML, where nothing has measured them."""
    tests, rules, has_effects = common.tests, common.rules, bool(fit.structure.effects.entity_df)
    rows: dict[str, Check | Rule] = {
        FOLLOWING: replace(tests[FOLLOWING], is_allowed=not fit.structure.is_spatial)
    }
    if SHORT in rules:
        rows[SHORT] = rules[SHORT]._replace(is_broken=has_effects and is_short(*fit.y.shape))
    if ROOT in rules and has_effects and fit.sample.initial is not None:
        advice = ". The corrected lag is too low here, so compare fit(estimator='robust')"
        rows[ROOT] = rules[ROOT]._replace(advice=rules[ROOT].advice + advice)
    return rows


def flat_likelihood(review: Review) -> list[str]:
    """Warn where a dynamic model's data tell less of its lags than random effects would.

    The expected information takes the effects to be independent of the initial values. Effects
    that are not can stand in for persistence, which leaves a ridge in the likelihood.
    """
    scores, fit = review.scores, review.scores.fit
    if not (fit.sample.initial is not None and fit.structure.effects.is_random):
        return []
    # The expected information needs traces. A covariance that did without them is not too small.
    if scores.known_traces is None and fit.sample.nobs > size_limits().exact_cells:
        return []
    observed = scores.observed_information()
    if observed is None:
        return []
    found, expected = (
        inverse_on(information + np.diag(scores.prior()), scores.free).diagonal()[
            scores.span("dynamics")
        ]
        for information in (observed + scores.drift, scores.data_information)
    )
    ratios = np.sqrt(np.abs(found / expected))
    if ratios.max() < _FLAT:
        return []
    name = review.names[fit.parameters.span("dynamics")][ratios.argmax()]
    return [
        f"The likelihood is flatter in {name} than the model implies: its standard error from the "
        f"observed information is {ratios.max():.1f} times that from the expected one. The effects "
        "are probably correlated with the initial outcomes or the regressors. The bootstrap and "
        "all covariances but 'oim' and SpatialQuantile's sandwich then give errors that are too "
        "small. Leave out estimator='ml', since the default allows for the initial values."
    ]
