"""The names that a formula may use beside the columns of its data, and copies of their values."""

import copy
import sys
from collections import ChainMap
from collections.abc import Collection, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from traceback import walk_stack
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
import pandas as pd
import patsy

from spatialpanel._progress import is_wrapper
from spatialpanel.weights import Weights

_COPIES_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3


class Scope(ChainMap[str, Any]):
    """Values by name or by expression. Without trust, its formulas call only known functions."""

    is_trusted = True

    @classmethod
    def over(cls, scope: Mapping[str, Any], values: Mapping[str, Any]) -> "Scope":
        """``scope`` with these values in front."""
        wider = cls(values, scope)  # type: ignore[arg-type]
        wider.is_trusted = is_trusted(scope)
        return wider


@dataclass(frozen=True, eq=False)
class Without(Mapping[str, Any]):
    """A scope without some of its names. The values of the others are not fetched until needed."""

    scope: Mapping[str, Any]
    names: Collection[str]

    @property
    def maps(self) -> list[Mapping[str, Any]]:
        return [self.scope]

    def __contains__(self, name: object) -> bool:
        return name not in self.names and name in self.scope

    def __getitem__(self, name: str) -> Any:
        if name in self.names:
            raise KeyError(name)
        return self.scope[name]

    def __iter__(self) -> Iterator[str]:
        return (name for name in self.scope if name not in self.names)

    def __len__(self) -> int:
        return sum(1 for _ in self)


def is_trusted(scope: Mapping[str, Any]) -> bool:
    """Whether the formulas that come with this scope may run any code."""
    return getattr(scope, "is_trusted", True)


def caller_scope(eval_env: Any) -> Scope:
    """The names that a formula may use, as seen by whoever called the function that calls this."""
    if isinstance(eval_env, Scope):
        return eval_env
    if isinstance(eval_env, patsy.EvalEnvironment):
        return Scope(*(dict(names) for names in eval_env._namespaces), {"np": np})
    if eval_env is not None and not isinstance(eval_env, int):
        return Scope(dict(eval_env), {"np": np})
    frames = (frame for frame, _ in walk_stack(sys._getframe(2)) if not is_wrapper(frame))
    frame = next(islice(frames, max(eval_env or 0, 0), None), None)
    if frame is None:
        raise ValueError(f"eval_env={eval_env} reaches above the outermost caller.")
    return Scope(dict(frame.f_locals), frame.f_globals, {"np": np})


def snapshot(value: Any, home: str | None = None, done: dict[int, Any] | None = None) -> Any:
    """A copy that the user's later edits do not reach.

    A function of the script, or of the module ``home``, gets copies of the variables that it reads.
    """
    done = {} if done is None else done
    if isinstance(value, (str, int, float, type, ModuleType, Weights, np.ufunc)) or value is None:
        return value
    if id(value) in done:
        return done[id(value)]
    done[-id(value)] = value  # which keeps its id from being used again
    if isinstance(value, FunctionType):
        is_users = value.__module__ in ("__main__", home) or "<" in value.__qualname__
        return _frozen(value, home, done) if is_users else value
    if type(value) is dict:
        copied = done[id(value)] = dict.fromkeys(value)
        copied |= {key: snapshot(item, home, done) for key, item in value.items()}
    elif type(value) in (list, tuple):
        done[id(value)] = type(value)(snapshot(item, home, done) for item in value)
    elif isinstance(value, (pd.Series, pd.DataFrame)):
        done[id(value)] = value.copy(deep=not _COPIES_ON_WRITE)
    else:
        with suppress(Exception):  # a lock or an open file has no copy
            done[id(value)] = copy.deepcopy(value)
    return done.get(id(value), value)


def _frozen(function: FunctionType, home: str | None, done: dict[int, Any]) -> FunctionType:
    code, known = function.__code__, function.__globals__
    names, cells = {"__name__": known.get("__name__")}, [CellType() for _ in code.co_freevars]
    done[id(function)] = twin = FunctionType(code, names, function.__name__, None, tuple(cells))
    names |= {name: snapshot(known[name], home, done) for name in _names(code) if name in known}
    for cell, original in zip(cells, function.__closure__ or ()):
        with suppress(ValueError):  # a variable that has no value yet
            cell.cell_contents = snapshot(original.cell_contents, home, done)
    twin.__defaults__ = snapshot(function.__defaults__, home, done)
    twin.__kwdefaults__ = snapshot(function.__kwdefaults__, home, done)
    vars(twin).update(vars(function))
    return twin


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for inner in code.co_consts:
        yield from _names(inner) if isinstance(inner, CodeType) else ()
