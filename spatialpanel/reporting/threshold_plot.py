"""The figure of the thresholds' confidence sets."""

from typing import Any

from spatialpanel.curves.tables.regimes import critical_ratio, profiles
from spatialpanel.fitting.state import FitState
from spatialpanel.reporting.plots import _axes_for, _finish, _label_by


def plot_thresholds(state: FitState, alpha: float, ax: Any) -> Any:
    """A panel for each threshold."""
    found, critical = profiles(state), critical_ratio(alpha)
    if not found:
        raise ValueError("This fit has estimated no threshold, so there is no set to draw.")
    axes = _axes_for([""] * len(found), ax)
    for k, (axis, (values, ratios)) in enumerate(zip(axes, found)):
        axis.step(values, ratios, where="post", color="C0", label="likelihood ratio")
        axis.axhline(critical, color="C3", ls="--", label=f"{1 - alpha:.0%} critical value")
        axis.set(title=f"Threshold {k + 1}", ylabel="likelihood ratio", ylim=(0, None))
        _label_by(axis, state, 0, values)
    return _finish(axes)
