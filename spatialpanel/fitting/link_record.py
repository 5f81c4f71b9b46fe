"""What a record holds differently where the response has a link."""

from typing import cast

import numpy as np

from spatialpanel.estimators.glm.pseudo_likelihood import IndexEstimate, PseudoLikelihood
from spatialpanel.estimators.glm.separation import at_bounds
from spatialpanel.fitting.live_fit import LiveFit
from spatialpanel.fitting.record import Record
from spatialpanel.parts.absorbed import Groups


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
    grid = np.indices(sample.y.shape)
    kinds = {
        "entity_effects": [Groups("", grid[0], len(sample.y))],
        "time_effects": [Groups("", grid[1], sample.y.shape[1])],
        "absorbed_effects": list(sample.absorbed),
    }
    blocks = [
        (term, values)
        for name, terms in kinds.items()
        if (whole := getattr(record, name)) is not None
        for term, values in zip(terms, np.split(whole, np.cumsum([one.count for one in terms])))
        if term.spans_constant
    ]
    sides = at_bounds(sample, estimator.response)
    unexplained = np.zeros(sample.y.shape, bool) if sample.separated is None else sample.separated
    for term, values in blocks * 2:  # one limit may explain what hid another
        cells = unexplained & (term.codes >= 0)
        totals, sizes = (
            np.bincount(term.codes[cells], one, term.count) for one in (sides[cells], None)
        )
        is_open = ~np.isinf(values) & (
            np.bincount(term.codes[sample.observed], None, term.count) == 0
        )
        is_limit = is_open & (sizes > 0) & (np.abs(totals) == sizes)
        values[is_open], values[is_limit] = np.nan, np.copysign(np.inf, totals[is_limit])
        unexplained = unexplained & ~(cells & is_limit[term.codes])
    if record.entity_effects is not None and record.time_effects is not None:
        level = record.time_effects[np.isfinite(record.time_effects)].mean()
        record.entity_effects = record.entity_effects + level
        record.time_effects = record.time_effects - level
    return record
