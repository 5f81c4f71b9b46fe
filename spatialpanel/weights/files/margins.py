"""Tell a table from the titles, notes and empty columns around it."""

import re
from itertools import compress, count

from spatialpanel.weights.files.cells import is_number
from spatialpanel.weights.files.contents import Row

_YEAR = re.compile(r"(19|20)\d\d")


def filled(row: Row) -> list[str]:
    """The cells that are not blank."""
    return [cell for cell in row.cells if cell]


def used_columns(rows: list[Row]) -> list[int]:
    """The positions of the columns that are not wholly blank."""
    return sorted({at for row in rows for at in compress(count(), row.cells)})


def is_words(row: Row) -> bool:
    """Whether a row holds no numbers but years."""
    return all(not is_number(cell) or _YEAR.fullmatch(cell) for cell in row.cells)


def is_note(row: Row, width: int) -> bool:
    """Whether a row is words, too few to be the header of a table of this width."""
    cells = filled(row)
    if is_number(cells[0]):
        return False
    if len(cells) == 1 or cells[0].startswith("# "):
        return True
    return is_words(row) and len(cells) < width - 1


def without_notes(rows: list[Row], width: int) -> list[Row]:
    """The rows down to the last that is not a note."""
    stop = len(rows)
    while stop and is_note(rows[stop - 1], width):
        stop -= 1
    return rows[:stop]
