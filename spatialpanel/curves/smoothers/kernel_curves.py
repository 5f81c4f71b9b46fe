"""Curves by a kernel smoother beside fixed effects, and how to read them off a fit."""

from collections.abc import Callable
from functools import cached_property
from typing import cast

import numpy as np
from scipy import linalg, sparse

from spatialpanel._checks import Array
from spatialpanel.curves.bases.b_splines import Basis
from spatialpanel.curves.bases.binned import BinnedSmoother, nodes_for
from spatialpanel.curves.bases.local_fits import KernelSmoother, LocalFit, Points
from spatialpanel.curves.columns import Curves, absorbed_intercept
from spatialpanel.curves.smoothers.curve_table import CurveReader
from spatialpanel.estimators.base import Estimator
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.numerics.size_limits import size_limits
from spatialpanel.parts.sample import Sample
from spatialpanel.regression.error_covariance import Errors, SeparableErrors
from spatialpanel.regression.projection import FixedEffects

_FINE_POINTS = 60


def points_of(sample: Sample, fixed: FixedEffects) -> Points:
    """The observed rows, as the local linear smoother wants them."""
    absorbing = [] if absorbed_intercept(sample, fixed) is None else fixed.groups()
    return Points(sample.index(0), sample.varying[sample.observed], absorbing)


