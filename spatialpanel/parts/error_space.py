"""The parameters of the error covariance, and a box of coordinates in which to search."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.numerics.stable_range import StableRange
from spatialpanel.parts.effects import Effects
from spatialpanel.parts.error_structure import ErrorStructure

_EDGE = math.atanh(1 - 1e-4)


@dataclass(frozen=True)
class ErrorSpace:
    """theta holds the parameters of the error structure, and then those of the effects.

    The box covers |lambda| < bound, unless ``stretch`` carries its negative side further down.
    """

    errors: ErrorStructure
    effects: Effects  # bound to the sample
    stable: StableRange
    stretch: float = 1.0

    @cached_property
    def n_filter(self) -> int:
        return len(self.errors.names)

    @cached_property
    def size(self) -> int:
        return len(self.units)

    def filter_params(self, theta: Array) -> tuple[float, float]:
        """lambda and phi; zero where absent."""
        return self.errors.lambda_and_phi(theta)

    def effect_variance(self, theta: Array) -> Array:
        return self.effects.variance(theta[self.n_filter :])

    @cached_property
    def _spatial(self) -> slice:
        return slice(len(self.errors.spatial_names))

    @cached_property
    def units(self) -> Array:
        """A natural size for each parameter."""
        units = np.concatenate([np.ones(self.n_filter), self.effects.units])
        units[self._spatial] = self.stable.bound
        return units

    @cached_property
    def _turn(self) -> Array:
        """Turns the stationary diamond |lambda| / bound + |phi| < 1 into a square."""
        return np.array([[1.0, 1.0], [1.0, -1.0]]) if self.n_filter == 2 else np.eye(self.n_filter)

    @cached_property
    def box(self) -> tuple[Array, Array]:
        n_effect = self.size - self.n_filter
        lower = [-_EDGE] * self.n_filter + [0.0] * n_effect
        upper = [_EDGE] * self.n_filter + [self.effects.box_limit] * n_effect
        return np.array(lower), np.array(upper)

    def from_box(self, point: Array) -> Array:
        theta, k = point.copy(), self.n_filter
        if k:
            theta[:k] = self._turn @ np.tanh(point[:k]) / k
        theta[k:] = self.effects.from_box(point[k:])
        if self.filter_params(theta)[0] < 0:
            theta[0] *= self.stretch
        return theta * self.units

    def to_box(self, theta: Array) -> Array:
        point, k = theta / self.units, self.n_filter
        if self.filter_params(theta)[0] < 0:
            point[0] /= self.stretch
        point[:k] = np.arctanh(np.clip(self._turn @ point[:k], -1 + 1e-9, 1 - 1e-9))
        point[k:] = self.effects.to_box(point[k:])
        return np.clip(point, *self.box)

    def slack(self, theta: Array) -> float:
        """The distance of lambda and phi from the edge of their space, as a share of it."""
        spatial, serial = self.filter_params(theta)
        return 1 - abs(serial) - abs(spatial / self._nearer_end(spatial, serial))

    def _nearer_end(self, spatial: float, serial: float) -> float:
        """The end of lambda's range on its side of zero, as far as it matters beside this phi."""
        if spatial >= 0:
            return self.stable.bound
        return self.stable.lower_end(spatial - abs(serial) * self.stable.bound)

    def widened(self, theta: Array) -> ErrorSpace | None:
        """The space with a box down to lambda's true floor, if theta needs that."""
        stretch = -self._nearer_end(*self.filter_params(theta)) / self.stable.bound
        return replace(self, stretch=stretch) if stretch > self.stretch else None

    def contains(self, theta: Array) -> bool:
        return self.slack(theta) > 0 and bool((theta[self.n_filter :] >= 0).all())

    def on_edge(self, theta: Array) -> Array:
        # Beside other scale coefficients, a search that heads for zero can stop just short of it.
        sizes = theta / self.units
        edge = sizes < max(1e-6, 1e-3 * sizes[self.n_filter :].sum())
        edge[: self.n_filter] = self.slack(theta) < 2e-4
        return edge

    def steps(self, theta: Array) -> tuple[Array, Array, Array]:
        """Steps for finite differences in theta, and the box that they must not leave."""
        steps = 2e-4 * (self.units + np.abs(theta))
        k = self.n_filter
        steps[:k] = self.units[:k] * min(1e-4, self.slack(theta) / 50)
        return steps, np.where(np.arange(self.size) < k, -np.inf, 0.0), np.full(self.size, np.inf)

    def scans(self) -> list[tuple[slice, Array]]:
        """Coarse lines through the box, to be tried in turn for a starting point."""
        k, lines = self.n_filter, []
        if self.size > k:
            lines.append((slice(k, None), self.effects.scan()))
        if k == 1:
            lines.append((slice(0, 1), np.arctanh(np.linspace(-0.9, 0.9, 13))))
        elif k == 2:
            lines.append((slice(0, 1), np.array([0.0, 0.6, 1.2])))
        return lines
