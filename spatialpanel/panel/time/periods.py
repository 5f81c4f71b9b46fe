"""The order of a panel's periods, and which of them follow each other."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from spatialpanel._checks import Array, listing, plain
from spatialpanel.panel.time.calendar import Reading, read_periods, steps_between, whole_steps
from spatialpanel.panel.time.text import read_time_text
from spatialpanel.weights.labels import as_labels

RENUMBER = (
    "If each period does follow the one before, number them 1, 2, 3, ... in a new time column."
)


@dataclass(frozen=True)
class Periods:
    """Distinct periods in the order of time.

    ``counts`` place them on the calendar: a period follows another if its count is one more.
    ``positions`` are the axis of a curve in time. They are the periods themselves where those are
    ``numeric``, and otherwise the time elapsed, from one and in units of the shortest step.
    """

    labels: pd.Index
    positions: Array
    numeric: bool
    categories: pd.Index | None = None  # the order that the user gave, if any
    spacing: float = 1.0  # the shortest step, on a calendar that has periods in between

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
        _, keys, numeric = _read(labels, categories)
        keys, first, rank = np.unique(keys, return_index=True, return_inverse=True)
        if not numeric and len(keys) > 1:
            step = 1 if categories is not None else np.diff(keys).min()
            keys = 1 + (keys - keys[0]) / step
        spacing = np.diff(keys).min() if categories is not None and len(keys) > 1 else 1
        return cls(labels[first], keys.astype(float), numeric, categories, spacing), rank[codes]

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def step(self) -> float:
        """The length of one step among the ``positions``."""
        return float(np.diff(self.positions).min()) if self.numeric and len(self) > 1 else 1.0

    @cached_property
    def _reading(self) -> Reading:
        if self.categories is None:
            reading = read_periods(self.labels)[0]
            if (np.diff(reading.keys) > 0).all():  # a saved fit keeps the order that it had
                return reading
        return Reading(self.positions)

    @cached_property
    def counts(self) -> Array:
        return np.append(
            0.0, np.cumsum(whole_steps(self.spacing * steps_between(self._reading.keys)))
        )

    def spaced_as(self, counts: Array) -> Periods:
        """These periods, on a calendar on which they have such ``counts``."""
        return replace(self, spacing=float(np.diff(counts).min()) if len(counts) > 1 else 1.0)

    def taking(self, places: Array | slice) -> Periods:
        """Some of the periods, which remember the others even if every second one is left out."""
        fewer = replace(self, labels=self.labels[places], positions=self.positions[places])
        return fewer.spaced_as(self.counts[places])

    @property
    def consecutive(self) -> Array:
        """Whether each period after the first directly follows the one before it."""
        return is_one_step(np.diff(self.counts))

    def count(self, labels: Any) -> Array:
        """The counts of other labels, inside the sample or beyond it."""
        reading, _, _ = self._read_with(labels)
        counts = self._carried(reading.keys, self.counts, labels)
        end = np.where(counts < 0, 0, self.counts[-1])
        return np.where(self.find(counts) < 0, end + whole_steps(counts - end), counts)

    def locate(self, labels: Any) -> Array:
        """The positions of other labels, inside the sample or beyond it."""
        _, keys, numeric = self._read_with(labels)
        if self.numeric and numeric:
            return keys[len(self) :].astype(float)
        return self._carried(keys, self.positions, labels)

    def _read_with(self, labels: Any) -> tuple[Reading, Array, bool]:
        """The reading of these periods and then of ``labels``, which must share one."""
        labels, own = as_labels(labels), self.labels
        if isinstance(own, pd.PeriodIndex) and types.infer_dtype(labels) == "string":
            labels = pd.PeriodIndex(labels, freq=own.freq)
        elif isinstance(own, pd.DatetimeIndex) and types.infer_dtype(labels) == "string":
            dates = read_time_text(labels.tolist())[0]
            if not isinstance(dates, pd.DatetimeIndex):
                dates = pd.DatetimeIndex(labels)
            labels = dates.tz_localize(None).tz_localize(own.tz)
        elif isinstance(own, pd.DatetimeIndex) and own.tz and getattr(labels, "tz", None):
            labels = labels.tz_convert(own.tz)
        both = as_labels([*own, *labels])
        found = _read(both, self.categories)
        if self.numeric and (np.diff(found[0].keys[: len(own)]) <= 0).any():
            numbers = np.array(both, float)
            return Reading(numbers), numbers, True
        return found

    def _carried(self, keys: Array, scale: Array, labels: Any) -> Array:
        """The keys that follow these periods' own, on a ``scale`` that has a value for each."""
        own, other = keys[: len(self)], keys[len(self) :]
        if (np.diff(own) <= 0).any():
            raise ValueError(
                f"The periods {listing(labels, 4)} are not written in the same way as the "
                f"sample's, {listing(self.labels, 4)}."
            )
        slope = (scale[-1] - scale[0]) / (own[-1] - own[0]) if len(own) > 1 else 1
        return np.interp(other, own, scale) + slope * (other - other.clip(own[0], own[-1]))

    def find(self, counts: Array) -> Array:
        """Which of these periods has each count; -1 for none."""
        return find_steps(self.counts, counts)

    def places(self, labels: Any) -> Array:
        """Which of these periods each label is; -1 for none."""
        return self.find(self.count(labels))

    def steps_in(self, k: int) -> int:
        """The periods that a lag of k spans: k, unless k is a whole cycle in the labels' own units.

        Seven days are always five working days, and 100 is always twelve months in 200401.
        """
        if k == 1 or not self._reading.unit:
            return k
        axis = self.positions / self.step
        before = find_steps(axis, axis - k)
        spans = np.unique((self.counts - self.counts[before])[before >= 0])
        is_cycle = len(spans) == 1 and np.array_equal(before, self.find(self.counts - spans[0]))
        return round(spans[0]) if is_cycle else k

    def label_at(self, count: float) -> Any:
        """The label for a count, or None where the labels' pattern cannot be continued."""
        if (place := self.find(np.array([count]))[0]) >= 0:
            return plain(self.labels[place])
        countable = isinstance(self.labels, pd.PeriodIndex) or self.labels.dtype.kind == "i"
        if not countable or self._reading.unit or len(self) < 2:
            return None
        step = (self._reading.keys[-1] - self._reading.keys[0]) / self.counts[-1]
        return plain(self.labels[0] + round(count * step))

    def gap(self) -> str:
        """A clause on the first step that is not one period, or nothing."""
        steps = np.diff(self.counts)
        if self.consecutive.all():
            return ""
        long, short = (
            "{!r} and {!r}".format(*map(_shown, self.labels[place : place + 2]))
            for place in (self.consecutive.argmin(), steps.argmin())
        )
        unit = f" (read as {self._reading.unit})" if self._reading.unit else ""
        if np.allclose(steps, steps.round()):
            one = f", while {short} are one step apart" if self.consecutive.any() else ""
            return f"there is a gap between {long}{unit}{one}"
        return (
            f"the steps are uneven: that between {long}{unit} is longer than that between {short}"
        )

    @property
    def may_be_misread(self) -> bool:
        """Whether codes leave most of their calendar empty, as quarters read as months do."""
        steps = steps_between(self._reading.keys)
        return bool(self._reading.unit and self.numeric) and steps.sum() > 2 * len(steps)

    def require_consecutive(self, purpose: str) -> None:
        """Refuse a skipped period, which must never pass for a lag of one."""
        if gap := self.gap():
            raise ValueError(
                f"{purpose} needs consecutive periods, but {gap}. If a period is skipped or "
                f"missing, keep an unbroken run of periods. {RENUMBER}"
            )


