"""How coefficient curves enter the likelihood: as basis columns, or through a smoother."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import linalg

from spatialpanel._checks import Array
from spatialpanel.estimation.effects import FixedEffects
from spatialpanel.panel.sample import Sample
from spatialpanel.smoothing.local_linear import KernelSmoother, LocalFit
from spatialpanel.smoothing.spline import Basis

_DIRECT_ENTRIES = 400_000


def absorbed_intercept(sample: Sample, fixed: FixedEffects) -> int | None:
    """The position of a varying intercept whose level the fixed effects would absorb."""
    ones = np.flatnonzero((sample.varying[sample.observed] == 1).all(axis=0))
    return int(ones[0]) if ones.size and (fixed.entity or fixed.time) else None


class Curves:
    """No curves. ``columns`` join the regressors, and ``remove`` acts on every column."""

    df = 0.0

    def __init__(self, sample: Sample, fixed: FixedEffects) -> None:
        self.sample, self.fixed = sample, fixed
        self.columns = np.zeros((*sample.y.shape, 0))

    def remove(self, values: Array) -> Array:
        """R values: what is left of the columns once the smoother has fitted them."""
        return values

    def remove_transposed(self, values: Array) -> Array:
        return values

    def smooth(self, values: Array) -> Array:
        """The smoother's fit to the columns."""
        return np.zeros(values.shape)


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

    def complete(self, coefs: Array, level: Array | float) -> Array:
        """Coefficients on all the functions (terms * df, ...), from those on the columns."""
        full = np.zeros((*self.kept.shape, *coefs.shape[1:]))
        full[self.kept] = coefs
        if self.intercept is not None:
            full[self.intercept] += level
        return full.reshape(self.kept.size, *coefs.shape[1:])


class KernelCurves(Curves):
    """The estimator of Liang, Gao and Gong: smooth first, then profile out the smoothed effects.

    With E = I - D a(.), where a minimises |(I - S)(values - D a)|, the curves are fitted to
    E values and R = (I - S) E. Private methods work on the observed cells, shape (rows, k).
    """

    def __init__(self, sample: Sample, fixed: FixedEffects, smoother: KernelSmoother) -> None:
        super().__init__(sample, fixed)
        self.smoother = smoother
        self._dummies = fixed.columns[np.flatnonzero(sample.observed)]
        # A varying intercept reproduces a constant, so the effects are held to sum to zero.
        pinned = absorbed_intercept(sample, fixed) is not None
        self._pin = np.sqrt(sample.nobs) * pinned * fixed.level[:, None]
        self.df = smoother.trace() - pinned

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
        if self._dummies.shape[0] * self._dummies.shape[1] > _DIRECT_ENTRIES:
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
