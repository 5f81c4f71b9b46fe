"""Two-stage least squares and two-step GMM for one outcome."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from spatialpanel._checks import Array
from spatialpanel.estimators.base import Estimator
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.iv.error_moments import ErrorMoments
from spatialpanel.estimators.iv.instruments import squares
from spatialpanel.numerics.roots import inverse_on, lengths
from spatialpanel.numerics.streamed import joined
from spatialpanel.parts.outcome import DegenerateFit
from spatialpanel.regression.projection import cross, flat, orthonormal


@dataclass(frozen=True)
class Stage:
    """A 2SLS or GMM fit of the last of ``columns`` on the rest, with instruments ``span``."""

    columns: Array
    span: Array
    root: Array | None = None  # of the moments' covariance over sigma2, if they are weighted

    @cached_property
    def moments(self) -> Array:
        """The instruments' products with the columns, weighted."""
        found = cross(self.span, self.columns)
        return found if self.root is None else linalg.solve_triangular(self.root, found, lower=True)

    def slopes(self, penalty: Array, strict: bool = True) -> tuple[Array, int]:
        """The coefficients, and their rank. Unless ``strict``, they need not be identified."""
        moments, size = self.moments, self.columns.shape[2] - 1
        stacked = np.vstack([moments, (np.sqrt(penalty)[:, None] * np.eye(len(penalty), size + 1))])
        scale = lengths(stacked[:, :-1])
        found, _, rank, _ = np.linalg.lstsq(stacked[:, :-1] / scale, stacked[:, -1], rcond=1e-9)
        if strict and rank < size:
            raise DegenerateFit("The instruments do not tell the regressors apart.")
        return found / scale, int(rank)

    def residuals(self, slopes: Array) -> Array:
        return self.columns @ np.append(-slopes, 1)

    def fitted(self, picks: Array | None = None) -> Array:
        """The instruments' combinations (N, S, k) for each regressor, or for ``picks`` of them."""
        weights = self.moments[:, :-1] if picks is None else self.moments[:, :-1] @ picks
        if self.root is not None:
            weights = linalg.solve_triangular(self.root, weights, lower=True, trans="T")
        return (flat(self.span) @ weights).reshape(*self.span.shape[:2], weights.shape[1])


