"""From named columns and weights to a design, step by step."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from functools import partial, reduce
from itertools import compress
from typing import Any

import numpy as np

from spatialpanel._checks import Array, check_choice, listing
from spatialpanel.numerics.panel_operator import PanelOperator
from spatialpanel.panel.absorbed import TermLevels, on_calendar
from spatialpanel.panel.adoption import Treatment
from spatialpanel.panel.alignment import (
    PanelWeights,
    align,
    beside,
    operator_of,
    weights_by_period,
)
from spatialpanel.panel.checks import (
    account_for_gaps,
    check_extent,
    check_names,
    coded_periods,
    refuse_outcome_as_regressor,
)
from spatialpanel.panel.decay import start_of
from spatialpanel.panel.design import Design
from spatialpanel.panel.event import EventTerm, read_event
from spatialpanel.panel.index import PanelIndex
from spatialpanel.panel.initial_values import InitialValues
from spatialpanel.panel.inputs import CurveGroup, Inputs
from spatialpanel.panel.layout import Layout, Rows, Source
from spatialpanel.panel.offset import refuse_outcomes_beyond
from spatialpanel.panel.other_weights import by_role, option_of, warnings_about_likeness, widened
from spatialpanel.panel.raw_data import RawData
from spatialpanel.panel.rho_index import RhoIndex
from spatialpanel.panel.roster import Roster
from spatialpanel.panel.row_weights import refuse_bad_weights, singletons
from spatialpanel.panel.stand_ins import with_stand_ins
from spatialpanel.panel.terms import choose_terms, regressor_block
from spatialpanel.panel.time.periods import initial_rows
from spatialpanel.parts.absorbed import Groups, is_constant_along
from spatialpanel.parts.part import BALANCE
from spatialpanel.parts.sample import Sample, with_entity_means
from spatialpanel.parts.sites import Sites
from spatialpanel.parts.structure import Structure
from spatialpanel.weights.decay import Decay


def needs_outcome(is_linear: bool, missing: str) -> bool:
    """Whether a row without an outcome is a gap. A nonlinear model still uses its regressors."""
    return is_linear or missing != "unobserved"


def build_design(
    inputs: Inputs, w: Any, structure: Structure, missing: str, other_w: Mapping[str, Any]
) -> Design:
    """Index the rows, align the weights, account for gaps and build the regressors."""
    check_choice("missing", missing, ("unobserved", "absent", "raise"))
    builder = _Builder(inputs, structure, missing)
    builder.has_decay = isinstance(w, Decay)
    builder.align_weights(w.weights(start_of(w)) if builder.has_decay else w, other_w)
    builder.add_event()
    builder.account_for_gaps()
    builder.place_columns()
    builder.choose_rows()
    return builder.design()


class _Builder:
    """Each step adds its attributes and its ``notes``. Grids leave out the initial periods."""

    has_decay: bool

    def __init__(self, inputs: Inputs, structure: Structure, missing: str) -> None:
        self.inputs, self.structure, self.missing, self.raw = (
            inputs,
            structure,
            missing,
            RawData.of(inputs),
        )
        self.later = slice(structure.dynamics.initial_periods, None)
        response = structure.response
        refuse_outcomes_beyond(response, inputs.y, inputs.outcome, inputs.entity, inputs.time)
        self.index, self.used, self.lost = _index_of_complete_rows(
            inputs, self.later.start, needs_outcome(response.is_linear, missing)
        )
        if inputs.lag_gaps:
            self.lost.insert(0, inputs.lag_gaps[0].lower() + inputs.lag_gaps[1:])
        axes = [group.values for group in [*inputs.curves, inputs.rho] if group]
        axes += [axis for group in inputs.curves for axis in (group.columns or {}).values()]
        self.along_time = any(axis is None for axis in axes)
        self.of_order = (
            self.index.order_warnings() if self.along_time or structure.needs_consecutive else []
        )
        check_extent(self.index, structure, inputs.lag_gaps)
        if missing == "raise" and self.lost:
            raise ValueError(f"missing='raise', and {self.lost[0]}")
        self.present = self.index.grid(np.ones(len(self.used), bool))  # with the initial periods
        self.known = self.present[:, self.later]

    def _on_grid(self, values: Array) -> Array:
        own = values if len(self.used) == len(values) else values[self.used]
        return self.index.grid(own, copy=False)[:, self.later]

    def _aligned(self, w: Any, roster: Roster) -> tuple[PanelWeights, list[str]]:
        periods = self.index.periods
        sources = weights_by_period(w, periods, periods.positions, periods.labels)
        return align(w, self.index.entities, periods.labels, sources, self.present, roster)

    def align_weights(self, w: Any, other_w: Mapping[str, Any]) -> None:
        self.notes: list[str]
        if w is None:
            self.weights, self.notes = PanelWeights.without_links(*self.index.shape), []
        else:
            self.weights, self.notes = self._aligned(w, self.inputs.roster)
        self.roster, self.others = beside(self.inputs.roster, w), {}
        for role, source in by_role(other_w, self.index.periods).items():
            try:
                self.others[role], notes = self._aligned(source, self.roster)
            except ValueError as error:
                raise ValueError(f"{option_of(role)}: {error}") from None
            self.notes += [f"{option_of(role)}: {note}" for note in notes]

    def add_event(self) -> None:
        """Put an event's dummies in the place of its variable."""
        inputs, index = self.inputs, self.index
        self.event: EventTerm | None = None
        if inputs.event is None:
            return
        name = f"event({inputs.event.treated})"
        rows = Treatment(inputs.entity, inputs.time, inputs.columns[name])
        if inputs.written and inputs.written.treatment:
            rows = rows.followed_by(inputs.written.treatment)
        event, notes = read_event(
            inputs.event, rows, index, index.grid(index.time_codes >= self.later.start)
        )
        codes = np.full(len(inputs.y), -1)
        codes[self.used] = event.dummy_grid(index.periods.counts, event.starts).ravel()[index.cells]
        columns = {dummy: 1.0 * (codes == k) for k, dummy in enumerate(event.names)}
        self.inputs, self.event, self.notes = (
            inputs.with_columns_for(name, columns),
            event,
            self.notes + notes,
        )

    def account_for_gaps(self) -> None:
        """Tell absent cells from unknown ones, and set the initial periods apart."""
        present, structure = self.present, self.structure
        self.absent = ~present if self.missing == "absent" else ~self.weights.covered()
        unknown = ~present & ~self.absent
        if not present.all():
            note = account_for_gaps(self.index, ~present, unknown, structure, self.missing)
            self.notes += [note] if self.weights.has_links else []
        self.notes += self.of_order + [note[0].upper() + note[1:] for note in self.lost]
        w = operator_of(self.weights, self.others, ~self.absent)
        self.notes += warnings_about_likeness(w)
        if structure.factors and structure.errors.names and not w.for_errors.is_constant:
            raise ValueError(
                "factors= is not available with spatial errors on weights that change."
            )
        y, is_dynamic = self.index.grid(self.inputs.y[self.used], copy=False), self.later.start > 0
        self.start = (
            InitialValues(y, present, unknown, w, structure.dynamics) if is_dynamic else None
        )
        self.w = w.periods(self.later) if is_dynamic else w
        self.lacks_outcome, self.unknown = np.isnan(y[:, self.later]), unknown[:, self.later]
        self.y = np.where(self.lacks_outcome, 0.0, y[:, self.later])
        self.has_stand_ins = not structure.response.is_linear and bool(self.unknown.any())
        lacking = self.unknown | self.lacks_outcome
        if lacking.any() and not (structure.response.is_linear or structure.response.has_link):
            self.y = with_stand_ins(self.y, self.known & ~lacking, lacking, self.w)

    def place_columns(self) -> None:
        """Put the regressors and the indices on the grid."""
        inputs, known = self.inputs, self.known
        self.grids = {name: self._on_grid(values) for name, values in inputs.columns.items()}
        in_time = self.index.periods.positions[self.later] * known
        self.surfaces, self.indices = {}, []
        for group in inputs.curves:
            if group.columns:
                self.surfaces[group.name] = _sites(group.columns, self._on_grid, in_time, known)
                self.indices.append(1.0 * self.surfaces[group.name].codes.clip(0))
            else:
                self.indices.append(
                    in_time if group.values is None else self._on_grid(group.values)
                )
            if np.ptp(self.indices[-1][known]) == 0:
                raise ValueError(
                    f"by={group.name!r} has a single value, so nothing can vary along it."
                )
        refuse_outcome_as_regressor(inputs)
        self.absorbed = list(self._absorbed(known))
        has_levels = any(one.spans_constant for _, one in self.absorbed)
        self.terms = choose_terms(
            inputs, self.grids, self.indices, known, self.w, self.structure, has_levels
        )
        self.notes += (
            coded_periods(self.index.periods) if self.along_time else []
        ) + self.terms.notes
        self.rho_values = (
            None
            if inputs.rho is None
            else _rho_values(inputs.rho, self._on_grid, in_time, known, self.unknown)
        )

    def _absorbed(self, cells: Array) -> Iterator[tuple[TermLevels, Groups]]:
        """Each further term, with the levels of these cells."""
        inputs, index = self.inputs, self.index
        if not inputs.absorbed:
            return
        counts = index.periods.counts[index.time_codes]
        is_kept = np.pad(cells, ((0, 0), (self.later.start, 0))).ravel()[index.cells]
        for one in inputs.absorbed:
            keys = {
                inputs.entity.name: index.entities[index.entity_codes],
                inputs.time.name: counts,
            }
            rows = on_calendar(one.table.iloc[self.used], keys)
            levels = TermLevels.of(one.term, rows[is_kept].iloc[index.cells[is_kept].argsort()])
            yield (
                levels,
                levels.groups(rows, counts, index.cells, self.present.shape).periods(self.later),
            )

    def choose_rows(self) -> None:
        """Find the cells that are in the estimation."""
        known, terms, count = self.known, self.terms, self.later.start
        self.observed = known
        if self.start:
            self._leave_out(self.start.lacks_lag, "their last outcome is unknown")
        self._leave_out(self.lacks_outcome, "their outcome is missing")
        of_lags = [self.indices[k] for (_, lagged), k in zip(terms.varying, terms.groups) if lagged]
        if self.rho_values is not None:
            of_lags.append(np.broadcast_to(self.rho_values, known.shape))
        is_swept = self.unknown.any() and not self.has_stand_ins
        if is_swept and not all(is_constant_along(by, known, axis=0) for by in of_lags):
            # An unknown neighbour's value is then multiplied by another number in each row, so no
            # single nuisance column can absorb it.
            reached = np.any([one.reached_by(self.unknown) for one in self.w.carriers], axis=0)
            term = "Durbin term" if self.rho_values is None else "spatial lag"
            self._leave_out(reached, f"a varying {term} of theirs needs an unobserved neighbour")
        if not self.observed.any():
            raise ValueError(
                f"No entity has {'two' if count < 2 else count + 1} complete periods in a row, so "
                "no row has an equation."
            )
        self._set_aside()
        if (idle := ~self.observed.any(axis=1)).any():
            self.structure.effects.refuse_idle(self.index.entities[idle])

    def _set_aside(self) -> None:
        """Rows with a weight of zero, and singletons, lose their equation but stay neighbours."""
        inputs, usable, self.row_weights = self.inputs, self.observed, None
        if not np.array_equal(usable, self.known):
            self.absorbed = list(self._absorbed(usable))
        if inputs.weights is not None:
            rows = self.used[self.index.time_codes >= self.later.start]
            rows = rows[~np.isnan(inputs.y[rows])]
            refuse_bad_weights(inputs.weights, inputs.entity, inputs.time, rows)
            given = self._on_grid(inputs.weights.to_numpy())
            self.row_weights = np.where(self.lacks_outcome, 0.0, given)
            self._leave_out(self.row_weights == 0, "their weight is zero")
        terms = [groups for _, groups in self.absorbed]
        alone = singletons(terms, self.structure.effects.dummies, self.observed)
        owners = listing(self.index.entities[alone.any(axis=1)], 3)
        self._leave_out(alone, f"they are singletons, which the effects fit exactly (of {owners})")
        if not self.observed.any():
            raise ValueError(
                f"The {listing(term.name for term in terms)} effects fit every row exactly. Each "
                "column of absorb= must be a category that rows share."
            )
        self.aside = usable & ~self.observed
        if self.row_weights is not None:  # so that their unit changes nothing
            self.row_weights = self.row_weights / self.row_weights[self.observed].mean()
            if not np.ptp(self.row_weights[usable]) and not self.aside.any():
                self.row_weights = None  # equal weights are no weights

    def _leave_out(self, cells: Array, cause: str) -> None:
        if count := int((self.observed & cells).sum()):
            self.notes.append(
                f"{count:,} {'' if self.known.all() else 'more '}rows are left out of the "
                f"estimation, because {cause}."
            )
        self.observed = self.observed & ~cells

    def _filled(self) -> tuple[dict[str, Array], list[Array]]:
        """The columns and the curves' indices, with stand-ins in the unknown cells."""
        fill = partial(with_stand_ins, known=self.known, lacking=self.unknown, w=self.w)
        grids, indices = {name: fill(grid) for name, grid in self.grids.items()}, []
        if self.event:
            grids |= self.event.dummies_where(self.unknown, self.index.periods.counts, grids)
        for group, index in zip(self.inputs.curves, self.indices):
            if (sites := self.surfaces.get(group.name)) is not None:
                points = sites.points[index.astype(int)].transpose(2, 0, 1)
                index = np.where(
                    self.unknown, sites.nearest(np.dstack([*map(fill, points)])), index
                )
            indices.append(index if sites else fill(index))
        return grids, indices

    def _sample(
        self, w: PanelOperator, scale: Array | None, absorbed: tuple[Groups, ...]
    ) -> Sample:
        terms, start, observed, grids = self.terms, self.start, self.observed, self.grids
        indices = self.indices
        if self.has_stand_ins:
            grids, indices = self._filled()
        elif self.unknown.any():
            # These stand-ins enter only Durbin terms. Predictions depend on them, but no estimate.
            grids = {
                k: with_entity_means(one, self.known, self.unknown) for k, one in grids.items()
            }
        outside: list[Source] = [(name, False) for name in self.inputs.instruments]
        columns = self.inputs.columns if start else {}
        early = {
            k: _early_values(self.index, one[self.used], self.later.start)
            for k, one in columns.items()
        }
        indices, by = (
            [indices[k] for k in terms.groups],
            np.empty((*w.shape, len(terms.groups))),
        )
        for curve, index in enumerate(indices):
            by[:, :, curve] = np.where(observed, index, index[observed].min())
        exog, varying = (regressor_block(one, grids, w) for one in (terms.exog, terms.varying))
        spare = (self.known | (self.unknown & self.has_stand_ins)) & ~observed
        unused = (
            np.column_stack([one[spare] for one in (exog, varying, *indices)])
            if spare.any()
            else None
        )
        exog[~observed] = varying[~observed] = 0
        return Sample(
            y=self.y,
            exog=exog,
            varying=varying,
            unused=unused,
            by=by,
            centred=np.zeros(len(terms.varying), bool),
            observed=observed,
            w=w,
            unknown=self.unknown,
            absent=self.absent[:, self.later],
            has_durbin=any(lagged for _, lagged in terms.exog + terms.varying),
            initial=start.outcomes if start else None,
            prehistory=start.prehistory(terms.exog, early) if start else None,
            before=start.before(terms.exog + terms.varying + outside, early, grids)
            if start
            else None,
            unknown_lag=start.unknown_lag if start else None,
            scale=scale,
            instruments=regressor_block(outside, grids, w) * observed[:, :, None],
            absorbed=absorbed,
            weights=self.row_weights,
            aside=self.aside if self.aside.any() else None,
            offset=None if (shifts := self.inputs.offset_values) is None else self._on_grid(shifts),
            has_stand_ins=self.has_stand_ins,
            lag_sources={k: grids[k] for k, lagged in terms.exog if lagged and self.has_decay},
        )

    def design(self) -> Design:
        inputs, index, terms, w, rho = self.inputs, self.index, self.terms, self.w, None
        if inputs.rho is not None and self.rho_values is not None:
            linked, is_time = (
                self.observed & w.reached_by(np.ones(w.shape)),
                inputs.rho.values is None,
            )
            rho = RhoIndex.on(inputs.rho.name, is_time, self.rho_values, inputs.rho_levels, linked)
            w = w.carrying(w.others, rho.shapes(rho.values))
        outcome = widened(self.structure.outcome, list(self.others), rho)
        of_scale = {name: self.grids[name] for name in inputs.scale}
        scale_names, scale = self.structure.effects.scale_covariates(of_scale, self.known)
        absorbed, curves = self.absorbed, [inputs.curves[k] for k in terms.groups]
        sample = self._sample(w, scale, tuple(groups for _, groups in absorbed))
        layout = Layout(
            structure=replace(self.structure, outcome=outcome),
            outcome=inputs.outcome,
            exog=terms.exog,
            varying=terms.varying,
            scale=scale_names,
            intercept=terms.intercept,
            by=[group.name for group in curves],
            by_is_time=[group.values is None for group in curves],
            entity_name=str(inputs.entity.name),
            time_name=str(inputs.time.name),
            entities=index.entities.rename(inputs.entity.name),
            periods=index.periods,
            weights=self.weights,
            absent=self.absent,
            missing=self.missing,
            nobs=sample.nobs,
            n_gaps=int((~self.known).sum()),
            notes=tuple(self.notes),
            other_weights=self.others,
            rho=rho,
            surfaces={group.name: self.surfaces[group.name] for group in curves if group.columns},
            event=self.event and replace(self.event, observed=self.observed),
            endogenous=tuple(inputs.endogenous),
            predetermined=tuple(inputs.predetermined),
            instruments=tuple(inputs.instruments),
            order_doubt=self.roster.doubt,
            absorbed=tuple(levels for levels, _ in absorbed),
            weighted_by=None if inputs.weights is None else str(inputs.weights.name),
            offset=inputs.offset,
        )
        if written := inputs.written:
            terms_of = written.terms | ({self.event.name: self.event.names} if self.event else {})
            layout = replace(
                layout, formula=written.formula, formulas=written.formulas, terms=terms_of
            )
        check_names(layout)
        events = tuple(np.flatnonzero(layout.event_columns).tolist())
        sample = replace(
            sample, sites=layout.sites, centred=np.array(layout.centred, bool), event_places=events
        )
        return Design(layout, sample, self._rows(), self.raw)

    def _rows(self) -> Rows:
        index, labels, places = self.index, self.inputs.entity.index, self.inputs.places
        n_given = int((places >= 0).sum())
        if not self.later.start and self.observed.sum() == len(labels):
            return Rows(index.cells, places, labels, n_given)
        times = index.time_codes - self.later.start
        cells = index.entity_codes * self.observed.shape[1] + times
        kept = (times >= 0) & self.observed.ravel()[cells]
        return Rows(cells[kept], places[self.used[kept]], labels[self.used[kept]], n_given)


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


