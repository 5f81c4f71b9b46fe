"""The modules, functions and constants that a formula uses, as a file holds them."""

from __future__ import annotations

import importlib
import io
import math
from collections.abc import Iterator, Mapping
from types import ModuleType
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from spatialpanel._checks import warn
from spatialpanel._frames import is_from
from spatialpanel.panel.formulas.known_functions import MODULES, NEEDS_TRUST
from spatialpanel.panel.formulas.scope import is_trusted
from spatialpanel.storage.bytecode import PYTHON
from spatialpanel.storage.pickles import UntrustedError, unpickle
from spatialpanel.storage.values import pack_series, unpack_series


class PackedScope(Mapping[str, Any]):
    """Each value is unpacked when it is needed, so one that fails stops only what needs it.

    A value is a module's name, a pickle, a Series in plain form, or None if it was not saved.
    ``python`` names the interpreter that packed them, or is None if the file does not say.
    """

    def __init__(self, packed: dict[str, Any], python: str | None, trust: bool = False) -> None:
        self.packed, self.python, self.is_trusted = packed, python, trust

    @classmethod
    def of(cls, scope: Mapping[str, Any], n_rows: float = math.inf) -> PackedScope:
        """Without any frame, and without columns of about ``n_rows`` or more."""
        packed: dict[str, Any] = {}
        python: str | None = PYTHON
        for name in scope:
            source = _holder(scope, name)
            if isinstance(source, cls) and not _may_hold_rows(source.packed[name], n_rows):
                packed[name] = source.packed[name]
                python = source.python if b"CodeType" in _bytes_of(packed[name]) else python
                continue
            try:
                packed[name] = _packed(scope[name], n_rows)
            except Exception as error:  # pickling can raise anything
                packed[name] = None
                if isinstance(error, _HoldsRowsError):
                    warn(
                        f"The formula's {name!r} is not saved, since it holds {error}. The saved "
                        "fit cannot evaluate the formula again. To keep that, make the term a "
                        "column of the data."
                    )
        return cls(packed, python, is_trusted(scope))

    def __contains__(self, name: object) -> bool:
        return name in self.packed

    def __getitem__(self, name: str) -> Any:
        packed = self.packed[name]
        if packed is None:
            raise ValueError(f"it uses {name!r}, which could not be saved")
        try:
            if isinstance(packed, tuple):
                return unpack_series(packed)
            if not isinstance(packed, str):
                return unpickle(packed, self.is_trusted, self.python)
            if not (self.is_trusted or packed in MODULES):
                raise UntrustedError
            return importlib.import_module(packed)
        except UntrustedError:
            raise ValueError(
                f"it uses {name!r}, which is no known transform. {NEEDS_TRUST}"
            ) from None
        except Exception as error:  # unpickling can raise anything
            raise ValueError(
                f"it uses {name!r}, which cannot be restored here ({error})"
            ) from error

    def __iter__(self) -> Iterator[str]:
        return iter(self.packed)

    def __len__(self) -> int:
        return len(self.packed)


class _HoldsRowsError(ValueError):
    pass


def _holder(scope: Mapping[str, Any], name: str) -> Mapping[str, Any]:
    """The innermost of several chained scopes that has the name."""
    inner = next((one for one in getattr(scope, "maps", ()) if name in one), None)
    return scope if inner is None else _holder(inner, name)


def _bytes_of(packed: Any) -> bytes:
    return packed if isinstance(packed, bytes) else b""


def _may_hold_rows(packed: Any, n_rows: float) -> bool:
    """Whether a value from a file has to be looked into before it is written again."""
    is_array = isinstance(packed, tuple) or b"ndarray" in _bytes_of(packed)
    return b"DataFrame" in _bytes_of(packed) or (is_array and n_rows < math.inf)


def _packed(value: Any, n_rows: float) -> Any:
    class Pickler(cloudpickle.Pickler):
        def persistent_id(self, part: Any) -> None:
            if isinstance(part, pd.DataFrame) or is_from("polars", part, "DataFrame", "LazyFrame"):
                raise _HoldsRowsError("a whole frame")
            is_column = isinstance(part, (pd.Series, pd.Index, list, np.ndarray))
            if is_column and len(getattr(part, "flat", part)) > 0.75 * n_rows:
                raise _HoldsRowsError("a column of rows")

    if isinstance(value, ModuleType):
        return value.__name__
    Pickler(file := io.BytesIO(), protocol=4).dump(value)
    return pack_series(value) if type(value) is pd.Series else file.getvalue()
