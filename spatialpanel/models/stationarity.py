"""The panel unit root test."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import statsmodels.formula
from scipy import stats

from spatialpanel._checks import Array, check_choice, check_count, listing
from spatialpanel._frames import to_pandas
from spatialpanel._limits import MOST_UNIT_ROOT_LAGS
from spatialpanel.inference.hypothesis import HypothesisTest
from spatialpanel.inference.unit_root import standardised_mean, without_common_trend
from spatialpanel.models.conventions import caller_scope
from spatialpanel.models.options import FLAG
from spatialpanel.panel.formula import aligned_with
from spatialpanel.panel.formula_inputs import from_formulas
from spatialpanel.panel.index import PanelIndex
from spatialpanel.panel.inputs import from_arrays


def unit_root_test(
    variable: Any,
    data: Any = None,
    *,
    entity: Any = None,
    time: Any = None,
    lags: int = 0,
    trend: str = "c",
    detrend: bool = False,
) -> HypothesisTest:
    """The test of Im, Pesaran and Shin (2003), whose null is a unit root in every entity's series.

    Parameters
    ----------
    variable : str or array_like
        A column of ``data``, an expression such as ``"np.log(gsp)"``, or the values themselves.
    data : DataFrame, optional
        One row for each entity and period.
    entity, time : str or array_like, optional
        As for the models. Series may start and end in different periods, but may have no gaps.
    lags : int
        The number of lagged differences in each Dickey-Fuller regression.
    trend : {"c", "ct"}
        Whether each entity has its own constant, or also its own linear trend.
    detrend : bool
        Whether to remove one smooth trend that all entities share first, as Liang, Gao and Gong do.

    Returns
    -------
    HypothesisTest
        The statistic W-tbar. A small p-value says that some of the series are stationary.

    Notes
    -----
    The test takes the entities to be independent. Spatial dependence makes it reject too often.
    """
    check_count("lags", lags, 0, MOST_UNIT_ROOT_LAGS)
    check_choice("trend", trend, ("c", "ct"))
    check_choice("detrend", detrend, FLAG)
    variable, data = to_pandas(variable), to_pandas(data)
    if isinstance(variable, pd.DataFrame) and isinstance(data, str):
        variable, data = data, variable
    if data is not None:
        data = pd.DataFrame(data)
        if isinstance(variable, (pd.Series, pd.DataFrame)):
            variable = aligned_with(data, variable, "variable")
        if not isinstance(variable, str):
            variable, data = "series", data.assign(series=variable)
        text = f"Q({variable!r})" if variable in data and not variable.isidentifier() else variable
        arguments, _ = from_formulas(
            f"{text} ~ 1",
            data,
            {"entity": entity, "time": time},
            caller_scope(0),
            statsmodels.formula.options.formula_engine,
            dynamic=False,
        )
        variable, entity, time = (arguments[name] for name in ("endog", "entity", "time"))
    inputs = from_arrays(variable, None, entity, time, None, None, None, None)
    known = ~np.isnan(inputs.y)
    index = PanelIndex.of(inputs.entity[known], inputs.time[known])
    values = inputs.y[known]
    groups = _by_length(index, values, 7 + 2 * lags + (trend == "ct"))
    if detrend:
        values = without_common_trend(
            values, index.periods.positions[index.time_codes], index.entity_codes
        )
        groups = _by_length(index, values, 0)
    statistic = standardised_mean(groups, lags, trend == "ct")
    null = f"every entity's {inputs.outcome} has a unit root"
    pvalue = float(stats.norm.cdf(statistic))
    return HypothesisTest(
        "Im-Pesaran-Shin test", null, statistic, pvalue, None, "normal, left tail"
    )


def _by_length(index: PanelIndex, values: Array, least: int) -> list[Array]:
    """The entities' series, as one array for each length."""
    present, grid = index.grid(np.ones(len(values), bool)), index.grid(values)
    lengths = present.sum(axis=1)
    if lengths.min() < least:
        raise ValueError(
            f"The test needs at least {least} periods for each entity, but "
            f"{listing(index.entities[lengths < least])} have fewer."
        )
    index.periods.require_consecutive("The unit root test")
    inside = np.maximum.accumulate(present, 1) & np.maximum.accumulate(present[:, ::-1], 1)[:, ::-1]
    if (inside & ~present).any():
        raise ValueError(
            f"The unit root test cannot take gaps: {index.describe(inside & ~present)}."
        )
    steps = np.where(present[:, 1:] & present[:, :-1], np.diff(grid, axis=1), np.nan)
    flat = np.nanstd(steps, axis=1) <= 1e-12 * np.abs(grid).max(axis=1)
    if flat.any():
        raise ValueError(
            f"The series of {listing(index.entities[flat])} are constant or straight lines."
        )
    return [grid[present & (lengths == n)[:, None]].reshape(-1, n) for n in np.unique(lengths)]
