"""The labelled, sparse weights matrix."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, Literal, TypeAlias, overload

import numpy as np
import pandas as pd
from scipy import sparse as scipy_sparse

from spatialpanel._checks import Array, check_choice, listing, plain
from spatialpanel._progress import shown
from spatialpanel._types import Columns, FileName
from spatialpanel.numerics.eigenvalues import spectral_radius
from spatialpanel.weights import builders
from spatialpanel.weights.derived import Derived
from spatialpanel.weights.describe import WeightsSummary, describe
from spatialpanel.weights.distances import distance_weights
from spatialpanel.weights.edge_columns import Choice
from spatialpanel.weights.edges import link_matrices, split_edges
from spatialpanel.weights.files.contents import Contents, Options
from spatialpanel.weights.files.meaning import weight_matrices
from spatialpanel.weights.files.write import write_weights
from spatialpanel.weights.frames import as_pandas
from spatialpanel.weights.labels import as_labels, match_labels
from spatialpanel.weights.maps import read_points
from spatialpanel.weights.normalize import normalize_rows, rows_sum_to_one
from spatialpanel.weights.polygons import polygon_contiguity
from spatialpanel.weights.row_names import RowNames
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
        matched to the data by label. Unlabelled weights follow the sorted entities, and are
        refused where the data suggest another order.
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
        is_weights = isinstance(source, Weights)
        matrix, names = (source._matrix.copy(), source._names) if is_weights else to_matrix(source)
        if isinstance(ids, RowNames):
            names = ids
        elif ids is not None:
            names = RowNames(as_labels(ids), are_settled=True)
        if names.labels is not None:
            if len(names.labels) != matrix.shape[0]:
                raise ValueError(f"ids has {len(names.labels)} labels for {matrix.shape[0]} rows.")
            check_distinct(names.labels)
        self._names: RowNames = names
        self._matrix: scipy_sparse.csr_array = matrix
        self._normalization: str | None = None
        # What models have worked out from these weights alone, for the next model to reuse.
        self._kept: dict[str, Any] = {}
        self._check_values()
        if normalize == "auto" and is_weights:
            self._normalization = source._normalization
        else:
            automatic = "row" if (matrix.data == 1).all() else None
            self._normalize(automatic if normalize == "auto" else normalize)

    def _check_values(self) -> None:
        matrix = self._matrix
        if (bad := np.flatnonzero(~np.isfinite(matrix.data))).size:
            row = self.ids[np.searchsorted(matrix.indptr, bad[0], side="right") - 1]
            column = self.ids[matrix.indices[bad[0]]]
            raise ValueError(
                f"The weights hold {bad.size} NaN or infinite values, first in row "
                f"{plain(row)!r}, column {plain(column)!r}. Use 0 where there is no link."
            )
        if (own := np.flatnonzero(matrix.diagonal())).size:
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
        return self._names.labels if self.labelled else pd.RangeIndex(self._matrix.shape[0])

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
        return self._names.labels is not None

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
        advice = "First give the weights their labels, with Weights(w, ids=...)."
        # Numbers that a file or a dict gave as labels are the ones that ``ids`` shows.
        own = replace(self._names, are_settled=self.labelled).matching(labels, "weights", advice)
        weights = self if own is None else self._relabelled(own)
        return weights._take(match_labels(labels, weights.ids))

    def summary(self) -> WeightsSummary:
        """The size, neighbours, normalisation, symmetry and islands, as a table to print."""
        return describe(self._matrix, self._names.labels, self.normalization)

    def __repr__(self) -> str:
        size, links, islands = len(self.ids), self._matrix.nnz, len(self.islands)
        parts = [
            f"{size:,} {'' if self.labelled else 'un'}labelled entit{'y' if size == 1 else 'ies'}",
            f"{links:,} link{'s' if links != 1 else ''}",
            f"{islands:,} island{'s' if islands != 1 else ''}" if islands else "",
            self.normalization,
        ]
        return f"<Weights: {', '.join(filter(None, parts))}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def to_file(
        self,
        path: FileName,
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
        if (columns := self._names.distinct_columns) and not self._names.are_settled:
            raise ValueError(
                f"A file holds one label for each row, which may be that in {listing(columns)}. "
                "Name it with ids= when you build the weights."
            )
        labels = self.ids if self.labelled else self._names.made_up
        write_weights(self._matrix, labels, path, format, layout, overwrite)

    def _relabelled(self, labels: pd.Index) -> Weights:
        """The same matrix, which is never changed in place, under other distinct labels."""
        other = object.__new__(Weights)
        vars(other).update(vars(self), _names=RowNames(labels, are_settled=True), _kept={})
        return other

    def _take(self, positions: Array) -> Weights:
        """The rows and columns at ``positions``; a mere reordering changes no value."""
        if np.array_equal(positions, np.arange(len(self.ids))):
            return self
        taken = Weights(self._matrix[positions][:, positions], self._names.taking(positions), None)
        if len(positions) == len(self.ids):
            taken._normalization = self._normalization
        else:
            taken._normalize(
                self._normalization or ("row" if rows_sum_to_one(self._matrix) else None)
            )
        return taken

    def _state(self) -> dict[str, Any]:
        """Plain arrays and labels, for saved results."""
        names = self._names
        return {
            "data": self._matrix.data,
            "indices": self._matrix.indices,
            "indptr": self._matrix.indptr,
            "ids": None if names.labels is None else names.labels.tolist(),
            "normalization": self._normalization,
            "doubtful_ids": None if names.made_up is None else names.made_up.tolist(),
            "columns": {name: column.tolist() for name, column in names.columns.items()},
            "are_settled": names.are_settled,
        }

    @classmethod
    def _from_state(cls, state: dict[str, Any]) -> Weights:
        """Earlier releases wrote fewer keys."""
        size = len(state["indptr"]) - 1
        parts = (state["data"], state["indices"], state["indptr"])
        given = state["ids"], state.get("doubtful_ids")
        labels, made_up = (None if ids is None else as_labels(ids) for ids in given)
        columns = {name: as_labels(column) for name, column in state.get("columns", {}).items()}
        names = RowNames(labels, made_up, columns, state.get("are_settled", True))
        weights = cls(scipy_sparse.csr_array(parts, (size, size)), names, normalize=None)
        weights._normalization = state["normalization"]
        return weights

    __getstate__ = _state  # plain arrays outlast the versions that SciPy's own pickles need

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
        symmetric: bool | None = None,
        values: str | None = None,
        ids: Any = None,
        normalize: str | None = "auto",
        origin: str | int | None = None,
        target: str | int | None = None,
        weight: str | int | None = None,
        time: str | int | None = None,
        drop_diagonal: bool | None = None,
    ) -> Weights | dict[Any, Weights]:
        """Weights from a list of links.

        Parameters
        ----------
        edges : sequence, or a frame of pandas, polars or xarray
            Pairs ``(i, j)``, which make j a neighbour of i, or triples ``(i, j, weight)``. A
            frame's columns are told from their names and content. A link listed twice counts
            once, and must have one weight.
        symmetric : bool, optional
            Whether each link also goes the other way. A list in which hardly any does needs this.
        values, drop_diagonal
            As in :func:`read_weights`. A column that is named as distances holds no weights.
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
        options = Options(symmetric=symmetric, drop_diagonal=drop_diagonal, values=values)
        links = split_edges(edges, Choice(origin, target, weight, time))
        matrices, labels = link_matrices(links, ids)
        says_weights = weight is not None or links.column is None
        contents = Contents.of_links(matrices, labels, links.column, says_weights)
        names = RowNames(labels, are_settled=ids is not None)
        return cls._by_period(weight_matrices(contents, options), names, normalize)

    @classmethod
    def _by_period(
        cls, matrices: dict[Any, Any], names: RowNames, normalize: str | None
    ) -> Weights | dict[Any, Weights]:
        """The weights of each period, all normalised alike; or those of the one period None."""
        if None in matrices:
            return cls(matrices[None], names, normalize)
        if normalize == "auto":
            binary = all(np.isin(matrix.data, (0, 1)).all() for matrix in matrices.values())
            normalize = "row" if binary else None
        weights = {}
        for period, matrix in matrices.items():
            try:
                weights[period] = cls(matrix, names, normalize)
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
            One row for each entity. Columns with names such as ``lon`` and ``centroid_lat``, or
            ``x`` and ``y``, are picked out.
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
            The labels, or the column that holds them. By default a DataFrame's index, or
            whichever column holds the entities of the data that the weights later meet.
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
        points, lonlat, names = read_points(frame, ids, lonlat, frame is not coordinates)
        matrix = distance_weights(
            points,
            pd.RangeIndex(len(points)) if names.labels is None else names.labels,
            k=k,
            radius=radius,
            decay=decay,
            power=power,
            scale=scale,
            lonlat=lonlat,
            ties=ties,
        )
        return cls(matrix, names, normalize)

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
            The labels, or the column that holds them. By default the index, or whichever
            column holds the entities of the data that the weights later meet.
        normalize
            As in :class:`Weights`.

        Examples
        --------
        >>> import spatialpanel as sp
        >>> from shapely import box
        >>> sp.Weights.from_polygons([box(0, 0, 1, 1), box(1, 0, 2, 1)], ids=["a", "b"])
        <Weights: 2 labelled entities, 2 links, row-normalised>
        """
        if isinstance(polygons, (str, os.PathLike)):
            raise TypeError("Pass the polygons, such as geopandas.read_file(path), not a path.")
        names = RowNames.of_map(polygons, ids)
        matrix = polygon_contiguity(polygons, contiguity, tolerance, names.labels)
        return cls(matrix, names, normalize)


# libpysal's W and Graph count too. A mapping leads from entities, or from periods or names.
WeightsLike: TypeAlias = "Weights | scipy_sparse.sparray | Columns | Mapping[Any, Any]"
