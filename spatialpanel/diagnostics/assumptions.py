"""Which of a fit's assumptions are in doubt, and the call that answers each."""

from collections.abc import Callable
from functools import partial
from itertools import takewhile
from typing import Any

import numpy as np

from spatialpanel.diagnostics.instruments import (
    moran_after_gmm,
    overidentification,
    serial_correlation,
)
from spatialpanel.diagnostics.remedies import checks_of
from spatialpanel.diagnostics.staggered import staggered_test
from spatialpanel.estimators.iv.instrument_tests import WEAK
from spatialpanel.fitting.live_fit import LiveFit
from spatialpanel.fitting.notes import WEAK_UNDER_DENSE, is_absorbed_by_time
from spatialpanel.fitting.record import GAP
from spatialpanel.fitting.state import FitState
from spatialpanel.inference.covariance import Covariance
from spatialpanel.inference.covariance_types import covariance_class
from spatialpanel.postestimation.impacts.long_run import largest_root

Check = tuple[float, float, bool, str]
# The checks whose flags contradict a covariance.
ABOUT_ERRORS = ("serial correlation", "unequal variances", "spatial dependence", "common shocks")
WEAK_RHO = "weakly identified rho"
_LEVEL, _TIME_LEVEL = 0.05, 0.005
_PERSISTENT, _VAGUE = 0.5, 0.1  # an autocorrelation; and an error over the stable range's bound
_NEAR_ONE = 0.95
# After the correction, a lag's bias over its error grows as the square root of N / T^3.
_SHORT, _FEW_PERIODS = 0.25, 10
_INDEPENDENT = (
    "GMM's tests assume independent entities: effects='twoway', durbin=True, or regions as "
    "cov_kwds={'groups': ...}"
)
_ROBUST = "fit(estimator='robust'), with effects='fixed' or 'twoway'"


def covariance_of(state: FitState) -> type[Covariance]:
    """The class of a fit's covariance."""
    record = state.record
    return covariance_class(record.cov_type).variant(state.layout.structure, record.cov_options)


def assumptions_of(state: FitState) -> dict[str, Check]:
    """Each check's statistic, p-value, flag and advice. They are computed on first use."""
    if state.record.assumptions is None:
        live = state.needing_data("check_assumptions()")
        state.record.assumptions = {**_tests(state, live), **_rules(state, live)}
    return state.record.assumptions


def _is_unchecked_likelihood(state: FitState) -> bool:
    """Whether the fit is QML, and the M-estimator was not found to agree with it."""
    return state.record.estimator == "ml" and GAP not in state.record.summary_rows


def _tests(state: FitState, live: LiveFit) -> dict[str, Check]:
    layout, record, sample = state.layout, state.record, live.design.sample
    checks = checks_of(live)
    sides = live.estimator.fixed.sides
    fresh = checks.without_persistence()
    consecutive = layout.periods.consecutive[layout.n_initial :]
    covariance, options = covariance_of(state).analytic(record.cov_options, len(sample.y))
    lags = covariance.lags_allowed(options)
    outlasts = lags is not None and checks.persists(lags + 1)
    # Serial correlation biases a lag of the outcome, unless that lag has instruments.
    has_lags = live.estimator.parameters.count("dynamics") > 0
    exact, serial = not has_lags or record.estimator == "iv", "fit(cov_type='spatial')"
    if outlasts:
        serial = f"it outlasts the covariance's {lags} lags: fit(cov_type='spatial')"
    if not exact:
        serial = "fit(estimator='iv'), or more lags, as with lags=2 and lag(x)"
    common, robust = _for_common_shocks(state, checks.slope()), _ROBUST
    if record.factors is not None:
        robust = "fit(estimator='iv'), without a spatial error"
    spatial = "durbin=True, or " * (not sample.has_durbin) + "other weights"
    if not layout.structure.errors.spatial_names:
        spatial = f"SpatialLag(spatial_error=True), {'or ' * sample.has_durbin}{spatial}"
    # Instruments for W y need no variance, but the moments for lambda do.
    unbiased = not (
        layout.structure.errors.spatial_names
        if record.estimator in ("iv", "gmm")
        else layout.structure.is_spatial and _is_unchecked_likelihood(state)
    )
    # Each test, whether the fit already allows for its departure, and the remedy.
    rows = {
        "serial correlation": (
            checks.serial(consecutive, sides and sides[0]),
            covariance.allows_serial_correlation and exact and not outlasts,
            serial,
        ),
        "unequal variances": (
            checks.unequal(),
            covariance.allows_heteroskedasticity,
            "fit(cov_type='spatial')",
        ),
        "variances follow the weights": (
            checks.following(sample.w),
            unbiased,
            robust,
        ),
        "spatial dependence": (fresh.moran(sample.w), False, spatial),
        "common shocks": (fresh.common(), False, common),
    }
    if record.estimator == "gmm":
        rows["spatial dependence"] = (moran_after_gmm(state, live), False, _INDEPENDENT)
        rows["common shocks"] = (rows["common shocks"][0], False, _INDEPENDENT)
        rows |= _tests_after_gmm(state)
    elif (staggered := staggered_test(live)) is not None:
        advice = (
            f"{staggered[0]} is a staggered treatment whose effect differs between cohorts or over "
            f"time, which biases its coefficient: write event({staggered[0]}) in its place"
        )
        rows["staggered treatment"] = (staggered[1], False, advice)
    flagged = _holm({name: test[1] for name, (test, allowed, _) in rows.items() if not allowed})
    if not (layout.structure.effects.period_df or record.n_factors):
        effects = "twoway" if layout.structure.effects.entity_df else "time"
        rows["time effects"] = (
            checks.shared(),
            False,
            f"effects={effects!r}, before any other remedy",
        )
        flagged |= {"time effects"} if rows["time effects"][0][1] < _TIME_LEVEL else set()
    return {
        name: (*test, name in flagged, advice * (name in flagged))
        for name, (test, _, advice) in rows.items()
    }


