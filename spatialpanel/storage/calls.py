"""What the user wrote for a fit, as plain values, and back."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._frames import to_pandas
from spatialpanel.curves.smoothers.smoother import Smoother
from spatialpanel.estimators.gmm.options import GMM
from spatialpanel.inference.coordinates import matched_points, names_columns
from spatialpanel.panel.absorbed import AbsorbedTerm
from spatialpanel.panel.call import Call
from spatialpanel.panel.event import Event
from spatialpanel.panel.layout import Layout
from spatialpanel.storage.scopes import PackedScope
from spatialpanel.storage.values import (
    pack_frame,
    pack_labels,
    pack_series,
    unpack_frame,
    unpack_labels,
    unpack_series,
)

_FIELDS = ("options", "formula", "data", "fit", "former", "is_excerpt")
_PLAIN = (str, bytes, bool, int, float, type(None), np.generic)

_WITH_STATE: dict[str, Any] = {"smoother": Smoother, "absorbed": AbsorbedTerm, "gmm": GMM}


def pack_call(call: Call, layout: Layout) -> dict[str, Any] | None:
    """None if an argument has no plain form."""
    call = call.as_read()
    call = replace(call, fit=_with_bare_points(call.fit, layout))
    scope = PackedScope.of(call.scope)
    try:
        own = {name: _pack(getattr(call, name)) for name in _FIELDS}
    except TypeError:
        return None
    return {**own, "scope": (scope.packed, scope.python)}


def _with_bare_points(options: Mapping[str, Any], layout: Layout) -> Mapping[str, Any]:
    """The arguments of ``fit``, with no more of a table or a map than the entities' coordinates."""
    if isinstance(inner := options.get("cov_kwds"), Mapping):
        return {**options, "cov_kwds": _with_bare_points(inner, layout)}
    if (table := options.get("coordinates")) is None or names_columns(table):
        return options
    points, lonlat = matched_points(table, options.get("lonlat"), layout)
    table = pd.DataFrame(points, layout.entities, list("xyz"[: points.shape[1]]))
    return {**options, "coordinates": table, "lonlat": lonlat}


def unpack_call(packed: dict[str, Any], trust: bool) -> Call:
    """The call, as yet without its weights."""
    own = {name: _unpack(packed[name]) for name in _FIELDS}
    return Call(**own, scope=PackedScope(packed["scope"][0], packed["scope"][1], trust))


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
        return "series", pack_series(value)
    if type(value) is pd.DataFrame:
        return "frame", (pack_frame(value), pack_labels(value.index))
    for kind, family in _WITH_STATE.items():
        if isinstance(value, family):
            return kind, value.state()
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
        return unpack_series(contents)
    if kind == "frame":
        return unpack_frame(contents[0]).set_axis(unpack_labels(contents[1]))
    if kind in _WITH_STATE:
        return GMM(**contents) if kind == "gmm" else _WITH_STATE[kind].from_state(contents)
    return Event(_unpack(contents[0]), *contents[1:]) if kind == "event" else contents
