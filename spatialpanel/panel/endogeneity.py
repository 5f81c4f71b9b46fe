"""Which columns ``endogenous=`` stands for."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

from spatialpanel._checks import listing, suggestion
from spatialpanel.panel import lags
from spatialpanel.panel.pitfalls import summands


def endogenous_columns(named: Any, regressors: Sequence[str], indices: Sequence[str]) -> list[str]:
    """The named regressors, and all that are made of them in the same period, such as ``x:z``."""
    if named is None:
        return []
    names = summands(named.strip().removeprefix("~")) if isinstance(named, str) else named
    if not isinstance(names, (list, tuple)) or not all(isinstance(n, str) and n for n in names):
        raise TypeError(f"endogenous must name regressors, as in 'x1 + x2', not {named!r}.")
    found = set()
    for name in names:
        if used := [index for index in indices if _holds(index, name)]:
            raise ValueError(
                f"The curves run along {listing(used)}, which must be exogenous. An endogenous "
                "variable may have a varying coefficient, but cannot be an index or a smooth term."
            )
        own = {column for column in regressors if _holds(column, name)}
        if not own:
            raise ValueError(
                f"endogenous names {name!r}, which is not one of the regressors "
                f"{listing(dict.fromkeys(regressors))}.{suggestion(name, regressors)}"
            )
        found |= own
    return [column for column in dict.fromkeys(regressors) if column in found]


def _holds(column: str, name: str) -> bool:
    """Whether the column is made of this period's value of the variable or term."""
    column, name = (re.sub(r"\s", "", text).replace('"', "'") for text in (column, name))
    if not name.startswith("lag("):
        column = lags.hidden(column, {"diff": callable})
    return (
        bool(re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.(])", re.sub(r"\[.*?\]", "", column)))
        or column == name
    )


def check_instruments(endogenous: Sequence[str], outside: Sequence[str], given: bool) -> None:
    """Refuse instruments that are none, or that are endogenous themselves."""
    if given and not outside:
        raise ValueError("There are no instruments. Name some, or leave out `instruments`.")
    for name in outside:
        if any(_holds(name, column) for column in endogenous):
            raise ValueError(f"{name!r} is endogenous, so it cannot be an instrument.")
