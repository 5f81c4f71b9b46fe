"""A table as a Word document or an Excel workbook, in which every cell is text."""

import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from spatialpanel._checks import require
from spatialpanel._files import is_marked_archive, mark_archive, replacing
from spatialpanel.reporting.text_tables import Table, paragraph_of

_CONTROL = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")
# In points: the usual and the least type, a cell's two margins, and the page's text.
_TYPE, _LEAST_TYPE, _MARGINS, _PAGE = 10, 8, 12, 432
_DIGIT = 0.64  # of the type's size, in a wide font


def _refuse_control_characters(table: Table, others: Sequence[str]) -> None:
    for text in (*(cell for row in table.all_rows for cell in row), *others):
        if _CONTROL.search(text):
            raise ValueError(f"{text!r} holds a control character, which Office cannot store.")


def write_excel(table: Table, notes: Sequence[str], path: Any, overwrite: bool) -> None:
    """One sheet, with columns as wide as their cells."""
    book = require("openpyxl", "excel", "Writing a workbook").Workbook()
    _refuse_control_characters(table, notes)
    for down, cells in enumerate([*table.all_rows, *([note] for note in notes)], 1):
        for across, text in enumerate(cells, 1):
            book.active.cell(down, across, text).data_type = "s"
    for across, size in enumerate(table.natural_widths(), 1):
        book.active.column_dimensions[book.active.cell(1, across).column_letter].width = size + 3
    with replacing(path, is_marked_archive, overwrite) as temporary:
        book.save(temporary)
        mark_archive(temporary)


def write_word(
    table: Table,
    notes: Sequence[str],
    path: Any,
    caption: str | None,
    append: bool,
    overwrite: bool,
) -> None:
    """A table with horizontal rules only, between its caption and its notes."""
    try:
        docx = require("docx", "word", "Writing a Word document")
    except ImportError as error:  # on PyPI the name docx belongs to another, abandoned package
        raise ImportError(re.sub(r"\bdocx\b", "python-docx", str(error))) from error
    _refuse_control_characters(table, [*notes, str(caption)])
    path, points = os.path.expanduser(path), docx.shared.Pt
    try:
        document = docx.Document(path if append and os.path.exists(path) else None)
    except docx.opc.exceptions.PackageNotFoundError:
        raise ValueError(f"{path!r} is not a Word document, so no table can be added.") from None
    if caption is not None:
        heading = document.add_paragraph()
        heading.add_run(str(caption)).bold = True
        heading.alignment = docx.enum.text.WD_ALIGN_PARAGRAPH.CENTER
        heading.paragraph_format.keep_with_next = True
        heading.paragraph_format.space_before = points(12)
    rows, first = table.all_rows, int(table.header is not None)
    size, widths = _fitted_to_page(table)
    grid = document.add_table(len(rows), len(widths))
    grid.autofit, grid.alignment = False, docx.enum.table.WD_TABLE_ALIGNMENT.CENTER
    for column, width in zip(grid.columns, widths):
        column.width = points(width)
    # A style also sizes the empty cells, which would otherwise set the height of their rows.
    if (name := f"Table text {size}") not in document.styles:
        style = document.styles.add_style(name, docx.enum.style.WD_STYLE_TYPE.PARAGRAPH)
        style.font.size, style.paragraph_format.line_spacing = points(size), 1.0
        style.paragraph_format.space_before = style.paragraph_format.space_after = points(1)
    style, aligned = document.styles[name], docx.enum.text.WD_ALIGN_PARAGRAPH
    numbers = aligned.CENTER if table.has_marks else aligned.RIGHT
    ruled = {0, first, *(first + position for position in table.breaks)}
    for down, (row, texts) in enumerate(zip(grid.rows, rows)):
        for across, (cell, text) in enumerate(zip(row.cells, texts)):
            cell.width, paragraph = points(widths[across]), cell.paragraphs[0]
            paragraph.text, paragraph.style = text, style
            paragraph.alignment = aligned.LEFT if across < table.n_left else numbers
            sides = (["top"] if down in ruled else []) + (
                ["bottom"] if down == len(rows) - 1 else []
            )
            _draw_rules(docx, cell, sides)
    if first:  # repeat the header on each page
        grid.rows[0]._tr.get_or_add_trPr().append(docx.oxml.OxmlElement("w:tblHeader"))
    # Word joins two tables that have no paragraph between them, so this one is always written.
    document.add_paragraph().add_run(paragraph_of(notes)).font.size = points(_TYPE - 1)
    joins_others = append and os.path.isfile(path) and not is_marked_archive(Path(path))
    advice = "pass append=True to add the table at its end, "
    with replacing(path, is_marked_archive, overwrite or append, advice) as temporary:
        document.save(str(temporary))
        if not joins_others:
            mark_archive(temporary)


def _fitted_to_page(table: Table) -> tuple[int, list[float]]:
    """The type's size and the columns' widths. Lines may break, but never inside a number."""
    whole = np.array(table.natural_widths()) * _DIGIT
    words = _DIGIT * np.array(
        [max(map(len, " ".join(cells).split()), default=1) for cells in zip(*table.all_rows)]
    )
    words[: table.n_left] = whole[: table.n_left]
    room = _PAGE - _MARGINS * len(whole)
    size = int(np.clip(room / max(whole.sum(), 1), _LEAST_TYPE, _TYPE))
    share = np.clip((room / size - words.sum()) / max((whole - words).sum(), 1), 0, 1)
    return size, (size * (words + share * (whole - words)) + _MARGINS).tolist()


def _draw_rules(docx: Any, cell: Any, sides: list[str]) -> None:
    """python-docx has no interface to a cell's borders, so they are written as XML."""
    if sides:
        rules = "".join(f'<w:{side} w:val="single" w:sz="6"/>' for side in sides)
        borders = f"<w:tcBorders {docx.oxml.ns.nsdecls('w')}>{rules}</w:tcBorders>"
        cell._tc.get_or_add_tcPr().append(docx.oxml.parse_xml(borders))