class KernelCurves(Curves):
    """The estimator of Liang, Gao and Gong: smooth first, then profile out the smoothed effects.

    With E = I - D a(.), where a minimises |(I - S)(values - D a)|, the curves are fitted to
    E values and R = (I - S) E. Private methods work on the observed cells, shape (rows, k).
    """

    # The intercept is fitted without the errors' covariance, so it misses a little of the level.
    level_left = 1.0

    def __init__(self, sample: Sample, fixed: FixedEffects, smoother: KernelSmoother) -> None:
        super().__init__(sample, fixed)
        self.smoother = smoother
        self._dummies = fixed.columns[np.flatnonzero(sample.observed)]
        # A varying intercept reproduces a constant, so the effects are held to sum to zero.
        pinned = absorbed_intercept(sample, fixed) is not None
        self._pin = np.sqrt(sample.nobs) * pinned * fixed.level[:, None]
        self.df = smoother.trace() - pinned

    def keeping(self, sample: Sample, terms: Array) -> Curves:
        old, points = self.smoother, points_of(sample, self.fixed)
        return KernelCurves(
            sample, self.fixed, KernelSmoother(points, old.width, old.kernel, old.n_widened > 0)
        )

    def df_by_curve(self) -> Array:
        return self.smoother.traces_by_term()

    def metric(self, errors: Errors) -> Errors:
        if not errors.is_white:
            return errors
        # The smoother has removed the effects, and its residuals are summed as they are.
        return SeparableErrors(errors.space, errors.filter, FixedEffects(self.sample.observed))

    def prepare(self, values: Array) -> Array:
        return self.remove(values)

    def _on_grid(self, rows: Array) -> Array:
        values = np.zeros((*self.sample.observed.shape, rows.shape[1]))
        values[self.sample.observed] = rows
        return values

    def _rough(self, rows: Array) -> Array:
        return rows - self.smoother(rows)

    def _rough_transposed(self, rows: Array) -> Array:
        return rows - self.smoother.transposed(rows)

    @cached_property
    def _direct(self) -> Array | None:
        """The inverse of D'(I - S)'(I - S)D, where it is small enough to form."""
        if self._dummies.shape[0] * self._dummies.shape[1] > size_limits().exact_dummy_entries:
            return None
        smoothed = self._rough(self._dummies.toarray())
        return linalg.inv(smoothed.T @ smoothed + self._pin @ self._pin.T)

    def _solve(self, right: Array, tolerance: float) -> Array:
        if self._direct is not None:
            return self._direct @ right

        def normal(effects: Array) -> Array:
            image = self._rough_transposed(self._rough(self._dummies @ effects))
            return self._dummies.T @ image + self._pin @ (self._pin.T @ effects)

        return _conjugate_gradients(normal, right, self.fixed.gram.solve, tolerance)

    def _without_effects(self, values: Array) -> Array:
        rows = values[self.sample.observed]
        if not self.fixed.count:
            return rows
        right = self._dummies.T @ self._rough_transposed(self._rough(rows))
        return rows - self._dummies @ self._solve(right, 1e-11)

    def _without_effects_transposed(self, rows: Array) -> Array:
        if self.fixed.count:
            # This side serves only standard errors, which need fewer digits.
            effects = self._solve(self._dummies.T @ rows, 1e-6)
            rows = rows - self._rough_transposed(self._rough(self._dummies @ effects))
        return self._on_grid(rows)

    def remove(self, values: Array) -> Array:
        if not values.shape[2]:
            return values
        return self._on_grid(self._rough(self._without_effects(values)))

    def remove_transposed(self, values: Array) -> Array:
        if not values.shape[2]:
            return values
        rows = self._rough_transposed(values[self.sample.observed])
        return self._without_effects_transposed(rows)

    def smooth(self, values: Array) -> Array:
        return self._on_grid(self.smoother(self._without_effects(values)))

    def evaluate(self, fit: LocalFit, partial: Array) -> tuple[Array, Array]:
        """The curves in ``partial`` (N, T), plain and bias-corrected, each (terms * points,).

        The correction smooths the residuals and adds them back (twicing), which cancels the
        leading bias without needing more data in any window.
        """
        rows = self._without_effects(partial[:, :, None])
        local = fit(np.hstack([rows, rows + self._rough(rows)]))
        plain, corrected = (self.smoother.points.to_original @ local).transpose(2, 1, 0)
        return plain.ravel(), corrected.ravel()

    def weights(self, fit: LocalFit) -> Array:
        """The weights (N, T, terms * points) that the corrected curves put on each cell."""
        if self._binned is not None:
            return self._binned_weights(self._binned, fit)
        to_original, n_points = self.smoother.points.to_original, len(fit.widened)
        chunk = max(1, 1_000_000 // self.sample.nobs)
        weights = np.empty((*self.sample.y.shape, len(to_original) * n_points))
        for start in range(0, weights.shape[2], chunk):
            term, point = np.divmod(np.arange(weights.shape[2])[start : start + chunk], n_points)
            picks = np.zeros((n_points, len(to_original), len(term)))
            picks[point, :, np.arange(len(term))] = to_original[term]
            rows = fit.transposed(picks)
            rows += self._rough_transposed(rows)
            weights[:, :, start : start + chunk] = self._without_effects_transposed(rows)
        return weights

    @cached_property
    def _binned(self) -> BinnedSmoother | None:
        nodes, points = nodes_for(self.smoother), self.smoother.points
        size = len(nodes) * points.n_terms
        many = (
            points.n_rows > size_limits().exact_kernel_rows
            and len(nodes) > 1
            and size < min(size_limits().binned_nodes, points.n_rows / 4)
        )
        return BinnedSmoother(self.smoother, nodes) if many else None

    def _binned_weights(self, binned: BinnedSmoother, fit: LocalFit) -> Array:
        """The same as B a + D b. With S = B K B', (I - S)'(I - S) is I - B H B'."""
        design, core, to_original = binned.design, binned.core, self.smoother.points.to_original
        picks = binned.fit(fit).reshape(len(fit.at), len(to_original), -1)
        coefs = (to_original @ picks).transpose(2, 1, 0).reshape(len(core), -1)
        carried = core.T @ (design.T @ design)
        coefs, effects = 2 * coefs - carried @ coefs, np.zeros((0, coefs.shape[1]))
        if self.fixed.count:
            smooth = core + core.T - carried @ core
            shared = sparse.csr_array(self._dummies.T @ design)
            own = self._dummies.T @ self._dummies

            def normal(effects: Array) -> Array:
                pinned = self._pin @ (self._pin.T @ effects)
                return own @ effects - shared @ (smooth @ (shared.T @ effects)) + pinned

            effects = _conjugate_gradients(normal, shared @ coefs, self.fixed.gram.solve, 1e-4)
            coefs = coefs + smooth @ (shared.T @ effects)
        rows = sparse.hstack([design, -self._dummies], "csr") @ np.vstack([coefs, effects])
        return (
            rows.reshape(*self.sample.y.shape, -1) if self.fixed.complete else self._on_grid(rows)
        )


def _conjugate_gradients(
    apply: Callable[[Array], Array],
    right: Array,
    precondition: Callable[[Array], Array],
    tolerance: float,
) -> Array:
    """Solve a positive definite system for several columns, which share each pass of the data."""
    solution, residual = np.zeros(right.shape), right.copy()
    direction = precondition(residual)
    size = (residual * direction).sum(axis=0)
    goal = tolerance**2 * size
    for _ in range(1000):
        live = np.flatnonzero(size > goal)
        if not live.size:
            return solution
        heading = direction[:, live]
        image = apply(heading)
        step = size[live] / (heading * image).sum(axis=0)
        solution[:, live] += step * heading
        residual[:, live] -= step * image
        scaled = precondition(residual[:, live])
        shrunk = (residual[:, live] * scaled).sum(axis=0)
        direction[:, live] = scaled + shrunk / size[live] * heading
        size[live] = shrunk
    raise ValueError(
        "The curves cannot be told apart from the fixed effects at this bandwidth. Use a larger "
        "bandwidth, or Spline()."
    )


class KernelReader(CurveReader):
    """Kernel curves at given points, joined by straight lines."""

    def __init__(self, estimator: Estimator, estimate: Estimate, points: Array) -> None:
        super().__init__(estimator, estimate)
        self._curves = cast(KernelCurves, estimator.curves)
        self._fit = self._curves.smoother.at(points)
        self.bases = [Basis.through(points)] * estimator.sample.varying.shape[2]
        self._points = points

    def _probes(self, curve: int) -> Array:
        return self._points

    def weights(self) -> Array:
        return self._curves.weights(self._fit)

    def read(self, estimate: Estimate, y: Array) -> tuple[Array, Array]:
        return self._curves.evaluate(self._fit, self.estimator.partial(estimate, y))

    def _assemble(self, basis_part: Array, extra_part: Array) -> Array:
        return extra_part


def fine_points(by: Array) -> Array:
    """Points between which a curve along these values is all but straight."""
    distinct = np.unique(by)
    if len(distinct) <= 2 * _FINE_POINTS:
        return distinct
    levels = np.linspace(0, 1, _FINE_POINTS)
    even = distinct[0] + levels[1:-1] * (distinct[-1] - distinct[0])
    return np.unique(np.concatenate([even, np.quantile(by, levels)]))
