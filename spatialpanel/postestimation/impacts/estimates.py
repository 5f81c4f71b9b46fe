"""Functions of a fit's estimates, with their joint covariance and their joint test."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from spatialpanel._checks import Array
from spatialpanel._memory import check_memory
from spatialpanel.curves.smoothers.curve_table import normal_supremum
from spatialpanel.curves.tables.values import masked
from spatialpanel.fitting.notes import NET_OF_MEANS
from spatialpanel.fitting.state import FitState
from spatialpanel.inference.hypothesis import (
    HypothesisTest,
    wald_method,
    wald_pvalue,
    wald_statistic,
)
from spatialpanel.numerics.roots import square_roots

_BY_ROW = ("coef", "gradients", "blank", "withheld", "most_df", "errors", "draws", "log_slopes")


@dataclass(frozen=True)
class Estimates:
    """``gradients`` (rows, values) are their derivatives in values whose covariance is ``of``.

    Those are the parameters and then any curves' coefficients, or else bootstrap draws. No error is
    less than the one that a ``floor``, which is a covariance of the parameters, gives.
    """

    state: FitState
    coef: Array
    gradients: Array
    blank: Array  # the rows that mean nothing
    withheld: Array  # and those whose errors cannot be trusted
    most_df: Array
    of: Array
    precise: Array | None = None  # the part of ``of`` that adds degrees of freedom
    floor: Array | None = None
    errors: Array | None = None  # if they are known better than from ``of``
    draws: Array | None = None  # (rows, draws)
    log_slopes: Array | None = None  # of long-run rows: their multipliers' logs, in the parameters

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
        by_row = {name: getattr(self, name) for name in _BY_ROW}
        return replace(self, **{k: one[rows] for k, one in by_row.items() if one is not None})

    def simultaneous(self, frame: pd.DataFrame, alpha: float) -> pd.DataFrame:
        """Their table, with a band for each of the three effects, whose rows take turns."""
        frame = frame.copy()
        for k in range(3):
            own = self.taken(np.arange(k, len(frame), 3))
            critical = normal_supremum(np.eye(len(own.coef)), own.correlations, alpha, own.df(True))
            half = frame["se"].iloc[k::3] * critical
            frame.iloc[k::3, 3] = np.minimum(frame["lower"].iloc[k::3], own.coef - half)
            frame.iloc[k::3, 4] = np.maximum(frame["upper"].iloc[k::3], own.coef + half)
        return frame

    def frame(self, index: pd.Index, alpha: float) -> pd.DataFrame:
        """The table."""
        df = None if self.state.record.cov_df is None else np.minimum(self.df(), self.most_df)
        draws = None if self.draws is None else self.draws.T
        frame = self.state.table(index, self.coef, self.se, alpha, None, draws, df)
        if self.log_slopes is not None:
            frame = self._as_ratios(frame, self.log_slopes, df)
        return masked(frame, self.blank, self.withheld)

    def _as_ratios(self, frame: pd.DataFrame, logs: Array, df: Array | None) -> pd.DataFrame:
        """Fieller's (1954) intervals and p-values for long-run impacts, which are ratios.

        An impact is a numerator times its multiplier m, whose inverse is nearly normal. A value u
        from the estimate is rejected if u^2 > t^2 var(estimate + u log m). Where the data cannot
        rule out a unit root, the accepted values are two rays. The far one needs an unstable
        process only if the numerator's sign is known. Otherwise the interval is the whole line.
        """
        coef, se, with_logs = self.coef, self.se, logs @ self.of[: logs.shape[1]]
        shared = (self.gradients * with_logs).sum(axis=1)
        of_log = (with_logs[:, : logs.shape[1]] * logs).sum(axis=1)
        with np.errstate(divide="ignore", invalid="ignore"):
            critical = (frame["upper"] - frame["lower"]).to_numpy() / (2 * se)
            root = np.sqrt((critical * shared) ** 2 + (1 - critical**2 * of_log) * se**2)
            below, above = (
                np.where(divisor > 0, critical * se**2 / divisor, np.inf)
                for divisor in (root + critical * shared, root - critical * shared)
            )
            at_zero = np.sqrt(np.abs(se**2 - 2 * coef * shared + coef**2 * of_log))
            pvalue = 2 * stats.t.sf(np.abs(coef) / at_zero, np.inf if df is None else df)
            is_open = np.isinf(below + above) & (np.abs(coef) < critical * at_zero)
        below, above = np.where(is_open, np.inf, [below, above])
        ratios = frame.assign(pvalue=pvalue, lower=coef - below, upper=coef + above)
        return ratios.where(frame["se"] > 0, frame, axis=0)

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
        statistic, df = wald_statistic(independent @ self.coef, cov, working)
        error_df = self.df(jointly=True)
        law, pvalue = wald_method(error_df), wald_pvalue(statistic, df, error_df)
        return HypothesisTest("Wald test of impacts", null, statistic, pvalue, df, law)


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


Table = tuple[pd.DataFrame, Estimates]
