"""A finished table, and the formats in which it goes into a paper."""

import numbers
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from spatialpanel._checks import check_count, check_flags
from spatialpanel._files import replacing
from spatialpanel._frames import to_pandas
from spatialpanel._limits import MOST_DIGITS
from spatialpanel._progress import shown
from spatialpanel._types import FileName
from spatialpanel.inference.hypothesis import HypothesisTest
from spatialpanel.reporting import word_and_excel
from spatialpanel.reporting.latex import as_booktabs, as_tabular, escape_latex, is_own_table
from spatialpanel.reporting.text_tables import Table, escape_html, number


class PaperTable:
    """What :func:`compare` and :func:`table` return. It displays itself in a notebook."""

    def __init__(self, table: Table, notes: list[str]) -> None:
        self._table, self._notes = table, notes

    def as_text(self) -> str:
        """The table as plain text."""
        return "\n".join([self._table.as_text(), *self._notes])

    def as_html(self) -> str:
        """The table as HTML."""
        return "\n".join(
            [self._table.as_html(), *(f"<p>{escape_html(n)}</p>" for n in self._notes)]
        )

    def as_latex(
        self,
        *,
        booktabs: bool = False,
        caption: str | None = None,
        label: str | None = None,
        longtable: bool = False,
    ) -> str:
        """The table as a LaTeX tabular, followed by its notes. It needs no package.

        With ``booktabs`` it is what ``to_latex`` writes, and takes the same options.
        """
        check_flags(booktabs=booktabs, longtable=longtable)
        if booktabs:
            return as_booktabs(self._table, self._notes, caption, label, longtable)
        if longtable or caption is not None or label is not None:
            raise ValueError("caption, label and longtable need booktabs=True.")
        return "\n\n".join([as_tabular(self._table), *map(escape_latex, self._notes)])

    def as_csv(self) -> str:
        """The table as comma-separated text, in which no label can run as a formula."""
        return self._table.as_csv()

    def to_frame(self) -> pd.DataFrame:
        """The cells as a DataFrame of text, with the first column as its index."""
        header, *rows = self._table.all_rows
        return pd.DataFrame([row[1:] for row in rows], [row[0] for row in rows], list(header[1:]))

    def to_latex(
        self,
        path: FileName,
        *,
        caption: str | None = None,
        label: str | None = None,
        longtable: bool = False,
        overwrite: bool = False,
    ) -> None:
        r"""Write a table for ``\input``, in a document that has ``\usepackage{booktabs}``.

        With ``longtable`` it may run over several pages, and needs that package too. A file that
        holds anything but such a table, as it was written, is replaced only with ``overwrite``.
        """
        latex = self.as_latex(booktabs=True, caption=caption, label=label, longtable=longtable)
        with replacing(path, is_own_table, overwrite) as temporary:
            temporary.write_text(latex + "\n", encoding="utf-8")

    def to_word(
        self,
        path: FileName,
        *,
        caption: str | None = None,
        append: bool = False,
        overwrite: bool = False,
    ) -> None:
        """Write a .docx file or, with ``append``, add the table at the end of one.

        A document that holds anything but these tables is replaced only with ``overwrite``.
        """
        check_flags(append=append)
        word_and_excel.write_word(self._table, self._notes, path, caption, append, overwrite)

    def to_excel(self, path: FileName, *, overwrite: bool = False) -> None:
        """Write a workbook in which every cell is text.

        One that holds anything but such a table is replaced only with ``overwrite``.
        """
        word_and_excel.write_excel(self._table, self._notes, path, overwrite)

    __str__ = __repr__ = as_text
    _repr_html_ = as_html


def as_test(value: Any) -> tuple[float, float, float | None] | None:
    """The statistic, the p-value and the df of one of our tests or of statsmodels'; else None."""
    if isinstance(value, HypothesisTest):
        return value.statistic, value.pvalue, value.df
    if not isinstance(value, ContrastResults):
        return None
    if np.size(value.statistic) != 1:
        raise ValueError("A cell holds one test. For several restrictions at once, use wald_test.")
    df = getattr(value, "df_num", value.df_denom if value.distribution == "chi2" else None)
    return np.asarray(value.statistic).item(), np.asarray(value.pvalue).item(), df


