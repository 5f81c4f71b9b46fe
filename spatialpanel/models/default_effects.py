"""The effects of a model whose user named none."""

from dataclasses import replace

from spatialpanel._checks import Array
from spatialpanel.estimators.dummies import without_absorbed_columns
from spatialpanel.estimators.event_cells import with_identified_cells
from spatialpanel.estimators.identification import has_equal_weights
from spatialpanel.numerics.streamed import joined
from spatialpanel.panel.design import Design
from spatialpanel.parts.absorbed import is_constant_along
from spatialpanel.parts.effects import TwoWayEffects
from spatialpanel.regression.error_solvers import fixed_effects
from spatialpanel.regression.projection import (
    FixedEffects,
    has_clear_rank,
    independent_columns,
    unit_columns,
)


def with_time_effects(design: Design) -> Design:
    """A design with entity effects gains time effects, unless they absorb what the user wrote."""
    layout, sample = design.layout, design.sample
    structure = replace(layout.structure, effects=TwoWayEffects())
    wider = replace(design, layout=replace(layout, structure=structure))
    if any(_is_shared(column, sample.observed) for column in _written(design).transpose(2, 0, 1)):
        return design
    if structure.is_spatial and has_equal_weights(sample):
        return design
    both = fixed_effects(sample, structure)
    try:
        columns = _written(without_absorbed_columns(with_identified_cells(wider, both), both))
    except ValueError:  # they absorb the whole of an event
        return design
    if has_clear_rank([columns], both):
        return wider
    rank = _rank(columns, both)
    if rank < columns.shape[2] and rank < _rank(columns, fixed_effects(sample, layout.structure)):
        return design
    return wider


def _written(design: Design) -> Array:
    """The regressors and instruments, and the level and the slope of each curve."""
    layout, sample = design.layout, design.sample
    blocks = [
        sample.exog[:, :, ~layout.event_columns] if layout.event else sample.exog,
        sample.varying,
    ]
    for curve in range(sample.varying.shape[2]):
        index, sites = sample.index_grid(curve), sample.sites_of(curve)
        indices = index[:, :, None] if sites is None else sites.points[index.astype(int)]
        centred = indices - indices[sample.observed].mean(axis=0)
        blocks.append(sample.varying[:, :, [curve]] * centred)
    return joined(*blocks, *([] if sample.instruments is None else [sample.instruments]))


def _is_shared(column: Array, observed: Array) -> bool:
    return is_constant_along(column, observed, 0) and not is_constant_along(column, observed, 1)


def _rank(columns: Array, fixed: FixedEffects) -> int:
    return int(independent_columns(unit_columns(columns, fixed)).sum()) if columns.size else 0
