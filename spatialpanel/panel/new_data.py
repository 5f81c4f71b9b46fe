"""Put new rows on the grid of a fitted model's entities."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._checks import Array, listing, warn
from spatialpanel.numerics.panel_operator import PanelOperator
from spatialpanel.panel.absorbed import on_calendar
from spatialpanel.panel.adoption import in_other_periods, never_treated
from spatialpanel.panel.alignment import PanelWeights, align, operator_of, weights_by_period
from spatialpanel.panel.columns import column_of, refuse_infinite, to_numbers
from spatialpanel.panel.event import new_dummies
from spatialpanel.panel.formulas.lags import showing_calls
from spatialpanel.panel.index import PanelIndex
from spatialpanel.panel.inputs import ONES
from spatialpanel.panel.layout import Layout
from spatialpanel.panel.offset import OFFSET, OFFSET_ROLES, offset_values
from spatialpanel.panel.other_weights import option_of
from spatialpanel.panel.raw_data import surface_variables
from spatialpanel.panel.roster import Roster
from spatialpanel.panel.stand_ins import with_stand_ins
from spatialpanel.panel.terms import regressor_block
from spatialpanel.panel.time.periods import find_steps
from spatialpanel.parts.absorbed import Groups
from spatialpanel.parts.sample import with_entity_means
from spatialpanel.parts.sites import Sites
from spatialpanel.weights.labels import as_labels, label_key, match_labels

BY = "`by` "  # a prefix that no regressor can have
RHO = "`rho_by`"
STABLE_TERMS = (
    "For a mean or a deviation, use center() or standardize(), or compute the column in the data "
    "first."
)


@dataclass(frozen=True)
class NewData:
    """Regressors in the H periods of the new rows: for the fit's entities, unless some are new."""

    index: PanelIndex
    counts: Array  # (H,): the periods on the sample's calendar
    in_sample: Array  # (H,): each period's place in the sample, or -1
    given: Array  # (N, H): the cells that have all their values
    unknown: Array  # (N, H): the other cells that exist
    skipped: int  # the leading periods that serve only as initial values, or to look back to
    w: PanelOperator
    exog: Array
    varying: Array
    by: Array
    fitted: Array  # (N,): each entity's place among the fit's, or -1 for a new one
    columns: Mapping[str, Array] = field(default_factory=dict)  # (N, H), before any spatial lag
    points: Mapping[str, Array] = field(default_factory=dict)  # (N, H, d), of each surface
    absorbed: Sequence[Groups] = ()
    has_stand_ins: bool = False  # whether the unknown cells' regressors count as they are
    offset: Array | None = None  # (N, H), if the rows hold it
    has_other_w: bool = False  # than the fit's

    @property
    def has_regressors(self) -> Array:
        return self.given | (self.unknown & self.has_stand_ins)

    def of_entities(self, values: Array) -> Array:
        """From the fit's entities, along the first axis, to these. A new one gets zero."""
        return (values[self.fitted].T * (self.fitted >= 0)).T

    def to_rows(self, values: Array) -> Array:
        """From the grid to the new rows; NaN for a row that lacks a value."""
        values = np.where(self.given, values, np.nan)
        return np.pad(values, ((0, 0), (self.skipped, 0)), constant_values=np.nan).ravel()[
            self.index.cells
        ]


