"""From named columns and weights to a sample on the grid."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np

from spatialpanel._checks import Array, check_choice, listing
from spatialpanel.panel.adoption import Treatment
from spatialpanel.panel.alignment import align, beside, changes_over_time, operator_of
from spatialpanel.panel.checks import (
    account_for_gaps,
    check_extent,
    check_names,
    coded_periods,
    refuse_outcome_as_regressor,
)
from spatialpanel.panel.event import EventTerm, read_event
from spatialpanel.panel.index import PanelIndex
from spatialpanel.panel.initial_values import InitialValues
from spatialpanel.panel.inputs import CurveGroup, Inputs
from spatialpanel.panel.layout import Layout, Rows, Source, centred_curves
from spatialpanel.panel.other_weights import by_role, option_of, warnings_about_likeness, widened
from spatialpanel.panel.raw_data import RawData
from spatialpanel.panel.rho_index import RhoIndex
from spatialpanel.panel.terms import choose_terms, regressor_block
from spatialpanel.panel.time.periods import Periods, initial_rows
from spatialpanel.parts.part import BALANCE
from spatialpanel.parts.sample import Sample, is_constant_along, with_entity_means
from spatialpanel.parts.sites import Sites
from spatialpanel.parts.structure import Structure


@dataclass(frozen=True)
class Design:
    """A model's labels, its data on the grid, and the way back to the user's rows."""

    layout: Layout
    sample: Sample
    rows: Rows
    raw: RawData | None = None  # which files of the formats up to 4 lack

    def keeping(self, regressors: Array) -> Design:
        """The design with only the constant regressors that the mask marks."""
        return self.taking(np.flatnonzero(regressors))

    def taking(self, places: Array) -> Design:
        """The design with the constant regressors at these places, in this order."""
        layout = replace(self.layout, exog=[self.layout.exog[place] for place in places])
        sample = replace(self.sample.taking(places), has_durbin=layout.has_durbin)
        events = tuple(np.flatnonzero(layout.event_columns).tolist())
        return replace(self, layout=layout, sample=replace(sample, event_places=events))


def build_design(
    inputs: Inputs, w: Any, structure: Structure, missing: str, other_w: Mapping[str, Any]
) -> Design:
    """Index the rows, align the weights, account for gaps and build the regressors."""
    check_choice("missing", missing, ("unobserved", "absent", "raise"))
    first = structure.dynamics.initial_periods
    index, used, lost = _index_of_complete_rows(inputs, first)
    if inputs.lag_gaps:
        lost.insert(0, inputs.lag_gaps[0].lower() + inputs.lag_gaps[1:])
    along_time = any(group and group.values is None for group in [*inputs.curves, inputs.rho])
    along_time |= any(v is None for group in inputs.curves for v in (group.columns or {}).values())
    warnings = index.order_warnings() if along_time or structure.needs_consecutive else []
    check_extent(index, structure, inputs.lag_gaps)
    if missing == "raise" and lost:
        raise ValueError(f"missing='raise', and {lost[0]}")
    known = index.grid(np.ones(len(used), bool))
    sources = weights_by_period(w, index.periods, index.periods.positions, index.periods.labels)
    weights, notes = align(w, index.entities, index.periods.labels, sources, known, inputs.roster)
    roster = beside(inputs.roster, w)
    others = {}
    for role, source in by_role(other_w, index.periods).items():
        try:
            sources = weights_by_period(
                source, index.periods, index.periods.positions, index.periods.labels
            )
            others[role], found = align(
                source, index.entities, index.periods.labels, sources, known, roster
            )
        except ValueError as error:
            raise ValueError(f"{option_of(role)}: {error}") from None
        notes += [f"{option_of(role)}: {note}" for note in found]
    raw, event = RawData.of(inputs), None
    if inputs.event is not None:
        inputs, event, found = _with_dummies(inputs, index, used, first)
        notes += found
    absent = ~known if missing == "absent" else ~weights.covered()
    unknown = ~known & ~absent
    if not known.all():
        notes.append(account_for_gaps(index, ~known, unknown, structure, missing))
    notes += warnings + [note[0].upper() + note[1:] for note in lost]
    operator = operator_of(weights, others, ~absent)
    notes += warnings_about_likeness(operator)
    if structure.factors and structure.errors.names and not operator.for_errors.is_constant:
        raise ValueError("factors= is not available with spatial errors on weights that change.")

    def on_grid(values: Array) -> Array:
        return index.grid(values[used])[:, first:]

    y, start = index.grid(inputs.y[used]), None
    if first:
        start = InitialValues(y, known, unknown, operator, structure.dynamics)
        operator = operator.periods(slice(first, None))
    no_lag = start.lacks_lag if start else np.zeros(y.shape, bool)
    y, known, unknown = y[:, first:].copy(), known[:, first:], unknown[:, first:]
    grids = {name: on_grid(values) for name, values in inputs.columns.items()}
    in_time = index.periods.positions[first:] * known
    surfaces = {
        group.name: _sites(group.columns, on_grid, in_time, known)
        for group in inputs.curves
        if group.columns
    }
    indices = [
        1.0 * surfaces[group.name].codes.clip(0)
        if group.columns
        else in_time
        if group.values is None
        else on_grid(group.values)
        for group in inputs.curves
    ]
    for group, values in zip(inputs.curves, indices):
        if np.ptp(values[known]) == 0:
            raise ValueError(f"by={group.name!r} has a single value, so nothing can vary along it.")
    refuse_outcome_as_regressor(inputs)
    if along_time:
        notes += coded_periods(index.periods)
    terms = choose_terms(inputs, grids, indices, known, operator, structure)
    notes += terms.notes
    observed = known & ~no_lag
    if (known & no_lag).any():
        notes.append(
            f"{int((known & no_lag).sum()):,} more rows have no equation, because their last "
            "outcome is unknown."
        )
    of_lags = [indices[k] for (_, lagged), k in zip(terms.varying, terms.groups) if lagged]
    rho_values = (
        None if inputs.rho is None else _rho_values(inputs.rho, on_grid, in_time, known, unknown)
    )
    of_lags += [] if rho_values is None else [np.broadcast_to(rho_values, known.shape)]
    if unknown.any() and not all(is_constant_along(by, known, axis=0) for by in of_lags):
        # An unknown neighbour's value is then multiplied by another number in each row, so no
        # single nuisance column can absorb it.
        usable = observed
        observed = usable & ~np.any([one.reached_by(unknown) for one in operator.carriers], axis=0)
        notes.append(
            f"{int((usable & ~observed).sum()):,} more rows have no equation, because a varying "
            f"{'Durbin term' if rho_values is None else 'spatial lag'} of theirs needs an "
            "unobserved neighbour."
        )
    if not observed.any():
        raise ValueError(
            f"No entity has {'two' if first < 2 else first + 1} complete periods in a row, so no "
            "row has an equation."
        )
    if (idle := ~observed.any(axis=1)).any():
        structure.effects.refuse_idle(index.entities[idle])
    rho = None
    if inputs.rho is not None and rho_values is not None:
        linked = observed & operator.reached_by(np.ones(y.shape))
        is_time = inputs.rho.values is None
        rho = RhoIndex.on(inputs.rho.name, is_time, rho_values, inputs.rho_levels, linked)
        operator = operator.carrying(operator.others, rho.shapes(rho.values))
    structure = replace(structure, outcome=widened(structure.outcome, list(others), rho))
    scale_names, scale = structure.effects.scale_covariates(
        {name: grids[name] for name in inputs.scale}, known
    )
    if unknown.any():
        # These stand-ins enter only Durbin terms. No estimate depends on them, but predictions do.
        grids = {name: with_entity_means(grid, known, unknown) for name, grid in grids.items()}
    outside: list[Source] = [(name, False) for name in inputs.instruments]
    before = prehistory = None
    if start:
        columns = {name: inputs.columns[name][used] for name in grids}
        early = {name: _early_values(index, values, first) for name, values in columns.items()}
        before = start.before(terms.exog + terms.varying + outside, early, grids)
        prehistory = start.prehistory(terms.exog, early)
    by = np.empty((*y.shape, len(terms.groups)))
    for curve, k in enumerate(terms.groups):
        by[:, :, curve] = np.where(observed, indices[k], indices[k][observed].min())
    exog, varying = (regressor_block(one, grids, operator) for one in (terms.exog, terms.varying))
    spare, unused = known & ~observed, None
    if spare.any():
        points = [indices[k][spare] for k in terms.groups]
        unused = np.column_stack([exog[spare], varying[spare], *points])
    exog[~observed] = varying[~observed] = 0
    sample = Sample(
        y=y,
        exog=exog,
        varying=varying,
        unused=unused,
        by=by,
        centred=np.array(centred_curves(terms.varying), bool),
        observed=observed,
        w=operator,
        unknown=unknown,
        absent=absent[:, first:],
        has_durbin=any(lagged for _, lagged in terms.exog + terms.varying),
        initial=start.outcomes if start else None,
        prehistory=prehistory,
        scale=scale,
        unknown_lag=start.unknown_lag if start else None,
        instruments=regressor_block(outside, grids, operator) * observed[:, :, None],
        before=before,
    )
    surfaces = {
        name: surfaces[name] for k in terms.groups if (name := inputs.curves[k].name) in surfaces
    }
    layout = Layout(
        structure=structure,
        outcome=inputs.outcome,
        exog=terms.exog,
        varying=terms.varying,
        scale=scale_names,
        intercept=terms.intercept,
        by=[inputs.curves[k].name for k in terms.groups],
        by_is_time=[inputs.curves[k].values is None for k in terms.groups],
        entity_name=str(inputs.entity.name),
        time_name=str(inputs.time.name),
        entities=index.entities.rename(inputs.entity.name),
        periods=index.periods,
        weights=weights,
        absent=absent,
        missing=missing,
        nobs=sample.nobs,
        n_gaps=int((~known).sum()),
        notes=tuple(notes),
        other_weights=others,
        rho=rho,
        surfaces=surfaces,
        event=event and replace(event, observed=observed),
        endogenous=tuple(inputs.endogenous),
        predetermined=tuple(inputs.predetermined),
        instruments=tuple(inputs.instruments),
        order_doubt=roster.doubt,
    )
    if written := inputs.written:
        terms_of = written.terms | ({event.name: event.names} if event else {})
        layout = replace(layout, formula=written.formula, formulas=written.formulas, terms=terms_of)
    check_names(layout)
    cells = index.entity_codes * y.shape[1] + index.time_codes - first
    kept = (index.time_codes >= first) & observed.ravel()[cells]
    places, labels = inputs.places, inputs.entity.index
    rows = Rows(cells[kept], places[used[kept]], labels[used[kept]], int((places >= 0).sum()))
    return Design(layout, replace(sample, sites=layout.sites), rows, raw)


def _with_dummies(
    inputs: Inputs, index: PanelIndex, used: Array, first: int
) -> tuple[Inputs, EventTerm, list[str]]:
    """The inputs with the event's dummies in place of its variable, the term, and warnings."""
    assert inputs.event is not None
    name = f"event({inputs.event.treated})"
    usable = index.grid(index.time_codes >= first)
    rows = Treatment(inputs.entity, inputs.time, inputs.columns[name])
    if inputs.written and inputs.written.treatment:
        rows = rows.followed_by(inputs.written.treatment)
    event, notes = read_event(inputs.event, rows, index, usable)
    codes = np.full(len(inputs.y), -1)
    codes[used] = event.dummy_grid(index.periods.counts, event.starts).ravel()[index.cells]
    columns = {dummy: 1.0 * (codes == k) for k, dummy in enumerate(event.names)}
    return inputs.with_columns_for(name, columns), event, notes


