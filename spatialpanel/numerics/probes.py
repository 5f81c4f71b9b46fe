"""Probing by graph colouring, which estimates traces more closely than plain random signs.

Each entity has a colour, and a probe holds random signs on the entities of one colour. Summed over
the probes, z'Xz is the trace of X plus its entries between entities of the same colour. For a
function of W those fade exponentially with the distance (Tang and Saad, 2012).
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse

from spatialpanel._checks import Array
from spatialpanel._random import random_signs
from spatialpanel.numerics.deflation import dominant_subspace
from spatialpanel.numerics.spatial_matrix import SpatialMatrix, cached_on_matrix
from spatialpanel.numerics.thresholds import thresholds

_LEAST_COLOURS, _MOST_COLOURS = 64, 512
_SAMPLED, _MOST_STEPS, _CHUNK_ENTRIES = 50, 12, 2_000_000
_DEFLATED = 40


def colour_count(matrix: SpatialMatrix) -> int:
    """Enough colours to keep apart most entities within three links, but few on a map."""
    return int(np.clip(1.2 * _reached(matrix, 3), _LEAST_COLOURS, _MOST_COLOURS))


def spread_probes(matrix: SpatialMatrix, count: int) -> Array:
    """Probes Z (N, count) with E Z Z' = I."""
    probes = np.zeros((matrix.size, count))
    signs = random_signs(matrix.size)
    probes[np.arange(matrix.size), _colours(matrix, count)] = signs
    return probes


@cached_on_matrix
def dominant_directions(matrix: SpatialMatrix) -> Array:
    """The dominant subspace of W + W'. With many neighbours, it carries most of a trace."""
    if matrix.sparse.nnz < thresholds().few_neighbours * matrix.size or matrix.size < 2 * _DEFLATED:
        return np.zeros((matrix.size, 0))
    start = np.random.default_rng(0).standard_normal((matrix.size, _DEFLATED))
    return dominant_subspace(lambda x: matrix.times(x) + matrix.times(x, True), start, 4)[0]


def cell_probes(matrix: SpatialMatrix, cells: Array, count: int) -> Iterator[Array]:
    """Batches (N, T, m) of probes z on the marked ``cells``, with E sum(z z') = I there.

    They are unit vectors if that takes at most twice ``count``. Otherwise each holds distant
    entities in one period, as far as ``count`` allows.
    """
    entities, periods = np.nonzero(cells)
    colours, signs = np.arange(len(entities)), np.ones(len(entities))
    if len(entities) > 2 * count:
        cycle = min(cells.shape[1], count)
        colours = _colours(matrix, count // cycle)[entities] * cycle + periods % cycle
        colours = np.unique(colours, return_inverse=True)[1]
        signs = random_signs(len(entities))
    count, width = colours.max() + 1, max(1, _CHUNK_ENTRIES // cells.size)
    for start in range(0, count, width):
        probes = np.zeros((*cells.shape, min(width, count - start)))
        own = (colours >= start) & (colours < start + width)
        probes[entities[own], periods[own], colours[own] - start] = signs[own]
        yield probes


@cached_on_matrix
def _walk(matrix: SpatialMatrix) -> sparse.csr_array:
    """The chances of a step along a link in either direction, or of staying."""
    links = abs(matrix.sparse) + abs(matrix.sparse.T)
    shares = sparse.diags_array(1 / np.maximum(links.sum(axis=1), 1e-300)) @ links
    return sparse.csr_array(shares + sparse.eye_array(matrix.size)) / 2


def _after(matrix: SpatialMatrix, starts: Array, steps: int) -> sparse.csr_array:
    walk = _walk(matrix)
    chances = walk[starts]
    for _ in range(steps - 1):
        chances = chances @ walk
    return chances


def _reached(matrix: SpatialMatrix, steps: int) -> float:
    """About how many entities lie within so many links of one."""
    starts = np.linspace(0, matrix.size - 1, _SAMPLED).astype(int)
    return _after(matrix, starts, steps).nnz / _SAMPLED


@cached_on_matrix
def _colours(matrix: SpatialMatrix, count: int) -> Array:
    """Give each entity in turn the colour that a short walk from it is least likely to meet.

    Among equals it takes the one that has been out of use for longest.
    """
    sizes = ((steps, _reached(matrix, steps)) for steps in range(1, _MOST_STEPS + 1))
    steps, size = next(pair for pair in sizes if pair[1] > 1.5 * count or pair[0] == _MOST_STEPS)
    colours, entities = np.full(matrix.size, count), np.arange(matrix.size)
    used = np.zeros(count)
    for block in np.array_split(entities, 1 + int(matrix.size * size) // _CHUNK_ENTRIES):
        near = _after(matrix, block, steps)
        ends = near.indptr.tolist()
        for entity, start, stop in zip(block.tolist(), ends, ends[1:]):
            met = np.bincount(colours[near.indices[start:stop]], near.data[start:stop], count + 1)
            colours[entity] = colour = (met[:count] + used).argmin()
            used[colour] = (entity + 1) * 1e-40
    return colours
