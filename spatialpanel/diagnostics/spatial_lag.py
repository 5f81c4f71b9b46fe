"""The neighbours' values of a variable."""

from __future__ import annotations

import numpy as np
import pandas as pd

from spatialpanel._checks import check_choice, warn
from spatialpanel._frames import to_pandas
from spatialpanel._progress import shown
from spatialpanel._types import Frame, Key
from spatialpanel.diagnostics.moran import read_column
from spatialpanel.panel.alignment import align, weights_by_period
from spatialpanel.panel.formulas.scope import caller_scope
from spatialpanel.weights.core import WeightsLike


@shown
def spatial_lag(
    column: Key,
    data: Frame | None = None,
    *,
    w: WeightsLike,
    entity: Key | None = None,
    time: Key | None = None,
    missing: str = "unobserved",
) -> pd.Series:
    """The weighted sum of the neighbours' values in the same period, on the data's index.

    Parameters
    ----------
    column, data, w, entity, time
        As for :func:`moran`.
    missing : {"unobserved", "absent"}
        Where a neighbour has no value, the lag is NaN. With ``"absent"`` that neighbour is left
        out, and the weights are normalised again.

    Returns
    -------
    Series
        Named as a Durbin term is. An entity without neighbours gets zero.

    Examples
    --------
    >>> import spatialpanel as sp
    >>> data, w = sp.datasets.munnell()
    >>> sp.spatial_lag("unemp", data, w=w, entity="state", time="year").name
    'W.unemp'
    """
    check_choice("missing", missing, ("unobserved", "absent"))
    scope, column = caller_scope(0), to_pandas(column)
    variable = read_column(column, data, entity, time, scope)
    # A row needs no value of its own to have a lag, so the panel is that of all the rows.
    everyone = read_column(pd.Series(1.0, variable.all_entities.index), data, entity, time, scope)
    index, values = everyone.index, np.full(len(variable.known), np.nan)
    values[variable.known] = variable.values
    periods, known = index.periods, index.grid(variable.known)
    sources = weights_by_period(w, periods, periods.positions, periods.labels)
    weights, notes = align(
        w, index.entities, periods.labels, sources, everyone.present, everyone.roster
    )
    warn(*notes)
    exists = known if missing == "absent" else weights.covered()
    operator = weights.operator(exists)
    lags = operator.lag(index.grid(np.nan_to_num(values)))
    lacking = operator.reached_by(exists & ~known).ravel()
    lags = np.where(lacking | ~exists.ravel(), np.nan, lags.ravel())
    return pd.Series(lags[index.cells], variable.all_entities.index, name=f"W.{variable.name}")
