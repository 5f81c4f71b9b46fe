"""Tables of direct, indirect and total impacts."""

import re
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._checks import Array, check_choice, check_count, listing, warn
from spatialpanel._limits import MOST_ORDERS
from spatialpanel.curves.smoothers.curve_table import blocks_of
from spatialpanel.curves.tables.frames import unknowable
from spatialpanel.curves.tables.grids import along_one_index, resolve_grids, without_surfaces
from spatialpanel.curves.tables.regimes import regime_points
from spatialpanel.curves.tables.rho_curve import parameter_curves
from spatialpanel.curves.tables.values import (
    CurveValues,
    curve_values,
    mean_rows,
    stored_table,
    warn_of_withheld,
)
from spatialpanel.fitting.state import FitState
from spatialpanel.panel.inputs import ONES
from spatialpanel.panel.layout import Layout
from spatialpanel.panel.raw_data import split_variables
from spatialpanel.postestimation.impacts.estimates import Estimates
from spatialpanel.postestimation.impacts.event_study import event_table
from spatialpanel.postestimation.impacts.multipliers import EFFECTS, ENTITY_EFFECTS, Multipliers
from spatialpanel.postestimation.impacts.of_curves import CellCurves
from spatialpanel.postestimation.impacts.terms import ImpactRows, multipliers_of

_BASIS_COLUMN = re.compile(r"(bs|cr|cc|te|poly)\(.*\)\[\d+\]$")


def _variables(layout: Layout) -> list[str]:
    """The variable behind each curve. A smooth term's is its index."""
    return [by if name == ONES else name for (name, _), by in zip(layout.varying, layout.by)]


def _mean_values(state: FitState) -> CurveValues:
    """Each curve's mean over the sample. For a smooth term it is that of its slope."""
    table = stored_table(state)
    levels, slopes = mean_rows(state, table)
    rows = np.where(state.layout.smooth_terms[:, None], slopes, levels)
    values = CurveValues.of(state, table, rows)
    return replace(values, withheld=unknowable(table))


def _mean_rows(state: FitState, varying: bool) -> tuple[list[str], ImpactRows]:
    """The terms' names, and a row for each."""
    check_choice("varying", varying, (False, True))
    layout, n_params = state.layout, len(state.record.params)
    curved = _variables(layout)
    plain = compress(layout.exog, ~layout.event_columns)
    terms = [name for name, _ in plain if name not in curved] + curved * varying
    terms = [name for name in dict.fromkeys(terms) if name != layout.intercept]
    if bases := [name for name in terms if _BASIS_COLUMN.match(name)]:
        warn(
            f"{listing(bases, 3)} are columns of a spline basis, whose impacts mean nothing one "
            "by one. For the impact of the variable itself, name it in smooth= and pass "
            "varying=True."
        )
    sources = [(*source, k) for k, source in enumerate(layout.exog)]
    sources += [
        (name, lagged, n_params + k)
        for k, (name, (_, lagged)) in enumerate(zip(curved, layout.varying))
    ]
    entries = [(terms.index(name), lagged, k) for name, lagged, k in sources if name in terms]
    values = _mean_values(state) if varying and curved else None
    smooth = {
        by: own
        for own, by, (name, _) in zip(layout.varying_names, layout.by, layout.varying)
        if name == ONES
    }
    return [smooth.get(t, t) for t in terms], ImpactRows(state, len(terms), entries, values)


