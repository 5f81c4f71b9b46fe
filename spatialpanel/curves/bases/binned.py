"""A close stand-in for the local linear smoother, which makes the curves' errors cheap.

Rows are shared between the two nearest of some nodes, and fits at the nodes are joined by straight
lines. The smoother is then B K B', with a sparse B and a small K. Where the data are thin, every
value is a node and nothing is lost.
"""

import numpy as np
from scipy import sparse

from spatialpanel._checks import Array
from spatialpanel.curves.bases.b_splines import Basis
from spatialpanel.curves.bases.kernel_sums import kernel_weight
from spatialpanel.curves.bases.local_fits import EQUIVALENT_WIDTH, KernelSmoother, LocalFit

_NODES_PER_WIDTH = 20


def nodes_for(smoother: KernelSmoother) -> Array:
    """The first value in each narrow bin, and the last one before any empty bin."""
    values = smoother.points.values
    half_width = min(smoother.width * EQUIVALENT_WIDTH[smoother.kernel], smoother.points.span / 2)
    steps = np.diff(np.floor((values - values[0]) * _NODES_PER_WIDTH / half_width))
    return values[np.append(True, steps > 0) | np.append(steps > 1, True)]


class BinnedSmoother:
    """``design`` is B, with a column for each node and term. ``core`` is K."""

    def __init__(self, smoother: KernelSmoother, nodes: Array) -> None:
        points = smoother.points
        self._nodes, self._kernel = nodes, smoother.kernel
        shares = sparse.kron(Basis.through(nodes)(points.values), sparse.eye_array(points.n_terms))
        self.design = sparse.csr_array(points.design @ shares)
        self.core = self.fit(smoother.at(nodes))

    def fit(self, exact: LocalFit) -> Array:
        """The map from B' values to the coefficients (points * terms) of an ``exact`` fit."""
        z = (self._nodes - exact.at[:, None]) / exact.widths[:, None]
        weights = kernel_weight(self._kernel, z)
        solver = exact.solver.reshape(len(z), -1, 2, exact.solver.shape[1])
        mapping = np.einsum("pjak,apn->pjnk", solver, [weights, weights * z])
        return mapping.reshape(-1, self.design.shape[1])
