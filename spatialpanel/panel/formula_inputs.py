"""Turn a model's formulas into the arrays that its constructor takes."""

import re
from collections.abc import Mapping
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._checks import listing, plain, warn
from spatialpanel.panel import lags, pitfalls
from spatialpanel.panel.columns import column_of, is_text, to_numbers
from spatialpanel.panel.event_text import without_event
from spatialpanel.panel.formula import (
    Formula,
    gather_columns,
    names_in,
    refuse_lagged_text,
    syntax_of,
)
from spatialpanel.panel.index import PanelIndex, refuse_unlabelled
from spatialpanel.panel.inputs import FROM_FORMULA, are_names, as_column, entity_and_time, one_index
from spatialpanel.panel.periods import Periods, initial_rows


@lags.showing_calls
def from_formulas(
    formula: str,
    data: pd.DataFrame,
    options: Mapping[str, Any],
    scope: Mapping[str, Any],
    engine: str,
    n_initial: int,
    whole: pd.DataFrame | None = None,
) -> tuple[dict[str, Any], dict[str, Formula]]:
    """The array arguments that formulas stand for, and the formulas by role.

    Rows with a missing value are left out before anything is evaluated, so that they shape no
    category or transform, just as if they were not there. If ``data`` are a subset, ``whole``
    holds all the rows.
    """
    if not isinstance(formula, str) or formula.count("~") < 1:
        raise ValueError(f"The formula must have the form 'y ~ x1 + x2', not {formula!r}.")
    left, _, right = formula.partition("~")
    texts, indices = {"exog": right}, _indices(options)
    if isinstance(options.get("varying"), Mapping):
        options = {
            **options,
            **{f"varying:{_index_name(name)}": text for name, text in options["varying"].items()},
        }
    paired = dict(options["durbin"]) if isinstance(options.get("durbin"), Mapping) else {}
    for name, terms in paired.items():
        if isinstance(terms, str):
            texts[f"durbin:{name}"] = terms.strip().removeprefix("~")
    for role in ("smooth", "instruments"):
        if isinstance(options.get(role), (list, tuple)):
            options = {**options, role: " + ".join(options[role])}
    for role in (
        *(role.replace("by", "varying", 1) for role in indices),
        "smooth",
        "durbin",
        "scale",
        "instruments",
    ):
        if isinstance(options.get(role), str):
            texts[role] = "0 + " * (role == "smooth") + options[role].strip().removeprefix("~")
        elif role != "durbin" and options.get(role) is not None:
            raise TypeError(f"{role} must be a formula such as 'x1 + x2'.")
    texts, event, with_event = without_event(texts, scope)
    pitfalls.refuse_misread_syntax(left, is_outcome=True)
    for text in texts.values():
        pitfalls.refuse_misread_syntax(text)
    if event is not None:
        texts["event"] = f"0 + I(1.0 * ({event.treated}))"
    doubts = []
    arguments = {name: value for name, value in options.items() if not name.startswith("varying")}
    arguments.update(indices)
    for role in ("entity", "time", *indices):
        if role in indices and are_names(indices[role]):
            if len(set(indices[role])) != len(indices[role]) or not indices[role]:
                raise ValueError(
                    f"A surface takes two or three distinct columns, not {indices[role]}."
                )
            own = {name: column_of(data, name, "by=").array for name in indices[role]}
            arguments[role] = pd.DataFrame(own, data.index).squeeze(axis=1)
            continue
        name = one_index(indices[role]) if role in indices else options.get(role)
        if name is None or np.ndim(name):
            continue
        expression = isinstance(name, str) and name not in data and re.search(r"[(*/+]", name)
        if role in indices and expression:
            doubts += pitfalls.doubts_about_index(name)
            texts[role] = f"0 + I({name})" if re.search(r"[*/+-]", name) else f"0 + {name}"
        else:
            arguments[role] = column_of(data, name, "varying=" if ":" in role else f"{role}=")
    name = options.get("rho_by")
    if isinstance(name, str):
        category = re.fullmatch(r"C\(\s*(\w+)\s*\)", name) if name not in data else None
        if category or name in data or not re.search(r"[(*/+]", name):
            column = column_of(data, category[1] if category else name, "rho_by=")
            arguments["rho_by"] = column.astype("category") if category else column
        else:
            indices["rho_by"], texts["rho_by"] = name, f"0 + I({name})"
    entity, time = entity_and_time(arguments.get("entity"), arguments.get("time"), data.index, data)
    arguments.update(entity=entity, time=time)

    written, left = left, lags.hidden(left, scope)
    texts = {role: lags.hidden(text, scope) for role, text in texts.items()}
    doubts += _doubts_about_own_lags(written, texts.get("instruments", ""))
    everything = " ".join([left, *texts.values()])
    data, history, idle, gaps = _with_lags(everything, data, entity, time, scope, doubts)
    if whole is not None and (n_initial or history is not None):
        doubts += _doubts_about_subset(whole, entity, time, history is not None)
    raw = gather_columns(list(texts.values()), data, scope)
    raw_outcome = gather_columns([left], data, scope)
    for text, columns in [(left, raw_outcome), *((text, raw) for text in texts.values())]:
        doubts += pitfalls.doubts_about_syntax(text, columns)
    has_outcome = raw_outcome.notna().to_numpy(bool).all(axis=1)
    complete = has_outcome & raw.notna().to_numpy(bool).all(axis=1)
    for role in {*indices, "rho_by"}:
        if role in indices and isinstance(arguments[role], pd.DataFrame):
            complete &= arguments[role].notna().to_numpy(bool).all(axis=1)
        elif role not in texts and arguments.get(role) is not None:
            complete &= as_column(arguments[role], "by", "by", data.index, data).notna().to_numpy()
    first = np.zeros(len(data), bool)
    if n_initial and has_outcome.any():
        dated = has_outcome & time.notna().to_numpy()
        codes = Periods.of(time[dated])[1]
        first[dated] = initial_rows(codes, has_outcome[dated], complete[dated], n_initial)
    if not (complete & ~first).any():
        empty = [name for table in (raw_outcome, raw) for name in table if table[name].isna().all()]
        cause = f": {listing(empty)} is missing everywhere" if empty else ""
        raise ValueError(f"No row has all the values that the model needs{cause}. {gaps}".strip())

    def on_all_rows(table: pd.DataFrame) -> pd.DataFrame:
        for name in compress(table.columns, np.isnan(table.to_numpy()).any(axis=0)):
            row = table.index[table[name].isna()][0]
            raise ValueError(
                f"{name!r} is not a number for entity {plain(entity.iloc[row])!r} in period "
                f"{plain(time.iloc[row])!r}, although its inputs are there. "
                + pitfalls.explain_missing(name, str(entity.name), str(time.name))
            )
        if len(table) == len(data):
            return pd.DataFrame(
                table.to_numpy(float, copy=True), data.index, table.columns, copy=False
            )
        values = np.full((len(data), table.shape[1]), np.nan)
        values[table.index] = table.to_numpy()
        return pd.DataFrame(values, data.index, table.columns, copy=False)

    outcome = Formula.on(f"0 + {left}", engine, raw_outcome, scope, rows=complete | first)
    arguments["endog"] = on_all_rows(_one_column(outcome, written, "outcome"))
    arguments["endog"].attrs[FROM_FORMULA] = idle, gaps
    formulas = {
        role: Formula.on(text, engine, raw, scope, history, complete & ~first)
        for role, text in texts.items()
        if role != "event"
    }
    for role, part in formulas.items():
        if role in indices:
            arguments[role] = on_all_rows(_one_column(part, indices[role], "`by`")).iloc[:, 0]
        else:
            arguments[role] = on_all_rows(part.table)
    if (complete & first).any():
        # The initial periods have no equation, but their regressors serve as instruments.
        roles, rows = [role for role in formulas if role not in indices], raw[complete & first]
        initial = pd.concat([formulas[role].beside(rows) for role in roles], axis=1)
        initial = initial.loc[:, ~initial.columns.duplicated()]
        for table in (arguments[role] for role in roles):
            table.iloc[initial.index] = initial[table.columns].to_numpy()
    if event is not None:
        # A row that lacks other values may still show when the treatment began.
        dated = gather_columns([texts["event"]], data, scope).notna().to_numpy(bool).all(axis=1)
        formulas["event"] = Formula.on(texts["event"], engine, raw, scope, history, dated)
        treated = on_all_rows(formulas["event"].table).iloc[:, 0].rename(event.treated)
        arguments["event"] = replace(event, treated=treated)
        for role in set(with_event) - {"exog"}:
            arguments[role][f"event({event.treated})"] = treated.to_numpy()
    if "smooth" in formulas and (
        wide := [t for t, c in formulas["smooth"].terms.items() if c != [t]]
    ):
        raise ValueError(f"Each term of smooth must be one numeric column, unlike {listing(wide)}.")
    for term in formulas["smooth"].terms if "smooth" in formulas else ():
        if ":" in syntax_of(term):
            doubts.append(
                f"smooth={term!r} is a curve in the product of those columns, and not a surface. "
                f"If that is meant, write I({term.replace(':', ' * ')}). For a surface, pass "
                f"varying='1' and by={tuple(term.split(':'))}."
            )
    if paired:
        arguments["durbin"] = {
            name: arguments.pop(f"durbin:{name}", terms) for name, terms in paired.items()
        }
    if "by" in indices:
        arguments["exog_varying"] = arguments.pop("varying", None)
    else:
        names = [role.removeprefix("by:") for role in indices if role != "rho_by"]
        arguments["exog_varying"] = {name: arguments.pop(f"varying:{name}") for name in names}
        arguments["by"] = {name: arguments.pop(f"by:{name}") for name in names}
    formulas["endog"] = outcome
    for part in formulas.values():
        doubts += pitfalls.doubts_about_row_order(part, entity, str(time.name))
    for doubt in dict.fromkeys(doubts):
        warn(lags.shown(doubt))
    return arguments, formulas


