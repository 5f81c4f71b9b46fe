"""Figures of curves, impacts and quantile coefficients."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._checks import Array, require
from spatialpanel.fitting.curve_values import (
    by_values,
    chosen_terms,
    constant_estimates,
    curve_frame,
    labels_at,
    read_grid,
)
from spatialpanel.fitting.impacts import impact_curve_frame
from spatialpanel.fitting.state import FitState

_MOST_RUG_TICKS = 1_000


def _literal(text: str) -> str:
    """Matplotlib would take a pair of dollar signs for mathematics."""
    return text.replace("$", r"\$")


def _axes_for(terms: list[str], ax: Any) -> list[Any]:
    """One axes for each term: the user's, or those of a new figure."""
    if ax is not None:
        axes = list(np.ravel(ax))
        if len(axes) < len(terms):
            raise ValueError(
                f"There are {len(terms)} terms to draw on {len(axes)} axes. Pass as many axes, or "
                "choose with terms=."
            )
        return axes[: len(terms)]
    pyplot = require("matplotlib.pyplot", "plot", "Plotting")
    columns = min(len(terms), 2 if len(terms) == 4 else 3)
    rows = -(-len(terms) // columns)
    figure = pyplot.figure(figsize=(5.2 * columns, 3.8 * rows), layout="constrained")
    return [figure.add_subplot(rows, columns, k + 1) for k in range(len(terms))]


def _draw(
    ax: Any, x: Array, frame: pd.DataFrame, label: str, band: str | None, colour: str
) -> None:
    order = np.argsort(x)
    x, frame = x[order], frame.iloc[order]
    ax.plot(x, frame["coef"].to_numpy(), color=colour, label=label)
    ax.fill_between(x, frame["lower"], frame["upper"], color=colour, alpha=0.2, lw=0, label=band)


def _finish(axes: list[Any]) -> Any:
    axes[0].legend(fontsize="small")
    return axes[0].figure


def _label_by(ax: Any, state: FitState) -> None:
    """The axis of `by`, with a rug of its values."""
    layout = state.layout
    ax.set_xlabel(_literal(str(layout.by)))
    if layout.by_is_time and not layout.periods.numeric:
        grid = by_values(state).grid
        ticks = grid[:: -(-len(grid) // 5)]
        names = [
            _literal(str(label).removesuffix(" 00:00:00")) for label in labels_at(state, ticks)
        ]
        ax.set_xticks(ticks, names)
    elif layout.by_is_time:
        ax.locator_params(axis="x", integer=True, steps=[1, 2, 5, 10])
    if state.live is not None:
        sample, limits = state.live.design.sample, ax.get_xlim()
        values = np.unique(sample.by[sample.observed])
        values = values[
            np.linspace(0, len(values) - 1, min(len(values), _MOST_RUG_TICKS)).astype(int)
        ]
        opacity = float(np.clip(60 / len(values), 0.15, 0.8))
        ax.vlines(values, 0, 0.03, "k", alpha=opacity, lw=0.8, transform=ax.get_xaxis_transform())
        ax.set_xlim(limits)


def plot_curves(
    state: FitState, terms: Any, grid: Any, alpha: float, band: str, constant: bool, ax: Any
) -> Any:
    """One panel for each varying term."""
    frame = curve_frame(state, grid, alpha, band)
    names = state.layout.varying_names
    terms, x = chosen_terms(names, terms), read_grid(state, grid)[0]
    axes = _axes_for(terms, ax)
    for axis, term in zip(axes, terms):
        _draw(axis, x, frame.xs(term), "estimate", f"{1 - alpha:.0%} {band} band", "C0")
        if constant:
            level = constant_estimates(state)[names.index(term)]
            axis.axhline(level, color="C1", ls="--", label="constant coefficient")
        is_intercept = term == state.layout.intercept
        axis.set_title(_literal(term))
        axis.set_ylabel(
            _literal(
                f"{'intercept of' if is_intercept else 'coefficient in'} {state.layout.outcome}"
            )
        )
        _label_by(axis, state)
    return _finish(axes)


def plot_impacts(
    state: FitState, terms: Any, grid: Any, horizon: str, alpha: float, ax: Any
) -> Any:
    """One panel for each varying term, with its three impacts."""
    frame = impact_curve_frame(state, grid, horizon, alpha)
    terms = chosen_terms(list(frame.index.unique("term")), terms)
    x, axes = read_grid(state, grid)[0], _axes_for(terms, ax)
    for axis, term in zip(axes, terms):
        for k, effect in enumerate(frame.index.unique("effect")):
            _draw(axis, x, frame.xs(term).xs(effect), effect, None, f"C{k}")
        run = f"{horizon}-run " * state.layout.first
        axis.set_title(_literal(f"{term}, with {1 - alpha:.0%} bands"))
        axis.set_ylabel(_literal(f"{run}impact on {state.layout.outcome}"))
        _label_by(axis, state)
    return _finish(axes)


def plot_quantiles(frame: pd.DataFrame, alpha: float, ax: Any) -> Any:
    """One panel for each scale term, against the quantile."""
    terms = list(frame.index.unique("term"))
    axes = _axes_for(terms, ax)
    for axis, term in zip(axes, terms):
        part = frame.xs(term, level="term")
        _draw(
            axis, part.index.to_numpy(), part, "estimate", f"{1 - alpha:.0%} pointwise band", "C0"
        )
        axis.axhline(0, color="0.5", lw=0.8)
        axis.set(
            title=_literal(term), xlabel="quantile q", ylabel="coefficient in the entity effect"
        )
    return _finish(axes)
