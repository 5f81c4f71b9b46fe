"""ArcGIS's spatial weights matrix (.swm) and its dBASE tables (.dbf), through libpysal."""

import re
import struct
from contextlib import closing
from pathlib import Path

import numpy as np

from spatialpanel._checks import require
from spatialpanel.weights.edges import Links, link_matrices
from spatialpanel.weights.files.cells import spell_cell
from spatialpanel.weights.files.contents import Contents, Row, damage_explained
from spatialpanel.weights.limits import check_entities

# A line of text, the number of entities, and 0 or 1 for whether the rows are standardised.
SWM_HEADER = re.compile(rb"[^\0\n;]*;[^\0\n]*\n(.{4})[\0\1]\0\0\0", re.DOTALL)
# The version and date, the number of records, and the lengths of the header and of a record.
_DBF_HEADER = struct.Struct("<4xIHH")
_DBF_VERSIONS = (b"\x03", b"\x04", b"\x30", b"\x83", b"\x8b")


def is_dbf(raw: bytes) -> bool:
    """Whether the bytes start as a dBASE table does: a header that ends where it says."""
    if len(raw) < 65 or not raw.startswith(_DBF_VERSIONS) or raw[2] > 12 or raw[3] > 31:
        return False
    start = _DBF_HEADER.unpack_from(raw)[1]
    return start % 32 == 1 and raw[start - 1 : start] == b"\r" and raw[43:44].isalpha()


def read_swm(file: Path, raw: bytes) -> Contents:
    """A record for each entity, in the file's order, with its neighbours and their weights."""
    io = require("libpysal.io", "geo", "Reading an ArcGIS .swm file")
    if not (header := SWM_HEADER.match(raw)):
        raise ValueError("This does not start as an ArcGIS .swm file does.")
    size = int.from_bytes(header[1], "little")
    check_entities("Entities declared", size)
    with damage_explained("an ArcGIS .swm file"), closing(io.open(str(file), "r", "swm")) as source:
        w = source.read()
        unread = len(raw) - source.file.tell()
    if unread or len(w.neighbors) != size:
        raise ValueError(
            f"The records do not make up the {size:,} entities that the header declares. The file "
            "is damaged, or libpysal wrote it with islands, which it cannot read back: write GAL."
        )
    origins = [origin for origin, near in w.neighbors.items() for _ in near]
    targets = [target for near in w.neighbors.values() for target in near]
    values = np.array([value for origin in w.neighbors for value in w.weights[origin]], float)
    matrices, labels = link_matrices(Links(origins, targets, values), list(w.neighbors))
    return Contents(matrices[None], labels, says_weights=True)


def read_dbf(file: Path, raw: bytes) -> list[Row]:
    """The names of the fields, and then a row for each record that is not marked as deleted."""
    io = require("libpysal.io", "geo", "Reading a .dbf file")
    if not is_dbf(raw):
        raise ValueError("This does not start as a dBASE table does.")
    count, start, length = _DBF_HEADER.unpack_from(raw)
    # One more byte may mark the end of the file.
    if (
        not length
        or len(raw[start + count * length :].strip(b"\x1a\0"))
        or (len(raw) < start + count * length)
    ):
        raise ValueError(f"The table does not hold the {count:,} records that it declares.")
    # libpysal answers a request for a deleted record with the next one.
    live = [at for at in range(count) if raw[start + at * length] != ord("*")]
    what = "a dBASE table whose text is UTF-8"
    with damage_explained(what), closing(io.open(str(file), "r", "dbf")) as table:
        records = [(0, table.header), *((at + 1, table.read_record(at)) for at in live)]
    return [Row(line, [spell_cell(cell) for cell in cells]) for line, cells in records]
