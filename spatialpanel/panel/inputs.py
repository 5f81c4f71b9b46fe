"""A model's variables as named columns in the user's row order, from arrays or from formulas."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._checks import Array, listing, plain, suggestion
from spatialpanel.panel.columns import column_of, is_text, refuse_infinite, to_numbers
from spatialpanel.panel.formula import Formula, aligned_with, gather_columns
from spatialpanel.panel.periods import Periods

INTERCEPT = "Intercept"


@dataclass(frozen=True)
class Inputs:
    """Float columns, in which NaN marks a missing value, and the roles that they play."""

    y: Array
    outcome: str
    columns: dict[str, Array]
    exog: list[str]
    varying: list[str]
    durbin: list[str]
    scale: list[str]
    by: Array | None  # None where the curves run along time
    by_name: str | None
    entity: pd.Series
    time: pd.Series


def from_arrays(
    endog: Any, exog: Any, entity: Any, time: Any, varying: Any, by: Any, durbin: Any, scale: Any
) -> Inputs:
    """Check the lengths, names and values of array arguments. Pandas ones align by index."""
    if isinstance(endog, pd.DataFrame) and endog.shape[1] == 1:
        endog = endog.iloc[:, 0]
    reference = endog if isinstance(endog, pd.Series) else None
    outcome = _series(endog, "endog", "y", None, None)
    index = outcome.index
    entity, time = _labels(entity, time, index, reference)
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

    exog_names, varying_names = read(exog, "exog", "x"), read(varying, "exog_varying", "z")
    if (varying is None) != (by is None):
        raise ValueError("Curves need both the varying terms and `by`, the column they vary along.")
    if varying is not None and not varying_names:
        raise ValueError("There are no varying terms. Name some, or leave out `varying` and `by`.")
    by_values, by_name = None, None
    if by is not None:
        column = _series(by, "by", "by", index, reference)
        by_name = str(column.name)
        if not (column.equals(time) or np.array_equal(column.to_numpy(), time.to_numpy())):
            by_values = to_numbers(by_name, column)
            refuse_infinite(by_name, by_values, entity, time)
    if isinstance(durbin, pd.DataFrame):
        durbin_names = read(durbin, "durbin", "d")
    else:
        durbin_names = _chosen(durbin, list(dict.fromkeys(exog_names + varying_names)))
    y = to_numbers(outcome.name, outcome)
    refuse_infinite(outcome.name, y, entity, time)
    return Inputs(
        y,
        str(outcome.name),
        columns,
        exog_names,
        varying_names,
        durbin_names,
        read(scale, "scale", "s"),
        by_values,
        by_name,
        entity,
        time,
    )


def _series(values: Any, role: str, name: str, index: pd.Index | None, reference: Any) -> pd.Series:
    if isinstance(values, str):
        raise TypeError(f"{role} must be an array here. To name columns, use from_formula.")
    if isinstance(values, pd.Series) and reference is not None:
        values = aligned_with(reference, values, role)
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


def _table(
    values: Any, role: str, prefix: str, index: pd.Index, reference: Any
) -> dict[str, pd.Series]:
    if isinstance(values, pd.Series):
        values = values.to_frame(f"{prefix}1" if values.name is None else values.name)
    if isinstance(values, pd.DataFrame):
        if values.columns.has_duplicates:
            twice = values.columns[values.columns.duplicated()]
            raise ValueError(f"{role} has more than one column called {listing(twice)}.")
        return {str(n): _series(c, role, str(n), index, reference) for n, c in values.items()}
    if isinstance(values, str):
        raise TypeError(f"{role} must be an array here. To name columns, use from_formula.")
    array = np.asarray(values)
    table: dict[str, pd.Series] = {}
    for column in (array[:, None] if array.ndim == 1 else array).T:
        series = _series(column, role, prefix, index, None)
        is_intercept = INTERCEPT not in table and (series.dropna() == 1).all()
        number = len(table) - (INTERCEPT in table) + 1
        table[INTERCEPT if is_intercept else f"{prefix}{number}"] = series
    return table


def _labels(entity: Any, time: Any, index: pd.Index, reference: Any) -> tuple[pd.Series, pd.Series]:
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
        _series(entity, "entity", "entity", index, reference),
        _series(time, "time", "time", index, reference),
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


def from_formulas(
    formula: str,
    data: pd.DataFrame,
    options: Mapping[str, Any],
    scope: Mapping[str, Any],
    engine: str,
    dynamic: bool,
) -> tuple[dict[str, Any], dict[str, Formula]]:
    """The array arguments that formulas stand for, and the formulas by role.

    Rows with a missing value are left out before anything is evaluated, so that they shape no
    category or transform, just as if they were not there.
    """
    if not isinstance(formula, str) or formula.count("~") < 1:
        raise ValueError(f"The formula must have the form 'y ~ x1 + x2', not {formula!r}.")
    left, _, right = formula.partition("~")
    texts = {"exog": right}
    for role in ("varying", "durbin", "scale"):
        if isinstance(options.get(role), str):
            texts[role] = options[role].strip().removeprefix("~")
        elif role != "durbin" and options.get(role) is not None:
            raise TypeError(f"{role} must be a formula such as 'x1 + x2'.")
    arguments = {name: value for name, value in options.items() if name != "varying"}
    for role in ("entity", "time", "by"):
        name = options.get(role)
        if name is None or np.ndim(name):
            continue
        expression = isinstance(name, str) and name not in data and re.search(r"[(*/+]", name)
        if role == "by" and expression:
            texts["by"] = f"0 + I({name})" if re.search(r"[*/+-]", name) else f"0 + {name}"
        else:
            arguments[role] = column_of(data, name, f"{role}=")
    entity, time = _labels(arguments.get("entity"), arguments.get("time"), data.index, data)
    arguments.update(entity=entity, time=time)

    raw = gather_columns(list(texts.values()), data, scope)
    raw_outcome = gather_columns([left], data, scope)
    has_outcome = raw_outcome.notna().to_numpy(bool).all(axis=1)
    complete = has_outcome & raw.notna().to_numpy(bool).all(axis=1)
    if "by" not in texts and arguments.get("by") is not None:
        complete &= _series(arguments["by"], "by", "by", data.index, data).notna().to_numpy()
    first = np.zeros(len(data), bool)
    if dynamic and has_outcome.any():
        dated = has_outcome & time.notna().to_numpy()
        first[dated] = Periods.of(time[dated])[1] == 0
    if not (complete & ~first).any():
        empty = [name for table in (raw_outcome, raw) for name in table if table[name].isna().all()]
        cause = f": {listing(empty)} is missing everywhere" if empty else ""
        raise ValueError(f"No row has all the values that the model needs{cause}.")

    def on_all_rows(table: pd.DataFrame) -> pd.DataFrame:
        for name in table.columns[np.isnan(table.to_numpy()).any(axis=0)]:
            row = table.index[table[name].isna()][0]
            raise ValueError(
                f"{name!r} is not a number for entity {plain(entity.iloc[row])!r} in period "
                f"{plain(time.iloc[row])!r}, although its inputs are there. The log or root of a "
                "negative number is the usual cause. To treat such rows as missing, compute the "
                "column in the data first."
            )
        values = np.full((len(data), table.shape[1]), np.nan)
        values[table.index] = table.to_numpy()
        return pd.DataFrame(values, data.index, table.columns, copy=False)

    outcome = Formula.on(f"0 + {left}", engine, raw_outcome[complete | first], scope)
    arguments["endog"] = on_all_rows(_one_column(outcome, left, "outcome"))
    formulas = {
        role: Formula.on(text, engine, raw[complete & ~first], scope)
        for role, text in texts.items()
    }
    for role, part in formulas.items():
        if role == "by":
            arguments["by"] = on_all_rows(_one_column(part, options["by"], "`by`")).iloc[:, 0]
        else:
            arguments["exog_varying" if role == "varying" else role] = on_all_rows(part.table)
    return arguments, {**formulas, "endog": outcome}


def _one_column(formula: Formula, text: str, role: str) -> pd.DataFrame:
    """A formula's single numeric column, named as it was written."""
    for name, column in formula.frame.items():
        if is_text(column) and text.strip() == name:
            to_numbers(name, column)
    table = formula.table
    if table.shape[1] == 2 and table.columns[1].endswith("True]"):
        return table.iloc[:, 1:].set_axis([text.strip()], axis=1)
    if table.shape[1] != 1:
        raise ValueError(f"The {role} {text.strip()!r} must be one numeric column.")
    return table.set_axis([text.strip()], axis=1) if role == "`by`" else table
