"""The smoothest patterns on a map: the first eigenvectors of its neighbour graph's Laplacian."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.sparse import csgraph
from scipy.sparse.linalg import LinearOperator, eigsh

from spatialpanel._checks import Array
from spatialpanel._random import probe_rng
from spatialpanel.numerics.factorisation import Factor
from spatialpanel.numerics.size_limits import size_limits

NEIGHBOURS = 8


def neighbour_graph(weights: sparse.csr_array) -> sparse.csr_array:
    """Symmetric 0/1 links from each entity to its strongest neighbours, and to any that tie.

    The weak links of dense weights, such as inverse distances, would hide the map's shape.
    """
    links = abs(weights)
    for row in np.flatnonzero(np.diff(links.indptr) > NEIGHBOURS):
        sizes = links.data[links.indptr[row] : links.indptr[row + 1]]
        sizes[sizes < (1 - 1e-9) * np.partition(sizes, -NEIGHBOURS)[-NEIGHBOURS]] = 0
    links.eliminate_zeros()
    return sparse.csr_array(1.0 * (links + links.T > 0))


def components(graph: sparse.csr_array) -> Array:
    """The number of each entity's connected component."""
    parts = (graph.data, graph.indices, graph.indptr)  # SciPy 1.13 needs 32-bit indices here
    return csgraph.connected_components(sparse.csr_matrix(parts, graph.shape), False)[1]


def smoothest(graph: sparse.csr_array, count: int) -> tuple[Array, Array]:
    """The least eigenvalues of a connected graph's normalised Laplacian, and their patterns.

    The patterns (N, count) are made orthonormal in that order, and the first is constant.
    """
    size, scale = graph.shape[0], np.maximum(graph.sum(axis=1), 1) ** -0.5
    root = sparse.diags_array(scale)
    laplacian = sparse.eye_array(size) - root @ graph @ root
    if size <= size_limits().dense_laplacian or graph.nnz > size_limits().sparse_share * size**2:
        values, vectors = linalg.eigh(laplacian.toarray(), subset_by_index=(0, count - 1))
    else:
        shift = 1 / size  # about the least eigenvalue of a planar map, after its zero
        solve = Factor(laplacian + shift * sparse.eye_array(size)).solve
        values, vectors = _largest(solve, size, count)
        values = 1 / values - shift
    return values, np.linalg.qr(scale[:, None] * vectors)[0]


def _largest(apply: Callable[[Array], Array], size: int, count: int) -> tuple[Array, Array]:
    """The largest eigenvalues of a positive operator, in falling order, and their vectors.

    Lanczos' method can skip copies of a repeated eigenvalue, which regular maps have. So it runs
    again beside the vectors that it has found, until nothing larger is left there.
    """
    values, vectors, rng = np.zeros(0), np.zeros((size, 0)), probe_rng()

    def deflated(x: Array) -> Array:
        image = apply(x - vectors @ (vectors.T @ x))
        return image - vectors @ (vectors.T @ image)

    operator = LinearOperator((size, size), deflated, dtype=float)
    values, vectors = eigsh(operator, count, v0=rng.random(size), tol=1e-8)
    while True:
        (next_value,), vector = eigsh(operator, 1, v0=rng.random(size), tol=1e-8)
        if next_value <= (1 + 1e-7) * np.sort(values)[-count]:
            order = np.argsort(-values)[:count]
            return values[order], vectors[:, order]
        values, vectors = np.append(values, next_value), np.hstack([vectors, vector])
