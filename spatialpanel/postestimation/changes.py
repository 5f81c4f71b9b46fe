"""What a change of one variable adds to each entity's equation, through all the terms that hold it.

The formulas are evaluated again on changed data, so any term will do. What they gain is linear in
the "values": the parameters, followed by the coefficients of the varying terms' curves.
"""

import re
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spatialpanel._checks import Array, held_back, listing, plain, suggestion, warn
from spatialpanel.fitting.state import FitState
from spatialpanel.panel.columns import is_text
from spatialpanel.panel.inputs import ONES
from spatialpanel.panel.new_data import BY, RHO, place
from spatialpanel.panel.raw_data import (
    columns_read,
    event_variables,
    longest_lag,
    surface_variables,
    variables_of,
)
from spatialpanel.parts.sample import with_entity_means
from spatialpanel.postestimation.curve_grids import by_values
from spatialpanel.postestimation.curve_values import mean_rows, stored_table
from spatialpanel.postestimation.prediction import predict_new

_STEP = 1e-4  # of a variable's deviation, or of its least size if it has one sign
_JUMP = 0.05  # of a column's deviation, which so small a step can cause only at a discontinuity

MODEL_WEIGHTS = "`w`"  # in place of a Durbin matrix's name
Grids = dict[str, Array]  # columns (N, T) by name


@dataclass(frozen=True)
class Change:
    """A change at entity j, ``lag`` periods ago, adds left[i] L[i, j] right[j] to i's equation.

    L is the identity, or the Durbin matrix that ``lagged`` names. Either ``right`` (N, T, k) has a
    column for each of the values at ``places``, or ``left`` has, and ``right`` a single one.
    """

    lag: int
    lagged: bool | str
    places: Array
    right: Array
    left: Array | None = None


def raw_table(state: FitState, purpose: str) -> pd.DataFrame:
    """The user's columns."""
    raw = state.needing_data(purpose).design.raw
    if raw is None:
        raise ValueError(
            f"{purpose} needs columns that this older file lacks. Fit the model again."
        )
    return raw.table(state.layout)


