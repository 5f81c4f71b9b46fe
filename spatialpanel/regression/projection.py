"""Fixed effects and other nuisance columns, and the projection that removes them."""

from functools import cached_property, partial
from itertools import compress
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack

from spatialpanel._checks import Array, check_size
from spatialpanel.numerics.factorisation import Factor
from spatialpanel.numerics.size_limits import size_limits
from spatialpanel.numerics.streamed import Columns, Streamed, blocks, by_entity, mixed

MOST_NUISANCE_PAIRS = 100_000_000


def flat(values: Columns) -> Array:
    """From (N, T, k) to (N T, k)."""
    return np.asarray(values).reshape(values.shape[0] * values.shape[1], values.shape[2])


def cross(left: Columns, right: Columns) -> Array:
    """The cross-products of two sets of columns."""
    if not (isinstance(left, Streamed) or isinstance(right, Streamed)):
        return flat(left).T @ flat(right)
    total = np.zeros((left.shape[2], right.shape[2]))
    for block in blocks(left) if total.size else ():
        own = left[block]
        total += cross(own, own if right is left else right[block])
    return total


def entity_sums(values: Array) -> Array:
    """From (N, T, k) to (N, k)."""
    if values.shape[2] > 4 and values.flags.c_contiguous:
        return np.ones(values.shape[1]) @ values
    return np.einsum("itk->ik", values)


def _deviations(values: Array) -> Array:
    return values - entity_sums(values)[:, None] / values.shape[1]


def dummies(observed: Array, axis: int) -> sparse.csr_array:
    """A column for each entity (axis 0) or period (axis 1), one on its observed cells."""
    cells, group = np.flatnonzero(observed), np.nonzero(observed)[axis]
    shape = (observed.size, observed.shape[axis])
    return sparse.csr_array((np.ones(len(cells)), (cells, group)), shape)


def _independent(gram: sparse.csr_array) -> Array:
    """A largest independent set of columns, from the products of columns no longer than 1."""
    size = gram.shape[0]
    if size <= size_limits().dense_columns or gram.nnz > 0.05 * size**2:
        _, pivots, rank, _ = lapack.dpstrf(gram.toarray(), tol=1e-10)
        return np.sort(pivots[:rank] - 1)
    # A column that the earlier ones span leaves a pivot of about the size of this ridge.
    factor = Factor(gram + 1e-12 * sparse.eye_array(size))
    return np.sort(factor.ordering[factor.pivots > 1e-8])


def _beside_few(columns: sparse.csc_array, few: sparse.csc_array) -> Array:
    """The same for many ``columns``, beside a ``few`` independent ones that would link them all."""

    def scaled(own: sparse.csc_array) -> sparse.csc_array:
        sizes = np.maximum((own * own).sum(axis=0), 1e-300)
        return sparse.csc_array(own @ sparse.diags_array(sizes**-0.5))

    columns, few = scaled(columns), scaled(few)
    kept = _independent(columns.T @ columns)
    if not (len(kept) and few.shape[1]):
        return kept
    columns = columns[:, kept]
    shared = (columns.T @ few).toarray()
    coefs = Factor(columns.T @ columns).solve(shared)
    # Each combination of the few that the others span costs one of the others that take part.
    values, axes = np.linalg.eigh((few.T @ few).toarray() - shared.T @ coefs)
    relations = (coefs @ axes[:, values < 1e-10]).T
    if not len(relations):
        return kept
    return np.delete(kept, linalg.qr(relations, mode="r", pivoting=True)[1][: len(relations)])


