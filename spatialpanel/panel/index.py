"""Place rows, in any order, on the grid of entities and periods."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from pandas.api import types

from spatialpanel._checks import Array, check_size, listing
from spatialpanel._limits import MOST_CELLS
from spatialpanel.panel.time.order_warnings import lost_zero, order_warnings
from spatialpanel.panel.time.periods import Periods
from spatialpanel.weights.labels import as_labels, label_key


@dataclass(frozen=True)
class PanelIndex:
    """The sorted entities, the periods in order, and each row's place among them."""

    entities: pd.Index
    periods: Periods
    entity_codes: Array
    time_codes: Array

    @classmethod
    def of(cls, entity: pd.Series, time: pd.Series) -> PanelIndex:
        refuse_unlabelled(entity, time)
        periods, time_codes = Periods.of(time)
        entities, entity_codes = sorted_entities(entity, time_codes)
        size = len(entities) * len(periods)
        advice = f"Check that {entity.name!r} and {time.name!r} are the entity and the period."
        check_size("The entities times the periods", size, MOST_CELLS, 80.0 * size, advice)
        index = cls(entities, periods, entity_codes, time_codes)
        if not index.is_grid and (repeated := np.bincount(index.cells, minlength=size) > 1).any():
            if periods.labels.dtype.kind == "f" and (cause := lost_zero(periods.positions)):
                raise ValueError(f"{time.name!r} cannot be put in the order of time. {cause}")
            raise ValueError(
                f"The data have duplicate rows for these ({entity.name}, {time.name}) pairs: "
                f"{index.describe(repeated.reshape(index.shape))}. Keep one row for each."
            )
        return index

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.entities), len(self.periods)

    @cached_property
    def cells(self) -> Array:
        return self.entity_codes * len(self.periods) + self.time_codes

    @cached_property
    def is_grid(self) -> bool:
        """Whether the rows are the grid's cells, in their order."""
        return is_count(self.cells, self.shape[0] * self.shape[1])

    def order_warnings(self, strict: bool = True) -> list[str]:
        """Warnings about the order of the periods. With ``strict``, the worst is an error."""
        return order_warnings(self.periods, self.entity_codes, self.time_codes, strict)

    def keeping(self, rows: Array) -> PanelIndex:
        """The index of some rows, on the entities and periods that they use."""
        entities = np.unique(self.entity_codes[rows])
        used = np.unique(self.time_codes[rows])
        return PanelIndex(
            self.entities[entities],
            self.periods.taking(used),
            np.searchsorted(entities, self.entity_codes[rows]),
            np.searchsorted(used, self.time_codes[rows]),
        )

    def grid(self, values: Array, copy: bool = True) -> Array:
        """Rows' values on the grid, zero where there is no row. It is a copy, if asked."""
        if self.is_grid:
            grid = values.copy() if copy else values
        else:
            grid = np.zeros((self.shape[0] * self.shape[1], *values.shape[1:]), values.dtype)
            grid[self.cells] = values
        return grid.reshape(*self.shape, *values.shape[1:])

    def describe(self, cells: Array) -> str:
        """The first few (entity, period) pairs that a mask on the grid marks."""
        rows, columns = np.nonzero(cells)
        pairs = zip(self.entities[rows[:8]], self.periods.labels[columns[:8]])
        return listing(pairs, total=len(rows))


def refuse_unlabelled(entity: pd.Series, time: pd.Series) -> None:
    """Name the rows that lack an entity or a period."""
    for column in (entity, time):
        if column.array.isna().any():
            raise ValueError(
                f"{column.name!r} is missing in rows {listing(column.index[column.isna()])}. "
                "Every row needs an entity and a period: fill them in, or drop those rows."
            )


def sorted_entities(entity: pd.Series, time_codes: Array) -> tuple[pd.Index, Array]:
    """The distinct entities, and each row's place among them."""
    codes, distinct = entity.factorize()
    labels = as_labels(distinct)
    if types.is_numeric_dtype(labels):
        order = labels.argsort()
    else:
        keys = [label_key(label) for label in labels.tolist()]
        if len(set(keys)) < len(keys):
            codes, labels = _merge_spellings(codes, labels, keys, time_codes)
        listed = labels.tolist()
        sortable = [label.strip() if isinstance(label, str) else label for label in listed]
        if all(key.isdecimal() for key in keys):
            sortable = [int(label_key(label)) for label in labels]  # "9" comes before "10"
        elif len({type(label) for label in listed}) > 1:
            sortable = [str(label) for label in labels]
        order = np.array(sorted(range(len(labels)), key=sortable.__getitem__))
    if (np.diff(order) > 0).all():
        return labels, codes
    return labels[order], np.argsort(order)[codes]


def _merge_spellings(
    codes: Array, labels: pd.Index, keys: list[str], time_codes: Array
) -> tuple[Array, pd.Index]:
    """Take "Ohio" and "ohio " for one entity, unless both appear in the same period."""
    group = pd.factorize(np.array(keys, object))[0]
    rows = pd.DataFrame(
        {"group": group[codes], "time": time_codes, "code": codes}
    ).drop_duplicates()
    distinct = np.isin(group, rows["group"][rows.duplicated(["group", "time"])])
    commonest = pd.Series(np.bincount(codes)).groupby(group).idxmax().to_numpy()
    kept, merged = np.unique(
        np.where(distinct, np.arange(len(labels)), commonest[group]), return_inverse=True
    )
    return merged[codes], labels[kept]


def is_count(places: Array, size: int) -> bool:
    """Whether these places, which are all below ``size`` and none negative, are 0, 1, 2, ..."""
    return len(places) == size and bool((places[1:] > places[:-1]).all())
