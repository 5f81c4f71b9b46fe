"""Which effects of an event the data identify."""

from dataclasses import replace
from itertools import compress

import numpy as np
from scipy import linalg

from spatialpanel._checks import Array, listing
from spatialpanel.panel.design import Design
from spatialpanel.regression.projection import FixedEffects, cross, has_clear_rank

_DEPENDENT, _INVOLVED = 1e-9, 1e-6


def with_identified_cells(design: Design, fixed: FixedEffects) -> Design:
    """The design without the dummies that the effects and the other dummies span.

    Dropping one makes all those that it depends on relative to it, so none of them is reported.
    """
    layout, event = design.layout, design.layout.event
    if event is None:
        return design
    own = layout.event_columns
    places = np.flatnonzero(own | [source == (layout.intercept, False) for source in layout.exog])
    if has_clear_rank([design.sample.exog], fixed) and (event.reported & (event.times >= 0)).any():
        return design
    columns = np.take(design.sample.exog, places, axis=2)
    sizes = np.sqrt(np.einsum("itk,itk->k", columns, columns))
    columns = fixed.remove(columns)
    # A lag that is zero, as that of islands, leaves nothing in doubt.
    kept, involved = relations(cross(columns, columns), np.where(sizes > 0, sizes, 1))
    sources = [layout.exog[k] for k in places]
    doubted = {
        name
        for (name, lagged), size in compress(zip(sources, sizes), involved)
        if size or not lagged
    }
    reported = event.reported & ~np.isin(event.dummies, list(doubted))
    treated, notes = event.times >= 0, layout.notes
    if not (reported & treated).any():
        raise ValueError(
            f"The data identify no effect of {event.name}. Each needs rows of its cohort from "
            "before the treatment and, beside time effects, untreated entities in its period. "
            "Beside Durbin terms, its entities must not be their own only neighbours."
        )
    if (lost := event.reported & ~reported).any():
        cause = "Nothing tells them apart from the fixed effects, or from each other's spatial lags"
        if (event.cells[lost, 1] >= event.starts.max()).all():
            cause = "No entity is untreated in those periods"
        names = dict.fromkeys(np.compress(lost, event.dummies).tolist())
        notes += (f"The data do not identify {listing(names, 3)}. {cause}. No table has them.",)
    regressors = np.ones(len(own), bool)
    regressors[places] = kept
    layout = replace(layout, event=replace(event, reported=reported), notes=notes)
    return replace(design, layout=layout).keeping(regressors)


def relations(gram: Array, sizes: Array) -> tuple[Array, Array]:
    """Which columns the earlier ones do not span, and which take part in any linear relation."""
    gram = gram / sizes / sizes[:, None]
    root, kept, involved = np.zeros(gram.shape), *np.zeros((2, len(gram)), bool)
    for k in range(len(gram)):
        count = int(kept.sum())
        lower = root[:count, :count]
        row = linalg.solve_triangular(lower, gram[kept, k], lower=True) if count else np.zeros(0)
        if (left := gram[k, k] - row @ row) > _DEPENDENT:
            root[count, : count + 1], kept[k] = np.append(row, left**0.5), True
            continue
        involved[k] = True
        if count:
            involved[kept] |= np.abs(linalg.solve_triangular(lower.T, row)) > _INVOLVED
    return kept, involved
