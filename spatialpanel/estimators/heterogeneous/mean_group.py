"""The entities' own estimates with their correction, and the covariance of means over them."""

from __future__ import annotations

from typing import Any, cast

import numpy as np

from spatialpanel._checks import Array, listing
from spatialpanel.estimators.base import Estimator
from spatialpanel.estimators.equations import bartlett_weights
from spatialpanel.estimators.factors import Components
from spatialpanel.estimators.heterogeneous.equations import (
    EDGE,
    Collinear,
    Entangled,
    EntityEquations,
    Solution,
    rho_on_edge,
)
from spatialpanel.numerics.roots import positive_root
from spatialpanel.panel.design import Design
from spatialpanel.panel.layout import Layout
from spatialpanel.parts.entity_lags import NOT_FOR_ENTITIES

_LEAST_PERIODS, _SPARE = 20, 4  # in all, and beyond an entity's parameters in each half
_SETTLED = 1e-7


class MeanGroup(Estimator):
    """It shares none of the other estimators' working parts, so whatever needs those is refused."""

    key, title = "mean-group", "mean group"

    @classmethod
    def build(cls, design: Design, corrected: bool, options: dict[str, Any]) -> Estimator:
        raise ValueError(NOT_FOR_ENTITIES)


def own_size(layout: Layout) -> int:
    """The number of parameters in each entity's mean, beside its rho."""
    structure = layout.structure
    return len(layout.coef_names) + structure.effects.absorbs_entities + factor_count(layout)


def factor_count(layout: Layout) -> int:
    """How many common factors the model has."""
    return int(layout.structure.factors.asked or 0)


def least_periods(layout: Layout) -> int:
    """So many that each half of the panel can be fitted."""
    return max(_LEAST_PERIODS, 2 * (own_size(layout) + 1 + _SPARE))


def regressors_of(design: Design) -> Array:
    """The columns (N, T, k), with the outcome's lags."""
    sample = design.sample
    return np.dstack([sample.exog, design.layout.structure.dynamics.columns(sample, sample.y)])


def solved(design: Design, periods: slice, maxiter: int) -> Solution:
    """The estimates from some periods. Factors and loadings move until they settle."""
    layout, sample, count = design.layout, design.sample, factor_count(design.layout)
    y, x, effects = (
        sample.y[:, periods],
        regressors_of(design)[:, periods],
        layout.structure.effects,
    )
    w, bound = sample.w.period(0).values, sample.w.bound
    levels = np.ones((y.shape[1], int(effects.absorbs_entities)))
    shared = np.ones((len(y), int(effects.period_df)))
    common, rho = common_part(y, layout, count)[2], None
    for _ in range(maxiter):
        series = np.hstack([levels, common.factors])
        try:
            equations = EntityEquations(y, x, w, series, np.hstack([shared, common.loadings]))
        except Collinear as error:
            name = [*layout.coef_names, f"W.{layout.outcome}"][error.column]
            raise ValueError(
                f"{name!r} is constant, or collinear with the other terms, within "
                f"{listing(layout.entities[error.places])}, which then have no coefficient of "
                "their own. Leave out that term or those entities, or use rho_by=."
            ) from None
        except Entangled as error:
            raise ValueError(
                f"The entities {listing(layout.entities[error.places])} form pairs with no other "
                "neighbours and the same regressors, so their own rhos are not identified. Give "
                "them more neighbours, leave them out, or leave out a Durbin term."
            ) from None
        rho, converged = equations.solve(bound, maxiter, rho)
        if not count:
            break
        left = y - rho[:, None] * (w @ y) - (x @ equations.slopes(rho)[:, :, None])[:, :, 0]
        before, common = common, common_part(left, layout, count)[2]
        if converged := converged and common.distance(before) < _SETTLED:
            break
    return equations.solution(cast(Array, rho), converged)


def solved_halves(design: Design, maxiter: int) -> list[Solution]:
    """The same in the earlier and in the later half of the periods."""
    middle = design.sample.y.shape[1] // 2
    return [solved(design, part, maxiter) for part in (slice(middle), slice(middle, None))]


