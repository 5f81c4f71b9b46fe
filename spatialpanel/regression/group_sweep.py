"""Entity effects beside a moderate number of other groups' effects, under any weights."""

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations_with_replacement

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack

from spatialpanel._checks import Array
from spatialpanel.parts.absorbed import Groups, group_values


class GroupSweep:
    """The entities' dummies are eliminated, which leaves a dense system for the ``terms``.

    A cell without a row weighs zero. Unless ``kept`` names the independent columns, the sweep
    finds them, for which the weights must not differ much.
    """

    def __init__(self, weights: Array, terms: Sequence[Groups], kept: Array | None = None) -> None:
        self._weights, self._terms, self._asked = weights, terms, kept
        self._totals = np.maximum(weights.sum(axis=1, keepdims=True), 1e-300)
        self._ends = np.cumsum([0, *(term.count for term in terms)])

    def under(self, weights: Array) -> "GroupSweep":
        """The same columns under other weights."""
        return GroupSweep(weights, self._terms, np.sort(self._root[1]))

    @cached_property
    def _columns(self) -> list[sparse.csr_array]:
        """Each term's columns times the weights, with one entry in each cell's row."""
        starts = np.arange(self._weights.size + 1, dtype=np.int32)
        return [
            sparse.csr_array(
                ((self._weights * term.entries).ravel(), term.places.ravel(), starts),
                (self._weights.size, term.count),
            )
            for term in self._terms
        ]

    @cached_property
    def _by_entity(self) -> list[sparse.csr_array | Array]:
        """Their sums (N, count) over each entity's periods."""
        (n_entities, n_periods), found = self._weights.shape, []
        for one in self._columns:
            parts = one.data, one.indices, one.indptr[::n_periods].copy()
            sums = sparse.csr_array(parts, (n_entities, one.shape[1]))
            found.append(sums.toarray() if one.shape[1] <= 2 * n_periods else sums)
        return found

    def _products(self, one: int, other: int) -> tuple[Array, Array]:
        """Those of two terms' columns, and the part of them that the entities' means explain."""
        left, right = self._columns[one], self._terms[other]
        pairs = left.indices.astype(np.int64) * right.count + right.places.ravel()
        values = (left.data.reshape(self._weights.shape) * right.entries).ravel()
        whole = np.bincount(pairs, values, left.shape[1] * right.count).reshape(-1, right.count)
        means = sparse.diags_array(1 / self._totals[:, 0]) @ self._by_entity[other]
        shared = self._by_entity[one].T @ means
        return whole, shared.toarray() if sparse.issparse(shared) else shared

    @cached_property
    def _system(self) -> tuple[Array, Array]:
        """The terms' products within the entities, and their columns' sums of squares."""
        system, sizes = np.zeros((self._ends[-1],) * 2), []
        spans = [slice(*self._ends[k : k + 2]) for k in range(len(self._terms))]
        for one, other in combinations_with_replacement(range(len(spans)), 2):
            whole, shared = self._products(one, other)
            system[spans[one], spans[other]] = whole - shared
            system[spans[other], spans[one]] = (whole - shared).T
            sizes += [whole.diagonal()] * (one == other)
        squares = np.concatenate(sizes)
        return system, np.where(squares > 0, squares, 1)

    @cached_property
    def _root(self) -> tuple[Array, Array, Array]:
        """The scaled system's Cholesky root, the columns that it keeps, and their scales."""
        system, sizes = self._system
        asked = np.arange(len(sizes)) if self._asked is None else self._asked
        scale, tolerance = sizes[asked] ** -0.5, 1e-10 if self._asked is None else 1e-15
        scaled = system[np.ix_(asked, asked)] * scale * scale[:, None]
        if scaled.diagonal().max(initial=0) <= tolerance:
            return np.zeros((0, 0)), asked[:0], scale[:0, None]
        root, pivots, rank, _ = lapack.dpstrf(scaled, tol=tolerance)
        order = pivots[:rank] - 1
        return np.asfortranarray(root[:rank, :rank]), asked[order], scale[order, None]

    @property
    def rank(self) -> int:
        return int(self._weights.any(axis=1).sum()) + len(self._root[1])

    @property
    def logdet(self) -> float:
        """That of the independent columns' weighted products."""
        (root, _, scale), totals = self._root, self._totals[self._totals > 1e-300]
        return float(np.log(totals).sum() + 2 * np.log(root.diagonal() / scale[:, 0]).sum())

    def _solved(self, sums: Array) -> Array:
        (root, kept, scale), coefs = self._root, np.zeros(sums.shape)
        if len(kept) and sums.size:
            coefs[kept] = scale * linalg.cho_solve((root, False), scale * sums[kept], False, False)
        return coefs

    def _effects(self, values: Array) -> tuple[Array, Array]:
        """The entities' effects (N, k) in values (N, T, k), and the terms' coefficients (r, k)."""
        means = (self._weights[:, None] @ values)[:, 0] / self._totals
        rows = values.reshape(self._weights.size, values.shape[2])
        sums = [a.T @ rows - b.T @ means for a, b in zip(self._columns, self._by_entity)]
        coefs = self._solved(np.vstack(sums))
        for own, part in zip(self._by_entity, np.split(coefs, self._ends[1:-1])):
            means -= own @ part / self._totals
        return means, coefs

    def fitted(self, values: Array) -> Array:
        """The effects' fit to the values (N, T, k)."""
        means, coefs = self._effects(values)
        fitted = group_values(self._terms, coefs)
        fitted += means[:, None]
        return fitted

    def remove(self, values: Array) -> Array:
        """The values less that, in all the cells."""
        fitted = self.fitted(values)
        return np.subtract(values, fitted, out=fitted)

    def least_effects(self, values: Array, count: int) -> Array:
        """The last ``count`` coefficients, as small as they can be among all that fit alike."""
        (system, sizes), coefs = self._system, self._effects(values)[1]
        spare = np.delete(np.arange(len(sizes)), self._root[1])
        relations = np.eye(len(sizes))[:, spare] - self._solved(system[:, spare])
        relations /= np.linalg.norm(relations * np.sqrt(sizes)[:, None], axis=0)
        roots = np.sqrt(sizes[-count:, None])
        axes, shares, _ = np.linalg.svd(roots * relations[-count:], full_matrices=False)
        axes, scaled = axes[:, shares > 1e-7], roots * coefs[-count:]
        return (scaled - axes @ (axes.T @ scaled)) / roots
