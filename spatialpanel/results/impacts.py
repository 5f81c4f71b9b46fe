"""The methods of results that say how a change in a regressor spreads."""

from typing import Any

import pandas as pd

from spatialpanel.fitting.state import FitState
from spatialpanel.postestimation import impacts
from spatialpanel.reporting import plots


class Impacts:
    """A part of :class:`Results`."""

    _state: FitState

    def impacts(
        self,
        horizon: str = "short",
        alpha: float = 0.05,
        varying: bool = False,
        *,
        by: str | None = None,
        orders: int = 5,
    ) -> pd.DataFrame:
        """Mean impacts of the constant terms, in rows by ``term`` and ``effect``.

        The direct impact is that of an entity's own regressor, feedback included. The indirect
        one is that of all other entities' regressors. ``horizon="long"`` gives the steady state
        of a dynamic model. With ``varying``, varying and smooth terms have rows too: the means
        of their ``impact_curves`` over the sample.

        ``by`` adds a level to the rows. ``"period"`` and ``"group"`` (of ``rho_by``) give the means
        over the rows that receive the impacts. ``"entity"`` gives each one's ``direct`` impact,
        what it has ``received`` from all others, and what it has ``sent`` to them. ``"order"``
        gives the parts that have travelled 0 to ``orders`` links, and the rest as ``"beyond"``.
        """
        return impacts.impact_frame(self._state, horizon, alpha, varying, by, orders)

    def impact_curves(
        self, grid: Any = None, horizon: str = "short", alpha: float = 0.05
    ) -> pd.DataFrame:
        """Impacts of the varying terms, in rows by ``term``, ``effect`` and ``at``.

        Each is the impact if ``by`` had the value ``at`` for every entity. For a smooth term it is
        the derivative with respect to its variable. Where rho is a curve, the constant terms have
        rows along its index.
        """
        return impacts.impact_curve_frame(self._state, grid, horizon, alpha)

    def plot_impacts(
        self,
        grid: Any = None,
        horizon: str = "short",
        alpha: float = 0.05,
        *,
        terms: Any = None,
        ax: Any = None,
    ) -> Any:
        """Draw ``impact_curves``, one panel for each term, and return the matplotlib figure."""
        return plots.plot_impacts(self._state, terms, grid, horizon, alpha, ax)
