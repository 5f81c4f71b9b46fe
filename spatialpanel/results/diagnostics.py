"""The methods of results that question the fit."""

from __future__ import annotations

from typing import Any

import pandas as pd

from spatialpanel._progress import shown
from spatialpanel._types import Seed, Terms
from spatialpanel.diagnostics import fit_tests, instruments
from spatialpanel.diagnostics.assumptions import assumptions_of
from spatialpanel.fitting.state import FitState
from spatialpanel.inference.hypothesis import HypothesisTest
from spatialpanel.inference.wild_cluster import WildTest
from spatialpanel.panel.formulas.subset import Subset
from spatialpanel.results.factors import Factors
from spatialpanel.results.wild import wild_test


@shown
class Diagnostics(Factors):
    """A part of :class:`Results`."""

    _state: FitState
    model: Any

    def check_assumptions(self) -> pd.DataFrame:
        """Quick checks of what this fit assumes, in rows by ``check``.

        The columns are the ``statistic``, its own ``pvalue`` (NaN for a rule of thumb), whether it
        is ``flagged``, and the ``advice`` that answers a flag. The tests together give a false flag
        at most 5% of the time. A departure that the fit already allows for is not flagged.

        Examples
        --------
        >>> import spatialpanel as sp
        >>> sim = sp.datasets.simulate_dynamic_lag(rng=0)
        >>> res = sp.SpatialLag.from_formula(sim.formula, sim.data, **sim.options).fit()
        >>> res.check_assumptions().columns.tolist()
        ['statistic', 'pvalue', 'flagged', 'advice']
        """
        checks = assumptions_of(self._state)
        columns = ["statistic", "pvalue", "flagged", "advice"]
        return pd.DataFrame(list(checks.values()), pd.Index(list(checks), name="check"), columns)

    def wild_test(
        self, restriction: Any, reps: int = 999, rng: Seed = None, groups: Any = None
    ) -> WildTest:
        """The restricted wild cluster bootstrap test, which holds its level with few clusters.

        Parameters
        ----------
        restriction : str or array_like
            As for ``wald_test``. A name alone tests zero, and may be an impact, as ``"x: total"``.
        reps : int
            The number of draws.
        rng : int or Generator, optional
            Their seed.
        groups : str or array_like, optional
            Clusters of entities, as in ``cov_kwds``. By default those of the fit.

        Returns
        -------
        WildTest
            With ``statistic``, ``pvalue`` and, for a single restriction, ``conf_int(alpha)``.

        Examples
        --------
        >>> import spatialpanel as sp
        >>> data, _ = sp.datasets.munnell()
        >>> keys = {"entity": "state", "time": "year"}
        >>> res = sp.PanelRegression.from_formula("np.log(gsp) ~ np.log(emp)", data, **keys).fit()
        >>> res.wild_test("np.log(emp)", rng=0).pvalue
        0.001
        """
        frame = self.model._frame
        if frame is None and (call := self._state.call) and call.data is not None:  # a loaded fit
            frame = call.data.iloc[Subset.of(call.data, call.options.get("subset")).chosen]
        return wild_test(self._state, restriction, reps, rng, groups, frame)

    def first_stage(self) -> pd.DataFrame:
        """The instruments' strength for each instrumented column, ``W.y`` included.

        ``statistic`` is a robust F for what the instruments explain of that column beyond the other
        regressors, and ``df`` counts those instruments. Below 10 they are ``weak``.
        """
        return instruments.first_stage_frame(self._state)

    def test_overidentification(self, levels: bool = False) -> HypothesisTest:
        """Hansen's test that the instruments agree, as robust as the fit's covariance.

        After system GMM, ``levels`` tests only the lagged differences that instrument the levels.
        """
        return instruments.overidentification(self._state, levels)

    def test_serial_correlation(self, order: int = 2) -> HypothesisTest:
        """Arellano and Bond's test on the differenced residuals, after GMM.

        Differencing correlates them at order 1. Correlation at order 2 rules out the second lags
        as instruments.
        """
        return instruments.serial_correlation(self._state, order)

    def test_exogeneity(self) -> HypothesisTest:
        """Test that the ``endogenous`` regressors need no instruments, given that W y has them."""
        return instruments.exogeneity(self._state)

    def test_constancy(
        self,
        terms: Terms | None = None,
        reps: int = 499,
        rng: Seed = None,
        n_jobs: int | None = 1,
        progress: bool = True,
    ) -> HypothesisTest:
        """Test that the varying ``terms``, by default all at once, have constant coefficients.

        The p-value allows for heteroskedasticity, and after ``cov_type="cluster"`` for any
        dependence within clusters. The other arguments are those of ``bootstrap``. Under spatial,
        Conley or two-way errors it is the Wald test of ``curve_summary``, which needs no draws.

        ``"rho"`` tests that ``rho_by`` makes no difference, by a Wald test that needs no draws. It
        is never part of the default, unless nothing else varies.
        """
        return fit_tests.constancy(self._state, terms, reps, rng, n_jobs, progress)

    def test_residuals(
        self, reps: int = 199, rng: Seed = 0, n_jobs: int | None = 1, progress: bool = True
    ) -> pd.DataFrame:
        """Test the innovations for spatial, cross-sectional and serial dependence.

        The columns are the ``statistic``, the value ``expected`` without dependence, and the
        two-sided ``pvalue`` from a wild bootstrap, whose arguments are those of ``bootstrap``.
        """
        return fit_tests.residual_table(self._state, reps, rng, n_jobs, progress)
