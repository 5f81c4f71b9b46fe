"""Argument checks and messages that every layer shares."""

import difflib
import importlib
import numbers
import os
import re
import sys
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import islice
from types import FrameType, ModuleType
from typing import Any

import numpy as np

from spatialpanel._memory import check_memory

Array = np.ndarray[Any, Any]

_PACKAGE_FOLDER = os.path.dirname(__file__) + os.sep


# Python's own filters belong to the whole process, so a thread cannot change them for itself.
_held: ContextVar[list[str] | None] = ContextVar("held", default=None)


@contextmanager
def held_back() -> Iterator[list[str]]:
    """Collect the package's warnings, and do not give them."""
    messages: list[str] = []
    token = _held.set(messages)
    try:
        yield messages
    finally:
        _held.reset(token)


def warn(*messages: str, category: type[Warning] = UserWarning) -> None:
    """Give each warning that is not empty, pointing at the first line of the caller's own code."""
    if (held := _held.get()) is not None:
        return held.extend(filter(None, messages))
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE_FOLDER):
        frame, level = frame.f_back, level + 1
    for message in filter(None, messages):
        warnings.warn(message, category, stacklevel=level)


def plain(value: Any) -> Any:
    """Turn a NumPy scalar into the Python value that a user would type."""
    if isinstance(value, tuple):
        return tuple(plain(item) for item in value)
    return value.item() if isinstance(value, (np.number, np.str_, np.bool_)) else value


def listing(items: Iterable[Any], most: int = 8, total: int | None = None) -> str:
    """The first few items as text, and how many were left out."""
    if total is None:
        items = list(items)
        total = len(items)
    shown = ", ".join(repr(plain(item)) for item in islice(items, most))
    return shown if total <= most else f"{shown} and {total - most:,} more"


def suggestion(word: Any, known: Iterable[Any]) -> str:
    """A sentence that offers the nearest known word, or nothing."""
    by_text = {str(item).casefold(): item for item in known}
    close = difflib.get_close_matches(str(word).casefold(), by_text, n=1)
    return f" Did you mean {by_text[close[0]]!r}?" if close else ""


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    """Refuse a value that is not one of an option's choices."""
    hashable = isinstance(value, (str, bool, np.bool_, int)) or value is None
    if not hashable or value not in choices:
        hint = suggestion(value, choices) if isinstance(value, str) else ""
        raise ValueError(f"{name}={value!r} is not one of {listing(choices, 20)}.{hint}")


def check_flags(**flags: Any) -> None:
    """Refuse any of these options that is not True or False."""
    for name, value in flags.items():
        check_choice(name, value, (False, True))


def check_count(name: str, value: Any, least: int, most: int | None = None) -> None:
    """Refuse anything but an integer from ``least`` to ``most``."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, not {value!r}.")
    if most is not None and int(value) > most:
        raise ValueError(f"{name}={int(value):,} is past the limit of {most:,}.")


def check_probability(name: str, value: Any) -> None:
    """Refuse anything but a number strictly between 0 and 1."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, not {plain(value)!r}.")


def check_size(what: str, size: int, limit: int, n_bytes: float, advice: str) -> None:
    """Refuse work past a documented limit or the machine's, saying what memory it would need."""
    if size > limit:
        raise ValueError(
            f"{what}: {size:,} is past the limit of {limit:,}, and would need about "
            f"{n_bytes / 1e9:,.1f} GB of memory. {advice}"
        )
    check_memory(f"{what}: {size:,}", n_bytes, advice)


def require(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional dependency, or say which extra brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        raise ImportError(
            f"{purpose} needs {package}. Install it with `pip install {package}`, "
            f"or install spatialpanel with its extra: spatialpanel[{extra}]."
        ) from error


def as_spelt(text: str, names: Collection[str]) -> str:
    """The text with these terms' own spaces. A formula's ``f(a/b)`` is named ``f(a / b)``."""
    if text in names:
        return text
    for name in sorted((one for one in names if "(" in one and " " in one), key=len):
        pattern = r"\s*".join(map(re.escape, re.findall(r"\w+|\S", name)))
        text = re.sub(pattern, lambda _, name=name: name, text)  # type: ignore[misc]
    return text
