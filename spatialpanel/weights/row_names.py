"""All that may name the rows of some weights or of a map, until the data show which does."""

from dataclasses import dataclass, field, replace
from typing import Any

import pandas as pd
from pandas.api import types

from spatialpanel._checks import Array, listing, suggestion
from spatialpanel.weights.labels import as_labels, label_key, shared_labels


@dataclass(frozen=True)
class RowNames:
    """``labels`` are the rows' own, and ``columns`` those of a map that could label them too.

    ``made_up`` ids look like a program's: libpysal's 0, 1, ... or Stata's W1, W2, .... They count
    as labels only if the data use them. Labels that the user has given ``are_settled``.
    """

    labels: pd.Index | None = None
    made_up: pd.Index | None = None
    columns: dict[str, pd.Index] = field(default_factory=dict)
    are_settled: bool = False

    @classmethod
    def of_map(cls, source: Any, ids: Any, coordinates: Any = ()) -> "RowNames":
        """``ids`` or the column that it names; or else a frame's index and its other columns."""
        if isinstance(ids, str) and isinstance(source, pd.DataFrame):
            if ids not in source.columns:
                raise ValueError(f"ids={ids!r} is not a column.{suggestion(ids, source.columns)}")
            ids = source[ids]
        if ids is not None:
            if len(labels := as_labels(ids)) != len(source):
                raise ValueError(f"ids has {len(labels)} labels for {len(source)} rows.")
            return cls(labels, are_settled=True)
        if not isinstance(source, (pd.DataFrame, pd.Series)):
            return cls()
        index, others = source.index, source.items() if source.ndim == 2 else ()
        columns = {
            str(name): as_labels(column)
            for name, column in others
            if name not in coordinates and _may_name_rows(column)
        }
        # Sorting or filtering a frame leaves its row numbers behind as an index.
        is_counter = index.name is None and types.is_integer_dtype(index)
        labels = (
            None if is_counter and index.equals(pd.RangeIndex(len(index))) else as_labels(index)
        )
        return cls(labels, None, columns, not is_counter)

    @property
    def distinct_columns(self) -> list[str]:
        return [name for name, column in self.columns.items() if column.is_unique]

    def holds(self, labels: pd.Index) -> bool:
        """Whether these very labels are among the rows' own names."""
        return any(labels is one for one in (self.labels, self.made_up, *self.columns.values()))

    def taking(self, rows: Array) -> "RowNames":
        """Those of some rows. What is left of made-up ids no longer counts anything."""
        labels = None if self.labels is None else self.labels[rows]
        columns = {name: column[rows] for name, column in self.columns.items()}
        return replace(self, labels=labels, made_up=None, columns=columns)

    def matching(self, entities: pd.Index, what: str, advice: str) -> pd.Index | None:
        """The labels by which these ``entities`` know the rows; None if there are none."""
        own = self.labels
        if own is not None and self.are_settled and not self.columns:
            return own
        if own is None or not self.are_settled or shared_labels(own, entities) < len(entities):
            column = self._best_column(entities, what, advice)
            if column is None and self.made_up is not None:
                column = self.made_up if _holds_all(self.made_up, entities) else None
            own = own if column is None else column
        is_numbered = own is not None and _counts_from(own) == 0
        if is_numbered and not (own is self.labels and self.are_settled):
            assert own is not None
            if _holds_all(own, entities) and "0" not in map(label_key, entities):
                raise ValueError(
                    f"The {what} number their rows from 0 to {len(own) - 1}, and there is no "
                    "entity 0. If the entities count from 1, each would get the row of the next. "
                    f"{advice}"
                )
        return own

    def _best_column(self, entities: pd.Index, what: str, advice: str) -> pd.Index | None:
        shared = {name: shared_labels(column, entities) for name, column in self.columns.items()}
        found = [name for name, count in shared.items() if 2 * count > len(entities)]
        for name in found:
            if name.casefold() == str(entities.name).casefold():
                return self.columns[name]
        found = [name for name in found if shared[name] == max(shared.values())]
        if not found:
            return None
        best, orders = self.columns[found[0]], {(*map(label_key, self.columns[k]),) for k in found}
        # Any ranking holds the numbers 1, 2, 3, ... too, and so do a frame's own row numbers.
        is_count = _counts_from(best) is not None
        is_ranking = is_count and not best.map(label_key).map(int).is_monotonic_increasing
        if len(orders) > 1 or is_ranking:
            raise ValueError(
                f"It is not clear whether the entities are those in {listing(found)} of the "
                f"{what}, or which. {advice}"
            )
        return best if not is_count or shared[found[0]] == len(entities) else None


def _may_name_rows(column: pd.Series) -> bool:
    """Whether it holds text or whole numbers, most of which differ."""
    kind = types.infer_dtype(column)
    is_whole = kind == "floating" and (column.dropna() % 1 == 0).all()
    may_name = is_whole or kind in ("string", "integer", "categorical", "mixed-integer")
    return bool(may_name and 2 * column.nunique() > len(column))


def _holds_all(ids: pd.Index, entities: pd.Index) -> bool:
    return set(map(label_key, entities)) <= set(map(label_key, ids))


def _counts_from(ids: pd.Index) -> int | None:
    """0 or 1, if the ids are so many whole numbers from there on, in any order."""
    if types.is_integer_dtype(ids):
        first, is_count = int(ids.min()), ids.max() - ids.min() == len(ids) - 1
        return first if is_count and first in (0, 1) else None
    if not label_key(ids[0]).isdecimal():
        return None
    keys = set(map(label_key, ids))
    return next((k for k in (0, 1) if keys == set(map(str, range(k, k + len(ids))))), None)