def _with_lags(
    text: str,
    data: pd.DataFrame,
    entity: pd.Series,
    time: pd.Series,
    scope: Mapping[str, Any],
    doubts: list[str],
) -> tuple[pd.DataFrame, pd.DataFrame | None, list[Any], str]:
    """The data with a column for each hidden call, the calls' inputs, and the emptied periods.

    Last comes what to say of the periods that follow a gap. Other warnings are added to ``doubts``.
    """
    calls = lags.calls_in(text)
    if not calls:
        return data, None, [], ""
    if entity.hasnans or time.hasnans:
        filled = gather_columns([lags.shown(text)], data, scope).notna().to_numpy(bool).all(axis=1)
        refuse_unlabelled(entity[filled], time[filled])
    history = gather_columns([lags.shown(call) for call in calls], data, scope)
    refuse_lagged_text(lags.shown(text), history)
    history = history.assign(**{lags.ENTITY: entity.array, lags.TIME: time.array})
    evaluate = lags.Lags(history, scope, names=(entity.name, time.name))
    data, gaps = data.copy(deep=False), ""
    idle: list[Any] = []
    for call in calls:
        data[call], emptied, warning = evaluate.emptied(call)
        idle, gaps = idle + emptied, gaps or warning
    doubts += evaluate.index.order_doubts() + evaluate.doubts
    return data, history, idle, gaps


