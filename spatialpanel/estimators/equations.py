"""What covariances need to know of an estimator: its estimating equations, linearised.

Each equation is a linear plus a quadratic form in the standardised innovations e, which have the
shape (N, S): one for each period and, under random effects, one more for the entity's effect.

    equation_k = a_k' e + e' Q_k e - tr Q_k

Vectors here hold the basis coefficients first, and then psi.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.curves.columns import varying_intercept
from spatialpanel.estimators.base import Estimate, Estimator
from spatialpanel.numerics.streamed import joined, mixed
from spatialpanel.numerics.traces import Traces
from spatialpanel.regression.projection import cross


class EstimatingEquations(ABC):
    """The equations around an estimate from the outcome ``y``, by default the sample's."""

    quadratic: slice  # the equations that have a quadratic form, which are always the last
    known_traces: Traces | None = None  # if they were needed, and had to be estimated
    effort = 1.0  # the share of the usual number of probes to spend on pairs of clusters

    def __init__(self, estimator: Estimator, estimate: Estimate, y: Array | None = None) -> None:
        self.estimator, self.estimate = estimator, estimate
        self._y = estimator.sample.y if y is None else y
        self.residuals = estimator.residuals(estimate, y)
        self.sigma = float(np.sqrt(estimate.sigma2))
        self.n_basis = estimator.curves.basis.shape[2]
        self.n_mean = self.span("regressors", "outcome").stop
        self.free = np.concatenate([np.ones(self.n_basis, bool), ~estimator.on_edge(estimate)])

    def span(self, first: str, last: str | None = None) -> slice:
        """The places of some blocks of parameters in this module's vectors."""
        own = self.estimator.parameters.span(first, last)
        return slice(self.n_basis + own.start, self.n_basis + own.stop)

    def mean_columns(self) -> Any:
        """Minus the derivatives of the residual in the parameters of the mean, (N, T, n_mean)."""
        estimator, y = self.estimator, self._y
        own = estimator.outcome.regressors(self.estimate.outcome, y)
        return joined(estimator.basis, estimator.regressors(y), own)

    @property
    @abstractmethod
    def linear_part(self) -> Array:
        """The vectors a_k (N, S, k) of the first k equations, which include the mean's."""

    def regressor_directions(self, last: str = "regressors") -> Array:
        """The regressors' linear parts up to the block ``last``, and a varying intercept's."""
        estimator = self.estimator
        columns = np.asarray(self.linear_part)[:, :, self.span("regressors", last)]
        has_level = self.n_basis and varying_intercept(estimator.sample) is not None
        if estimator.fixed.absorbs_constant or not has_level:
            return columns
        ones = 1.0 * estimator.sample.observed[:, :, None]
        return joined(columns, self.residuals.weighted.innovations(ones))

    @cached_property
    def linear_products(self) -> Array:
        return cross(self.linear_part, self.linear_part)

    @property
    def score_errors(self) -> Array:
        """The residuals (N, S) that ``linear_part`` multiplies, in units of sigma."""
        return self.residuals.innovations

    @cached_property
    def _mean_directions(self) -> tuple[Array, Array]:
        inverse = inverse_on(self.information, self.free)[: self.n_mean, : self.n_mean]
        return np.asarray(self.linear_part)[:, :, : self.n_mean], inverse

    def unexplained(self, columns: Array) -> Array:
        """The weights on the true innovations of sums that have ``columns`` on the fitted ones."""
        weighted, (mean, inverse) = self.residuals.weighted, self._mean_directions
        columns = weighted.innovations(weighted.colour(columns))
        return columns - mixed(mean, inverse @ cross(mean, columns))

    @abstractmethod
    def forms(self, probes: Array) -> tuple[Array, Array]:
        """Each Q_k times ``probes`` (N, S, m), and terms (..., m) of any further traces."""

    @property
    @abstractmethod
    def traces(self) -> Traces:
        """The traces and diagonals of the quadratic forms."""

    def own_blocks(self) -> Array | None:
        """Two estimates (2, N, k) of each entity's e_i' Q_ii e_i, if they need no more probes."""
        return None

    @property
    def moment_traces(self) -> Traces:
        """The same for errors of one variance, which need the products that ``traces`` may lack."""
        return self.traces

    @property
    @abstractmethod
    def data_information(self) -> Array:
        """Minus the expected derivative of the equations in the parameters, without any penalty."""

    def prior(self, penalty: Array | None = None, of_filter: Array | None = None) -> Array:
        """What the penalties, by default the fit's, add to the information's diagonal."""
        prior = np.zeros(len(self.free))
        prior[: self.n_basis] = self.estimator.curves.penalty if penalty is None else penalty
        prior[self.span("outcome")] = (
            self.estimator.filter_penalty if of_filter is None else of_filter
        )
        return prior / self.estimate.sigma2

    @property
    def on_basis(self) -> Array:
        """The places of the parameters that are coefficients on a basis."""
        return self.n_basis + self.estimator.parameters.on_basis

    def undersmoothing(self, share: float = 1.0) -> Array:
        """The linear map from psi to its estimate under a lighter penalty on the filter.

        That penalty is ``share`` times the one around which intervals lie.
        """
        change = np.eye(len(self.free))
        lighter = self.prior(None, share * self.estimator.band_penalty)
        if self.estimator.filter_penalty.any():
            bread = inverse_on(self.data_information + np.diag(lighter), self.free)
            change[self.on_basis] += bread[self.on_basis] * (self.prior() - lighter)
        return change[self.n_basis :, self.n_basis :]

    @property
    def information(self) -> Array:
        return self.data_information + np.diag(self.prior())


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


def bartlett_weights(n_periods: int, maxlags: int, times: Array | None) -> Array:
    """The weight (T, T) of each pair of periods, which falls linearly with their distance."""
    times = np.arange(n_periods) if times is None else times
    return np.maximum(1 - np.abs(times[:, None] - times) / (maxlags + 1), 0)
