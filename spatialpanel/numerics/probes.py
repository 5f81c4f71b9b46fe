"""Probing by graph colouring, which estimates traces more closely than plain random signs.

Each entity has a colour, and a probe holds random signs on the entities of one colour. Summed over
the probes, z'Xz is the trace of X plus its entries between entities of the same colour. For a
function of W those fade exponentially with the distance (Tang and Saad, 2012).
"""

from collections.abc import Iterable, Iterator
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import sparse

from spatialpanel._checks import Array
from spatialpanel._random import probe_rng, random_signs
from spatialpanel.numerics.deflation import dominant_subspace
from spatialpanel.numerics.spatial_matrix import SpatialMatrix, cached_on_matrix

_LEAST_COLOURS, _MOST_COLOURS = 64, 512
_SAMPLED, _MOST_STEPS, _CHUNK_ENTRIES = 50, 12, 2_000_000
_DEFLATED, _CYCLE = 40, 8


@cached_on_matrix
def colour_count(matrix: SpatialMatrix) -> int:
    """Enough colours to keep apart most entities within three links, but few on a map."""
    return int(np.clip(1.2 * _reached(matrix, 3), _LEAST_COLOURS, _MOST_COLOURS))


def spread_probes(matrix: SpatialMatrix, count: int) -> Array:
    """Probes Z (N, count) with E Z Z' = I."""
    probes = np.zeros((matrix.size, count))
    probes[np.arange(matrix.size), _colours(matrix, count)] = random_signs(matrix.size)
    return probes


@cached_on_matrix
def dominant_directions(matrix: SpatialMatrix) -> Array:
    """The dominant subspace of W + W'. With many neighbours, it carries most of a trace."""
    if not matrix.has_many_links or matrix.size < 2 * _DEFLATED:
        return np.zeros((matrix.size, 0))
    start = probe_rng().standard_normal((matrix.size, _DEFLATED))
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
    for batch in _batches(colours, signs, cells.size):
        probes = np.zeros((*cells.shape, batch.shape[1]))
        probes[entities, periods] = batch
        yield probes


def period_probes(matrix: SpatialMatrix, shape: tuple[int, int], count: int) -> Iterator[Array]:
    """Batches (N, T, m) of probes for a matrix that links no two periods."""
    colours, signs = np.arange(matrix.size), np.ones(shape)
    if matrix.size > 2 * count:
        colours, signs = _colours(matrix, count), random_signs(signs.size).reshape(shape)
    for probes in _batches(colours, np.ones(matrix.size), signs.size):
        yield probes[:, None] * signs[:, :, None]


class ColumnProbes:
    """Probes for columns of the panel, given their profiles ``across`` the entities (N, r).

    Each column lies in one of the ``periods``, or spans several and has the period -1.
    """

    def __init__(self, matrix: SpatialMatrix, across: sparse.csc_array, periods: Array) -> None:
        self._matrix, self._across, self._periods = matrix, across, periods
        self._local = np.flatnonzero(periods >= 0)
        self._local = self._local[np.lexsort((periods[self._local], periods[self._local] % _CYCLE))]
        self._colours: dict[int, Array] = {}

    @cached_property
    def _nearness(self) -> sparse.csr_array:
        """The chances that short walks from two columns of one period meet."""
        reach, size = abs(self._across[:, self._local]), self._matrix.size
        for _ in range(0 if self._matrix.has_many_links else 2):
            reach = _walk(self._matrix).T @ reach
        cells, periods = reach.tocoo(), self._periods[self._local]
        rows = cells.row + size * periods[cells.col]
        shape = size * (periods.max(initial=0) + 1), len(periods)
        apart = sparse.csc_array((cells.data, (rows, cells.col)), shape)
        return sparse.csr_array(apart.T @ apart)

    def _coloured(self, count: int) -> Array:
        """Columns of near periods never share a colour, since dynamics link them."""
        cycle = min(self._periods.max() + 1, _CYCLE, max(2, count // 4)) or 1
        lasting = _colours(self._matrix, max(count // 2, colour_count(self._matrix) * count // 128))
        colours = count + lasting[self._across.indices[self._across.indptr[:-1]]]
        own = _greedy([self._nearness], len(self._local), count // cycle)
        colours[self._local] = own * cycle + self._periods[self._local] % cycle
        return np.unique(colours, return_inverse=True)[1]

    def __call__(self, count: int, n_cells: int) -> Iterator[Array]:
        """Batches (r, m): about ``count`` probes for each sort of column, or else unit vectors."""
        size = len(self._periods)
        if size <= 3 * count:
            return _batches(np.arange(size), np.ones(size), n_cells)
        if count not in self._colours:
            self._colours[count] = self._coloured(count)
        return _batches(self._colours[count], random_signs(size), n_cells)


def _batches(colours: Array, signs: Array, n_cells: int) -> Iterator[Array]:
    """The probes of each colour, so many at a time that their images on the cells stay small."""
    count, width = colours.max(initial=-1) + 1, max(1, _CHUNK_ENTRIES // n_cells)
    for start in range(0, count, width):
        yield (colours[:, None] == np.arange(start, min(start + width, count))) * signs[:, None]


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
    """Give each entity in turn the colour that a short walk from it is least likely to meet."""
    if count >= matrix.size:
        return np.arange(matrix.size)
    sizes = ((steps, _reached(matrix, steps)) for steps in range(1, _MOST_STEPS + 1))
    enough = min(1.5 * count, 0.99 * matrix.size)
    steps, size = next(pair for pair in sizes if pair[1] > enough or pair[0] == _MOST_STEPS)
    blocks = np.array_split(np.arange(matrix.size), 1 + int(matrix.size * size) // _CHUNK_ENTRIES)
    return _greedy((_after(matrix, block, steps) for block in blocks), matrix.size, count)


def _greedy(blocks: Iterable[sparse.csr_array], size: int, count: int) -> Array:
    """Give each row in turn the colour with the least weight in it.

    Among equals it takes the one that has been out of use for longest.
    """
    colours, used, row = np.full(size, count), np.zeros(count), 0
    for near in blocks:
        for start, stop in pairwise(near.indptr.tolist()):
            met = np.bincount(colours[near.indices[start:stop]], near.data[start:stop], count + 1)
            colours[row] = colour = (met[:count] + used).argmin()
            row += 1
            used[colour] = row * 1e-40
    return colours