@showing_calls
def place(layout: Layout, data: pd.DataFrame, w: Any) -> NewData:
    """Read ``data`` as the model's own were read."""
    if not isinstance(data, pd.DataFrame):
        raise TypeError(
            f"new_data must be a DataFrame with the columns {layout.entity_name!r}, "
            f"{layout.time_name!r} and the regressors. For a matrix like model.exog, pass "
            "transform=False."
        )
    if not len(data):
        raise ValueError("new_data has no rows.")
    entity, time = (_label_column(layout, data, level) for level in (0, 1))
    own = PanelIndex.of(entity, time)
    fitted = _among_the_fitted(layout, own.entities, w)
    positions = layout.periods.locate(own.periods.labels)
    index = PanelIndex(layout.entities, own.periods, fitted[own.entity_codes], own.time_codes)
    labelled = layout.entities[index.entity_codes]
    if (fitted < 0).any():  # the new rows then make a panel of their own
        labelled = labelled.astype(object).where(
            index.entity_codes >= 0, own.entities[own.entity_codes]
        )
        roster = Roster.of(entity, time)
        index, layout = own, replace(layout, entities=roster.entities, order_doubt=roster.doubt)
    else:
        fitted = np.arange(len(layout.entities))
    counts = layout.periods.count(own.periods.labels)
    in_sample = layout.periods.find(counts)
    skipped = int(np.cumprod((in_sample >= 0) & (in_sample < layout.n_initial)).sum())
    if any(formula.history is not None for formula in layout.formulas.values()):
        skipped = int((counts < layout.periods.counts[layout.n_initial] - 1e-6).sum())
    if skipped == len(positions):
        raise ValueError(
            "new_data holds only the first period, which is the model's initial value."
        )
    columns, cause = _columns(layout, data, index.time_codes >= skipped, labelled, time)
    if unstable := unstable_terms(layout):
        warn(
            f"{listing(unstable)} would not give the fitted values again on other rows, so these "
            f"predictions may be wrong. {STABLE_TERMS}"
        )
    for name, values in columns.items():
        refuse_infinite(name, values, entity, time)
    if layout.offset is not None and OFFSET in columns:
        columns[OFFSET] = offset_values(layout.offset, columns[OFFSET], entity, time)
    if layout.event is not None:
        treated, wanted = columns.pop(layout.event.name), index.time_codes >= skipped
        further = _treatment_between(layout, data, index, counts)
        dummies, warnings = new_dummies(
            layout.event, treated, index, counts, fitted, wanted, further
        )
        columns |= dummies
        warn(*warnings)
    complete = np.isnan([np.zeros(len(data)), *columns.values()]).sum(axis=0) == 0
    given = index.grid(complete)[:, skipped:]
    positions = positions[skipped:]
    labels = own.periods.labels[skipped:]
    in_sample = in_sample[skipped:]
    if layout.missing == "absent" and w is None:  # a cell that the fit's map lacks stays off it
        given &= ~(layout.absent[:, in_sample] & (in_sample >= 0))

    weights = _weights(layout, w, positions, labels, in_sample, given)
    others = {
        role: _fitted_weights(fitted, labels, in_sample, f"{option_of(role)} changes", "")
        for role, fitted in layout.other_weights.items()
    }
    exists = given if layout.missing == "absent" else weights.covered()
    grids = {
        name: index.grid(np.where(complete, values, 0))[:, skipped:]
        for name, values in columns.items()
    }
    operator, predicts = (
        operator_of(weights, others, exists),
        not layout.structure.response.is_linear,
    )
    if (exists & ~given).any() and (
        layout.structure.outcome.at_fixed_weights.names or layout.has_durbin
    ):
        _fill(grids, given, exists & ~given, index, skipped, cause, operator if predicts else None)
        if predicts and layout.event is not None and (fitted >= 0).all():
            grids |= layout.event.dummies_where(exists & ~given, counts[skipped:], grids)
    else:
        warn(cause)
    if layout.rho is not None:
        values = positions[None] if layout.rho.is_time else grids[RHO]
        operator = operator.carrying(operator.others, layout.rho.new_shapes(values, given))
    by, points = np.empty((*given.shape, len(layout.by))), {}
    for name, sites in layout.surfaces.items():
        points[name] = _points(sites, grids, positions)
        grids[BY + name] = sites.nearest(points[name])
    for curve, (name, is_time) in enumerate(zip(layout.by, layout.by_is_time)):
        by[:, :, curve] = positions if is_time else grids[BY + name]
    return NewData(
        index,
        counts[skipped:],
        in_sample,
        given,
        exists & ~given,
        skipped,
        operator,
        regressor_block(layout.exog, grids, operator),
        regressor_block(layout.varying, grids, operator),
        by,
        fitted,
        grids,
        points,
        _absorbed(layout, data, index, labelled, counts, skipped, given),
        predicts,
        grids.get(OFFSET),
        w is not None,
    )


def _absorbed(
    layout: Layout,
    data: pd.DataFrame,
    index: PanelIndex,
    entities: pd.Index,
    counts: Array,
    skipped: int,
    given: Array,
) -> list[Groups]:
    """The further effects of the new rows. A level that the fit has not seen is refused."""
    times, found = counts[index.time_codes], []
    keys = {layout.entity_name: entities.to_numpy(), layout.time_name: times}
    for one in layout.absorbed:
        rows = on_calendar(one.term.table(data), keys)
        groups = one.groups(rows, times, index.cells, (len(given), len(counts)))
        found.append(groups.periods(slice(skipped, None)))
        if (unseen := given & (found[-1].codes < 0)).any():
            raise ValueError(
                f"The fit has no {one.term.title} effect for "
                f"{index.describe(np.pad(unseen, ((0, 0), (skipped, 0))))}."
            )
    return found


