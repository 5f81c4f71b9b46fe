"""Read a table as a list of links."""

from __future__ import annotations

import re

from spatialpanel._checks import listing, warn
from spatialpanel.weights.edges import edge_columns, link_matrix, names_both_ends, names_distance
from spatialpanel.weights.files.cells import (
    ID,
    ROW_NUMBER,
    TEXT_ID,
    is_number,
    is_zero,
    labels_of_kind,
    link_labels,
    parse_numbers,
)
from spatialpanel.weights.files.contents import Contents, Options, Row
from spatialpanel.weights.files.margins import filled, used_columns

_PROSE = re.compile(r"[#`].*|.*[:：].*|(\S+\s+){4}.*", re.DOTALL)


def edge_header(kind: str) -> list[str]:
    """The header that is written above links whose labels are of this kind."""
    return [f"from_{kind}", f"to_{kind}", "weight"]


def named_header(rows: list[Row]) -> int | None:
    """The position of a row near the top that names both ends of a link."""
    for at, row in enumerate(rows[:20]):
        if names_both_ends(row.cells):
            # Entities may be called "i" and "j" too, but then they come again below.
            below = {cell for other in rows[at + 1 :] for cell in other.cells[:2]}
            return None if below.intersection(filled(row)) else at
        if sum(map(is_number, row.cells)) > 1:
            break
    return None


def _is_title(rows: list[Row], at: int) -> bool:
    cells = filled(rows[at])
    if is_number(cells[0]):
        return False
    if len(cells) == 1 or cells[0].startswith("# "):
        return True
    # A title with a comma in it is narrower than the header below it.
    below = [cell for row in rows[at + 1 : at + 2] for cell in filled(row)]
    return len(cells) < len(below) and not any(map(is_number, below))


def edge_rows(rows: list[Row]) -> list[Row]:
    """The rows below any title, without empty columns and without pandas' or R's row numbers."""
    start = named_header(rows)
    if start is None:
        start = next((at for at in range(len(rows)) if not _is_title(rows, at)), 0)
    rows = rows[start:]
    while len(rows) > 1 and len(filled(rows[-1])) == 1 and _PROSE.fullmatch(filled(rows[-1])[0]):
        rows = rows[:-1]
    used = used_columns(rows)
    rows = [Row(n, [cells[at] if at < len(cells) else "" for at in used]) for n, cells in rows]
    head = rows[0].cells
    numbered = not head[0] and all(row.cells[0].isdigit() for row in rows[1:])
    if numbered and len(head) > 2 and not {row.cells[0] for row in rows}.intersection(head[1:]):
        rows = [Row(line, cells[1:]) for line, cells in rows]
    return rows


def read_edges(rows: list[Row], options: Options) -> Contents:
    """The links in rows of origin, target and perhaps a value, from :func:`edge_rows`."""
    head = rows[0].cells
    header = _has_header(rows) if options.header is None else options.header
    columns = edge_columns(head if header else range(1, len(head) + 1))
    kinds = (kind for kind in (ID, TEXT_ID, ROW_NUMBER) if head == edge_header(kind))
    ours = next(kinds, None)
    body = [Row(line, [cells[at] for at in columns]) for line, cells in rows[header:]]
    if not body:
        raise ValueError("The file has a header but no links.")
    body, cells = _with_islands(body, strict=ours is not None)
    values = parse_numbers(
        cells, [row.line for row in body], options.decimal, options.delimiter == ";"
    )
    origins, targets = ([row.cells[at] for row in body] for at in (0, 1))
    origins, targets, ids = link_labels(origins, targets, ours or ID)
    matrix, labels = link_matrix(origins, targets, values, ids)
    if ours and (unlisted := set(targets).difference(origins)):
        raise ValueError(
            f"Under this header every entity starts a line, but not {listing(sorted(unlisted))}. "
            "If the file is complete, name its columns 'from', 'to' and 'weight'."
        )
    distances = None
    if header and len(columns) == 3 and names_distance(head[columns[2]]):
        distances = f"The column {head[columns[2]]!r} seems to hold distances"
    links = matrix.tocsr().astype(bool)
    if options.symmetric is None and not ours and links.sum() and not links.multiply(links.T).sum():
        warn(
            "No link in the weights file is listed in both directions, so each was read as "
            "one-way. Pass symmetric=False to confirm that, or symmetric=True if a pair is listed "
            "once for both."
        )
    kept = labels_of_kind(labels, ours or ID)
    return Contents(matrix, kept, lists_links=True, distances=distances)


def _has_header(rows: list[Row]) -> bool:
    head = rows[0].cells
    below = {cell for row in rows[1:] for cell in row.cells[:2]} - {""}
    if head == ["0", "1", "2"][: len(head)] and not all(map(is_number, below)):
        return True  # pandas numbers columns that have no names.
    if below.intersection(head[:2]) or any(map(is_number, head)):
        return False
    if len(head) > 2 or names_both_ends(head) or (below and all(map(is_number, below))):
        return True
    raise ValueError(
        f"Line {rows[0].line}, {listing(head)}, may be a header or a link. Pass header=True or "
        "header=False."
    )


def _with_islands(body: list[Row], strict: bool) -> tuple[list[Row], list[str]]:
    """The rows, with a lone label as a link of zero to itself, and the value of each."""
    linked = {cell for row in body if row.cells[1] for cell in row.cells[:1]}
    rows, values, lone = [], [], []
    for line, (origin, target, *value) in body:
        island = not target and all(is_zero(cell) or not cell for cell in value)
        if not origin or (not target and (strict or not island or origin in linked)):
            raise ValueError(f"Line {line} lacks a label. Each link needs two.")
        if island:
            lone.append(origin)
        rows.append(Row(line, [origin, target or origin]))
        values.append("0" if island else (value or ["1"])[0])
    if len(lone) == len(body):
        raise ValueError("No line has two labels. Each link needs two.")
    if lone:
        warn(
            "These stand alone on a line of the weights file, and were read as islands: "
            f"{listing(lone)}."
        )
    return rows, values
