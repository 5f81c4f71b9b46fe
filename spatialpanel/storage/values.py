"""Labels, frames and a formula's objects as plain values, and back."""

from __future__ import annotations

import importlib
from collections.abc import Iterator, Mapping
from types import ModuleType
from typing import Any

import cloudpickle
import pandas as pd

from spatialpanel.storage.bytecode import PYTHON
from spatialpanel.storage.pickles import unpickle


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


class PackedScope(Mapping[str, Any]):
    """The modules, functions and constants that a formula uses, each unpacked when needed.

    A function that cannot be restored then stops only prediction from new data, not loading.
    ``python`` names the interpreter that packed them, or is None if the file does not say.
    """

    def __init__(self, packed: dict[str, str | bytes | None], python: str | None) -> None:
        self.packed, self.python = packed, python

    @classmethod
    def of(cls, scope: Mapping[str, Any]) -> PackedScope:
        if isinstance(scope, cls):
            return scope
        return cls({name: _pack(value) for name, value in scope.items()}, PYTHON)

    def __getitem__(self, name: str) -> Any:
        packed = self.packed[name]
        if packed is None:
            raise ValueError(f"it uses {name!r}, which could not be saved")
        try:
            if isinstance(packed, str):
                return importlib.import_module(packed)
            return unpickle(packed, self.python)
        except Exception as error:  # unpickling can raise anything
            raise ValueError(
                f"it uses {name!r}, which cannot be restored here ({error})"
            ) from error

    def __iter__(self) -> Iterator[str]:
        return iter(self.packed)

    def __len__(self) -> int:
        return len(self.packed)


def _pack(value: Any) -> str | bytes | None:
    if isinstance(value, ModuleType):
        return value.__name__
    try:
        return bytes(cloudpickle.dumps(value, protocol=4))
    except Exception:  # and so can pickling
        return None
