"""Several fits side by side."""

import re
from collections.abc import Mapping, Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._checks import check_choice, check_count, listing, warn
from spatialpanel._limits import MOST_DIGITS
from spatialpanel._progress import shown
from spatialpanel.fitting.notes import NET_OF_MEANS
from spatialpanel.inference.hypothesis import HypothesisTest
from spatialpanel.postestimation.impacts.multipliers import EFFECTS
from spatialpanel.postestimation.impacts.ratios import SCALES
from spatialpanel.postestimation.impacts.tables import split_note
from spatialpanel.reporting.comparison_cells import Column, Style, star_levels
from spatialpanel.reporting.comparison_rows import Block, Label, RowChoice, block_of
from spatialpanel.reporting.export import PaperTable, as_test, cell_text, lines_of
from spatialpanel.reporting.text_tables import Table

_ZERO = re.compile(r"\(0\.?0*\)")


@shown
def compare(
    results: Any,
    names: Any = None,
    *,
    digits: int = 4,
    stars: bool | Sequence[float] = True,
    exponents: bool = False,
    statistic: str = "se",
    impacts: bool | str = False,
    marginal: bool = False,
    log: bool = False,
    scale: str = "index",
    rsquared: bool = False,
    rename: Mapping[str, str] | None = None,
    order: Any = None,
    drop: Any = None,
    keep: Any = None,
    add_rows: Mapping[str, Any] | None = None,
    notes: str | Sequence[str] | None = None,
) -> PaperTable:
    """Set fits side by side, with rows for what other table makers cannot know.

    Parameters
    ----------
    results : sequence or mapping
        Results of spatialpanel or of other statsmodels models. A mapping's keys head the columns.
    names : sequence of str, optional
        The columns' headings. By default (1), (2), ...
    digits : int
        The decimals of coefficients and errors.
    stars : bool or sequence of float
        Whether to mark significance at 10%, 5% and 1%, or the levels at which to.
    exponents : bool
        Whether a number that the decimals would hide is written as 1.2e-05.
    statistic : {"se", "t", "p", "ci"}
        What stands below each estimate: its error, its ratio to that, its p-value or its 95%
        interval.
    impacts : bool, "short", "long" or "marginal"
        Whether direct, indirect and total impacts follow the coefficients. With ``True`` a dynamic
        model has both horizons. ``"marginal"`` is short for ``True`` beside ``marginal``.
    marginal : bool
        Whether the impacts are those of variables, from ``marginal_impacts``, and not of terms.
    log : bool
        Whether those are per unit of each variable's logarithm, as in ``marginal_impacts``.
    scale : {"index", "response", "ratio", "percent"}
        That of the impacts, as in ``impacts``. It brings them into the table.
    rsquared : bool
        Whether to add the four R-squared.
    rename : mapping, optional
        New names for rows. A variable's name also changes in the rows of its lags and impacts.
    order : sequence of str, optional
        The rows that come first, each within its own part of the table.
    drop : str or sequence of str, optional
        Rows to leave out. A variable or a term such as ``"C(region)"`` takes its lags and impacts
        with it.
    keep : str or sequence of str, optional
        The only coefficients and impacts to show, named as for ``drop``. The last rows stay.
    add_rows : mapping, optional
        From a new row's name to its values: one for all fits, a sequence with one for each, or a
        mapping by the columns' headings. A value is text, a number, None or the result of a test.
    notes : str or sequence of str, optional
        More notes below the table.

    Returns
    -------
    PaperTable

    Examples
    --------
    >>> import spatialpanel as sp
    >>> data, w = sp.datasets.munnell()
    >>> panel = {"w": w, "entity": "state", "time": "year"}
    >>> res = sp.SpatialLag.from_formula("gsp ~ emp", data, **panel).fit()
    >>> table = sp.compare({"SAR": res, "SDM": res.refit(durbin=True)}, impacts=True)
    >>> table.to_frame().columns.tolist()
    ['SAR', 'SDM']
    """
    check_count("digits", digits, 0, MOST_DIGITS)
    check_choice("statistic", statistic, ("se", "t", "p", "ci"))
    check_choice("impacts", impacts, (False, True, "short", "long", "marginal"))
    for option, flag in (("rsquared", rsquared), ("exponents", exponents), ("marginal", marginal)):
        check_choice(option, flag, (False, True))
    check_choice("log", log, (False, True))
    check_choice("scale", scale, SCALES)
    marginal = marginal or log or impacts == "marginal"
    if impacts == "marginal" or (not impacts and (marginal or scale != "index")):
        impacts = True
    if isinstance(results, Mapping):
        names, results = list(results) if names is None else names, list(results.values())
    results = [results] if hasattr(results, "params") else list(results)
    if not results or not all(hasattr(fit, "bse") for fit in results):
        raise TypeError("compare() takes one or more fitted results.")
    names = [f"({k + 1})" for k in range(len(results))] if names is None else list(map(str, names))
    if len(names) != len(results):
        raise ValueError(f"There are {len(names)} names for {len(results)} results.")
    style = Style(digits, star_levels(stars), statistic, exponents, scale, log)
    columns = [Column(fit, style) for fit in results]
    impact_blocks, impact_notes = (
        _impacts(columns, names, impacts, marginal, style) if impacts else ([], [])
    )
    layouts = [column.state.layout for column in columns if column.state]
    effects = list(dict.fromkeys(name for one in layouts for name in one.effect_names))
    maps = {one.weights.description for one in layouts if one.has_map}
    summary_rows = block_of(
        [
            {k: (v,) for k, v in c.summary_rows(rsquared, effects, len(maps) > 1).items()}
            for c in columns
        ]
    )
    own, own_notes = _own_rows(add_rows, names, digits)
    summary_rows = {
        label: cells
        for label, cells in summary_rows.items()
        if label not in own and any(cell and cell[0] for cell in cells)
    }
    blocks = [_coefficients(columns), *impact_blocks, summary_rows | own]
    outcomes = [str(fit.model.endog_names) for fit in results]
    choice = RowChoice(blocks, outcomes, rename, order, drop, keep)
    if Label("Outcome") not in own:
        blocks[-1][Label("Outcome")] = [(choice.renamed(Label(name)),) for name in outcomes]
    parts = [lines for block in blocks if (lines := choice.lines(block))]
    rows, breaks = [line for lines in parts for line in lines], accumulate(map(len, parts[:-1]))
    lost = [
        row[0]
        for row, below in pairwise(rows)
        if not below[0] and any(map(_ZERO.fullmatch, below[1:]))
    ]
    if statistic == "se" and (lost := [name for name in lost if not name.startswith("sigma2")]):
        warn(
            f"At {digits} decimals the standard errors of {listing(lost, 3)} round to zero. "
            "Rescale those variables, raise digits, or pass exponents=True."
        )
    every = [style.note, *impact_notes, *own_notes]
    if held := [name for name, c in zip(names, columns) if c.state and c.state.holds_rho]:
        every.append(
            "The regressors do not identify rho, which is held at zero, so there are no indirect "
            f"or total impacts: {', '.join(held)}."
        )
    if any(column.means is not None for column in columns):
        every.append("A varying term's row gives its curve's mean over the sample.")
    shown = any(choice.keeps(Label(name)) for name in ("Log-likelihood", "AIC"))
    if shown and not _likelihoods_compare(columns):
        factors = any(c.state and c.state.layout.structure.factors for c in columns)
        every.append(
            "Likelihoods and AIC compare only between fits with the same fixed effects"
            f"{', number of factors' * factors} and rows."
        )
    return PaperTable(Table(rows, ["", *names], breaks=list(breaks)), every + lines_of(notes))


