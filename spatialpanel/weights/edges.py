"""Assemble a sparse matrix from a list of links."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spatialpanel._checks import Array, listing, plain
from spatialpanel.weights.edge_columns import Choice, assign_roles
from spatialpanel.weights.frames import as_pandas
from spatialpanel.weights.labels import as_labels, label_key, match_labels
from spatialpanel.weights.sources import check_distinct


@dataclass(frozen=True)
class Links:
    """The columns of an edge list. Without periods, the links hold at all times."""

    origins: Sequence[Any]
    targets: Sequence[Any]
    values: Array
    periods: Sequence[Any] | None = None
    column: Any = None  # the name of that which held the values


def split_edges(edges: Any, choice: Choice) -> Links:
    """The links in a frame, or in a sequence of pairs or triples."""
    edges = as_pandas(edges)
    if not isinstance(edges, pd.DataFrame):
        if choice.is_made:
            raise ValueError("origin=, target=, weight= and time= are for a DataFrame of edges.")
        return _links(*_columns_of_tuples(edges))
    names = list(edges.columns)
    columns = [edges.iloc[:, at].tolist() for at in range(len(names))]
    roles = assign_roles(names, columns, choice)
    optional = (None if at is None else columns[at] for at in (roles.weight, roles.time))
    links = _links(columns[roles.origin], columns[roles.target], *optional)
    return links if roles.weight is None else replace(links, column=names[roles.weight])


def _columns_of_tuples(edges: Any) -> list[list[Any]]:
    if isinstance(edges, (str, dict)) or not hasattr(edges, "__iter__"):
        raise ValueError("edges must be a DataFrame, or a sequence of pairs or of triples.")
    links = list(edges)
    for link in links:
        sized = hasattr(link, "__len__") and not isinstance(link, str)
        if not sized or len(link) not in (2, 3) or len(link) != len(links[0]):
            raise ValueError(
                "The edges must be all pairs (from, to) or all triples (from, to, weight), "
                f"but one is {link!r}."
            )
    return [list(column) for column in zip(*links)] or [[], []]


def _links(origins: Any, targets: Any, weights: Any = None, periods: Any = None) -> Links:
    try:
        values = np.ones(len(origins)) if weights is None else np.array(weights, float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"The weight of each edge must be a number: {error}.") from error
    return Links(origins, targets, values, periods)


def link_matrices(links: Links, ids: Any = None) -> tuple[dict[Any, sparse.coo_array], pd.Index]:
    """The matrix of each period, or of the period None, and the labels that they all share.

    The labels are ``ids``, or the origins and then the targets. A link listed twice counts once.
    Zeros stay stored, because a distance of zero is a link.
    """
    size = len(links.origins)
    codes, distinct = as_labels([*links.origins, *links.targets]).factorize()
    if (codes < 0).any():
        edge = np.flatnonzero(codes < 0)[0] % size + 1
        raise ValueError(f"Edge number {edge} has a missing label. Each edge needs two.")
    if ids is None:
        positions, labels = _merge_spellings(distinct, codes[:size].max(initial=-1) + 1)
    else:
        labels = as_labels(ids)
        check_distinct(labels)
        positions = match_labels(distinct, labels, "ids")
    if labels.empty:
        raise ValueError("There are no edges, and no ids to say which entities exist.")
    rows, columns = np.split(positions[codes], 2)
    if links.periods is None:
        advice = " If the links change over time, name the column of periods with time=."
        return {None: once_each(rows, columns, links.values, labels, advice)}, labels
    matrices = {}
    for period, at in _rows_by_period(links.periods).items():
        advice = f" Both are in period {period!r}."
        matrices[period] = once_each(rows[at], columns[at], links.values[at], labels, advice)
    return matrices, labels


def _rows_by_period(periods: Sequence[Any]) -> dict[Any, Array]:
    codes, distinct = as_labels(periods).factorize(sort=True)
    if not codes.size:
        raise ValueError("There are no edges, so there are no periods.")
    if (codes < 0).any():
        raise ValueError(f"Edge number {codes.argmin() + 1} has no period. Each edge needs one.")
    groups = np.split(np.argsort(codes, kind="stable"), np.cumsum(np.bincount(codes))[:-1])
    return dict(zip(distinct.tolist(), groups))


def mirrored(matrix: sparse.coo_array, labels: pd.Index) -> sparse.coo_array:
    """The same links in both directions."""
    rows, columns = np.r_[matrix.row, matrix.col], np.r_[matrix.col, matrix.row]
    return once_each(rows, columns, np.tile(matrix.data, 2), labels)


def _merge_spellings(distinct: pd.Index, n_origins: int) -> tuple[Array, pd.Index]:
    """Take a label that is only ever a target for the earlier label that it resembles."""
    keys = pd.Index([label_key(label) for label in distinct])
    positions = keys.factorize()[0]
    if (again := keys[:n_origins].duplicated()).any():
        alike = distinct[keys == keys[:n_origins][again][0]]
        raise ValueError(
            f"The labels {listing(alike)} may be one entity or several. Spell each entity one "
            "way, or list them all in ids=."
        )
    return positions, as_labels(distinct[~keys.duplicated()])


def once_each(
    rows: Array, columns: Array, values: Array, labels: pd.Index, advice: str = ""
) -> sparse.coo_array:
    """The matrix of links between positions, where a link listed twice must keep its value."""
    size = len(labels)
    cells = rows.astype(np.int64) * size + columns
    _, first, group = np.unique(cells, return_index=True, return_inverse=True)
    earlier = values[first][group]
    clash = np.flatnonzero(~np.isclose(values, earlier, rtol=1e-12, atol=0, equal_nan=True))
    if clash.size:
        at = clash[0]
        raise ValueError(
            f"The link from {plain(labels[rows[at]])!r} to {plain(labels[columns[at]])!r} has two "
            f"values, {earlier[at]:g} and {values[at]:g}. Give each link one.{advice}"
        )
    return sparse.coo_array((values[first], (rows[first], columns[first])), (size, size))
