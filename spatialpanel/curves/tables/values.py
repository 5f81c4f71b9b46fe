"""The curves at given points, with all that their errors need."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from spatialpanel._checks import Array, listing, warn
from spatialpanel.curves.bases.b_splines import Basis
from spatialpanel.curves.smoothers.curve_table import CurveTable
from spatialpanel.curves.tables.grids import by_values, is_blank
from spatialpanel.curves.tables.rho_curve import parameter_curves
from spatialpanel.fitting.state import FitState
from spatialpanel.inference.covariance_types import covariance_class
from spatialpanel.numerics.size_limits import size_limits

# A robust variance from fewer effective groups than the first is withheld. Up to the second it is
# corrected in full, and the correction fades out by the third.
_FEWEST_GROUPS, _FEW_GROUPS, _MANY_GROUPS = 3.0, 15.0, 25.0


@dataclass(frozen=True)
class CurveValues:
    """Linear functions of the curves, a row each. ``design`` maps the table's errors to theirs."""

    coef: Array
    centre: Array
    table: CurveTable
    design: Array
    df: Array  # of each row's t distribution; infinite for the normal
    blank: Array  # rows of which the data say nothing
    withheld: Array  # rows that have an estimate, but no error that can be trusted
    inflation: Array  # the factor on each robust error for few groups, which ``design`` holds

    @classmethod
    def of(cls, state: FitState, table: CurveTable, design: Array) -> CurveValues:
        df = state.df_of(design, table.own_cov, table.own_precise_cov)
        df = np.full(len(design), np.inf) if df is None else df
        unmarked = np.zeros(len(design), bool)
        coef, centre = design @ table.coefs, design @ table.centre
        return cls(coef, centre, table, design, df, unmarked, unmarked, np.ones(len(design)))

    @property
    def se(self) -> Array:
        variances = (self.design @ self.table.own_cov * self.design).sum(axis=1)
        return np.sqrt(np.maximum(variances, 0))

    @property
    def draws(self) -> Array | None:
        if self.table.draws is None:
            return None
        return self.centre + (self.table.draws - self.table.centre) @ self.design.T

    def followed_by(self, other: CurveValues) -> CurveValues:
        """These rows, and then others from the same table."""
        rows = (field.name for field in fields(self) if field.name != "table")
        joined = {
            name: np.concatenate([getattr(self, name), getattr(other, name)]) for name in rows
        }
        return CurveValues(table=self.table, **joined)

    def frame(self, state: FitState, index: pd.Index, alpha: float) -> pd.DataFrame:
        frame = state.table(index, self.coef, self.se, alpha, self.centre, self.draws, self.df)
        return masked(frame, self.blank, self.withheld)

    def widened(self, frame: pd.DataFrame, critical: Array | float, df: int | None) -> pd.DataFrame:
        """The table with a band for these ``critical`` values of a t law with so many df."""
        # Where a point has fewer degrees of freedom, it keeps the same tail probability.
        half = self.se * stats.t.isf(stats.t.sf(critical, df or np.inf), self.df)
        half = np.where(self.withheld | self.blank, np.nan, half)
        return frame.assign(
            lower=np.minimum(frame["lower"], self.centre - half),
            upper=np.maximum(frame["upper"], self.centre + half),
        )


def masked(frame: pd.DataFrame, blank: Array, withheld: Array) -> pd.DataFrame:
    """The table with NaN in ``blank`` rows, and in all but ``coef`` of ``withheld`` ones."""
    frame.iloc[blank], frame.iloc[withheld, 1:] = np.nan, np.nan
    return frame


def warn_of_withheld(state: FitState, frame: pd.DataFrame) -> None:
    """Name the curves whose robust errors are withheld somewhere in a table."""
    if (lacking := frame["lower"].isna() & frame["coef"].notna()).any():
        warn(withheld_note(state, frame.index.get_level_values(0)[lacking].unique()))


def withheld_note(state: FitState, names: Any) -> str:
    """Why the errors of these curves are NaN."""
    kind = state.record.cov_type
    cause = covariance_class(kind).why_withheld
    return f"The {kind} standard errors of {listing(names)} are withheld where {cause}."


def stored_table(state: FitState) -> CurveTable:
    """The varying terms' splines or kernel curves, with their covariance with the parameters."""
    if state.record.curves is None:
        live = state.needing_data("A curve")
        state.record.curves = live.reader().table(live.covariance)
    return state.record.curves


def with_parameter_curves(state: FitState, table: CurveTable | None = None) -> CurveTable:
    """All of ``Layout.curves``. The varying terms come from ``table``, or else the stored one."""
    own = [table or stored_table(state)] if state.layout.varying else []
    return CurveTable.joined([*own, *(curve.table for curve in parameter_curves(state))])


def mean_rows(state: FitState, table: CurveTable) -> Array:
    """The rows (2, curves, coefficients of ``table``) that give curves' means and mean slopes."""

    def of_terms() -> Array:
        bases = enumerate(stored_table(state).bases)
        return np.hstack([_sample_means(state, k, basis) for k, basis in bases])

    own = [state.derived("curve means", of_terms)] if state.record.by else []
    means = np.hstack([*own, *(curve.means for curve in parameter_curves(state))])
    rows = [table.embedded(k, means[:, table.block(k)]) for k in range(len(table.bases))]
    return np.stack(rows, axis=1)


def _sample_means(state: FitState, curve: int, basis: Basis) -> Array:
    sample = state.needing_data("This mean of a curve").design.sample
    kept = ~by_values(state)[curve].is_blank(by := sample.index(curve))
    return basis.means(
        by[kept], None if sample.weights is None else sample.weights[sample.observed][kept]
    )


