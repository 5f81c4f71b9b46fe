"""The panel unit root tests."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from spatialpanel._checks import Array, check_choice, check_count, check_flags, listing, warn
from spatialpanel._limits import MOST_UNIT_ROOT_LAGS
from spatialpanel._progress import shown
from spatialpanel._types import Frame, Key
from spatialpanel.diagnostics.cips import DRAWS, cips_test
from spatialpanel.diagnostics.im_pesaran_shin import (
    complete_rows,
    standardised_mean,
    without_common_trend,
)
from spatialpanel.diagnostics.unit_root_lags import chosen_lags, without_period_means
from spatialpanel.diagnostics.variable import Variable, read_variable
from spatialpanel.inference.hypothesis import HypothesisTest
from spatialpanel.panel.checks import coded_periods
from spatialpanel.panel.formulas.scope import caller_scope
from spatialpanel.panel.index import PanelIndex

_METHODS = ("w-tbar", "z-tbar", "cips")
_FEWEST_FOR_CIPS = 3  # with two entities, the mean makes their regressions one and the same


@dataclass(frozen=True, repr=False)
class UnitRootTest(HypothesisTest):
    """A test that also has the ``lags`` of its regressions, and says whether they were chosen."""

    lags: int
    is_chosen: bool

    def _lines(self) -> list[tuple[str, str]]:
        how = " (chosen from the data)" if self.is_chosen else ""
        return [*super()._lines(), ("Lags", f"{self.lags}{how}")]


class _NotForCips(ValueError):
    """The panel lacks something that CIPS needs, and that W-tbar does not."""


@shown
def unit_root_test(
    variable: Any,
    data: Frame | None = None,
    *,
    entity: Key | None = None,
    time: Key | None = None,
    lags: int | None = None,
    trend: str = "c",
    detrend: bool = False,
    method: Any = None,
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
    lags : int, optional
        The number of lagged differences in each Dickey-Fuller regression. By default one number
        for all the entities is chosen from the data.
    trend : {"c", "ct"}
        Whether each entity has its own constant, or also its own linear trend.
    detrend : bool
        Whether to remove one smooth trend that all entities share first, as Liang, Gao and Gong do.
    method : {"cips", "w-tbar", "z-tbar"} or a list of them, optional
        Pesaran's (2007) CIPS allows for dependence between the entities. The others are those of
        Im, Pesaran and Shin (2003), and are equal with ``lags=0``. They take the entities to be
        independent, so common shocks make them reject too often. The default is CIPS, or W-tbar
        with ``detrend`` and in a panel too small for CIPS.

    Returns
    -------
    HypothesisTest or DataFrame
        A small p-value says that some of the series are stationary. The test's ``name`` and
        ``lags`` say what was used. A list of variables or of methods gives a table of the
        ``statistic``, the ``pvalue`` and the ``lags``, in rows by both.

    Examples
    --------
    >>> import spatialpanel as sp
    >>> data, w = sp.datasets.munnell()
    >>> sp.unit_root_test("unemp", data, entity="state", time="year").name
    "Pesaran's CIPS test"
    """
    if lags is not None:
        check_count("lags", lags, 0, MOST_UNIT_ROOT_LAGS)
    check_choice("trend", trend, ("c", "ct"))
    check_flags(detrend=detrend)
    methods = list(method) if isinstance(method, (list, tuple)) else [method]
    for name in () if method is None else methods or [None]:
        check_choice("method", name, _METHODS)
    if detrend and "cips" in methods:
        raise ValueError(
            "method='cips' takes no detrend: its cross-section means already stand for a trend "
            "that the entities share."
        )
    scope = caller_scope(0)
    several = isinstance(variable, (list, tuple)) and {type(v) for v in variable} == {str}
    tests = {}
    for source in variable if several else [variable]:
        series = read_variable(source, data, entity, time, scope, strict=True)
        for name in methods:
            if name is None:
                name, test = _default_test(series, lags, trend == "ct", detrend)
            else:
                test = _test(series, name, lags, trend == "ct", detrend)
            tests[series.name, name] = test
    if not several and not isinstance(method, (list, tuple)):
        return next(iter(tests.values()))
    return pd.DataFrame(
        [(test.statistic, test.pvalue, test.lags) for test in tests.values()],
        pd.MultiIndex.from_tuples(tests, names=["variable", "test"]),
        ["statistic", "pvalue", "lags"],
    )


def _default_test(
    variable: Variable, lags: int | None, trend: bool, detrend: bool
) -> tuple[str, UnitRootTest]:
    """CIPS if it can serve, and else W-tbar, each with its key."""
    if detrend:
        return "w-tbar", _test(variable, "w-tbar", lags, trend, detrend)
    try:
        least = _fewest_periods("cips", lags or 0, trend)
        kept = _without_short_series(_without_thin_ends(variable), least)
        return "cips", _test(kept, "cips", lags, trend, detrend)
    except _NotForCips as error:
        test = _test(variable, "w-tbar", lags, trend, detrend)
        warn(f"{error} So the test is W-tbar, which takes the entities to be independent.")
        return "w-tbar", test


def _without_thin_ends(variable: Variable) -> Variable:
    """Leave out the first and last periods in which too few entities have a value for CIPS."""
    index = variable.index
    full = np.flatnonzero(variable.present.sum(axis=0) >= _FEWEST_FOR_CIPS)
    if not len(full) or (kept := np.isin(index.time_codes, range(full[0], full[-1] + 1))).all():
        return variable
    warn(
        f"Fewer than {_FEWEST_FOR_CIPS} entities have {variable.name} in "
        f"{listing(index.periods.labels[np.unique(index.time_codes[~kept])])}, so CIPS leaves "
        "those periods out."
    )
    return _keeping(variable, kept)


