"""The curves' values with bands, their summary, and their constant counterparts."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._checks import Array, check_choice, check_count
from spatialpanel.curves.columns import absorbed_intercept
from spatialpanel.curves.smoothers.constancy import held_constant
from spatialpanel.curves.smoothers.curve_table import CurveTable, blocks_of
from spatialpanel.curves.tables.grids import (
    along_one_index,
    by_values,
    for_index,
    labels_at,
    read_grid,
    resolve_grids,
    without_surfaces,
)
from spatialpanel.curves.tables.rho_curve import parameter_curves
from spatialpanel.curves.tables.values import (
    CurveValues,
    curve_values,
    mean_rows,
    stored_table,
    warn_of_withheld,
    with_parameter_curves,
)
from spatialpanel.estimators.quantreg.smoothed import NoSolution
from spatialpanel.fitting.record import QUANTILES, ByValues
from spatialpanel.fitting.state import FitState
from spatialpanel.inference.hypothesis import wald_pvalue

_TEST_POINTS = 40


def band_table(state: FitState) -> CurveTable | None:
    """The less smooth curves for simultaneous bands, unless the smoother's size was given."""
    record = state.record
    if record.rule and record.band_curves is None:
        live = state.needing_data("A simultaneous band")
        reader = live.band_reader()
        record.band_curves = record.curves if reader is None else reader.table(live.covariance)
    if not (others := [curve.band_table for curve in parameter_curves(state)]):
        return record.band_curves
    own = [record.band_curves or stored_table(state)] if state.layout.varying else []
    return CurveTable.joined([*own, *others])


def curve_frame(
    state: FitState, grid: Any, alpha: float, band: str, base: Any = None, derivative: int = 0
) -> pd.DataFrame:
    """Rows by term and point."""
    check_choice("band", band, ("pointwise", "simultaneous"))
    check_count("derivative", derivative, 0)
    orders = derivative * np.isin(range(len(by_values(state))), along_one_index(state))
    points, labels = resolve_grids(state, grid)
    less = None if base is None else [_base_points(state, k, base) for k in range(len(points))]

    def values_at(at: Sequence[Array], table: CurveTable | None = None) -> CurveValues:
        return curve_values(state, at, table, orders.tolist(), less)

    values = values_at(points)
    names = [curve.name for curve in state.layout.curves]
    frame = values.frame(state, by_term(names, labels), alpha)
    if band == "simultaneous":
        # The supremum runs over the whole range, so a band does not depend on where it is read.
        everywhere = [np.union1d(by.grid, by.ends) for by in by_values(state)]
        richer = band_table(state)
        values = values if richer is None else values_at(points, richer)
        same = all(map(np.array_equal, points, everywhere))
        whole = values if same else values_at(everywhere, richer)
        drawn, df = ~(whole.blank | whole.withheld), state.record.cov_df
        critical = [
            whole.table.supremum(whole.design[rows][drawn[rows]], alpha, df)
            if drawn[rows].any()
            else np.nan
            for rows in blocks_of([len(at) for at in everywhere])
        ]
        frame = values.widened(frame, np.repeat(critical, [len(at) for at in points]), df)
    frame = without_surfaces(state, frame)
    warn_of_withheld(state, frame)
    return frame


def by_term(names: Sequence[str], labels: Sequence[pd.Index]) -> pd.MultiIndex:
    """The index of a table in which each term has its own points."""
    if all(own.equals(labels[0]) for own in labels):
        return pd.MultiIndex.from_product([names, labels[0]], names=["term", "at"])
    terms = np.repeat(np.array(names, object), [len(own) for own in labels])
    return pd.MultiIndex.from_arrays(
        [terms, labels[0].append(list(labels[1:]))], names=["term", "at"]
    )


def _base_points(state: FitState, curve: int, base: Any) -> Array | None:
    """The point from which a curve is measured, in the form that ``curve_values`` takes."""
    own, values = for_index(state, curve, base, "base"), by_values(state)[curve]
    if own is None:
        return None
    if isinstance(own, str) and own == "mean":
        return np.zeros(0)
    points = read_grid(state, curve, base, "base")[0]
    if len(points) != 1 or not values.ends[0] <= points[0] <= values.ends[1]:
        low, high = labels_at(state, curve, values.ends)
        raise ValueError(f"base must be 'mean' or one value from {low} to {high}, not {own!r}.")
    return points


def summary_frame(state: FitState, alpha: float) -> pd.DataFrame:
    """Rows by term: the curve's mean, its effective df, and tests that it is zero or constant."""
    by_values(state)  # which refuses a model without curves
    table, record = with_parameter_curves(state), state.record
    if record.curve_df is None:
        record.curve_df = state.needing_data("curve_summary()").estimator.curves.df_by_curve()
    edf = [*record.curve_df, *(curve.df for curve in parameter_curves(state))]
    means = mean_rows(state, table)[0]
    index = pd.Index([curve.name for curve in state.layout.curves], name="term")
    found = CurveValues.of(state, table, means)
    centred = np.array([curve.is_centred for curve in state.layout.curves])
    frame = replace(found, coef=found.centre, withheld=unknowable(table)).frame(state, index, alpha)
    frame.iloc[centred] = [0.0, 0.0, np.nan, 0.0, 0.0]
    tests = [
        [squares_test(table, shape, inflation, df)[1] for shape in (rows, departures)]
        for rows, departures, inflation, df in _test_rows(state, table)
    ]
    p_zero, p_constant = np.transpose(tests)
    if record.rule and record.smoother and record.smoother.has_steps:
        # The thresholds were chosen to make the steps large, so these tests would reject too often.
        p_zero[: len(state.layout.varying)] = p_constant[: len(state.layout.varying)] = np.nan
    return frame.assign(edf=edf, p_zero=p_zero, p_constant=p_constant)


