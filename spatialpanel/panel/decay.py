"""A design whose weights have a rate of decay: at any one rate, and linearised around it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.numerics.panel_operator import SLOPE, PanelOperator
from spatialpanel.panel.design import Design
from spatialpanel.panel.layout import Source
from spatialpanel.parts.decay_filter import Anchor, DecayFilter
from spatialpanel.weights.decay import Decay
from spatialpanel.weights.labels import match_labels


def start_of(decay: Decay) -> float:
    """The rate of a model that has not been fitted, or whose data show no spillover."""
    return float(decay._rates[len(decay._rates) // 2])


def with_decay(design: Design, decay: Decay) -> Design:
    """The design whose weights follow ``decay``, as yet at its first rate."""
    entities = design.layout.entities
    labels = design.layout.roster.labels_for(decay._names, len(decay._points), [], "coordinates")
    own = decay._among(match_labels(entities, labels, "the coordinates"), entities)
    design = replace(design, layout=replace(design.layout, decay=own))
    return linearised(at_rate(design, start_of(own)), own, Anchor(start_of(own), held="unfitted"))


def at_rate(design: Design, rate: float) -> Design:
    """The ordinary design whose weights are those at one rate."""
    layout, sample = design.layout.at_rate(rate), design.sample
    w, (exog, varying, by, _) = layout.sample_operator(), sample.known_regressors()
    exog = with_lags_by(w, layout.exog, exog, sample.lag_sources)
    sample = replace(sample, w=w, decay_column=None).holding(exog, varying, by)
    if sample.initial is not None:
        early = layout.weights.operator(~layout.absent).periods(slice(layout.n_initial))
        own = sample.initial[:, ::2]
        lagged = early.lag(own[:, ::-1])[:, ::-1]
        sample = replace(sample, initial=np.dstack([own, lagged]).reshape(len(own), -1))
    return replace(design, layout=layout, sample=sample)


def with_lags_by(
    w: PanelOperator, sources: list[Source], exog: Array, columns: Mapping[str, Array]
) -> Array:
    """The regressors (N, T, k), with the Durbin terms made again of ``columns``."""
    exog = exog.copy()
    for place, (name, lagged) in enumerate(sources):
        if lagged:
            exog[:, :, place] = w.lag(columns[name])
    return exog


def at_fitted_rate(design: Design) -> Design:
    """The design itself or, if it has a decay, the ordinary one at its rate."""
    return design if design.layout.decay is None else at_rate(design, design.layout.anchor.rate)


def linearised(
    plain: Design, decay: Decay, anchor: Anchor, coefs: Array | None = None, errors: Any = None
) -> Design:
    """The design around ``plain``, where the regressors have ``coefs`` and leave these errors."""
    layout, sample = plain.layout, plain.sample
    structure = replace(layout.structure, outcome=DecayFilter(layout.structure.outcome, anchor))
    layout = replace(layout, structure=structure, decay=decay)
    if coefs is None:
        return replace(plain, layout=layout, sample=replace(sample, decay_column=0.0 * sample.y))
    w = sample.w.carrying(
        {SLOPE: layout.weights_slope.periods(slice(layout.n_initial, None))}, None
    )
    assert w.slope is not None
    k, dynamics = sample.exog.shape[2], structure.dynamics
    column = with_lags_by(w.slope, layout.exog, 0 * sample.exog, sample.lag_sources) @ coefs[:k]
    column += anchor.rho * w.slope.lag(sample.y)
    if dynamics.lags_neighbours and sample.initial is not None:
        past = np.hstack([sample.initial[:, ::2][:, ::-1], sample.y])
        lagged = layout.weights_slope.lag(past)
        for back, delta in enumerate(coefs[k + 1 :: 2], 1):
            column += delta * lagged[:, layout.n_initial - back : -back]
    if anchor.spatial:
        column += anchor.spatial * w.solve(anchor.spatial, w.slope.lag(errors))
    return replace(plain, layout=layout, sample=replace(sample, w=w, decay_column=column))
