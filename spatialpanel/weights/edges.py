"""Assemble a sparse matrix from a list of links."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spatialpanel._checks import Array, listing, plain
from spatialpanel.weights.labels import as_labels, label_key, match_labels
from spatialpanel.weights.sources import check_distinct

_ORIGIN = re.compile(r"(from|source|src|origin|orig|focal|row)(id|textid|rownumber)?|i|id1?")
_TARGET = re.compile(
    r"(to|target|dst|dest|destination|neighbou?r|col|column)(id|textid|rownumber)?|j|nid|id2"
)
_WEIGHT = re.compile(r"w|wij|wt|weights?|values?")
_DISTANCE = re.compile(r"dist.*|d|dij|km|miles|met(er|re)s|.*距离.*")


def _squeezed(name: Any) -> str:
    return re.sub(r"[\W_]", "", str(name).casefold())


def _named(names: Sequence[Any], pattern: re.Pattern[str]) -> list[int]:
    return [at for at, name in enumerate(names) if pattern.fullmatch(_squeezed(name))]


def names_both_ends(names: Sequence[Any]) -> bool:
    """Whether the column names say where each link starts and where it ends."""
    return len(_named(names, _ORIGIN)) == len(_named(names, _TARGET)) == 1


def names_distance(name: Any) -> bool:
    """Whether a column's name says that it holds distances."""
    return bool(_named([name], _DISTANCE))


def edge_columns(names: Sequence[Any]) -> list[int]:
    """The positions of origin, target and (if there is one) value: by name, or else in order."""
    values = _named(names, _WEIGHT) or _named(names, _DISTANCE)
    if names_both_ends(names):
        ends = _named(names, _ORIGIN) + _named(names, _TARGET)
        rest = [at for at in range(len(names)) if at not in ends]
        values = values or rest
        if len(values) <= 1:
            return ends + values
    elif len(names) == 3 and len(values) == 1:
        return [at for at in range(3) if at not in values] + values
    elif len(names) in (2, 3):
        return list(range(len(names)))
    raise ValueError(
        f"It is not clear which of the columns {listing(names)} make the edge list. Keep two or "
        "three, or name them 'from', 'to' and 'weight'."
    )


def split_edges(edges: Any) -> tuple[list[Any], list[Any], Array]:
    """The origins, targets and weights in a DataFrame, or in a sequence of pairs or triples."""
    if isinstance(edges, pd.DataFrame):
        columns = [edges.iloc[:, at].tolist() for at in edge_columns(list(edges.columns))]
    else:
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
        columns = [list(column) for column in zip(*links)] or [[], []]
    try:
        values = np.array(columns[2], float) if len(columns) == 3 else np.ones(len(columns[0]))
    except (TypeError, ValueError) as error:
        raise ValueError(f"The weight of each edge must be a number: {error}.") from error
    return columns[0], columns[1], values


def link_matrix(
    origins: Sequence[Any], targets: Sequence[Any], values: Array, ids: Any = None
) -> tuple[sparse.coo_array, pd.Index]:
    """The matrix of the links, and its labels: ``ids``, or the origins and then the targets.

    A link listed twice counts once. Zeros stay stored, because a distance of zero is a link.
    """
    codes, distinct = as_labels([*origins, *targets]).factorize()
    if (codes < 0).any():
        edge = np.flatnonzero(codes < 0)[0] % len(origins) + 1
        raise ValueError(f"Edge number {edge} has a missing label. Each edge needs two.")
    if ids is None:
        positions, labels = _merge_spellings(distinct, codes[: len(origins)].max(initial=-1) + 1)
    else:
        labels = as_labels(ids)
        check_distinct(labels)
        positions = match_labels(distinct, labels, "ids")
    if labels.empty:
        raise ValueError("There are no edges, and no ids to say which entities exist.")
    rows, columns = np.split(positions[codes], 2)
    return once_each(rows, columns, values, labels), labels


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


def once_each(rows: Array, columns: Array, values: Array, labels: pd.Index) -> sparse.coo_array:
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
            f"values, {earlier[at]:g} and {values[at]:g}. Give each link one."
        )
    return sparse.coo_array((values[first], (rows[first], columns[first])), (size, size))