def _sites(
    columns: dict[str, Array | None],
    on_grid: Callable[[Array], Array],
    in_time: Array,
    known: Array,
) -> Sites:
    """The distinct points of a surface's index."""
    grid = np.dstack(
        [in_time if values is None else on_grid(values) for values in columns.values()]
    )
    for name in compress(columns, np.ptp(grid[known], axis=0) == 0):
        raise ValueError(f"by={name!r} has a single value, so nothing can vary along it.")
    time_axis = next((k for k, values in enumerate(columns.values()) if values is None), None)
    return Sites.of(tuple(columns), grid, known, time_axis)


def _rho_values(
    rho: CurveGroup, on_grid: Callable[[Array], Array], in_time: Array, known: Array, unknown: Array
) -> Array:
    """rho's index in every cell, or in every period. The determinant needs the gaps' rho too."""
    if rho.values is None:
        return np.where(known, in_time, -np.inf).max(axis=0, keepdims=True)
    grid = on_grid(rho.values)
    for axis in (0, 1):
        if is_constant_along(grid, known, axis):
            own = np.where(known, grid, grid[known].min()).max(axis=axis, keepdims=True)
            return np.repeat(own, grid.shape[1] if axis else 1, axis=1)
    if unknown.any():
        raise ValueError(
            f"rho_by={rho.name!r} changes within entities and within periods, so an unobserved "
            f"cell's rho is unknown. Either {BALANCE}, or use each entity's mean of it."
        )
    return np.where(known, grid, grid[known].min())


