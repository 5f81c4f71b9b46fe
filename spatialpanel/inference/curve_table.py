"""Fitted curves as coefficients on a basis, with their covariance, and bands from them."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.estimation.estimator import Estimate, Estimator
from spatialpanel.inference.covariance import Covariance
from spatialpanel.smoothing.spline import Basis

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
        to_params = self.estimator.to_params(scores.estimate.psi)[1]
        transform = np.vstack([to_params @ psi_part, self._assemble(basis_part, extra_part)])
        coefs, centre = self.read(scores.estimate, self.estimator.sample.y)
        return CurveTable(self.basis, coefs, centre, transform @ joint @ transform.T)
