"""Which of a fit's assumptions are in doubt, and the call that answers each."""

from dataclasses import replace
from itertools import takewhile

import numpy as np
from scipy import stats

from spatialpanel._random import probe_rng
from spatialpanel.diagnostics.remedies import checks_of
from spatialpanel.diagnostics.staggered import staggered_test
from spatialpanel.estimators.checks import FOLLOWING, ROOT, SERIAL, SHORT, Check, Checks, Rule
from spatialpanel.fitting.live_fit import LiveFit
from spatialpanel.fitting.notes import WEAK_UNDER_DENSE, is_absorbed_by_time
from spatialpanel.fitting.record import GAP
from spatialpanel.fitting.state import FitState
from spatialpanel.postestimation.impacts.long_run import largest_root
from spatialpanel.regression.residual_checks import ResidualChecks

Row = tuple[float, float, bool, str]
# The checks whose flags contradict a covariance.
ABOUT_ERRORS = ("serial correlation", "unequal variances", "spatial dependence", "common shocks")
WEAK_RHO = "weakly identified rho"
_LEVEL, _TIME_LEVEL = 0.05, 0.005
_PERSISTENT, _VAGUE = 0.5, 0.1  # an autocorrelation; and an error over the stable range's bound
_NEAR_ONE = 0.95
_SIGN_ENTRIES = 400_000
_ROBUST = "fit(estimator='robust'), with effects='fixed' or 'twoway'"


def assumptions_of(state: FitState) -> dict[str, Row]:
    """Each check's statistic, p-value, flag and advice. They are computed on first use."""
    return state.derived("assumptions", lambda: _checked(state))


def _checked(state: FitState) -> dict[str, Row]:
    """The checks that every fit has, as its estimator amends them, and those of its parts."""
    live, record, structure = (
        state.needing_data("check_assumptions()"),
        state.record,
        state.layout.structure,
    )
    residuals = checks_of(live)
    checks = Checks(_tests(state, live, residuals), _rules(state, live))
    review = live.review(record.cov, GAP in record.summary_rows)
    checks = checks.updated(live.estimator.checks(review, checks))
    tests, rules = checks.tests, checks.rules
    flagged = _holm({name: test.pvalue for name, test in tests.items() if not test.is_allowed})
    if not (structure.effects.period_df or record.n_factors):
        advice = f"effects={'twoway' if structure.effects.entity_df else 'time'!r}"
        tests["time effects"] = Check(*residuals.shared(), f"{advice}, before any other remedy")
        flagged |= {"time effects"} if tests["time effects"].pvalue < _TIME_LEVEL else set()
    if is_absorbed_by_time(structure, state.operator):
        own = state.layout.parameters.span("outcome")
        error = np.where(record.on_edge, np.inf, record.cov.diagonal())[own][0] ** 0.5
        rules[WEAK_RHO] = Rule(
            error, error > _VAGUE * state.system().outcome.units[0], WEAK_UNDER_DENSE
        )
    rules |= state.covariance_class.rules(record.cov_options, live.design.sample.y.shape[1])
    rows = {
        name: (one.statistic, one.pvalue, name in flagged, one.advice)
        for name, one in tests.items()
    }
    rows |= {
        name: (one.value, np.nan, bool(one.is_broken), one.advice) for name, one in rules.items()
    }
    return {
        name: (float(value), float(pvalue), flag, advice if flag else "")
        for name, (value, pvalue, flag, advice) in rows.items()
    }


