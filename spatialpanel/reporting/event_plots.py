"""Figures of an event study and of a placebo test."""

from typing import Any

import numpy as np
from scipy import stats

from spatialpanel._checks import Array, check_choice
from spatialpanel.fitting.state import FitState
from spatialpanel.postestimation.impacts.event_study import event_of, event_table
from spatialpanel.postestimation.impacts.multipliers import EFFECTS
from spatialpanel.reporting.plots import _axes_for, _finish, _literal, _name_ticks

_MOST_TICKS = 12


def plot_event_study(state: FitState, by: str, alpha: float, window: Any, ax: Any) -> Any:
    """A panel for each effect, or a single one in a model without spillovers."""
    check_choice("by", by, ("event", "cohort", "period"))
    event, layout = event_of(state), state.layout
    bands = [
        event_table(state, by, alpha, band, window)[0] for band in ("pointwise", "simultaneous")
    ]
    labels = bands[0].index.unique(by)
    x = labels.to_numpy(float) if by == "event" else np.arange(len(labels))
    effects = list(EFFECTS) if bands[0].xs("indirect", level="effect")["se"].any() else ["total"]
    axes = _axes_for(effects, ax)
    for axis, effect in zip(axes, effects):
        own, wide = (band.xs(effect, level="effect") for band in bands)
        axis.axhline(0, color="0.4", lw=0.8, zorder=0)
        axis.plot(x, own["coef"].to_numpy(), "o", color="k", ms=4.5, zorder=3, label="estimate")
        for rows, width, name in ((own, 2.6, "interval"), (wide, 0.9, "simultaneous band")):
            axis.vlines(
                x, rows["lower"], rows["upper"], "C0", lw=width, label=f"{1 - alpha:.0%} {name}"
            )
        axis.set_title(
            f"{effect.capitalize()} effect" if len(effects) > 1 else _literal(event.name)
        )
        if by == "event":
            _label_event_time(axis, x, window, event.leads)
        else:
            _name_ticks(axis, x, labels, 7)
            axis.set_xlabel(by if by == "cohort" else _literal(layout.time_name))
    axes[0].set_ylabel(_literal(f"effect on {layout.outcome}"))
    return _finish(axes)


def _label_event_time(axis: Any, x: Array, window: Any, leads: bool) -> None:
    if leads:
        axis.axvline(-0.5, color="0.4", lw=0.8, ls=":", zorder=0)
    if leads and -1 not in x:  # the base period, to which the others are relative
        axis.plot([-1], [0], "o", color="k", mfc="w", ms=4.5)
    first, last = window or (None, None)
    ticks = np.arange(np.ceil(min(x.min(), -leads)), x.max() + 0.5)
    step = -(-len(ticks) // _MOST_TICKS)
    is_end = np.isin(ticks, [end for end in (first, last) if end is not None])
    near_end = np.convolve(is_end, np.ones(2 * step - 1))[step - 1 :][: len(ticks)] > 0
    ticks = ticks[is_end | ((ticks % step == 0) & ~near_end)]
    names = [("≤" if at == first else "") + ("≥" if at == last else "") + f"{at:g}" for at in ticks]
    axis.set_xticks(ticks, [name.replace("-", "\N{MINUS SIGN}") for name in names])
    axis.set_xlabel("periods since the event")


def plot_placebo(draws: Array, own: float, label: str, title: str, ax: Any) -> Any:
    """The placebos' density with a rug, and a line at the fit's own value."""
    (axis,) = axes = _axes_for([label], ax)
    if np.ptp(draws) > 0:
        density = stats.gaussian_kde(draws)
        margin = 3 * density.factor * draws.std()
        x = np.linspace(draws.min() - margin, draws.max() + margin, 200)
        axis.plot(x, density(x), color="C0", label="placebos")
        axis.fill_between(x, density(x), color="C0", alpha=0.2, lw=0)
    axis.vlines(draws, 0, 0.03, "k", alpha=0.3, lw=0.8, transform=axis.get_xaxis_transform())
    axis.axvline(own, color="C3", ls="--", label="this fit")
    axis.set(title=_literal(title), xlabel=label, ylabel="density", ylim=(0, None))
    return _finish(axes)