def _tests_after_gmm(state: FitState) -> dict[str, tuple[tuple[float, float], bool, str]]:
    """A test that the panel is too short for, or that has too many instruments, is NaN."""
    serial, hansen = partial(serial_correlation, order=2), overidentification
    tests: dict[str, tuple[Callable[[FitState], Any], str]] = {
        "serial correlation": (serial, "one more of lags=, or GMM(lags=(3, 5))"),
        "invalid instruments": (hansen, "name more regressors as predetermined or endogenous"),
        "invalid level moments": (partial(hansen, levels=True), "GMM(system=False)"),
    }
    rows = {}
    for name, (test, advice) in list(tests.items())[: 2 + state.record.estimator_options["system"]]:
        try:
            rows[name] = (tuple(test(state))[:2], False, advice)
        except ValueError:
            rows[name] = ((np.nan, np.nan), False, advice)
    return rows


def _for_common_shocks(state: FitState, persistence: float) -> str:
    """Persistent errors pass for one more factor at every count, so they come first."""
    if persistence > _PERSISTENT and not state.layout.n_initial:
        return "the errors are persistent: first dynamic='spacetime', or diff() of each variable"
    if state.record.factors is not None:
        return "report how rho moves with the number of factors, and use cov_type='spatial'"
    return "effects='twoway', or " * (not state.layout.structure.effects.period_df) + "factors='ic'"


def is_short(n_entities: int, n_periods: int) -> bool:
    """Whether the correction leaves a dynamic model's lag a bias that matters."""
    return n_periods < _FEW_PERIODS or (n_entities / n_periods**3) ** 0.5 > _SHORT


def _holm(pvalues: dict[str, float]) -> set[str]:
    """Holm's method holds the chance of any false flag, however the tests depend on each other."""
    ranked = sorted((pvalue, name) for name, pvalue in pvalues.items() if np.isfinite(pvalue))
    passed = takewhile(
        lambda item: item[1][0] * (len(ranked) - item[0]) <= _LEVEL, enumerate(ranked)
    )
    return {name for _, (_, name) in passed}


def _rules(state: FitState, live: LiveFit) -> dict[str, Check]:
    layout, record = state.layout, state.record
    n_entities, n_periods = live.design.sample.y.shape
    rows: dict[str, tuple[float, bool, str]] = {}
    is_unchecked = _is_unchecked_likelihood(state)
    if live.estimator.parameters.count("dynamics"):
        short = is_short(n_entities, n_periods)
        biased = short and bool(layout.structure.effects.entity_df) and is_unchecked
        rows["short dynamic panel"] = (n_periods, biased, _ROBUST)
    if (root := largest_root(state)) is not None:
        advice = "difference the outcome; see unit_root_test()"
        if layout.n_initial and is_unchecked and layout.structure.effects.entity_df:
            advice += ". The corrected lag is too low here, so compare fit(estimator='robust')"
        rows["root near one"] = (root, root > _NEAR_ONE, advice)
    if record.first_stage:
        least = min(row[0] for row in record.first_stage.values())
        advice = "see first_stage(); use stronger instruments"
        if live.design.sample.has_durbin:
            advice += ", or fewer Durbin terms, which use up those of W y"
        elif record.estimator_options.get("spatial_lags") != 1:
            advice += ", or fewer, as with spatial_lags=1"
        rows["weak instruments"] = (least, least < WEAK, advice)
    if is_absorbed_by_time(layout.structure, state.operator):
        own = layout.parameters.span("outcome")
        error = np.where(record.on_edge, np.inf, record.cov.diagonal())[own][0] ** 0.5
        rows[WEAK_RHO] = (error, error > _VAGUE * live.estimator.outcome.units[0], WEAK_UNDER_DENSE)
    rows |= covariance_of(state).rules(record.cov_options, n_periods)
    return {
        name: (float(value), np.nan, bool(flag), advice * bool(flag))
        for name, (value, flag, advice) in rows.items()
    }
