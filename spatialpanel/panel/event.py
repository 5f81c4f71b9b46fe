"""The term ``event(d)``: a dummy for each cohort of a staggered treatment, in each period.

That is the regression of Wooldridge (2021) and, with leads, of Sun and Abraham (2021).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._checks import Array, check_flags, check_size, listing, plain
from spatialpanel._limits import MOST_DUMMY_ENTRIES
from spatialpanel.panel.adoption import Treatment
from spatialpanel.panel.index import PanelIndex
from spatialpanel.panel.time.periods import RENUMBER, Periods


@dataclass(frozen=True)
class Event:
    """A staggered treatment, for a model that is built from arrays.

    It is what ``event(treated, leads=..., cohorts=...)`` is in a formula.

    Parameters
    ----------
    treated : array_like
        Each row's 0 or 1. Once an entity has a 1, it keeps it.
    leads : bool
        Whether each cohort also has an effect in its earlier periods, but for the last one.
    cohorts : bool
        If False, the cohorts share one effect for each event time.

    Examples
    --------
    >>> import spatialpanel as sp
    >>> sim = sp.datasets.simulate_staggered_policy(rng=0)
    >>> rows = sim.data.set_index(["entity", "time"])
    >>> event = sp.Event(rows["d"], leads=True)
    >>> res = sp.SpatialLag(rows["y"], rows[["x"]], w=sim.w, event=event).fit()
    >>> res.test_pretrends().name
    'Test of pre-trends'
    """

    treated: Any
    leads: bool = False
    cohorts: bool = True

    def __post_init__(self) -> None:
        check_flags(leads=self.leads, cohorts=self.cohorts)


@dataclass(frozen=True)
class EventTerm:
    """Cohorts and periods are counts on the calendar, in which one period is one step.

    A cell is a cohort in a period. ``cells`` (cells, 2) holds the cohort and the period of each,
    and ``dummies`` the name of its regressor. A cell is ``reported`` if the data identify its
    effect. The others only keep treated rows from serving as controls.
    """

    variable: str
    leads: bool
    by_cohort: bool
    starts: Array  # (N,): inf for never, and -inf for an entity that is treated from the start
    cohorts: pd.Index  # the labels of the distinct finite starts
    cells: Array
    dummies: list[str]
    reported: Array
    observed: Array  # (N, T): the rows that have an equation

    @property
    def name(self) -> str:
        return f"event({self.variable})"

    @cached_property
    def names(self) -> list[str]:
        """The distinct dummies."""
        return list(dict.fromkeys(self.dummies))

    @property
    def times(self) -> Array:
        """Each cell's event time."""
        return np.round(self.cells[:, 1] - self.cells[:, 0], 6)

    def cohort_labels(self, starts: Array) -> pd.Index:
        known = np.unique(self.starts[np.isfinite(self.starts)])
        return self.cohorts[np.searchsorted(known, starts)].rename("cohort")

    def cell_grid(self, counts: Array, starts: Array | None = None) -> Array:
        """The cell of each entity in the periods with these ``counts``; -1 for none."""
        starts = self.starts if starts is None else starts
        known = {cell: k for k, cell in enumerate(map(tuple, np.round(self.cells, 6).tolist()))}
        distinct, codes = np.unique(np.round(starts, 6), return_inverse=True)
        times = np.round(counts, 6).tolist()
        return np.array([[known.get((g, t), -1) for t in times] for g in distinct.tolist()])[codes]

    def dummy_grid(self, counts: Array, starts: Array) -> Array:
        """The same for the place of the dummy among ``names``."""
        codes = np.append(pd.Index(self.names).get_indexer(self.dummies), -1)
        found = codes[self.cell_grid(counts, starts)]
        if self.by_cohort:
            return found
        # A shared effect also serves a cohort in periods in which the sample did not see it.
        times = np.round(counts - starts[:, None], 6)
        by_time = pd.Series(codes[:-1], self.times)[np.isfinite(self.times) & (self.times >= 0)]
        shared = by_time[~by_time.index.duplicated()].reindex(times.ravel(), fill_value=-1)
        return np.where(found < 0, shared.to_numpy().reshape(times.shape), found)

    def dummies_where(
        self, cells: Array, counts: Array, grids: dict[str, Array]
    ) -> dict[str, Array]:
        """The dummies among the ``grids``, which in these cells follow the entities' own starts."""
        codes = self.dummy_grid(counts, self.starts)
        names = enumerate(self.names)
        return {
            name: np.where(cells, codes == k, grids[name]) for k, name in names if name in grids
        }


