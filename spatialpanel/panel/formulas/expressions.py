"""Evaluate the Python inside a formula, and remember all of it that is not a row's own.

That is whatever comes from outside the data, such as ``cut`` or ``other["x"].mean()``; what the
sample's rows give as a whole, such as ``x.max()``; and the state of transforms such as ``bs``. New
rows are then treated as the sample's were, and a saved formula needs neither those rows nor the
caller's frames.
"""

import ast
import builtins
import copy
import importlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import lru_cache
from types import CodeType, ModuleType
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from spatialpanel.panel.formulas import known_functions as known
from spatialpanel.panel.formulas.scope import is_trusted
from spatialpanel.panel.formulas.syntax import as_python, names_in

_STEPWISE = (*known.SYNTAX, ast.Set)  # all other syntax is evaluated whole


@dataclass
class Expressions:
    """Evaluates code on ``columns``. ``scope`` holds values by name, or by a whole expression.

    While it ``learns``, it notes in ``outside`` what it takes from the scope, and in ``learnt``
    what the rows give as a whole. Both belong in the scope of later evaluations.
    """

    columns: Mapping[str, pd.Series]
    n_rows: int
    scope: Mapping[str, Any]
    transforms: Mapping[str, Any]  # the functions that need no import
    learns: bool = False
    stage: str = "terms"  # which keeps apart what is learnt on different rows
    has_sample: bool = True  # whether the rows are all those of the sample, and not an excerpt
    extends: bool = False  # whether a transform is continued just beyond the sample's range
    outside: dict[str, Any] = field(default_factory=dict)
    learnt: dict[str, Any] = field(default_factory=dict)

    def __call__(self, code: str) -> Any:
        with np.errstate(all="ignore"):
            return self._value(parsed(code))

    def _value(self, node: ast.expr, is_called: bool = False) -> Any:
        text, names = described(node)
        if isinstance(node, ast.Constant):
            return node.value
        if not (isinstance(node, known.SYNTAX) or is_trusted(self.scope)):
            raise _untrusted(text)
        if (name := _name_of(node)) is not None:
            if name in self.columns and not is_called:
                return self.columns[name]
            return self._named(name, is_called)
        if text in self.columns:  # a column of another frame
            return self.columns[text]
        if self.columns.keys().isdisjoint(names):
            return self._from_outside(node, text, names)
        key = f"{self.stage}: {text}"
        if not self.learns and key in self.scope:
            return self.scope[key]
        before = dict(self.learnt)
        value = self._stepwise(node)
        if self.learns and self.has_sample and _is_summary(value, self.n_rows):
            self.learnt = {**before, key: value}
        return value

    def _named(self, name: str, is_called: bool = False) -> Any:
        """The caller's value, unless it is called and is no function, as I = np.eye(n) is not."""
        if name in self.scope:
            value = self.scope[name]
            is_builtin = name in self.transforms or hasattr(builtins, name)
            if not is_builtin or ((callable(value) or not is_called) and not self._is_own(name)):
                return self.outside.setdefault(name, value)
        if name in self.transforms:
            return self.transforms[name]
        if not hasattr(builtins, name):
            raise NameError(f"name {name!r} is not defined")
        return getattr(builtins, name)

    def _is_own(self, name: str) -> bool:
        """Whether the caller has merely imported one of the transforms. Lags need their own np."""
        own, value = self.transforms.get(name), self.scope[name]
        return value is getattr(own, "stands_for", own) and not isinstance(own, ModuleType)

    def _from_outside(self, node: ast.expr, text: str, names: frozenset[str]) -> Any:
        """Only the value is noted, and not the frame or the object that it came from."""
        if text in self.scope:
            return self.outside.setdefault(text, self.scope[text])
        before, self.outside = self.outside, {}
        value, taken = self._stepwise(node), self.outside
        is_import = callable(value) and all(isinstance(one, ModuleType) for one in taken.values())
        own = names.difference(*(names_in(read)[0] + names_in(read)[1] for read in taken))
        is_contrast = not own.isdisjoint(self.transforms)
        self.outside = before | (taken if is_import or is_contrast or not taken else {text: value})
        return value

    def _stepwise(self, node: ast.expr) -> Any:
        if isinstance(node, ast.Attribute):
            return self._attribute(self._value(node.value), node)
        if isinstance(node, ast.Call) and not _unpacks(node):
            return self._call(node)
        if isinstance(node, _STEPWISE) and not _unpacks(node):
            code, parts = _shallow(node)
            return eval(code, {f"_{k}": self._value(part) for k, part in enumerate(parts)})
        if not is_trusted(self.scope):
            raise _untrusted(ast.unparse(node))
        if isinstance(node, ast.Slice):
            return slice(*(one and self._value(one) for one in (node.lower, node.upper, node.step)))
        names = described(node)[1] & {*self.columns, *self.scope, *self.transforms}
        given = {name: self._value(ast.Name(name)) for name in names}
        return eval(ast.unparse(node), {"Q": self.columns.__getitem__, **given})

    def _attribute(self, owner: Any, node: ast.Attribute) -> Any:
        if not (is_trusted(self.scope) or known.may_read(owner, node.attr)):
            raise _untrusted(ast.unparse(node))
        if hasattr(owner, "__path__") and not hasattr(owner, node.attr):
            # Importing a package need not import its modules.
            return importlib.import_module(f"{owner.__name__}.{node.attr}")
        return getattr(owner, node.attr)

    def _call(self, node: ast.Call) -> Any:
        function = self._value(node.func, is_called=True)
        args = [self._value(arg) for arg in node.args]
        options = {str(one.arg): self._value(one.value) for one in node.keywords}
        if not is_trusted(self.scope):
            self._check_call(node, function, [*args, *options.values()])
        if hasattr(function, "__patsy_stateful_transform__") or hasattr(
            function, "__is_stateful_transform__"
        ):
            return self._transformed(ast.unparse(node), function, args, options)
        return function(*args, **options)

    def _check_call(self, node: ast.Call, function: Any, args: list[Any]) -> None:
        """A known function may call what it is given, so that must be a type or a contrast."""
        own = self.transforms.values()
        is_method = (
            isinstance(node.func, ast.Attribute) and ast.unparse(node.func) not in self.scope
        )
        if not (is_method or known.is_among(function, (*known.FUNCTIONS, *own))):
            raise _untrusted(ast.unparse(node.func))
        for arg in filter(callable, args):
            is_contrast = isinstance(arg, type) and arg.__module__.endswith(".contrasts")
            if not (is_contrast or known.is_among(arg, known.TYPES)):
                raise _untrusted(ast.unparse(node))

    def _transformed(self, text: str, function: Any, args: list[Any], options: Any) -> Any:
        key = f"{self.stage}, state: {text}"
        first = np.asarray(args[0]) if len(args) == 1 else np.zeros(())
        if self.learns or key not in self.scope:
            ends = (
                [first.min(), first.max()] if first.ndim == 1 and first.dtype.kind in "if" else []
            )
            self.learnt[key] = _state_of(function, args, options), ends
        state, ends = self.learnt[key] if key in self.learnt else self.scope[key]
        try:
            return _with_state(function, state, args, options)
        except (NotImplementedError, ValueError):
            if not (self.extends and ends):
                raise
        # Mirrored in the end of the range, a spline keeps the slope that it has there.
        inside = first.clip(*ends)
        at_end, mirrored = (
            _with_state(function, state, [at], options)
            for at in (inside, (2 * inside - first).clip(*ends))
        )
        if isinstance(at_end, dict):  # formulaic's columns
            at_end.update({k: 2 * at_end[k] - mirrored[k] for k in at_end if isinstance(k, int)})
            return at_end
        return 2 * at_end - mirrored


