"""From a design with ``heterogeneous=True`` and the arguments of ``fit`` to a record."""

from __future__ import annotations

from typing import Any

import numpy as np
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from spatialpanel._checks import Array, check_count, listing, warn
from spatialpanel._memory import check_memory
from spatialpanel.estimators.base import MAXITER
from spatialpanel.estimators.equations import newey_west_lags
from spatialpanel.estimators.heterogeneous.equations import Solution, rho_on_edge
from spatialpanel.estimators.heterogeneous.mean_group import (
    MeanGroup,
    PeriodWeights,
    agreement,
    common_part,
    covariance_of_means,
    factor_count,
    jackknifed,
    least_periods,
    own_size,
    regressors_of,
    solved,
    solved_halves,
)
from spatialpanel.fitting.live_fit import FitOptions, LiveFit
from spatialpanel.fitting.record import Record
from spatialpanel.fitting.state import FitState
from spatialpanel.panel.call import Call
from spatialpanel.panel.design import Design
from spatialpanel.panel.layout import Layout
from spatialpanel.panel.written_lags import has_lags, holds_own_past
from spatialpanel.parts.dynamics import last_outcomes
from spatialpanel.parts.part import BALANCE
from spatialpanel.postestimation.entities import entity_system

_COV_TYPES = ("driscoll-kraay", "robust")
_TAKEN = {"maxiter", "cov_type", "cov_kwds", "bias_correction", "use_t", "estimator", "method"}
_TAKEN |= {"full_output", "disp", "skip_hessian"}


def refuse_for_entities(design: Design) -> None:
    """Raise for a model or a panel in which an entity cannot have parameters of its own."""
    layout, sample, structure = design.layout, design.sample, design.layout.structure
    for applies, what in (
        (layout.varying or layout.rho, "varying coefficients or rho_by="),
        (layout.other_weights or not sample.w.is_constant, "further weights, or ones that change"),
        (sample.w.period(0).sparse.min() < 0, "negative weights"),
        (structure.errors.names, "spatial or serial errors. The covariance allows for them"),
        (layout.has_instruments or layout.event, "instruments or event()"),
        (layout.absorbed or layout.weighted_by, "absorb=, trends= or weights="),
        (structure.effects.key in ("random", "time"), f"effects={structure.effects.key!r}"),
        (structure.factors.is_chosen, "factors='ic'. Give their number"),
        (structure.factors and not structure.effects.dummies, "factors= but no fixed effects"),
        (not sample.observed.all() or layout.n_gaps, f"gaps. Either {BALANCE}"),
    ):
        if applies:
            raise ValueError(f"heterogeneous=True is not available with {what}.")
    n_entities, n_periods = sample.y.shape
    if n_periods < (least := least_periods(layout)):
        raise ValueError(
            f"heterogeneous=True needs at least {least + layout.n_initial} periods for this model, "
            f"and the panel has {n_periods + layout.n_initial}. Use rho_by= with a few groups."
        )
    shocks = structure.effects.period_df + factor_count(layout)
    if n_entities < 5 * shocks:
        raise ValueError(
            f"heterogeneous=True needs at least {5 * shocks} entities beside these common shocks. "
            "Use effects='fixed', without factors=."
        )
    if (alone := ~sample.w.reached_by(sample.observed).any(axis=1)).any():
        raise ValueError(
            f"These have no neighbours, and so no rho: {listing(layout.entities[alone])}. Link "
            "them, or leave them out."
        )
    entries = 12 * n_entities**2 + 4 * (shocks + 1) * n_periods**2
    entries += (12 + 2 * shocks) * (own_size(layout) + 2) * sample.y.size
    check_memory("heterogeneous=True", 8.0 * entries, "Use rho_by= with groups.")


