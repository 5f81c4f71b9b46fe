"""Write weights in the format that a file's name asks for."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import sparse

from spatialpanel._checks import check_choice
from spatialpanel._files import replacing
from spatialpanel.weights.files.cells import spell_labels
from spatialpanel.weights.files.contents import FORMATS, format_of
from spatialpanel.weights.files.delimited import write_delimited
from spatialpanel.weights.files.dta import write_dta
from spatialpanel.weights.files.excel import MOST_ROWS, write_excel
from spatialpanel.weights.files.geoda import gal_lines, gwt_lines
from spatialpanel.weights.files.market import market_lines
from spatialpanel.weights.files.spmatrix import spmatrix_lines
from spatialpanel.weights.files.tables import table_rows
from spatialpanel.weights.limits import check_table

_LINES = {"gal": gal_lines, "gwt": gwt_lines, "spmatrix": spmatrix_lines, "mtx": market_lines}


def write_weights(
    matrix: sparse.csr_array,
    labels: pd.Index | None,
    path: str | os.PathLike[str],
    format: str | None,
    layout: str | None,
) -> None:
    """Write the file whole, or leave what was there."""
    check_choice("format", format, (None, *FORMATS))
    check_choice("layout", layout, (None, "matrix", "edges"))
    format = format or format_of(Path(path))
    if layout is not None and format in _LINES:
        raise ValueError(f"layout= is for CSV, TSV, Excel and .dta files, not for {format!r}.")
    layout = layout or "matrix"
    matrix = matrix.sorted_indices()
    if format not in _LINES and layout == "matrix":
        check_table(matrix.shape[0])
    elif format == "excel" and np.maximum(np.diff(matrix.indptr), 1).sum() >= MOST_ROWS:
        raise ValueError(f"An Excel sheet cannot hold over {MOST_ROWS - 1:,} links. Write CSV.")
    names, kind = spell_labels(labels, matrix.shape[0])
    table = table_rows(matrix, names, kind, layout, bare=format != "dta")
    with replacing(path) as temporary:
        if format in _LINES:
            with temporary.open("w", encoding="utf-8", newline="") as file:
                file.writelines(f"{line}\n" for line in _LINES[format](matrix, names, kind))
        elif format == "excel":
            write_excel(temporary, table)
        elif format == "dta":
            write_dta(temporary, table, layout)
        else:
            plain = all(str(name).isascii() for name in names)
            write_delimited(temporary, table, "," if format == "csv" else "\t", plain)
