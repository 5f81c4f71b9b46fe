"""Matrix Market files.

SciPy's reader is not used: it cannot take UTF-16 or see the labels in a comment, and it adds up
an entry that is listed twice.
"""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spatialpanel._checks import Array
from spatialpanel.weights.edges import once_each
from spatialpanel.weights.files.cells import ROW_NUMBER, count_in, parse_numbers, spell_number
from spatialpanel.weights.files.contents import Contents, Row
from spatialpanel.weights.files.decoding import word_rows
from spatialpanel.weights.labels import as_labels
from spatialpanel.weights.limits import check_entities, check_links, check_table

# The format has no labels. They go in comments, one a line, which other programs skip.
_LABEL = "%spatialpanel-label "
_BANNER = (
    ("%%matrixmarket",),
    ("matrix",),
    ("coordinate", "array"),
    ("real", "double", "integer", "pattern"),
    ("general", "symmetric", "skew-symmetric"),
)


def read_market(text: str, decimal: str | None) -> Contents:
    """Coordinate or array storage, of real, integer or pattern entries, in full or by halves."""
    rows = word_rows(text)
    banner = [word.lower() for word in rows[0].cells] if rows else []
    if len(banner) != 5 or any(word not in known for word, known in zip(banner, _BANNER)):
        raise ValueError(
            "The first line should be like '%%MatrixMarket matrix coordinate real general', but "
            f"is {' '.join(banner)[:80]!r}. Weights are real, integer or pattern."
        )
    storage, field, symmetry = banner[2:]
    head, *body = [row for row in rows if not row.cells[0].startswith("%")] or [Row(2, [])]
    sizes = [count_in(word, head.line, "the size of the matrix") for word in head.cells]
    if len(sizes) != (3 if storage == "coordinate" else 2):
        raise ValueError(f"Line {head.line} should give the size of the matrix.")
    size = sizes[0]
    check_entities("Entities declared", max(sizes[:2]))
    if size != sizes[1] or not size:
        raise ValueError(f"Weights must be a square matrix, not {size:,} by {sizes[1]:,}.")
    if storage == "coordinate":
        check_links("Entries declared", sizes[2], "Check that this size is meant.")
        _check_entries(body, sizes[2], 2 if field == "pattern" else 3)
        origins, targets = _positions(body, size)
    else:
        check_table(size)
        skipped = int(symmetry == "skew-symmetric")
        half = size * (size + 1) // 2 - skipped * size
        _check_entries(body, size**2 if symmetry == "general" else half, 1)
        # An array is stored column by column; a symmetric one, from the diagonal down.
        if symmetry == "general":
            targets, origins = np.divmod(np.arange(size**2), size)
        else:
            targets, origins = np.triu_indices(size, skipped)
    cells = ["1" if field == "pattern" else row.cells[-1] for row in body]
    values = parse_numbers(cells, [row.line for row in body], decimal)
    if symmetry != "general":
        origins, targets = np.r_[origins, targets], np.r_[targets, origins]
        values = np.r_[values, values if symmetry == "symmetric" else -values]
    matrix = once_each(origins, targets, values, pd.RangeIndex(1, size + 1))
    matrix.eliminate_zeros()
    return Contents(matrix, _labels(text, size))


def _check_entries(body: list[Row], count: int, width: int) -> None:
    if len(body) != count:
        raise ValueError(f"The header declares {count:,} entries, but {len(body):,} follow.")
    for line, words in body:
        if len(words) != width:
            raise ValueError(f"Line {line} has {len(words):,} values, not {width}.")


def _positions(body: list[Row], size: int) -> tuple[Array, Array]:
    pairs = []
    for line, words in body:
        pair = [count_in(word, line, "a row and a column") for word in words[:2]]
        if min(pair) < 1 or max(pair) > size:
            raise ValueError(f"Line {line} has a row or a column outside 1 to {size:,}.")
        pairs.append(pair)
    origins, targets = np.array(pairs, dtype=int).reshape(-1, 2).T - 1
    return origins, targets


def _labels(text: str, size: int) -> pd.Index | None:
    lines = (line.strip() for line in text.split("\n"))
    cells = [line.removeprefix(_LABEL).strip() for line in lines if line.startswith(_LABEL)]
    if not cells:
        return None
    try:
        labels = [json.loads(cell) if cell[0] == '"' else int(cell) for cell in cells]
    except ValueError as error:
        raise ValueError(f"A label in the comments is damaged: {error}.") from error
    if len(labels) != size:
        raise ValueError(f"The comments give {len(labels):,} labels for {size:,} rows.")
    return as_labels(labels)


def market_lines(matrix: sparse.csr_array, names: list[Any], kind: str) -> Iterator[str]:
    """The lines of a general coordinate file, in plain ASCII."""
    yield "%%MatrixMarket matrix coordinate real general"
    if kind != ROW_NUMBER:
        yield from (_LABEL + json.dumps(name) for name in names)
    yield f"{len(names)} {len(names)} {matrix.nnz}"
    links = matrix.tocoo()
    for row, column, value in zip(links.row, links.col, links.data):
        yield f"{row + 1} {column + 1} {spell_number(value)}"
