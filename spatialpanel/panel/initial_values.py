"""The leading periods of a dynamic model, which have no equations."""

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.numerics.panel_operator import PanelOperator
from spatialpanel.panel.inputs import ONES
from spatialpanel.panel.layout import Source
from spatialpanel.panel.terms import regressor_block
from spatialpanel.parts.dynamics import Dynamics
from spatialpanel.parts.part import BALANCE
from spatialpanel.parts.sample import with_entity_means


class InitialValues:
    """From grids and weights that still hold all the periods. ``Sample`` describes each result."""

    def __init__(
        self, y: Array, known: Array, unknown: Array, w: PanelOperator, dynamics: Dynamics
    ) -> None:
        self._count = count = dynamics.initial_periods
        self._w, self._exists = w.periods(slice(count)), (known | unknown)[:, :count]
        self._y = np.where(known, y, np.nan)[:, :count]
        # An unknown start reaches no estimate, so it may have a stand-in for predictions.
        start = with_entity_means(y, known, unknown)[:, :count]
        self.outcomes = np.dstack([start, self._w.lag(start)])[:, ::-1].reshape(len(y), -1)
        self.lacks_lag, self.unknown_lag = self._any_before(~known), None
        if dynamics.lags_neighbours and unknown[:, :-1].any():
            self.unknown_lag = self._any_before(unknown)
            if not w.is_constant:
                raise ValueError(
                    "dynamic='spacetime' cannot take unobserved cells together with weights that "
                    f"change over time. Either {BALANCE}, or use dynamic=True."
                )

    def _any_before(self, marks: Array) -> Array:
        return np.any([marks[:, k : k - self._count] for k in range(self._count)], axis=0)

    def before(
        self, sources: list[Source], early: dict[str, Array], later: dict[str, Array]
    ) -> Array:
        """Columns in the last initial period. Where one has no value, the next period's serves."""
        last = {
            name: np.where(np.isnan(own[:, -1:]), later[name][:, :1], own[:, -1:])
            for name, own in early.items()
        }
        return regressor_block(sources, last, self._w.periods(slice(-1, None)))[:, 0]

    def prehistory(self, sources: list[Source], early: dict[str, Array]) -> Array:
        def lag(w: PanelOperator, values: Array) -> Array:
            return np.where(self._exists, w.lag_of_known(np.where(self._exists, values, 0)), np.nan)

        early = {**early, ONES: np.ones(self._y.shape)}
        columns = [lag(self._w.durbin[by], early[x]) if by else early[x] for x, by in sources]
        return np.dstack([self._y, lag(self._w, self._y), *columns])
