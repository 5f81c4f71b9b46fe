"""The columns that formulas read, from the data or from the caller, in types that they can use."""

import ast
import keyword
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy.builtins

from spatialpanel._checks import Array, check_size, suggestion, warn
from spatialpanel._limits import MOST_DUMMY_ENTRIES
from spatialpanel.panel.columns import (
    aligned_with,
    column_of,
    for_formula,
    is_text,
    numbers_as_text,
    refuse_numbers_as_text,
)
from spatialpanel.panel.formulas import lags
from spatialpanel.panel.formulas.engines import Engine
from spatialpanel.panel.formulas.expressions import Expressions, described, parsed
from spatialpanel.panel.formulas.subset import Subset
from spatialpanel.panel.formulas.syntax import computes_with, is_declared_text, marked, names_in

_MOST_CODES = 20  # the distinct values up to which digits in text may well be a category's codes
# Other built-in functions, such as a bare `id` or `type`, are likelier a missing column.
_BUILT_IN = frozenset((*patsy.builtins.__all__, "contr", "int", "float", "str", "bool"))


@dataclass
class Gatherer:
    """Finds the columns of formulas, in the rows of ``data`` that the ``subset`` reads.

    ``outside`` notes those that came from the caller, such as ``z`` or ``other["z"]``.
    """

    data: pd.DataFrame
    subset: Subset
    scope: Mapping[str, Any]
    engine: Engine
    outside: dict[str, Any] = field(default_factory=dict)

    def of_formula(self, text: str) -> dict[str, Any]:
        """Those of a right-hand side, without the ones inside its hidden calls."""
        return self._columns(text, (code for term in self.engine.terms(text) for code in term))

    def of_calls(self, text: str) -> dict[str, Any]:
        """Those inside the hidden calls."""
        calls = [lags.shown(call) for call in lags.calls_in(text)]
        return self._columns(" ".join(calls), calls)

    def _columns(self, text: str, codes: Iterable[str]) -> dict[str, Any]:
        columns, has_tables = {}, False
        for name in names_in(text)[0]:
            if name in self.data.columns or name in self.data.index.names:
                columns[name] = column_of(self.data, name, "The formula").array
            elif name in self.scope:
                columns |= self._from_outside(name, self.scope[name])
                has_tables |= isinstance(self.scope[name], (pd.DataFrame, Mapping, np.ndarray))
            elif keyword.iskeyword(name) or name in _BUILT_IN or lags.calls_in(name):
                continue
            elif isinstance(self.engine.transforms.get(name), ModuleType):
                continue  # formulaic brings np itself
            elif any(name in names_in(kept)[0] for kept in self.scope):
                has_tables = True  # of which an earlier fit kept only what it read
            else:
                raise ValueError(
                    f"The formula names {name!r}, which is not a column of the data."
                    f"{suggestion(name, self.data.columns)} Write a name that has spaces or "
                    'punctuation as Q("the name").'
                )
        if has_tables:
            own = {*columns, *lags.calls_in(text), *self.engine.transforms, *lags.FUNCTIONS}
            evaluate = Expressions({}, len(self.data), self.scope, {})
            for part in (part for code in codes for part in _parts_without(parsed(code), own)):
                try:
                    values = evaluate(part)
                except Exception:  # it is explained where the formula itself is evaluated
                    continue
                columns |= self._from_outside(part, values)
        return columns

    def _from_outside(self, name: str, values: Any) -> dict[str, Any]:
        """The column that these values make, if they are one. A short Series is a lookup table."""
        sizes = len(self.subset.chosen), len(self.subset.labels)
        is_series = isinstance(values, pd.Series) and 2 * len(values) > sizes[0]
        if not (is_series or (isinstance(values, np.ndarray) and values.shape in zip(sizes))):
            return {}
        self.outside[name], values = values, self.subset.cut(values)
        is_plain = isinstance(values, np.ndarray)
        return {name: values if is_plain else aligned_with(self.data, values, name).array}


def _parts_without(node: ast.AST, names: set[str]) -> Iterator[str]:
    """The largest expressions that hold none of these names."""
    if isinstance(node, ast.expr) and names.isdisjoint(described(node)[1]):
        yield described(node)[0]
    else:
        for child in ast.iter_child_nodes(node):
            yield from _parts_without(child, names)


def table_of(columns: Mapping[str, Any], n_rows: int) -> pd.DataFrame:
    """The columns on a plain index."""
    if {str(values.dtype) for values in columns.values()} in ({"float64"}, {"int64"}):
        names = pd.Index([*columns], object)
        return pd.DataFrame(np.array([*columns.values()]).T, columns=names, copy=False)
    return pd.DataFrame(columns, index=range(n_rows))


def frame_for(text: str, columns: pd.DataFrame, rows: Array) -> pd.DataFrame:
    """A formula's ``columns`` in the complete ``rows``, and in plain types."""
    frame = columns if rows.all() else columns[rows]
    if "C(" not in text and all(kind in (np.float64, np.int64) for kind in frame.dtypes):
        return frame
    for name, column in frame.items():
        implied = is_text(column) and not is_declared_text(text, name)
        if implied and column.dtype != "category" and (fault := numbers_as_text(name, column)):
            if not lags.calls_in(name):
                # The cell that made the column text may lie in a row that is left out.
                raise ValueError(numbers_as_text(name, columns[name]) or fault)
            warn(lags.shown(fault))
        if implied or re.search(r"\bC\(\s*§", marked(text, name)):
            _check_dummies(name, column)
    plain = {name: for_formula(one, computes_with(text, name)) for name, one in frame.items()}
    return pd.DataFrame(plain, frame.index)


def _check_dummies(name: str, column: pd.Series) -> None:
    size = len(column) * (column.nunique() if len(column) ** 2 > MOST_DUMMY_ENTRIES else 0)
    advice = "For a dummy for each entity or period, use effects='fixed' or 'twoway'."
    check_size(
        f"The rows times the categories of {name!r}", size, MOST_DUMMY_ENTRIES, 8.0 * size, advice
    )


def refuse_lagged_text(text: str, history: pd.DataFrame) -> None:
    """Refuse numbers stored as text inside lag() or diff(), which may hide the faulty cell."""
    for name, column in history.items():
        text_column = is_text(column) and column.dtype != "category"
        if text_column and column.nunique() > _MOST_CODES and not is_declared_text(text, name):
            refuse_numbers_as_text(name, column)
