"""The labelled, sparse weights matrix."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse as scipy_sparse

from spatialpanel._checks import Array, check_choice, listing, plain
from spatialpanel.weights import builders
from spatialpanel.weights.labels import as_labels, match_labels
from spatialpanel.weights.normalize import normalize_rows, rows_sum_to_one, spectral_radius
from spatialpanel.weights.sources import check_distinct, to_matrix


class Weights:
    """Spatial weights: row i says how much each other entity matters to entity i.

    Parameters
    ----------
    source : array, sparse matrix, DataFrame, dict, or libpysal W or Graph
        A square matrix with a zero diagonal. A dict maps each label to a list of its
        neighbours, or to a dict from neighbour to weight. The source is copied.
    ids : sequence, optional
        One label for each row, in place of any that the source has. Labelled weights are
        matched to the data by label. Unlabelled weights follow the sorted entities.
    normalize : {"auto", "row", "spectral", None}
        ``"auto"`` row-normalises a 0/1 matrix and uses any other as given. ``"spectral"``
        divides by the largest modulus of an eigenvalue.

    Examples
    --------
    >>> import spatialpanel as sp
    >>> w = sp.Weights({"a": ["b", "c"], "b": ["a"], "c": ["a"], "d": []})
    >>> w.islands
    ['d']
    """

    def __init__(self, source: Any, ids: Any = None, normalize: str | None = "auto") -> None:
        check_choice("normalize", normalize, ("auto", "row", "spectral", None))
        if isinstance(source, Weights):
            matrix, labels = source._matrix.copy(), source._labels
        else:
            matrix, labels = to_matrix(source)
        if ids is not None:
            labels = as_labels(ids)
            if len(labels) != matrix.shape[0]:
                raise ValueError(f"ids has {len(labels)} labels for {matrix.shape[0]} rows.")
        if labels is not None:
            check_distinct(labels)
        self._labels: pd.Index | None = labels
        self._matrix: scipy_sparse.csr_array = matrix
        self._normalization: str | None = None
        self._check_values()
        if normalize == "auto" and isinstance(source, Weights):
            self._normalization = source._normalization
        elif normalize == "auto":
            self._normalize("row" if (matrix.data == 1).all() else None)
        else:
            self._normalize(normalize)

    def _check_values(self) -> None:
        matrix = self._matrix
        bad = np.flatnonzero(~np.isfinite(matrix.data))
        if bad.size:
            row = self.ids[np.searchsorted(matrix.indptr, bad[0], side="right") - 1]
            column = self.ids[matrix.indices[bad[0]]]
            raise ValueError(
                f"The weights hold {bad.size} NaN or infinite values, first in row "
                f"{plain(row)!r}, column {plain(column)!r}. Use 0 where there is no link."
            )
        own = np.flatnonzero(matrix.diagonal())
        if own.size:
            raise ValueError(
                "The diagonal of the weights must be zero, but these entities are their own "
                f"neighbours: {listing(self.ids[own])}."
            )

    def _normalize(self, how: str | None) -> None:
        self._normalization = how
        if how == "row":
            self._matrix = normalize_rows(self._matrix)
        elif how == "spectral":
            self._matrix = self._matrix / spectral_radius(self._matrix)

    @property
    def ids(self) -> pd.Index:
        """The entities' labels in the order of the rows; 0, 1, ... if there are none."""
        return pd.RangeIndex(self._matrix.shape[0]) if self._labels is None else self._labels

    @property
    def sparse(self) -> scipy_sparse.csr_array:
        """A copy of the normalised matrix, as a SciPy CSR array."""
        return self._matrix.copy()

    @property
    def islands(self) -> list[Any]:
        """The labels of the entities that have no neighbours."""
        return list(self.ids[np.diff(self._matrix.indptr) == 0].tolist())

    @property
    def labelled(self) -> bool:
        """Whether the rows have labels of their own."""
        return self._labels is not None

    @property
    def normalization(self) -> str:
        """What was done to the source, in words."""
        if self._normalization is not None:
            return {"row": "row-normalised", "spectral": "spectral-normalised"}[self._normalization]
        return "as given (rows sum to one)" if rows_sum_to_one(self._matrix) else "as given"

    def subset(self, ids: Any) -> Weights:
        """The weights among some of the entities, normalised again in the same way.

        Parameters
        ----------
        ids : sequence
            The labels to keep, in the order wanted. For unlabelled weights, row numbers.
        """
        labels = as_labels(ids)
        if labels.empty:
            raise ValueError("A subset needs at least one label.")
        check_distinct(labels)
        return self._take(match_labels(labels, self.ids))

    def _take(self, positions: Array) -> Weights:
        """The rows and columns at ``positions``; a mere reordering changes no value."""
        labels = self.ids[positions] if self.labelled else None
        taken = Weights(self._matrix[positions][:, positions], labels, normalize=None)
        if len(positions) == len(self.ids):
            taken._normalization = self._normalization
        elif self._normalization is None and rows_sum_to_one(self._matrix):
            taken._normalize("row")
        else:
            taken._normalize(self._normalization)
        return taken

    def _state(self) -> dict[str, Any]:
        """Plain arrays and labels, for saved results."""
        return {
            "data": self._matrix.data,
            "indices": self._matrix.indices,
            "indptr": self._matrix.indptr,
            "ids": None if self._labels is None else self._labels.tolist(),
            "normalization": self._normalization,
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Weights:
        size = len(state["indptr"]) - 1
        parts = (state["data"], state["indices"], state["indptr"])
        weights = cls(scipy_sparse.csr_array(parts, (size, size)), state["ids"], normalize=None)
        weights._normalization = state["normalization"]
        return weights

    @classmethod
    def lattice(
        cls,
        rows: int,
        cols: int,
        *,
        contiguity: str = "rook",
        ids: Any = None,
        normalize: str | None = "auto",
    ) -> Weights:
        """Contiguity on a rectangular grid, whose cells are numbered row by row.

        Parameters
        ----------
        rows, cols : int
            The size of the grid.
        contiguity : {"rook", "queen"}
            Whether cells that touch only at a corner are neighbours (queen) or not.
        ids, normalize
            As in :class:`Weights`.
        """
        return cls(builders.lattice(rows, cols, contiguity), ids, normalize)
