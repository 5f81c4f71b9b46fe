"""Predicted means under a link, with intervals that stay inside the outcome's bounds."""

import numpy as np
import pandas as pd
from scipy import stats

from spatialpanel._checks import Array, check_probability
from spatialpanel.parts.links import LinkResponse


class LinkedPrediction:
    """What statsmodels' GLM gives: the mean's interval is that of the index, transformed."""

    def __init__(
        self, response: LinkResponse, mean: pd.Series, of_index: Array, df: int | None
    ) -> None:
        self.predicted_mean, self.row_labels = mean.to_numpy(), mean.index
        self._response, self._df = response, df
        with np.errstate(divide="ignore"):
            self._index = response.link(self.predicted_mean)
        # An effect that is fitted only in the limit has no standard error.
        self._se = np.where(np.isfinite(self._index), np.sqrt(of_index), np.nan)
        self.se_mean = response.derivative(self._index, 1) * self._se

    def conf_int(self, alpha: float = 0.05) -> Array:
        """The limits (rows, 2) of the mean."""
        check_probability("alpha", alpha)
        half = stats.t.isf(alpha / 2, self._df or np.inf) * self._se
        return self._response.mean(np.column_stack([self._index - half, self._index + half]))

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """The mean, its standard error and its limits."""
        values = np.column_stack([self.predicted_mean, self.se_mean, self.conf_int(alpha)])
        columns = ["mean", "mean_se", "mean_ci_lower", "mean_ci_upper"]
        return pd.DataFrame(values, self.row_labels, columns)
