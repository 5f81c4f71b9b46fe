"""The names and labels of a model: all that is kept of it when its data are removed."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property

import pandas as pd

from spatialpanel._checks import Array
from spatialpanel.panel.alignment import PanelWeights
from spatialpanel.panel.formula import Formula
from spatialpanel.panel.inputs import ONES
from spatialpanel.panel.periods import Periods
from spatialpanel.parts.parameters import Parameters
from spatialpanel.parts.structure import Structure
from spatialpanel.weights.operator import PanelOperator

# A regressor: the name of the column that it comes from, and whether it is its spatial lag.
Source = tuple[str, bool]


def source_names(sources: list[Source]) -> list[str]:
    """``x`` for a column, and ``W.x`` for its spatial lag."""
    return [f"W.{name}" if lagged else name for name, lagged in sources]


def centred_curves(sources: list[Source]) -> list[bool]:
    """Which curves average zero: smooth terms, and a term's curves along its later indices."""
    return [source[0] == ONES or source in sources[:k] for k, source in enumerate(sources)]


@dataclass(frozen=True)
class Layout:
    """Periods and weights include a dynamic model's first period."""

    structure: Structure
    outcome: str
    exog: list[Source]
    varying: list[Source]
    scale: list[str]
    intercept: str | None  # the name of the column of ones
    by: list[str]  # the index of each varying term
    by_is_time: list[bool]
    entity_name: str
    time_name: str
    entities: pd.Index
    periods: Periods
    weights: PanelWeights
    absent: Array  # (N, periods)
    missing: str
    nobs: int
    n_gaps: int
    notes: tuple[str, ...]
    formula: str | None = None
    formulas: dict[str, Formula] = field(default_factory=dict)
    terms: dict[str, list[str]] = field(default_factory=dict)
    row_order: Array | None = None  # of unlabelled weights, where that is not the sorted one
    endogenous: tuple[str, ...] = ()  # the columns that are, whose spatial lags then are too
    instruments: tuple[str, ...] = ()  # those from outside the model
    dummies: tuple[str, ...] = ()  # "period", "entity": effects that regressors stand in for

    @property
    def first(self) -> int:
        """The number of leading periods that serve only as initial values."""
        return self.structure.dynamics.initial_periods

    @property
    def has_durbin(self) -> bool:
        return any(lagged for _, lagged in self.exog + self.varying)

    @property
    def has_instruments(self) -> bool:
        return bool(self.endogenous or self.instruments)

    @property
    def uses_weights(self) -> bool:
        return self.structure.is_spatial or self.has_durbin

    def sample_operator(self) -> PanelOperator:
        """The weights of the periods that have equations."""
        return self.weights.operator(~self.absent).periods(slice(self.first, None))

    @cached_property
    def parameters(self) -> Parameters:
        return self.structure.parameters(source_names(self.exog), self.outcome, self.scale)

    @property
    def coef_names(self) -> list[str]:
        return self.parameters.names[self.parameters.span("regressors", "dynamics")]

    @property
    def varying_names(self) -> list[str]:
        """``s(v)`` for a smooth term, and ``x[u]`` for a term that varies along several indices."""
        return [
            f"s({by})"
            if source[0] == ONES
            else f"{name}[{by}]"
            if self.varying.count(source) > 1
            else name
            for source, name, by in zip(self.varying, source_names(self.varying), self.by)
        ]

    @property
    def centred(self) -> list[bool]:
        return centred_curves(self.varying)

    @property
    def curve_aliases(self) -> list[list[str]]:
        """For each curve, the names by which users may choose it: its own, then broader ones."""
        term_of = {column: term for term, columns in self.terms.items() for column in columns}
        return [
            [own, by]
            if name == ONES
            else [own, "W." * lagged + name, "W." * lagged + term_of.get(name, name)]
            for own, (name, lagged), by in zip(self.varying_names, self.varying, self.by)
        ]

    @property
    def index_names(self) -> str:
        return ", ".join(dict.fromkeys(self.by))

    @property
    def param_names(self) -> list[str]:
        return list(self.parameters.names)


@dataclass(frozen=True)
class Rows:
    """The user's rows that have an equation, in the user's order."""

    cells: Array  # each one's place on the sample's grid
    positions: Array  # each one's place among all the rows that were given
    labels: pd.Index
    n_given: int