class TwoStage:
    """The 2SLS ``Objective``. Its coefficients are those of the curves' basis, then those of psi.

    ``span`` gives an orthonormal basis of the instruments at given error parameters.
    """

    def __init__(
        self, estimator: Estimator, y: Array, span: Callable[[Array], Array], moments: ErrorMoments
    ) -> None:
        self._span, self.error_moments = span, moments
        self._estimator, self.penalty = estimator, estimator.curves.penalty
        own = estimator.outcome.regressors(np.zeros(len(estimator.outcome.names)), y)
        self.columns = joined(estimator.curves.columns, estimator.regressors(y), own, y[:, :, None])
        self.columns *= estimator.sample.observed[:, :, None]
        self.filter_penalty = estimator.filter_penalty
        self._stages: dict[bytes, Stage] = {}
        self.pilot = self.stage(np.zeros(estimator.space.size))
        self.pilot.slopes(np.minimum(self.ridge, 1e-4 * squares(self.pilot.columns)[:-1]))

    @property
    def ridge(self) -> Array:
        """The penalty on each coefficient."""
        return np.concatenate(
            [self.penalty, np.zeros(self._estimator.n_coefs), self.filter_penalty]
        )

    def filter_products(self, at: Estimate) -> Array:
        moments, size = self.stage(at.theta).moments[:, :-1], len(at.basis_coefs) + len(at.coefs)
        gram = moments.T @ moments
        others = inverse_on(gram[:size, :size] + np.diag(self.ridge[:size]), np.ones(size, bool))
        return gram[size:, size:] - gram[size:, :size] @ others @ gram[:size, size:]

    def stage(self, theta: Array) -> Stage:
        if theta.tobytes() not in self._stages:
            columns = self._estimator.errors.at(theta).innovations(self.columns)
            self._stages = {theta.tobytes(): Stage(columns, self._span(theta))}
        return self._stages[theta.tobytes()]

    def penalise(self, penalty: Array, discount: int) -> None:
        self.penalty = penalty

    def estimate_of(self, stage: Stage, theta: Array) -> Estimate:
        estimator, slopes = self._estimator, stage.slopes(self.ridge)[0]
        basis, coefs, outcome = np.split(slopes, np.cumsum([len(self.penalty), estimator.n_coefs]))
        distance = np.square(stage.moments @ np.append(-slopes, 1)).sum() + self.ridge @ slopes**2
        # Only the reduced form's fit compares between sets of regressors (Pesaran and Smith, 1994).
        left = (
            squares(stage.columns[:, :, -1:])[0] - np.square(stage.moments[:, -1]).sum() + distance
        )
        llf = -estimator.errors.rank / 2 * math.log(max(left, 1e-300))
        sigma2 = float(np.square(stage.residuals(slopes)).sum()) / max(estimator.variance_df, 1)
        return Estimate(basis, coefs, outcome, theta, sigma2, llf, True, float(distance))

    def concentrated(self, theta: Array) -> Estimate:
        return self.estimate_of(self.stage(theta), theta)

    def pilot_errors(self) -> Array:
        """The residuals (N, T, 1) of the fit that ignores the errors' covariance."""
        left = self.columns @ np.append(-self.pilot.slopes(self.ridge)[0], 1)
        return self._estimator.fixed.remove(left[:, :, None])

    def maximise(self, start: Array | None = None) -> Estimate:
        estimator = self._estimator
        if not estimator.space.size:
            return self.concentrated(np.zeros(0))
        values = self.error_moments.estimate(
            self.pilot_errors(), estimator.errors.rank - estimator.variance_df
        )
        if not estimator.space.n_filter:
            # The variances give the weights. The weighted fit then has its own scale.
            return self.concentrated(self._within_and_between(values)[:-1])
        return replace(self.concentrated(values[:-1]), sigma2=float(values[-1]))

    def _within_and_between(self, values: Array) -> Array:
        """The variances of EC2SLS, each from the regression that sees only its own part.

        The pilot's stay where those regressions are weak: with curves, lags, gaps or few entities.
        """
        estimator, moments = self._estimator, self.error_moments
        n_entities, size = len(self.columns), self.columns.shape[2]
        plain = estimator.fixed.balanced and not (
            self.ridge.any() or len(self.penalty) or estimator.parameters.count("dynamics")
        )
        if not plain or 3 * size > n_entities:
            return values
        variances, span = [], self.pilot.span[:, :-1]
        for part, count in ((moments.within.remove, moments.rank), (moments.between, n_entities)):
            columns = part(self.columns)
            columns *= squares(columns) > 1e-18 * squares(self.columns)
            stage = Stage(columns, orthonormal(part(span), np.full(span.shape[2], 1e6)))
            slopes, rank = stage.slopes(self.ridge, strict=False)
            if rank < np.linalg.matrix_rank(flat(orthonormal(columns[:, :, :-1]))):
                return values
            variances.append(np.square(stage.residuals(slopes)).sum() / (count - rank))
        return moments.with_effect(np.array([0, variances[0]]), n_entities * variances[1])

    def products(self, at: Estimate) -> Array:
        stage, size = self.stage(at.theta), len(at.basis_coefs) + len(at.coefs)
        slopes = np.concatenate([at.basis_coefs, at.coefs, at.outcome])
        rows = np.column_stack([stage.moments[:, :size], stage.moments @ np.append(-slopes, 1)])
        products = rows.T @ rows
        products[-1, -1] = np.square(stage.residuals(slopes)).sum()
        return products
