"""Tables of the coefficient curves and their bands."""

from __future__ import annotations

from collections.abc import Sized
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from spatialpanel._checks import Array, check_choice, check_count, listing, suggestion, warn
from spatialpanel._limits import MOST_GRID_POINTS
from spatialpanel.estimation.curves import absorbed_intercept
from spatialpanel.fitting.record import ByValues
from spatialpanel.fitting.state import FitState
from spatialpanel.inference.curve_table import CurveTable
from spatialpanel.likelihood.constancy import held_constant
from spatialpanel.weights.labels import as_labels

# Kernel errors at more points than this are interpolated from a fine grid.
_MOST_EXACT_POINTS = 120


@dataclass(frozen=True)
class CurveValues:
    """Curves (terms, points), and the table and design that give their spread."""

    coef: Array
    centre: Array
    table: CurveTable
    design: Array

    @property
    def se(self) -> Array:
        variances = (self.design @ self.table.own_cov * self.design).sum(axis=1)
        return np.sqrt(np.maximum(variances, 0)).reshape(self.coef.shape)

    @property
    def draws(self) -> Array | None:
        if self.table.draws is None:
            return None
        spread = (self.table.draws - self.table.centre) @ self.design.T
        return self.centre + spread.reshape(-1, *self.coef.shape)


def by_values(state: FitState) -> ByValues:
    """Where `by` lies, for a model that has curves."""
    if state.record.by is None:
        raise ValueError("This model has no curves. Fit it with varying= and by=.")
    return state.record.by


def chosen_terms(names: list[str], terms: Any) -> list[str]:
    """The varying terms that the user named, or all of them."""
    if terms is None:
        return names
    terms = [terms] if isinstance(terms, str) else list(terms)
    for term in terms or [None]:
        if term not in names:
            raise ValueError(
                f"{term!r} is not one of the varying terms {listing(names)}."
                + suggestion(term, names)
            )
    return terms


def labels_at(state: FitState, points: Array) -> pd.Index:
    """Points of `by` as the user knows them: periods keep their labels."""
    periods = state.layout.periods
    if state.layout.by_is_time and not periods.numeric:
        return periods.labels[periods.find(points)]
    return pd.Index(points)


def read_grid(state: FitState, grid: Any) -> tuple[Array, pd.Index]:
    """The points on the scale of `by`, and their labels."""
    default = by_values(state).grid
    if grid is None:
        return default, labels_at(state, default)
    if isinstance(grid, Sized):
        check_count("The number of points in grid", len(grid), 0, MOST_GRID_POINTS)
    labels = as_labels(grid if types.is_list_like(grid) else [grid])
    if types.is_numeric_dtype(labels):
        points = labels.to_numpy(float)
        periods = state.layout.periods
        if state.layout.by_is_time and not periods.numeric and (points > 2 * default[-1]).any():
            raise ValueError(
                f"The periods are labels such as {listing(periods.labels, 1)}, so numbers in grid "
                f"count periods, from 1 to {default[-1]:g}. Pass those, or the labels."
            )
    elif state.layout.by_is_time and len(labels):
        points = state.layout.periods.locate(labels)
    else:
        points = np.array([np.nan])
    if not len(points) or not np.isfinite(points).all():
        raise ValueError(f"grid must hold finite values of {state.layout.by!r}, not {grid!r}.")
    return points, labels


def resolve_grid(state: FitState, grid: Any) -> tuple[Array, pd.Index]:
    """The same, with the points kept inside the fitted range."""
    points, labels = read_grid(state, grid)
    return inside_range(state, points), labels


def inside_range(state: FitState, points: Array) -> Array:
    """The points, moved to the nearest end of the fitted range with a warning if beyond it."""
    ends = by_values(state).grid[[0, -1]]
    slack = 1e-9 * (ends[1] - ends[0])
    outside = (points < ends[0] - slack) | (points > ends[1] + slack)
    if outside.any():
        low, high = labels_at(state, ends)
        warn(
            f"{outside.sum():,} values of {state.layout.by!r} are outside the fitted range, "
            f"{low} to {high}. The curves are held at their end values there."
        )
    return np.clip(points, *ends)


