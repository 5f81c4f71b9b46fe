"""The linear algebra of one weights matrix: solves, log-determinants and traces."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, wraps
from typing import Any, TypeVar

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from spatialpanel._checks import Array
from spatialpanel._random import sign_probes
from spatialpanel.numerics.banded import BandedPencil, narrow_order
from spatialpanel.numerics.chebyshev import USUAL_NODE, StableFunction
from spatialpanel.numerics.deflation import Deflation, deflate
from spatialpanel.numerics.factorisation import Factor
from spatialpanel.numerics.size_limits import size_limits
from spatialpanel.numerics.stable_range import Spectrum, StableRange

_DEFLATED_SHARE = 0.99  # of rho's range, beyond which a deflated series converges too slowly
_BAND_SHARE = 0.4  # W's sparse factors are so light that only a thin band wins
EXACT_POWERS, _POWER_PROBES = 8, 32
_MOST_MULTIPLICATIONS = 30_000_000  # in a sparse product that gives an exact power
_KEPT_ROWS, _MOST_KEPT = 100_000, 48
Result = TypeVar("Result")


def cached_on_matrix(function: Callable[..., Result]) -> Callable[..., Result]:
    """Keep a result on the matrix it came from, for use under the same thresholds only."""

    @wraps(function)
    def cached(matrix: SpatialMatrix, *arguments: int) -> Result:
        key = function.__qualname__, arguments, size_limits()
        if key not in matrix.kept:
            matrix.kept[key] = function(matrix, *arguments)
        return matrix.kept[key]

    return cached


def exact_diagonals(matrix: Any, count: int, lags: Sequence[Any] = (), work: Any = np.inf) -> Array:
    """The exact diagonals (count, 1 + lags, N) of M^k and of M^k times each of ``lags``.

    Each needs only powers of half its order. They end before a sparse product that would take
    more multiplications than ``work``.
    """
    ones, left = np.ones(matrix.shape[0]), matrix
    rights = [left, *(left @ lag for lag in lags)]
    found = [[ones, *(lag.diagonal() for lag in lags)], [right.diagonal() for right in rights]]
    for k in range(2, count):
        if k % 2:
            if sparse.issparse(left) and left.nnz * matrix.nnz > work * len(ones):
                break
            left = left @ matrix
        elif k > 2:
            rights = [left, *(left @ lag for lag in lags)]
        found.append([(left * right.T) @ ones for right in rights])
    return np.array(found[:count])


class SpatialMatrix:
    """A weights matrix W with its costly by-products cached. G stands for W (I - rho W)^-1."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self.sparse = matrix
        self.size: int = matrix.shape[0]
        self._is_small = self.size <= size_limits().dense_entities
        self.is_dense = self._is_small or matrix.nnz > size_limits().sparse_share * self.size**2
        self.values: Any = matrix.toarray() if self.is_dense else matrix
        self.spectrum = Spectrum(matrix)
        self.stable = StableRange([self.spectrum])
        self._factors: dict[float, Factor] = {}
        self.kept: dict[Any, Any] = {}  # what later layers work out from this matrix alone

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_factors": {}}

    @property
    def has_many_links(self) -> bool:
        return self.sparse.nnz >= size_limits().few_neighbours * self.size

    def dense(self) -> Array:
        return self.values if self.is_dense else self.sparse.toarray()

    def times(self, values: Array, transpose: bool = False) -> Array:
        """W @ values, for values of shape (N,) or (N, k)."""
        return (self.values.T if transpose else self.values) @ values

    def shifted(self, rho: float) -> Any:
        """I - rho W, dense or sparse as W is."""
        identity = np.eye(self.size) if self.is_dense else sparse.eye_array(self.size)
        return identity - rho * self.values

    def solve(self, rho: float, values: Array, transpose: bool = False) -> Array:
        """(I - rho W)^-1 @ values."""
        if rho == 0:
            return values
        factor = self._factors.get(rho)
        few = values.size <= size_limits().iterated_columns * self.size
        deflation = self._deflation_at(rho) if few else None
        if deflation and (solved := deflation.solve(rho, values, transpose)) is not None:
            return solved
        if factor is None:
            factor = Factor(self.shifted(rho))
            # Keep at least two, for rho and lambda. A rho that changes needs one for each period.
            spare = 1 if self.is_dense and not self._is_small else _KEPT_ROWS // self.size
            kept = list(self._factors.items())[-min(max(spare, 1), _MOST_KEPT) :]
            self._factors = dict([*kept, (rho, factor)])
        return factor.solve(values, transpose)

    def g_times(self, rho: float, x: Array, transpose: bool = False, rough: bool = False) -> Array:
        """G x or G' x. A ``rough`` one has the four digits that a stochastic trace needs."""
        if rough and (deflation := self._deflation_at(rho)):
            return deflation.g_times(rho, x, transpose)
        return self.times(self.solve(rho, x, transpose), transpose)

    @cached_property
    def symmetriser(self) -> Array | None:
        """The d > 0 for which diag(d) W diag(1/d) is symmetric, if there is one."""
        forward, backward = self.sparse.sorted_indices(), sparse.csr_array(self.sparse.T)
        backward.sort_indices()
        same_links = np.array_equal(forward.indptr, backward.indptr) and np.array_equal(
            forward.indices, backward.indices
        )
        if not same_links or (forward.data * backward.data <= 0).any():
            return None
        # Along a link log d rises by half the log of W_ij / W_ji. Sum that down a spanning
        # forest, doubling the reach of each node's pointer until it is a root.
        rise = forward.copy()
        rise.data = np.log(forward.data / backward.data) / 2
        # Built from its parts, it gets the 32-bit indices that SciPy 1.13 needs here.
        parts = (np.abs(forward.data), forward.indices, forward.indptr)
        links = sparse.csr_matrix(parts, forward.shape)
        roots = np.unique(csgraph.connected_components(links)[1], return_index=True)[1]
        parent = csgraph.dijkstra(links, indices=roots, min_only=True, return_predecessors=True)[1]
        parent[roots] = roots
        level = np.asarray(sparse.csr_matrix(rise)[parent, np.arange(self.size)]).ravel()
        while (parent[parent] != parent).any():
            level, parent = level + level[parent], parent[parent]
        rows = np.repeat(np.arange(self.size), np.diff(rise.indptr))
        consistent = np.allclose(level[rise.indices] - level[rows], rise.data, rtol=0, atol=1e-11)
        return np.exp(level) if consistent else None

    def symmetrised(self) -> Array:
        """diag(d) W diag(1/d) as a dense array, where there is a symmetriser d."""
        assert self.symmetriser is not None
        return self.symmetriser[:, None] * self.sparse.toarray() / self.symmetriser

    @property
    def eigenvalues(self) -> Array | None:
        """All eigenvalues of a small matrix; None for a large one."""
        return self._eigenvalues if self.size <= size_limits().exact_logdet_entities else None

    @cached_property
    def _eigenvalues(self) -> Array:
        values = np.linalg.eigvals(self.dense())
        return values.real.copy() if np.abs(values.imag).max() < 1e-9 else values

    def logdet(self, rho: float, rough: bool = False) -> Array:
        """log|I - rho W| and its two derivatives, -tr G and -tr G^2.

        With ``rough`` a large matrix gives a four-term series, which is enough to start a
        search and needs no factorisation.
        """
        if self.eigenvalues is not None:
            gap = 1 - rho * self.eigenvalues
            ratio = self.eigenvalues / gap
            return np.array([np.log(gap).sum(), -ratio.sum(), -(ratio @ ratio)]).real
        if deflation := self._deflation_at(rho):
            return deflation.logdet(rho)
        if rough or rho == 0:
            terms = self.power_traces(4)[2:] * rho ** np.arange(3)
            return -np.array(
                [rho**2 * terms @ [1 / 2, 1 / 3, 1 / 4], rho * terms.sum(), terms @ [1, 2, 3]]
            )
        return self._logdet()(rho)

    def _deflation_at(self, rho: float) -> Deflation | None:
        is_large = self.is_dense and self.size > size_limits().exact_dense_entities
        is_inside = is_large and abs(rho) < _DEFLATED_SHARE * self.stable.bound
        return self._deflation() if is_inside else None

    @cached_on_matrix
    def _deflation(self) -> Deflation | None:
        return deflate(self.values, self.stable.bound)

    @cached_on_matrix
    def _logdet(self) -> StableFunction:
        return StableFunction(self._exact_logdet, self.stable)

    @cached_property
    def _reordered(self) -> tuple[sparse.csc_array, float]:
        """W + iI in an order that keeps factors sparse, and a log-determinant found on the way.

        The two parts share one pattern, so each I - rho W needs only new values.
        """
        factor = Factor(self.shifted(USUAL_NODE * self.stable.bound))
        order = factor.ordering
        both = self.sparse[order][:, order] + 1j * sparse.eye_array(self.size)
        return sparse.csc_array(both), factor.logdet

    @cached_property
    def _band(self) -> BandedPencil | None:
        is_tried = self.size <= size_limits().banded_entities
        order = narrow_order([self.sparse], _BAND_SHARE) if is_tried else None
        if order is None or (scale := self.symmetriser) is None:
            return None
        similar = self.sparse.copy()
        similar.data *= np.repeat(scale, np.diff(similar.indptr)) / scale[similar.indices]
        return BandedPencil([similar], order)

    def _exact_logdet(self, rho: float) -> float:
        if self.is_dense:
            return Factor(self.shifted(rho)).logdet
        if self._band and (found := self._band.logdet(np.array([-rho]))) is not None:
            return found
        both, at_node = self._reordered
        if abs(rho / self.stable.bound - USUAL_NODE) < 1e-15:
            return at_node
        parts = (both.data.imag - rho * both.data.real, both.indices, both.indptr)
        return Factor(sparse.csc_matrix(parts, both.shape), ordered=True).logdet

    def total_spillover(self, rho: float) -> float:
        """The sum of all the entries of G."""
        if self._unmoved_sum is not None:
            return self._unmoved_sum / (1 - rho)
        return float(self._total_spillover()(rho)[0])

    @cached_property
    def _unmoved_sum(self) -> float | None:
        """The sum of W if W W 1 = W 1, as for row-normalised weights, and otherwise None."""
        row_sums = self.times(np.ones(self.size))
        return (
            float(row_sums.sum()) if np.abs(self.times(row_sums) - row_sums).max() < 1e-12 else None
        )

    @cached_on_matrix
    def _total_spillover(self) -> StableFunction:
        return StableFunction(self._exact_total_spillover, self.stable)

    def _exact_total_spillover(self, rho: float) -> float:
        return float(self.g_times(rho, np.ones((self.size, 1))).sum())

    def low_diagonals(self, count: int) -> Array:
        """The exact diagonals of W^k for k below ``count``, or for as many as cost little."""
        key = "low diagonals", size_limits()
        asked, known = self.kept.get(key, (0, None))
        if count > asked:
            step = self.values if self.size <= size_limits().dense_power_entities else self.sparse
            known = exact_diagonals(step, count, work=_MOST_MULTIPLICATIONS)[:, 0]
            self.kept[key] = count, known
        return known[:count]

    @cached_on_matrix
    def power_traces(self, order: int) -> Array:
        """tr W^k for k = 0..order.

        For a large matrix the powers past the eighth come from seeded probes. They serve a
        series in which each is divided by k!, so their error is negligible.
        """
        if self.eigenvalues is not None:
            return (self.eigenvalues ** np.arange(order + 1)[:, None]).sum(axis=1).real
        traces = exact_diagonals(self.values, min(order, EXACT_POWERS) + 1).sum(axis=(1, 2))
        if order <= EXACT_POWERS:
            return traces
        image = probes = sign_probes(self.size, _POWER_PROBES)
        for k in range(1, order + 1):
            image = self.times(image)
            if k > EXACT_POWERS:
                traces = np.append(traces, np.vdot(probes, image))
        return traces
