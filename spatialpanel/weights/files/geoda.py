"""GAL, GWT and KWT, the formats of GeoDa, spdep and PySAL."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from spatialpanel._checks import listing
from spatialpanel.weights.edges import Links, link_matrices
from spatialpanel.weights.files.cells import (
    ID,
    count_in,
    labels_of_kind,
    link_labels,
    parse_labels,
    parse_numbers,
    spell_number,
)
from spatialpanel.weights.files.contents import Contents, Row
from spatialpanel.weights.labels import as_labels, match_labels
from spatialpanel.weights.limits import check_entities
from spatialpanel.weights.sources import check_distinct

# In a GWT file written here the name of the map, which no program needs, says that the third
# column holds weights. Its count of lines shows a file that was cut short.
_OUR_NAME = re.compile(r"spatialpanel_weights_([0-9]{1,18})")


def without_title(rows: list[Row]) -> list[Row]:
    """The rows from the first that starts with a digit, as the header of each format does."""
    start = next((at for at, row in enumerate(rows[:20]) if row.cells[0][0].isdigit()), 0)
    if not rows:
        raise ValueError("The file is empty.")
    return rows[start:]


def _header(row: Row) -> tuple[int, str, str]:
    """The number of entities, the map and the kind of label, from "N" or "0 N map variable"."""
    line, words = row
    # The leading flag is 0, but for some early files that have 1.
    if len(words) > 1 and words[0] != "0" and not (words[0] == "1" and len(words) > 3):
        raise ValueError(
            f"Line {line} should be the header, 'N' or '0 N map variable' for N entities, but "
            f"is {' '.join(words)[:60]!r}."
        )
    size = count_in(words[len(words) > 1], line, "the number of entities")
    check_entities("Entities declared", size)
    return (size, words[2], words[3]) if len(words) == 4 else (size, "", ID)


def neighbour_lists(names: list[str], lists: list[list[str]], kind: str = ID) -> Contents:
    """The 0/1 matrix of entities that each come with the names of their neighbours."""
    cells = parse_labels(names + [name for near in lists for name in near], kind)
    labels = as_labels(cells[: len(names)])
    check_distinct(labels)
    codes, distinct = as_labels(cells[len(names) :]).factorize()
    columns = match_labels(distinct, labels, "the records of the file")[codes]
    rows = np.repeat(np.arange(len(names)), [len(near) for near in lists])
    matrix = sparse.coo_array((np.ones(len(rows)), (rows, columns)), (len(names),) * 2)
    matrix.sum_duplicates()
    matrix.data[:] = 1
    return Contents(matrix, labels_of_kind(as_labels(parse_labels(names, kind)), kind))


def read_gal(rows: list[Row]) -> Contents:
    """A record for each entity: its label and count on one line, its neighbours on the next."""
    head, *body = without_title(rows)
    size, _, kind = _header(head)
    names, lists = [], []
    lines = iter(body)
    for line, words in lines:
        if len(words) != 2:
            raise ValueError(
                f"Line {line} should give a label and its number of neighbours, but is "
                f"{' '.join(words)[:60]!r}. Labels in a GAL file cannot have spaces."
            )
        count = count_in(words[1], line, "the number of neighbours")
        near = next(lines, Row(line, [])).cells if count else []
        if len(near) != count:
            raise ValueError(
                f"Line {line} gives {words[0]!r} {count:,} neighbours, but the next line lists "
                f"{len(near):,}."
            )
        names.append(words[0])
        lists.append(near)
    if len(names) != size or not size:
        raise ValueError(f"The header declares {size:,} entities, but {len(names):,} follow.")
    return neighbour_lists(names, lists, kind)


def read_gwt(rows: list[Row], decimal: str | None, kernel: bool) -> Contents:
    """A line for each link: origin, target, and a distance or (as in a ``kernel``) a weight."""
    head, *body = without_title(rows)
    size, name, kind = _header(head)
    if not body:
        raise ValueError("The file has a header but no links.")
    for line, words in body:
        if len(words) != 3:
            raise ValueError(
                f"Line {line} should give two labels and a number, but is "
                f"{' '.join(words)[:60]!r}. Labels in a GWT file cannot have spaces."
            )
    ours = _OUR_NAME.fullmatch(name)
    if ours and int(ours[1]) != len(body):
        raise ValueError(
            f"The header ({name}) declares {int(ours[1]):,} lines, but {len(body):,} follow. If "
            "you edited the file, correct that number."
        )
    origins, targets, cells = map(list, zip(*(row.cells for row in body)))
    values = parse_numbers(cells, [row.line for row in body], decimal)
    origins, targets, ids = link_labels(origins, targets, kind)
    matrices, labels = link_matrices(Links(origins, targets, values), ids)
    matrix = matrices[None]
    if len(labels) > size:
        raise ValueError(f"The header declares {size:,} entities, but {len(labels):,} follow.")
    warning = "The third column of a GWT file often holds distances"
    # No place is at a distance from itself, so a full diagonal is that of a kernel.
    kernel = kernel or bool(matrix.diagonal().all())
    certain = ours or kernel or np.isin(values, (0, 1)).all()
    return Contents(
        matrix,
        labels_of_kind(labels, kind) if len(labels) == size else labels,
        lists_links=True,
        declared=size,
        distances=None if certain else warning,
        says_weights=bool(certain),
        kernel=kernel,
        may_be_halved=not ours,
    )


def _check_words(names: list[Any], format: str) -> None:
    if spaced := [name for name in names if len(str(name).split()) > 1]:
        raise ValueError(
            f"A {format} file cannot hold labels with spaces: {listing(spaced)}. Write CSV, "
            "Excel, Stata .dta or Matrix Market."
        )


def gal_lines(matrix: sparse.csr_array, names: list[Any], kind: str) -> Iterator[str]:
    """The lines of a GAL file, for weights that are 0/1 or that row-normalised."""
    _check_words(names, "GAL")
    counts = np.diff(matrix.indptr)
    shares = matrix.data * np.repeat(counts, counts)
    if not ((matrix.data == 1).all() or np.allclose(shares, 1, rtol=1e-12, atol=0)):
        raise ValueError(
            "A GAL file lists neighbours, and cannot hold weights other than 0/1 or 0/1 "
            "row-normalised. Write GWT, CSV or Matrix Market."
        )
    yield f"0 {len(names)} spatialpanel {kind}"
    for name, near in zip(names, np.split(matrix.indices, matrix.indptr[1:-1])):
        yield f"{name} {len(near)}"
        yield " ".join(str(names[at]) for at in near)


def link_rows(matrix: sparse.csr_array, names: list[Any]) -> Iterator[list[Any]]:
    """Origin, target and weight. An island keeps its place by a link of zero to itself."""
    for name, start, stop in zip(names, matrix.indptr, matrix.indptr[1:]):
        if start == stop:
            yield [name, name, 0.0]
        for at, value in zip(matrix.indices[start:stop], matrix.data[start:stop].tolist()):
            yield [name, names[at], value]


def gwt_lines(matrix: sparse.csr_array, names: list[Any], kind: str) -> Iterator[str]:
    """The lines of a GWT file."""
    _check_words(names, "GWT")
    count = np.maximum(np.diff(matrix.indptr), 1).sum()
    yield f"0 {len(names)} spatialpanel_weights_{count} {kind}"
    for origin, target, value in link_rows(matrix, names):
        yield f"{origin} {target} {spell_number(value)}"
