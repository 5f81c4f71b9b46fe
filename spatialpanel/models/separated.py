"""Leave out the outcomes that a link fits only in the limit, and the regressors that do that."""

from dataclasses import replace
from itertools import compress

import numpy as np

from spatialpanel._checks import Array, listing
from spatialpanel.estimators.event_cells import relations, with_identified_cells
from spatialpanel.estimators.glm.separation import constant_levels, runaway_cells
from spatialpanel.numerics.roots import least_squares, lengths
from spatialpanel.panel.design import Design
from spatialpanel.panel.inputs import ONES
from spatialpanel.panel.layout import source_names
from spatialpanel.regression.error_solvers import fixed_effects
from spatialpanel.regression.projection import FixedEffects, cross, flat

_STAY = "Those rows are left out of the estimation"


def without_separation(design: Design) -> Design:
    """The design in which the pseudo-likelihood has a maximum, with notes on what it has lost."""
    structure = design.layout.structure
    while True:
        if (cells := constant_levels(design.sample, structure)).any():
            design = _without(design, cells, _about_levels(design, cells))
        fixed = fixed_effects(design.sample, structure)
        cells, index = runaway_cells(design.sample, structure, fixed)
        if not cells.any():
            return replace(design, start=index)
        where = _where(design, cells)
        design = _without(design, cells, f"The model predicts {where} perfectly")


def _values(design: Design, cells: Array) -> str:
    return " or ".join(f"{value:g}" for value in np.unique(design.sample.y[cells]))


def _where(design: Design, cells: Array) -> str:
    owners = listing(design.layout.entities[cells.any(axis=1)], 3)
    return f"{cells.sum():,} outcomes of {_values(design, cells)} (of {owners})"


def _about_levels(design: Design, cells: Array) -> str:
    layout, left = design.layout, design.sample.observed & ~cells
    labels = {"entities": (1, layout.entities), "periods": (0, layout.period_labels)}
    parts, rest = [], cells
    for word, (axis, names) in labels.items():
        if (lost := cells.any(axis=axis) & ~left.any(axis=axis)).any():
            parts.append(f"the {word} {listing(names[lost], 3)}")
            rest = rest & ~np.expand_dims(lost, axis)
    parts += [f"some levels of the {listing(layout.effect_names)} effects"] * bool(rest.any())
    return (
        f"{layout.outcome!r} is always {_values(design, cells).replace(' or ', ' or always ')} in "
        f"{' and in '.join(parts)}, which their effects fit in the limit ({cells.sum():,} rows)"
    )


def _without(design: Design, cells: Array, cause: str) -> Design:
    """Without these cells, and without the regressors that only they identified."""
    layout, sample = design.layout, design.sample
    if not (sample.observed & ~cells).any():
        names = listing([*layout.separated, *source_names(layout.exog)], 4)
        raise ValueError(
            f"{' and '.join(filter(None, [names, 'the effects' * bool(layout.effect_names)]))} "
            f"predict every value of {layout.outcome!r} perfectly, so nothing can be estimated. "
            "Use fewer regressors or effects."
        )
    design = design.without_separated(cells)
    stays = ", and stay as neighbours." if layout.has_map else "."
    notes = (*layout.notes, f"{cause}. {_STAY}{stays}")
    design = replace(design, layout=replace(design.layout, notes=notes))
    fixed = fixed_effects(design.sample, layout.structure)
    return _with_estimable(with_identified_cells(design, fixed), fixed)


def _with_estimable(design: Design, fixed: FixedEffects) -> Design:
    layout, exog = design.layout, design.sample.exog
    swept, sizes = fixed.remove(exog), lengths(flat(exog))
    norms = lengths(flat(swept))
    kept, involved = relations(cross(swept, swept), np.where(norms > 1e-9 * sizes, norms, np.inf))
    if kept.all():
        return design
    names = np.array(source_names(layout.exog), object)
    note = f"{listing(names[~kept])} predicts those outcomes perfectly, and so has no estimate."
    if (partners := involved & kept).any():
        note += (
            f" It does so together with {listing(names[partners])}, which are now relative to it."
        )
    plain = np.array([not lagged for _, lagged in layout.exog])
    rows = exog[design.sample.observed]
    others = np.column_stack([rows[:, kept & plain], np.ones(len(rows))])
    lost = {
        name: _combination(column, others, [*names[kept & plain], ONES])
        for name, column in zip(names[~kept & plain], rows[:, ~kept & plain].T)
    }
    layout = replace(layout, notes=(*layout.notes, note), separated=layout.separated | lost)
    return replace(design, layout=layout).keeping(kept)


def _combination(column: Array, others: Array, names: list[str]) -> dict[str, float] | None:
    coefs, size = least_squares(others, column), np.linalg.norm(column)
    if np.linalg.norm(column - others @ coefs) > 1e-8 * size:
        return None
    is_used = np.abs(coefs) * lengths(others) > 1e-8 * size
    return {name: float(coef) for name, coef in compress(zip(names, coefs), is_used)}
