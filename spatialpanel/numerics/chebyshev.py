"""Piecewise Chebyshev interpolation of a costly function of the spatial parameter."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
from numpy.polynomial import chebyshev

from spatialpanel._checks import Array
from spatialpanel.numerics.stable_range import StableRange

# With the interval scaled to (-1, 1), pieces have width 2 in s = 2 atanh(x). This first edge puts
# x from -0.2 to 0.66, where most estimates lie, into one piece.
_FIRST_EDGE = -0.4
_DEGREES = (11, 22, 44)
_TAIL = 1e-7
USUAL_NODE = math.tanh((_FIRST_EDGE + 2) / 2)  # the upper end of that piece


class Interpolant:
    """A function on (lower, upper) with two derivatives, from a few exact values.

    The variable is s = 2 atanh(x), for x scaled to (-1, 1). In s, the poles of log|I - x W| from
    real eigenvalues lie at least pi from the real axis, so twelve nodes give about nine digits on
    every piece. Complex eigenvalues can lie closer; the degree then doubles. Pieces are built on
    first use, at fixed nodes, so a value never depends on what was asked before.

    With ``integrate``, the interpolant is the integral of ``function`` from the middle.
    """

    def __init__(
        self,
        function: Callable[[float], float],
        lower: float,
        upper: float,
        integrate: bool = False,
    ) -> None:
        self._function = function
        self._middle, self._half_width = (lower + upper) / 2, (upper - lower) / 2
        self._integrate = integrate
        self._pieces: dict[int, Array] = {}

    def __call__(self, x: float) -> Array:
        """The value, the first derivative and the second derivative at x."""
        share = (x - self._middle) / self._half_width
        offset = 2 * math.atanh(share) - _FIRST_EDGE
        piece = math.floor(offset / 2)
        series = self._series(piece)
        angle = math.acos(min(1.0, max(-1.0, offset - 2 * piece - 1)))
        value, slope, curvature = series @ np.cos(angle * np.arange(series.shape[1]))
        rate = 2 / (self._half_width * (1 - share**2))  # ds/dx
        return np.array([value, slope * rate, (curvature + slope * share) * rate**2])

    def _series(self, piece: int) -> Array:
        if piece not in self._pieces:
            coefs = self._interpolate(piece)
            if self._integrate:
                coefs = self._anchored_integral(coefs, piece)
            series = np.zeros((3, len(coefs)))
            for order in range(3):
                series[order, : len(coefs) - order] = chebyshev.chebder(coefs, order)
            self._pieces[piece] = series
        return self._pieces[piece]

    def _interpolate(self, piece: int) -> Array:
        values: dict[int, float] = {}
        for degree in _DEGREES:
            ticks = np.arange(0, _DEGREES[-1] + 1, _DEGREES[-1] // degree)
            nodes = np.cos(np.pi * ticks / _DEGREES[-1])
            for tick, node in zip(ticks.tolist(), nodes):
                if tick not in values:
                    values[tick] = self._sample(_FIRST_EDGE + 2 * piece + 1 + node)
            coefs = chebyshev.chebfit(nodes, [values[tick] for tick in ticks.tolist()], degree)
            if abs(coefs[-1]) + abs(coefs[-2]) / 6 <= _TAIL * np.abs(coefs[1:]).sum() + 1e-12:
                break
        return coefs

    def _sample(self, s: float) -> float:
        share = math.tanh(s / 2)
        value = self._function(self._middle + self._half_width * share)
        return value * self._half_width * (1 - share**2) / 2 if self._integrate else value

    def _anchored_integral(self, coefs: Array, piece: int) -> Array:
        if piece == 0:
            return chebyshev.chebint(coefs, lbnd=-_FIRST_EDGE - 1)
        side = 1 if piece > 0 else -1
        inner = chebyshev.chebval(side, self._series(piece - side)[0])
        return chebyshev.chebint(coefs, k=inner, lbnd=-side)


class StableFunction:
    """A costly function of a spatial parameter, interpolated over its whole stable range.

    The usual values are served from the range's symmetric part, whose ends are known at no cost.
    With ``integrate``, this is the integral of ``function`` from zero.
    """

    def __init__(
        self, function: Callable[[float], float], stable: StableRange, integrate: bool = False
    ) -> None:
        self._function, self._stable, self._integrate = function, stable, integrate
        self._usual = Interpolant(function, -stable.bound, stable.bound, integrate)

    @cached_property
    def _whole(self) -> Interpolant:
        return Interpolant(self._function, self._stable.floor, self._stable.bound, self._integrate)

    def __call__(self, x: float) -> Array:
        """The value, the first derivative and the second derivative at x."""
        if self._stable.is_usual(x):
            return self._usual(x)
        values = self._whole(x)
        if self._integrate:
            values[0] -= self._whole(0.0)[0]
        return values
