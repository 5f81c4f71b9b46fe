"""Errors and intervals for the quantile model's scale coefficients, which are ratios."""

from dataclasses import dataclass

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.estimators.quantile_second_stage import QuantileAverage, SecondStage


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
    q, slopes = average.levels, average.weights / average.density
    eta, design = stage.effects / stage.deviation, stage.scale / stage.deviation[:, None]
    influence = (q - (eta[:, None] < np.quantile(eta, q))) @ slopes
    bread, regressors = np.linalg.inv(design.T @ design), location / stage.deviation[:, None]
    regressors = regressors / np.maximum(np.linalg.norm(regressors, axis=0), 1e-300)
    projected = regressors @ np.linalg.lstsq(regressors, design @ bread, rcond=1e-10)[0]
    shared = projected.T @ projected
    net_of_location = influence - average.weights.sum() * eta
    return (bread - shared) * influence.var() + shared * net_of_location.var()
