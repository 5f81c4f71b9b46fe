"""What a regression table says of one fit."""

from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel.fitting.state import FitState
from spatialpanel.panel.layout import source_names
from spatialpanel.postestimation.impacts.event_study import with_mean_effects
from spatialpanel.postestimation.impacts.marginal import marginal_table
from spatialpanel.postestimation.impacts.multipliers import EFFECTS
from spatialpanel.postestimation.impacts.ratios import as_ratios, base_scale
from spatialpanel.postestimation.impacts.tables import impact_table
from spatialpanel.reporting.comparison_rows import Cell, Label
from spatialpanel.reporting.summary import (
    curve_means,
    describe_model,
    describe_smoother,
)
from spatialpanel.reporting.text_tables import number, probability

_STARS = (0.1, 0.05, 0.01)
_VALUES = ["coef", "se", "pvalue", "lower", "upper"]
_SCALE_NOTES = {
    "response": "Impacts are mean derivatives of the outcome.",
    "ratio": "Impacts are ratios, for a unit of a term or 1% of a logged one, tested against one.",
    "percent": "Impacts are in per cent, for a unit of a term or 1% of a logged one.",
}
_RSQUARED = {
    "R-squared": "rsquared",
    "R-squared, within": "rsquared_within",
    "R-squared, between": "rsquared_between",
    "R-squared, overall": "rsquared_overall",
}


def star_levels(stars: Any) -> tuple[float, ...]:
    """The levels of significance that the option ``stars`` asks for, the weakest first."""
    if isinstance(stars, bool | np.bool_):
        return _STARS if stars else ()
    levels: list[Any] = list(stars) if isinstance(stars, list | tuple | np.ndarray) else [None]
    if not all(isinstance(one, float) and 0 < one < 1 for one in levels) or len(set(levels)) < len(
        levels
    ):
        raise ValueError(
            f"stars must be True, False or levels such as (0.05, 0.01), not {stars!r}."
        )
    return tuple(sorted(levels, reverse=True))


