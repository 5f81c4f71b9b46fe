"""The covariance of two-step GMM."""

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.inference.covariance import Covariance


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
        found, wanted = (_root(matrix[own, own]) for matrix in (meat, self.information))
        transform = np.eye(len(meat))
        transform[own, own] = wanted @ np.linalg.pinv(found)
        return transform @ meat @ transform.T


def _root(matrix: Array) -> Array:
    scale = np.sqrt(np.maximum(matrix.diagonal(), 1e-300))
    values, axes = np.linalg.eigh(matrix / scale / scale[:, None])
    return scale[:, None] * (axes * np.sqrt(np.maximum(values, 0))) @ axes.T