def _test_rows(state: FitState, table: CurveTable) -> list[tuple[Array, Array, Array, Array]]:
    """For each curve: the rows that give it at its test points, and its departures from a constant
    coefficient, which for a smooth term is a line. Their errors' inflation and their df follow."""
    points, means = (
        [
            basis.probes if curve.by in state.layout.surfaces else spread_points(values)
            for curve, basis, values in zip(state.layout.curves, table.bases, by_values(state))
        ],
        mean_rows(state, table)[0],
    )
    values, found = curve_values(state, points, table), []
    for curve, rows in enumerate(blocks_of([len(at) for at in points])):
        used = ~(values.blank | values.withheld)[rows]
        at = points[curve][used]
        plain = table.embedded(curve, table.bases[curve](at).toarray())
        departures = plain - means[curve]
        if state.layout.curves[curve].is_smooth and len(at):
            line = np.linalg.qr(np.vander(at - at.mean(), 2))[0]
            departures = (plain - line @ (line.T @ plain)) * (
                min(len(at), table.bases[curve].df) > 2
            )
        found.append((plain, departures, values.inflation[rows][used, None], values.df[rows][used]))
    return found


def flatness_test(state: FitState, curves: Sequence[int]) -> tuple[float, float, float]:
    """The ``squares_test`` that each of these curves has a constant coefficient."""
    table = with_parameter_curves(state)
    found = _test_rows(state, table)
    return squares_test(table, *map(np.concatenate, zip(*(found[k][1:] for k in curves))))


def unknowable(table: CurveTable) -> Array:
    """Which curves the covariance says nothing of, at any point."""
    if table.reliability is None:
        return np.zeros(len(table.bases), bool)
    return np.array([not rows[1].any() for rows in table.reliability])


def spread_points(values: ByValues) -> Array:
    """Points that are spread about as the rows are, or all of an index's few values."""
    if len(values.grid) < _TEST_POINTS:
        return values.grid
    known = np.concatenate([values.grid[:1], values.quantiles, values.grid[-1:]])
    return np.interp((np.arange(_TEST_POINTS) + 0.5) / _TEST_POINTS, [0, *QUANTILES, 1], known)


def squares_test(
    table: CurveTable, rows: Array, inflation: Array, df: Array
) -> tuple[float, float, float]:
    """The test that ``rows`` of the curves are all zero, by the sum of their squared t values.

    Under the null the rows have no smoothing bias, so the sum is a mixture of chi-squares whose
    weights come from their sampling covariance. Satterthwaite's approximation matches two moments.
    The answer is the chi-squared statistic, its p-value and its df.
    """
    scaled = rows * inflation
    cov = scaled @ table.sampling_cov @ scaled.T
    variances = np.diag(cov)
    if len(rows) < 2 or not variances.max() > 0:
        return np.nan, np.nan, np.nan
    # Where a difference is known almost exactly, it must not count as if it were informative.
    scale = np.sqrt(np.maximum(variances, 0.1 * np.median(variances)))
    cov = cov / scale / scale[:, None]
    ratio = np.square(rows @ table.centre / scale).sum() / np.trace(cov)
    own_df = float(np.trace(cov) ** 2 / np.square(cov).sum())
    return float(ratio * own_df), wald_pvalue(ratio * own_df, own_df, np.median(df)), own_df


def constant_line(state: FitState, curve: int, at: Array, base: Any, derivative: int) -> Array:
    """What ``curves`` would give at these points if this term had a constant coefficient."""
    origin = None if base is None else _base_points(state, curve, base)
    if not state.layout.curves[curve].is_smooth:
        is_change = derivative or origin is not None
        return np.full(len(at), 0.0 if is_change else _constant_estimate(state, curve))
    slope, table = _constant_estimate(state, curve), stored_table(state)
    if derivative:
        return np.full(len(at), slope * (derivative == 1 and origin is None))
    mean = mean_rows(state, table)[0, curve, table.block(curve)] @ table.bases[curve].centres
    return slope * (at - (mean if origin is None or not len(origin) else origin[0]))


def _constant_estimate(state: FitState, curve: int) -> float:
    if (beyond := curve - len(state.layout.varying)) >= 0:
        return parameter_curves(state)[beyond].held_constant()
    return float(constant_estimates(state)[curve])


def constant_estimates(state: FitState) -> Array:
    """Each varying term's coefficient, or smooth term's slope, when it alone is held constant."""
    return state.derived("constant curves", lambda: _held_constant(state))


def _held_constant(state: FitState) -> Array:
    estimator = state.needing_data("The constant-coefficient fit").estimator
    sample, found = estimator.sample, np.zeros(len(state.layout.varying))
    lines = state.layout.smooth_terms
    for curve in np.flatnonzero(~sample.centred | lines):
        constant = held_constant(estimator, np.arange(len(found)) == curve, lines)
        try:
            estimate = constant.solve(estimator.maximum.theta)
        except NoSolution:  # which only costs a plot its dashed line
            found[curve] = np.nan
            continue
        if curve == absorbed_intercept(sample, estimator.fixed):
            residuals = constant.residuals(estimate)
            found[curve] = np.vdot(
                estimator.fixed.level_weights(),
                residuals.partial - residuals.curves - residuals.errors,
            )
        else:
            found[curve] = estimate.coefs[sample.exog.shape[2]]
    return found
