"""Weights that applied papers build from variables, or from other weights."""

import numbers
from typing import Any, Self

import numpy as np
import pandas as pd
from scipy import sparse

from spatialpanel._checks import Array, check_choice, check_count, check_flags, listing, require
from spatialpanel._frames import to_pandas
from spatialpanel._progress import shown
from spatialpanel.weights.labels import as_labels, match_labels, shared_labels
from spatialpanel.weights.limits import check_links
from spatialpanel.weights.row_names import RowNames

_NAME_THEM = "Name the labels with ids=."


@shown
class Derived:
    """A part of :class:`Weights`."""

    ids: Any
    labelled: Any
    from_coordinates: Any
    _matrix: sparse.csr_array
    _names: RowNames

    @classmethod
    def _built(cls, matrix: Any, labels: Any, normalize: str | None) -> Self:
        """Weights from a matrix without its diagonal."""
        matrix = sparse.csr_array(matrix - sparse.diags_array(matrix.diagonal(), dtype=float))
        matrix.eliminate_zeros()
        return cls(matrix, labels, normalize)  # type: ignore[call-arg]

    @classmethod
    def from_variable(
        cls,
        values: Any,
        *,
        k: int | None = None,
        decay: str | None = "inverse",
        power: float | None = None,
        scale: float | None = None,
        ties: str | None = None,
        ids: Any = None,
        normalize: str | None = "row",
    ) -> Self:
        """Economic distance: by default one over the difference between two entities' values.

        Parameters
        ----------
        values : Series or array
            One number for each entity, such as its mean income. A Series' index labels them.
        k, decay, power, scale, ties
            As in :meth:`from_coordinates`.
        ids, normalize
            As in :class:`Weights`.

        Examples
        --------
        >>> import spatialpanel as sp
        >>> sp.Weights.from_variable([1, 2, 4]).sparse.toarray()[0].tolist()
        [0.0, 0.75, 0.25]
        """
        column, labels = _by_entity(values, ids, "values")
        points = _numbers(column, "values")
        if decay == "inverse" and (tied := column.duplicated(keep=False).to_numpy()).any():
            raise ValueError(
                f"{listing(column.index[tied])} have equal values, so their inverse distance is "
                "infinite. Use decay='exponential', or k= with decay=None."
            )
        options = {"k": k, "decay": decay, "power": power, "scale": scale, "ties": ties}
        return cls.from_coordinates(points[:, None], **options, ids=labels, normalize=normalize)

    @classmethod
    def gravity(
        cls,
        coordinates: Any,
        mass: Any,
        *,
        power: float = 2,
        normalize: str | None = "row",
        **options: Any,
    ) -> Self:
        """The product of two entities' masses over a power of their distance.

        Parameters
        ----------
        coordinates
            As in :meth:`from_coordinates`.
        mass : Series or array
            A positive number for each entity. A Series is matched by label to labelled points.
        power : float
            That of the distance.
        normalize
            As in :class:`Weights`.
        **options
            ``k``, ``radius``, ``lonlat``, ``ties`` and ``ids``, as in :meth:`from_coordinates`.
        """
        near = cls.from_coordinates(
            coordinates, decay="inverse", power=power, normalize=None, **options
        )
        column, labels = _by_entity(mass, None, "mass")
        sizes = _numbers(column, "mass")
        own = None if labels is None else near._names.matching(labels, "coordinates", _NAME_THEM)
        if labels is not None and own is not None:
            sizes = sizes[match_labels(own, labels, "mass")]
        elif labels is not None or len(sizes) != len(near.ids):
            raise ValueError(
                f"mass must be an array of {len(near.ids):,} values in the order of the "
                "coordinates, unless both have labels."
            )
        if (sizes <= 0).any():
            raise ValueError(
                f"mass must be positive, unlike that of {listing(near.ids[sizes <= 0])}."
            )
        scaling = sparse.diags_array(sizes)
        return cls._built(scaling @ near._matrix @ scaling, near._names, normalize)

    @classmethod
    def from_groups(cls, groups: Any, *, ids: Any = None, normalize: str | None = "auto") -> Self:
        """Link all the members of each group. An entity that is alone in its group is an island.

        Parameters
        ----------
        groups : Series, mapping or array
            Each entity's group. A Series' index, or a mapping's keys, label the entities.
        ids, normalize
            As in :class:`Weights`.
        """
        column, labels = _by_entity(groups, ids, "groups")
        if column.hasnans:
            raise ValueError(f"These have no group: {listing(column.index[column.isna()])}.")
        codes = column.factorize()[0]
        counts = np.bincount(codes).astype(float)
        check_links("Links within groups", int(counts @ (counts - 1)), "Use smaller groups.")
        members = sparse.csr_array((np.ones(len(codes)), (np.arange(len(codes)), codes)))
        return cls._built(members @ members.T, labels, normalize)

    def higher_order(
        self, order: int = 2, *, cumulative: bool = False, normalize: str | None = "auto"
    ) -> Self:
        """The entities that lie exactly ``order`` links away, each with the same weight.

        With ``cumulative``, all those that lie at most so far. ``normalize`` is as in
        :class:`Weights`.
        """
        check_count("order", order, 1)
        check_flags(cumulative=cumulative)
        links = 1.0 * (self._matrix != 0)
        reached = newest = sparse.eye_array(len(self.ids), format="csr")
        for _ in range(min(order, len(self.ids))):
            newest = 1.0 * ((1.0 * (_product(newest, links) > 0)) > reached)
            reached = reached + newest
            if not newest.nnz:
                break
        if not (cumulative or newest.nnz):
            raise ValueError(f"No two entities lie {order} links apart.")
        return self._like(reached if cumulative else newest, normalize)

    def product(
        self, other: Any, *, kind: str = "elementwise", normalize: str | None = "row"
    ) -> Self:
        """The product with other weights, which are matched by label.

        ``"elementwise"`` keeps the links that both have, as for contiguity times economic
        closeness. ``"matrix"`` follows a link of these and then one of the other, and drops the
        paths that lead back. ``normalize`` is as in :class:`Weights`.
        """
        check_choice("kind", kind, ("elementwise", "matrix"))
        theirs = self._matched(other)
        found = self._matrix * theirs if kind == "elementwise" else _product(self._matrix, theirs)
        if not found.count_nonzero():
            raise ValueError("The product of these weights has no links.")
        return self._like(found, normalize)

    def mix(self, other: Any, share: float = 0.5, *, normalize: str | None = None) -> Self:
        """(1 - ``share``) times these weights plus ``share`` times others, matched by label.

        Each enters as it is normalised. ``normalize`` is as in :class:`Weights`.
        """
        if (
            isinstance(share, bool)
            or not isinstance(share, numbers.Real)
            or not 0 <= float(share) <= 1
        ):
            raise ValueError(f"share must lie from 0 to 1, not {share!r}.")
        return self._like((1 - share) * self._matrix + share * self._matched(other), normalize)

    def to_pysal(self) -> Any:
        """These weights as a libpysal ``W``, with their labels and values (the extra ``geo``)."""
        weights = require("libpysal.weights", "geo", "to_pysal()")
        ids, matrix = self.ids.tolist(), self._matrix
        rows = dict(zip(ids, map(slice, matrix.indptr, matrix.indptr[1:])))
        neighbours = {one: [ids[j] for j in matrix.indices[row]] for one, row in rows.items()}
        values = {one: matrix.data[row].tolist() for one, row in rows.items()}
        return weights.W(neighbours, values, id_order=ids, silence_warnings=True)

    def _like(self, matrix: Any, normalize: str | None) -> Self:
        return self._built(matrix, self._names, normalize)

    def _matched(self: Any, other: Any) -> sparse.csr_array:
        """Another matrix, in the order of these weights."""
        other = other if isinstance(other, Derived) else type(self)(other)
        mine, theirs = self._names, other._names
        # Rows that only a map's columns name are matched on a column that both have.
        pairs = [(mine.labels, theirs.labels)] if self.labelled and other.labelled else []
        pairs += [
            (one, two)
            for one in (mine.labels, *map(mine.columns.get, mine.distinct_columns))
            for two in (theirs.labels, *map(theirs.columns.get, theirs.distinct_columns))
            if one is not None and two is not None and shared_labels(one, two) == len(one)
        ]
        pairs.sort(key=lambda pair: pd.api.types.is_numeric_dtype(pair[0]) and not mine.are_settled)
        is_bare = any(not (w.labelled or w._names.distinct_columns) for w in (self, other))
        if not pairs and is_bare and not (self.labelled or other.labelled):
            pairs = [(self.ids, other.ids)]
        if not pairs or len(self.ids) != len(other.ids):
            raise ValueError(
                f"{self!r} and {other!r} cannot be matched. They need the same entities, and "
                "labels on both or on neither. Name those with ids=."
            )
        places = match_labels(pairs[0][0], pairs[0][1], "the other weights")
        return other._matrix[places][:, places]


