"""The outcome's path in given periods, and its uncertainty."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.estimators.base import Estimator
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.numerics.derivatives import first_derivatives
from spatialpanel.numerics.panel_operator import PanelOperator
from spatialpanel.parts.absorbed import Groups, entity_means, group_values
from spatialpanel.parts.dynamics import last_outcomes
from spatialpanel.parts.sample import with_entity_means
from spatialpanel.postestimation.prediction.common_shocks import CommonShocks

_SHOCK_DRAWS, _SHOCK_ENTRIES, _LEAST_SHOCK_DRAWS = 4_000, 8_000_000, 200


@dataclass(frozen=True)
class Future:
    """The periods that follow the sample, on a grid of shape (N, H)."""

    w: PanelOperator
    exog: Array
    curves: Any  # the sparse map from the curves' coefficients to their contribution
    known: Array  # the cells that have their regressors
    unknown: Array  # the other cells that exist
    absorbed: Sequence[Groups]

    def terms(self, estimate: Estimate, curve_coefs: Array) -> Array:
        """What the regressors add to each cell. An unknown one takes its entity's mean."""
        terms = self.exog @ estimate.coefs[: self.exog.shape[2]]
        terms += (self.curves @ curve_coefs).reshape(terms.shape)
        return with_entity_means(terms * self.known, self.known, self.unknown)