def first_treated(name: str, values: Array, index: PanelIndex) -> tuple[Array, list[str]]:
    """Each entity's first period with a 1, and warnings. It is -1 for none, and -2 without a 0."""
    if len(odd := np.unique(values[(values != 0) & (values != 1)])):
        raise ValueError(
            f"{name} needs a column of 0 and 1, but it holds {listing(odd, 4)}. If that is the "
            "period of adoption, write event(time >= start), with a blank start "
            "for those that are never treated."
        )
    on, off = index.grid(values == 1), index.grid(values == 0)
    if (ended := off & np.maximum.accumulate(on, axis=1)).any():
        raise ValueError(
            f"{name} needs a treatment that stays on, but it is 0 again at "
            f"{index.describe(ended)}. To follow the first adoption, use each entity's running "
            "maximum of it. To take the treatment as it comes and goes, enter it and its lags as "
            "plain regressors."
        )
    first = np.where(on.any(axis=1), on.argmax(axis=1), -1)
    before = (first - 1).clip(0)
    is_sure = (
        off[np.arange(len(first)), before] & np.append(index.periods.consecutive, True)[before]
    )
    unsure = (first > 0) & ~is_sure & off.any(axis=1)
    note = (
        f"{name} is unknown in the period before the first 1 of "
        f"{listing(index.entities[unsure], 4)}. Their treatment is taken to start with that 1."
    )
    return np.where((first >= 0) & ~off.any(axis=1), -2, first), ([note] if unsure.any() else [])


def read_event(
    event: Event, rows: Treatment, index: PanelIndex, usable: Array
) -> tuple[EventTerm, list[str]]:
    """The cells that the ``usable`` rows (N, periods) fill. Any row can date an adoption."""
    variable, name = event.treated, f"event({event.treated})"
    dated = ~np.isnan(rows.values) & rows.entity.notna().to_numpy() & rows.time.notna().to_numpy()
    whole = PanelIndex.of(rows.entity[dated], rows.time[dated])
    first, notes = first_treated(name, rows.values[dated], whole)
    notes += whole.order_warnings()
    if whole.periods.may_be_misread:
        raise ValueError(f"{name} counts periods, but {whole.periods.gap()}. {RENUMBER}")
    if gap := whole.periods.gap():
        notes.append(f"The event times of {name} count the skipped periods: {gap}. {RENUMBER}")
    first = np.append(first, -1)[whole.entities.get_indexer(index.entities)]
    periods = index.periods
    starts = np.append(periods.count(whole.periods.labels), [-np.inf, np.inf])[first]
    starts[(starts > periods.counts[-1]) & (not event.leads)] = np.inf
    cohorts = whole.periods.labels[np.unique(first[np.isfinite(starts)])]
    if not len(cohorts) or starts[np.isfinite(starts)].min() > periods.counts[-1]:
        raise ValueError(f"No entity goes from 0 to 1 in {name}, so there is no event to study.")
    # Without entities that are never treated, the last cohort is the control until its turn.
    control, cells = starts.max(), []
    for start in np.unique(starts[starts < np.inf]):
        seen = periods.counts[usable[starts == start].any(axis=0)]
        earlier = seen[seen < start][:-1] if event.leads and start != control else []
        cells += [(start, count) for count in (*earlier, *seen[seen >= start])]
    options, pairs = (bool(event.leads), bool(event.cohorts)), np.reshape(cells, (-1, 2))
    term = EventTerm(variable, *options, starts, cohorts, pairs, [], np.zeros(0), usable)
    term = replace(term, dummies=_dummy_names(term, periods), reported=np.isfinite(term.times))
    size = len(term.names) * usable.size
    advice = "Use cohorts=False, or longer periods."
    check_size(
        f"The entries of the dummies of {name}", size, MOST_DUMMY_ENTRIES, 120.0 * size, advice
    )
    if (always := starts == -np.inf).any():
        notes.append(
            f"{listing(index.entities[always], 4)} are treated in all their periods, so their "
            "effects cannot be measured. They stay in the model as neighbours, with effects of "
            "their own that no table includes."
        )
    return term, notes


