"""When each entity adopts a staggered treatment, from its rows and the rule that makes them."""

import ast
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._checks import Array, listing
from spatialpanel.panel.formulas.expressions import parsed
from spatialpanel.panel.formulas.formula import Formula
from spatialpanel.panel.time.periods import Periods

_MOST_SKIPPED = 500


@dataclass(frozen=True)
class Treatment:
    """Rows that may date an adoption, with or without an outcome. NaN ``values`` are unknown."""

    entity: pd.Series
    time: pd.Series
    values: Array

    def followed_by(self, other: "Treatment") -> "Treatment":
        entity, time = (
            pd.concat([mine.astype(object), theirs.astype(object)], ignore_index=True)
            for mine, theirs in ((self.entity, other.entity), (self.time, other.time))
        )
        if isinstance(self.time.dtype, pd.CategoricalDtype) and self.time.cat.ordered:
            time = time.astype(self.time.dtype)
        return Treatment(entity, time.infer_objects(), np.append(self.values, other.values))


def start_column(variable: str, columns: pd.DataFrame, time_name: Any) -> str | None:
    """The column that a rule such as ``year >= start`` compares with time, if it is one."""
    others = [name for name in columns if name != time_name]
    is_rule = isinstance(parsed(variable), ast.Compare) and time_name in columns
    return others[0] if is_rule and len(others) == 1 else None


def never_treated(variable: str, columns: pd.DataFrame, entity: Any, time_name: Any) -> Array:
    """The rows of the entities whose start is blank throughout, and so is never reached."""
    if (start := start_column(variable, columns, time_name)) is None:
        return np.zeros(len(columns), bool)
    codes = pd.factorize(entity, use_na_sentinel=False)[0]
    return (np.bincount(codes, columns[start].notna()) == 0)[codes]


def in_other_periods(
    formula: Formula, columns: pd.DataFrame, entity: pd.Series, time_name: Any, labels: pd.Index
) -> Treatment | None:
    """The treatment in periods that have no rows, if it follows from time and lasting columns."""
    known = columns.notna().all(axis=1).to_numpy() & entity.notna().to_numpy()
    if time_name not in columns or not len(labels) or not known.any():
        return None
    grouped = columns[known].drop(columns=time_name).groupby(entity.factorize()[0][known])
    if (grouped.nunique() > 1).any(axis=None):
        return None
    firsts = np.flatnonzero(known)[~entity[known].duplicated().to_numpy()]
    places = np.repeat(firsts, len(labels))
    time = pd.Series(labels[np.tile(np.arange(len(labels)), len(firsts))])
    rows = columns.iloc[places].reset_index(drop=True).assign(**{time_name: time})
    try:
        return Treatment(entity.iloc[places], time, formula.apply(rows).to_numpy()[:, 0])
    except ValueError:  # the rule has no value there
        return None


def skipped_periods(periods: Periods, starts: pd.Series | None) -> pd.Index:
    """Those within the calendar that have no rows, as far as their labels can be told."""
    counts = np.setdiff1d(np.arange(round(periods.counts[-1])), periods.counts)[:_MOST_SKIPPED]
    labels = {count: label for count in counts if (label := periods.label_at(count)) is not None}
    if len(labels) < len(counts) and starts is not None:
        for label in starts.dropna().unique()[:_MOST_SKIPPED]:
            with suppress(ValueError, TypeError, OverflowError):  # it may stand for never
                if (count := periods.count([label])[0]) in counts:
                    labels[count] = label
    return pd.Index(list(labels.values()))


def refuse_unclear_starts(
    variable: str, columns: pd.DataFrame, entity: pd.Series, time: pd.Series, treated: Array
) -> None:
    """Refuse a blank or a zero that may stand for never, and would cost the control group."""
    codes = entity.factorize(use_na_sentinel=False)[0]
    if (blank := (np.bincount(codes, ~np.isnan(treated)) == 0)[codes]).any():
        raise ValueError(
            f"event({variable}) is blank in all the rows of {listing(entity[blank].unique(), 4)}. "
            "If they are never treated, fill in 0. Otherwise drop them."
        )
    start = start_column(variable, columns, time.name)
    if start is None or time.dtype.kind not in "iuf" or time.min() <= 1:
        return
    if (zero := (columns[start] == 0).to_numpy(bool) & (treated == 1)).any():
        raise ValueError(
            f"{start!r} is 0 for {listing(entity[zero].unique(), 4)}, so event({variable}) would "
            "treat them from the start. If 0 means never, leave it blank, as "
            f"data[{start!r}].replace(0, np.nan) does. Otherwise give an earlier period."
        )
