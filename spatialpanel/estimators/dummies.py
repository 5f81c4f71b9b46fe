"""Regressors that repeat the effects, and regressors that stand in for them."""

import re
from dataclasses import replace

import numpy as np

from spatialpanel._checks import Array, listing
from spatialpanel.estimators.projection import (
    FixedEffects,
    dummies,
    independent_columns,
    unit_columns,
)
from spatialpanel.panel.design import Design
from spatialpanel.panel.layout import Source, source_names
from spatialpanel.parts.effects import ENTITY_DUMMIES, TIME_DUMMIES

_LEVEL = re.compile(r"\[(?:[^\[\]]|\[[^\[\]]*\])*\](?=:|$)")
_CROSSING = re.compile(r":(?![^()]*\))")
# The share of a full set of dummies past which they bias the fit much as the full set does.
_MOST_OF_A_SET = 0.75


def without_absorbed_columns(design: Design, fixed: FixedEffects) -> Design:
    """The design without the generated columns that add nothing to the effects.

    A formula cannot name one column of ``C(year):area``, or leave the main effects out of ``a*b``
    without being rewritten. Such a column is dropped if the effects, its own term's earlier columns
    and the terms nested in that one span it. A clash with any other regressor is the user's to
    mend.
    """
    layout = design.layout
    terms = [_term_of(source) for source in layout.exog]
    generated = [
        not is_event and (bool(_LEVEL.search(name)) or any(factors < other for other, _ in terms))
        for (name, _), (factors, _), is_event in zip(layout.exog, terms, layout.event_columns)
    ]
    if not any(generated):
        return design
    columns, kept = unit_columns(design.sample.exog, fixed), np.ones(len(terms), bool)
    for factors, lagged in dict.fromkeys(term for term, made in zip(terms, generated) if made):
        nested = [k for k, term in enumerate(terms) if term[0] < factors and term[1] == lagged]
        nested += [k for k, source in enumerate(layout.exog) if source == (layout.intercept, False)]
        own = [k for k, term in enumerate(terms) if term == (factors, lagged)]
        kept[own] = independent_columns(columns[:, nested + own], 1e-9)[len(nested) :]
    if kept.all():
        return design
    lost = np.compress(~kept, source_names(layout.exog)).tolist()
    cause = (
        "the effects and the term's other columns absorb"
        if fixed.count
        else "the term's other columns absorb"
    )
    note = f"Dropped {listing(lost, 3)}: {cause} them. The rest of the term is relative to them."
    design = design.keeping(kept)
    return replace(design, layout=replace(design.layout, notes=(*layout.notes, note)))


def _term_of(source: Source) -> tuple[frozenset[str], bool | str]:
    """The factors that a column's name crosses, and whether it is a spatial lag."""
    return frozenset(_CROSSING.split(_LEVEL.sub("", source[0]))), source[1]


def with_dummies_noted(design: Design, fixed: FixedEffects) -> Design:
    """The design with a note if its regressors amount to time effects or to entity effects."""
    layout = design.layout
    found = tuple(
        kind
        for kind, axis, own in (("period", 1, TIME_DUMMIES), ("entity", 0, ENTITY_DUMMIES))
        if own not in layout.structure.effects.dummies
        and _spans_dummies(design.sample.exog, fixed, axis)
    )
    if not found:
        return design
    entity = "entity" in found or layout.structure.effects.entity_df
    period = "period" in found or layout.structure.effects.period_df
    effects = "time" if not entity else "twoway" if period else "fixed"
    both = " (or effects='twoway' for entity effects too)" * (effects == "time")
    note = (
        f"The regressors amount to {' and '.join(found)} dummies, which escape the bias correction "
        "for effects. The spatial parameters and the standard errors can then be far off, above "
        "all with dense weights or in a short panel. Drop the dummies, and use "
        f"effects={effects!r}{both}."
    )
    return replace(design, layout=replace(layout, dummies=found, notes=(*layout.notes, note)))


def _spans_dummies(exog: Array, fixed: FixedEffects, axis: int) -> bool:
    """Whether the regressors' span holds most contrasts between entities (axis 0) or periods."""
    count = fixed.observed.shape[axis]
    needed = _MOST_OF_A_SET * (count - 1)
    if exog.shape[2] < needed:
        return False
    regressors = unit_columns(exog, fixed)
    ones = unit_columns(1.0 * fixed.observed[:, :, None], fixed)
    marks = dummies(fixed.observed, axis).toarray().reshape(*exog.shape[:2], count)
    # Two spans share as many dimensions as their own add up to, less those of their union.
    one, other, both = (
        int(independent_columns(np.hstack([ones, *blocks]))[1:].sum())
        for contrasts in [unit_columns(marks, fixed)]
        for blocks in ([regressors], [contrasts], [regressors, contrasts])
    )
    return one + other - both >= needed
