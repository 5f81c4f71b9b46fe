"""The likelihood's term for the outcome filter.

The score of the spatial parameter has mean zero when this term's slope is -tr(M G), where M
projects off the effects and gaps that the likelihood counts. Without any, the term is the
log-determinant. With fixed effects in a complete panel it is that of Lee and Yu (2010).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from spatialpanel._checks import Array, check_size
from spatialpanel.estimation.errors import Errors
from spatialpanel.estimation.outcome import LagFilter, OutcomeFilter
from spatialpanel.weights.interpolant import StableFunction
from spatialpanel.weights.matrix import SpatialMatrix

MOST_CORRECTION_ENTRIES = 50_000_000
_GRID = np.linspace(-0.9, 0.9, 37)


@dataclass(frozen=True)
class _Correction:
    """C = right @ left', by which M's blocks for one matrix differ from a multiple of I."""

    matrix: SpatialMatrix
    left: Array
    right: Array

    @cached_property
    def first_order(self) -> float:
        return float(np.vdot(self.left, self.matrix.times(self.right)))

    @cached_property
    def _invariant(self) -> bool:
        """Whether W leaves C alone, as row-normalised weights do the time effects."""
        return bool(np.abs(self.matrix.times(self.right) - self.right).max() < 1e-11)

    def trace(self, rho: float) -> float:
        """tr(C G)."""
        if self._invariant:
            return self.first_order / (1 - rho)
        return float(np.vdot(self.left, self.matrix.times(self.matrix.solve(rho, self.right))))


class Jacobian:
    """The integral of -tr(M G), with M taken at the error parameters ``anchor``."""

    def __init__(self, outcome: OutcomeFilter, counted: Errors, anchor: Array) -> None:
        self._outcome = outcome
        w, fixed = outcome.w, counted.fixed
        self._share = 1 - fixed.entity / w.shape[1]
        plain = fixed.is_empty or (counted.exchangeable and not fixed.time)
        self._corrections = []
        if outcome.n_params and not plain:
            purge = _BlockSums(counted, anchor, self._share)
            found = [purge.correction(position) for position in range(len(w.matrices))]
            self._corrections = [part for part in found if part.left.size]
        self.needs_anchor = bool(self._corrections) and counted.space.size > 0
        self._first_order = sum(part.first_order for part in self._corrections)
        self._integral = StableFunction(self._trace, w.stable, integrate=True)

    def _trace(self, rho: float) -> float:
        return sum(part.trace(rho) for part in self._corrections)

    def __call__(self, rho: float, rough: bool = False) -> Array:
        """The term and its two derivatives."""
        linear = np.array([rho * self._first_order, self._first_order, 0.0])
        if not isinstance(self._outcome, LagFilter):
            return linear  # for exp(alpha W), G = -W
        value = self._share * self._outcome.w.logdet(rho, rough)
        if self._corrections:
            value = value - (linear if rough else self._integral(rho))
        return value

    @cached_property
    def grid(self) -> tuple[Array, Array, Array]:
        """Values of the parameter from which to start, their coefficients and rough terms."""
        points = _GRID * self._outcome.bound
        coefs = np.array([self._outcome.coefficients(point)[0] for point in points])
        return points, coefs, np.array([self(point, rough=True)[0] for point in points])


class _BlockSums:
    """Finds each matrix's C: the sum of M's diagonal blocks over its periods, less share * I."""

    def __init__(self, counted: Errors, anchor: Array, share: float) -> None:
        self._errors = counted.at(anchor)
        self._w = counted.filter.w
        self._exchangeable = counted.exchangeable
        self._share = share

    def _times(self, position: int, vectors: Array, transpose: bool) -> Array:
        periods = np.flatnonzero(self._w.which == position)
        total = np.zeros(vectors.shape)
        chunk = max(1, 2_000_000 // (self._w.shape[0] * self._w.shape[1]))
        visited = periods[:1] if self._exchangeable else periods
        for start in range(0, vectors.shape[1], chunk):
            block = slice(start, start + chunk)
            for t in visited:
                values = np.zeros((*self._w.shape, vectors[:, block].shape[1]))
                values[:, t] = vectors[:, block]
                total[:, block] += self._errors.purge(values, transpose)[:, t]
        return len(periods) * (total / len(visited) - self._share * vectors)

    def correction(self, position: int) -> _Correction:
        """C has low rank where gaps are few, and a sketch then finds its whole range."""
        size, width = self._w.shape[0], 4
        left = None
        while left is None:
            check_size(
                "The entities times those that gaps affect",
                size * min(width, size),
                MOST_CORRECTION_ENTRIES,
                32.0 * size * size,
                "Drop the entities that have gaps.",
            )
            if 4 * width > size:
                left = np.eye(size)
                break
            sketch = np.random.default_rng(0).standard_normal((size, width))
            axes, values, _ = linalg.svd(self._times(position, sketch, True), full_matrices=False)
            if values[-1] < 1e-9:
                left = axes[:, values > 1e-9]
            width *= 4
        return _Correction(self._w.matrices[position], left, self._times(position, left, False))
