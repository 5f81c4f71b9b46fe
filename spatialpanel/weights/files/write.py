"""Write weights in the format that a file's name asks for."""

import re
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandas as pd
from scipy import sparse

from spatialpanel._checks import check_choice, held_back
from spatialpanel._files import is_marked_archive, mark_archive, replacing
from spatialpanel._types import FileName
from spatialpanel.weights.files.cells import spell_labels
from spatialpanel.weights.files.contents import FORMATS, Options, format_of
from spatialpanel.weights.files.delimited import write_delimited
from spatialpanel.weights.files.dta import write_dta
from spatialpanel.weights.files.excel import MOST_ROWS, write_excel
from spatialpanel.weights.files.formats import read_contents
from spatialpanel.weights.files.geoda import gal_lines, gwt_lines
from spatialpanel.weights.files.market import market_lines
from spatialpanel.weights.files.meaning import with_entities
from spatialpanel.weights.files.spmatrix import spmatrix_lines
from spatialpanel.weights.files.tables import table_rows
from spatialpanel.weights.limits import check_bytes, check_table

_LINES = {"gal": gal_lines, "gwt": gwt_lines, "spmatrix": spmatrix_lines, "mtx": market_lines}
_DATE = re.compile(rb"<timestamp>.*?</timestamp>", re.DOTALL)  # in a Stata data set


def write_weights(
    matrix: sparse.csr_array,
    labels: pd.Index | None,
    path: FileName,
    format: str | None,
    layout: str | None,
    overwrite: bool,
) -> None:
    """Write the file whole, or leave what was there."""
    check_choice("format", format, (None, *FORMATS))
    check_choice("layout", layout, (None, "matrix", "edges"))
    format = format or format_of(Path(path))
    if layout is not None and format in _LINES:
        raise ValueError(f"layout= is for CSV, TSV, Excel and .dta files, not for {format!r}.")
    layout = layout or "matrix"
    if format not in _LINES and layout == "matrix":
        check_table(matrix.shape[0])
    elif format == "excel" and np.maximum(np.diff(matrix.indptr), 1).sum() >= MOST_ROWS:
        raise ValueError(f"An Excel sheet cannot hold over {MOST_ROWS - 1:,} links. Write CSV.")
    is_ours = is_marked_archive if format == "excel" else partial(_is_as_written, format)
    with replacing(path, is_ours, overwrite) as temporary:
        _write(matrix, labels, temporary, format, layout)


def _write(
    matrix: sparse.csr_array, labels: pd.Index | None, path: Path, format: str, layout: str
) -> None:
    matrix = matrix.sorted_indices()
    names, kind = spell_labels(labels, matrix.shape[0])
    table = table_rows(matrix, names, kind, layout, bare=format != "dta")
    if format in _LINES:
        with path.open("w", encoding="utf-8", newline="") as file:
            file.writelines(f"{line}\n" for line in _LINES[format](matrix, names, kind))
    elif format == "excel":
        write_excel(path, table)
        mark_archive(path)
    elif format == "dta":
        write_dta(path, table, layout)
    else:
        plain = all(str(name).isascii() for name in names)
        write_delimited(path, table, "," if format == "csv" else "\t", plain)


def _is_as_written(format: str, path: Path) -> bool:
    """Whether writing the weights of a file gives that very file. Few formats take a mark."""
    with held_back(), TemporaryDirectory() as folder:
        try:
            check_bytes("Bytes in the file", path.stat().st_size)
            contents = read_contents(path, format, Options(), None, None, None)
            matrix, labels = with_entities(contents.matrix, contents, None)
            matrix, again = sparse.csr_array(matrix), Path(folder, "weights")
            matrix.eliminate_zeros()
            _write(matrix, labels, again, format, "edges" if contents.lists_links else "matrix")
        except ValueError:
            return False
        return _DATE.sub(b"", again.read_bytes()) == _DATE.sub(b"", path.read_bytes())
