"""Which entity each row of some weights or of a map stands for. A doubt is an error."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd
from pandas.api import types

from spatialpanel._checks import Array, listing
from spatialpanel.panel.index import sorted_entities
from spatialpanel.weights.labels import as_labels, label_key
from spatialpanel.weights.row_names import RowNames


@dataclass(frozen=True)
class Roster:
    """All the entities that the data list, in sorted order, with or without usable rows."""

    entities: pd.Index  # named as their column is
    doubt: str = ""  # why rows without labels may be in another order
    subset: "Roster | None" = None  # that of the rows which the user chose

    @classmethod
    def of(cls, entity: pd.Series, time: pd.Series) -> "Roster":
        if entity.hasnans:
            entity, time = entity[entity.notna().to_numpy()], time[entity.notna().to_numpy()]
        periods = time.factorize()[0]
        entities, codes = sorted_entities(entity, periods)
        return cls(entities.rename(entity.name), _doubt(entity, codes, periods, entities))

    def labels_for(self, rows: RowNames, size: int, fewer: list[pd.Index], what: str) -> pd.Index:
        """The labels of ``size`` rows: their own, or else the sorted entities.

        Rows without labels may stand for all the entities, or for one of the ``fewer``.
        """
        advice = f"Pass the labels in the order of the rows, {_ADVICE[what]}"
        if self.subset and size < len(self.entities):
            return self.subset.labels_for(rows, size, fewer, what)
        if (own := rows.matching(self.entities, what, advice)) is not None:
            return own
        if rows.distinct_columns and not _count_rows(self.entities):
            raise ValueError(
                f"No column of the {what}, among {listing(rows.distinct_columns)}, holds entities "
                f"such as {listing(self.entities, 3)}. {advice}"
            )
        labels = next((one for one in (self.entities, *fewer) if len(one) == size), None)
        if labels is None:
            raise ValueError(
                f"The {what} have {size:,} rows and no labels, but the data have "
                f"{len(self.entities):,} entities. {advice}"
            )
        if self.doubt:
            raise ValueError(
                f"The {what} have no labels, and their order is in doubt. They may follow the "
                f"sorted entities, {listing(labels, 4)}, but {self.doubt}. {advice}"
            )
        return labels


_ADVICE = {
    "weights": "with ids=, as in w=Weights(w, ids=[...]).",
    "coordinates": "as the index of a DataFrame.",
}


def _doubt(column: pd.Series, codes: Array, periods: Array, entities: pd.Index) -> str:
    """Another order that the ``column`` suggests. Its ``codes`` are places among the entities."""
    is_category = isinstance(column.dtype, pd.CategoricalDtype)
    if _count_rows(entities) and not (is_category and column.cat.ordered):
        return ""
    if is_category:
        ranks = np.zeros(len(entities), int)
        ranks[codes] = column.cat.codes
        if (np.diff(ranks) < 0).any():
            return f"the categories of {column.name!r} have another order"
        if column.cat.ordered:
            return ""
    if (np.diff(pd.unique(codes)) < 0).any():  # which an entity that enters late may explain
        rows = np.argsort(periods, kind="stable")
        if ((np.diff(codes[rows]) < 0) & (np.diff(periods[rows]) == 0)).any():
            return "the data list them in another order"
    if not types.is_numeric_dtype(entities):
        keys = [_as_people_sort(str(label)) for label in entities.tolist()]
        if keys != sorted(keys):
            return "that sorts by character code, and the alphabet's order differs here"
    return ""


def _count_rows(entities: pd.Index) -> bool:
    """Whether the entities are 0, 1, 2, ... or 1, 2, 3, ..., and so name the rows themselves."""
    first = label_key(entities[0])
    if first not in ("0", "1"):
        return False
    counted = np.arange(len(entities)) + int(first)
    if types.is_numeric_dtype(entities):
        return bool(np.array_equal(entities, counted))
    return [label_key(label) for label in as_labels(entities)] == list(map(str, counted))


@lru_cache(8192)
def _as_people_sort(name: str) -> list[tuple[int, str]]:
    """A key that ignores case and accents, and puts "r2" before "r10"."""
    letters = unicodedata.normalize("NFKD", name.strip())
    bare = "".join(c for c in letters if not unicodedata.combining(c)).casefold()
    return [
        (int(part), "") if part.isdecimal() else (-1, part) for part in re.split(r"(\d+)", bare)
    ]
