"""Read a table as a square matrix, with labels on both sides, on one, or on none."""

import re
from collections.abc import Iterable, Iterator
from itertools import chain
from typing import Any

import numpy as np
from scipy import sparse

from spatialpanel._checks import Array, listing, warn
from spatialpanel.weights.column_names import DEFAULT_STEMS, counted_stem
from spatialpanel.weights.files.cells import (
    first_number,
    is_number,
    is_zero,
    labels_of_kind,
    not_a_number,
    number_table,
    parse_labels,
    whole_number,
)
from spatialpanel.weights.files.contents import Contents, Options, Row
from spatialpanel.weights.files.margins import (
    filled,
    is_note,
    is_words,
    used_columns,
    without_notes,
)
from spatialpanel.weights.labels import as_labels, label_key, match_labels, shared_labels
from spatialpanel.weights.limits import check_table
from spatialpanel.weights.sources import check_distinct

_NOT_APPLICABLE = {"-", "–", "—", ".", "na", "n/a", "nan", "x"}
_MOST_TITLE_ROWS, _MOST_MARGINS = 20, 4
_LABELS_OR_WEIGHTS = (
    "The first row and column may be labels or weights. Pass layout='labelled' or "
    "layout='unlabelled'."
)


def read_square(table: list[Row], options: Options) -> Contents | None:
    """The matrix in a table, or None if no square one is there."""
    layout = None if options.layout == "matrix" else options.layout
    if layout in (None, "unlabelled") and (contents := _with_blank_rows(table, options)):
        return contents
    for rows in _candidates([row for row in table if any(row.cells)], layout):
        head = rows[0].cells
        if layout in (None, "labelled") and (contents := _labelled(rows, options, bool(layout))):
            return contents
        width = max(len(row.cells) for row in rows)
        names = [row.cells[0] for row in rows]
        order = list(range(len(rows)))
        # With two or three columns this may be an edge list, unless the diagonal says otherwise.
        sure = width > 3 or options.layout is not None
        if _is_wordy(head[1:]) and _is_wordy(names) and layout is None:
            continue  # Labels on both sides that do not pair up.
        lone = is_note(rows[0], width) or is_note(rows[-1], width)
        if lone and (len(rows) == 1 or width != len(rows) + 1):
            continue  # Only where rows have labels can a lone word be one of them.
        if layout in (None, "unlabelled") and width == len(rows):
            if (sure or _has_zero_diagonal(rows, 0)) and (layout or not _is_wordy(head)):
                return Contents(matrix_values(rows, order, options), None)
        elif layout in (None, "row-labels") and width == len(rows) + 1:
            if _is_wordy(head[1:]):
                continue
            if _are_labels(names) and (sure or _has_zero_diagonal(rows, 1)):
                body = [Row(line, cells[1:]) for line, cells in rows]
                return Contents(matrix_values(body, order, options), as_labels(parse_labels(names)))
        elif (
            layout in (None, "column-labels")
            and width == len(head) == len(rows) - 1
            and _are_labels(head)
            and (sure or (_has_zero_diagonal(rows[1:], 0) and not all(map(is_number, head))))
        ):
            labels = as_labels(parse_labels(head))
            stem = counted_stem(head)
            unnamed = stem in DEFAULT_STEMS or first_number(labels) == 0
            return Contents(
                matrix_values(rows[1:], order[:-1], options),
                None if unnamed else labels,
                made_up=options.has_names and stem is not None,
            )
    return None


