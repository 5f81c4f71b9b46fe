"""``lag(x, k)``, ``lead(x, k)`` and ``diff(x)`` in formulas.

A formula engine sees only complete rows, in no particular order. Each call is therefore worked out
beforehand on all the rows, and hidden behind a column name that spells out the call.
"""

import ast
import re
from collections.abc import Callable, Iterable, Mapping
from functools import wraps
from typing import Any, ParamSpec, TypeVar

import numpy as np
import pandas as pd

from spatialpanel._checks import Array, check_count, listing
from spatialpanel.panel.columns import for_formula
from spatialpanel.panel.formulas.expressions import Expressions
from spatialpanel.panel.formulas.syntax import TEXT, as_python, names_in
from spatialpanel.panel.index import PanelIndex
from spatialpanel.panel.time.periods import RENUMBER, Periods, find_steps

ENTITY, TIME = "`entity`", "`time`"  # columns of a history, under names that no other can have
P = ParamSpec("P")
R = TypeVar("R")
FUNCTIONS = ("lag", "lead", "diff")
_CALL = re.compile(r"(?<![\w.])(lag|lead|diff)\s*\(")
_HIDDEN = re.compile(r"_lag_([0-9a-f]+)_")


def hidden(text: str, scope: Mapping[str, Any]) -> str:
    """The text with a name for each outermost call. The caller's own functions stay."""
    masked = TEXT.sub(lambda match: "_" * len(match[0]), text)
    for match in _CALL.finditer(masked):
        depths = np.cumsum([(mark == "(") - (mark == ")") for mark in masked[match.end() - 1 :]])
        if callable(scope.get(match[1])) or depths.min() > 0:
            continue
        end = match.end() + int(np.argmin(depths > 0))
        call = as_python(text[match.start() : end])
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


def has_lead(text: str) -> bool:
    """Whether any call in the text, hidden or not, looks ahead."""
    return "lead" in names_in(shown(text))[1]


def showing_calls(function: Callable[P, R]) -> Callable[P, R]:
    """A function whose errors speak of the calls as the user wrote them."""

    @wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> R:
        try:
            return function(*args, **kwargs)
        except ValueError as error:
            error.args = tuple(shown(arg) if isinstance(arg, str) else arg for arg in error.args)
            raise

    return wrapped


