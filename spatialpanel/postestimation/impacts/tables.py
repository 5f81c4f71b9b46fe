"""Tables of direct, indirect and total impacts."""

import re
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._checks import (
    Array,
    as_spelt,
    check_choice,
    check_count,
    check_flags,
    listing,
    warn,
)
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
from spatialpanel.postestimation.impacts.changes import Change
from spatialpanel.postestimation.impacts.estimates import Estimates
from spatialpanel.postestimation.impacts.event_study import event_table
from spatialpanel.postestimation.impacts.multipliers import (
    EFFECTS,
    ENTITY_EFFECTS,
    Multipliers,
    multipliers_of,
)
from spatialpanel.postestimation.impacts.of_curves import CellCurves
from spatialpanel.postestimation.impacts.of_entities import entity_impact_table
from spatialpanel.postestimation.impacts.response_scale import on_scale
from spatialpanel.postestimation.impacts.responses import Responses, basis_coefficients

_BASIS_COLUMN = re.compile(r"(bs|cr|cc|te|poly)\(.*\)\[\d+\]$")

_MARKED = ("coef", "blank", "withheld", "most_df")


def _variables(layout: Layout) -> list[str]:
    """The variable behind each curve. A smooth term's is its index."""
    return [by if name == ONES else name for (name, _), by in zip(layout.varying, layout.by)]


def _mean_values(state: FitState) -> CurveValues:
    """Each curve's mean over the sample. For a smooth term it is that of its slope."""
    table = stored_table(state)
    levels, slopes = mean_rows(state, table)
    rows = np.where(state.layout.smooth_terms[:, None], slopes, levels)
    return replace(CurveValues.of(state, table, rows), withheld=unknowable(table))


def _terms(state: FitState, varying: bool) -> list[str]:
    """The columns and variables that have a row of mean impacts."""
    check_flags(varying=varying)
    layout = state.layout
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
    return terms


def _of_regressor(layout: Layout, term: str) -> list[Change]:
    """The changes that a unit of a column makes through constant coefficients."""
    own = [(lagged, k) for k, (name, lagged) in enumerate(layout.exog) if name == term]
    return [Change(0, lagged, np.array([k])) for lagged, k in own]


def impact_table(
    state: FitState,
    horizon: str,
    alpha: float,
    varying: bool,
    by: str | None = None,
    orders: int = 5,
    scale: str = "index",
) -> tuple[pd.DataFrame, Estimates]:
    """Rows by term and effect, and then by whatever ``by`` splits them into."""
    make = partial(_of_terms, horizon=horizon, alpha=alpha, varying=varying, by=by, orders=orders)
    key = f"response impacts {varying}" if by is None and horizon == "short" else ""
    return on_scale(state, scale, by, alpha, make, key)


def _of_terms(
    state: FitState, horizon: str, alpha: float, varying: bool, by: str | None, orders: int
) -> tuple[pd.DataFrame, Estimates]:
    if state.layout.is_heterogeneous:
        return entity_impact_table(state, _terms(state, varying), horizon, alpha, by)
    if by == "regime":
        (points, words), count = regime_points(state), len(state.layout.varying)
        own = [points] * count, [pd.Index(words)] * count
        frame, found = _of_varying_terms(state, *own, multipliers_of(state, horizon), alpha)
        return frame.rename_axis(["term", "effect", "regime"]), found
    layout, terms, multipliers = (
        state.layout,
        _terms(state, varying),
        multipliers_of(state, horizon),
    )
    if by is not None:
        multipliers, labels = _split(state, multipliers, by, orders)
    rows, curves, cells = [_of_regressor(layout, term) for term in terms], None, None
    owners = [terms.index(name) if name in terms else -1 for name in _variables(layout)]
    # A curve's mean serves the whole sample, unless rho moves along the same index.
    with_rho = layout.rho is not None and layout.rho.name in layout.by
    if varying and owners and (with_rho or by not in (None, "order") or state.slopes is not None):
        cells, curves = CellCurves(state, owners), basis_coefficients(state)
        multipliers = replace(multipliers, scales=cells.scales)
    elif varying and owners:
        curves = _mean_values(state)
    for k, (row, (name, lagged)) in enumerate(zip(owners, layout.varying)):
        if row >= 0:
            of_mean = Change(0, lagged, np.array([len(state.record.params) + k]))
            rows[row].append(cells.change(k) if cells else of_mean)
        if row >= 0 and name == ONES:
            terms[row] = layout.varying_names[k]
    found = Responses.at_once(state, rows, multipliers, curves).estimates()
    frame = found.frame(pd.RangeIndex(len(found.coef)), alpha)
    if by is None:
        if layout.event is not None and horizon == "short" and state.slopes is None:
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
    if found.draws is not None:
        draws = record.draws["params"]
        gradients = slopes @ (draws - draws.mean(axis=0))[: len(found.of)].T
    rows = {name: np.append(getattr(found, name), getattr(own, name)) for name in _MARKED}
    both = Estimates(
        found.state,
        **rows,
        gradients=np.vstack([found.gradients, gradients]),
        of=found.of,
        precise=found.precise,
    )
    return pd.concat([frame, table]) if len(frame) else table, both


