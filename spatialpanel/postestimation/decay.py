"""What a fit says of how its spillover falls with distance."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from spatialpanel.fitting.state import FitState
from spatialpanel.inference.hypothesis import HypothesisTest
from spatialpanel.numerics.derivatives import first_derivatives
from spatialpanel.parts.decay_filter import DECAY
from spatialpanel.postestimation.impacts.estimates import Estimates
from spatialpanel.weights.decay import Decay

HALF = "half distance"


def decay_of(state: FitState, purpose: str) -> Decay:
    """The fit's, which ``purpose`` needs."""
    if state.layout.decay is None:
        raise ValueError(f"{purpose} needs a model with w=sp.Decay(...).")
    return state.layout.decay


def decay_frame(state: FitState, alpha: float) -> pd.DataFrame:
    """The rate, and the distance within which half of the weight lies."""
    decay, record = decay_of(state, "decay_summary()"), state.shown
    place, draws = state.layout.param_names.index(DECAY), record.draws.get("params")
    se = np.where(record.on_edge, np.nan, record.cov.diagonal()) ** 0.5
    table = state.table(
        pd.RangeIndex(len(se)), record.params, se, alpha, None, draws, state.param_df()
    )
    limits = table[["lower", "upper"]].to_numpy()
    limits = (limits if draws is not None else state.allowing_for_skewness(limits))[place]
    rate, error = record.params[place], se[place]
    if np.isnan(error):
        rows = [[value, np.nan, np.nan, np.nan] for value in (rate, decay._half_distance(rate))]
    else:
        reach = rate * np.exp(np.array([-1, 1]) * min(error / rate, 1))
        rates = np.minimum([rate, *reach, *limits[::-1]], 10 * decay._range[1])
        half, far, near, *ends = map(decay._half_distance, rates)
        spread = (far - near) / np.ptp(np.log(reach)) * error / rate
        rows = [[rate, error, *limits], [half, spread, *ends]]
    return pd.DataFrame(rows, [DECAY, HALF], ["coef", "se", "lower", "upper"])


def decay_rows(state: FitState) -> dict[str, str]:
    """The summary's lines."""
    if (decay := state.layout.decay) is None:
        return {}
    half, _, lower, upper = decay_frame(state, 0.05).loc[HALF]
    interval = "" if np.isnan(lower) else f" (95%: {lower:.3g} to {upper:.3g})"
    reach = f"half of the weight lies within {half:.3g}{' km' * decay._lonlat}{interval}"
    rows = {"Decay": f"{decay._form}; {reach}"}
    if np.isfinite(pvalue := state.layout.anchor.no_spillover[1]):
        rows["No spillover"] = f"p = {pvalue:.3f}, at any rate"
    return rows


def spillover_test(state: FitState) -> HypothesisTest:
    """The test that the fit made before it searched for the rate."""
    count = len(decay_of(state, "test_spillover()")._rates)
    statistic, pvalue = state.layout.anchor.no_spillover
    if np.isnan(pvalue):
        raise ValueError(
            "The spillover is on the edge of its space at every rate, and has no test."
        )
    null, method = "there is no spillover, at any rate of decay", f"Simes's rule over {count} rates"
    return HypothesisTest("Wald test of the spillover", null, statistic, pvalue, None, method)


def decay_curve_frame(state: FitState, grid: Any, alpha: float) -> pd.DataFrame:
    """Each spillover parameter times a typical weight, in rows by term and distance."""
    decay, layout, record = decay_of(state, "decay_curves()"), state.layout, state.record
    rate, place = layout.anchor.rate, layout.filter_span.stop
    if grid is None:
        far = np.quantile(decay._distances.data, 0.5 if decay._radius is None else 1)
        grid = np.geomspace(decay._nearest, max(far, 2 * decay._nearest), 50)
    distances = np.atleast_1d(np.asarray(grid, float))
    if distances.ndim != 1 or not (np.isfinite(distances) & (distances > 0)).all():
        raise ValueError("grid must be a sequence of positive distances.")
    weights = decay._typical_weights(rate, distances)
    (slopes,) = first_derivatives(
        lambda at: decay._typical_weights(at[0], distances),
        np.array([rate]),
        np.array([1e-4 * rate]),
    )
    each, terms = np.eye(len(record.params)), np.flatnonzero(layout.spillovers)
    gradients = np.vstack(
        [
            np.outer(weights, each[k]) + np.outer(record.params[k] * slopes, each[place])
            for k in terms
        ]
    )
    coef, none = np.outer(record.params[terms], weights).ravel(), np.zeros(len(gradients), bool)
    on_edge = np.repeat(record.on_edge[terms], len(weights))
    found = Estimates(
        state,
        coef,
        gradients,
        none,
        on_edge,
        np.full(len(coef), np.inf),
        record.cov,
        record.precise_cov,
    )
    names = [layout.parameters.names[k] for k in terms]
    return found.frame(pd.MultiIndex.from_product([names, distances], names=["term", "at"]), alpha)
