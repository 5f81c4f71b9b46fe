"""Fixed effects and other nuisance columns, and the projection that removes them."""

import copy
import math
from collections.abc import Sequence
from functools import cached_property, partial
from itertools import compress
from typing import Any

import numpy as np
from scipy import linalg, sparse
from scipy.linalg import lapack

from spatialpanel._checks import Array, check_size
from spatialpanel.numerics.factorisation import Factor
from spatialpanel.numerics.roots import lengths, square_roots
from spatialpanel.numerics.size_limits import size_limits
from spatialpanel.numerics.streamed import Columns, Streamed, blocks, by_entity, mixed
from spatialpanel.parts.absorbed import (
    TWO_WAYS,
    Absorbed,
    Groups,
    columns_of,
    group_values,
    is_constant_along,
)
from spatialpanel.regression.dummy_sweep import DummySweep
from spatialpanel.regression.group_sweep import GroupSweep

MOST_NUISANCE_PAIRS = 100_000_000

_RIDGE = 1e-9
_CLEAR = 1e-8  # of a column's sum of squares, which is far more than rounding leaves
_SIDE_COPIES = 40  # of a column of the panel, which a dense basis across the entities may take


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
    if values.shape[2] > 1 and values.flags.c_contiguous:
        return np.ones(values.shape[1]) @ values
    return np.einsum("itk->ik", values)


