"""All that a fit found, as plain values."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.curves.smoothers.curve_table import CurveTable
from spatialpanel.curves.smoothers.smoother import Smoother

GAP = "QML's bias"  # the summary's row, in a fit whose estimator was chosen by that
QUANTILES = np.array([0.1, 0.25, 0.5, 0.75, 0.9])


@dataclass(frozen=True)
class ByValues:
    """Where one curve's index lies."""

    grid: Array  # the default points
    quantiles: Array
    ends: Array  # the least and the greatest value
    blanks: Array  # (k, 2): open intervals, in order, in which the data say nothing of the curve

    def is_blank(self, points: Array) -> Array:
        if not len(self.blanks):
            return np.zeros(len(points), bool)
        lower, upper = self.blanks.T
        before = np.searchsorted(lower, points) - 1
        return (before >= 0) & (points < upper[before])


@dataclass(frozen=True)
class Undersmoothed:
    """Where some parameters are penalised: the less biased estimates around which intervals lie.

    The record's covariance and draws are then those of ``centre``.
    """

    centre: Array  # all the parameters, with a lighter penalty on those
    bias: Array  # a root of what smoothing adds to the penalised ones' covariance
    df: float  # their effective degrees of freedom
    rough: Array  # their values without a penalty, around which simultaneous bands lie
    lift: Array  # the linear map from their errors in ``centre`` to their errors in ``rough``


@dataclass
class Record:
    """The estimates. The two tables of curves are filled in on first use, if they are costly."""

    params: Array  # with any coefficients on a basis, which only the presentation leaves out
    cov: Array  # zero for the parameters on an edge
    on_edge: Array
    corrected: bool
    converged: bool
    llf: float
    llf_max: float  # differs from llf after the dynamic bias correction
    likelihood_basis: tuple[float, ...]  # likelihoods compare only where these agree
    df_curves: float
    df_resid: float
    cov_type: str
    cov_options: dict[str, Any]
    cov_text: str
    cov_df: int | None  # the least of any estimate; None for the normal law
    smoother: Smoother | None
    rule: str | None  # how the smoother's size was chosen
    by: Sequence[ByValues] | None
    notes: tuple[str, ...]
    entity_effects: Array | None
    time_effects: Array | None
    resid: Array | None  # on the grid
    absorbed_effects: Array | None = None  # the coefficients of the sample's further terms
    largest_root: float | None = None
    last_outcome: Array | None = None  # (N, 2 p): y and W y in the last periods
    mean_residuals: Array | None = None  # the second stage's outcome
    scale: Array | None = None  # and its regressors
    location: Array | None = None  # (N, m): the time-invariant regressors that it has lost
    # Random effects before the errors' filter, where its weights and so the effects change in time.
    unfiltered_effects: Array | None = None
    estimator: str = "ml"
    estimator_options: dict[str, Any] = field(default_factory=dict)
    summary_rows: dict[str, str] = field(
        default_factory=dict
    )  # the estimator's lines of the summary
    first_stage: dict[str, tuple[float, ...]] | None = None
    factors: Array | None = None  # (T, r)
    loadings: Array | None = None  # (N, r)
    undersmoothed: Undersmoothed | None = None
    working_cov: Array | None = None  # which weighs joint tests, if ``cov`` has too few df
    precise_cov: Array | None = None  # the part of ``cov`` that adds to ``cov_df``
    entity_cov: Array | None = None  # the floor under the errors of an event's effects
    event_raise: Array | None = None  # what that floor has added to the diagonal of ``cov``
    is_small: bool = False  # whether sigma2's interval allows for its skewness
    draws: dict[str, Array] = field(default_factory=dict)
    n_failed: int = 0
    curve_df: Array | None = None
    curves: CurveTable | None = None
    band_curves: CurveTable | None = None
    other_quantiles: dict[float, Record] = field(default_factory=dict)  # once the data are gone
    entities: dict[str, Any] = field(default_factory=dict)  # their own estimates, if they have any
    derived: dict[str, Any] = field(default_factory=dict)  # plain values: see ``FitState.derived``

    @property
    def n_factors(self) -> int:
        return 0 if self.factors is None else self.factors.shape[1]

    @property
    def centre(self) -> Array:
        """The parameters around which intervals lie."""
        return self.params if self.undersmoothed is None else self.undersmoothed.centre

    def of(self, kept: Array) -> Record:
        """The record with only the parameters that the mask marks."""
        draws = {k: v[:, kept] if k == "params" else v for k, v in self.draws.items()}
        params, cov, edge = self.params[kept], self.cov[np.ix_(kept, kept)], self.on_edge[kept]
        working, precise = (
            None if one is None else one[np.ix_(kept, kept)]
            for one in (self.working_cov, self.precise_cov)
        )
        fewer = replace(self, params=params, cov=cov, on_edge=edge, draws=draws)
        return replace(fewer, working_cov=working, precise_cov=precise)
