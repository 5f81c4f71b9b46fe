"""Read period labels of any kind on a calendar, along which equal steps are equal numbers.

Labels often have several readings: 200412 is a number, a month and a week. The reading that leaves
the fewest gaps between the periods is taken.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api import types

from spatialpanel._checks import Array
from spatialpanel.panel.time.text import dotted_weeks, read_codes, read_time_text

# Numbers that may count days or seconds: their usual range, unit and origin. Stata and SAS
# count days from 1960, R and Unix from 1970, and Excel from the end of 1899.
_SERIALS = (
    (10_000, 80_000, "D", "1899-12-30"),
    (2_500, 40_000, "D", "1960-01-01"),
    (2_500, 40_000, "D", "1970-01-01"),
    (1e8, 5e9, "s", "1970-01-01"),
    (1e11, 5e12, "ms", "1970-01-01"),
)
_FIRST_YEAR, _LAST_YEAR = 1500, 2200
_SHORTEST_MONTH = 26  # days between two months' first or last working days
_SHORTEST_DAY = 0.9  # periods closer together than this many days are parts of days


@dataclass(frozen=True)
class Reading:
    """A number for each label, and what those numbers count, unless they are the labels' own."""

    keys: Array
    unit: str = ""

    @property
    def n_distinct(self) -> int:
        return len(np.unique(self.keys))

    @property
    def n_gaps(self) -> int:
        return int((steps_between(np.unique(self.keys)) != 1).sum())


def steps_between(keys: Array) -> Array:
    """The distances between sorted keys, as multiples of the shortest."""
    steps = np.diff(keys)
    return whole_steps(steps / steps.min()) if len(steps) else steps


def whole_steps(steps: Array) -> Array:
    """Steps within 2% of a whole number are that number, as a leap year is one year."""
    whole = np.round(steps)
    return np.where(np.abs(steps - whole) <= np.minimum(0.02 * np.abs(whole), 0.2), whole, steps)


def read_periods(labels: pd.Index) -> tuple[Reading, Array, bool]:
    """The calendar, the axis along which curves run, and whether that is the labels as numbers.

    The axis is the numbers themselves wherever they are in the order of time, and the time that
    has elapsed for dates.
    """
    kind = types.infer_dtype(labels)
    if isinstance(labels, pd.PeriodIndex):
        daily = labels.freqstr == "D"
        readings = _of_dates(labels.to_timestamp()) if daily else [Reading(labels.asi8)]
        return _best(readings), labels.asi8, False
    if isinstance(labels, pd.TimedeltaIndex):
        seconds = labels.total_seconds().to_numpy()
        return Reading(seconds), seconds, False
    found: Array | pd.DatetimeIndex
    if types.is_numeric_dtype(labels):
        found, numeric = labels.to_numpy(float), True
    elif kind in ("datetime64", "datetime", "date"):
        zones = {getattr(label, "tzinfo", None) for label in labels} if kind == "datetime" else ()
        found, numeric = pd.DatetimeIndex(pd.to_datetime(labels, utc=len(zones) > 1)), False
    else:
        found, numeric = read_time_text([str(label) for label in labels])
    if isinstance(found, pd.DatetimeIndex):
        return _best(_of_dates(found)), _axis_of_dates(found), False
    if not numeric:
        return Reading(found), found, False
    reading = _best(_of_numbers(found, labels))
    in_time, as_numbers = (np.unique(v, return_inverse=True)[1] for v in (reading.keys, found))
    in_order = np.array_equal(in_time, as_numbers)
    return reading, found if in_order else reading.keys, in_order


def _best(readings: Iterable[Reading]) -> Reading:
    """The first of those that tell the most labels apart and then leave the fewest gaps."""
    seen = []
    for reading in readings:
        if not reading.n_gaps and reading.n_distinct == len(reading.keys):
            return reading
        seen.append(reading)
    return min(seen, key=lambda reading: (-reading.n_distinct, reading.n_gaps))


