"""Standard errors of predicted means, and forecasts with their intervals."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from statsmodels.regression.linear_model import PredictionResults

from spatialpanel._checks import Array, listing
from spatialpanel.curves.tables.values import joint_values, stored_table
from spatialpanel.estimators.estimate import Estimate
from spatialpanel.fitting.state import FitState
from spatialpanel.inference.hypothesis import degrees_of_freedom
from spatialpanel.panel.decay import with_lags_by
from spatialpanel.panel.layout import Layout
from spatialpanel.panel.new_data import NewData, place
from spatialpanel.panel.time.periods import is_one_step
from spatialpanel.parts.dynamics import outcomes_before
from spatialpanel.parts.links import LinkResponse
from spatialpanel.postestimation.prediction import means as prediction
from spatialpanel.postestimation.prediction.common_shocks import CommonShocks
from spatialpanel.postestimation.prediction.forecast import Forecaster, Future, delta_variance
from spatialpanel.postestimation.prediction.linked import LinkedPrediction


class Uncertain:
    """A fit's parameters and curve coefficients as one vector ``values``, with their ``cov``."""

    def __init__(self, state: FitState, purpose: str) -> None:
        self.state, self.live = state, state.needing_data(purpose)
        self._table = stored_table(state) if state.layout.varying else None
        self.values, self.centre, self.cov = joint_values(state)
        sample = self.live.design.sample
        exog, varying, by, known = sample.known_regressors()
        curves = self._curves(prediction.by_curve_points(by), varying)
        self.own_rows = Future(
            sample.w, exog, curves, known, ~known & ~sample.absent, sample.absorbed
        )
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
        points = [] if self._table is None else prediction.points_of_rows(self.state, new)
        known = new.has_regressors
        return Future(
            new.w,
            new.exog,
            self._curves(points, new.varying),
            known,
            new.unknown & ~known,
            new.absorbed,
        )

    def split(self, values: Array) -> tuple[Estimate, Array]:
        psi = self.live.estimator.from_params(values[: len(self.state.record.params)])
        return Estimate.from_psi(psi, self.state.layout.parameters), values[len(psi) :]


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
    if layout.n_initial and (lacking := sample.unknown[:, -layout.n_initial :].any(axis=1)).any():
        raise ValueError(
            "A forecast starts from every entity's last outcome, but that of "
            f"{listing(layout.entities[lacking])} is unknown. End the sample in a complete "
            "period, or use predict(), which takes their means."
        )
    return new


def forecast_and_error(state: FitState, new: NewData) -> tuple[Array, Array, Array]:
    """Each new row's forecast, its standard error under the model, and that error's df."""
    fit = Uncertain(state, "forecast()")
    future, common = fit.rows(new), CommonShocks(state, new)

    def mean(values: Array) -> Array:
        return fit.forecaster.mean(future, common, *fit.split(values))

    of_shocks = fit.forecaster.shock_variance(future, common)
    of_shocks += fit.forecaster.common_variance(future, common)
    moving = mean if state.layout.decay is None else MeanOf(fit, new, True)
    variance = of_shocks + delta_variance(moving, fit.values, fit.cov)
    df = np.full(variance.shape, np.inf)
    if (least := state.record.cov_df) is not None:  # which holds only for the estimates' share
        df = degrees_of_freedom(least, variance, of_shocks, len(state.layout.entities) - 1)
    if state.layout.n_initial:  # only the outcome carries over, so the forecast is the prediction
        centre = prediction.predict_new(state, new, True)
    else:
        centre = new.to_rows(mean(fit.values))
    return centre, new.to_rows(np.sqrt(variance)), new.to_rows(df)