class Forecaster:
    """Forecasts given the data. Entity effects and the last errors are estimated from them."""

    def __init__(self, estimator: Estimator, estimate: Estimate, past_curves: Any) -> None:
        """``past_curves`` maps the curves' coefficients to their contribution in the sample."""
        self._estimator, self._estimate = estimator, estimate
        self._past_curves = past_curves
        self._errors = estimator.errors.at(estimate.theta)

    def effects_in(self, left: Array) -> tuple[Array, Array, Array]:
        """The entity effects (N, k), time effects (T, k) and errors in ``left`` (N, T, k)."""
        estimator = self._estimator
        lasting, own = self._errors.split(self._errors.innovations(left))
        entities, periods = lasting[:, -1], np.zeros(left.shape[1:])
        if estimator.fixed.absorbs_constant:
            for k, column in enumerate(np.moveaxis(left - own, 2, 0)):
                entity, time = estimator.fixed.estimates(column)
                entities[:, k], periods[:, k] = (e if e.size else 0 for e in (entity, time))
        means = estimator.second_stage_outcome(left, self._estimate.theta)
        return entities if means is None else means, periods, own

    def common_in(self, left: Array) -> Array:
        """The common factors' part (N, T, k) of ``left``."""
        fixed = self._estimator.fixed
        return fixed.common(left - self._errors.purge(left) if fixed.n_factors else left)

    def absorbed_in(self, left: Array, rows: Future) -> Array | float:
        """What the further absorbed terms that ``left`` holds add to these rows (N, H, k)."""
        if not rows.absorbed:
            return 0.0
        coefs = self._estimator.fixed.group_effects(left - self._errors.purge(left))
        values = group_values(rows.absorbed, coefs)
        return np.where(rows.unknown[:, :, None], entity_means(values, rows.known)[:, None], values)

    def _carried(self, left: Array, future: Future, common: CommonShocks) -> tuple[Array, Array]:
        """What lasts beyond the sample: the effects (N, H, k) and the last errors (N, k)."""
        entities, periods, own = self.effects_in(left)
        shared = common.carry(periods, self.common_in(left))
        return entities[:, None] + shared + self.absorbed_in(left, future), own[:, -1]

    def left(self, estimate: Estimate, curve_coefs: Array) -> Array:
        """The effects and errors (N, T, 1) that the sample has at these parameters."""
        sample = self._estimator.sample
        past = (self._past_curves @ curve_coefs).reshape(sample.y.shape)
        return self._estimator.left_beside(estimate, sample.y, past)[:, :, None]

    def coming_errors(self, w: PanelOperator, theta: Array, last: Array, shocks: Array) -> Array:
        """The errors (N, H, k) that these shocks cause, after the ``last`` ones (N, k)."""
        spatial, serial = self._estimator.space.filter_params(theta)
        errors = np.empty(shocks.shape)
        for t in range(shocks.shape[1]):
            errors[:, t] = last = w.for_errors.period(t).solve(
                spatial, serial * last + shocks[:, t]
            )
        return errors

    def simulated_errors(self, shape: tuple[int, int]) -> Iterator[tuple[Array, Array, Array]]:
        """Seeded batches of the sample's random effects and errors, and of shocks of ``shape``.

        All are in units of sigma, and scaled so that their squares add up to variances.
        """
        rng, sample = np.random.default_rng(0), self._estimator.sample
        n_entities = len(sample.y)
        n_each = sample.y.shape[1] + self._estimator.space.effects.n_innovations
        size = n_entities * (n_each + shape[1])
        n_draws = int(np.clip(_SHOCK_ENTRIES // size, _LEAST_SHOCK_DRAWS, _SHOCK_DRAWS))
        width = min(n_draws, max(1, 1_000_000 // size))
        n_batches = -(-n_draws // width)
        signs = np.array([-1.0, 1.0]) / np.sqrt(n_batches * width)
        for _ in range(n_batches):
            lasting, own = self._errors.split(rng.choice(signs, (n_entities, n_each, width)))
            yield lasting, own, rng.choice(signs, (*shape, width))

    def _run(
        self,
        future: Future,
        estimate: Estimate,
        inputs: Array,
        last_error: Array,
        shocks: Array,
        initial: Array | None,
    ) -> Array:
        errors = self.coming_errors(future.w, estimate.theta, last_error, shocks)
        system = replace(
            self._estimator.declared_system(estimate),
            outcome=self._estimator.structure.outcome.on(future.w),
        )
        return system.solve(inputs + errors, initial)

    def mean(
        self, future: Future, common: CommonShocks, estimate: Estimate, curve_coefs: Array
    ) -> Array:
        """The forecast at any parameters. The estimator of the effects stays as fitted."""
        sample = self._estimator.sample
        effects, last_error = self._carried(self.left(estimate, curve_coefs), future, common)
        inputs = future.terms(estimate, curve_coefs)[:, :, None] + effects
        initial = last_outcomes(sample, sample.y)
        calm = np.zeros(inputs.shape)
        return self._run(future, estimate, inputs, last_error, calm, initial)[:, :, 0]

    def shock_variance(self, future: Future, common: CommonShocks) -> Array:
        """The variance due to future errors and to estimating the effects, by seeded draws."""
        sample, estimate = self._estimator.sample, self._estimate
        total = np.zeros(future.w.shape)
        for lasting, own, shocks in self.simulated_errors(future.w.shape):
            left = (lasting + own) * sample.observed[:, :, None]
            effects, last_error = self._carried(left, future, common)
            effect_errors = lasting[:, -1:] - effects
            misses = self._run(
                future, estimate, effect_errors, own[:, -1] - last_error, shocks, None
            )
            total += (misses**2).sum(axis=2)
        return estimate.sigma2 * total

    def common_variance(self, future: Future, common: CommonShocks) -> Array:
        """The variance due to coming time effects and factors."""
        total = np.zeros(future.w.shape)
        for inputs in common.impulses():
            calm = np.zeros(inputs.shape)
            responses = self._run(future, self._estimate, inputs, calm[:, 0], calm, None)
            total += (responses**2).sum(axis=2)
        return total


def delta_variance(function: Callable[[Array], Array], values: Array, cov: Array) -> Array:
    """The variance of ``function(values)`` by the delta method.

    The derivatives are numerical, along the principal axes of the values' correlations.
    """
    centre = function(values)
    if (np.diag(cov) < -1e-9 * np.diag(cov).max()).any():
        raise ValueError("The covariance is not positive definite. Use another cov_type.")
    scale = np.sqrt(np.where(np.diag(cov) > 0, np.diag(cov), 1))
    sizes, axes = np.linalg.eigh(cov / scale / scale[:, None])
    moves = (scale[:, None] * axes * np.sqrt(np.abs(sizes)))[:, sizes > 1e-10]
    zero = np.zeros(moves.shape[1])
    slopes = first_derivatives(lambda z: function(values + moves @ z), zero, zero + 1e-4, centre)
    return sum(np.square(slopes), np.zeros(centre.shape))
