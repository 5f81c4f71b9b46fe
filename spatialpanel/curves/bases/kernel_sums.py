"""Kernel-weighted sums at many points, in time linear in the data."""

from math import comb

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse

from spatialpanel._checks import Array

# How many bandwidths away a kernel is zero, or below rounding error.
REACH = {"epanechnikov": 1.0, "gaussian": 8.0}
# Up to this many pairs a point, listing the pairs is quicker than the fast algorithm.
_DIRECT_PAIRS = {"epanechnikov": 12, "gaussian": 60}
_NODES = 12


def kernel_weight(kernel: str, z: Array) -> Array:
    """The kernel, scaled to be one at zero."""
    return np.exp(-(z**2) / 2) if kernel == "gaussian" else np.maximum(1 - z**2, 0)


class KernelSums:
    """The linear map from values f at sorted ``sources`` to sums at ``targets``.

    For a = 0..order the sum is that of K(z) z^a f, where z is source minus target. Both are
    given in units of the bandwidth. The map is a chain of sparse matrices, in which None stands
    for a running total, so its transpose is the chain in reverse.
    """

    def __init__(self, sources: Array, targets: Array, kernel: str, order: int) -> None:
        self._order = order
        first, last = _window(sources, targets, REACH[kernel])
        budget = _DIRECT_PAIRS[kernel] * (len(sources) + len(targets)) + 20_000
        self._chain: list[sparse.csr_array | None]
        if (last - first).sum() <= budget:
            self._chain = [_pairs(sources, targets, kernel, order)]
        elif kernel == "gaussian":
            source_nodes, spread = _block_interpolation(sources)
            target_nodes, gather = _block_interpolation(targets)
            self._chain = [
                sparse.csr_array(spread.T),
                _pairs(source_nodes, target_nodes, kernel, order, margin=1),
                sparse.csr_array(sparse.block_diag([gather] * (order + 1))),
            ]
        else:
            self._chain = _running_moments(sources, targets, order)

    def __call__(self, values: Array) -> Array:
        """From shape (sources, k) to shape (order + 1, targets, k)."""
        width = values.shape[1]
        for step in self._chain:
            values = self._total(values, 1) if step is None else step @ values
        return values.reshape(self._order + 1, -1, width)

    def transposed(self, values: Array) -> Array:
        values = values.reshape(-1, values.shape[-1])
        for step in reversed(self._chain):
            values = self._total(values, -1) if step is None else step.T @ values
        return values

    def _total(self, values: Array, direction: int) -> Array:
        """The running total of each moment, in place."""
        by_source = values.reshape(-1, (self._order + 3) * values.shape[1])[::direction]
        np.cumsum(by_source, axis=0, out=by_source)
        return values


def _window(sources: Array, targets: Array, half_width: float) -> tuple[Array, Array]:
    return np.searchsorted(sources, targets - half_width, "right"), np.searchsorted(
        sources, targets + half_width, "left"
    )


def _rows(values: Array, columns: Array, width: int) -> sparse.csr_array:
    """A sparse matrix with the same number of entries in every row."""
    starts = np.arange(0, values.size + 1, values.shape[1])
    return sparse.csr_array((values.ravel(), columns.ravel(), starts), (len(values), width))


def _pairs(
    sources: Array, targets: Array, kernel: str, order: int, margin: float = 0
) -> sparse.csr_array:
    first, last = _window(sources, targets, REACH[kernel] + margin)
    counts = np.maximum(last - first, 0)
    starts = np.concatenate([[0], np.cumsum(counts)])
    columns = np.arange(starts[-1]) + np.repeat(first - starts[:-1], counts)
    z = sources[columns] - np.repeat(targets, counts)
    weight = kernel_weight(kernel, z)
    shape = (len(targets), len(sources))
    blocks = [sparse.csr_array((weight * z**a, columns, starts), shape) for a in range(order + 1)]
    return sparse.csr_array(sparse.vstack(blocks, "csr"))


def _running_moments(sources: Array, targets: Array, order: int) -> list[sparse.csr_array | None]:
    """The Epanechnikov sums from running totals of powers of x.

    x is a source's distance from the nearest integer, so no power is large and nothing cancels.
    A window meets three unit blocks, and in each K(z) z^a is a polynomial in x.
    """
    n_powers = order + 3
    size = (len(sources) + 1) * n_powers
    block = np.floor(sources + 0.5)
    powers = np.vander(sources - block, n_powers, increasing=True)
    spread = _rows(powers, np.arange(n_powers, size), size).T

    own = np.floor(targets + 0.5)
    first, last = _window(sources, targets, 1.0)
    inner = [np.clip(np.searchsorted(block, own, side), first, last) for side in ("left", "right")]
    cuts = np.column_stack([first, *inner, last])
    shift = (own - targets)[:, None] + np.array([-1.0, 0.0, 1.0])  # z = x + shift
    shift_powers = [np.ones_like(shift)]
    for _ in range(n_powers - 1):
        shift_powers.append(shift_powers[-1] * shift)
    weights = np.zeros((order + 1, len(targets), 4, n_powers))
    for a in range(order + 1):
        for exponent, sign in ((a, 1), (a + 2, -1)):
            for power in range(exponent + 1):
                coef = sign * comb(exponent, power) * shift_powers[exponent - power]
                weights[a, :, 1:, power] += coef
                weights[a, :, :-1, power] -= coef
    columns = (cuts[:, :, None] * n_powers + np.arange(n_powers)).reshape(len(targets), -1)
    gather = _rows(weights.reshape(-1, 4 * n_powers), np.tile(columns, (order + 1, 1)), size)
    return [spread, None, gather]


def _block_interpolation(points: Array) -> tuple[Array, sparse.csr_array]:
    """Chebyshev nodes in each occupied unit block, and each point's weights on its nodes.

    Twelve nodes reproduce the Gaussian kernel across a block to about eleven digits.
    """
    blocks, which = np.unique(np.floor(points + 0.5), return_inverse=True)
    nodes = chebyshev.chebpts1(_NODES)
    to_nodes = np.linalg.inv(chebyshev.chebvander(nodes, _NODES - 1))
    weights = chebyshev.chebvander(2 * (points - blocks[which]), _NODES - 1) @ to_nodes
    columns = which[:, None] * _NODES + np.arange(_NODES)
    return (blocks[:, None] + nodes / 2).ravel(), _rows(weights, columns, len(blocks) * _NODES)
