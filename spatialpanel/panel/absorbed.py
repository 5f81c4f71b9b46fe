"""Further fixed effects, from the columns that define them to groups of cells."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from spatialpanel._checks import Array
from spatialpanel.panel.columns import column_of
from spatialpanel.parts.absorbed import Groups
from spatialpanel.parts.part import Part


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

    def table(self, data: pd.DataFrame) -> pd.DataFrame:
        """The ``variables`` in the user's data."""
        columns = {name: column_of(data, name, "absorb=").array for name in self.variables}
        return pd.DataFrame(columns, data.index)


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
        return cls(term, term.levels(rows).astype(object).drop_duplicates(ignore_index=True))

    def groups(
        self, rows: pd.DataFrame, counts: Array, cells: Array, shape: tuple[int, ...]
    ) -> Groups:
        """The term on a grid, from the rows at these ``cells``. Another level is in no group."""
        known, given = (
            pd.MultiIndex.from_frame(one)
            for one in (self.levels, self.term.levels(rows).astype(object))
        )
        codes, slopes = np.full(shape, -1), None
        codes.flat[cells] = known.get_indexer(given)
        if (values := self.term.slopes(rows, counts)) is not None:
            slopes = np.zeros(shape)
            slopes.flat[cells] = values
        return Groups(self.term.title, codes, len(known), slopes)


def on_calendar(table: pd.DataFrame, keys: dict[str, Array]) -> pd.DataFrame:
    """The table with the entity and the period as the fit knows them, however they are spelt."""
    return table.assign(**{name: values for name, values in keys.items() if name in table})


def terms_of(absorb: AbsorbedTerm | Sequence[AbsorbedTerm] | None) -> list[AbsorbedTerm]:
    """The terms that the option names."""
    terms = [] if absorb is None else list(absorb) if isinstance(absorb, Sequence) else [absorb]
    if not all(isinstance(term, AbsorbedTerm) for term in terms):
        raise TypeError(f"absorb must be absorbed terms, not {absorb!r}.")
    return terms
