"""Results with the second stage of the quantile model."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import pandas as pd

from spatialpanel._progress import shown
from spatialpanel._types import Axes, Seed, Terms
from spatialpanel.inference.hypothesis import HypothesisTest
from spatialpanel.postestimation.quantiles import QuantileTables
from spatialpanel.reporting import plots
from spatialpanel.results.results import Results


@shown
class QuantileResults(Results):
    """The results of :class:`SpatialQuantile`, which add the quantiles of the entity effects.

    Here ``entity_effects`` are the time-invariant terms plus each entity's mean residual. After
    ``bootstrap``, the errors and intervals below come from bootstrapping both stages.

    Examples
    --------
    >>> import spatialpanel as sp
    >>> sim = sp.datasets.simulate_dynamic_quantile(rng=0)
    >>> res = sp.SpatialQuantile.from_formula(sim.formula, sim.data, **sim.options).fit()
    >>> res.effect_quantiles([0.25, 0.75]).shape
    (100, 2)
    """

    @cached_property
    def _tables(self) -> QuantileTables:
        return QuantileTables(self._state)

    def quantile_coefs(
        self, q: Any = (0.25, 0.5, 0.75), alpha: float = 0.05, band: str = "pointwise"
    ) -> pd.DataFrame:
        """The weighted conditional quantile estimator, in rows by ``q`` and ``term``.

        The q-th quantile of an entity's effect is its location plus these coefficients times one
        and its absolute scale covariates. With ``band="simultaneous"``, each term's band covers it
        at all levels from the least to the greatest ``q`` at once.

        Examples
        --------
        >>> import spatialpanel as sp
        >>> sim = sp.datasets.simulate_dynamic_quantile(rng=0)
        >>> res = sp.SpatialQuantile.from_formula(sim.formula, sim.data, **sim.options).fit()
        >>> res.quantile_coefs([0.25, 0.75]).xs("x", level="term")[["coef", "se"]].round(2)
              coef    se
        q
        0.25 -0.54  0.83
        0.75  0.71  0.64
        """
        return self._tables.quantile_coefs(q, alpha, band)

    def test_equality(
        self,
        terms: Terms | None = None,
        q: Any = (0.1, 0.25, 0.5, 0.75, 0.9),
        reps: int = 499,
        rng: Seed = 0,
    ) -> HypothesisTest:
        """Test that the coefficients of ``terms`` are the same at all the quantiles ``q``.

        That is so if they do not enter the scale. By default all scale covariates are tested at
        once. ``q`` is as for ``scale_coefs``. The p-value comes from ``reps`` permutations of the
        entities, with the seed ``rng``.
        """
        return self._tables.test_equality(terms, q, reps, rng)

    def scale_coefs(self, method: str = "wqae", alpha: float = 0.05, q: Any = None) -> pd.DataFrame:
        """The scale coefficients over the scale intercept, in rows by ``term``.

        Parameters
        ----------
        method : {"wqae", "pilot", "qmle"}
            The optimally weighted average over the quantiles, their plain average, or the ratio
            of the first stage's estimates. The pilot has errors only after a bootstrap.
        alpha : float
            One minus the level of the intervals.
        q : int or sequence of float, optional
            The levels of those quantiles, or a number of evenly spaced ones. By default the nine
            deciles.

        Notes
        -----
        The intercept is one by definition. The weighted average's ``se`` counts both stages, and
        its interval is Fieller's for a ratio: it is not symmetric, and has no upper limit where
        the scale intercept may be zero. A ratio has heavy tails, so its bootstrap ``se`` is the
        half-width of the central 68% of the draws.
        """
        return self._tables.scale_coefs(method, alpha, q)

    def effect_quantiles(self, q: Any) -> pd.Series | pd.DataFrame:
        """Each entity's conditional quantile of its effect, given its covariates.

        One ``q`` gives a Series by entity. Several give a DataFrame with a column for each.
        """
        return self._tables.effect_quantiles(q)

    def plot_quantiles(
        self, q: Any = None, alpha: float = 0.05, band: str = "pointwise", *, ax: Axes = None
    ) -> Any:
        """Draw ``quantile_coefs`` against q, by default at the deciles, and return the figure."""
        q = [k / 10 for k in range(1, 10)] if q is None else q
        return plots.plot_quantiles(
            self.quantile_coefs(q, alpha, band), alpha, band, ax, "coefficient in the entity effect"
        )
