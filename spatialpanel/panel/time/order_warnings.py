"""Period labels that can be read, but that leave the order of time or a step in doubt."""

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.panel.time.periods import Periods
from spatialpanel.panel.time.text import are_month_names, skipped_iso_week


def order_warnings(
    periods: Periods, entity_codes: Array, time_codes: Array, strict: bool
) -> list[str]:
    """Warnings about labels that leave the order of time open, given each row's codes.

    The rows' order never decides. But where it shows that a year of named months does not
    start in January, and the order matters to the result (``strict``), that is an error.
    """
    if periods.categories is not None:
        return []
    if periods.numeric and periods.labels.dtype.kind in "iuf":
        if strict and (cause := lost_zero(periods.positions)):
            raise ValueError(f"The periods cannot be put in the order of time. {cause}")
        return _warnings_about_numbers(periods.positions)
    if year := skipped_iso_week(periods.labels):
        return [
            f"Week 1 of {year + 1} is taken to follow week 52, but in ISO 8601 {year} has a "
            "week 53. If that is missing here, give the periods as dates."
        ]
    if not are_month_names(periods.labels):
        return []
    rows = np.argsort(entity_codes, kind="stable")
    same, codes = np.diff(entity_codes[rows]) == 0, time_codes[rows]
    for start in range(len(periods)):
        if (np.diff((codes - start) % len(periods))[same] > 0).all():
            break
    else:
        start = -1
    if start == 0:
        return []
    order = np.roll(periods.labels, -max(start, 0)).tolist()
    seen = f", and the data start in {order[0]!r}" if start > 0 else ""
    warning = (
        "The periods cannot be put in the order of time for certain: months without a year do "
        f"not say which comes first{seen}. Add the year, or give the order, as in "
        f"pd.Categorical(..., {order}, ordered=True)."
    )
    if strict and start > 0:
        raise ValueError(warning)
    return [f"{warning} They are taken to start in {periods.labels[0]!r}."]


def lost_zero(numbers: Array) -> str:
    """A sentence on codes such as "2004.10" that were read as numbers, if these look like them."""
    parts, tens = set((numbers % 1 * 100).round(1)), set(range(10, 100, 10))
    if numbers.min() < 1000 or not parts & {11, 12}:
        return ""
    if parts <= {11, 12, *tens} and max(parts) > 12:
        return (
            "The periods look like a year and a month, as in 2004.9 and 2004.10, but as numbers "
            "October equals January, and November comes before February. Read that column as text."
        )
    if parts <= {*range(11, 54), *tens} and max(parts) > 53:
        return (
            "The periods look like a year and a week, as in 2021.9 and 2021.10, but as numbers "
            "week 10 equals week 1, and comes before week 2. Read that column as text."
        )
    return ""


def _warnings_about_numbers(numbers: Array) -> list[str]:
    if numbers[0] == 0 and numbers[-1] == 99 and np.diff(numbers).max() > 50:
        return [
            "The periods run from 0 to 99 with a long gap, and are taken in that order. If they "
            "are years, and 0 follows 99, write them with four digits."
        ]
    return [warning] if (warning := lost_zero(numbers)) else []
