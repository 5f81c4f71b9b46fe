"""Read periods that are written as text, or as codes of digits."""

import re
from collections.abc import Iterator
from datetime import date
from itertools import pairwise

import numpy as np
import pandas as pd

from spatialpanel._checks import Array, listing

# The letters include T for trimestre and K for kvartal.
_PER_YEAR = {"q": 4, "t": 4, "k": 4, "m": 12, "h": 2, "s": 2, "w": 52}
_UNITS = {4: "quarters", 12: "months", 52: "weeks"}
_YEAR, _MARK = r"(?:FY ?)?(?P<year>\d{4}|\d{2})", r"[\s\-:/_.']*"
_UNIT, _PART = r"(?P<unit>[qtkmhsw])", r"(?P<part>\d{1,2})"
_LETTERED = [
    re.compile(pattern, re.I)
    for pattern in (
        rf"{_YEAR}{_MARK}{_UNIT}{_PART}",
        rf"{_UNIT}{_PART}(?:{_MARK}(?<!\d)|(?=\d{{4}})){_YEAR}",
        rf"{_PART}(?P<unit>[qth]){_MARK}{_YEAR}",
    )
]
_FULL_YEAR = r"(?P<year>(?:1[5-9]|2[01])\d\d)"
_CODES = [re.compile(rf"{_FULL_YEAR}{_MARK}{_PART}"), re.compile(rf"{_PART}{_MARK}{_FULL_YEAR}")]
_SPAN = re.compile(r"(?:[A-Z]+ ?)?(\d{4}|\d{2}) ?[-/–] ?(\d{2}|\d{4})", re.I)
_MONTH_AND_NUMBER = re.compile(r"([a-z]{3,9})[-/ ']*(\d{2})|(\d{2})[-/ ]*([a-z]{3,9})", re.I)
_DAY_AND_MONTH = re.compile(r"\d{1,2}([-/.])\d{1,2}\1(\d{2}|\d{4})")
_COUNTED = re.compile(r"(\D*)(\d+)(\D*)")
_DATE_FORMATS = (
    "ISO8601", "%Y/%m", "%m/%Y", "%m-%Y", "%b %Y", "%B %Y", "%b-%Y", "%B-%Y", "%b%Y", "%Y %b",
    "%Y-%b", "%Y %B", "%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%d%b%Y", "%b %d, %Y", "%B %d, %Y",
    "%Y年%m月", "%Y年%m月%d日", "%d-%b-%y", "%d%b%y", "%Y.%m.%d",
)  # fmt: skip


def read_time_text(labels: list[str]) -> tuple[Array | pd.DatetimeIndex, bool]:
    """Numbers or dates in the order of time, and whether the text spells plain numbers."""
    texts = [" ".join(label.split()) for label in labels]
    numbers = pd.to_numeric(pd.Series(texts, dtype=object), errors="coerce").to_numpy(float)
    if np.isfinite(numbers).all():
        return numbers, True
    readers = (_parts_of_years, _fiscal_years, _days_and_months, _dates, _months_of_short_years)
    for reader in (*readers, _spans_of_years, _first_code, _counted):
        if (keys := reader(texts)) is not None:
            return keys, False
    raise ValueError(
        f"The periods {listing(labels, 4)} cannot be put in the order of time. Give them as "
        "numbers, dates or an ordered pandas Categorical."
    )


def read_codes(texts: list[str]) -> Iterator[tuple[Array | pd.DatetimeIndex, str]]:
    """Each way to read codes such as 200401, 20041, "2004.10" and 20040131, with its unit."""
    for found in filter(None, (_matches(pattern, texts) for pattern in _CODES)):
        widest = max(len(match["part"]) for match in found)
        for per_year, unit in _UNITS.items():
            # 200401 to 200404 are months, and no decimal is a week.
            unlikely = widest > 1 if per_year == 4 else per_year == 52 and "." in texts[0]
            if not unlikely and (keys := _within_years(found, per_year)) is not None:
                yield keys, unit
                break
    if all(len(text) == 8 for text in texts) and (dates := _parsed(texts, "%Y%m%d")) is not None:
        yield dates, ""
    if {"99", "00"} <= {*texts} and all(text.isdecimal() for text in texts):
        yield _full_years(texts), "years"


def dotted_weeks(texts: list[str]) -> Array | None:
    """Text such as "2021.9" and "2021.10" as weeks, which is less likely than as decimals."""
    found = _matches(_CODES[0], texts)
    return _within_years(found, 52) if found and "." in texts[0] else None


def are_month_names(labels: pd.Index) -> bool:
    """Whether the labels name months, and no years."""
    if not all(isinstance(label, str) and label.strip().isalpha() for label in labels):
        return False
    return _dates([label.strip() for label in labels]) is not None


def skipped_iso_week(labels: pd.Index) -> int | None:
    """The first year whose week 53 is lacking between labels such as "2020-W52" and "2021-W01"."""
    for pair in pairwise(labels if isinstance(labels[0], str) else ()):
        found = re.fullmatch(r"(\d{4})-?W52 \d{4}-?W01", "{} {}".format(*pair))
        if found and _has_week_53(int(found[1])):
            return int(found[1])
    return None


def _has_week_53(year: int) -> bool:
    return year > 0 and date(year, 12, 28).isocalendar().week == 53


