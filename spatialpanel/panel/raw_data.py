"""The user's own columns behind a model's terms, which questions about a variable start from."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel.panel.columns import column_of
from spatialpanel.panel.formulas import lags
from spatialpanel.panel.formulas.formula import Formula
from spatialpanel.panel.formulas.scope import snapshot
from spatialpanel.panel.formulas.syntax import names_in
from spatialpanel.panel.inputs import ONES, Inputs
from spatialpanel.panel.layout import Layout
from spatialpanel.panel.offset import OFFSET_ROLES
from spatialpanel.weights.labels import as_labels, label_key

_DIVISOR = re.compile(r"(?<=[A-Za-z_)]) ?/ ?[A-Za-z_]\w*(?=\))")


@dataclass(frozen=True)
class RawData:
    """Columns by name, in the user's row order: those of ``frame``, and then the ``others``."""

    others: Mapping[str, Any]
    frame: pd.DataFrame | None = None

    @classmethod
    def of(cls, inputs: Inputs) -> "RawData":
        """For arrays, each column is a variable of its own."""
        columns: dict[str, Any] = {one.name: one.values for one in inputs.indices}
        columns |= {} if inputs.written else inputs.columns
        if inputs.rho is not None and inputs.rho_levels is not None:
            codes = np.nan_to_num(np.asarray(inputs.rho.values), nan=-1).astype(int)
            columns[inputs.rho.name] = pd.Categorical.from_codes(codes, inputs.rho_levels)
        for group in inputs.curves:
            columns |= {
                k: v for k, v in (group.columns or {}).items() if v is not None and k not in columns
            }
        if inputs.event is not None:
            columns.pop(term := f"event({inputs.event.treated})", None)
            columns.setdefault(inputs.event.treated, inputs.columns[term])
        columns |= {k: v.array for one in inputs.absorbed for k, v in one.table.items()}
        keys = {str(key.name): snapshot(key) for key in (inputs.entity, inputs.time)}
        written = inputs.written
        return (
            cls(columns | keys | written.outside, written.frame) if written else cls(columns | keys)
        )

    def table(self, layout: Layout) -> pd.DataFrame:
        """The entity, the period and the variables, in the rows of the fit's entities."""
        keys, frame = [layout.entity_name, layout.time_name], self.frame
        own = set() if frame is None else {*frame.columns, *frame.index.names} - set(keys)
        shifts = offset_columns(layout)
        absorbed = [name for one in layout.absorbed for name in one.term.variables]
        columns = {
            name: column_of(frame, name, "The model").array if name in own else self.others[name]
            for name in dict.fromkeys([*keys, *columns_read(layout), *absorbed, *shifts])
        }
        columns = {name: getattr(one, "array", one) for name, one in columns.items()}
        table = pd.DataFrame(columns).dropna(subset=keys)
        codes, distinct = table[keys[0]].factorize()
        fitted = set(map(label_key, layout.entities))
        kept = np.array([label_key(label) in fitted for label in as_labels(distinct)])[codes]
        if all(formula.history is None for formula in layout.formulas.values()):
            codes, distinct = table[keys[1]].factorize()
            kept &= (layout.periods.places(distinct) >= 0)[codes]
        return table[kept].reset_index(drop=True)


def columns_read(layout: Layout) -> list[str]:
    """The columns of the data that the regressors and the indices are made of."""
    names: list[str] = []
    if layout.formula is None:
        sources = [*compress(layout.exog, ~layout.event_columns), *layout.varying]
        names += [name for name, _ in sources if name not in (ONES, layout.intercept)]
        names += layout.separated
        names += [layout.event.variable] if layout.event else []
    for formula in (one for role, one in layout.formulas.items() if role not in OFFSET_ROLES):
        names += _columns_in(formula)
    indices = [by for by, is_time in zip(layout.by, layout.by_is_time) if not is_time]
    indices = [by for by in indices if by not in layout.surfaces]
    names += surface_variables(layout)
    indices += [layout.rho.name] if layout.rho and not layout.rho.is_time else []
    names += [name for name in indices if not set(variables_in(name, names)) - {name}]
    return list(dict.fromkeys(names))


