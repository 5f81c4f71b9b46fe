"""Whether a fitted process settles, and where, given all the lags of its outcome."""

import numpy as np

from spatialpanel._checks import Array, listing
from spatialpanel.fitting.state import FitState
from spatialpanel.panel.formulas.own_lags import dynamic_weights, own_lags
from spatialpanel.parts.dynamics import Recursion, System


def largest_root(state: FitState) -> float | None:
    """None for a static model, and NaN where the outcome's past does not enter linearly."""
    lags = own_lags(state.layout)
    if lags is None or not state.layout.structure.outcome.takes_dynamics:
        return state.record.largest_root
    if lags.nonlinear:
        return np.nan if state.layout.n_initial else None
    if state.layout.is_heterogeneous:
        return state.record.largest_root
    system, coefs = state.system(), lags.weights @ state.record.params
    recursion = Recursion(system.outcome, system.values, coefs.ravel(), len(coefs))
    return state.outliving("largest root", recursion.largest_root)


def _is_exact(state: FitState) -> bool:
    """Whether the largest root is known, and not only a bound."""
    if state.layout.is_heterogeneous:
        return True
    is_local = not (state.system().outcome.names or lag_weights(state)[:, 1].any())
    return is_local or state.operator.period(0).eigenvalues is not None


def describe_stability(state: FitState) -> str:
    """The summary's line; empty for a static model."""
    root, lags = largest_root(state), own_lags(state.layout)
    if root is None:
        return ""
    if lags is not None and lags.nonlinear:
        return f"stability unknown, because of {listing(lags.nonlinear, 2)}"
    exact = _is_exact(state)
    verdict = "stable" if root < 1 else "not stable" if exact else "may be unstable"
    return f"{verdict}: largest root {'' if exact else 'at most '}{root:.4f}"


def long_run_system(state: FitState) -> System:
    """A system that has the fit's steady state. A fit without one is refused."""
    system, lags, root = state.system(), own_lags(state.layout), largest_root(state)
    if root is None:
        raise ValueError("horizon='long' needs a dynamic model. A static one has a single horizon.")
    if not system.outcome.names and lag_weights(state)[:, 1].any():
        raise ValueError("With the neighbours' past outcomes, the long run needs SpatialLag.")
    if lags is not None:
        refuse_nonlinear_lags(state, "long-run impacts")
        system = Recursion(system.outcome, system.values, summed_lags(state, state.record.params))
    # The root of a large matrix is only a bound, which cannot prove a process unstable.
    explodes = root >= 1 and _is_exact(state)
    if explodes or not system.outcome.contains(system.steady_state()[0]):
        raise ValueError(
            f"The fitted process is not stable (its largest root is {root:.3f}), so it has no "
            "long-run impacts."
        )
    return system


def refuse_nonlinear_lags(state: FitState, what: str) -> None:
    """Raise unless the outcome's past enters only through a lag polynomial."""
    if (lags := own_lags(state.layout)) is not None and lags.nonlinear:
        raise ValueError(
            f"There are no {what} with {listing(lags.nonlinear)}, in which the outcome's past "
            "enters other than as a plain lag of y or of W y."
        )


def lag_weights(state: FitState) -> Array:
    """The map (periods back, 2, parameters) to the coefficients of past y and of past W y."""
    if (lags := own_lags(state.layout)) is not None:
        return lags.weights
    return dynamic_weights(state.layout)


def summed_lags(state: FitState, params: Array) -> Array:
    """The coefficients of past y and of past W y, each summed over the periods (last axis)."""
    lags = own_lags(state.layout)
    if lags is None:
        return params[..., state.layout.parameters.span("dynamics")]
    return params[..., : lags.weights.shape[2]] @ lags.weights.sum(axis=0).T
