"""What every table, plot and test of a result is computed from."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import stats

from spatialpanel._checks import Array, check_probability
from spatialpanel.inference.bootstrap import percentile_interval
from spatialpanel.panel.layout import Layout
from spatialpanel.results.engine import Engine
from spatialpanel.results.record import Record
from spatialpanel.weights.operator import PanelOperator


@dataclass
class FitState:
    """``engine`` is None once the data have been removed."""

    layout: Layout
    record: Record
    engine: Engine | None

    def live(self, purpose: str) -> Engine:
        if self.engine is None:
            raise ValueError(f"{purpose} needs the data, which remove_data() has removed.")
        return self.engine

    @cached_property
    def operator(self) -> PanelOperator:
        if self.engine is not None:
            return self.engine.design.sample.w
        return self.layout.sample_operator()

    def drivers(self, values: Array | None = None) -> Array:
        """The outcome filter's parameter and the two lags' coefficients, along the last axis."""
        values = self.record.params if values is None else values
        structure, k = self.layout.structure, len(self.layout.exog)
        drivers = np.zeros((*values.shape[:-1], 3))
        drivers[..., 1 : 1 + structure.n_lags] = values[..., k : k + structure.n_lags]
        if structure.outcome:
            drivers[..., 0] = values[..., k + structure.n_lags]
        return drivers

    def table(
        self,
        index: pd.Index,
        coef: Array,
        se: Array,
        alpha: float,
        centre: Array | None = None,
        draws: Array | None = None,
    ) -> pd.DataFrame:
        """The five value columns. Intervals lie around ``centre``, or come from the draws."""
        check_probability("alpha", alpha)
        centre = coef if centre is None else centre
        df = self.record.cov_df
        reference, shape = (stats.norm, ()) if df is None else (stats.t, (df,))
        pvalue = 2 * reference.sf(np.abs(centre) / np.where(se > 0, se, np.nan), *shape)
        if draws is None:
            half = reference.isf(alpha / 2, *shape) * se
            lower, upper = centre - half, centre + half
        else:
            lower, upper = percentile_interval(draws, alpha)
        columns = {"coef": coef, "se": se, "pvalue": pvalue, "lower": lower, "upper": upper}
        return pd.DataFrame({name: np.ravel(value) for name, value in columns.items()}, index)
