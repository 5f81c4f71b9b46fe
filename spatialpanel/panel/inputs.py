"""A model's variables as named columns in the user's row order."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._checks import Array, listing, plain, suggestion, warn
from spatialpanel._frames import to_pandas
from spatialpanel.panel.absorbed import TermColumns, absorbed_columns
from spatialpanel.panel.adoption import Treatment
from spatialpanel.panel.columns import (
    aligned_with,
    are_names,
    is_text,
    refuse_infinite,
    refuse_numbers_as_text,
    to_numbers,
)
from spatialpanel.panel.endogeneity import check_instruments, endogenous_columns
from spatialpanel.panel.event import Event
from spatialpanel.panel.formulas.formula import Formula
from spatialpanel.panel.formulas.pitfalls import SEVERAL_INDICES
from spatialpanel.panel.offset import Offset, offset_values
from spatialpanel.panel.rho_index import read_rho_index
from spatialpanel.panel.roster import Roster
from spatialpanel.panel.row_weights import read_weights_column

INTERCEPT = "Intercept"
ONES = "`ones`"  # what a smooth term multiplies, under a name that no column can have


@dataclass(frozen=True)
class CurveGroup:
    """Terms whose coefficients vary along one index. A smooth term has the one term ``ONES``."""

    name: str
    values: Array | None  # None where the index is time
    terms: list[str]
    columns: dict[str, Array | None] | None = None  # of a surface, whose values mark the gaps alone


@dataclass(frozen=True)
class Written:
    """What formulas know beyond the columns that they give."""

    formula: str
    formulas: dict[str, Formula]  # by role
    terms: dict[str, list[str]]  # each one's columns
    frame: pd.DataFrame  # the user's, in the rows that are read
    outside: dict[str, Any]  # the columns that came from elsewhere
    places: Array  # each row's among those that the subset chose; -1 if it is only looked back to
    roster: Roster
    idle_periods: list[Any]  # which lags have emptied
    lag_gaps: str  # what to say of those that follow a gap
    treatment: Treatment | None  # that of an event, in the periods that the data skip
    names_offset: bool  # whether any offset or exposure is a column or an expression


@dataclass(frozen=True)
class Inputs:
    """Float columns, in which NaN marks a missing value, and the roles that they play."""

    y: Array
    outcome: str
    columns: dict[str, Array]
    exog: list[str]
    curves: list[CurveGroup]
    durbin: list[str]
    durbin_by_matrix: dict[str, list[str]] | None  # None where each matrix lags all of ``durbin``
    scale: list[str]
    entity: pd.Series
    time: pd.Series
    endogenous: list[str]
    predetermined: list[str]
    instruments: list[str]
    rho: CurveGroup | None  # what rho varies along, with no terms
    rho_levels: pd.Index | None  # if its values are codes of these
    event: Event | None = None  # whose ``treated`` is a variable's name
    written: Written | None = None  # None for arrays
    absorbed: Sequence[TermColumns] = ()
    weights: pd.Series | None = None
    offset: Offset | None = None
    offset_values: Array | None = None  # what it adds to the index

    @cached_property
    def roster(self) -> Roster:
        return self.written.roster if self.written else Roster.of(self.entity, self.time)

    @property
    def places(self) -> Array:
        """Each row's among those that the user chose; -1 if it is only looked back to."""
        return self.written.places if self.written else np.arange(len(self.y))

    @property
    def lag_gaps(self) -> str:
        return self.written.lag_gaps if self.written else ""

    def with_columns_for(self, name: str, columns: dict[str, Array]) -> "Inputs":
        """With these ``columns`` wherever the regressor ``name`` stood."""

        def spliced(names: list[str]) -> list[str]:
            return [new for old in names for new in (columns if old == name else [old])]

        paired = self.durbin_by_matrix
        return replace(
            self,
            columns={k: v for k, v in self.columns.items() if k != name} | columns,
            exog=spliced(self.exog),
            durbin=spliced(self.durbin),
            durbin_by_matrix=paired and {key: spliced(names) for key, names in paired.items()},
        )

    @property
    def indices(self) -> list[CurveGroup]:
        """Those of the curves and of rho that are not time."""
        return [one for one in [*self.curves, self.rho] if one and one.values is not None]


