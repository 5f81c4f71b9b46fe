"""B-spline curves and the choice of their degrees of freedom."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline

from spatialpanel._checks import Array

MOST_DF = 60
_ALWAYS_TRIED = 12
_PATIENCE = 4
_SAMPLED = 20_011
_PROBES = 40


@dataclass(frozen=True)
class Basis:
    """B-splines on given knots, whose ends are repeated ``degree`` + 1 times."""

    knots: Array
    degree: int

    n_slopes = 1  # the functions, beside the constant, that a penalty leaves free

    @classmethod
    def spanning(cls, by: Array, df: int, degree: int, placement: str) -> Basis:
        levels = np.linspace(0, 1, df - degree + 1)
        low, high = by.min(), by.max()
        breaks = np.quantile(by, levels) if placement == "quantile" else low + levels * (high - low)
        breaks[[0, -1]] = low, high
        return cls(np.pad(breaks, degree, mode="edge"), degree)

    @classmethod
    def through(cls, points: Array) -> Basis:
        """The basis that interpolates linearly between values at increasing ``points``."""
        if len(points) == 1:
            return cls(np.array([points[0], points[0] + max(1, abs(points[0]))]), 0)
        return cls(np.pad(points, 1, mode="edge"), 1)

    @property
    def df(self) -> int:
        return len(self.knots) - self.degree - 1

    def derivative(self, at: Array, order: int) -> Array:
        """The derivatives (points, df) of the basis functions. Beyond the knots they are zero."""
        if not order:
            return self(at).toarray()
        if order > self.degree:
            raise ValueError(
                f"These curves have degree {self.degree}, and so no derivative of order {order}."
            )
        inside = np.clip(at, self.knots[0], self.knots[-1])
        return (
            BSpline(self.knots, np.eye(self.df), self.degree)(inside, order)
            * (inside == at)[:, None]
        )

    def means(self, at: Array, weights: Array | None = None) -> Array:
        """The means (2, df) of the basis functions, and of their slopes, over the points."""
        slopes, shares = np.zeros(self.df), shares_of(at, weights)
        if self.degree:
            # A spline's slope is a spline of one degree less, on its coefficients' differences.
            inside = (at >= self.knots[0]) & (at <= self.knots[-1])
            lower = Basis(self.knots[1:-1], self.degree - 1)
            slopes = lower(at[inside]).T @ shares[inside] @ self.differences()
        return np.array([self(at).T @ shares, slopes])

    def differences(self) -> Array:
        """The map (df - 1, df) from a spline's coefficients to those of its slope."""
        return np.diff(np.eye(self.df), axis=0) / np.diff(self.centres)[:, None]

    @property
    def centres(self) -> Array:
        """Greville's points: the coefficients with which the basis gives the line f(u) = u."""
        if not self.degree:
            return (self.knots[1:] + self.knots[:-1]) / 2
        return np.convolve(self.knots[1:-1], np.ones(self.degree) / self.degree, "valid")

    def __call__(self, at: Array) -> sparse.csr_array:
        """The basis at each point. Beyond its knots a curve keeps its last value."""
        inside = np.clip(at, self.knots[0], self.knots[-1])
        # Extrapolation never happens; asking for it only skips a slow range check.
        return BSpline.design_matrix(inside, self.knots, self.degree, extrapolate=True)

    @property
    def probes(self) -> Array:
        """Points between which the reliability of a curve's errors changes little."""
        breaks = np.unique(self.knots)
        steps = np.linspace(
            0, len(breaks) - 1, max(3, _PROBES // len(breaks)) * (len(breaks) - 1) + 1
        )
        return np.interp(steps, np.arange(len(breaks)), breaks)

    def between(self, at: Array, probes: Array, values: Array) -> Array:
        """The ``values`` at the ``probes``, interpolated."""
        return np.interp(at, probes, values)

    def contains(self, other: Basis) -> bool:
        """Whether this basis spans the other: it has the same degree, and all of its knots."""
        shared = np.isclose(other.knots[:, None], self.knots).any(axis=1).all()
        return bool(shared) and self.degree == other.degree

    def supported(self, by: Array, firmly: bool) -> bool:
        """Whether the values of ``by`` determine every coefficient.

        ``firmly`` also asks that no curve's error can exceed ten residual deviations, which
        keeps a rule from choosing a basis that swings freely across a sparse tail.
        """
        breaks = self.knots[self.degree : len(self.knots) - self.degree]
        if (np.diff(breaks) <= 0).any():
            return False
        # More rows only add support, so a part of a large sample that has it settles the matter.
        if len(by) > 4 * _SAMPLED and self.supported(by[:: len(by) // _SAMPLED], firmly):
            return True
        design = self(by)
        smallest = np.linalg.eigvalsh((design.T @ design).toarray())[0]
        return bool(smallest > (1e-2 if firmly else 1e-9))


def criterion(rule: str, llf: float, n_params: float, nobs: int, rank: int) -> float:
    """A selection rule's value, on the scale of -2 llf. ``rank`` counts free residuals."""
    if rule == "gcv":
        return -2 * llf - 2 * rank * math.log1p(-n_params / rank)
    return -2 * llf + n_params * (math.log(nobs) if rule == "bic" else 2)


def scan_df(score: Callable[[int], float], least: int, most: int) -> dict[int, float]:
    """The score of each df worth trying. An unsupported df scores infinity."""
    scores: dict[int, float] = {}
    for df in range(least, most + 1):
        scores[df] = score(df)
        if df >= _ALWAYS_TRIED and df - min(scores, key=scores.__getitem__) >= _PATIENCE:
            break
    return scores


def shares_of(at: Array, weights: Array | None) -> Array:
    """Each point's share in a mean."""
    return np.full(len(at), 1 / max(len(at), 1)) if weights is None else weights / weights.sum()
