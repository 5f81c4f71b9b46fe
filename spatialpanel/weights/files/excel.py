"""Excel workbooks, through openpyxl."""

from __future__ import annotations

import io
import warnings
import zipfile
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

from spatialpanel._checks import check_size, listing, require, suggestion
from spatialpanel.weights.files.cells import spell_number
from spatialpanel.weights.files.contents import Row
from spatialpanel.weights.limits import MOST_TABLE_ENTITIES, check_bytes

MOST_ROWS = 1_048_576
_MOST_CELLS = (MOST_TABLE_ENTITIES + 1) ** 2

_Sheet = list[tuple[Any, ...]]


@contextmanager
def _damage_explained() -> Iterator[None]:
    """openpyxl meets damage with errors of many types, and warns of styles that we ignore."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except Exception as error:
        raise ValueError(f"This cannot be read as an Excel workbook: {error}") from error


def read_excel(raw: bytes, sheet: str | int | None) -> list[Row]:
    """The rows of the chosen sheet, or of the only sheet that holds a table."""
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError(
            "This is an old .xls workbook, or one with a password. Save it as plain .xlsx or CSV."
        )
    openpyxl = require("openpyxl", "excel", "Reading an Excel file")
    with _damage_explained(), zipfile.ZipFile(io.BytesIO(raw)) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
    check_bytes("Bytes in the unpacked workbook", unpacked)

    def load(data_only: bool) -> Any:
        with _damage_explained():
            return closing(openpyxl.load_workbook(io.BytesIO(raw), True, data_only=data_only))

    with load(data_only=False) as book:
        name, cells = _choose({page.title: page for page in book.worksheets}, sheet)
    if any(_is_formula(cell) for row in cells for cell in row):
        with load(data_only=True) as book:
            cells = _results(cells, _cells(book[name]))
    return [Row(line, [_text(cell) for cell in row]) for line, row in enumerate(cells, 1)]


def _choose(pages: dict[str, Any], sheet: str | int | None) -> tuple[str, _Sheet]:
    names = list(pages)
    if sheet is not None:
        name = names[sheet] if isinstance(sheet, int) and 0 <= sheet < len(names) else sheet
        if name not in pages:
            raise ValueError(
                f"sheet={sheet!r} is not one of {listing(names)}.{suggestion(sheet, names)}"
            )
        return str(name), _cells(pages[str(name)])
    sheets = {name: _cells(page) for name, page in pages.items()}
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
    with _damage_explained():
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


def _text(cell: Any) -> str:
    if isinstance(cell, float):
        return spell_number(cell)
    return "" if cell is None else str(cell).strip()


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
