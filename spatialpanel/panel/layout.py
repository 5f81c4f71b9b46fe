"""The names and labels of a model: all that is kept of it when its data are removed."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import compress
from typing import cast

import numpy as np
import pandas as pd

from spatialpanel._checks import Array
from spatialpanel.numerics.panel_operator import SLOPE, PanelOperator
from spatialpanel.numerics.spatial_matrix import SpatialMatrix
from spatialpanel.panel.absorbed import TermLevels
from spatialpanel.panel.alignment import PanelWeights, operator_of
from spatialpanel.panel.curve_label import SMOOTH, CurveLabel
from spatialpanel.panel.event import EventTerm
from spatialpanel.panel.formulas.formula import Formula
from spatialpanel.panel.index import is_count
from spatialpanel.panel.inputs import ONES
from spatialpanel.panel.offset import Offset
from spatialpanel.panel.rho_index import RhoIndex
from spatialpanel.panel.roster import Roster
from spatialpanel.panel.time.periods import Periods
from spatialpanel.parts.decay_filter import Anchor, DecayFilter
from spatialpanel.parts.entity_lags import LagByEntity
from spatialpanel.parts.parameters import Parameters
from spatialpanel.parts.sites import Sites
from spatialpanel.parts.structure import Structure
from spatialpanel.weights.decay import Decay

# A regressor: the name of the column that it comes from, and whether it is its spatial lag.
# A lag by one of several named matrices has that name in place of True.
Source = tuple[str, bool | str]


def source_names(sources: list[Source]) -> list[str]:
    """``x`` for a column, ``W.x`` for its spatial lag, and ``W.trade.x`` for a named matrix's."""
    return [_prefix(lagged) + name for name, lagged in sources]


