"""Choose the quickest exact way to solve with the errors' covariance on a sample."""

import numpy as np
from scipy import sparse

from spatialpanel.parts.absorbed import ENTITY_DUMMIES, Nuisance
from spatialpanel.parts.error_space import ErrorSpace
from spatialpanel.parts.sample import Sample
from spatialpanel.parts.structure import Structure
from spatialpanel.regression.differenced_errors import DifferencedErrors
from spatialpanel.regression.error_covariance import Errors, SeparableErrors
from spatialpanel.regression.error_filter import ErrorFilter
from spatialpanel.regression.mixed_errors import MixedErrors
from spatialpanel.regression.projection import FixedEffects
from spatialpanel.regression.two_way_errors import TimeEffectErrors
from spatialpanel.regression.weighted_sweep import WeightedErrors


def fixed_effects(sample: Sample, structure: Structure) -> FixedEffects:
    """Everything that is projected out of the residuals."""
    terms = (*structure.effects.dummies, *sample.absorbed, *_gap_columns(sample, structure))
    return FixedEffects(sample.observed, terms, sample.weights)


def _gap_columns(sample: Sample, structure: Structure) -> list[Nuisance]:
    """Each unknown cell's column of W, through which its values reach its neighbours."""
    # An unknown outcome's spatial lag a period later is the same column, a period later.
    cells = sample.unknown if sample.unknown_lag is None else sample.unknown | sample.unknown_lag
    if sample.has_stand_ins or not (
        cells.any() and (structure.outcome.at_fixed_weights.names or sample.has_durbin)
    ):
        return []
    return [Nuisance(sparse.hstack([w.columns(cells) for w in sample.w.carriers]))]


def errors_on(sample: Sample, structure: Structure, fixed: FixedEffects) -> Errors:
    """The errors' covariance, with ``fixed`` projected out."""
    spatial, serial = structure.errors.spatial, structure.errors.serial
    space = ErrorSpace(structure.errors, structure.effects.on(sample), sample.w.for_errors.stable)
    # A filter carries the errors of cells without an equation to others, so those stay in play.
    # An absent entity has no neighbours, and under serial errors it goes on as an island.
    # So does a random effect, whose share in an unknown outcome reaches later periods.
    carries = spatial or (structure.effects.is_random and structure.dynamics.weights.size)
    active = ~sample.absent if carries else sample.observed
    if serial:
        active = np.ones_like(active)
    scale = None if fixed.weights is None else np.sqrt(np.where(sample.observed, fixed.weights, 1))
    return _solver(space, ErrorFilter(sample.w.for_errors, spatial, serial, active, scale), fixed)


def ignoring_effects(errors: Errors, sample: Sample, structure: Structure) -> tuple[Errors, float]:
    """The errors as the uncorrected likelihood counts them, and a constant to add to it."""
    if not (structure.effects.dummies or sample.absorbed or errors.fixed.n_factors):
        return errors, 0.0
    # Serial errors have only the exact likelihood of the differences, so their entity effects
    # always count. Li, Chen and Li (2023) leave out the Jacobian of differencing.
    differenced = errors.filter.serial and errors.fixed.entity
    constant = -float(np.log(np.maximum(sample.observed.sum(axis=1), 1)).sum()) / 2 * differenced
    if differenced and not (errors.fixed.time or sample.absorbed):
        return errors, constant
    terms = [*([ENTITY_DUMMIES] if differenced else []), *_gap_columns(sample, structure)]
    fewer = FixedEffects(sample.observed, terms, sample.weights)
    return _solver(errors.space, errors.filter, fewer), constant


def _solver(space: ErrorSpace, error_filter: ErrorFilter, fixed: FixedEffects) -> Errors:
    random, filtered = space.effects.is_random, space.effects.filtered
    commuting = (fixed.balanced and fixed.entity and not fixed.time) and error_filter.w.is_constant
    kind: type[Errors] = MixedErrors
    if error_filter.scale is not None:
        kind = MixedErrors if space.size else WeightedErrors
    elif error_filter.serial:
        kind = DifferencedErrors if commuting and error_filter.spatial else MixedErrors
    elif error_filter.spatial:
        nothing_to_solve = fixed.is_empty and np.array_equal(error_filter.active, fixed.observed)
        if commuting or (nothing_to_solve and (filtered or not random)):
            kind = SeparableErrors
        elif fixed.balanced and fixed.time and error_filter.w.is_constant:
            kind = TimeEffectErrors
    elif not random or (fixed.is_empty and np.array_equal(error_filter.active, fixed.observed)):
        kind = SeparableErrors
    return kind(space, error_filter, fixed)
