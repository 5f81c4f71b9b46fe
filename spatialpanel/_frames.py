"""Take polars' frames and columns wherever pandas' are taken."""

import sys
from collections.abc import Mapping
from typing import Any

import pandas as pd


def is_from(library: str, source: Any, *classes: str) -> bool:
    """Whether ``source`` is of one of a library's classes. If so, the user has imported it."""
    module = sys.modules.get(library)
    return module is not None and isinstance(source, tuple(getattr(module, c) for c in classes))


def to_pandas(source: Any) -> Any:
    """A pandas copy of a polars frame or column; anything else as it is."""
    if is_from("polars", source, "DataFrame", "LazyFrame"):
        return pd.DataFrame({c.name: _column(c) for c in source.lazy().collect().get_columns()})
    return _column(source) if is_from("polars", source, "Series") else source


def _column(column: Any) -> pd.Series:
    # polars' own to_pandas needs pyarrow, and forgets that an Enum has an order.
    kind, name = column.dtype, column.name or None
    if is_from("polars", kind, "Enum"):
        values = pd.Categorical(column.to_list(), kind.categories.to_list(), ordered=True)
        return pd.Series(values, name=name)
    is_plain = kind.is_float() or (kind.is_integer() and not column.null_count())
    return pd.Series(column.to_numpy() if is_plain else column.to_list(), name=name)


def new_rows(data: Any) -> Any:
    """A mapping of columns, or another library's frame, as a pandas one."""
    return pd.DataFrame(data) if isinstance(data, Mapping) else to_pandas(data)