def _without_short_series(variable: Variable, least: int) -> Variable:
    """Leave out the series of fewer than ``least`` periods, if they are a minority."""
    index, short = variable.index, variable.present.sum(axis=1) < least
    if not 0 < short.mean() < 0.5:
        return variable
    warn(
        f"The series of {listing(index.entities[short])} have fewer than {least} periods, so CIPS "
        "leaves them out."
    )
    return _keeping(variable, ~short[index.entity_codes])


def _keeping(variable: Variable, rows: Array) -> Variable:
    return replace(variable, values=variable.values[rows], index=variable.index.keeping(rows))


def _fewest_periods(method: str, lags: int, trend: bool) -> int:
    """CIPS also spends a period on the mean's level, on its change and on each lag of that."""
    return 7 + 2 * lags + trend + (2 + lags) * (method == "cips")


def _test(
    variable: Variable, method: str, lags: int | None, trend: bool, detrend: bool
) -> UnitRootTest:
    is_chosen, least = lags is None, _fewest_periods(method, lags or 0, trend)
    variable = _without_broken_series(variable, least, lags or 0)
    _require_series(variable, least, _NotForCips if method == "cips" else ValueError)
    if method == "cips":
        _require_own_movements(variable)
    if detrend:
        index = variable.index
        warn(*coded_periods(index.periods))
        times = index.periods.positions[index.time_codes]
        values = without_common_trend(variable.values, times, index.entity_codes)
        variable = replace(variable, values=values)
        _require_series(variable, least, ValueError)
    if lags is None:
        variable, lags = _with_chosen_lags(variable, method, trend)
    index, values = variable.index, variable.values
    null = f"every entity's {variable.name} has a unit root"
    if method == "cips":
        if is_chosen:  # fewer entities may be left
            _require_own_movements(variable)
        statistic, pvalue = cips_test(index.grid(values), variable.present, lags, trend)
        name, how = "Pesaran's CIPS test", f"left tail of {DRAWS} draws that flip whole periods"
    else:
        groups = _by_length(index, values)
        statistic = standardised_mean(groups, lags, trend, counts_lags=method == "w-tbar")
        name = "Im-Pesaran-Shin test" + (", Z-tbar" if method == "z-tbar" else "")
        pvalue, how = float(stats.norm.cdf(statistic)), "normal, left tail"
    return UnitRootTest(name, null, statistic, pvalue, None, how, lags, is_chosen)


def _with_chosen_lags(variable: Variable, method: str, trend: bool) -> tuple[Variable, int]:
    """The entities that are long enough for the lags that the panel needs, and those lags."""
    index, present = variable.index, variable.present

    def can_take(lags: int) -> Array:
        n_rows = complete_rows(present, lags).sum(axis=1)
        return n_rows >= _fewest_periods(method, lags, trend) - lags - 1

    most, limit = 0, int(6 * (present.shape[1] / 100) ** 0.25) + 1  # 5 for T = 30, 7 for T = 100
    while most < limit and can_take(most + 1).mean() > 0.5:
        most += 1
    series = index.grid(variable.values)
    if method == "cips":
        series = without_period_means(series, present)
    lags = chosen_lags(series, present, most, trend)
    if (short := ~can_take(lags)).any():
        warn(
            f"The series of {listing(index.entities[short])} are too short for lags={lags}, which "
            f"{variable.name} needs, so the test leaves them out."
        )
    return _keeping(variable, ~short[index.entity_codes]), lags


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
    return _keeping(variable, ~broken[index.entity_codes])


def _require_own_movements(variable: Variable) -> None:
    """Refuse series that the cross-section's mean would explain in full."""
    index, present = variable.index, variable.present
    both = present[:, 1:] & present[:, :-1]
    counts = both.sum(axis=0)
    if (thin := (counts > 0) & (counts < _FEWEST_FOR_CIPS)).any():
        raise _NotForCips(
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
    is_still = means <= 1e-20 * mine.mean()
    if (same := same | is_still).any():
        raise (_NotForCips if is_still.all() else ValueError)(
            f"The series of {listing(index.entities[same])} move exactly with the mean of "
            f"{variable.name!r}, or that mean does not move, so CIPS has nothing to test. It takes "
            "neither a variable that all entities share, nor one less its periods' means."
        )


def _require_series(variable: Variable, least: int, too_short: type[ValueError]) -> None:
    """Refuse series that are too short, that skip periods or that do not move."""
    index, present = variable.index, variable.present
    grid, lengths = index.grid(variable.values), present.sum(axis=1)
    if lengths.min() < least:
        raise too_short(
            f"The test needs at least {least} periods for each entity, but "
            f"{listing(index.entities[lengths < least])} have fewer."
        )
    index.periods.require_consecutive("The unit root test")
    steps = np.where(present[:, 1:] & present[:, :-1], np.diff(grid, axis=1), np.nan)
    if (flat := np.nanstd(steps, axis=1) <= 1e-12 * np.abs(grid).max(axis=1)).any():
        raise ValueError(
            f"The series of {listing(index.entities[flat])} are constant or straight lines."
        )


def _by_length(index: PanelIndex, values: Array) -> list[Array]:
    """The entities' series, as one array for each length, with NaN in their gaps."""
    present, grid = index.grid(np.ones(len(values), bool)), index.grid(values)
    inside = np.maximum.accumulate(present, 1) & np.maximum.accumulate(present[:, ::-1], 1)[:, ::-1]
    grid, lengths = np.where(present, grid, np.nan), inside.sum(axis=1)
    return [grid[inside & (lengths == n)[:, None]].reshape(-1, n) for n in np.unique(lengths)]
