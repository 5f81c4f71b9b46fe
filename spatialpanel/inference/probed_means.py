"""Take the probes' noise out of the means of the quadratic scores' terms.

A sum over thousands of entities averages that noise away. A few sums over the map do not, and it
would move their standard errors by several percent. An entity's true mean follows from its own
rows and its nearest links, so a regression on those keeps nearly all of it and none of the noise.
"""

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.numerics.roots import least_squares
from spatialpanel.numerics.spatial_matrix import SpatialMatrix, cached_on_matrix
from spatialpanel.parts.sample import Sample

_ENTITIES_A_TRAIT = 8


@cached_on_matrix
def _link_traits(matrix: SpatialMatrix) -> Array:
    """The diagonals (N, m) of W's low powers and of W W' and W'W, and its sums."""
    links = matrix.sparse
    powers = np.zeros((5, matrix.size))
    found = matrix.low_diagonals(3 if matrix.has_many_links else len(powers))
    powers[: len(found)] = found
    sums = [one.sum(axis=axis) for one in (links, links * links) for axis in (0, 1)]
    return np.column_stack([*powers[2:], *sums])


def _traits(sample: Sample) -> Array:
    """What each entity's mean depends on (N, m)."""
    w, observed = sample.w, 1.0 * sample.observed
    counts, lacking = observed.sum(axis=1), 1 - observed
    found = [np.ones(len(counts)), counts, counts**2]
    if sample.weights is not None:
        sizes = (sample.weights * observed).sum(axis=1)
        found += [sizes, np.log(np.maximum(sizes, 1e-9 * sizes.max()))]
    for own in {id(one): one for one in (w, w.for_errors, *w.extra)}.values():
        shapes = [1.0] if own.shapes is None else np.moveaxis(own.shapes, 2, 0)
        found += [(observed * own.lag(lacking, flip)).sum(axis=1) for flip in (False, True)]
        for shape in shapes:
            cells = observed * shape
            parts = (
                cells[:, own.which == k].sum(axis=1, keepdims=True) * _link_traits(matrix)
                for k, matrix in enumerate(own.matrices)
            )
            found += [cells.sum(axis=1), sum(parts)]
    return np.column_stack(found)


def denoised(diagonals: Array, sample: Sample) -> Array:
    """Two independent estimates (2, N, S, forms), as one in which each entity's sum is cleaner.

    Of what the regression leaves, the share that the two estimates have in common is kept.
    """
    traits, sums = _traits(sample), diagonals.sum(axis=2)
    if len(traits) < _ENTITIES_A_TRAIT * traits.shape[1]:
        return diagonals
    one, other = (half - traits @ least_squares(traits, half) for half in sums)
    left = (one + other) / 2
    real = (one * other).sum(axis=0) / np.maximum(np.square(left).sum(axis=0), 1e-300)
    noise = (1 - real.clip(0, 1)) * left
    return np.broadcast_to(
        diagonals.mean(axis=0) - noise[:, None] / diagonals.shape[2], diagonals.shape
    )
