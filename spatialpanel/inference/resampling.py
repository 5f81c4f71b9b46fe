"""The estimated innovations: their higher moments, and new outcomes drawn from them."""

import math
from dataclasses import dataclass

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.estimators.estimate import FrozenFit

METHODS = ("residual", "wild", "entity")
# One of those, or each entity's cluster for the wild cluster bootstrap, which serves tests.
Method = str | Array
# Symmetric wild weights with E w^2 = 1 and E w^4 = 5/3. Plain signs would freeze every square,
# and so hide the uncertainty of the variances. These reproduce it for normal errors.
_WILD = np.sqrt(1 + math.sqrt(2 / 3) * np.array([-1, 1, -1, 1])) * np.array([-1, -1, 1, 1])


class Innovations:
    """Residual innovations, standardised to mean zero and variance one.

    ``own`` (N, T) are the cells', taken about the entity's mean where there are entity effects.
    ``effects`` (N,) are the random effects', each divided by its modelled deviation.
    """

    def __init__(self, fit: FrozenFit) -> None:
        self.observed = observed = fit.sample.observed
        residuals = fit.residuals
        own = residuals.innovations[:, : observed.shape[1]] * observed
        counts = observed.sum(axis=1)
        self._demeaned = fit.structure.effects.entity_df
        self._usable = observed & (counts > self._demeaned)[:, None]
        self._mean_count = float(counts[counts > self._demeaned].mean())
        if self._demeaned:
            level = observed * (1.0 if fit.sample.weights is None else np.sqrt(fit.sample.weights))
            own = (
                own
                - level
                * ((own * level).sum(axis=1) / np.maximum((level * level).sum(axis=1), 1e-300))[
                    :, None
                ]
            )
        self.own = _standardised(own, self._usable)
        self.effects: Array | None = None
        if (deviation := residuals.weighted.deviation) is not None:
            signal = counts * deviation[:, 0] ** 2
            self._reliability = signal / (1 + signal)
            scaled = residuals.innovations[:, -1] / np.sqrt(np.maximum(self._reliability, 1e-300))
            self.effects = _standardised(scaled, signal > 0)

    def cumulants(self) -> tuple[Array, Array]:
        """The skewness and excess kurtosis of each period's, and then the effects', innovations.

        Removing a mean mixes errors and makes residuals look more normal; that is undone here.
        """
        pool, n = self.own[self._usable], self._mean_count
        squares = pool * pool  # NumPy's higher powers are far slower than products
        skew, kurtosis = float(np.mean(squares * pool)), float(np.mean(squares**2)) - 3
        if self._demeaned:
            keep = 1 - 1 / n
            skew *= keep**1.5 / (keep**3 - (n - 1) / n**3) if n > 2.2 else 0
            kurtosis *= keep**2 / (keep**4 + (n - 1) / n**4)
        skews, kurtoses = [skew] * self.own.shape[1], [kurtosis] * self.own.shape[1]
        if self.effects is not None:
            signal, noise = self._reliability, (1 - self._reliability) / n
            third = np.mean(self.effects**3) - skew * n * np.mean(noise**1.5)
            fourth = np.mean(self.effects**4) - 3 - kurtosis * n * np.mean(noise**2)
            informative = signal.mean() > 0.05
            skews.append(third / np.mean(signal**1.5) if informative else 0.0)
            kurtoses.append(fourth / np.mean(signal**2) if informative else 0.0)
        return np.array(skews), np.maximum(kurtoses, np.square(skews) - 2)

    @property
    def stacked(self) -> Array:
        """The cells' innovations and then any effects', of shape (N, S)."""
        return self.own if self.effects is None else np.column_stack([self.own, self.effects])

    def variances(self) -> Array:
        """An unbiased estimate of each innovation's own variance (N, S). Some may be negative.

        Removing an entity's mean spreads each variance over its other periods, which is undone as
        in Stock and Watson (2008). A predicted effect also holds some of the cells' noise.
        """
        squares, counts = self.own**2, self._usable.sum(axis=1, keepdims=True)
        level = squares.sum(axis=1, keepdims=True) / np.maximum(counts, 1)
        if self._demeaned:
            raw = 1 - 1 / self._mean_count  # a residual's mean square before it was standardised
            level = level * raw * counts / np.maximum(counts - 1, 1)
            unmixed = (raw * counts * squares - level) / np.maximum(counts - 2, 1)
            squares = np.where(counts > 2, unmixed, np.where(counts > 1, level, 1)) * self.observed
        if self.effects is None:
            return squares
        signal = np.maximum(self._reliability, 0.05)
        return np.column_stack([squares, (self.effects**2 - (1 - signal) * level[:, 0]) / signal])

    def draw(self, method: Method, rng: np.random.Generator, size: int) -> Array:
        """New innovations of shape (N, S, size)."""
        if not isinstance(method, str):
            return (
                self.stacked[:, :, None]
                * rng.choice([-1.0, 1.0], (method.max() + 1, size))[method, None]
            )
        pool, shape = self.own[self._usable], (*self.own.shape, size)
        own = pool[rng.integers(len(pool), size=shape)]
        n_entities = len(self.own)
        donors = rng.integers(n_entities, size=(n_entities, size))
        effects = None if self.effects is None else self.effects[donors]
        if method == "wild":
            weighted = self.own[:, :, None] * _WILD[rng.integers(4, size=shape)]
            own = np.where(self._usable[:, :, None], weighted, own)
            if self.effects is not None:
                effects = self.effects[:, None] * _WILD[rng.integers(4, size=donors.shape)]
        elif method == "entity":
            own = self._histories(donors, own)
        return own if effects is None else np.concatenate([own, effects[:, None]], axis=1)

    def _histories(self, donors: Array, independent: Array) -> Array:
        """The donors' whole histories, centred in each period; gaps take independent draws."""
        usable = self._usable
        centred = (self.own - self.own.sum(axis=0) / np.maximum(usable.sum(axis=0), 1)) * usable
        histories = np.where(
            usable[donors].transpose(0, 2, 1), centred[donors].transpose(0, 2, 1), independent
        )
        if not self._demeaned:
            return histories
        # A history has lost its own mean, so it gets the mean of independent draws.
        shrink = math.sqrt(1 - 1 / self._mean_count)
        return shrink * histories + independent.mean(axis=1, keepdims=True)


