"""Read periods that are written as text."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from spatialpanel._checks import Array, listing

_PER_YEAR = {"q": 4, "m": 12, "h": 2, "s": 2, "w": 52}
_YEAR_THEN_PART = re.compile(r"(?P<year>\d{4})[\s\-:/_.]*(?P<unit>[qmhsw])(?P<part>\d{1,2})", re.I)
_PART_THEN_YEAR = re.compile(r"(?P<unit>[qmhsw])(?P<part>\d{1,2})[\s\-:/_.]+(?P<year>\d{4})", re.I)
_FISCAL_YEAR = re.compile(r"(\d{4})[-/–](\d{2}|\d{4})")
_DAY_AND_MONTH = re.compile(r"\d{1,2}([-/.])\d{1,2}\1(\d{2}|\d{4})")
_COUNTED = re.compile(r"(\D*)(\d+)(\D*)")
_DATE_FORMATS = (
    "ISO8601", "%Y/%m", "%m/%Y", "%m-%Y", "%b %Y", "%B %Y", "%b-%Y", "%B-%Y", "%b%Y", "%Y %b",
    "%Y-%b", "%Y %B", "%d %b %Y", "%d %B %Y", "%d-%b-%Y", "%d%b%Y", "%b %d, %Y", "%B %d, %Y",
    "%Y年%m月", "%Y年%m月%d日",
)  # fmt: skip


def read_time_text(labels: list[str]) -> tuple[Array | pd.DatetimeIndex, bool]:
    """Numbers or dates in the order of time, and whether the text spells plain numbers."""
    texts = [" ".join(label.split()) for label in labels]
    numbers = pd.to_numeric(pd.Series(texts, dtype=object), errors="coerce").to_numpy(float)
    if np.isfinite(numbers).all():
        return numbers, True
    for reader in (_parts_of_years, _fiscal_years, _days_and_months, _dates, _counted):
        keys = reader(texts)
        if keys is not None:
            return keys, False
    raise ValueError(
        f"The periods {listing(labels, 4)} cannot be put in the order of time. Give them as "
        "numbers, dates or an ordered pandas Categorical."
    )


def _matches(pattern: re.Pattern[str], texts: list[str]) -> list[re.Match[str]]:
    """A match for every text, or none at all."""
    found = [match for text in texts if (match := pattern.fullmatch(text))]
    return found if len(found) == len(texts) else []


def _parts_of_years(texts: list[str]) -> Array | None:
    found = _matches(_YEAR_THEN_PART, texts) or _matches(_PART_THEN_YEAR, texts)
    units = {match["unit"].lower() for match in found}
    if len(units) != 1:
        return None
    per_year = _PER_YEAR[units.pop()]
    years, parts = np.array([(int(match["year"]), int(match["part"])) for match in found]).T
    if per_year == 52 and parts.max() == 53:  # ISO weeks, of which some years have one more
        return _parsed([f"{year}-{part}-1" for year, part in zip(years, parts)], "%G-%V-%u")
    return years * per_year + parts if 1 <= parts.min() <= parts.max() <= per_year else None


def _fiscal_years(texts: list[str]) -> Array | None:
    found = _matches(_FISCAL_YEAR, texts)
    if found and all((int(match[1]) + 1 - int(match[2])) % 100 == 0 for match in found):
        return np.array([int(match[1]) for match in found])
    return None


def _parsed(texts: list[str], form: str) -> pd.DatetimeIndex | None:
    try:
        dates = pd.to_datetime(texts, format=form, utc=True)
    except ValueError:
        return None
    return None if dates.hasnans else dates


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
    return np.array([int(match[2]) for match in found])
