"""The panel unit root tests."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from spatialpanel._checks import Array, check_choice, check_count, listing, warn
from spatialpanel._limits import MOST_UNIT_ROOT_LAGS
from spatialpanel._progress import shown
from spatialpanel.diagnostics.cips import DRAWS, cips_test
from spatialpanel.diagnostics.im_pesaran_shin import (
    complete_rows,
    standardised_mean,
    without_common_trend,
)
from spatialpanel.diagnostics.variable import Variable, read_variable
from spatialpanel.inference.hypothesis import HypothesisTest
from spatialpanel.panel.checks import coded_periods
from spatialpanel.panel.index import PanelIndex
from spatialpanel.panel.scope import caller_scope

_METHODS = ("w-tbar", "z-tbar", "cips")
_FEWEST_FOR_CIPS = 3  # with two entities, the mean makes their regressions one and the same


@shown
def unit_root_test(
    variable: Any,
    data: Any = None,
    *,
    entity: Any = None,
    time: Any = None,
    lags: int = 0,
    trend: str = "c",
    detrend: bool = False,
    method: Any = "w-tbar",
) -> Any:
    """Test the null of a unit root in every entity's series.

    Parameters
    ----------
    variable : str, list of str, or array_like
        A column of ``data``, an expression such as ``"np.log(gsp)"``, a list of those, or the
        values themselves.
    data : DataFrame, optional
        One row for each entity and period.
    entity, time : str or array_like, optional
        As for the models. Series may start and end in different periods. A gap costs the rows of
        the regression that need its value.
    lags : int
        The number of lagged differences in each Dickey-Fuller regression.
    trend : {"c", "ct"}
        Whether each entity has its own constant, or also its own linear trend.
    detrend : bool
        Whether to remove one smooth trend that all entities share first, as Liang, Gao and Gong do.
    method : {"w-tbar", "z-tbar", "cips"}, or a list of them
        The first two are those of Im, Pesaran and Shin (2003), and are equal without ``lags``.
        They take the entities to be independent, so spatial dependence makes them reject too
        often. Pesaran's (2007) CIPS allows for dependence.

    Returns
    -------
    HypothesisTest or DataFrame
        A small p-value says that some of the series are stationary. A list of variables or of
        methods gives a table of the ``statistic`` and the ``pvalue``, in rows by both.
    """
    check_count("lags", lags, 0, MOST_UNIT_ROOT_LAGS)
    check_choice("trend", trend, ("c", "ct"))
    check_choice("detrend", detrend, (False, True))
    methods = list(method) if isinstance(method, (list, tuple)) else [method]
    for name in methods or [None]:
        check_choice("method", name, _METHODS)
    if detrend and "cips" in methods:
        raise ValueError(
            "method='cips' takes no detrend: its cross-section means already stand for a trend "
            "that the entities share."
        )
    scope = caller_scope(0)
    several = isinstance(variable, (list, tuple)) and {type(v) for v in variable} == {str}
    tests = {
        (series.name, name): _test(series, name, lags, trend == "ct", detrend)
        for source in (variable if several else [variable])
        for series in [read_variable(source, data, entity, time, scope, strict=True)]
        for name in methods
    }
    if not several and isinstance(method, str):
        return next(iter(tests.values()))
    return pd.DataFrame(
        [(test.statistic, test.pvalue) for test in tests.values()],
        pd.MultiIndex.from_tuples(tests, names=["variable", "test"]),
        ["statistic", "pvalue"],
    )


def _test(variable: Variable, method: str, lags: int, trend: bool, detrend: bool) -> HypothesisTest:
    # CIPS also spends a period on the mean's level, on its change and on each lag of that.
    least = 7 + 2 * lags + trend + (2 + lags) * (method == "cips")
    variable = _without_broken_series(variable, least, lags)
    index, values = variable.index, variable.values
    null = f"every entity's {variable.name} has a unit root"
    groups = _by_length(index, values, least)
    if method == "cips":
        _require_own_movements(variable)
        statistic, pvalue = cips_test(index.grid(values), variable.present, lags, trend)
        how = f"left tail of {DRAWS} draws that flip whole periods"
        return HypothesisTest("Pesaran's CIPS test", null, statistic, pvalue, None, how)
    if detrend:
        for doubt in coded_periods(index.periods):
            warn(doubt)
        values = without_common_trend(
            values, index.periods.positions[index.time_codes], index.entity_codes
        )
        groups = _by_length(index, values, 0)
    statistic = standardised_mean(groups, lags, trend, counts_lags=method == "w-tbar")
    name = "Im-Pesaran-Shin test" + ", Z-tbar" * (method == "z-tbar")
    pvalue = float(stats.norm.cdf(statistic))
    return HypothesisTest(name, null, statistic, pvalue, None, "normal, left tail")


def _without_broken_series(variable: Variable, least: int, lags: int) -> Variable:
    """Leave out the entities whose gaps cost them too many of their regression's rows."""
    index, present = variable.index, variable.present
    span = present.shape[1] - present.argmax(axis=1) - present[:, ::-1].argmax(axis=1)
    if not (broken := (span >= least) & (span > present.sum(axis=1))).any():
        return variable
    broken &= complete_rows(present, lags).sum(axis=1) < least - lags - 1
    cause = (
        f"The gaps of {listing(index.entities[broken])} leave fewer than {least - lags - 1} rows"
    )
    if broken.mean() > 0.5:
        raise ValueError(f"{cause} for their regressions. Use fewer lags.")
    if broken.any():
        warn(f"{cause} for their regressions, so the test of {variable.name} leaves them out.")
    kept = ~broken[index.entity_codes]
    return replace(variable, values=variable.values[kept], index=index.keeping(kept))