def _matches(pattern: re.Pattern[str], texts: list[str]) -> list[re.Match[str]]:
    """A match for every text, or none at all."""
    found = [match for text in texts if (match := pattern.fullmatch(text))]
    return found if len(found) == len(texts) else []


def _full_years(texts: list[str]) -> Array:
    """Where all have two digits, 00 follows 99 if that brings the years closer together."""
    years = np.array([int(text) for text in texts])
    distinct = np.unique(years)
    gaps = np.diff(distinct)
    if {len(text) for text in texts} != {2} or not len(gaps):
        return years
    if gaps.max() <= distinct[0] + 100 - distinct[-1]:
        return years
    return years + 100 * (years <= distinct[gaps.argmax()])


def _first_code(texts: list[str]) -> Array | pd.DatetimeIndex | None:
    return next((keys for keys, _ in read_codes(texts)), None)


def _parts_of_years(texts: list[str]) -> Array | None:
    found = next(filter(None, (_matches(pattern, texts) for pattern in _LETTERED)), [])
    units = {match["unit"].lower() for match in found}
    return _within_years(found, _PER_YEAR[units.pop()]) if len(units) == 1 else None


def _within_years(found: list[re.Match[str]], per_year: int) -> Array | None:
    years = _full_years([match["year"] for match in found])
    parts = np.array([int(match["part"]) for match in found])
    if not 1 <= parts.min() <= parts.max() <= per_year + (per_year == 52):
        return None
    # ISO 8601 and other conventions give a 53rd week to different years, so the labels decide.
    long_years = np.unique(years[parts == 53]).tolist()
    if long_years and all(map(_has_week_53, long_years)):
        long_years = [year for year in range(years.min(), years.max()) if _has_week_53(year)]
    return years * per_year + parts + np.searchsorted(long_years, years)


def _fiscal_years(texts: list[str]) -> Array | None:
    found = _matches(_SPAN, texts)
    if found and all((int(match[1]) + 1 - int(match[2])) % 100 == 0 for match in found):
        return _full_years([match[1] for match in found])
    return None


def _spans_of_years(texts: list[str]) -> Array | None:
    """Labels such as "1960-64" and "1965-69"."""
    found = _matches(_SPAN, texts)
    spans = {(int(match[2]) - int(match[1])) % 100 for match in found}
    if len(spans) != 1 or any(len(match[1]) < 4 for match in found):
        return None
    return np.array([int(match[1]) for match in found])


def _months_of_short_years(texts: list[str]) -> Array | None:
    """Labels such as "Jan-04", unless they would lie closer together as days of one year."""
    found = _matches(_MONTH_AND_NUMBER, texts)
    dates = _dates([match[1] or match[4] for match in found]) if found else None
    if dates is None:
        return None
    numbers = [match[2] or match[3] for match in found]
    keys = 12 * _full_years(numbers) + np.asarray(dates.month)
    days = _parsed([f"2000-{month}-{day}" for month, day in zip(dates.month, numbers)], "%Y-%m-%d")
    if days is not None:
        as_months, as_days = (np.diff(np.unique(values)) for values in (keys, days.day_of_year))
        if len(as_days) and (as_days == as_days.min()).sum() > (as_months == as_months.min()).sum():
            raise ValueError(
                f"The periods {listing(texts, 4)} are ambiguous: the number could be a day or a "
                "year. Convert the column with pd.to_datetime(..., format=...)."
            )
    return keys


def _parsed(texts: list[str], form: str) -> pd.DatetimeIndex | None:
    try:
        dates = pd.to_datetime(texts, format=form, utc=True)
    except ValueError:
        return None
    if dates.hasnans:
        return None
    if "%y" in form:  # pandas takes 68 for 2068, and 69 for 1969
        years = _full_years([f"{year % 100:02d}" for year in dates.year])
        late = (dates.year - years) > (dates.year - years).min()
        dates = dates.where(~late, dates - pd.DateOffset(years=100))
    return dates


def _days_and_months(texts: list[str]) -> pd.DatetimeIndex | None:
    found = _matches(_DAY_AND_MONTH, texts)
    if not found:
        return None
    mark, year = found[0][1], "%Y" if len(found[0][2]) == 4 else "%y"
    day_first = _parsed(texts, mark.join(["%d", "%m", year]))
    month_first = _parsed(texts, mark.join(["%m", "%d", year]))
    if day_first is None or month_first is None or day_first.equals(month_first):
        return month_first if day_first is None else day_first
    example = texts[int(np.argmax(day_first != month_first))]
    raise ValueError(
        f"The period {example!r} is ambiguous: the day or the month could come first. Convert "
        "the column with pd.to_datetime(..., dayfirst=True) or dayfirst=False."
    )


def _dates(texts: list[str]) -> pd.DatetimeIndex | None:
    forms = (*_DATE_FORMATS, "%b", "%B")
    return next((dates for form in forms if (dates := _parsed(texts, form)) is not None), None)


def _counted(texts: list[str]) -> Array | None:
    """Labels such as "wave 9" and "wave 10"."""
    found = _matches(_COUNTED, texts)
    if len({(match[1].casefold(), match[3].casefold()) for match in found}) != 1:
        return None
    numbers = [match[2] for match in found]
    # Only a count that holds both 99 and 00 is taken for years, as in "FY99" and "FY00".
    return _full_years(numbers) if {"99", "00"} <= {*numbers} else np.array([*map(int, numbers)])
