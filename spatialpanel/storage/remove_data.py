"""A fit that outlives its data."""

from dataclasses import replace

from spatialpanel.diagnostics.assumptions import assumptions_of
from spatialpanel.fitting.state import FitState
from spatialpanel.postestimation.curve_tables import band_table, constant_estimates, summary_frame
from spatialpanel.postestimation.event_study import settle_event
from spatialpanel.postestimation.regimes import profiles
from spatialpanel.postestimation.rsquared import rsquared_of


def without_data(state: FitState) -> FitState:
    """The state with all that needs the rows worked out, and the rows gone."""
    if state.live is None:
        return state
    assumptions_of(state)
    rsquared_of(state)
    settle_event(state)
    if state.record.by is not None:
        summary_frame(state, 0.05)
        band_table(state)
        constant_estimates(state)
        if state.record.smoother and state.record.smoother.has_steps:
            profiles(state)
    formulas = {role: formula.compact() for role, formula in state.layout.formulas.items()}
    return FitState(
        replace(state.layout, formulas=formulas), replace(state.record, resid=None), None
    )
