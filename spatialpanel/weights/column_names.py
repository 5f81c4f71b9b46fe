"""What the name of a column suggests about it. The content has the last word."""

import re
from collections.abc import Sequence
from typing import Any

_SUFFIX = r"(f?id|textid|rownumber)?"
# These words mean an end of a link wherever they stand.
PLAIN_ORIGIN = re.compile(rf"(from|source|src|origin|orig|focal){_SUFFIX}|infid|inputfid")
PLAIN_TARGET = re.compile(
    rf"(to|target|dst|dest|destination|neighbou?r|nbr){_SUFFIX}|nearfid",
)
# These do only in pairs: "row" may count the rows, and I and J are columns of any spreadsheet.
ORIGIN = re.compile(rf"{PLAIN_ORIGIN.pattern}|row{_SUFFIX}|i|id1?")
TARGET = re.compile(rf"{PLAIN_TARGET.pattern}|(col|column){_SUFFIX}|j|nid|id2")
WEIGHT = re.compile(r"w|wij|wt|weights?|values?")
DISTANCE = re.compile(r"dist(?!ri|inct).*|d|dij|km|miles|met(er|re)s|.*距离.*")
PERIOD = re.compile(r"t|time|period|wave|date|y(ea)?r|quarter|month|week|anno|ano|jahr|年份?")
ROW_ID = re.compile(r"o(bject)?id\d?|f?id|row(id|n.*)|unnamed0|field1")
# These may count the rows too, but may as well be an index or a count that serves as a weight.
COUNTER = re.compile(rf"{ROW_ID.pattern}||index|row|n[or]?|obs")

_DISTANCE_WORD = re.compile(r".*dist(ance|anz|ancia)?s?\d*|distance.*|km|mi|miles?|.*met(er|re)s")
_NOT_DISTANCE = re.compile(r"inv|recip|weight|decay|kernel|exp(?!ort)|(^| )(w|wt|1|per)( |$)")
_COST_WORD = re.compile(r"(travel|drive|driving)?time|min(ute)?s|hours|duration|cost|impedance")
_NUMBERED = re.compile(r"(.*?)[ _]?([0-9]{1,9})")
# The stems that R, Stata, polars and spreadsheets give to columns that have no names.
DEFAULT_STEMS = ("v", "x", "m", "w", "_", "var", "col", "column")


def named(names: Sequence[Any], pattern: re.Pattern[str]) -> list[int]:
    """The positions of the names that fit, whatever their case, spaces and punctuation."""
    squeezed = (re.sub(r"[\W_]", "", str(name).casefold()) for name in names)
    return [at for at, name in enumerate(squeezed) if pattern.fullmatch(name)]


def named_ends(names: Sequence[Any]) -> tuple[int, int] | None:
    """The positions of origin and target, if the names single out one of each."""
    origins = named(names, PLAIN_ORIGIN) or named(names, ORIGIN)
    targets = named(names, PLAIN_TARGET) or named(names, TARGET)
    return (origins[0], targets[0]) if len(origins) == len(targets) == 1 else None


def words_of(name: Any) -> list[str]:
    """The words of a name in snake_case or camelCase, in lower case."""
    return re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name)).casefold())


def names_distance(name: Any) -> bool:
    """Whether a name such as NEAR_DIST or mi_to_county says distance, and not its inverse."""
    words = words_of(name)
    derived = _NOT_DISTANCE.search(" ".join(words))
    return bool(named([name], DISTANCE)) or (
        not derived and any(map(_DISTANCE_WORD.fullmatch, words))
    )


def names_cost(name: Any) -> bool:
    """Whether a name such as travel_time suggests a number that grows with distance."""
    words = words_of(name)
    return not _NOT_DISTANCE.search(" ".join(words)) and any(map(_COST_WORD.fullmatch, words))


def numbered_name(name: Any) -> tuple[str, int] | None:
    """The stem and the number of a name such as Wmat12."""
    found = _NUMBERED.fullmatch(str(name).casefold())
    if not found or (not found[1] and not str(name).startswith("_")):
        return None
    return found[1] or "_", int(found[2])


def counted_stem(names: Sequence[Any]) -> str | None:
    """The stem of names that only count their columns, as Wmat1, Wmat2, ... do.

    For a spreadsheet's A, B, C, ... the stem is empty. The count may start one late, because
    Stata calls the columns v2, v3, ... or B, C, ... when the labels took the first name.
    """
    if all(isinstance(name, str) and re.fullmatch("[A-Z]{1,3}", name) for name in names):
        parts = [("", sum(26**k * (ord(x) - 64) for k, x in enumerate(n[::-1]))) for n in names]
    else:
        parts = [part for part in map(numbered_name, names) if part]
    if not parts or len(parts) != len(names):
        return None
    stem, first = parts[0]
    return stem if first <= 2 and parts == [(stem, first + k) for k in range(len(parts))] else None
