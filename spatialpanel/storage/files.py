"""Read and write the pickles that hold saved results."""

import hashlib
import io
import os
import pickle
import pickletools
import re
from pathlib import Path
from typing import Any

from spatialpanel._checks import check_flags
from spatialpanel._files import replacing
from spatialpanel._progress import shown
from spatialpanel.storage.pickles import UnreadableError, unpickle

# A file starts with the checksum of all that follows. To pickle that is a string of bytes, which it
# reads and drops, so the file is still an ordinary pickle.
_MARK = b"spatialpanel results, SHA-256 "
_START = pickle.PROTO + b"\x04" + pickle.SHORT_BINBYTES + bytes([len(_MARK) + 32]) + _MARK
_PICKLED = re.compile(rb"\x80.(\x95.{8})?(\x8c.|c)spatialpanel.{1,3}_restore", re.DOTALL)


def _header(payload: bytes | memoryview) -> bytes:
    return _START + hashlib.sha256(payload).digest() + pickle.POP


@shown
def load(fname: Any, trust: bool = False) -> Any:
    """Read results that ``save`` or ``pickle`` wrote, from a path or an open binary file.

    It runs nothing that the file names. Tables, impacts and plots work without ``trust``, and so do
    formulas of arithmetic and known transforms. With ``trust=True`` a formula may call its author's
    own functions, and so the file can run any code. A damaged file is a ValueError.

    Examples
    --------
    >>> import spatialpanel as sp
    >>> data, w = sp.datasets.munnell()
    >>> panel = {"w": w, "entity": "state", "time": "year"}
    >>> res = sp.SpatialLag.from_formula("gsp ~ emp", data, **panel).fit()
    >>> res.save("saved.pickle")
    >>> sp.load("saved.pickle").params.equals(res.params)
    True
    """
    check_flags(trust=trust)
    if hasattr(fname, "read"):
        return _load(fname, getattr(fname, "name", "The file"), bool(trust))
    with open(os.path.expanduser(fname), "rb") as file:
        return _load(file, fname, bool(trust))


def _load(file: Any, name: Any, trust: bool) -> Any:
    if isinstance(file, io.TextIOBase):
        raise TypeError(f"{name} is open as text. Open it with mode 'rb'.")
    copied = _Copying(file)
    try:  # This finds where the pickle ends, and what it names, without running any of it.
        words = {word for _, word, _ in pickletools.genops(copied) if isinstance(word, str)}  # type: ignore[arg-type]
    except (ValueError, EOFError, OverflowError, MemoryError, Warning) as error:
        raise ValueError(f"{name} is damaged, or holds no saved results.") from error
    payload, size = b"".join(copied.parts), len(_header(b""))
    # Either part of the start shows that there is a checksum, since the other may be damaged.
    has_checksum = payload.startswith(_START.removesuffix(_MARK)) or _MARK in payload[:size]
    if has_checksum and payload[:size] != _header(memoryview(payload)[size:]):
        raise ValueError(f"{name} is damaged: its checksum does not match.")
    if not (words >= {"spatialpanel", "_restore"} or "spatialpanel _restore" in words):
        raise ValueError(f"{name} is damaged, or holds no saved results.")
    try:
        return unpickle(payload, trust)
    except Exception as error:  # unpickling can raise anything
        if has_checksum or isinstance(error, UnreadableError):
            raise
        raise ValueError(f"{name} is damaged, or cannot be restored here: {error!r}") from error


class _Copying:
    """A binary file that keeps what is read from it, since a stream cannot be read twice."""

    def __init__(self, file: Any) -> None:
        self._file = file
        self.parts: list[bytes] = []

    def read(self, size: int) -> bytes:
        self.parts.append(self._file.read(size))
        return self.parts[-1]

    def readline(self) -> bytes:
        self.parts.append(self._file.readline())
        return self.parts[-1]


def _holds_results(path: Path) -> bool:
    """Whether a file starts as saved results do, in any format, and not as a list of them does."""
    with path.open("rb") as file:
        start = file.read(len(_START))
    return start == _START or bool(_PICKLED.match(start))


def write(results: Any, fname: Any, overwrite: bool) -> None:
    """Pickle to an open file, or to a path that changes only on success."""
    payload = pickle.dumps(results, protocol=4)
    payload = _header(payload) + payload
    if hasattr(fname, "write"):
        fname.write(payload)
        return
    with replacing(fname, _holds_results, overwrite) as temporary:
        temporary.write_bytes(payload)
