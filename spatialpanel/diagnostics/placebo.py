"""The histories of a variable, which a placebo test hands from one entity to another."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api import types

from spatialpanel._checks import Array, check_choice
from spatialpanel.diagnostics.reassignment import Reassignment
from spatialpanel.fitting.state import FitState
from spatialpanel.panel.adoption import never_treated
from spatialpanel.panel.index import PanelIndex
from spatialpanel.weights.labels import label_key


@dataclass(frozen=True)
class Histories:
    """``rows`` (N, periods) are those that hold each entity's value, or else its latest one."""

    values: pd.Series
    rows: Array
    own: Array  # (3, rows with a value): each one's position, entity and period
    donors: Callable[[np.random.Generator], Array]

    @classmethod
    def of(
        cls, state: FitState, values: pd.Series, entity: pd.Series, time: pd.Series, method: str
    ) -> "Histories":
        check_choice("method", method, ("spatial", "shuffle"))
        layout = state.layout
        place_of = {label_key(label): k for k, label in enumerate(layout.entities)}
        codes, distinct = entity.factorize()
        places = np.array([*(place_of.get(label_key(label), -1) for label in distinct), -1])[codes]
        known = values.notna().to_numpy()
        if layout.event is not None:  # whose start may be blank for never, and is handed on too
            columns = pd.DataFrame(dict.fromkeys(layout.formulas["event"].frame, time))
            columns = columns.assign(**{k: values for k in columns if k == values.name})
            known = known | never_treated(layout.event.variable, columns, entity, time.name)
        used = np.flatnonzero((places >= 0) & known & time.notna().to_numpy())
        periods = PanelIndex.of(entity.iloc[used], time.iloc[used]).time_codes
        grid = np.full((len(layout.entities), periods.max() + 1), np.nan)
        grid[places[used], periods] = used
        rows = pd.DataFrame(grid).ffill(axis=1).bfill(axis=1).ffill().bfill().to_numpy(int)
        histories = _centred(values, rows, bool(layout.structure.effects.entity_df))
        if not histories.any():
            raise ValueError(
                f"{values.name!r} has the same history in all entities, so reassigning it changes "
                "nothing."
            )
        donors: Callable[[np.random.Generator], Array] = _Shuffle(len(rows))
        if method == "spatial":
            donors = Reassignment.of(histories, state.operator.all_links.sparse)
        return cls(values, rows, np.array([used, places[used], periods]), donors)

    def drawn(self, rng: np.random.Generator) -> pd.Series:
        """The column after a reassignment. The rows that lacked a value still do."""
        sources, (used, entities, periods) = np.arange(len(self.values)), self.own
        sources[used] = self.rows[self.donors(rng)[entities], periods]
        return self.values.iloc[sources].set_axis(self.values.index)


@dataclass(frozen=True)
class _Shuffle:
    size: int

    def __call__(self, rng: np.random.Generator) -> Array:
        return rng.permutation(self.size)


def _centred(values: pd.Series, rows: Array, within: bool) -> Array:
    """The histories as numbers, less each period's mean and, if anything is left, each entity's."""
    numbers = values.to_frame() if types.is_numeric_dtype(values) else pd.get_dummies(values)
    found = numbers.to_numpy(float, na_value=np.inf)[rows]
    if (finite := found[np.isfinite(found)]).size:  # a start that never comes is just the latest
        found = found.clip(finite.min() - finite.std() - 1, finite.max() + finite.std() + 1)
    size, found = np.abs(found).max(), found - found.mean(axis=0)
    changes = found - found.mean(axis=1, keepdims=True)
    found = changes if within and np.abs(changes).max() > 1e-9 * size else found
    return found.reshape(len(rows), -1) * (np.abs(found).max() > 1e-12 * size)
