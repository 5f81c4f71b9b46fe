"""Arguments that statsmodels' ``from_formula`` and ``fit`` take, and what they mean here."""

from typing import Any

import pandas as pd

from spatialpanel._checks import check_choice, listing, suggestion

_SEARCH = (
    "The slopes and the variance have closed forms, so Newton steps search only the few other "
    "parameters"
)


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
