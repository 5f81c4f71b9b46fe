"""Build and fit a model again, with some of what the user wrote changed."""

import inspect
import numbers
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from spatialpanel._checks import listing, suggestion
from spatialpanel.fitting.state import FitState
from spatialpanel.panel.call import Call, Held
from spatialpanel.panel.formulas.scope import Scope, Without, is_trusted
from spatialpanel.panel.formulas.syntax import may_call, names_in
from spatialpanel.panel.written_lags import has_lags

_OF_FORMULAS = ("formula", "data", "subset", "drop_cols", "varying")
_OF_ARRAYS = ("endog", "exog", "exog_varying")
# The arguments of fit that lapse when another one changes.
_BELONG_TO = {
    "cov_type": ("cov_kwds",),
    "estimator": ("steps", "spatial_lags", "time_lags", "instrument_factors"),
}


def call_of(state: FitState, purpose: str) -> Call:
    """What the user wrote for this fit, and what its defaults came to."""
    live = state.needing_data(purpose)
    if state.call is None:
        raise ValueError(
            f"{purpose} needs the options, which this older file lacks. Fit the model again."
        )
    call, record = state.call, state.record
    fit = {"estimator": Held(record.estimator), "cov_type": Held(record.cov_type), **call.fit}
    if state.layout.has_instruments:  # which decide the estimator for as long as they stay
        fit = {name: value for name, value in fit.items() if name == "cov_type" or name in call.fit}
    effects = call.options.get("effects") or Held(state.layout.structure.effects.key)
    options = {**call.options, "effects": effects}
    return replace(call, options=options, fit=fit, is_dynamic=has_lags(live.design))


def refitted(model: Any, call: Call, changes: Mapping[str, Any], today: Scope | None = None) -> Any:
    """The fit of the class ``model``, or of the one among the ``changes``.

    ``today`` holds the variables of the user who wrote the changes.
    """
    changes, history = dict(changes), (*call.former, *_replaced(model, call, changes))
    former, model = model, changes.pop("model", model)
    if not (issubclass(type(model), type) and hasattr(model, "_from_state")):
        raise TypeError(f"model must be a class such as sp.SpatialError, not {model!r}.")
    of_class, of_fit = set(model._options()), set(inspect.signature(model.fit).parameters)
    own = of_class if call.formula is None else of_class - {*_OF_ARRAYS, "event"} | {*_OF_FORMULAS}
    for name in changes.keys() - own - of_fit - former._options().keys():
        raise TypeError(f"refit() has no option {name!r} here.{suggestion(name, own | of_fit)}")
    fit = {name: value for name, value in call.fit.items() if name in of_fit - {"start_params"}}
    for name, dependents in _BELONG_TO.items():
        if name in changes and changes[name] != fit.get(name):
            fit = {key: value for key, value in fit.items() if key not in dependents}
    fit |= {name: changes.pop(name) for name in list(changes) if name in of_fit}
    if "cov_kwds" in fit and isinstance(fit.get("cov_type"), Held):
        del fit["cov_type"]  # the keywords settle it
    options = {**call.options, **changes}
    # Two-way effects stay by default, unless they would absorb a new term.
    stays = options["effects"] == "fixed" and model._options()["effects"].default is None
    if isinstance(options["effects"], Held) and not stays:
        del options["effects"]
    defaults = former._options()
    # An option that the new class lacks may go only if it asked for nothing.
    lost = [name for name in options if name not in own]
    if used := [name for name in lost if not _is_idle(name, options[name], defaults)]:
        raise ValueError(
            f"{model.__name__} has no form with {listing(used)}. To do without, pass "
            f"{', '.join(f'{name}=None' for name in used)} too."
        )
    options = {name: value for name, value in options.items() if name not in lost}
    is_excerpt = call.is_excerpt and "data" not in changes
    if call.formula is None:
        built = model(**options)
    else:
        if is_excerpt and "subset" in changes:
            raise ValueError(
                "The saved fit holds only the rows that its subset read. For another subset, pass "
                "data= too."
            )
        options = {"formula": call.formula, "data": call.data, **options}
        built = model.from_formula(**options, eval_env=_scope_for(call, changes, today))
    built._call = built._call and replace(built._call, former=history, is_excerpt=is_excerpt)
    # The earlier choices say nothing of a bias or a map that the earlier model did not have.
    layout, was_plain = built._layout, defaults["w"].default is None
    is_new = has_lags(built._design) != call.is_dynamic or changes.get("weights") is not None
    if isinstance(fit.get("estimator"), Held) and (
        is_new or (was_plain and layout.structure.is_spatial)
    ):
        del fit["estimator"]
    if isinstance(fit.get("cov_type"), Held) and call.options.get("w") is None and layout.has_map:
        del fit["cov_type"]
    if layout.is_heterogeneous != bool(call.options.get("heterogeneous")):
        fit = {name: value for name, value in fit.items() if not isinstance(value, Held)}
    return built.fit(**fit)


def _scope_for(call: Call, changes: Mapping[str, Any], today: Scope | None) -> Scope:
    """Formulas that stay have the values of their first fit, and new ones have today's."""
    if today is None:
        return Scope.over(call.scope, {})
    new = {name for name in Call(changes).names() if name in today}
    stale = [text for text in call.scope if not new.isdisjoint(names_in(text)[0])]
    scope = Scope.over(Without(call.scope, stale), {name: today[name] for name in new})
    scope["__name__"] = today.get("__name__")
    options = {"formula": call.formula, **call.options}
    old = Call({name: value for name, value in options.items() if name not in changes})
    scope.is_trusted = is_trusted(call.scope) or not any(map(may_call, old.texts()))
    return scope


def _replaced(model: Any, call: Call, changes: Mapping[str, Any]) -> list[tuple[str, Any]]:
    """The plain options that change, each with its old value."""
    parameters = {**model._options(), **inspect.signature(model.fit).parameters}
    old = {name: own.default for name, own in parameters.items()} | {"formula": call.formula}
    old |= {**call.options, **call.fit}
    return [
        (name, str(old[name]) if isinstance(old[name], Held) else old[name])
        for name, value in changes.items()
        if name in old
        and all(isinstance(one, str | numbers.Integral | None) for one in (old[name], value))
        if old[name] != value
    ]


def _is_idle(name: str, value: Any, defaults: Mapping[str, inspect.Parameter]) -> bool:
    default = defaults[name].default if name in defaults else None
    return value is None or value is False or value is default
