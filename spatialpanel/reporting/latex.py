"""A table as LaTeX: a bare tabular, or a float with the rules of the booktabs package."""

import re
import textwrap
import unicodedata
from collections.abc import Sequence
from pathlib import Path

from spatialpanel._files import fingerprint
from spatialpanel.reporting.text_tables import Table, paragraph_of

_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # after the \\ that ends a row, a bare bracket would open its optional argument
    **{mark: "\\" + mark for mark in "&%$#_{}"},
}
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
)
# pdflatex stops at these characters, unless they are set as mathematics.
_SYMBOLS = {
    unicodedata.lookup(
        f"greek {'small' if name.islower() else 'capital'} letter {name.replace('mbda', 'mda')}"
    ): rf"$\{name}$"
    for name in _GREEK.split()
} | {"≤": r"$\leq$", "≥": r"$\geq$", "≠": r"$\neq$", "−": "$-$", '"': r'\texttt{"}'}
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\u2028\u2029\ud800-\udfff]")

_ESTIMATE = re.compile(r"(\(?)(-?)(\d[\d.]*(?:e[-+]\d+)?)(\)?)(\**)")
_LABEL = re.compile(r"[\w:.+/-]+", re.ASCII)
# In points: the text of LaTeX's article class, a character, and the room between columns.
_PAGE, _CHARACTER, _GAP = 345, 4.6, 16
_NARROW = 12  # characters


def escape_latex(text: str) -> str:
    """Text that LaTeX prints as it is, on one line. A control character shows as its code."""
    text = _CONTROL.sub(lambda found: " " if found[0].isspace() else ascii(found[0])[1:-1], text)
    escaped = "".join(_LATEX.get(mark) or _SYMBOLS.get(mark, mark) for mark in text)
    return re.sub(r"(?<=-)(?=-)|(?<=[!?])(?=`)", "{}", escaped)  # each pair would become one sign


def _text(text: str) -> str:
    """The same for a cell, whose leading star the end of the row before would take as its own."""
    return re.sub(r"^(?=\*)", "{}", escape_latex(" ".join(text.split())))


def _lines(text: str, most: int | None) -> list[str]:
    return (most and textwrap.wrap(text, most, break_long_words=False)) or [text]


def _cell(text: str, most: int | None, centred: bool) -> str:
    """Words break after ``most`` characters, and a number gets a true minus.

    In a centred column the sign, the brackets and the stars take no room, so the digits line up.
    """
    if found := _ESTIMATE.fullmatch(text):
        opening, minus, digits, closing, stars = found.groups()
        before, after = (
            opening + ("$-$" if minus else ""),
            closing + (f"$^{{{stars}}}$" if stars else ""),
        )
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


def _layout(
    table: Table, rule: str, most: int | None = None, long: bool = False
) -> tuple[str, list[str], list[str]]:
    """The columns' types, and the lines of the head and of the body, with this inner ``rule``."""
    n_left, centred = table.n_left, table.has_marks

    def line(cells: Sequence[str]) -> str:
        right = [_cell(text, most, centred) for text in cells[n_left:]]
        return " & ".join([*map(_text, cells[:n_left]), *right]) + r" \\"

    body = []
    for position, cells in enumerate(table.rows):
        # The star keeps a page from ending between an estimate and its error.
        tied = long and any(not any(row[:n_left]) for row in table.rows[position + 1 :][:1])
        body += ([rule] if position in table.breaks else []) + [line(cells) + ("*" if tied else "")]
    columns = "l" * n_left + (r"c@{\qquad}" if centred else "r") * (len(table.all_rows[0]) - n_left)
    return columns, [line(table.header), rule] if table.header else [], body


def as_tabular(table: Table) -> str:
    """A bare ``tabular`` under any title, which needs no package."""
    columns, head, body = _layout(table, r"\hline")
    title = rf"\multicolumn{{{len(table.all_rows[0])}}}{{c}}{{{_text(table.title or '')}}} \\"
    start = [rf"\begin{{tabular}}{{{columns}}}", *([title] if table.title else [])]
    return "\n".join([*start, r"\hline", *head, *body, r"\hline", r"\end{tabular}"])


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
    most = None if _points(table, None) <= _PAGE else _NARROW if table.has_marks else 2 * _NARROW
    size = [r"\footnotesize"] if _points(table, most) > _PAGE else []

    columns, head, body = _layout(table, r"\midrule", most, long)
    head = [r"\toprule", *head]
    title = "" if caption is None else rf"\caption{{{_text(str(caption))}}}"
    title += rf"\label{{{label}}}" if label else ""
    below = [rf"{{\footnotesize\noindent {_text(paragraph_of(notes))}\par}}"] if notes else []
    if long:
        lines = [
            r"\begingroup",
            *size,
            r"\setlength{\LTleft}{0pt plus 1fill minus 1fill}\setlength{\LTright}{\LTleft}",
            rf"\begin{{longtable}}{{{columns}}}",
            *([title + r" \\"] if title else []),
            *(*head, r"\endfirsthead", *head, r"\endhead", r"\bottomrule", r"\endfoot"),
            *(*body, r"\end{longtable}", *below, r"\endgroup"),
        ]
    else:
        lines = [
            *(r"\begin{table}[htbp]", r"\centering"),
            *([title, r"\smallskip"] if title else []),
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
