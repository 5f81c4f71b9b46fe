"""Find ``event(d, ...)`` in a model's formulas."""

import ast
import re
from collections.abc import Mapping
from typing import Any

from spatialpanel._checks import suggestion
from spatialpanel.panel.event import Event
from spatialpanel.panel.formulas.pitfalls import summands
from spatialpanel.panel.formulas.syntax import TEXT, as_python, syntax_of

_CALL = re.compile(r"(?<![\w.])event\s*\(")
_WHOLE = re.compile(r"(event\s*_+)\s*(-\s*1)?")  # once the inside of the call is blanked


def without_event(
    texts: Mapping[str, str], scope: Mapping[str, Any]
) -> tuple[dict[str, str], Event | None, list[str]]:
    """The formulas without the term, the term with its variable as text, and the roles that had it.

    The caller's own function of that name stays.
    """
    found: dict[str, Event] = {}
    rest = dict(texts)
    for role, text in () if callable(scope.get("event")) else texts.items():
        if not _CALL.search(TEXT.sub("", text)):
            continue
        calls = [term for term in summands(text) if _CALL.search(TEXT.sub("", term))]
        whole = _WHOLE.fullmatch(syntax_of(calls[0]))
        if len(calls) > 1 or not whole or role.partition(":")[0] not in ("exog", "durbin"):
            raise ValueError(
                f"event() must be one term of its own, in the formula or in durbin, unlike in "
                f"{text.strip()!r}. A model takes one event, without interactions or curves."
            )
        found[role] = _read(calls[0][: whole.end(1)])
        others = [term for term in summands(text) if term != calls[0]]
        rest[role] = " + ".join(others or ["1"]) + (" - 1" if whole[2] else "")
    event = found.get("exog")
    if found and (event is None or any(one.treated != event.treated for one in found.values())):
        raise ValueError("durbin can lag only the event() that the formula has.")
    return rest, event, list(found)


def _read(text: str) -> Event:
    usage = f"{text} cannot be read. Write event(d), with leads=True or cohorts=False if wanted."
    try:
        call = ast.parse(as_python(text), mode="eval").body
        assert isinstance(call, ast.Call)
        options = {str(one.arg): ast.literal_eval(one.value) for one in call.keywords}
    except (SyntaxError, ValueError):
        raise ValueError(usage) from None
    unknown = [name for name in options if name not in ("leads", "cohorts")]
    if unknown or len(call.args) != 1:
        raise ValueError(usage + "".join(suggestion(n, ["leads", "cohorts"]) for n in unknown))
    return Event(ast.unparse(call.args[0]), **options)
