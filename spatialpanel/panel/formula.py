"""Evaluate one side of a formula, with the engine that statsmodels is set to use."""

from __future__ import annotations

import keyword
import re
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import pandas as pd
import patsy
import patsy.builtins

from spatialpanel._checks import Array, check_size, listing, suggestion, warn
from spatialpanel._limits import MOST_DUMMY_ENTRIES
from spatialpanel.panel import lags
from spatialpanel.panel.columns import (
    column_of,
    for_formula,
    is_text,
    numbers_as_text,
    refuse_numbers_as_text,
)
from spatialpanel.panel.periods import Periods
from spatialpanel.panel.plain_terms import plain_table

_QUOTED = re.compile(r"""Q\(\s*(?:"([^"]*)"|'([^']*)')\s*\)|`([^`]*)`""")
TEXT = re.compile(r""""[^"]*"|'[^']*'|`[^`]*`""")
_STRING = re.compile(r""""[^"]*"|'[^']*'""")
# A name, and what follows it if it is a function, a module's attribute or a keyword argument.
_NAME = re.compile(r"(?<![\w.])([^\W\d]\w*)\s*(\(|=(?!=))?")
_MOST_TEMPLATE_VALUES, _CHECKED_ROWS = 5_000, 100
_MOST_CODES = 20  # the distinct values up to which digits in text may well be a category's codes


def names_in(text: str) -> tuple[list[str], list[str]]:
    """The names that could be columns, and those that are called."""
    quoted = ["".join(groups) for groups in _QUOTED.findall(text)]
    found = _NAME.findall(_STRING.sub("", _QUOTED.sub("", text)))
    values = quoted + [name for name, after in found if not after]
    return list(dict.fromkeys(values)), [name for name, after in found if after == "("]


@lru_cache(1024)
def syntax_of(text: str) -> str:
    """The text with strings and the insides of calls blanked, which leaves the formula's syntax."""
    blanked = list(TEXT.sub(lambda match: "_" * len(match[0]), text))
    open_calls: list[bool] = []
    for position, character in enumerate(blanked):
        inside = any(open_calls)
        if character in "([{":
            named = re.search(r"\w\s*$", "".join(blanked[:position]))
            open_calls.append(character != "(" or bool(named))
            inside = any(open_calls)
        elif character in ")]}" and open_calls:
            open_calls.pop()
        if inside:
            blanked[position] = "_"
    return "".join(blanked)


def _marked(text: str, name: str) -> str:
    """The text with § for each mention of a column."""
    return re.sub(rf"(Q\(\s*[\"']|`)?(?<!\w){re.escape(name)}(?!\w)(?(1)([\"']\s*\)|`))", "§", text)


def _is_declared_text(text: str, name: str) -> bool:
    """Whether a call or a comparison says how a column of text is to be read."""
    inside_c = r"\bC\((lag\(|[\w\s'\"+-])*§"
    return bool(re.search(rf"{inside_c}|§\s*(\.|[=!]=|[<>]=?\s*['\"])", _marked(text, name)))


def _computes_with(text: str, name: str) -> bool:
    """Whether an expression works on a column's values, rather than on its categories."""
    as_category = r"(?<=\bC\()\s*§(\.map\(\w+\))?\s*(?=[,)])|§\s*(\.cat\b|[=!]=)"
    rest = re.sub(as_category, "_", _marked(text, name))
    return "§." in rest or rest.count("§") > syntax_of(rest).count("§")


def refuse_lagged_text(text: str, history: pd.DataFrame) -> None:
    """Refuse numbers stored as text inside lag() or diff(), which may hide the faulty cell."""
    for name, column in history.items():
        text_column = is_text(column) and column.dtype != "category"
        if text_column and column.nunique() > _MOST_CODES and not _is_declared_text(text, name):
            refuse_numbers_as_text(name, column)


