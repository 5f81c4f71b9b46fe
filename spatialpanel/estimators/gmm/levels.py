"""Regressors that are constant over time, which only system GMM's equations in levels identify."""

from itertools import compress

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.panel.design import Design
from spatialpanel.parts.absorbed import ENTITY_DUMMIES, is_constant_along

ADVICE = "System GMM identifies it too: fit(estimator=sp.GMM(system=True))."


def lasting_columns(design: Design) -> Array:
    """Which regressors the entity effects absorb, in a model that has lags to instrument."""
    layout, sample = design.layout, design.sample
    has_lags = layout.n_initial or layout.predetermined or layout.endogenous
    if (
        not (has_lags and layout.structure.effects.absorbs_entities)
        or layout.curves
        or layout.event
    ):
        return np.zeros(len(layout.exog), bool)
    return np.array(
        [
            is_constant_along(column, sample.observed, 1) and np.ptp(column[sample.observed]) > 0
            for column in sample.exog.transpose(2, 0, 1)
        ],
        bool,
    )


def refuse_lasting(design: Design) -> None:
    """Raise if the design has such a regressor."""
    for name in compress(design.layout.coef_names, lasting_columns(design)):
        raise ValueError(f"{name!r} {ENTITY_DUMMIES.absorbed} {ADVICE}")
