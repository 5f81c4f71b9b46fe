"""Read users' columns as numbers or categories, and refuse those that would be misread."""

import re
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from spatialpanel._checks import Array, listing, plain, suggestion

_LOOKS_NUMERIC = re.compile(r"\s*[-+−(<>]?[$€£¥]?\s?[.,]?\d[\d.,'\s]*([eE][-+]?\d+)?\s?[%)*]?\s*")
_PLACEHOLDERS = {"", ".", "..", "...", "-", "--", "na", "n/a", "n.a.", "nan", "null", "#n/a"}


def column_of(data: pd.DataFrame, name: Any, role: str) -> pd.Series:
    """The column, or else the index level, called ``name``."""
    if name in data.columns:
        column = data[name]
        if column.ndim > 1:
            raise ValueError(f"The data have more than one column called {name!r}.")
        return column
    if name in data.index.names:
        return pd.Series(data.index.get_level_values(name), index=data.index, name=name)
    raise ValueError(
        f"{role} names {name!r}, which is not a column of the data."
        f"{suggestion(name, data.columns)} The columns are {listing(data.columns, 12)}."
    )


def is_text(column: pd.Series) -> bool:
    """Whether the column holds any strings."""
    if column.dtype.kind in "iufb":
        return False
    values = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column
    if values.dtype == object:
        return types.infer_dtype(values) in ("string", "mixed", "mixed-integer")
    return bool(types.is_string_dtype(values.dtype))


def numbers_as_text(name: Any, column: pd.Series) -> str:
    """What is wrong with such a column, which a formula would turn into dummies; or nothing."""
    distinct = pd.Series(column.dropna().unique(), dtype=object).map(str)
    values = distinct[:2000].tolist()
    real = [value for value in values if value.strip().casefold() not in _PLACEHOLDERS]
    numeric = sum(bool(_LOOKS_NUMERIC.fullmatch(value)) for value in real)
    if not real or numeric < 0.6 * len(real):
        return ""
    culprits = distinct[pd.to_numeric(distinct, errors="coerce").isna()].tolist() or values
    return (
        f"The column {name!r} holds numbers stored as text, such as {listing(culprits, 3)}. "
        "Convert it to numbers, for example with the thousands=, decimal= and na_values= "
        f"options of read_csv. If it really is a category, write C({name})."
    )


def refuse_numbers_as_text(name: Any, column: pd.Series) -> None:
    """Raise what ``numbers_as_text`` finds."""
    if fault := numbers_as_text(name, column):
        raise ValueError(fault)


def to_numbers(name: Any, column: pd.Series) -> Array:
    """A float copy of the column, with NaN for each missing value."""
    if is_text(column):
        refuse_numbers_as_text(name, column)
    try:
        if is_text(column) or column.dtype.kind in "mMc":
            raise TypeError
        if isinstance(column.dtype, pd.CategoricalDtype):
            column = column.astype(object)
        return column.to_numpy(dtype=float, na_value=np.nan, copy=True)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name!r} must be numeric, but it holds values such as "
            f"{listing(column.dropna().unique()[:3])}."
        ) from None


def for_formula(column: pd.Series, keeps_text: bool = False) -> pd.Series:
    """A complete column in one of the plain types that every formula engine understands.

    Text becomes a category, unless an expression is to work on the strings (``keeps_text``).
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    if is_text(column):
        text = column.astype(object).map(str).astype(object)
        return text if keeps_text else text.astype("category")
    if column.dtype == object or not isinstance(column.dtype, np.dtype):
        plain_type = getattr(column.dtype, "numpy_dtype", np.dtype(object))
        column = column.astype(plain_type) if plain_type.kind in "biuf" else column
        if column.dtype == object or plain_type.kind == "O":
            column = column.astype(object).infer_objects()
            if types.infer_dtype(column) in ("decimal", "mixed-integer-float"):
                column = column.astype(float)
    if column.dtype.kind in "iuf" and column.dtype.itemsize < 8:
        # Narrow integers overflow, and narrow floats lose digits, inside a formula.
        column = column.astype(float if column.dtype.kind == "f" else np.int64)
    return column


def refuse_infinite(name: Any, values: Array, entity: Any, time: Any) -> None:
    """Name the first infinite value's entity and period."""
    if (bad := np.flatnonzero(np.isinf(values))).size:
        raise ValueError(
            f"{name!r} is infinite in {bad.size:,} rows, first for entity "
            f"{plain(entity.iloc[bad[0]])!r} in period {plain(time.iloc[bad[0]])!r}. The log of "
            "zero, or a division by zero, is the usual cause. Use another transformation, or set "
            "those values to NaN to treat them as missing."
        )


def refuse_rows(marks: Array, fault: str, advice: str, entity: pd.Series, time: pd.Series) -> None:
    """Name the first of the marked rows, if there is any."""
    if marks.any():
        row = marks.argmax()
        raise ValueError(
            f"{fault} in {marks.sum():,} of the rows, first in row {plain(entity.index[row])!r}, "
            f"for entity {plain(entity.iloc[row])!r} in period {plain(time.iloc[row])!r}. {advice}"
        )


def aligned_with(data: pd.DataFrame | pd.Series, values: Any, name: str) -> Any:
    """Pandas ``values`` in the row order of ``data``, matched by index."""
    if values.index.equals(data.index):
        return values
    if values.index.is_unique and data.index.isin(values.index).all():
        return values.reindex(data.index)
    raise ValueError(
        f"The index of {name} does not match that of the other data. Give them the same index, "
        "or pass plain arrays in the same row order."
    )


def are_names(by: Any) -> bool:
    """Whether this lists columns by name."""
    return isinstance(by, (list, tuple)) and len(by) < 20 and all(isinstance(b, str) for b in by)