class FixedEffects:
    """The columns D that are projected out, and the projection M off them.

    D holds entity dummies, time dummies and ``extra`` columns, less any that the others span.
    M also zeroes the cells that are not observed.
    """

    n_factors = 0
    # Orthonormal bases (T, a) and (N, b), if M is known to remove just these along each axis.
    sides: tuple[Array, Array] | None = None

    def __init__(
        self,
        observed: Array,
        entity: bool = False,
        time: bool = False,
        extra: sparse.csr_array | None = None,
    ) -> None:
        self.observed, self.entity, self.time, self.extra = observed, entity, time, extra
        self.complete = bool(observed.all())
        self.balanced = self.complete and extra is None
        self.is_empty = not (entity or time) and extra is None
        self.absorbs_constant = entity or time
        self.sides_lost = int(entity), int(time)  # the directions along time, and across entities
        if self.balanced and time:
            self.sides = self.constant_sides()
        # The share of each entity's periods that is left once its mean is removed.
        self.share = 1 - entity / observed.shape[1]

    @cached_property
    def without_gaps(self) -> "FixedEffects":
        """The dummies alone, in a complete panel."""
        return FixedEffects(np.ones(self.observed.shape, bool), self.entity, self.time)

    def constant_sides(self) -> tuple[Array, Array]:
        """The ``sides`` of the dummies alone."""
        (n_entities, n_periods), (along, across) = self.observed.shape, self.sides_lost
        return np.full((n_periods, along), n_periods**-0.5), np.full(
            (n_entities, across), n_entities**-0.5
        )

    def groups(self) -> list[Array]:
        """For each set of dummies, the dummy that each observed cell belongs to."""
        return list(compress(np.nonzero(self.observed), (self.entity, self.time)))

    @cached_property
    def _kept(self) -> Array:
        """Which of the candidate columns are linearly independent."""
        n_entities, n_periods = self.observed.shape
        counts = self.observed.sum(axis=1) if self.entity else np.zeros(0)
        if self.balanced:
            times = np.arange(self.entity, n_periods if self.time else 0)
            return np.concatenate([np.arange(len(counts)), len(counts) + times])
        entities, others = self._candidates[:, : len(counts)], self._candidates[:, len(counts) :]
        size = others.shape[1]
        if n_periods > max(n_entities, size_limits().dense_columns) and size:
            present = np.flatnonzero(counts)
            return np.append(present, len(counts) + _beside_few(others, entities[:, present]))
        links = np.diff(sparse.csr_array(others).indptr).astype(float)
        entries = int(min(size**2, np.square(links.reshape(n_entities, -1).sum(axis=1)).sum()))
        check_size(
            "The number of pairs of unobserved cells or time effects that share an entity",
            entries,
            MOST_NUISANCE_PAIRS,
            24.0 * entries,
            f"Keep fewer of the {n_entities:,} entities or of the periods.",
        )
        independent = np.zeros(0, int)
        if size:
            shared, gram = entities.T @ others, others.T @ others
            scale = sparse.diags_array(np.maximum(gram.diagonal(), 1e-300) ** -0.5)
            gram = gram - shared.T @ (shared / np.maximum(counts, 1)[:, None])
            independent = _independent(scale @ gram @ scale)
        return np.concatenate([np.flatnonzero(counts), len(counts) + independent])

    @cached_property
    def _candidates(self) -> sparse.csc_array:
        blocks = [dummies(self.observed, axis) for axis in (0, 1) if (self.entity, self.time)[axis]]
        if self.extra is not None:
            blocks.append(self.extra)
        empty = sparse.csr_array((self.observed.size, 0))
        return sparse.csc_array(sparse.hstack(blocks) if blocks else empty)

    @cached_property
    def columns(self) -> sparse.csr_array:
        """D, with full column rank."""
        return sparse.csr_array(self._candidates[:, self._kept])

    @property
    def count(self) -> int:
        return len(self._kept)

    @cached_property
    def gram(self) -> Factor:
        """D'D."""
        return Factor(self._gram.toarray() if self.is_dense else self._gram)

    @cached_property
    def _gram(self) -> sparse.csc_array:
        return self.columns.T @ self.columns

    @property
    def is_dense(self) -> bool:
        """Whether D'D is small, or has so many entries that its sparse factors would be full."""
        size = self.columns.shape[1]
        return size <= size_limits().dense_effects or self._gram.nnz > 0.15 * size**2

    def remove(self, values: Any) -> Any:
        """M values. It may return ``values`` itself. A balanced panel's may be streamed."""
        if isinstance(values, Streamed):
            values = by_entity(_deviations, values) if self.entity else values
            if not self.time:
                return values
            means = sum(values[block].sum(axis=0) for block in blocks(values)) / values.shape[0]
            return by_entity(partial(np.add, -means), values)
        if not self.complete:
            values = values * self.observed[:, :, None]
        if self.balanced:
            if self.entity:
                values = _deviations(values)
            return values - values.mean(axis=0) if self.time else values
        if not self.count:
            return values
        fitted = self.columns @ self.gram.solve(self.columns.T @ flat(values))
        return values - fitted.reshape(values.shape)

    def _spread(self, coefs: Array) -> tuple[Array, Array]:
        n_entities = self.observed.shape[0] * self.entity
        n_periods = self.observed.shape[1] * self.time
        full = np.zeros(self._candidates.shape[1])
        full[self._kept] = coefs
        return full[:n_entities], full[n_entities : n_entities + n_periods]

    def estimates(self, values: Array) -> tuple[Array, Array]:
        """The entity and the time effects in ``values`` (N, T); empty where there are none.

        Under two-way effects the time effects sum to zero.
        """
        if self.balanced:
            entity, time = values.mean(axis=1), values.mean(axis=0)
            time = time - self.entity * time.mean()
            return entity[: len(entity) * self.entity], time[: len(time) * self.time]
        if not self.count:
            return np.zeros(0), np.zeros(0)
        entity, time = self._spread(self.gram.solve(self.columns.T @ values.reshape(-1, 1))[:, 0])
        shift = time.mean() if self.entity and self.time else 0.0
        return entity + shift, time - shift

    def common(self, fitted: Array) -> Array:
        """The common factors' part in ``fitted`` (N, T, k), which lies in the span of D."""
        return np.zeros(fitted.shape)

    @cached_property
    def level(self) -> Array:
        """The c for which c'(coefficients on D) is the mean entity plus the mean time effect."""
        n_entities, n_periods = self.observed.shape
        shares = np.concatenate(
            [
                np.full(n_entities * self.entity, 1 / self.observed.any(axis=1).sum()),
                np.full(n_periods * self.time, 1 / n_periods),
                np.zeros(0 if self.extra is None else self.extra.shape[1]),
            ]
        )
        return shares[self._kept]

    def level_weights(self) -> Array:
        """The weights (N, T, 1) whose sum with any D a is its level."""
        if self.balanced:
            return np.full((*self.observed.shape, 1), 1 / self.observed.size)
        weights = self.columns @ self.gram.solve(self.level[:, None])
        return weights.reshape(*self.observed.shape, 1)


