"""The formulas of a model, from its options, each under the role that it plays."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from spatialpanel.panel.columns import are_names
from spatialpanel.panel.event import Event
from spatialpanel.panel.formulas import lags, pitfalls
from spatialpanel.panel.formulas.engines import Engine
from spatialpanel.panel.formulas.event_syntax import without_event
from spatialpanel.panel.formulas.syntax import names_in
from spatialpanel.panel.offset import OFFSET_ROLES

_EXPRESSION = re.compile(r"[(*/+]")
CATEGORY = re.compile(r"C\(\s*(\w+)\s*\)")


@dataclass(frozen=True)
class Roles:
    """A role is an option's name, or ``by:name`` and the like for an entry of a mapping."""

    outcome: str  # as it was written
    texts: dict[str, str]  # right-hand sides, in which the calls of lag() and diff() are hidden
    indices: dict[str, Any]  # of curves and rho, and an offset: names, expressions or values
    event: Event | None
    with_event: list[str]  # the roles that have it
    warnings: list[str]

    @classmethod
    def of(
        cls,
        formula: str,
        options: Mapping[str, Any],
        data: pd.DataFrame,
        scope: Mapping[str, Any],
        engine: Engine,
    ) -> "Roles":
        if not isinstance(formula, str) or "~" not in formula:
            raise ValueError(f"The formula must have the form 'y ~ x1 + x2', not {formula!r}.")
        left, _, right = formula.partition("~")
        indices, varying = _curves(options)
        texts, event, with_event = without_event(_texts(right, varying, options), scope)
        pitfalls.refuse_misread_syntax(left, is_outcome=True)
        for text in texts.values():
            pitfalls.refuse_misread_syntax(text)
            pitfalls.refuse_idle_minus(text, engine)
        if event is not None:
            texts["event"] = f"0 + I(1.0 * ({event.treated}))"
        indices |= {role: options.get(role) for role in ("rho_by", *OFFSET_ROLES)}
        warnings = []
        for role, index in indices.items():
            if not (isinstance(index, str) and index not in data and _EXPRESSION.search(index)):
                continue
            if role.startswith("by"):
                warnings += pitfalls.warnings_about_index(index)
                texts[role] = f"0 + I({index})" if re.search(r"[*/+-]", index) else f"0 + {index}"
            elif not CATEGORY.fullmatch(index):
                texts[role] = f"0 + I({index})"
        texts = {"endog": f"0 + {left}", **texts}
        texts = {role: lags.hidden(text, scope) for role, text in texts.items()}
        warnings += _warnings_about_own_lags(left, texts.get("instruments", ""))
        if not lags.has_lead(left):
            _refuse_own_leads(left, " ".join(texts.values()))
        given = {role: index for role, index in indices.items() if index is not None}
        return cls(left, texts, given, event, with_event, warnings)


def _curves(options: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The indices and the terms that vary along them, by role."""
    varying = options.get("varying")
    if not isinstance(varying, Mapping):
        return {"by": options.get("by")}, {"varying": varying}
    if options.get("by") is not None:
        raise ValueError("A mapping in `varying` names the indices itself, so leave out `by`.")
    names = [", ".join(index) if are_names(index) else index for index in varying]
    if not varying or not all(isinstance(text, str) for text in (*names, *varying.values())):
        raise TypeError("varying must map each index to a formula, as in {'year': '0 + x1'}.")
    return (
        {f"by:{name}": index for name, index in zip(names, varying)},
        {f"varying:{name}": terms for name, terms in zip(names, varying.values())},
    )


def _texts(right: str, varying: dict[str, Any], options: Mapping[str, Any]) -> dict[str, str]:
    durbin = options.get("durbin")
    paired = (
        {f"durbin:{k}": one for k, one in durbin.items()} if isinstance(durbin, Mapping) else {}
    )
    others = {role: options.get(role) for role in ("smooth", "durbin", "scale", "instruments")}
    texts = {"exog": right}
    for role, text in (paired | varying | others).items():
        if role in ("smooth", "instruments") and isinstance(text, (list, tuple)):
            text = " + ".join(text)
        if isinstance(text, str):
            texts[role] = ("0 + " if role == "smooth" else "") + text.strip().removeprefix("~")
        elif text is not None and not role.startswith("durbin"):
            raise TypeError(f"{role} must be a formula such as 'x1 + x2'.")
    return texts


def _warnings_about_own_lags(outcome: str, instruments: str) -> list[str]:
    variables = set(names_in(outcome)[0])
    return [
        f"The instrument {call} is made of the outcome, so under entity effects it is correlated "
        "with the errors. For the outcome's own lags as instruments, use estimator=sp.GMM()."
        for call in lags.calls_in(instruments)
        if variables and variables <= set(names_in(lags.shown(call))[0])
    ]


def _refuse_own_leads(outcome: str, text: str) -> None:
    variables = set(names_in(outcome)[0])
    for call in filter(lags.has_lead, lags.calls_in(text)):
        if variables and variables <= set(names_in(lags.shown(call))[0]):
            raise ValueError(f"{call} is made of the outcome's future, which its errors cause.")
