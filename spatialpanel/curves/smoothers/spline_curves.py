"""Curves as coefficients on B-splines, and how to read them off a fit."""

from collections.abc import Sequence
from functools import cached_property, partial
from itertools import compress
from typing import cast

import numpy as np
from scipy import sparse

from spatialpanel._checks import Array
from spatialpanel.curves.bases.b_splines import Basis
from spatialpanel.curves.columns import Curves, absorbed_intercept
from spatialpanel.curves.smoothers.curve_table import CurveReader, blocks_of
from spatialpanel.estimators.base import Estimator
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.numerics.size_limits import size_limits
from spatialpanel.numerics.streamed import Streamed, joined, mixed
from spatialpanel.parts.sample import Sample
from spatialpanel.regression.projection import FixedEffects, cross, flat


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
        shared: dict[tuple[int, int], sparse.csr_array] = {}
        for k, basis in enumerate(bases):
            if (key := (sample.same_index[k], id(basis))) not in shared:
                shared[key] = self._design(k)
        self._designs = [shared[key] for key in zip(sample.same_index, map(id, bases))]
        is_plain = all(np.array_equal(matrix, np.eye(len(matrix))) for matrix in self.maps)
        make = partial(_columns_of, self._designs, None if is_plain else self.maps, sample.varying)
        self.basis = Streamed((*sample.y.shape, self.blocks[-1].stop), make)
        if sample.y.size * self.df <= size_limits().held_entries:
            self.basis, self._designs = np.asarray(self.basis), []

    def _design(self, curve: int) -> sparse.csr_array:
        """A curve's basis functions in all N T cells."""
        return self.bases[curve](self.sample.index_grid(curve).ravel())

    def fitted(self, coefs: Array) -> Array:
        if not self._designs:
            return super().fitted(coefs)
        total = np.zeros(self.sample.y.shape)
        for k, (design, block) in enumerate(zip(self._designs, self.blocks)):
            total += (design @ (self.maps[k] @ coefs[block])).reshape(
                total.shape
            ) * self.sample.varying[:, :, k]
        return total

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
        shapes = self._design(curve) @ self.maps[curve]
        return shapes.reshape(*regressor.shape, -1) * regressor[:, :, None]

    def known_columns(self) -> Array:
        if self.sample.unused is None:
            return self.columns
        _, varying, by, known = self.sample.known_regressors()
        found, spare = self.columns.copy(), known & ~self.sample.observed
        for k, (basis, matrix, block) in enumerate(zip(self.bases, self.maps, self.blocks)):
            found[spare, block] = basis(by[spare, k]) @ matrix * varying[spare, k, None]
        return found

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


def _columns_of(
    designs: Sequence[sparse.csr_array],
    maps: Sequence[Array] | None,
    varying: Array,
    entities: slice,
) -> Array:
    """The basis columns of some entities, from the B-splines' values at all cells."""
    terms, n_periods = flat(varying[entities]), varying.shape[1]
    ends = np.array([entities.start, entities.stop]) * n_periods
    functions = blocks_of([design.shape[1] for design in designs])
    values = np.zeros((len(terms), functions[-1].stop))
    starts = np.arange(0, values.size, values.shape[1])[:, None]
    for k, (design, own) in enumerate(zip(designs, functions)):
        # Every row of a design has the same number of entries.
        entries = slice(*design.indptr[ends])
        places = design.indices[entries].reshape(len(terms), -1) + (starts + own.start)
        values.ravel()[places] = design.data[entries].reshape(places.shape) * terms[:, k, None]
    if maps is not None:
        columns = blocks_of([matrix.shape[1] for matrix in maps])
        plain, values = values, np.empty((len(terms), columns[-1].stop))
        for own, matrix, place in zip(functions, maps, columns):
            np.matmul(plain[:, own], matrix, values[:, place])
    return values.reshape(len(terms) // n_periods, n_periods, -1)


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
        if self.estimator.errors.is_white:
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
        self._fitted = estimator.basis

    @cached_property
    def _weights(self) -> Array | None:
        columns = self.estimator.basis
        image = self.estimator.errors.at(self._theta).precision(columns)
        gram = cross(columns, image)
        scale = np.sqrt(np.maximum(np.diag(gram), 1e-300))
        if np.linalg.eigvalsh(gram / scale / scale[:, None])[0] < 1e-9:
            return None
        inverse = np.linalg.inv(gram)
        if self._level is None:
            return mixed(image, self._curves.complete(inverse, 0.0).T)
        level = np.append(-inverse @ cross(columns, self._level), 1)
        combined = self._curves.complete(np.pad(inverse, ((0, 0), (0, 1))), level)
        return mixed(joined(image, self._level), combined.T)

    def weights(self) -> Array | None:
        return self._weights

    def read(self, estimate: Estimate, y: Array) -> tuple[Array, Array]:
        assert self._weights is not None
        coefs = cross(self._weights, self.estimator.partial(estimate, y)[:, :, None])[:, 0]
        return coefs, coefs

    def _assemble(self, basis_part: Array, extra_part: Array) -> Array:
        # The residual has the fitted splines taken out, so their error is put back.
        assert self._weights is not None
        return extra_part + cross(self._weights, self._fitted) @ basis_part
