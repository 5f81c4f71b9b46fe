"""Functions of a fit's estimates, with their joint covariance and their joint test."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._checks import Array
from spatialpanel._memory import check_memory
from spatialpanel.curves.smoothers.curve_table import normal_supremum
from spatialpanel.curves.tables.values import masked
from spatialpanel.fitting.notes import NET_OF_MEANS
from spatialpanel.fitting.state import FitState
from spatialpanel.inference.dependent import square_roots
from spatialpanel.inference.hypothesis import (
    HypothesisTest,
    wald_method,
    wald_pvalue,
    wald_statistic,
)


@dataclass(frozen=True)
class Estimates:
    """``gradients`` (rows, values) are their derivatives in values whose covariance is ``of``.

    Those are the parameters and then any curves' coefficients, or else bootstrap draws. Intervals
    lie around ``centre``, which is ``coef`` unless smoothing has biased that. No error is less than
    the one that a ``floor``, which is a covariance of the parameters, gives.
    """

    state: FitState
    coef: Array
    centre: Array
    gradients: Array
    of: Array
    withheld: Array | bool = False
    floor: Array | None = None
    errors: Array | None = None  # if they are known better than from ``of``
    precise: Array | None = None  # the part of ``of`` that adds degrees of freedom
    is_immediate: bool = False  # whether they are impacts within one period
    is_drawn: bool = False  # whether the values are bootstrap draws

    def df(self, jointly: bool = False) -> Any:
        """Each row's degrees of freedom, or those of a joint test; None for the normal law."""
        return self.state.df_of(self.gradients, self.of, self.precise, jointly)

    def _errors(self, cov: Array) -> Array:
        gradients = self.gradients[:, : len(cov)]
        return np.sqrt(np.maximum((gradients @ cov * gradients).sum(axis=1), 0))

    @property
    def se(self) -> Array:
        own = self._errors(self.of) if self.errors is None else self.errors
        return own if self.floor is None else np.maximum(own, self._errors(self.floor))

    @property
    def correlations(self) -> Array:
        """Under the ``floor`` if there is one, since that has full rank."""
        cov = self.of if self.floor is None else self.floor
        scaled = self.gradients[:, : len(cov)] / np.maximum(self._errors(cov), 1e-150)[:, None]
        return scaled @ cov @ scaled.T

    def taken(self, rows: Array) -> "Estimates":
        withheld = np.broadcast_to(self.withheld, len(self.coef))[rows]
        own = self.coef[rows], self.centre[rows], self.gradients[rows]
        errors = None if self.errors is None else self.errors[rows]
        return Estimates(self.state, *own, self.of, withheld, self.floor, errors, self.precise)

    def simultaneous(self, frame: pd.DataFrame, alpha: float) -> pd.DataFrame:
        """Their table, with a band for each of the three effects, whose rows take turns."""
        frame = frame.copy()
        for k in range(3):
            own = self.taken(np.arange(k, len(frame), 3))
            critical = normal_supremum(np.eye(len(own.coef)), own.correlations, alpha, own.df(True))
            half = frame["se"].iloc[k::3] * critical
            frame.iloc[k::3, 3] = np.minimum(frame["lower"].iloc[k::3], own.centre - half)
            frame.iloc[k::3, 4] = np.maximum(frame["upper"].iloc[k::3], own.centre + half)
        return frame

    def frame(self, index: pd.Index, alpha: float) -> pd.DataFrame:
        """The table, if the three effects take turns in its rows."""
        state, size = self.state, len(self.coef)
        frame = state.table(index, self.coef, self.se, alpha, self.centre, df=self.df())
        blank = infinite_rows(state, size, self.is_immediate)
        return masked(frame, blank, np.broadcast_to(self.withheld, size))

    def cov(self, se: Array) -> Array:
        """The covariance, with the standard errors ``se`` that a table gives."""
        check_memory(f"The covariance of {len(se):,} rows", 24.0 * len(se) ** 2, "Ask for fewer.")
        own = self._errors(self.of)
        gradients = self.gradients * (se / np.where(own > 0, own, np.inf))[:, None]
        cov = gradients @ self.of @ gradients.T
        return (cov + cov.T) / 2

    def test(self, se: Array, null: str) -> HypothesisTest:
        """Wald's test that all are zero. A row that the others imply adds no degree of freedom."""
        record, cov = self.state.record, self.cov(se)
        if not np.isfinite(cov).all():
            raise ValueError("Some of these impacts have no standard error, so they have no test.")
        working = None
        if (weights := record.working_cov if self.floor is None else self.floor) is not None:
            of_params, of_curves = np.split(self.gradients, [len(record.params)], axis=1)
            working = of_params @ weights @ of_params.T
            # Curves have no such covariance, so their part counts by its variance alone.
            own = self.of[len(record.params) :, len(record.params) :]
            working += of_curves * own.diagonal() @ of_curves.T
        independent = square_roots(cov if working is None else working)[1]
        if not len(independent):
            raise ValueError("These impacts are zero by construction, so there is nothing to test.")
        working = None if working is None else independent @ working @ independent.T
        cov = independent @ cov @ independent.T
        statistic, df = wald_statistic(independent @ self.centre, cov, working)
        error_df = self.df(jointly=True)
        law, pvalue = wald_method(error_df), wald_pvalue(statistic, df, error_df)
        return HypothesisTest("Wald test of impacts", null, statistic, pvalue, df, law)


def infinite_rows(state: FitState, size: int, is_immediate: bool) -> Array:
    """Which of so many rows, in which the three effects take turns, an edge leaves no meaning."""
    is_net = (np.arange(size) % 3 == 0) & (is_immediate and state.net_entities > 0)
    return ~is_net & state.explodes


def labelled(state: FitState, frame: pd.DataFrame) -> pd.DataFrame:
    """The table, with a ``note`` column if its direct impacts are net of the period's mean."""
    if not state.net_entities:
        return frame
    return frame.assign(note=np.where(frame["coef"].notna(), NET_OF_MEANS, "withheld"))


def widened(frame: pd.DataFrame, curvatures: Array) -> pd.DataFrame:
    """Intervals that reach further on the side to which a skewed estimate bends.

    ``curvatures`` are its second derivatives along its likeliest error, in standard deviations.
    The other side never narrows, so p-values stay valid.
    """
    reach = ((frame["upper"] - frame["lower"]) / (2 * frame["se"])).fillna(0)
    bend = np.nan_to_num(curvatures) * reach**2 / 2
    return frame.assign(
        lower=frame["lower"] + bend.clip(upper=0), upper=frame["upper"] + bend.clip(lower=0)
    )
