"""Turn the objects that hold weights into one sparse matrix and its labels."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spatialpanel._checks import listing
from spatialpanel.weights.frames import as_square_frame
from spatialpanel.weights.labels import as_labels, match_labels
from spatialpanel.weights.row_names import RowNames


def to_matrix(source: Any) -> tuple[sparse.csr_array, RowNames]:
    """A private float copy of ``source``, and whatever names its rows."""
    labels = made_up = None
    frame = as_square_frame(source)
    if isinstance(frame, pd.DataFrame):
        source, labels = _from_frame(frame)
    elif isinstance(source, Mapping):
        source, labels = _from_neighbours(source)
    elif hasattr(source, "sparse") and (
        hasattr(source, "unique_ids") or hasattr(source, "id_order")
    ):  # libpysal's Graph and W
        labels = as_labels(source.unique_ids if hasattr(source, "unique_ids") else source.id_order)
        source = source.sparse
        if labels.equals(pd.RangeIndex(len(labels))):
            labels, made_up = None, labels
    elif isinstance(source, (str, bytes)) or hasattr(source, "__fspath__"):
        raise TypeError(f"To load weights from a file, call read_weights({str(source)!r}).")
    if not sparse.issparse(source):
        source = _numbers(source)
    _check_square(source.shape)
    matrix = sparse.csr_array(source, dtype=float, copy=True)
    matrix.sum_duplicates()
    matrix.eliminate_zeros()
    if max(matrix.nnz, matrix.shape[0]) < 2**31:
        # Older SciPy takes only 32-bit indices in its graph routines and factorisations.
        matrix.indices = matrix.indices.astype(np.int32, copy=False)
        matrix.indptr = matrix.indptr.astype(np.int32, copy=False)
    return matrix, RowNames(labels, made_up)


def check_distinct(labels: pd.Index) -> None:
    """Refuse labels that are missing or repeated."""
    if labels.hasnans:
        raise ValueError("The weights have a missing label. Every entity needs one.")
    if labels.has_duplicates:
        repeated = labels[labels.duplicated()].unique()
        raise ValueError(f"The weights have duplicate labels: {listing(repeated)}.")


def _check_square(shape: tuple[int, ...]) -> None:
    if len(shape) != 2 or shape[0] != shape[1] or shape[0] == 0:
        hint = ""
        if len(shape) == 2 and shape[1] == shape[0] + 1:
            hint = " If the first column holds labels, make it the index."
        raise ValueError(f"Weights must be a square matrix, not of shape {shape}.{hint}")


def _numbers(values: Any) -> Any:
    try:
        if isinstance(values, pd.DataFrame):
            return values.to_numpy(dtype=float, na_value=np.nan)
        if np.iscomplexobj(values):
            raise TypeError("they are complex")
        return np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(
            "Weights must be numbers, in an array, a sparse matrix, a DataFrame, a dict of "
            f"neighbours, or a libpysal W or Graph: {error}."
        ) from error


def _from_frame(frame: pd.DataFrame) -> tuple[Any, pd.Index | None]:
    _check_square(frame.shape)
    values = _numbers(frame)
    counter = pd.RangeIndex(len(frame))
    rows, columns = as_labels(frame.index), as_labels(frame.columns)
    check_distinct(rows)
    check_distinct(columns)
    numbered_rows, numbered_columns = rows.equals(counter), columns.equals(counter)
    if numbered_rows and numbered_columns:
        return values, None
    try:
        return values[:, match_labels(rows, columns, "the columns of the weights")], rows
    except ValueError:
        # pandas' default counter on one axis is no label: that axis follows the other.
        if numbered_rows or numbered_columns:
            return values, columns if numbered_rows else rows
        raise


def _from_neighbours(neighbours: Mapping[Any, Any]) -> tuple[sparse.coo_array, pd.Index]:
    labels = as_labels(neighbours)
    for label, links in neighbours.items():
        if isinstance(links, str) or not hasattr(links, "__len__"):
            raise ValueError(
                f"The neighbours of {label!r} must be a list of labels or a dict from label "
                f"to weight, not {links!r}."
            )
    near = [
        one if hasattr(one, "items") else dict.fromkeys(one, 1.0) for one in neighbours.values()
    ]
    targets, values = ([pair[k] for one in near for pair in one.items()] for k in (0, 1))
    codes, distinct = as_labels(targets).factorize(use_na_sentinel=False)
    columns = match_labels(distinct, labels, "the keys of the dict of neighbours")[codes]
    rows, shape = np.arange(len(near)).repeat([*map(len, near)] or 0), (len(labels),) * 2
    _check_square(shape)
    return sparse.coo_array((_numbers(values), (rows, columns)), shape), labels
