"""How coefficient curves enter an estimator: as basis columns, or through a smoother."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.estimation.error_covariance import Errors
from spatialpanel.estimation.projection import FixedEffects
from spatialpanel.parts.sample import Sample


def absorbed_intercept(sample: Sample, fixed: FixedEffects) -> int | None:
    """The position of a varying intercept whose level the fixed effects would absorb."""
    ones = np.flatnonzero((sample.varying[sample.observed] == 1).all(axis=0) & ~sample.centred)
    return int(ones[0]) if ones.size and fixed.absorbs_constant else None


class Curves:
    """No curves. ``columns`` join the regressors, and ``remove`` acts on every column."""

    df = 0.0
    # How much of the effects' level stays in the residuals, where a varying intercept takes it.
    level_left = 0.0
    # Whether the estimate of sigma2 discounts the degrees of freedom of the mean.
    discounts_df = False

    def __init__(self, sample: Sample, fixed: FixedEffects) -> None:
        self.sample, self.fixed = sample, fixed
        self.columns = np.zeros((*sample.y.shape, 0))

    @property
    def penalty(self) -> Array:
        """What the square of each column's coefficient adds to the sum of squared residuals."""
        return np.zeros(self.columns.shape[2])

    def settle(self, products: Callable[[], Array]) -> None:
        """Take note of the cross-products of the columns and regressors at the estimate."""

    def df_by_curve(self) -> Array:
        """Each curve's effective degrees of freedom, its level included."""
        return np.zeros(0)

    def keeping(self, sample: Sample, terms: Array) -> Curves:
        """The same smoother on a ``sample`` that has only the varying ``terms`` of this mask."""
        return Curves(sample, self.fixed)

    def metric(self, errors: Errors) -> Errors:
        """The covariance that weighs the residuals which these curves leave."""
        return errors

    def prepare(self, values: Array) -> Array:
        """The columns without the fixed effects, and without any smoother's fit."""
        return self.fixed.remove(values)

    def remove(self, values: Array) -> Array:
        """R values: what is left of the columns once the smoother has fitted them."""
        return values

    def remove_transposed(self, values: Array) -> Array:
        return values

    def smooth(self, values: Array) -> Array:
        """The smoother's fit to the columns."""
        return np.zeros(values.shape)
