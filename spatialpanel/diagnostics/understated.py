"""By how much a fit's standard errors may be too small, where the residuals contradict them."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from spatialpanel._checks import Array
from spatialpanel.diagnostics.assumptions import ABOUT_ERRORS, assumptions_of
from spatialpanel.fitting.findings import record_of
from spatialpanel.fitting.live_fit import LiveFit
from spatialpanel.fitting.state import FitState, warn_once
from spatialpanel.inference.covariance_types import covariance_options
from spatialpanel.numerics.threads import one_thread
from spatialpanel.numerics.thresholds import thresholds
from spatialpanel.postestimation.curve_grids import by_values
from spatialpanel.postestimation.curve_values import curve_values
from spatialpanel.postestimation.event_study import event_table

# The least ratio of two standard errors that is worth a word. With its eight degrees of freedom a
# spatial one passes the second about once in a hundred times by chance.
_WORTH_SAYING = {"cluster": 1.25, "spatial": 1.75}
_ALLOW_FOR = {"cluster": "serial correlation", "spatial": "serial and spatial correlation"}


def understated(state: FitState) -> str:
    """The note for the summary, or nothing. It is worked out on first use."""
    record = state.record
    if record.understated is None and state.live is not None:
        flags = (assumptions_of(state)[name][2] for name in ABOUT_ERRORS)
        is_doubted = record.cov_type != "spatial" and any(flags)
        record.understated = _note(state, state.live) if is_doubted else ""
    return record.understated or ""


def warn_if_understated(state: FitState) -> None:
    """Give that note as a warning, once for each fit."""
    warn_once(state, understated(state))


def _note(state: FitState, live: LiveFit) -> str:
    """Clusters are precise, so they can prove a small factor. Spatial errors find a large one."""
    if state.record.estimator == "gmm":
        is_dependent = any(assumptions_of(state)[name][2] for name in ABOUT_ERRORS[2:])
        return is_dependent * (
            "The residuals are correlated between entities, so these errors may be too small; "
            "see check_assumptions()."
        )
    is_large = live.design.sample.y.size > thresholds().spatial_check_cells
    own, ratios = _errors(state), {}
    for cov_type in ("cluster", "spatial")[: 2 - is_large]:
        with suppress(ValueError), one_thread():  # a map may have no parts to compare
            options, text = covariance_options(cov_type, {}, live.design, None)
            other = live.with_covariance(cov_type, options)
            record = record_of(other, text, warns=False)
            found = _errors(replace(state, record=record, live=other)) / own
            ratios[cov_type] = np.nanmax(found, initial=0)
    if not any(ratio >= _WORTH_SAYING[name] for name, ratio in ratios.items()):
        return ""
    widest = list(ratios)[-1]
    return (
        f"Standard errors that allow for {_ALLOW_FOR[widest]} are up to "
        f"{max(ratios.values()):.1f} times these; use cov_type="
        f"{'cluster' if len(ratios) == 1 and not is_large else 'spatial'!r}."
    )


def _errors(state: FitState) -> Array:
    """Those of the slopes and the spatial parameters, and each curve's mean one. NaN for none."""
    layout, record = state.layout, state.record
    kept = layout.parameters.mask("regressors", "errors") & layout.parameters.shown
    kept &= np.not_equal(layout.parameters.names, layout.intercept or "")
    kept[: len(layout.exog)] &= ~layout.event_columns  # one of so many would always stand out
    variances = record.cov.diagonal()[kept]
    if layout.event is not None:
        with suppress(ValueError):  # an unstable fit has no effects
            variances = np.append(variances, event_table(state)[0]["se"] ** 2)
    if layout.curves:
        values = curve_values(state, [by.quantiles for by in by_values(state)])
        own = np.square(values.se * ~(values.blank | values.withheld))
        variances = np.append(variances, own.reshape(len(layout.curves), -1).mean(axis=1))
    return np.sqrt(np.where(variances > 0, variances, np.nan))