def _index_of_complete_rows(
    inputs: Inputs, first: int, needs_outcome: bool
) -> tuple[PanelIndex, Array, list[str]]:
    """The index, the positions of its rows, and notes on whole periods or entities that it lost."""
    regressors: list[Any] = [
        *inputs.columns.values(),
        *(g.values for g in inputs.indices),
        *(np.where(one.table.notna().all(axis=1), 0, np.nan) for one in inputs.absorbed),
        *([] if inputs.offset_values is None else [inputs.offset_values]),
    ]
    has_y = ~np.isnan(inputs.y)
    has_regressors = ~reduce(np.logical_or, map(np.isnan, regressors), np.zeros(len(has_y), bool))
    if (blank := ~has_y).any():
        blank &= (inputs.entity.isna() | inputs.time.isna()).to_numpy()
    given = np.flatnonzero(~blank)
    if not has_y.any():
        raise ValueError(f"{inputs.outcome!r} has no values.")
    keys = inputs.entity, inputs.time
    everything = PanelIndex.of(*((key.iloc[given] for key in keys) if blank.any() else keys))
    complete = (has_regressors & has_y)[~blank]
    if not needs_outcome:  # in the periods that have any
        is_dated = np.bincount(everything.time_codes, complete)[everything.time_codes] > 0
        complete = has_regressors[given] & is_dated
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