@dataclass
class Changes:
    """Changes of the variables around ``data``: the ``observed`` columns, or some held fixed."""

    state: FitState
    observed: pd.DataFrame
    data: pd.DataFrame
    has_lags: bool = field(default=False, init=False)  # whether any change so far had them

    @classmethod
    def holding(cls, state: FitState, observed: pd.DataFrame, at: Mapping[str, Any]) -> "Changes":
        """With each of these columns at one value in all the rows that have it."""
        data, columns = observed.copy(), variables_of(state.layout)
        for name, value in at.items():
            if name not in columns:
                raise ValueError(
                    f"at names {name!r}, which is not one of the variables "
                    f"{listing(columns)}.{suggestion(name, columns)}"
                )
            if pd.isna(value):
                raise ValueError(f"at needs a value for {name!r}, not {plain(value)!r}.")
            data[name] = _set(data[name], value)
        return cls(state, observed, data)

    def of(self, variable: str, log: bool) -> Iterator[tuple[str, list[Change], list[Change]]]:
        """Each row's label, its changes at each lag, and those of a change that has lasted."""
        column, levels = self.data[variable], self._levels(variable)
        if levels is None:
            values = column.to_numpy(float, na_value=np.nan)
            if log and np.nanmin(values) <= 0:
                raise ValueError(f"log=True needs positive values, but {variable!r} has others.")
            step = _STEP * (1 if log else _natural_size(values))
            move = step / 2 * (values if log else 1)
            pairs = {variable: (pd.Series(values + move), pd.Series(values - move))}
        else:
            step, base = 1.0, _set(column, levels[0])
            is_dummy = not is_text(column) and set(levels) == {0, 1}
            names = [variable] if is_dummy else [f"{variable}[{plain(one)}]" for one in levels[1:]]
            pairs = {name: (_set(column, one), base) for name, one in zip(names, levels[1:])}
        cycle = longest_lag(self.state.layout, variable) + 1
        self.has_lags |= cycle > 1
        for label, pair in pairs.items():
            by_lag = self._by_lag(variable, pair, step, cycle, levels is None)
            if not any(one.right.any() for one in by_lag):
                warn(
                    f"A small change of {variable!r} moves no term, so its impact is zero. If it "
                    "enters as a step, make that a 0/1 column."
                )
            # Derivatives add up over the lags, but a contrast may interact with its own past.
            adds_up = levels is None or cycle == 1
            yield label, by_lag, by_lag if adds_up else self._by_lag(variable, pair, step, 1, False)

    def _levels(self, variable: str) -> list[Any] | None:
        """Those of a categorical or 0/1 column, the base first; None for a continuous one."""
        column, layout = self.observed[variable].dropna(), self.state.layout
        declared = rf"\bC\(\s*(lag\(\s*)?(Q\(\s*)?[\"'`]?{re.escape(variable)}[\"'`]?\s*[,)]"
        is_declared = any(re.search(declared, term) for term in layout.terms)
        if layout.rho and layout.rho.levels is not None and layout.rho.name == variable:
            raise ValueError(
                f"{variable!r} sets the groups of rho, so it changes the multiplier itself. Use "
                "counterfactual()."
            )
        if isinstance(column.dtype, pd.CategoricalDtype):
            return column.cat.remove_unused_categories().cat.categories.tolist()
        if is_declared or is_text(column) or column.isin([0, 1]).all():
            return sorted(column.unique().tolist(), key=str if is_text(column) else None)
        return None

    @cached_property
    def _exists(self) -> Array:
        return ~self.state.layout.absent[:, self.state.layout.first :]

    def _grids(self, data: pd.DataFrame) -> Grids:
        """The terms' columns in the periods that have equations. A gap has its entity's mean."""
        with held_back("new_data lacks|For .*, the period"):
            new = place(self.state.layout, data, None)
        used = new.in_sample >= self.state.layout.first
        given = new.given[:, used]
        return {
            name: with_entity_means(grid[:, used], given, ~given)
            for name, grid in new.columns.items()
        }

    @cached_property
    def _base(self) -> Grids:
        return self._grids(self.data)

    def _by_lag(
        self,
        variable: str,
        pair: tuple[pd.Series, pd.Series],
        step: float,
        cycle: int,
        smooth: bool,
    ) -> list[Change]:
        """Periods a ``cycle`` apart change together, since no term reaches back to both."""
        layout = self.state.layout
        codes, labels = self.data[layout.time_name].factorize()
        phases = np.round(layout.periods.count(labels)).astype(int)[codes] % cycle
        counts = np.round(layout.periods.counts[layout.first :]).astype(int)
        column = self.data[variable]
        with held_back("Some values of .* outside the fitted range"):
            found = [
                [
                    self._grids(self.data.assign(**{variable: one.where(phases == phase, column)}))
                    for one in pair
                ]
                for phase in range(cycle)
            ]
        changes: list[Change] = []
        for lag in range(cycle):
            phase, periods = (counts - lag) % cycle, np.arange(len(counts))
            after, before = (
                {
                    name: np.array([one[side][name] for one in found])[phase, :, periods].T
                    for name in found[0][0]
                }
                for side in (0, 1)
            )
            for name in after if smooth else ():
                if np.abs(after[name] - before[name]).max() > _JUMP * max(
                    np.ptp(after[name]), np.abs(after[name]).max()
                ):
                    raise ValueError(
                        f"{name!r} jumps at a value that {variable!r} takes, so it has no "
                        "derivative there. Make it a column of its own, or use counterfactual()."
                    )
            changes += self._between(after, before, lag, step)
        return changes

    def _between(self, after: Grids, before: Grids, lag: int, step: float) -> Iterator[Change]:
        """The changes, per unit of ``step``, between two versions of the terms' columns."""
        layout, exists = self.state.layout, self._exists[:, :, None]
        # Within a regime a step is flat, and at its threshold it has no slope.
        has_steps = getattr(self.state.record.smoother, "has_steps", False)
        moved = {name for name in after if (after[name] != before[name]).any()}

        def rise(name: str) -> Array:
            return (after[name] - before[name])[:, :, None] / step * exists

        for place_, (name, lagged) in enumerate(layout.exog):
            if name in moved:
                yield Change(lag, lagged, np.array([place_]), rise(name))
        for curve, ((name, lagged), by) in enumerate(zip(layout.varying, layout.by)):
            if not moved & {name, BY + by}:
                continue
            block = stored_table(self.state).block(curve)
            places = len(self.state.record.params) + np.arange(block.start, block.stop)
            ends = [
                self._curve_columns(
                    curve, self._base if has_steps else one, self._base if lagged else one
                )
                for one in (after, before)
            ]
            yield Change(lag, False, places, (ends[0] - ends[1]) / step * exists)
            if lagged and name in moved:
                yield Change(lag, lagged, places, rise(name), self._basis(curve, self._base))
        if layout.rho is not None and RHO in moved:
            shapes = layout.rho.shapes(after[RHO]) - layout.rho.shapes(before[RHO])
            start = layout.parameters.span("outcome").start
            right = shapes / step * self._neighbours_outcome()[:, :, None] * exists
            yield Change(lag, False, start + np.arange(shapes.shape[2]), right)

    def _basis(self, curve: int, grids: Grids) -> Array:
        """A curve's basis functions (N, T, df). Where the data say nothing of it, their means."""
        state, layout, table = self.state, self.state.layout, stored_table(self.state)
        in_time = np.broadcast_to(layout.periods.positions[layout.first :], self._exists.shape)
        at = (in_time if layout.by_is_time[curve] else grids[BY + layout.by[curve]]).ravel()
        functions = sparse.csr_array(table.bases[curve](at)).toarray()
        if (blank := by_values(state)[curve].is_blank(at)).any():
            functions[blank] = mean_rows(state, table)[0, curve, table.block(curve)]
        return functions.reshape(*self._exists.shape, -1)

    def _curve_columns(self, curve: int, indices: Grids, regressors: Grids) -> Array:
        name, lagged = self.state.layout.varying[curve]
        x = np.ones(self._exists.shape) if name == ONES else regressors[name]
        x = self.state.operator.durbin[lagged].lag(x) if lagged else x
        return self._basis(curve, indices) * x[:, :, None]

    def _neighbours_outcome(self) -> Array:
        """The spatial lag of the predicted outcome, which a change in rho multiplies."""
        with held_back():
            new = place(self.state.layout, self.data, None)
            mean = new.index.grid(predict_new(self.state, new, False))[:, new.skipped :]
        mean = mean[:, new.in_sample >= self.state.layout.first]
        known = np.isfinite(mean)
        return self.state.operator.lag(with_entity_means(np.nan_to_num(mean), known, ~known))


