"""Predicted quantiles of the outcome, which do not cross."""

from contextlib import suppress
from functools import cache
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._checks import Array
from spatialpanel._frames import new_rows
from spatialpanel.fitting.other_quantiles import at_quantile, deciles_of
from spatialpanel.fitting.state import FitState
from spatialpanel.panel.new_data import place
from spatialpanel.postestimation.prediction.means import new_grid, sample_grid, warn_of_new_periods


def predicted_quantiles(state: FitState, data: Any, levels: Array, w: Any) -> pd.DataFrame:
    """Each row's quantiles, with its neighbours at their median outcomes.

    A quantile is moved out to any decile between it and the median that lies beyond it. So fits at
    different quantiles agree on their order. Those that are asked for together are also sorted.
    """
    new = None if data is None else place(state.layout, data := new_rows(data), w)
    if new is not None:
        warn_of_new_periods(state, new)
    elif w is not None:
        raise ValueError("To predict with other weights, pass new_data as well, as a DataFrame.")
    operator = state.operator if new is None else new.w

    @cache
    def reduced(q: float) -> Array:
        """The outcomes if all the entities had the rank q."""
        fit = at_quantile(state, q)
        if new is not None:
            return new_grid(fit, new, True)
        return sample_grid(fit, fit.needing_data("predict() without new_data"), True, None)

    @cache
    def quantile(q: float) -> Array:
        rho = at_quantile(state, q).system().values
        return reduced(q) + (rho[0] * operator.lag(reduced(0.5) - reduced(q)) if len(rho) else 0)

    def ordered(q: float) -> Array:
        found = [quantile(q)]
        for decile in deciles_of(state):
            if min(q, 0.5) <= decile <= max(q, 0.5):
                with suppress(ValueError):  # it may have no estimate
                    found.append(quantile(decile))
        return np.max(found, axis=0) if q > 0.5 else np.min(found, axis=0)

    grids = np.sort([ordered(q) for q in levels.tolist()], axis=0)[np.argsort(np.argsort(levels))]
    columns = pd.Index(levels, name="q")
    if new is not None:
        return pd.DataFrame(np.transpose([*map(new.to_rows, grids)]), data.index, columns)
    rows = state.needing_data("predict() without new_data").design.rows
    return pd.DataFrame(grids.reshape(len(levels), -1)[:, rows.cells].T, rows.labels, columns)
