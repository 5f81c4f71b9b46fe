"""Lotus 1-2-3 worksheets (.wk1), in which older MATLAB toolboxes keep their weights.

libpysal's reader is not used: it skips text and negative numbers, loses an entity whose row is
all zeros, and exchanges rows with columns.
"""

import math
import struct
from collections.abc import Iterator

from spatialpanel.weights.files.cells import spell_number
from spatialpanel.weights.files.contents import Row, damage_explained
from spatialpanel.weights.files.decoding import decode

WK1_MARKS = (b"\0\0\2\0\4\4", b"\0\0\2\0\6\4")
_END, _INTEGER, _NUMBER, _LABEL, _FORMULA = 1, 13, 14, 15, 16
_MOST_COLUMNS, _MOST_ROWS = 256, 16_384


def read_wk1(raw: bytes, encoding: str | None) -> list[Row]:
    """The rows of the worksheet."""
    if not raw.startswith(WK1_MARKS):
        raise ValueError("This does not start as a .wk1 worksheet does.")
    cells, labels = {}, {}
    with damage_explained("a .wk1 worksheet"):
        for kind, body in _records(raw):
            if _INTEGER <= kind <= _FORMULA:
                # A cell starts with its format, its column and its row.
                place = struct.unpack_from("<xHH", body)
                if kind == _LABEL:
                    labels[place] = body[6:].partition(b"\0")[0]  # After a mark of alignment.
                    continue
                (value,) = struct.unpack_from("<h" if kind == _INTEGER else "<d", body, 5)
                cells[place] = spell_number(value) if math.isfinite(value) else "#N/A"
    if labels:
        text = b"\n".join(b" ".join(label.splitlines()) for label in labels.values())
        cells |= dict(zip(labels, map(str.strip, decode(text, encoding).split("\n"))))
    if _is_from_libpysal(raw, list(cells)):
        cells = {(row, column): cell for (column, row), cell in cells.items()}
    width, length = (1 + max((place[at] for place in cells), default=-1) for at in (0, 1))
    if width > _MOST_COLUMNS or length > _MOST_ROWS:
        raise ValueError("The worksheet is damaged: it has a cell beyond its last row or column.")
    return [Row(y + 1, [cells.get((x, y), "") for x in range(width)]) for y in range(length)]


def _records(raw: bytes) -> Iterator[tuple[int, bytes]]:
    """Each record is its kind, its length, and that many bytes."""
    at = 0
    while at + 4 <= len(raw):
        kind, length = struct.unpack_from("<HH", raw, at)
        if kind == _END:
            return
        yield kind, raw[at + 4 : at + 4 + length]
        at += 4 + length
    raise ValueError("it is cut short.")


def _is_from_libpysal(raw: bytes, places: list[tuple[int, int]]) -> bool:
    """libpysal writes a cell's row where Lotus has its column, so its files are transposed.

    It is known by its opening records, and by a full square of cells in that exchanged order.
    """
    size = math.isqrt(len(places))
    opening = struct.pack("<8H", 6, 8, 0, 0, size, size, 150, 6)
    return raw[6:22] == opening and places == [divmod(at, size) for at in range(size**2)]
