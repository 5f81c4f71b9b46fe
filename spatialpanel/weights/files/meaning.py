"""Turn what a file holds into weights: what its numbers mean, and who its entities are."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spatialpanel._checks import Array, listing, plain, warn
from spatialpanel.weights.edges import mirrored
from spatialpanel.weights.files.cells import first_number
from spatialpanel.weights.files.contents import Contents
from spatialpanel.weights.labels import as_labels, label_key, match_labels
from spatialpanel.weights.sources import check_distinct


def weight_values(contents: Contents, values: str | None, symmetric: bool) -> sparse.coo_array:
    """The matrix, with its numbers taken as ``values`` says."""
    found = contents.matrix
    names = pd.RangeIndex(found.shape[0]) if contents.labels is None else contents.labels
    # A zero is no link, except between two places whose distance is listed.
    zero_links = values == "inverse" or (contents.distances is not None and values != "weights")
    kept = (found.data != 0) | (zero_links & (found.row != found.col))
    data, rows, columns = found.data[kept], found.row[kept], found.col[kept]
    if values is None and contents.distances:
        warn(
            f"{contents.distances}, so its numbers were set aside and every listed pair is a "
            "neighbour of equal weight. Pass values='binary' to confirm that, values='inverse' "
            "for inverse distances, or values='weights' if they are weights."
        )
        values = "binary"
    if values == "binary":
        data = np.ones(len(data))
    elif values == "inverse":
        for at in np.flatnonzero(data < np.finfo(float).tiny)[:1]:
            raise ValueError(
                f"values='inverse' needs positive distances, but that from "
                f"{plain(names[rows[at]])!r} to {plain(names[columns[at]])!r} is {data[at]:g}."
            )
        data = 1 / data
    matrix = sparse.coo_array((data, (rows, columns)), found.shape)
    return mirrored(matrix, names) if symmetric else matrix


def with_entities(
    matrix: sparse.coo_array, contents: Contents, ids: Any
) -> tuple[sparse.coo_array, pd.Index | None]:
    """The matrix and its labels, once ``ids`` and the islands that a file omits are counted in."""
    own = contents.labels
    size = contents.declared or matrix.shape[0]
    if own is not None:
        check_distinct(own)
    if ids is None and (own is None or size == len(own)):
        return matrix, own
    if own is None:
        return matrix, as_labels(ids)
    labels = _numbered_islands(own, size) if ids is None else as_labels(ids)
    check_distinct(labels)
    if len(labels) != size and (contents.declared or not contents.lists_links):
        raise ValueError(f"ids has {len(labels):,} labels for the {size:,} entities of the file.")
    positions = _positions(own, labels, contents.lists_links)
    links = (matrix.data, (positions[matrix.row], positions[matrix.col]))
    return sparse.coo_array(links, (len(labels),) * 2), labels


def _numbered_islands(own: pd.Index, size: int) -> pd.Index:
    problem = f"The header declares {size:,} entities, but the links name only {len(own):,}."
    if pd.api.types.is_integer_dtype(own) and size <= 2 * len(own):
        first = 0 if own.min() == 0 else 1
        labels = pd.Index(np.arange(first, first + size))
        if own.isin(labels).all():
            warn(
                f"{problem} They were taken to be numbered from {first}, with the islands "
                f"{listing(labels.difference(own))}. Pass every label as ids= to be sure."
            )
            return labels
    raise ValueError(f"{problem} If the rest are islands, pass every label as ids=.")


def _positions(own: pd.Index, labels: pd.Index, lists_links: bool) -> Array:
    """Where each of the file's entities stands in ``labels``."""
    shared = len({label_key(x) for x in own} & {label_key(x) for x in labels})
    if shared < len(own) == len(labels):
        if pd.api.types.is_integer_dtype(own) and first_number(own.sort_values()) is not None:
            if not shared or own.is_monotonic_increasing:
                return np.asarray(own - own.min())
        elif not shared and not lists_links:
            return np.arange(len(own))
    return match_labels(own, labels, "ids")