def _deviations(values: Array) -> Array:
    return values - entity_sums(values)[:, None] / values.shape[1]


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

    D holds the columns of the ``terms``, less any that the others span. M also zeroes the cells
    that are not observed. It is unweighted: under row ``weights``, ``Errors.purge`` sweeps D out.
    """

    n_factors = 0
    # Orthonormal bases (T, a) and (N, b), if M is known to remove just these along each axis.
    sides: tuple[Array, Array] | None = None

    def __init__(
        self, observed: Array, terms: Sequence[Absorbed] = (), weights: Array | None = None
    ) -> None:
        self.observed, self.weights = observed, weights
        self.dummies = tuple(term for term in TWO_WAYS if term in terms)
        self.others = tuple(term for term in terms if term not in TWO_WAYS)
        self.further = tuple(term for term in self.others if isinstance(term, Groups))
        self.terms = self.dummies + self.others
        self.entity, self.time = (term in terms for term in TWO_WAYS)
        self.complete = bool(observed.all())
        self._by_means = self.complete and not self.others
        # The fast paths need equal weights too.
        self.balanced = self._by_means and weights is None
        self.is_empty = not terms
        self.absorbs_constant = any(term.spans_constant for term in terms)
        # The directions that the dummies take along time, and across entities.
        self.sides_lost = int(self.entity), int(self.time)
        if self.balanced and self.time:
            self.sides = self.constant_sides()
        elif self.further and self.further == self.others and weights is None:
            self.sides = self._further_sides()

    def beside(self, *terms: Absorbed) -> "FixedEffects":
        """The projection off these terms too."""
        return FixedEffects(self.observed, (*self.terms, *terms), self.weights)

    def under(self, weights: Array) -> "FixedEffects":
        """The same terms under other row weights. What is known of their columns is kept."""
        other = copy.copy(self)
        vars(other).update(weights=weights, balanced=False, count=self.count, sides=None)
        return other

    @cached_property
    def share(self) -> float:
        """That of each entity's periods which is left. It multiplies the log-determinant."""
        (n_entities, n_periods), lost = self.observed.shape, float(self.entity)
        if self.further and self.sides:
            lost = self.sides[0].shape[1]
        elif self.further:  # each entity may have more columns of its own, such as a trend
            columns = sparse.csc_array(self.columns)
            entity, starts = columns.indices // n_periods, columns.indptr[:-1]
            is_own = np.minimum.reduceat(entity, starts) == np.maximum.reduceat(entity, starts)
            lost = round(is_own.sum() / n_entities)
        return 1 - (lost + self.n_factors) / n_periods

    @cached_property
    def without_gaps(self) -> "FixedEffects":
        """The dummies alone, in a complete panel."""
        return FixedEffects(np.ones(self.observed.shape, bool), self.dummies)

    def constant_sides(self) -> tuple[Array, Array]:
        """The ``sides`` of the dummies alone."""
        (n_entities, n_periods), (along, across) = self.observed.shape, self.sides_lost
        return np.full((n_periods, along), n_periods**-0.5), np.full(
            (n_entities, across), n_entities**-0.5
        )

    def _further_sides(self) -> tuple[Array, Array] | None:
        """Those of terms that repeat along an axis, if entities have all periods or none."""
        present, most = (
            np.asarray(self.observed.any(axis=1)),
            _SIDE_COPIES * max(self.observed.shape[1], 8),
        )
        if not self.observed[present].all() or (~present).sum() > most:
            return None
        along, across = self.constant_sides()
        found = [[across[present]], [along]]
        for term in self.further:
            lasting = (
                is_constant_along(1.0 * term.codes, self.observed, one.axis) for one in self.dummies
            )
            if term.spans_constant and any(lasting):
                continue  # the dummies span it
            for axis in (0, 1):
                if (columns := term.side(present, axis, most)) is not None:
                    found[axis].append(columns)
                    break
            else:
                return None
        inside, along = (
            linalg.orth(one / lengths(one)) if (one := np.hstack(own)).size else one
            for own in found
        )
        across = np.zeros((len(present), inside.shape[1] + (~present).sum()))
        across[present, : inside.shape[1]], across[~present, inside.shape[1] :] = (
            inside,
            np.eye((~present).sum()),
        )
        return (along, across) if across.size else None

    def lost_across(self, clusters: Array) -> float:
        """By how much the further terms that cross these clusters of entities shrink the residuals.

        It is the ratio of the degrees of freedom without and with them.
        """
        crossing = [
            one for one in self.further if not one.lies_within(clusters[:, None], self.observed)
        ]
        if not crossing:
            return 1.0
        inner = FixedEffects(self.observed, [one for one in self.terms if one not in crossing])
        return float(self.observed.sum() - inner.count) / max(self.observed.sum() - self.count, 1)

    def groups(self) -> list[Array]:
        """For each set of dummies, the dummy that each observed cell belongs to."""
        return list(compress(np.nonzero(self.observed), (self.entity, self.time)))

    @cached_property
    def _kept(self) -> Array:
        """Which of the candidate columns are linearly independent."""
        n_entities, n_periods = self.observed.shape
        counts = self.observed.sum(axis=1) if self.entity else np.zeros(0)
        if self._by_means:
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
        return columns_of(self.terms, self.observed)

    @cached_property
    def columns(self) -> sparse.csr_array:
        """D, with full column rank."""
        return sparse.csr_array(self._candidates[:, self._kept])

    @cached_property
    def count(self) -> int:
        if self.further and self.sides:
            return int(self.observed.sum()) - math.prod(
                len(one) - one.shape[1] for one in self.sides
            )
        return len(self._kept) if self._sweep is None else self._sweep.rank

    @cached_property
    def _sweep(self) -> DummySweep | GroupSweep | None:
        """What serves in place of D, where the terms are dummies and few enough further groups."""
        if self.n_factors or self.others != self.further or not self.dummies or self._by_means:
            return None
        if not self.further:
            return DummySweep(1.0 * self.observed, self.entity, self.time)
        shape = self.observed.shape
        periods = Groups("time", np.broadcast_to(np.arange(shape[1]), shape), shape[1])
        terms = [periods] * self.time + list(self.further)
        work = sum(term.count for term in terms) ** 3 / self.observed.size
        is_quick = self.entity and work <= size_limits().dense_sweep_work
        return GroupSweep(1.0 * self.observed, terms) if is_quick else None

    def sweep_under(self, weights: Array) -> DummySweep | GroupSweep | None:
        """That under row weights, which are zero in the cells without a row."""
        if self.dummies and not self.others:
            return DummySweep(weights, self.entity, self.time)
        return self._sweep.under(weights) if isinstance(self._sweep, GroupSweep) else None

    @cached_property
    def logdet(self) -> float:
        """That of D'D."""
        sweep = self._sweep or self.sweep_under(1.0 * self.observed)
        return sweep.logdet if sweep else self.gram.logdet if self.count else 0.0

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
        if self._by_means:
            if not self.entity:
                return values - values.mean(axis=0) if self.time else values
            values = _deviations(values)
            return np.subtract(values, values.mean(axis=0), out=values) if self.time else values
        if self.sides:
            along, across = self.sides
            values = values - along @ (along.T @ values)
            return values - np.tensordot(across, np.tensordot(across.T, values, 1), 1)
        if self._sweep:
            left = self._sweep.remove(values)
            return left if self.complete else np.multiply(left, self.observed[:, :, None], out=left)
        if not self.count:
            return values
        fitted = self.columns @ self.gram.solve(self.columns.T @ flat(values))
        return values - fitted.reshape(values.shape)

    def estimates(self, values: Array) -> tuple[Array, Array]:
        """The entity and the time effects in ``values`` (N, T); empty where there are none.

        Under two-way effects the time effects sum to zero.
        """
        if self.further:
            own = group_values(self.further, self.group_effects(values[:, :, None]))
            return self._without_groups.estimates(values - own[:, :, 0])
        if self._by_means:
            entity, time = values.mean(axis=1), values.mean(axis=0)
            time = time - self.entity * time.mean()
            return entity[: len(entity) * self.entity], time[: len(time) * self.time]
        if not (self.count and self.dummies):
            return np.zeros(0), np.zeros(0)
        is_connected = self.count == self.observed.any(axis=1).sum() + values.shape[1] - 1
        if isinstance(self._sweep, DummySweep) and self.entity and self.time and is_connected:
            entity, time = (one.ravel() for one in self._sweep.effects(values[:, :, None]))
            return entity + time.mean(), time - time.mean()
        coefs = np.zeros(self._candidates.shape[1])
        coefs[self._kept] = self.gram.solve(self.columns.T @ values.reshape(-1, 1))[:, 0]
        entity, time, _ = np.split(coefs, np.cumsum(np.multiply(values.shape, self.sides_lost)))
        shift = time.mean() if self.entity and self.time else 0.0
        return entity + shift, time - shift

    @cached_property
    def _without_groups(self) -> "FixedEffects":
        return FixedEffects(self.observed, [one for one in self.terms if one not in self.further])

    def group_effects(self, values: Array) -> Array:
        """The coefficients (r, k) of the ``further`` terms in ``values`` (N, T, k).

        They are the least that fit, so entity and time effects keep all that they could hold.
        """
        if isinstance(self._sweep, GroupSweep):
            return self._sweep.least_effects(values, sum(term.count for term in self.further))
        both, factor, count = self._least_norm
        return factor.solve(both.T @ flat(values))[-count:]

    @cached_property
    def _least_norm(self) -> tuple[sparse.csc_array, Factor, int]:
        others, own = self._without_groups.columns, columns_of(self.further, self.observed)
        both = sparse.csc_array(sparse.hstack([others, own]))
        gram, sizes = both.T @ both, (own * own).sum(axis=0)
        ridge = np.pad(_RIDGE * np.where(sizes > 0, sizes, 1), (others.shape[1], 0))
        return both, Factor(sparse.csr_array(gram + sparse.diags_array(ridge))), own.shape[1]

    def common(self, fitted: Array) -> Array:
        """The common factors' part in ``fitted`` (N, T, k), which lies in the span of D."""
        return np.zeros(fitted.shape)

    @cached_property
    def level(self) -> Array:
        """The c for which c'(coefficients on D) is the mean entity plus the mean time effect."""
        if self.further:  # beside which only the mean over the cells is identified
            own = [one in (*self.dummies, *self.further) for one in self.terms]
            means = [
                one.columns(self.observed).sum(axis=0) * kept for one, kept in zip(self.terms, own)
            ]
            return np.concatenate(means)[self._kept] / self.observed.sum()
        n_entities, n_periods = self.observed.shape
        shares = [1 / self.observed.any(axis=1).sum()] * n_entities * self.entity
        shares += [1 / n_periods] * n_periods * self.time
        return np.pad(shares, (0, self._candidates.shape[1] - len(shares)))[self._kept]

    def level_weights(self) -> Array:
        """The weights (N, T, 1) whose sum with any D a is its level."""
        if self._by_means:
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
    return flat(fixed.remove(values)) / lengths(flat(values))