def _means_of(state: FitState, table: CurveTable, curve: int, order: int) -> Array:
    """The sample's means of one curve's basis functions in ``table``, or of their slopes."""
    if order > 1:
        raise ValueError("base='mean' is available for a curve and its first derivative only.")
    stored = with_parameter_curves(state)
    if np.array_equal(table.bases[curve].knots, stored.bases[curve].knots):
        return mean_rows(state, stored)[order, curve, stored.block(curve)]
    return _sample_means(state, curve, table.bases[curve])[order]


def point_values(state: FitState, points: Sequence[Array]) -> tuple[Array, Array]:
    """The curves and the centres of their bands, exact wherever the data are at hand."""
    live = state.live
    if live is None or live.smoother.is_parametric:
        table = stored_table(state)
        coef, centre = (
            np.concatenate([table.values(k, at, coefs) for k, at in enumerate(points)])
            for coefs in (table.coefs, table.centre)
        )
        return coef, centre
    # Kernel curves share one index, and so their points.
    places = np.unique(points[0], return_inverse=True)[1]
    found = live.reader(points[0]).read(live.estimate, live.design.sample.y)
    coef, centre = (part.reshape(len(points), -1)[:, places].ravel() for part in found)
    return coef, centre


def curve_values(
    state: FitState,
    points: Sequence[Array],
    table: CurveTable | None = None,
    derivative: int | Sequence[int] = 0,
    less: Sequence[Array | None] | None = None,
) -> CurveValues:
    """Each curve at its points, curve after curve, from ``table`` if one is given.

    ``less`` says for each curve which value to subtract: that at one point, that of the sample's
    mean for no points, or none for None.
    """
    live, exact, smoother = state.live, False, state.record.smoother
    is_kernel = smoother is not None and not smoother.is_parametric
    if table is None and live and is_kernel and not np.any(derivative) and less is None:
        exact = bool(state.record.draws) or len(points[0]) > size_limits().exact_kernel_points
        table = None if exact else live.table_at(points[0])
    table, by = table or with_parameter_curves(state), by_values(state)
    orders = np.broadcast_to(derivative, len(points)).tolist()
    rows = [
        table.embedded(k, table.bases[k].derivative(at, orders[k])) for k, at in enumerate(points)
    ]
    blank = [is_blank(state, k, at) for k, at in enumerate(points)]
    for k, base in enumerate(less or ()):
        if base is not None and not len(base):
            rows[k] = rows[k] - table.embedded(k, _means_of(state, table, k, orders[k])[None])
        elif base is not None:
            rows[k] = rows[k] - table.embedded(k, table.bases[k].derivative(base, orders[k]))
            blank[k] = blank[k] | by[k].is_blank(base).any()
    values = replace(CurveValues.of(state, table, np.vstack(rows)), blank=np.concatenate(blank))
    if exact:
        coef, centre = point_values(state, points)
        values = replace(values, coef=coef, centre=centre)
    return values if table.reliability is None else _guarded(values, points, less)


def _guarded(values: CurveValues, points: Sequence[Array], less: Any) -> CurveValues:
    """Correct robust errors where few groups inform a point.

    The fit pulls those groups' residuals towards zero, so with G of them the variance is too small
    by about 1 / G, and has G - 1 degrees of freedom. It is also never taken below the model's own.
    """
    table = values.table
    assert table.reliability is not None
    counts, floors = [], []
    for k, (at, (probes, count, floor)) in enumerate(zip(points, table.reliability)):
        single = less is not None and less[k] is not None and len(less[k]) == 1
        between = table.bases[k].between
        counts.append(
            np.minimum(
                between(at, probes, count),
                np.interp(less[k][0], probes, count) if single else np.inf,
            )
        )
        floors.append(np.exp(between(at, probes, np.log(np.maximum(floor, 1e-300)))))
    count, floor = np.concatenate(counts), np.concatenate(floors)
    # Few entities inform any point of a surface, so there the floor stands in for withholding.
    is_surface = np.concatenate(
        [np.full(len(at), not b.n_slopes) for at, b in zip(points, table.bases)]
    )
    withheld, count = (
        count < np.where(is_surface, 0.5, _FEWEST_GROUPS),
        np.maximum(count, _FEWEST_GROUPS),
    )
    share = np.clip((_MANY_GROUPS - count) / (_MANY_GROUPS - _FEW_GROUPS), 0, 1)
    plain = np.vstack(
        [table.embedded(k, table.bases[k](at).toarray()) for k, at in enumerate(points)]
    )
    robust, total = (
        np.maximum((plain @ cov * plain).sum(axis=1), 1e-300)
        for cov in (table.sampling_cov, table.own_cov)
    )
    added = np.maximum(robust * count / (count - 1), floor) - robust
    inflation = np.where(withheld, 1, np.sqrt(1 + share * added / total))
    # Only what a robust variance has beyond its floor and the allowance for bias is noisy.
    noisy = np.where(is_surface, np.minimum(robust / (total + added), 1), 1) ** 2
    df = 1 / np.maximum(share * noisy / (count - 1) + (1 - share) / values.df, 1 / values.df)
    design = values.design * inflation[:, None]
    return replace(values, design=design, df=df, withheld=withheld, inflation=inflation)


def joint_values(state: FitState) -> tuple[Array, Array, Array]:
    """The parameters and then the curves' coefficients: estimates, centres and covariance."""
    record = state.record
    if not state.layout.varying:
        return record.params, record.centre, record.cov
    table = stored_table(state)
    return np.append(record.params, table.coefs), np.append(record.centre, table.centre), table.cov