def chosen_variables(state: FitState, variables: Any) -> list[str]:
    """Those that the user named, or all that have a marginal impact."""
    layout, known = state.layout, variables_of(state.layout)
    if variables is None:
        grouped = layout.rho.name if layout.rho and layout.rho.levels is not None else None
        return [name for name in known if name != grouped]
    names = [variables] if isinstance(variables, str) else list(variables)
    for name in [name for name in names if name not in known] or [None] * (not names):
        hint = suggestion(name, known)
        if name in (layout.outcome, *columns_read(layout)) and name not in (
            layout.entity_name,
            layout.time_name,
        ):
            hint = " For the effect of the outcome's own past, see convergence()."
        if name in surface_variables(layout):
            raise ValueError(f"{name!r} is an index of a surface, so use counterfactual() for it.")
        if name in event_variables(layout):
            raise ValueError(f"{name!r} enters through event(), so use event_study() for it.")
        raise ValueError(
            f"{name!r} is not one of the data's columns that the regressors are made of, "
            f"{listing(known)}.{hint}"
        )
    return list(dict.fromkeys(names))


def _natural_size(values: Array) -> float:
    """A length within which the terms of a formula are all but linear, and stay defined."""
    sizes = np.abs(values[np.isfinite(values)])
    one_sign = np.nanmin(values) > 0 or np.nanmax(values) < 0
    size = min(np.nanstd(values) or np.inf, sizes.min() if one_sign else np.inf)
    return float(max(size if np.isfinite(size) else 1.0, 1e-5 * sizes.max()))


def _set(column: pd.Series, value: Any) -> pd.Series:
    """The column with this value in all the rows that have one."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        if value not in column.cat.categories:
            raise ValueError(f"{plain(value)!r} is not one of the categories of {column.name!r}.")
    elif column.dtype.kind == "b":
        if value not in (0, 1):
            raise ValueError(f"{column.name!r} is True or False, and cannot be {plain(value)!r}.")
        value = bool(value)
    elif column.dtype.kind in "iuf":
        column = column.astype(float) if float(value) % 1 or column.dtype.itemsize < 8 else column
    return column.mask(column.notna(), value)