class MeanOf:
    """The predicted mean (N, H) of new rows, or of the sample's, as a function of the values.

    Under a link it is the index without its ``fixed_part``, and the effects do not spread.
    """

    def __init__(self, fit: Uncertain, new: NewData | None, dynamic: bool) -> None:
        self._fit, self._new, self._dynamic = fit, new, dynamic
        sample, first = fit.live.design.sample, fit.state.layout.n_initial
        self._has_link = fit.state.layout.structure.response.has_link
        self.common = None if new is None else CommonShocks(fit.state, new)
        if new is None:
            self.rows = fit.own_rows
            self._before = outcomes_before(sample, sample.filled_y) if first else None
        else:
            self.rows = fit.rows(new)
            self._before = prediction.observed_before(fit.state, new, dynamic)

    def __call__(self, values: Array) -> Array:
        layout, found = self._fit.state.layout, self._in(self.rows, self._before, values)
        if layout.decay is None or (self._new is not None and self._new.has_other_w):
            return found
        move = values[layout.filter_span.stop] - layout.anchor.rate
        return found + move * self._rate_slope if move else found

    @cached_property
    def _rate_slope(self) -> Array:
        """The mean's derivative in the rate of decay, given the effects."""
        layout, rows, before = self._fit.state.layout, self.rows, self._before
        step, exists = 1e-6 * layout.anchor.rate, rows.known | rows.unknown
        weights = layout.at_rate(layout.anchor.rate + step).weights
        w = replace(weights, which=np.zeros(exists.shape[1], int)).operator(exists)
        sample = self._fit.live.design.sample
        columns = sample.lag_sources if self._new is None else self._new.columns
        moved = replace(rows, w=w, exog=with_lags_by(w, layout.exog, rows.exog, columns))
        if before is not None:
            before, first = before.copy(), slice(before.shape[1])
            for sign, one in ((1, w), (-1, rows.w)):
                before[:, :, 1::2] += sign * one.periods(first).lag(before[:, :, ::2])
        values = self._fit.values
        return (self._in(moved, before, values) - self._in(rows, self._before, values)) / step

    def _in(self, rows: Future, before: Array | None, values: Array) -> Array:
        fit = self._fit
        estimate, curve_coefs = fit.split(values)
        effects = self._effects(fit.forecaster.left(estimate, curve_coefs))
        inputs = rows.terms(estimate, curve_coefs)[:, :, None]
        if self._has_link:
            return (fit.state.linked(inputs, rows.w, values) + effects)[:, :, 0]
        inputs = inputs + effects
        found = prediction.propagate(fit.state, rows.w, values, inputs, before, self._dynamic)
        return found[:, :, 0]

    def respond(self, inputs: Array, values: Array | None = None) -> Array:
        """What these inputs (N, H, k) alone cause, by default at the estimates."""
        state, values = self._fit.state, self._fit.values if values is None else values
        return prediction.propagate(state, self.rows.w, values, inputs, None, self._dynamic)

    def respond_to_effects(self, effects: Array) -> Array:
        return effects if self._has_link else self.respond(effects)

    def _effects(self, left: Array) -> Array:
        """The effects (N, H, k) that the fit would find in ``left``, as ``predict`` adds them."""
        forecaster, new = self._fit.forecaster, self._new
        entities, periods, _ = forecaster.effects_in(left)
        factors, absorbed = forecaster.common_in(left), forecaster.absorbed_in(left, self.rows)
        if new is None or self.common is None:
            return entities[:, None] + periods + factors + absorbed
        return new.of_entities(entities)[:, None] + self.common.carry(periods, factors) + absorbed

    def drawn(self, values: Array) -> Array:
        """The rows' entities' values in simulated samples (N, k). A new one gets another draw's."""
        if self._new is None:
            return values
        donors = np.flatnonzero(self._new.fitted < 0)
        found = self._new.of_entities(values)
        found[donors] = np.roll(values, 1, axis=1)[np.arange(len(donors)) % len(values)]
        return found

    def effect_errors(self, lasting: Array, own: Array) -> Array:
        """The errors of the fitted effects, in samples with these random effects and errors."""
        observed = self._fit.live.design.sample.observed[:, :, None]
        return self._effects((lasting + own) * observed) - self.drawn(lasting[:, -1])[:, None]


def prediction_results(
    state: FitState, mean: pd.Series, new: NewData | None, dynamic: bool
) -> PredictionResults | LinkedPrediction:
    """``mean`` with its variance, and the variance of an outcome around it."""
    fit = Uncertain(state, "get_prediction()")
    mean_of, estimate, cells = (
        MeanOf(fit, new, dynamic),
        fit.live.estimate,
        fit.live.design.rows.cells,
    )
    w, respond, of_effects = mean_of.rows.w, mean_of.respond, mean_of.respond_to_effects
    of_mean, of_outcome = delta_variance(mean_of, fit.values, fit.cov), np.zeros(w.shape)
    for lasting, own, shocks in fit.forecaster.simulated_errors(w.shape):
        errors = fit.forecaster.coming_errors(w, estimate.theta, mean_of.drawn(own[:, -1]), shocks)
        of_mean += estimate.sigma2 * (of_effects(mean_of.effect_errors(lasting, own)) ** 2).sum(
            axis=2
        )
        of_outcome += estimate.sigma2 * (respond(errors) ** 2).sum(axis=2)
    for inputs in mean_of.common.impulses() if mean_of.common else ():
        of_mean += (of_effects(inputs) ** 2).sum(axis=2)
    variances = (v.ravel()[cells] if new is None else new.to_rows(v) for v in (of_mean, of_outcome))
    df, response = state.record.cov_df, state.layout.structure.response
    if isinstance(response, LinkResponse):
        return LinkedPrediction(response, mean, next(variances), df)
    return PredictionResults(mean.to_numpy(), *variances, df, "t" if df else "norm", mean.index)