def _state_of(function: Any, args: list[Any], options: dict[str, Any]) -> dict[str, Any]:
    """What a stateful transform of either engine learns from the sample."""
    if hasattr(function, "__is_stateful_transform__"):
        state: dict[str, Any] = {}
        function(*args, **options, _state=state)
        return state
    transform = function.__patsy_stateful_transform__()
    transform.memorize_chunk(*args, **options)
    transform.memorize_finish()
    # Extended precision differs between machines.
    return {
        name: value.astype(float) if getattr(value, "dtype", None) == np.longdouble else value
        for name, value in vars(transform).items()
    }


def _with_state(function: Any, state: dict[str, Any], args: list[Any], options: Any) -> Any:
    if hasattr(function, "__is_stateful_transform__"):
        return function(*args, **options, _state=copy.deepcopy(state))
    transform = function.__patsy_stateful_transform__()
    vars(transform).update(state)
    return transform.transform(*args, **options)


def _is_summary(value: Any, n_rows: int) -> bool:
    """Whether a value describes the rows as a whole. Their number is left to follow them."""
    if isinstance(value, (np.ndarray, pd.Series, pd.Index, list)):
        return bool(2 * np.size(value) <= n_rows)
    if isinstance(value, (dict, pd.DataFrame)):  # in formulaic's proxy, these pass for scalars
        return False
    return types.is_scalar(value) and not (types.is_integer(value) and value == n_rows)


def _untrusted(text: str) -> ValueError:
    return ValueError(f"{text} is more than arithmetic and known transforms. {known.NEEDS_TRUST}")


@lru_cache(1024)
def parsed(code: str) -> ast.expr:
    """The tree of one factor of a formula."""
    return ast.parse(as_python(code.strip()), mode="eval").body


@lru_cache(4096)
def described(node: ast.expr) -> tuple[str, frozenset[str]]:
    """A node's text, and the names in it."""
    text = ast.unparse(node)
    names = {one.id for one in ast.walk(node) if isinstance(one, ast.Name)}
    return text, frozenset({*names, *names_in(text)[0]} - {"Q"} if "Q(" in text else names)


def _name_of(node: ast.expr) -> str | None:
    match node:
        case ast.Name(id=name) | ast.Call(ast.Name("Q"), [ast.Constant(str() as name)]):
            return name
    return None


def _unpacks(node: ast.expr) -> bool:
    """Whether it has a * or a ** among its own parts."""
    parts = list(ast.iter_child_nodes(node))
    keys = [*getattr(node, "keys", ()), *(one.arg for one in getattr(node, "keywords", ()))]
    return None in keys or any(isinstance(part, ast.Starred) for part in parts)


@lru_cache(4096)
def _shallow(node: ast.expr) -> tuple[CodeType, list[ast.expr]]:
    """The code of one operation on the names _0, _1, ..., and the parts that those stand for."""
    parts: list[ast.expr] = []

    def stand_in(value: Any) -> Any:
        if isinstance(value, list):
            return [stand_in(item) for item in value]
        if not isinstance(value, ast.expr):
            return value
        parts.append(value)
        return ast.Name(f"_{len(parts) - 1}", ast.Load())

    outer = type(node)(**{name: stand_in(value) for name, value in ast.iter_fields(node)})
    return compile(ast.fix_missing_locations(ast.Expression(outer)), "<formula>", "eval"), parts
