"""Decide which columns and spatial lags enter, dropping those that evidently cannot."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spatialpanel._checks import Array, listing
from spatialpanel.panel.inputs import INTERCEPT, ONES, Inputs
from spatialpanel.panel.layout import Source
from spatialpanel.parts.sample import is_constant_along
from spatialpanel.parts.structure import Structure
from spatialpanel.weights.normalize import rows_sum_to_one
from spatialpanel.weights.operator import PanelOperator


@dataclass(frozen=True)
class Terms:
    """The regressors that enter, and what to tell the user about the others."""

    exog: list[Source]
    varying: list[Source]
    groups: list[int]  # the place of each varying term's group among the inputs'
    intercept: str | None
    notes: list[str]


def choose_terms(
    inputs: Inputs,
    grids: dict[str, Array],
    indices: list[Array],
    known: Array,
    w: PanelOperator,
    structure: Structure,
) -> Terms:
    """Any other collinearity is left for the check of identification to name."""
    ones = [name for name, grid in grids.items() if (grid[known] == 1).all()]
    ones = [name for name in ones if name.casefold() in ("intercept", "const", "constant")] or ones
    exog, notes = list(inputs.exog), []
    curves = [(name, k) for k, group in enumerate(inputs.curves) for name in group.terms]
    if structure.effects.dummies or any(name in ones for name, _ in curves):
        exog = [name for name in exog if name not in ones]
    absorbed: list[str] = []
    for axis, kind in sorted((own.axis, own.word) for own in structure.effects.dummies):
        dummies = _set_of_dummies(exog, grids, known, axis)
        if dummies:
            notes.append(f"Dropped {listing(dummies, 3)}: the {kind} effects absorb them.")
            absorbed += dummies
        for name, k in [curve for curve in curves if curve[0] in (*ones, ONES)]:
            if not is_constant_along(indices[k], known, axis):
                continue
            curves.remove((name, k))
            notes.append(f"Dropped the varying intercept: the {kind} effects absorb it.")
            if name == ONES:
                raise ValueError(
                    f"The {kind} effects absorb any function of {inputs.curves[k].name!r}. Leave "
                    "it out of `smooth`, or choose other effects."
                )
            if not curves:
                raise ValueError(
                    f"The {kind} effects absorb a varying intercept along "
                    f"{inputs.curves[k].name!r}, and no other term varies. Leave out `varying`, "
                    "or choose other effects."
                )
    varying = [name for name, _ in curves]
    exog = [name for name in exog if name not in absorbed]
    lagged = [name for name in inputs.durbin if name not in ones + absorbed]
    averaging = all(rows_sum_to_one(m.sparse) for one in w.durbin.values() for m in one.matrices)
    same = [name for name in lagged if averaging and is_constant_along(grids[name], known, 0)]
    same = [
        name for name in same if name in exog + varying + [group.name for group in inputs.curves]
    ]
    if same:
        notes.append(
            f"Dropped the spatial lags {listing([f'W.{name}' for name in same], 3)}: a variable "
            "that is the same for all entities in a period equals its own lag."
        )
    lagged = [name for name in lagged if name not in same]
    sources: list[tuple[Source, int]] = [((name, False), k) for name, k in curves]
    sources += [
        ((name, key), k) for key in w.durbin for name in lagged for own, k in curves if own == name
    ]
    return Terms(
        [
            *((name, False) for name in exog),
            *((n, key) for key in w.durbin for n in lagged if n not in varying),
        ],
        [source for source, _ in sources],
        [k for _, k in sources],
        next(iter(ones), INTERCEPT),
        notes,
    )


def _set_of_dummies(
    names: list[str], grids: dict[str, Array], known: Array, axis: int
) -> list[str]:
    """The dummies of single periods (axis 0) or entities (axis 1), if they are a full set."""
    found = []
    for name in names:
        grid = grids[name]
        marked = grid.any(axis=axis)
        if marked.sum() == 1 and np.array_equal(grid, known & np.expand_dims(marked, axis)):
            found.append(name)
    return found if len(found) >= known.shape[1 - axis] - 1 else []
