"""The printed summary of a fit."""

from __future__ import annotations

import math
import textwrap

import numpy as np
import pandas as pd
from statsmodels.iolib.summary import Summary as StatsmodelsSummary
from statsmodels.iolib.table import SimpleTable

from spatialpanel.panel.layout import Layout
from spatialpanel.results.curves import curve_values, labels_at
from spatialpanel.results.fitting import QUANTILES
from spatialpanel.results.record import Record
from spatialpanel.results.state import FitState
from spatialpanel.results.tables import Table, escape_html, escape_latex, number
from spatialpanel.smoothing import Spline

_WIDTH = 78
_RULES = {"cv": "cross-validation", "rot": "rule of thumb"}


class Summary(StatsmodelsSummary):
    """A statsmodels summary that escapes names in every format."""

    def __init__(self, parts: list[Table], notes: list[str]) -> None:
        super().__init__()
        self._parts, self._notes = parts, notes
        self.tables = [SimpleTable([list(row) for row in part.all_rows]) for part in parts]
        self.extra_txt = "\n".join(notes)

    def as_text(self) -> str:
        width = max(_WIDTH, *(part.width for part in self._parts))
        notes = [textwrap.fill(note, width, subsequent_indent="  ") for note in self._notes]
        tables = [part.as_text(width) for part in self._parts]
        # Tables share the rule between them, unless a title stands there.
        joined = "\n".join(tables).replace(f"{'=' * width}\n{'=' * width}", "=" * width)
        return "\n".join([joined, *notes])

    def as_html(self) -> str:
        notes = [f"<p>{escape_html(note)}</p>" for note in self._notes]
        return "\n".join([*(part.as_html() for part in self._parts), *notes])

    def as_latex(self) -> str:
        tables = "\n\n".join(part.as_latex() for part in self._parts)
        notes = "\n\n".join(map(escape_latex, self._notes))
        return f"\\begin{{center}}\n{tables}\n\\end{{center}}\n{notes}"

    def as_csv(self) -> str:
        notes = [Table([[note] for note in self._notes])] if self._notes else []
        return "\n".join(part.as_csv() for part in [*self._parts, *notes])

    def __repr__(self) -> str:
        return self.as_text()


def describe_model(layout: Layout) -> str:
    """The model's kind, in words."""
    structure = layout.structure
    errors = {
        (True, True): "space-time error",
        (True, False): "spatial error",
        (False, True): "serial error",
    }.get((structure.spatial_error, structure.serial_error))
    outcome = {"lag": "spatial lag", "exponential": "matrix exponential"}.get(
        structure.outcome or ""
    )
    kind = " and ".join(filter(None, [outcome, errors])) or "independent errors"
    kind = "dynamic " * bool(structure.n_lags) + kind
    return kind + ", Durbin" * layout.has_durbin


def describe_smoother(record: Record) -> str:
    """The smoother and its size, in words."""
    smoother = record.smoother
    if smoother is None:
        return ""
    chosen = f" (by {_RULES.get(record.rule, record.rule.upper())})" if record.rule else ""
    if isinstance(smoother, Spline):
        return f"Spline, df={smoother.df}{chosen}, degree {smoother.degree}, {smoother.knots} knots"
    return f"LocalLinear, bandwidth={smoother.bandwidth:.4g}{chosen}, {smoother.kernel} kernel"


def build_summary(
    state: FitState, title: str, coefs: pd.DataFrame, criteria: tuple[float, float], alpha: float
) -> Summary:
    """The facts of the fit, its parameters, its curves at a few quantiles, and the notes."""
    layout, record = state.layout, state.record
    statistic = "z" if record.cov_df is None else "t"
    header = [
        "coef",
        "std err",
        statistic,
        f"P>|{statistic}|",
        f"[{alpha / 2:g}",
        f"{1 - alpha / 2:g}]",
    ]
    rows = [
        [str(name), *_cells(row, edge)]
        for (name, row), edge in zip(coefs.iterrows(), record.on_edge)
    ]
    parts = [Table(_facts(state, criteria), title=title, n_left=2), Table(rows, ["", *header])]
    if record.by is not None:
        parts.append(_curve_table(state, record.by.quantiles, header, alpha))
    notes = [*layout.notes, *record.notes]
    if record.smoother is not None and not isinstance(record.smoother, Spline):
        notes.append("The curves' errors, tests and intervals are for their bias-corrected values.")
    return Summary(parts, notes)


