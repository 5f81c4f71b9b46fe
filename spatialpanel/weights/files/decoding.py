"""Turn the bytes of a file into text, and text into words."""

import re

from charset_normalizer import from_bytes

from spatialpanel._checks import warn
from spatialpanel.weights.files.contents import Row

# Those that may be inferred, the likeliest first. Among many more, short files are misread.
_ENCODINGS = [
    "utf_8",
    "cp1252",
    "gbk",
    "utf_16",
    "utf_32",
    "utf_16_le",
    "utf_16_be",
    "utf_32_le",
    "utf_32_be",
]
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")


def decode(raw: bytes, encoding: str | None) -> str:
    """The text of a file, with plain line ends and no byte-order mark."""
    encoding = encoding or _encoding_of(raw)
    try:
        text = raw.decode(encoding)
    except UnicodeError as error:
        raise ValueError(
            f"The text is not {encoding} ({error}). It is damaged, or needs another encoding=."
        ) from error
    # DOS programs end a file with Ctrl-Z.
    text = text.lstrip("\ufeff").rstrip("\x1a").replace("\r\n", "\n").replace("\r", "\n")
    if control := _CONTROL.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise ValueError(
            f"Line {line} holds the control character {control[0]!r}. The file is not text, is "
            "damaged, or needs another encoding=."
        )
    return text


def word_rows(text: str) -> list[Row]:
    """The lines that are not empty, split at white space."""
    lines = enumerate(text.split("\n"), 1)
    return [Row(number, words) for number, line in lines if (words := line.split())]


def _encoding_of(raw: bytes) -> str:
    matches = from_bytes(raw, threshold=1, cp_isolation=_ENCODINGS, preemptive_behaviour=False)
    if not matches:
        raise ValueError(
            "The text is not Unicode, and its code page cannot be told. Pass encoding=, such as "
            "'cp1252' (Western), 'gbk' (Chinese) or 'cp1251' (Cyrillic)."
        )
    best = min(
        matches, key=lambda m: (m.encoding != "utf_8", m.chaos, _ENCODINGS.index(m.encoding))
    )
    if not best.encoding.startswith("utf"):
        word = next((word for word in re.split(r"[\s,;]", str(best)) if not word.isascii()), "")
        warn(
            f"The weights file is not UTF-8, and was read as {best.encoding}, which gives "
            f"{word[:40]!r}. Pass encoding={best.encoding!r} to confirm that, or another "
            "encoding= if it looks wrong."
        )
    return best.encoding
