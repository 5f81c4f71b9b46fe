"""Turn the bytes of a file into text, and text into words."""

import codecs
import re

from spatialpanel._checks import warn
from spatialpanel.weights.files.contents import Row

# UTF-32 comes first, because its little-endian mark starts with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")
_FOREIGN_WORD = re.compile(r"(?<![A-Za-z])[A-Za-z]*[^\x00-\x7f][A-Za-z\x80-\U0010ffff]*")


def decode(raw: bytes, encoding: str | None) -> str:
    """The text of a file, with plain line ends and no byte-order mark."""
    marked = next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    encoding = marked or encoding or _wide_encoding(raw) or narrow_encoding(raw)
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


def _wide_encoding(raw: bytes) -> str | None:
    """UTF-16 without a mark: digits and separators leave a zero in every other byte."""
    head = raw[:65536]
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) <= len(head) / 20:
        return None
    if min(even, odd) > len(head) / 5:
        return "utf-32-le" if odd > even else "utf-32-be"
    return "utf-16-le" if odd > even else "utf-16-be"


def narrow_encoding(raw: bytes) -> str:
    """UTF-8 if the bytes are that; else the one code page that gives likely words."""
    if _attempt(raw, "utf-8") is not None:
        return "utf-8"
    likely = []
    for name, title, test in (("cp1252", "Windows-1252", _is_western), ("gbk", "GBK", _is_chinese)):
        words = list(dict.fromkeys(_FOREIGN_WORD.findall(_attempt(raw, name) or "")))
        if words and sum(map(test, words)) > 0.6 * len(words):
            likely.append((name, title, words[0]))
    if len(likely) != 1:
        raise ValueError(
            "The text is not UTF-8, and its code page cannot be told. Pass encoding=, such as "
            "'cp1252' (Western), 'gbk' (Chinese) or 'cp1251' (Cyrillic)."
        )
    name, title, word = likely[0]
    warn(
        f"The weights file is not UTF-8, and was read as {title}, which gives {word[:40]!r}. Pass "
        f"encoding={name!r} to confirm that, or another encoding= if it looks wrong."
    )
    return name


def _attempt(raw: bytes, encoding: str) -> str | None:
    try:
        return raw.decode(encoding)
    except UnicodeDecodeError:
        return None


def _is_western(word: str) -> bool:
    """Accents are sprinkled among plain letters; other scripts, misread, give runs of them."""
    foreign = [letter for letter in word if not letter.isascii()]
    letters = all(letter.isalpha() or letter in "’‘“”–—°º\xa0" for letter in foreign)
    return len(word) == 1 or (letters and 2 * len(foreign) <= len(word) + 1)


def _is_chinese(word: str) -> bool:
    """Common characters, and not a lone one inside a Latin word as two accents would give."""
    foreign = [letter for letter in word if not letter.isascii()]
    common = sum(bool(letter.encode("gb2312", "ignore")) for letter in foreign)
    return 2 * common >= len(foreign) and (len(foreign) == len(word) or common >= 2)