def _columns_in(formula: Formula) -> list[str]:
    own = [*formula.frame, *(() if formula.history is None else formula.history.columns[2:])]
    names = [name for name in names_in(lags.shown(formula.text))[0] if name in own]
    return names + [name for name in own if not lags.calls_in(name)]


def offset_columns(layout: Layout) -> list[str]:
    """The columns of the data that an offset or an exposure is made of."""
    if layout.offset is None or not layout.offset.is_column:
        return []
    formula = layout.formulas.get(layout.offset.role)
    return [layout.offset.name] if formula is None else _columns_in(formula)


def separated_variables(layout: Layout) -> list[str]:
    """The columns that are in a regressor which predicts outcomes perfectly."""
    columns = columns_read(layout)
    return [name for term in layout.separated for name in variables_in(term.split("[")[0], columns)]


def variables_in(term: str, columns: list[str]) -> list[str]:
    """Those of the ``columns`` that a term is, or holds."""
    return [term] if term in columns else [name for name in names_in(term)[0] if name in columns]


def variables_of(layout: Layout) -> list[str]:
    """The columns that can have an impact: all that are read, but the labels and the outcome."""
    fixed = {layout.entity_name, layout.time_name, *names_in(layout.outcome)[0]}
    outcome = fixed if len(fixed) == 3 else {layout.entity_name, layout.time_name}
    return [
        name
        for name in columns_read(layout)
        if name not in {*outcome, *event_variables(layout), *surface_variables(layout)}
        and name not in separated_variables(layout)
    ]


def surface_variables(layout: Layout) -> list[str]:
    """The columns along which surfaces vary."""
    return [
        name
        for one in layout.surfaces.values()
        for k, name in enumerate(one.columns)
        if k != one.time_axis
    ]


def event_variables(layout: Layout) -> list[str]:
    """The columns that an event is made of, whose effects only an event study gives."""
    if layout.event is None:
        return []
    found = variables_in(layout.event.variable, columns_read(layout))
    return [name for name in found if name not in (layout.entity_name, layout.time_name)]


def beside_event(layout: Layout) -> list[str]:
    """The other terms that hold all the columns of an event, such as d:x beside event(d)."""
    own = set(names_in(layout.event.variable)[0] if layout.event and layout.formula else ())
    names = [name for name, _ in (*compress(layout.exog, ~layout.event_columns), *layout.varying)]
    return [name for name in dict.fromkeys(names) if own and own <= set(names_in(name)[0])]


def split_variables(layout: Layout) -> list[str]:
    """The variables that several terms hold, so that no one row of ``impacts`` is their effect."""
    term_of = {column: term for term, columns in layout.terms.items() for column in columns}
    terms = {term_of.get(name, name) for name, _ in layout.exog}
    terms |= {
        by if name == ONES else term_of.get(name, name)
        for (name, _), by in zip(layout.varying, layout.by)
    }
    variables = variables_of(layout) if layout.formula is not None else []
    terms = {term for term in terms if not lags.has_lead(term)}
    held = [name for term in terms for name in variables_in(term, variables)]
    # A deflator, such as prices or population, is in several terms but is no subject of any.
    subjects = {name for term in terms for name in variables_in(_DIVISOR.sub("", term), variables)}
    return [name for name in variables if held.count(name) > 1 and name in subjects]


def longest_lag(layout: Layout, variable: str) -> int:
    """The most periods by which a term looks back at this variable."""
    longest = 0
    for formula in layout.formulas.values():
        calls = [c for c in lags.calls_in(formula.text) if variable in names_in(lags.shown(c))[0]]
        if formula.history is not None and calls:
            longest = max(longest, lags.Lags(formula.history, formula.namespace).reach(calls))
    return longest
