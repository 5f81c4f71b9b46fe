"""The scores' means from a single period, where all periods are alike but no power series holds."""

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.estimators.base import Estimator
from spatialpanel.estimators.m_estimator.feedback import by_entity, split_point
from spatialpanel.estimators.m_estimator.series_means import Across, keeps_time_effects
from spatialpanel.numerics.probes import period_probes

_PROBES = 128


class PeriodMeans:
    """For a static model with a rate of decay, entity effects and a complete panel."""

    is_exact = True

    def __init__(self, estimator: Estimator) -> None:
        self._parameters, self._w = estimator.parameters, estimator.sample.w.periods(slice(1))
        self._outcome, matrix = estimator.outcome.on(self._w), self._w.period(0)
        basis = estimator.counted.fixed.constant_sides()[1]
        self._basis, self._across = basis[:, None], Across(basis, matrix)
        count = matrix.size if matrix.is_dense else _PROBES
        self._probes = list(period_probes(matrix, self._w.shape, count))

    @staticmethod
    def applies(estimator: Estimator) -> bool:
        w, effects = estimator.sample.w, estimator.counted_effects
        is_static = estimator.outcome.is_local and not estimator.parameters.count("dynamics")
        if not (is_static and estimator.counted.fixed.balanced and effects.absorbs_entities):
            return False
        return w.is_constant and keeps_time_effects(estimator)

    def _feedbacks(self, point: Array, values: Array) -> list[Array]:
        """The transpose of each F, times ``values`` (N, 1, m)."""
        w, (_, own, theta) = self._w, split_point(point, self._parameters)
        if not len(theta):
            return self._outcome.feedbacks(own, values, True)
        lagged = w.lag(values, True)
        fed = self._outcome.feedbacks(own, values - theta[0] * lagged, True)
        return [w.solve(theta[0], one, True) for one in (*fed, lagged)]

    def __call__(self, point: Array) -> Array:
        """Weights (equations, N)."""

        def diagonals(probes: Array) -> Array:
            return np.array([by_entity(one, probes) for one in self._feedbacks(point, probes)])

        lost = diagonals(self._basis) if self._basis.size else 0
        return self._across.unmixed(np.sum([diagonals(one) for one in self._probes], axis=0) - lost)