def _estimate_of(test: Any) -> dict[str, float]:
    if getattr(test, "effect", None) is None or not isinstance(test, ContrastResults):
        return {}
    return {"coef": np.asarray(test.effect).item(), "se": np.asarray(test.sd).item()}


def _as_frame(given: Any) -> Any:
    """One table of a test, or of a mapping of tests or of tables. Anything else stays as it is."""
    named = given if isinstance(given, Mapping) else {getattr(given, "name", "Test"): given}
    if named and all(isinstance(one, pd.DataFrame) for one in named.values()):
        return pd.concat(named)
    rows = {}
    for name, test in named.items():
        if (found := as_test(test)) is None:
            return given
        rows[name] = _estimate_of(test) | dict(zip(("statistic", "pvalue", "df"), found))
    frame = pd.DataFrame(
        [*rows.values()], [*rows], ["coef", "se", "statistic", "df", "pvalue"], float
    )
    return frame.dropna(axis=1, how="all").rename_axis("test") if rows else given


def cell_text(value: Any, digits: int) -> str:
    """A value of the user's as a cell. A test shows its statistic, and its p-value in brackets.

    A t test has its estimate and standard error in place of the statistic.
    """
    if (test := as_test(value)) is not None:
        shown, own = f"{test[0]:.{digits}f}", _estimate_of(value)
        shown = f"{own['coef']:.{digits}f} ({own['se']:.{digits}f})" if own else shown
        return f"{shown} [{test[1]:.{digits}f}]"
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, (bool, np.bool_)):
        return "yes" if value else "no"
    if isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral):
        return number(float(value), digits, exponents=False)
    return str(value).removesuffix(" 00:00:00")


def lines_of(notes: str | Sequence[str] | None) -> list[str]:
    """The user's notes, one or several."""
    return [notes] if isinstance(notes, str) else [str(note) for note in notes or ()]


@shown
def table(frame: Any, *, digits: int = 4, notes: str | Sequence[str] | None = None) -> PaperTable:
    """Give a DataFrame, such as a table of impacts, or some tests the formats of :func:`compare`.

    Parameters
    ----------
    frame : DataFrame, Series, a test, or a mapping from names to tests or to frames
        An index gives the first columns. Choose and rename rows with pandas first.
    digits : int
        The decimals. A column of whole numbers has none, unless it is ``pvalue``.
    notes : str or list of str, optional
        What to print below the table.

    Returns
    -------
    PaperTable

    Examples
    --------
    >>> import spatialpanel as sp
    >>> data, w = sp.datasets.munnell()
    >>> panel = {"w": w, "entity": "state", "time": "year"}
    >>> print(sp.table(sp.moran("unemp", data, **panel).iloc[:2, :2], digits=2).as_csv(), end="")
    year,statistic,expected
    1970,0.27,-0.02
    1971,0.31,-0.02
    """
    check_count("digits", digits, 0, MOST_DIGITS)
    frame = to_pandas(frame)
    frame = frame if isinstance(frame, (pd.DataFrame, pd.Series)) else _as_frame(frame)
    if not isinstance(frame, (pd.DataFrame, pd.Series)):
        raise TypeError(
            f"table() takes a DataFrame or tests, not {type(frame).__name__}. For fits, use "
            "compare()."
        )
    frame = pd.DataFrame(frame)
    labels = frame.index.set_names([None] * frame.index.nlevels).to_frame(index=False)
    columns = []
    for level in range(labels.shape[1]):
        # An outer label stands only on the first of its rows.
        keys = labels.iloc[:, : level + 1].astype(str)
        new = (keys != keys.shift()).any(axis=1) | (level == labels.shape[1] - 1)
        texts = (str(label).removesuffix(" 00:00:00") for label in labels.iloc[:, level])
        columns.append([text * shown for text, shown in zip(texts, new)])
    columns += [_column_text(values, digits) for _, values in frame.items()]
    header = ["" if name is None else str(name) for name in frame.index.names]
    header += [", ".join(map(str, n)) if isinstance(n, tuple) else str(n) for n in frame.columns]
    rows = [list(row) for row in zip(*columns)]
    return PaperTable(Table(rows, header, n_left=labels.shape[1]), lines_of(notes))


def _column_text(values: pd.Series, digits: int) -> list[str]:
    if pd.api.types.is_float_dtype(values):
        known = values.dropna()
        digits *= values.name == "pvalue" or not (known == known.round()).all()
    return [cell_text(value, digits) for value in values]
