"""Stata data sets, through pandas."""

import io
import re
import struct
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import pandas as pd

from spatialpanel._checks import check_size
from spatialpanel.weights.files.cells import ROW_NUMBER, spell_cell
from spatialpanel.weights.files.contents import Row, damage_explained
from spatialpanel.weights.files.decoding import decode
from spatialpanel.weights.limits import MOST_LINKS, check_table

_HEADER = re.compile(
    rb"<stata_dta><header><release>(\d+)</release><byteorder>(LSF|MSF)</byteorder>"
    rb"<K>(.{2,4}?)</K><N>(.{4,8}?)</N>",
    re.DOTALL,
)


def read_dta(raw: bytes, encoding: str | None, dates: bool) -> list[Row]:
    """The names of the variables, and then a row for each observation.

    With ``dates``, a variable that Stata shows as dates is spelt so, and not as its count.
    """
    release = _check_header(raw)
    with damage_explained("a Stata data set"):
        frame = pd.read_stata(io.BytesIO(raw), convert_dates=dates)
    text = [name for name in frame if not pd.api.types.is_numeric_dtype(frame[name])]
    if len(text) == 1 and frame.shape[1] == len(frame) + 1 > 3:
        # Stata appends a new variable, so the labels of a matrix often come last.
        frame = frame[text + [name for name in frame if name not in text]]
    table = [list(frame.columns), *frame.astype(object).to_numpy().tolist()]
    cells = [[spell_cell(cell) for cell in row] for row in table]
    if release < 118:
        cells = _recoded(cells, encoding)
    # pandas falls back to Latin-1 where a Unicode data set holds something else.
    elif any(x.encode() not in raw for x in {x for row in cells for x in row if not x.isascii()}):
        raise ValueError("This cannot be read as a Stata data set: some of its text is damaged.")
    return [Row(line, [cell.strip() for cell in row]) for line, row in enumerate(cells)]


def _check_header(raw: bytes) -> int:
    """The release of the format, once the declared size is known to be sane."""
    if found := _HEADER.match(raw):
        release, order = int(found[1]), "little" if found[2] == b"LSF" else "big"
        width, length = (int.from_bytes(found[at], order) for at in (3, 4))  # type: ignore[arg-type]
    elif len(raw) >= 10 and 102 <= raw[0] <= 115 and raw[2] == 1:
        release = raw[0]
        width, length = struct.unpack_from(">HI" if raw[1] == 1 else "<HI", raw, 4)
    else:
        raise ValueError("This is not a Stata data set. If it is another format, pass format=.")
    check_table(width - 1)
    check_size("Observations declared", length, MOST_LINKS, 300 * length, "Is the file damaged?")
    if width * length > len(raw):
        raise ValueError(f"The data set is too short for its {length:,} declared observations.")
    return release


def _recoded(cells: list[list[str]], encoding: str | None) -> list[list[str]]:
    """Before Stata 14 text was in the machine's code page, which pandas reads as Latin-1."""
    foreign = list({cell: None for row in cells for cell in row if not cell.isascii()})
    text = decode("\n".join(foreign).encode("latin-1"), encoding)
    decoded = dict(zip(foreign, text.split("\n"), strict=bool(foreign)))
    return [[decoded.get(cell, cell) for cell in row] for row in cells]


def write_dta(path: Path, table: Iterable[list[Any]], layout: str) -> None:
    """Write a table whose first row is its header, for Stata 14 and later."""
    header, *rows = table
    if layout != "edges":
        # Labels are seldom legal names of variables, so the columns just follow the rows.
        header = [header[0], *(f"column{at}" for at in range(1, len(header)))]
    frame = pd.DataFrame(rows, columns=header)
    for name in frame.select_dtypes("integer"):
        if frame[name].abs().max() >= 2**53:
            frame[name] = frame[name].astype(str)  # Stata's widest number would round them.
        elif frame[name].abs().max() > 2_000_000_000:
            frame[name] = frame[name].astype(float)
    frame.drop(columns=ROW_NUMBER, errors="ignore").to_stata(path, write_index=False, version=118)
