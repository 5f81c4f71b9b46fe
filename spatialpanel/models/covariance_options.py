"""Check ``cov_type`` and ``cov_kwds``, and turn them into plain options."""

from __future__ import annotations

import math
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._checks import Array, check_choice, check_count, listing, suggestion, warn
from spatialpanel.inference.parallel import check_draws, entropy_of
from spatialpanel.panel.columns import column_of
from spatialpanel.panel.design import Design
from spatialpanel.panel.period_doubts import order_doubts
from spatialpanel.parts.random_effects import LocationScaleEffects
from spatialpanel.parts.sample import is_constant_along
from spatialpanel.weights.labels import as_labels, match_labels

_KEYWORDS = {
    "sandwich": (),
    "nonrobust": (),
    "oim": (),
    "robust": (),
    "cluster": ("groups",),
    "driscoll-kraay": ("maxlags", "distance"),
    "bootstrap": ("reps", "method", "rng", "n_jobs", "progress"),
}
# Other programs' names, for which the nearest spelling would be bad advice.
_OTHER_NAMES = {
    **dict.fromkeys(
        ("white", "hc0", "hc1", "hc2", "hc3", "heteroskedastic"),
        "For unequal variances use 'robust' or 'cluster'. The default 'sandwich' allows for "
        "errors that are not normal.",
    ),
    **dict.fromkeys(
        ("hac", "hac-panel", "hac-groupsum", "kernel", "newey-west"),
        "For serial correlation use 'cluster', or with many periods 'driscoll-kraay'.",
    ),
}
_SCORE_DRAWS = 500


def covariance_options(
    cov_type: str, keywords: Mapping[str, Any], design: Design, frame: pd.DataFrame | None
) -> tuple[dict[str, Any], str]:
    """The options that the covariance needs, and the covariance's description."""
    if isinstance(cov_type, str) and cov_type.casefold() in _OTHER_NAMES:
        raise ValueError(
            f"cov_type={cov_type!r} is not one of {listing(_KEYWORDS)}. "
            + _OTHER_NAMES[cov_type.casefold()]
        )
    check_choice("cov_type", cov_type, _KEYWORDS)
    structure = design.layout.structure
    resampled = cov_type == "sandwich" and isinstance(structure.effects, LocationScaleEffects)
    allowed = ("reps", "rng") if resampled else _KEYWORDS[cov_type]
    for name in keywords:
        if name not in allowed:
            raise TypeError(
                f"cov_type={cov_type!r} has no keyword {name!r}. It takes "
                f"{listing(allowed) or 'none'}.{suggestion(name, allowed)}"
            )
    reps = keywords.get("reps", _SCORE_DRAWS)
    check_draws(reps, keywords.get("n_jobs"))
    if resampled:
        seed = entropy_of(keywords.get("rng", 0))
        return {"reps": reps, "seed": seed}, f"sandwich, from {reps:,} resampled scores"
    if cov_type == "cluster":
        clusters = _clusters(keywords.get("groups"), design, frame)
        name = _named(keywords.get("groups"), clusters)
        return {"clusters": clusters}, f"cluster, {clusters.max() + 1:,} clusters{name}"
    if cov_type == "driscoll-kraay":
        n_periods = design.sample.y.shape[1]
        if structure.effects.n_innovations or n_periods < 3:
            cause = "random effects" if structure.effects.n_innovations else f"{n_periods} periods"
            raise ValueError(
                "cov_type='driscoll-kraay' needs many periods and errors whose correlation fades "
                f"with time, but this model has {cause}. Use cov_type='cluster'."
            )
        lags = keywords.get(
            "maxlags", min(math.floor(4 * (n_periods / 100) ** (2 / 9)), n_periods - 2)
        )
        check_count("maxlags", lags, 0)
        if lags >= n_periods - 1:
            raise ValueError(
                f"maxlags={lags} must be below {n_periods - 1}, with {n_periods} periods."
            )
        times = _times(keywords.get("distance"), design)
        return {"maxlags": lags, **times}, f"driscoll-kraay, {lags} lags" + " in time" * len(times)
    return {}, cov_type


