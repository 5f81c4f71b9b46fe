"""A table as LaTeX for a paper, with the rules of the booktabs package."""

import re
import textwrap
from collections.abc import Sequence
from pathlib import Path

from spatialpanel._files import fingerprint
from spatialpanel.reporting.text_tables import Table, latex_cell, paragraph_of

_ESTIMATE = re.compile(r"(\(?)(-?)(\d[\d.]*(?:e[-+]\d+)?)(\)?)(\**)")
_LABEL = re.compile(r"[\w:.+/-]+", re.ASCII)
# In points: the text of LaTeX's article class, a character, and the room between columns.
_PAGE, _CHARACTER, _GAP = 345, 4.6, 16
_NARROW = 12  # characters


def _text(text: str) -> str:
    return latex_cell(" ".join(text.split()))


def _lines(text: str, most: int | None) -> list[str]:
    return (most and textwrap.wrap(text, most, break_long_words=False)) or [text]


def _cell(text: str, most: int | None, centred: bool) -> str:
    """Words break after ``most`` characters, and a number gets a true minus.

    In a centred column the sign, the brackets and the stars take no room, so the digits line up.
    """
    if found := _ESTIMATE.fullmatch(text):
        opening, minus, digits, closing, stars = found.groups()
        before, after = opening + "$-$" * bool(minus), closing + f"$^{{{stars}}}$" * bool(stars)
        if centred:
            before, after = before and rf"\llap{{{before}}}", after and rf"\rlap{{{after}}}"
        return before + digits + after
    lines = [_text(line) for line in _lines(text, most)]
    if len(lines) == 1:
        return lines[0]
    start = rf"\begin{{tabular}}[t]{{@{{}}{'c' if centred else 'r'}@{{}}}}"
    return start + r"\\".join(lines) + r"\end{tabular}"


def _points(table: Table, most: int | None) -> float:
    """Roughly how wide the table is in 10-point type."""
    sizes = [
        max(
            len(line)
            for text in column
            for line in _lines(text, None if k < table.n_left else most)
        )
        for k, column in enumerate(zip(*table.all_rows))
    ]
    return _CHARACTER * sum(sizes) + _GAP * len(sizes)


def as_booktabs(
    table: Table, notes: Sequence[str], caption: str | None, label: str | None, long: bool
) -> str:
    """A ``table`` float, or with ``long`` a ``longtable`` that runs over several pages.

    One that is too wide breaks its words, then takes smaller type, then enters both margins.
    """
    if label is not None and not (isinstance(label, str) and _LABEL.fullmatch(label)):
        raise ValueError(f"label may hold only letters, digits and _ : . + / -, not {label!r}.")
    if label is not None and caption is None:
        raise ValueError("A label refers to the number of a caption, so give a caption too.")
    n_left, n_right = table.n_left, len(table.all_rows[0]) - table.n_left
    centred = table.has_marks
    most = None if _points(table, None) <= _PAGE else _NARROW if centred else 2 * _NARROW
    size = [r"\footnotesize"] * (_points(table, most) > _PAGE)

    def line(cells: Sequence[str]) -> str:
        right = [_cell(text, most, centred) for text in cells[n_left:]]
        return " & ".join([*map(_text, cells[:n_left]), *right]) + r" \\"

    columns = "l" * n_left + (r"c@{\qquad}" if centred else "r") * n_right
    title = "" if caption is None else rf"\caption{{{_text(str(caption))}}}"
    title += rf"\label{{{label}}}" * bool(label)
    head = [r"\toprule", *([line(table.header), r"\midrule"] if table.header else [])]
    body = []
    for position, cells in enumerate(table.rows):
        # The star keeps a page from ending between an estimate and its error.
        tied = long and any(not any(row[:n_left]) for row in table.rows[position + 1 :][:1])
        body += [r"\midrule"] * (position in table.breaks) + [line(cells) + "*" * tied]
    below = [rf"{{\footnotesize\noindent {_text(paragraph_of(notes))}\par}}"] * bool(notes)
    if long:
        lines = [
            r"\begingroup",
            *size,
            r"\setlength{\LTleft}{0pt plus 1fill minus 1fill}\setlength{\LTright}{\LTleft}",
            rf"\begin{{longtable}}{{{columns}}}",
            *[title + r" \\"] * bool(title),
            *(*head, r"\endfirsthead", *head, r"\endhead", r"\bottomrule", r"\endfoot"),
            *(*body, r"\end{longtable}", *below, r"\endgroup"),
        ]
    else:
        lines = [
            *(r"\begin{table}[htbp]", r"\centering"),
            *[title, r"\smallskip"] * bool(title),
            *size,
            rf"\makebox[\linewidth]{{\begin{{tabular}}{{{columns}}}",
            *(*head, *body, r"\bottomrule", r"\end{tabular}}\par\smallskip"),
            *(*below, r"\end{table}"),
        ]
    text = "\n".join(lines)
    return text.replace("\\bottomrule\n", f"\\bottomrule\n% {fingerprint(text)}\n", 1)


def is_own_table(path: Path) -> bool:
    """Whether a file holds one table of ``as_booktabs``, unchanged, and nothing else."""
    text = path.read_text("utf-8", "replace").removesuffix("\n")
    mark = re.search(r"^% (spatialpanel \w+)\n", text, re.MULTILINE)
    return mark is not None and mark[1] == fingerprint(text.replace(mark[0], "", 1))
