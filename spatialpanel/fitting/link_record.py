"""What a record holds differently where the response has a link."""

from collections.abc import Sequence
from typing import cast

import numpy as np

from spatialpanel.estimators.glm.pseudo_likelihood import IndexEstimate, PseudoLikelihood
from spatialpanel.estimators.glm.separation import at_bounds
from spatialpanel.fitting.live_fit import LiveFit
from spatialpanel.fitting.record import Record
from spatialpanel.parts.absorbed import ENTITY_DUMMIES, TIME_DUMMIES, Absorbed, columns_of


def with_link(record: Record, live: LiveFit) -> Record:
    """Residuals on the outcome's scale, and the limits of the effects that have no equation.

    Such an effect is infinite if its outcomes all lie at one bound, and otherwise unknown.
    """
    sample, estimator = live.design.sample, cast(PseudoLikelihood, live.estimator)
    mean = estimator.response.mean(cast(IndexEstimate, live.estimate).index)
    record.resid = (sample.y - mean) * sample.observed
    record.derived["deviance"] = estimator.deviance
    if sample.observed.all():
        return record
    kinds: dict[str, Sequence[Absorbed]] = {
        "entity_effects": [ENTITY_DUMMIES],
        "time_effects": [TIME_DUMMIES],
        "absorbed_effects": sample.absorbed,
    }
    kinds = {name: terms for name, terms in kinds.items() if getattr(record, name) is not None}
    sides = at_bounds(sample, estimator.response).ravel()
    unexplained = np.zeros(sample.y.shape, bool) if sample.separated is None else sample.separated
    for name, terms in [*kinds.items()] * 2:  # one limit may explain what hid another
        is_dummy = np.concatenate(
            [np.full(one.columns(sample.observed).shape[1], one.spans_constant) for one in terms]
        )
        values, own = getattr(record, name), columns_of(terms, unexplained)
        is_open = (
            is_dummy & (columns_of(terms, sample.observed).sum(axis=0) == 0) & ~np.isinf(values)
        )
        totals = own.T @ sides
        is_limit = is_open & (totals != 0) & (np.abs(totals) == own.sum(axis=0))
        setattr(
            record,
            name,
            np.select([is_limit, is_open], [np.copysign(np.inf, totals), np.nan], values),
        )
        unexplained = unexplained & (own @ (1.0 * is_limit) == 0).reshape(sample.y.shape)
    if record.entity_effects is not None and record.time_effects is not None:
        level = record.time_effects[np.isfinite(record.time_effects)].mean()
        record.entity_effects = record.entity_effects + level
        record.time_effects = record.time_effects - level
    return record
