"""Run an engine, and write down what it found."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.estimation.curves import KernelCurves, absorbed_intercept
from spatialpanel.estimation.estimator import Estimator
from spatialpanel.estimation.likelihood import Estimate
from spatialpanel.estimation.selection import Smoother
from spatialpanel.panel.columns import is_constant_along
from spatialpanel.panel.layout import Layout
from spatialpanel.panel.sample import Sample
from spatialpanel.results.engine import Engine
from spatialpanel.results.notes import doubts_about, remarks_on
from spatialpanel.results.record import ByValues, Record
from spatialpanel.smoothing import Spline

QUANTILES = np.array([0.1, 0.25, 0.5, 0.75, 0.9])
_GRID_POINTS = 50


def record_of(
    engine: Engine,
    asked: Smoother | None,
    cov_type: str,
    cov_options: dict[str, Any],
    cov_text: str,
    warns: bool = True,
) -> Record:
    """Estimate, and warn of anything that makes the estimate doubtful."""
    estimator, estimate, scores = engine.estimator, engine.estimate, engine.scores
    sample, layout = engine.design.sample, engine.design.layout
    params, to_params = estimator.to_params(estimator.psi(estimate))
    own = slice(scores.n_basis, None)
    curves = engine.reader().table(engine.covariance) if isinstance(asked, Spline) else None
    if curves is None:
        cov = to_params @ engine.covariance.joint()[own, own] @ to_params.T
    else:
        cov = curves.cov[: len(params), : len(params)]
    size = asked and (asked.df if isinstance(asked, Spline) else asked.bandwidth)
    used = sample.y[sample.observed]
    mean_residuals = None if sample.scale is None else MeanResiduals(estimator)(estimate, sample.y)
    entity_effects, time_effects, resid = _effects(engine, mean_residuals)
    last = sample.y[:, -1]
    dynamic = layout.structure.n_lags > 0
    return Record(
        params=params,
        cov=(cov + cov.T) / 2,
        on_edge=~scores.free[own],
        corrected=estimator.corrected,
        converged=estimate.converged,
        llf=estimate.llf,
        llf_max=engine.maximum.llf,
        likelihood_basis=(
            estimator.counted.rank,
            estimator.errors.rank,
            estimator.parts.constant,
            float(np.abs(used).sum()),
            float(used @ used),
        ),
        df_curves=estimator.curves.df,
        df_resid=estimator.errors.rank
        - estimator.curves.df
        - estimator.n_coefs
        - estimator.outcome.n_params
        - estimator.space.n_filter,
        cov_type=cov_type,
        cov_options=cov_options,
        cov_text=cov_text,
        cov_df=engine.covariance.df,
        smoother=engine.selection.smoother,
        rule=size if isinstance(size, str) else None,
        by=_by_values(sample, layout) if asked else None,
        notes=(
            *engine.selection.notes,
            *(doubts_about(engine) if warns else ()),
            *remarks_on(engine),
        ),
        entity_effects=entity_effects,
        time_effects=time_effects,
        resid=resid,
        largest_root=estimator.system(estimate).largest_root() if dynamic else None,
        last_outcome=np.column_stack([last, sample.w.period(-1).times(last)]) if dynamic else None,
        mean_residuals=mean_residuals,
        scale=sample.scale,
        curves=curves,
    )


def _by_values(sample: Sample, layout: Layout) -> ByValues:
    by = sample.by[sample.observed]
    grid = np.unique(by)
    if len(grid) > (2 if layout.by_is_time else 1) * _GRID_POINTS:
        picks = np.linspace(0, len(grid) - 1, _GRID_POINTS).round().astype(int)
        grid = grid[picks] if layout.by_is_time else np.linspace(grid[0], grid[-1], _GRID_POINTS)
    return ByValues(grid, np.quantile(by, QUANTILES, method="inverted_cdf"))


def _effects(
    engine: Engine, mean_residuals: Array | None
) -> tuple[Array | None, Array | None, Array]:
    """The entity effects, the time effects, and the residuals that both leave."""
    estimator, residuals = engine.estimator, engine.scores.residuals
    sample = estimator.sample
    innovations = engine.scores.sigma * residuals.innovations[:, :, None]
    lasting, own = (part[:, :, 0] for part in residuals.weighed.split(innovations))
    entity, time = estimator.fixed.estimates(
        residuals.partial - residuals.curves - residuals.errors
    )
    counts = sample.observed.sum(axis=1)
    if mean_residuals is not None:
        own = residuals.errors - mean_residuals[:, None]
        location = (sample.exog * _lasting_columns(sample)).sum(axis=1) / counts[:, None]
        entity = location @ engine.estimate.coefs[: sample.exog.shape[2]] + mean_residuals
    elif estimator.structure.random:
        entity = (lasting * sample.observed).sum(axis=1) / np.maximum(counts, 1)
    elif absorbed_intercept(sample, estimator.fixed) is not None:
        # A spline intercept carries the level of the effects. A kernel intercept is fitted without
        # the error covariance, so the little that it leaves of the level stays in the residuals.
        level = entity[counts > 0].mean() if entity.size else time.mean()
        entity, time = (entity - level, time) if entity.size else (entity, time - level)
        own = own + level * isinstance(estimator.curves, KernelCurves) * sample.observed
    return (
        np.where(counts > 0, entity, np.nan) if entity.size else None,
        time if time.size else None,
        own,
    )


def _lasting_columns(sample: Sample) -> Array:
    """Which regressors are time-invariant."""
    columns = np.moveaxis(sample.exog, 2, 0)
    return np.array([is_constant_along(column, sample.observed, 1) for column in columns], bool)


@dataclass(frozen=True)
class MeanResiduals:
    """Each entity's mean residual, equation (3.11) of Feng, Li and Zhu."""

    estimator: Estimator

    def __call__(self, estimate: Estimate, y: Array) -> Array:
        estimator = self.estimator
        left = estimator.partial(estimate, y) - estimator.curves.columns @ estimate.basis_coefs
        return left.sum(axis=1) / estimator.sample.observed.sum(axis=1)
