"""Columns that are swept out of a regression, so that their coefficients need no place in it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from spatialpanel._checks import Array

# A few roundings in single precision, as in a ratio of two of Stata's float columns.
SINGLE_ROUNDING, NEGLIGIBLE = 5e-7, 1e-4
_GLANCE = 1_000  # cells


def is_constant_along(values: Array, observed: Array, axis: int) -> bool:
    """Whether (N, T) values are the same across entities (axis 0) or over time (axis 1).

    Differences that single precision could have caused count for nothing, provided that they are
    also negligible beside the differences along the other axis.
    """
    if values.size > 4 * _GLANCE and observed[: (rows := 2 + _GLANCE // values.shape[1])].all():
        spread = np.ptp(values[:rows], axis=axis).max()  # which mostly settles it
        if spread > SINGLE_ROUNDING * max(values.max(), -values.min()):
            return False
    highest = np.where(observed, values, -np.inf).max(axis=axis)
    lowest = np.where(observed, values, np.inf).min(axis=axis)
    size = np.abs(values).max()
    rounding = min(SINGLE_ROUNDING * size, NEGLIGIBLE * (highest.max() - lowest.min()))
    return bool((highest - lowest <= max(1e-12 * size, rounding)).all())


class Absorbed(ABC):
    """A term on the grid. ``regression/projection.py`` sweeps out any set of them, exactly."""

    spans_constant = False

    @abstractmethod
    def columns(self, cells: Array) -> sparse.csr_array:
        """Its columns (N T, r), which are zero outside the marked ``cells`` (N, T)."""

    def why_absorbed(self, column: Array, cells: Array) -> str:
        """The end of a sentence about a regressor (N, T), if this term alone absorbs it."""
        return ""


def _indicators(codes: Array, count: int, values: Array | float = 1.0) -> sparse.csr_array:
    cells = np.flatnonzero(codes >= 0)
    values = np.broadcast_to(values, codes.shape).ravel()[cells]
    return sparse.csr_array((values, (cells, codes.ravel()[cells])), (codes.size, count))


@dataclass(frozen=True)
class Dummies(Absorbed):
    """A dummy for each entity or for each period, which a balanced panel sweeps out by means."""

    word: str
    axis: int  # the axis of (N, T) along which each dummy is constant
    absorbed: str  # what to say of a regressor that they span
    spans_constant = True

    def columns(self, cells: Array) -> sparse.csr_array:
        codes = np.expand_dims(np.arange(cells.shape[1 - self.axis]), self.axis)
        return _indicators(np.where(cells, codes, -1), cells.shape[1 - self.axis])

    def why_absorbed(self, column: Array, cells: Array) -> str:
        return self.absorbed if is_constant_along(column, cells, self.axis) else ""


ENTITY_DUMMIES = Dummies(
    "entity",
    1,
    "is time-invariant (it does not vary over time within any entity), so the fixed effects "
    "absorb it. Drop it, or use effects='random'.",
)
TIME_DUMMIES = Dummies(
    "time",
    0,
    "is the same for all entities in each period, so it is collinear with the time effects, which "
    "absorb it. Drop it, or use effects='fixed'.",
)
TWO_WAYS = (ENTITY_DUMMIES, TIME_DUMMIES)


@dataclass(frozen=True, eq=False)
class Groups(Absorbed):
    """A dummy for each of ``count`` groups of cells, or that dummy times the ``slopes``."""

    name: str
    codes: Array  # (N, T), and -1 in a cell of no group
    count: int
    slopes: Array | None = None

    def __post_init__(self) -> None:
        object.__setattr__(self, "spans_constant", self.slopes is None)

    def columns(self, cells: Array) -> sparse.csr_array:
        values = 1.0 if self.slopes is None else self.slopes
        return _indicators(np.where(cells, self.codes, -1), self.count, values)

    @cached_property
    def places(self) -> Array:
        """Each cell's column, which for a cell of no group is the first."""
        return self.codes.clip(0).astype(np.int32)

    @cached_property
    def entries(self) -> Array:
        """Each cell's value in that column."""
        return self.codes >= 0 if self.slopes is None else self.slopes * (self.codes >= 0)

    def entities(self, kept: slice) -> "Groups":
        slopes = None if self.slopes is None else self.slopes[kept]
        return replace(self, codes=self.codes[kept], slopes=slopes)

    def periods(self, kept: slice) -> "Groups":
        slopes = None if self.slopes is None else self.slopes[:, kept]
        return replace(self, codes=self.codes[:, kept], slopes=slopes)

    def lies_within(self, owners: Array, cells: Array) -> bool:
        """Whether each group's marked cells have only one of the ``owners`` (N or 1, T or 1)."""
        codes, own = self.codes[cells], np.broadcast_to(owners, cells.shape)[cells]
        last = np.zeros(self.count, own.dtype)
        last[codes] = own
        return bool((last[codes] == own).all())

    def side(self, entities: Array, axis: int, most: int) -> Array | None:
        """Its columns along one axis of the marked ``entities``, if it repeats those on the other.

        Region-by-year effects repeat the regions' dummies (axis 0) in each period, and entities'
        trends repeat a line (axis 1). None too if there would be over ``most`` columns.
        """
        codes = np.moveaxis(self.codes[entities], axis, 0)
        slopes = (
            np.ones((1, 1)) if self.slopes is None else np.moveaxis(self.slopes[entities], axis, 0)
        )
        _, leaders, groups = np.unique(codes[:, 0], return_index=True, return_inverse=True)
        if len(leaders) > most or (slopes != slopes[:, :1]).any():
            return None
        own = codes[leaders]
        if (codes != own[groups]).any() or len(np.unique(own)) < own.size:
            return None
        return np.eye(len(leaders))[groups] * slopes[:, :1]

    def why_absorbed(self, column: Array, cells: Array) -> str:
        own, values = self.columns(cells), (column * cells).ravel()
        fitted = own @ (own.T @ values / np.maximum((own * own).sum(axis=0), 1e-300))
        is_spanned = np.linalg.norm(values - fitted) <= 1e-9 * np.linalg.norm(values)
        return (
            f"is collinear with the {self.name} effects, which absorb it. Drop it."
            if is_spanned
            else ""
        )


@dataclass(frozen=True, eq=False)
class Nuisance(Absorbed):
    """Any columns whose coefficients mean nothing, such as those through which gaps spread."""

    matrix: sparse.csr_array

    def columns(self, cells: Array) -> sparse.csr_array:
        return sparse.csr_array(sparse.diags_array(1.0 * cells.ravel()) @ self.matrix)


def columns_of(terms: Sequence[Absorbed], cells: Array) -> sparse.csc_array:
    """The columns of all the terms, side by side."""
    blocks = [term.columns(cells) for term in terms]
    return sparse.csc_array(sparse.hstack(blocks) if blocks else (cells.size, 0))


def group_values(terms: Sequence[Groups], coefs: Array) -> Array:
    """What these coefficients (r, k) of the terms add to each cell (N, T, k)."""
    total = None
    for term, own in zip(terms, np.split(coefs, np.cumsum([one.count for one in terms]))):
        values = np.take(np.vstack([own, np.zeros(own.shape[1])]), term.codes, axis=0)
        if term.slopes is not None:
            values *= term.slopes[:, :, None]
        total = values if total is None else np.add(total, values, out=total)
    assert total is not None
    return total


def entity_means(values: Array, cells: Array) -> Array:
    """The means (N, ...) of values (N, T, ...) over each entity's marked cells; else zero."""
    return np.einsum(
        "it...,it->i...", values, cells / np.maximum(cells.sum(axis=1, keepdims=True), 1)
    )