def _product(left: sparse.csr_array, right: sparse.csr_array) -> sparse.csr_array:
    paths = int(np.diff(right.indptr)[left.indices].sum(dtype=np.int64))
    check_links("Paths along the links", min(paths, left.shape[0] ** 2), "Use sparser weights.")
    return left @ right


def _by_entity(values: Any, ids: Any, name: str) -> tuple[pd.Series, pd.Index | None]:
    """One value for each entity, and the labels if there are any."""
    values = to_pandas(values)
    if not isinstance(values, dict) and np.ndim(values) != 1:
        raise ValueError(f"{name} must be one column, with one value for each entity.")
    column = pd.Series(values)
    if ids is not None:
        if len(ids := as_labels(ids)) != len(column):
            raise ValueError(f"ids has {len(ids)} labels for {len(column)} entities.")
        column = column.set_axis(ids)
    counted = ids is None and isinstance(column.index, pd.RangeIndex) and column.index.start == 0
    if column.index.has_duplicates:
        raise ValueError(
            f"{name} has several values for "
            f"{listing(column.index[column.index.duplicated()].unique())}. Give one for each "
            "entity, such as data.groupby(entity)[column].mean()."
        )
    return column, None if counted else column.index


def _numbers(column: pd.Series, name: str) -> Array:
    if not pd.api.types.is_numeric_dtype(column):
        raise ValueError(f"{name} must be numbers, not values such as {listing(column[:3])}.")
    found = column.to_numpy(float, na_value=np.nan)
    if not np.isfinite(found).all():
        raise ValueError(
            f"{name} is missing or infinite for {listing(column.index[~np.isfinite(found)])}."
        )
    return found
