"""Say what each column of an edge list is for: an end, the weight, the period, or nothing."""

import numbers
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from spatialpanel._checks import listing, suggestion, warn
from spatialpanel.weights import column_names
from spatialpanel.weights.column_names import named, names_distance
from spatialpanel.weights.edge_ends import Column, find_ends

_YEARS = range(1900, 2101)
# A few weights may be 1, 2, 3, ... by chance or in an exercise, but not this many.
_SURELY_COUNTED = 10


@dataclass(frozen=True)
class Choice:
    """The columns that the user names. None leaves one open, and False says there is none."""

    origin: Any = None
    target: Any = None
    weight: Any = None
    time: Any = None

    def __post_init__(self) -> None:
        for option, value in vars(self).items():
            absent = value is None or (value is False and option in ("weight", "time"))
            if not absent and (
                isinstance(value, bool) or not isinstance(value, (str, numbers.Integral))
            ):
                raise ValueError(
                    f"{option} must be a column's name or its position from 0, not {value!r}."
                )

    @property
    def is_made(self) -> bool:
        return any(value is not None for value in vars(self).values())

    @property
    def columns(self) -> dict[str, Any]:
        """The options that point at a column."""
        return {key: x for key, x in vars(self).items() if x is not None and x is not False}


@dataclass(frozen=True)
class Roles:
    """The positions of the columns that are used."""

    origin: int
    target: int
    weight: int | None
    time: int | None


def assign_roles(
    names: Sequence[Any], cells: Sequence[Sequence[Any]], choice: Choice, by_place: bool = True
) -> Roles:
    """The roles of the columns ``cells``. With ``by_place``, unnamed ends may be the first two."""
    given = {option: _position(option, value, names) for option, value in choice.columns.items()}
    if len(set(given.values())) < len(given):
        raise ValueError(f"{' and '.join(f'{key}=' for key in given)} must be different columns.")
    columns = [Column(name, column) for name, column in zip(names, cells)]
    time, weight = given.get("time"), given.get("weight")
    free = [at for at in range(len(columns)) if at not in (time, weight)]
    by_place = by_place and len(columns) - (time is not None) <= 3
    ends = find_ends(columns, free, given.get("origin"), given.get("target"), by_place)
    rest = [at for at in free if at not in ends]
    if choice.weight is None:
        weight = _weight_column(columns, rest, min(ends))
    if choice.time is None:
        _check_one_period([columns[at] for at in ends], [columns[x] for x in rest if x != weight])
    return Roles(*ends, weight, time)


def _position(option: str, value: Any, names: Sequence[Any]) -> int:
    found = [at for at, name in enumerate(names) if name == value]
    if len(found) > 1:
        raise ValueError(f"{option}={value!r} names {len(found)} columns. Give its position.")
    if not found and (isinstance(value, str) or not 0 <= value < len(names)):
        raise ValueError(
            f"{option}={value!r} is not one of the columns {listing(names)}."
            f"{suggestion(value, names) if isinstance(value, str) else ''}"
        )
    return found[0] if found else int(value)


def _weight_column(columns: list[Column], rest: list[int], first_end: int) -> int | None:
    """The column that is named as weights or distances, or else the only one that could be."""
    names = [columns[at].name for at in rest]
    found = [rest[at] for at in named(names, column_names.WEIGHT)]
    found = found or [rest[at] for at in named(names, column_names.DISTANCE)]
    if not found:
        found = [at for at in rest if not _is_idle(columns[at], leads=at < first_end)]
        if len(distances := [at for at in found if names_distance(columns[at].name)]) == 1:
            return distances[0]
        # Remarks cannot be weights, though "5%" or "2 km" may have been meant so.
        found = [
            at
            for at in found
            if columns[at].is_numeric or re.search(r"\d", "".join(columns[at].distinct))
        ] or found
    if len(found) > 1:
        raise ValueError(
            f"It is not clear which of the columns {listing(columns[at].name for at in found)} "
            "holds the weights. Name it with weight=, or pass weight=False if none does. Name "
            "a column of periods with time=."
        )
    if found and not named([columns[found[0]].name], column_names.WEIGHT):
        _check_weights(columns[found[0]], alone=len(rest) == 1)
    return found[0] if found else None


def _is_idle(column: Column, leads: bool) -> bool:
    """Whether a column is empty, or only numbers the rows."""
    if named([column.name], column_names.ROW_ID):
        return column.is_serial or not column.distinct
    return leads and column.counts_rows


def _holds_years(column: Column) -> bool:
    years = column.integers
    return years is not None and bool(years) and years[0] in _YEARS and years[-1] in _YEARS


def _check_weights(column: Column, alone: bool) -> None:
    """Query a column that would be the weights only because it is the one left over.

    Where it stands ``alone`` beside the ends, and could be weights, a warning is enough.
    """
    period = bool(named([column.name], column_names.PERIOD))
    # "time" and "t" may be the time that a journey takes, but "month" is never a weight.
    journey = str(column.name).casefold() in ("t", "time") and not _holds_years(column)
    advice = (
        f"Pass time={column.name!r} for weights that change over time, weight={column.name!r} if "
        "it holds weights, or weight=False to leave it out."
    )
    if period and not (journey and column.is_numeric):
        raise ValueError(f"The column {column.name!r} holds periods, not weights. {advice}")
    if names_distance(column.name):
        return
    if not column.is_numeric:
        raise ValueError(
            f"The weight of each edge must be a number, but the column {column.name!r} holds "
            f"{listing(column.cells[:1])}. Pass weight=False to leave it out, or "
            f"time={column.name!r} if it holds periods."
        )
    if _holds_years(column):
        warning = f"The column {column.name!r} would be the weights, but may hold years. {advice}"
    elif column.counts_rows and len(column.cells) > 1:
        warning = (
            f"The column {column.name!r} would be the weights, but may only number the rows. "
            f"Pass weight=False to leave it out, or weight={column.name!r} to keep it."
        )
    else:
        return
    if not alone or (column.counts_rows and len(column.cells) >= _SURELY_COUNTED):
        raise ValueError(warning)
    warn(f"{warning} It was read as weights.")


def _check_one_period(ends: list[Column], unused: list[Column]) -> None:
    """Warn where a column that is not read seems to divide the links among periods."""
    for column in unused:
        if not 1 < len(column.distinct) < len(column.cells):
            continue
        table = pd.DataFrame({"from": ends[0].keys, "to": ends[1].keys, "when": column.keys})
        links, dated = len(table.drop_duplicates(["from", "to"])), len(table.drop_duplicates())
        # A fact about one end, such as the year that it was founded, is not a period.
        varies = all(table.groupby(end)["when"].nunique().max() > 1 for end in ("from", "to"))
        likely = named([column.name], column_names.PERIOD) or _holds_years(column)
        if varies and (likely or links < dated) and dated < links * len(column.distinct):
            warn(
                f"The column {column.name!r} seems to hold periods, whose links differ, and all "
                f"were pooled. Pass time={column.name!r} for weights that change over time, or "
                "time=False to pool them."
            )
            return
