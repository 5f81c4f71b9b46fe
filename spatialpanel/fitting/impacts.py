"""Tables of direct, indirect and total impacts."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from spatialpanel._checks import Array, check_choice, listing, warn
from spatialpanel.fitting.curve_tables import unknowable
from spatialpanel.fitting.curve_values import (
    CurveValues,
    curve_values,
    masked,
    mean_rows,
    stored_table,
    warn_of_withheld,
)
from spatialpanel.fitting.grids import by_values, resolve_grids
from spatialpanel.fitting.state import FitState
from spatialpanel.inference.curve_table import blocks_of
from spatialpanel.inference.impacts import EFFECTS, Multipliers, impact_draws, impact_errors
from spatialpanel.panel.inputs import ONES
from spatialpanel.panel.layout import Layout

_BASIS_COLUMN = re.compile(r"(bs|cr|cc|te|poly)\(.*\)\[\d+\]$")


@dataclass(frozen=True)
class _Rows:
    """The rows of a table of impacts, as sums of parameters and of curves' ``values``.

    ``picks`` has two rows for each: one for its own coefficient b, one for its Durbin coefficient
    d.
    """

    picks: Any
    values: CurveValues | None = None


def _variables(layout: Layout) -> list[str]:
    """The variable behind each curve. A smooth term's is its index."""
    return [by if name == ONES else name for (name, _), by in zip(layout.varying, layout.by)]


def _picker(entries: list[tuple[Any, bool, Any]], n_rows: int, width: int) -> sparse.csr_array:
    """The (2 rows, width) matrix with a one for each (rows, whether Durbin, places) entry."""
    pairs = [
        np.broadcast_arrays(2 * np.atleast_1d(rows) + lagged, places)
        for rows, lagged, places in entries
    ]
    rows, places = np.concatenate([np.zeros((2, 0), int), *map(np.array, pairs)], axis=1)
    return sparse.csr_array((np.ones(len(rows)), (rows, places)), (2 * n_rows, width))


def _mean_values(state: FitState) -> CurveValues:
    """Each curve's mean over the sample. For a smooth term it is that of its slope."""
    table, (levels, slopes) = stored_table(state), mean_rows(state)
    smooth = np.array([name == ONES for name, _ in state.layout.varying])
    values = CurveValues.of(state, table, np.where(smooth[:, None], slopes, levels))
    return replace(values, withheld=unknowable(table))


def impact_frame(state: FitState, horizon: str, alpha: float, varying: bool) -> pd.DataFrame:
    """Rows by term and effect."""
    check_choice("varying", varying, (False, True))
    layout, n_params = state.layout, len(state.record.params)
    curved = _variables(layout)
    terms = [name for name, _ in layout.exog if name not in curved] + curved * varying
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
    picks = _picker(entries, len(terms), n_params + len(curved) * varying)
    smooth = {
        by: own
        for own, by, (name, _) in zip(layout.varying_names, layout.by, layout.varying)
        if name == ONES
    }
    index = pd.MultiIndex.from_product(
        [[smooth.get(t, t) for t in terms], EFFECTS], names=["term", "effect"]
    )
    return _frame(state, _Rows(picks, values), horizon, alpha).set_axis(index)


def curves_with_impacts(state: FitState) -> list[int]:
    """The curves of regressors. A Durbin term's belongs to its regressor's, if that has one."""
    layout = state.layout
    keys = [(name, by) for (name, _), by in zip(layout.varying, layout.by)]
    found = [
        k
        for k in range(len(by_values(state)))
        if keys.index(keys[k]) == k and keys[k][0] != layout.intercept
    ]
    if not found:
        raise ValueError(
            "Only the intercept varies in this model, and it has no impact. For the impacts of "
            "its index, use smooth=."
        )
    return found


