"""The covariance that is robust to heteroskedasticity."""

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.estimators.equations import EstimatingEquations
from spatialpanel.inference.covariance import GroupedCovariance
from spatialpanel.inference.resampling import Innovations
from spatialpanel.numerics.streamed import by_entity
from spatialpanel.numerics.traces import quadratic_traces
from spatialpanel.regression.projection import cross


class WhiteCovariance(GroupedCovariance):
    """Independent innovations, each with its own variance (White, 1980).

    A quadratic score also has the terms 2 Q_ij e_i e_j of each pair of innovations. Their variance
    is a trace of the forms scaled by the residuals, less the diagonal's part.
    """

    key = "robust"

    def __init__(self, scores: EstimatingEquations) -> None:
        fit, shape = scores.fit, scores.residuals.innovations.shape
        super().__init__(scores, np.arange(shape[0] * shape[1]).reshape(shape))
        self.df = max(round(fit.residual_df), 1)
        self._inflation = fit.variance_df / max(fit.residual_df, 1)
        self._variances = self._innovations**2 * (fit.sample.nobs / max(fit.residual_df, 1))
        if fit.structure.response.is_linear:
            found = Innovations(fit)
            self._innovations = found.stacked[:, :, None]
            self._variances = found.variances()[:, :, None]

    def meat(self, extra: Array) -> Array:
        scores, sizes = self.scores, np.abs(self._innovations)
        linear, quadratic = self._linear_places(extra), self._quadratic_places

        def scaled(probes: Array) -> tuple[Array, Array]:
            return sizes * scores.forms(sizes * probes)[0], np.zeros(probes.shape[2])

        w, blocks = scores.fit.sample.w, (scores.linear_part, extra)
        pairs = quadratic_traces(scaled, sizes.shape[:2], w.shape[1], False, w.period(0))
        one, other = pairs.diagonals - scores.traces.diagonals
        meat = np.zeros((len(scores.free) + extra.shape[2],) * 2)
        meat[np.ix_(linear, linear)] = np.block(
            [[cross(by_entity(np.multiply, a, self._variances), b) for b in blocks] for a in blocks]
        )
        meat[np.ix_(quadratic, quadratic)] += cross(one, other) + 2 * (
            pairs.products - cross(*pairs.diagonals)
        )
        third = np.vstack([cross(block, (one + other) * self._innovations) / 2 for block in blocks])
        meat[np.ix_(linear, quadratic)] += third
        meat[np.ix_(quadratic, linear)] += third.T
        return self._inflation * meat
