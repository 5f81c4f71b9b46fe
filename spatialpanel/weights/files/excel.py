"""Excel workbooks, through openpyxl, or through xlrd for the old .xls."""

import io
import zipfile
from collections.abc import Callable, Iterable
from contextlib import closing
from pathlib import Path
from typing import Any

from spatialpanel._checks import check_size, listing, require, suggestion
from spatialpanel.weights.files.cells import spell_cell, spell_number
from spatialpanel.weights.files.contents import Row, damage_explained
from spatialpanel.weights.limits import MOST_TABLE_ENTITIES, check_bytes

MOST_ROWS = 1_048_576
_MOST_CELLS = (MOST_TABLE_ENTITIES + 1) ** 2
_WORKBOOK = "an Excel workbook"
# The container of Excel 5 to 2003, and the first record of Excel 2, 3 and 4.
XLS_MARKS = (b"\xd0\xcf\x11\xe0", b"\t\0\x04\0", b"\t\x02\x06\0", b"\t\x04\x06\0")

_Sheet = list[tuple[Any, ...]]


def read_excel(raw: bytes, sheet: str | int | None) -> list[Row]:
    """The rows of the chosen sheet, or of the only sheet that holds a table."""
    cells = _read_xls(raw, sheet) if raw.startswith(XLS_MARKS) else _read_xlsx(raw, sheet)
    return [Row(n, [spell_cell(cell).strip() for cell in row]) for n, row in enumerate(cells, 1)]


def _read_xls(raw: bytes, sheet: str | int | None) -> _Sheet:
    xlrd = require("xlrd", "excel", "Reading an old .xls workbook")
    what = "an old .xls workbook (one with a password must first be saved without it)"
    with damage_explained(what):
        book = xlrd.open_workbook(file_contents=raw, logfile=io.StringIO(), ragged_rows=True)

    def value(cell: Any) -> Any:
        # xlrd gives an error, a date and a truth value as numbers, which would pass for weights.
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        return None if cell.value == "" else cell.value

    def cells(page: Any) -> _Sheet:
        with damage_explained(what):
            return [tuple(map(value, row)) for row in page.get_rows()]

    return _choose({page.name: page for page in book.sheets()}, sheet, cells)[1]


def _read_xlsx(raw: bytes, sheet: str | int | None) -> _Sheet:
    openpyxl = require("openpyxl", "excel", "Reading an Excel file")
    with damage_explained(_WORKBOOK), zipfile.ZipFile(io.BytesIO(raw)) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
    check_bytes("Bytes in the unpacked workbook", unpacked)

    def load(data_only: bool) -> Any:
        with damage_explained(_WORKBOOK):
            return closing(openpyxl.load_workbook(io.BytesIO(raw), True, data_only=data_only))

    with load(data_only=False) as book:
        name, cells = _choose({page.title: page for page in book.worksheets}, sheet, _cells)
    if any(_is_formula(cell) for row in cells for cell in row):
        with load(data_only=True) as book:
            cells = _results(cells, _cells(book[name]))
    return cells


def _choose(
    pages: dict[str, Any], sheet: str | int | None, cells: Callable[[Any], _Sheet]
) -> tuple[str, _Sheet]:
    names = list(pages)
    if sheet is not None:
        name = names[sheet] if isinstance(sheet, int) and 0 <= sheet < len(names) else sheet
        if name not in pages:
            raise ValueError(
                f"sheet={sheet!r} is not one of {listing(names)}.{suggestion(sheet, names)}"
            )
        return str(name), cells(pages[str(name)])
    sheets = {name: cells(page) for name, page in pages.items()}
    tables = [
        name
        for name, rows in sheets.items()
        if any(len(row) - row.count(None) > 1 for row in rows) or len(sheets) == 1
    ]
    if len(tables) != 1:
        raise ValueError(
            f"The workbook has the sheets {listing(tables or names)}. Say which holds the "
            "weights with sheet=."
        )
    return tables[0], sheets[tables[0]]


def _cells(page: Any) -> _Sheet:
    rows: _Sheet = []
    total = 0
    with damage_explained(_WORKBOOK):
        # The size that a sheet declares is often wrong, and would be padded with empty cells.
        page.reset_dimensions()
        for row in page.iter_rows(values_only=True):
            rows.append(tuple(row))
            total += len(row)
            if len(rows) > MOST_ROWS or total > _MOST_CELLS:
                break
    advice = "Check that this size is meant."
    check_size("Rows in the sheet", len(rows), MOST_ROWS, 100 * len(rows), advice)
    check_size("Cells in the sheet", total, _MOST_CELLS, 40 * total, advice)
    return rows


def _is_formula(cell: Any) -> bool:
    return cell.startswith("=") if isinstance(cell, str) else "Formula" in type(cell).__name__


def _results(formulas: _Sheet, results: _Sheet) -> _Sheet:
    """The stored results; a workbook that no spreadsheet has opened has none."""
    for line, (written, computed) in enumerate(zip(formulas, results), 1):
        for formula, result in zip(written, computed):
            # A formula that can give "" has an empty result by design.
            if result is None and _is_formula(formula) and '""' not in str(formula):
                raise ValueError(
                    f"Row {line} has a formula with no stored result. Open the workbook in a "
                    "spreadsheet and save it again."
                )
    return results


def write_excel(path: Path, table: Iterable[list[Any]]) -> None:
    """Write the rows to a workbook of one sheet."""
    openpyxl = require("openpyxl", "excel", "Writing an Excel file")
    book = openpyxl.Workbook(write_only=True)
    page = book.create_sheet("weights")

    def typed(value: Any) -> Any:
        if value == 0:
            return 0
        # Left to itself, openpyxl takes "=a" for a formula and rounds floats to 16 digits.
        # A spreadsheet would round an integer label of more than 15 digits.
        numeric = isinstance(value, float) or (isinstance(value, int) and abs(value) < 10**15)
        cell = openpyxl.cell.WriteOnlyCell(page, spell_number(value) if numeric else str(value))
        cell.data_type = "n" if numeric else "s"
        return cell

    for row in table:
        page.append([typed(value) for value in row])
    book.save(path)
