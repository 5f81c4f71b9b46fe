"""Forecasts from earlier origins, set against what then happened."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import stats

from spatialpanel._checks import (
    Array,
    check_choice,
    check_count,
    check_probability,
    held_back,
    listing,
    warn,
)
from spatialpanel._progress import counted
from spatialpanel.estimators.identification import check_identified
from spatialpanel.fitting.live_fit import LiveFit
from spatialpanel.fitting.recording import record_of
from spatialpanel.fitting.state import FitState
from spatialpanel.numerics.threads import threads_for
from spatialpanel.panel.decay import at_fitted_rate
from spatialpanel.panel.earlier import first_periods, next_periods
from spatialpanel.panel.formulas.own_lags import own_lags
from spatialpanel.postestimation.prediction.intervals import (
    forecast_and_error,
    new_periods,
    require_memory,
)
from spatialpanel.regression.error_solvers import fixed_effects

_ORIGINS, _FEWEST_ORIGINS = 8, 3  # behind an interval
_FEWEST_PERIODS = 4  # with equations, in a refit
_OPTIONS_BY_PERIOD = ("times", "ways")  # whose last axis is time


class TooFewOrigins(ValueError):
    """The panel has too few periods from which the model can forecast so far."""


@dataclass(frozen=True)
class Misses:
    """Arrays (origins, N, horizons), which are NaN where an outcome is unknown."""

    errors: Array
    naive: Array  # the errors of repeating the last value
    margins: Array  # half the length of the model's own intervals

    def rmse(self, errors: Array) -> Array:
        return np.sqrt(np.nanmean(np.square(errors), axis=(0, 1)))


def backtest_frame(state: FitState, periods: int, origins: int, alpha: float) -> pd.DataFrame:
    """Rows by horizon."""
    check_count("periods", periods, 1)
    check_count("origins", origins, 1)
    check_probability("alpha", alpha)
    found = _misses(state, periods, origins, origins, alpha, "backtest()")
    covered = np.abs(found.errors) <= found.margins
    columns = {
        "rmse": found.rmse(found.errors),
        "naive_rmse": found.rmse(found.naive),
        "coverage": covered.sum(axis=(0, 1)) / np.isfinite(found.errors).sum(axis=(0, 1)),
    }
    return pd.DataFrame(columns, pd.RangeIndex(1, periods + 1, name="horizon"))


def forecast_frame(
    state: FitState, data: pd.DataFrame, w: object, alpha: float, interval: str | None
) -> pd.DataFrame:
    """Forecasts for the periods that directly follow the sample."""
    check_choice("interval", interval, (None, "model", "backtest"))
    check_probability("alpha", alpha)
    new = new_periods(state, data, w)
    centre, se, df = forecast_and_error(state, new)
    if interval != "model":
        try:
            se = se * new.to_rows(
                np.ones(new.given.shape) * _widening(state, len(new.counts), alpha)
            )
        except TooFewOrigins as error:
            if interval == "backtest":
                raise
            warn(f"These are the model's own intervals, which are often too short. {error}")
            interval = "model"
    table = state.table(data.index, centre, se, alpha, df=df).drop(columns="pvalue")
    table.attrs["interval"] = interval or "backtest"
    return table


def _widening(state: FitState, periods: int, alpha: float) -> Array:
    """For each horizon, the factor by which the model's intervals were too short in the past."""
    misses = _misses(state, periods, _ORIGINS, _FEWEST_ORIGINS, alpha, "interval='backtest'")
    needed = np.nanquantile(np.abs(misses.errors) / misses.margins, 1 - alpha, axis=(0, 1))
    # Entities miss together, so the quantile is only as sure as the number of origins allows.
    needed *= stats.t.isf(alpha / 2, len(misses.errors)) / stats.norm.isf(alpha / 2)
    if (worse := (misses.rmse(misses.errors) / misses.rmse(misses.naive)).min()) > 1:
        warn(
            f"From earlier origins this model's forecast errors were at least {worse:.1f} "
            "times those of repeating the last value. See backtest()."
        )
    return np.maximum(needed, 1)