@dataclass(frozen=True)
class Formula:
    """A right-hand side, with the rows and the objects that define its columns.

    Neither engine can be relied on to unpickle its own state, so the categories and the stateful
    transforms are learnt again from ``frame`` when they are needed. Where ``text`` hides calls of
    ``lag`` or ``diff``, ``history`` holds the rows to which those of new data may look back.
    """

    text: str
    engine: str
    frame: pd.DataFrame
    namespace: Mapping[str, Any] = field(default_factory=dict)
    history: pd.DataFrame | None = None

    @classmethod
    def on(
        cls,
        text: str,
        engine: str,
        columns: pd.DataFrame,
        scope: Mapping[str, Any],
        history: pd.DataFrame | None = None,
        rows: Array | None = None,
    ) -> Formula:
        """The formula on those of the ``columns`` that it names, in the complete ``rows``."""
        values, called = names_in(text)
        available, whole = columns.columns.tolist(), columns
        columns = columns if rows is None or rows.all() else columns[rows]
        used = [name for name in values if name in available]
        own = {name: columns[name] for name in used}
        for name, column in own.items():
            if not (is_text(column) or "C(" in text):
                continue
            implied = is_text(column) and not _is_declared_text(text, name)
            if implied and column.dtype != "category" and (fault := numbers_as_text(name, column)):
                if not lags.calls_in(name):
                    # The cell that made the column text may lie in a row that is left out.
                    raise ValueError(numbers_as_text(name, whole[name]) or fault)
                warn(lags.shown(fault))
            if implied or re.search(r"\bC\(\s*§", _marked(text, name)):
                _check_dummies(name, column)
        frame = columns
        if used != available or any(c.dtype not in (np.float64, np.int64) for c in own.values()):
            plain = {name: for_formula(c, _computes_with(text, name)) for name, c in own.items()}
            frame = pd.DataFrame(plain, columns.index)
        inner, more = names_in(lags.shown(" ".join(lags.calls_in(text))))
        read = [name for name in inner if history is not None and name in history]
        needed = {
            name: scope[name]
            for name in values + called + inner + more
            if name in scope and name not in used + read
            if name not in lags.FUNCTIONS or name in values or callable(scope[name])
        }
        if history is not None:
            history = history[[lags.ENTITY, lags.TIME, *read]].dropna(
                subset=[lags.ENTITY, lags.TIME]
            )
        return cls(text, engine, frame, needed, history if more else None)

    @cached_property
    def _learnt(self) -> tuple[pd.DataFrame, Any]:
        return self._evaluate(self.text, self.frame)

    @cached_property
    def _plain(self) -> pd.DataFrame | None:
        return plain_table(self.text, self.frame, self.namespace)

    @property
    def table(self) -> pd.DataFrame:
        """The columns on the formula's own rows."""
        return self._learnt[0] if self._plain is None else self._plain

    @property
    def terms(self) -> dict[str, list[str]]:
        """Each term's columns."""
        if self._plain is not None and self.engine == "patsy":
            return {name: [name] for name in self._plain.columns.tolist()}
        table, spec = self._learnt
        slices = spec.term_name_slices if self.engine == "patsy" else spec.term_slices
        names = table.columns.tolist()
        return {lags.shown(str(term)): names[where] for term, where in slices.items()}

    def coding(self, term: str) -> tuple[list[Any], Array] | None:
        """A categorical term's levels, and its columns' values at each; None for other terms."""
        spec = self._learnt[1]
        factors = next(
            t
            for t in spec.terms
            if lags.shown(t.name() if self.engine == "patsy" else str(t)) == term
        ).factors
        if len(factors) != 1:
            return None
        if self.engine == "patsy":
            info = spec.factor_infos[factors[0]]
            if info.type != "categorical":
                return None
            (part,) = spec.term_codings[spec.terms[list(self.terms).index(term)]]
            return list(info.categories), part.contrast_matrices[factors[0]].matrix
        state = spec.factor_contrasts.get(factors[0])
        if state is None:
            return None
        reduced = len(self.terms[term]) < len(state.levels)
        return list(state.levels), np.asarray(state.get_coding_matrix(reduced), float)

    def _evaluate(self, spec: Any, frame: pd.DataFrame) -> tuple[pd.DataFrame, Any]:
        try:
            with np.errstate(all="ignore"):
                if self.engine == "patsy":
                    matrix, spec = self._with_patsy(spec, frame)
                    names = spec.column_names
                else:
                    matrix, spec = self._with_formulaic(spec, frame)
                    names = list(spec.column_names)
                values = np.asarray(matrix, dtype=float).reshape(len(frame), len(names))
        except Exception as error:  # a formula runs the user's code, which can raise anything
            cause = str(getattr(error, "message", error)).rstrip(".")  # without patsy's own copy
            message = f"The formula {self.text!r} cannot be evaluated: {cause}."
            raise ValueError(lags.shown(message)) from error
        return pd.DataFrame(values, frame.index, [lags.shown(name) for name in names]), spec

    def _with_patsy(self, spec: Any, frame: pd.DataFrame) -> tuple[Any, Any]:
        keep_nan = patsy.NAAction(NA_types=[])
        if isinstance(spec, str):
            scope = patsy.EvalEnvironment([dict(self.namespace)])
            matrix = patsy.dmatrix(spec, frame, scope, keep_nan)
        else:
            (matrix,) = patsy.build_design_matrices([spec], frame, keep_nan)
        return matrix, matrix.design_info

    def _with_formulaic(self, spec: Any, frame: pd.DataFrame) -> tuple[Any, Any]:
        import formulaic

        scope = dict(self.namespace)
        with warnings.catch_warnings():
            warnings.simplefilter("error", formulaic.errors.DataMismatchWarning)
            if isinstance(spec, str):
                # Keep the terms in the order written, as patsy does for numeric ones.
                spec = formulaic.Formula(spec, _ordering="none")
                matrix = spec.get_model_matrix(frame, context=scope, na_action="ignore")
            else:
                matrix = spec.get_model_matrix(frame, context=scope)
        return matrix, matrix.model_spec

    def columns_for(
        self, data: pd.DataFrame, entity: Any, time: Any, wanted: Array, periods: Periods
    ) -> tuple[pd.DataFrame, str]:
        """The raw columns of new data that the formula reads, and why a ``wanted`` row has no lag.

        ``entity`` has the fit's labels, and ``periods`` are the fit's.
        """

        def read(names: Any) -> dict[str, Any]:
            return {name: column_of(data, name, "The model's formula").array for name in names}

        calls, cause = lags.calls_in(self.text), ""
        found = read(name for name in self.frame if name not in calls)
        if self.history is not None:
            rows = {
                lags.ENTITY: entity.array,
                lags.TIME: time.array,
                **read(self.history.columns[2:]),
            }
            both = pd.concat([pd.DataFrame(rows), self.history], ignore_index=True)
            # The new rows come first, and so replace the sample's in the same cells.
            repeated = pd.Series(both[lags.ENTITY].factorize()[0]).to_frame()
            repeated = repeated.assign(time=Periods.of(both[lags.TIME])[1]).duplicated()
            calendar = Periods.of(self.history[lags.TIME])[0]
            calendar = calendar if len(calendar) > 1 else periods
            evaluate = lags.Lags(both[~repeated], self.namespace, calendar)
            for name in calls:
                values, lacking = evaluate.lacking(name, wanted)
                found[name], cause = values[: len(data)], cause or lacking
        return pd.DataFrame(found, range(len(data))), cause

    def beside(self, columns: pd.DataFrame) -> pd.DataFrame:
        """The formula on other complete rows, as far as it has values there; NaN elsewhere."""
        columns = columns[list(self.frame)].copy()
        for name, known in self.frame.items():
            if self._is_category(name):
                seen = columns[name].astype(object).isin(known.astype(object))
                columns[name] = columns[name].where(seen, known.iloc[0])
        try:
            return self.apply(columns).replace([-np.inf, np.inf], np.nan)
        except ValueError:
            return self.table.iloc[:0]

    def _is_category(self, name: Any) -> bool:
        named = re.search(rf"C\([^~+]*{re.escape(str(name))}", self.text)
        return self.frame[name].dtype.kind not in "iuf" or bool(named)

    def apply(self, columns: pd.DataFrame) -> pd.DataFrame:
        """The formula on complete new rows, with the categories and transforms of its own."""
        frame = pd.DataFrame(index=columns.index)
        for name, known in self.frame.items():
            column = columns[name]
            if isinstance(known.dtype, pd.CategoricalDtype):
                values = for_formula(column).astype(object)
                unseen = values[~values.isin(known.cat.categories)].unique()
                if len(unseen):
                    raise ValueError(
                        f"{name!r} has categories that the fit did not see: {listing(unseen)}."
                    )
                frame[name] = values.astype(known.dtype)
            else:
                if is_text(column) and not is_text(known):
                    refuse_numbers_as_text(name, column)
                frame[name] = for_formula(column, is_text(known))
        return self._evaluate(self._learnt[1], frame)[0]

    def unstable_columns(self) -> list[str]:
        """The columns that change with the other rows, as ``I(x - x.mean())`` does."""
        return list(self._unstable)

    @cached_property
    def _unstable(self) -> list[str]:
        return self.changed_on(np.arange(min(len(self.frame) // 2, _CHECKED_ROWS)))

    def changed_on(self, rows: Array) -> list[str]:
        """The columns that get other values when only these rows are given, in this order."""
        again = self._evaluate(self._learnt[1], self.frame.iloc[rows])[0]
        same = np.isclose(again, self.table.iloc[rows], rtol=1e-9, atol=1e-12).all(axis=0)
        return self.table.columns[~same].tolist()

    def compact(self) -> Formula:
        """The same formula on as few rows as define it: one for each category, where that does."""
        rows = np.zeros(len(self.frame), bool)
        rows[:2] = True
        for name, column in self.frame.items():
            if self._is_category(name) and column.nunique() <= _MOST_TEMPLATE_VALUES:
                rows |= ~column.duplicated().to_numpy()
        whole = self
        if self.history is not None:
            whole = replace(self, history=lags.recent(self.history, self.text, self.namespace))
        small = replace(whole, frame=self.frame[rows])
        try:
            same = small.apply(self.frame).equals(self.table)
        except ValueError:
            same = False
        return small if same else whole


def _check_dummies(name: str, column: pd.Series) -> None:
    size = len(column) * (column.nunique() if len(column) ** 2 > MOST_DUMMY_ENTRIES else 0)
    advice = "For a dummy for each entity or period, use effects='fixed' or 'twoway'."
    check_size(
        f"The rows times the categories of {name!r}", size, MOST_DUMMY_ENTRIES, 8.0 * size, advice
    )


def gather_columns(texts: list[str], data: pd.DataFrame, scope: Mapping[str, Any]) -> pd.DataFrame:
    """Every column that the formulas name, from the data or the caller, on a plain index."""
    columns = {}
    for text in texts:
        for name in names_in(text)[0]:
            if name in data.columns or name in data.index.names:
                columns[name] = column_of(data, name, "The formula").array
            elif isinstance(scope.get(name), pd.Series):
                columns[name] = aligned_with(data, scope[name], name).array
            elif isinstance(scope.get(name), np.ndarray) and scope[name].shape == (len(data),):
                columns[name] = scope[name]
            elif name not in scope and not _is_built_in(name):
                raise ValueError(
                    f"The formula names {name!r}, which is not a column of the data."
                    f"{suggestion(name, data.columns)} Write a name that has spaces or "
                    'punctuation as Q("the name").'
                )
    if {str(values.dtype) for values in columns.values()} in ({"float64"}, {"int64"}):
        names = pd.Index([*columns], object)
        return pd.DataFrame(np.array([*columns.values()]).T, columns=names, copy=False)
    return pd.DataFrame(columns, index=range(len(data)))


def aligned_with(data: pd.DataFrame | pd.Series, values: Any, name: str) -> Any:
    """Pandas ``values`` in the row order of ``data``, matched by index."""
    if values.index.equals(data.index):
        return values
    if values.index.is_unique and data.index.isin(values.index).all():
        return values.reindex(data.index)
    raise ValueError(
        f"The index of {name} does not match that of the other data. Give them the same index, "
        "or pass plain arrays in the same row order."
    )


def _is_built_in(name: str) -> bool:
    """Other built-in functions, such as a bare `id` or `type`, are likelier a missing column."""
    known = (*patsy.builtins.__all__, "contr", "int", "float", "str", "bool")
    return keyword.iskeyword(name) or name in known
