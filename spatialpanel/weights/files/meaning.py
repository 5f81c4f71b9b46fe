"""Turn what a file holds into weights: what its numbers mean, and who its entities are."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spatialpanel._checks import Array, listing, plain, warn
from spatialpanel.weights.column_names import DISTANCE, named
from spatialpanel.weights.edges import mirrored
from spatialpanel.weights.files.cells import first_number
from spatialpanel.weights.files.contents import Contents, Options
from spatialpanel.weights.labels import as_labels, match_labels, shared_labels
from spatialpanel.weights.normalize import rows_sum_to_one
from spatialpanel.weights.sources import check_distinct

_MOST_PROBED = 50
_FEW_MUTUAL = 0.2  # of the links. Among nearest neighbours over half go both ways


def weight_matrices(contents: Contents, options: Options) -> dict[Any, sparse.coo_array]:
    """The matrix of each period, or of the period None, with its numbers as ``values`` says."""
    matrices, values = contents.periods or {None: contents.matrix}, options.values
    names = pd.RangeIndex(contents.matrix.shape[0]) if contents.labels is None else contents.labels
    _check_diagonal(list(matrices.values()), names, contents.kernel, options.drop_diagonal)
    # A zero is no link, except between two places whose distance is listed.
    zero_links = values == "inverse" or (contents.distances is not None and values != "weights")
    values = values or _default_values(contents)
    matrices = {key: _valued(x, names, values, zero_links) for key, x in matrices.items()}
    if options.symmetric is None and contents.may_be_halved:
        _check_both_ways(list(matrices.values()))
    return {key: mirrored(x, names) if options.symmetric else x for key, x in matrices.items()}


def _check_both_ways(matrices: list[sparse.coo_array]) -> None:
    links = [matrix.tocsr().astype(bool) for matrix in matrices]
    mutual, count = sum(x.multiply(x.T).sum() for x in links), sum(x.sum() for x in links)
    if mutual < _FEW_MUTUAL * count:
        raise ValueError(
            f"{'Hardly any' if mutual else 'No'} link is listed in both directions. Pass "
            "symmetric=True if a pair is listed once for both, or symmetric=False if the links go "
            "one way."
        )


def _check_diagonal(
    matrices: list[sparse.coo_array], names: pd.Index, kernel: bool, drop: bool | None
) -> None:
    own = names[np.any([matrix.diagonal() != 0 for matrix in matrices], axis=0)]
    if own.empty or drop:
        return
    if drop is not None or not kernel:
        raise ValueError(
            "The diagonal of the weights must be zero, but these entities are their own "
            f"neighbours: {listing(own)}. If that is meant, as in a kernel or a table of flows, "
            "pass drop_diagonal=True."
        )
    warn(
        "The kernel gives entities a weight on themselves, which a spatial model cannot use, so "
        "its diagonal was dropped. Pass drop_diagonal=True to confirm that."
    )


def _default_values(contents: Contents) -> str:
    """Set aside what the file calls distances, and query what only resembles them."""
    # Shares that add up to one are weights, though a name such as "geodist" says what made them.
    loosely_named = contents.column is not None and not named([contents.column], DISTANCE)
    if loosely_named and rows_sum_to_one(contents.matrix.tocsr(), 1e-3):
        return "weights"
    if contents.distances:
        size, n_links = contents.matrix.shape[0], contents.matrix.nnz
        if size > 3 and n_links in (size**2, size * (size - 1), size * (size - 1) // 2):
            raise ValueError(
                f"{contents.distances}, and every pair is listed. Pass values='inverse' for "
                "inverse distances, or values='weights' if they are weights."
            )
        warn(
            f"{contents.distances}, so its numbers were set aside and every listed pair is a "
            "neighbour of equal weight. Pass values='binary' to confirm that, values='inverse' "
            "for inverse distances, or values='weights' if they are weights."
        )
        return "binary"
    if not contents.says_weights and _resembles_distances(contents):
        warn(
            "The numbers resemble distances, and were read as weights, so "
            "the largest counts most. Pass values='weights' to confirm that, values='inverse' "
            "for inverse distances, or values='binary' for equal weights."
        )
    return "weights"


def _resembles_distances(contents: Contents) -> bool:
    """Whether the numbers are the same both ways, and no detour is shorter than a direct link.

    Weights that fall with distance fail the second test: two far places have small weights on
    a third, whose sum is less than the large weight between them.
    """
    matrix = contents.matrix.tocsr()
    matrix.eliminate_zeros()
    if not matrix.nnz or matrix.data.min() < 0 or matrix.diagonal().any():
        return False
    least, most = matrix.data.min(), matrix.data.max()
    both = matrix.maximum(matrix.T).tocsr()
    if most == least or (both.multiply(matrix != 0) - matrix).max() > 1e-3 * most:
        return False
    triangles = 0
    for row in range(min(both.shape[0], _MOST_PROBED)):
        links = slice(both.indptr[row], both.indptr[row + 1])
        near, legs = both.indices[links][:_MOST_PROBED], both.data[links][:_MOST_PROBED]
        direct = both[near][:, near].toarray()
        # The margin allows for distances that were rounded.
        if (direct > 1.05 * np.add.outer(legs, legs)).any():
            return False
        triangles += int(np.count_nonzero(direct))
    # Numbers of much the same size pass the test whatever they are.
    return bool((triangles >= 60 and most > 3 * least) or (contents.lists_links and least > 1))


def _valued(
    found: sparse.coo_array, names: pd.Index, values: str, zero_links: bool
) -> sparse.coo_array:
    kept = ((found.data != 0) | zero_links) & (found.row != found.col)
    data, rows, columns = found.data[kept], found.row[kept], found.col[kept]
    if values == "binary":
        data = np.ones(len(data))
    elif values == "inverse":
        for at in np.flatnonzero(data < np.finfo(float).tiny)[:1]:
            raise ValueError(
                f"values='inverse' needs positive distances, but that from "
                f"{plain(names[rows[at]])!r} to {plain(names[columns[at]])!r} is {data[at]:g}."
            )
        data = 1 / data
    return sparse.coo_array((data, (rows, columns)), found.shape)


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
    shared = shared_labels(own, labels)
    if shared < len(own) == len(labels):
        if pd.api.types.is_integer_dtype(own) and first_number(own.sort_values()) is not None:
            if not shared or own.is_monotonic_increasing:
                return np.asarray(own - own.min())
        elif not shared and not lists_links:
            return np.arange(len(own))
    size = len(labels)
    numbered = pd.api.types.is_integer_dtype(own) and shared < len(own) <= size
    firsts = [at for at in (0, 1) if numbered and at <= own.min() and own.max() < at + size]
    if len(firsts) == 1 and not shared:
        return np.asarray(own - firsts[0])
    advice = (
        f"If the file numbers the entities from 1, read it with ids=range(1, {size + 1}), or "
        f"from 0, with ids=range({size}). Then name them with Weights(w, ids=...)."
    )
    if firsts and not shared:
        raise ValueError(
            f"Neither 0 nor {size} has a link, so it is not clear where the file starts to count "
            f"its {size:,} entities. {advice}"
        )
    try:
        return match_labels(own, labels, "ids")
    except ValueError as error:
        raise ValueError(f"{error} {advice}" if firsts else str(error)) from None
