"""Run a fit, and write down what it found."""

from dataclasses import replace

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.curves.columns import absorbed_intercept
from spatialpanel.estimators.factors import Components
from spatialpanel.fitting.aside import with_effects_aside
from spatialpanel.fitting.event_floor import with_event_floor
from spatialpanel.fitting.link_record import with_link
from spatialpanel.fitting.live_fit import LiveFit
from spatialpanel.fitting.notes import notes_on, warnings_about
from spatialpanel.fitting.record import Record, Undersmoothed
from spatialpanel.fitting.support import index_values
from spatialpanel.parts.absorbed import is_constant_along
from spatialpanel.parts.dynamics import last_outcomes
from spatialpanel.parts.effects import FittedEffects
from spatialpanel.parts.sample import Sample

_HARDLY_ANY = 1e-5  # the share of a penalty that only keeps a curve identified


def record_of(live: LiveFit, cov_text: str, warns: bool = True) -> Record:
    """Estimate, and if asked warn of anything that makes the estimate doubtful."""
    asked, cov_type, cov_options = live.asked, live.options.cov_type, live.options.cov_options
    estimator, estimate, scores = live.estimator, live.estimate, live.scores
    sample, layout = live.design.sample, live.design.layout
    params = estimator.to_params(estimate.psi)[0]
    own, covariance = slice(scores.n_basis, None), live.covariance
    curves = live.reader().table(covariance) if asked and asked.is_parametric else None
    cov = (
        live.of_params(covariance.joint())
        if curves is None
        else curves.cov[: len(params), : len(params)]
    )
    working, precise = covariance.working, covariance.precise_joint()
    by = None if asked is None else index_values(sample, layout)
    if by and curves and asked and asked.has_steps:  # so that a plot shows each jump
        knots = curves.bases[0].knots[1:-1]
        ends = np.append(getattr(live.smoother, "at", ()), [] if layout.by_is_time[0] else knots)
        by = [replace(one, grid=np.union1d(one.grid, ends)) for one in by]
    cov, undersmoothed = (cov + cov.T) / 2, _undersmoothed(live)
    common, stray = _components(live)
    effects, root = _effects(live), estimator.declared_system(estimate).largest_root()
    record = Record(
        params=params,
        cov=cov,
        working_cov=None if working is None else live.of_params(working.joint()),
        precise_cov=None if precise is None else live.of_params(precise),
        on_edge=~scores.free[own],
        corrected=estimator.corrected,
        converged=estimate.converged,
        estimator=live.options.estimator,
        estimator_options=live.options.estimator_options,
        first_stage=estimator.first_stage(),
        factors=None if common is None else common.factors * sample.y.shape[1] ** 0.5,
        loadings=None if common is None else common.loadings / sample.y.shape[1] ** 0.5,
        undersmoothed=undersmoothed,
        is_small=estimator.is_small,
        llf=estimate.llf,
        llf_max=estimator.maximum.llf,
        likelihood_basis=(
            estimator.counted.rank,
            estimator.errors.rank,
            estimator.constant,
            *_fingerprint(sample),
        ),
        df_curves=estimator.curves.df + (undersmoothed.df if undersmoothed else 0),
        df_resid=estimator.residual_df - estimator.filter_df - estimator.parameters.count("errors"),
        cov_type=cov_type,
        cov_options=cov_options,
        cov_text=cov_text,
        cov_df=live.covariance.df,
        smoother=live.selection.smoother,
        rule=asked.rule if asked else None,
        by=by,
        curve_df=estimator.curves.df_by_curve(),
        notes=(
            *live.selection.notes,
            *(warnings_about(live, by or (), cov) if warns else ()),
            *notes_on(live),
        ),
        entity_effects=effects.entity if effects.entity.size else None,
        time_effects=effects.time if effects.time.size else None,
        absorbed_effects=_absorbed_effects(live),
        resid=effects.resid + stray,
        largest_root=root,
        last_outcome=None if sample.initial is None else last_outcomes(sample, sample.filled_y),
        summary_rows=estimator.summary_rows() | live.choice,
        mean_residuals=_mean_residuals(live),
        scale=sample.scale,
        location=_location(sample),
        unfiltered_effects=scores.residuals.weighted.unfiltered_effects(
            scores.sigma * scores.residuals.innovations
        ),
        curves=curves,
    )
    if layout.structure.response.has_link:
        record = with_link(record, live)
    elif not layout.structure.response.is_linear:
        record.resid = scores.residuals.errors
    return with_event_floor(with_effects_aside(record, live), live)