def _cells(row: pd.Series, on_edge: bool = False) -> list[str]:
    if on_edge:
        return [number(row["coef"]), "on edge", "", "", "", ""]
    ratio = row.get("centre", row["coef"]) / row["se"] if row["se"] > 0 else math.nan
    tests = [f"{value:.3f}".replace("nan", "") for value in (ratio, row["pvalue"])]
    return [
        number(row["coef"]),
        number(row["se"]),
        *tests,
        number(row["lower"]),
        number(row["upper"]),
    ]


def _curve_table(state: FitState, points: np.ndarray, header: list[str], alpha: float) -> Table:
    layout = state.layout
    values = curve_values(state, points)
    index = pd.RangeIndex(values.coef.size)
    frame = state.table(index, values.coef, values.se, alpha, values.centre, values.draws)
    frame["centre"] = values.centre.ravel()
    places = [
        f"{label:.6g}" if isinstance(label, float) else str(label).removesuffix(" 00:00:00")
        for label in labels_at(state, points)
    ]
    rows = []
    for position, row in frame.iterrows():
        term, point = divmod(position, len(points))
        name = "" if point else layout.varying_names[term]
        rows.append([name, f"{places[point]} ({QUANTILES[point]:.0%})", *_cells(row)])
    return Table(rows, ["", str(layout.by), *header], f"Curves at quantiles of {layout.by}")


def _facts(state: FitState, criteria: tuple[float, float]) -> list[list[str]]:
    layout, record = state.layout, state.record
    structure = layout.structure
    n_periods = len(layout.periods) - layout.first
    size = f"{layout.nobs:,} (N = {len(layout.entities):,}, T = {n_periods:,}"
    facts = {
        "Dep. Variable": layout.outcome,
        "Model": describe_model(layout),
        "Effects": structure.effects,
        "No. Observations": size + (", after the initial period)" if layout.first else ")"),
        "Weights": layout.weights.description,
    }
    if layout.n_gaps:
        kind = "absent" if layout.n_gaps == layout.absent.sum() else "unobserved"
        facts["Missing cells"] = f"{layout.n_gaps:,}, treated as {kind}"
    if record.smoother is not None:
        facts["Smoother"] = (
            f"{describe_smoother(record)}; {record.df_curves:.3g} effective df in all"
        )
    if structure.any_fixed:
        lags = "; Yu, de Jong and Lee" * (structure.entity_fixed and structure.n_lags > 0)
        facts["Bias correction"] = f"Lee and Yu{lags}" if record.corrected else "none"
    facts["Covariance Type"] = record.cov_text
    facts["Log-Likelihood"] = f"{record.llf:.3f} (AIC {criteria[0]:.3f}, BIC {criteria[1]:.3f})"
    if structure.outcome == "exponential" and "row" in layout.weights.description:
        facts["Implied rho"] = f"{1 - math.exp(state.drivers()[0]):.4f}, which is 1 - exp(alpha)"
    if record.largest_root is not None:
        exact = state.operator.period(0).eigenvalues is not None
        verdict = (
            "stable" if record.largest_root < 1 else "not stable" if exact else "may be unstable"
        )
        facts["Dynamics"] = (
            f"{verdict}: largest root {'' if exact else 'at most '}{record.largest_root:.4f}"
        )
    return [
        ["" if k else f"{name}:", line]
        for name, text in facts.items()
        for k, line in enumerate(
            textwrap.wrap(text, _WIDTH - 19, break_on_hyphens=False, break_long_words=False)
        )
    ]
