"""Figures of curves, impacts, quantile coefficients and spatial dependence."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._checks import Array, require
from spatialpanel._progress import shown
from spatialpanel._types import Axes, Frame, Key
from spatialpanel.curves.tables.frames import constant_line, curve_frame
from spatialpanel.curves.tables.grids import (
    along_one_index,
    by_values,
    chosen_curves,
    labels_at,
    read_grid,
)
from spatialpanel.diagnostics.moran import read_column, scatter_points
from spatialpanel.fitting.state import FitState
from spatialpanel.panel.formulas.scope import caller_scope
from spatialpanel.weights.core import WeightsLike

_MOST_RUG_TICKS = 1_000
_MOST_COUNTED = 50  # whole numbers, which a linear axis keeps apart
_CROWDED = 0.15  # the share of an axis below which the middle half of the rows cannot be read


def _literal(text: str) -> str:
    """Matplotlib would take a pair of dollar signs for mathematics."""
    return text.replace("$", r"\$")


def _name_ticks(ax: Any, x: Array, labels: Any, most: int) -> None:
    """At ``most`` so many of the periods' ``labels``, at their places ``x``."""
    step = -(-len(x) // most)
    ax.set_xticks(x[::step], [_literal(str(at).removesuffix(" 00:00:00")) for at in labels[::step]])


def _axes_for(terms: list[str], ax: Any, word: str = "terms") -> list[Any]:
    """One axes for each term: the user's, or those of a new figure."""
    if ax is not None:
        axes = list(np.ravel(ax))
        if len(axes) < len(terms):
            raise ValueError(
                f"There are {len(terms)} {word} to draw on {len(axes)} axes. Pass as many axes, or "
                f"choose with {word}=."
            )
        return axes[: len(terms)]
    pyplot = require("matplotlib.pyplot", "plot", "Plotting")
    columns = min(len(terms), 2 if len(terms) == 4 else 3)
    rows = -(-len(terms) // columns)
    figure = pyplot.figure(figsize=(5.2 * columns, 3.8 * rows), layout="constrained")
    return [figure.add_subplot(rows, columns, k + 1) for k in range(len(terms))]


def _draw(
    ax: Any,
    x: Array,
    frame: pd.DataFrame,
    label: str,
    band: str | None,
    colour: str,
    style: str = "-",
    joined: bool = True,
) -> None:
    """A line with its band or, unless the points are ``joined``, markers with their intervals."""
    order = np.argsort(x)
    x, frame = x[order], frame.iloc[order]
    ax.plot(x, frame["coef"].to_numpy(), style if joined else "o", color=colour, label=label)
    if joined:
        ax.fill_between(
            x, frame["lower"], frame["upper"], color=colour, alpha=0.2, lw=0, label=band
        )
    else:
        ax.vlines(x, frame["lower"], frame["upper"], colour, style, label=band)


def _finish(axes: list[Any]) -> Any:
    """The legend stands below the first panel's axis label, where it can cover no data."""
    below = require("matplotlib.transforms", "plot", "Plotting").offset_copy(
        axes[0].transAxes, axes[0].figure, y=-34, units="points"
    )
    place = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "bbox_transform": below}
    axes[0].legend(fontsize="small", frameon=False, ncols=3, columnspacing=1.2, **place)
    return axes[0].figure


def _label_by(ax: Any, state: FitState, curve: int, x: Array) -> None:
    """The axis of a curve's index, on a scale that suits it, with a rug of the rows."""
    layout, values = state.layout, by_values(state)[curve]
    ax.set_xlabel(_literal(layout.curves[curve].by))
    if layout.curves[curve].is_time and not layout.periods.numeric:
        _name_ticks(ax, values.grid, labels_at(state, curve, values.grid), 5)
    elif layout.curves[curve].is_time or not (
        (values.grid % 1).any() or np.ptp(values.grid) > _MOST_COUNTED
    ):
        ax.locator_params(axis="x", integer=True, steps=[1, 2, 5, 10])
    else:
        _choose_scale(ax, x, values.quantiles)
    if state.live is not None and curve < len(layout.varying):
        sample, limits = state.live.design.sample, ax.get_xlim()
        rows = np.sort(sample.index(curve)[sample.varying[:, :, curve][sample.observed] != 0])
        marks = np.unique(
            rows[np.linspace(0, len(rows) - 1, min(len(rows), _MOST_RUG_TICKS)).astype(int)]
        )
        opacity = float(np.clip(60 / len(marks), 0.15, 0.8))
        ax.vlines(marks, 0, 0.03, "k", alpha=opacity, lw=0.8, transform=ax.get_xaxis_transform())
        ax.set_xlim(limits)


def _choose_scale(ax: Any, x: Array, quantiles: Array) -> None:
    """Logarithmic, or nearly so around zero, if half the rows would crowd into a corner."""
    spread = quantiles[3] - quantiles[1]
    if not 0 < spread < _CROWDED * np.ptp(x) or abs(quantiles[2]) > np.ptp(x):
        return
    ticker = require("matplotlib.ticker", "plot", "Plotting")
    if x.min() > 0:
        ax.set_xscale("log")
        ax.xaxis.set_major_locator(
            ticker.LogLocator(subs=(1, 2, 5) if x.max() < 300 * x.min() else (1,))
        )
    else:
        ax.set_xscale("asinh", linear_width=spread)
    ax.xaxis.set_major_formatter(ticker.StrMethodFormatter("{x:,.10g}"))
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())
    ax.set_xlabel(f"{ax.get_xlabel()} ({ax.get_xscale()} scale)")


