"""Which of a fit's assumptions are in doubt, and the call that answers each."""

from itertools import takewhile

import numpy as np

from spatialpanel.diagnostics.residual_checks import ResidualChecks
from spatialpanel.diagnostics.staggered import staggered_test
from spatialpanel.estimators.iv.instrument_tests import WEAK
from spatialpanel.fitting.live_fit import LiveFit
from spatialpanel.fitting.state import FitState
from spatialpanel.inference.covariance import Covariance
from spatialpanel.inference.covariance_types import covariance_class
from spatialpanel.panel.own_lags import convergence_advice, differenced
from spatialpanel.postestimation.long_run import largest_root

Check = tuple[float, float, bool, str]
# The checks whose flags contradict a covariance.
ABOUT_ERRORS = ("serial correlation", "unequal variances", "spatial dependence", "common shocks")
_LEVEL = 0.05
_NEAR_ONE = 0.95
# After the correction, a lag's bias over its error grows as the square root of N / T^3.
_SHORT, _FEW_PERIODS = 0.25, 10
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


def _tests(state: FitState, live: LiveFit) -> dict[str, Check]:
    layout, record, sample = state.layout, state.record, live.design.sample
    innovations = live.scores.residuals.innovations[:, : sample.y.shape[1]]
    checks = ResidualChecks(innovations, sample.observed, bool(layout.structure.effects.entity_df))
    sides = live.estimator.fixed.sides
    fresh = checks.without_persistence()
    consecutive = layout.periods.consecutive[layout.first :]
    covariance, options = covariance_of(state).analytic(record.cov_options, len(sample.y))
    lags = covariance.lags_allowed(options)
    outlasts = lags is not None and checks.persists(lags + 1)
    # Serial correlation biases a lag of the outcome, unless that lag has instruments.
    exact, serial = not layout.first or record.estimator == "iv", "fit(cov_type='spatial')"
    if outlasts:
        serial = f"it outlasts the covariance's {lags} lags: fit(cov_type='spatial')"
    if not exact:
        serial = "fit(estimator='iv', cov_type='cluster'), or add lags such as lag(x)"
    common = (
        "factors='ic'"
        if layout.structure.effects.period_df
        else "effects='twoway', or factors='ic'"
    )
    robust = _ROBUST
    if record.factors is not None:
        common = f"factors={record.n_factors + 1}; report how rho moves with the count"
        robust = "fit(estimator='iv', cov_type='cluster'), without a spatial error"
    spatial = "durbin=True, or " * (not sample.has_durbin) + "other weights"
    if not layout.structure.errors.spatial_names:
        spatial = f"SpatialLag(spatial_error=True), {'or ' * sample.has_durbin}{spatial}"
    # Instruments for W y need no variance, but the moments for lambda do.
    unbiased = record.estimator == "robust" or not (
        layout.structure.is_spatial
        if record.estimator == "ml"
        else layout.structure.errors.spatial_names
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
            "fit(cov_type='robust') or fit(cov_type='cluster')",
        ),
        "variances follow the weights": (
            checks.following(sample.w),
            unbiased,
            robust,
        ),
        "spatial dependence": (fresh.spatial(sample.w), False, spatial),
        "common shocks": (fresh.common(), False, common),
    }
    if (staggered := staggered_test(live)) is not None:
        advice = (
            f"{staggered[0]} is a staggered treatment whose effect differs between cohorts or over "
            f"time, which biases its coefficient: write event({staggered[0]}) in its place"
        )
        rows["staggered treatment"] = (staggered[1], False, advice)
    flagged = _holm({name: test[1] for name, (test, allowed, _) in rows.items() if not allowed})
    return {
        name: (*test, name in flagged, advice * (name in flagged))
        for name, (test, _, advice) in rows.items()
    }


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
    if layout.first:
        short = n_periods < _FEW_PERIODS or (n_entities / n_periods**3) ** 0.5 > _SHORT
        biased = short and bool(layout.structure.effects.entity_df) and record.estimator == "ml"
        rows["short dynamic panel"] = (n_periods, biased, _ROBUST)
    level = differenced(layout.outcome)
    if level and (f"lag({level})", False) in layout.exog:
        biased = bool(layout.structure.effects.entity_df) and not layout.has_instruments
        rows["Nickell bias"] = (n_periods, biased, convergence_advice(level))
    if (root := largest_root(state)) is not None:
        advice = "difference the outcome; see unit_root_test()"
        rows["root near one"] = (root, root > _NEAR_ONE, advice)
    if record.first_stage:
        least = min(row[0] for row in record.first_stage.values())
        advice = "see first_stage(); use stronger instruments"
        if live.design.sample.has_durbin:
            advice += ", or fewer Durbin terms, which use up those of W y"
        elif record.estimator_options.get("spatial_lags") != 1:
            advice += ", or fewer, as with spatial_lags=1"
        rows["weak instruments"] = (least, least < WEAK, advice)
    rows |= covariance_of(state).rules(record.cov_options, n_periods)
    return {
        name: (float(value), np.nan, bool(flag), advice * bool(flag))
        for name, (value, flag, advice) in rows.items()
    }