def orthonormal(columns: Array, sizes: Array | None = None) -> Array:
    """A basis (N, T, rank) of their span. Units do not decide the rank.

    ``sizes`` are the columns' sums of squares before a projection, which may leave only rounding.
    """
    gram = cross(columns, columns)
    kept = gram.diagonal() > (0 if sizes is None else 1e-18 * sizes)
    return mixed(columns, square_roots(gram * kept * kept[:, None], 1e-12)[1].T)


def has_clear_rank(parts: Sequence[Array], fixed: FixedEffects) -> bool:
    """Whether a few entities of a large panel prove that the effects leave its columns independent.

    More rows can only lengthen what is left of a column beside the effects and the other columns.
    """
    step = fixed.observed.size // size_limits().pilot_cells
    if step < 4 or fixed.others != fixed.further:
        return False
    some = slice(None, None, step)
    terms = [*fixed.dummies, *(term.entities(some) for term in fixed.further)]
    columns = np.concatenate([part[some] for part in parts], axis=2)
    left = flat(FixedEffects(fixed.observed[some], terms).remove(columns))
    sizes = np.concatenate([np.einsum("itk,itk->k", part, part) for part in parts])
    root, failed = lapack.dpotrf(left.T @ left)
    return not failed and bool((root.diagonal() ** 2 > _CLEAR * sizes).all())
