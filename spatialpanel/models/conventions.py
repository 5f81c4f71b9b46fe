"""Arguments that statsmodels' ``from_formula`` and ``fit`` take, and what they mean here."""

from __future__ import annotations

import sys
from collections import ChainMap
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import patsy

from spatialpanel._checks import check_choice, listing, suggestion

_SEARCH = (
    "The slopes and the variance have closed forms, so Newton steps search only the few other "
    "parameters"
)


def caller_scope(eval_env: Any) -> Mapping[str, Any]:
    """The names that a formula may use, as seen by whoever called the function that calls this."""
    if isinstance(eval_env, patsy.EvalEnvironment):
        return ChainMap(*(dict(names) for names in eval_env._namespaces), {"np": np})
    if eval_env is not None and not isinstance(eval_env, int):
        return ChainMap(dict(eval_env), {"np": np})
    frame = sys._getframe(2 + max(eval_env or 0, 0))
    return ChainMap(dict(frame.f_locals), frame.f_globals, {"np": np})


def without_columns(exog: pd.DataFrame, names: Any) -> pd.DataFrame:
    """The formula's columns without those that ``drop_cols`` names."""
    names = [names] if isinstance(names, str) else list(names)
    for name in names:
        if name not in exog:
            raise ValueError(
                f"drop_cols names {name!r}, which is not one of the formula's columns "
                f"{listing(exog.columns)}.{suggestion(name, exog.columns)}"
            )
    return exog.drop(columns=names)


def check_optimiser(method: Any, fargs: Any, callback: Any, retall: Any, use_t: Any) -> None:
    """Refuse the arguments for statsmodels' general optimisers, which these models do not use."""
    check_choice("use_t", use_t, (None, True, False))
    if method != "newton":
        raise ValueError(f"method={method!r} is not available. {_SEARCH}: use method='newton'.")
    for name, value in (("fargs", fargs), ("callback", callback), ("retall", retall)):
        if value:
            raise ValueError(f"{name} is not available. {_SEARCH}, and never see the whole vector.")
