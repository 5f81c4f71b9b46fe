"""How many of the map's patterns the variance of each regressor's score may rest on.

The entities' scores are correlated only as far as the regressor is, whatever the errors do. If it
has no more weight on the fewest patterns than on a finer set, then that set misses nothing, and has
more degrees of freedom. The outcome plays no part in this choice, so it is no pre-test.
"""

from dataclasses import dataclass

import numpy as np
from scipy import signal, stats

from spatialpanel._checks import Array
from spatialpanel.inference.map_patterns import MapPatterns, Patterns
from spatialpanel.numerics.roots import square_roots
from spatialpanel.regression.projection import cross

_PERSISTENCE = 0.9  # of the errors in the working model, beside as many that do not last
# A finer set fades out as the regressor's weight on a coarser one, over that on itself, goes from
# the first value to the second. It fades in as the share that it takes off an interval does.
_SMOOTH, _WORTHWHILE = (1.35, 1.9), (0.03, 0.06)


@dataclass(frozen=True)
class PatternChoice:
    """For r uncorrelated ``columns`` (N, S, r) of unit length: k regressors times ``mixing``.

    The other arrays have a row for each of the ``sets`` and a column for each combination: the
    share of its variance that the set estimates, the mean of that estimate over the truth, and its
    degrees of freedom. What the ``shares`` leave is for the fewest patterns.
    """

    columns: Array
    mixing: Array
    sets: tuple[Patterns, ...]
    shares: Array
    means: Array
    df: Array
    least_df: int

    @property
    def left(self) -> Array:
        return np.maximum(1 - self.shares.sum(axis=0), 0)

    def variances(self, terms: Array) -> tuple[Array, Array]:
        """The finer sets' part of the covariance, from the entities' scores ``terms`` (N, r).

        With it comes the part of that which ``degrees_of_freedom`` takes as free of noise.
        """
        whole, precise = np.zeros((2, len(self.left), len(self.left)))
        for patterns, shares, means, df in zip(self.sets, self.shares, self.means, self.df):
            sums = patterns.sums(terms) * np.sqrt(shares / means)
            whole += sums.T @ sums
            sums *= np.sqrt(1 - np.sqrt(self.least_df / df))
            precise += sums.T @ sums
        return whole, precise


def choose_patterns(regressors: Array, patterns: MapPatterns, time_effects: bool) -> PatternChoice:
    """``regressors`` (N, S, k) are the weights that their scores put on the innovations."""
    mixing = square_roots(cross(regressors, regressors))[1].T
    columns = regressors @ mixing
    lasting = signal.lfilter([1.0], [1.0, -_PERSISTENCE], columns[:, ::-1], axis=1)
    # The combinations run from the roughest to the smoothest, by their likeness to the neighbours.
    scale = np.maximum(patterns.graph.sum(axis=1), 1)[:, None] ** -0.5
    likeness = sum(
        cross(one, (scale * (patterns.graph @ (scale * _by_entity(one)))).reshape(one.shape))
        for one in (columns, lasting)
    )
    axes = np.linalg.eigh(likeness)[1]
    columns, lasting = columns @ axes, lasting @ axes
    plain, persistent = (
        np.array([_weight_on(own, one) for own in (patterns, *patterns.finer)])
        for one in (columns, lasting)
    )
    weights = plain + persistent
    smoothness = np.maximum.accumulate(weights)[:-1] / np.maximum(weights[1:], 1e-300)
    means, df = _moments(columns, patterns.finer)
    means = np.maximum(means - time_effects * plain[1:] / len(columns), 0.1)
    df = np.maximum(df, patterns.df)
    gain = stats.t.isf(0.025, patterns.df) / stats.t.isf(0.025, df) - 1
    allowed = np.minimum.accumulate(np.interp(smoothness, _SMOOTH, (1, 0)))
    allowed = np.maximum.accumulate((allowed * np.interp(gain, _WORTHWHILE, (0, 1)))[::-1])[::-1]
    shares = -np.diff(allowed, axis=0, append=0)
    return PatternChoice(columns, mixing @ axes, patterns.finer, shares, means, df, patterns.df)


def _by_entity(columns: Array) -> Array:
    return columns.reshape(len(columns), -1)


def _weight_on(patterns: Patterns, columns: Array) -> Array:
    """Each column's sum of squares in the patterns' sums, which for noise is about its own."""
    return np.square(patterns.sums(_by_entity(columns))).reshape(-1, columns.shape[2]).sum(axis=0)


def _moments(columns: Array, sets: tuple[Patterns, ...]) -> Array:
    """The mean and Satterthwaite's df (2, sets, r) of each estimate, under independent errors."""
    found = np.zeros((2, len(sets), columns.shape[2]))
    for k in range(columns.shape[2]):
        products = (columns[:, None, :, k] @ columns)[:, 0]
        for place, patterns in enumerate(sets):
            pairs = patterns.weights.T @ (patterns.weights * products[:, [k]])
            clusters = patterns.clusters @ products[:, k]
            total = np.trace(pairs) + clusters.sum()
            spread = np.square(pairs).sum() + clusters @ clusters
            leverage = np.square(patterns.sums(products)).sum()
            found[:, place, k] = total - leverage, total**2 / max(spread, 1e-300) - 1
    return found