def impact_table(
    state: FitState,
    horizon: str,
    alpha: float,
    varying: bool,
    by: str | None = None,
    orders: int = 5,
) -> tuple[pd.DataFrame, Estimates]:
    """Rows by term and effect, and then by whatever ``by`` splits them into."""
    if by == "regime":
        (points, words), count = regime_points(state), len(state.layout.varying)
        own = [points] * count, [pd.Index(words)] * count
        frame, found = _of_varying_terms(state, *own, multipliers_of(state, horizon), alpha)
        return frame.rename_axis(["term", "effect", "regime"]), found
    (terms, rows), multipliers = _mean_rows(state, varying), multipliers_of(state, horizon)
    if by is not None:
        multipliers, labels = _split(state, multipliers, by, orders)
    layout, cells = state.layout, None
    # A curve's mean serves the whole sample, unless rho moves along the same index.
    with_rho = layout.rho is not None and layout.rho.name in layout.by
    if rows.values is not None and (with_rho or by not in (None, "order")):
        rows, cells = _by_cell(rows)
        multipliers = replace(multipliers, scales=cells.scales)
    frame, found = rows.table(multipliers, alpha)
    if by is None:
        if layout.event is not None and horizon == "short":
            frame, found = _with_event(frame, found, alpha)
            terms.append(layout.event.name)
        index = pd.MultiIndex.from_product([terms, EFFECTS], names=["term", "effect"])
        return frame.set_axis(index), found
    if cells is not None and multipliers.groups is not None:
        frame = cells.checked(frame, multipliers.groups, alpha)
    effects = ENTITY_EFFECTS if multipliers.entities else EFFECTS
    order = np.arange(len(frame)).reshape(len(terms), len(labels), len(effects)).swapaxes(1, 2)
    index = pd.MultiIndex.from_product(
        [terms, effects, labels], names=["term", "effect", labels.name]
    )
    return frame.iloc[order.ravel()].set_axis(index), found.taken(order.ravel())


def _with_event(
    frame: pd.DataFrame, found: Estimates, alpha: float
) -> tuple[pd.DataFrame, Estimates]:
    """The impacts, followed by an event's mean effects within the period."""
    record = found.state.record
    table, own = event_table(found.state, alpha=alpha, carried=False)
    slopes = own.gradients[:, : len(record.params)]
    gradients = np.pad(slopes, ((0, 0), (0, max(len(found.of) - len(record.params), 0))))
    if found.is_drawn:
        draws = record.draws["params"]
        gradients = slopes @ (draws - draws.mean(axis=0))[: len(found.of)].T
    both = replace(
        found,
        coef=np.append(found.coef, own.coef),
        centre=np.append(found.centre, own.centre),
        gradients=np.vstack([found.gradients, gradients]),
    )
    return pd.concat([frame, table]) if len(frame) else table, both


def split_note(layout: Layout, advice: str) -> str:
    """What to say where no one row of the impacts is a variable's effect; or nothing."""
    split = split_variables(layout)
    note = f"Several terms hold {listing(split)}, so no one row is the effect of the variable."
    return f"{note} For that, use {advice}." * bool(split)


def _by_cell(means: ImpactRows) -> tuple[ImpactRows, CellCurves]:
    """The same rows, with each curve's values in the cells in place of its mean."""
    state, n_params = means.state, len(means.state.record.params)
    row_of = {place - n_params: row for row, _, place in means.entries}
    cells = CellCurves(state, [row_of.get(k, -1) for k in range(len(state.layout.varying))])
    constant = [entry for entry in means.entries if entry[2] < n_params]
    return ImpactRows(state, means.n_rows, constant, cells.values, cells.owners), cells


def _split(
    state: FitState, whole: Multipliers, by: str, orders: int
) -> tuple[Multipliers, pd.Index]:
    check_choice("by", by, ("entity", "order", "period", "group", "regime"))
    layout, shape = state.layout, whole.exists.shape
    if by == "entity":
        return replace(whole, entities=True), layout.entities
    if by == "order":
        check_count("orders", orders, 1, MOST_ORDERS)
        return replace(whole, orders=orders + 1), pd.Index(
            [*range(orders + 1), "beyond"], name="order"
        )
    if by == "period":
        periods = np.broadcast_to(np.arange(shape[1]), shape)
        return replace(whole, groups=periods), layout.period_labels
    if layout.rho is None or layout.rho.levels is None:
        raise ValueError("by='group' needs a model whose rho_by is a category.")
    groups = np.broadcast_to(layout.rho.values, shape).astype(int)
    return replace(whole, groups=groups), layout.rho.levels.rename(layout.rho.name)


