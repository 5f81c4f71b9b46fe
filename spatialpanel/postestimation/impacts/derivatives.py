"""The derivatives of a formula's columns in one variable, each cell with a step that suits it."""

from collections.abc import Callable

import numpy as np

from spatialpanel._checks import Array

_STEPS = 2.0 ** -np.arange(10, 81, 7)  # of the variable's deviation
_AGREEMENT = 1e-3  # between two steps' quotients. The smaller one is then 128 times as near.

Grids = dict[str, Array]  # columns (..., N, T) by name


def slopes_in(
    variable: str, values: Array, ends: Array, log: bool, columns: Callable[[Array], Grids]
) -> Grids:
    """The slopes of ``columns(values)``, in the values or their logs, by steps within ``ends``."""
    values, ends = (np.log(values), np.log(ends)) if log else (values, ends)
    size = 2.0 ** np.round(np.log2(min(np.ptp(ends), np.nanstd(values) or np.inf) or 1.0))
    found: Grids = {}
    last: Grids = {}
    for step in size * _STEPS:
        # A value too large to feel the step keeps an earlier one, so that a jump never looks flat.
        felt = np.maximum(step, 2.0**-50 * np.abs(values))
        down = (values - felt / 2).clip(ends[0], np.maximum(ends[1] - felt, ends[0]))
        try:
            after, before = (columns(np.exp(at) if log else at) for at in (down + felt, down))
        except ValueError:  # a smaller step may stay where the terms are defined
            if step == size * _STEPS[-1]:
                raise
            continue
        for name in after:
            slope = (after[name] - before[name]) / step
            own = found.setdefault(name, np.full(slope.shape, np.nan))
            if name in last:
                gap, noise = np.abs(slope - last[name]), 2e-15 * np.abs(after[name]) / step
                slack = _AGREEMENT * (np.abs(slope) + 0.01 * np.abs(slope).mean())
                agreed = np.where(gap <= noise, last[name], np.where(gap <= slack, slope, np.nan))
                found[name] = np.where(np.isnan(own), agreed, own)
            last[name] = slope
        if not (unsettled := [name for name, one in found.items() if np.isnan(one).any()]):
            return found
    raise ValueError(
        f"{unsettled[0]!r} jumps at a value that {variable!r} takes, or is infinitely steep, so "
        "it has no derivative there. Make it a column of its own, or use counterfactual()."
    )
