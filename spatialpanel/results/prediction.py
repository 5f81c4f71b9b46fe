"""Reduced-form means, and forecasts with intervals."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from spatialpanel._checks import Array, listing, warn
from spatialpanel.estimation.dynamics import System
from spatialpanel.estimation.estimator import lags_of_y
from spatialpanel.estimation.likelihood import Estimate
from spatialpanel.estimation.outcome import outcome_filter
from spatialpanel.inference.forecast import Forecaster, Future
from spatialpanel.panel.columns import with_entity_means
from spatialpanel.results.curves import by_values, inside_range, point_values, stored_table
from spatialpanel.results.new_data import NewData, place
from spatialpanel.results.state import FitState
from spatialpanel.smoothing.spline import Basis


def predict_sample(state: FitState, dynamic: bool) -> pd.Series:
    """The mean of the sample's own rows: the outcome less what the residuals caused."""
    engine = state.live("predict() without new_data")
    assert state.record.resid is not None
    system = engine.estimator.system(engine.estimate)
    sample, rows, record = engine.design.sample, engine.design.rows, state.record
    if sample.unknown.any():
        # There the residuals also lose what the unknown outcomes absorb, so start from the terms.
        terms = sample.exog @ engine.estimate.coefs
        if state.layout.varying:
            terms += _varying_terms(state, sample.varying, sample.by.ravel())
        inputs = with_entity_means(terms, sample.observed, ~sample.observed & ~sample.absent)
        inputs += _entity_inputs(state)
        if record.time_effects is not None:
            inputs += record.time_effects
        mean = system.solve(inputs[:, :, None])[:, :, 0]
    else:
        errors = state.record.resid[:, :, None]
        caused = system.solve(errors) if dynamic else system.outcome.invert(system.rho, errors)
        mean = sample.y - caused[:, :, 0]
    return pd.Series(mean.ravel()[rows.cells], rows.labels)


def predict_new(state: FitState, data: pd.DataFrame, w: Any, dynamic: bool) -> pd.Series:
    """The mean of new rows."""
    layout, record = state.layout, state.record
    new = place(layout, data, w)
    coefs = record.params[: len(layout.exog)]
    inputs = new.exog @ coefs + _entity_inputs(state)
    if record.time_effects is not None:
        fitted = record.time_effects[new.in_sample - layout.first]
        inputs += np.where(new.in_sample >= 0, fitted, record.time_effects.mean())
        _warn_of_new_time_effects(new)
    if layout.varying:
        inputs += _varying_terms(state, new.varying, _points(state, new))
    rho, *lags = state.drivers()
    outcome = outcome_filter(layout.structure.outcome, new.w)
    system = System(outcome, rho, np.array(lags[: layout.structure.n_lags]))
    if not layout.structure.n_lags:
        mean = system.solve(inputs[:, :, None])
    elif dynamic:
        _require_unbroken(state, new)
        mean = system.solve(inputs[:, :, None], _outcome_before(state, new.positions[0]))
    else:
        before = np.stack([_outcome_before(state, position) for position in new.positions], axis=1)
        mean = outcome.invert(rho, (inputs + before @ lags)[:, :, None])
    return pd.Series(new.to_rows(mean[:, :, 0]), data.index)


def _entity_inputs(state: FitState) -> Array | float:
    """What each entity adds to its regressors' terms, of shape (N, 1)."""
    record = state.record
    if record.mean_residuals is not None:
        # The entity effects hold the time-invariant terms, which the rows supply afresh.
        return record.mean_residuals[:, None]
    return 0.0 if record.entity_effects is None else np.nan_to_num(record.entity_effects)[:, None]


def _varying_terms(state: FitState, varying: Array, points: Array) -> Array:
    values = point_values(state, points)[0]
    return np.einsum("itp,pit->it", varying, values.reshape(-1, *varying.shape[:2]))


def _points(state: FitState, new: NewData) -> Array:
    """`by` in each cell; a cell with no values takes any point inside the range."""
    used = new.given | new.varying.any(axis=2)
    return inside_range(state, np.where(used, new.by, by_values(state).grid[0]).ravel())


