"""Tables of the quantile model's second stage."""

import numbers
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from spatialpanel._checks import (
    Array,
    check_choice,
    check_count,
    check_probability,
    listing,
    suggestion,
    warn,
)
from spatialpanel._limits import MOST_DRAWS, MOST_QUANTILES
from spatialpanel._types import Seed
from spatialpanel.estimators.quantile.second_stage import (
    LEVELS,
    QuantileAverage,
    SecondStage,
    relative_to_intercept,
)
from spatialpanel.fitting.state import FitState
from spatialpanel.inference.bootstrap import crossing_pvalues
from spatialpanel.inference.hypothesis import HypothesisTest
from spatialpanel.inference.quantile_process import band_multiplier, equality_test
from spatialpanel.inference.scale_ratios import Ratios, average_covariance, average_df
from spatialpanel.postestimation.scale_warnings import coding_warnings, negative_scale_warnings

_NEGLIGIBLE = 1e-3


class QuantileTables:
    """Fits the second stage once, and once more for each bootstrap draw."""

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

    def quantile_coefs(self, q: Any, alpha: float, band: str) -> pd.DataFrame:
        check_choice("band", band, ("pointwise", "simultaneous"))
        levels = quantile_levels(q)
        self._warn_of_coding()
        index = pd.MultiIndex.from_product([levels, self._state.layout.scale], names=["q", "term"])
        draws = self._redrawn(lambda stage: stage.coefs(levels))
        se = self._stage.errors(levels) if draws is None else draws.std(axis=0, ddof=1)
        frame = self._state.table(index, self._stage.coefs(levels), se, alpha, draws=draws)
        if band == "simultaneous":
            half = band_multiplier(levels, alpha) * self._stage.errors(levels).ravel()
            frame["lower"] = np.minimum(frame["lower"], frame["coef"] - half)
            frame["upper"] = np.maximum(frame["upper"], frame["coef"] + half)
        return frame

    def _warn_of_coding(self) -> None:
        state = self._state
        on_edge = state.record.on_edge[state.layout.parameters.span("effects")]
        warn(*coding_warnings(state.layout.scale, self._stage.scale, on_edge))

    def test_equality(self, terms: Any, q: Any, reps: int, rng: Seed) -> HypothesisTest:
        check_count("reps", reps, 1, MOST_DRAWS)
        levels, covariates = distinct_levels(q, 2), self._state.layout.scale[1:]
        if not covariates:
            raise ValueError("This model has no scale covariates to test. Name them in scale=.")
        names = covariates if terms is None else [terms] if isinstance(terms, str) else list(terms)
        names = [column for name in names for column in self._state.layout.terms.get(name, [name])]
        for name in [name for name in names if name not in covariates] or [None] * (not names):
            raise ValueError(
                f"{name!r} is not one of the scale covariates {listing(covariates)}."
                + suggestion(name, covariates)
                + (
                    " The intercept is a quantile of the effects, so it always rises with q."
                    if name == self._state.layout.scale[0]
                    else ""
                )
            )
        held = np.isin(self._state.layout.scale, names)
        found = equality_test(self._stage, held, levels, reps, np.random.default_rng(rng))
        return HypothesisTest(
            "Wald test of equal quantile coefficients",
            f"the coefficients of {', '.join(names)} are the same at q = {listing(levels)}",
            *found,
            int(held.sum()) * (len(levels) - 1),
            f"{reps} permutations",
        )

    def scale_coefs(self, method: str, alpha: float, q: Any) -> pd.DataFrame:
        check_choice("method", method, ("wqae", "pilot", "qmle"))
        if method == "qmle" and q is not None:
            raise ValueError("method='qmle' reads the first stage, which has no quantiles q.")
        levels = LEVELS if q is None else distinct_levels(q, 1)
        self._warn_of_coding()
        average = None
        if method == "qmle":
            coef, se, draws = self._first_stage_ratio()
        elif method == "pilot":
            coef, draws = self._stage.pilot(levels), self._redrawn(lambda s: s.pilot(levels))
            se = np.full(len(coef), np.nan)
        else:
            coef, average = self._stage.weighted_average(levels)
            se = np.full(len(coef), np.nan)
            draws = self._redrawn(lambda stage: stage.weighted_average(levels)[0])
            warn(*negative_scale_warnings(self._state.layout.scale, self._stage.scale, coef))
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
        elif average is not None:
            frame = frame.assign(**self._from_both_stages(average, alpha))
        frame.iloc[0] = [1.0, 0.0, np.nan, 1.0, 1.0]
        return frame

    def _from_both_stages(self, average: QuantileAverage, alpha: float) -> dict[str, Array]:
        """The columns of the weighted average's table beside ``coef``."""
        location = self._state.record.location
        assert location is not None
        ratios = Ratios(average.coefs, average_covariance(self._stage, average, location))
        law = stats.t(average_df(self._stage, average))
        lower, upper = ratios.limits(law.isf(alpha / 2))
        pvalue = 2 * law.sf(np.abs(ratios.statistics()))
        return {"se": ratios.errors(), "pvalue": pvalue, "lower": lower, "upper": upper}

    def _first_stage_ratio(self) -> tuple[Array, Array, Array | None]:
        record, size = self._state.record, len(self._state.layout.scale)
        own = self._state.layout.parameters.span("effects")
        edge, draws = record.on_edge[own].copy(), record.draws.get("params")
        # A search that heads for an intercept of zero can stop just short of it.
        edge[0] |= (
            record.params[own][0] < _NEGLIGIBLE * (self._stage.scale @ record.params[own]).mean()
        )
        values = record.params[own] * ~edge
        coef, se = relative_to_intercept(values), np.full(size, np.nan)
        if not edge[0]:
            gradient = (np.eye(size) - np.outer(coef, np.eye(size)[0])) / values[0]
            se[~edge] = np.sqrt(np.abs(np.diag(gradient @ record.cov[own, own] @ gradient.T)))[
                ~edge
            ]
        return coef, se, None if draws is None else relative_to_intercept(draws[:, own])

    def effect_quantiles(self, q: Any) -> pd.Series | pd.DataFrame:
        levels, record = quantile_levels(q), self._state.record
        assert record.entity_effects is not None
        self._warn_of_coding()
        location = record.entity_effects - self._stage.effects
        values = location[:, None] + self._stage.scale @ self._stage.coefs(levels).T
        frame = pd.DataFrame(values, self._state.layout.entities, pd.Index(levels, name="q"))
        return frame if np.ndim(q) else frame.iloc[:, 0]


def quantile_levels(q: Any) -> Array:
    """One level or several, once each is known to be one."""
    check_count("The number of quantiles", np.size(q), 0, MOST_QUANTILES)
    values = list(q) if np.ndim(q) else [q]
    for value in values or [None]:
        check_probability("The quantile q", value)
    return np.array(values, float)


def distinct_levels(q: Any, fewest: int) -> Array:
    """Sorted levels. A whole number K stands for 1 / (K + 1), ..., K / (K + 1), as in the paper."""
    if isinstance(q, numbers.Integral):
        check_count("The number of quantiles", q, 2, MOST_QUANTILES)
        return np.arange(1, int(q) + 1) / (int(q) + 1)
    levels = np.sort(quantile_levels(q))
    if len(levels) < fewest or (np.diff(levels) < 1e-9).any():
        raise ValueError(f"q must hold {fewest} or more levels, each once, not {listing(levels)}.")
    return levels
