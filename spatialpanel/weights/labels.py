"""Match entity labels that are spelt differently in the data and in the weights."""

import difflib
import numbers
import re
import unicodedata
from collections import defaultdict
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._checks import Array, listing, plain
from spatialpanel._frames import is_from

_WHOLE_NUMBER = re.compile(r"[+-]?\d+(\.0*)?")
_MOST_EXPLAINED = 8
_TEXT = pd.Index([""]).dtype


def as_labels(values: Any) -> pd.Index:
    """A flat index of plain NumPy or Python values, whatever container held them."""
    if isinstance(values, str):
        raise ValueError(f"Labels must come as a sequence, not as the one string {values!r}.")
    if is_from("xarray", values, "DataArray"):
        values = values.to_index()
    dtype = getattr(values, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype == np.int64 and np.ndim(values) == 1:
        return pd.Index(np.array(values))
    if isinstance(values, pd.Index) and isinstance(dtype, pd.StringDtype) and dtype == _TEXT:
        return values.rename(None)
    if isinstance(dtype, pd.StringDtype):
        return pd.Index(values.tolist())
    return _in_one_zone(pd.Index([plain(value) for value in values], tupleize_cols=False))


def _in_one_zone(labels: pd.Index) -> pd.Index:
    """Times in the "Europe/Paris" of pytz and in that of zoneinfo, which pandas keeps apart."""
    is_mixed = labels.dtype == object and len(labels) > 1
    if not (is_mixed and all(isinstance(time, datetime) and time.tzinfo for time in labels)):
        return labels
    times = pd.to_datetime(labels, utc=True).tz_convert(labels[0].tzinfo)
    same_clock = all(one.utcoffset() == other.utcoffset() for one, other in zip(times, labels))
    return times if same_clock else labels


def label_key(label: Any) -> str:
    """The spelling shared by 1001, 1001.0 and "01001", or by "New York" and " new  york"."""
    if isinstance(label, str) and label.isascii() and label.isdigit():
        return label.lstrip("0") or "0"
    if isinstance(label, str) and label.isascii() and label.isalpha():
        return label.lower()
    if isinstance(label, (int, numbers.Integral)):
        return str(int(label))
    if isinstance(label, numbers.Real) and float(label).is_integer():
        return str(int(label))  # type: ignore[call-overload]
    text = " ".join(unicodedata.normalize("NFKC", str(label)).split()).casefold()
    return str(int(text.partition(".")[0])) if _WHOLE_NUMBER.fullmatch(text) else text


def shared_labels(one: pd.Index, other: pd.Index) -> int:
    """How many labels the two have in common, however they are spelt."""
    return len(set(map(label_key, one)) & set(map(label_key, other)))


def match_labels(wanted: pd.Index, known: pd.Index, where: str = "the weights") -> Array:
    """The position in ``known`` of each of the distinct labels in ``wanted``.

    An exact match wins. The rest match by :func:`label_key`, where that is unambiguous.
    """
    if known.dtype == wanted.dtype and known.equals(wanted):
        return np.arange(len(known))
    positions = known.get_indexer(wanted)
    if (positions >= 0).all():
        return positions
    if wanted.dtype.kind == "i" and (digits := _as_whole_numbers(known)) is not None:
        positions = digits.get_indexer(wanted)
        if (positions >= 0).all():
            return positions
    return _loosely(wanted, known, where)


def _as_whole_numbers(labels: pd.Index) -> pd.Index | None:
    """Labels that are all short strings of digits as numbers, if those are distinct."""
    texts = labels.tolist()
    if not all(type(text) is str and 0 < len(text) < 19 for text in texts):
        return None
    if not ((joined := "".join(texts)).isascii() and joined.isdigit()):
        return None
    found = pd.Index(np.array([*map(int, texts)]))
    return found if found.is_unique else None


def _loosely(wanted: pd.Index, known: pd.Index, where: str) -> Array:
    positions = known.get_indexer(wanted)
    loose = np.flatnonzero(positions < 0)
    by_key = defaultdict(list)
    for position, label in enumerate(known.tolist()):
        by_key[label_key(label)].append(position)
    for at, label in zip(loose, wanted[loose].tolist()):
        candidates = by_key.get(label_key(label), [])
        if len(candidates) > 1:
            raise ValueError(
                f"The label {plain(label)!r} is ambiguous: in {where} it could be any of "
                f"{listing(known[candidates])}. Spell it exactly as one of them."
            )
        positions[at] = candidates[0] if candidates else -1
    if (positions < 0).any():
        free = known.delete(positions[positions >= 0])
        raise ValueError(_unmatched(wanted[positions < 0], free if len(free) else known, where))
    if (repeated := pd.Index(positions).duplicated(keep=False)).any():
        first = positions[repeated][0]
        raise ValueError(
            f"The labels {listing(wanted[positions == first])} all match "
            f"{plain(known[first])!r} in {where}. Give each entity one spelling."
        )
    return positions


def _unmatched(labels: pd.Index, candidates: pd.Index, where: str) -> str:
    by_key = {label_key(label): label for label in candidates}
    lines = []
    for label in labels[:_MOST_EXPLAINED]:
        close = difflib.get_close_matches(label_key(label), by_key, n=3)
        nearest = f" (nearest: {listing(by_key[key] for key in close)})" if close else ""
        lines.append(f"{plain(label)!r}{nearest}")
    more = f"; and {len(labels) - len(lines):,} more" if len(labels) > len(lines) else ""
    count = "1 entity is" if len(labels) == 1 else f"{len(labels):,} entities are"
    return (
        f"{count} missing from {where}: {'; '.join(lines)}{more}. Labels there include "
        f"{listing(candidates, 3)}. Correct the labels, or drop these entities."
    )
