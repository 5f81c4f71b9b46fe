"""A quantile regression's coefficients at several quantiles, with their joint covariance."""

from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import stats

from spatialpanel._checks import Array, check_choice, listing, suggestion
from spatialpanel.curves.smoothers.curve_table import normal_supremum
from spatialpanel.fitting.other_quantiles import at_quantile, deciles_of
from spatialpanel.fitting.state import FitState
from spatialpanel.inference.covariance import GroupedCovariance
from spatialpanel.inference.hypothesis import (
    HypothesisTest,
    wald_method,
    wald_pvalue,
    wald_statistic,
)
from spatialpanel.postestimation.impacts.tables import impact_table
from spatialpanel.postestimation.quantiles import distinct_levels
from spatialpanel.regression.projection import cross, entity_sums


class QuantileProcess:
    """``q`` is by default the deciles that the panel is long enough for."""

    def __init__(self, state: FitState, q: Any) -> None:
        self._state = state
        self.levels = deciles_of(state) if q is None else distinct_levels(q, 1).tolist()
        self.fits = {level: at_quantile(state, level) for level in self.levels}
        self._names = state.layout.param_names

    def covariances(self) -> list[Array]:
        """Those of the parameters, quantile after quantile: the fit's, and one of full rank.

        Each term's rows are scaled so that its variances agree on average with the fits' own.
        """
        return self._state.derived(f"quantile covariances {self.levels}", self._covariances)

    def _covariances(self) -> list[Array]:
        lives = [one.needing_data("A test across these quantiles") for one in self.fits.values()]
        terms, covariance = np.dstack([one.influence() for one in lives]), lives[0].covariance
        sums, independent = entity_sums(terms), cross(terms, terms)
        # The jackknife's noise is shared within an entity, whatever the errors do.
        is_wider = (
            isinstance(covariance, GroupedCovariance) and covariance.allows_serial_correlation
        )
        own = (
            cast(GroupedCovariance, covariance).of_cells(terms)
            if is_wider
            else np.cov(sums.T) * len(sums)
        )
        own = np.atleast_2d(own)
        wanted = np.sum([one.shown.cov.diagonal() for one in self.fits.values()], axis=0)
        seen = own.diagonal().reshape(len(lives), -1).sum(axis=0)
        factors = np.tile(np.sqrt(wanted / np.maximum(seen, 1e-300)), len(lives))
        return [own * factors * factors[:, None], independent]

    def frame(self, alpha: float, band: str) -> pd.DataFrame:
        """Rows by quantile and term."""
        check_choice("band", band, ("pointwise", "simultaneous"))
        index = pd.Index(self._names, name="term")
        tables = {
            level: one.table(
                index, one.shown.params, one.shown.cov.diagonal() ** 0.5, alpha, df=one.param_df()
            )
            for level, one in self.fits.items()
        }
        frame = pd.concat(tables, names=["q"])
        if band == "simultaneous":
            half = frame["se"] * np.tile(self._critical_values(alpha), len(tables))
            frame["lower"] = np.minimum(frame["lower"], frame["coef"] - half)
            frame["upper"] = np.maximum(frame["upper"], frame["coef"] + half)
        return frame

    def _least_df(self) -> list[Any]:
        dfs = [one.param_df() for one in self.fits.values()]
        return (
            [None] * len(self._names) if dfs[0] is None else np.min(np.array(dfs), axis=0).tolist()
        )

    def _critical_values(self, alpha: float) -> list[float]:
        """Each term's, from the correlations of independent rows, which are the lowest."""
        cov, size = self.covariances()[1], len(self._names)
        return [
            normal_supremum(np.eye(len(self.levels)), cov[k::size, k::size], alpha, df)
            for k, df in enumerate(self._least_df())
        ]

    def test_equality(self, terms: Any) -> HypothesisTest:
        """Of each term's slope and bend along the quantiles, where its departures would show.

        All the differences would add much noise and little else. The test is Rao and Scott's.
        """
        layout, names = self._state.layout, self._names
        if len(self.levels) < 2:
            raise ValueError("A test of equality needs two or more quantiles.")
        asked = [name for name in names if name != layout.intercept] if terms is None else terms
        asked = [asked] if isinstance(asked, str) else list(asked)
        columns = [column for name in asked for column in layout.terms.get(name, [name])]
        for name in [one for one in columns if one not in names] or [None] * (not columns):
            raise ValueError(
                f"{name!r} is not one of the parameters {listing(names)}.{suggestion(name, names)}"
            )
        picks = np.eye(len(names))[np.isin(names, columns)]
        powers = np.vander(stats.norm.ppf(self.levels), min(len(self.levels), 3), increasing=True)
        rows = np.kron(np.linalg.qr(powers)[0].T[1:], picks)
        values = rows @ np.concatenate([one.shown.params for one in self.fits.values()])
        statistic, df = wald_statistic(values, *(rows @ cov @ rows.T for cov in self.covariances()))
        error_df = min(one.record.cov_df or np.inf for one in self.fits.values())
        null = (
            f"the coefficients of {', '.join(asked)} are the same at {len(self.levels)} quantiles"
        )
        pvalue = wald_pvalue(statistic, df, error_df)
        return HypothesisTest(
            "Wald test of equal quantile coefficients",
            null,
            statistic,
            pvalue,
            df,
            wald_method(error_df),
        )

    def impacts(self, alpha: float, varying: bool) -> pd.DataFrame:
        """Rows by quantile, term and effect."""
        tables = {
            level: impact_table(one, "short", alpha, varying)[0] for level, one in self.fits.items()
        }
        return pd.concat(tables, names=["q"])
