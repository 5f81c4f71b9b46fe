"""The members of results that show the weights, and how they fall with distance."""

from __future__ import annotations

from typing import Any

import pandas as pd

from spatialpanel._progress import shown
from spatialpanel._types import Axes, Columns
from spatialpanel.fitting.state import FitState
from spatialpanel.inference.hypothesis import HypothesisTest
from spatialpanel.postestimation import decay
from spatialpanel.reporting.decay_plot import plot_decay
from spatialpanel.weights.core import Weights


@shown
class Distances:
    """A part of :class:`Results`."""

    _state: FitState

    @property
    def fitted_weights(self) -> Weights | None:
        """The weights at the estimated rate of a :class:`Decay`; None without one."""
        layout = self._state.layout
        if layout.decay is None:
            return None
        return layout.weights.weights[0]._relabelled(layout.entities)

    def decay_summary(self, alpha: float = 0.05) -> pd.DataFrame:
        """The rate of a :class:`Decay`, and the distance within which half of the weight lies."""
        return decay.decay_frame(self._state, alpha)

    def decay_curves(self, grid: Columns | None = None, alpha: float = 0.05) -> pd.DataFrame:
        """The spillover from one neighbour at each distance, in rows by ``term`` and ``at``.

        That is rho, lambda or a lag's coefficient, times a typical entity's weight on a neighbour
        so far away. The band allows for the errors of both.
        """
        return decay.decay_curve_frame(self._state, grid, alpha)

    def plot_decay(
        self, grid: Columns | None = None, alpha: float = 0.05, *, ax: Axes = None
    ) -> Any:
        """Draw ``decay_curves``, and return the matplotlib figure."""
        return plot_decay(self._state, grid, alpha, ax)

    def test_spillover(self) -> HypothesisTest:
        """Test that all the terms of a :class:`Decay` are zero, in which case it has no rate.

        It joins Wald tests at five rates, under the fit's covariance.
        """
        return decay.spillover_test(self._state)