def impact_curve_frame(state: FitState, grid: Any, horizon: str, alpha: float) -> pd.DataFrame:
    """Rows by varying term, effect and point. A term's other curves are held at their means."""
    layout, n_params, variables = state.layout, len(state.record.params), _variables(state.layout)
    shown, (points, labels) = curves_with_impacts(state), resolve_grids(state, grid)
    values = curve_values(state, points, None, [int(name == ONES) for name, _ in layout.varying])
    blocks, rows = blocks_of([len(at) for at in points]), blocks_of([len(points[k]) for k in shown])
    n_values, index = len(values.coef), []
    entries: list[tuple[Any, bool, Any]] = []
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
    picks = _picker(entries, rows[-1].stop, n_params + len(values.coef))
    frame = _frame(state, _Rows(picks, values), horizon, alpha)
    order = np.arange(len(frame)).reshape(-1, len(EFFECTS))
    frame = frame.iloc[np.concatenate([order[own].T.ravel() for own in rows])]
    frame = frame.set_axis(pd.MultiIndex.from_tuples(index, names=["term", "effect", "at"]))
    warn_of_withheld(state, frame)
    return frame


def _frame(state: FitState, rows: _Rows, horizon: str, alpha: float) -> pd.DataFrame:
    """The three impacts of each row in turn."""
    check_choice("horizon", horizon, ("short", "long"))
    layout, record, values = state.layout, state.record, rows.values
    if horizon == "long" and record.largest_root is None:
        raise ValueError("horizon='long' needs a dynamic model. A static one has a single horizon.")
    n_cells = int((~layout.absent[:, layout.first :]).sum())
    multipliers, drivers = Multipliers(state.system(), n_cells, horizon == "long"), state.drivers()
    outcome = multipliers.system.outcome
    if not outcome.contains(multipliers.system.values):
        raise ValueError(
            f"The estimate of {listing(outcome.names)} lies outside the stable range, so there are "
            "no impacts."
        )
    if horizon == "long" and not np.isfinite(multipliers(drivers)).all():
        raise ValueError(
            f"The fitted process is not stable (its largest root is {record.largest_root:.3f}), so "
            "it has no long-run impacts."
        )
    n_rows = rows.picks.shape[0] // 2

    def pairs(vectors: Array) -> Array:
        """Each row's (b, d), from vectors (..., parameters and values) to (..., rows, 2)."""
        return (rows.picks @ vectors.T).T.reshape(*vectors.shape[:-1], n_rows, 2)

    coef = centre = record.params
    cov, moves, draws = record.cov, np.eye(len(coef)), record.draws.get("params")
    blank = withheld = np.zeros(n_rows, bool)
    df = None
    if values is not None:
        coef, centre = np.append(coef, values.coef), np.append(centre, values.centre)
        cov, moves = values.table.cov, linalg.block_diag(moves, values.design.T)
        draws = None if draws is None or values.draws is None else np.hstack([draws, values.draws])
        blank, withheld, rarity = (
            pairs(np.append(np.zeros(len(record.params)), marks)).max(axis=1)
            for marks in (values.blank, values.withheld, 1 / values.df)
        )
        if record.cov_df is not None:
            df = np.repeat(1 / np.maximum(rarity, 1 / record.cov_df), len(EFFECTS))
    if draws is None:
        se = impact_errors(
            multipliers, drivers, pairs(centre), (state.drivers(moves), pairs(moves)), cov
        )
    else:
        draws = _stable(impact_draws(multipliers, state.drivers(draws), pairs(draws)))
        se, draws = draws.std(axis=0, ddof=1), draws.reshape(len(draws), -1)
    coef, centre = ((pairs(vector) @ multipliers(drivers).T).ravel() for vector in (coef, centre))
    frame = state.table(pd.RangeIndex(len(coef)), coef, se.ravel(), alpha, centre, draws, df)
    # On the edge the multiplier is all but infinite, and its size is that of the search's margin.
    blank = (blank > 0) | state.drivers(record.on_edge).any()
    return masked(frame, np.repeat(blank, len(EFFECTS)), np.repeat(withheld > 0, len(EFFECTS)))


def _stable(draws: Array) -> Array:
    stable = np.isfinite(draws).all(axis=(1, 2))
    if not stable.all():
        warn(
            f"{(~stable).sum():,} of {len(draws):,} bootstrap draws are not stable and have no "
            "such impacts. The intervals leave them out, and so understate the uncertainty."
        )
    return draws[stable]
