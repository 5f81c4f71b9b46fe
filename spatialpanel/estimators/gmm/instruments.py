"""The instruments of difference and system GMM, as weights on the errors in levels.

A moment z'(D u) of the differenced errors is (D'z)'u. With each instrument in that form, the usual
first step is 2SLS on the levels, whose weight inverts the sum of Z'D D'Z.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from spatialpanel._checks import Array
from spatialpanel._limits import MOST_CELLS
from spatialpanel._memory import check_memory
from spatialpanel.estimators.gmm.options import Window
from spatialpanel.parts.dynamics import previous


class InternalInstruments:
    """``rows`` (N, T) have an equation in levels, and ``pairs`` one in differences.

    Each of the ``histories`` is a variable (N, T or more), which ends with the sample, and the
    window of its lags. Those and the ``exogenous`` columns (N, T, k) are NaN where unknown.
    """

    def __init__(
        self,
        rows: Array,
        histories: Sequence[tuple[Array, Window]],
        exogenous: Array,
        system: bool,
        collapse: bool,
        time_effects: bool,
    ) -> None:
        self.rows, self.pairs = rows, rows & (previous(rows) > 0)
        self._size = 0
        periods = np.arange(rows.shape[1])
        # The constant and the time effects, which the model itself leaves to its effects.
        steps = np.flatnonzero(self.pairs.any(axis=0)) if time_effects else periods[:0]
        own = [self.differenced(periods == t) for t in steps]
        self.nuisance = [rows * (periods >= t) for t in steps]
        if system:
            self.nuisance = list(self._split(1.0 * rows, not time_effects))
            own += self.nuisance
        for column in np.moveaxis(exogenous, 2, 0):
            change = self.differenced(column - previous(column))
            own.append(change + np.nan_to_num(column) * rows if system else change)
        of_levels: list[Array] = []
        for history, (first, last) in histories:
            for lag in range(first, min(last or history.shape[1], history.shape[1] - 1) + 1):
                values = np.nan_to_num(self._lagged(history, lag)) * self.pairs
                own += map(self.differenced, self._split(values, collapse))
            if system:
                change = self._lagged(history, first - 1) - self._lagged(history, first)
                of_levels += self._split(np.nan_to_num(change) * rows, collapse)
        self.n_of_levels = len(of_levels)
        self.columns = np.moveaxis(np.array([np.zeros(rows.shape), *own, *of_levels]), 0, 2)

    def differenced(self, values: Array) -> Array:
        """D' ``values``, which are instruments for the differenced equations."""
        values = np.nan_to_num(values * self.pairs)
        return 1.0 * values - previous(values, transpose=True)

    def _lagged(self, history: Array, lag: int) -> Array:
        padded = np.pad(history, ((0, 0), (lag, 0)), constant_values=np.nan)
        return padded[:, history.shape[1] - self.rows.shape[1] : history.shape[1]]

    def _split(self, values: Array, collapse: bool) -> Iterator[Array]:
        """A column as it is, or as one for each period in which it has values."""
        periods = np.flatnonzero(values.any(axis=0))
        self._size += values.size * (1 if collapse else len(periods))
        if self._size > MOST_CELLS:
            raise ValueError(
                f"The instruments would have over {MOST_CELLS:,} entries. Use collapse=True, fewer "
                "lags or, with so many periods, estimator='ml'."
            )
        check_memory("GMM's instruments", 56.0 * self._size, "Use collapse=True, or fewer lags.")
        if collapse:
            yield values
        else:
            yield from (values * (np.arange(values.shape[1]) == t) for t in periods)
