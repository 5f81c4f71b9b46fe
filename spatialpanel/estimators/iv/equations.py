"""The instruments' estimating equations."""

from functools import cached_property

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.estimators.equations import EstimatingEquations
from spatialpanel.estimators.estimate import FrozenFit
from spatialpanel.estimators.iv.objective import Stage, TwoStage
from spatialpanel.numerics.roots import inverse_on
from spatialpanel.numerics.traces import Traces, quadratic_traces
from spatialpanel.regression.projection import cross


class MomentEquations(EstimatingEquations):
    """Linear moments for the coefficients, and quadratic moments for the variance parameters.

    The quadratic moments use the residuals of a first 2SLS fit, the pilot. With an endogenous
    regressor its estimation error adds a linear term to them (Kelejian and Prucha, 2010).
    """

    effort = 0.15

    def __init__(self, fit: FrozenFit, objective: TwoStage, stage: Stage) -> None:
        super().__init__(fit)
        self.is_efficient = stage.root is not None
        self.quadratic = slice(self.n_mean, None)
        self._objective, self._stage, self._moments = objective, stage, objective.error_moments
        self._errors = self.residuals.errors[:, :, None]
        values = np.append(fit.estimate.theta, fit.estimate.sigma2)
        self._response = self._moments.response(values, self._errors, self.free[self.quadratic])

    @cached_property
    def linear_part(self) -> Array:
        objective, pilot = self._objective, self._objective.pilot
        images = self._moments.forms(self.estimate.theta, self._errors)[..., 0]
        columns = self.fit.metric.fixed.remove(objective.columns[:, :, :-1])
        slopes = -2 * cross(columns, np.moveaxis(images, 0, 2))
        gram = pilot.moments[:, :-1].T @ pilot.moments[:, :-1]
        gram += np.diag(objective.ridge)
        weights = pilot.fitted(
            inverse_on(gram, np.ones(len(gram), bool)) @ slopes @ self._response.T
        )
        weights = weights[:, : self._errors.shape[1]] * self.fit.metric.filter.later_scale
        own = self.residuals.weighted.linear_part(weights) * self.sigma
        return np.concatenate([self._stage.fitted() / self.sigma, own], axis=2)

    @cached_property
    def _mean_inverse(self) -> Array:
        """After two steps the information is not these columns' cross-product."""
        mean, size = self.linear_part[:, :, : self.n_mean], self.n_mean
        return inverse_on(cross(mean, mean) + np.diag(self.prior()[:size]), self.free[:size])

    def forms(self, probes: Array) -> tuple[Array, Array]:
        weighted = self.residuals.weighted
        images = self._moments.forms(self.estimate.theta, weighted.colour(probes))
        mixed = np.tensordot(self._response * self.estimate.sigma2, images, 1)
        return np.stack([weighted.linear_part(image) for image in mixed]), np.zeros(probes.shape[2])

    @cached_property
    def traces(self) -> Traces:
        errors, shape = self.fit.metric, self.residuals.innovations.shape
        sample, w = self.fit.sample, self.fit.sample.w
        if not errors.space.size:  # the one form is a multiple of the projection
            size, rank = self.estimate.sigma2 / errors.rank, errors.rank
            diagonal = sample.observed[:, :, None] * size * rank / sample.nobs
            return Traces(np.array([[size**2 * rank]]), np.stack([diagonal] * 2), 0.0, 0.0)
        return quadratic_traces(self.forms, shape, w.shape[1], errors.exchangeable, w.period(0))

    @cached_property
    def data_information(self) -> Array:
        information, moments = np.eye(len(self.free)), self._stage.moments[:, :-1]
        information[: self.n_mean, : self.n_mean] = moments.T @ moments / self.estimate.sigma2
        return information
