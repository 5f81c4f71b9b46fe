"""The results of a quantile regression of the outcome."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._progress import shown
from spatialpanel._types import Axes, Frame, Terms
from spatialpanel.fitting.other_quantiles import own_quantile
from spatialpanel.inference.hypothesis import HypothesisTest
from spatialpanel.postestimation.prediction.quantiles import predicted_quantiles
from spatialpanel.postestimation.quantile_process import QuantileProcess
from spatialpanel.postestimation.quantiles import quantile_levels
from spatialpanel.reporting import plots
from spatialpanel.results.results import Results, either
from spatialpanel.weights.core import WeightsLike

Levels = float | Sequence[float] | None


@shown
class QuantRegResults(Results):
    """The results of :class:`SpatialQuantReg` at one quantile, with methods for all quantiles.

    In those, ``q`` is by default the deciles that the panel is long enough for. Impacts hold every
    entity's rank at q. ``fittedvalues`` are the quantiles given the neighbours' observed outcomes.

    Examples
    --------
    >>> import spatialpanel as sp
    >>> sim = sp.datasets.simulate_quantile_lag(rng=0)
    >>> res = sp.SpatialQuantReg.from_formula(sim.formula, sim.data, **sim.options).fit()
    >>> res.quantile_coefs([0.1, 0.9]).xs("x", level="term")["coef"].round(1).tolist()
    [0.6, 1.4]
    >>> res.test_equality("x").pvalue < 0.01
    True
    """

    @property
    def q(self) -> float:
        """The quantile of ``params``."""
        return own_quantile(self._state)

    def quantile_coefs(
        self, q: Levels = None, alpha: float = 0.05, band: str = "pointwise"
    ) -> pd.DataFrame:
        """The parameters, in rows by ``q`` and ``term``.

        With ``band="simultaneous"``, each term's band covers it at all of these quantiles at once.
        """
        return QuantileProcess(self._state, q).frame(alpha, band)

    def quantile_impacts(
        self, q: Levels = None, alpha: float = 0.05, varying: bool = False
    ) -> pd.DataFrame:
        """``impacts`` at each quantile, in rows by ``q``, ``term`` and ``effect``."""
        return QuantileProcess(self._state, q).impacts(alpha, varying)

    def test_equality(self, terms: Terms | None = None, q: Levels = None) -> HypothesisTest:
        """Test that the coefficients of ``terms`` are the same at all the quantiles ``q``.

        By default that is all but an intercept. The test follows the fit's covariance.
        """
        return QuantileProcess(self._state, q).test_equality(terms)

    def plot_quantiles(
        self, q: Levels = None, alpha: float = 0.05, band: str = "pointwise", *, ax: Axes = None
    ) -> Any:
        """Draw ``quantile_coefs`` against q, with a panel for each term, and return the figure."""
        return plots.plot_quantiles(
            self.quantile_coefs(q, alpha, band), alpha, band, ax, "coefficient"
        )

    def predict(  # type: ignore[override]
        self,
        new_data: Frame | None = None,
        transform: bool = True,
        *,
        q: Levels = None,
        exog: Frame | None = None,
        w: WeightsLike | None = None,
        dynamic: bool = True,
    ) -> pd.Series | pd.DataFrame:
        """Each row's quantile of the outcome, with its neighbours at their predicted medians.

        ``q`` is by default the fit's, and several give a column each. Quantiles that would cross
        are put in order. The other arguments are those of :meth:`Results.predict`.
        """
        if not transform:
            raise ValueError("A quantile needs each row's entity and period. Pass a DataFrame.")
        levels = quantile_levels(self.q if q is None else q)
        frame = predicted_quantiles(self._state, either(new_data, exog), levels, w)
        return frame if np.asarray(q).ndim else frame.iloc[:, 0].rename(None)

    def get_prediction(self, *args: Any, **options: Any) -> Any:
        """Refused: predicted quantiles are the interval."""
        raise ValueError("For an interval of the outcome, use predict(q=[0.1, 0.9]).")
