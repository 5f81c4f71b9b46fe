"""Put period labels of any kind in the order of time."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from spatialpanel._checks import Array, listing, plain
from spatialpanel.panel.time_text import read_time_text
from spatialpanel.weights.labels import as_labels


@dataclass(frozen=True)
class Periods:
    """Distinct periods in the order of time.

    ``positions`` are the periods themselves where they are numbers. Otherwise they count from
    one in the shortest step between two periods, so that a skipped period leaves a hole.
    """

    labels: pd.Index
    positions: Array
    numeric: bool
    categories: pd.Index | None = None  # the order that the user gave, if any

    @classmethod
    def of(cls, time: pd.Series) -> tuple[Periods, Array]:
        """The periods in a column, and each row's place among them."""
        categories = None
        if isinstance(time.dtype, pd.CategoricalDtype) and time.cat.ordered:
            order = time.cat.categories
            if not (types.is_numeric_dtype(order) and order.is_monotonic_increasing):
                categories = as_labels(order)
        codes, distinct = pd.factorize(time.to_numpy() if time.dtype == np.int64 else time)
        labels = as_labels(distinct)
        keys, numeric = _keys(labels, categories)
        keys, first, rank = np.unique(keys, return_index=True, return_inverse=True)
        if not numeric and len(keys) > 1:
            step = 1 if categories is not None else np.diff(keys).min()
            keys = 1 + (keys - keys[0]) / step
        return cls(labels[first], keys.astype(float), numeric, categories), rank[codes]

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def step(self) -> float:
        return float(np.diff(self.positions).min()) if self.numeric else 1.0

    def locate(self, labels: Any) -> Array:
        """The positions of other labels on this scale, inside the sample or beyond it."""
        labels = as_labels(labels)
        own = self.labels
        if isinstance(own, pd.PeriodIndex) and types.infer_dtype(labels) == "string":
            labels = pd.PeriodIndex(labels, freq=own.freq)
        elif isinstance(own, pd.DatetimeIndex) and types.infer_dtype(labels) == "string":
            dates = pd.DatetimeIndex(read_time_text(labels.tolist())[0])
            labels = dates.tz_localize(None).tz_localize(own.tz)
        keys, _ = _keys(as_labels([*own, *labels]), self.categories)
        if self.numeric:
            return keys[len(own) :].astype(float)
        slope = (self.positions[-1] - self.positions[0]) / (keys[len(own) - 1] - keys[0])
        return self.positions[0] + (keys[len(own) :] - keys[0]) * slope

    def find(self, positions: Array) -> Array:
        """Which of these periods each position is; -1 for none."""
        nearest = np.searchsorted(self.positions, positions - 1e-6 * self.step)
        nearest = np.minimum(nearest, len(self) - 1)
        return np.where(np.abs(self.positions[nearest] - positions) < 2e-6 * self.step, nearest, -1)

    def require_consecutive(self, purpose: str) -> None:
        """Refuse a skipped period, which must never pass for a lag of one."""
        long = np.flatnonzero(np.diff(self.positions) > 1.02 * self.step)
        if long.size:
            before, after = (plain(label) for label in self.labels[long[0] : long[0] + 2])
            raise ValueError(
                f"{purpose} needs consecutive periods, but there is a gap between {before!r} and "
                f"{after!r}: a period is skipped or missing. Keep an unbroken run of periods. If "
                "they really are consecutive, number them 1, 2, 3, ..."
            )


def _keys(labels: pd.Index, categories: pd.Index | None) -> tuple[Array, bool]:
    """Numbers that rise evenly with time, and whether the labels are such numbers themselves."""
    if categories is not None:
        keys = categories.get_indexer(labels)
        if (keys < 0).any():
            raise ValueError(
                f"The periods {listing(labels[keys < 0])} are not among the ordered categories "
                "of the time column. Add them to its categories before fitting."
            )
        return keys, False
    if isinstance(labels, pd.PeriodIndex):
        return labels.asi8, False
    if isinstance(labels, pd.TimedeltaIndex):
        return labels.total_seconds().to_numpy(), False
    if types.is_numeric_dtype(labels):
        return labels.to_numpy(float), True
    if types.infer_dtype(labels) in ("datetime64", "datetime", "date"):
        return _date_keys(pd.DatetimeIndex(pd.to_datetime(labels))), False
    found, numeric = read_time_text([str(label) for label in labels])
    return (_date_keys(found) if isinstance(found, pd.DatetimeIndex) else found), numeric


def _date_keys(dates: pd.DatetimeIndex) -> Array:
    """Months where the dates are monthly or coarser, since months differ in length; else days."""
    clock = dates.tz_localize(None)
    if (clock == clock.normalize()).all():
        months = np.asarray(clock.year * 12 + clock.month)
        days = np.unique((clock - clock.min()).days)
        gaps = np.diff(days)
        if (
            len(np.unique(months)) == len(days)
            and gaps.min(initial=31) >= 26
            and (len(set(gaps)) != 1 or gaps[0] % 7)
        ):
            return months
        dates = clock
    return np.asarray((dates - dates.min()).total_seconds()) / 86_400


def initial_period(codes: Array, has_outcome: Array, complete: Array) -> int:
    """The period that gives a dynamic model its initial values, from each row's period ``codes``.

    It is the one before the first period with regressors. Lagged regressors leave the first few
    periods without any, and only the last of those is needed.
    """
    earliest, usable = int(codes[has_outcome].min()), np.unique(codes[complete])
    if len(usable) < 2:
        return earliest
    before = int(usable[0] - (usable[1] - usable[0]))
    return before if has_outcome[codes == before].any() else earliest