class Lags:
    """Evaluates calls on ``rows``, which hold ENTITY, TIME and the columns that the calls read.

    One step is that of ``calendar``, or else of the rows' own periods. Messages call the entity and
    the period by ``names``. ``learns`` is as for ``Expressions``.
    """

    def __init__(
        self,
        rows: pd.DataFrame,
        scope: Mapping[str, Any],
        calendar: Periods | None = None,
        names: tuple[Any, Any] = ("entity", "time"),
        learns: bool = False,
    ) -> None:
        self._length = len(rows)
        self._rows = rows.reset_index(drop=True).dropna(subset=[ENTITY, TIME])
        self.index = PanelIndex.of(
            self._rows[ENTITY].rename(names[0]), self._rows[TIME].rename(names[1])
        )
        periods = self.index.periods
        self._calendar = calendar or periods
        self._counts = periods.counts if calendar is None else calendar.count(periods.labels)
        self.longest = 0  # no call so far has looked back by more periods
        self.warnings: list[str] = []
        own = {"I": lambda values: values, "lag": self._lag, "lead": self._lead, "diff": self._diff}
        self.expressions = Expressions({}, len(self._rows), scope, own, learns, "lags")

    def _sources(self, k: int) -> Array:
        """The row that lies k periods before each; -1 for none."""
        index, before = self.index, find_steps(self._counts, self._counts - k)
        row = np.pad(index.grid(np.arange(1, len(self._rows) + 1)), ((0, 0), (0, 1))) - 1
        return row[index.entity_codes, before[index.time_codes]]

    def _lag(self, values: Any, k: int = 1) -> pd.Series:
        if isinstance(k, int) and k < 0:
            raise ValueError(f"for later periods, write lead(x, {-k})")
        steps = self._steps(k)
        self.longest += steps
        return self._shifted(values, steps)

    def _lead(self, values: Any, k: int = 1) -> pd.Series:
        return self._shifted(values, -self._steps(k))

    def _steps(self, k: int) -> int:
        check_count("k", k, 1)
        if (steps := self._calendar.steps_in(k)) != k:
            self.warnings.append(
                f"A lag of {k} is measured in the time column's own units here, which makes it "
                f"{steps} periods. Write {steps} for that, or else number the periods 1, 2, 3, ..."
            )
        return steps

    def _shifted(self, values: Any, steps: int) -> pd.Series:
        values = pd.Series(values, self._rows.index)
        return pd.Series(values.array.take(self._sources(steps), allow_fill=True), values.index)

    def _diff(self, values: Any, k: int = 1) -> pd.Series:
        return 1.0 * values - 1.0 * self._lag(values, k)

    def __call__(self, name: str) -> Any:
        """The values behind a name that hides a call, with NaN where there are none."""
        self.expressions.columns = {
            key: for_formula(column.dropna(), ".cat" not in shown(name)).reindex(column.index)
            for key, column in self._rows.drop(columns=[ENTITY, TIME]).items()
        }
        try:
            values = self.expressions(shown(name))
        except Exception as error:  # a formula runs the user's code, which can raise anything
            inside = " Put a formula's own transforms outside, as in C(lag(x)) or center(lag(x))."
            raise ValueError(
                f"{shown(name)} cannot be evaluated: {str(error).rstrip('.')}."
                + inside * isinstance(error, NameError)
            ) from error
        return values.reindex(range(self._length)).array

    def reach(self, names: Iterable[str]) -> int:
        """The most periods by which any of these calls looks back."""
        most = 0
        for name in names:
            start = self.longest
            self(name)
            most = max(most, self.longest - start)
        return most

    def emptied(self, name: str) -> tuple[Any, list[Any], str]:
        """A call's values, the periods that it empties for want of earlier ones, and a warning.

        The first periods are always emptied, so only those after a gap are warned of.
        """
        start, periods = self.longest, self.index.periods
        values = self(name)
        filled = np.zeros(len(periods), bool)
        filled[self.index.time_codes[~pd.isna(values)[self._rows.index]]] = True
        back = np.arange(1, min(self.longest - start, len(periods)) + 1)
        cut = (periods.find(periods.counts[:, None] - back) < 0).any(axis=1) & ~filled
        late = cut & (periods.counts > self.longest - start - 0.5)
        last = ~np.maximum.accumulate(filled[::-1])[::-1] & has_lead(name)
        idle = periods.labels[cut | last | ~np.maximum.accumulate(filled)].tolist()
        if not late.any():
            return values, idle, ""
        return values, idle, (
            f"The periods {listing(periods.labels[late], 4)} have no {shown(name)} and are left "
            f"out, because {periods.gap()}. {RENUMBER}"
        )  # fmt: skip

    def lacking(self, name: str, wanted: Array) -> tuple[Any, str]:
        """A call's values, and which earlier rows the first ``wanted`` row without one needs."""
        start, index = self.longest, self.index
        values = self(name)
        empty = np.flatnonzero(pd.isna(values)[: len(wanted)] & wanted)
        for k in range(self.longest - start, 0, -1) if len(empty) else ():
            rows = empty[self._sources(k)[empty] < 0]
            if len(rows):
                first = index.time_codes[rows].min()
                entities = index.entities[index.entity_codes[rows[index.time_codes[rows] == first]]]
                label = self._calendar.label_at(self._counts[first] - k)
                earlier = "the period before" if k == 1 else f"{k} periods before"
                return values, (
                    f"For {shown(name)}, the period {listing(index.periods.labels[[first]])} needs "
                    f"the rows of {earlier if label is None else repr(label)}, which neither "
                    f"new_data nor the fit holds for {listing(entities, 3)}. Add them to new_data."
                )
        return values, ""


def recent(history: pd.DataFrame, text: str, scope: Mapping[str, Any]) -> pd.DataFrame:
    """The last periods of a history, which the calls in ``text`` need for later rows.

    An empty row of each earlier period stays too, so that the step between periods is still known.
    """
    lags = Lags(history, scope)
    periods, codes = lags.index.periods, lags.index.time_codes
    is_recent = periods.counts[codes] > periods.counts[-1] - lags.reach(calls_in(text)) + 0.5
    values = history.iloc[:, 2:].where(np.tile(is_recent[:, None], history.shape[1] - 2))
    kept = is_recent | ~pd.Series(codes).duplicated().to_numpy()
    return pd.concat([history.iloc[:, :2], values], axis=1)[kept]