def _of_numbers(numbers: Array, labels: pd.Index) -> Iterator[Reading]:
    low, high, whole = numbers.min(), numbers.max(), (numbers % 1 == 0).all()
    decimal_years = not whole and _FIRST_YEAR <= low <= high < _LAST_YEAR
    texts = [label.strip() for label in labels if isinstance(label, str)]
    spellings = [texts] if len(texts) == len(labels) else []
    if whole and low >= 10_000:
        spellings.append([f"{number:.0f}" for number in numbers])
    elif decimal_years and not spellings and np.allclose(numbers.round(2), numbers, 0, 5e-4):
        # A number has lost its trailing zero, so 2004.1 is a first quarter or an October.
        quarters = np.isin((numbers % 1 * 100).round(), (10, 20, 30, 40)).all()
        spellings.append([f"{number:.{1 if quarters else 2}f}" for number in numbers])
    for spelling in spellings:
        for found, unit in read_codes(spelling):
            is_dates = isinstance(found, pd.DatetimeIndex)
            yield from _of_dates(found) if is_dates else [Reading(found, unit)]
    yield Reading(numbers)
    if len(texts) == len(labels) and (weeks := dotted_weeks(texts)) is not None:
        yield Reading(weeks, "weeks")
    for per_year, unit in ((12, "months"), (365.25 / 7, "weeks")) if decimal_years else ():
        parts = (numbers - low) * per_year
        if np.abs(parts - parts.round()).max() < 0.3:
            yield Reading(parts.round(), unit)
    yield from _of_serials(numbers)


def _of_serials(numbers: Array) -> Iterator[Reading]:
    """Below its usual range a number may well be a year or a count, so it must mark a month."""
    for least, most, unit, origin in _SERIALS:
        if not -most <= numbers.min() <= numbers.max() <= most:
            continue
        dates = pd.to_datetime(numbers, unit=unit, origin=origin)
        marks_months = (dates.day == dates.day[0]).all() or dates.is_month_end.all()
        if numbers.min() >= least or (marks_months and (dates == dates.normalize()).all()):
            yield from _of_dates(dates)


def _of_dates(dates: pd.DatetimeIndex) -> Iterator[Reading]:
    """Months differ in length, weekends interrupt working days, and clocks change in summer."""
    clock = dates.tz_localize(None)
    shortest = np.diff(np.unique(_elapsed(clock))).min(initial=np.inf)
    # Another zone's midnight may fall on either side of ours, so the nearest date is tried too.
    near = [clock.normalize(), (clock + pd.Timedelta(hours=12)).normalize()]
    for days in near if shortest >= _SHORTEST_MONTH - 0.5 else ():
        yield Reading(_months(days), "months")
    for days in near if shortest >= _SHORTEST_DAY else ():
        yield Reading(_elapsed(days))
    yield Reading(_elapsed(dates))
    yield Reading(_elapsed(clock))
    for days in near if _SHORTEST_DAY <= shortest < 1.5 else ():
        if days.day_of_week.max() < 5:
            own = days.to_numpy().astype("datetime64[D]")
            yield Reading(np.busday_count(own.min(), own), "working days")


def _axis_of_dates(dates: pd.DatetimeIndex) -> Array:
    """Months where plain dates are monthly or coarser; else days."""
    clock = dates.tz_localize(None)
    if (clock != clock.normalize()).any():
        return _elapsed(dates)
    months, gaps = _months(clock), np.diff(np.unique(_elapsed(clock)))
    monthly = len(np.unique(months)) > len(gaps) and gaps.min(initial=31) >= _SHORTEST_MONTH
    return months if monthly and (len(set(gaps)) != 1 or gaps[0] % 7) else _elapsed(clock)


def _months(dates: pd.DatetimeIndex) -> Array:
    return np.asarray(dates.year * 12 + dates.month)


def _elapsed(dates: pd.DatetimeIndex) -> Array:
    dates = dates.as_unit("us")  # a difference in nanoseconds holds only 292 years
    return np.asarray((dates - dates.min()).total_seconds()) / 86_400
