"""The methods of results that question the fit."""

from __future__ import annotations

from typing import Any

import pandas as pd

from spatialpanel.fitting import hypotheses
from spatialpanel.fitting.state import FitState
from spatialpanel.inference.hypothesis import HypothesisTest


class Diagnostics:
    """A part of :class:`Results`."""

    _state: FitState

    def test_constancy(
        self,
        terms: Any = None,
        reps: int = 499,
        rng: Any = None,
        n_jobs: int | None = 1,
        progress: bool = True,
    ) -> HypothesisTest:
        """Test that the varying ``terms``, by default all at once, have constant coefficients.

        The p-value allows for heteroskedasticity, and after ``cov_type="cluster"`` for any
        dependence within clusters. The other arguments are those of ``bootstrap``.
        """
        return hypotheses.constancy(self._state, terms, reps, rng, n_jobs, progress)

    def test_residuals(
        self, reps: int = 199, rng: Any = 0, n_jobs: int | None = 1, progress: bool = True
    ) -> pd.DataFrame:
        """Test the innovations for spatial, cross-sectional and serial dependence.

        The columns are the ``statistic``, the value ``expected`` without dependence, and the
        two-sided ``pvalue`` from a wild bootstrap, whose arguments are those of ``bootstrap``.
        """
        return hypotheses.residual_table(self._state, reps, rng, n_jobs, progress)
