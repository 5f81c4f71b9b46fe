"""Which entity each row of unlabelled weights stands for, and whether that is in doubt."""

import re
import unicodedata
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd
from pandas.api import types

from spatialpanel._checks import Array, listing, plain
from spatialpanel.weights import Weights
from spatialpanel.weights.labels import as_labels, label_key

_ADVICE = "To settle it, pass the labels in the order of the rows: w=Weights(w, ids=[...])."


@dataclass(frozen=True)
class RowOrder:
    """Row k stands for the entity whose place among the sorted entities is ``places[k]``."""

    places: Array
    doubt: str | None = None  # why the user may have meant another order

    @property
    def is_sorted(self) -> bool:
        return bool((np.diff(self.places) > 0).all())

    def warning(self, entities: pd.Index, places: Array) -> list[str]:
        """What to tell a user whose unlabelled rows were matched to these ``places``."""
        if self.doubt is None:
            return []
        pairs = ", ".join(
            f"row {k + 1} is {plain(e)!r}" for k, e in enumerate(entities[places[:4]])
        )
        return [
            f"The weights have no labels, so they were matched to the entities by position: "
            f"{pairs}, and so on. {self.doubt} If that is not the order of the weights, every "
            f"estimate is wrong. {_ADVICE}"
        ]


def settle_labels(weights: Weights, entities: pd.Index) -> tuple[Weights, list[str]]:
    """The weights with or without the ids that may be mere positions, and any warning.

    libpysal numbers the rows 0..n-1 when it is given no ids, and Stata numbers a matrix's columns.
    Such ids count as labels only if the data evidently use them. The names of a polars or xarray
    table are labels, unless they have nothing in common with the data.
    """
    ids = weights.ids if weights.labelled else weights._doubtful_ids
    from_zero = ids is not None and _holds_positions(ids)
    if from_zero and weights.labelled and label_key(entities[0]) == "0":
        return weights, []
    if ids is None or not (from_zero or weights._doubtful_ids is not None):
        return weights, []
    known, wanted = set(map(label_key, ids)), set(map(label_key, entities))
    if weights.labelled and not from_zero:
        if wanted & known or len(ids) != len(entities):
            return weights, []
        bare = Weights(weights.sparse, normalize=None)
        bare._normalization = weights._normalization
        return bare, [
            f"None of the weights' labels, such as {listing(ids, 3)}, is an entity, so the rows "
            f"were matched by position to {listing(entities, 3)}. {_ADVICE}"
        ]
    if not wanted <= known:
        return weights, []
    doubt = (
        f"The weights number their rows from 0 to {len(ids) - 1}, and the data's entities were "
        "matched to these numbers, but the data have no entity 0. If the data count from 1, every "
        f"entity has got the neighbours of the next, and every estimate is wrong. {_ADVICE}"
    )
    labelled = weights if weights.labelled else Weights(weights, ids=ids)
    return labelled, [doubt] if from_zero and "0" not in wanted else []


def _holds_positions(ids: pd.Index) -> bool:
    """Whether the ids are 0..n-1, in any order."""
    if types.is_numeric_dtype(ids):
        return bool(ids.min() == 0 and ids.max() == len(ids) - 1)
    first = label_key(ids[0])
    if not (first.isdecimal() and int(first) < len(ids)):
        return False
    keys = set()
    for key in map(label_key, ids):
        if not (key.isascii() and key.isdigit() and int(key) < len(ids)):
            return False
        keys.add(key)
    return len(keys) == len(ids)


def row_order(column: pd.Series, codes: Array, entities: pd.Index) -> RowOrder:
    """The order for a ``column`` of entities, whose ``codes`` are places among the sorted ones."""
    sorted_order = np.arange(len(entities))
    if isinstance(column.dtype, pd.CategoricalDtype) and column.cat.ordered:
        ranks = np.zeros(len(entities), int)
        ranks[codes] = column.cat.codes
        if (np.diff(ranks) < 0).any():
            doubt = f"That is the order of the categories of {column.name!r}, not the sorted one."
            return RowOrder(np.argsort(ranks), doubt)
        return RowOrder(sorted_order)
    if _count_rows(entities):
        return RowOrder(sorted_order)
    if isinstance(column.dtype, pd.CategoricalDtype):
        listed = np.zeros(len(entities), int)
        listed[codes] = column.cat.codes
        if (np.diff(listed) < 0).any():
            doubt = f"That is the sorted order, but the categories of {column.name!r} have another."
            return RowOrder(sorted_order, doubt)
    if (np.diff(pd.unique(codes)) < 0).any():
        first = plain(entities[codes[0]])
        doubt = (
            f"That is the sorted order, but the data list them in another, starting with {first!r}."
        )
        return RowOrder(sorted_order, doubt)
    if not types.is_numeric_dtype(entities):
        keys = [_as_people_sort(str(label)) for label in entities.tolist()]
        if keys != sorted(keys):
            doubt = "That sorts by character code, which differs here from the alphabet's order."
            return RowOrder(sorted_order, doubt)
    return RowOrder(sorted_order)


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
