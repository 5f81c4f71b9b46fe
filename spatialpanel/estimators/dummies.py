"""Regressors that repeat the effects, and regressors that stand in for them."""

import re
from dataclasses import replace

import numpy as np
from scipy import sparse

from spatialpanel._checks import Array, listing
from spatialpanel.panel.design import Design
from spatialpanel.panel.layout import Source, source_names
from spatialpanel.parts.absorbed import TWO_WAYS, Dummies, Nuisance, is_constant_along
from spatialpanel.parts.sample import Sample
from spatialpanel.regression.projection import FixedEffects, flat, independent_columns, unit_columns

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


def with_written_effects(sample: Sample, fixed: FixedEffects) -> FixedEffects:
    """``fixed`` with the effects that regressors stand in for, or itself if there are none.

    Dummies for all the periods, all the entities, or groups in single periods take directions out
    of the errors just as effects do, so a likelihood must count them alike.
    """
    exog, observed = sample.exog, sample.observed
    n_entities, n_periods = observed.shape
    needed = _MOST_OF_A_SET * (n_periods - 1)
    plain = [k for k in range(exog.shape[2]) if k not in sample.event_places]
    if fixed.n_factors or len(plain) < min(needed, n_entities - 1):
        return fixed
    cells = [k for k in plain if _marks_one_period(exog[:, :, k])]
    shared, lasting = (
        [k for k in plain if is_constant_along(exog[:, :, k], observed, axis)] for axis in (0, 1)
    )
    written = [
        term
        for term, own in zip(TWO_WAYS, (lasting, sorted({*shared, *cells})))
        if term not in fixed.terms and _spans(exog[:, :, own], fixed, term)
    ]
    wider = fixed.beside(*written) if written else fixed
    if len(cells) < needed or not independent_columns(unit_columns(exog[:, :, cells], wider)).any():
        return wider
    return wider.beside(Nuisance(sparse.csr_array(flat(exog[:, :, cells]))))


def _marks_one_period(column: Array) -> bool:
    return column.any(axis=0).sum() == 1 and np.ptp(column[column != 0]) == 0


def _spans(columns: Array, fixed: FixedEffects, term: Dummies) -> bool:
    """Whether the columns and a constant span these dummies."""
    observed = fixed.observed
    count = observed.shape[1 - term.axis]
    if columns.shape[2] < max(observed.any(axis=term.axis).sum() - 1, 1):
        return False
    marks = term.columns(observed).toarray().reshape(*observed.shape, count)
    both = unit_columns(np.dstack([1.0 * observed, columns, marks]), fixed)
    return not independent_columns(both)[-count:].any()
