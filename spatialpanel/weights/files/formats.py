"""Tell a file's format from its name and content, and hand it to that format's reader."""

import re
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from spatialpanel.weights.files.arcgis import SWM_HEADER, is_dbf, read_dbf, read_swm
from spatialpanel.weights.files.contents import Contents, Options, Row
from spatialpanel.weights.files.decoding import decode, word_rows
from spatialpanel.weights.files.delimited import split_text
from spatialpanel.weights.files.dta import read_dta
from spatialpanel.weights.files.excel import XLS_MARKS, read_excel
from spatialpanel.weights.files.geobugs import read_geobugs
from spatialpanel.weights.files.geoda import read_gal, read_gwt
from spatialpanel.weights.files.inla import is_inla, read_inla
from spatialpanel.weights.files.lotus import WK1_MARKS, read_wk1
from spatialpanel.weights.files.market import read_market
from spatialpanel.weights.files.matlab import read_mat
from spatialpanel.weights.files.spmatrix import read_spmatrix
from spatialpanel.weights.files.tables import read_table

_BINARY = ("excel", "dta", "dbf", "wk1", "mat", "swm")
_TABLES = ("csv", "tsv", "excel", "dta", "dbf", "wk1")
_LISTS_OF_LINKS = ("gwt", "kwt", "swm")
_SIZE_FIRST = re.compile(r"\s*[1-9][0-9]*[ \t]*\n[^,;]*$|\s*[1-9][0-9]*[ \t]*\n\s*\S+ ")
# GeoDa's "0 N map variable", above the two words of a GAL record or the three of a link.
_GEODA = re.compile(r"\s*0 +[1-9]\d* +[^\W\d]\S* +[^\W\d]\S* *\n\s*\S+[ \t]+\S+([ \t]+\S+)? *\n")
_GEODA_HEADER = re.compile(r"^[ \t]*(\d+|[01]\s+\d+[ \t]+\S+[ \t]+\S.*)[ \t]*$", re.MULTILINE)
_GEOBUGS = re.compile(r"\s*(#.*\s+)*list\s*\(")


def read_contents(
    file: Path,
    format: str | None,
    options: Options,
    sheet: str | int | None,
    variable: str | None,
    encoding: str | None,
) -> Contents:
    """What a file holds, in the given format or in the one that it shows."""
    raw = file.read_bytes()
    suffix = file.suffix.lower().lstrip(".")
    format = format or _binary_format(raw, suffix)
    text = ""
    if format not in _BINARY:
        text = decode(raw, encoding)
        format = format or _text_format(text, suffix, options)
    _check_options(str(format), options, sheet, variable)
    readers: dict[str | None, Callable[[], Contents | list[Row]]] = {
        "gal": lambda: read_gal(word_rows(text)),
        "gwt": lambda: read_gwt(word_rows(text), options.decimal, kernel=False),
        "kwt": lambda: read_gwt(word_rows(text), options.decimal, kernel=True),
        "inla": lambda: read_inla(word_rows(text)),
        "geobugs": lambda: read_geobugs(text),
        "mtx": lambda: read_market(text),
        "spmatrix": lambda: read_spmatrix(word_rows(text), options),
        "swm": lambda: read_swm(file, raw),
        "mat": lambda: read_mat(raw, variable),
        "excel": lambda: read_excel(raw, sheet),
        "wk1": lambda: read_wk1(raw, encoding),
        "dta": lambda: read_dta(raw, encoding, dates="time" in options.columns.columns),
        "dbf": lambda: read_dbf(file, raw),
    }
    if format not in readers:
        cells, delimiter = split_text(text, options.delimiter)
        return read_table(cells, replace(options, delimiter=delimiter))
    if isinstance(rows := readers[format](), Contents):
        return rows
    # Most .dbf files hold a map's attributes, so there the place of a column proves nothing.
    settled = {"has_names": format in ("dta", "dbf"), "by_place": format != "dbf"}
    return read_table(rows, replace(options, delimiter=None, **settled))  # type: ignore[arg-type]


def _check_options(
    format: str, options: Options, sheet: str | int | None, variable: str | None
) -> None:
    if sheet is not None and format != "excel":
        raise ValueError("sheet= is for Excel workbooks, and this is not one.")
    if variable is not None and format != "mat":
        raise ValueError("variable= is for MATLAB files, and this is not one.")
    if format in _TABLES:
        return
    if options.columns.is_made:
        raise ValueError(
            f"origin=, target=, weight= and time= are for tables, not for {format!r} files."
        )
    own_layout = "edges" if format in _LISTS_OF_LINKS else None
    if options.layout not in (None, own_layout) or options.delimiter or options.header is not None:
        raise ValueError(
            f"layout=, header= and delimiter= are for tables, not for {format!r} files."
        )


def _binary_format(raw: bytes, suffix: str) -> str | None:
    if raw.startswith(b"\x1f\x8b"):
        raise ValueError("The file is compressed. Unpack it first.")
    signs = {
        "excel": raw.startswith((b"PK\x03\x04", *XLS_MARKS)) or suffix in ("xlsx", "xlsm"),
        "dta": raw.startswith(b"<stata_dta>") or suffix == "dta",
        "wk1": raw.startswith(WK1_MARKS),
        "mat": re.match(rb"MATLAB \d\.\d MAT-file", raw),
        "dbf": is_dbf(raw),
        "swm": SWM_HEADER.match(raw),
    }
    # People give these endings to text too, but text of any encoding has no four zeros running.
    named = suffix if suffix in signs and bytes(4) in raw[:4096] else None
    return next((format for format, sign in signs.items() if sign), named)


def _text_format(text: str, suffix: str, options: Options) -> str:
    if text.lstrip()[:14].lower() == "%%matrixmarket":
        return "mtx"
    if suffix in ("gal", "gwt", "mtx"):
        return suffix
    geoda = _GEODA.match(text) if options.header is None and not options.columns.is_made else None
    if suffix == "kwt" and _GEODA_HEADER.search(text[:4096]):
        return "kwt"
    if geoda:
        return "gwt" if geoda[1] else "gal"
    if _GEOBUGS.match(text):
        return "geobugs"
    if options.layout or options.delimiter or options.columns.is_made:
        return "csv"
    if suffix in ("csv", "tsv"):  # a lone number may be a title, unless it counts the rows
        is_counted = _SIZE_FIRST.match(text) and int(text.split()[0]) == len(word_rows(text)) - 1
        if not is_counted or re.search("[,;]", text):
            return "csv"
    rows = word_rows(text) if suffix in ("graph", "adj", "inla") or _SIZE_FIRST.match(text) else []
    if rows and is_inla(rows):
        return "inla"
    return "spmatrix" if _SIZE_FIRST.match(text) else "csv"