def from_arrays(
    endog: Any,
    exog: Any = None,
    entity: Any = None,
    time: Any = None,
    exog_varying: Any = None,
    by: Any = None,
    durbin: Any = None,
    durbin_w: Any = None,
    scale: Any = None,
    smooth: Any = None,
    endogenous: Any = None,
    instruments: Any = None,
    rho_by: Any = None,
    event: Any = None,
    predetermined: Any = None,
    written: Written | None = None,
    absorb: Any = None,
    trends: Any = None,
    weights: Any = None,
    offset: Any = None,
    exposure: Any = None,
) -> Inputs:
    """Check the lengths, names and values of array arguments. Pandas ones align by index."""
    if durbin_w is not None and (durbin is None or durbin is False):
        durbin = True
    endog, durbin = to_pandas(endog), to_pandas(durbin)
    if isinstance(endog, pd.DataFrame) and endog.shape[1] == 1:
        endog = endog.iloc[:, 0]
    reference = endog if isinstance(endog, pd.Series) else None
    outcome = as_column(endog, "endog", "y", None, None)
    index = outcome.index
    entity, time = entity_and_time(entity, time, index, reference)
    columns: dict[str, Array] = {}

    def read(values: Any, role: str, prefix: str) -> list[str]:
        if values is None:
            return []
        table = _table(values, role, prefix, index, reference)
        for name, column in table.items():
            numbers = to_numbers(name, column)
            refuse_infinite(name, numbers, entity, time)
            if not np.array_equal(columns.setdefault(name, numbers), numbers, equal_nan=True):
                raise ValueError(f"Two different columns are both called {name!r}. Rename one.")
        return list(table)

    def group(column: pd.Series, terms: list[str]) -> CurveGroup:
        name = str(column.name)
        if column.equals(time) or np.array_equal(column.to_numpy(), time.to_numpy()):
            return CurveGroup(name, None, terms)
        _check_index_is_ordered(name, column)
        values = to_numbers(name, column)
        refuse_infinite(name, values, entity, time)
        return CurveGroup(name, values, terms)

    exog_names, curves, lagged = read(exog, "exog", "x"), [], []
    if event is not None:
        event = event if isinstance(event, Event) else Event(event)
        treated = as_column(event.treated, "event", "d", index, reference)
        event, term = replace(event, treated=str(treated.name)), f"event({treated.name})"
        exog_names += read(treated.rename(term), "event", "d")
    for position, (name, terms, values) in enumerate(_by_index(exog_varying, by)):
        names = read(terms, "exog_varying", "z" if name is None else f"z{position + 1}_")
        if not names:
            raise ValueError(
                "There are no varying terms. Name some, or leave out `varying` and `by`."
            )
        if np.ndim(to_pandas(values)) == 2 and np.shape(values)[1] > 1:
            axes = [
                group(one.rename(key), [])
                for key, one in _table(values, "by", "by", index, reference).items()
            ]
            curves.append(_surface(axes, names))
        else:
            column = as_column(one_index(values), "by", "by", index, reference)
            curves.append(group(column if name is None else column.rename(name), names))
        lagged += names
    if smooth is not None:
        table = _table(smooth, "smooth", "v", index, reference)
        if not table:
            raise ValueError("There are no smooth terms. Name some, or leave out `smooth`.")
        curves += [group(column.rename(name), [ONES]) for name, column in table.items()]
        if durbin is not None and durbin is not False:
            # A smooth term's Durbin term is the plain spatial lag of its variable.
            lagged += read(smooth, "smooth", "v")

    def to_lag(chosen: Any) -> list[str]:
        if isinstance(to_pandas(chosen), pd.DataFrame):
            return read(chosen, "durbin", "d")
        return _chosen(chosen, list(dict.fromkeys(exog_names + lagged)))

    paired = None
    if isinstance(durbin, Mapping):
        paired = {matrix: to_lag(chosen) for matrix, chosen in durbin.items()}
        durbin_names = list(dict.fromkeys(name for names in paired.values() for name in names))
    else:
        durbin_names = to_lag(durbin)
    y = to_numbers(outcome.name, outcome)
    refuse_infinite(outcome.name, y, entity, time)
    rho, levels = None, None
    if rho_by is not None:
        column = as_column(one_index(rho_by), "rho_by", "rho_by", index, reference)
        values, levels = read_rho_index(column, time)
        rho = CurveGroup(str(column.name), values, [])
        if values is not None:
            refuse_infinite(rho.name, values, entity, time)
    regressors = [*exog_names, *(name for one in curves for name in one.terms), *durbin_names]
    along = [one.name for one in [*curves, rho] if one]
    suspect, answering = (
        endogenous_columns(named, regressors, along, bool(written), option)
        for option, named in (("endogenous", endogenous), ("predetermined", predetermined))
    )
    if event is not None and f"event({event.treated})" in suspect:
        raise ValueError(
            "An event cannot be endogenous, since each of its dummies would need an instrument. "
            "Enter the treatment as a plain regressor."
        )
    outside = [name for name in read(instruments, "instruments", "instrument") if name != INTERCEPT]
    check_instruments(suspect + answering, outside, instruments is not None, bool(written))
    if offset is not None and exposure is not None:
        raise ValueError("Pass offset= or exposure=, not both. An exposure's log is an offset.")
    role, shift, shifts = "offset" if exposure is None else "exposure", None, None
    if (given := offset if exposure is None else exposure) is not None:
        column = as_column(given, role, role, index, reference)
        shift = Offset(role, str(column.name), bool(written and written.names_offset))
        shifts = offset_values(shift, to_numbers(column.name, column), entity, time)
    return Inputs(
        y,
        str(outcome.name),
        columns,
        exog_names,
        curves,
        durbin_names,
        paired,
        read(scale, "scale", "s"),
        entity,
        time,
        suspect,
        [name for name in answering if name not in suspect],
        outside,
        rho,
        levels,
        event,
        written,
        absorbed_columns(absorb, trends, None, partial(table_on, index, reference)),
        read_weights_column(
            weights, lambda one: as_column(one, "weights", "weights", index, reference)
        ),
        shift,
        shifts,
    )


