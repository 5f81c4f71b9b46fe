"""Impacts on the outcome's own scale, where the response has a link.

A cell's impact on its index is multiplied by the slope of its mean there. So each mean impact is
the index's, weighted by those slopes, times their own mean. The errors count both factors.
"""

from collections.abc import Callable
from dataclasses import fields, replace
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import linalg

from spatialpanel._checks import Array, check_choice
from spatialpanel.curves.tables.values import stored_table
from spatialpanel.estimators.glm.pseudo_likelihood import IndexEstimate, PseudoLikelihood
from spatialpanel.fitting.state import FitState
from spatialpanel.numerics.derivatives import first_derivatives
from spatialpanel.numerics.roots import least_squares
from spatialpanel.postestimation.impacts.estimates import Estimates, Table
from spatialpanel.postestimation.prediction.intervals import Uncertain
from spatialpanel.regression.projection import flat


def on_scale(
    state: FitState,
    scale: str,
    by: str | None,
    alpha: float,
    make: Callable[[FitState], Table],
    key: str = "",
) -> Table:
    """The table that ``make`` gives on the index's scale, or the same on the outcome's.

    One that has a ``key`` is kept under it, and so outlasts the data.
    """
    check_choice("scale", scale, ("index", "response"))
    if scale == "index" or not state.layout.structure.response.has_link:
        return make(state)
    if by not in (None, "order", "period"):
        raise ValueError(
            f"by={by!r} is not available with scale='response'. Use counterfactual(by='entity')."
        )

    def compute() -> dict[str, Any]:
        index, found = _on_response(state, by, make)
        values = {one.name: getattr(found, one.name) for one in fields(found)[1:]}
        return {"rows": index.tolist(), "names": list(index.names), "values": values}

    kept = state.derived(key, compute) if key else compute()
    found = Estimates(state, **kept["values"])
    return found.frame(pd.MultiIndex.from_tuples(kept["rows"], names=kept["names"]), alpha), found


def _on_response(
    state: FitState, by: str | None, make: Callable[[FitState], Table]
) -> tuple[pd.Index, Estimates]:
    slopes = _Slopes(state)
    record = replace(state.record, derived={}, draws={})
    frame, found = make(replace(state, record=record, slopes=slopes.weighted))
    periods = state.layout.period_labels
    groups = np.zeros(len(frame), int)
    if by == "period":
        groups = periods.get_indexer(frame.index.get_level_values(-1))
    marks = np.eye(len(periods)) if by == "period" else np.ones((len(periods), 1))
    means, gradients, variances = (one[groups] for one in slopes.means(marks))
    cov, width = slopes.fit.cov, len(slopes.fit.cov) - found.gradients.shape[1]
    gradients = means[:, None] * np.pad(found.gradients, ((0, 0), (0, width))) + (
        found.coef[:, None] * gradients
    )
    # The effects' own errors are one more source of noise for each group.
    noise = (found.coef * np.sqrt(variances))[:, None] * np.eye(marks.shape[1])[groups]
    precise = stored_table(state).precise_cov if state.layout.varying else record.precise_cov
    found = replace(
        found,
        coef=found.coef * means,
        gradients=np.hstack([gradients, noise]),
        of=linalg.block_diag(cov, np.eye(noise.shape[1])),
        precise=None if precise is None else np.pad(precise, (0, noise.shape[1])),
    )
    return frame.index, found


class _Slopes:
    """Those of the mean in the sample's cells. One that is fitted only in the limit is flat."""

    def __init__(self, state: FitState) -> None:
        self.fit = Uncertain(state, "scale='response'")
        self._estimator = estimator = cast(PseudoLikelihood, self.fit.live.estimator)
        sample, index = estimator.sample, cast(IndexEstimate, self.fit.live.estimate).index
        counted = (
            sample.observed if sample.separated is None else sample.observed | sample.separated
        )
        self._shares = state.shares * counted
        self.weighted, self._bends, third = (
            estimator.response.derivative(index, order) * self._shares * sample.observed
            for order in (1, 2, 3)
        )
        bias, variance = estimator.effect_errors
        self._debiased = self.weighted - self._bends * bias - third * variance / 2

    def means(self, marks: Array) -> tuple[Array, Array, Array]:
        """Their means in groups of periods (T, m), with gradients and the effects' variances."""
        fit, sweep = self.fit, self._estimator.step.sweep
        marks = marks / np.maximum(self._shares.sum(axis=0) @ marks, 1e-300)

        def linearised(values: Array) -> Array:
            """The means to first order. The effects take up what they can of any change."""
            terms = fit.own_rows.terms(*fit.split(values))[:, :, None]
            index = sweep.remove(fit.state.linked(terms, None, values))[:, :, 0]
            return (self._bends * index).sum(axis=0) @ marks

        steps = 1e-4 * np.sqrt(np.where(fit.cov.diagonal() > 0, fit.cov.diagonal(), 1e-8))
        gradients = first_derivatives(linearised, fit.values, steps).T
        influence, variances = flat(fit.live.influence()), []
        for gradient, one in zip(gradients, marks.T):
            # A heavy cell moves the parameters and the level alike, so their errors correlate.
            terms = self._estimator.effect_terms(self._bends * one)
            shared = least_squares(influence, terms.ravel())
            gradient[: len(shared)] += shared
            left = terms - (influence @ shared).reshape(terms.shape)
            variances.append(fit.live.covariance.within_periods(left))
        return self._debiased.sum(axis=0) @ marks, gradients, np.array(variances)