def common_part(left: Array, layout: Layout, count: int) -> tuple[Array, Array, Components]:
    """The entity effects (N, 1), the time effects (T,) and the factors in ``left``."""
    effects = layout.structure.effects
    own = left.mean(axis=1, keepdims=True) * effects.absorbs_entities
    shared = (left - own).mean(axis=0) * effects.period_df
    return own, shared, Components.of(left - own - shared, count)


class PeriodWeights:
    """Bartlett's weights on pairs of periods, with a factor for the data that a fit uses up."""

    def __init__(self, n_periods: int, maxlags: int, used: int) -> None:
        self.matrix = bartlett_weights(n_periods, maxlags, None)
        self.df = int(min(n_periods**2 / np.square(self.matrix).sum(), n_periods - used))
        if used:  # the terms also sum to zero, which takes more from a wider window
            self.matrix *= n_periods / (n_periods - used - maxlags)

    def errors(self, terms: Array) -> Array:
        """The standard errors of estimates with these ``terms`` (..., T)."""
        return np.sqrt(np.maximum((terms @ self.matrix * terms).sum(axis=-1), 0))


def covariance_of_means(by_entity: Array, by_period: Array, weights: Array | None) -> Array:
    """That of m estimates which are sums of terms (m, N) in the entities' own.

    The terms' spread holds both the entities' differences and their errors, if those are
    independent. With ``weights`` on pairs of periods, it is at least what the errors' terms
    ``by_period`` (m, T) give, which allow for any correlation between entities.
    """
    count = by_entity.shape[1]
    cov = by_entity @ by_entity.T * count / (count - 1)
    if weights is None:
        return cov
    floor = by_period @ weights @ by_period.T
    lacking = positive_root(floor - cov, cov + floor)
    return cov + lacking @ lacking.T


def jackknifed(design: Design, whole: Solution, halves: list[Solution]) -> Array:
    """The estimates less the mean bias that the halves show (Dhaene and Jochmans, 2015)."""
    params, w, names = whole.params.copy(), design.sample.w, design.layout.coef_names
    params[:, :-1] += (params - sum(one.params for one in halves) / 2).mean(axis=0)[:-1]
    inside = params[:, -2].clip(-EDGE * w.bound, EDGE * w.bound)
    rho = np.where(rho_on_edge(whole.params, w.bound), whole.params[:, -2], inside)
    if "Intercept" in names:  # which makes up for the part of its correction that a rho forgoes
        level = w.lag(design.sample.y).mean(axis=1)
        params[:, names.index("Intercept")] += (params[:, -2] - rho) * level
    params[:, -2] = rho
    return params


def agreement(halves: list[Solution], maxlags: int) -> tuple[Array, Array] | None:
    """For each parameter, how far the halves agree on who differs; and those sums' covariance.

    If all entities are alike, their distances from the mean in one half say nothing of those in
    the other. The products' sum then has a mean of zero, however noisy each entity's error is.
    None if a half did not converge.
    """
    if not all(one.converged for one in halves):
        return None
    weights = [bartlett_weights(one.terms.shape[2], maxlags, None) for one in halves]
    (first, early), (second, late) = map(_standardised, halves, weights)
    products = np.einsum("ips,ipt->pst", early, late, optimize=True)
    cov = np.tensordot(weights[0] @ products @ weights[1], products, ((1, 2), (1, 2)))
    return (first * second).sum(axis=0), cov


def _standardised(half: Solution, weights: Array) -> tuple[Array, Array]:
    """Each entity's distance from the weighted mean over its error, and that one's terms.

    So few periods understate the errors. The terms are thus scaled to the distances' own spread.
    """
    values = np.dstack([half.params, half.terms])[:, :-1]
    precision = 1 / np.square(values[:, :, 1:]).sum(axis=2, keepdims=True)
    values = (values - (precision * values).sum(axis=0) / precision.sum(axis=0)) * precision**0.5
    distances, terms = values[:, :, 0], values[:, :, 1:]
    ratios = np.square(distances).sum(axis=0) / (terms @ weights * terms).sum(axis=(0, 2))
    return distances, terms * np.sqrt(ratios)[:, None]
