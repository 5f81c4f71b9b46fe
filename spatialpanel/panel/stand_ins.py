"""Values for missing cells, which reach their neighbours' equations in a nonlinear model."""

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.numerics.panel_operator import PanelOperator
from spatialpanel.parts.absorbed import entity_means

_MOST_SWEEPS, _SETTLED = 200, 1e-13


def with_stand_ins(values: Array, known: Array, lacking: Array, w: PanelOperator) -> Array:
    """(N, T) values in which each ``lacking`` cell has its linear prediction.

    That is from its entity, its period and its known neighbours. What it misses is then unrelated
    to the neighbours' regressors, and so biases no slope (regression calibration).
    """
    fitted, size = np.full(values.shape, values[known].mean()), np.abs(values[known]).max()
    left = np.where(known, values - fitted, 0)
    for _ in range(_MOST_SWEEPS):
        move = entity_means(left, known)[:, None]
        move = move + entity_means((left - move).T, known.T)
        left, fitted = (left - move) * known, fitted + move
        if np.abs(move).max() <= _SETTLED * size:
            break
    near = w.lag(left)
    spread = np.square(near[known]).sum()
    slope = np.vdot(left, near) / spread if spread > (1e-9 * size) ** 2 else 0.0
    return np.where(lacking, fitted + slope * near, values)