def _surface(axes: list[CurveGroup], terms: list[str]) -> CurveGroup:
    """The terms along all of these indices at once."""
    names = [axis.name for axis in axes]
    if len(axes) > 3 or sum(axis.values is None for axis in axes) > 1:
        raise ValueError(f"A surface takes two or three distinct columns, not {listing(names)}.")
    values = np.sum([0 * axis.values for axis in axes if axis.values is not None], axis=0)
    return CurveGroup(", ".join(names), values, terms, {axis.name: axis.values for axis in axes})


def _by_index(varying: Any, by: Any) -> list[tuple[Any, Any, Any]]:
    """The name (None for that of its values), the terms and the values of each index."""
    if (varying is None) != (by is None):
        raise ValueError("Curves need both the varying terms and `by`, the column they vary along.")
    if not isinstance(varying, Mapping):
        return [] if varying is None else [(None, varying, by)]
    by = to_pandas(by)
    is_table = isinstance(by, pd.DataFrame)
    keys = {name: list(name) if is_table and isinstance(name, tuple) else name for name in varying}
    needed = [one for key in keys.values() for one in (key if isinstance(key, list) else [key])]
    if not (
        varying and isinstance(by, (Mapping, pd.DataFrame)) and all(one in by for one in needed)
    ):
        raise ValueError(
            "Where exog_varying maps indices to their terms, `by` must be a mapping or a frame "
            f"that holds those indices: {listing(varying)}."
        )
    return [(name, terms, by[keys[name]]) for name, terms in varying.items()]


def one_index(by: Any) -> Any:
    """``by`` itself, unless it is several columns."""
    if are_names(by) or (np.ndim(by) == 2 and np.shape(by)[1] > 1):
        raise ValueError(f"This index must be a single column of values. {SEVERAL_INDICES}")
    return by


def _check_index_is_ordered(name: str, column: pd.Series) -> None:
    """A curve joins neighbouring values of its index, which categories do not have."""
    advice = f"For one coefficient in each category, write C({name}):x in the formula instead."
    is_category = isinstance(column.dtype, pd.CategoricalDtype)
    if is_text(column):
        refuse_numbers_as_text(name, column)
        codes = " To smooth over ordered categories, use their .cat.codes." if is_category else ""
        raise ValueError(
            f"by={name!r} must be numeric, but it holds categories such as "
            f"{listing(column.dropna().unique()[:3])}. {advice}{codes}"
        )
    if is_category and not column.cat.ordered:
        warn(
            f"by={name!r} is an unordered category, but the curves run along its values as "
            f"numbers. If that is meant, convert it with astype(float). {advice}"
        )


