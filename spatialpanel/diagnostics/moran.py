"""The spatial dependence of a variable, before any model is fitted."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse, stats

from spatialpanel._checks import Array, check_choice, check_count, listing, plain, warn
from spatialpanel._frames import to_pandas
from spatialpanel._limits import MOST_DRAWS
from spatialpanel._progress import shown
from spatialpanel._types import Frame, Key, Seed
from spatialpanel.diagnostics.moran_statistic import (
    moran_deviation,
    moran_statistic,
    permutation_pvalue,
)
from spatialpanel.diagnostics.variable import Variable, read_variable
from spatialpanel.panel.alignment import align, weights_by_period
from spatialpanel.panel.formulas.scope import caller_scope
from spatialpanel.weights.core import WeightsLike

_FEWEST = 4  # the variance over all orders divides by N - 3
_NO_STATISTIC = f"it needs {_FEWEST} entities, a link among them, and values that differ"
_NO_TIME = "cross-section"

CrossSection = tuple[Array, sparse.csr_array]


@shown
def moran(
    column: Key,
    data: Frame | None = None,
    *,
    w: WeightsLike,
    entity: Key | None = None,
    time: Key | None = None,
    method: str = "randomization",
    reps: int = 999,
    rng: Seed = 0,
) -> pd.DataFrame:
    """Moran's I of a variable in each period, with the test that it has no spatial dependence.

    Parameters
    ----------
    column : str or array_like
        A column of ``data``, an expression such as ``"np.log(gsp)"``, or the values themselves.
    data, w, entity, time
        As for the models. In each period the weights are cut down to the entities that have a
        value, and normalised again. For one cross-section, leave out ``time``.
    method : {"randomization", "normal", "permutation"}
        The first two refer I to a normal law, with its variance over all orders of the values, or
        over normal values. The last takes the p-value from ``reps`` random orders.
    reps, rng
        The number of random orders, and their seed.

    Returns
    -------
    DataFrame
        In rows by period: the ``statistic``, its ``expected`` value and its ``se`` without
        dependence, and the two-sided ``pvalue``.

    Examples
    --------
    >>> import spatialpanel as sp
    >>> data, w = sp.datasets.munnell()
    >>> table = sp.moran("unemp", data, w=w, entity="state", time="year")
    >>> table.columns.tolist(), len(table)
    (['statistic', 'expected', 'se', 'pvalue'], 17)
    """
    check_choice("method", method, ("randomization", "normal", "permutation"))
    check_count("reps", reps, 1, MOST_DRAWS)
    variable = read_column(column, data, entity, time, caller_scope(0))
    periods, rng = variable.index.periods.labels, np.random.default_rng(rng)
    rows = np.full((len(periods), 4), np.nan)
    for row, section in zip(rows, cross_sections(variable, w)):
        if section is not None:
            statistic, expected = moran_statistic(*section), -1 / (len(section[0]) - 1)
            se = moran_deviation(*section, normal=method == "normal")
            pvalue = 2 * stats.norm.sf(abs(statistic - expected) / se)
            if method == "permutation":
                pvalue = permutation_pvalue(*section, reps, rng)
            row[:] = statistic, expected, se, pvalue
    if (blank := np.isnan(rows[:, 0])).any():
        warn(f"{variable.name!r} has no Moran's I in {listing(periods[blank])}: {_NO_STATISTIC}.")
    columns = ["statistic", "expected", "se", "pvalue"]
    return pd.DataFrame(rows, periods.rename(variable.time_name), columns)


def scatter_points(variable: Variable, w: Any, periods: Any) -> dict[str, tuple[Array, Array]]:
    """For each panel's title, the standardised values and their spatial lags."""
    known, sections = variable.index.periods, cross_sections(variable, w)
    places = sorted({0, len(known) - 1})
    if periods is not None:
        asked = list(periods) if np.ndim(periods) else [periods]
        try:
            places = known.places(asked).tolist() if asked else []
        except ValueError:  # labels of another kind than the periods
            places = []
        if min(places, default=-1) < 0:
            raise ValueError(
                f"periods must be among those in which {variable.name!r} has values, "
                f"{listing(known.labels)}, not {plain(periods)!r}."
            )
    panels = {}
    for place in places:
        label, section = str(known.labels[place]).removesuffix(" 00:00:00"), sections[place]
        if section is None:
            raise ValueError(f"{variable.name!r} has no Moran's I in {label}: {_NO_STATISTIC}.")
        values, matrix = section
        z = (values - values.mean()) / values.std()
        statistic, mean_sum = moran_statistic(*section), matrix.sum() / len(z)
        title = f"{variable.time_name} {label}: " if variable.time_name != _NO_TIME else ""
        title += f"Moran's I = {statistic:.3f}"
        if abs(statistic * (mean_sum - 1)) >= 5e-4:
            islands = int((abs(matrix).sum(axis=1) == 0).sum())
            cause = (
                f"{islands:,} island{'s' if islands > 1 else ''}"
                if islands
                else "rows not summing to 1"
            )
            title += f"\nslope {statistic * mean_sum:.3f}, with {cause}"
        panels[title] = z, matrix @ z
    return panels


def read_column(
    column: Any, data: Any, entity: Any, time: Any, scope: Mapping[str, Any]
) -> Variable:
    """The variable. Rows that have entities but no time are one period, numbered 1."""
    column, data = to_pandas(column), to_pandas(data)
    rows = column if data is None or isinstance(data, str) else pd.DataFrame(data)
    if time is not None or entity is None or isinstance(rows, str):
        return read_variable(column, data, entity, time, scope)
    index = rows.index if isinstance(rows, (pd.Series, pd.DataFrame)) else pd.RangeIndex(len(rows))
    if index.nlevels != 2:
        time = pd.Series(1, index, name=_NO_TIME)
    try:
        return read_variable(column, data, entity, time, scope)
    except ValueError as error:
        if time is not None and "duplicate rows" in str(error):
            raise ValueError("Some entities have several rows. For a panel, pass time=.") from error
        raise


def cross_sections(variable: Variable, w: Any) -> list[CrossSection | None]:
    """Each period's values and the weights among them; None where I is not defined."""
    index, periods, present = variable.index, variable.index.periods, variable.present
    sources = weights_by_period(w, periods, periods.positions, periods.labels)
    weights, notes = align(w, index.entities, periods.labels, sources, present, variable.roster)
    warn(*notes)
    operator = weights.operator(present)
    sections: list[CrossSection | None] = []
    for t, (values, has) in enumerate(zip(index.grid(variable.values).T, present.T)):
        values, matrix = values[has], operator.period(t).sparse[has][:, has]
        varies = np.ptp(values) > 1e-12 * np.abs(values).max()
        defined = len(values) >= _FEWEST and varies and matrix.sum() != 0
        sections.append((values, matrix) if defined else None)
    return sections