def _times(distance: Any, design: Design) -> dict[str, Array]:
    """The periods' counts, if Driscoll-Kraay errors are to respect a gap between them."""
    check_choice("distance", distance, (None, "time", "position"))
    periods, first = design.layout.periods, design.layout.first
    entities, times = np.divmod(design.rows.cells, len(periods) - first)
    for doubt in order_doubts(periods, entities, times + first, strict=True):
        warn(doubt)
    if (gap := periods.gap()) and distance is None:
        warn(
            f"Driscoll-Kraay errors take each period to follow the one before, but {gap}. To pair "
            "periods by their distance in time, pass cov_kwds={'distance': 'time'}. To keep these "
            "errors without the warning, pass {'distance': 'position'}."
        )
    return {"times": periods.counts[first:]} if gap and distance == "time" else {}


def _named(groups: Any, clusters: Array) -> str:
    """What tells these clusters from others of the same number."""
    if clusters.max() + 1 == len(clusters):
        return ""
    name = groups if isinstance(groups, str) else getattr(groups, "name", None)
    return (
        f" by {name}"
        if name
        else f" (set {zlib.crc32(pd.factorize(clusters)[0].tobytes()) % 1000})"
    )


def _clusters(groups: Any, design: Design, frame: pd.DataFrame | None) -> Array:
    """Each entity's cluster, numbered from zero."""
    layout, rows, observed = design.layout, design.rows, design.sample.observed
    if groups is None or (isinstance(groups, str) and groups == layout.entity_name):
        return np.arange(len(layout.entities))
    if isinstance(groups, str):
        if frame is None:
            raise ValueError("This model has no data frame to find groups in. Pass their values.")
        groups = column_of(frame, groups, "groups").to_numpy()
    groups = pd.Series(groups) if isinstance(groups, Mapping) else groups
    if np.ndim(groups) != 1:
        raise ValueError("groups must be one column: clustering in two ways is not supported.")
    entity_of_row = rows.cells // observed.shape[1]
    if len(groups) not in (rows.n_given, len(rows.cells)) and isinstance(groups, pd.Series):
        places = match_labels(layout.entities, as_labels(groups.index), "the index of groups")
        values = groups.to_numpy()[places][entity_of_row]
    elif (
        isinstance(groups, pd.Series)
        and groups.index.is_unique
        and rows.labels.is_unique
        and rows.labels.isin(groups.index).all()
    ):
        values = groups.reindex(rows.labels).to_numpy()
    elif len(groups) in (rows.n_given, len(rows.cells)):
        values = (
            np.asarray(groups)[rows.positions]
            if len(groups) == rows.n_given
            else np.asarray(groups)
        )
    else:
        raise ValueError(
            f"groups has {len(groups):,} values for {rows.n_given:,} rows. Give one for each row, "
            "a column's name, or a Series indexed by entity."
        )
    codes = pd.factorize(values)[0]
    grid = np.zeros(observed.size, int)
    grid[rows.cells] = codes
    grid = grid.reshape(observed.shape)
    if codes.min() < 0 or codes.max() < 1:
        raise ValueError("groups needs at least two clusters, and no missing values.")
    if not is_constant_along(grid, observed, axis=1):
        raise ValueError(
            "groups must not change over time: each cluster holds whole entities. For dependence "
            "within periods, use cov_type='driscoll-kraay'."
        )
    clusters, structure = grid.max(axis=1), layout.structure
    if structure.errors.spatial or (layout.first and structure.effects.n_innovations):
        # Entities without an equation have no group, yet their errors reach the others' equations.
        clusters[~observed.any(axis=1) & ~design.sample.absent.all(axis=1)] = codes.max() + 1
    return clusters
