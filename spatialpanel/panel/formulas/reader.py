"""Read a model's formulas on the user's frame."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.formula

from spatialpanel._checks import Array, listing, plain, suggestion, warn
from spatialpanel.panel import adoption
from spatialpanel.panel.absorbed import absorbed_columns
from spatialpanel.panel.columns import are_names, column_of, is_text, to_numbers
from spatialpanel.panel.formulas import lags, pitfalls
from spatialpanel.panel.formulas.engines import engine_named
from spatialpanel.panel.formulas.expressions import Expressions
from spatialpanel.panel.formulas.formula import Formula
from spatialpanel.panel.formulas.gatherer import Gatherer, frame_for, refuse_lagged_text, table_of
from spatialpanel.panel.formulas.roles import CATEGORY, Roles
from spatialpanel.panel.formulas.scope import Scope, is_trusted, snapshot
from spatialpanel.panel.formulas.subset import Subset
from spatialpanel.panel.formulas.syntax import syntax_of
from spatialpanel.panel.index import refuse_unlabelled
from spatialpanel.panel.inputs import (
    Inputs,
    Written,
    as_column,
    entity_and_time,
    from_arrays,
    one_index,
    table_on,
)
from spatialpanel.panel.offset import OFFSET_ROLES
from spatialpanel.panel.roster import Roster
from spatialpanel.panel.time.periods import Periods, initial_rows


class FormulaReader:
    """Turns formulas and options into ``Inputs``. The data are never changed, nor copied.

    Lags are taken first, on all the rows. Rows outside the subset, or with a missing value, are
    then left out before anything else is evaluated, so that they shape no category or transform.
    """

    @lags.showing_calls
    def __init__(
        self,
        formula: str,
        data: pd.DataFrame,
        options: Mapping[str, Any],
        scope: Mapping[str, Any],
        n_initial: int = 0,
        needs_outcome: bool = True,
    ) -> None:
        """Unless it ``needs_outcome``, a row without one still gives its regressors."""
        self._needs_outcome = needs_outcome
        self._formula, self._options, self._scope = formula, options, scope
        self._engine, self._n_initial = statsmodels.formula.options.formula_engine, n_initial
        self._roles = Roles.of(formula, options, data, scope, engine_named(self._engine))
        self._warnings = list(self._roles.warnings)
        self._choose_rows(data)
        self._gatherer = Gatherer(self._data, self._subset, scope, engine_named(self._engine))
        self._outside: dict[str, Any] = {}
        self._copies: dict[int, Any] = {}
        self._formulas: dict[str, Formula] = {}
        self._terms: dict[str, dict[str, list[str]]] = {}
        self._take_lags()

    def _choose_rows(self, data: pd.DataFrame) -> None:
        subset = Subset.of(data, self._options.get("subset"))
        self.chosen, self.read = subset.chosen, subset.rows
        try:
            keys = self._keys(data)
        except ValueError:
            if subset.is_whole:
                raise
            data = data.iloc[subset.chosen]  # the labels are given for these rows alone
            keys, subset = self._keys(data), Subset.of(data, None)
        if not subset.is_whole:
            has_lags = lags.calls_in(" ".join(self._roles.texts.values()))
            if has_lags or self._n_initial or self._roles.event:
                looks_ahead = lags.has_lead(" ".join(self._roles.texts.values()))
                subset = subset.with_history(*keys, self._n_initial, looks_ahead)
            self.read = subset.rows
        self._subset, self._data, self._all_keys = subset, subset.cut(data), keys
        self._entity, self._time = map(subset.cut, keys)

    def _keys(self, data: pd.DataFrame) -> tuple[pd.Series, pd.Series]:
        return labels_of(data, self._options.get("entity"), self._options.get("time"))

    def _take_lags(self) -> None:
        """Work out each hidden call, and note the periods that they empty."""
        text, entity, time = " ".join(self._roles.texts.values()), self._entity, self._time
        self._lagged: dict[str, Any] = {}
        self._idle: list[Any] = []
        self._gaps = ""
        if not (calls := lags.calls_in(text)):
            return
        history = table_of(self._gatherer.of_calls(text), len(entity))
        if entity.hasnans or time.hasnans:
            filled = _is_complete(history)
            for one in self._roles.texts.values():
                filled &= _is_complete(table_of(self._gatherer.of_formula(one), len(entity)))
            refuse_unlabelled(entity[filled], time[filled])
        refuse_lagged_text(lags.shown(text), history)
        self._history = history.assign(**{lags.ENTITY: entity.array, lags.TIME: time.array})
        self._lags = lags.Lags(self._history, self._scope, None, (entity.name, time.name), True)
        for call in calls:
            self._lagged[call], emptied, warning = self._lags.emptied(call)
            self._idle, self._gaps = self._idle + emptied, self._gaps or warning
        self._warnings += self._lags.index.order_warnings() + self._lags.warnings

    @property
    def outside(self) -> Scope:
        """Copies of all that the formulas took from the caller, to read them again with."""
        return self._kept(self._outside | self._gatherer.outside)

    def _kept(self, values: Mapping[str, Any]) -> Scope:
        kept = Scope(snapshot(dict(values), self._scope.get("__name__"), self._copies))
        kept.is_trusted = is_trusted(self._scope)
        return kept

    @lags.showing_calls
    def inputs(self) -> Inputs:
        """The model's columns. It warns of all that is doubtful in the formulas."""
        roles = self._roles
        raw = {role: self._raw(role, text) for role, text in roles.texts.items()}
        given = {role: self._index(role) for role in roles.indices if role not in raw}
        never = self._never_treated(raw)
        absorbed = absorbed_columns(
            self._options.get("absorb"),
            self._options.get("trends"),
            self._data,
            lambda values, role: table_on(
                self._data.index, self._data, self._subset.cut(values), role
            ),
        )
        if any(one.term.title == f"{self._time.name} trend" for one in absorbed):
            raise ValueError(
                f"trends= names the groups that each have a trend, such as {self._entity.name!r}."
            )
        others = {f"absorb:{k}": one.table for k, one in enumerate(absorbed)}
        complete, first = self._usable_rows(raw, given | others, never)
        tables = {
            role: self._table(
                role,
                columns,
                (complete | first) & _is_complete(columns)
                if role == "endog"
                else complete & ~first,
            )
            for role, columns in raw.items()
            if role != "event"
        }
        self._fill_initial(tables, raw, complete & first)
        event, treatment = self._event(raw, never, tables)
        self._check_smooth_terms()
        for formula in self._formulas.values():
            self._warnings += pitfalls.warnings_about_row_order(
                formula, self._entity, str(self._time.name)
            )
        warn(*map(lags.shown, dict.fromkeys(self._warnings)))
        arguments = self._arguments(given | tables) | {
            "absorb": absorbed,
            "weights": self._weights(),
        }
        return from_arrays(**arguments, event=event, written=self._written(raw, treatment))

    def _weights(self) -> Any:
        """An empty one is an error and no gap, so they have no say in which rows are complete."""
        given: Any = self._options.get("weights")
        if isinstance(given, str):
            if given not in self._data and re.search(r"[(*/+]", given):
                raise ValueError(f"weights= takes no expression. Make {given!r} a column first.")
            return column_of(self._data, given, "weights=")
        return self._subset.cut(given) if np.ndim(given) == 1 else given

    def _raw(self, role: str, text: str) -> pd.DataFrame:
        columns = self._gatherer.of_formula(text)
        columns |= {call: self._lagged[call] for call in lags.calls_in(text)}
        table = table_of(columns, len(self._data))
        self._warnings += pitfalls.warnings_about_syntax(text, table)
        return table

    def _index(self, role: str) -> pd.Series | pd.DataFrame:
        """An index that is given by its name or its values."""
        index, data = self._roles.indices[role], self._data
        option = "varying=" if ":" in role else f"{role}="
        if are_names(index) and role.startswith("by"):
            if len(set(index)) != len(index) or not index:
                raise ValueError(f"A surface takes two or three distinct columns, not {index}.")
            own = {name: column_of(data, name, "by=").array for name in index}
            return pd.DataFrame(own, data.index).squeeze(axis=1)
        if np.ndim(one_index(index)):
            return as_column(self._subset.cut(index), role, role, data.index, data)
        if role == "rho_by" and index not in data and (category := CATEGORY.fullmatch(str(index))):
            return column_of(data, category[1], option).astype("category")
        return column_of(data, index, option)

    def _never_treated(self, raw: dict[str, pd.DataFrame]) -> Array:
        if self._roles.event is None:
            return np.zeros(len(self._data), bool)
        variable = self._roles.event.treated
        never = adoption.never_treated(variable, raw["event"], self._entity, self._time.name)
        if (named := never & self._entity.notna().to_numpy()).any():
            self._warnings.append(
                f"event({variable}) takes {listing(self._entity[named].unique(), 4)} as never "
                "treated, since their start is blank."
            )
        return never

    def _usable_rows(
        self, raw: dict[str, pd.DataFrame], given: dict[str, Any], never: Array
    ) -> tuple[Array, Array]:
        """Those that have all their values, and those of a dynamic model's initial periods."""
        has_outcome = (self._subset.places >= 0) | np.isin(self._subset.rows, self._subset.initial)
        is_labelled = (self._entity.notna() & self._time.notna()).to_numpy()
        has_outcome &= _is_complete(raw["endog"]) | (is_labelled & (not self._needs_outcome))
        complete, first = has_outcome.copy(), np.zeros(len(has_outcome), bool)
        for role, table in (raw | given).items():
            if role != "endog":
                complete &= _is_complete(table) | (never & (role == "event"))
        if self._n_initial and has_outcome.any():
            dated = has_outcome & self._time.notna().to_numpy()
            codes = Periods.of(self._time[dated])[1]
            first[dated] = initial_rows(codes, has_outcome[dated], complete[dated], self._n_initial)
        if not (complete & ~first & _is_complete(raw["endog"])).any():
            empty = [name for one in raw.values() for name in one if one[name].isna().all()]
            cause = f": {listing(dict.fromkeys(empty))} is missing everywhere" if empty else ""
            raise ValueError(
                f"No row has all the values that the model needs{cause}. {self._gaps}".strip()
            )
        return complete, first

    def _table(self, role: str, columns: pd.DataFrame, rows: Array) -> pd.DataFrame:
        """The columns that a formula makes in these rows, with NaN in the others."""
        text = self._roles.texts[role]
        formula = Formula(text, self._engine, frame_for(text, columns, rows), self._scope)
        formula, coded, evaluate = formula.learnt()
        self._formulas[role] = self._on_its_own(formula, evaluate)
        names = [name for own in coded.terms.values() for name in own]
        if (lacking := np.isnan(coded.values)).any():
            column = lacking.any(axis=0).argmax()
            raise self._no_number(names[column], np.flatnonzero(rows)[lacking[:, column].argmax()])
        values = coded.values
        if not rows.all():
            values = np.full((len(rows), len(names)), np.nan, order="F")
            values[rows] = coded.values
        table = pd.DataFrame(values, self._data.index, pd.Index(names, object), copy=False)
        self._terms[role] = terms = coded.terms
        if role.startswith("varying"):
            # Without an intercept the engines give True and False a column each.
            for term, own in terms.items():
                if own == [f"{term}[False]", f"{term}[True]"] and not term.startswith("C("):
                    table = table.drop(columns=own.pop(0))
        if role == "endog" or role in self._roles.indices:
            table = _one_column(
                table, formula, self._roles.indices.get(role, self._roles.outcome), role
            )
        return table

    def _on_its_own(self, formula: Formula, evaluate: Expressions) -> Formula:
        """The formula with copies of what it read, and no more of the caller's scope."""
        evaluators = [evaluate]
        if lags.calls_in(formula.text):
            evaluators.append(self._lags.expressions)
            keys = [lags.ENTITY, lags.TIME]
            history = self._history[[*keys, *self._gatherer.of_calls(formula.text)]]
            formula = replace(formula, history=history.dropna(subset=keys))
        outside = {name: value for one in evaluators for name, value in one.outside.items()}
        learnt = {name: value for one in evaluators for name, value in one.learnt.items()}
        self._outside |= outside
        return replace(formula, namespace=Scope.over(self._kept(outside), learnt))

    def _no_number(self, name: str, row: int) -> ValueError:
        entity, time = self._entity, self._time
        return ValueError(
            f"{name!r} is not a number for entity {plain(entity.iloc[row])!r} in period "
            f"{plain(time.iloc[row])!r}, although its inputs are there. "
            + pitfalls.explain_missing(name, str(entity.name), str(time.name))
        )

    def _fill_initial(
        self, tables: dict[str, pd.DataFrame], raw: dict[str, pd.DataFrame], rows: Array
    ) -> None:
        """The initial periods have no equation, but their regressors serve as instruments."""
        found: dict[str, pd.Series] = {}
        roles = tables.keys() - {"endog", *self._roles.indices} if rows.any() else ()
        for role in (role for role in tables if role in roles):
            initial = self._formulas[role].beside(raw[role][rows])
            for place, name in enumerate(tables[role]):
                column = found.setdefault(name, np.nan if initial is None else initial[name])
                tables[role].iloc[rows, place] = np.asarray(column)

    def _event(
        self, raw: dict[str, pd.DataFrame], never: Array, tables: dict[str, pd.DataFrame]
    ) -> tuple[Any, adoption.Treatment | None]:
        """The event with its values, and the treatment in the periods that the data skip."""
        event, entity, time = self._roles.event, self._entity, self._time
        if event is None:
            return None, None
        columns = raw["event"]
        if event.treated in columns and not is_text(columns[event.treated]):
            columns = columns.assign(**{event.treated: to_numbers("", columns[event.treated])})
        # A row that lacks other values may still show when the treatment began.
        treated = self._table("event", columns, _is_complete(columns)).iloc[:, 0].mask(never, 0.0)
        adoption.refuse_unclear_starts(event.treated, columns, entity, time, treated.to_numpy())
        for role in set(self._roles.with_event) - {"exog"}:
            tables[role][f"event({event.treated})"] = treated.to_numpy()
        start = adoption.start_column(event.treated, columns, time.name)
        skipped = adoption.skipped_periods(Periods.of(time.dropna())[0], columns.get(start))
        further = adoption.in_other_periods(
            self._formulas["event"], columns, entity, time.name, skipped
        )
        return replace(event, treated=treated.rename(event.treated)), further

    def _check_smooth_terms(self) -> None:
        terms = self._terms.get("smooth", {})
        if wide := [term for term, columns in terms.items() if columns != [term]]:
            raise ValueError(
                f"Each term of smooth must be one numeric column, unlike {listing(wide)}."
            )
        self._warnings += [
            f"smooth={term!r} is a curve in the product of those columns, and not a surface. "
            f"If that is meant, write I({term.replace(':', ' * ')}). For a surface, pass "
            f"varying='1' and by={tuple(term.split(':'))}."
            for term in terms
            if ":" in syntax_of(term)
        ]

    def _arguments(self, found: dict[str, Any]) -> dict[str, Any]:
        """Those of ``from_arrays``, from the values of each role."""
        options = self._options
        found |= {
            role: found[role].iloc[:, 0] for role in self._roles.indices if role in self._terms
        }
        names: tuple[str, ...] = (
            "smooth",
            "scale",
            "instruments",
            "by",
            "rho_by",
            "endog",
            "durbin",
        )
        names += OFFSET_ROLES
        arguments = {name: found.get(name, options.get(name)) for name in names}
        arguments |= {
            name: options.get(name) for name in ("endogenous", "predetermined", "durbin_w")
        }
        arguments |= {
            "entity": self._entity,
            "time": self._time,
            "exog_varying": found.get("varying"),
        }
        if isinstance(durbin := options.get("durbin"), Mapping):
            arguments["durbin"] = {k: found.get(f"durbin:{k}", one) for k, one in durbin.items()}
        if indices := [role[3:] for role in self._roles.indices if role.startswith("by:")]:
            arguments["exog_varying"] = {name: found[f"varying:{name}"] for name in indices}
            arguments["by"] = {name: found[f"by:{name}"] for name in indices}
        return arguments | {"exog": _without_columns(found["exog"], options.get("drop_cols"))}

    def _written(self, raw: dict[str, pd.DataFrame], treatment: Any) -> Written:
        subset, roster = self._subset, Roster.of(*self._all_keys)
        if len(subset.chosen) < len(subset.labels):
            roster = replace(
                roster, subset=Roster.of(*(k.iloc[subset.chosen] for k in self._all_keys))
            )
        no_terms = ("event", "instruments", *OFFSET_ROLES)
        terms = [own for role, own in self._terms.items() if role not in no_terms]
        unused = ("endog", "scale", "instruments")  # by new data
        tables = [*raw.values(), *([self._history] if self._lagged else [])]
        return Written(
            self._formula,
            {role: one for role, one in self._formulas.items() if role not in unused},
            {term: names for own in terms for term, names in own.items()},
            self._data,
            {k: one[k].array.copy() for one in tables for k in one if k in self._gatherer.outside},
            subset.places,
            roster,
            self._idle,
            self._gaps,
            treatment,
            any(not np.ndim(self._roles.indices.get(role, [])) for role in OFFSET_ROLES),
        )


