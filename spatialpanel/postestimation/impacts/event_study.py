"""The direct, indirect and total effects of an event, as means over its treated rows."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._checks import Array, check_choice, listing
from spatialpanel.fitting.state import FitState, warn_once
from spatialpanel.inference.hypothesis import (
    HypothesisTest,
    wald_method,
    wald_pvalue,
    working_weights,
)
from spatialpanel.panel.event import EventTerm
from spatialpanel.panel.raw_data import beside_event
from spatialpanel.postestimation.impacts.estimates import Estimates, Table
from spatialpanel.postestimation.impacts.long_run import refuse_nonlinear_lags
from spatialpanel.postestimation.impacts.multipliers import EFFECTS, multipliers_of
from spatialpanel.postestimation.impacts.responses import Responses


@dataclass(frozen=True)
class EventResponses(Responses):
    """``groups`` (N, T) give the row of the table to whose mean each cell belongs, or -1.

    In a dynamic model a treated row's effect includes what its earlier treated periods left behind.
    """

    groups: Array = field(default_factory=lambda: np.zeros(0))
    _is_closed = False

    def _reaching(self, params: Array, lags: list[bool | str]) -> Iterator[tuple[int, int, Array]]:
        """Each period, each one from which something reaches it, and the responses (lags, 2, N)."""
        layout, shares = self.state.layout, self.state.shares
        counts = layout.periods.counts[layout.n_initial :]
        first = int((counts < event_of(self.state).starts.min()).sum())  # with a treated cell
        known: dict[tuple[int, ...], list[Array]] = {}
        for t in reversed(np.flatnonzero((self.groups >= 0).any(axis=0)).tolist()):
            periods = list(range(t, max(t - (self.horizons or 1), min(t, first) - 1), -1))
            kinds = tuple(self._kinds[periods])
            key = next((key for key in known if key[: len(kinds)] == kinds), kinds)
            if key not in known:
                inputs = np.column_stack([self._probes, shares[:, t]])
                images = self._transposed(params, periods, inputs)
                entries = (
                    self._entries(image, source, t) for image, source in zip(images, periods)
                )
                known[key] = [np.array([one.by_entity(lag) for lag in lags]) for one in entries]
            yield from ((t, source, found) for source, found in zip(periods, known[key]))

    def _multipliers(self, params: Array, n_values: int) -> Array:
        layout, event = self.state.layout, event_of(self.state)
        counts = layout.periods.counts[layout.n_initial :]
        cells, treated = event.cell_grid(counts), counts >= event.starts[:, None]
        place_of = {source: k for k, source in enumerate(layout.exog)}
        places = {
            lagged: np.array([*(place_of.get((name, lagged), -1) for name in event.dummies), -1])
            for lagged in dict.fromkeys([False, *(lagged for _, lagged in layout.exog)])
        }
        found = np.zeros((self.groups.max() + 1, n_values, 2))
        for t, source, responses in self._reaching(params, list(places)):
            for response, of_cells in zip(responses, places.values()):
                own = of_cells[cells[:, source]]
                used = (self.groups[:, t] >= 0) & (own >= 0) & (treated[:, source] | (source == t))
                np.add.at(found, (self.groups[used, t], own[used]), response[:, used].T)
        sizes = np.bincount(self.groups[self.groups >= 0], self.state.shares[self.groups >= 0])
        return (found / sizes[:, None, None]).swapaxes(1, 2)[:, None]


def event_of(state: FitState) -> EventTerm:
    """The event of a fit that must have one."""
    if state.layout.event is None:
        raise ValueError(
            "This model has no event. Put event(d) in its formula, for a 0/1 column d."
        )
    return state.layout.event


def event_table(
    state: FitState,
    by: str = "all",
    alpha: float = 0.05,
    band: str = "pointwise",
    window: Any = None,
    carried: bool = True,
) -> Table:
    """Rows by group and effect. Effects that are not ``carried`` over are the short-run ones."""
    check_choice("by", by, ("event", "cohort", "period", "all"))
    check_choice("band", band, ("pointwise", "simultaneous"))
    event_of(state)
    layout, responses = state.layout, EventResponses(state, [], multipliers_of(state, "short"))
    if carried:
        refuse_nonlinear_lags(state, "event studies")
    if others := beside_event(layout):
        warn_once(
            state,
            f"The effects of {event_of(state).name} leave out {listing(others)}, and so hold where "
            "those terms are zero. Centre a covariate at the value that you want them for. "
            "impacts() says how they change with it, and counterfactual() counts all the terms.",
        )
    horizons = len(layout.period_labels) if carried and responses.has_memory else 1
    groups, labels = _groups(state, by, window, horizons > 1)
    table = f"{by} {window and _ends(window, by)} {horizons}"
    found = replace(responses, horizons=horizons, groups=groups).kept_estimates(f"event {table}")
    found = _with_own_errors(found, table)
    index = pd.MultiIndex.from_product([labels, EFFECTS], names=[by, "effect"])
    frame = found.frame(index if by != "all" else index.droplevel(0), alpha)
    if band == "simultaneous":
        frame = found.simultaneous(frame, alpha)
    return frame, found


def _with_own_errors(found: Estimates, table: str) -> Estimates:
    """With the floor of clusters, and with any errors that the covariance finds row by row."""
    state, record = found.state, found.state.record
    if record.entity_cov is None or record.event_raise is None:
        return found
    size = len(record.params)

    def by_row() -> Array | None:
        live = state.needing_data("With spatial standard errors, another window")
        return live.covariance.errors_of(found.gradients[:, :size])

    errors = (
        state.derived(f"event errors {table}", by_row) if record.cov_type == "spatial" else None
    )
    of = found.of - np.diag(np.pad(record.event_raise, (0, len(found.of) - size)))
    return replace(found, of=of, floor=record.entity_cov, errors=errors)


def settle_event(state: FitState) -> None:
    """Work out the tables that must outlast the data."""
    for by, carried in product(("event", "cohort", "period", "all"), (True, False)):
        with suppress(ValueError):  # there may be no event, or no stable fit
            event_table(state, by, carried=carried)


def _groups(state: FitState, by: str, window: Any, carried: bool) -> tuple[Array, pd.Index]:
    """Each cell's row in the table, and the rows' labels."""
    event, layout = event_of(state), state.layout
    counts = layout.periods.counts[layout.n_initial :]
    cells, times = event.cell_grid(counts), np.round(counts - event.starts[:, None], 6)
    used = np.append(event.reported, False)[cells] & event.observed
    if carried:  # an effect then needs all the earlier ones of its cohort
        unknown = (times >= 0) & ~np.append(event.reported, False)[cells]
        used &= ~np.maximum.accumulate(unknown, axis=1)
    if window is not None:
        times = np.clip(times, *_ends(window, by))
    used &= (times >= 0) | (by == "event")
    if not (used & (times >= 0)).any():
        raise ValueError(f"The data do not identify the first effects of {event.name}.")
    keys: Any = {"event": times, "cohort": event.starts[:, None], "period": counts, "all": 0}[by]
    values, codes = np.unique(np.broadcast_to(keys, used.shape)[used], return_inverse=True)
    groups = np.full(used.shape, -1)
    groups[used] = codes
    if by == "cohort":
        return groups, event.cohort_labels(values)
    if by == "period":
        return groups, layout.periods.labels[layout.periods.find(values)]
    return groups, pd.Index(values if (values % 1).any() else values.astype(int))


def _ends(window: Any, by: str) -> tuple[float, float]:
    if by != "event":
        raise ValueError("window= bins the first and last event times, so it needs by='event'.")
    try:
        first, last = (
            side * np.inf if end is None else float(end)
            for side, end in zip((-1, 1), window, strict=True)
        )
    except (TypeError, ValueError):
        first = last = np.nan
    if not (first <= -2 and last >= 0):
        raise ValueError(
            f"window must be two event times, at most -2 and at least 0, or None for an open end, "
            f"not {window!r}."
        )
    return first, last


def pretrends_test(state: FitState, effect: Any, window: Any) -> HypothesisTest:
    """The sum of the leads' squared t values, scaled as by Rao and Scott (1984)."""
    event = event_of(state)
    kinds = [effect] if isinstance(effect, str) else list(effect)
    for kind in kinds or [None]:
        check_choice("effect", kind, EFFECTS)
    if not event.leads:
        raise ValueError(
            f"A test of pre-trends needs the effects before the event. Fit event({event.variable}, "
            "leads=True)."
        )
    frame, found = event_table(state, "event", window=window)
    times, effects = (frame.index.get_level_values(level) for level in (0, 1))
    rows = np.flatnonzero((times < 0) & effects.isin(kinds))
    if not len(rows):
        raise ValueError("No cohort has two periods before its event, so there is no pre-trend.")
    null = f"the {' and '.join(kinds)} effects are zero at all event times before the base period"
    leads = found.taken(rows)
    leads = leads.taken(np.flatnonzero(leads.se > 0))
    if not len(leads.coef):
        raise ValueError("These effects are zero by construction, so there is nothing to test.")
    # Few entities inform the early leads, so the inverse of their covariance would be mostly noise.
    weights, df = working_weights(leads.correlations, np.eye(len(leads.coef)))
    ratios, error_df = leads.coef / leads.se, state.record.cov_df
    statistic = float(ratios @ weights @ ratios)
    pvalue = wald_pvalue(statistic, df, error_df)
    return HypothesisTest("Test of pre-trends", null, statistic, pvalue, df, wald_method(error_df))


def with_mean_effects(state: FitState, params: pd.DataFrame, alpha: float) -> pd.DataFrame:
    """A table of the parameters, with an event's mean effects in place of its dummies."""
    layout = state.layout
    if layout.event is None:
        return params
    hidden = np.flatnonzero(layout.event_columns)
    try:
        means = event_table(state, alpha=alpha)[0]
    except ValueError:  # the fit is not stable, or the first effects are unknown
        means = pd.DataFrame(np.nan, list(EFFECTS), params.columns)
    means = means[params.columns].set_axis([f"{layout.event.name}: {name}" for name in EFFECTS])
    if not (layout.structure.outcome.names or layout.has_durbin):
        means = means.iloc[:1].set_axis([layout.event.name])
    return pd.concat([means, params.iloc[np.delete(np.arange(len(params)), hidden)]])
