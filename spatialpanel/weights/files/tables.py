"""Decide whether a table is a matrix or an edge list, and lay weights out as either."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from spatialpanel._checks import listing
from spatialpanel.weights.column_names import counted_stem
from spatialpanel.weights.edge_ends import UnclearEnds
from spatialpanel.weights.files.cells import ROW_NUMBER, is_number, is_zero
from spatialpanel.weights.files.contents import Contents, Options, Row
from spatialpanel.weights.files.edgelist import edge_header, edge_rows, named_header, read_edges
from spatialpanel.weights.files.geoda import link_rows
from spatialpanel.weights.files.margins import used_columns
from spatialpanel.weights.files.square import read_square

# A matrix has about as many rows as columns; its titles and notes are no more than these.
_MOST_MARGIN_ROWS = 41
# A list of links is square by chance only if it has as few rows as it has columns.
_MOST_LIST_COLUMNS = 10


def read_table(table: list[Row], options: Options) -> Contents:
    """The weights in rows of cells, whatever file held them."""
    rows = [row for row in table if any(row.cells)]
    if not rows:
        raise ValueError("The file is empty.")
    if options.has_names and _names_are_surplus(rows, options):
        return read_table(table[1:], replace(options, has_names=False))
    unsaid = options.layout is None
    if (
        options.layout == "edges"
        or options.columns.is_made
        or (unsaid and options.header is not None)
    ):
        return read_edges(edge_rows(rows, options), options)
    if unsaid and _names_ends(rows):
        return _matrix_despite_names(table, options) or read_edges(
            edge_rows(rows, options), options
        )
    try:
        contents = read_square(table, options)
    except ValueError as error:
        if not unsaid or len(rows) > _MOST_LIST_COLUMNS:
            raise
        if contents := _list_despite_shape(rows, options):
            return contents
        if not rows[0].cells[0]:
            raise  # An empty corner is the mark of a matrix.
        raise ValueError(f"{error} If the table lists links, pass layout='edges'.") from error
    if contents:
        odd = unsaid and len(rows) <= _MOST_LIST_COLUMNS and contents.matrix.diagonal().any()
        return (odd and _list_despite_shape(rows, options)) or contents
    links = edge_rows(rows, options)
    width = len(links[0].cells)
    if unsaid and width in (2, 3) and not _is_piece_of_matrix(links):
        if options.drop_diagonal and 0 <= len(links) - width <= 1:
            raise ValueError(
                "With a diagonal that need not be zero, so small a table may be a matrix or a "
                "list of links. Pass layout='matrix' or layout='edges'."
            )
        return read_edges(links, options)
    if unsaid and width > 3 and _may_name_columns(links):
        try:
            return read_edges(links, replace(options, header=True))
        except UnclearEnds as error:
            raise ValueError(_no_square(rows, options)) from error
    raise ValueError(_no_square(rows, options))


def _names_are_surplus(rows: list[Row], options: Options) -> bool:
    """Whether the names of a data set's variables are no part of its table.

    Stata's ``import excel`` calls them A, B, C, ... and leaves a sheet's own header below them.
    """
    if options.layout == "unlabelled" or options.header is False:
        return True
    if len(rows) < 3 or counted_stem(rows[0].cells) is None:
        return False
    across, down = rows[1].cells, {row.cells[0] for row in rows[2:]}
    labelled = len(down) == len(rows) - 2 > 2 and down == set(across[1:])
    return (labelled and not is_zero(across[0])) or named_header(rows[1:]) == 0


def _names_ends(rows: list[Row]) -> bool:
    """Whether a header names both ends, and not just as I and J do among A, B, C, ..."""
    at = named_header(rows)
    if at is None:
        return False
    letters = [cell for cell in rows[at].cells if re.fullmatch("[A-Z]{1,3}", cell)]
    return len(letters) < 9 or counted_stem(letters) is None


def _matrix_despite_names(table: list[Row], options: Options) -> Contents | None:
    """A matrix with a zero diagonal, two of whose entities are called like the ends of a link."""
    width = len(used_columns(table))
    if width <= 3 or sum(any(row.cells) for row in table) > width + _MOST_MARGIN_ROWS:
        return None
    try:
        contents = read_square(table, options)
    except ValueError:
        return None
    return contents if contents and not contents.matrix.diagonal().any() else None


def _list_despite_shape(rows: list[Row], options: Options) -> Contents | None:
    """A short list of links under a header, which is as long as it is wide but is no matrix."""
    links = edge_rows(rows, options)
    if len(links[0].cells) <= 3 or not _may_name_columns(links):
        return None
    try:
        return read_edges(links, replace(options, header=True))
    except ValueError:
        return None


def _may_name_columns(rows: list[Row]) -> bool:
    """Whether the first row is words that, unlike the labels of a matrix, start no other row."""
    head = rows[0].cells
    if any(map(is_number, head)) or counted_stem(head[1:]) is not None:
        return False
    return not {row.cells[0] for row in rows[1:]}.intersection(head)


def _is_piece_of_matrix(rows: list[Row]) -> bool:
    """A tiny matrix that lost or gained a row would otherwise pass for a list of links."""
    head, body = rows[0].cells, [row.cells for row in rows[1:]]
    if not head[0] or head[0] in ("id", "text_id", ROW_NUMBER):
        firsts = {cells[0] for cells in body}
        return not head[0] or not body or bool(firsts.intersection(head[1:]))
    if len(rows) > len(head) + 1:
        return False
    blocks = ([head, *body], body, [cells[1:] for cells in [head, *body]])
    return any(
        block
        and all(is_number(cell) for cells in block for cell in cells)
        and all(is_zero(cells[at]) for at, cells in enumerate(block) if at < len(cells))
        for block in blocks
    )


def _no_square(rows: list[Row], options: Options) -> str:
    width = len(used_columns(rows))
    detail = ""
    usual = int(np.bincount([len(row.cells) for row in rows]).argmax())
    if odd := [row.line for row in rows if len(row.cells) != usual]:
        detail = f" Most lines have {usual:,} cells, but not {listing(odd, 4)}."
    header = next((row for row in rows if sum(map(bool, row.cells)) > 2), rows[0])
    across = dict.fromkeys(filter(None, header.cells[1:]))
    down = dict.fromkeys(row.cells[0] for row in rows if row.line > header.line and row.cells[0])
    if 2 * len(across.keys() & down.keys()) > len(across) > 2:
        for ours, theirs, lack in ((down, across, "column"), (across, down, "row")):
            if alone := [label for label in ours if label not in theirs]:
                detail += f" There is no {lack} for {listing(alone, 4)}."
    if width == 1:
        detail = " If the cells were not split, pass delimiter=."
    return (
        f"The table has {len(rows):,} rows and {width:,} columns, which is not a square matrix"
        f"{'' if options.layout else ' with or without labels'}.{detail} Look for a missing row, a "
        "repeated label or an extra column. If it lists links, pass layout='edges', or name its "
        "columns with origin= and target=."
    )


def table_rows(
    matrix: sparse.csr_array, names: list[Any], kind: str, layout: str, bare: bool
) -> Iterator[list[Any]]:
    """The rows to write. If ``bare`` is allowed, an unlabelled matrix has no row numbers."""
    if layout == "edges":
        yield edge_header(kind)
        yield from link_rows(matrix, names)
        return
    first = matrix[[0]].toarray()[0, 1:]
    # Distinct whole numbers in the first row could be taken for labels.
    like_labels = len(first) > 1 and len(set(first)) == len(first) and (first % 1 == 0).all()
    bare = bare and kind == ROW_NUMBER and not like_labels
    if not bare:
        yield [kind, *names]
    for at, name in enumerate(names):
        values = matrix[[at]].toarray()[0].tolist()
        yield values if bare else [name, *values]