def plot_curves(
    state: FitState,
    terms: Any,
    grid: Any,
    alpha: float,
    band: str,
    constant: bool,
    ax: Any,
    base: Any,
    derivative: int,
) -> Any:
    """One panel for each varying term."""
    frame, layout = curve_frame(state, grid, alpha, band, base, derivative), state.layout
    chosen = [k for k in chosen_curves(state, terms) if k in along_one_index(state)]
    if not chosen:
        raise ValueError(f"{terms!r} varies over a surface. Draw it with plot_map().")
    axes = _axes_for([layout.curves[curve].name for curve in chosen], ax)
    for axis, curve in zip(axes, chosen):
        term, x = layout.curves[curve].name, read_grid(state, curve, grid)[0]
        _draw(axis, x, frame.xs(term), "estimate", f"{1 - alpha:.0%} {band} band", "C0")
        if constant:
            line = constant_line(state, curve, np.sort(x), base, derivative)
            style = {"color": "C1", "ls": "--", "label": "constant coefficient"}
            if np.ptp(line) > 0:
                axis.plot(np.sort(x), line, **style)
            elif np.isfinite(line[0]):
                axis.axhline(line[0], **style)
        label = f"{layout.curves[curve].role} {layout.outcome}"
        label = f"derivative {derivative} of the {label}" if derivative else label
        axis.set(
            title=_literal(term),
            ylabel=_literal(label + (", from its base" if base is not None else "")),
        )
        _label_by(axis, state, curve, x)
    return _finish(axes)


def plot_quantiles(frame: pd.DataFrame, alpha: float, band: str, ax: Any, label: str) -> Any:
    """One panel for each term, against the quantile."""
    terms = list(frame.index.unique("term"))
    axes = _axes_for(terms, ax)
    for axis, term in zip(axes, terms):
        part = frame.xs(term, level="term")
        _draw(axis, part.index.to_numpy(), part, "estimate", f"{1 - alpha:.0%} {band} band", "C0")
        axis.axhline(0, color="0.5", lw=0.8)
        axis.set(title=_literal(term), xlabel="quantile q", ylabel=label)
    return _finish(axes)


@shown
def plot_moran(
    column: Key,
    data: Frame | None = None,
    *,
    w: WeightsLike,
    entity: Key | None = None,
    time: Key | None = None,
    periods: Any = None,
    ax: Axes = None,
) -> Any:
    """Draw Moran's scatter plot, and return the matplotlib figure.

    Each point is an entity: its standardised value, against the spatial lag of those. If the
    weights' rows sum to one, the slope of the line is Moran's I. Otherwise, as with islands, it is
    I times the mean row sum, and the title gives both.

    Parameters
    ----------
    column, data, w, entity, time
        As for :func:`moran`.
    periods : period or sequence, optional
        One panel is drawn for each. By default the first and the last.
    ax : matplotlib axes, optional
        One for each period.

    Examples
    --------
    >>> import spatialpanel as sp
    >>> data, w = sp.datasets.munnell()
    >>> panel = {"w": w, "entity": "state", "time": "year"}
    >>> sp.plot_moran("unemp", data, **panel, periods=1986).axes[0].get_title()
    "year 1986: Moran's I = 0.475"
    """
    variable = read_column(column, data, entity, time, caller_scope(0))
    name, panels = variable.name, scatter_points(variable, w, periods)
    axes = _axes_for(list(panels), ax, "periods")
    for axis, (title, (values, lags)) in zip(axes, panels.items()):
        axis.axhline(0, color="0.5", lw=0.8)
        axis.axvline(0, color="0.5", lw=0.8)
        axis.scatter(values, lags, s=float(np.clip(2000 / len(values), 3, 20)), alpha=0.7, lw=0)
        ends = np.array([values.min(), values.max()])
        axis.plot(ends, np.polyval(np.polyfit(values, lags, 1), ends), color="C1")
        axis.set(
            title=_literal(title),
            xlabel=_literal(f"{name}, standardised"),
            ylabel="its spatial lag",
        )
    return axes[0].figure
