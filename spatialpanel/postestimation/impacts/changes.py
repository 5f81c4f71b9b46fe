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
from spatialpanel.curves.tables.grids import by_values
from spatialpanel.curves.tables.values import mean_rows, stored_table
from spatialpanel.fitting.state import FitState
from spatialpanel.panel.columns import is_text
from spatialpanel.panel.formulas.lags import has_lead
from spatialpanel.panel.formulas.syntax import names_in
from spatialpanel.panel.inputs import ONES
from spatialpanel.panel.new_data import BY, RHO, STABLE_TERMS, on_sample, place, unstable_terms
from spatialpanel.panel.raw_data import (
    columns_read,
    event_variables,
    longest_lag,
    separated_variables,
    surface_variables,
    variables_of,
)
from spatialpanel.parts.sample import with_entity_means
from spatialpanel.postestimation.impacts.derivatives import Grids, slopes_in
from spatialpanel.postestimation.prediction.means import predict_new

MODEL_WEIGHTS = "`w`"  # in place of a Durbin matrix's name

IN_EACH_CELL = "`cells`"  # likewise, for a curve whose basis the closed form has in its ``scales``


@dataclass(frozen=True)
class Change:
    """A change at entity j, ``lag`` periods ago, adds left[i] L[i, j] right[j] to i's equation.

    L is the identity, or the Durbin matrix that ``lagged`` names. Either ``right`` (N, T, k) has a
    column for each of the values at ``places``, or ``left`` has, and ``right`` a single one.
    Without either, it is a term's change: a unit in every cell, which has a closed form.
    """

    lag: int
    lagged: bool | str
    places: Array
    right: Array | None = None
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
            _refuse_unstable(state, name)
            data[name] = _set(data[name], value)
        return cls(state, observed, data)

    def of(self, variable: str, log: bool) -> Iterator[tuple[str, list[Change], list[Change]]]:
        """Each row's label, its changes at each lag, and those of a change that has lasted."""
        column, levels = self.data[variable], self._levels(variable)
        _refuse_unstable(self.state, variable)
        cycle = longest_lag(self.state.layout, variable) + 1
        self.has_lags |= cycle > 1
        if levels is None:
            by_lag = self._derivatives(variable, log, cycle)
            yield variable, _noting_zero(variable, by_lag), by_lag
            return
        if self.state.slopes is not None:
            raise ValueError(
                f"{variable!r} changes in steps, which a slope does not measure on the outcome's "
                "scale. Use counterfactual() for it, or name the other variables."
            )
        is_dummy = not is_text(column) and set(levels) == {0, 1}
        for level in levels[1:]:
            pair = _set(column, level), _set(column, levels[0])
            by_lag = _noting_zero(variable, self._contrasts(variable, pair, cycle))
            # Derivatives add up over the lags, but a contrast may interact with its own past.
            lasting = by_lag if cycle == 1 else self._contrasts(variable, pair, 1)
            yield variable if is_dummy else f"{variable}[{plain(level)}]", by_lag, lasting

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
        return ~self.state.layout.absent[:, self.state.layout.n_initial :]

    def _grids(self, data: pd.DataFrame) -> Grids:
        """The terms' columns in the periods that have equations."""
        sample = self.state.needing_data("This").design.sample
        return on_sample(self.state.layout, data, ~(sample.unknown | sample.absent))

    @cached_property
    def _base(self) -> Grids:
        return self._grids(self.data)

    def _by_lag(self, variable: str, values: pd.Series, cycle: int) -> Grids:
        """The columns (lags, N, T) when the variable had these values so many periods before.

        Periods a ``cycle`` apart change together, since no term reaches back to both.
        """
        layout, column = self.state.layout, self.data[variable]
        codes, labels = self.data[layout.time_name].factorize()
        phases = np.round(layout.periods.count(labels)).astype(int)[codes] % cycle
        counts = np.round(layout.periods.counts[layout.n_initial :]).astype(int)
        found = [
            self._grids(self.data.assign(**{variable: values.where(phases == phase, column)}))
            for phase in range(cycle)
        ]
        phase = ((counts - np.arange(cycle)[:, None]) % cycle)[:, None]
        return {
            k: np.take_along_axis(np.array([one[k] for one in found]), phase, 0) for k in found[0]
        }

    def _derivatives(self, variable: str, log: bool, cycle: int) -> list[Change]:
        values, seen = (
            one[variable].to_numpy(float, na_value=np.nan) for one in (self.data, self.observed)
        )
        both = np.append(values, seen)
        both = both[np.isfinite(both) & ((both > 0) | (not log))]
        if log and np.nanmin(values) <= 0:
            raise ValueError(f"log=True needs positive values, but {variable!r} has others.")

        def columns(moved: Array) -> Grids:
            return self._by_lag(variable, pd.Series(moved), cycle)

        slopes = slopes_in(variable, values, np.array([both.min(), both.max()]), log, columns)
        rises = [{name: one[lag] for name, one in slopes.items()} for lag in range(cycle)]
        return [change for lag, one in enumerate(rises) for change in self._changes(lag, one)]

    def _contrasts(self, variable: str, pair: tuple[pd.Series, ...], cycle: int) -> list[Change]:
        after, before = (self._by_lag(variable, values, cycle) for values in pair)
        changes: list[Change] = []
        for lag in range(cycle):
            ends = [{name: grid[lag] for name, grid in one.items()} for one in (after, before)]
            changes += self._changes(lag, {k: ends[0][k] - ends[1][k] for k in after}, ends)
        return changes

    def _changes(self, lag: int, rises: Grids, ends: list[Grids] | None = None) -> Iterator[Change]:
        """From the columns' slopes or, for a contrast, their differences between two ``ends``."""
        layout, exists, base = self.state.layout, self._exists[:, :, None], self._base
        rise = {name: one[:, :, None] * exists for name, one in rises.items() if one.any()}
        for place_, (name, lagged) in enumerate(layout.exog):
            if name in rise:
                yield Change(lag, lagged, np.array([place_]), rise[name])
        # Within a regime a step is flat, and at its threshold it has no slope.
        has_steps = getattr(self.state.record.smoother, "has_steps", False)
        for curve, ((name, lagged), by) in enumerate(zip(layout.varying, layout.by)):
            if name not in rise and BY + by not in rise:
                continue
            block = stored_table(self.state).block(curve)
            places = len(self.state.record.params) + np.arange(block.start, block.stop)
            if ends:
                after, before = (
                    self._basis(curve, base if has_steps else one)
                    * self._multiplied(curve, base if lagged else one)
                    for one in ends
                )
                right = (after - before) * exists
            else:
                right = self._basis(curve, base) * (0 if lagged else rise.get(name, 0))
                if BY + by in rise and not has_steps:
                    right += (
                        self._basis(curve, base, 1) * rise[BY + by] * self._multiplied(curve, base)
                    )
            yield Change(lag, False, places, right)
            if lagged and name in rise:
                yield Change(lag, lagged, places, rise[name], self._basis(curve, base))
        if layout.rho is not None and RHO in rise:
            if ends:
                shapes = layout.rho.shapes(ends[0][RHO]) - layout.rho.shapes(ends[1][RHO])
            else:
                shapes = layout.rho.slopes(base[RHO]) * rise[RHO]
            start = layout.parameters.span("outcome").start
            right = shapes * self._neighbours_outcome()[:, :, None] * exists
            yield Change(lag, False, start + np.arange(shapes.shape[2]), right)

    def _basis(self, curve: int, grids: Grids, order: int = 0) -> Array:
        """A curve's basis functions (N, T, df), or their slopes.

        Where the data say nothing of the curve it has its mean, and beyond its ends it is flat.
        """
        state, layout, table = self.state, self.state.layout, stored_table(self.state)
        in_time = np.broadcast_to(layout.periods.positions[layout.n_initial :], self._exists.shape)
        at = (in_time if layout.by_is_time[curve] else grids[BY + layout.by[curve]]).ravel()
        basis, values = table.bases[curve], by_values(state)[curve]
        functions = sparse.csr_array(basis.derivative(at, 1) if order else basis(at)).toarray()
        if order:
            functions[values.is_blank(at) | (at < values.ends[0]) | (at > values.ends[1])] = 0
        elif (blank := values.is_blank(at)).any():
            functions[blank] = mean_rows(state, table)[0, curve, table.block(curve)]
        return functions.reshape(*self._exists.shape, -1)

    def _multiplied(self, curve: int, grids: Grids) -> Array:
        """The regressor (N, T, 1) of a curve."""
        name, lagged = self.state.layout.varying[curve]
        x = np.ones(self._exists.shape) if name == ONES else grids[name]
        return (self.state.operator.durbin[lagged].lag(x) if lagged else x)[:, :, None]

    def _neighbours_outcome(self) -> Array:
        """The spatial lag of the predicted outcome, which a change in rho multiplies."""
        with held_back():
            new = place(self.state.layout, in_sample_periods(self.state, self.data), None)
            mean = new.index.grid(predict_new(self.state, new, False))[:, new.skipped :]
        mean = mean[:, new.in_sample >= self.state.layout.n_initial]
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
        if name in separated_variables(layout):
            raise ValueError(f"{name!r} predicts some outcomes perfectly, so it has no estimate.")
        if name in event_variables(layout):
            raise ValueError(f"{name!r} enters through event(), so use event_study() for it.")
        raise ValueError(
            f"{name!r} is not one of the data's columns that the regressors are made of, "
            f"{listing(known)}.{hint}"
        )
    return list(dict.fromkeys(names))


def in_sample_periods(state: FitState, raw: pd.DataFrame) -> pd.DataFrame:
    """Without the rows of other periods, which only lags look back to."""
    codes, periods = raw[state.layout.time_name].factorize()
    return raw[(state.layout.periods.places(periods) >= 0)[codes]]


def _refuse_unstable(state: FitState, variable: str) -> None:
    for term in filter(has_lead, state.layout.terms):
        if variable in names_in(term)[0]:
            raise ValueError(
                f"Through {term!r} a change of {variable!r} acts before it happens, so it has no "
                "one effect. Use impacts(), which has a row for each term."
            )
    if terms := [one for one in unstable_terms(state.layout) if variable in names_in(one)[0]]:
        raise ValueError(
            f"In {listing(terms)} each row depends on the others, so a change of {variable!r} has "
            f"no one effect there. {STABLE_TERMS}"
        )


def _noting_zero(variable: str, changes: list[Change]) -> list[Change]:
    if not any(np.any(one.right) for one in changes):
        warn(
            f"A small change of {variable!r} moves no term, so its impact is zero. If it enters as "
            "a step, make that a 0/1 column."
        )
    return changes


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