@showing_calls
def on_sample(layout: Layout, data: pd.DataFrame, known: Array) -> dict[str, Array]:
    """The columns (N, T) that the fit's own rows give in its ``known`` cells, with changed values.

    The other cells have their entities' means.
    """
    entity, time = (_label_column(layout, data, level) for level in (0, 1))
    (codes, entities), (steps, periods) = entity.factorize(), time.factorize()
    rows = match_labels(as_labels(entities), layout.entities, "the fitted model")[codes]
    places = layout.periods.places(periods)[steps] - layout.n_initial
    wanted = (places >= 0) & known[rows, places.clip(0)]
    columns, _ = _columns(layout, data, wanted, layout.entities[rows], time, extends=True)
    grids = {}
    for name, values in columns.items():
        refuse_infinite(name, np.where(wanted, values, 0), entity, time)
        grid = np.zeros(known.shape)
        grid[rows[wanted], places[wanted]] = values[wanted]
        grids[name] = with_entity_means(grid, known, ~known)
    for name, sites in layout.surfaces.items():
        grids[BY + name] = sites.nearest(
            _points(sites, grids, layout.periods.positions[layout.n_initial :])
        )
    return grids


def _points(sites: Sites, grids: dict[str, Array], positions: Array) -> Array:
    """A surface's index (N, H, d), in periods at these ``positions``."""
    axes = [
        positions if k == sites.time_axis else grids[BY + one]
        for k, one in enumerate(sites.columns)
    ]
    return np.dstack(np.broadcast_arrays(*axes))


def unstable_terms(layout: Layout) -> list[str]:
    """Those whose value in one row changes with the other rows."""
    return [term for formula in layout.formulas.values() for term in formula.known.unstable]


def _among_the_fitted(layout: Layout, entities: pd.Index, w: Any) -> Array:
    """Each entity's place among the fit's, or -1 for a new one that the fit can predict."""
    try:
        return match_labels(entities, layout.entities, "the fitted model")
    except ValueError as error:
        keys, structure = set(map(label_key, layout.entities)), layout.structure
        known = np.array([label_key(label) in keys for label in entities])
        for applies, cause in (
            (known.all(), ""),
            (
                structure.effects.absorbs_entities,
                " A new entity has no fixed effect: use random ones.",
            ),
            (structure.factors, " A new entity has no loadings on the factors."),
            (
                layout.n_initial,
                " A new entity has no last outcome for a dynamic model to start from.",
            ),
            (layout.other_weights, " The model's further weights do not cover a new entity."),
            (
                w is None,
                " To predict new entities, pass w= that covers them.",
            ),
        ):
            if applies:
                raise ValueError(f"{error}{cause}") from None
    places = np.full(len(entities), -1)
    places[known] = match_labels(entities[known], layout.entities, "the fitted model")
    return places


def _label_column(layout: Layout, data: pd.DataFrame, level: int) -> pd.Series:
    name = (layout.entity_name, layout.time_name)[level]
    if name not in data and data.index.nlevels == 2 and data.index.names[level] is None:
        return pd.Series(data.index.get_level_values(level), data.index, name=name)
    return column_of(data, name, "The model")


def _columns(
    layout: Layout,
    data: pd.DataFrame,
    wanted: Array,
    entity: pd.Index,
    time: pd.Series,
    extends: bool = False,
) -> tuple[dict[str, Array], str]:
    """The model's columns on the new rows, and why some rows have no lag."""
    cause = ""
    sources = [*compress(layout.exog, ~layout.event_columns), *layout.varying]
    names = list(dict.fromkeys([*(name for name, _ in sources if name != ONES), *layout.separated]))
    columns = {layout.intercept: np.ones(len(data))} if layout.intercept in names else {}
    for role, formula in layout.formulas.items():
        raw, lacking = formula.columns_for(data, entity, time, wanted, layout.periods)
        cause = cause or lacking
        rows = wanted & raw.notna().all(axis=1).to_numpy()
        if role == "event" and layout.event:
            columns[layout.event.name] = _treatment(layout, raw, rows, entity)
            continue
        if not rows.any():
            empty = listing(raw.columns[raw[wanted].isna().any()])
            raise ValueError(lacking or f"Each row of new_data lacks a value of {empty}.")
        table = formula.apply(raw[rows], extends)
        for name in table.columns[table.isna().any()]:
            raise ValueError(f"{name!r} is not a number in some rows whose inputs are there.")
        table = table.reindex(range(len(data)))
        for name, column in table.items():
            if role == "rho_by":
                name = RHO
            elif role in OFFSET_ROLES:
                name = OFFSET
            elif role.startswith("by"):
                name = BY + (role[3:] or layout.by[0])
            columns[BY + name if role == "smooth" else name] = column.to_numpy()
    needed = {name: name for name in names}
    indices = [by for by, is_time in zip(layout.by, layout.by_is_time) if not is_time]
    indices = [by for by in indices if by not in layout.surfaces] + surface_variables(layout)
    needed |= {BY + by: by for by in indices}
    if layout.event is not None:
        needed[layout.event.name] = layout.event.variable
    if layout.offset is not None and layout.offset.is_column:
        needed[OFFSET] = layout.offset.name
    if layout.rho is not None and not layout.rho.is_time:
        needed[RHO] = layout.rho.name
        if layout.rho.levels is not None:
            columns[RHO] = layout.rho.codes(column_of(data, layout.rho.name, "The model"))
    columns = {key.removeprefix(BY): values for key, values in columns.items()} | columns
    return {
        key: columns[key]
        if key in columns
        else to_numbers(name, column_of(data, name, "The model"))
        for key, name in needed.items()
    }, cause


