"""The covariances that GMM brings along."""

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.estimators.equations import EstimatingEquations
from spatialpanel.inference.covariance import Covariance, few_clusters
from spatialpanel.numerics.roots import symmetric_root


class EfficientCovariance(Covariance):
    """With efficient weights, the covariance of the coefficients' equations is their information.

    That is the usual covariance of two-step GMM. ``grouped`` supplies that of all else.
    """

    def __init__(self, grouped: Covariance) -> None:
        super().__init__(grouped.scores)
        self._grouped, self.df = grouped, grouped.df

    def warnings(self) -> list[str]:
        return self._grouped.warnings()

    def reliability(self, rows: list[Array], extra: Array) -> list[Array]:
        return self._grouped.reliability(rows, extra)

    def meat(self, extra: Array) -> Array:
        meat, own = self._grouped.meat(extra), slice(self.scores.n_mean)
        # Transforming the whole matrix, rather than replacing a block, keeps it positive.
        blocks = meat[own, own], self.information[own, own]
        found, wanted = (symmetric_root(one, one.diagonal().clip(1e-300) ** 0.5) for one in blocks)
        transform = np.eye(len(meat))
        transform[own, own] = wanted @ np.linalg.pinv(found)
        return transform @ meat @ transform.T


class GivenCovariance(Covariance):
    """A clustered meat that the estimating equations have worked out themselves."""

    def __init__(self, scores: EstimatingEquations, meat: Array, n_clusters: int) -> None:
        super().__init__(scores)
        self._meat, self._count, self.df = meat, n_clusters, n_clusters - 1

    def warnings(self) -> list[str]:
        return few_clusters(self._count, "smaller clusters")

    def meat(self, extra: Array) -> Array:
        return self._meat
