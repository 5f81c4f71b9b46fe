"""Standard errors of predicted means, and forecasts with their intervals."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from statsmodels.regression.linear_model import PredictionResults

from spatialpanel._checks import Array, listing
from spatialpanel.estimators.estimator import Estimate
from spatialpanel.fitting.state import FitState
from spatialpanel.panel.layout import Layout
from spatialpanel.panel.new_data import NewData, place
from spatialpanel.panel.periods import is_one_step
from spatialpanel.parts.dynamics import outcomes_before
from spatialpanel.postestimation import prediction
from spatialpanel.postestimation.curve_values import stored_table
from spatialpanel.postestimation.forecast import Forecaster, Future, delta_variance, time_impulses


class _Uncertain:
    """A fit's parameters and curve coefficients as one vector ``values``, with their ``cov``."""

    def __init__(self, state: FitState, purpose: str) -> None:
        self._state, self.live = state, state.needing_data(purpose)
        self._table = stored_table(state) if state.layout.varying else None
        self.values, self.cov = state.record.params, state.record.cov
        if self._table is not None:
            self.values, self.cov = np.append(self.values, self._table.coefs), self._table.cov
        sample = self.live.design.sample
        exog, varying, by, known = sample.known_regressors()
        curves = self._curves(prediction.by_curve_points(by), varying)
        self.own_rows = Future(sample.w, exog, curves, known, ~known & ~sample.absent)
        self.forecaster = Forecaster(self.live.estimator, self.live.estimate, self.own_rows.curves)

    def _curves(self, points: list[Array], varying: Array) -> sparse.csr_array:
        """The map from the curves' coefficients to the varying terms' sum in each cell."""
        if self._table is None:
            return sparse.csr_array((varying.shape[0] * varying.shape[1], 0))
        columns = zip(prediction.by_curve_points(varying), self._table.bases, points)
        return sparse.csr_array(
            sparse.hstack([sparse.diags_array(x) @ basis(at) for x, basis, at in columns])
        )

    def rows(self, new: NewData) -> Future:
        points = [] if self._table is None else prediction.points_of_rows(self._state, new)
        return Future(new.w, new.exog, self._curves(points, new.varying), new.given, new.unknown)

    def split(self, values: Array) -> tuple[Estimate, Array]:
        psi = self.live.estimator.from_params(values[: len(self._state.record.params)])
        estimate = Estimate.from_psi(psi, self._state.layout.parameters)
        return estimate, values[len(psi) :]


def _common_shocks(state: FitState) -> list[tuple[Array, Array]]:
    """The time effects and the factors (T, r), each with their loadings (N, r)."""
    record, found = state.record, []
    if record.time_effects is not None:
        found.append((record.time_effects[:, None], np.ones((len(state.layout.entities), 1))))
    if record.factors is not None and record.loadings is not None:
        found.append((record.factors, record.loadings))
    return found


def require_memory(layout: Layout, purpose: str) -> None:
    """Refuse a model in which nothing carries over from one period to the next."""
    if not layout.structure.needs_consecutive:
        raise ValueError(f"{purpose} needs a dynamic model or serial errors. Use predict().")


def new_periods(state: FitState, data: pd.DataFrame, w: Any) -> NewData:
    """The rows of a forecast, which must directly follow the sample."""
    layout = state.layout
    require_memory(layout, "forecast()")
    sample = state.needing_data("forecast()").design.sample
    new, periods = place(layout, data, w), layout.periods
    if not is_one_step(new.counts[0] - periods.counts[-1]) or new.skipped:
        raise ValueError(
            "A forecast must begin in the period directly after the sample's last, "
            f"{listing(periods.labels[-1:])}, not in {listing(new.index.periods.labels[:1])}."
        )
    if (new.fitted < 0).any():
        raise ValueError(
            "A forecast needs each entity's last errors. For new entities use predict()."
        )
    prediction.require_unbroken(state, new)
    if layout.first and (lacking := sample.unknown[:, -1]).any():
        raise ValueError(
            "A forecast starts from every entity's last outcome, but that of "
            f"{listing(layout.entities[lacking])} is unknown. End the sample in a complete "
            "period, or use predict(), which takes their means."
        )
    return new


