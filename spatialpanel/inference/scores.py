"""Every score as a linear plus a quadratic form in the standardised innovations e.

    score_k = loading_k' e + e' Q_k e - tr Q_k

A regressor z = a + G v that depends on the errors has the loading L'P a / sigma and the form
L'P G L. A parameter of the errors has -L' dP L / 2, and sigma2 has L'P L / (2 sigma2). The
information and all the sandwiches follow, for every model at once. Vectors here hold the basis
coefficients first, then psi.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.estimation.effects import cross
from spatialpanel.estimation.estimator import Estimator
from spatialpanel.estimation.likelihood import Estimate
from spatialpanel.inference.kronecker import has_kronecker_forms, kronecker_traces
from spatialpanel.inference.traces import Traces, quadratic_traces

Operator = Callable[[Array], Array]


class Scores:
    """The linearisation of an estimator around an estimate.

    A bootstrap draw passes its own ``y``, and the ``traces`` of the fit that it was drawn from.
    """

    def __init__(
        self,
        estimator: Estimator,
        estimate: Estimate,
        y: Array | None = None,
        traces: Traces | None = None,
    ) -> None:
        self.estimator, self.estimate = estimator, estimate
        self._y = estimator.sample.y if y is None else y
        if traces is not None:
            self.traces = traces
        self.residuals = estimator.residuals(estimate, y)
        self.sigma = float(np.sqrt(estimate.sigma2))
        self._system = estimator.system(estimate)
        counted, structure = estimator.counted, estimator.structure
        same = counted is estimator.errors and estimator.space.size > 0
        self.errors = self.residuals.weighed if same else counted.at(estimate.theta)
        # A random effect is in every lag of y. Fixed effects leave the lags predetermined.
        self._lags_feed_back = structure.random and structure.n_lags > 0
        n_feedbacks = estimator.outcome.n_params + self._lags_feed_back * structure.n_lags
        self.n_basis = estimator.curves.columns.shape[2]
        self.n_mean = self.n_basis + estimator.n_coefs + estimator.outcome.n_params
        self.free = np.concatenate([np.ones(self.n_basis, bool), ~estimator.on_edge(estimate)])
        self.quadratic = slice(self.n_mean - n_feedbacks, None)
        # Where the projection and G do not commute, the Hessian has one more trace.
        self._skewed = (
            bool(estimator.outcome.n_params)
            and not counted.fixed.is_empty
            and not (
                counted.exchangeable and estimator.sample.w.is_constant and not counted.fixed.time
            )
        )

    def _feedbacks(self, values: Array, transpose: bool = False) -> list[Array]:
        if self._lags_feed_back:
            system = self._system
            return system.feedbacks_transposed(values) if transpose else system.feedbacks(values)
        outcome = self.estimator.outcome
        return [outcome.feedback(self.estimate.rho, values, transpose)] if outcome.n_params else []

    def mean_columns(self) -> Array:
        """Minus the derivatives of the residual in the basis coefficients, b and rho."""
        estimator, y = self.estimator, self._y
        columns = [estimator.curves.columns, estimator.regressors(y)]
        if estimator.outcome.n_params:
            columns.append(estimator.outcome.regressor(self.estimate.rho, y)[:, :, None])
        return np.concatenate(columns, axis=2)

    @cached_property
    def _linear(self) -> tuple[Array, Array]:
        """The loadings, and their part of the information."""
        curves, weighed = self.estimator.curves, self.residuals.weighed
        columns = self.mean_columns()
        feedbacks = self._feedbacks(self.residuals.errors[:, :, None])
        for position, feedback in enumerate(feedbacks, self.quadratic.start):
            columns[:, :, position] -= feedback[:, :, 0]
        columns /= self.sigma
        columns = curves.remove(self.estimator.fixed.remove(columns))
        image = weighed.precision(columns)
        return weighed.loadings(curves.remove_transposed(image)), cross(columns, image)

    @property
    def loadings(self) -> Array:
        """Shape (N, S, basis and mean parameters)."""
        return self._linear[0]

    @cached_property
    def _neighbours(self) -> list[tuple[Operator, Operator, float] | None]:
        """P on both sides of each error parameter, for its derivative; None on an edge."""
        theta, counted = self.estimate.theta, self.estimator.counted
        steps, lower, _ = counted.space.steps(theta)
        pairs: list[tuple[Operator, Operator, float] | None] = []
        for k, free in enumerate(self.free[self.n_mean : -1]):
            above, below = theta.copy(), theta.copy()
            above[k], below[k] = theta[k] + steps[k], max(theta[k] - steps[k], lower[k])
            gap = above[k] - below[k]
            pairs.append(
                (counted.precision(above), counted.precision(below), gap) if free else None
            )
        return pairs

    def forms(self, probes: Array) -> tuple[Array, Array]:
        """Each Q_k times ``probes``, and the terms of tr(M G (I - M) G)."""
        errors = self.errors
        coloured = errors.colour(probes)
        weighed = errors.precision(coloured)
        projected = errors.loadings(weighed)
        images, extra = [], np.zeros(probes.shape[2])
        if self.estimator.outcome.n_params:
            fed, fed_back = (
                self._feedbacks(errors.colour(projected)),
                self._feedbacks(weighed, True),
            )
            for forward, backward in zip(fed, fed_back):
                backward = errors.purge(backward, transpose=True)
                images.append(errors.innovations(forward) + errors.loadings(backward))
            if self._skewed:
                extra = np.einsum("itm,itm->m", fed_back[-1], fed[-1] - errors.purge(fed[-1]))
        for pair in self._neighbours:
            if pair is None:
                images.append(np.zeros(probes.shape))
            else:
                above, below, gap = pair
                images.append(errors.loadings(below(coloured) - above(coloured)) / gap)
        images.append(projected / self.estimate.sigma2)
        return np.stack(images) / 2, extra

    @cached_property
    def traces(self) -> Traces:
        estimator, w = self.estimator, self.estimator.sample.w
        exchangeable = estimator.counted.exchangeable and w.is_constant and not self._lags_feed_back
        if exchangeable and has_kronecker_forms(estimator.counted):
            return kronecker_traces(estimator, self.estimate)
        shape = self.residuals.innovations.shape
        traces = quadratic_traces(self.forms, shape, w.shape[1], exchangeable, w.period(0))
        if w.shape[0] > 500:
            self.__dict__.pop("_neighbours", None)  # each can hold several dense N x N matrices
        return traces

    @cached_property
    def information(self) -> Array:
        """Minus the expected Hessian."""
        information = np.zeros((len(self.free), len(self.free)))
        information[: self.n_mean, : self.n_mean] = self._linear[1]
        information[self.quadratic, self.quadratic] += 2 * self.traces.products
        if self._skewed:
            information[self.n_mean - 1, self.n_mean - 1] += self.traces.extra
        return information


def inverse_on(information: Array, free: Array) -> Array:
    """The inverse among the ``free`` parameters, and zero for those held on an edge."""
    block = information[np.ix_(free, free)]
    scale = 1 / np.sqrt(np.maximum(np.abs(np.diag(block)), 1e-300))
    try:
        solved = np.linalg.inv(block * scale * scale[:, None])
    except np.linalg.LinAlgError:
        raise ValueError(
            "The information matrix is singular, so these data do not identify the parameters. "
            "With both a lag and a spatial error, the model needs a regressor that matters."
        ) from None
    inverse = np.zeros(information.shape)
    inverse[np.ix_(free, free)] = solved * scale * scale[:, None]
    return inverse