def labels_of(data: pd.DataFrame, entity: Any, time: Any) -> tuple[pd.Series, pd.Series]:
    """Each row's entity and period, from their columns' names, their values or the index."""
    entity, time = (
        key if key is None or np.ndim(key) else column_of(data, key, f"{role}=")
        for role, key in (("entity", entity), ("time", time))
    )
    return entity_and_time(entity, time, data.index, data)


def _is_complete(table: pd.DataFrame | pd.Series) -> Array:
    return ~np.asarray(np.atleast_2d(table.isna().to_numpy(bool).T).any(axis=0))


def _one_column(table: pd.DataFrame, formula: Formula, text: str, role: str) -> pd.DataFrame:
    """A formula's single numeric column. An index is named as it was written."""
    text = text.strip()
    if text in formula.frame and is_text(formula.frame[text]):
        to_numbers(text, formula.frame[text])
    if table.shape[1] == 2 and table.columns[1].endswith("True]"):
        return table.iloc[:, 1:].set_axis([text], axis=1)
    if table.shape[1] != 1 and role == "endog":
        raise ValueError(f"The outcome {text!r} must be one numeric column.")
    if table.shape[1] != 1:
        raise ValueError(
            f"The `by` {text!r} must be one numeric column. For one coefficient in each category, "
            f"write {text}:x."
        )
    return table if role == "endog" else table.set_axis([text], axis=1)


def _without_columns(exog: pd.DataFrame, names: Any) -> pd.DataFrame:
    """The formula's columns without those that ``drop_cols`` names."""
    names = [] if names is None else [names] if isinstance(names, str) else list(names)
    for name in names:
        if name not in exog:
            raise ValueError(
                f"drop_cols names {name!r}, which is not one of the formula's columns "
                f"{listing(exog.columns)}.{suggestion(name, exog.columns)}"
            )
    return exog.drop(columns=names) if names else exog