def _prefix(lagged: bool | str) -> str:
    return f"W.{lagged}." if isinstance(lagged, str) else ("W." if lagged else "")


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
    order_doubt: str = ""  # why rows without labels may not follow the sorted entities
    other_weights: dict[str, PanelWeights] = field(default_factory=dict)  # by role
    rho: RhoIndex | None = None
    endogenous: tuple[str, ...] = ()  # the columns that are, whose spatial lags then are too
    predetermined: tuple[str, ...] = ()  # those that answer past errors, likewise
    instruments: tuple[str, ...] = ()  # those from outside the model
    event: EventTerm | None = None
    surfaces: dict[str, Sites] = field(default_factory=dict)  # by the name of their index
    absorbed: tuple[TermLevels, ...] = ()
    weighted_by: str | None = None  # the name of the observation weights
    offset: Offset | None = None
    # The regressors that predict outcomes perfectly, and so are dropped. With each comes the
    # combination of columns, and of ONES, that it equals in the other rows, if there is one.
    separated: dict[str, dict[str, float] | None] = field(default_factory=dict)
    decay: Decay | None = (
        None  # among the entities, whose ``weights`` are then at the anchor's rate
    )

    @property
    def has_map(self) -> bool:
        return self.weights.has_links

    @property
    def is_heterogeneous(self) -> bool:
        return isinstance(self.structure.outcome, LagByEntity)

    @property
    def effect_names(self) -> list[str]:
        """Each kind of fixed effect, by the columns that define it."""
        own = [
            (self.time_name, self.entity_name)[one.axis] for one in self.structure.effects.dummies
        ]
        return list(dict.fromkeys(own + [one.term.title for one in self.absorbed]))

    def describe_effects(self) -> str:
        """The option ``effects``, and what is absorbed beyond it."""
        effects = self.structure.effects
        return ", ".join([effects.key, *self.effect_names[len(effects.dummies) :]])

    @property
    def n_initial(self) -> int:
        """The number of leading periods that serve only as initial values."""
        return self.structure.dynamics.initial_periods

    @property
    def roster(self) -> Roster:
        return Roster(self.entities, self.order_doubt)

    @property
    def period_labels(self) -> pd.Index:
        """Those of the periods that have equations."""
        return self.periods.labels[self.n_initial :].rename(self.time_name)

    @property
    def has_durbin(self) -> bool:
        return any(lagged for _, lagged in self.exog + self.varying)

    @cached_property
    def event_columns(self) -> Array:
        """Which of the regressors are an event's dummies, or their lags."""
        names = set(self.event.names if self.event else ())
        return np.array([name in names for name, _ in self.exog], bool)

    @property
    def sites(self) -> tuple[Sites | None, ...]:
        """Those of each varying term, if any is a surface."""
        return tuple(map(self.surfaces.get, self.by)) if self.surfaces else ()

    @property
    def has_instruments(self) -> bool:
        return bool(self.endogenous or self.predetermined or self.instruments)

    @property
    def anchor(self) -> Anchor:
        """That of a model with a ``decay``."""
        return cast(DecayFilter, self.structure.outcome).anchor

    def at_rate(self, rate: float) -> "Layout":
        """That of the ordinary model whose weights are those of the ``decay`` at one rate."""
        own = cast(Decay, self.decay).weights(rate)._relabelled(pd.RangeIndex(len(self.entities)))
        structure = replace(self.structure, outcome=self.structure.outcome.at_fixed_weights)
        weights = replace(self.weights, weights=(own,))
        return replace(self, structure=structure, weights=weights, decay=None)

    @cached_property
    def weights_slope(self) -> PanelOperator:
        """The derivative of every period's weights in the rate of decay."""
        rate, step = self.anchor.rate, 1e-4 * self.anchor.rate
        above, below = (
            self.at_rate(at).weights.operator(~self.absent) for at in (rate + step, rate - step)
        )
        rises = (one.sparse - other.sparse for one, other in zip(above.matrices, below.matrices))
        return PanelOperator([SpatialMatrix(rise / (2 * step)) for rise in rises], above.which)

    @property
    def filter_span(self) -> slice:
        """The places of the outcome filter's parameters, without a rate of decay."""
        start = self.parameters.span("outcome").start
        return slice(start, start + len(self.structure.outcome.at_fixed_weights.names))

    @property
    def spillovers(self) -> Array:
        """Which parameters multiply the weights."""
        marks, span = np.zeros(len(self.parameters), bool), self.parameters.span
        marks[span("regressors")] = [bool(lagged) for _, lagged in self.exog]
        marks[span("dynamics")] = [side for _, side in self.structure.dynamics.places]
        marks[self.filter_span] = marks[span("errors")] = True
        return marks

    def sample_operator(self) -> PanelOperator:
        """The weights of the periods that have equations."""
        whole = operator_of(self.weights, self.other_weights, ~self.absent)
        if self.decay is not None and not self.anchor.held:
            whole = whole.carrying({SLOPE: self.weights_slope}, None)
        later = whole.periods(slice(self.n_initial, None))
        return later.carrying(
            later.others, None if self.rho is None else self.rho.shapes(self.rho.values)
        )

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
        """Which varying terms average zero, as the intercept of a nonlinear response does too."""
        levelless = None if self.structure.response.is_linear else self.intercept
        own = zip(centred_curves(self.varying), self.varying)
        return [is_centred or name == levelless for is_centred, (name, _) in own]

    @cached_property
    def curves(self) -> list[CurveLabel]:
        """All that is shown as a curve: the varying terms, and then parameters that vary."""
        roles = {self.intercept: "intercept of", ONES: SMOOTH}
        centred = self.centred
        found = [
            CurveLabel(aliases, by, is_time, roles.get(name, "coefficient in"), is_centred)
            for aliases, by, is_time, (name, _), is_centred in zip(
                self.curve_aliases, self.by, self.by_is_time, self.varying, centred
            )
        ]
        return found + (self.rho.curves if self.rho else [])

    @property
    def smooth_terms(self) -> Array:
        """Which of the varying terms are additive ones."""
        return np.array([name == ONES for name, _ in self.varying], bool)

    @property
    def curve_aliases(self) -> list[list[str]]:
        """For each curve, the names by which users may choose it: its own, then broader ones."""
        term_of = {column: term for term, columns in self.terms.items() for column in columns}
        return [
            [own, by]
            if name == ONES
            else [own, _prefix(lagged) + name, _prefix(lagged) + term_of.get(name, name)]
            for own, (name, lagged), by in zip(self.varying_names, self.varying, self.by)
        ]

    @property
    def index_names(self) -> str:
        return ", ".join(dict.fromkeys(self.by))

    @property
    def param_names(self) -> list[str]:
        """Those that users see."""
        return list(compress(self.parameters.names, self.parameters.shown))


@dataclass(frozen=True)
class Rows:
    """The user's rows that have an equation, in the user's order."""

    cells: Array  # each one's place on the sample's grid
    positions: Array  # each one's place among all the rows that were given
    labels: pd.Index
    n_given: int

    def taken(self, grid: Array) -> Array:
        """Their values (rows, k) in a ``grid`` (N, T, k), which cannot be changed through them."""
        values = grid.reshape(-1, grid.shape[2])
        if not is_count(self.cells, len(values)):
            values = np.take(values, self.cells, axis=0)
        values.flags.writeable = False
        return values
