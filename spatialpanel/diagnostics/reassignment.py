"""Random ways to hand each entity another entity's history, for placebo tests.

A free shuffle breaks up a regressor's clusters on the map, so its placebos correlate with the
outcome far less than a real regressor does by chance. Moran spectral randomisation (Wagner and
Dray, 2015) instead gives random signs to the histories' coordinates on the map's smooth patterns.
The real histories are then dealt out to follow that surrogate as closely as they can.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from spatialpanel._checks import Array
from spatialpanel.numerics.laplacian import neighbour_graph, smoothest

_MOST_PATTERNS, _COMPONENTS = 100, 4
# Dealing out real histories roughens a surrogate, so it is also tried with less of its own noise.
_NOISE = (1.0, 0.6, 0.3, 0.0)


@dataclass(frozen=True)
class Reassignment:
    """``features`` (N, r) describe the histories, and ``patterns`` (N, m) are orthonormal."""

    features: Array
    patterns: Array
    graph: sparse.csr_array

    @classmethod
    def of(cls, histories: Array, links: sparse.csr_array) -> "Reassignment":
        """From centred ``histories`` (N, k), through their first principal components."""
        _, sizes, axes = np.linalg.svd(histories, full_matrices=False)
        # With their signs fixed and equal histories tied, a seed gives one draw on every machine.
        axes = axes[:_COMPONENTS].T * np.sign(axes[:_COMPONENTS] @ np.cos(range(axes.shape[1])))
        graph = neighbour_graph(links)
        count = int(np.clip(len(histories) // 2, 2, _MOST_PATTERNS))
        return cls((histories @ axes / sizes[0]).round(10), smoothest(graph, count)[1], graph)

    def likeness(self, donors: Array) -> float:
        """The numerator of Moran's I, which is all that a reassignment changes of it."""
        own = self.features[donors]
        return float(np.vdot(own, self.graph @ own))

    def __call__(self, rng: np.random.Generator) -> Array:
        """The entity whose history each one gets."""
        coordinates = self.patterns.T @ self.features
        rough = rng.permutation(self.features - self.patterns @ coordinates)
        smooth = self.patterns @ (coordinates * rng.choice([-1, 1], (len(coordinates), 1)))
        order = rng.permutation(len(smooth))  # which breaks ties
        own, target = _ranked(self.features, order), self.likeness(np.arange(len(order)))
        found = [own[np.argsort(_ranked(smooth + share * rough, order))] for share in _NOISE]
        return min(found, key=lambda donors: abs(self.likeness(donors) - target))


def _ranked(points: Array, order: Array) -> Array:
    """The points in the order of a k-d tree's leaves. Two clouds in that order match closely."""
    size, spread = len(points), np.ones(points.shape[1])
    spread /= np.arange(1, len(spread) + 1) ** 1.5  # the axes that are split most are the first
    for level in range(int(np.ceil(np.log2(size)))):
        axis = int(spread.argmax())
        spread[axis] /= 2
        order = order[np.lexsort((points[order, axis], np.arange(size) * 2**level // size))]
    return order
