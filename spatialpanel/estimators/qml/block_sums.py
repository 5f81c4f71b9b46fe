"""The matrix C: the sum of the projection M's diagonal blocks, less a multiple of the identity."""

from functools import cached_property

import numpy as np
from scipy import linalg

from spatialpanel._checks import Array, check_size
from spatialpanel._random import probe_rng
from spatialpanel.estimators.qml.period_blocks import PeriodBlocks
from spatialpanel.numerics.panel_operator import groups_of
from spatialpanel.numerics.probes import colour_count, spread_probes
from spatialpanel.numerics.size_limits import size_limits
from spatialpanel.parts.absorbed import is_constant_along
from spatialpanel.parts.outcome import LowRank, OutcomeFilter
from spatialpanel.regression.error_covariance import Errors, ErrorsAt
from spatialpanel.regression.mixed_errors import mixed_form
from spatialpanel.regression.projection import FixedEffects

MOST_CORRECTION_ENTRIES = 50_000_000
_CHECKED_COLOURS = 8
_MANY_GROUPS = 100  # in each period


class BlockSums:
    """Finds a C for each kind of period: exactly where its rank is low, and else through probes."""

    def __init__(self, counted: Errors, anchor: Array, outcome: OutcomeFilter, effort: int) -> None:
        self._counted, self._anchor = counted, anchor
        self._outcome, self._w, self.effort = outcome, outcome.w, effort
        self._size, first = self._w.shape[0], self._w.period(0)
        many = (~counted.fixed.observed).sum() > size_limits().few_gaps or _is_uneven(
            counted.fixed, bool(self._w.kinds.any())
        )
        suits = many and self._size > size_limits().exact_gap_entities and not first.is_dense
        self._usual = colour_count(first) if suits else self._size
        self._kinds = groups_of(self._w.kinds)
        self._latest: tuple[int, Array] | None = None
        # Few gaps leave C a low rank, which a large map exploits.
        self._is_whole = not suits and (many or self._size <= size_limits().dense_gap_entities)

    @property
    def _count(self) -> int:
        return self.effort * self._usual

    @property
    def is_probed(self) -> bool:
        return 2 * self._count <= self._size

    @property
    def can_double(self) -> bool:
        width = 2 * self._count if 4 * self._count <= self._size else self._size
        return self._size * width * (self._w.kinds.max() + 1) <= MOST_CORRECTION_ENTRIES

    @cached_property
    def _blocks(self) -> PeriodBlocks | None:
        """None where the projection itself is the quicker way, or the only one."""
        counted = self._counted
        is_plain = counted.fixed.complete and not (
            counted.fixed.further or counted.fixed.weights is not None
        )
        if is_plain and not (counted.filter.reach and self._is_whole):
            return None
        mixed = mixed_form(counted)
        return None if mixed.profiles is None else PeriodBlocks(mixed, self._anchor)

    @cached_property
    def _errors(self) -> ErrorsAt:
        return self._counted.at(self._anchor)

    def _period(self, kind: int) -> int:
        return int(self._kinds[kind][0])

    def _times(self, kind: int, vectors: Array, transpose: bool = False) -> Array:
        periods, fixed = self._kinds[kind], self._counted.fixed
        if self._blocks is not None and self._is_whole:
            if self._latest is None or self._latest[0] != kind:
                self._latest = kind, self._blocks.summed(periods)
            whole = self._latest[1].T if transpose else self._latest[1]
            return whole @ vectors - len(periods) * fixed.share * vectors
        visited = periods[:1] if self._counted.exchangeable else periods
        total = np.zeros(vectors.shape)
        chunk = max(4, 2_000_000 // (fixed.observed.size if self._blocks is None else self._size))
        for start in range(0, vectors.shape[1], chunk):
            block = slice(start, start + chunk)
            for t in visited:
                total[:, block] += self._block(t, vectors[:, block], transpose)
        return len(periods) * (total / len(visited) - fixed.share * vectors)

    def _block(self, t: int, vectors: Array, transpose: bool) -> Array:
        """M's diagonal block of period t, times ``vectors``."""
        if self._blocks is not None:
            return self._blocks.times(t, vectors, transpose)
        if self._counted.fixed.sides and not self._counted.space.size:
            along, across = self._counted.fixed.sides
            return (1 - along[t] @ along[t]) * (vectors - across @ (across.T @ vectors))
        values = np.zeros((*self._w.shape, vectors.shape[1]))
        values[:, t] = vectors
        return self._errors.purge(values, transpose)[:, t]

    def corrections(self) -> list[LowRank]:
        """Each kind's C, unless that is zero."""
        if not self._counted.exchangeable or self.is_probed:
            found = list(map(self._correction, range(len(self._kinds))))
        else:  # all the periods have one block
            one = self._correction(0)
            pairs = zip(self._kinds, [len(own) / len(self._kinds[0]) for own in self._kinds])
            found = [LowRank(int(own[0]), one.left, share * one.right) for own, share in pairs]
        return [part for part in found if part.left.size]

    def _correction(self, kind: int) -> LowRank:
        t = self._period(kind)
        if not self.is_probed:
            left = self._range(kind)
            return LowRank(t, left, self._times(kind, left))
        self._check(self._count)
        probes = spread_probes(self._w.period(t), self._count)
        constant = np.full((self._size, 1), self._size**-0.5)
        right = [self._local_times(kind, probes), -self._along_constant(kind) * constant]
        return LowRank(t, np.hstack([probes, constant]), np.hstack(right))

    def _along_constant(self, kind: int) -> float:
        """Time effects take this multiple of the projection on the constant out of C."""
        fixed = self._counted.fixed
        return float(fixed.sides_lost[1] * fixed.share * len(self._kinds[kind]))

    def _local_times(self, kind: int, vectors: Array) -> Array:
        """C times ``vectors``, without the time effects' part, which spans the whole map."""
        return self._times(kind, vectors) + self._along_constant(kind) * vectors.mean(axis=0)

    def _range(self, kind: int) -> Array:
        """An orthonormal basis of the rows of C, from ever wider sketches."""
        width = 4
        while 4 * width <= self._size:
            self._check(width)
            sketch = probe_rng().standard_normal((self._size, width))
            axes, values, _ = linalg.svd(self._times(kind, sketch, True), full_matrices=False)
            if values[-1] < 1e-9:
                return axes[:, values > 1e-9]
            width *= 4
        self._check(self._size)
        return np.eye(self._size)

    def slope_error(self, values: Array) -> Array:
        """The Monte Carlo error of each tr(C G_k), from repeating a few probes with new signs."""
        variances, rng = np.zeros(len(values)), probe_rng(1)
        for kind in range((self._w.kinds.max() + 1) * self.is_probed):
            t = self._period(kind)
            some = spread_probes(self._w.period(t), self._count)[:, :_CHECKED_COLOURS]
            pair = np.hstack([some, some * rng.choice([-1.0, 1.0], (self._size, 1))])
            right = self._local_times(kind, pair)
            alone = self._outcome.on(self._w.periods(slice(t, t + 1)))
            for k, image in enumerate(alone.feedbacks(values, right[:, None])):
                one, other = np.hsplit(pair * image[:, 0], 2)
                variances[k] += np.square(one - other).sum() * self._size / np.count_nonzero(some)
        return np.sqrt(variances)

    def _check(self, width: int) -> None:
        check_size(
            "The entities times the directions that gaps affect",
            self._size * width,
            MOST_CORRECTION_ENTRIES,
            32.0 * self._size * width,
            "Drop the entities that have gaps.",
        )


def _is_uneven(fixed: FixedEffects, has_kinds: bool) -> bool:
    """Whether weights that change over time, or many small groups, give C a high rank."""
    if fixed.weights is not None and not is_constant_along(fixed.weights, fixed.observed, 1):
        return bool(fixed.time or fixed.others or has_kinds)
    return sum(one.count for one in fixed.further) > _MANY_GROUPS * fixed.observed.shape[1]
