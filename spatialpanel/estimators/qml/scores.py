"""Every score as a linear plus a quadratic form in the standardised innovations e.

The errors are v = sigma L e, and P is their precision with the fixed effects projected out. The
score of a regressor z = a + G v, such as W y, has the linear part L'P a / sigma and the quadratic
form L'P G L. That of a parameter of the errors has the form -L' dP L / 2, and that of sigma2 has
L'P L / (2 sigma2). The information and all the sandwiches follow, for every model at once.
"""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, partial

import numpy as np
from scipy.linalg import lapack

from spatialpanel._checks import Array
from spatialpanel.curves.columns import Curves
from spatialpanel.estimators.base import Estimator
from spatialpanel.estimators.equations import EstimatingEquations
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.estimators.qml.jacobian import drift
from spatialpanel.estimators.qml.kronecker_traces import (
    kronecker_traces,
    traces_by_period,
    two_sided_traces,
)
from spatialpanel.numerics.size_limits import size_limits
from spatialpanel.numerics.streamed import Streamed, by_entity, joined
from spatialpanel.numerics.traces import Traces, quadratic_traces
from spatialpanel.regression.error_covariance import Errors
from spatialpanel.regression.projection import cross, orthonormal

Operator = Callable[[Array], Array]
_NEGLIGIBLE = 0.005  # the share of the residuals that an event's dummies may take unnoticed
_FEW_EFFECTS = 0.025  # for each entity; their leverage moves sigma2's error by half that at most