def split_note(layout: Layout, advice: str) -> str:
    """What to say where no one row of the impacts is a variable's effect; or nothing."""
    split = split_variables(layout)
    note = f"Several terms hold {listing(split)}, so no one row is the effect of the variable."
    return f"{note} For that, use {advice}." if split else ""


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
        terms = _terms(state, False)
        responses = Responses.at_once(
            state, [_of_regressor(layout, one) for one in terms], multipliers
        )
        found = pd.concat(_along_curves(_at_point(responses, at), alpha)[0] for at in points[-1])
        order = np.arange(len(found)).reshape(len(points[-1]), -1).T
        index = pd.MultiIndex.from_product(
            [terms, EFFECTS, labels[-1]], names=["term", "effect", "at"]
        )
        frames.append(found.iloc[order.ravel()].set_axis(index))
    frame = without_surfaces(state, pd.concat(frames))
    warn_of_withheld(state, frame)
    return frame


def _at_point(responses: Responses, point: float) -> Responses:
    """The responses if the parameter that varies had its value at this point in every cell."""
    (curve,), form = parameter_curves(responses.state), responses.closed_form
    picks = curve.to_constant(form.system, point) @ form.picks
    constant = replace(form, system=curve.constant_system(form.system), picks=picks, inward=1.0)
    return replace(responses, closed_form=constant)


def _along_curves(responses: Responses, alpha: float) -> tuple[pd.DataFrame, Estimates]:
    """A table of points of curves, which as in ``curves()`` has the smoother's own estimates."""
    found = responses.estimates()
    frame = found.frame(pd.RangeIndex(len(found.coef)), alpha)
    return frame.assign(coef=np.where(found.blank, np.nan, responses.smoothest())), found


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
    changes: list[list[Change]] = []
    for curve in shown:
        constant = _of_regressor(layout, variables[curve])
        own = [k for k, name in enumerate(variables) if name == variables[curve]]
        for point in range(len(points[curve])):
            places = [
                blocks[k].start + point if layout.by[k] == layout.by[curve] else n_values + k
                for k in own
            ]
            varying = [
                Change(0, layout.varying[k][1], np.array([n_params + place]))
                for k, place in zip(own, places)
            ]
            changes.append(constant + varying)
        index += [
            (layout.varying_names[curve], effect, at) for effect in EFFECTS for at in labels[curve]
        ]
    if len(set(layout.by)) > 1:
        values = values.followed_by(_mean_values(state))
    responses = Responses.at_once(state, changes, multipliers, values)
    frame, estimates = _along_curves(responses, alpha)
    order = np.arange(len(frame)).reshape(-1, len(EFFECTS))
    for curve, block in zip(shown, rows):
        if any(other.by == layout.by[curve] for other in layout.curves[len(variables) :]):
            for three, at in zip(order[block], points[curve]):
                frame.iloc[three] = _along_curves(_at_point(responses, at), alpha)[0].iloc[three]
    order = np.concatenate([order[block].T.ravel() for block in rows])
    labelled = pd.MultiIndex.from_tuples(index, names=["term", "effect", "at"])
    return frame.iloc[order].set_axis(labelled), estimates.taken(order)


def named_effect(state: FitState, name: Any) -> tuple[Array, Array] | None:
    """The value (1,) and the gradient (1, parameters) of an impact such as ``"x: total"``.

    An event's name alone is its total effect. None if the name is no impact.
    """
    event = state.layout.event and state.layout.event.name
    if not isinstance(name, str) or name in state.layout.param_names:
        return None
    name = as_spelt(name, state.layout.param_names)
    term, _, effect = (f"{name}: total" if name == event else name).rpartition(": ")
    if effect not in EFFECTS or term not in (event, *_terms(state, False)):
        return None
    if term == event:
        found = event_table(state)[1]
    else:  # a bootstrap's draws would take the place of the gradients
        plain = replace(state, record=replace(state.record, draws={}))
        found = Responses.at_once(
            plain, [_of_regressor(state.layout, term)], multipliers_of(plain, "short")
        ).estimates()
    found = found.taken(np.array([EFFECTS.index(effect)]))
    if found.blank.any() or not found.gradients.any():
        raise ValueError(f"{name!r} is withheld or zero by construction, so it has no test.")
    return found.coef, found.gradients[:, : len(state.record.params)]