def _fingerprint(sample: Sample) -> tuple[float, float]:
    used = (sample.y if sample.weights is None else sample.y * sample.weights)[sample.observed]
    return float(np.abs(used).sum()), float(used @ used)


def _undersmoothed(live: LiveFit) -> Undersmoothed | None:
    estimator, scores, psi = live.estimator, live.scores, live.estimate.psi
    if not len(own := estimator.parameters.on_basis):
        return None
    lighter_fit, freed = scores.undersmoothing(), scores.undersmoothing(_HARDLY_ANY)
    move = lighter_fit @ psi - psi
    # Impacts need a point inside the parameter space, which a lighter penalty does not ensure.
    share = next((s for s in (1, 0.8, 0.6, 0.4, 0.2) if estimator.admits(psi + 1.05 * s * move)), 0)
    return Undersmoothed(
        centre=estimator.to_params(psi + share * move)[0],
        bias=live.covariance.reported(live.covariance.extra(None)[1])[1][scores.on_basis],
        df=estimator.filter_df - len(live.estimate.outcome) + len(own),
        rough=(freed @ psi)[own],
        lift=freed[np.ix_(own, own)] @ np.linalg.inv(lighter_fit[np.ix_(own, own)]),
    )


def _components(live: LiveFit) -> tuple[Components | None, Array | float]:
    """The factors with their loadings, and the little that the projection took beyond them."""
    fixed, residuals = live.estimator.fixed, live.scores.residuals
    if not fixed.n_factors:
        return None, 0.0
    fitted = fixed.common((residuals.partial - residuals.curves - residuals.errors)[:, :, None])
    found = Components.of(fitted[:, :, 0], fixed.n_factors)
    return found, fitted[:, :, 0] - found.loadings @ found.factors.T


def _absorbed_effects(live: LiveFit) -> Array | None:
    fixed, residuals = live.estimator.fixed, live.scores.residuals
    fitted = (residuals.partial - residuals.curves - residuals.errors)[:, :, None]
    if not fixed.further:
        return None
    if not fixed.dummies and absorbed_intercept(live.estimator.sample, fixed) is not None:
        fitted = fitted - np.vdot(fixed.level_weights(), fitted)  # which the intercept carries
    return fixed.group_effects(fitted)[:, 0]


def _mean_residuals(live: LiveFit) -> Array | None:
    residuals = live.scores.residuals
    left = (residuals.partial - residuals.curves)[:, :, None]
    means = live.estimator.second_stage_outcome(left, live.estimate.theta)
    return None if means is None else means[:, 0]


def _location(sample: Sample) -> Array | None:
    """Each entity's time-invariant regressors, where the effects have a second stage."""
    if sample.scale is None:
        return None
    columns = np.moveaxis(sample.exog, 2, 0)
    invariant = np.array([is_constant_along(x, sample.observed, 1) for x in columns], bool)
    return sample.exog[np.arange(len(sample.y)), sample.observed.argmax(axis=1)][:, invariant]


def _effects(live: LiveFit) -> FittedEffects:
    """The entity effects, the time effects, and the residuals that both leave."""
    estimator, residuals = live.estimator, live.scores.residuals
    sample, left = estimator.sample, residuals.partial - residuals.curves
    innovations = live.scores.sigma * residuals.innovations[:, :, None]
    lasting, own = (part[:, :, 0] for part in residuals.weighted.split(innovations))
    entity, time = estimator.fixed.estimates(left - residuals.errors)
    present = sample.observed.any(axis=1)
    if absorbed_intercept(sample, estimator.fixed) is not None:
        # The varying intercept carries the level of the effects, so they sum to zero.
        if estimator.fixed.n_factors or estimator.fixed.further:  # which have a level too
            level = np.vdot(estimator.fixed.level_weights(), left - residuals.errors)
        else:
            level = entity[present].mean() if entity.size else time.mean()
        entity, time = (entity - level, time) if entity.size else (entity, time - level)
        own = own + level * estimator.curves.level_left * sample.observed
    coefs = live.estimate.coefs[estimator.parameters.span("regressors")]
    found = estimator.space.effects.fitted(
        FittedEffects(entity, time, own), lasting, _mean_residuals(live), sample, coefs
    )
    return (
        replace(found, entity=np.where(present, found.entity, np.nan))
        if found.entity.size
        else found
    )
