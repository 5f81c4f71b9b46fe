"""The instruments' estimating equations, and the covariance of two-step GMM."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.estimation.estimator import Estimate
from spatialpanel.estimation.projection import cross
from spatialpanel.inference.covariance import Covariance
from spatialpanel.inference.equations import EstimatingEquations, inverse_on
from spatialpanel.inference.traces import Traces, quadratic_traces

if TYPE_CHECKING:
    from spatialpanel.instruments.estimator import InstrumentalVariables


class MomentEquations(EstimatingEquations):
    """The coefficients' equations are linear. Those of the variances are their own errors.

    A variance's moments are taken on the pilot's residuals. They answer the pilot's error wherever
    a regressor is endogenous, which gives them a linear part too (Kelejian and Prucha, 2010).
    """

    effort = 0.15

    def __init__(self, estimator: InstrumentalVariables, estimate: Estimate) -> None:
        super().__init__(estimator, estimate)
        self.quadratic = slice(self.n_mean, None)
        self._objective, self._stage, self._moments = (
            estimator.objective,
            estimator.stage,
            estimator.moments,
        )
        self._errors = self.residuals.errors[:, :, None]
        values = np.append(estimate.theta, estimate.sigma2)
        self._response = self._moments.response(values, self._errors, self.free[self.quadratic])

    @cached_property
    def loadings(self) -> Array:
        objective, pilot = self._objective, self._objective.pilot
        images = self._moments.forms(self.estimate.theta, self._errors)[..., 0]
        columns = self.estimator.fixed.remove(objective.columns[:, :, :-1])
        slopes = -2 * cross(columns, np.moveaxis(images, 0, 2))
        gram = pilot.moments[:, :-1].T @ pilot.moments[:, :-1]
        gram += np.diag(objective.ridge)
        weights = pilot.fitted(
            inverse_on(gram, np.ones(len(gram), bool)) @ slopes @ self._response.T
        )
        own = self.residuals.weighed.loadings(weights[:, : self._errors.shape[1]]) * self.sigma
        return np.concatenate([self._stage.fitted() / self.sigma, own], axis=2)

    def forms(self, probes: Array) -> tuple[Array, Array]:
        weighed = self.residuals.weighed
        images = self._moments.forms(self.estimate.theta, weighed.colour(probes))
        mixed = np.tensordot(self._response * self.estimate.sigma2, images, 1)
        return np.stack([weighed.loadings(image) for image in mixed]), np.zeros(probes.shape[2])

    @cached_property
    def traces(self) -> Traces:
        estimator, shape = self.estimator, self.residuals.innovations.shape
        sample, w = estimator.sample, estimator.sample.w
        if not estimator.space.size:  # the one form is a multiple of the projection
            size, rank = self.estimate.sigma2 / estimator.errors.rank, estimator.errors.rank
            diagonal = sample.observed[:, :, None] * size * rank / sample.nobs
            return Traces(np.array([[size**2 * rank]]), np.stack([diagonal] * 2), 0.0, 0.0)
        return quadratic_traces(
            self.forms, shape, w.shape[1], estimator.errors.exchangeable, w.period(0)
        )

    @cached_property
    def data_information(self) -> Array:
        information, moments = np.eye(len(self.free)), self._stage.moments[:, :-1]
        information[: self.n_mean, : self.n_mean] = moments.T @ moments / self.estimate.sigma2
        return information


class EfficientCovariance(Covariance):
    """With efficient weights, the covariance of the coefficients' equations is their information.

    That is the usual covariance of two-step GMM. ``grouped`` supplies that of all else.
    """

    def __init__(self, grouped: Covariance) -> None:
        super().__init__(grouped.scores)
        self._grouped, self.df = grouped, grouped.df

    def doubts(self) -> list[str]:
        return self._grouped.doubts()

    def reliability(self, rows: list[Array], extra: Array) -> list[Array]:
        return self._grouped.reliability(rows, extra)

    def filling(self, extra: Array) -> Array:
        filling, own = self._grouped.filling(extra), slice(self.scores.n_mean)
        # Turning the whole matrix, rather than replacing a block, keeps it positive.
        found, wanted = (_root(matrix[own, own]) for matrix in (filling, self.information))
        turn = np.eye(len(filling))
        turn[own, own] = wanted @ np.linalg.pinv(found)
        return turn @ filling @ turn.T


def _root(matrix: Array) -> Array:
    scale = np.sqrt(np.maximum(matrix.diagonal(), 1e-300))
    values, axes = np.linalg.eigh(matrix / scale / scale[:, None])
    return scale[:, None] * (axes * np.sqrt(np.maximum(values, 0))) @ axes.T
