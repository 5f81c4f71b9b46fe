"""Figures with a panel for each of the direct, indirect and total effects."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from spatialpanel._checks import Array, check_choice, check_flags
from spatialpanel.curves.tables.grids import named_among, read_grid
from spatialpanel.fitting.state import FitState
from spatialpanel.postestimation.impacts.marginal import marginal_table
from spatialpanel.postestimation.impacts.multipliers import EFFECTS
from spatialpanel.postestimation.impacts.ratios import as_ratios, base_scale
from spatialpanel.postestimation.impacts.tables import impact_curve_frame, impact_table
from spatialpanel.reporting.plots import _axes_for, _draw, _finish, _label_by, _literal

_STYLES = ("-", "--", ":")  # which tell the effects apart in grey print


def _panels(terms: list[str], ax: Any, separate: bool = True) -> list[list[Any]]:
    """Three axes for each term. They are one unless ``separate``, or if ``ax`` holds too few."""
    if not separate or (ax is not None and np.size(ax) < 3 * len(terms)):
        return [[axis] * 3 for axis in _axes_for(terms, ax)]
    axes = _axes_for([term for term in terms for _ in EFFECTS], ax)
    return [axes[k : k + 3] for k in range(0, len(axes), 3)]


def _draw_effects(
    axes: list[Any],
    x: Array,
    frame: pd.DataFrame,
    term: str,
    band: str,
    ylabel: str,
    joined: bool = True,
) -> None:
    is_shared = axes[0] is axes[1]
    for k, (axis, effect) in enumerate(zip(axes, EFFECTS)):
        rows = frame.xs(effect, level="effect")
        if is_shared:
            _draw(axis, x, rows, effect, None, f"C{k}", _STYLES[k], joined)
        else:
            _draw(axis, x, rows, "estimate", band, "C0", "-", joined)
        axis.set_title(_literal(f"{term}, with {band}s" if is_shared else f"{term}: {effect}"))
    for axis in dict.fromkeys(axes):
        axis.axhline(0, color="0.4", lw=0.8, zorder=0)
    axes[0].set_ylabel(_literal(ylabel))


def _plot_constant(
    state: FitState, terms: Any, horizon: str, alpha: float, ax: Any, scale: str
) -> Any:
    """A panel for each term, since their units differ, with a marker for each effect."""
    frame = impact_table(state, horizon, alpha, False, scale=base_scale(state.layout, scale))[0]
    frame = as_ratios(frame, scale)
    names, places = list(frame.index.unique("term")), np.arange(len(EFFECTS))
    if not names:
        raise ValueError("This model has no regressor, and so no impacts to draw.")
    chosen = [names[k] for k in named_among([[name] for name in names], terms)]
    axes = _axes_for(chosen, ax)
    for axis, term in zip(axes, chosen):
        _draw(
            axis, places, frame.xs(term), "estimate", f"{1 - alpha:.0%} interval", "C0", "-", False
        )
        axis.axhline(float(scale == "ratio"), color="0.4", lw=0.8, zorder=0)
        axis.set(xticks=places, xticklabels=EFFECTS, xlim=(-0.5, 2.5), title=_literal(term))
    words = {
        "response": f"impact on {state.layout.outcome}",
        "ratio": "ratio",
        "percent": "per cent",
    }
    axes[0].set_ylabel(_literal(words.get(scale) or _impact_on(state, horizon)))
    return _finish(axes)


def _impact_on(state: FitState, horizon: str) -> str:
    layout = state.layout
    outcome = (
        f"the index of {layout.outcome}" if layout.structure.response.has_link else layout.outcome
    )
    return (f"{horizon}-run " if layout.n_initial else "") + f"impact on {outcome}"


def plot_impacts(
    state: FitState,
    terms: Any,
    grid: Any,
    horizon: str,
    alpha: float,
    ax: Any,
    separate: bool,
    scale: str,
) -> Any:
    """A panel, or a row of ``separate`` ones, for each term whose impacts vary."""
    check_flags(separate=separate)
    if not state.layout.curves and grid is None:
        return _plot_constant(state, terms, horizon, alpha, ax, scale)
    check_choice("scale of curves", scale, ("index",))
    frame, layout = impact_curve_frame(state, grid, horizon, alpha), state.layout
    names, own = list(frame.index.unique("term")), layout.varying_names
    aliases = [layout.curve_aliases[own.index(name)] if name in own else [name] for name in names]
    chosen = [names[k] for k in named_among(aliases, terms)]
    panels, label = (
        _panels(chosen, ax, separate),
        _impact_on(state, horizon),
    )
    for axes, term in zip(panels, chosen):
        # A term without a curve of its own follows that of the parameter, which is the last.
        curve = own.index(term) if term in own else len(own)
        x = read_grid(state, curve, grid)[0]
        _draw_effects(axes, x, frame.xs(term), term, f"{1 - alpha:.0%} band", label)
        for axis in dict.fromkeys(axes):
            _label_by(axis, state, curve, x)
    return _finish([axis for axes in panels for axis in axes])


def plot_marginal_impacts(
    state: FitState, variable: Any, at: Any, horizon: str, log: bool, alpha: float, ax: Any
) -> Any:
    """A row of panels for the variable, or for each of its contrasts, along one moderator."""
    if not isinstance(at, Mapping) or sum(map(types.is_list_like, at.values())) != 1:
        raise ValueError("at must give a list of values for one column, as in {'z': [0, 1, 2]}.")
    frame = marginal_table(state, variable, horizon, log, at, alpha)[0]
    terms, values = list(frame.index.unique("variable")), frame.index.unique(-1)
    is_numeric, panels = types.is_any_real_numeric_dtype(values), _panels(terms, ax)
    x = values.to_numpy(float) if is_numeric else np.arange(len(values))
    label = ("long-run " if horizon == "long" else "") + f"impact on {state.layout.outcome}"
    for axes, term in zip(panels, terms):
        band = f"{1 - alpha:.0%} " + ("band" if is_numeric else "interval")
        _draw_effects(
            axes, x, frame.xs(term), f"log {term}" if log else term, band, label, is_numeric
        )
        for axis in axes:
            axis.set_xlabel(_literal(str(values.name)))
            if not is_numeric:
                axis.set_xticks(x, [_literal(str(value)) for value in values])
                axis.set_xlim(-0.5, len(x) - 0.5)
    return _finish([axis for axes in panels for axis in axes])


def plot_impulse_response(
    state: FitState, frame: pd.DataFrame, variable: str, alpha: float, band: str, ax: Any
) -> Any:
    """One row of panels, along the horizon."""
    (axes,), x = _panels([variable], ax), frame.index.unique("horizon").to_numpy()
    label = f"response of {state.layout.outcome}"
    _draw_effects(axes, x, frame, variable, f"{1 - alpha:.0%} {band} band", label, len(x) > 1)
    for axis in axes:
        axis.set_xlabel("periods after the change")
        axis.locator_params(axis="x", integer=True)
    return _finish(axes)
