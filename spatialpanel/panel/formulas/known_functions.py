"""What a formula from a file may do without trust: arithmetic, and these functions and methods."""

import ast
import math
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

NEEDS_TRUST = "If you trust the file, open it with sp.load(path, trust=True)"
_OF_NUMPY = """all any array average clip cumsum digitize interp isclose isin max mean median min
    nan_to_num nanmax nanmean nanmedian nanmin nanstd percentile quantile round select std sum var
    where"""
NUMPY = {name: one for name, one in vars(np).items() if isinstance(one, np.ufunc)}
NUMPY |= {name: getattr(np, name) for name in _OF_NUMPY.split()}
MODULES = {"numpy": np, "math": math, "pandas": pd}
TYPES = (bool, float, int, str)
FUNCTIONS = [
    *(*NUMPY.values(), *filter(callable, (getattr(math, n) for n in dir(math) if n[0] != "_"))),
    *(pd.cut, pd.qcut, pd.Timestamp, *TYPES, abs, len, max, min, pow, range, round, sum),
]
_ATTRIBUTES = """abs astype between cat clip codes day diff dt fillna helmert isin isna map max mean
    median min month notna poly quantile quarter round std sum to_numpy treatment values var year"""
ATTRIBUTES = frozenset(_ATTRIBUTES.split())
SYNTAX = (
    *(ast.Attribute, ast.BinOp, ast.Call, ast.Compare, ast.Constant, ast.Dict, ast.List, ast.Name),
    *(ast.Subscript, ast.Tuple, ast.UnaryOp),
)


def is_among(value: Any, known: Any) -> bool:
    """By identity, since arrays do not compare."""
    return any(value is one for one in known)


def may_read(owner: Any, name: str) -> bool:
    """Whether an attribute is a known function, method or constant."""
    if not isinstance(owner, ModuleType):
        return name in ATTRIBUTES
    value = vars(owner).get(name) if is_among(owner, MODULES.values()) else None
    return isinstance(value, float) or is_among(value, FUNCTIONS)