class Scores(EstimatingEquations):
    """The likelihood's estimating equations. ``counted`` are the errors as it counts them.

    A bootstrap draw passes its own ``y``, and the ``traces`` of the fit that it was drawn from.
    """

    def __init__(
        self,
        estimator: Estimator,
        counted: Errors,
        estimate: Estimate,
        y: Array | None = None,
        traces: Traces | None = None,
    ) -> None:
        super().__init__(estimator.frozen(estimate, y))
        self._estimator, self._objective = (
            copy.copy(estimator),
            getattr(estimator, "objective", None),
        )
        self.known_traces, self._counted = traces, counted
        same = counted is estimator.errors and not counted.is_white
        self.errors = self.residuals.weighted if same else counted.at(estimate.theta)
        # A random effect is in every lag of y, so the lags' scores then have quadratic forms too.
        # Fixed effects leave the lags predetermined.
        is_random = estimator.space.effects.is_random
        self._lags_feed_back = is_random and estimator.parameters.count("dynamics") > 0
        self.quadratic = slice(self.span("dynamics" if is_random else "outcome").start, None)
        # Where the projection and G do not commute, the Hessian has one more trace.
        self._skewed = not (
            counted.fixed.is_empty or (counted.commutes and not estimator.sample.w.kinds.any())
        )

    def _feedbacks(self, values: Array, transpose: bool = False) -> list[Array]:
        if self._lags_feed_back:
            return self.fit.system.feedbacks(values, transpose)
        return self._estimator.outcome.feedbacks(self.estimate.outcome, values, transpose)

    @cached_property
    def _linear(self) -> tuple[Array, Array]:
        """The scores' linear parts, and what they contribute to the information."""
        estimator, curves, weighted = (
            self._estimator,
            self._estimator.curves,
            self.residuals.weighted,
        )
        own = self.fit.own_columns()
        feedbacks = self._feedbacks(self.residuals.errors[:, :, None])
        for position, feedback in enumerate(feedbacks, self.quadratic.start - self.n_basis):
            own[:, :, position] -= feedback[:, :, 0]
        own /= self.sigma
        columns = joined(by_entity(partial(np.multiply, 1 / self.sigma), estimator.basis), own)
        del own
        if isinstance(columns, Streamed):  # the errors are then white, and P is the projection
            columns = estimator.fixed.remove(columns)
            return columns, cross(columns, columns)
        columns = curves.remove(estimator.fixed.remove(columns))
        image = columns if self._is_white else weighted.precision(columns)
        return weighted.linear_part(curves.remove_transposed(image)), cross(columns, image)

    @property
    def linear_part(self) -> Array:
        """Shape (N, S, basis and mean parameters)."""
        return self._linear[0]

    @cached_property
    def linear_products(self) -> Array:
        is_known = self._is_white and self.linear_part is self._linear[0]
        return self._linear[1] if is_known else cross(self.linear_part, self.linear_part)

    @property
    def _is_white(self) -> bool:
        """Whether P is the projection off the effects, and no smoother acts beside it."""
        estimator = self._estimator
        return estimator.errors.is_white and type(estimator.curves).remove is Curves.remove

    @cached_property
    def _neighbours(self) -> list[tuple[Operator, Operator, float] | None]:
        """P on both sides of each error parameter, for its derivative; None on an edge."""
        theta, counted = self.estimate.theta, self._counted
        steps, lower, _ = counted.space.steps(theta)
        pairs: list[tuple[Operator, Operator, float] | None] = []
        for k, free in enumerate(self.free[self.span("errors", "effects")]):
            above, below = theta.copy(), theta.copy()
            above[k], below[k] = theta[k] + steps[k], max(theta[k] - steps[k], lower[k])
            gap = above[k] - below[k]
            pairs.append(
                (counted.precision(above), counted.precision(below), gap) if free else None
            )
        return pairs

    def forms(self, probes: Array) -> tuple[Array, Array]:
        """Each Q_k times ``probes``, and the terms of each tr(M G_j (I - M) G_k)."""
        errors = self.errors
        coloured = errors.colour(probes)
        weighted = errors.precision(coloured)
        projected = errors.linear_part(weighted)
        size = len(self.estimate.outcome)
        images, extra = [], np.zeros((size, size, 1))
        if size or self._lags_feed_back:
            fed, fed_back = (
                self._feedbacks(errors.colour(projected)),
                self._feedbacks(weighted, True),
            )
            for forward, backward in zip(fed, fed_back):
                backward = errors.purge(backward, transpose=True)
                images.append(errors.innovations(forward) + errors.linear_part(backward))
            if self._skewed and size:
                removed = np.array([one - errors.purge(one) for one in fed[-size:]])
                extra = np.tensordot(removed, fed_back[-size:], ((1, 2, 3),) * 2)[:, :, None]
        for pair in self._neighbours:
            if pair is None:
                images.append(np.zeros(probes.shape))
            else:
                above, below, gap = pair
                images.append(errors.linear_part(below(coloured) - above(coloured)) / gap)
        images.append(projected / self.estimate.sigma2)
        return np.stack(images) / 2, extra

    @property
    def traces(self) -> Traces:
        if self.known_traces is None:
            found = self._find_traces()
            matters = self._estimator.event_df > _NEGLIGIBLE * self._counted.rank
            self.known_traces = self._among_residuals(found) if matters else found
        return self.known_traces

    def own_blocks(self) -> Array | None:
        """Where each form treats all contrasts in time alike, its diagonal gives them."""
        estimator, fixed, structure = (
            self._estimator,
            self._counted.fixed,
            self._estimator.structure,
        )
        if self._has_even_leverage:  # the residuals have lost their entity's mean already
            return np.stack([self._own_squares / (2 * self.estimate.sigma2)] * 2)
        has_memory = self._lags_feed_back and estimator.parameters.count("dynamics")
        if has_memory or structure.effects.is_random or structure.errors.needs_consecutive:
            return None
        if not fixed.balanced or fixed.n_factors or estimator.sample.w.kinds.any():
            return None
        if estimator.sample.event_places:
            return None
        return self.traces.diagonals.mean(axis=2) * self._own_squares / fixed.share

    @property
    def _own_squares(self) -> Array:
        return np.einsum("is,is->i", *[self.residuals.innovations] * 2)[:, None]

    @property
    def _has_even_leverage(self) -> bool:
        """Whether sigma2 has the only form, in a large panel with few effects but the entities'."""
        fixed, present = self._counted.fixed, self.fit.sample.observed.any(axis=1).sum()
        is_alone = self.quadratic.start == len(self.free) - 1 and fixed.entity
        if not is_alone or fixed.n_factors or present <= size_limits().exact_leverage_entities:
            return False
        return bool(fixed.count <= (1 + _FEW_EFFECTS) * present)

    def _even_traces(self) -> Traces:
        """The entity effects' leverage is exact, and that of the others is spread evenly."""
        fixed, rank, scale = self._counted.fixed, self._counted.rank, 0.5 / self.estimate.sigma2
        weights = fixed.observed * (1.0 if fixed.weights is None else fixed.weights)
        weights /= np.maximum(np.einsum("it->i", weights)[:, None], 1e-300)
        left = np.subtract(fixed.observed, weights, out=weights)
        left *= scale * rank / left.sum()
        both = np.broadcast_to(left[:, :, None], (2, *left.shape, 1))
        return Traces(np.array([[scale**2 * rank]]), both, np.zeros((0, 0)), 0.0)

    def _among_residuals(self, traces: Traces) -> Traces:
        """The traces of M Q M, where M projects off regressors that are too many to ignore."""
        basis = orthonormal(self.regressor_directions())
        images = self.forms(basis)[0]
        whole = images.reshape(len(images), -1)
        inside = np.array([cross(basis, image).ravel() for image in images])
        return replace(
            traces,
            products=traces.products - 2 * whole @ whole.T + inside @ inside.T,
            diagonals=traces.diagonals - np.einsum("qisk,isk->isq", images, basis),
        )

    def _find_traces(self) -> Traces:
        if self._has_even_leverage:
            return self._even_traces()
        w = self._estimator.sample.w
        exchangeable = self._counted.exchangeable and not w.kinds.any() and not self._lags_feed_back
        if exchangeable and (
            quick := kronecker_traces(self._estimator, self._counted, self.estimate)
        ):
            return quick
        for shortcut in (two_sided_traces, traces_by_period):
            if quick := shortcut(self._estimator, self._counted, self.estimate):
                return quick
        shape = self.residuals.innovations.shape
        traces = quadratic_traces(self.forms, shape, w.shape[1], exchangeable, w.period(0))
        if w.shape[0] > size_limits().kept_precisions:
            self.__dict__.pop("_neighbours", None)  # each can hold several dense N x N matrices
        return traces

    @cached_property
    def data_information(self) -> Array:
        """Minus the expected derivatives of the scores."""
        information = np.zeros((len(self.free), len(self.free)))
        information[: self.n_mean, : self.n_mean] = self._linear[1]
        information[self.quadratic, self.quadratic] += 2 * self.traces.products
        if self._skewed:
            own, extra = self.span("outcome"), np.atleast_2d(self.traces.extra)
            information[own, own] += (extra + extra.T) / 2
        return information + self.drift

    @cached_property
    def robust_information(self) -> Array:
        """The expected one takes row weights for precisions, and is far off for populations."""
        is_weighted = self.fit.sample.has_unequal_weights and self._objective is not None
        found = (
            self.observed_information() if is_weighted and self._estimator.is_likelihood else None
        )
        return self.data_information if found is None else found + self.drift

    def observed_information(self) -> Array | None:
        """Minus the Hessian, with the basis coefficients put back in; None unless definite."""
        n_basis = self.n_basis
        assert self._objective is not None
        profiled = -self._objective.derivatives(self.estimate.psi)[1]
        # Unlike eigenvalues, a Cholesky root ignores the units.
        if lapack.dpotrf(profiled[np.ix_(*[self.free[n_basis:]] * 2)])[1]:
            return None
        # The basis is exogenous, so its rows of the information are those of the expected one.
        image = self.residuals.weighted.precision(self.fit.basis)
        rows = np.zeros((n_basis, len(self.free)))
        rows[:, : self.n_mean] = cross(image, self.mean_columns()) / self.estimate.sigma2
        own, shared = rows[:, :n_basis], rows[:, n_basis:]
        rest = profiled + shared.T @ np.linalg.solve(own + np.diag(self.prior()[:n_basis]), shared)
        rest -= np.diag(self.prior()[n_basis:])
        return np.block([[own, shared], [shared.T, rest]])

    @cached_property
    def drift(self) -> Array:
        """What the information gains because, with gaps, the Jacobian term depends on lambda."""
        found, at = np.zeros((len(self.free), len(self.free))), self.estimate
        found[self.span("outcome"), self.span("errors", "effects")] = drift(
            self._estimator.outcome, self._counted, at.outcome, at.theta
        )
        return found
