"""Errors and intervals for the quantile model's scale coefficients, which are ratios."""

from dataclasses import dataclass

import numpy as np
from scipy import stats

from spatialpanel._checks import Array
from spatialpanel.estimators.quantile.second_stage import (
    QuantileAverage,
    SecondStage,
    bridge_covariance,
)
from spatialpanel.numerics.roots import lengths


@dataclass(frozen=True)
class Ratios:
    """Estimates ``values`` (p,) with the covariance ``cov``, each to be divided by the first."""

    values: Array
    cov: Array

    def errors(self) -> Array:
        """By the delta method."""
        ratios = self.values / self.values[0]
        variances = self.cov.diagonal() - 2 * ratios * self.cov[0] + ratios**2 * self.cov[0, 0]
        return np.sqrt(np.maximum(variances, 0)) / abs(self.values[0])

    def statistics(self) -> Array:
        """The t statistics that each ratio is zero, which are those of its numerator."""
        return self.values / np.sqrt(self.cov.diagonal())

    def limits(self, critical: float) -> tuple[Array, Array]:
        """Fieller's: the ratios r at which numerator - r denominator is within so many errors of 0.

        If the denominator may be zero, those form two rays or the whole line. The model's ratios
        are not negative, so a ray that is all negative is dropped unless it holds the estimate.
        """
        form = np.outer(self.values, self.values) - critical**2 * self.cov
        a, b, c = form[0, 0], form[0], form.diagonal()  # of a r^2 - 2 b r + c <= 0
        spread = np.sqrt(np.maximum(b**2 - a * c, 0))
        lower, upper = np.sort([(b - spread) / a, (b + spread) / a], axis=0)
        if a > 0:
            return lower, upper
        is_one_ray = (spread > 0) & (lower < 0) & (self.values / self.values[0] >= upper)
        return np.where(is_one_ray, upper, -np.inf), np.full(len(upper), np.inf)


def average_covariance(stage: SecondStage, average: QuantileAverage, location: Array) -> Array:
    """The covariance (p, p) of ``average.coefs``, from both stages.

    With Z the scale covariates and X the time-invariant regressors ``location`` (N, m), each over
    the pilot scale, the error is (Z'Z)^-1 Z' (psi - s P eta). Here eta are the standardised effects
    and psi their influence on the weighted quantiles. P projects on X, as the first stage does when
    it estimates the location, which moves all the quantiles, and s is the sum of their weights.
    The first stage's other estimates rest on all N T cells, so their share is of a smaller order.
    """
    q, slopes = average.levels, average.weights / _kernels(stage, average.levels).mean(axis=0)
    eta, design = stage.effects / stage.deviation, stage.scale / stage.deviation[:, None]
    influence = (q - (eta[:, None] < np.quantile(eta, q))) @ slopes
    bread, regressors = np.linalg.inv(design.T @ design), location / stage.deviation[:, None]
    regressors = regressors / lengths(regressors)
    projected = regressors @ np.linalg.lstsq(regressors, design @ bread, rcond=1e-10)[0]
    shared = projected.T @ projected
    net_of_location = influence - average.weights.sum() * eta
    return (bread - shared) * influence.var() + shared * net_of_location.var()


def average_df(stage: SecondStage, average: QuantileAverage) -> float:
    """Satterthwaite's degrees of freedom for that covariance, whose noise is the density's.

    The log of an error falls by each quantile's share of the variance times the log of its density,
    and with v df it has the variance 1 / (2 v).
    """
    kernels = _kernels(stage, average.levels)
    density, n_entities = kernels.mean(axis=0), len(kernels)
    slopes = average.weights / density
    shares = slopes * (bridge_covariance(average.levels) @ slopes)
    noise = np.var(kernels @ (shares / shares.sum() / density)) / n_entities
    return 1 / max(2 * float(noise), 1 / n_entities)


def _kernels(stage: SecondStage, q: Array) -> Array:
    """Each entity's term (N, levels) in the density of the standardised effects at their quantiles.

    Smoothing widens a law, which would make quantiles in its tails look too precise. So the
    estimate is shrunk back to the effects' own variance.
    """
    eta = stage.effects / stage.deviation
    shrink = (1 + stage.bandwidth**2 / eta.var()) ** -0.5
    centres = eta.mean() + shrink * (eta - eta.mean())
    heights = stats.norm.pdf(np.quantile(eta, q), centres[:, None], shrink * stage.bandwidth)
    return np.maximum(heights, 1e-12 / stage.bandwidth)