def curves_with_impacts(state: FitState) -> list[int]:
    """The curves of regressors. A Durbin term's belongs to its regressor's, if that has one."""
    layout = state.layout
    keys = [(name, by) for (name, _), by in zip(layout.varying, layout.by)]
    found = [
        k for k in range(len(keys)) if keys.index(keys[k]) == k and keys[k][0] != layout.intercept
    ]
    if not found:
        raise ValueError(
            "Only the intercept varies in this model, and it has no impact. For the impacts of "
            "its index, use smooth=."
        )
    return found


def impact_curve_frame(state: FitState, grid: Any, horizon: str, alpha: float) -> pd.DataFrame:
    """Rows by term, effect and point: of the varying terms, and along a parameter's of the rest."""
    along_one_index(state)
    layout, (points, labels) = state.layout, resolve_grids(state, grid)
    multipliers, frames = multipliers_of(state, horizon), []
    if not parameter_curves(state) or any(name != layout.intercept for name, _ in layout.varying):
        frames.append(_of_varying_terms(state, points, labels, multipliers, alpha)[0])
    if parameter_curves(state):
        terms, rows = _mean_rows(state, False)
        found = pd.concat(_at_point(rows, multipliers, alpha, at) for at in points[-1])
        order = np.arange(len(found)).reshape(len(points[-1]), -1).T
        index = pd.MultiIndex.from_product(
            [terms, EFFECTS, labels[-1]], names=["term", "effect", "at"]
        )
        frames.append(found.iloc[order.ravel()].set_axis(index))
    frame = without_surfaces(state, pd.concat(frames))
    warn_of_withheld(state, frame)
    return frame


def _at_point(rows: ImpactRows, fitted: Multipliers, alpha: float, point: float) -> pd.DataFrame:
    """The impacts if the parameter that varies had its value at this point in every cell."""
    (curve,), system = parameter_curves(rows.state), fitted.system
    constant = replace(fitted, system=curve.constant_system(system), inward=1.0)
    return rows.table(constant, alpha, curve.to_constant(system, point))[0]


def _of_varying_terms(
    state: FitState,
    points: list[Array],
    labels: list[pd.Index],
    multipliers: Multipliers,
    alpha: float,
) -> tuple[pd.DataFrame, Estimates]:
    """A term's other curves are held at their means. A parameter's follows an index it shares."""
    layout, n_params, variables = state.layout, len(state.record.params), _variables(state.layout)
    shown, points = curves_with_impacts(state), points[: len(variables)]
    table = stored_table(state) if parameter_curves(state) else None
    values = curve_values(state, points, table, [int(name == ONES) for name, _ in layout.varying])
    blocks, rows = blocks_of([len(at) for at in points]), blocks_of([len(points[k]) for k in shown])
    n_values, index = len(values.coef), []
    entries: list[tuple[Any, bool | str, Any]] = []
    for curve, own in zip(shown, rows):
        mine = np.arange(own.start, own.stop)
        entries += [
            (mine, lagged, k)
            for k, (name, lagged) in enumerate(layout.exog)
            if name == variables[curve]
        ]
        for k, (_, lagged) in enumerate(layout.varying):
            if variables[k] == variables[curve]:
                along = layout.by[k] == layout.by[curve]
                places = np.arange(blocks[k].start, blocks[k].stop) if along else n_values + k
                entries.append((mine, lagged, n_params + places))
        index += [
            (layout.varying_names[curve], effect, at) for effect in EFFECTS for at in labels[curve]
        ]
    if len(set(layout.by)) > 1:
        values = values.followed_by(_mean_values(state))
    found = ImpactRows(state, rows[-1].stop, entries, values)
    frame, estimates = found.table(multipliers, alpha)
    order = np.arange(len(frame)).reshape(-1, len(EFFECTS))
    for curve, own in zip(shown, rows):
        if any(other.by == layout.by[curve] for other in layout.curves[len(variables) :]):
            for places, at in zip(order[own], points[curve]):
                frame.iloc[places] = _at_point(found, multipliers, alpha, at).iloc[places]
    order = np.concatenate([order[own].T.ravel() for own in rows])
    labelled = pd.MultiIndex.from_tuples(index, names=["term", "effect", "at"])
    return frame.iloc[order].set_axis(labelled), estimates.taken(order)
