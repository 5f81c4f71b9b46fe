"""Tables of direct, indirect and total impacts."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._checks import Array, check_choice, warn
from spatialpanel.fitting.curve_values import CurveValues, curve_values, resolve_grid
from spatialpanel.fitting.state import FitState
from spatialpanel.inference.impacts import EFFECTS, Multipliers, impact_draws, impact_errors


def impact_frame(state: FitState, horizon: str, alpha: float) -> pd.DataFrame:
    """Rows by constant term and effect."""
    layout = state.layout
    terms = list(dict.fromkeys(name for name, _ in layout.exog if name != layout.intercept))
    index = pd.MultiIndex.from_product([terms, EFFECTS], names=["term", "effect"])
    return _frame(state, index, terms, None, horizon, alpha)


def impact_curve_frame(state: FitState, grid: Any, horizon: str, alpha: float) -> pd.DataFrame:
    """Rows by varying term, effect and point."""
    layout = state.layout
    points, labels = resolve_grid(state, grid)
    terms = list(dict.fromkeys(name for name, _ in layout.varying if name != layout.intercept))
    if not terms:
        raise ValueError("Only the intercept varies in this model, and it has no impact.")
    index = pd.MultiIndex.from_product([terms, EFFECTS, labels], names=["term", "effect", "at"])
    return _frame(state, index, terms, curve_values(state, points), horizon, alpha)


def _frame(
    state: FitState,
    index: pd.Index,
    terms: list[str],
    curves: CurveValues | None,
    horizon: str,
    alpha: float,
) -> pd.DataFrame:
    check_choice("horizon", horizon, ("short", "long"))
    layout, record = state.layout, state.record
    if horizon == "long" and record.largest_root is None:
        raise ValueError("horizon='long' needs a dynamic model. A static one has a single horizon.")
    n_cells = int((~layout.absent[:, layout.first :]).sum())
    multipliers, drivers = Multipliers(state.system(), n_cells, horizon == "long"), state.drivers()
    if horizon == "long" and not np.isfinite(multipliers(drivers)).all():
        raise ValueError(
            f"The fitted process is not stable (its largest root is {record.largest_root:.3f}), so "
            "it has no long-run impacts."
        )
    sources = layout.exog if curves is None else layout.varying
    n_points = 1 if curves is None else curves.coef.shape[1]

    def pairs(values: Array) -> Array:
        """Each term's (b, d), from coefficients (..., sources, points) to (..., rows, 2)."""
        found = np.zeros((*values.shape[:-2], len(terms), n_points, 2))
        for position, (name, lagged) in enumerate(sources):
            if name in terms:
                found[..., terms.index(name), :, int(lagged)] = values[..., position, :]
        return found.reshape(*values.shape[:-2], len(terms) * n_points, 2)

    def arranged(values: Array) -> Array:
        """From (..., rows, effects) to the order of the index."""
        shaped = values.reshape(*values.shape[:-2], len(terms), n_points, len(EFFECTS))
        return np.swapaxes(shaped, -1, -2)

    cov = record.cov if curves is None else curves.table.cov
    unit, param_draws = np.eye(len(cov)), record.draws.get("params")
    if curves is None:
        coef = centre = record.params[:, None]
        moves, draws = unit[:, :, None], None if param_draws is None else param_draws[:, :, None]
    else:
        coef, centre, draws = curves.coef, curves.centre, curves.draws
        moves = (unit[:, len(record.params) :] @ curves.design.T).reshape(len(cov), *coef.shape)
    if param_draws is None or draws is None:
        slopes = (state.drivers(unit), pairs(moves))
        se = impact_errors(multipliers, drivers, pairs(centre), slopes, cov)
    else:
        draws = _stable(impact_draws(multipliers, state.drivers(param_draws), pairs(draws)))
        se, draws = draws.std(axis=0, ddof=1), arranged(draws)
    coef, centre = (arranged(pairs(values) @ multipliers(drivers).T) for values in (coef, centre))
    if state.drivers(record.on_edge).any():
        # On the edge the multiplier is all but infinite, and its size is that of the search's
        # margin.
        coef, se, draws = np.full(coef.shape, np.nan), np.full(se.shape, np.nan), None
    return state.table(index, coef, arranged(se), alpha, centre, draws)


def _stable(draws: Array) -> Array:
    stable = np.isfinite(draws).all(axis=(1, 2))
    if not stable.all():
        warn(
            f"{(~stable).sum():,} of {len(draws):,} bootstrap draws are not stable and have no "
            "long run. The intervals leave them out, and so understate the uncertainty."
        )
    return draws[stable]
