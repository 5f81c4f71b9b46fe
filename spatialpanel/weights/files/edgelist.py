"""Read a table as a list of links."""

import re
from dataclasses import replace
from typing import Any

from spatialpanel._checks import listing, warn
from spatialpanel.weights.column_names import WEIGHT, named, named_ends
from spatialpanel.weights.edge_columns import Choice, assign_roles
from spatialpanel.weights.edge_ends import Column, fit_of
from spatialpanel.weights.edges import Links, link_matrices
from spatialpanel.weights.files.cells import (
    ID,
    ROW_NUMBER,
    TEXT_ID,
    is_number,
    is_zero,
    labels_of_kind,
    link_labels,
    missing_marks,
    parse_labels,
    parse_numbers,
)
from spatialpanel.weights.files.contents import Contents, Options, Row
from spatialpanel.weights.files.margins import filled, is_note, is_words, used_columns

_PROSE = re.compile(r"[#`].*|.*[:：].*|(\S+\s+){4}.*", re.DOTALL)


def edge_header(kind: str) -> list[str]:
    """The header that is written above links whose labels are of this kind."""
    return [f"from_{kind}", f"to_{kind}", "weight"]


def named_header(rows: list[Row]) -> int | None:
    """The position of a row near the top that names both ends of a link."""
    for at, row in enumerate(rows[:20]):
        ends = named_ends(row.cells)
        if ends and is_words(row):
            # Entities may be called "i" and "j" too, but then they come again below.
            places = {0, 1, *ends}
            below = {x.cells[k] for x in rows[at + 1 :] for k in places if k < len(x.cells)}
            return None if below.intersection(filled(row)) else at
        if sum(map(is_number, row.cells)) > 1:
            break
    return None


def _is_title(rows: list[Row], at: int) -> bool:
    # A title with a comma in it is narrower than the header below it.
    cells, below = filled(rows[at]), [cell for row in rows[at + 1 : at + 2] for cell in filled(row)]
    is_narrow = len(cells) < len(below) and not any(map(is_number, [cells[0], *below]))
    return is_narrow or is_note(rows[at], 0)


def _chosen_names(choice: Choice) -> set[str]:
    return {name for name in choice.columns.values() if isinstance(name, str)}


def edge_rows(rows: list[Row], options: Options) -> list[Row]:
    """The rows below any title, without empty columns and without pandas' or R's row numbers."""
    names = _chosen_names(options.columns)
    start = next((at for at, row in enumerate(rows[:20]) if names.intersection(row.cells)), None)
    if start is None:
        start = 0 if options.has_names else named_header(rows)
    if start is None:
        start = next((at for at in range(len(rows)) if not _is_title(rows, at)), 0)
    rows = rows[start:]
    while len(rows) > 1 and len(filled(rows[-1])) == 1 and _PROSE.fullmatch(filled(rows[-1])[0]):
        rows = rows[:-1]
    # Where the user counts the columns, each must keep its place.
    counted = len(names) < len(options.columns.columns)
    used = used_columns(rows)
    used = list(range(used[-1] + 1)) if counted else used
    rows = [Row(n, [cells[at] if at < len(cells) else "" for at in used]) for n, cells in rows]
    if _lacks_corner(rows):
        rows[0] = Row(rows[0].line, ["", *rows[0].cells[:-1]])
    head = rows[0].cells
    numbered = not counted and not head[0] and all(row.cells[0].isdigit() for row in rows[1:])
    if numbered and len(head) > 2 and not {row.cells[0] for row in rows}.intersection(head[1:]):
        rows = [Row(line, cells[1:]) for line, cells in rows]
    return rows


def _lacks_corner(rows: list[Row]) -> bool:
    """R's write.table numbers the rows but not the header, whose names then stand too far left."""
    head, body = rows[0].cells, [row.cells for row in rows[1:]]
    if len(head) < 3 or head[-1] or not all(head[:-1]) or any(map(is_number, head)) or not body:
        return False
    columns = [Column(name, cells) for name, cells in zip(head, zip(*body))]
    if not columns[0].is_serial or not all(columns[-1].cells):
        return False
    one, other = named_ends(head) or (0, 1)
    standing, shifted = (fit_of(columns[one + by], columns[other + by]) for by in (0, 1))
    if not columns[0].counts_rows or shifted.score > standing.score:
        return shifted.score > standing.score
    # Where each entity has one neighbour the origins count the rows too, and the column that
    # lacks a name is then the last.
    evident = standing.clean and standing.mutual >= 0.5 and standing.shared > shifted.shared
    return not (evident or (len(head) == 3 and columns[-1].has_fractions))


