"""Read the ``groups`` of a clustered covariance."""

import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._checks import Array
from spatialpanel.panel.columns import column_of
from spatialpanel.panel.design import Design
from spatialpanel.parts.absorbed import is_constant_along
from spatialpanel.weights.labels import as_labels, match_labels


def groups_name(groups: Any, codes: Array) -> str:
    """What tells these groups from others of the same number."""
    name = groups if isinstance(groups, str) else getattr(groups, "name", None)
    return (
        f" by {name}" if name else f" (set {zlib.crc32(pd.factorize(codes)[0].tobytes()) % 1000})"
    )


def cell_groups(groups: Any, design: Design, frame: pd.DataFrame | None) -> Array:
    """Each cell's group (N, T), numbered from zero; -1 for a cell without an equation."""
    layout, rows, observed = design.layout, design.rows, design.sample.observed
    if isinstance(groups, str) and groups in (layout.entity_name, layout.time_name):
        groups = np.divmod(rows.cells, observed.shape[1])[groups != layout.entity_name]
    if isinstance(groups, str):
        if frame is None:
            raise ValueError("This model has no data frame to find groups in. Pass their values.")
        groups = column_of(frame, groups, "groups").to_numpy()
    groups = pd.Series(groups) if isinstance(groups, Mapping) else groups
    if np.ndim(groups) != 1:
        raise ValueError("groups must be one column, or a list of two.")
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
    if codes.min() < 0 or codes.max() < 1:
        raise ValueError("groups needs at least two clusters, and no missing values.")
    grid = np.full(observed.size, -1)
    grid[rows.cells] = codes
    return grid.reshape(observed.shape)


def entity_clusters(groups: Any, design: Design, frame: pd.DataFrame | None) -> Array:
    """Each entity's cluster, numbered from zero."""
    layout, observed = design.layout, design.sample.observed
    if groups is None or (isinstance(groups, str) and groups == layout.entity_name):
        return np.arange(len(layout.entities))
    grid = cell_groups(groups, design, frame)
    if not is_constant_along(grid, observed, axis=1):
        raise ValueError(
            "groups must not change over time: each cluster holds whole entities. For dependence "
            "within periods, cluster in two ways, or use cov_type='driscoll-kraay'."
        )
    clusters, structure = grid.max(axis=1).clip(0), layout.structure
    if structure.errors.spatial_names or (layout.n_initial and structure.effects.is_random):
        # Entities without an equation have no group, yet their errors reach the others' equations.
        clusters[~observed.any(axis=1) & ~design.sample.absent.all(axis=1)] = grid.max() + 1
    return clusters
