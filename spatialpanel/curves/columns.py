"""How coefficient curves enter an estimator: as basis columns, or through a smoother."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import stats

from spatialpanel._checks import Array
from spatialpanel.numerics.streamed import Columns
from spatialpanel.parts.sample import Sample
from spatialpanel.regression.error_covariance import Errors
from spatialpanel.regression.projection import FixedEffects, independent_columns, unit_columns


def varying_intercept(sample: Sample) -> int | None:
    """The position of a curve that carries the outcome's level."""
    first = sample.varying[np.unravel_index(sample.observed.argmax(), sample.observed.shape)]
    for k in np.flatnonzero((first == 1) & ~sample.centred):
        if (sample.varying[:, :, k][sample.observed] == 1).all():
            return int(k)
    return None


def absorbed_intercept(sample: Sample, fixed: FixedEffects) -> int | None:
    """The same, if the fixed effects would absorb that level."""
    return varying_intercept(sample) if fixed.absorbs_constant else None


class Curves:
    """No curves. ``basis`` joins the regressors, and ``remove`` acts on every column."""

    df = 0.0
    # How much of the effects' level stays in the residuals, where a varying intercept takes it.
    level_left = 0.0
    # Whether the estimate of sigma2 discounts the degrees of freedom of the mean.
    discounts_df = False

    def __init__(self, sample: Sample, fixed: FixedEffects) -> None:
        self.sample, self.fixed = sample, fixed
        self.basis: Columns = np.zeros((*sample.y.shape, 0))

    @cached_property
    def columns(self) -> Array:
        """The basis, held in memory."""
        return np.asarray(self.basis)

    def fitted(self, coefs: Array) -> Array:
        """The basis times its coefficients."""
        return self.columns @ coefs

    @property
    def penalty(self) -> Array:
        """What the square of each column's coefficient adds to the sum of squared residuals."""
        return np.zeros(self.basis.shape[2])

    def settle(self, products: Callable[[], Array]) -> None:
        """Take note of the cross-products of the columns and regressors at the estimate."""

    def df_by_curve(self) -> Array:
        """Each curve's effective degrees of freedom, its level included."""
        return np.zeros(0)

    def keeping(self, sample: Sample, terms: Array) -> Curves:
        """The same smoother on a ``sample`` that has only the varying ``terms`` of this mask."""
        return Curves(sample, self.fixed)

    def owners(self) -> Array:
        """The curve to which each column belongs."""
        return np.zeros(0, int)

    def columns_with(self, curve: int, regressor: Array) -> Array:
        """A curve's columns if its regressor had these values (N, T)."""
        raise NotImplementedError

    def known_columns(self) -> Array:
        """The basis in all the cells that have regressors, even those without an equation."""
        return self.columns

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


class RoughCurves(Curves):
    """Cubics in each index's ranks, which stand in for curves that have no size yet."""

    def __init__(self, sample: Sample, fixed: FixedEffects) -> None:
        super().__init__(sample, fixed)
        self._shapes = []
        for curve in range(sample.varying.shape[2]):
            cubics = [np.ones((*sample.y.shape, 1))]
            sites, index = sample.sites_of(curve), sample.index(curve)
            for by in [index] if sites is None else sites.points[index.astype(int)].T:
                ranks, degree = np.zeros(sample.y.shape), min(3, len(np.unique(by)) - 1)
                ranks[sample.observed] = 2 * stats.rankdata(by) / (len(by) + 1) - 1
                cubics.append(np.polynomial.legendre.legvander(ranks, degree)[:, :, 1:])
            levelless = sample.centred[curve] or curve == absorbed_intercept(sample, fixed)
            self._shapes.append(np.concatenate(cubics, axis=2)[:, :, int(levelless) :])
        own = [self.columns_with(k, sample.varying[:, :, k]) for k in range(len(self._shapes))]
        self.basis = np.concatenate([self.basis, *own], axis=2)
        if own:
            # A regressor that is zero over most of its index, such as a late policy, bears fewer.
            columns = np.concatenate([sample.exog, self.basis], axis=2)
            kept = independent_columns(unit_columns(columns, fixed))[sample.exog.shape[2] :]
            owners, self.basis = self.owners(), self.basis[:, :, kept]
            self._shapes = [one[:, :, kept[owners == k]] for k, one in enumerate(self._shapes)]
        self.df = float(self.basis.shape[2])

    def owners(self) -> Array:
        return np.array([k for k, one in enumerate(self._shapes) for _ in range(one.shape[2])], int)

    def columns_with(self, curve: int, regressor: Array) -> Array:
        return self._shapes[curve] * regressor[:, :, None]
