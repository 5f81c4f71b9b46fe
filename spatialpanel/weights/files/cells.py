"""Read the text of cells as numbers and as labels, and spell labels so that they read back."""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._checks import Array, listing
from spatialpanel.weights.labels import as_labels, label_key

# Names for the column of labels. Text alone cannot show that "1001" is not a number, or that
# 1, 2, ... only count the rows, so the files written here say it by these names.
ID, TEXT_ID, ROW_NUMBER = "id", "text_id", "row_number"

_PLAIN = re.compile(r"[+-]?([0-9]+(\.[0-9]*)?|\.[0-9]+)([eE][+-]?[0-9]+)?")
_NUMERIC = re.compile(r"[+\-−]?[.,]?\d[\d.,]*([eE][+-]?\d+)?|true|false", re.IGNORECASE)
_INTEGER = re.compile(r"(0|-?[1-9][0-9]{0,17})(?:[.,]0{1,2}|\.0{4,})?")
_EXPONENT = re.compile(r"[0-9](\.[0-9]{1,20})?[eE]\+[01][0-9]")
_GROUPED = {mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+") for mark in ".,"}
_SPACED = re.compile(r"[+-]?[1-9]\d{0,2}([ '’]\d{3})+([.,]\d*)?")
_MISSING = re.compile(r"nan?|n/a|null|none|-?inf|[.\-]", re.IGNORECASE)
_SHEET_ERROR = re.compile(r"#(N/A|(DIV/0|REF|VALUE|NUM|NULL)!|NAME\?)")
_TRUTH = {"true": 1.0, "false": 0.0}


def is_number(cell: str) -> bool:
    """Whether a cell looks like a number, with either decimal mark."""
    return bool(_NUMERIC.fullmatch(cell) or _SPACED.fullmatch(cell))


def is_zero(cell: str) -> bool:
    """Whether a cell spells out a zero."""
    return ("0" in cell and not cell.strip("+-0.,eE")) or cell.casefold() == "false"


def whole_number(cell: str) -> int | None:
    """The integer that a cell spells without leading zeros, if it does."""
    cell = cell if cell.isascii() else unicodedata.normalize("NFKC", cell)
    if found := _INTEGER.fullmatch(cell):
        return int(found[1])
    # R writes 100000 as 1e+05, and NumPy writes every number with an exponent.
    if _EXPONENT.fullmatch(cell) and float(cell).is_integer() and float(cell) < 2**53:
        return int(float(cell))
    return None


def count_in(cell: str, line: int, what: str) -> int:
    """A size or a position, which must be a whole number."""
    if not re.fullmatch(r"[0-9]{1,40}", cell):
        raise ValueError(f"Line {line} should give {what}, but has {cell[:40]!r}.")
    return int(cell)


def number_table(cells: Iterable[str], decimal: str | None, semicolons: bool) -> dict[str, float]:
    """The value of each distinct cell: zero for a blank, and NaN for what is no number."""
    tidy = {cell: _tidy(cell) for cell in set(cells)}
    decimal = decimal or _decimal_mark(sorted(filter(is_number, tidy.values())), semicolons)
    return {cell: _value(text, decimal) for cell, text in tidy.items()}


def parse_numbers(
    cells: Sequence[str], lines: Sequence[int], decimal: str | None, semicolons: bool = False
) -> Array:
    """One number from each of the lines."""
    table = number_table(cells, decimal, semicolons) | {"": math.nan}
    values = np.array([table[cell] for cell in cells], dtype=float)
    for at in np.flatnonzero(~np.isfinite(values))[:1]:
        raise not_a_number(cells[at], f"Line {lines[at]}")
    return values


def not_a_number(cell: str, where: str) -> ValueError:
    """The error for a cell that should hold a weight."""
    found = repr(cell[:40]) if cell else "nothing"
    hint = ", and check decimal=" if "," in cell else ""
    return ValueError(
        f"{where} has {found} in place of a finite number. Use 0 where there is no link{hint}."
    )


def _tidy(cell: str) -> str:
    text = cell if cell.isascii() else unicodedata.normalize("NFKC", cell).replace("−", "-")
    return re.sub(r"[ '’]", "", text) if _SPACED.fullmatch(text) else text


def _decimal_mark(cells: list[str], semicolons: bool) -> str:
    marked = {mark: [cell for cell in cells if mark in cell] for mark in ".,"}
    # A mark that comes last in a cell, and not between groups of three digits, is decimal.
    proof = {
        mark: next(
            (
                cell
                for cell in marked[mark]
                if cell.rfind(mark) > cell.rfind(other) and not _GROUPED[mark].fullmatch(cell)
            ),
            None,
        )
        for mark, other in (".,", ",.")
    }
    if proof["."] and proof[","]:
        raise ValueError(
            f"The numbers mix two decimal marks, as in {proof['.']!r} and {proof[',']!r}. Use one."
        )
    if proof["."] or proof[","]:
        return "." if proof["."] else ","
    usual, unusual = ",." if semicolons else ".,"
    if marked[unusual]:
        raise ValueError(
            f"In {marked[unusual][0]!r} the {unusual!r} may mark decimals or thousands. Pass "
            f"decimal={unusual!r} for decimals, or decimal={usual!r} for thousands."
        )
    return usual


def _value(text: str, decimal: str) -> float:
    grouping = "," if decimal == "." else "."
    whole, mark, fraction = text.partition(decimal)
    if grouping in text:
        if grouping in fraction or not _GROUPED[grouping].fullmatch(whole):
            return math.nan
        whole = whole.replace(grouping, "")
    text = f"{whole}.{fraction}" if mark else whole
    if _PLAIN.fullmatch(text):
        return float(text)
    return _TRUTH.get(text.casefold(), math.nan) if text else 0.0


def parse_labels(cells: Sequence[str], kind: str = ID) -> list[Any]:
    """Integers if every cell spells one, and otherwise the text."""
    if kind == TEXT_ID:
        return list(cells)
    numbers = {cell: whole_number(cell) for cell in set(cells)}
    if None not in numbers.values():
        return [numbers[cell] for cell in cells]
    # Separate accents and no-break spaces cannot be seen, so they must not make a new entity.
    return [unicodedata.normalize("NFC", cell).replace("\xa0", " ") for cell in cells]


def missing_marks(cells: Iterable[str]) -> list[str]:
    """The cells that stand for a missing label. "NA" does among numbers, but not among names."""
    words = [cell for cell in dict.fromkeys(cells) if not is_number(cell)]
    if all(map(_MISSING.fullmatch, words)):
        return words
    return list(filter(_SHEET_ERROR.fullmatch, words))


def link_labels(origins: list[str], targets: list[str], kind: str) -> tuple[Any, Any, Any]:
    """The labels at both ends of the links, and every entity if the spellings are exact."""
    if kind == TEXT_ID:
        return origins, targets, list(dict.fromkeys(origins + targets))
    if marks := missing_marks(origins + targets):
        raise ValueError(f"Some links have {listing(marks)} in place of a label. Each needs two.")
    ends = parse_labels(origins + targets)
    return ends[: len(origins)], ends[len(origins) :], None


def first_number(labels: Sequence[Any] | pd.Index) -> int | None:
    """0 or 1, if the labels count up from it in order."""
    items = list(labels)
    return next((at for at in (0, 1) if items == list(range(at, at + len(items)))), None)


def labels_of_kind(labels: pd.Index, kind: str) -> pd.Index | None:
    """No labels where they are marked as row numbers, and still are."""
    return None if kind == ROW_NUMBER and first_number(labels) == 1 else labels


def spell_labels(labels: pd.Index | None, size: int) -> tuple[list[Any], str]:
    """The integers or the strings to write for the entities, and the name of their kind."""
    if labels is None:
        return list(range(1, size + 1)), ROW_NUMBER
    items = as_labels(labels).tolist()
    if all(isinstance(item, str) for item in items):
        unfit = [x for x in items if x != x.strip() or not re.fullmatch(r"[^\x00-\x1f]+", x)]
        if unfit:
            raise ValueError(
                f"A weights file cannot hold the labels {listing(unfit)}, which are empty or have "
                "outer spaces or control characters. Relabel with Weights(w, ids=...)."
            )
        distinct = len(set(map(label_key, items))) == len(items)
        ordinary = distinct and parse_labels(items) == items and not missing_marks(items)
        return items, ID if ordinary else TEXT_ID
    numbers = [None if isinstance(item, str) else whole_number(str(item)) for item in items]
    unfit = [item for item, number in zip(items, numbers) if number is None]
    if unfit:
        raise ValueError(
            "A weights file holds labels that are all text, or all integers of up to 18 digits, "
            f"so not {listing(unfit)}. Relabel with Weights(w, ids=...)."
        )
    return numbers, ID


def spell_cell(cell: Any) -> str:
    """The text of a typed cell, from a sheet or a data set; nothing for a missing one."""
    if pd.isna(cell):
        return ""
    if isinstance(cell, datetime):
        return str(cell).removesuffix(" 00:00:00")
    return spell_number(cell) if isinstance(cell, float) else str(cell).strip(" \t\r\n")


def spell_number(value: float) -> str:
    """The shortest text that gives back exactly this number."""
    return repr(float(value)).removesuffix(".0")