def _early_values(index: PanelIndex, values: Array, count: int) -> Array:
    """A column in the first periods, with NaN where it has no value."""
    return np.where(index.grid(~np.isnan(values))[:, :count], index.grid(values)[:, :count], np.nan)


def weights_by_period(w: Any, periods: Periods, positions: Array, labels: Any) -> list[Any]:
    """The user's weights for the periods at ``positions`` on the scale of ``periods``."""
    if not changes_over_time(w):
        return [w] * len(positions)
    try:
        given = periods.locate(list(w))
    except ValueError as error:
        raise ValueError(
            f"The keys of w, such as {listing(w, 3)}, must be periods like {listing(labels, 3)}."
        ) from error
    matches = np.abs(positions[:, None] - given) < 1e-6 * periods.step
    if (matches.sum(axis=1) != 1).any():
        raise ValueError(
            "w must hold one set of weights for each period, but does not for "
            f"{listing(labels[matches.sum(axis=1) != 1])}."
        )
    sources = list(w.values())
    return [sources[position] for position in matches.argmax(axis=1)]


def _index_of_complete_rows(inputs: Inputs, first: int) -> tuple[PanelIndex, Array, list[str]]:
    """The index, the positions of its rows, and notes on whole periods or entities that it lost."""
    regressors: list[Any] = [
        *inputs.columns.values(),
        *(g.values for g in inputs.indices),
    ]
    has_y = ~np.isnan(inputs.y)
    has_regressors = np.isnan([inputs.y, *regressors]).sum(axis=0) == 0
    blank = ~has_y
    if blank.any():
        blank &= (inputs.entity.isna() | inputs.time.isna()).to_numpy()
    given = np.flatnonzero(~blank)
    if not has_y.any():
        raise ValueError(f"{inputs.outcome!r} has no values.")
    keys = inputs.entity, inputs.time
    everything = PanelIndex.of(*((key.iloc[given] for key in keys) if blank.any() else keys))
    complete = has_regressors[given]
    if first:
        complete = complete | initial_rows(everything.time_codes, has_y[given], complete, first)
    if not complete.any():
        raise ValueError("No row has all the values that the model needs.")
    if complete.all():
        return everything, given, []
    index = everything.keeping(complete)
    chosen = everything.keeping(inputs.places[given] >= 0)
    expected = chosen.periods.labels.isin(inputs.written.idle_periods if inputs.written else [])
    lost = [
        f"the {kind} {listing(before.difference(after, sort=False))} had no complete row and "
        "were left out."
        for kind, before, after in (
            ("periods", chosen.periods.labels[~expected], index.periods.labels),
            ("entities", chosen.entities, index.entities),
        )
        if not before.isin(after).all()
    ]
    return index, given[complete], lost
