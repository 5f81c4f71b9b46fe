"""The labelled, sparse weights matrix."""

from __future__ import annotations

import os
from typing import Any, Literal, overload

import numpy as np
import pandas as pd
from scipy import sparse as scipy_sparse

from spatialpanel._checks import Array, check_choice, listing, plain, warn
from spatialpanel._progress import shown
from spatialpanel.numerics.eigenvalues import spectral_radius
from spatialpanel.weights import builders
from spatialpanel.weights.derived import Derived
from spatialpanel.weights.describe import WeightsSummary, describe
from spatialpanel.weights.distances import distance_weights
from spatialpanel.weights.edge_columns import Choice
from spatialpanel.weights.edges import link_matrices, mirrored, split_edges
from spatialpanel.weights.files.write import write_weights
from spatialpanel.weights.frames import as_pandas
from spatialpanel.weights.labels import as_labels, match_labels, shared_labels
from spatialpanel.weights.maps import point_array, row_labels
from spatialpanel.weights.normalize import normalize_rows, rows_sum_to_one
from spatialpanel.weights.polygons import polygon_contiguity
from spatialpanel.weights.sources import check_distinct, to_matrix


@shown
class Weights(Derived):
    """Spatial weights: row i says how much each other entity matters to entity i.

    Parameters
    ----------
    source : array, sparse matrix, DataFrame, DataArray, dict, or libpysal W or Graph
        A square matrix with a zero diagonal. A dict maps each label to a list of its
        neighbours, or to a dict from neighbour to weight. The source is copied. Labels come
        from a pandas or polars frame and from xarray's coordinates. The 0, 1, ... that pandas
        and libpysal give by default are positions, not labels.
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
            matrix, labels, doubtful = source._matrix.copy(), source._labels, source._doubtful_ids
        else:
            matrix, labels, doubtful = to_matrix(source)
        if ids is not None:
            labels, doubtful = as_labels(ids), None
            if len(labels) != matrix.shape[0]:
                raise ValueError(f"ids has {len(labels)} labels for {matrix.shape[0]} rows.")
        if labels is not None:
            check_distinct(labels)
        self._labels: pd.Index | None = labels
        # Names that came with the rows and may or may not be those of the data's entities. On
        # unlabelled weights they look made up, as libpysal's 0, 1, ... and Stata's W1, W2, ... do.
        # On labelled weights they are the labels, and came from polars or xarray.
        self._doubtful_ids: pd.Index | None = doubtful
        self._matrix: scipy_sparse.csr_array = matrix
        self._normalization: str | None = None
        # What models have worked out from these weights alone, for the next model to reuse.
        self._kept: dict[str, Any] = {}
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
            self._matrix = self._matrix / spectral_radius(self._matrix, exact=True)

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
        names = self._doubtful_ids
        if names is None:
            return self._take(match_labels(labels, self.ids))
        rows = pd.RangeIndex(len(names))
        if not shared_labels(labels, names) and shared_labels(labels, rows) == len(labels):
            if self.labelled:
                warn(
                    f"The weights have labels such as {listing(names[:3])}, but the subset was "
                    "taken by row number and has none. Pass labels to keep them."
                )
            taken = self._take(match_labels(labels, rows))
            taken._labels = None
            return taken
        positions = match_labels(labels, names)
        if names.equals(rows) and positions.min() > 0:
            warn(
                "The weights have libpysal's default ids, which count the rows from 0, and the "
                "subset keeps them as its labels. If your codes count from 1, first label the "
                "weights with Weights(w, ids=...)."
            )
        return Weights(self, names)._take(positions)

    def summary(self) -> WeightsSummary:
        """The size, neighbours, normalisation, symmetry and islands, as a table to print."""
        return describe(self._matrix, self._labels, self.normalization)

    def __repr__(self) -> str:
        size, links, islands = len(self.ids), self._matrix.nnz, len(self.islands)
        parts = [
            f"{size:,} {'' if self.labelled else 'un'}labelled entit{'y' if size == 1 else 'ies'}",
            f"{links:,} link{'s' * (links != 1)}",
            f"{islands:,} island{'s' * (islands != 1)}" if islands else "",
            self.normalization,
        ]
        return f"<Weights: {', '.join(filter(None, parts))}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def to_file(
        self,
        path: str | os.PathLike[str],
        *,
        format: str | None = None,
        layout: str | None = None,
        overwrite: bool = False,
    ) -> None:
        """Write the normalised weights and their labels, for :func:`read_weights` and others.

        A format that cannot hold the labels or the values is refused. If writing fails, an
        earlier file at ``path`` is left as it was.

        Parameters
        ----------
        path : str or path
            Its ending chooses the format: .csv, .tsv, .xlsx, .dta, .gal, .gwt, .mtx, or .txt
            for Stata's ``spmatrix import``.
        format : {"csv", "tsv", "excel", "dta", "gal", "gwt", "spmatrix", "mtx"}, optional
            The format, whatever the ending.
        layout : {"matrix", "edges"}, optional
            For CSV, TSV, Excel and .dta: a square matrix (the default), or a row for each link.
        overwrite : bool
            Whether to replace a file that this method did not write, or that was edited since.

        Notes
        -----
        Weights of 0 and 1 that were not normalised come back so with ``normalize=None``.
        """
        labels = self._labels if self.labelled else self._doubtful_ids
        write_weights(self._matrix, labels, path, format, layout, overwrite)

    def _relabelled(self, labels: pd.Index | None) -> Weights:
        """The same matrix, which is never changed in place, under other distinct labels."""
        other = object.__new__(Weights)
        vars(other).update(vars(self), _labels=labels, _doubtful_ids=None, _kept={})
        return other

    def _take(self, positions: Array) -> Weights:
        """The rows and columns at ``positions``; a mere reordering changes no value."""
        in_order = np.array_equal(positions, np.arange(len(self.ids)))
        labels = (self.ids if in_order else self.ids[positions]) if self.labelled else None
        taken = (
            self._relabelled(labels)
            if in_order
            else Weights(self._matrix[positions][:, positions], labels, normalize=None)
        )
        if len(positions) == len(self.ids):
            taken._normalization = self._normalization
        elif self._normalization is None and rows_sum_to_one(self._matrix):
            taken._normalize("row")
        else:
            taken._normalize(self._normalization)
        return taken

    def _state(self) -> dict[str, Any]:
        """Plain arrays and labels, for saved results."""
        state = {
            "data": self._matrix.data,
            "indices": self._matrix.indices,
            "indptr": self._matrix.indptr,
            "ids": None if self._labels is None else self._labels.tolist(),
            "normalization": self._normalization,
        }
        if self._doubtful_ids is not None:
            state["doubtful_ids"] = self._doubtful_ids.tolist()
        return state

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Weights:
        size = len(state["indptr"]) - 1
        parts = (state["data"], state["indices"], state["indptr"])
        weights = cls(scipy_sparse.csr_array(parts, (size, size)), state["ids"], normalize=None)
        weights._normalization = state["normalization"]
        if "doubtful_ids" in state:
            weights._doubtful_ids = as_labels(state["doubtful_ids"])
        return weights

    def __getstate__(self) -> dict[str, Any]:
        # Plain arrays outlast the versions of SciPy and pandas that their own pickles need.
        return self._state()

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(self._from_state(state).__dict__)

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

    @overload
    @classmethod
    def from_edges(
        cls, edges: Any, *, time: Literal[False] | None = None, **options: Any
    ) -> Weights: ...

    @overload
    @classmethod
    def from_edges(cls, edges: Any, *, time: str | int, **options: Any) -> Any: ...

    @classmethod  # type: ignore[misc]  # The overloads abridge the options.
    def from_edges(
        cls,
        edges: Any,
        *,
        symmetric: bool = False,
        ids: Any = None,
        normalize: str | None = "auto",
        origin: str | int | None = None,
        target: str | int | None = None,
        weight: str | int | None = None,
        time: str | int | None = None,
    ) -> Weights | dict[Any, Weights]:
        """Weights from a list of links.

        Parameters
        ----------
        edges : sequence, or a frame of pandas, polars or xarray
            Pairs ``(i, j)``, which make j a neighbour of i, or triples ``(i, j, weight)``. A
            frame's columns are told from their names and content. A link listed twice counts
            once, and must have one weight.
        symmetric : bool
            Whether each link also goes the other way.
        ids : sequence, optional
            Every entity, islands included, in the order wanted. By default, those that start a
            link and then the rest, as they first appear.
        normalize
            As in :class:`Weights`.
        origin, target, weight, time : str or int, optional
            The frame's columns, as in :func:`read_weights`. With ``time``, the result is a dict
            from each period to its weights.

        Examples
        --------
        >>> import spatialpanel as sp
        >>> sp.Weights.from_edges([("a", "b")], symmetric=True, ids=["a", "b", "c"])
        <Weights: 3 labelled entities, 2 links, 1 island, row-normalised>
        """
        check_choice("symmetric", symmetric, (True, False))
        links = split_edges(edges, Choice(origin, target, weight, time))
        matrices, labels = link_matrices(links, ids)
        if symmetric:
            matrices = {period: mirrored(matrix, labels) for period, matrix in matrices.items()}
        return cls._by_period(matrices, labels, normalize)

    @classmethod
    def _by_period(
        cls, matrices: dict[Any, Any], labels: pd.Index | None, normalize: str | None
    ) -> Weights | dict[Any, Weights]:
        """The weights of each period, all normalised alike; or those of the one period None."""
        if None in matrices:
            return cls(matrices[None], labels, normalize)
        if normalize == "auto":
            binary = all(np.isin(matrix.data, (0, 1)).all() for matrix in matrices.values())
            normalize = "row" if binary else None
        weights = {}
        for period, matrix in matrices.items():
            try:
                weights[period] = cls(matrix, labels, normalize)
            except ValueError as error:
                raise ValueError(f"In period {period!r}: {error}") from None
        return weights

    @classmethod
    def from_coordinates(
        cls,
        coordinates: Any,
        *,
        k: int | None = None,
        radius: float | tuple[float, float] | None = None,
        decay: str | None = None,
        power: float | None = None,
        scale: float | None = None,
        lonlat: bool | None = None,
        ties: str | None = None,
        ids: Any = None,
        normalize: str | None = "auto",
    ) -> Weights:
        """Weights from the distances between points.

        ``k`` and ``radius`` say who the neighbours are; with neither, every pair is linked.
        ``decay`` says how much each counts.

        Parameters
        ----------
        coordinates : array, frame of pandas, polars or xarray, or GeoDataFrame of points
            One row for each entity. Columns named ``lon`` and ``lat``, or ``x`` and ``y``, are
            picked out by name.
        k : int, optional
            Link each entity to its k nearest others.
        radius : float or pair of floats, optional
            Link only entities at most this far apart. A pair (a, b) gives the ring of those that
            are more than a and at most b apart.
        decay : {None, "inverse", "exponential"}
            A weight of 1, ``distance ** -power``, or ``exp(-distance / scale)``. Points that
            coincide are neighbours at distance zero, which ``"inverse"`` refuses.
        power, scale : float, optional
            ``power`` is 1 by default. ``scale`` is a distance, and has no default.
        lonlat : bool, optional
            Whether the columns are longitude and latitude in degrees. Distances are then
            great-circle kilometres. By default true if the column names or the CRS say so.
            Otherwise distances are in the coordinates' own unit, such as a CRS's metres or feet.
        ties : {"all", "first"}, optional
            Keep all the points that tie for the k-th place, so that the order of the rows does
            not matter, or just the earliest rows. By default all, with a warning.
        ids : sequence or str, optional
            The labels, or the column that holds them. By default a DataFrame's index.
        normalize
            As in :class:`Weights`. ``"auto"`` leaves weights with a ``decay`` as they are.

        Examples
        --------
        >>> import spatialpanel as sp
        >>> sp.Weights.from_coordinates([(0, 0), (1, 0), (3, 0)], k=1)
        <Weights: 3 unlabelled entities, 3 links, row-normalised>
        """
        check_choice("lonlat", lonlat, (None, True, False))
        frame = as_pandas(coordinates)
        labels = row_labels(frame, ids)
        points, lonlat = point_array(frame, ids, frame is not coordinates, lonlat)
        matrix = distance_weights(
            points,
            pd.RangeIndex(len(points)) if labels is None else labels,
            k=k,
            radius=radius,
            decay=decay,
            power=power,
            scale=scale,
            lonlat=lonlat,
            ties=ties,
        )
        weights = cls(matrix, labels, normalize)
        if ids is None and frame is not coordinates:
            weights._doubtful_ids = labels
        return weights

    @classmethod
    def from_polygons(
        cls,
        polygons: Any,
        *,
        contiguity: str = "queen",
        tolerance: float = 0,
        ids: Any = None,
        normalize: str | None = "auto",
    ) -> Weights:
        """Contiguity on a map: polygons that touch or overlap are neighbours.

        Those that almost meet are named in a warning. This needs shapely (the extra ``geo``).

        Parameters
        ----------
        polygons : GeoDataFrame, GeoSeries or sequence of shapely polygons
            One for each entity. Neighbours need not share a vertex.
        contiguity : {"queen", "rook"}
            Whether polygons that touch only at a corner are neighbours (queen) or not.
        tolerance : float
            Also link polygons that come this near, in the units of the map's coordinates. For
            ``"rook"`` their outlines must stay so near for more than four times this distance.
        ids : sequence or str, optional
            The labels, or the column that holds them. By default the index.
        normalize
            As in :class:`Weights`.
        """
        if isinstance(polygons, (str, os.PathLike)):
            raise TypeError("Pass the polygons, such as geopandas.read_file(path), not a path.")
        labels = row_labels(polygons, ids)
        return cls(polygon_contiguity(polygons, contiguity, tolerance, labels), labels, normalize)