def _coefficients(columns: list[Column]) -> Block:
    """The regressors, then the spatial parameters, then the variances."""
    layouts = [column.state.layout for column in columns if column.state]
    last = {name for own in layouts for name in own.param_names[len(own.coef_names) :]}

    def place(label: Label) -> tuple[bool, bool, bool]:
        name = str(label)
        return name in last, name in last and name.startswith("sigma2"), name == "sigma2"

    block = block_of([column.coefficients() for column in columns])
    return {label: block[label] for label in sorted(block, key=place)}


def _impacts(
    columns: list[Column], names: list[str], asked: bool | str, marginal: bool, style: Style
) -> tuple[list[Block], list[str]]:
    """A block for each horizon and effect, and the notes on them."""
    dynamic = any(column.is_dynamic for column in columns)
    if not any(column.state for column in columns):
        raise ValueError("Only the fits of spatialpanel have impacts, and none of these is one.")
    if asked == "long" and not dynamic:
        raise ValueError("impacts='long' needs a dynamic model. A static one has a single horizon.")
    horizons = [asked] if isinstance(asked, str) else ["short", "long"][: 1 + dynamic]
    blocks, notes = [], style.impact_notes("long" in horizons)
    for horizon in horizons:
        frames = [column.impacts(horizon, marginal) for column in columns]
        for effect in EFFECTS:
            before = (f"{horizon}-run " * dynamic + effect).capitalize() + ": "
            cells = [c.impact_cells(frame, effect, before) for c, frame in zip(columns, frames)]
            blocks.append(block_of(cells))
        lacking = [
            n
            for n, c, f in zip(names, columns, frames)
            if f is None and (c.is_dynamic or (c.state and horizon == "short"))
        ]
        if lacking:
            kind = "long-run " if horizon == "long" else ""
            notes.append(f"Not stable, and so without {kind}impacts: {', '.join(lacking)}.")
    if net := [name for name, c in zip(names, columns) if c.state and c.state.net_entities]:
        notes.append(f"With rho on its edge, direct impacts are {NET_OF_MEANS}: {', '.join(net)}.")
    if dynamic and "short" in horizons and any(c.state and not c.is_dynamic for c in columns):
        notes.append("A static model's impacts are immediate, and stand with the short-run ones.")
    if marginal:
        return blocks, [
            *notes,
            "Impacts are those of a variable, through all the terms that hold it.",
        ]
    split = (split_note(c.state.layout, "impacts='marginal'") for c in columns if c.state)
    return blocks, [*notes, *filter(None, dict.fromkeys(split))]