def _dummy_names(term: EventTerm, periods: Periods) -> list[str]:
    def text(label: Any) -> str:
        return str(plain(label)).removesuffix(" 00:00:00")

    starts = np.unique(term.starts[np.isfinite(term.starts)])
    cohorts = {-np.inf: "always", **dict(zip(starts, map(text, term.cohorts)))}
    labels = periods.labels[periods.find(term.cells[:, 1])]
    return [
        f"{term.name}[{cohorts[start]}, {text(label)}]"
        if term.by_cohort or np.isinf(time)
        else f"{term.name}[{time:g}]"
        for start, label, time in zip(term.cells[:, 0], labels, term.times)
    ]


def new_dummies(
    term: EventTerm,
    values: Array,
    index: PanelIndex,
    counts: Array,
    fitted: Array,
    wanted: Array,
    further: tuple[Array, Array, Array],
) -> tuple[dict[str, Array], list[str]]:
    """The dummies in new rows, whose entities have the places ``fitted`` among the fit's.

    ``further`` holds the entity, the count and the treatment of cells that have no rows. A cohort
    keeps its date unless the new values rule that out. Leads describe an entity and not its
    treatment, so they stay as they were in the sample.
    """
    known = ~np.isnan(values)
    own = replace(index, entity_codes=index.entity_codes[known], time_codes=index.time_codes[known])
    first_treated(term.name, values[known], own)
    before = np.where(fitted < 0, np.inf, term.starts[fitted])
    cells = own.entity_codes, counts[own.time_codes], values[known]
    entities, times, on = map(np.append, cells, further)
    first_on, last_off = np.full(len(before), np.inf), np.full(len(before), -np.inf)
    np.minimum.at(first_on, entities[on == 1], times[on == 1])
    np.maximum.at(last_off, entities[on == 0], times[on == 0])
    stays = (before <= first_on) & ((last_off < before) | np.isinf(last_off))
    starts = np.where(stays & np.isfinite(first_on), before, first_on)
    is_treated, rows = counts >= starts[:, None], index.grid(known & wanted)
    leads = np.where(counts < before[:, None], term.dummy_grid(counts, before), -1)
    effects = np.where(is_treated, term.dummy_grid(counts, starts), -1)
    if (unseen := rows & is_treated & (effects < 0)).any():
        advice = " With cohorts=False, each event time in the sample serves every cohort."
        raise ValueError(
            f"{term.name} has no effect for the cohort and period of {index.describe(unseen)}, "
            f"since the sample has no such rows.{advice * term.by_cohort}"
        )
    hidden = np.append(~term.reported, False)
    unsure = hidden[term.cell_grid(counts)][fitted] * (fitted >= 0)[:, None]
    unsure = (unsure | hidden[term.cell_grid(counts, starts)]) & rows & (starts != before)[:, None]
    unsure &= is_treated | (counts >= before[:, None])
    note = (
        f"The data do not identify the effect of {term.name} at {index.describe(unsure)}, so a "
        "change of it there has an arbitrary size."
    )
    effect, lead = effects.ravel()[index.cells], leads.ravel()[index.cells]
    columns = {
        name: np.where(known, (effect == k) | (lead == k), np.nan)
        for k, name in enumerate(term.names)
    }
    return columns, ([note] if unsure.any() else [])
