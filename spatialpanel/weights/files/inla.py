"""INLA's graphs: the number of nodes, then each node, its count of neighbours, and those."""

from itertools import islice

import numpy as np

from spatialpanel._checks import warn
from spatialpanel.weights.files.cells import count_in, first_number, is_zero, whole_number
from spatialpanel.weights.files.contents import Contents, Row
from spatialpanel.weights.files.geoda import neighbour_lists, without_title
from spatialpanel.weights.limits import check_entities

_Record = tuple[str, list[str]]


def read_inla(rows: list[Row]) -> Contents:
    """The 0/1 matrix of a graph. Nodes numbered from 0 or 1 are positions, as they are in INLA."""
    records = _records(rows)
    contents = neighbour_lists([node for node, _ in records], [near for _, near in records])
    labels = contents.labels
    if labels is None or first_number(labels.sort_values()) is None:
        return contents
    order = np.argsort(labels)
    return Contents(contents.matrix.tocsr()[order][:, order].tocoo(), None)


def _records(rows: list[Row]) -> list[_Record]:
    head, *body = without_title(rows)
    size = count_in(head.cells[0], head.line, "the number of nodes")
    check_entities("Entities declared", size)
    if len(body) == size and len(head.cells) == 1:
        for line, cells in body:
            if not _counts_the_rest(cells):
                raise ValueError(
                    f"Line {line} of an INLA graph should give a node, its number of neighbours "
                    f"and that many nodes, but is {' '.join(cells)[:60]!r}."
                )
    # INLA itself reads word by word, so a record may run over several lines or share one.
    words = islice(((line, word) for line, cells in (head, *body) for word in cells), 1, None)
    records = []
    for line, node in words:
        count = count_in(next(words, (line, ""))[1], line, "the number of neighbours")
        near = [word for _, word in islice(words, min(count, size))]
        if len(near) != count:
            raise ValueError(f"Line {line} gives {node!r} {count:,} neighbours, but fewer follow.")
        records.append((node, near))
    if len(records) != size or not size:
        raise ValueError(f"The header declares {size:,} nodes, but {len(records):,} follow.")
    return records


def _counts_the_rest(cells: list[str]) -> bool:
    return len(cells) > 1 and whole_number(cells[1]) == len(cells) - 2


def is_inla(rows: list[Row]) -> bool:
    """Whether a list of neighbours is INLA's, and not Stata's, which has no counts."""
    head, *body = without_title(rows)
    counted = sum(_counts_the_rest(row.cells) for row in body)
    if head.cells != [str(len(body))]:
        # Stata's list has a line for each entity, so only a graph can be laid out like this.
        return (len(head.cells) == 1 and 2 * counted > len(body) > 3) or _is_graph(rows)
    if 2 * counted <= len(body) or _is_full_matrix(body):
        return False
    if all(len(row.cells) <= 2 for row in body):
        return False  # As a graph, this would have no links.
    stata = [(row.cells[0], row.cells[1:]) for row in body]
    if not _is_sound(stata):
        return True
    if _is_mutual(stata):
        return False
    if counted == len(body) and _is_graph(rows):
        return True
    warn(
        "The weights file was read as Stata's list of neighbours, but the second number on most "
        "lines also counts the rest, as in an INLA graph. Pass format='spmatrix' or format='inla'."
    )
    return False


def _is_full_matrix(body: list[Row]) -> bool:
    """Whether the rows, with or without an ID in front, are square and have a zero diagonal."""
    size = len(body)
    square = {len(row.cells) for row in body} in ({size}, {size + 1})
    return square and all(is_zero(row.cells[at - size]) for at, row in enumerate(body))


def _is_graph(rows: list[Row]) -> bool:
    try:
        records = _records(rows)
    except ValueError:
        return False
    return _is_sound(records) and _is_mutual(records)


def _is_sound(records: list[_Record]) -> bool:
    """Whether every neighbour is another node, and is listed once."""
    nodes = {node for node, _ in records}
    return all(len((nodes & set(near)) - {node}) == len(near) for node, near in records)


def _is_mutual(records: list[_Record]) -> bool:
    links = {(node, other) for node, near in records for other in near}
    return all((other, node) in links for node, other in links)
