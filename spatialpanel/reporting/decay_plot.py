"""The figure of a spillover against distance."""

from typing import Any

from spatialpanel.fitting.state import FitState
from spatialpanel.postestimation.decay import decay_curve_frame, decay_of
from spatialpanel.reporting.plots import _axes_for, _draw, _finish, _literal


def plot_decay(state: FitState, grid: Any, alpha: float, ax: Any) -> Any:
    """A panel for each term that the weights enter."""
    decay, frame = decay_of(state, "plot_decay()"), decay_curve_frame(state, grid, alpha)
    half, terms = decay._half_distance(state.layout.anchor.rate), list(frame.index.unique("term"))
    axes = _axes_for(terms, ax)
    for axis, term in zip(axes, terms):
        rows = frame.loc[term]
        _draw(axis, rows.index.to_numpy(), rows, "estimate", f"{1 - alpha:.0%} band", "C0")
        axis.axhline(0, color="0.4", lw=0.8, zorder=0)
        axis.axvline(half, color="C1", ls="--", label="half of the weight")
        axis.set(title=_literal(term), xlabel="distance" + " in km" * decay._lonlat)
        axis.set_ylabel("spillover from one neighbour")
    return _finish(axes)
