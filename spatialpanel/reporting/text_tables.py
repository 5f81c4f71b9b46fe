"""Render cells of text, so that names stay text in every format."""

import html
import math
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass

_NUMBER = re.compile(r"[-+]?[\d.,]+(e[-+]?\d+)?\**")
_MARKED = re.compile(r"\(-?\d[-+\d.e]*\)|-?\d[-+\d.e]*\*+")


def number(value: float, digits: int = 4, exponents: bool = True) -> str:
    """Fixed decimals, or with ``exponents`` one where those would hide the value. NaN is blank."""
    if math.isnan(value):
        return ""
    plain = not exponents or value == 0 or 10.0 ** (1 - digits) <= abs(value) < 1e7
    return f"{value:z.{digits}f}" if plain else f"{value:.{max(digits - 2, 1)}e}"


def probability(value: float) -> str:
    """A p-value to three decimals. NaN is blank."""
    return "" if math.isnan(value) else f"{value:.3f}"


def paragraph_of(notes: Sequence[str]) -> str:
    """The notes as running text, with a full stop after each."""
    return " ".join(note + ("." if not note.endswith((".", "?", "!")) else "") for note in notes)


def _width(text: str) -> int:
    return sum(2 if unicodedata.east_asian_width(c) in "WF" else 1 for c in text)


@dataclass(frozen=True)
class Table:
    """The first ``n_left`` columns are aligned left. A rule is drawn before each of ``breaks``."""

    rows: Sequence[Sequence[str]]
    header: Sequence[str] | None = None
    title: str | None = None
    n_left: int = 1
    breaks: Sequence[int] = ()

    @property
    def all_rows(self) -> list[Sequence[str]]:
        return [*([] if self.header is None else [self.header]), *self.rows]

    @property
    def has_marks(self) -> bool:
        """Whether numbers carry stars or brackets, so that they line up only when centred."""
        return any(_MARKED.fullmatch(cell) for row in self.rows for cell in row[self.n_left :])

    def natural_widths(self) -> list[int]:
        return [max(map(_width, column)) for column in zip(*self.all_rows)]

    @property
    def width(self) -> int:
        widths = self.natural_widths()
        return sum(widths) + 2 * (len(widths) - 1)

    def as_text(self, width: int = 0) -> str:
        widths, width = self.natural_widths(), max(width, self.width)
        stretched = range(self.n_left, len(widths)) or [len(widths) - 1]
        for turn in range(width - self.width):
            widths[stretched[turn % len(stretched)]] += 1

        def line(cells: Sequence[str]) -> str:
            gaps = [" " * (size - _width(cell)) for cell, size in zip(cells, widths)]
            return "  ".join(
                cell + gap if k < self.n_left else gap + cell
                for k, (cell, gap) in enumerate(zip(cells, gaps))
            ).rstrip()

        lines = [*([self.title.center(width).rstrip()] if self.title else []), "=" * width]
        if self.header is not None:
            lines += [line(self.header), "-" * width]
        for position, cells in enumerate(self.rows):
            lines += (["-" * width] if position in self.breaks else []) + [line(cells)]
        return "\n".join([*lines, "=" * width])

    def as_html(self) -> str:
        def line(cells: Sequence[str], tag: str, ruled: bool) -> str:
            rule = ";border-top:1px solid" if ruled else ""
            return (
                "<tr>"
                + "".join(
                    f'<{tag} style="text-align:{"left" if k < self.n_left else "right"}{rule}">'
                    f"{escape_html(cell)}</{tag}>"
                    for k, cell in enumerate(cells)
                )
                + "</tr>"
            )

        caption = f"<caption>{escape_html(self.title)}</caption>" if self.title else ""
        head = "" if self.header is None else f"<thead>{line(self.header, 'th', False)}</thead>"
        body = "\n".join(line(cells, "td", k in self.breaks) for k, cells in enumerate(self.rows))
        return f'<table class="simpletable">{caption}{head}\n<tbody>{body}</tbody></table>'

    def as_csv(self) -> str:
        """Text that a spreadsheet would run as a formula gets a leading apostrophe."""

        def field(cell: str) -> str:
            text = (
                "'" if cell.lstrip()[:1] in tuple("=+-@") and not _NUMBER.fullmatch(cell) else ""
            ) + cell
            # The csv module of Python 3.11 leaves a carriage return bare, and it then starts a row.
            return '"' + text.replace('"', '""') + '"' if re.search(r'[,"\r\n]', text) else text

        return "".join((",".join(map(field, cells)) or '""') + "\n" for cells in self.all_rows)


def escape_html(text: str) -> str:
    """Text that a browser shows as it is. A notebook would take a pair of $ for mathematics."""
    return html.escape(text).replace("$", "<span>$</span>")
