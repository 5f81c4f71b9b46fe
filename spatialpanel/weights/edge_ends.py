"""Find the two columns of a table that hold the ends of its links."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._checks import Array, listing, warn
from spatialpanel.weights import column_names
from spatialpanel.weights.column_names import named, named_ends, numbered_name
from spatialpanel.weights.files.cells import is_number, whole_number
from spatialpanel.weights.labels import label_key

_MOST_COMPARED = 30
_NAME_THEM = "origin= and target="


class UnclearEnds(ValueError):
    """No two columns of a table are evidently the ends of links."""


class Column:
    """One column of a table, and what its content shows."""

    def __init__(self, name: Any, cells: Sequence[Any]) -> None:
        self.name, self.cells = name, cells

    @cached_property
    def keys(self) -> Array:
        """Each cell in the spelling by which labels match; empty where it is missing."""
        codes, distinct = pd.Index(self.cells, dtype=object, tupleize_cols=False).factorize()
        spelt = [label_key(whole_number(str(cell)) or cell) for cell in distinct]
        spelt = ["0" if whole_number(key) == 0 else key for key in spelt]
        return np.array([*spelt, ""], dtype=object)[codes]

    @cached_property
    def distinct(self) -> set[str]:
        return set(self.keys) - {""}

    @cached_property
    def integers(self) -> list[int] | None:
        """The distinct values in order, if they are all whole numbers."""
        numbers = [whole_number(key) for key in self.distinct]
        return None if None in numbers else sorted(n for n in numbers if n is not None)

    @cached_property
    def is_numeric(self) -> bool:
        """Whether most cells are numbers, so that a stray "NA" does not hide weights."""
        return 2 * sum(map(is_number, self.distinct)) >= len(self.distinct)

    @property
    def has_fractions(self) -> bool:
        fractions = (is_number(key) and whole_number(key) is None for key in self.distinct)
        return self.is_numeric and any(fractions)

    @property
    def is_serial(self) -> bool:
        """Whether each row has a whole number of its own."""
        return self.integers is not None and len(self.integers) == len(self.cells)

    @property
    def counts_rows(self) -> bool:
        """Whether the rows are numbered from 0 or 1 without a gap, in any order."""
        size = len(self.cells)
        return self.integers in (list(range(size)), list(range(1, size + 1)))


@dataclass(frozen=True)
class Fit:
    """How well two columns serve as the ends of links."""

    shared: float  # The share of the labels that stand in both columns.
    mutual: float  # The share of the links that are also listed the other way.
    clean: bool  # No row repeats a link or ties an entity to itself.

    @property
    def score(self) -> float:
        return self.shared + self.mutual


def fit_of(one: Column, other: Column) -> Fit:
    """The evidence that two columns name the same entities."""
    common = one.distinct & other.distinct
    if not common:
        return Fit(0, 0, False)
    codes, labels = pd.factorize(np.r_[one.keys, other.keys])
    starts, stops = np.split(codes.astype(np.int64), 2)
    starts, stops = starts[starts != stops], stops[starts != stops]
    links = np.unique(starts * len(labels) + stops)
    if not links.size:
        return Fit(0, 0, False)
    mutual = float(np.isin(stops * len(labels) + starts, links).mean())
    shared = len(common) / len(one.distinct | other.distinct)
    return Fit(shared, mutual, len(links) == len(one.cells))


def find_ends(
    columns: list[Column], free: list[int], origin: int | None, target: int | None, by_place: bool
) -> tuple[int, int]:
    """The positions of origin and target among the ``free`` ones, where they are not given.

    The names, or with ``by_place`` the first two of three columns, give a first reading. The
    content overrules it where it is evidently wrong, and draws a warning where it is in doubt.
    """
    if origin is not None and target is not None:
        return origin, target
    names = [column.name for column in columns]
    given = {origin, target} - {None}
    first = named_ends(names)
    if first and not (given <= set(first) <= set(free)):
        first = None
    if first and (given or _plainly_named(names, first)):
        return _directed(names, first, origin, target)
    measures = named(names, column_names.WEIGHT) or named(names, column_names.DISTANCE)
    if len(measures) == 1 and len(free) > 2:
        free = [at for at in free if at not in measures or at in given]
    if not first and by_place and len(free) >= 2 and given <= set(free[:2]):
        first = free[0], free[1]
    pairs = combinations(free if len(free) <= _MOST_COMPARED else first or (), 2)
    fits = {p: fit_of(columns[p[0]], columns[p[1]]) for p in pairs if given <= set(p)}
    ends = _checked(columns, first, fits) if first else _by_content(columns, fits)
    return _directed(names, ends, origin, target)


def _plainly_named(names: list[Any], ends: tuple[int, int]) -> bool:
    patterns = (column_names.PLAIN_ORIGIN, column_names.PLAIN_TARGET)
    return all(named([names[at]], pattern) for at, pattern in zip(ends, patterns))


def _checked(
    columns: list[Column], first: tuple[int, int], fits: dict[tuple[int, int], Fit]
) -> tuple[int, int]:
    """The first reading, unless the content rules it out."""
    one, other = (columns[at] for at in first)
    fit = fits[min(first), max(first)]
    rest = [column for at, column in enumerate(columns) if at not in first]
    rivals = {pair: rival for pair, rival in fits.items() if set(pair) != set(first)}
    # A column of fractions is a measure, unless the other end has such labels too.
    unlike = one.has_fractions != other.has_fractions
    wordy = len(columns) == 3 and not rest[0].is_numeric
    outdone = any(rival.score > fit.score for rival in rivals.values())
    if (unlike or wordy) and (outdone or fit.shared == 0):
        return _by_content(columns, rivals)
    numbers_and_names = fit.shared == 0 and one.is_numeric != other.is_numeric
    if numbers_and_names and (outdone or (one.counts_rows and len(one.cells) > 3)):
        return _by_content(columns, rivals)
    if unlike and _mostly_strange_fractions(one, other):
        return _by_content(columns, rivals)
    warnings = []
    for pair, rival in sorted(rivals.items(), key=lambda item: -item[1].score):
        dropped = [columns[at] for at in first if at not in pair]
        serial = any(column.is_serial for column in dropped)
        counter = any(x.is_serial and named([x.name], column_names.COUNTER) for x in dropped)
        if rival.score > fit.score and (
            (rival.clean and rival.mutual == 1 and fit.mutual < 0.5 and len(one.cells) >= 4)
            or (rival.clean and counter and fit.shared < 0.5 <= rival.shared)
        ):
            return pair
        if serial and not any(columns[at].has_fractions for at in pair):
            # A counter shares small numbers with the labels by chance, which flatters its score.
            suspect = counter or any(column.counts_rows for column in dropped)
            better = rival.score > fit.score or (rival.clean and rival.score == fit.score)
            better = better or (suspect and fit.mutual < 1 and (rival.clean or fit.mutual < 0.5))
        else:
            better = rival.score > fit.score and (rival.clean or fit.shared < 0.5)
        added = [columns[at].name for at in pair if at not in first]
        called = named(added, column_names.PLAIN_ORIGIN) or named(added, column_names.PLAIN_TARGET)
        if (better and len(one.cells) > 2) or (called and fit.mutual < 1):
            warnings.append(pair)
    if warnings:
        warn(
            f"The links were taken to run from the column {one.name!r} to {other.name!r}, but "
            f"the columns {listing(columns[at].name for at in warnings[0])} could be their ends "
            f"too. Pass {_NAME_THEM} to settle it."
        )
    return first


def _mostly_strange_fractions(one: Column, other: Column) -> bool:
    measure, end = (one, other) if one.has_fractions else (other, one)
    fractions = sum(whole_number(key) is None for key in measure.distinct - end.distinct)
    return fractions > 2 and 2 * fractions > len(measure.distinct)


def _by_content(columns: list[Column], fits: dict[tuple[int, int], Fit]) -> tuple[int, int]:
    """The one pair of columns that name the same entities."""
    # A column that numbers the rows shares values with the labels by chance.
    possible = {
        pair: fit
        for pair, fit in fits.items()
        if fit.shared > 0
        and (fit.mutual >= 0.5 or not any(_may_count(columns[at], fit) for at in pair))
        and (fit.clean or len(columns[pair[0]].distinct) > 2)
    }
    likely = [pair for pair, fit in possible.items() if fit.mutual == 1]
    likely = [pair for pair in likely if fits[pair].clean] or likely
    if not likely:
        # Links go one way in half of a list, and mostly both ways among nearest neighbours. A few
        # that go both ways are chance, as between two coordinates on a grid.
        likely = [
            pair for pair, fit in possible.items() if fit.shared >= 0.5 and not 0 < fit.mutual < 0.3
        ]
        if len(possible) > 1 and not all(fits[pair].clean and fits[pair].mutual for pair in likely):
            likely = []
    if len(likely) == 1 and any(columns[at].counts_rows for at in likely[0]):
        # Any column that holds the same numbers could stand in for one that counts the rows.
        likely = [pair for pair, fit in fits.items() if fit.shared >= fits[likely[0]].shared]
    if len(likely) != 1:
        raise UnclearEnds(
            f"It is not clear which of the columns {listing(column.name for column in columns)} "
            f"hold the two ends of each link. Name them with {_NAME_THEM}."
        )
    return likely[0]


def _may_count(column: Column, fit: Fit) -> bool:
    """Whether a column may number the rows. Around a ring, each label too stands there once."""
    return column.counts_rows or (column.is_serial and fit.shared < 1)


def _directed(
    names: list[Any], ends: tuple[int, int], origin: int | None, target: int | None
) -> tuple[int, int]:
    """The ends with the origin first: as the user or the names say, or else as they stand."""
    one, other = ends
    if origin is not None or target is not None:
        return ends if origin == one or target == other else (other, one)
    pair = [names[one], names[other]]
    if by_name := named_ends(pair):
        return ends[by_name[0]], ends[by_name[1]]
    starts, stops = named(pair, column_names.PLAIN_ORIGIN), named(pair, column_names.PLAIN_TARGET)
    if starts == [1] or stops == [0]:
        return other, one
    parts = numbered_name(pair[0]), numbered_name(pair[1])
    if parts[0] and parts[1] and parts[0][0] == parts[1][0] and parts[0] > parts[1]:
        warn(
            f"The links were taken to run from the column {pair[0]!r} to {pair[1]!r}, in the "
            f"order of the columns and against their numbers. Pass {_NAME_THEM} to settle it."
        )
    return ends
