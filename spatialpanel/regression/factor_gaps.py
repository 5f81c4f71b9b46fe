"""The projection off common factors in a panel with gaps."""

import numpy as np
from scipy import sparse

from spatialpanel._checks import Array
from spatialpanel.parts.absorbed import Nuisance
from spatialpanel.regression.projection import FixedEffects, flat


class FactorsWithGaps(FixedEffects):
    """As in a complete panel, the columns span any small change of the factors or their loadings.

    They count only in the observed cells, beside the columns through which the gaps reach their
    neighbours. Their fit then fills the gaps, as in Bai, Liao and Yang (2015).
    """

    def __init__(self, effects: FixedEffects, factors: Array, loadings: Array) -> None:
        (n_entities, n_periods), self.effects = effects.observed.shape, effects
        self._tangents = sparse.csr_array(
            sparse.hstack(
                [
                    sparse.kron(sparse.eye_array(n_entities), np.linalg.qr(factors)[0]),
                    sparse.kron(np.linalg.qr(loadings)[0], sparse.eye_array(n_periods)),
                ]
            )
        )
        super().__init__(
            effects.observed, (*effects.terms, Nuisance(self._tangents)), effects.weights
        )
        self.n_factors = factors.shape[1]

    def common(self, fitted: Array) -> Array:
        coefs = np.zeros((self._candidates.shape[1], fitted.shape[2]))
        coefs[self._kept] = self.gram.solve(self.columns.T @ flat(fitted))
        filled = (self._tangents @ coefs[-self._tangents.shape[1] :]).reshape(fitted.shape)
        return self.effects.without_gaps.remove(filled + self.remove(fitted))

    def estimates(self, values: Array) -> tuple[Array, Array]:
        return self.effects.estimates(
            (values - self.common(values[:, :, None])[:, :, 0]) * self.observed
        )

    def level_weights(self) -> Array:
        return self.effects.level_weights()
