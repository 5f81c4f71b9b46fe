"""Matrix Market files, through SciPy."""

import io
import json
import re
from collections.abc import Iterator
from typing import Any

import pandas as pd
import scipy.io
from scipy import sparse

from spatialpanel.weights.edges import once_each
from spatialpanel.weights.files.cells import ROW_NUMBER, spell_number
from spatialpanel.weights.files.contents import Contents, damage_explained
from spatialpanel.weights.labels import as_labels
from spatialpanel.weights.limits import check_entities, check_links, check_table

# The format has no labels. They go in comments, one a line, which other programs skip.
_LABEL = "%spatialpanel-label "

_WHAT = "a Matrix Market file"
_NUMBERS = re.compile(r"([-+]?(\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?(\s+|$)){1,3}")


def read_market(text: str) -> Contents:
    """Coordinate or array storage, of real, integer or pattern entries, in full or by halves."""
    banner, _, body = text.lstrip().partition("\n")
    # SciPy would end a number at a decimal comma or, among integers, at a point, and say nothing.
    banner = banner.lower().replace("matrixmarket", "MatrixMarket").replace("integer", "real")
    lines = [line.strip().replace(",", ".") for line in body.split("\n")]
    lines = [line for line in lines if line and not line.startswith("%")]
    if "complex" in banner:
        raise ValueError("Weights must be real, integer or pattern, and not complex.")
    if damaged := next((line for line in lines if not _NUMBERS.fullmatch(line)), None):
        raise ValueError(f"The line {damaged[:80]!r} should hold up to three numbers.")
    raw = "\n".join([banner, *lines, ""]).encode()
    with damage_explained(_WHAT):
        size, width, n_entries, storage, *_ = scipy.io.mminfo(io.BytesIO(raw))
    check_entities("Entities declared", max(size, width))
    if size != width or not size:
        raise ValueError(f"Weights must be a square matrix, not {size:,} by {width:,}.")
    if storage == "array":
        check_table(size)
    else:
        check_links("Entries declared", n_entries, "Check that this size is meant.")
    with damage_explained(_WHAT):
        links = sparse.coo_array(scipy.io.mmread(io.BytesIO(raw)))
    matrix = once_each(links.row, links.col, links.data, pd.RangeIndex(1, size + 1))
    matrix.eliminate_zeros()
    return Contents(matrix, _labels(text, size))


def _labels(text: str, size: int) -> pd.Index | None:
    lines = (line.strip() for line in text.split("\n"))
    cells = [line.removeprefix(_LABEL).strip() for line in lines if line.startswith(_LABEL)]
    if not cells:
        return None
    with damage_explained("labels in the comments, which are damaged"):
        labels = [json.loads(cell) if cell[0] == '"' else int(cell) for cell in cells]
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
