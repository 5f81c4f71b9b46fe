"""Rho's curve as a fit of its own, so that all that serves other curves serves it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from spatialpanel._checks import listing, suggestion
from spatialpanel.fitting.live_fit import LiveFit
from spatialpanel.fitting.state import FitState
from spatialpanel.fitting.support import values_of
from spatialpanel.inference.curve_table import CurveTable
from spatialpanel.panel.design import Design
from spatialpanel.panel.other_weights import widened
from spatialpanel.parts.lag_filter import LagFilter


def rho_view(state: FitState) -> FitState | None:
    """A state without data whose one curve is rho, if that is a curve."""
    layout, found, index = state.layout, state.record.rho_curve, state.layout.rho
    if found is None or index is None or index.basis is None or index.mapping is None:
        return None
    own, mapping, exists = layout.hidden, index.mapping, ~layout.absent[:, layout.first :]
    by = np.broadcast_to(index.values, exists.shape)[exists]
    table = CurveTable(
        [index.basis],
        mapping @ found.params[own],
        mapping @ found.centre[own],
        mapping @ found.cov[own, own] @ mapping.T,
        None if found.draws is None else found.draws[:, own] @ mapping.T,
        mapping @ found.bias,
    )
    lift = mapping @ found.lift
    spread = lift @ (found.cov[own, own] - found.bias @ found.bias.T) @ lift.T
    record = replace(
        state.record,
        rho_curve=None,
        smoother=None,
        rule=None,
        constant_curves=None,
        band_curves=CurveTable([index.basis], table.coefs, mapping @ found.rough, spread),
        by=[values_of(by, index.is_time, even=False)],
        curves=table,
        curve_df=np.array([found.df]),
        curve_means=index.basis.means(by),
    )
    named = replace(layout, varying=[("rho", False)], by=[index.name], by_is_time=[index.is_time])
    return FitState(named, record, None)


def curve_views(state: FitState) -> list[FitState]:
    """The states that hold the fit's curves: its own, and then rho's."""
    view = rho_view(state)
    return [state] if view is None else [view] if state.record.by is None else [state, view]


def own_share(view: FitState, views: list[FitState], given: Any, option: str) -> Any:
    """What an option that may be a mapping by index says to one of the views."""
    indices = list(dict.fromkeys(name for one in views for name in one.layout.by))
    if len(views) == 1 or given is None or (isinstance(given, str) and given == "mean"):
        return given
    if not isinstance(given, Mapping):
        if len(indices) > 1:
            raise ValueError(
                f"The curves run along {listing(indices)}, so {option} must be a mapping by index."
            )
        return given
    for name in given.keys() - set(indices):
        raise ValueError(
            f"{option} names {name!r}, which is not one of the indices {listing(indices)}."
            + suggestion(name, indices)
        )
    return {name: value for name, value in given.items() if name in view.layout.by}


def constant_rho(state: FitState) -> float:
    """The estimate of rho when it is held constant; NaN once the data are gone."""
    if state.live is None:
        return np.nan
    live, layout = state.live, state.layout
    sample, outcome = live.design.sample, widened(LagFilter(), list(layout.other_weights), None)
    layout = replace(layout, rho=None, structure=replace(layout.structure, outcome=outcome))
    sample = replace(sample, w=sample.w.carrying(sample.w.others, None))
    design = Design(layout, sample, live.design.rows)
    plain = LiveFit(design, live.selection.smoother, replace(live.options, start_params=None))
    return float(plain.estimate.outcome[0])
