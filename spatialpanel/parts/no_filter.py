"""The outcome filter of a plain regression."""

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.parts.lag_filter import largest_root_on
from spatialpanel.parts.outcome import OutcomeFilter


class NoFilter(OutcomeFilter):
    """A = I, with lags of the outcome in time if the model asks for them."""

    key, title = "regression", "regression"
    takes_dynamics = counts_slopes = True
    plain = np.zeros(0)

    def lags_of(self, values: Array, transpose: bool = False) -> list[Array]:
        return []

    def largest_root(self, values: Array, lags: Array) -> float:
        return largest_root_on(self.w, 0.0, lags)