def _standardised(values: Array, usable: Array) -> Array:
    if not usable.any():
        return np.zeros(values.shape)
    return (values - values[usable].mean()) / (values[usable].std() or 1.0) * usable


class Resampler:
    """Rebuilds outcomes through the model's own filters and dynamics."""

    def __init__(self, fit: FrozenFit, unbiased: bool = True) -> None:
        """With ``unbiased``, the draws have the variance that the fit's residuals point to."""
        self.innovations, self._system = Innovations(fit), fit.system
        self._metric, self._theta = fit.metric, fit.estimate.theta
        self._known = ~(fit.sample.unknown | fit.sample.absent)
        inflation = fit.variance_df / max(fit.residual_df, 1) if unbiased else 1
        self._sigma = math.sqrt(fit.estimate.sigma2 * inflation)
        # Whatever is not error stays as it is, including what unobserved cells contribute.
        self._without_errors = fit.y[:, :, None] - fit.system.solve(
            fit.residuals.errors[:, :, None]
        )
        self._errors = fit.residuals.weighted

    def __getstate__(self) -> dict[str, object]:
        return {**self.__dict__, "_errors": None}  # it holds closures

    def draw(self, method: Method, rng: np.random.Generator, size: int = 1) -> Array:
        """Outcomes of shape (N, T, size)."""
        if self._errors is None:
            self._errors = self._metric.at(self._theta)
        errors = self._sigma * self._errors.colour(self.innovations.draw(method, rng, size))
        return (self._without_errors + self._system.solve(errors)) * self._known[:, :, None]


@dataclass(frozen=True)
class EntityWeights:
    """Exponential weights on the entities' whole histories, as in Rubin's Bayesian bootstrap.

    They need no distribution for the outcome, and no entity ever drops out of a draw.
    """

    n_entities: int

    def draw(self, method: Method, rng: np.random.Generator) -> Array:
        """Weights of shape (N, 1, 1)."""
        return rng.exponential(size=(self.n_entities, 1, 1))
