"""Tables of a variable's impacts: at once, in the long run, and over time."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from spatialpanel._checks import check_choice, check_count, check_flags, listing, suggestion
from spatialpanel._limits import MOST_HORIZONS
from spatialpanel.fitting.state import FitState
from spatialpanel.inference.hypothesis import HypothesisTest
from spatialpanel.panel.formulas.own_lags import own_lags
from spatialpanel.postestimation.impacts.changes import (
    MODEL_WEIGHTS,
    Change,
    Changes,
    chosen_variables,
    raw_table,
)
from spatialpanel.postestimation.impacts.estimates import Table, widened
from spatialpanel.postestimation.impacts.long_run import (
    lag_weights,
    largest_root,
    refuse_nonlinear_lags,
)
from spatialpanel.postestimation.impacts.multipliers import EFFECTS, multipliers_of
from spatialpanel.postestimation.impacts.response_scale import on_scale
from spatialpanel.postestimation.impacts.responses import Responses


def marginal_table(
    state: FitState,
    variables: Any,
    horizon: str,
    log: bool,
    at: Any,
    alpha: float,
    scale: str = "index",
) -> Table:
    """Rows by variable and effect, and then by each column that ``at`` gives a list of values."""
    return on_scale(
        state,
        scale,
        None,
        alpha,
        lambda own: _of_variables(own, variables, horizon, log, at, alpha),
    )


def _of_variables(
    state: FitState, variables: Any, horizon: str, log: bool, at: Any, alpha: float
) -> Table:
    if state.slopes is not None and (at or horizon == "long"):
        raise ValueError(
            "scale='response' takes the slopes at the fitted means, so it has no at= and no long "
            "run. Use counterfactual()."
        )
    check_choice("horizon", horizon, ("short", "long"))
    check_flags(log=log)
    is_static = largest_root(state) is None
    if horizon == "long" and is_static and own_lags(state.layout) is not None:
        refuse_nonlinear_lags(state, "long-run impacts")
        raise ValueError(
            "Only a spatial lag model has long-run impacts beside lags of the outcome. Use "
            "SpatialLag, or follow impulse_response(permanent=True)."
        )
    closed_form = multipliers_of(state, "short" if is_static else horizon)
    names, data = chosen_variables(state, variables), raw_table(state, "marginal_impacts()")
    settings, listed = _settings(at)
    rows: dict[tuple[Any, ...], list[Change]] = {}
    has_lags = False
    for setting in settings:
        changes = Changes.holding(state, data, setting)
        for name in names:
            for label, by_lag, lasting in changes.of(name, log):
                rows[label, *(setting[key] for key in listed)] = (
                    lasting if horizon == "long" else by_lag
                )
        has_lags |= changes.has_lags
    if horizon == "long" and is_static and not has_lags:
        raise ValueError("horizon='long' needs a dynamic model, or lags of these variables.")
    found = Responses(
        state, list(rows.values()), closed_form, None if horizon == "long" else 1
    ).estimates()
    order = np.arange(3 * len(rows)).reshape(len(settings), -1, 3).transpose(1, 2, 0).ravel()
    keys = [(label, effect, *values) for label, *values in rows for effect in EFFECTS]
    index = (
        pd.MultiIndex.from_tuples([keys[k] for k in order], names=["variable", "effect", *listed])
        if keys
        else pd.MultiIndex.from_arrays([[], []], names=["variable", "effect"])
    )
    frame = found.frame(pd.RangeIndex(len(order)), alpha)
    return frame.iloc[order].set_axis(index), found.taken(order)


def _settings(at: Any) -> tuple[list[dict[str, Any]], list[str]]:
    """Each combination of the values in ``at``, and the columns that it gives a list."""
    if not isinstance(at, Mapping | None):
        raise TypeError("at must map columns to a value or a list of values, as a dict does.")
    at = at or {}
    listed = [name for name, values in at.items() if types.is_list_like(values)]
    choices = [list(dict.fromkeys(at[name])) if name in listed else [at[name]] for name in at]
    if not all(choices):
        raise ValueError("at has an empty list of values.")
    return [dict(zip(at, values)) for values in product(*choices)], listed


def impulse_frame(
    state: FitState,
    variable: str,
    periods: int,
    permanent: bool,
    log: bool,
    at: Any,
    alpha: float,
    band: str,
) -> pd.DataFrame:
    """Rows by horizon and effect."""
    check_count("periods", periods, 0, MOST_HORIZONS)
    check_flags(permanent=permanent, log=log)
    check_choice("band", band, ("pointwise", "simultaneous"))
    closed_form = multipliers_of(state, "short")
    refuse_nonlinear_lags(state, "impulse responses")
    settings, listed = _settings(at)
    if listed or not isinstance(variable, str):
        raise ValueError("An impulse response takes one variable, and one value for each of at.")
    data = raw_table(state, "impulse_response()")
    name = variable if variable in data else variable.partition("[")[0]
    changes = Changes.holding(state, data, settings[0])
    rows = {row[0]: row[1] for row in changes.of(chosen_variables(state, name)[0], log)}
    if variable not in rows:
        raise ValueError(f"{name!r} is categorical, so name one of its contrasts: {listing(rows)}.")
    responses = Responses(state, [rows[variable]], closed_form, periods + 1, permanent)
    found = responses.estimates()
    index = pd.MultiIndex.from_product([range(periods + 1), EFFECTS], names=["horizon", "effect"])
    frame = found.frame(index, alpha)
    if band == "simultaneous":
        frame = found.simultaneous(frame, alpha)
    # Later responses are powers of the estimates, and skewed.
    return widened(frame, responses.curvatures(found) * (index.codes[0] > 0))


def convergence_frame(state: FitState, alpha: float) -> pd.DataFrame:
    """Rows by effect: the impacts of last period's outcome on this period's change in it."""
    if not state.layout.n_initial:
        raise ValueError(
            "convergence() needs the outcome in levels, with dynamic='spacetime' or dynamic=True."
        )
    closed_form = multipliers_of(state, "short")
    refuse_nonlinear_lags(state, "rates of convergence")
    exists = 1.0 * ~state.layout.absent[:, state.layout.n_initial :, None]
    own, lagged = lag_weights(state)[0]
    changes = [Change(0, False, np.flatnonzero(own), exists * own[own != 0])]
    changes.append(Change(0, MODEL_WEIGHTS, np.flatnonzero(lagged), exists * lagged[lagged != 0]))
    found = Responses(state, [changes], closed_form).kept_estimates("convergence")
    found = replace(found, coef=found.coef - [1, 0, 1])
    return found.frame(pd.Index(EFFECTS, name="effect"), alpha)


def covariance_frame(table: Table) -> pd.DataFrame:
    """The covariance of a table's rows."""
    frame, found = table
    return pd.DataFrame(found.cov(frame["se"].to_numpy()), frame.index, frame.index)


def impacts_test(table: Table, terms: Any, effect: Any) -> HypothesisTest:
    """The test that some of a table's rows are zero."""
    frame, found = table
    labels, effects = (frame.index.get_level_values(level) for level in (0, 1))
    kinds = [effect] if isinstance(effect, str) else list(effect)
    for kind in kinds or [None]:
        check_choice("effect", kind, list(effects.unique()))
    names = (
        list(labels.unique())
        if terms is None
        else [terms]
        if isinstance(terms, str)
        else list(terms)
    )
    chosen = np.zeros(len(frame), bool)
    for name in names or [None]:
        columns = found.state.layout.terms.get(name, [name])
        own = labels.isin([name, *columns]) | labels.str.startswith(f"{name}[")
        if not own.any():
            known = list(labels.unique())
            raise ValueError(
                f"{name!r} is not one of the rows {listing(known)}.{suggestion(name, known)}"
            )
        chosen |= own
    rows = np.flatnonzero(chosen & effects.isin(kinds))
    null = f"the {' and '.join(kinds)} impacts of {', '.join(names)} are zero"
    return found.taken(rows).test(frame["se"].to_numpy()[rows], null)
