"""One side of a formula, which gives the same columns for new rows as for the sample's."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._checks import Array, listing
from spatialpanel.panel.columns import (
    column_of,
    for_formula,
    is_text,
    refuse_numbers_as_text,
)
from spatialpanel.panel.formulas import lags
from spatialpanel.panel.formulas.engines import Coded, Declared, engine_named, explained
from spatialpanel.panel.formulas.expressions import Expressions, parsed
from spatialpanel.panel.formulas.scope import Scope
from spatialpanel.panel.formulas.syntax import marked
from spatialpanel.panel.time.periods import Periods

_CHECKED_ROWS = 100
# Functions that give a row the same value, whatever the other rows are.
_ROW_BY_ROW = re.compile(
    r"(?<![\w.])(I|C|Q|bs|cr|center|standardize|scale|Treatment|np\.(log\w*|exp|sqrt|abs|square))\("
)


@dataclass(frozen=True)
class Formula:
    """A right-hand side. ``frame`` has the columns that it reads, with or without their rows.

    ``namespace`` holds what ``Expressions`` noted on the sample. Where ``text`` hides calls of
    ``lag`` or ``diff``, ``history`` holds the rows to which those of new data may look back.
    """

    text: str
    engine: str
    frame: pd.DataFrame
    namespace: Mapping[str, Any]
    history: pd.DataFrame | None = None
    # Older files hold neither of these, but rows to learn them from, which may be an excerpt.
    levels: dict[str, pd.Index] | None = None  # of each categorical factor
    unstable: tuple[str, ...] = ()  # the factors that change with the other rows, as zscore(x) does
    is_excerpt: bool = False

    def learnt(self) -> tuple[Formula, Coded, Expressions]:
        """The formula that its rows define, its columns there, and what evaluated them."""
        evaluate = self._evaluator(self.frame, learns=True, has_sample=not self.is_excerpt)
        codes = self._codes
        with explained(self.text):
            factors = {code: evaluate(code) for code in codes}
            coded = engine_named(self.engine).coded(self.text, factors, len(self.frame))
        levels = {code: pd.Index(one, tupleize_cols=False) for code, one in coded.levels.items()}
        known = replace(self, namespace=Scope.over(self.namespace, evaluate.learnt), levels=levels)
        size, middle = len(self.frame), len(self.frame) // 2
        excerpts = [np.arange(min(middle, _CHECKED_ROWS)), [middle, size // 3], [size - 1, 0]]
        unstable = {code for rows in excerpts for code in known.changed_on(np.array(rows), factors)}
        terms = {lags.shown(term): [*map(lags.shown, own)] for term, own in coded.terms.items()}
        known = replace(known, unstable=tuple(sorted(unstable)))
        return known, replace(coded, terms=terms), evaluate

    @cached_property
    def known(self) -> Formula:
        """The formula with its levels and its constants."""
        return self if self.levels is not None else self.learnt()[0]

    @property
    def term_names(self) -> list[str]:
        """Those of the terms other than the intercept."""
        terms = engine_named(self.engine).terms(self.text)
        return [lags.shown(":".join(code.strip("`") for code in term)) for term in terms if term]

    @cached_property
    def _codes(self) -> list[str]:
        terms = engine_named(self.engine).terms(self.text)
        return list(dict.fromkeys(code for term in terms for code in term))

    def _evaluator(self, frame: pd.DataFrame, **how: Any) -> Expressions:
        transforms = engine_named(self.engine).transforms
        return Expressions(dict(frame.items()), len(frame), self.namespace, transforms, **how)

    def changed_on(self, rows: Array, factors: Mapping[str, Any] | None = None) -> list[str]:
        """The factors that get other values, or none, when only these rows are given in turn."""
        changed = []
        for code in self._codes:
            if re.search(r"[\w)]\s*\(|\[", _ROW_BY_ROW.sub("", code)):
                whole = factors[code] if factors else self._evaluator(self.frame)(code)
                try:
                    part = self._evaluator(self.frame.iloc[rows])(code)
                    is_same = _are_equal(_as_array(whole)[rows], _as_array(part))
                except Exception:  # the user's function needs the rows as they were
                    is_same = factors is None
                changed += [] if is_same else [lags.shown(code)]
        return changed

    def coding(self, term: str, n_columns: int) -> tuple[list[Any], Array] | None:
        """A categorical term's levels, and its columns' values at each; None for other terms."""
        known, engine = self.known, engine_named(self.engine)
        assert known.levels is not None
        code = next((one for one in known.levels if lags.shown(one).strip("`") == term), None)
        if code is None:
            return None
        levels = known.levels[code]
        factor: Any = pd.Categorical(levels, levels)
        match parsed(code):
            case ast.Call(ast.Name("C"), [_, *args], keywords):
                call = ast.unparse(ast.Call(ast.Name("C"), [ast.Constant(0), *args], keywords))
                with explained(self.text):
                    factor = replace(known._evaluator(self.frame)(call), values=factor)
        text = f"{int(n_columns < len(levels))} + {code}"
        return levels.tolist(), engine.coded(text, {code: factor}, len(levels)).values[
            :, -n_columns:
        ]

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

    def beside(self, columns: pd.DataFrame) -> pd.DataFrame | None:
        """The formula on other complete rows, as far as it has values there; NaN elsewhere."""
        columns = columns[list(self.frame)].copy()
        for name, known in self.frame.items():
            if known.dtype.kind not in "iuf" or re.search(r"C\([^~+]*§", marked(self.text, name)):
                seen = columns[name].astype(object).isin(known.astype(object))
                columns[name] = columns[name].where(seen, known.iloc[0])
        try:
            return self.apply(columns).replace([-np.inf, np.inf], np.nan)
        except ValueError:
            return None

    def apply(self, columns: pd.DataFrame, extends: bool = False) -> pd.DataFrame:
        """The formula on complete new rows. ``extends`` is as for ``Expressions``."""
        known = self.known
        frame = {name: _like(own, columns[name]) for name, own in self.frame.items()}
        evaluate = known._evaluator(pd.DataFrame(frame, columns.index), extends=extends)
        with explained(self.text):
            factors = {code: evaluate(code) for code in self._codes}
            for code, levels in (known.levels or {}).items():
                factors[code] = _mapped(factors[code], lambda x: _among(levels, x, code))  # noqa: B023
            coded = engine_named(self.engine).coded(self.text, factors, len(columns))
        names = [lags.shown(name) for own in coded.terms.values() for name in own]
        return pd.DataFrame(coded.values, columns.index, names)

    def without_rows(self) -> Formula:
        """All that stays of the history is what the periods after the sample look back to."""
        known = self.known
        if self.history is not None:
            known = replace(known, history=lags.recent(self.history, self.text, self.namespace))
        return replace(known, frame=self.frame.iloc[:0].copy())


def _mapped(factor: Any, change: Callable[[Any], Any]) -> Any:
    if isinstance(factor, Declared):
        return replace(factor, values=change(factor.values))
    return change(factor)


def _as_array(factor: Any) -> Array:
    values = factor.values if isinstance(factor, Declared) else factor
    return np.column_stack([*values.values()]) if isinstance(values, dict) else np.asarray(values)


def _are_equal(one: Array, other: Array) -> bool:
    if one.shape == other.shape and one.dtype.kind == "f":
        return bool(np.allclose(one, other, rtol=1e-9, atol=1e-12, equal_nan=True))
    return np.array_equal(one, other)


def _among(levels: pd.Index, values: Any, name: str) -> pd.Categorical:
    given = pd.Index(np.asarray(values, object), tupleize_cols=False)
    codes = levels.astype(object).get_indexer(given.astype(object))
    if (codes < 0).any():
        unseen = listing(given[codes < 0].unique())
        raise ValueError(f"{name!r} has categories that the fit did not see: {unseen}.")
    return pd.Categorical.from_codes(codes, levels)


def _like(known: pd.Series, column: pd.Series) -> pd.Series:
    """A column of new data in the type that the sample's had."""
    if isinstance(known.dtype, pd.CategoricalDtype):
        codes = _among(known.cat.categories, for_formula(column), str(known.name)).codes
        return pd.Series(pd.Categorical.from_codes(codes, dtype=known.dtype), column.index)
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    was_text = known.dtype == object or is_text(known)
    if is_text(column) and not was_text:
        refuse_numbers_as_text(known.name, column)
    return for_formula(column, was_text)