def _tests(state: FitState, live: LiveFit, residuals: ResidualChecks) -> dict[str, Check]:
    layout, record, sample = state.layout, state.record, live.design.sample
    sides, fresh = live.estimator.fixed.sides, residuals.without_persistence()
    covariance, options = state.covariance_class.analytic(record.cov_options, len(sample.y))
    lags, wider, robust = covariance.lags_allowed(options), "fit(cov_type='spatial')", _ROBUST
    outlasts = lags is not None and residuals.persists(lags + 1)
    if record.factors is not None:
        robust = "fit(estimator='iv'), without a spatial error"
    spatial = "other weights" if sample.has_durbin else "durbin=True, or other weights"
    if not layout.structure.errors.spatial_names:
        spatial = f"SpatialLag(spatial_error=True), {'or ' if sample.has_durbin else ''}{spatial}"
    tests = {
        SERIAL: Check(
            *residuals.serial(layout.periods.consecutive[layout.n_initial :], sides and sides[0]),
            f"it outlasts the covariance's {lags} lags: {wider}" if outlasts else wider,
            covariance.allows_serial_correlation and not outlasts,
        ),
        "unequal variances": Check(
            *residuals.unequal(), wider, covariance.allows_heteroskedasticity
        ),
        FOLLOWING: Check(*residuals.following(sample.w), robust, is_allowed=True),
        "spatial dependence": Check(*_moran(live, fresh), spatial),
        "common shocks": Check(*fresh.common(), _for_common_shocks(state, residuals.slope())),
    }
    if not layout.structure.response.is_linear:  # whose errors matter only to the covariance
        is_allowed = covariance.allows_spatial_correlation
        tests["spatial dependence"] = replace(
            tests["spatial dependence"], advice=wider, is_allowed=is_allowed
        )
        del tests[FOLLOWING], tests["common shocks"]
    if live.estimator.can_refit and (staggered := staggered_test(live)) is not None:
        advice = (
            f"{staggered[0]} is a staggered treatment whose effect differs between cohorts or over "
            f"time, which biases its coefficient: write event({staggered[0]}) in its place"
        )
        tests["staggered treatment"] = Check(*staggered[1], advice)
    return tests


def _moran(live: LiveFit, fresh: ResidualChecks) -> tuple[float, float]:
    """Further effects and weights correlate neighbours' residuals, and so shift Moran's z.

    Copies with a random sign for each entity, projected as the errors were, measure that shift.
    """
    sample, residuals = live.design.sample, live.scores.residuals
    found = fresh.moran(sample.w)
    if np.isnan(found[0]) or not (sample.absorbed or live.scores.fit.sample.weights is not None):
        return found
    count = int(np.clip(_SIGN_ENTRIES // sample.y.size, 8, 50))
    copies = residuals.innovations[:, :, None] * probe_rng().choice(
        [-1.0, 1.0], (len(sample.y), 1, count)
    )
    copies = residuals.weighted.innovations(residuals.weighted.colour(copies))[
        :, : sample.y.shape[1]
    ]
    demeaned = bool(live.design.layout.structure.effects.entity_df)
    null = [
        ResidualChecks(one, sample.observed, demeaned).without_persistence().moran(sample.w)[0]
        for one in copies.transpose(2, 0, 1)
    ]
    statistic = float((found[0] - np.mean(null)) / (1 + 1 / count) ** 0.5)
    return statistic, float(2 * stats.norm.sf(abs(statistic)))


def _rules(state: FitState, live: LiveFit) -> dict[str, Rule]:
    rules = {}
    if live.estimator.parameters.count("dynamics"):
        rules[SHORT] = Rule(live.design.sample.y.shape[1], False, _ROBUST)
    if (root := largest_root(state)) is not None:
        rules[ROOT] = Rule(root, root > _NEAR_ONE, "difference the outcome; see unit_root_test()")
    return rules


def _for_common_shocks(state: FitState, persistence: float) -> str:
    """Persistent errors pass for one more factor at every count, so they come first."""
    if persistence > _PERSISTENT and not state.layout.n_initial:
        return "the errors are persistent: first dynamic='spacetime', or diff() of each variable"
    if state.record.factors is not None:
        return "report how rho moves with the number of factors, and use cov_type='spatial'"
    return (
        "effects='twoway', or " if not state.layout.structure.effects.period_df else ""
    ) + "factors='ic'"


def _holm(pvalues: dict[str, float]) -> set[str]:
    """Holm's method holds the chance of any false flag, however the tests depend on each other.

    statsmodels' version runs the garbage collector, which takes longer than a small fit does.
    """
    ranked = sorted((pvalue, name) for name, pvalue in pvalues.items() if np.isfinite(pvalue))
    passed = takewhile(
        lambda item: item[1][0] * (len(ranked) - item[0]) <= _LEVEL, enumerate(ranked)
    )
    return {name for _, (_, name) in passed}
