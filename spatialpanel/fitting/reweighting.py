"""Fit a response that is not Gaussian, by iteratively reweighted least squares.

The index is A^-1 X b plus the effects. Each step regresses the working outcome on the index's
derivatives in b and in the filter's parameters, as Gauss and Newton's method does. The last step's
regression has the model's estimates and its scores, so every covariance applies to it.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.estimators.estimate import FrozenFit
from spatialpanel.panel.design import Design
from spatialpanel.parts.outcome import OutcomeFilter
from spatialpanel.parts.response import Response

_MOST_STEPS, _SETTLED = 100, 1e-9


def working_design(design: Design, solve: Callable[[Design], FrozenFit]) -> Design:
    """The linear model that stands for ``design`` at its estimate. ``solve`` fits such a model."""
    sample, structure = design.sample, design.layout.structure
    if structure.response.is_linear:
        return design
    outcome, n_coefs = structure.outcome.on(sample.w), sample.exog.shape[2]
    index, values, coefs = structure.response.start(sample.y), np.zeros(len(outcome.names)), None
    for _ in range(_MOST_STEPS):
        working, shift = _linearised(design, index, values, coefs)
        fit, share = solve(working), 1.0
        coefs, target = np.split(fit.estimate.coefs, [n_coefs])
        move = (fit.y - shift - fit.residuals.errors - index) * sample.observed
        if len(target) == len(values) and np.abs(move).max() < _SETTLED:
            return working
        towards = target - values if len(target) else 0 * values
        while not outcome.contains(values + share * towards):
            share /= 2
        index, values = index + share * move, values + share * towards
    raise ValueError(f"The reweighted regressions did not converge in {_MOST_STEPS} steps.")


def _linearised(
    design: Design, index: Array, values: Array, coefs: Array | None
) -> tuple[Design, Array]:
    """One step's regression, and what its outcome gains from the filter's present ``values``.

    Before there are ``coefs`` the index does not depend on the filter, which then has no column.
    """
    layout, sample, structure = design.layout, design.sample, design.layout.structure
    outcome = structure.outcome.on(sample.w)
    exog, slopes = outcome.invert(values, sample.known_regressors()[0]), sample.exog[:, :, :0]
    if coefs is not None:
        slopes = outcome.invert(values, outcome.regressors(values, exog @ coefs))
    y, weights = structure.response.working(sample.y, index)
    shift = slopes @ values[: slopes.shape[2]]
    columns = np.dstack([exog, slopes]) * sample.observed[:, :, None]
    sample = replace(sample, y=y + shift, exog=columns, weights=weights, unused=None)
    sources = [*layout.exog, *((name, False) for name in outcome.names[: slopes.shape[2]])]
    linear = replace(structure, outcome=OutcomeFilter(), response=Response())
    return replace(
        design, layout=replace(layout, structure=linear, exog=sources), sample=sample
    ), shift


def fitted_index(design: Design, fit: FrozenFit) -> Array:
    """The index (N, T) at the estimate, from the fit of the ``working_design``."""
    own = slice(design.sample.exog.shape[2], None)
    return fit.y - fit.sample.exog[:, :, own] @ fit.estimate.coefs[own] - fit.residuals.errors
