"""A short series' values in other periods, averaged over simple models of its own past."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, special

from spatialpanel._checks import Array

_REACH = 100  # periods beyond the nearest known one, past which values are not read


@dataclass(frozen=True)
class Process:
    """An unknown level, plus an AR(1) with shocks of variance one, white noise and a line.

    ``noise`` is the white noise's variance, and ``drift`` the prior variance of the line's slope.
    """

    persistence: float
    noise: float = 0.0
    drift: float = 0.0

    def variogram(self, distance: Array) -> Array:
        """The variance of the change between periods so far apart."""
        phi = self.persistence
        own = distance if phi == 1 else 2 * (1 - phi**distance) / (1 - phi**2)
        return own + 2 * self.noise * (distance > 0) + self.drift * distance**2


PROCESSES = (
    *(Process(tenths / 10) for tenths in range(11)),  # from white noise to a random walk
    Process(1.0, noise=1.0),
    Process(1.0, noise=4.0),
    Process(1.0, drift=1.0),
    Process(0.0, drift=1.0),  # noise around a line
)


@dataclass(frozen=True)
class Extrapolation:
    """The wanted values are ``weights`` (H, T) times the known ones, whose rows add up to one.

    Their errors have the covariance ``root @ root.T``, (H, H).
    """

    weights: Array
    root: Array


def extrapolate(values: Array, times: Array, wanted: Array) -> Extrapolation:
    """From ``values`` (T,) at ``times`` to the ``wanted`` times (H,), none of which is among those.

    Each of ``PROCESSES`` gives its best linear predictor. They are weighted by their marginal
    likelihoods under flat priors for the level and the log of the scale, so neither the series'
    origin, nor its unit, nor its sign matters. The covariance counts their disagreement too.
    """
    distance = np.abs(times[:, None] - wanted).min(axis=1)
    near = np.flatnonzero(distance <= distance.min() + _REACH)
    weights = np.zeros((len(wanted), len(times)))
    if len(near) == 1:  # one value says nothing of how far the others may lie
        weights[:, near] = 1
        return Extrapolation(weights, np.full((len(wanted), len(wanted)), np.nan))
    changes, offsets = values[near[:-1]] - values[near[-1]], np.append(times[near[:-1]], wanted)
    fits = [_conditional(process, changes, offsets - times[near[-1]]) for process in PROCESSES]
    evidence, slopes, covs = map(np.array, zip(*fits))
    shares = special.softmax(evidence)
    weights[:, near[:-1]] = np.tensordot(shares, slopes, 1)
    weights[:, near[-1]] = 1 - weights.sum(axis=1)
    apart = (slopes - weights[:, near[:-1]]) @ changes
    sizes, axes = np.linalg.eigh(np.tensordot(shares, covs, 1) + (apart.T * shares) @ apart)
    return Extrapolation(weights, axes * np.sqrt(np.maximum(sizes, 0)))


def _conditional(process: Process, changes: Array, offsets: Array) -> tuple[float, Array, Array]:
    """The log evidence of the known ``changes`` (n,), and the others' slopes and covariance.

    All are changes from one period, which lies ``offsets`` (n + H,) before their own.
    """
    n, from_origin = len(changes), process.variogram(np.abs(offsets))
    between = process.variogram(np.abs(offsets[:, None] - offsets))
    cov = (from_origin[:, None] + from_origin - between) / 2
    factor = linalg.cho_factor(cov[:n, :n])
    slopes = linalg.cho_solve(factor, cov[:n, n:]).T
    squares = max(float(changes @ linalg.cho_solve(factor, changes)), 1e-300)
    evidence = -np.log(factor[0].diagonal()).sum() - n / 2 * np.log(squares)
    # The predictive law is t with n df, whose variance has n - 2 in place of n.
    return evidence, slopes, squares / max(n - 2, 1) * (cov[n:, n:] - slopes @ cov[:n, n:])