def as_column(
    values: Any, role: str, name: str, index: pd.Index | None, reference: Any
) -> pd.Series:
    """One argument as a Series on ``index``. A Series is first aligned with ``reference``."""
    if isinstance(values, str):
        raise TypeError(f"{role} must be an array here. To name columns, use from_formula.")
    if isinstance(values, pd.Series) and reference is not None:
        values = aligned_with(reference, values, role)
    values = to_pandas(values)  # polars has no index, so its rows go by position
    if np.ndim(values) == 2 and np.shape(values)[1] == 1:
        values = np.asarray(values)[:, 0]
    if np.ndim(values) != 1:
        raise ValueError(f"{role} must be one column, not of shape {np.shape(values)}.")
    series = values if isinstance(values, pd.Series) else pd.Series(values)
    if index is not None and not series.index.identical(index):
        if len(series) != len(index):
            raise ValueError(f"{role} has {len(series):,} rows, but endog has {len(index):,}.")
        series = series.set_axis(index)
    return series.rename(name) if series.name is None else series


def table_on(index: pd.Index, reference: Any, values: Any, role: str) -> dict[str, pd.Series]:
    """An option's values as named columns on ``index``."""
    return _table(values, role, role, index, reference)


def _table(
    values: Any, role: str, prefix: str, index: pd.Index, reference: Any
) -> dict[str, pd.Series]:
    if (converted := to_pandas(values)) is not values:
        values, reference = converted, None
    if isinstance(values, pd.Series):
        values = values.to_frame(f"{prefix}1" if values.name is None else values.name)
    if isinstance(values, pd.DataFrame):
        if values.columns.has_duplicates:
            twice = values.columns[values.columns.duplicated()]
            raise ValueError(f"{role} has more than one column called {listing(twice)}.")
        return {str(n): as_column(c, role, str(n), index, reference) for n, c in values.items()}
    if isinstance(values, str):
        raise TypeError(f"{role} must be an array here. To name columns, use from_formula.")
    array = np.asarray(values)
    table: dict[str, pd.Series] = {}
    for column in (array[:, None] if array.ndim == 1 else array).T:
        series = as_column(column, role, prefix, index, None)
        is_intercept = INTERCEPT not in table and (series.dropna() == 1).all()
        number = len(table) - (INTERCEPT in table) + 1
        table[INTERCEPT if is_intercept else f"{prefix}{number}"] = series
    return table


def entity_and_time(
    entity: Any, time: Any, index: pd.Index, reference: Any
) -> tuple[pd.Series, pd.Series]:
    """Each row's entity and period: as given, or else from the two levels of the index."""
    if entity is None or time is None:
        if index.nlevels != 2:
            raise ValueError(
                "Say which entity and period each row belongs to: pass entity= and time=, or give "
                "the data an index with those two levels."
            )
        levels = [index.get_level_values(level) for level in (0, 1)]
        given = getattr(time if entity is None else entity, "name", None)
        if given is not None and given == levels[entity is not None].name:
            levels.reverse()  # the level that was named is not where it is by default
        entity, time = levels[0] if entity is None else entity, levels[1] if time is None else time
    return (
        as_column(entity, "entity", "entity", index, reference),
        as_column(time, "time", "time", index, reference),
    )


def _chosen(durbin: Any, names: list[str]) -> list[str]:
    if durbin is None or isinstance(durbin, (bool, np.bool_)):
        return names if durbin else []
    wanted = [part.strip() for part in durbin.split("+")] if isinstance(durbin, str) else durbin
    if not hasattr(wanted, "__iter__"):
        raise ValueError(f"durbin must be True, or name the regressors to lag, not {durbin!r}.")
    for name in wanted:
        if name not in names:
            raise ValueError(
                f"durbin names {plain(name)!r}, which is not one of the regressors "
                f"{listing(names)}.{suggestion(name, names)}"
            )
    return list(wanted)
