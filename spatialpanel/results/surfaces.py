"""The members of results that show surfaces, maps and thresholds."""

from typing import Any

import pandas as pd

from spatialpanel._progress import shown
from spatialpanel._types import Axes, Seed
from spatialpanel.curves.tables import regimes
from spatialpanel.curves.tables.surfaces import surface_frame
from spatialpanel.fitting.state import FitState
from spatialpanel.reporting import maps
from spatialpanel.reporting.threshold_plot import plot_thresholds


@shown
class Surfaces:
    """A part of :class:`Results`."""

    _state: FitState

    def surfaces(
        self, at: Any = None, alpha: float = 0.05, band: str = "pointwise"
    ) -> pd.DataFrame:
        """The coefficients that vary over a map, in rows by ``term`` and ``entity``.

        The rows are also by ``period`` if an index changes over time. ``at`` is a frame of other
        points, which has the index's columns; the rows then follow its own. With
        ``band="simultaneous"`` a term's band covers its whole surface at once.
        """
        return surface_frame(self._state, at, alpha, band)

    def plot_map(
        self,
        values: Any,
        geometry: Any = None,
        alpha: float = 0.05,
        band: str = "pointwise",
        *,
        periods: Any = None,
        ax: Axes = None,
    ) -> Any:
        """Draw a map, and return the matplotlib figure. Where the band holds zero, it is crossed.

        Parameters
        ----------
        values : str, Series or DataFrame
            A surface's term, any Series by entity, or a table by entity with the columns ``coef``,
            ``lower`` and ``upper``. Rows by entity and period give a small map for each period.
        geometry : GeoSeries, GeoDataFrame or DataFrame, optional
            Polygons or coordinates by entity. By default the points of the model's surface.
        alpha, band
            As for ``surfaces``.
        periods : sequence, optional
            The periods to draw. By default up to six, in even steps.
        ax : matplotlib axes, optional
            One for each period.
        """
        return maps.plot_map(self._state, values, geometry, alpha, band, periods, ax)

    @property
    def thresholds(self) -> pd.DataFrame | None:
        """Each threshold as ``coef``, with the ends of its 95% confidence set; None without any."""
        smoother = self._state.record.smoother
        return regimes.threshold_frame(self._state) if smoother and smoother.has_steps else None

    def test_thresholds(
        self, reps: int = 299, rng: Seed = None, most: int | None = None
    ) -> pd.DataFrame:
        """Test one threshold against none, two against one, and so on, in rows by their number.

        The columns are Hansen's F ``statistic``, its bootstrap ``pvalue`` and its 5% ``critical``
        value. The draws keep what the fit's covariance allows for. By default the tests go on to
        one more threshold than the fit has, and otherwise to ``most``.
        """
        return regimes.threshold_tests(self._state, reps, rng, most)

    def plot_thresholds(self, alpha: float = 0.05, *, ax: Axes = None) -> Any:
        """Draw each threshold's likelihood ratio, and return the matplotlib figure.

        The confidence set is where that lies below the dashed line.
        """
        return plot_thresholds(self._state, alpha, ax)
