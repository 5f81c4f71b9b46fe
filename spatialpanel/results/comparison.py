"""Several fits side by side."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._checks import check_count, require
from spatialpanel._files import replacing
from spatialpanel._limits import MOST_DIGITS
from spatialpanel.fitting.state import FitState
from spatialpanel.results.summary import (
    curve_means,
    describe_estimator,
    describe_model,
    describe_smoother,
)
from spatialpanel.results.tables import Table, escape_html, escape_latex, number, probability

_STARS = (0.1, 0.05, 0.01)


class Comparison:
    """A regression table. :func:`compare` makes it, and it displays itself in a notebook."""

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

    def as_latex(self) -> str:
        """The table as a LaTeX tabular, followed by its notes. It needs no package."""
        return "\n\n".join([self._table.as_latex(), *map(escape_latex, self._notes)])

    def as_csv(self) -> str:
        """The table as comma-separated text, in which no label can run as a formula."""
        return self._table.as_csv()

    def to_frame(self) -> pd.DataFrame:
        """The cells as a DataFrame of text, with one column for each fit."""
        header, *rows = self._table.all_rows
        return pd.DataFrame([row[1:] for row in rows], [row[0] for row in rows], list(header[1:]))

    def to_excel(self, path: Any) -> None:
        """Write a workbook in which every cell is text."""
        book = require("openpyxl", "excel", "Writing a workbook").Workbook()
        for down, cells in enumerate([*self._table.all_rows, *([note] for note in self._notes)], 1):
            for across, text in enumerate(cells, 1):
                book.active.cell(down, across, text).data_type = "s"
        with replacing(path) as temporary:
            book.save(temporary)

    __str__ = __repr__ = as_text
    _repr_html_ = as_html


def compare(results: Any, names: Any = None, *, digits: int = 4, stars: bool = True) -> Comparison:
    """Set fits side by side, with rows for what other table makers cannot know.

    Parameters
    ----------
    results : sequence or mapping
        Results of spatialpanel or of other statsmodels models. A mapping's keys head the columns.
    names : sequence of str, optional
        The columns' headings. By default (1), (2), ...
    digits : int
        The decimals of coefficients and errors.
    stars : bool
        Whether to mark significance at 10%, 5% and 1%.

    Returns
    -------
    Comparison
    """
    check_count("digits", digits, 0, MOST_DIGITS)
    if isinstance(results, Mapping):
        names, results = list(results) if names is None else names, list(results.values())
    results = [results] if hasattr(results, "params") else list(results)
    if not results or not all(hasattr(fit, "bse") for fit in results):
        raise TypeError("compare() takes one or more fitted results.")
    names = [f"({k + 1})" for k in range(len(results))] if names is None else list(map(str, names))
    if len(names) != len(results):
        raise ValueError(f"There are {len(names)} names for {len(results)} results.")
    states = [getattr(fit, "_state", None) for fit in results]
    means = [state and curve_means(state) for state in states]
    cells = [_coefficients(*column, digits, stars) for column in zip(results, states, means)]
    last = {name for s in states if s for name in s.layout.param_names[len(s.layout.coef_names) :]}
    terms = sorted(
        dict.fromkeys(term for column in cells for term in column),
        key=lambda term: (
            term in last,
            term in last and term.startswith("sigma2"),
            term == "sigma2",
        ),
    )
    rows = [
        ["" if line else term, *(column.get(term, ("", ""))[line] for column in cells)]
        for term in terms
        for line in (0, 1)
    ]
    facts = [_facts(fit, state) for fit, state in zip(results, states)]
    for column, frame in zip(facts, means):
        for term, row in () if frame is None else frame.iterrows():
            column[f"{term}: edf"], column[f"{term}: p, constant"] = (
                f"{row.edf:.1f}",
                probability(row.p_constant),
            )
    lower = [
        [key, *(column.get(key, "") for column in facts)]
        for key in dict.fromkeys(k for c in facts for k in c)
    ]
    notes = ["Standard errors in parentheses." + " * p<0.1, ** p<0.05, *** p<0.01" * stars]
    if any(frame is not None for frame in means):
        notes.append("A varying term's row gives its curve's mean over the sample.")
    bases = [
        s.record.likelihood_basis[::2] if s else (fit.nobs, 0.0)
        for fit, s in zip(results, states)
        if not (s and np.isnan(s.record.llf))
    ]
    if len({tuple(np.round(basis[:2], 6)) for basis in bases}) > 1:
        notes.append(
            "Likelihoods and AIC compare only between fits with the same fixed effects and rows."
        )
    table = Table(rows + [row for row in lower if any(row[1:])], ["", *names], breaks=[len(rows)])
    return Comparison(table, notes)


def _coefficients(
    fit: Any, state: FitState | None, means: Any, digits: int, stars: bool
) -> dict[str, tuple[str, str]]:
    names = getattr(fit.params, "index", None)
    cells = {}
    rows = list(
        zip(fit.model.exog_names if names is None else names, fit.params, fit.bse, fit.pvalues)
    )
    curves = dict.fromkeys(state.layout.varying_names if state else (), ("varies", ""))
    if means is not None:
        rows += means.loc[means["se"] != 0, ["coef", "se", "pvalue"]].itertuples()
    for name, coef, se, pvalue in rows:
        marks = "*" * (stars * sum(pvalue < level for level in _STARS))
        lacking = "withheld" if name in curves else "on edge"
        cells[str(name)] = (number(coef, digits) + marks, f"({number(se, digits) or lacking})")
    return cells | {name: cell for name, cell in curves.items() if name not in cells}


def _facts(fit: Any, state: FitState | None) -> dict[str, str]:
    facts = {"Outcome": str(fit.model.endog_names), "Model": type(fit.model).__name__}
    facts.update(
        dict.fromkeys(["Effects", "Weights", "Varying terms", "Varying by", "Smoother"], "")
    )
    if state is not None:
        layout = state.layout
        facts["Model"], facts["Effects"] = describe_model(layout), layout.structure.effects.key
        weights = layout.weights.weights
        facts["Weights"] = weights[0].normalization + ", changing" * (len(weights) > 1)
        facts["Varying terms"], facts["Varying by"] = (
            ", ".join(layout.varying_names),
            layout.index_names,
        )
        facts["Smoother"] = ",".join(describe_smoother(state.record).split(",")[:2]).partition(
            " ("
        )[0]
    facts["Estimator"] = "" if state is None else describe_estimator(state.record)
    facts["Covariance"] = str(getattr(fit, "cov_type", "")) if state is None else _covariance(state)
    facts["Observations"] = str(int(fit.nobs))
    facts["Entities"] = "" if state is None else str(len(state.layout.entities))
    for key, name in (("Log-likelihood", "llf"), ("AIC", "aic")):
        try:
            facts[key] = f"{getattr(fit, name):.2f}".replace("nan", "")
        except (AttributeError, NotImplementedError):  # some statsmodels results have no likelihood
            facts[key] = ""
    return facts


def _covariance(state: FitState) -> str:
    """A label that no other covariance has. Plain "cluster" means by entity."""
    record = state.record
    by_entity = record.cov_text == f"cluster, {len(state.layout.entities):,} clusters"
    return record.cov_type if by_entity else record.cov_text
