"""What passes between the reader of a format and :func:`read_weights`."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from scipy import sparse

from spatialpanel._checks import check_choice, listing
from spatialpanel.weights.column_names import WEIGHT, named, names_cost, names_distance
from spatialpanel.weights.edge_columns import Choice

FORMATS = ("csv", "tsv", "excel", "dta", "gal", "gwt", "spmatrix", "mtx")
READ_ONLY_FORMATS = ("kwt", "inla", "geobugs", "swm", "dbf", "mat", "wk1")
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
    drop_diagonal: bool | None = None
    columns: Choice = field(default_factory=Choice)
    values: str | None = None
    # What the format itself settles: that a table's first row names its variables, and whether
    # its first two columns may be taken for the ends of links when nothing else says so.
    has_names: bool = False
    by_place: bool = True

    def __post_init__(self) -> None:
        check_choice("values", self.values, (None, "weights", "binary", "inverse"))
        for name in ("symmetric", "drop_diagonal"):
            check_choice(name, getattr(self, name), (None, True, False))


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
    # Whether the file or the user says that the numbers are weights.
    says_weights: bool = False
    # The name of the column that held the numbers.
    column: str | None = None
    # A kernel gives each entity a weight on itself.
    kernel: bool = False
    # Whether the labels look like a program's names for columns, such as W1, W2, ...
    made_up: bool = False
    # The matrix of each period, where the links change over time. ``matrix`` is then the first.
    periods: dict[Any, sparse.coo_array] | None = None
    # Whether a link that is listed one way may stand for both.
    may_be_halved: bool = False

    @classmethod
    def of_links(
        cls,
        matrices: dict[Any, sparse.coo_array],
        labels: pd.Index | None,
        column: Any,
        says_weights: bool,
    ) -> "Contents":
        """Those of an edge list, with a matrix for each period or for the period None."""
        says_weights = says_weights or bool(named([column], WEIGHT))
        distant = not says_weights and (names_distance(column) or names_cost(column))
        return cls(
            next(iter(matrices.values())),
            labels,
            lists_links=True,
            distances=f"The column {column!r} seems to hold distances" if distant else None,
            says_weights=says_weights,
            column=column,
            periods=None if None in matrices else matrices,
            may_be_halved=True,
        )


@contextmanager
def damage_explained(what: str) -> Iterator[None]:
    """Other libraries meet damage with errors of many types."""
    try:
        yield
    except Exception as error:
        raise ValueError(f"This cannot be read as {what}: {error}") from error


def format_of(path: Path) -> str:
    """The format that the name of a file to be written asks for."""
    if path.suffix.lower() not in SUFFIXES:
        raise ValueError(
            f"The name {path.name!r} does not say which format to write. End it in one of "
            f"{listing(SUFFIXES, 20)}, or pass format=."
        )
    return SUFFIXES[path.suffix.lower()]
