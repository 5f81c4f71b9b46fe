"""The outcome's path beyond the sample, and its uncertainty."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.estimation.dynamics import System
from spatialpanel.estimation.estimator import Estimator
from spatialpanel.estimation.likelihood import Estimate
from spatialpanel.estimation.outcome import outcome_filter
from spatialpanel.weights.operator import PanelOperator

_SHOCK_DRAWS, _SHOCK_ENTRIES, _LEAST_SHOCK_DRAWS = 4_000, 8_000_000, 200


@dataclass(frozen=True)
class Future:
    """The periods that follow the sample, on a grid of shape (N, H)."""

    w: PanelOperator
    exog: Array
    curves: Any  # the sparse map from the curves' coefficients to their contribution


class Forecaster:
    """Forecasts given the data. Entity effects and the last errors are estimated from them."""

    def __init__(self, estimator: Estimator, estimate: Estimate, past_curves: Any) -> None:
        """``past_curves`` maps the curves' coefficients to their contribution in the sample."""
        self._estimator, self._estimate = estimator, estimate
        self._past_curves = past_curves
        self._errors = estimator.errors.at(estimate.theta)

    def _carried(self, left: Array) -> tuple[Array, Array]:
        """The entity effects and the last errors in ``left`` (N, T, k), each (N, k)."""
        estimator = self._estimator
        innovations = self._errors.innovations(left)
        lasting, own = self._errors.split(innovations)
        effects = lasting[:, -1]
        if estimator.structure.any_fixed:
            for k, column in enumerate(np.moveaxis(left - own, 2, 0)):
                entity, time = estimator.fixed.estimates(column)
                effects[:, k] = entity if entity.size else time.mean()
        return effects, own[:, -1]

    def _run(
        self,
        future: Future,
        estimate: Estimate,
        inputs: Array,
        last_error: Array,
        shocks: Array,
        initial: Array | None,
    ) -> Array:
        spatial, serial = self._estimator.space.filter_params(estimate.theta)
        errors = np.empty(shocks.shape)
        for t in range(shocks.shape[1]):
            last_error = future.w.period(t).solve(spatial, serial * last_error + shocks[:, t])
            errors[:, t] = last_error
        outcome = outcome_filter(self._estimator.structure.outcome, future.w)
        system = System(outcome, estimate.rho, self._estimator.system(estimate).lags)
        return system.solve(inputs + errors, initial)

    def mean(self, future: Future, estimate: Estimate, curve_coefs: Array) -> Array:
        """The forecast at any parameters. The estimator of the effects stays as fitted."""
        sample = self._estimator.sample
        past = (self._past_curves @ curve_coefs).reshape(sample.y.shape)
        left = (self._estimator.partial(estimate, sample.y) - past) * sample.observed
        effects, last_error = self._carried(left[:, :, None])
        inputs = future.exog @ estimate.coefs[: future.exog.shape[2]] + effects
        inputs += (future.curves @ curve_coefs).reshape(inputs.shape)
        last = sample.y[:, -1]
        initial = np.column_stack([last, sample.w.period(-1).times(last)])
        calm = np.zeros((*inputs.shape, 1))
        return self._run(future, estimate, inputs[:, :, None], last_error, calm, initial)[:, :, 0]

    def shock_variance(self, future: Future) -> Array:
        """The variance due to coming errors and to those that blur the effects, by seeded draws."""
        rng = np.random.default_rng(0)
        sample, estimate = self._estimator.sample, self._estimate
        n_entities, n_slabs = len(sample.y), sample.y.shape[1] + self._estimator.space.random
        size = n_entities * (n_slabs + future.w.shape[1])
        n_draws = int(np.clip(_SHOCK_ENTRIES // size, _LEAST_SHOCK_DRAWS, _SHOCK_DRAWS))
        width = min(n_draws, max(1, 1_000_000 // size))
        total, done = np.zeros(future.w.shape), 0
        while done < n_draws:
            lasting, own = self._errors.split(rng.choice([-1.0, 1.0], (n_entities, n_slabs, width)))
            effects, last_error = self._carried((lasting + own) * sample.observed[:, :, None])
            shocks = rng.choice([-1.0, 1.0], (*future.w.shape, width))
            blur = (lasting[:, -1] - effects)[:, None]
            misses = self._run(future, estimate, blur, own[:, -1] - last_error, shocks, None)
            total, done = total + (misses**2).sum(axis=2), done + width
        return estimate.sigma2 * total / done

    def common_variance(self, future: Future, time_effects: Array) -> Array:
        """The variance due to coming time effects, taken as independent draws like the past's."""
        n_entities, horizon = future.w.shape
        # One impulse for each coming effect, and one for the error of the mean that stands in.
        impulses = np.column_stack([np.eye(horizon), np.full(horizon, len(time_effects) ** -0.5)])
        inputs = np.tile(impulses, (n_entities, 1, 1))
        calm = np.zeros(inputs.shape)
        responses = self._run(future, self._estimate, inputs, calm[:, 0], calm, None)
        return time_effects.var(ddof=1) * (responses**2).sum(axis=2)
