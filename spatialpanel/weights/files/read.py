"""Read a weights file of any format."""

from __future__ import annotations

import os
import re
from dataclasses import replace
from pathlib import Path
from typing import Any

from spatialpanel._checks import check_choice
from spatialpanel.weights.core import Weights
from spatialpanel.weights.files.contents import FORMATS, Contents, Options
from spatialpanel.weights.files.decoding import decode, word_rows
from spatialpanel.weights.files.delimited import split_text
from spatialpanel.weights.files.dta import read_dta
from spatialpanel.weights.files.excel import read_excel
from spatialpanel.weights.files.geoda import read_gal, read_gwt
from spatialpanel.weights.files.market import read_market
from spatialpanel.weights.files.meaning import weight_values, with_entities
from spatialpanel.weights.files.spmatrix import read_spmatrix
from spatialpanel.weights.files.tables import read_table
from spatialpanel.weights.limits import check_bytes

_LAYOUTS = ("matrix", "labelled", "row-labels", "column-labels", "unlabelled", "edges")
_TABLES = ("csv", "tsv", "excel", "dta")
_SIZE_FIRST = re.compile(r"\s*[1-9][0-9]*[ \t]*\n[^,;]*$|\s*[1-9][0-9]*[ \t]*\n\s*\S+ ")


def read_weights(
    path: str | os.PathLike[str],
    *,
    ids: Any = None,
    normalize: str | None = "auto",
    format: str | None = None,
    layout: str | None = None,
    values: str | None = None,
    symmetric: bool | None = None,
    header: bool | None = None,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
) -> Weights:
    """Read spatial weights from a file.

    An ordinary file needs no options. Where a file can be read in two ways, the error or the
    warning names the option that settles it.

    Parameters
    ----------
    path : str or path
        A matrix or an edge list as CSV, TSV, Excel (.xlsx) or Stata .dta; or a GAL, GWT,
        Matrix Market, or Stata ``spmatrix export`` file.
    ids : sequence, optional
        Every entity's label. If they are the file's own labels, they set the order and add
        the islands that a list of links omits. Otherwise they name the rows in turn, or the
        entities that the file numbers from 0 or 1.
    normalize : {"auto", "row", "spectral", None}
        As in :class:`Weights`.
    format : {"csv", "tsv", "excel", "dta", "gal", "gwt", "spmatrix", "mtx"}, optional
        By default it is told from the file's name and first bytes.
    layout : str, optional
        What a table holds: ``"edges"`` or a ``"matrix"``, or more exactly a matrix that is
        ``"labelled"`` on both sides, has only ``"row-labels"`` or ``"column-labels"``, or is
        ``"unlabelled"``.
    values : {"weights", "binary", "inverse"}, optional
        Use the numbers as they are, give each link a 1, or invert them as distances. By default
        they are weights, but numbers that may be distances (in a GWT file, or in a column so
        named) are read as ``"binary"``, with a warning.
    symmetric : bool, optional
        Whether each pair is given once for both directions, as in half of a matrix.
    header : bool, optional
        Whether the first row of an edge list names its columns.
    sheet : str or int, optional
        The sheet of a workbook, by name or counted from 0.
    encoding : str, optional
        The encoding of text that has no byte-order mark. UTF-8 and UTF-16 are recognised;
        Windows-1252 and GBK are inferred with a warning.
    delimiter : str, optional
        The character between cells; ``" "`` means any run of white space.
    decimal : {".", ","}, optional
        The decimal mark.

    Returns
    -------
    Weights
        Its labels are integers if the file spells them all so, and otherwise text.

    Raises
    ------
    ValueError
        If the file is damaged, ambiguous, or past a limit of size.

    See Also
    --------
    Weights.to_file
    """
    check_choice("normalize", normalize, ("auto", "row", "spectral", None))
    check_choice("format", format, (None, *FORMATS))
    check_choice("layout", layout, (None, *_LAYOUTS))
    check_choice("values", values, (None, "weights", "binary", "inverse"))
    check_choice("symmetric", symmetric, (None, True, False))
    check_choice("header", header, (None, True, False))
    check_choice("decimal", decimal, (None, ".", ","))
    if delimiter is not None and not (
        isinstance(delimiter, str) and re.fullmatch(r'[^"\r\n]', delimiter)
    ):
        raise ValueError(f"delimiter must be one character, not {delimiter!r}.")
    if encoding is not None:
        try:
            "".encode(encoding)
        except LookupError as error:
            raise ValueError(f"encoding={encoding!r} is not a known text encoding.") from error
    file = Path(path).expanduser()
    options = Options(
        layout, None if header is None else bool(header), delimiter, decimal, symmetric
    )
    try:
        check_bytes("Bytes in the file", file.stat().st_size)
        contents = _read(file, format, options, sheet, encoding)
        matrix = weight_values(contents, values, bool(symmetric))
        matrix, labels = with_entities(matrix, contents, ids)
        return Weights(matrix, labels, normalize)
    except ValueError as error:
        raise ValueError(f"Cannot read weights from {file.name!r}. {error}") from error


def _read(
    file: Path, format: str | None, options: Options, sheet: str | int | None, encoding: str | None
) -> Contents:
    raw = file.read_bytes()
    suffix = file.suffix.lower().lstrip(".")
    format = format or _binary_format(raw, suffix)
    text = ""
    if format not in ("excel", "dta"):
        text = decode(raw, encoding)
        format = format or _text_format(text, suffix, options)
    if sheet is not None and format != "excel":
        raise ValueError("sheet= is for Excel workbooks, and this is not one.")
    if format not in _TABLES and (
        options.layout or options.delimiter or options.header is not None
    ):
        raise ValueError(
            f"layout=, header= and delimiter= are for tables, not for {format!r} files."
        )
    if format == "gal":
        return read_gal(word_rows(text))
    if format == "gwt":
        return read_gwt(word_rows(text), options.decimal)
    if format == "mtx":
        return read_market(text, options.decimal)
    if format == "spmatrix":
        return read_spmatrix(word_rows(text), options)
    if format in ("excel", "dta"):
        rows = read_excel(raw, sheet) if format == "excel" else read_dta(raw, encoding)
        return read_table(rows, replace(options, delimiter=None))
    rows, delimiter = split_text(text, options.delimiter)
    return read_table(rows, replace(options, delimiter=delimiter))


def _binary_format(raw: bytes, suffix: str) -> str | None:
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")) or suffix in ("xlsx", "xlsm"):
        return "excel"
    if raw.startswith(b"\x1f\x8b"):
        raise ValueError("The file is compressed. Unpack it first.")
    return "dta" if raw.startswith(b"<stata_dta>") or suffix == "dta" else None


def _text_format(text: str, suffix: str, options: Options) -> str:
    if text.lstrip()[:14].lower() == "%%matrixmarket":
        return "mtx"
    if suffix in ("gal", "gwt", "mtx"):
        return suffix
    table = suffix in ("csv", "tsv") or options.layout or options.delimiter
    return "spmatrix" if not table and _SIZE_FIRST.match(text) else "csv"
