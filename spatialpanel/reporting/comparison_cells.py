"""What a regression table says of one fit."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel.fitting.state import FitState
from spatialpanel.panel.layout import source_names
from spatialpanel.postestimation.impacts.event_study import with_mean_effects
from spatialpanel.postestimation.impacts.marginal import marginal_table
from spatialpanel.postestimation.impacts.multipliers import EFFECTS
from spatialpanel.postestimation.impacts.tables import impact_table
from spatialpanel.reporting.comparison_rows import Cell, Label
from spatialpanel.reporting.summary import (
    curve_means,
    describe_model,
    describe_smoother,
)
from spatialpanel.reporting.text_tables import number, probability

_STARS = (0.1, 0.05, 0.01)
_RSQUARED = {
    "R-squared": "rsquared",
    "R-squared, within": "rsquared_within",
    "R-squared, between": "rsquared_between",
    "R-squared, overall": "rsquared_overall",
}


@dataclass(frozen=True)
class Style:
    """How an estimate is printed."""

    digits: int
    stars: bool
    statistic: str
    exponents: bool

    def cell(self, coef: float, se: float, pvalue: float, lacking: str) -> Cell:
        """The estimate, and below it the statistic or the reason why there is none."""
        marks = "*" * (self.stars * sum(pvalue < level for level in _STARS))
        below = number(se, self.digits, self.exponents)
        if self.statistic == "t":
            below = f"{coef / se:.2f}" if se > 0 else ""
        elif self.statistic == "p":
            below = probability(pvalue)
        return number(coef, self.digits, self.exponents) + marks, f"({below or lacking})"

    @property
    def note(self) -> str:
        words = {"se": "Standard errors", "t": "t values", "p": "p-values"}[self.statistic]
        return f"{words} in parentheses." + (
            " * p<0.1, ** p<0.05, *** p<0.01" if self.stars else ""
        )


class Column:
    """One fit's cells. ``state`` is None for the results of other statsmodels models."""

    def __init__(self, fit: Any, style: Style) -> None:
        self.fit, self._style = fit, style
        self.state: FitState | None = getattr(fit, "_state", None)

    @cached_property
    def means(self) -> pd.DataFrame | None:
        return None if self.state is None else curve_means(self.state)

    @property
    def is_dynamic(self) -> bool:
        return self.state is not None and bool(self.state.layout.n_initial)

    def _labels(self) -> dict[str, Label]:
        """A lag or a scale coefficient belongs to its variable, and is renamed with it."""
        if self.state is None:
            return {}
        layout, sources = self.state.layout, self.state.layout.exog + self.state.layout.varying
        variables = dict(zip(source_names(sources), (own for own, _ in sources)))
        variables |= dict.fromkeys(layout.structure.dynamics.names(layout.outcome), layout.outcome)
        variables |= zip(layout.structure.effects.names(layout.scale), layout.scale)
        labels = {name: Label(own, name.removesuffix(own)) for name, own in variables.items()}
        for effect in EFFECTS if layout.event else ():
            own = Label(layout.event.name, after=f": {effect}")  # type: ignore[union-attr]
            labels[str(own)] = own
        return labels

    def coefficients(self) -> dict[Label, Cell]:
        fit, means = self.fit, self.means
        names = getattr(fit.params, "index", None)
        names = fit.model.exog_names if names is None else names
        rows = list(zip(names, fit.params, fit.bse, fit.pvalues))
        if self.state and self.state.layout.event:
            table = pd.DataFrame([row[1:] for row in rows], names, ["coef", "se", "pvalue"])
            rows = list(with_mean_effects(self.state, table, 0.05).itertuples())
        curves = self.state.layout.varying_names if self.state else []
        if means is not None:
            rows += means.loc[means["se"] != 0, ["coef", "se", "pvalue"]].itertuples()
        cells = {
            str(name): self._style.cell(coef, se, p, "withheld" if name in curves else "on edge")
            for name, coef, se, p in rows
        }
        cells |= {name: ("varies", "") for name in curves if name not in cells}
        return {self._labels().get(name, Label(name)): cell for name, cell in cells.items()}

    def impacts(self, horizon: str, marginal: bool) -> pd.DataFrame | None:
        """None if the fit has no such impacts: it is foreign, static or not stable."""
        if self.state is None or (horizon == "long" and not self.is_dynamic):
            return None
        try:
            if marginal:
                return marginal_table(self.state, None, horizon, False, None, 0.05)[0]
            return impact_table(self.state, horizon, 0.05, self.means is not None)[0]
        except ValueError as error:
            if "stable" not in str(error):
                raise
            return None

    def impact_cells(
        self, frame: pd.DataFrame | None, effect: str, before: str
    ) -> dict[Label, Cell]:
        cells: dict[Label, Cell] = {}
        for (term, kind), row in () if frame is None else frame.iterrows():
            if kind == effect:
                cell = self._style.cell(row.coef, row.se, row.pvalue, "withheld")
                # Without a lag of any kind, an indirect impact is zero by construction.
                cells[Label(term, before)] = (
                    cell if np.isfinite(row.coef) and row.se else (cell[0], "")
                )
        return cells

    def summary_rows(self, rsquared: bool) -> dict[Label, str]:
        fit, state = self.fit, self.state
        summary_rows = {"Outcome": str(fit.model.endog_names), "Model": type(fit.model).__name__}
        summary_rows |= dict.fromkeys(
            ["Effects", "Weights", "Varying terms", "Varying by", "Smoother"], ""
        )
        if state is not None:
            layout, weights = state.layout, state.layout.weights.weights
            summary_rows["Model"], summary_rows["Effects"] = (
                describe_model(layout),
                layout.structure.effects.key,
            )
            summary_rows["Weights"] = weights[0].normalization + (
                ", changing" if len(weights) > 1 else ""
            )
            summary_rows["Varying terms"] = ", ".join(layout.varying_names)
            summary_rows["Varying by"] = layout.index_names
            smoother = ",".join(describe_smoother(state.record).split(",")[:2])
            summary_rows["Smoother"] = smoother.partition(" (")[0]
        summary_rows["Factors"] = str((state and state.record.n_factors) or "")
        summary_rows["Estimator"] = (
            "" if state is None else state.estimator_class.describe(state.record.estimator_options)
        )
        summary_rows["Covariance"] = (
            _covariance(state) if state else str(getattr(fit, "cov_type", ""))
        )
        summary_rows["Observations"] = str(int(fit.nobs))
        summary_rows["Entities"] = "" if state is None else str(len(state.layout.entities))
        measures = {key: (name, 3) for key, name in _RSQUARED.items() if rsquared}
        for key, (name, digits) in (
            measures | {"Log-likelihood": ("llf", 2), "AIC": ("aic", 2)}
        ).items():
            try:
                summary_rows[key] = f"{getattr(fit, name):.{digits}f}".replace("nan", "")
            except (AttributeError, NotImplementedError):  # not all of statsmodels' results have it
                summary_rows[key] = ""
        rows = {Label(key): text for key, text in summary_rows.items()}
        for term, row in () if self.means is None else self.means.iterrows():
            rows[Label(str(term), after=": edf")] = f"{row.edf:.1f}"
            rows[Label(str(term), after=": p, constant")] = probability(row.p_constant)
        return rows


def _covariance(state: FitState) -> str:
    """A label that no other covariance has. Plain "cluster" means by entity."""
    record = state.record
    by_entity = record.cov_text == f"cluster, {len(state.layout.entities):,} clusters"
    return record.cov_type if by_entity else record.cov_text
