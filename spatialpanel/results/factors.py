"""The members of results that show the common factors."""

from typing import Any

import pandas as pd

from spatialpanel._checks import Array
from spatialpanel._progress import shown
from spatialpanel._types import Axes
from spatialpanel.fitting.state import FitState
from spatialpanel.reporting.plots import _axes_for, _finish, _literal, _name_ticks


@shown
class Factors:
    """A part of :class:`Results`."""

    _state: FitState

    @property
    def n_factors(self) -> int:
        """The number of common factors, as given or as the criterion chose it."""
        return self._state.record.n_factors

    def _by_factor(self, values: Array | None, index: pd.Index) -> pd.DataFrame | None:
        names = [f"factor {k + 1}" for k in range(self.n_factors)]
        return None if values is None else pd.DataFrame(values, index, names, copy=True)

    @property
    def factors(self) -> pd.DataFrame | None:
        """The common factors by period, the largest first; None if there are none.

        They are orthogonal, with a mean square of one. Only their span is identified.
        """
        return self._by_factor(self._state.record.factors, self._state.layout.period_labels)

    @property
    def loadings(self) -> pd.DataFrame | None:
        """What a unit of each factor adds to each entity's equation; None if there are none."""
        return self._by_factor(self._state.record.loadings, self._state.layout.entities)

    def plot_factors(self, *, ax: Axes = None) -> Any:
        """Draw the factors over time and box plots of their loadings, and return the figure.

        ``ax`` holds two axes.
        """
        factors, loadings, layout = self.factors, self.loadings, self._state.layout
        if factors is None or loadings is None:
            raise ValueError("This fit has no common factors. Ask for them with factors=.")
        over_time, spread = axes = _axes_for(["factors", "loadings"], ax)
        positions = layout.periods.positions[layout.n_initial :]
        for name in factors:
            over_time.plot(positions, factors[name].to_numpy(), label=name)
        spread.boxplot(loadings.to_numpy())
        if layout.periods.numeric:
            over_time.locator_params(axis="x", integer=True)
        else:
            _name_ticks(over_time, positions, factors.index, 5)
        over_time.set(title="Factors", xlabel=_literal(layout.time_name))
        spread.set(title="Loadings", xlabel="factor", ylabel="loading")
        return _finish(axes)
