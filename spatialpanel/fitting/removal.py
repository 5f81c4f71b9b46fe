"""A fit that outlives its data."""

from __future__ import annotations

from dataclasses import replace

from spatialpanel.fitting import curve_values as curves
from spatialpanel.fitting.state import FitState


def without_data(state: FitState) -> FitState:
    """The state with all that needs the rows worked out, and the rows gone."""
    if state.live is None:
        return state
    if state.record.by is not None:
        curves.stored_table(state)
        curves.band_table(state)
        curves.constant_estimates(state)
    formulas = {role: formula.compact() for role, formula in state.layout.formulas.items()}
    return FitState(
        replace(state.layout, formulas=formulas), replace(state.record, resid=None), None
    )
