"""Curves as coefficients on B-splines, and how to read them off a fit."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from itertools import compress
from typing import Any, cast

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.estimation.curves import Curves, absorbed_intercept
from spatialpanel.estimation.estimator import Estimate, Estimator
from spatialpanel.estimation.projection import FixedEffects, cross
from spatialpanel.inference.curve_table import CurveReader, blocks_of
from spatialpanel.parts.sample import Sample
from spatialpanel.smoothing.spline import Basis


class SplineCurves(Curves):
    """Each varying term times combinations of its basis functions.

    ``maps[j]`` (df, columns) says which. B-splines sum to one, so a curve without a level of its
    own has one column fewer: a centred curve, or a varying intercept beside fixed effects, whose
    level is then the mean of the effects.
    """

    def __init__(
        self,
        sample: Sample,
        fixed: FixedEffects,
        bases: Sequence[Basis],
        maps: Sequence[Array] | None = None,
    ) -> None:
        super().__init__(sample, fixed)
        self.bases, self.intercept = list(bases), absorbed_intercept(sample, fixed)
        self.maps = [self._plain_map(k) for k in range(len(bases))] if maps is None else list(maps)
        self.blocks = blocks_of([matrix.shape[1] for matrix in self.maps])
        self.df = float(self.blocks[-1].stop)
        self.columns = np.empty((*sample.y.shape, self.blocks[-1].stop))
        designs: dict[tuple[int, int], Any] = {}
        dense: dict[tuple[int, int], Array] = {}
        for k, (basis, block) in enumerate(zip(bases, self.blocks)):
            key = (sample.twins[k], id(basis))
            if key not in designs:
                designs[key] = basis(sample.by[:, :, k].ravel())
            # A plain map only leaves out leading functions, so curves can share one dense basis.
            if maps is None and not sample.centred[k]:
                if key not in dense:
                    dense[key] = designs[key].toarray()
                values = dense[key][:, basis.df - self.maps[k].shape[1] :]
            else:
                values = designs[key] @ self.maps[k]
            values = values.reshape(*sample.y.shape, -1)
            np.multiply(values, sample.varying[:, :, k, None], self.columns[:, :, block])

    def _plain_map(self, curve: int) -> Array:
        functions = np.eye(self.bases[curve].df)
        if self.sample.centred[curve]:
            return (functions - self.bases[curve].means(self.sample.index(curve))[0])[:, 1:]
        return functions[:, 1:] if curve == self.intercept else functions

    def keeping(self, sample: Sample, terms: Array) -> Curves:
        return SplineCurves(
            sample, self.fixed, list(compress(self.bases, terms)), list(compress(self.maps, terms))
        )

    def owners(self) -> Array:
        return np.repeat(np.arange(len(self.maps)), [matrix.shape[1] for matrix in self.maps])

    def columns_with(self, curve: int, regressor: Array) -> Array:
        shapes = self.bases[curve](self.sample.by[:, :, curve].ravel()) @ self.maps[curve]
        return shapes.reshape(*regressor.shape, -1) * regressor[:, :, None]

    def df_by_curve(self) -> Array:
        return np.array([basis.df for basis in self.bases], float) - self.sample.centred

    def complete(self, coefs: Array, level: Array | float) -> Array:
        """Coefficients on all the basis functions, from those on the columns (first axis)."""
        return np.concatenate(
            [
                np.tensordot(matrix, coefs[block], 1) + (level if k == self.intercept else 0)
                for k, (matrix, block) in enumerate(zip(self.maps, self.blocks))
            ]
        )


class SplineReader(CurveReader):
    """The fitted splines. A varying intercept takes its level from the fixed effects."""

    def __init__(self, estimator: Estimator, estimate: Estimate) -> None:
        super().__init__(estimator, estimate)
        self._curves = cast(SplineCurves, estimator.curves)
        self.bases = self._curves.bases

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
        coefs = self._curves.complete(estimate.basis_coefs, self._level_in(estimate, y))
        return coefs, coefs

    def _level_in(self, estimate: Estimate, y: Array) -> float:
        return (
            0.0
            if self._level is None
            else float(np.vdot(self._level, self.estimator.left(estimate, y)))
        )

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
