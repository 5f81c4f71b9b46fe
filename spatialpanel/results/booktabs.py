"""A table as LaTeX for a paper, with the rules of the booktabs package."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Sequence

from spatialpanel.results.tables import Table, escape_latex

_ESTIMATE = re.compile(r"(\(?)(-?)(\d[\d.]*(?:e[-+]\d+)?)(\)?)(\**)")
_LABEL = re.compile(r"[\w:.+/-]+", re.ASCII)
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


def _text(text: str) -> str:
    """Text that prints as it is. A leading star would join the row before, and -- a dash."""
    escaped = "".join(_SYMBOLS.get(mark) or escape_latex(mark) for mark in " ".join(text.split()))
    return re.sub(r"^(?=\*)|(?<=-)(?=-)|(?<=[!?])(?=`)", "{}", escaped)


def _cell(text: str) -> str:
    """A number gets a true minus. Its stars and bracket hang to the right, so digits line up."""
    if not (found := _ESTIMATE.fullmatch(text)):
        return _text(text)
    opening, minus, digits, closing, stars = found.groups()
    after = closing + f"$^{{{stars}}}$" * bool(stars)
    return opening + "$-$" * bool(minus) + digits + rf"\rlap{{{after}}}" * bool(after)


def as_booktabs(
    table: Table, notes: Sequence[str], caption: str | None, label: str | None, long: bool
) -> str:
    """A ``table`` float, or with ``long`` a ``longtable`` that runs over several pages."""
    if label is not None and not (isinstance(label, str) and _LABEL.fullmatch(label)):
        raise ValueError(f"label may hold only letters, digits and _ : . + / -, not {label!r}.")
    if label is not None and caption is None:
        raise ValueError("A label refers to the number of a caption, so give a caption too.")

    def line(cells: Sequence[str]) -> str:
        left, right = cells[: table.n_left], cells[table.n_left :]
        return " & ".join([*map(_text, left), *map(_cell, right)]) + r" \\"

    n_right = len(table.all_rows[0]) - table.n_left
    starred = any(cell.endswith("*") for row in table.rows for cell in row[table.n_left :])
    columns = "l" * table.n_left + (r"r@{\hspace{1.6em}}" if starred else "r") * n_right
    title = "" if caption is None else rf"\caption{{{_text(str(caption))}}}"
    title += rf"\label{{{label}}}" * bool(label)
    head = [r"\toprule", *([line(table.header), r"\midrule"] if table.header else [])]
    body = []
    for position, cells in enumerate(table.rows):
        # A page never ends between an estimate and its error.
        follows = position + 1 < len(table.rows) and not any(
            table.rows[position + 1][: table.n_left]
        )
        body += [r"\midrule"] * (position in table.breaks) + [
            line(cells) + "*" * (long and follows)
        ]
    below = [rf"{{\footnotesize {' '.join(map(_text, notes))}\par}}"] * bool(notes)
    if long:
        first = [title + r" \\"] * bool(title) + head + [r"\endfirsthead"]
        inner = [*first, *head, r"\endhead", r"\bottomrule", r"\endfoot", *body]
        return "\n".join([rf"\begin{{longtable}}{{{columns}}}", *inner, r"\end{longtable}", *below])
    return "\n".join(
        [
            r"\begin{table}[htbp]",
            r"\centering",
            *[title, r"\smallskip"] * bool(title),
            rf"\begin{{tabular}}{{{columns}}}",
            *head,
            *body,
            r"\bottomrule",
            r"\end{tabular}\par\smallskip",
            *below,
            r"\end{table}",
        ]
    )