def _require_own_movements(variable: Variable) -> None:
    """Refuse series that the cross-section's mean would explain in full."""
    index, present = variable.index, variable.present
    both = present[:, 1:] & present[:, :-1]
    counts = both.sum(axis=0)
    if (thin := (counts > 0) & (counts < _FEWEST_FOR_CIPS)).any():
        raise ValueError(
            f"CIPS needs at least {_FEWEST_FOR_CIPS} entities in each period, but "
            f"{variable.name!r} has fewer in {listing(index.periods.labels[1:][thin])} or just "
            "before."
        )
    changes = np.diff(index.grid(variable.values), axis=1) * both
    common = changes.sum(axis=0) / np.maximum(counts, 1) * both
    own, shared = (
        (v - v.sum(axis=1, keepdims=True) / both.sum(axis=1, keepdims=True)) * both
        for v in (changes, common)
    )
    mine, means = (own**2).sum(axis=1), (shared**2).sum(axis=1)
    same = (own * shared).sum(axis=1) ** 2 >= (1 - 1e-10) * mine * means
    if (same := same | (means <= 1e-20 * mine.mean())).any():
        raise ValueError(
            f"The series of {listing(index.entities[same])} move exactly with the mean of "
            f"{variable.name!r}, or that mean does not move, so CIPS has nothing to test. It takes "
            "neither a variable that all entities share, nor one less its periods' means."
        )


def _by_length(index: PanelIndex, values: Array, least: int) -> list[Array]:
    """The entities' series, as one array for each length, with NaN in their gaps."""
    present, grid = index.grid(np.ones(len(values), bool)), index.grid(values)
    lengths = present.sum(axis=1)
    if lengths.min() < least:
        raise ValueError(
            f"The test needs at least {least} periods for each entity, but "
            f"{listing(index.entities[lengths < least])} have fewer."
        )
    index.periods.require_consecutive("The unit root test")
    inside = np.maximum.accumulate(present, 1) & np.maximum.accumulate(present[:, ::-1], 1)[:, ::-1]
    steps = np.where(present[:, 1:] & present[:, :-1], np.diff(grid, axis=1), np.nan)
    flat = np.nanstd(steps, axis=1) <= 1e-12 * np.abs(grid).max(axis=1)
    if flat.any():
        raise ValueError(
            f"The series of {listing(index.entities[flat])} are constant or straight lines."
        )
    grid, lengths = np.where(present, grid, np.nan), inside.sum(axis=1)
    return [grid[inside & (lengths == n)[:, None]].reshape(-1, n) for n in np.unique(lengths)]
