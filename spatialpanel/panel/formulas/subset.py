"""The rows that ``subset=`` chooses, and those beside them that lags and events look back to."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._checks import Array
from spatialpanel._frames import to_pandas
from spatialpanel.panel.index import PanelIndex


@dataclass(frozen=True)
class Subset:
    """Positions among the rows of the data, whose index is ``labels``."""

    labels: pd.Index
    chosen: Array
    rows: Array  # all that are read
    initial: Array  # those of the others that may give a dynamic model its initial values

    @classmethod
    def of(cls, data: pd.DataFrame, subset: Any) -> "Subset":
        """``subset`` is as for ``data.loc``, or None for all the rows."""
        chosen = np.arange(len(data))
        if subset is not None:
            subset = to_pandas(subset(data) if callable(subset) else subset)
            try:
                chosen = np.atleast_1d(pd.Series(chosen, data.index).loc[subset])
            except (IndexError, KeyError, ValueError, pd.errors.IndexingError) as error:
                raise ValueError(
                    f"subset does not fit the rows of the data: {error}. It takes row labels or a "
                    "mask, such as data['year'] >= 2000."
                ) from None
            if not len(chosen):
                raise ValueError("subset chooses none of the rows.")
        return cls(data.index, chosen, chosen, chosen[:0])

    @cached_property
    def is_whole(self) -> bool:
        return np.array_equal(self.rows, np.arange(len(self.labels)))

    @cached_property
    def places(self) -> Array:
        """The place of each row that is read among the chosen ones; -1 for the others."""
        places = np.full(len(self.labels), -1)
        places[self.chosen] = np.arange(len(self.chosen))
        return places[self.rows]

    def with_history(
        self, entity: pd.Series, time: pd.Series, n_initial: int, looks_ahead: bool
    ) -> "Subset":
        """With the other rows of the chosen entities, up to the last chosen period or all."""
        is_chosen = np.isin(np.arange(len(self.labels)), self.chosen)
        is_dated = entity.notna().to_numpy() & time.notna().to_numpy()
        own = np.flatnonzero(entity.isin(entity[is_chosen]).to_numpy() & is_dated)
        if is_chosen[own].all():
            return self
        try:
            index = PanelIndex.of(entity.iloc[own], time.iloc[own])
        except ValueError:  # the data are no panel, as when the subset picks one of several
            return self
        counts = index.periods.counts[index.time_codes]
        first, last = counts[is_chosen[own]].min(), counts[is_chosen[own]].max()
        initial = own[(counts < first) & (counts > first - n_initial - 1e-6)]
        return replace(
            self, rows=np.union1d(self.chosen, own[(counts <= last) | looks_ahead]), initial=initial
        )

    def cut(self, values: Any) -> Any:
        """The rows that are read, from values for all the rows or for the chosen ones alone."""
        if self.is_whole or not np.ndim(values):
            return values
        if isinstance(values, (pd.Series, pd.DataFrame)):
            if values.index.equals(self.labels):
                return values.iloc[self.rows]
            if values.index.is_unique and self.labels[self.chosen].isin(values.index).all():
                return values.reindex(self.labels[self.rows])
            return values
        values = to_pandas(values)
        table = pd.DataFrame(values) if np.ndim(values) > 1 else pd.Series(values)
        if len(table) == len(self.labels):
            table = table.iloc[self.rows]
        elif len(table) == len(self.chosen):
            table = table.reindex(self.places)
        else:
            return values
        return table.set_axis(self.labels[self.rows])
