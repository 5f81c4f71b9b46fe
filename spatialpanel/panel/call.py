"""What a user wrote to build and fit a model, so that it can be done again with changes."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._checks import Array
from spatialpanel._frames import to_pandas
from spatialpanel._types import Seed
from spatialpanel.panel.absorbed import AbsorbedTerm, crossed_names
from spatialpanel.panel.alignment import PanelWeights
from spatialpanel.panel.formulas.scope import Scope, snapshot
from spatialpanel.panel.formulas.subset import Subset
from spatialpanel.panel.formulas.syntax import names_in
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
    chosen: Array | None = None  # the positions of the subset's rows, and of all that were read
    read: Array | None = None
    is_excerpt: bool = False  # whether ``data`` lack the rows that were not read

    @classmethod
    def of(
        cls,
        options: Mapping[str, Any],
        formula: str | None = None,
        data: pd.DataFrame | None = None,
        scope: Mapping[str, Any] | None = None,
        *rows: Array,
    ) -> "Call":
        """With copies of the options, which the user may go on to change."""
        own = {name: one for name, one in options.items() if not isinstance(one, Held)}
        own = {
            k: one for k, one in own.items() if one is not None or k not in ("subset", "drop_cols")
        }
        chosen, read = rows if "subset" in own else (None, None)
        return cls(
            snapshot(own), formula, data, {} if scope is None else scope, chosen=chosen, read=read
        )

    def was(self, name: str, *values: Any) -> bool:
        """Whether a refit has changed this option, or changed it from one of the ``values``."""
        own = [value for key, value in self.former if key == name]
        if name in ("dynamic", "factors", "durbin"):  # of which any form counts as the same
            own, values = list(map(bool, own)), tuple(map(bool, values))
        return any(value in own for value in values) if values else bool(own)

    def bootstrapped(self, reps: int, method: str | None, rng: Seed) -> "Call":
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
        effects = _texts([self.options.get("absorb"), self.options.get("trends")])
        crossed = [crossed_names(text) for text in effects]
        return _texts([self.formula, *named.values(), self.fit.get("cov_kwds"), crossed])

    def names(self) -> list[str]:
        """All the names in those."""
        found = (name for text in self.texts() for part in names_in(text) for name in part)
        return list(dict.fromkeys(found))

    def in_subset(self, value: Any) -> Any:
        """The arguments of ``fit``, with only the subset's rows of any column for all the data."""
        if self.chosen is None or self.data is None:
            return value
        if isinstance(value, Mapping):
            return {key: self.in_subset(item) for key, item in value.items()}
        if isinstance(value, (list, tuple)) and len(value) == 2:
            return [self.in_subset(item) for item in value]
        if np.shape(value) != (len(self.data),):
            return value
        return Subset(self.data.index, self.chosen, self.chosen, self.chosen[:0]).cut(value)

    def as_read(self) -> "Call":
        """The call with only the rows and the columns that it read. A layout has its weights."""
        options = {key: value for key, value in self.options.items() if key not in WEIGHTS}
        call = replace(self, options=options, fit=self.in_subset(self.fit))
        if self.data is None:
            return replace(call, options=_with_read_indices(options))
        numbered = [one for one in options.values() if isinstance(one, (int, np.integer))]
        kept = self.data.columns.isin([*self.texts(), *self.names(), *numbered])
        call = replace(call, data=self.data.loc[:, kept])
        if self.read is None or self.chosen is None:
            return call
        labels = self.data.index
        subset = Subset(labels, self.chosen, self.read, self.read[:0])

        def cut(values: Any) -> Any:
            is_column = isinstance(
                values, (np.ndarray, pd.Series, pd.DataFrame, pd.Index, pd.Categorical, list)
            )
            return subset.cut(values) if is_column and len(values) == len(labels) else values

        options = {name: cut(value) for name, value in options.items()}
        options["subset"] = labels[self.chosen] if labels.is_unique else subset.places >= 0
        scope = self.scope
        if isinstance(scope, Scope):
            scope = Scope.over(scope, {name: cut(value) for name, value in scope.items()})
        is_excerpt = self.is_excerpt or len(self.read) < len(labels)
        data = subset.cut(call.data)
        return replace(call, options=options, data=data, scope=scope, is_excerpt=is_excerpt)

    def with_weights_of(self, layout: Layout) -> "Call":
        """The call with these weights, labelled by entity, in place of any that it had."""
        options = {"w": _labelled(layout.weights, layout)} if layout.has_map else {}
        if layout.decay is not None:
            options["w"] = layout.decay._among(np.arange(len(layout.entities)), layout.entities)
        for role, weights in layout.other_weights.items():
            option, name = option_of(role).partition("[")[0], role.partition(":")[2]
            own = _labelled(weights, layout)
            options[option] = {**options.get(option, {}), name: own} if name else own
        return replace(self, options={**self.options, **options})


_NO_COLUMNS = (*WEIGHTS, "subset", "effects", "missing", "dynamic", "factors", "drop_cols")


def _texts(value: Any) -> Iterator[str]:
    if isinstance(value, str):
        yield value
    elif isinstance(value, AbsorbedTerm):
        yield from value.variables
    elif isinstance(value, (Mapping, list, tuple)) and len(value) < 1000:
        for item in [*value, *value.values()] if isinstance(value, Mapping) else value:
            yield from _texts(item)


def _labelled(weights: PanelWeights, layout: Layout) -> Any:
    found = [one._relabelled(layout.entities[one.ids]) for one in weights.weights]
    by_period = zip(layout.periods.labels, weights.which)
    return found[0] if len(found) == 1 else {period: found[k] for period, k in by_period}


def _with_read_indices(options: Mapping[str, Any]) -> Mapping[str, Any]:
    """A frame or a mapping in ``by`` may hold more than the indices that the varying terms name."""
    varying, by = options.get("exog_varying"), to_pandas(options.get("by"))
    if not isinstance(varying, Mapping):
        return options
    if isinstance(by, Mapping):
        return {**options, "by": {name: by[name] for name in varying}}
    names = [one for name in varying for one in (name if isinstance(name, tuple) else [name])]
    return {**options, "by": by[list(dict.fromkeys(names))]}
