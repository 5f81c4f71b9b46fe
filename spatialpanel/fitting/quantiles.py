"""Tables of the quantile model's second stage."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from spatialpanel._checks import Array, check_choice, check_count, check_probability, warn
from spatialpanel._limits import MOST_QUANTILES
from spatialpanel.estimation.second_stage import LEVELS, SecondStage, relative_to_intercept
from spatialpanel.fitting.state import FitState
from spatialpanel.inference.bootstrap import crossing_pvalues


class QuantileTables:
    """Fits the second stage once, and once more for each bootstrap draw."""

    DECILES = LEVELS

    def __init__(self, state: FitState) -> None:
        self._state = state

    @cached_property
    def _stage(self) -> SecondStage:
        record = self._state.record
        assert record.mean_residuals is not None and record.scale is not None
        return SecondStage(record.mean_residuals, record.scale)

    @cached_property
    def _redrawn_stages(self) -> list[SecondStage]:
        draws = self._state.record.draws.get("mean_residuals", ())
        return [SecondStage(draw, self._stage.scale) for draw in draws]

    def _redrawn(self, statistic: Callable[[SecondStage], Array]) -> Array | None:
        stages = self._redrawn_stages
        return np.array([statistic(stage) for stage in stages]) if stages else None

    def quantile_coefs(self, q: Any, alpha: float) -> pd.DataFrame:
        levels = _levels(q)
        index = pd.MultiIndex.from_product([levels, self._state.layout.scale], names=["q", "term"])
        draws = self._redrawn(lambda stage: stage.coefs(levels))
        se = self._stage.errors(levels) if draws is None else draws.std(axis=0, ddof=1)
        return self._state.table(index, self._stage.coefs(levels), se, alpha, draws=draws)

    def scale_coefs(self, method: str, alpha: float) -> pd.DataFrame:
        check_choice("method", method, ("wqae", "pilot", "qmle"))
        if method == "qmle":
            coef, se, draws = self._first_stage_ratio()
        elif method == "pilot":
            coef, draws = self._stage.pilot(), self._redrawn(SecondStage.pilot)
            se = np.full(len(coef), np.nan)
        else:
            coef, se = self._stage.weighted_average()
            draws = self._redrawn(lambda stage: stage.weighted_average()[0])
        if np.isinf(coef).any():
            warn(
                "The estimated scale intercept is zero, so ratios to it are infinite. The scale is "
                "proportional to its covariates: read it from quantile_coefs()."
            )
        index = pd.Index(self._state.layout.scale, name="term")
        if draws is not None:
            bounded = np.minimum(draws, 1e300)
            se = np.diff(np.quantile(bounded, [0.1587, 0.8413], axis=0), axis=0)[0] / 2
            se = np.where(se > 1e280, np.inf, se)
        finite = np.isfinite(coef) & np.isfinite(se)
        frame = self._state.table(index, coef, np.where(finite, se, np.nan), alpha, draws=draws)
        if draws is not None:
            frame["se"], frame["pvalue"] = se, crossing_pvalues(draws)
        frame.iloc[0] = [1.0, 0.0, np.nan, 1.0, 1.0]
        return frame

    def _first_stage_ratio(self) -> tuple[Array, Array, Array | None]:
        record, size = self._state.record, len(self._state.layout.scale)
        own = self._state.layout.parameters.span("effects")
        edge, draws = record.on_edge[own], record.draws.get("params")
        values = record.params[own] * ~edge
        coef, se = relative_to_intercept(values), np.full(size, np.nan)
        if not edge[0]:
            gradient = (np.eye(size) - np.outer(coef, np.eye(size)[0])) / values[0]
            se[~edge] = np.sqrt(np.abs(np.diag(gradient @ record.cov[own, own] @ gradient.T)))[
                ~edge
            ]
        return coef, se, None if draws is None else relative_to_intercept(draws[:, own])

    def effect_quantiles(self, q: Any) -> pd.Series | pd.DataFrame:
        levels, record = _levels(q), self._state.record
        assert record.entity_effects is not None
        location = record.entity_effects - self._stage.effects
        values = location[:, None] + self._stage.scale @ self._stage.coefs(levels).T
        frame = pd.DataFrame(values, self._state.layout.entities, pd.Index(levels, name="q"))
        return frame if np.ndim(q) else frame.iloc[:, 0]


def _levels(q: Any) -> Array:
    check_count("The number of quantiles", np.size(q), 0, MOST_QUANTILES)
    values = list(q) if np.ndim(q) else [q]
    for value in values or [None]:
        check_probability("The quantile q", value)
    return np.array(values, float)
