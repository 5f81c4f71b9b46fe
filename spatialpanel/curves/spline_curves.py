"""Curves as coefficients on B-splines, and how to read them off a fit."""

from __future__ import annotations

from functools import cached_property
from typing import cast

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.estimation.curves import Curves, absorbed_intercept
from spatialpanel.estimation.estimator import Estimate, Estimator
from spatialpanel.estimation.projection import FixedEffects, cross
from spatialpanel.inference.curve_table import CurveReader
from spatialpanel.parts.sample import Sample
from spatialpanel.smoothing.spline import Basis


class SplineCurves(Curves):
    """Each varying term times each basis function.

    B-splines sum to one, so beside fixed effects a varying intercept loses its first function.
    Its level is then the mean of the effects.
    """

    def __init__(self, sample: Sample, fixed: FixedEffects, basis: Basis) -> None:
        super().__init__(sample, fixed)
        self.basis = basis
        self.intercept = absorbed_intercept(sample, fixed)
        n_terms = sample.varying.shape[2]
        self.kept = np.ones((n_terms, basis.df), bool)
        values = basis(sample.by.ravel()).toarray().reshape(*sample.by.shape, basis.df)
        if self.intercept is not None:
            self.kept[self.intercept, 0] = False
        self.df = float(self.kept.sum())
        self.columns = np.empty((*sample.by.shape, int(self.df)))
        start = 0
        for term, count in enumerate(self.kept.sum(axis=1)):
            block = self.columns[:, :, start : start + count]
            np.multiply(values[:, :, basis.df - count :], sample.varying[:, :, term, None], block)
            start += count

    def keeping(self, sample: Sample, terms: Array) -> Curves:
        return SplineCurves(sample, self.fixed, self.basis)

    def complete(self, coefs: Array, level: Array | float) -> Array:
        """Coefficients on all the functions (terms * df, ...), from those on the columns."""
        full = np.zeros((*self.kept.shape, *coefs.shape[1:]))
        full[self.kept] = coefs
        if self.intercept is not None:
            full[self.intercept] += level
        return full.reshape(self.kept.size, *coefs.shape[1:])


class SplineReader(CurveReader):
    """The fitted splines. A varying intercept takes its level from the fixed effects."""

    def __init__(self, estimator: Estimator, estimate: Estimate) -> None:
        super().__init__(estimator, estimate)
        self._curves = cast(SplineCurves, estimator.curves)
        self.basis = self._curves.basis

    @cached_property
    def _level(self) -> Array | None:
        if self._curves.intercept is None:
            return None
        weights = self.estimator.fixed.level_weights()
        if not self.estimator.space.size:
            return weights
        return weights - self.estimator.errors.at(self._theta).purge(weights, transpose=True)

    def weights(self) -> Array | None:
        return self._level

    def read(self, estimate: Estimate, y: Array) -> tuple[Array, Array]:
        level = 0.0
        if self._level is not None:
            left = self.estimator.left(estimate, y)
            level = float(np.vdot(self._level, left))
        coefs = self._curves.complete(estimate.basis_coefs, level)
        return coefs, coefs

    def _assemble(self, basis_part: Array, extra_part: Array) -> Array:
        return self._curves.complete(basis_part, extra_part.sum(axis=0))


class RicherSplineReader(SplineReader):
    """Splines with more basis functions, refitted with all other parameters held."""

    def __init__(self, estimator: Estimator, estimate: Estimate, richer: Estimator) -> None:
        super().__init__(richer, estimate)
        self._fitted = estimator.curves

    @cached_property
    def _weights(self) -> Array | None:
        columns = self._curves.columns
        image = self.estimator.errors.at(self._theta).precision(columns)
        gram = cross(columns, image)
        scale = np.sqrt(np.maximum(np.diag(gram), 1e-300))
        if np.linalg.eigvalsh(gram / scale / scale[:, None])[0] < 1e-9:
            return None
        weights = image @ np.linalg.inv(gram)
        level: Array | float = 0.0
        if self._level is not None:
            level = (self._level - weights @ cross(columns, self._level))[:, :, 0]
        return np.moveaxis(self._curves.complete(np.moveaxis(weights, 2, 0), level), 0, 2)

    def weights(self) -> Array | None:
        return self._weights

    def read(self, estimate: Estimate, y: Array) -> tuple[Array, Array]:
        assert self._weights is not None
        coefs = np.tensordot(self.estimator.partial(estimate, y), self._weights, 2)
        return coefs, coefs

    def _assemble(self, basis_part: Array, extra_part: Array) -> Array:
        # The residual has the fitted splines taken out, so their error is put back.
        assert self._weights is not None
        return extra_part + cross(self._weights, self._fitted.columns) @ basis_part
