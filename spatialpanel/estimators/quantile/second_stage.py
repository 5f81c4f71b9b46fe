"""The quantiles of the entity effects: the second stage of Feng, Li and Zhu."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.estimators.quantile.regression import one_signed_quantiles

LEVELS = np.arange(1, 10) / 10


@dataclass(frozen=True)
class QuantileAverage:
    """The sum ``coefs`` (p,) of the quantile regressions at ``levels``, under ``weights``."""

    coefs: Array
    levels: Array
    weights: Array


@dataclass(frozen=True)
class SecondStage:
    """Regresses each entity's mean residual (N,) on its scale covariates (N, p), one first."""

    effects: Array
    scale: Array

    @cached_property
    def _direction(self) -> Array:
        """The numerator of equation (3.15).

        Weights, errors and the weighted average do not change with its length, so they never
        need the division by a scale intercept that can be zero.
        """
        return self._summed_sizes(LEVELS)

    def _summed_sizes(self, q: Array) -> Array:
        direction = np.abs(one_signed_quantiles(self.scale, self.effects, q)).sum(axis=0)
        return direction if direction.any() else np.eye(len(direction))[0]

    @cached_property
    def deviation(self) -> Array:
        """Each entity's pilot scale, kept away from zero as the paper requires."""
        deviation = self.scale @ self._direction
        return np.maximum(deviation, 0.01 * deviation.mean())

    @cached_property
    def _design_inverse(self) -> Array:
        """(N D_N)^-1."""
        standardised = self.scale / self.deviation[:, None]
        return np.linalg.inv(standardised.T @ standardised)

    @cached_property
    def bandwidth(self) -> float:
        """Silverman's, for the standardised effects."""
        values = self.effects / self.deviation
        quartiles = np.quantile(values, [0.25, 0.75])
        spread = min(values.std(ddof=1), (quartiles[1] - quartiles[0]) / 1.34 or np.inf)
        return float(0.9 * spread * len(values) ** -0.2)

    def density(self, at: Array) -> Array:
        """A Gaussian kernel estimate of the standardised effects' density."""
        values, width = self.effects / self.deviation, self.bandwidth
        heights = np.exp(-(((at[:, None] - values) / width) ** 2) / 2).mean(axis=1)
        return np.maximum(heights, 1e-12) / (width * np.sqrt(2 * np.pi))

    def coefs(self, q: Array) -> Array:
        """The weighted conditional quantile estimator (3.12), of shape (quantiles, p)."""
        return one_signed_quantiles(
            self.scale / self.deviation[:, None], self.effects / self.deviation, q
        )

    def errors(self, q: Array) -> Array:
        """Its standard errors by equation (3.14)."""
        density = self.density(np.quantile(self.effects / self.deviation, q))
        return np.sqrt(np.outer(q * (1 - q) / density**2, np.diag(self._design_inverse)))

    def pilot(self, q: Array = LEVELS) -> Array:
        """Equation (3.15). An estimate is infinite where the scale intercept is zero."""
        return relative_to_intercept(self._direction if q is LEVELS else self._summed_sizes(q))

    def weighted_average(self, q: Array = LEVELS) -> tuple[Array, QuantileAverage | None]:
        """The optimally weighted quantile average (3.16), and how it was made.

        The weights make its intercept one. There are none where the scale intercept is zero.
        """
        coefs = self.coefs(q)
        unit = self._direction[0]
        if unit == 0 or not coefs[:, 0].any():
            total = np.abs(coefs).sum(axis=0) * (np.arange(coefs.shape[1]) > 0)
            return relative_to_intercept(total), None
        quantiles = coefs[:, 0]
        density = self.density(quantiles / unit)
        weights = density * np.linalg.solve(bridge_covariance(q), density * quantiles)
        weights /= weights @ quantiles
        return weights @ coefs, QuantileAverage(weights @ coefs, q, weights)


def bridge_covariance(q: Array) -> Array:
    """That of a Brownian bridge at the levels ``q``: S in Theorem 5."""
    return np.minimum.outer(q, q) - np.outer(q, q)


def relative_to_intercept(values: Array) -> Array:
    """Non-negative scale coefficients over the first of them, along the last axis."""
    intercept = values[..., :1]
    ratio = values / np.where(intercept > 0, intercept, 1)
    ratio = np.where((intercept > 0) | (values == 0), ratio, np.inf)
    ratio[..., 0] = 1
    return ratio
