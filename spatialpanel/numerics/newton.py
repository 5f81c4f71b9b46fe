"""Maximisers for the few nonlinear parameters of a concentrated likelihood."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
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


def maximise_in_box(
    function: Callable[[Array], float], start: Array, lower: Array, upper: Array, maxiter: int
) -> Maximum:
    """Projected Newton steps, for coordinates whose natural unit is about one."""
    known: dict[bytes, float] = {}

    def remembered(point: Array) -> float:
        key = point.tobytes()
        if key not in known:
            known[key] = function(point)
        return known[key]

    at, before = np.clip(start, lower, upper), 0.0
    for _ in range(maxiter):
        value = remembered(at)
        unit = np.maximum(1, np.abs(at) / 4)
        gradient, hessian = gradient_and_hessian(remembered, at, _STEP * unit, lower, upper)
        move = _ascent(gradient * unit, hessian * unit * unit[:, None], at, lower, upper) * unit
        # The last two moves show at what rate the error is squared, and so what this one leaves.
        length = np.abs(move / unit).max()
        is_last, before = length**3 < _LEFT * before**2 and length < 2 * _STEP, length
        while True:
            trial = np.clip(at + move, lower, upper)
            if is_last or (np.abs(trial - at) < _LAST_MOVE * unit).all():
                return Maximum(trial, value, True)
            if remembered(trial) > value:
                break
            move = move / 3
        at = trial
    return Maximum(at, remembered(at), False)


def _ascent(gradient: Array, hessian: Array, at: Array, lower: Array, upper: Array) -> Array:
    """A Newton step that goes uphill, with the coordinates at an active bound held fixed."""
    on_lower, on_upper = at <= lower, at >= upper
    free = ~(on_lower & (gradient <= 0) | on_upper & (gradient >= 0))
    while free.any():
        curvatures, axes = np.linalg.eigh(-hessian[np.ix_(free, free)])
        move = np.zeros(len(at))
        move[free] = axes @ (gradient[free] @ axes / np.maximum(np.abs(curvatures), 1e-8))
        blocked = on_lower & (move < 0) | on_upper & (move > 0)
        if not blocked.any():
            return move / max(1.0, np.abs(move).max())
        free &= ~blocked
    return np.zeros(len(at))


def maximise_on_interval(
    function: Callable[[float], tuple[float, float, float]],
    start: float,
    lower: float,
    upper: float,
    maxiter: int,
) -> Maximum:
    """Newton steps on [lower, upper] inside a shrinking bracket.

    ``function`` gives its value and two derivatives.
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


def maximise_in_region(
    function: Callable[[Array], Array],
    start: Array,
    units: Array,
    contains: Callable[[Array], bool],
    maxiter: int,
) -> Maximum:
    """Newton steps that are shortened until they go uphill and stay where ``contains`` holds.

    ``function`` gives its value, gradient and Hessian in one flat vector.
    """
    size, unbounded = len(start), np.full(len(start), np.inf)
    at, here = start, function(start)
    for _ in range(maxiter):
        gradient, hessian = here[1 : 1 + size], here[1 + size :].reshape(size, size)
        move = _ascent(
            gradient * units, hessian * units * units[:, None], at, -unbounded, unbounded
        )
        while True:
            trial = at + move * units
            if np.abs(move).max() < 1e-9:
                return Maximum(at, here[0], True)
            # Close to the top, the rise is smaller than the value's rounding error.
            if contains(trial) and (there := function(trial))[0] > here[0] - 1e-12 * abs(here[0]):
                break
            move = move / 3
        at, here = trial, there
    return Maximum(at, here[0], False)
