"""The clustered covariance after difference or system GMM."""

from typing import cast

import numpy as np
from scipy import linalg

from spatialpanel._checks import Array
from spatialpanel.estimators.gmm.panel_gmm import GmmEquations
from spatialpanel.inference.covariance import Covariance, few_clusters


class WindmeijerCovariance(Covariance):
    """The solution's own for the coefficients, with sigma2 joined to it."""

    def __init__(self, scores: GmmEquations) -> None:
        super().__init__(scores)
        self._count = scores.estimator.solution.n_clusters
        self.df = self._count - 1

    def warnings(self) -> list[str]:
        return few_clusters(self._count, "smaller clusters")

    def meat(self, extra: Array) -> Array:
        scores = cast(GmmEquations, self.scores)
        estimator, errors, size = scores.estimator, scores.residuals.errors, scores.n_mean
        solution, mean = estimator.solution, np.square(errors).sum() / estimator.sample.nobs
        shares = solution.totals(errors**2 - mean * estimator.sample.observed)
        influence = solution.influence[:, :size]
        scale = np.linalg.norm(influence, axis=0)
        slopes = np.linalg.lstsq(influence / scale, shares, rcond=None)[0] / scale
        own = np.square(shares - influence @ slopes).sum() / estimator.variance_df**2
        mixing = np.eye(size + 1)
        mixing[-1, :-1] = slopes / estimator.variance_df
        return mixing @ linalg.block_diag(solution.cov[:size, :size], own) @ mixing.T