def _candidates(rows: list[Row], layout: str | None) -> Iterator[list[Row]]:
    """The table with ever more of its title and notes left out, with and without empty columns."""
    width = len(used_columns(rows))
    stops = range(len(rows), max(len(without_notes(rows, width)), 1) - 1, -1)
    for start in range(min(len(rows), _MOST_TITLE_ROWS)):
        # The row of an island with blanks for zeros looks like a note, so each end is tried.
        for stop in stops[:_MOST_TITLE_ROWS]:
            if kept := rows[start:stop]:
                used = used_columns(kept)
                tight = [Row(n, [cells[i] for i in used if i < len(cells)]) for n, cells in kept]
                yield from _with_one_margin(tight)
                if len(used) < max(len(row.cells) for row in kept):
                    yield tight
                yield kept
        # However many commas a title has, the empty corner below it shows where the table starts.
        corner_next = any(not row.cells[0] for row in rows[start + 1 : start + 2])
        title = is_note(rows[start], width) or (corner_next and is_words(rows[start]))
        if not title and layout != "row-labels":
            return


def _with_one_margin(rows: list[Row]) -> Iterator[list[Row]]:
    """A matrix under a header, without the counters and empty columns that stand before it."""
    head, body = rows[0].cells, rows[1:]
    count = len(head) - len(body)
    if len(body) < 3 or not 0 < count <= _MOST_MARGINS or not _are_labels(head[count:]):
        return
    if any(len(row.cells) <= count for row in body) or not _has_zero_diagonal(body, count):
        return
    margins = {at: [row.cells[at] for row in body] for at in range(count)}
    found = [at for at, cells in margins.items() if _are_labels(cells)]
    is_data = any(any(cells) and at not in found for at, cells in margins.items())
    if is_data or any(map(is_number, head[:count])) or (count == 1 and found):
        return
    named = [at for at in found if first_number(parse_labels(margins[at])) is None]
    alike = [at for at in named if _match_respelt(margins[at], head[count:])]
    if len(named) > 1 and not alike:
        raise ValueError(
            f"It is not clear which of the columns {listing(head[at] for at in named)} labels the "
            "rows. Delete the others."
        )
    kept = (alike or named or found[::-1])[:1]
    yield [Row(line, [*(cells[at] for at in kept), *cells[count:]]) for line, cells in rows]


def _with_blank_rows(table: list[Row], options: Options) -> Contents | None:
    """With no labels and blanks for zeros, an empty row is an island and must not be dropped."""
    rows = [row for row in table if row.cells or options.delimiter is None]
    while rows and any(rows[0].cells) and is_note(rows[0], 0):
        rows = rows[1:]
    blank = [row.line for row in rows if not any(row.cells)]
    if not blank or len(rows) != max(len(row.cells) for row in rows):
        return None
    cells = set(chain.from_iterable(row.cells for row in rows)) - {""}
    if not cells or not all(is_number(cell) and not is_zero(cell) for cell in cells):
        return None
    if not _has_zero_diagonal(rows, 0):
        return None
    if options.layout is None:
        warn(
            f"The empty row on line {blank[0]} of the weights file was read as an entity with no "
            "neighbours, which makes the matrix square. Pass layout='unlabelled' to confirm that."
        )
    return Contents(matrix_values(rows, list(range(len(rows))), options), None)


def _is_wordy(cells: list[str]) -> bool:
    return 2 * sum(bool(cell) and not is_number(cell) for cell in cells) > len(cells)


def _are_labels(cells: list[str]) -> bool:
    fractions = any(is_number(x) and not x.isdigit() and whole_number(x) is None for x in cells)
    return all(cells) and len(set(cells)) == len(cells) and not fractions


def _has_zero_diagonal(rows: list[Row], shift: int, order: list[int] | None = None) -> bool:
    cells = (row.cells[at + shift :][:1] for row, at in zip(rows, order or range(len(rows))))
    return all(is_zero(cell) or not cell for cell in chain.from_iterable(cells))


def _labels_first(rows: list[Row]) -> list[Row]:
    """Move the labels of the rows to the front if they come last."""
    head = rows[0].cells
    if len(rows) < 3 or is_number(head[-1]) or any(len(row.cells) != len(rows) for row in rows):
        return rows
    last = [row.cells[-1] for row in rows[1:]]
    # Stata appends a new variable, so an identifier often follows v1, v2, ... or _1001, _1003, ...
    appended = (
        len(rows) > 3
        and _are_labels(last)
        and counted_stem(head) is None
        and (counted_stem(head[:-1]) is not None or _match_respelt(last, head[:-1]) is not None)
    )
    if set(last) != set(head[:-1]) and not appended:
        return rows
    return [Row(line, cells[-1:] + cells[:-1]) for line, cells in rows]


