"""Further fixed effects, from the columns that define them to groups of cells."""

import re
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._checks import Array
from spatialpanel.panel.columns import are_names, column_of
from spatialpanel.parts.absorbed import Groups
from spatialpanel.parts.part import Part

_CROSS = re.compile(r"[:*^]|#+")  # a formula's signs, fixest's and Stata's
_WRAPPED = re.compile(r"[CQ]\((.*)\)")


class AbsorbedTerm(Part):
    """Effects with a coefficient for each of their ``levels``, which ``absorb=`` takes.

    Both methods get a table of the ``variables``. In it a period is its count on the calendar.
    """

    variables: tuple[str, ...]

    def levels(self, rows: pd.DataFrame) -> pd.DataFrame:
        """Columns whose combinations are the levels."""
        return rows

    def slopes(self, rows: pd.DataFrame, counts: Array) -> Array | None:
        """What each level's coefficient multiplies in rows of these periods, unless that is one."""
        return None

    def table(self, data: pd.DataFrame, option: str = "absorb") -> pd.DataFrame:
        """The ``variables`` in the user's data."""
        columns = {name: column_of(data, name, f"{option}=").array for name in self.variables}
        return pd.DataFrame(columns, data.index)


class Categories(AbsorbedTerm):
    """An effect for each combination of the values of some columns."""

    key = "categories"

    def __init__(self, variables: Sequence[str]) -> None:
        self.variables = tuple(variables)

    @property
    def title(self) -> str:  # type: ignore[override]
        return ":".join(self.variables)

    def state(self) -> dict[str, Any]:
        return {"key": self.key, "variables": self.variables}


class Trends(Categories):
    """A linear trend in time for each of them."""

    key = "trends"

    @property
    def title(self) -> str:  # type: ignore[override]
        return f"{super().title} trend"

    def slopes(self, rows: pd.DataFrame, counts: Array) -> Array:
        return counts


@dataclass(frozen=True)
class TermColumns:
    """A term with the table of its variables, in the user's row order."""

    term: AbsorbedTerm
    table: pd.DataFrame


@dataclass(frozen=True)
class TermLevels:
    """A term with the levels that have an equation in the sample."""

    term: AbsorbedTerm
    levels: pd.DataFrame

    @classmethod
    def of(cls, term: AbsorbedTerm, rows: pd.DataFrame) -> "TermLevels":
        return cls(term, _distinct(term.levels(rows))[0])

    def groups(
        self, rows: pd.DataFrame, counts: Array, cells: Array, shape: tuple[int, ...]
    ) -> Groups:
        """The term on a grid, from the rows at these ``cells``. Another level is in no group."""
        distinct, places = _distinct(self.term.levels(rows))
        known, given = map(pd.MultiIndex.from_frame, (self.levels, distinct))
        codes, slopes = np.full(shape, -1), None
        codes.ravel()[cells] = known.get_indexer(given)[places]
        if (values := self.term.slopes(rows, counts)) is not None:
            slopes = np.zeros(shape)
            slopes.flat[cells] = values
        return Groups(self.term.title, codes, len(known), slopes)


def _distinct(table: pd.DataFrame) -> tuple[pd.DataFrame, Array]:
    """The distinct rows as objects, in the order of their first use, and each row's place."""
    places = table.groupby(
        [one.array for _, one in table.items()], sort=False, dropna=False, observed=True
    ).ngroup()
    first = places.reset_index(drop=True).drop_duplicates().sort_values().index
    return table.iloc[first].astype(object).reset_index(drop=True), places.to_numpy()


def on_calendar(table: pd.DataFrame, keys: dict[str, Array]) -> pd.DataFrame:
    """The table with the entity and the period as the fit knows them, however they are spelt."""
    return table.assign(**{name: values for name, values in keys.items() if name in table})


def absorbed_columns(
    absorb: Any,
    trends: Any,
    data: pd.DataFrame | None,
    read: Callable[[Any, str], Mapping[str, pd.Series]],
) -> list[TermColumns]:
    """The terms of the two options. Text names columns of ``data``, and ``read`` takes values."""
    found: list[TermColumns] = []
    for option, given in (("absorb", absorb), ("trends", trends)):
        for term in _terms_in(given, option, data, read):
            found.append(term)
            if option == "trends":  # with its own intercept, a trend's origin does not matter
                found.append(TermColumns(Trends(term.term.variables), term.table))
    return list({one.term.title: one for one in found}.values())


def _terms_in(
    given: Any,
    option: str,
    data: pd.DataFrame | None,
    read: Callable[[Any, str], Mapping[str, pd.Series]],
) -> Iterator[TermColumns]:
    is_list = isinstance(given, list | tuple) and (
        are_names(given)
        or all(np.ndim(one) or isinstance(one, AbsorbedTerm | TermColumns) for one in given)
    )
    for item in given if is_list else [] if given is None else [given]:
        if isinstance(item, TermColumns):
            yield item
        elif not isinstance(item, str | AbsorbedTerm):
            if not np.ndim(item):
                example = "region:year" if option == "absorb" else "state"
                raise TypeError(f"{option} must name columns, as in {example!r}, not {item!r}.")
            for name, column in read(item, option).items():
                yield TermColumns(Categories([name]), column.to_frame(name))
        elif data is None:
            raise TypeError(f"{option} must be an array here. To name columns, use from_formula.")
        else:
            terms = (
                [item]
                if isinstance(item, AbsorbedTerm)
                else map(Categories, crossed_names(item, data))
            )
            yield from (TermColumns(term, term.table(data, option)) for term in terms)


def crossed_names(text: str, known: Container[str] = ()) -> list[list[str]]:
    """The columns of each term in text such as ``"region:year + sector"``."""
    if text in known:
        return [[text]]
    terms = text.strip().removeprefix("~").split("+")
    return [list(dict.fromkeys(map(_bare, _CROSS.split(term)))) for term in terms]


def _bare(name: str) -> str:
    wrapped = _WRAPPED.fullmatch(name.strip())
    return _bare(wrapped[1].strip("\"'")) if wrapped else name.strip()
