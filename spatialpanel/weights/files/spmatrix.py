"""The text that Stata's ``spmatrix export`` and ``spmat export`` write."""

from collections.abc import Iterator
from typing import Any

from scipy import sparse

from spatialpanel._checks import listing
from spatialpanel.weights.files.cells import (
    ROW_NUMBER,
    count_in,
    is_zero,
    parse_labels,
    spell_number,
    whole_number,
)
from spatialpanel.weights.files.contents import Contents, Options, Row
from spatialpanel.weights.files.geoda import neighbour_lists, without_title
from spatialpanel.weights.files.square import matrix_values
from spatialpanel.weights.labels import as_labels
from spatialpanel.weights.limits import check_entities, check_table


def read_spmatrix(rows: list[Row], options: Options) -> Contents:
    """The size, then a line for each entity: its ID and row, its row alone, or its neighbours."""
    (line, head), *body = without_title(rows)
    size = count_in(head[0], line, "the number of entities")
    check_entities("Entities declared", size)
    if len(head) != 1:
        raise ValueError(
            f"Line {line} should give the number of entities alone. A banded spmat matrix, which "
            "adds its bands there, is not read: export it unbanded."
        )
    if len(body) != size or not size:
        raise ValueError(f"Line {line} declares {size:,} entities, but {len(body):,} rows follow.")
    widths = [len(row.cells) for row in body]
    # A list of neighbours has at most N words a line, and starts with an ID and not a zero.
    full = max(widths) > size or (widths[0] == size and is_zero(body[0].cells[0]))
    if not full and all(whole_number(word) is not None for row in body for word in row.cells):
        return neighbour_lists([row.cells[0] for row in body], [row.cells[1:] for row in body])
    width = size + (max(widths) > size)
    for row in body:
        if len(row.cells) != width:
            raise ValueError(f"Line {row.line} has {len(row.cells):,} values, not {width:,}.")
    check_table(size)
    values = [Row(row.line, row.cells[-size:]) for row in body]
    labels = as_labels(parse_labels([row.cells[0] for row in body])) if width > size else None
    return Contents(matrix_values(values, list(range(size)), options), labels)


def spmatrix_lines(matrix: sparse.csr_array, names: list[Any], kind: str) -> Iterator[str]:
    """The lines that ``spmatrix import`` reads; with no labels, those of spmat's ``noid``."""
    check_table(len(names))
    if isinstance(names[0], str):
        raise ValueError(
            f"Stata's spmatrix text needs integer labels, and cannot hold {listing(names, 3)}. "
            "Write .dta or CSV, or relabel with Weights(w, ids=...)."
        )
    yield str(len(names))
    for at, name in enumerate(names):
        cells = " ".join(map(spell_number, matrix[[at]].toarray()[0]))
        yield cells if kind == ROW_NUMBER else f"{name} {cells}"
