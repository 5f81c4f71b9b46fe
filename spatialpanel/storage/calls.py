"""What the user wrote for a fit, as plain values, and back."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._frames import to_pandas
from spatialpanel.curves.smoother import Smoother
from spatialpanel.estimators.gmm.options import GMM
from spatialpanel.panel.call import Call
from spatialpanel.panel.event import Event
from spatialpanel.storage.values import (
    PackedScope,
    pack_frame,
    pack_labels,
    unpack_frame,
    unpack_labels,
)

_FIELDS = ("options", "formula", "data", "fit", "former")
_PLAIN = (str, bytes, bool, int, float, type(None), np.generic)


def pack_call(call: Call) -> dict[str, Any] | None:
    """None if an argument has no plain form, as a column of geometries has not."""
    call, scope = call.without_weights(), PackedScope.of(call.scope)
    try:
        own = {name: _pack(getattr(call, name)) for name in _FIELDS}
    except TypeError:
        return None
    return {**own, "scope": (scope.packed, scope.python)}


def unpack_call(packed: dict[str, Any]) -> Call:
    """The call, as yet without its weights."""
    own = {name: _unpack(packed[name]) for name in _FIELDS}
    return Call(**own, scope=PackedScope(*packed["scope"]))


def _pack(value: Any) -> tuple[str, Any]:
    """The kind of a value, and its contents."""
    if (converted := to_pandas(value)) is not value:  # whose rows go by position
        return "array" if converted.ndim == 1 else "frame", (
            converted.to_numpy() if converted.ndim == 1 else _pack(converted)[1]
        )
    if isinstance(value, _PLAIN):
        return "plain", value.item() if isinstance(value, np.generic) else value
    if isinstance(value, np.ndarray):
        return "array", value
    if isinstance(value, Mapping):
        return "mapping", [(_pack(key), _pack(item)) for key, item in value.items()]
    if isinstance(value, (list, tuple)):
        return "list" if isinstance(value, list) else "tuple", [_pack(item) for item in value]
    if isinstance(value, (pd.Index, pd.Categorical)):
        return "labels", pack_labels(
            pd.Index(value) if isinstance(value, pd.Categorical) else value
        )
    if isinstance(value, pd.Series):
        return "series", (pack_labels(pd.Index(value)), pack_labels(value.index))
    if type(value) is pd.DataFrame:
        return "frame", (pack_frame(value), pack_labels(value.index))
    if isinstance(value, Smoother):
        return "smoother", value.state()
    if isinstance(value, GMM):
        return "gmm", value.state()
    if isinstance(value, Event):
        return "event", (_pack(value.treated), value.leads, value.cohorts)
    raise TypeError(f"{type(value).__name__} has no plain form.")


def _unpack(packed: tuple[str, Any]) -> Any:
    kind, contents = packed
    if kind == "mapping":
        return {_unpack(key): _unpack(item) for key, item in contents}
    if kind in ("list", "tuple"):
        return (list if kind == "list" else tuple)(map(_unpack, contents))
    if kind == "labels":
        return unpack_labels(contents)
    if kind == "series":
        return pd.Series(unpack_labels(contents[0])).set_axis(unpack_labels(contents[1]))
    if kind == "frame":
        return unpack_frame(contents[0]).set_axis(unpack_labels(contents[1]))
    if kind == "gmm":
        return GMM(**contents)
    if kind == "smoother":
        return Smoother.from_state(contents)
    return Event(_unpack(contents[0]), *contents[1:]) if kind == "event" else contents
