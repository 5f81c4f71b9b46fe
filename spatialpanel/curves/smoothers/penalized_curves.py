"""Spline curves with a penalty on each, and the less biased fit around which their bands lie."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any, cast

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.curves.bases.b_splines import Basis
from spatialpanel.curves.bases.penalty import Ridge
from spatialpanel.curves.columns import Curves
from spatialpanel.curves.smoothers.spline_curves import SplineCurves, SplineReader
from spatialpanel.estimators.base import Estimator
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.numerics.roots import inverse_on
from spatialpanel.numerics.streamed import blocks
from spatialpanel.parts.sample import Sample
from spatialpanel.regression.projection import FixedEffects

# Bands lie around a fit with this share of the penalty, and at least this many effective df.
# Around the estimate itself they fail wherever a gentle curvature has been shrunk to a line.
_BAND_SHARE, _BAND_DF = 0.5, 7.0
# A surface's pointwise band, and its simultaneous one, which must also hold beside a sharp border.
# With more sites the noise falls, but not what a rough surface hides between them, so the first
# share then falls towards the second.
_SURFACE_SHARES, _FEW_SITES = (0.3, 0.015), 100
_INFINITE = 1e9  # times a column's sum of squares, this penalty leaves a billionth of it
WIGGLES, SLOPE, LEVEL = range(3)


class PenalizedCurves(SplineCurves):
    """Each curve's columns are its level, if it has one, its slope and its nonlinear "wiggles".

    ``weights`` (curves, 3) hold the penalties on the wiggles, the slope and the level. They are
    relative to the mean square of the curve's regressor, so that its units do not matter.
    """

    discounts_df = True

    def __init__(
        self, sample: Sample, fixed: FixedEffects, bases: Sequence[Basis], maps: Sequence[Array]
    ) -> None:
        super().__init__(sample, fixed, bases, maps)
        self.units = np.square(sample.varying[sample.observed]).mean(axis=0)
        self.weights = np.tile([1.0, 0.0, 0.0], (len(bases), 1))
        parts = (self.basis[block] for block in blocks(self.basis))
        squares = sum(np.einsum("itk,itk->k", part, part) for part in parts)
        self._ceiling = _INFINITE * (squares + self.units.min())
        self._products = np.zeros((0, 0))

    def part(self, curve: int, kind: int) -> slice:
        """The columns of a curve's wiggles, slope or level."""
        block = self.blocks[curve]
        slope = block.stop - self.bases[curve].df + 1
        wiggles = slope + self.bases[curve].n_slopes
        return (
            slice(wiggles, block.stop),
            slice(slope, wiggles),
            slice(block.start, slope),
        )[kind]

    def with_weights(self, weights: Array) -> PenalizedCurves:
        other = copy.copy(self)
        other.weights = weights
        return other

    def keeping(self, sample: Sample, terms: Array) -> Curves:
        bases, maps = list(compress(self.bases, terms)), list(compress(self.maps, terms))
        kept = PenalizedCurves(sample, self.fixed, bases, maps)
        kept.weights, kept.discounts_df = self.weights[terms], self.discounts_df
        kept.df = self.df - float(self._own_df()[~terms].sum())
        return kept

    def _by_column(self, weights: Array) -> Array:
        penalty = np.zeros(self.basis.shape[2])
        for (curve, kind), weight in np.ndenumerate(weights):
            penalty[self.part(curve, kind)] = weight * self.units[curve]
        return np.minimum(penalty, self._ceiling)

    @property
    def penalty(self) -> Array:
        return self._by_column(self.weights)

    def ridge(
        self, products: Array, curve: int, kind: int = WIGGLES, weights: Array | None = None
    ) -> Ridge:
        """One part's ridge problem, from the products of the columns, regressors and outcome."""
        penalty = self._by_column(self.weights if weights is None else weights)
        return Ridge.of(
            products, np.pad(penalty, (0, len(products) - 1 - len(penalty))), self.part(curve, kind)
        )

    def weights_for(self, df: float) -> Array:
        """The weight on each curve's wiggles that gives it ``df`` in all, whatever the outcome.

        A surface gets twice as many.
        """
        products = np.pad(self._products, (0, 1))
        weights = np.where([True, False, False], self.weights, 0)
        return np.array(
            [
                self.ridge(products, curve, WIGGLES, weights).weight_for(
                    df - 2 if basis.n_slopes else 2 * df - 1
                )
                / unit
                if basis.df > 2
                else np.inf
                for curve, (basis, unit) in enumerate(zip(self.bases, self.units))
            ]
        )

    def settle(self, products: Callable[[], Array]) -> None:
        self._products = products()
        self.df = float(self._own_df().sum())

    def _shrinkage(self, penalty: Array) -> Array:
        """(X'PX + penalty)^-1, among all the linear coefficients."""
        penalised = self._products + np.diag(
            np.pad(penalty, (0, len(self._products) - len(penalty)))
        )
        return inverse_on(penalised, np.ones(len(penalised), bool))

    def _own_df(self) -> Array:
        penalty = self.penalty
        kept = 1 - self._shrinkage(penalty).diagonal()[: len(penalty)] * penalty
        return np.array([kept[block].sum() for block in self.blocks])

    def df_by_curve(self) -> Array:
        return self._own_df() + (np.arange(len(self.bases)) == self.intercept)

    def band_penalty(self, at_once: bool = False) -> Array:
        """The penalty of the fit around which bands lie. It never shrinks a level or a slope."""
        weights = np.zeros(self.weights.shape)
        shares = np.array(
            [
                _BAND_SHARE if basis.n_slopes else _surface_share(basis, at_once)
                for basis in self.bases
            ]
        )
        weights[:, WIGGLES] = np.minimum(
            shares * self.weights[:, WIGGLES], self.weights_for(_BAND_DF)
        )
        return self._by_column(weights)

    def undersmoothing(self, lighter: Array) -> Array:
        """The matrix that, times the basis coefficients, gives the change of every coefficient when
        the model is fitted again with the ``lighter`` penalty."""
        return self._shrinkage(lighter)[:, : len(lighter)] * (self.penalty - lighter)


class PenalizedReader(SplineReader):
    """The fitted curves, and a refit with a lighter penalty as the centre of their bands."""

    def __init__(self, estimator: Estimator, estimate: Estimate, at_once: bool = False) -> None:
        super().__init__(estimator, estimate)
        curves = cast(PenalizedCurves, estimator.curves)
        self.penalty = curves.band_penalty(at_once)
        self._change = curves.undersmoothing(self.penalty)

    def read(self, estimate: Estimate, y: Array) -> tuple[Array, Array]:
        basis, coefs = np.split(self._change @ estimate.basis_coefs, [len(estimate.basis_coefs)])
        lighter_fit = replace(
            estimate, basis_coefs=estimate.basis_coefs + basis, coefs=estimate.coefs + coefs
        )
        return super().read(estimate, y)[0], super().read(lighter_fit, y)[0]


def _surface_share(basis: Any, at_once: bool) -> float:
    pointwise, least = _SURFACE_SHARES
    share = pointwise * min(_FEW_SITES / len(basis.sites.points), 1) ** 2.5
    return least if at_once else max(share, 3 * least)