def _treatment(layout: Layout, raw: pd.DataFrame, rows: Array, entity: pd.Index) -> Array:
    """An event's 0 or 1 in each of the new rows."""
    assert layout.event is not None
    values = np.where(
        never_treated(layout.event.variable, raw, entity, layout.time_name), 0, np.nan
    )
    if rows.any():
        values[rows] = layout.formulas["event"].apply(raw[rows]).to_numpy()[:, 0]
    return values


def _treatment_between(
    layout: Layout, data: pd.DataFrame, index: PanelIndex, counts: Array
) -> tuple[Array, Array, Array]:
    """The entity, the count and the treatment of cells in the fit's periods that the rows skip."""
    formula, periods = layout.formulas.get("event"), layout.periods
    labels = periods.labels[
        (periods.counts < counts.max()) & (find_steps(counts, periods.counts) < 0)
    ]
    found = None
    if formula is not None and formula.history is None and len(labels):
        raw = pd.DataFrame(
            {name: column_of(data, name, "The model").array for name in formula.frame}
        )
        found = in_other_periods(
            formula, raw, pd.Series(index.entity_codes), layout.time_name, labels
        )
    if found is None:
        return np.zeros(0, int), np.zeros(0), np.zeros(0)
    return (
        found.entity.to_numpy(),
        np.resize(periods.count(labels), len(found.values)),
        found.values,
    )


def _weights(
    layout: Layout, w: Any, positions: Array, labels: pd.Index, in_sample: Array, given: Array
) -> PanelWeights:
    if w is not None:
        sources = weights_by_period(w, layout.periods, positions, labels)
        needed = given if layout.missing == "absent" else np.ones(given.shape, bool)
        weights, notes = align(w, layout.entities, labels, sources, needed, layout.roster)
        warn(*notes)
        return weights
    return _fitted_weights(
        layout.weights, labels, in_sample, "The model's weights change", ": pass w="
    )


def _fitted_weights(
    fitted: PanelWeights, labels: pd.Index, in_sample: Array, subject: str, advice: str
) -> PanelWeights:
    if len(fitted.weights) > 1 and (in_sample < 0).any():
        raise ValueError(
            f"{subject} over time, so the new periods {listing(labels[in_sample < 0])} need their "
            f"own{advice}."
        )
    return PanelWeights(fitted.weights, fitted.which[in_sample], fitted.n_entities, "")


def _fill(
    grids: dict[str, Array],
    given: Array,
    lacking: Array,
    index: PanelIndex,
    skipped: int,
    cause: str,
    w: PanelOperator | None,
) -> None:
    """Each outcome depends on all entities' regressors, so those that lack need a stand-in.

    That is its entity's mean or, given ``w``, the prediction that a nonlinear fit uses.
    """
    if (never := lacking.any(axis=1) & ~given.any(axis=1)).any():
        raise ValueError(
            "Each prediction depends on the regressors of all entities, but new_data has none for "
            f"{listing(index.entities[never])}. {cause}".strip()
        )
    warn(
        f"new_data lacks values for {index.describe(np.pad(lacking, ((0, 0), (skipped, 0))))}. For "
        "their neighbours' predictions, each takes "
        + ("its linear prediction." if w else "its entity's means over the other periods.")
        + (f" {cause}" if cause else "")
    )
    fill = partial(with_stand_ins, w=w) if w else with_entity_means
    grids.update({name: fill(grid, given, lacking) for name, grid in grids.items()})
