"""Results with the second stage of the quantile model."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import pandas as pd

from spatialpanel.fitting.quantiles import QuantileTables
from spatialpanel.results import plots
from spatialpanel.results.results import Results


class QuantileResults(Results):
    """The results of :class:`SpatialQuantile`, which add the quantiles of the entity effects.

    Here ``entity_effects`` are the time-invariant terms plus each entity's mean residual. After
    ``bootstrap``, the errors and intervals below come from redrawing both stages.
    """

    @cached_property
    def _tables(self) -> QuantileTables:
        return QuantileTables(self._state)

    def quantile_coefs(self, q: Any = (0.25, 0.5, 0.75), alpha: float = 0.05) -> pd.DataFrame:
        """The weighted conditional quantile estimator, in rows by ``q`` and ``term``.

        The q-th quantile of an entity's effect is its location plus these coefficients times one
        and its absolute scale covariates.
        """
        return self._tables.quantile_coefs(q, alpha)

    def scale_coefs(self, method: str = "wqae", alpha: float = 0.05) -> pd.DataFrame:
        """The scale coefficients over the scale intercept, in rows by ``term``.

        Parameters
        ----------
        method : {"wqae", "pilot", "qmle"}
            The optimally weighted average over nine quantiles, their plain average, or the ratio
            of the first stage's estimates. The pilot has errors only after a bootstrap.
        alpha : float
            One minus the level of the intervals.

        Notes
        -----
        The intercept is one by definition. A ratio has heavy tails, so its bootstrap ``se`` is
        the half-width of the central 68% of the draws.
        """
        return self._tables.scale_coefs(method, alpha)

    def effect_quantiles(self, q: Any) -> pd.Series | pd.DataFrame:
        """Each entity's conditional quantile of its effect, given its covariates.

        One ``q`` gives a Series by entity. Several give a DataFrame with a column for each.
        """
        return self._tables.effect_quantiles(q)

    def plot_quantiles(self, q: Any = None, alpha: float = 0.05, *, ax: Any = None) -> Any:
        """Draw ``quantile_coefs`` against q, by default at the deciles, and return the figure."""
        q = QuantileTables.DECILES if q is None else q
        return plots.plot_quantiles(self.quantile_coefs(q, alpha), alpha, ax)
