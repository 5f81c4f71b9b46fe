"""One- and two-step GMM with clustered weights, its covariance and its tests."""

from functools import cached_property

import numpy as np
from scipy import sparse

from spatialpanel._checks import Array
from spatialpanel.estimators.gmm.instruments import InternalInstruments
from spatialpanel.estimators.iv.objective import Stage
from spatialpanel.numerics.roots import inverse_on
from spatialpanel.parts.dynamics import previous
from spatialpanel.parts.outcome import DegenerateFit
from spatialpanel.regression.projection import cross, entity_sums, flat, orthonormal

_NO_PENALTY = np.zeros(0)


class Solution:
    """The fit of ``y`` on ``x`` (N, T, k). The instruments' nuisance columns follow those."""

    def __init__(
        self, y: Array, x: Array, instruments: InternalInstruments, clusters: Array, steps: int
    ) -> None:
        self.instruments, self._clusters = instruments, clusters
        self._summing = sparse.csr_array((np.ones(len(y)), (clusters, np.arange(len(y)))))
        self.n_clusters = len(np.unique(clusters[instruments.rows.any(axis=1)]))
        own = np.dstack([x, *instruments.nuisance, y]) * instruments.rows[:, :, None]
        self._first = Stage(own, orthonormal(instruments.columns))
        self.count = self._first.span.shape[2]
        try:
            self.first_errors = self._first.residuals(self._first.slopes(_NO_PENALTY)[0])
            self.stage = self._second if steps == 2 else self._first
            self.slopes = self.stage.slopes(_NO_PENALTY)[0]
        except DegenerateFit:
            raise ValueError(
                f"The model is not identified: {self.count} instruments in {self.n_clusters} "
                f"clusters do not tell its {own.shape[2] - 1} coefficients apart. It needs more "
                "periods, more lags as instruments, or fewer regressors."
            ) from None
        self.errors = self.stage.residuals(self.slopes)

    def sums(self, columns: Array, errors: Array) -> Array:
        """Each cluster's share of the products of ``columns`` (N, T, m) with ``errors`` (N, T)."""
        return self._summing @ np.einsum("itm,it->im", columns, errors)

    def totals(self, values: Array) -> Array:
        """The sums of (N, T) values by cluster."""
        return self._summing @ entity_sums(values[:, :, None])[:, 0]

    def _efficient(self, span: Array) -> Stage:
        """With instruments whose moments are white, but for any that the clusters cannot weigh."""
        shares = self.sums(span, self.first_errors)
        values, axes = np.linalg.eigh(shares.T @ shares)
        kept = values > 1e-12 * values[-1]
        white = flat(span) @ (axes[:, kept] / np.sqrt(values[kept]))
        return Stage(self._first.columns, white.reshape(*span.shape[:2], -1))

    @cached_property
    def _second(self) -> Stage:
        return self._efficient(self._first.span)

    def _influence(self, stage: Stage, errors: Array) -> Array:
        return self.sums(stage.span, errors) @ stage.moments[:, :-1] @ _bread(stage)

    @cached_property
    def influence(self) -> Array:
        """Each cluster's share in the error of the slopes, given the weights."""
        return self._influence(self.stage, self.errors)

    @cached_property
    def weights(self) -> Array:
        """The slopes' errors are sums of the model's errors with these weights (N, T, k).

        After two steps, they allow for the second's dependence on the first (Windmeijer, 2005).
        """
        first = self._first.fitted(_bread(self._first))
        if (stage := self.stage) is self._first:
            return first
        x, left = stage.columns[:, :, :-1], stage.moments @ np.append(-self.slopes, 1)
        moments = self.sums(stage.span, self.first_errors)
        change = moments.T @ self.sums(x, stage.span @ left)
        change += cross(stage.span, x * (moments @ left)[self._clusters, None, None])
        slope = _bread(stage) @ stage.moments[:, :-1].T @ change
        return stage.fitted(_bread(stage)) + first @ slope.T

    @cached_property
    def cov(self) -> Array:
        """That of the slopes, if the clusters are independent."""
        shares = self.sums(self.weights, self.first_errors)
        return shares.T @ shares

    def hansen(self) -> tuple[float, int]:
        """J at the two-step estimate, and its df."""
        if self.count >= self.n_clusters:
            raise ValueError(
                f"Hansen's test needs more clusters than the {self.count} instruments, but there "
                f"are {self.n_clusters}. Use collapse=True, or fewer lags."
            )
        if (found := _distance(self._second))[1] < 1:
            raise ValueError("The model is exactly identified, so there is nothing to test.")
        return found

    @cached_property
    def _without_levels(self) -> tuple[float, int]:
        columns = self.instruments.columns[:, :, : -self.instruments.n_of_levels]
        return _distance(self._efficient(orthonormal(columns)))

    def difference_in_hansen(self) -> tuple[float, int]:
        """What the lagged differences that instrument the levels add to J, and to its df."""
        if not self.instruments.n_of_levels:
            raise ValueError("This fit has no level moments to test. Use sp.GMM(system=True).")
        whole, fewer = self.hansen(), self._without_levels
        if whole[1] <= fewer[1]:
            raise ValueError("The level moments only identify the model, so they cannot be tested.")
        return max(whole[0] - fewer[0], 0.0), whole[1] - fewer[1]

    def serial_correlation(self, order: int) -> float:
        """Arellano and Bond's z for the differenced residuals."""
        earlier = (self.errors - previous(self.errors)) * self.instruments.pairs
        for _ in range(min(order, earlier.shape[1])):
            earlier = previous(earlier)
        weights = self.instruments.differenced(earlier)
        shares = self.totals(weights * self.errors)
        slope = cross(weights[:, :, None], self.stage.columns[:, :, :-1])[0]
        variance = shares @ shares - 2 * shares @ self.influence @ slope + slope @ self.cov @ slope
        if not variance > 0:
            raise ValueError(f"The panel is too short to test for correlation of order {order}.")
        return float(shares.sum() / variance**0.5)


def _bread(stage: Stage) -> Array:
    moments = stage.moments[:, :-1]
    return inverse_on(moments.T @ moments, np.ones(moments.shape[1], bool))


def _distance(stage: Stage) -> tuple[float, int]:
    slopes, rank = stage.slopes(_NO_PENALTY, strict=False)
    left = stage.moments @ np.append(-slopes, 1)
    return float(left @ left), len(left) - rank