def read_edges(rows: list[Row], options: Options) -> Contents:
    """The links in rows of origin, target and perhaps more, from :func:`edge_rows`."""
    head, choice = rows[0].cells, options.columns
    header = options.header
    if header is None:
        header = options.has_names or bool(_chosen_names(choice)) or _has_header(rows)
    body = rows[header:]
    if not body:
        raise ValueError("The file has a header but no links.")
    names: list[Any] = head if header else list(range(len(head)))
    roles = assign_roles(names, list(zip(*(row.cells for row in body))), choice, options.by_place)
    kinds = (kind for kind in (ID, TEXT_ID, ROW_NUMBER) if head == edge_header(kind))
    ours = next(kinds, None) if (roles.origin, roles.target) == (0, 1) else None
    periods = None if roles.time is None else _periods(body, roles.time, options)
    columns = [at for at in (roles.origin, roles.target, roles.weight) if at is not None]
    body = [Row(line, [cells[at] for at in columns]) for line, cells in body]
    body, cells = _with_islands(body, periods, strict=ours is not None)
    values = parse_numbers(
        cells, [row.line for row in body], options.decimal, options.delimiter == ";"
    )
    origins, targets = ([row.cells[at] for row in body] for at in (0, 1))
    origins, targets, ids = link_labels(origins, targets, ours or ID)
    matrices, labels = link_matrices(Links(origins, targets, values, periods), ids)
    if ours and (unlisted := set(targets).difference(origins)):
        raise ValueError(
            f"Under this header every entity starts a line, but not {listing(sorted(unlisted))}. "
            "If the file is complete, name its columns 'from', 'to' and 'weight'."
        )
    column = head[roles.weight] if header and roles.weight is not None else None
    labels = labels_of_kind(labels, ours or ID)
    contents = Contents.of_links(matrices, labels, column, choice.weight is not None)
    return replace(contents, may_be_halved=not ours)


def _periods(body: list[Row], at: int, options: Options) -> list[Any]:
    """The period of each row: integers or other numbers if all are so spelt, or else the text."""
    cells = [row.cells[at] for row in body]
    unknown = {"", *missing_marks(filter(None, cells))}
    for row in body:
        if row.cells[at] in unknown:
            raise ValueError(f"Line {row.line} has no period. Each link needs one.")
    periods = parse_labels(cells)
    distinct = set(cells)
    if isinstance(periods[0], str) and all(re.fullmatch(r"\d+([.,]\d+)?", x) for x in distinct):
        lines = [row.line for row in body]
        numbers = parse_numbers(cells, lines, options.decimal, options.delimiter == ";").tolist()
        # As numbers, January and October of "2001.1" and "2001.10" would be one period.
        return numbers if len(set(numbers)) == len(distinct) else periods
    return periods


def _has_header(rows: list[Row]) -> bool:
    head = rows[0].cells
    below = {cell for row in rows[1:] for cell in row.cells[:2]} - {""}
    numeric = bool(below) and all(map(is_number, below))
    if head == [str(at) for at in range(len(head))]:
        # pandas numbers columns that have no names.
        if not all(map(is_number, below)):
            return True
        values = {row.cells[-1] for row in rows[1:]}
        if len(rows) > 3 and ("0" not in below or (len(head) > 2 and head[-1] not in values)):
            warn(
                f"Line {rows[0].line} of the weights file, {listing(head)}, was read as a link, "
                "but may number the columns. Pass header=True or header=False."
            )
    # A word above a column of numbers is a name, even if an entity is called "to" as well.
    named_here = range(len(head)) if named_ends(head) else named(head, WEIGHT)
    if not any(map(is_number, head)) and any(
        head[at] and all(is_number(row.cells[at]) for row in rows[1:]) for at in named_here
    ):
        return True
    if below.intersection(head[:2]):
        if named_ends(head) and not any(map(is_number, head)):
            warn(
                f"Line {rows[0].line} of the weights file, {listing(head)}, was read as a link "
                "because its words come again below. Pass header=True or header=False."
            )
        return False
    if named_ends(head) or (numeric and not any(map(is_number, head[:2]))):
        return True
    if any(map(is_number, head)):
        return False
    if len(head) > 2:
        return True
    raise ValueError(
        f"Line {rows[0].line}, {listing(head)}, may be a header or a link. Pass header=True or "
        "header=False."
    )


def _with_islands(
    body: list[Row], periods: list[Any] | None, strict: bool
) -> tuple[list[Row], list[str]]:
    """The rows, with a lone label as a link of zero to itself, and the value of each."""
    dated = list(zip(body, periods or [None] * len(body)))
    linked = {(row.cells[0], period) for row, period in dated if row.cells[1]}
    rows, values, lone = [], [], []
    for (line, (origin, target, *value)), period in dated:
        island = not target and all(is_zero(cell) or not cell for cell in value)
        if not origin or (not target and (strict or not island or (origin, period) in linked)):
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
            f"{listing(dict.fromkeys(lone))}."
        )
    return rows, values