def independent_columns(columns: Array, tolerance: float = 1e-6) -> Array:
    """Which ``columns`` (rows, k) are longer than ``tolerance`` beyond the earlier ones' span."""
    triangle = np.asarray(np.linalg.qr(columns, mode="r"))
    basis, kept = np.zeros((len(triangle), 0)), np.zeros(columns.shape[1], bool)
    for position, column in enumerate(triangle.T):
        for _ in range(2):  # the second pass removes what rounding left of the first
            column = column - basis @ (basis.T @ column)
        length = np.linalg.norm(column)
        if length > tolerance:
            basis, kept[position] = np.column_stack([basis, column / length]), True
    return kept


def unit_columns(values: Array, fixed: FixedEffects) -> Array:
    """The columns without the effects, each over its length with them."""
    return flat(fixed.remove(values)) / np.maximum(np.linalg.norm(flat(values), axis=0), 1e-300)


def orthonormal(columns: Array) -> Array:
    """A basis (N, T, rank) of their span. Units do not decide the rank."""
    gram = cross(columns, columns)
    sizes = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
    values, axes = np.linalg.eigh(gram / sizes / sizes[:, None])
    kept = values > 1e-10
    return mixed(columns, axes[:, kept] / sizes[:, None] / np.sqrt(values[kept]))
