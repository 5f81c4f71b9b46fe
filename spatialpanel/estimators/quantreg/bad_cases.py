"""The panels whose quantiles cannot be estimated, and what to say of each."""

import math
from collections.abc import Mapping

import numpy as np

from spatialpanel._checks import Array, listing
from spatialpanel.estimators.iv.first_stage import WEAK
from spatialpanel.regression.projection import FixedEffects

_HEAVY_TIES = 0.15  # the share of an entity's other rows that have the same value


def rows_for_each_effect(fixed: FixedEffects) -> tuple[float, str]:
    """The mean number of rows of a level in the finest kind of effect, and those rows in words."""
    observed = fixed.observed
    words = {1: "periods for each entity", 0: "entities in each period"}
    levels = [(observed.any(axis=one.axis).sum(), words[one.axis]) for one in fixed.dummies]
    levels += [
        (len(np.unique(one.codes[observed])), f"rows for each {one.name} effect")
        for one in fixed.further
    ]
    count, what = max(levels, default=(1, "rows"))
    return float(observed.sum() / count), what


def rows_needed(q: float) -> int:
    """Those for each effect that put one beyond the quantile, and two in each half of a panel."""
    return max(math.ceil(1 / min(q, 1 - q) - 1e-9), 4)


def refuse_short(fixed: FixedEffects, q: float) -> None:
    """Raise where each effect's quantile would lie beyond all of its rows."""
    rows, what = rows_for_each_effect(fixed)
    if round(rows) < rows_needed(q):
        least = 1 / round(rows)
        nearer = f"a q between {least:.2g} and {1 - least:.2g}, " if rows >= 3.5 else ""
        raise ValueError(
            f"The quantile {q:g} needs at least {rows_needed(q)} {what}, and the panel has "
            f"{rows:.3g}. Use {nearer}fewer effects, as with effects='time', or a model of the "
            "mean."
        )


def refuse_ties(y: Array, fixed: FixedEffects, nearness: Array, q: float, name: str) -> None:
    """Raise if the rows that are near the quantile (by ``nearness``) share their values."""
    observed = fixed.observed
    owners = np.nonzero(observed)[0] * fixed.entity
    values, codes = np.unique(y[observed], return_inverse=True)
    _, pairs, counts = np.unique(
        owners * len(values) + codes, return_inverse=True, return_counts=True
    )
    shares = (counts[pairs] - 1) / np.maximum(np.bincount(owners)[owners] - 1, 1)
    if np.average(shares, weights=nearness[observed]) > _HEAVY_TIES:
        value = values[np.bincount(codes, shares * nearness[observed]).argmax()]
        raise ValueError(
            f"{name!r} has heavy ties at its quantile {q:g}, above all at {value:g}, so no small "
            "change of a regressor moves that quantile. Choose a q beyond them, or for counts and "
            "many zeros use SpatialGLM."
        )


def refuse_weak(strengths: Mapping[str, tuple[float, ...]], has_rho: bool) -> None:
    """Raise for weak instruments, with which the equations have several roots or none."""
    if weak := {name: row[0] for name, row in strengths.items() if row[0] < WEAK}:
        advice = "Add regressors or instruments that matter"
        if has_rho:
            advice += (
                ", use fewer Durbin terms or spatial_lags=1, or leave out rho with spatial=False"
            )
        raise ValueError(
            f"The instruments of {listing(weak)} are weak: the least effective F is "
            f"{min(weak.values()):.1f}, below {WEAK:g}. {advice}."
        )