def stored_table(state: FitState) -> CurveTable:
    """The splines, or the kernel curves on a fine grid."""
    if state.record.curves is None:
        live = state.needing_data("A curve")
        state.record.curves = live.reader().table(live.covariance)
    return state.record.curves


def band_table(state: FitState) -> CurveTable | None:
    """The less smooth curves for simultaneous bands, where a rule chose their size."""
    record = state.record
    if record.rule and record.band_curves is None:
        live = state.needing_data("A simultaneous band")
        reader = live.band_reader()
        record.band_curves = record.curves if reader is None else reader.table(live.covariance)
    return record.band_curves


def point_values(state: FitState, points: Array) -> tuple[Array, Array]:
    """The curves and the centres of their bands, exact wherever the data are at hand."""
    live = state.live
    if live is None or live.smoother.is_parametric:
        table = stored_table(state)
        return table.values(points, table.coefs), table.values(points, table.centre)
    places = np.unique(points, return_inverse=True)[1]
    found = live.reader(points).read(live.estimate, live.design.sample.y)
    coef, centre = (part.reshape(len(state.layout.varying), -1)[:, places] for part in found)
    return coef, centre


def curve_values(state: FitState, points: Array, table: CurveTable | None = None) -> CurveValues:
    """The curves at the points, from ``table`` if one is given."""
    live, record = state.live, state.record
    if table is None and live is not None and not live.smoother.is_parametric:
        if record.draws or len(points) > _MOST_EXACT_POINTS:
            table = stored_table(state)
            return CurveValues(*point_values(state, points), table, table.design(points))
        table = live.table_at(points)
    table = table or stored_table(state)
    coef, centre = table.values(points, table.coefs), table.values(points, table.centre)
    return CurveValues(coef, centre, table, table.design(points))


def curve_frame(state: FitState, grid: Any, alpha: float, band: str) -> pd.DataFrame:
    """Rows by term and point."""
    check_choice("band", band, ("pointwise", "simultaneous"))
    points, labels = resolve_grid(state, grid)
    names = state.layout.varying_names
    index = pd.MultiIndex.from_product([names, labels], names=["term", "at"])
    values = curve_values(state, points)
    frame = state.table(index, values.coef, values.se, alpha, values.centre, values.draws)
    if band == "simultaneous":
        # The supremum runs over the whole range, so a band does not depend on where it is read.
        everywhere = by_values(state).grid
        richer = band_table(state)
        values = values if richer is None else curve_values(state, points, richer)
        whole = values if grid is None else curve_values(state, everywhere, richer)
        designs = np.split(whole.design, len(names))
        critical = [[whole.table.supremum(rows, alpha, state.record.cov_df)] for rows in designs]
        half = values.se * critical
        frame["lower"] = np.minimum(frame["lower"], (values.centre - half).ravel())
        frame["upper"] = np.maximum(frame["upper"], (values.centre + half).ravel())
    return frame


def constant_estimates(state: FitState) -> Array:
    """Each varying term's coefficient in the model where none varies."""
    if state.record.constant_curves is None:
        estimator = state.needing_data("The constant-coefficient fit").estimator
        sample = estimator.sample
        constant = held_constant(estimator, np.ones(sample.varying.shape[2], bool))
        likelihood = constant.likelihood(sample.y)
        estimate = constant.debiased(likelihood.maximise(), likelihood)
        coefs = estimate.coefs[sample.exog.shape[2] : constant.sample.exog.shape[2]]
        intercept = absorbed_intercept(sample, estimator.fixed)
        if intercept is not None:
            level = np.vdot(estimator.fixed.level_weights(), constant.partial(estimate, sample.y))
            coefs = np.insert(coefs, intercept, level)
        state.record.constant_curves = coefs
    return state.record.constant_curves
