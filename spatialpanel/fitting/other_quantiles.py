"""The same quantile regression at other quantiles."""

from dataclasses import replace

from spatialpanel._checks import held_back
from spatialpanel.curves.smoothers.penalized import PenalizedSpline
from spatialpanel.estimators.quantreg.bad_cases import rows_for_each_effect, rows_needed
from spatialpanel.fitting.live_fit import LiveFit
from spatialpanel.fitting.recording import record_of
from spatialpanel.fitting.state import FitState

DECILES = tuple(k / 10 for k in range(1, 10))


def own_quantile(state: FitState) -> float:
    """The quantile at which this is the fit."""
    return state.record.estimator_options["q"]


def at_quantile(state: FitState, q: float) -> FitState:
    """The fit with the same options and covariance. It is made once, and is kept."""
    if abs(q - own_quantile(state)) < 1e-9:
        return state
    if (key := round(q, 9)) not in state.other_quantiles:
        if key in state.record.other_quantiles:
            return FitState(state.layout, state.record.other_quantiles[key], None)
        live = state.needing_data(f"The quantile {q:g}")
        own = {**live.options.estimator_options, "q": key}
        asked = live.asked
        if asked and state.call:  # a loaded fit's own has the penalties that were chosen
            asked = state.call.options.get("smoother") or PenalizedSpline()
        other = LiveFit(live.design, asked, replace(live.options, estimator_options=own))
        with held_back():  # the first fit has given most of them
            record = record_of(other, state.record.cov_text)
        state.other_quantiles[key] = FitState(state.layout, record, other)
    return state.other_quantiles[key]


def deciles_of(state: FitState) -> list[float]:
    """Those for which the effects have enough rows."""

    def allowed() -> list[float]:
        rows = rows_for_each_effect(state.needing_data("This").estimator.fixed)[0]
        return [q for q in DECILES if rows_needed(q) <= round(rows)]

    return state.derived("deciles", allowed)
