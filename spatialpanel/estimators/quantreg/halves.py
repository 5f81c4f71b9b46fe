"""The split for the jackknife of Dhaene and Jochmans (2015), which halves each effect's rows."""

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.parts.absorbed import entity_means
from spatialpanel.regression.projection import FixedEffects


def first_half(fixed: FixedEffects, y: Array) -> Array:
    """The earlier cells of every other entity, and the later cells of the rest.

    An entity's half is unbroken, so it keeps its serial correlation. Entities take turns within the
    further terms' groups, in the order of their mean outcomes, which no label or unit changes.
    """
    observed = fixed.observed
    is_early = np.cumsum(observed, axis=1) <= observed.sum(axis=1, keepdims=True) / 2
    rows, first = np.arange(len(y)), observed.argmax(axis=1)
    means = entity_means(y, observed)
    keys, periods = [means], np.arange(y.shape[1])[None]
    for term in fixed.further:
        if term.lies_within(periods, observed):  # each group goes by its own mean outcome
            codes = term.codes[rows, first].clip(0)
            keys.append((np.bincount(codes, means) / np.maximum(np.bincount(codes), 1))[codes])
    is_even = np.argsort(np.lexsort(keys)) % 2 == 0
    return observed & (is_early == is_even[:, None])
