"""The few weighted sums of the entities that a map's correlation leaves nearly independent."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from spatialpanel._checks import Array
from spatialpanel.numerics.laplacian import components, neighbour_graph, smoothest
from spatialpanel.numerics.spatial_matrix import SpatialMatrix, cached_on_matrix

PATTERNS = 9  # the constant among them, which leaves eight degrees of freedom
_FINER = (2, 4)  # times as many patterns, for regressors that are rough on the map
_SMALL = 0.025  # a component with less than this share of the entities is simply a cluster
# The correlated working model has so many times more patterns. Their deviations fall as
# 1 / (1 + _DECAY * eigenvalue / the first eigenvalue left out), so its range grows with the map.
_MORE, _DECAY = 4, 3.0


@dataclass(frozen=True)
class Patterns:
    """Each component of the map has its share of the patterns, and at least its own constant.

    ``weights`` (N, J) hold those of the large components, scaled so that an entity's squares sum
    to one on average. ``clusters`` (G, N) sum over each small component.
    """

    weights: Array
    clusters: sparse.csr_array

    def sums(self, values: Array) -> Array:
        """The J + G weighted sums of ``values`` (N, k)."""
        return np.vstack([self.weights.T @ values, self.clusters @ values])

    def weight_on(self, links: sparse.csr_array) -> float:
        """The sum of ``links`` (N, N) times the weight that the sums' squares put on each pair."""
        among_clusters = (self.clusters @ links * self.clusters).sum()
        return float(np.vdot(self.weights, links @ self.weights) + among_clusters)


@dataclass(frozen=True)
class MapPatterns(Patterns):
    """The fewest patterns, and the ``finer`` sets, the last of which is the entities one by one.

    In the correlated working model the entities' errors have the covariance I + F F', where F is
    the ``field`` (N, m).
    """

    field: Array
    sizes: Array  # the number of entities that each of the J + G sums stands for
    finer: tuple[Patterns, ...]
    graph: sparse.csr_array

    @property
    def count(self) -> float:
        """The effective number of independent sums, which is less if they differ in size."""
        return float(self.sizes.sum() ** 2 / np.square(self.sizes).sum())

    @property
    def df(self) -> int:
        return round(self.count) - 1


@cached_on_matrix
def patterns_of(matrix: SpatialMatrix) -> MapPatterns:
    """Those of the map that these weights describe."""
    graph, n_entities = neighbour_graph(matrix.sparse), matrix.size
    labels = components(graph)
    sizes = np.bincount(labels)
    is_small = sizes < max(_SMALL * n_entities, 2)
    none = np.zeros((n_entities, 0))
    weights, fields = {times: [none] for times in (1, *_FINER)}, [none]
    stands_for = sizes[is_small].tolist()
    for label in np.flatnonzero(~is_small):
        members, size = labels == label, sizes[label]
        wanted = int(np.clip(round(PATTERNS * size / n_entities), 1, size - 1))
        values, own = smoothest(graph[members][:, members], min(_MORE * wanted + 1, size))
        vectors = np.zeros((n_entities, len(values)))
        vectors[members] = own
        for times, blocks in weights.items():
            count = _without_ties(values, times * wanted)
            blocks.append(vectors[:, :count] * (size / count) ** 0.5)
        count = _without_ties(values, wanted)
        variances = (1 + _DECAY * values / values[count]) ** -2.0
        fields.append(vectors * np.sqrt(np.maximum(variances / variances[-1] - 1, 0)))
        stands_for += [size / count] * count
    members = sparse.csr_array((np.ones(n_entities), (labels, np.arange(n_entities))))
    small = members[np.flatnonzero(is_small)]
    finer = [Patterns(np.hstack(weights[times]), small) for times in _FINER]
    finer.append(Patterns(none, sparse.eye_array(n_entities, format="csr")))
    return MapPatterns(
        np.hstack(weights[1]),
        small,
        np.hstack(fields),
        np.array(stands_for, float),
        (*finer,),
        graph,
    )


def _without_ties(values: Array, count: int) -> int:
    """Equal eigenvalues leave their vectors arbitrary, so they are all in or all out."""
    return int((values < (1 - 1e-6) * values[min(count, len(values) - 1)]).sum())
