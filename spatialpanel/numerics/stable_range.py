"""The values of a spatial parameter for which I - rho W can be inverted."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

from scipy import sparse

from spatialpanel.numerics.eigenvalues import extreme_eigenvalue, spectral_radius
from spatialpanel.numerics.size_limits import size_limits

_USUAL_SHARE = 0.95


class StableRange:
    """The interval (floor, bound) on which I - rho W is invertible for each of some matrices.

    ``bound`` is one over the spectral radius, and the range always holds (-bound, bound).
    ``floor`` is one over the least eigenvalue, which for dense weights lies far below -bound.
    It is costly for a large matrix, so it is found only once a value comes close to -bound.
    """

    def __init__(self, parts: Sequence[Spectrum]) -> None:
        self._parts = [part for part in parts if part.has_links]

    @cached_property
    def bound(self) -> float:
        return 1 / max((part.radius for part in self._parts), default=1.0)

    @cached_property
    def floor(self) -> float:
        return 1 / min((part.least for part in self._parts), default=-1.0)

    def is_usual(self, value: float) -> bool:
        """Whether the value is so far above -bound that the true floor does not matter."""
        return value > -_USUAL_SHARE * self.bound

    def lower_end(self, value: float) -> float:
        """The floor where it matters to this value, and otherwise -bound."""
        return -self.bound if self.is_usual(value) else self.floor

    def contains(self, value: float, margin: float = 0.0) -> bool:
        """Whether the value lies inside, by more than the share ``margin`` of the nearer end."""
        return bool(self.lower_end(value) < value / (1 - margin) < self.bound)


class Spectrum:
    """The two ends of one matrix's eigenvalues, each found on first use."""

    def __init__(self, matrix: sparse.csr_array) -> None:
        self._matrix = matrix
        self.has_links = matrix.nnz > 0

    @cached_property
    def radius(self) -> float:
        return spectral_radius(self._matrix)

    @cached_property
    def least(self) -> float:
        """The least real part of an eigenvalue, or minus the radius where that cannot be had.

        A complex pair never makes I - rho W singular, but it can come arbitrarily close to it.
        Going by the real part keeps every eigenvalue of I - rho W in the right half-plane.
        """
        dense_size = size_limits().dense_eigenvalues
        least = float(extreme_eigenvalue(self._matrix, "SR", dense_size, ncv=40, tol=1e-9).real)
        # Links that never lead back to where they began have only zero eigenvalues.
        return least if (-(1 - 1e-8) * self.radius < least < -1e-6 * self.radius) else -self.radius