def _covariance_asked(given: dict[str, Any], n_periods: int) -> tuple[str, int]:
    """The covariance's type and lags."""
    if strangers := sorted(given.keys() - _TAKEN):
        raise ValueError(f"heterogeneous=True takes no {listing(strangers)}.")
    if given.get("estimator") not in (None, "ml", MeanGroup.key):
        raise ValueError("heterogeneous=True has one estimator. Leave out estimator=.")
    cov_type, keywords = given.get("cov_type") or _COV_TYPES[0], dict(given.get("cov_kwds") or {})
    if (
        cov_type not in _COV_TYPES
        or keywords.keys() - {"maxlags"}
        or (keywords and cov_type == "robust")
    ):
        raise ValueError(
            "With heterogeneous=True, cov_type is 'robust' or by default 'driscoll-kraay', which "
            "takes 'maxlags' in cov_kwds."
        )
    lags = keywords.get("maxlags", newey_west_lags(n_periods))
    check_count("maxlags", lags, 0, n_periods // 6)
    return str(cov_type), 0 if cov_type == "robust" else int(lags)


def _halves(design: Design, maxiter: int) -> list[Solution]:
    try:
        return solved_halves(design, maxiter)
    except ValueError as error:
        raise ValueError(
            f"The bias correction fits each half of the periods, and in one of them: {error} Or "
            "pass bias_correction=False."
        ) from None


def mean_group_state(design: Design, given: dict[str, Any], call: Call | None) -> FitState:
    """The fit, whose record holds the entities' own estimates too."""
    layout, sample, structure = design.layout, design.sample, design.layout.structure
    (n_entities, n_periods), bound = sample.y.shape, sample.w.bound
    cov_type, lags = _covariance_asked(given, n_periods)
    corrected, maxiter = bool(given.get("bias_correction", True)), given.get("maxiter", MAXITER)
    used = (own_size(layout) + 1) * corrected
    is_biased = corrected and (has_lags(design) or holds_own_past(design))
    whole, halves = (
        solved(design, slice(None), maxiter),
        _halves(design, maxiter) if is_biased else [],
    )
    params = jackknifed(design, whole, halves) if halves else whole.params.copy()
    terms, weights = whole.terms, PeriodWeights(n_periods, lags, used)
    params[:, -1] /= n_periods - used
    terms[:, -1] /= n_periods - used
    errors, has_floor = weights.errors(terms), cov_type != "robust"
    if has_floor:  # one entity's few squares seldom show how heavy their tail is
        typical = np.sqrt(np.mean(np.square(errors[:, -1] / params[:, -1])))
        errors[:, -1] = np.maximum(errors[:, -1], typical * params[:, -1])
    spread = (params - params.mean(axis=0)).T / n_entities
    own = {"params": params, "errors": errors, "terms": terms, "df": weights.df}
    own |= {"weights": weights.matrix, "has_floor": has_floor}
    own["agreement"] = agreement(halves, lags) if halves else None
    system = entity_system(layout, sample.w, params)
    left = sample.y - params[:, [-2]] * sample.w.lag(sample.y)
    left -= (regressors_of(design) @ params[:, :-2, None])[:, :, 0]
    count = factor_count(layout)
    of_entities, of_periods, common = common_part(left, layout, count)
    resid = left - of_entities - of_periods - common.loadings @ common.factors.T
    converged = whole.converged and not (is_biased and own["agreement"] is None)
    shocks = structure.effects.period_df + count
    free_periods = n_periods - corrected * structure.effects.absorbs_entities
    llf = np.nan if shocks else _height(design, whole, free_periods)
    record = Record(
        params=params.mean(axis=0),
        cov=covariance_of_means(spread, terms.mean(axis=0), weights.matrix if has_floor else None),
        on_edge=np.zeros(params.shape[1], bool),
        corrected=corrected,
        converged=converged,
        llf=llf,
        llf_max=llf,
        likelihood_basis=(),
        df_curves=params.size - params.shape[1],
        df_resid=(n_entities - shocks) * (n_periods - own_size(layout) - 1),
        cov_type=cov_type,
        cov_options={},
        cov_text="mean group" + f", at least Driscoll-Kraay with {lags} lags" * has_floor,
        cov_df=min(n_entities - 1, weights.df if has_floor else n_entities),
        smoother=None,
        rule=None,
        by=None,
        notes=_notes(layout, rho_on_edge(params, bound), converged),
        entity_effects=of_entities[:, 0] if structure.effects.absorbs_entities else None,
        time_effects=of_periods if structure.effects.period_df else None,
        factors=common.factors * n_periods**0.5 if count else None,
        loadings=common.loadings / n_periods**0.5 if count else None,
        resid=resid,
        largest_root=system.largest_root(),
        last_outcome=last_outcomes(sample, sample.y),
        estimator=MeanGroup.key,
        summary_rows={"Bias correction": "half-panel jackknife"} if is_biased else {},
        entities=own,
    )
    if given.get("use_t") is False:
        record.cov_df = None
    live = LiveFit(design, None, FitOptions(corrected, cov_type, estimator=MeanGroup.key))
    return FitState(layout, record, live, call)


def _height(design: Design, whole: Solution, n_periods: int) -> float:
    """The likelihood of so many periods, for a model without common shocks."""
    rho, squares = whole.params[:, -2], whole.params[:, -1]
    logdet = np.linalg.slogdet(np.eye(len(rho)) - rho[:, None] * design.sample.w.period(0).dense())[
        1
    ]
    return float(n_periods * (logdet - (np.log(2 * np.pi * squares / n_periods) + 1).sum() / 2))


def _notes(layout: Layout, on_edge: Array, converged: bool) -> tuple[str, ...]:
    notes = ["The parameters are means over the entities. See entity_params() and test_equality()."]
    if on_edge.any():
        notes.append(
            f"rho is on the edge of its space for {listing(layout.entities[on_edge], 5)}. Each "
            "counts in the means, but has no error of its own."
        )
    if not converged:
        notes.append("The search did not converge. Raise maxiter, or use fewer terms or factors.")
        warn(notes[-1], category=ConvergenceWarning)
    return tuple(notes)
