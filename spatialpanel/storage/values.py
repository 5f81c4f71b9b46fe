"""Labels and frames as plain values, and back."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd


def pack_labels(index: pd.Index) -> dict[str, Any]:
    """An index in a form that does not depend on the version of pandas."""
    if isinstance(index, pd.MultiIndex):
        levels = [pack_labels(level) for level in index.levels]
        return {"kind": "levels", "levels": levels, "codes": [code.copy() for code in index.codes]}
    packed: dict[str, Any]
    if isinstance(index, pd.RangeIndex):
        packed = {"kind": "range", "range": (index.start, index.stop, index.step)}
    elif isinstance(index, pd.PeriodIndex):
        packed = {"kind": "period", "ordinals": index.asi8, "dtype": str(index.dtype)}
    elif isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        packed = {"kind": "zoned", "utc": index.tz_convert(None).to_numpy(), "zone": index.tz}
    elif isinstance(index, pd.CategoricalIndex):
        categories = pack_labels(index.categories)
        packed = {
            "kind": "category",
            "categories": categories,
            "codes": index.codes,
            "ordered": index.ordered,
        }
    elif index.hasnans and not isinstance(index.dtype, np.dtype) and index.dtype.kind in "biu":
        values = index.to_numpy(index.dtype.numpy_dtype, na_value=0)
        packed = {"kind": "masked", "values": values, "missing": index.isna()}
    else:
        packed = {"kind": "values", "values": index.to_numpy()}
    return {**packed, "name": index.name}


def unpack_labels(packed: dict[str, Any]) -> pd.Index:
    """The index that :func:`pack_labels` took apart."""
    kind = packed["kind"]
    if kind == "levels":
        levels = [unpack_labels(level) for level in packed["levels"]]
        return pd.MultiIndex(levels, packed["codes"], names=[level.name for level in levels])
    if kind == "range":
        values = pd.RangeIndex(*packed["range"])
    elif kind == "period":
        values = pd.arrays.PeriodArray(
            packed["ordinals"], pd.api.types.pandas_dtype(packed["dtype"])
        )
    elif kind == "zoned":
        values = pd.DatetimeIndex(packed["utc"]).tz_localize("UTC").tz_convert(packed["zone"])
    elif kind == "category":
        categories = unpack_labels(packed["categories"])
        values = pd.Categorical.from_codes(packed["codes"], categories, packed["ordered"])
    elif kind == "masked":
        values = pd.array(packed["values"])
        values[packed["missing"]] = pd.NA
    else:
        values = packed["values"]
    return pd.Index(values, name=packed["name"], tupleize_cols=False)


def pack_frame(frame: pd.DataFrame) -> dict[str, Any]:
    """A frame's columns, without its index."""
    columns = {name: pack_labels(pd.Index(column)) for name, column in frame.items()}
    return {"n_rows": len(frame), "columns": columns}


def unpack_frame(packed: dict[str, Any]) -> pd.DataFrame:
    """The frame that :func:`pack_frame` took apart."""
    columns = {name: unpack_labels(column) for name, column in packed["columns"].items()}
    return pd.DataFrame(columns, range(packed["n_rows"]))


def pack_series(series: pd.Series) -> tuple[dict[str, Any], dict[str, Any]]:
    """A column with its index."""
    return pack_labels(pd.Index(series)), pack_labels(series.index)


def unpack_series(packed: tuple[dict[str, Any], dict[str, Any]]) -> pd.Series:
    """The column that :func:`pack_series` took apart."""
    return pd.Series(unpack_labels(packed[0])).set_axis(unpack_labels(packed[1]))
