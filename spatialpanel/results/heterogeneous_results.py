"""The results of a model in which each entity has its own parameters."""

from __future__ import annotations

from typing import Any

import pandas as pd

from spatialpanel._checks import check_choice
from spatialpanel._progress import shown
from spatialpanel._types import Columns, Frame, Terms
from spatialpanel.inference.hypothesis import HypothesisTest
from spatialpanel.postestimation.entities import entity_frame, entity_predictions, equality_test
from spatialpanel.results.results import Results, either
from spatialpanel.weights.core import WeightsLike


@shown
class HeterogeneousResults(Results):
    """The results of ``SpatialLag(heterogeneous=True)``. ``params`` are means over the entities.

    Examples
    --------
    >>> import spatialpanel as sp
    >>> sim = sp.datasets.simulate_heterogeneous_lag(rng=0)
    >>> res = sp.SpatialLag.from_formula(sim.formula, sim.data, **sim.options).fit()
    >>> res.entity_params().loc["rho"].shape
    (49, 5)
    """

    def entity_params(self, alpha: float = 0.05) -> pd.DataFrame:
        """Each entity's own estimates, in rows by ``term`` and ``entity``."""
        return entity_frame(self._state, alpha)

    def test_equality(self, terms: Terms | None = None) -> HypothesisTest:
        """Test that all entities have the same ``terms``, by default the slopes and rho.

        It asks whether the two halves of the periods agree on which entities differ.
        """
        return equality_test(self._state, terms)

    def plot_map(
        self, values: Any, geometry: Any = None, alpha: float = 0.05, *args: Any, **options: Any
    ) -> Any:
        """As :meth:`Results.plot_map`. A parameter's name draws the entities' own estimates."""
        if not isinstance(values, str):
            return super().plot_map(values, geometry, alpha, *args, **options)
        check_choice("values", values, self._state.layout.param_names)
        table = self.entity_params(alpha).loc[values]
        table.attrs["title"] = values
        return super().plot_map(table, geometry, alpha, *args, **options)

    def predict(
        self,
        new_data: Frame | None = None,
        transform: bool = True,
        *,
        exog: Columns | None = None,
        w: WeightsLike | None = None,
        dynamic: bool = True,
    ) -> pd.Series:
        """As :meth:`Results.predict`, from each entity's own parameters and the fit's weights."""
        if w is not None or not transform:
            raise ValueError("With heterogeneous=True, predict() takes no w= and no bare matrix.")
        return entity_predictions(self._state, either(new_data, exog), dynamic)
