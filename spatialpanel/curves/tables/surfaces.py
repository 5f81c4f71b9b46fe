"""Coefficients that vary over a map, or along any two or three columns."""

from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._checks import Array, check_choice
from spatialpanel._frames import new_rows
from spatialpanel.curves.smoothers.curve_table import CurveTable
from spatialpanel.curves.tables.frames import band_table
from spatialpanel.curves.tables.grids import inside_range
from spatialpanel.curves.tables.values import (
    CurveValues,
    curve_values,
    stored_table,
    warn_of_withheld,
)
from spatialpanel.fitting.record import QUANTILES
from spatialpanel.fitting.state import FitState
from spatialpanel.panel.columns import column_of, to_numbers
from spatialpanel.parts.sites import Sites

_AT_ONCE = 20_000


def surface_curves(state: FitState) -> list[int]:
    """The varying terms that are surfaces, in a model that must have one."""
    found = [k for k, by in enumerate(state.layout.by) if by in state.layout.surfaces]
    if not found:
        raise ValueError("This model has no surfaces. Fit it with varying= and by=('lon', 'lat').")
    return found


def typical_sites(state: FitState, curve: int) -> Array:
    """Those at which a surface takes the ``QUANTILES`` of its values."""
    if (kept := state.record.derived.get(f"sites {curve}")) is not None:
        return kept
    table, sites = stored_table(state), state.layout.surfaces[state.layout.by[curve]]
    codes = np.unique(sites.codes[sites.codes >= 0])
    ranked = codes[np.argsort(table.values(curve, 1.0 * codes, table.centre), kind="stable")]
    return 1.0 * ranked[np.rint(QUANTILES * (len(ranked) - 1)).astype(int)]


def own_codes(state: FitState, sites: Sites) -> Array:
    """Each cell's site (N, T), or -1."""
    if sites.codes.max() < 0:
        state.needing_data(f"Without at=, a surface over {', '.join(sites.columns)}")
    return sites.codes


def surface_frame(
    state: FitState, at: Any, alpha: float, band: str, curves: list[int] | None = None
) -> pd.DataFrame:
    """Rows by term, and then by entity and perhaps period, or as those of ``at``."""
    check_choice("band", band, ("pointwise", "simultaneous"))
    layout, frames, curves = state.layout, {}, curves or surface_curves(state)
    by_entity = all(layout.surfaces[layout.by[k]].is_by_entity for k in curves)
    for curve in curves:
        sites = layout.surfaces[layout.by[curve]]
        points, index = (
            _own_rows(state, sites, by_entity) if at is None else _rows_of(state, curve, at)
        )
        critical = None if band == "pointwise" else _critical(state, curve, alpha)
        parts = [slice(start, start + _AT_ONCE) for start in range(0, len(points), _AT_ONCE)]
        frames[layout.varying_names[curve]] = pd.concat(
            _frame(state, curve, points[part], index[part], alpha, critical) for part in parts
        )
    frame = pd.concat(frames, names=["term"])
    warn_of_withheld(state, frame)
    return frame


def _own_rows(state: FitState, sites: Sites, by_entity: bool) -> tuple[Array, pd.Index]:
    entities = state.layout.entities.rename("entity")
    if by_entity:
        codes, index = own_codes(state, sites).max(axis=1), entities
    else:
        periods = state.layout.period_labels.rename("period")
        codes, index = sites.codes.ravel(), pd.MultiIndex.from_product([entities, periods])
    return 1.0 * codes[codes >= 0], index[codes >= 0]


def _rows_of(state: FitState, curve: int, at: Any) -> tuple[Array, pd.Index]:
    at, layout = new_rows(at), state.layout
    sites = layout.surfaces[layout.by[curve]]
    if not isinstance(at, pd.DataFrame) or not len(at):
        raise TypeError(f"at must be a DataFrame with rows of {', '.join(sites.columns)}.")
    given = [column_of(at, name, "The surface") for name in sites.columns]
    points = np.column_stack(
        [
            layout.periods.locate(column.unique())[column.factorize()[0]]
            if k == sites.time_axis and column.notna().all()
            else to_numbers(column.name, column)
            for k, column in enumerate(given)
        ]
    )
    if not np.isfinite(points).all():
        raise ValueError(f"at has missing or infinite values of {', '.join(sites.columns)}.")
    return inside_range(state, _only(state, curve, points))[curve], at.index


def _only(state: FitState, curve: int, points: Array) -> list[Array]:
    return [points if k == curve else np.zeros(0) for k in range(len(state.layout.varying))]


def _values(state: FitState, curve: int, points: Array, table: CurveTable | None) -> CurveValues:
    return curve_values(state, _only(state, curve, points), table or stored_table(state))


def _critical(state: FitState, curve: int, alpha: float) -> float:
    """The supremum is taken over the knots, which leave no part of the map far from one."""
    values = _values(state, curve, 1.0 * stored_table(state).bases[curve].knots, band_table(state))
    rows = values.design[~(values.withheld | values.blank)]
    return values.table.supremum(rows, alpha, state.record.cov_df) if len(rows) else np.nan


def _frame(
    state: FitState,
    curve: int,
    points: Array,
    index: pd.Index,
    alpha: float,
    critical: float | None,
) -> pd.DataFrame:
    frame = _values(state, curve, points, None).frame(state, index, alpha)
    if critical is None:
        return frame
    return _values(state, curve, points, band_table(state)).widened(
        frame, critical, state.record.cov_df
    )
