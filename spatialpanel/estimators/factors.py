"""Common factors: their principal components, their number, and the projection off them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from spatialpanel._checks import Array
from spatialpanel.estimators.base import Estimator
from spatialpanel.parts.outcome import DegenerateFit
from spatialpanel.regression.factor_gaps import FactorsWithGaps
from spatialpanel.regression.projection import FixedEffects

MOST_CHOSEN = 8
_BEYOND_NOISE = 1.3  # a factor must explain this many times what the first one of pure noise does


@dataclass(frozen=True)
class Components:
    """Orthonormal factors (T, r), and the loadings (N, r) that go with them."""

    factors: Array
    loadings: Array

    @classmethod
    def of(cls, values: Array, count: int) -> Components:
        """The first principal components of (N, T) values. Each loads positively on average."""
        n_entities, n_periods = values.shape
        if n_entities >= n_periods:
            factors = np.linalg.eigh(values.T @ values)[1][:, : -count - 1 : -1]
        else:
            factors = np.linalg.svd(values, full_matrices=False)[2][:count].T
        loadings = values @ factors
        # Beside time effects the loadings average zero, and their skewness decides.
        size = np.linalg.norm(loadings, axis=0) + 1e-300
        lean = loadings.sum(axis=0) / size + 1e-6 * ((loadings / size) ** 3).sum(axis=0)
        return cls(factors * np.where(lean < 0, -1, 1), loadings * np.where(lean < 0, -1, 1))

    def distance(self, other: Components) -> float:
        """How far the two spans of factors lie apart."""
        left = self.factors - other.factors @ (other.factors.T @ self.factors)
        return float(np.linalg.norm(left))


def free_shape(effects: FixedEffects) -> tuple[int, int]:
    """The entities and the periods that a complete panel's effects leave."""
    n_entities, n_periods = effects.observed.shape
    return n_entities - effects.sides_lost[1], n_periods - effects.sides_lost[0]


def most_factors(effects: FixedEffects, asked: int | str, name: str = "factors") -> int:
    """The count, or the largest that a criterion may choose. Too small a panel is refused."""
    free = free_shape(effects)
    limit, needed = (min(free) - 1) // 2, 1 if isinstance(asked, str) else asked
    if needed > limit:
        axis = int(free[1] <= free[0])
        size = effects.observed.shape[axis]
        raise ValueError(
            f"{name}={asked!r} needs at least {2 * needed + 1 + size - free[axis]} "
            f"{('entities', 'periods')[axis]} with an equation, but there are {size}. Use fewer "
            "factors, or time effects."
        )
    return min(limit, MOST_CHOSEN) if isinstance(asked, str) else asked


def criterion_penalty(shape: tuple[int, int], count: int) -> float:
    """What factor number ``count`` must take off the log of the sum of squares.

    It is the penalty of Bai and Ng's (2002) first criterion, but in a short panel never less than
    what a component of pure noise would take off.
    """
    n, t = shape
    penalty = (n + t) / (n * t) * math.log(n * t / (n + t))
    n, t = n - count + 1, t - count + 1
    noise = (n**0.5 + t**0.5) ** 2 / (n * t)
    return max(penalty, -math.log(1 - min(_BEYOND_NOISE * noise, 0.95)))


def count_in(values: Array, shape: tuple[int, int], most: int) -> int:
    """The number of factors that the criterion finds in values whose last axis is time."""
    sizes = np.linalg.svd(values, compute_uv=False) ** 2
    left = np.maximum(np.cumsum(sizes[::-1])[::-1][: most + 1], 1e-12 * sizes[0])
    penalties = np.cumsum([0, *(criterion_penalty(shape, count) for count in range(1, len(left)))])
    return int(np.argmin(np.log(left) + penalties))


class FactorProjection(FixedEffects):
    """Effects, and all that a small change of the factors or of their loadings could fit.

    That is M = M_loadings (x) M_factors, in a complete panel. Near the estimate the factor model is
    the linear model with these nuisance columns, whose corrections and covariances then apply.
    Without ``both`` only the factors are projected out, though the loadings' df still count.
    """

    def __init__(self, effects: FixedEffects, components: Components, both: bool = True) -> None:
        super().__init__(effects.observed, effects.dummies)
        self.effects, self.components = effects, components
        self.n_factors, self.balanced, self.is_empty = components.factors.shape[1], False, False
        spans = components.factors, components.loadings[:, : self.n_factors * both]
        along, across = (
            np.linalg.qr(np.column_stack([np.ones((len(span), lost)), span]))[0]
            for span, lost in zip(spans, effects.sides_lost)
        )
        self._along, self._across, self.sides = along, across, (along, across)

    @property
    def count(self) -> int:
        return self.observed.size - math.prod(n - self.n_factors for n in free_shape(self.effects))

    @cached_property
    def columns(self) -> sparse.csr_array:
        # The loadings' columns in as many periods as there are factors repeat the factors' own.
        (n_entities, n_periods), repeated = self.observed.shape, self._along.shape[1]
        kept = np.sort(linalg.qr(self._along.T, mode="r", pivoting=True)[1][repeated:])
        blocks = [
            sparse.kron(sparse.eye_array(n_entities), self._along),
            sparse.kron(self._across, np.eye(n_periods)[:, kept]),
        ]
        return sparse.csr_array(sparse.hstack(blocks))

    def remove(self, values: Array) -> Array:
        values = values - self._along @ (self._along.T @ values)
        rows = values.reshape(len(values), -1)
        rows -= self._across @ (self._across.T @ rows)
        return values

    def estimates(self, values: Array) -> tuple[Array, Array]:
        return self.effects.estimates(values)

    def common(self, fitted: Array) -> Array:
        return self.effects.remove(fitted)

    def level_weights(self) -> Array:
        return self.effects.level_weights()


def projection_off(effects: FixedEffects, components: Components) -> Any:
    """The projection off the effects, the factors and their loadings."""
    if effects.balanced:
        return FactorProjection(effects, components)
    found: Any = FactorsWithGaps(effects, components.factors, components.loadings)
    found.components = components
    return found


@contextmanager
def apart_from_regressors() -> Iterator[None]:
    """Explain a fit that has become degenerate during a search for the factors."""
    try:
        yield
    except DegenerateFit as error:
        raise ValueError(
            "The factors have come to fit some of the regressors exactly, so nothing tells the two "
            "apart. An event's dummies often cause this. Use fewer factors, or "
            "event(d, cohorts=False) without leads."
        ) from error


def alternate(
    estimator: Estimator, fit: Callable[[], tuple[Components, float]], rounds: int, tolerance: float
) -> bool:
    """Estimate the coefficients and the factors in turn (Bai, 2009). True if they converge.

    ``fit`` estimates with the current factors projected out. It returns the principal components
    of its residuals, and the change in anything else that must converge.
    """
    for _ in range(rounds):
        fixed: Any = estimator.fixed
        with apart_from_regressors():
            found, change = fit()
        if found.distance(fixed.components) + change < tolerance:
            return True
        estimator.rebind(projection_off(fixed.effects, found))
    return False