def _own_rows(rows: Any, names: list[str], digits: int) -> tuple[Block, list[str]]:
    """The user's rows, and a note if any holds a test."""
    if not isinstance(rows, Mapping | None):
        raise TypeError("add_rows must map each row's name to its values, as a dict does.")
    block: Block = {}
    has_tests = False
    for label, given in (rows or {}).items():
        values = [given] * len(names)
        if isinstance(given, Mapping):
            by_name = {str(name): value for name, value in given.items()}
            if unknown := [name for name in by_name if name not in names]:
                raise ValueError(
                    f"The row {label!r} has values for {listing(unknown)}, but the columns are "
                    f"{listing(names)}."
                )
            values = [by_name.get(name) for name in names]
        elif isinstance(given, pd.Series) and set(map(str, given.index)) <= set(names):
            values = [given.rename(index=str).get(name) for name in names]
        elif pd.api.types.is_list_like(given) and not isinstance(given, HypothesisTest):
            values = list(given)
        if len(values) != len(names):
            raise ValueError(f"The row {label!r} has {len(values)} values for {len(names)} fits.")
        has_tests |= any(as_test(value) is not None for value in values)
        block[Label(str(label))] = [(cell_text(value, digits),) for value in values]
    return block, (["A test's p-value is in square brackets."] if has_tests else [])


def _likelihoods_compare(columns: list[Column]) -> bool:
    bases = [
        c.state.record.likelihood_basis[::2] if c.state else (c.fit.nobs, 0.0)
        for c in columns
        if not (c.state and np.isnan(c.state.record.llf))
    ]
    return len({tuple(np.round(basis[:2], 6)) for basis in bases}) <= 1
