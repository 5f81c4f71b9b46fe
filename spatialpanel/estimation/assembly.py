"""Choose the parts of the likelihood that a structure and a sample call for."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from spatialpanel.estimation.effects import FixedEffects
from spatialpanel.estimation.error_filter import ErrorFilter
from spatialpanel.estimation.error_space import ErrorSpace
from spatialpanel.estimation.errors import Errors, SeparableErrors
from spatialpanel.estimation.mixed_errors import DifferencedErrors, MixedErrors
from spatialpanel.panel.sample import Sample, Structure


def fixed_effects(sample: Sample, structure: Structure) -> FixedEffects:
    """Everything that is projected out of the residuals."""
    gaps = _gap_columns(sample, structure)
    return FixedEffects(sample.observed, structure.entity_fixed, structure.time_fixed, gaps)


def _gap_columns(sample: Sample, structure: Structure) -> sparse.csr_array | None:
    """Each unknown cell's column of W, through which its values reach its neighbours."""
    if not (sample.unknown.any() and (structure.outcome or sample.has_durbin)):
        return None
    columns = sparse.csc_array(sample.w.stacked)[:, np.flatnonzero(sample.unknown)]
    return sparse.csr_array(sparse.diags_array(1.0 * sample.observed.ravel()) @ columns)


def error_parts(
    sample: Sample, structure: Structure, fixed: FixedEffects, corrected: bool
) -> tuple[Errors, Errors, float]:
    """The errors, the errors as the likelihood counts them, and a constant to add to it."""
    spatial, serial = structure.spatial_error, structure.serial_error
    space = ErrorSpace(
        spatial, serial, structure.random, sample.w.stable, sample.y.shape[1], sample.scale
    )
    # A filter carries the errors of cells without an equation to others, so those stay in play.
    # An absent entity has no neighbours, and under serial errors it goes on as an island.
    active = (
        np.ones_like(sample.absent) if serial else ~sample.absent if spatial else sample.observed
    )
    error_filter = ErrorFilter(sample.w, spatial, serial, active)
    filtered = structure.effects == "random-spatial"
    errors = counted = _errors(space, error_filter, fixed, filtered)
    constant = 0.0
    if not corrected and structure.any_fixed:
        # Serial errors have only the exact likelihood of the differences. Li, Chen and Li (2023)
        # leave out the Jacobian of differencing.
        differenced = serial and structure.entity_fixed
        if structure.time_fixed or not differenced:
            fewer = FixedEffects(
                sample.observed, differenced, False, _gap_columns(sample, structure)
            )
            counted = _errors(space, error_filter, fewer, filtered)
        if differenced:
            constant = -float(np.log(np.maximum(sample.observed.sum(axis=1), 1)).sum()) / 2
    return errors, counted, constant


def _errors(
    space: ErrorSpace, error_filter: ErrorFilter, fixed: FixedEffects, filtered: bool
) -> Errors:
    only_entities = fixed.balanced and fixed.entity and not fixed.time
    commuting = only_entities and error_filter.w.is_constant
    kind: type[Errors] = MixedErrors
    if error_filter.serial:
        kind = DifferencedErrors if commuting and error_filter.spatial else MixedErrors
    elif error_filter.spatial:
        nothing_to_solve = fixed.is_empty and np.array_equal(error_filter.active, fixed.observed)
        if commuting or (nothing_to_solve and (filtered or not space.random)):
            kind = SeparableErrors
    elif fixed.is_empty or not space.random:
        kind = SeparableErrors
    return kind(space, error_filter, fixed, filtered)
