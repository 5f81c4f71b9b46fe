"""What a user wrote to build and fit a model, so that it can be done again with changes."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._frames import is_from
from spatialpanel.panel.alignment import PanelWeights
from spatialpanel.panel.event import Event
from spatialpanel.panel.formula import names_in
from spatialpanel.panel.layout import Layout
from spatialpanel.panel.other_weights import option_of

WEIGHTS = ("w", "extra_w", "durbin_w", "error_w")


class Held(str):
    """What a default came to in an earlier fit. A refit keeps it wherever it still serves."""


@dataclass(frozen=True)
class Call:
    """``options`` are those of ``from_formula`` or, without a formula, those of the class.

    ``scope`` holds what the formulas found beside their ``data``, and ``fit`` the arguments of fit.
    ``former`` holds each plain option that an earlier refit changed, with the value that it had.
    """

    options: Mapping[str, Any]
    formula: str | None = None
    data: pd.DataFrame | None = None
    scope: Mapping[str, Any] = field(default_factory=dict)
    fit: Mapping[str, Any] = field(default_factory=dict)
    former: tuple[tuple[str, Any], ...] = ()
    is_dynamic: bool = False  # whether the model that a held estimator suited has lags of y

    @classmethod
    def of_formula(
        cls, formula: str, data: pd.DataFrame, options: Mapping[str, Any], scope: Mapping[str, Any]
    ) -> "Call":
        written = {name: value for name, value in options.items() if not isinstance(value, Held)}
        call = cls(snapshot(written), formula, data)
        # A column hides a value of the same name, but not a function.
        outside = {
            name: scope[name]
            for name in call.names()
            if name in scope and (name not in {*data, *data.index.names} or callable(scope[name]))
        }
        return replace(call, scope=snapshot(outside))

    def was(self, name: str, *values: Any) -> bool:
        """Whether a refit has changed this option, or changed it from one of the ``values``."""
        own = [value for key, value in self.former if key == name]
        if name in ("dynamic", "factors", "durbin"):  # of which any form counts as the same
            own, values = list(map(bool, own)), tuple(map(bool, values))
        return any(value in own for value in values) if values else bool(own)

    def bootstrapped(self, reps: int, method: str | None, rng: Any) -> "Call":
        """The call that gives this fit with such a bootstrap."""
        keywords: dict[str, Any] = {"reps": reps, "method": method}
        if isinstance(rng, (int, np.integer)):
            keywords["rng"] = int(rng)
        if method is None:
            is_again = self.fit.get("cov_type") == "bootstrap"
            before = (self.fit.get("cov_kwds") or {}) if is_again else self.fit
            names = ("cov_type", "cov_kwds", "method")[: 2 + is_again]
            keywords |= {name: before[name] for name in names if name in before}
        return replace(self, fit={**self.fit, "cov_type": "bootstrap", "cov_kwds": keywords})

    def texts(self) -> Iterator[str]:
        """The formulas, and all else that may name columns."""
        named = {key: value for key, value in self.options.items() if key not in _NO_COLUMNS}
        return _texts([self.formula, *named.values(), self.fit.get("cov_kwds")])

    def names(self) -> list[str]:
        """All the names in those."""
        found = (name for text in self.texts() for part in names_in(text) for name in part)
        return list(dict.fromkeys(found))

    def without_weights(self) -> "Call":
        """The call with only the columns that it names. A layout has its weights."""
        options = {key: value for key, value in self.options.items() if key not in WEIGHTS}
        if self.data is None:
            return replace(self, options=options)
        kept = self.data.columns.isin([*self.texts(), *self.names(), *_labels(self.options)])
        return replace(self, options=options, data=self.data.loc[:, kept])

    def with_weights_of(self, layout: Layout) -> "Call":
        """The call with these weights, labelled by entity, in place of any that it had."""
        options = {"w": _labelled(layout.weights, layout)}
        for role, weights in layout.other_weights.items():
            option, name = option_of(role).partition("[")[0], role.partition(":")[2]
            own = _labelled(weights, layout)
            options[option] = {**options.get(option, {}), name: own} if name else own
        return replace(self, options={**self.options, **options})


_NO_COLUMNS = (*WEIGHTS, "effects", "missing", "dynamic", "factors", "drop_cols")


def _labels(options: Mapping[str, Any]) -> list[Any]:
    """Columns that are named by a number."""
    return [value for value in options.values() if isinstance(value, (int, np.integer))]


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, (Mapping, list, tuple)) and len(value) < 1000:
        for item in [*value, *value.values()] if isinstance(value, Mapping) else value:
            yield from _texts(item)


def _labelled(weights: PanelWeights, layout: Layout) -> Any:
    found = [one._relabelled(layout.entities[one.ids]) for one in weights.weights]
    by_period = zip(layout.periods.labels, weights.which)
    return found[0] if len(found) == 1 else {period: found[k] for period, k in by_period}


def snapshot(value: Any) -> Any:
    """A copy of arrays and frames, also inside containers, which the user may go on to change."""
    if type(value) is dict:
        copies = {id(item): snapshot(item) for item in {id(v): v for v in value.values()}.values()}
        return {key: copies[id(item)] for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(snapshot(item) for item in value)
    if isinstance(value, Event):
        return replace(value, treated=snapshot(value.treated))
    if isinstance(value, (pd.Series, pd.DataFrame)):
        return value.copy(deep=not _COPIES_ON_WRITE)
    if is_from("polars", value, "Series", "DataFrame"):
        return value.clone()
    return value.copy() if isinstance(value, np.ndarray) else value


_COPIES_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3
