"""Decide whether a table is a matrix or an edge list, and lay weights out as either."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from spatialpanel._checks import listing
from spatialpanel.weights.files.cells import ROW_NUMBER, is_number, is_zero
from spatialpanel.weights.files.contents import Contents, Options, Row
from spatialpanel.weights.files.edgelist import edge_header, edge_rows, named_header, read_edges
from spatialpanel.weights.files.geoda import link_rows
from spatialpanel.weights.files.margins import used_columns
from spatialpanel.weights.files.square import read_square


def read_table(table: list[Row], options: Options) -> Contents:
    """The weights in rows of cells, whatever file held them."""
    rows = [row for row in table if any(row.cells)]
    if not rows:
        raise ValueError("The file is empty.")
    unsaid = options.layout is None
    if options.layout == "edges" or (
        unsaid and (options.header is not None or named_header(rows) is not None)
    ):
        return read_edges(edge_rows(rows), options)
    if contents := read_square(table, options):
        return contents
    links = edge_rows(rows)
    if unsaid and len(links[0].cells) in (2, 3) and not _is_piece_of_matrix(links):
        return read_edges(links, options)
    raise ValueError(_no_square(rows, options))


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
    lengths = [len(row.cells) for row in rows]
    usual = int(np.bincount(lengths).argmax())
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
        "repeated label or an extra column. If it lists links, pass layout='edges'."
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