def _doubts_about_subset(
    whole: pd.DataFrame, entity: pd.Series, time: pd.Series, has_calls: bool
) -> list[str]:
    def index_of(entity: pd.Series, time: pd.Series) -> PanelIndex:
        labelled = entity.notna().to_numpy() & time.notna().to_numpy()
        return PanelIndex.of(entity[labelled], time[labelled])

    names = [*whole.columns, *whole.index.names]
    try:
        given = [column_of(whole, k.name, "") if k.name in names else None for k in (entity, time)]
        index = index_of(*entity_and_time(given[0], given[1], whole.index, whole))
        return lags.doubts_about_subset(index, index_of(entity, time), has_calls)
    except ValueError:  # the whole data are no panel, as when the subset picks one of several
        return []


def _doubts_about_own_lags(outcome: str, instruments: str) -> list[str]:
    variables = set(names_in(outcome)[0])
    return [
        f"The instrument {call} is made of the outcome, so under entity effects it is correlated "
        "with the errors. For the outcome's own lags as instruments, use estimator=sp.GMM()."
        for call in lags.calls_in(instruments)
        if variables and variables <= set(names_in(lags.shown(call))[0])
    ]


def _indices(options: Mapping[str, Any]) -> dict[str, Any]:
    """Each index by its role: ``by`` for the only one, or ``by:name`` for those of a mapping."""
    varying = options.get("varying")
    if not isinstance(varying, Mapping):
        return {"by": options.get("by")}
    if options.get("by") is not None:
        raise ValueError("A mapping in `varying` names the indices itself, so leave out `by`.")
    if not varying or not all(
        isinstance(text, str)
        for name, terms in varying.items()
        for text in (_index_name(name), terms)
    ):
        raise TypeError("varying must map each index to a formula, as in {'year': '0 + x1'}.")
    return {f"by:{_index_name(name)}": name for name in varying}


def _index_name(index: Any) -> Any:
    return ", ".join(index) if are_names(index) else index


def _one_column(formula: Formula, text: str, role: str) -> pd.DataFrame:
    """A formula's single numeric column, named as it was written."""
    for name, column in formula.frame.items():
        if is_text(column) and text.strip() == name:
            to_numbers(name, column)
    table = formula.table
    if table.shape[1] == 2 and table.columns[1].endswith("True]"):
        return table.iloc[:, 1:].set_axis([text.strip()], axis=1)
    if table.shape[1] != 1:
        advice = f" For one coefficient in each category, write {text}:x." * (role == "`by`")
        raise ValueError(f"The {role} {text.strip()!r} must be one numeric column.{advice}")
    return table.set_axis([text.strip()], axis=1) if role == "`by`" else table
