"""What passes between the reader of a format and :func:`read_weights`."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import pandas as pd
from scipy import sparse

from spatialpanel._checks import listing

FORMATS = ("csv", "tsv", "excel", "dta", "gal", "gwt", "spmatrix", "mtx")
SUFFIXES = {f".{name}": name for name in ("csv", "tsv", "dta", "gal", "gwt", "mtx")} | {
    ".tab": "tsv",
    ".xlsx": "excel",
    ".txt": "spmatrix",
}


class Row(NamedTuple):
    """One line of a text file, or one row of a sheet, with its number for messages."""

    line: int
    cells: list[str]


@dataclass(frozen=True)
class Options:
    """The user's answers to what a file leaves open. None means: tell from the file."""

    layout: str | None = None
    header: bool | None = None
    delimiter: str | None = None
    decimal: str | None = None
    symmetric: bool | None = None


@dataclass(frozen=True)
class Contents:
    """The numbers in a file, before they are taken for weights."""

    matrix: sparse.coo_array
    labels: pd.Index | None
    # A list of links names only the entities that have one, though it may declare their number.
    lists_links: bool = False
    declared: int | None = None
    # Why the numbers may be distances, if they may.
    distances: str | None = None


def format_of(path: Path) -> str:
    """The format that the name of a file to be written asks for."""
    if path.suffix.lower() not in SUFFIXES:
        raise ValueError(
            f"The name {path.name!r} does not say which format to write. End it in one of "
            f"{listing(SUFFIXES, 20)}, or pass format=."
        )
    return SUFFIXES[path.suffix.lower()]
