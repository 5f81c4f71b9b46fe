"""Which columns ``endogenous=`` and ``predetermined=`` stand for."""

import re
from collections.abc import Sequence
from typing import Any

from spatialpanel._checks import listing, suggestion, warn
from spatialpanel.panel.formulas import lags
from spatialpanel.panel.formulas.pitfalls import summands
from spatialpanel.panel.formulas.syntax import TEXT


def endogenous_columns(
    named: Any, regressors: Sequence[str], indices: Sequence[str], from_formula: bool, option: str
) -> list[str]:
    """The named regressors, and all that are made of them in the same period, such as ``x:z``.

    ``from_formula`` says that the columns' names are the expressions that made them.
    """
    if named is None:
        return []
    names = summands(named.strip().removeprefix("~")) if isinstance(named, str) else named
    if not isinstance(names, (list, tuple)) or not all(isinstance(n, str) and n for n in names):
        raise TypeError(f"{option} must name regressors, as in 'x1 + x2', not {named!r}.")
    found, sure = set(), set()
    for name in names:
        if used := [index for index in indices if _is_made_of(index, name, from_formula)]:
            raise ValueError(
                f"The curves run along {listing(used)}, which must be exogenous. An endogenous "
                "variable may have a varying coefficient, but cannot be an index or a smooth term."
            )
        own = {column for column in regressors if _holds(column, name)}
        if not own:
            raise ValueError(
                f"{option} names {name!r}, which is not one of the regressors "
                f"{listing(dict.fromkeys(regressors))}.{suggestion(name, regressors)}"
            )
        found |= own
        sure |= {column for column in own if _is_made_of(column, name, from_formula)}
    if guessed := sorted(found - sure):
        warn(
            f"{listing(guessed)} is taken to be {option} too, since its name holds that of "
            f"such a regressor. List it in {option}= if it is, and rename it if it is not."
        )
    return [column for column in dict.fromkeys(regressors) if column in found]


def _holds(column: str, name: str) -> bool:
    """Whether the column's name, read as an expression, has this period's value of a term."""
    column, name = (re.sub(r"\s", "", text).replace('"', "'") for text in (column, name))
    if not name.startswith("lag("):
        column = lags.hidden(column, {"diff": callable, "lead": callable})
    return (
        bool(
            re.search(
                rf"(?<![\w.]){re.escape(name)}(?![\w(]|\.(?!\w+\())", re.sub(r"\[.*?\]", "", column)
            )
        )
        or column == name
    )


def _is_made_of(column: str, name: str, from_formula: bool) -> bool:
    """As ``_holds``, but a name that the user gave to a column says nothing of its origin."""
    if not from_formula:
        return column == name
    code = TEXT.sub(lambda text: text[0] if text[0][1:-1] in name else "''", column)
    return column == name or _holds(code, name)


def check_instruments(
    endogenous: Sequence[str], outside: Sequence[str], given: bool, from_formula: bool
) -> None:
    """Refuse instruments that are none, or that are endogenous themselves."""
    if given and not outside:
        raise ValueError("There are no instruments. Name some, or leave out `instruments`.")
    for name in outside:
        if any(_is_made_of(name, column, from_formula) for column in endogenous):
            raise ValueError(f"{name!r} is endogenous, so it cannot be an instrument.")
        if any(_holds(name, column) for column in endogenous):
            warn(
                f"The name of the instrument {name!r} holds that of an endogenous regressor. If it "
                "is made of that regressor it is no instrument. Otherwise rename it."
            )
