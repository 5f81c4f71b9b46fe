"""Decide which columns and spatial lags enter, dropping those that evidently cannot."""

from dataclasses import dataclass

import numpy as np

from spatialpanel._checks import Array, listing, suggestion
from spatialpanel.numerics.panel_operator import PanelOperator
from spatialpanel.numerics.streamed import blocks
from spatialpanel.panel.inputs import INTERCEPT, ONES, Inputs
from spatialpanel.panel.layout import Source, source_names
from spatialpanel.parts.absorbed import is_constant_along
from spatialpanel.parts.structure import Structure
from spatialpanel.weights.normalize import rows_sum_to_one

_AT_ONCE = 32  # columns, which are written to a few rows at a time to stay in the cache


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
    has_levels: bool,
) -> Terms:
    """Any other collinearity is left for the check of identification to name.

    ``has_levels`` says whether further absorbed terms span a constant.
    """
    ones = [name for name, grid in grids.items() if ((grid == 1) | ~known).all()]
    ones = [name for name in ones if name.casefold() in ("intercept", "const", "constant")] or ones
    exog, notes = list(inputs.exog), []
    curves = [(name, k) for k, group in enumerate(inputs.curves) for name in group.terms]
    varying_ones = [name for name, _ in curves if name in ones]
    if structure.effects.dummies or has_levels or varying_ones:
        exog = [name for name in exog if name not in ones]
    if not (structure.response.is_linear or structure.effects.dummies or has_levels):
        exog = varying_ones[:1] + exog  # which has the level, so that the curve is centred
    absorbed: list[str] = []
    plain = [name for name in exog if not (inputs.event and name.startswith("event("))]
    for axis, kind in sorted((own.axis, own.word) for own in structure.effects.dummies):
        if dummies := _set_of_dummies(plain, grids, known, axis):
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
    shared = exog + varying + [group.name for group in inputs.curves]
    lags: list[Source] = []
    same: list[Source] = []
    for key, names in _lagged_by_matrix(inputs, w).items():
        averaging = all(rows_sum_to_one(m.sparse) for m in w.durbin[key].matrices)
        for name in (name for name in names if name not in ones + absorbed):
            is_own_lag = averaging and name in shared and is_constant_along(grids[name], known, 0)
            (same if is_own_lag else lags).append((name, key))
    if same:
        notes.append(
            f"Dropped the spatial lags {listing(source_names(same), 3)}: a variable "
            "that is the same for all entities in a period equals its own lag."
        )
    sources: list[tuple[Source, int]] = [((name, False), k) for name, k in curves]
    sources += [(lag, k) for lag in lags for own, k in curves if own == lag[0]]
    return Terms(
        [
            *((name, False) for name in exog),
            *(lag for lag in lags if lag[0] not in varying),
        ],
        [source for source, _ in sources],
        [k for _, k in sources],
        next(iter(ones), INTERCEPT),
        notes,
    )


def _lagged_by_matrix(inputs: Inputs, w: PanelOperator) -> dict[bool | str, list[str]]:
    """The columns that each of the Durbin terms' matrices is to lag."""
    paired = inputs.durbin_by_matrix
    if paired is None:
        return dict.fromkeys(w.durbin, inputs.durbin)
    matrices = [key for key in w.durbin if isinstance(key, str)]
    if not matrices:
        raise ValueError(
            "A mapping in `durbin` gives the regressors that each matrix lags, so durbin_w must "
            f"map the same names to weights: {listing(paired)}."
        )
    for name in paired:
        if name not in matrices:
            raise ValueError(
                f"durbin names the matrix {name!r}, but durbin_w holds {listing(matrices)}."
                + suggestion(name, matrices)
            )
    if idle := [name for name in matrices if not paired.get(name)]:
        raise ValueError(
            f"durbin gives no regressors for {listing(idle)}. Name some, or take that matrix out "
            "of durbin_w."
        )
    return {name: paired[name] for name in matrices}


def _set_of_dummies(
    names: list[str], grids: dict[str, Array], known: Array, axis: int
) -> list[str]:
    """The dummies of single periods (axis 0) or entities (axis 1), if they are a full set."""
    found: list[str] = []
    for name in names if len(names) >= known.shape[1 - axis] - 1 else ():
        grid = grids[name]
        marked = grid.any(axis=axis)
        if marked.sum() == 1 and np.array_equal(grid, known & np.expand_dims(marked, axis)):
            found.append(name)
    return found if len(found) >= known.shape[1 - axis] - 1 else []


def regressor_block(sources: list[Source], grids: dict[str, Array], w: PanelOperator) -> Array:
    """The columns and spatial lags that ``sources`` name, of shape (N, T, k)."""
    block = np.empty((*w.shape, len(sources)))
    for start in range(0, len(sources), _AT_ONCE):
        columns = [
            np.ones(w.shape)
            if name == ONES
            else w.durbin[key].lag(grids[name])
            if key
            else grids[name]
            for name, key in sources[start : start + _AT_ONCE]
        ]
        for rows in blocks(block):
            np.stack([one[rows] for one in columns], 2, block[rows, :, start : start + _AT_ONCE])
    return block
