"""Fitted curves as coefficients on a basis, with their covariance, and bands from them."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.estimation.curves import KernelCurves, SplineCurves
from spatialpanel.estimation.effects import cross
from spatialpanel.estimation.estimator import Estimator
from spatialpanel.estimation.likelihood import Estimate
from spatialpanel.estimation.selection import with_spline
from spatialpanel.inference.covariance import Covariance
from spatialpanel.smoothing import Spline
from spatialpanel.smoothing.spline import Basis

_FINE_POINTS = 60
_SUPREMUM_DRAWS = 20_000


@dataclass(frozen=True)
class CurveTable:
    """Each term's coefficients on ``basis``, term after term.

    Bands lie around ``centre``, which for kernel curves is bias-corrected. ``cov`` is the joint
    covariance of the public parameters and ``centre``; ``draws`` are bootstrap draws of ``centre``.
    """

    basis: Basis
    coefs: Array
    centre: Array
    cov: Array
    draws: Array | None = None

    def values(self, at: Array, coefs: Array) -> Array:
        """Curves (terms, points) with these coefficients."""
        return (self.basis(at) @ coefs.reshape(-1, self.basis.df).T).T

    def design(self, at: Array) -> Array:
        """The map from the coefficients to the curves at the points, term after term."""
        return np.kron(np.eye(len(self.coefs) // self.basis.df), self.basis(at).toarray())

    @property
    def own_cov(self) -> Array:
        return self.cov[-len(self.coefs) :, -len(self.coefs) :]

    @classmethod
    def from_draws(
        cls, basis: Basis, coefs: Array, centre: Array, draws: Array, param_draws: Array
    ) -> CurveTable:
        # A smoothed curve comes back from each draw smoothed again; only the spread is wanted.
        draws = draws - draws.mean(axis=0) + centre
        return cls(basis, coefs, centre, np.cov(np.hstack([param_draws, draws]).T), draws)

    def supremum(self, design: Array, alpha: float, df: int | None) -> float:
        """The 1 - alpha quantile of the largest |t| over the rows of ``design``."""
        if self.draws is not None:
            deviations = (self.draws - self.centre) @ design.T
            statistics = np.abs(deviations) / np.maximum(deviations.std(axis=0, ddof=1), 1e-300)
            return float(np.quantile(statistics.max(axis=1), 1 - alpha, method="weibull"))
        used = np.abs(design).any(axis=0)
        values, vectors = np.linalg.eigh(self.own_cov[np.ix_(used, used)])
        root = design[:, used] @ (vectors * np.sqrt(np.maximum(values, 0)))
        root /= np.maximum(np.linalg.norm(root, axis=1, keepdims=True), 1e-300)
        rng = np.random.default_rng(0)
        largest = np.concatenate(
            [
                np.abs(rng.standard_normal((_SUPREMUM_DRAWS // 10, root.shape[1])) @ root.T).max(
                    axis=1
                )
                for _ in range(10)
            ]
        )
        if df is not None:
            largest /= np.sqrt(rng.chisquare(df, len(largest)) / df)
        return float(np.quantile(largest, 1 - alpha))


class CurveReader:
    """Reads curves off a fit: those of the sample's own outcome, or of a bootstrap draw."""

    basis: Basis

    def __init__(self, estimator: Estimator, estimate: Estimate) -> None:
        self.estimator, self._theta = estimator, estimate.theta

    def read(self, estimate: Estimate, y: Array) -> tuple[Array, Array]:
        """The coefficients, and the centre of their bands."""
        raise NotImplementedError

    def weights(self) -> Array | None:
        """The weights (N, T, m) of the estimates that are linear in the residual."""
        raise NotImplementedError

    def _assemble(self, basis_part: Array, extra_part: Array) -> Array:
        """The centre's errors, from those of the basis coefficients and the linear estimates."""
        raise NotImplementedError

    def table(self, covariance: Covariance) -> CurveTable:
        scores = covariance.scores
        joint = covariance.joint(self.weights())
        basis_part, psi_part, extra_part = np.split(
            np.eye(len(joint)), [scores.n_basis, len(scores.free)]
        )
        to_params = self.estimator.to_params(self.estimator.psi(scores.estimate))[1]
        transform = np.vstack([to_params @ psi_part, self._assemble(basis_part, extra_part)])
        coefs, centre = self.read(scores.estimate, self.estimator.sample.y)
        return CurveTable(self.basis, coefs, centre, transform @ joint @ transform.T)


class SplineReader(CurveReader):
    """The fitted splines. A varying intercept takes its level from the fixed effects."""

    def __init__(self, estimator: Estimator, estimate: Estimate) -> None:
        super().__init__(estimator, estimate)
        assert isinstance(estimator.curves, SplineCurves)
        self._curves = estimator.curves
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
            left = self.estimator.partial(estimate, y) - self._curves.columns @ estimate.basis_coefs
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

    @classmethod
    def beyond(cls, estimator: Estimator, estimate: Estimate, spline: Spline) -> CurveReader | None:
        """The reader for half as many functions again, or as near that as the data allow."""
        assert isinstance(spline.df, int)
        for df in range(math.ceil(1.5 * spline.df) + 1, spline.df, -1):
            richer = with_spline(estimator, spline, df, firmly=True)
            if richer is not None:
                reader = cls(estimator, estimate, richer)
                if reader._weights is not None:
                    return reader
        return None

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


class KernelReader(CurveReader):
    """Kernel curves at given points, joined by straight lines."""

    def __init__(self, estimator: Estimator, estimate: Estimate, points: Array) -> None:
        super().__init__(estimator, estimate)
        assert isinstance(estimator.curves, KernelCurves)
        self._curves = estimator.curves
        self._fit = self._curves.smoother.at(points)
        self.basis = Basis.through(points)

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