def _warn_of_new_time_effects(new: NewData) -> None:
    unseen = new.index.periods.labels[new.skipped :][new.in_sample < 0]
    if len(unseen):
        warn(
            f"The periods {listing(unseen)} have no fitted time effect. They are given the mean of "
            "the fitted ones."
        )


def _require_unbroken(state: FitState, new: NewData) -> None:
    broken = np.flatnonzero(np.abs(np.diff(new.positions) / state.layout.periods.step - 1) > 0.02)
    if broken.size:
        pair = new.index.periods.labels[new.skipped :][broken[0] : broken[0] + 2]
        raise ValueError(
            f"new_data must hold consecutive periods, but skips between {listing(pair)}."
        )


def _outcome_before(state: FitState, position: float) -> Array:
    """The observed y and W y (N, 2) one period before ``position``."""
    periods = state.layout.periods
    before = periods.find(np.array([position - periods.step]))[0]
    if before < 0:
        raise ValueError(
            "A dynamic prediction starts from an observed outcome, so new_data must begin inside "
            f"the sample or directly after its last period, {listing(periods.labels[-1:])}. With "
            "dynamic=False that holds for each of its periods, since its own outcomes are not read."
        )
    if before == len(periods) - 1 and state.record.last_outcome is not None:
        return state.record.last_outcome
    sample = state.live("A dynamic prediction inside the sample").design.sample
    return lags_of_y(sample, 2, sample.y)[:, before]


def forecast_frame(state: FitState, data: pd.DataFrame, w: Any, alpha: float) -> pd.DataFrame:
    """Forecasts for the periods that directly follow the sample."""
    layout, record = state.layout, state.record
    if not (layout.structure.n_lags or layout.structure.serial_error):
        raise ValueError("forecast() needs a dynamic model or serial errors. Use predict().")
    engine = state.live("forecast()")
    new = place(layout, data, w)
    periods = layout.periods
    if abs((new.positions[0] - periods.positions[-1]) / periods.step - 1) > 0.02 or new.skipped:
        raise ValueError(
            "A forecast must begin in the period directly after the sample's last, "
            f"{listing(periods.labels[-1:])}, not in {listing(new.index.periods.labels[:1])}."
        )
    _require_unbroken(state, new)
    if layout.structure.time_fixed:
        _warn_of_new_time_effects(new)
    sample, estimator = engine.design.sample, engine.estimator
    cov, curve_coefs = record.cov, np.zeros(0)
    past, coming = (sparse.csr_array((grid.size, 0)) for grid in (sample.y, new.given))
    if layout.varying:
        table = stored_table(state)
        cov, curve_coefs = table.cov, table.coefs
        past = _contribution(table.basis, sample.by.ravel(), sample.varying)
        coming = _contribution(table.basis, _points(state, new), new.varying)
    forecaster, future = (
        Forecaster(estimator, engine.estimate, past),
        Future(new.w, new.exog, coming),
    )

    def mean(values: Array) -> Array:
        psi = estimator.from_params(values[: len(record.params)])
        estimate = Estimate(np.zeros(0), *engine.likelihood.split(psi), llf=np.nan)
        return forecaster.mean(future, estimate, values[len(psi) :])

    values = np.concatenate([record.params, curve_coefs])
    centre = mean(values)
    variance = forecaster.shock_variance(future)
    if record.time_effects is not None:
        variance += forecaster.common_variance(future, record.time_effects)
    # The delta method, along the principal axes of the correlations.
    scale = np.sqrt(np.maximum(np.diag(cov), 1e-300))
    sizes, axes = np.linalg.eigh(cov / scale / scale[:, None])
    for move in (scale[:, None] * axes * np.sqrt(np.abs(sizes))).T[sizes > 1e-10]:
        variance += ((mean(values + 1e-4 * move) - centre) / 1e-4) ** 2
    frame = state.table(data.index, new.to_rows(centre), new.to_rows(np.sqrt(variance)), alpha)
    return frame.drop(columns="pvalue")


def _contribution(basis: Basis, by: Array, varying: Array) -> sparse.csr_array:
    """The map from the curves' coefficients to the varying terms' sum in each cell."""
    design = basis(by)
    columns = varying.reshape(len(by), -1).T
    return sparse.csr_array(sparse.hstack([sparse.diags_array(x) @ design for x in columns]))
