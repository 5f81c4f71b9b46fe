"""Newton's method, for the few nonlinear parameters of a likelihood or of estimating equations."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.numerics.derivatives import gradient_and_hessian

_STEP, _LEFT = 5e-4, 1e-7
_LAST_MOVE = 5e-5  # Newton's method squares the error, so one more step this short is enough


@dataclass(frozen=True)
class Maximum:
    """Where a search ended."""

    at: Any
    value: float
    converged: bool


def vertex(points: Array, heights: Array, peak: int) -> float:
    """The top of the parabola through a ``peak`` and its two neighbours, if it has both."""
    if not 0 < peak < len(points) - 1:
        return float(points[peak])
    left, right = points[[peak - 1, peak + 1]] - points[peak]
    before, after = heights[peak] - heights[[peak - 1, peak + 1]]
    weight = before * right - after * left
    move = (before * right**2 - after * left**2) / (2 * weight) if 0 < weight < np.inf else 0.0
    return float(points[peak] + move)


def remembered(function: Callable[[Array], Any]) -> Callable[[Array], Any]:
    """The function, evaluated only once at each point."""
    known = cache(lambda key: function(np.frombuffer(key).copy()))
    return lambda point: known(point.astype(float).tobytes())


def newton(
    merit: Callable[[Array], float],
    step: Callable[[Array], tuple[Array, Any]],
    start: Array,
    maxiter: int,
    bounds: tuple[Any, Any] = (-np.inf, np.inf),
    rounding: float = 0.0,
) -> Maximum:
    """Newton's method with a backtracking line search, projected onto the ``bounds``.

    ``step`` gives the move from a point, and a tolerance. A move is cut to a third until ``merit``
    rises, or falls by less than the share ``rounding``. One within the tolerance ends the search.
    """
    at, value = start, merit(start)
    for _ in range(maxiter):
        move, tolerance = step(at)
        while True:
            trial = np.clip(at + move, *bounds)
            if (np.abs(trial - at) < tolerance).all():
                return Maximum(trial, value, True)
            if (height := merit(trial)) > value - rounding * abs(value):
                break
            move = move / 3
        at, value = trial, height
    return Maximum(at, value, False)


def maximise_in_box(
    function: Callable[[Array], float], start: Array, lower: Array, upper: Array, maxiter: int
) -> Maximum:
    """With numerical derivatives, for coordinates whose natural unit is about one."""
    function, before = remembered(function), 0.0

    def step(at: Array) -> tuple[Array, Any]:
        nonlocal before
        unit = np.maximum(1, np.abs(at) / 4)
        gradient, hessian = gradient_and_hessian(function, at, _STEP * unit, lower, upper)
        move = _ascent(gradient * unit, hessian * unit * unit[:, None], at <= lower, at >= upper)
        # The last two moves show at what rate the error is squared, and so what this one leaves.
        length = np.abs(move).max()
        is_last, before = length**3 < _LEFT * before**2 and length < 2 * _STEP, length
        return move * unit, np.inf if is_last else _LAST_MOVE * unit

    return newton(function, step, np.clip(start, lower, upper), maxiter, (lower, upper))


def maximise_in_region(
    function: Callable[[Array], Array],
    start: Array,
    units: Array,
    contains: Callable[[Array], bool],
    maxiter: int,
    limits: Array | float = np.inf,
) -> Maximum:
    """Where ``contains`` holds, and within plus and minus the ``limits``.

    ``function`` gives its value, gradient and Hessian in a row.
    """
    function, size = remembered(function), len(start)

    def merit(at: Array) -> float:
        return function(at)[0] if at is start or contains(at) else -np.inf

    def step(at: Array) -> tuple[Array, Array]:
        _, gradient, hessian = np.split(function(at), [1, 1 + size])
        hessian = hessian.reshape(size, size) * units * units[:, None]
        return _ascent(gradient * units, hessian, at <= -limits, at >= limits) * units, 1e-9 * units

    return newton(merit, step, start, maxiter, (-limits, limits), 1e-12)


def _ascent(gradient: Array, hessian: Array, on_lower: Array, on_upper: Array) -> Array:
    """A Newton step that goes uphill, with the coordinates at an active bound held fixed."""
    free = ~(on_lower & (gradient <= 0) | on_upper & (gradient >= 0))
    while free.any():
        curvatures, axes = np.linalg.eigh(-hessian[np.ix_(free, free)])
        move = np.zeros(len(gradient))
        move[free] = axes @ (gradient[free] @ axes / np.maximum(np.abs(curvatures), 1e-8))
        blocked = on_lower & (move < 0) | on_upper & (move > 0)
        if not blocked.any():
            return move / max(1.0, np.abs(move).max())
        free &= ~blocked
    return np.zeros(len(gradient))


def maximise_on_interval(
    function: Callable[[float], tuple[float, float, float]],
    start: float,
    lower: float,
    upper: float,
    maxiter: int,
) -> Maximum:
    """For one parameter, a shrinking bracket does the line search's work in plain floats.

    This is the innermost loop of most fits. ``function`` gives its value and two derivatives.
    """
    at, low, high = start, lower, upper
    value = -np.inf
    for _ in range(maxiter):
        value, slope, curvature = function(at)
        low, high = (at, high) if slope > 0 else (low, at)
        move = -slope / curvature if curvature < 0 else np.inf
        if not low <= at + move <= high:
            move = (low + high) / 2 - at
        at += move
        if abs(move) < 1e-7 * min(at - lower, upper - at) + 1e-11 * (upper - lower):
            return Maximum(at, value + move * (slope + curvature * move / 2), True)
    return Maximum(at, value, False)
