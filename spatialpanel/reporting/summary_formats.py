"""statsmodels' two kinds of summary, in which names stay text in every format."""

import math
import textwrap
from collections.abc import Callable
from typing import Any

import pandas as pd
from statsmodels.iolib import summary, summary2
from statsmodels.iolib.table import SimpleTable

from spatialpanel.reporting.latex import as_tabular, escape_latex
from spatialpanel.reporting.summary import SummaryContents
from spatialpanel.reporting.text_tables import Table, escape_html, number, probability

_WIDTH = 78
_NAMES_IN_SUMMARY2 = {"coef": "Coef.", "std err": "Std.Err."}


class TextTable(SimpleTable):
    """One of ``summary().tables``, which escapes its cells as the whole summary does."""

    def __init__(self, table: Table) -> None:
        super().__init__([list(row) for row in table.all_rows])
        self._shape = table

    @property
    def table(self) -> Table:
        """The cells as they stand now, since users do edit them."""
        rows = [[str(cell.data) for cell in row] for row in self]
        header = None if self._shape.header is None else rows.pop(0)
        return Table(rows, header, self.title or self._shape.title, self._shape.n_left)

    def as_html(self, **fmt_dict: Any) -> str:
        return self.table.as_html()

    def as_csv(self, **fmt_dict: Any) -> str:
        return self.table.as_csv()

    def as_latex_tabular(self, center: bool = True, **fmt_dict: Any) -> str:
        latex = as_tabular(self.table)
        return f"\\begin{{center}}\n{latex}\n\\end{{center}}" if center else latex


class _Rendered:
    """The formats of a summary, from its tables and notes."""

    def _parts(self) -> tuple[list[Table], list[str]]:
        raise NotImplementedError

    def as_text(self) -> str:
        parts, notes = self._parts()
        width = max(_WIDTH, *(part.width for part in parts))
        notes = [textwrap.fill(note, width, subsequent_indent="  ") for note in notes]
        tables = [part.as_text(width) for part in parts]
        # Tables share the rule between them, unless a title stands there.
        joined = "\n".join(tables).replace(f"{'=' * width}\n{'=' * width}", "=" * width)
        return "\n".join([joined, *notes])

    def as_html(self) -> str:
        parts, notes = self._parts()
        paragraphs = [f"<p>{escape_html(note)}</p>" for note in notes]
        return "\n".join([*(part.as_html() for part in parts), *paragraphs])

    def as_latex(self, label: str = "") -> str:
        parts, notes = self._parts()
        tables = "\n\n".join(map(as_tabular, parts)) + (f"\\label{{{label}}}" if label else "")
        return f"\\begin{{center}}\n{tables}\n\\end{{center}}\n" + "\n\n".join(
            map(escape_latex, notes)
        )

    def as_csv(self) -> str:
        parts, notes = self._parts()
        lines = [Table([[note] for note in notes])] if notes else []
        return "\n".join(part.as_csv() for part in [*parts, *lines])

    def __repr__(self) -> str:
        return self.as_text()


class Summary(_Rendered, summary.Summary):
    """What ``summary`` returns. Its ``tables`` hold text."""

    def __init__(self, title: str, contents: SummaryContents) -> None:
        super().__init__()
        parts = [
            _head_table(contents.summary_rows, title),
            _estimate_table(contents.params, contents.on_edge),
        ]
        if contents.curves is not None:
            parts.append(_estimate_table(contents.curves))
        if contents.means is not None:
            parts.append(_means_table(contents.means))
        self.tables: list[Any] = [TextTable(part) for part in parts]
        self.extra_txt = "\n".join(contents.notes)

    def _parts(self) -> tuple[list[Table], list[str]]:
        parts = [
            table.table
            if isinstance(table, TextTable)
            else Table([[str(c) for c in row] for row in table.data])
            for table in self.tables
        ]
        return parts, (self.extra_txt or "").splitlines()


class FrameSummary(_Rendered, summary2.Summary):
    """What ``summary2`` returns. Its ``tables`` are DataFrames."""

    def __init__(self, title: str, contents: SummaryContents, float_format: str) -> None:
        super().__init__()
        self.add_title(title)
        self.add_df(
            pd.DataFrame(_head_table(contents.summary_rows, title).rows), False, False, align="l"
        )
        for frame in (contents.params, contents.curves, contents.means):
            if frame is not None:
                self.add_df(frame.rename(columns=_NAMES_IN_SUMMARY2), float_format=float_format)
        for note in contents.notes:
            self.add_text(note)

    def _parts(self) -> tuple[list[Table], list[str]]:
        parts: list[Table] = []
        for frame, settings in zip(self.tables, self.settings):
            cells = frame.map(_formatter(settings["float_format"]))
            labels = (
                frame.index.to_frame()
                .astype(str)
                .to_numpy()[:, : frame.index.nlevels * settings["index"]]
            )
            rows = [[*label, *row] for label, row in zip(labels, cells.to_numpy())]
            corner = [str(name or "") for name in frame.index.names[: labels.shape[1]]]
            header = [*corner, *map(str, frame.columns)] if settings["header"] else None
            n_left = len(rows[0]) if settings["align"] == "l" else len(corner)
            parts.append(Table(rows, header, None if parts else self.title, n_left))
        return parts, self.extra_txt


def _formatter(pattern: str) -> Callable[[Any], str]:
    def text(cell: Any) -> str:
        return (
            ("" if math.isnan(cell) else pattern % cell) if isinstance(cell, float) else str(cell)
        )

    return text


def _head_table(summary_rows: dict[str, str], title: str) -> Table:
    rows = [
        ["" if k else f"{name}:", line]
        for name, text in summary_rows.items()
        for k, line in enumerate(
            textwrap.wrap(text, _WIDTH - 19, break_on_hyphens=False, break_long_words=False)
        )
    ]
    return Table(rows, title=title, n_left=2)


def _means_table(frame: pd.DataFrame) -> Table:
    rows = [
        [
            str(name),
            number(row.coef),
            number(row.se),
            f"{row.edf:.1f}",
            *(probability(p) for p in (row.p_zero, row.p_constant)),
        ]
        for name, row in frame.iterrows()
    ]
    return Table(
        rows, ["", "mean", "std err", "edf", "P(zero)", "P(constant)"], "Curves as a whole"
    )


def _estimate_table(frame: pd.DataFrame, on_edge: Any = None) -> Table:
    """Rows of estimates. In a table of curves, each term is named on its first row only."""
    rows = []
    for position, (label, (coef, se, ratio, pvalue, *limits)) in enumerate(frame.iterrows()):
        cells = [
            number(se),
            *(f"{v:.3f}".replace("nan", "") for v in (ratio, pvalue)),
            *map(number, limits),
        ]
        if on_edge is not None and on_edge[position]:
            cells = [str(on_edge[position]), "", "", "", ""]
        names = [str(label)]
        if frame.index.nlevels == 2:
            names = [
                "" if position and frame.index[position - 1][0] == label[0] else label[0],
                label[1],
            ]
        rows.append([*names, number(coef), *cells])
    corner = [str(name or "") for name in frame.index.names]
    title = None
    if len(corner) == 2:
        at_quantiles = frame.index.get_level_values(1).str.endswith("%)").all()
        title = f"Curves {'at quantiles of' if at_quantiles else 'along'} {corner[1]}"
    return Table(rows, [*corner, *frame.columns], title)
