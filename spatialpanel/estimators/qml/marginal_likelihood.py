"""The marginal likelihoods of the models with at most one spatial parameter (LeSage, 2014).

The slopes and the variance are integrated out exactly, and the spatial parameter numerically, over
a uniform prior on its stable range.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import optimize, special

from spatialpanel._checks import Array
from spatialpanel.estimators.qml.jacobian import Jacobian
from spatialpanel.numerics.stable_range import StableRange
from spatialpanel.parts.error_structure import SpatialErrors
from spatialpanel.parts.sample import Sample
from spatialpanel.parts.structure import Structure
from spatialpanel.regression.error_solvers import errors_on
from spatialpanel.regression.projection import FixedEffects, cross

MODELS = ("ols", "slx", "sar", "sdm", "sem", "sdem")
_NODES, _NEGLIGIBLE = 48, 20.0  # the last is a fall of the log density

# From a spatial parameter, and whether a rough value will do, to the filtered columns' products and
# the log of the Jacobian.
Moments = Callable[[float, bool], tuple[Array, float]]


@dataclass(frozen=True)
class Evidence:
    """``columns`` (N, T, k + 1) are the regressors, of which ``is_lag`` marks some, and then y.

    ``rank`` counts the residuals that the effects leave. Under the g prior the slopes have the
    covariance ``rank`` times that of their estimates, which is the information of one row. The
    likelihood is raised to the power ``share``, as if only that share of the rows were there.
    """

    sample: Sample
    structure: Structure
    fixed: FixedEffects
    columns: Array
    is_lag: Array
    rank: int
    is_flat: bool
    share: float = 1.0

    def log_marginals(self) -> list[float]:
        """In the order of ``MODELS``."""
        w, size = self.sample.w, self.columns.shape[2]
        lagged = w.lag(self.columns[:, :, -1:])
        both = self.fixed.remove(np.concatenate([self.columns, lagged], axis=2))
        gram, plain = cross(both, both), errors_on(self.sample, self.structure, self.fixed)
        jacobian = Jacobian(self.structure.outcome.on(w), plain, np.zeros(0))
        spatial = errors_on(
            self.sample, replace(self.structure, errors=SpatialErrors()), self.fixed
        )
        filtered = spatial.moments(self.fixed.remove(self.columns))
        at_zero = filtered(np.zeros(1), False)[1]

        def with_lag(rho: float, rough: bool) -> tuple[Array, float]:
            picks = np.vstack([np.eye(size), -rho * np.eye(size)[-1]])
            return picks.T @ gram @ picks, jacobian(np.array([rho]), rough)[0]

        def with_error(value: float, rough: bool) -> tuple[Array, float]:
            products, logdet = filtered(np.array([value]), rough)
            return products, logdet - at_zero

        picks = [
            np.flatnonzero(np.append(kept, True)) for kept in (~self.is_lag, self.is_lag | True)
        ]
        found = [self._given(gram, own) for own in picks]
        return found + [
            self._integrated(one, own) for one in (with_lag, with_error) for own in picks
        ]

    def _given(self, gram: Array, kept: Array) -> float:
        """That of a linear regression of the last of these columns on the others."""
        gram, rank = self.share * gram, self.share * self.rank
        root = np.linalg.cholesky(gram[np.ix_(kept, kept)]).diagonal()
        k, ssr = len(kept) - 1, root[-1] ** 2
        if self.is_flat:
            half, penalty = (rank - k) / 2, np.log(root[:-1]).sum()
            return float(special.gammaln(half) - half * math.log(2 * math.pi * ssr) - penalty)
        half, g = rank / 2, rank
        ssr += (gram[kept[-1], kept[-1]] - ssr) / (1 + g)
        return float(special.gammaln(half) - half * math.log(math.pi * ssr) - k / 2 * math.log1p(g))

    def _integrated(self, moments: Moments, kept: Array) -> float:
        def height(value: float, rough: bool = False) -> float:
            gram, logdet = moments(value, rough)
            return self._given(gram, kept) + self.share * logdet

        return log_mean(height, self.sample.w.stable)


def log_mean(height: Callable[..., float], stable: StableRange) -> float:
    """The log of the mean of exp(height) over the range, from nodes where it is not negligible."""
    ends = np.array([stable.floor, stable.bound]) * (1 - 1e-6)
    scan = np.concatenate([np.linspace(ends[0], 0, 9)[:-1], np.linspace(0, ends[1], 13)])
    best = int(np.clip(np.argmax([height(at, True) for at in scan[1:-1]]) + 1, 1, len(scan) - 2))
    # The rough heights only say where to start. The exact ones are climbed from there.
    for side in (-1, 1):
        while 0 < best + side < len(scan) - 1 and height(scan[best + side]) > height(scan[best]):
            best += side
    around = scan[best - 1], scan[best + 1]
    options = {"xatol": 1e-3 * stable.bound}
    peak = optimize.minimize_scalar(lambda at: -height(at), bounds=around, options=options)
    limits = []
    for end in ends:
        share = 0.01
        while share < 1 and height(peak.x + share * (end - peak.x)) > -peak.fun - _NEGLIGIBLE:
            share *= 1.6
        limits.append(peak.x + min(share, 1) * (end - peak.x))
    nodes, weights = special.roots_legendre(_NODES // 2)
    terms = [
        height(peak.x + (limit - peak.x) * (1 + node) / 2)
        + math.log(weight * abs(limit - peak.x) / 2)
        for limit in limits
        for node, weight in zip(nodes, weights)
    ]
    return float(special.logsumexp(terms) - math.log(stable.bound - stable.floor))