def forecast_and_error(state: FitState, new: NewData) -> tuple[Array, Array]:
    """Each new row's forecast, and its standard error under the model."""
    layout, record, fit = state.layout, state.record, _Uncertain(state, "forecast()")
    future = fit.rows(new)

    def mean(values: Array) -> Array:
        return fit.forecaster.mean(future, *fit.split(values))

    variance = fit.forecaster.shock_variance(future) + delta_variance(mean, fit.values, fit.cov)
    if layout.first:  # nothing but the outcome carries over, so the forecast is the prediction
        centre = prediction.predict_new(state, new, True)
    else:
        centre = new.to_rows(mean(fit.values))
        if record.time_effects is not None:
            prediction.warn_of_new_time_effects(new)
    for shocks in _common_shocks(state):
        unseen = np.ones(len(new.counts), bool)
        variance += fit.forecaster.common_variance(future, time_impulses(*shocks, unseen))
    return centre, new.to_rows(np.sqrt(variance))


def prediction_results(
    state: FitState, mean: pd.Series, new: NewData | None, dynamic: bool
) -> PredictionResults:
    """``mean`` with its variance, and the variance of an outcome around it."""
    fit, layout = _Uncertain(state, "get_prediction()"), state.layout
    sample, cells = fit.live.design.sample, fit.live.design.rows.cells
    if new is None:
        rows, places = fit.own_rows, np.arange(sample.y.shape[1])
        before = outcomes_before(sample, sample.filled_y) if layout.first else None
    else:
        rows, places = fit.rows(new), np.where(new.in_sample < 0, -1, new.in_sample - layout.first)
        before = prediction.observed_before(state, new, dynamic)

    def respond(
        inputs: Array, params: Array = state.record.params, start: Array | None = None
    ) -> Array:
        return prediction.propagate(state, rows.w, params, inputs, start, dynamic)

    def effects(left: Array) -> Array:
        """The effects (N, H, k) that the fit would find in ``left``, as ``predict`` adds them."""
        entities, periods, _ = fit.forecaster.effects_in(left)
        by_period = periods + fit.forecaster.common_in(left)
        by_period = np.concatenate([by_period, by_period.mean(axis=1, keepdims=True)], axis=1)
        if new is not None:
            entities, by_period = new.of_entities(entities), by_period[new.fitted]
        return entities[:, None] + by_period[:, places]

    def drawn(values: Array) -> Array:
        """The rows' entities' values in simulated samples (N, k). A new one gets another draw's."""
        if new is None:
            return values
        donors = np.flatnonzero(new.fitted < 0)
        found = new.of_entities(values)
        found[donors] = np.roll(values, 1, axis=1)[np.arange(len(donors)) % len(values)]
        return found

    def mean_at(values: Array) -> Array:
        estimate, curve_coefs = fit.split(values)
        terms = rows.terms(estimate, curve_coefs)
        inputs = terms[:, :, None] + effects(fit.forecaster.left(estimate, curve_coefs))
        return respond(inputs, values, before)[:, :, 0]

    of_mean, of_outcome = delta_variance(mean_at, fit.values, fit.cov), np.zeros(rows.w.shape)
    estimate = fit.live.estimate
    for lasting, own, shocks in fit.forecaster.simulated_errors(rows.w.shape):
        effect_errors = (
            effects((lasting + own) * sample.observed[:, :, None]) - drawn(lasting[:, -1])[:, None]
        )
        errors = fit.forecaster.coming_errors(rows.w, estimate.theta, drawn(own[:, -1]), shocks)
        of_mean += estimate.sigma2 * (respond(effect_errors) ** 2).sum(axis=2)
        of_outcome += estimate.sigma2 * (respond(errors) ** 2).sum(axis=2)
    for common in _common_shocks(state) if (places < 0).any() else ():
        loadings = common[1] if new is None else common[1][new.fitted]
        of_mean += (respond(time_impulses(common[0], loadings, places < 0)) ** 2).sum(axis=2)
    variances = (v.ravel()[cells] if new is None else new.to_rows(v) for v in (of_mean, of_outcome))
    df = state.record.cov_df
    return PredictionResults(mean.to_numpy(), *variances, df, "t" if df else "norm", mean.index)
