"""Anselin's (1995) local Moran statistics, with p-values from conditional permutations."""

from __future__ import annotations

import numpy as np
import pandas as pd
from scipy import sparse, stats

from spatialpanel._checks import Array, check_count, check_probability, listing, warn
from spatialpanel._limits import MOST_DRAWS
from spatialpanel._progress import counted, shown
from spatialpanel._types import Frame, Key, Seed
from spatialpanel.diagnostics.moran import cross_sections, read_column
from spatialpanel.panel.formulas.scope import caller_scope
from spatialpanel.weights.core import WeightsLike

_QUADRANTS = ["high-high", "low-high", "low-low", "high-low"]
_FIRST_DRAWS = 999
_ENOUGH = 30  # draws beyond an entity's statistic, which give its p-value to a fifth of its size
_MARGIN = 4  # a q-value this far below alpha needs no more draws
_AT_ONCE = 2_000_000  # numbers in a block of draws


@shown
def local_moran(
    column: Key,
    data: Frame | None = None,
    *,
    w: WeightsLike,
    entity: Key | None = None,
    time: Key | None = None,
    reps: int | None = None,
    rng: Seed = 0,
    alpha: float = 0.05,
) -> pd.DataFrame:
    """Where a variable clusters: each entity's local Moran's I in each period.

    Parameters
    ----------
    column, data, w, entity, time
        As for :func:`moran`.
    reps, rng
        The number of random orders of the other entities' values, and their seed. The least p-value
        is 2 / (reps + 1). By default there are 999, and more for each entity that needs them to
        settle whether it is a discovery.
    alpha : float
        The false discovery rate, within each period.

    Returns
    -------
    DataFrame
        In rows by period and entity: the ``statistic``; its two-sided ``pvalue``; the ``quadrant``
        of the entity's value and its neighbours'; Benjamini and Hochberg's ``qvalue``; and the
        ``cluster``, which is the quadrant where that is at most ``alpha``. An island has none.

    Examples
    --------
    >>> import spatialpanel as sp
    >>> data, w = sp.datasets.munnell()
    >>> panel = {"w": w, "entity": "state", "time": "year"}
    >>> table = sp.local_moran("unemp", data[data["year"] > 1984], **panel)
    >>> table.loc[(1986, "Louisiana"), "quadrant"]
    'high-high'
    """
    check_count("reps", 1 if reps is None else reps, 1, MOST_DRAWS)
    check_probability("alpha", alpha)
    variable = read_column(column, data, entity, time, caller_scope(0))
    index, tables, generator = variable.index, {}, np.random.default_rng(rng)
    periods = zip(index.periods.labels, cross_sections(variable, w), variable.present.T)
    for period, section, has in counted(periods, len(index.periods), "period"):
        if section is not None:
            table = _statistics(*section, reps, alpha, generator)
            tables[period] = table.reindex(range(has.sum())).set_axis(index.entities[has])
    if lacking := [period for period in index.periods.labels if period not in tables]:
        text = f"{variable.name!r} has no local Moran's I in {listing(lacking)}."
        if not tables:
            raise ValueError(
                f"{text} It needs four entities, a link among them, and values that differ."
            )
        warn(text)
    frame = pd.concat(tables, names=[variable.time_name, variable.entity.name])
    clusters = frame["quadrant"].mask(frame["qvalue"] > alpha, "none")
    return frame.assign(
        quadrant=pd.Categorical(frame["quadrant"], _QUADRANTS),
        cluster=pd.Categorical(clusters, [*_QUADRANTS, "none"]),
    )


def _statistics(
    values: Array, w: sparse.csr_array, reps: int | None, alpha: float, rng: np.random.Generator
) -> pd.DataFrame:
    """One period's rows, by the places of the entities that have neighbours."""
    z, linked = (values - values.mean()) / values.std(ddof=1), np.flatnonzero(np.diff(w.indptr))
    lags, tails, draws = w @ z, np.zeros((2, len(z))), np.zeros(len(z))
    unsettled, count = linked, reps or _FIRST_DRAWS
    while len(unsettled):
        tails[:, unsettled] += _tail_counts(z, w, unsettled, count, rng)
        draws[unsettled] += count
        beyond = np.where(np.abs(z) < 1e-12, draws, tails.min(axis=0))[linked]
        pvalues = np.minimum(2 * (beyond + 1) / (draws[linked] + 1), 1)
        qvalues = stats.false_discovery_control(pvalues)
        # Besag and Clifford's (1991) rule: only those with few draws beyond them go on.
        goes_on = (beyond < _ENOUGH) & (qvalues > alpha / _MARGIN) & (draws[linked] == draws.max())
        unsettled, count = linked[goes_on & (reps is None)], 2 * int(draws.max())
    is_high, has_high = z[linked] > 0, lags[linked] > 0
    quadrants = np.where(has_high, np.where(is_high, 0, 1), np.where(is_high, 3, 2))
    columns = {
        "statistic": (z * lags)[linked],
        "pvalue": pvalues,
        "quadrant": np.take(_QUADRANTS, quadrants),
        "qvalue": qvalues,
    }
    return pd.DataFrame(columns, linked)


def _tail_counts(
    z: Array, w: sparse.csr_array, entities: Array, count: int, rng: np.random.Generator
) -> Array:
    """How many random lags of each entity are at least its own, and at most: (2, entities).

    The values and each row's weights are sorted first, so that no label or order matters.
    """
    rows, order = w[entities], np.argsort(z, kind="stable")
    sizes = np.diff(rows.indptr)
    most, owners = sizes.max(), np.repeat(np.arange(len(entities)), sizes)
    weights = np.zeros((len(entities), most))
    places = np.arange(rows.nnz) - rows.indptr[owners]
    weights[owners, places] = rows.data[np.lexsort((rows.data, owners))]
    observed, slack = rows @ z, 1e-9 * np.abs(weights).sum(axis=1)
    column_of = np.full(len(z), -1)
    column_of[entities] = np.arange(len(entities))
    tails, block = np.zeros((2, len(entities))), max(_AT_ONCE // max(len(entities), most**2), 50)
    for start in range(0, count, block):
        drawn = order[_distinct(len(z), most + 1, min(block, count - start), rng)]
        lags = z[drawn[:, :most]] @ weights.T
        # Where an entity draws its own value, it takes the spare one instead.
        draw, place = np.nonzero(column_of[drawn[:, :most]] >= 0)
        own = drawn[draw, place]
        lags[draw, column_of[own]] += weights[column_of[own], place] * (z[drawn[draw, -1]] - z[own])
        tails += [(lags >= observed - slack).sum(axis=0), (lags <= observed + slack).sum(axis=0)]
    return tails


def _distinct(size: int, width: int, count: int, rng: np.random.Generator) -> Array:
    """``count`` rows of ``width`` distinct numbers below ``size``, in random order."""
    if width**2 > size:
        return rng.permuted(np.tile(np.arange(size), (count, 1)), axis=1)[:, :width]
    drawn, repeated = np.zeros((count, width), int), np.ones(count, bool)
    while repeated.any():
        drawn[repeated] = rng.integers(size, size=(repeated.sum(), width))
        repeated[repeated] = (np.diff(np.sort(drawn[repeated])) == 0).any(axis=1)
    return drawn
