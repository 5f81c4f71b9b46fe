"""CSV and its relatives: text in which one character separates the cells."""

import csv
import io
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from spatialpanel.weights.files.cells import spell_number
from spatialpanel.weights.files.contents import Row
from spatialpanel.weights.limits import check_table

# The comma comes last, because beside any of the others it is a decimal mark.
_DELIMITERS = "\t;|,"
_QUOTED = re.compile(r'"[^"]*"')
# A spreadsheet runs a cell that starts with one of =+-@ as a formula, unless an apostrophe leads.
_FORMULA = re.compile(r"'*[=+\-@]")


def split_text(text: str, delimiter: str | None) -> tuple[list[Row], str]:
    """The rows of trimmed cells, and the delimiter that was used."""
    if declared := re.match(r'"?sep=(.)"?[^\w\n]*\n', text):
        delimiter, text = delimiter or declared[1], text[declared.end() - 1 :]
    delimiter = delimiter or _find_delimiter(text)
    if delimiter == " ":
        text = "\n".join(line.replace("\t", " ").strip() for line in text.split("\n"))
    # Without this, a space after a closing quote would be an error.
    text = re.sub(r'" +$', '"', text, flags=re.MULTILINE)
    if delimiter != " " and f'" {delimiter}' in text.replace(f'"" {delimiter}', ""):
        text = text.replace(f'" {delimiter}', f'"{delimiter}')
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True, strict=True)
    rows, guarded = [], "'" in text
    try:
        for cells in reader:
            check_table(len(cells) - 1)
            cells = [cell.strip() for cell in cells]
            rows.append(Row(reader.line_num, list(map(_unguard, cells)) if guarded else cells))
    except csv.Error as error:
        raise ValueError(
            f"Line {reader.line_num} cannot be split at {delimiter!r}: {error}. Check its "
            "quotation marks, or pass delimiter=."
        ) from error
    return rows, delimiter


def _find_delimiter(text: str) -> str:
    head = text.split("\n", 200)[:200]
    lines = [_QUOTED.sub("x", line) for line in head if line.strip() and not line.startswith("#")]
    counts = {mark: sum(mark in line.rstrip(" ") for line in lines) for mark in _DELIMITERS}
    most = max(counts.values())
    if 2 * most < len(lines) and 2 * sum(" " in line.strip() for line in lines) > len(lines) + most:
        return " "
    return next(mark for mark in _DELIMITERS if counts[mark] >= 0.7 * most)


def _unguard(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def write_delimited(path: Path, table: Iterable[list[Any]], delimiter: str, plain: bool) -> None:
    """Write the rows. Unless they are ``plain`` ASCII, a mark tells Excel that they are UTF-8."""
    with path.open("w", encoding="ascii" if plain else "utf-8-sig", newline="") as file:
        for row in table:
            file.write(delimiter.join(map(_spell, row)) + "\n")


def _spell(cell: Any) -> str:
    if isinstance(cell, float):
        return spell_number(cell)
    text = str(cell)
    if isinstance(cell, str) and _FORMULA.match(text):
        text = f"'{text}"
    return '"' + text.replace('"', '""') + '"' if re.search(r'[",;|# ]', text) else text