def _misses(
    state: FitState, periods: int, origins: int, fewest: int, alpha: float, purpose: str
) -> Misses:
    """From up to so many ``origins``, the latest of which leaves ``periods`` to forecast."""
    require_memory(state.layout, purpose)
    live = state.needing_data(purpose)
    _refuse_future_outcomes(state, periods, purpose)
    if (event := state.layout.event) is not None:
        raise TooFewOrigins(
            f"{purpose} is not available beside {event.name}, whose effects in a period are "
            "estimated from that period. Enter the treatment as a plain regressor."
        )
    last = live.design.sample.y.shape[1] - periods
    if (possible := max(last - _FEWEST_PERIODS + 1, 0)) < fewest:
        raise TooFewOrigins(
            f"{purpose} needs {fewest} origins with {_FEWEST_PERIODS} periods to fit and {periods} "
            f"to forecast, but this panel has {possible}. Ask for fewer periods or origins."
        )
    found, failures = [], {}
    counts = range(last, last - min(origins, possible), -1)
    for count in counted(counts, len(counts), "origin"):
        try:
            found.append(_from_origin(state, live, count, periods, alpha))
        except (ValueError, np.linalg.LinAlgError) as error:
            failures[state.layout.period_labels[count - 1]] = error
    if failures:
        text = (
            f"The model cannot be fitted up to {listing(failures)}: {next(iter(failures.values()))}"
        )
        if len(found) < min(fewest, _FEWEST_ORIGINS):
            raise TooFewOrigins(f"{purpose} has too few origins. {text}")
        warn(f"{text} Those origins were left out.")
    return Misses(*np.swapaxes(found, 0, 1))


def _refuse_future_outcomes(state: FitState, periods: int, purpose: str) -> None:
    """A lag of the outcome in the formula is read from the data, where a forecast has none."""
    if (lags := own_lags(state.layout)) is not None:
        written = lags.weights[:, :, : len(state.layout.exog)].any(axis=(1, 2))
        most = 1 if lags.nonlinear else int(written.argmax()) + 1
        if periods > most:
            raise TooFewOrigins(
                f"{purpose} reaches at most {most} periods ahead here. Beyond that, the formula's "
                "lags of the outcome would be outcomes that were not yet known."
            )


def _from_origin(state: FitState, live: LiveFit, count: int, periods: int, alpha: float) -> Array:
    """The three arrays of ``Misses`` for one origin. Smoothness and any decay are kept."""
    fitted = at_fitted_rate(live.design)
    design, whole = first_periods(fitted, count), fitted.sample
    layout, sample = design.layout, design.sample
    options = {
        name: value[..., :count] if name in _OPTIONS_BY_PERIOD else value
        for name, value in live.options.cov_options.items()
    }
    own = {k: v[:count] if k == "times" else v for k, v in live.options.estimator_options.items()}
    settings = replace(live.options, cov_options=options, estimator_options=own, start_params=None)
    # The user's own fit has given the warnings.
    with held_back(), threads_for(sample.y.shape, sample.w.period(0).is_dense):
        fixed, names = fixed_effects(sample, layout.structure), layout.varying_names
        steps = getattr(state.record.smoother, "has_steps", False)
        check_identified(
            sample, layout.structure, fixed, layout.coef_names, names, layout.outcome, steps
        )
        refit = LiveFit(design, state.record.smoother, settings)
        earlier = FitState(layout, record_of(refit, "", warns=False), refit)
        found = forecast_and_error(earlier, next_periods(fitted, count, periods))
    centre, se, df = (values.reshape(-1, periods) for values in found)
    margins = se * stats.t.isf(alpha / 2, df)
    y = np.where(whole.unknown | whole.absent, np.nan, whole.y)
    y[~sample.observed.any(axis=1)] = np.nan  # such an entity has no effect yet
    coming = y[:, count : count + periods]
    naive = coming - y[:, count - 1, None]
    return np.where(np.isfinite(naive + centre), [coming - centre, naive, margins], np.nan)
