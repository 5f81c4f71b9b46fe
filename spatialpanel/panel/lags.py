"""``lag(x, k)`` and ``diff(x)`` in formulas.

A formula engine sees only complete rows, in no particular order. Each call is therefore worked out
beforehand on all the rows, and hidden behind a column name that spells out the call.
"""

from __future__ import annotations

import ast
import re
from collections import ChainMap
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._checks import check_count
from spatialpanel.panel.columns import for_formula
from spatialpanel.panel.index import PanelIndex
from spatialpanel.panel.periods import Periods

ENTITY, TIME = "`entity`", "`time`"  # columns of a history, under names that no other can have
FUNCTIONS = ("lag", "diff")
_CALL = re.compile(r"(?<![\w.])(lag|diff)\s*\(")
_LITERAL = re.compile(r""""[^"]*"|'[^']*'|`[^`]*`""")
_HIDDEN = re.compile(r"_lag_([0-9a-f]+)_")


def hidden(text: str, scope: Mapping[str, Any]) -> str:
    """The text with a name for each outermost call. The caller's own functions stay."""
    masked = _LITERAL.sub(lambda match: "_" * len(match[0]), text)
    for match in _CALL.finditer(masked):
        depths = np.cumsum([(mark == "(") - (mark == ")") for mark in masked[match.end() - 1 :]])
        if callable(scope.get(match[1])) or depths.min() > 0:
            continue
        end = match.end() + int(np.argmin(depths > 0))
        call = re.sub(r"`([^`]*)`", lambda name: f"Q({name[1]!r})", text[match.start() : end])
        try:
            call = ast.unparse(ast.parse(call, mode="eval"))
        except SyntaxError as error:
            raise ValueError(f"{call} cannot be read: {error.msg}.") from None
        return f"{text[: match.start()]}_lag_{call.encode().hex()}_{hidden(text[end:], scope)}"
    return text


def shown(text: str) -> str:
    """The text with the calls spelt out again."""
    return _HIDDEN.sub(lambda match: bytes.fromhex(match[1]).decode(), text)


def calls_in(text: str) -> list[str]:
    """The names that hide calls."""
    return list(dict.fromkeys(match[0] for match in _HIDDEN.finditer(text)))


@contextmanager
def showing_calls() -> Iterator[None]:
    """A context whose errors speak of the calls as the user wrote them."""
    try:
        yield
    except ValueError as error:
        error.args = tuple(shown(part) if isinstance(part, str) else part for part in error.args)
        raise


class Lags:
    """Evaluates calls on ``rows``, which hold ENTITY, TIME and the columns that the calls read."""

    def __init__(self, rows: pd.DataFrame, scope: Mapping[str, Any]) -> None:
        self._length, self._scope = len(rows), scope
        self._rows = rows.reset_index(drop=True).dropna(subset=[ENTITY, TIME])
        self.index = PanelIndex.of(
            self._rows[ENTITY].rename("entity"), self._rows[TIME].rename("time")
        )
        self.reach = 0  # no call so far has looked back by more periods

    def _lag(self, values: Any, k: int = 1) -> pd.Series:
        check_count("k", k, 1)
        index, self.reach = self.index, self.reach + k
        periods = index.periods
        before = periods.find(periods.positions - k * periods.step) if len(periods) > 1 else [-1]
        row = np.pad(index.grid(np.arange(1, len(self._rows) + 1)), ((0, 0), (0, 1))) - 1
        source = row[index.entity_codes, np.take(before, index.time_codes)]
        values = pd.Series(values, self._rows.index)
        return pd.Series(values.array.take(source, allow_fill=True), values.index)

    def _diff(self, values: Any, k: int = 1) -> pd.Series:
        return 1.0 * values - 1.0 * self._lag(values, k)

    def __call__(self, name: str) -> Any:
        """The values behind a name that hides a call, with NaN where there are none."""
        columns = {
            key: for_formula(column.dropna()).reindex(column.index)
            for key, column in self._rows.drop(columns=[ENTITY, TIME]).items()
        }
        own: dict[str, Any] = {"I": lambda values: values, "Q": columns.__getitem__}
        for key, function in zip(FUNCTIONS, (self._lag, self._diff)):
            own[key] = self._scope[key] if callable(self._scope.get(key)) else function
        try:
            with np.errstate(all="ignore"):
                values = eval(shown(name), {}, ChainMap(own, columns, dict(self._scope)))
        except Exception as error:  # a formula runs the user's code, which can raise anything
            inside = " Put a formula's own transforms outside, as in C(lag(x)) or center(lag(x))."
            raise ValueError(
                f"{shown(name)} cannot be evaluated: {error}."
                + inside * isinstance(error, NameError)
            ) from error
        return values.reindex(range(self._length)).array

    def emptied(self, values: Any) -> list[Any]:
        """The leading periods in which ``values`` have nothing."""
        codes = self.index.time_codes[~pd.isna(values)[self._rows.index]]
        return self.index.periods.labels[: codes.min(initial=len(self.index.periods))].tolist()


def recent(history: pd.DataFrame, text: str, scope: Mapping[str, Any]) -> pd.DataFrame:
    """The last periods of a history: those that the calls in ``text`` need for later rows."""
    lags = Lags(history, scope)
    for name in calls_in(text):
        lags(name)
    periods, codes = Periods.of(history[TIME])
    return history[codes >= len(periods) - lags.reach]