def is_one_step(steps: Array) -> Array:
    """Which differences of counts are those of consecutive periods."""
    return np.abs(steps - 1) < 1e-6


def find_steps(counts: Array, wanted: Array) -> Array:
    """The place of each wanted count among sorted ``counts``; -1 for none."""
    nearest = np.minimum(np.searchsorted(counts, wanted - 1e-6), len(counts) - 1)
    return np.where(np.abs(counts[nearest] - wanted) < 2e-6, nearest, -1)


def _shown(label: Any) -> Any:
    is_time = isinstance(label, (pd.Timestamp, pd.Period))
    return str(label).removesuffix(" 00:00:00") if is_time else plain(label)


def _read(labels: pd.Index, categories: pd.Index | None) -> tuple[Reading, Array, bool]:
    """As ``read_periods``, unless the user has given the order."""
    if categories is None:
        return read_periods(labels)
    keys = categories.get_indexer(labels)
    if (keys < 0).any():
        raise ValueError(
            f"The periods {listing(labels[keys < 0])} are not among the ordered categories "
            "of the time column. Add them to its categories before fitting."
        )
    return Reading(keys), keys, False


def initial_rows(codes: Array, has_outcome: Array, complete: Array, count: int) -> Array:
    """The rows of the ``count`` periods that give a dynamic model its initial values.

    ``codes`` number each row's period. Lagged regressors leave the first few periods without any,
    and only the last of those are needed.
    """
    dated, usable, end = np.unique(codes[has_outcome]), np.unique(codes[complete]), count
    if len(usable) > 1 and (before := 2 * usable[0] - usable[1]) in dated:
        end = max(end, int(np.searchsorted(dated, before)) + 1)
    return has_outcome & np.isin(codes, dated[end - count : end])
