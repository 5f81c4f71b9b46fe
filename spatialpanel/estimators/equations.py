"""What covariances need to know of an estimator: its estimating equations, linearised.

Each equation is a linear plus a quadratic form in the standardised innovations e, which have the
shape (N, S): one for each period and, under random effects, one more for the entity's effect.

    equation_k = a_k' e + e' Q_k e - tr Q_k

Vectors here hold the basis coefficients first, and then psi.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.curves.columns import varying_intercept
from spatialpanel.estimators.estimate import FrozenFit
from spatialpanel.numerics.factored import FactoredColumns
from spatialpanel.numerics.roots import inverse_on
from spatialpanel.numerics.streamed import Columns, joined
from spatialpanel.numerics.traces import Traces
from spatialpanel.regression.projection import cross


class EstimatingEquations(ABC):
    """The equations around a fit. Covariances read these, and never an estimator."""

    quadratic: slice  # the equations that have a quadratic form, which are always the last
    known_traces: Traces | None = None  # if they were needed, and had to be estimated
    bias_left: Array | None = None  # a likely size of the equations' means, which errors allow for
    is_efficient = False  # whether two steps have made the coefficients' meat their information
    effort = 1.0  # the share of the usual number of probes to spend on pairs of clusters
    overdispersion = 1.0  # the errors' variance over the one that the response itself implies

    def __init__(self, fit: FrozenFit) -> None:
        self.fit, self.estimate, self.residuals = fit, fit.estimate, fit.residuals
        self.sigma, self.n_basis = float(np.sqrt(fit.estimate.sigma2)), fit.basis.shape[2]
        self.n_mean = self.span("regressors", "outcome").stop
        self.free = np.concatenate([np.ones(self.n_basis, bool), ~fit.on_edge])

    def span(self, first: str, last: str | None = None) -> slice:
        """The places of some blocks of parameters in this module's vectors."""
        own = self.fit.parameters.span(first, last)
        return slice(self.n_basis + own.start, self.n_basis + own.stop)

    def mean_columns(self) -> Columns:
        """Minus the derivatives of the residual in the parameters of the mean, (N, T, n_mean)."""
        return joined(self.fit.basis, self.fit.own_columns())

    @property
    @abstractmethod
    def linear_part(self) -> Array:
        """The vectors a_k (N, S, k) of the first k equations, which include the mean's."""

    def regressor_directions(self, last: str = "regressors") -> Array:
        """The regressors' linear parts up to the block ``last``, and a varying intercept's."""
        columns = np.asarray(self.linear_part)[:, :, self.span("regressors", last)]
        has_level = self.n_basis and varying_intercept(self.fit.sample) is not None
        if self.fit.absorbs_constant or not has_level:
            return columns
        ones = 1.0 * self.fit.sample.observed[:, :, None]
        return joined(columns, self.residuals.weighted.innovations(ones))

    @cached_property
    def linear_products(self) -> Array:
        return cross(self.linear_part, self.linear_part)

    @property
    def score_errors(self) -> Array:
        """The residuals (N, S) that ``linear_part`` multiplies, in units of sigma."""
        return self.residuals.innovations

    @cached_property
    def factored_part(self) -> FactoredColumns:
        """The mean's ``linear_part``, for repeated products."""
        events = self.n_basis + np.array(self.fit.sample.event_places, int)
        return FactoredColumns(np.asarray(self.linear_part)[:, :, : self.n_mean], events)

    @cached_property
    def _mean_inverse(self) -> Array:
        return inverse_on(self.information, self.free)[: self.n_mean, : self.n_mean]

    def unexplained(self, columns: Array) -> Array:
        """The weights on the true innovations of sums that have ``columns`` on the fitted ones."""
        weighted, mean = self.residuals.weighted, self.factored_part
        columns = weighted.innovations(weighted.colour(columns))
        fitted = mean.mixed(self._mean_inverse @ mean.cross(columns))
        return np.subtract(columns, fitted, out=fitted)

    @abstractmethod
    def forms(self, probes: Array) -> tuple[Array, Array]:
        """Each Q_k times ``probes`` (N, S, m), and terms (..., m) of any further traces."""

    @property
    @abstractmethod
    def traces(self) -> Traces:
        """The traces and diagonals of the quadratic forms."""

    def cell_shares(self, combinations: Array) -> Array:
        """Each innovation's centred term (N, S, m) in some ``combinations`` (m, equations)."""
        errors, linear = self.score_errors[:, :, None], np.asarray(self.linear_part)
        squares = np.moveaxis(
            self.forms(errors)[0][..., 0], 0, 2
        ) * errors - self.traces.diagonals.mean(axis=0)
        return (
            linear @ combinations[:, : linear.shape[2]].T * errors
            + squares @ combinations[:, self.quadratic].T
        )

    def own_blocks(self) -> Array | None:
        """Two estimates (2, N, k) of each entity's e_i' Q_ii e_i, if they need no more probes."""
        return None

    def clustered_meat(self) -> tuple[Array, int] | None:
        """The clustered meat and the number of clusters, if the equations have their own."""
        return None

    def observed_information(self) -> Array | None:
        """Minus a likelihood's Hessian, if they are its scores and that is definite."""
        return None

    @cached_property
    def drift(self) -> Array:
        """What the information has beyond that."""
        return np.zeros((len(self.free), len(self.free)))

    @property
    def moment_traces(self) -> Traces:
        """The same for errors of one variance, which need the products that ``traces`` may lack."""
        return self.traces

    @property
    @abstractmethod
    def data_information(self) -> Array:
        """Minus the expected derivative of the equations in the parameters, without any penalty."""

    @property
    def robust_information(self) -> Array:
        """The same for a covariance that does not take the innovations to have one variance."""
        return self.data_information

    def prior(self, penalty: Array | None = None, of_filter: Array | None = None) -> Array:
        """What the penalties, by default the fit's, add to the information's diagonal."""
        prior = np.zeros(len(self.free))
        prior[: self.n_basis] = self.fit.penalty if penalty is None else penalty
        prior[self.span("outcome")] = self.fit.filter_penalty if of_filter is None else of_filter
        return prior / self.estimate.sigma2

    @property
    def on_basis(self) -> Array:
        """The places of the parameters that are coefficients on a basis."""
        return self.n_basis + self.fit.parameters.on_basis

    def undersmoothing(self, share: float = 1.0) -> Array:
        """The linear map from psi to its estimate under a lighter penalty on the filter.

        That penalty is ``share`` times the one around which intervals lie.
        """
        change = np.eye(len(self.free))
        lighter = self.prior(None, share * self.fit.band_penalty)
        if self.fit.filter_penalty.any():
            bread = inverse_on(self.data_information + np.diag(lighter), self.free)
            change[self.on_basis] += bread[self.on_basis] * (self.prior() - lighter)
        return change[self.n_basis :, self.n_basis :]

    @property
    def information(self) -> Array:
        return self.data_information + np.diag(self.prior())


def newey_west_lags(n_periods: int) -> int:
    """The rule of thumb of Newey and West (1994) for the lags under Bartlett's weights."""
    return math.floor(4 * (n_periods / 100) ** (2 / 9))


def bartlett_weights(n_periods: int, maxlags: int, times: Array | None) -> Array:
    """The weight (T, T) of each pair of periods, which falls linearly with their distance."""
    times = np.arange(n_periods) if times is None else times
    return np.maximum(1 - np.abs(times[:, None] - times) / (maxlags + 1), 0)