@dataclass(frozen=True)
class Style:
    """How an estimate is printed."""

    digits: int
    stars: tuple[float, ...]
    statistic: str
    exponents: bool
    scale: str = "index"  # of the impacts
    log: bool = False

    def cell(
        self,
        coef: float,
        se: float,
        pvalue: float,
        lower: float,
        upper: float,
        lacking: str,
        t: float | None = None,
    ) -> Cell:
        """The estimate, and below it the statistic or the reason why there is none."""
        text = partial(number, digits=self.digits, exponents=self.exponents)
        above, below = text(coef) + "*" * sum(pvalue < level for level in self.stars), text(se)
        if self.statistic == "ci" and below:
            return above, f"[{text(lower)}, {text(upper)}]"
        if self.statistic == "t":
            below = f"{coef / se if t is None else t:.2f}" if se > 0 else ""
        elif self.statistic == "p":
            below = probability(pvalue)
        return above, f"({below or lacking})"

    @property
    def note(self) -> str:
        words = {"se": "Standard errors", "t": "t values", "p": "p-values"}.get(self.statistic)
        marks = ", ".join(f"{'*' * k} p<{level:g}" for k, level in enumerate(self.stars, 1))
        below = f"{words} in parentheses" if words else "95% intervals in brackets"
        return f"{below}. {marks}".strip()

    def impact_notes(self, has_long_run: bool) -> list[str]:
        notes = [_SCALE_NOTES[self.scale]] if self.scale in _SCALE_NOTES else []
        if self.log:
            notes.append("Impacts are per unit of each continuous variable's logarithm.")
        if has_long_run and self.stars and self.statistic in ("se", "t"):
            notes.append("Long-run impacts are ratios, so their stars come from Fieller's test.")
        return notes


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
        limits = np.asarray(fit.conf_int()).T if self._style.statistic == "ci" else [fit.bse] * 2
        rows = list(zip(names, fit.params, fit.bse, fit.pvalues, *limits))
        if self.state and self.state.layout.event:
            table = pd.DataFrame([row[1:] for row in rows], names, _VALUES)
            rows = list(with_mean_effects(self.state, table, 0.05).itertuples())
        curves = self.state.layout.varying_names if self.state else []
        held = "rho" if self.state and self.state.holds_rho else None
        if means is not None:
            rows += means.loc[means["se"] != 0, _VALUES].itertuples()
        cells = {
            str(name): self._style.cell(
                coef,
                se,
                p,
                low,
                high,
                "withheld" if name in curves else "held" if name == held else "on edge",
            )
            for name, coef, se, p, low, high in rows
        }
        cells |= {name: ("varies", "") for name in curves if name not in cells}
        return {self._labels().get(name, Label(name)): cell for name, cell in cells.items()}

    def impacts(self, horizon: str, marginal: bool) -> pd.DataFrame | None:
        """None if the fit has no such impacts: it is foreign, static or not stable."""
        if self.state is None or (horizon == "long" and not self.is_dynamic):
            return None
        scale, log = (
            base_scale(self.state.layout, self._style.scale, self._style.log),
            self._style.log,
        )
        try:
            if marginal:
                frame = marginal_table(self.state, None, horizon, log, None, 0.05, scale)[0]
            else:
                frame = impact_table(
                    self.state, horizon, 0.05, self.means is not None, scale=scale
                )[0]
        except ValueError as error:
            if "stable" not in str(error):
                raise
            return None
        return as_ratios(frame.assign(t=frame["coef"] / frame["se"]), self._style.scale)

    def impact_cells(
        self, frame: pd.DataFrame | None, effect: str, before: str
    ) -> dict[Label, Cell]:
        cells: dict[Label, Cell] = {}
        for (term, kind), row in () if frame is None else frame.iterrows():
            if kind == effect:
                cell = self._style.cell(
                    row.coef, row.se, row.pvalue, row.lower, row.upper, "withheld", row.t
                )
                # Without a lag of any kind, an indirect impact is zero by construction.
                cells[Label(term, before)] = (
                    cell if np.isfinite(row.coef) and row.se else (cell[0], "")
                )
        return cells

    def summary_rows(
        self, rsquared: bool, effects: list[str], maps_differ: bool
    ) -> dict[Label, str]:
        """``effects`` are the kinds that any fit of the table has."""
        fit, state = self.fit, self.state
        kinds = {
            name: Label(name[:-6], after=" trends")
            if name.endswith(" trend")
            else Label(name, after=" effects")
            for name in effects
        }
        summary_rows = {"Outcome": str(fit.model.endog_names), "Model": type(fit.model).__name__}
        summary_rows |= dict.fromkeys(
            [
                "Effects",
                *map(str, kinds.values()),
                "Weights",
                "Weighted by",
                "Offset",
                "Varying terms",
                "Varying by",
                "Smoother",
            ],
            "",
        )
        if state is not None:
            layout, weights = state.layout, state.layout.weights.weights
            summary_rows["Model"], summary_rows["Effects"] = (
                describe_model(layout),
                layout.describe_effects(),
            )
            summary_rows |= {
                str(row): "Yes" if name in layout.effect_names else "No"
                for name, row in kinds.items()
            }
            neighbours = np.mean([one.sparse.nnz / len(one.ids) for one in weights])
            words = [
                f"{layout.decay._form} decay" if layout.decay else "",
                weights[0].normalization,
                "changing" * (len(weights) > 1),
                f"{neighbours:.1f} neighbours" * maps_differ,
            ]
            summary_rows["Weights"] = ", ".join(filter(None, words)) * layout.has_map
            summary_rows["Weighted by"] = layout.weighted_by or ""
            if (offset := layout.offset) is not None:
                is_log = offset.role == "exposure"
                summary_rows["Offset"] = f"log({offset.name})" if is_log else offset.name
            summary_rows["Varying terms"] = ", ".join(layout.varying_names)
            summary_rows["Varying by"] = layout.index_names
            smoother = ",".join(describe_smoother(state.record).split(",")[:2])
            summary_rows["Smoother"] = smoother.partition(" (")[0]
        summary_rows["Factors"] = str((state and state.record.n_factors) or "")
        summary_rows["Estimator"] = "" if state is None else _estimator(state)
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
        labels = {str(label): label for label in kinds.values()}
        rows = {labels.get(key, Label(key)): text for key, text in summary_rows.items()}
        for term, row in () if self.means is None else self.means.iterrows():
            rows[Label(str(term), after=": edf")] = f"{row.edf:.1f}"
            rows[Label(str(term), after=": p, constant")] = probability(row.p_constant)
        return rows


def _covariance(state: FitState) -> str:
    """A label that no other covariance has. Plain "cluster" means by entity."""
    record = state.record
    by_entity = record.cov_text == f"cluster, {len(state.layout.entities):,} clusters"
    return record.cov_type if by_entity else record.cov_text


def _estimator(state: FitState) -> str:
    record = state.record
    return state.estimator_class.head_rows(
        state.layout, record.estimator_options, record.corrected
    )["Estimator"]