def _labelled(rows: list[Row], options: Options, asked: bool) -> Contents | None:
    """A header of labels, and a label at the start of each row."""
    rows = _labels_first(rows)
    head, body = rows[0].cells, rows[1:]
    names = [row.cells[0] for row in body]
    if not body or not all(names):
        return None
    if len(head) == len(body) + 1 and all(head[1:]):
        corner, head = head[0], head[1:]
    elif filled(rows[0]) == head[: len(body)] and len(filled(rows[0])) == len(body):
        # R's write.table leaves out the corner.
        corner, head = "", head[: len(body)]
        if max(len(row.cells) for row in body) != len(body) + 1:
            return None
        if not asked and not (_are_labels(head) and (len(body) > 2 or set(head) == set(names))):
            return None
    else:
        return None
    alike = {label_key(cell) for cell in head} & {label_key(name) for name in names}
    if not asked and is_number(corner):
        if is_zero(corner) and len(alike) == len(body) > 1 and _are_labels(head):
            raise ValueError(_LABELS_OR_WEIGHTS)
        return None
    if not asked and not alike and all(map(is_number, head)) and not _are_labels(head):
        return None
    if not asked and all(map(is_number, head + names)):
        if len(set(head)) < len(head) and len(set(names)) < len(names):
            return None
        # Weights with a blank diagonal have an empty corner, as labels do.
        hollow = all(
            filled(row) == row.cells[:at] + row.cells[at + 1 :] for at, row in enumerate(rows)
        )
        if hollow and not (_are_labels(head) and len(body) > 1):
            return None
        if hollow and head == names != sorted(names, key=lambda name: (len(name), name)):
            raise ValueError(_LABELS_OR_WEIGHTS)
    if not asked and options.layout is None and len(body) <= 2 and corner:
        numeric = all(is_number(cell) or not cell for row in body for cell in row.cells[1:])
        if not numeric or not (len(alike) == len(body) or counted_stem(head) in DEFAULT_STEMS):
            return None  # An edge list of three rows has the same shape.
    labels, order = _match_sides(corner, head, body)
    values = [Row(line, cells[1:]) for line, cells in body]
    return Contents(matrix_values(values, order, options), labels)


def _match_sides(corner: str, head: list[str], body: list[Row]) -> tuple[Any, list[int]]:
    """The labels of the rows, and the column that belongs to each row."""
    rows = as_labels(parse_labels([row.cells[0] for row in body], corner))
    columns = as_labels(parse_labels(head, corner))
    check_distinct(rows)
    check_distinct(columns)
    in_order = list(range(len(rows)))
    prefix = counted_stem(head)
    if prefix not in DEFAULT_STEMS and shared_labels(rows, columns):
        prefix = None  # Then r1, r2, ... are the entities, and a row that differs is misspelt.
    # Rows that pandas or R numbered, under an empty corner, are not labelled.
    counted = None if corner else first_number(rows)
    if prefix == "column":
        return rows if counted is None else None, in_order
    try:
        order = match_labels(rows, columns, "the header of the matrix").tolist()
    except ValueError as error:
        respelt = _match_respelt(rows, head)
        if prefix is not None:
            labels = rows if counted is None else None
            if respelt in (None, in_order) or not _has_zero_diagonal(body, 1, respelt):
                return labels, in_order
            if _has_zero_diagonal(body, 1):
                warning = (
                    f"The columns {head[0]!r}, {head[1]!r}, ... may follow the rows or name the "
                    "entities. Pass layout='row-labels' if they follow the rows, or else put the "
                    "labels in the header."
                )
                # Programs count columns with these stems, but never put them before a label.
                if prefix not in ("m", "w", "var", "col"):
                    raise ValueError(warning) from error
                warn(f"{warning} They were taken to follow the rows.")
                return labels, in_order
        if respelt is not None:
            return rows, respelt
        strangers = rows.intersection(columns).empty or first_number(columns) == 1
        if counted is not None and strangers:
            return columns, in_order
        if first_number(columns) == 0 and rows.intersection(columns).empty:
            return rows, in_order
        raise ValueError(
            f"{error} If the columns follow the rows whatever their names, pass "
            "layout='row-labels'."
        ) from error
    return None if counted == 0 else labels_of_kind(rows, corner), order


