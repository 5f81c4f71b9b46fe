"""Numerical derivatives by finite differences."""

from collections.abc import Callable
from itertools import combinations
from typing import Any

import numpy as np

from spatialpanel._checks import Array

Function = Callable[[Array], Any]


def first_derivatives(
    function: Function, at: Array, steps: Array, value: Any = None, lower: Any = -np.inf
) -> Array:
    """The derivatives in each coordinate whose step is not zero, along a new first axis.

    Differences are central, and stop at ``lower``. Given the ``value`` at ``at``, they are forward.
    """
    found = []
    for move in np.diag(steps)[steps != 0]:
        end, start = at + move, np.maximum(at - move, lower) if value is None else at
        rise = function(end) - (function(start) if value is None else value)
        found.append(rise / (end - start).sum())
    return np.array(found)


def gradient_and_hessian(
    function: Function, at: Array, steps: Array, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """The gradient (d, ...) and Hessian (d, d, ...) by central differences inside a box.

    Near a bound the stencil moves inwards, and the Hessian extrapolates the gradient to ``at``.
    """
    centre = np.clip(at, lower + steps, upper - steps)
    middle = np.asarray(function(centre))
    moves = np.diag(steps)
    gradient = np.empty((len(at), *middle.shape))
    hessian = np.empty((len(at), *gradient.shape))
    curvatures = []
    for i, move in enumerate(moves):
        above, below = function(centre + move), function(centre - move)
        curvatures.append(above + below - 2 * middle)
        gradient[i] = (above - below) / (2 * steps[i])
        hessian[i, i] = curvatures[i] / steps[i] ** 2
    for i, j in combinations(range(len(at)), 2):
        move = moves[i] + moves[j]
        both = function(centre + move) + function(centre - move) - 2 * middle
        hessian[i, j] = hessian[j, i] = (both - curvatures[i] - curvatures[j]) / (
            2 * steps[i] * steps[j]
        )
    return gradient + np.einsum("i,i...->...", at - centre, hessian), hessian
