"""Find the outcomes that a link can fit only in the limit, so that no maximum exists with them."""

from typing import cast

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.estimators.base import MAXITER
from spatialpanel.estimators.glm.ascent import Ascent, is_settled, precisions_of
from spatialpanel.parts.links import LinkResponse
from spatialpanel.parts.outcome import OutcomeFilter
from spatialpanel.parts.response import Response
from spatialpanel.parts.sample import Sample
from spatialpanel.parts.structure import Structure
from spatialpanel.regression.projection import FixedEffects

# A step that moves only outcomes at their bounds, and only towards them, can be repeated for ever.
_RUNNING, _STILL = 0.3, 1e-4


def at_bounds(sample: Sample, response: Response) -> Array:
    """Minus one for an outcome at its least, one for one at its greatest, and else zero."""
    return 1.0 * (sample.y >= response.bounds[1]) - (sample.y <= response.bounds[0])


def constant_levels(sample: Sample, structure: Structure) -> Array:
    """The cells of the effects' levels whose outcomes all lie at one bound, in turn."""
    sides, grid = at_bounds(sample, structure.response), np.indices(sample.y.shape)
    terms = [grid[1 - one.axis] for one in structure.effects.dummies]
    terms += [one.codes for one in sample.absorbed if one.spans_constant]
    kept, count = sample.observed.copy(), -1
    while count != (count := int(kept.sum())) and count:
        for codes in terms:
            own = codes[kept]
            kept[kept] = (np.abs(np.bincount(own, sides[kept])) < np.bincount(own))[own]
    return sample.observed & ~kept


def runaway_cells(sample: Sample, structure: Structure, fixed: FixedEffects) -> tuple[Array, Array]:
    """Some cells that the effects and the unpenalised terms separate, if any, and the last index.

    The steps of the fit itself reveal them: their indices run off while all others come to rest.
    """
    response, sides = cast(LinkResponse, structure.response), at_bounds(sample, structure.response)
    lines = np.array([sample.sites_of(k) is None for k in range(sample.varying.shape[2])], bool)
    slopes = sample.varying * (sample.by - sample.by[sample.observed].mean(axis=0))
    columns = np.dstack([sample.exog, sample.varying[:, :, ~sample.centred], slopes[:, :, lines]])
    precisions = precisions_of(sample, response)[0]
    ascent = Ascent(sample, response, OutcomeFilter().on(sample.w), fixed, columns, precisions)
    point = ascent.first_point()
    for _ in range(MAXITER):
        before, (point, move) = point, ascent.advance(point, np.ones(ascent.size, bool))
        outwards = move * sides
        if np.abs(move[outwards <= 0]).max(initial=0) < _STILL and outwards.max() > _RUNNING:
            return outwards > _RUNNING, point.index
        if is_settled(move) or point is before:
            break
    return np.zeros(sample.y.shape, bool), point.index