def _match_respelt(rows: Iterable[Any], head: list[str]) -> list[int] | None:
    """Match columns that R or Stata renamed: "New York" to New.York, 1001 to X1001."""
    stem = re.sub(r"[\W_]", "", counted_stem(head) or "")

    def key(label: Any) -> str:
        squeezed = re.sub(r"[\W_]", "", str(label).casefold())
        return label_key(re.sub(rf"^(x|v|{stem})(?=\d+$)", "", squeezed))

    columns = {key(cell): at for at, cell in enumerate(head)}
    order = [columns.get(key(label), -1) for label in rows]
    return order if sorted(order) == list(range(len(head))) else None


def matrix_values(rows: list[Row], order: list[int], options: Options) -> sparse.coo_array:
    """The numbers of a square block, where ``order[i]`` is the column of the i-th entity."""
    size = len(rows)
    check_table(size)
    cells = chain.from_iterable(row.cells for row in rows)
    table = number_table(cells, options.decimal, options.delimiter == ";")
    table[""] = 0.0
    blank = np.zeros((size, size), dtype=bool)
    columns, values = [], []
    for at, (line, row) in enumerate(rows):
        if any(row[size:]):
            raise ValueError(f"Line {line} has more values than the {size:,} rows of the matrix.")
        row = row + [""] * (size - len(row))
        row = [row[column] for column in order]
        if row[at].casefold() in _NOT_APPLICABLE:
            row[at] = ""
        numbers = np.array([table[cell] for cell in row])
        for bad in np.flatnonzero(~np.isfinite(numbers))[:1]:
            raise not_a_number(row[bad], f"Line {line}")
        if "" in row:
            blank[at] = [not cell for cell in row]
        columns.append(np.flatnonzero(numbers))
        values.append(numbers[columns[-1]])
    origins = np.repeat(np.arange(size), [len(found) for found in columns])
    links = (np.concatenate(values), (origins, np.concatenate(columns)))
    matrix = sparse.coo_array(links, (size, size))
    if blank.any():
        _check_blanks(blank, matrix.nnz, rows, options)
    return matrix


def _check_blanks(blank: Array, n_links: int, rows: list[Row], options: Options) -> None:
    """Blank cells are zeros, unless they are half of a symmetric matrix or missing values."""
    size = len(rows)
    upper, lower = np.triu(blank, 1), np.tril(blank, -1)
    if size > 2 and n_links and size * (size - 1) // 2 in (upper.sum(), lower.sum()):
        if options.symmetric is None:
            raise ValueError(
                "Only one triangle of the matrix is filled in. Pass symmetric=True to mirror it, "
                "or symmetric=False if the links go one way."
            )
        return
    if blank.sum() + n_links == size**2:
        return  # No zero is spelt out, so a blank is this file's way to write one.
    for line, cells in rows:
        # A sheet has no delimiters to count, and its rows end at their last value.
        if len(cells) < size and options.delimiter is not None:
            raise ValueError(f"Line {line} has {len(cells):,} weights, not {size:,}.")
    if (gaps := (upper | lower).sum(axis=1)).any():
        warn(
            f"The weights file has zeros but also {gaps.sum():,} blank cells, first on line "
            f"{rows[np.flatnonzero(gaps)[0]].line}. They were read as zeros; fill them in if they "
            "are missing values."
        )
